"""KING-robust kinship and its screen, kinship from a pedigree, and the families and unrelated sets that pairs give."""

import numpy as np
import pytest
import reference
from helpers import NO_FILTERS, copies, dataset, random_calls
from hypothesis import given, settings
from hypothesis import strategies as st

import bigfam
from bigfam.data.cohort import Samples, text_array
from bigfam.data.pairs import Pairs
from bigfam.engine.execution.runner import triangle
from bigfam.relatives.families.grouping import form_families
from bigfam.relatives.families.pcair_set import pcair_unrelated_set
from bigfam.relatives.kinship import king
from bigfam.relatives.parentage import Parentage
from bigfam.relatives.pedigree import pedigree_pairs
from bigfam.relatives.search import screen


def numbered_samples(n_samples):
    """Return samples whose IDs sort in the order of their indexes."""
    return Samples(text_array(f"s{i:05}" for i in range(n_samples)))


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 99), st.sampled_from([70, 513, 9000]), st.sampled_from([5, 40, 300, 600]), st.floats(0, 0.3))
def test_king_robust_matches_the_definition(seed, n_variants, n_samples, missing):
    genotypes = random_calls(seed, n_variants, n_samples, missing)
    is_polymorphic = np.nanmax(np.nan_to_num(genotypes), axis=1) > np.nanmin(np.nan_to_num(genotypes, nan=2), axis=1)
    genotypes = genotypes[is_polymorphic]
    expected_kinship, n_called = reference.king(genotypes)
    threshold = 0.3 / np.sqrt(n_variants)
    pairs = bigfam.kinship(dataset(genotypes), min_kinship=threshold, **NO_FILTERS)
    first, second = np.nonzero(np.tril(expected_kinship >= threshold, -1))
    assert list(zip(pairs["IID1"], pairs["IID2"], strict=True)) == [
        (f"s{a}", f"s{b}") for a, b in zip(first, second, strict=True)
    ]
    np.testing.assert_allclose(pairs["KINSHIP"], expected_kinship[first, second], atol=1e-12)
    np.testing.assert_array_equal(pairs["NSNP"], n_called[first, second])


def _uneven_calls(genotypes):
    """Remove calls so that two batches each lack some variants, and 60 samples have very few calls."""
    genotypes[::12, ::2], genotypes[1::12, 1::2] = np.nan, np.nan
    genotypes[np.random.default_rng(0).random(len(genotypes)) < 0.7, :60] = np.nan
    return genotypes


# Cohorts that are hard for the screen: the arguments to `simulate`, and a change to make to the genotypes.
HARD_COHORTS = {
    "admixture": ({"admixed": 0.6, "fst": 0.15}, None),
    "rare variants": ({"maf": (0.0, 0.08), "fst": 0.05}, None),
    "missing calls": ({"missing": 0.05}, None),
    "LD": ({}, lambda genotypes: genotypes[: len(genotypes) // 4].repeat(4, axis=0)),
    "uneven calls": ({}, _uneven_calls),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD_COHORTS)
def test_the_screen_finds_what_counting_every_pair_finds(case, monkeypatch):
    arguments, change = HARD_COHORTS[case]
    ds = bigfam.simulate(600, 30_000, n_populations=3, families={"cousins": 200, "twins": 5}, model="fast", **arguments)
    ds = bigfam.open_genotypes(dataset(change(copies(ds)))) if change else ds
    all_counted = bigfam.kinship(ds, exhaustive=True, **NO_FILTERS)
    outcomes, survivors = [], screen.screen_tile
    monkeypatch.setattr(king, "_MAX_PAIR_VARIANTS_TO_COUNT_ALL", 0)
    monkeypatch.setattr(screen, "screen_tile", lambda *args: outcomes.append(survivors(*args)) or outcomes[-1])
    assert bigfam.kinship(ds, **NO_FILTERS).equals(all_counted)
    assert (all_counted["KINSHIP"] < 0.055).sum() >= 15
    # None means that the screen gave up on a tile, and every pair in it was counted.
    assert any(outcome is not None for outcome in outcomes)
    assert any(outcome is None for outcome in outcomes) or case != "uneven calls"


def test_too_few_variants_warn_of_chance_pairs(cohort):
    with pytest.warns(bigfam.BigfamWarning, match="by chance"):
        bigfam.kinship(dataset(cohort.g[:500]))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["adjusted", "king", "correlation", "pedigree", "fid", ["king", "fid"]])
@pytest.mark.parametrize("solver", ["exact", "randomized"])
def test_every_source_finds_the_true_families(cohort, source, solver):
    family = bigfam.pca(cohort.bed, n_components=2, relatives=source, solver=solver)["sample_family"].values
    in_same_family = [(number[:, None] == number) & (number > 0) for number in (family, cohort.family)]
    if source == "correlation":  # 0.4 is so near a sib's 0.5 that a few pairs are missed
        assert not (in_same_family[0] & ~in_same_family[1]).any()
        assert in_same_family[0].sum() > 0.9 * in_same_family[1].sum()
    else:
        np.testing.assert_array_equal(*in_same_family)


def test_a_pedigree_gives_the_expected_kinship():
    """a and b are children of gp. Their children c and d are cousins, and h is a half-sibling of c."""
    rows = [("gp", "0", "0"), ("a", "gp", "gm"), ("b", "gp", "gm"), ("c", "a", "x"), ("d", "b", "y"), ("h", "z", "x")]
    iid, father, mother = (text_array(column * 2) for column in zip(*rows, strict=True))
    samples = Samples(iid, text_array(["one"] * 6 + ["two"] * 6), father, mother)
    pairs = pedigree_pairs(Parentage.of(samples, "x.fam"), "x.fam", 0.01)
    kinship = {iid[b] + iid[a]: value for (a, b), value in zip(pairs.index, pairs.kinship, strict=True)}
    quarter, eighth = (
        dict.fromkeys(["gpa", "gpb", "ab", "ac", "bd"], 0.25),
        dict.fromkeys(["gpc", "gpd", "bc", "ad", "ch"], 0.125),
    )
    assert kinship == quarter | eighth | {"cd": 0.0625}
    assert len(pairs) == 2 * len(kinship)  # the two families use the same names, and are not linked
    father[0] = "c"
    with pytest.raises(bigfam.BigfamError, match="its own ancestor"):
        pedigree_pairs(Parentage.of(samples, "x.fam"), "x.fam", 0.01)


@given(
    st.lists(st.tuples(st.integers(0, 29), st.integers(0, 29)).filter(lambda edge: edge[0] != edge[1]), max_size=60),
    st.randoms(),
)
def test_families_and_unrelated_sets_are_valid_for_any_graph_and_sample_order(edges, random):
    pairs, linked = Pairs.of(edges), np.eye(30, dtype=bool)
    linked[tuple(pairs.index.T)] = linked[tuple(pairs.index.T[::-1])] = True
    connected = np.linalg.matrix_power(linked, 32)
    number = form_families(pairs, numbered_samples(30), None).number
    np.testing.assert_array_equal(((number[:, None] == number) & (number > 0)) | np.eye(30, dtype=bool), connected)

    # The unrelated set has no pair, and has a member of every connected group.
    is_unrelated = pcair_unrelated_set(pairs, numbered_samples(30))
    assert not is_unrelated[pairs.index].all(axis=1).any()
    assert (connected @ is_unrelated).all()

    # With a limit on their size, families stay connected, and only the groups over the limit are split.
    split = form_families(pairs, numbered_samples(30), 4).number
    for members in reference.families_of(split):
        assert len(members) <= 4
        assert np.linalg.matrix_power(linked[np.ix_(members, members)], 4).all()
        assert connected[members[0]].sum() == len(members) or connected[members[0]].sum() > 4

    # Neither depends on the order of the samples.
    order = np.array(random.sample(range(30), 30))
    reordered_pairs = Pairs.of(np.argsort(order)[pairs.index])
    np.testing.assert_array_equal(
        pcair_unrelated_set(reordered_pairs, numbered_samples(30).take(order)), is_unrelated[order]
    )
    reordered_split = form_families(reordered_pairs, numbered_samples(30).take(order), 4).number
    np.testing.assert_array_equal(reordered_split[:, None] == reordered_split, split[order, None] == split[order])


@pytest.mark.parametrize("n_pairs", [0, 60, 150, 600])
def test_pcairs_unrelated_set_is_that_of_removing_one_sample_at_a_time(n_pairs):
    rng, n = np.random.default_rng(n_pairs), 200
    index = rng.integers(0, n, (n_pairs, 2))
    index = index[index[:, 0] != index[:, 1]]
    pairs, n_divergent = Pairs.of(index, kinship=rng.choice([0.0625, 0.25], len(index))), rng.integers(0, 3, n)
    samples, kinship = numbered_samples(n).take(rng.permutation(n)), np.zeros((n, n))
    kinship[tuple(pairs.index.T)] = kinship[tuple(pairs.index.T[::-1])] = pairs.kinship
    is_kept, total_kinship = np.ones(n, dtype=bool), kinship.sum(axis=0)
    while (n_relatives := (kinship[is_kept] > 0).sum(axis=0) * is_kept).any():
        is_kept[min(range(n), key=lambda i: (-n_relatives[i], n_divergent[i], total_kinship[i], samples.iid[i]))] = (
            False
        )
    np.testing.assert_array_equal(pcair_unrelated_set(pairs, samples, n_divergent), is_kept)


def test_a_chain_of_ten_thousand_relatives_is_split_into_bounded_families():
    pairs = Pairs.of(np.column_stack([np.arange(9999), np.arange(1, 10_000)]))
    families = form_families(pairs, numbered_samples(10_000), 100)
    assert families.split_sizes == (10_000,)
    assert np.bincount(families.number)[1:].max() <= 100
    assert pcair_unrelated_set(pairs, numbered_samples(10_000)).sum() == 5000


@pytest.mark.slow
def test_nothing_overflows_past_46341_samples(monkeypatch):
    """From this size on, the square of the number of samples exceeds int32.

    To save time the twins are put last, and only the last 100 rows of the triangle of pairs are searched.
    """
    monkeypatch.setattr(
        king, "triangle", lambda n_samples, size, _: triangle(n_samples, size, first_new=n_samples - 100)
    )
    ds = bigfam.simulate(47_000, 1024, n_populations=2, fst=0.2, families={"twins": 20}, model="fast")
    ds = ds.isel(samples=np.argsort(ds["sample_true_family"].values, kind="stable"))
    pairs = bigfam.kinship(ds, min_kinship=0.3)
    assert len(pairs) == 20
    assert (pairs["FID1"] == pairs["FID2"]).all()
    fit = bigfam.pca(ds, n_components=1, relatives=pairs)
    assert bigfam.swiss(fit["sample_score"], ds["sample_true_population"], n_components=1) < 0.02
