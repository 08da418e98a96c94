"""Kinship that is adjusted for ancestry: against a plain implementation of PC-Relate, and where KING-robust fails.

Pairs are written as (larger sample index, smaller sample index). `related` returns the set of a result's pairs.
"""

import numpy as np
import pytest
import reference
from breeding import N_VARIANTS, Breeder, at_depth, calls, pairs_among
from helpers import NO_FILTERS, copies, dataset, random_calls, related
from hypothesis import given, settings
from hypothesis import strategies as st

import bigfam
from bigfam.engine.linalg import solvers
from bigfam.relatives.kinship import ancestry, pcrelate


@settings(max_examples=10)
@given(
    st.integers(0, 99),
    st.sampled_from([300, 513, 2100]),
    st.sampled_from([17, 60, 258]),
    st.integers(1, 4),
    st.floats(0, 0.2),
)
def test_every_estimate_matches_the_definition(seed, n_variants, n_samples, n_components, missing):
    genotypes, rng = (
        random_calls(seed, n_variants, n_samples, missing, populations=2, spread=0.3),
        np.random.default_rng(seed),
    )
    genotypes[:, 1] = genotypes[:, 3]  # a pair of duplicates
    is_polymorphic = np.nanmax(np.nan_to_num(genotypes), axis=1) > np.nanmin(np.nan_to_num(genotypes, nan=2), axis=1)
    genotypes = genotypes[is_polymorphic]
    scores, training = (
        rng.normal(size=(n_samples, n_components)) + 5 * (np.arange(n_samples) % 2)[:, None],
        np.arange(n_samples) % 5 > 0,
    )
    result = bigfam.relate(dataset(genotypes), scores=scores, training=training, min_kinship=-1, **NO_FILTERS)
    *matrices, f = reference.pcrelate(genotypes, scores, training)
    first, second = result["pair_sample"].values.T
    assert len(first) == n_samples * (n_samples - 1) // 2
    for name, matrix in zip(("kinship", "k0", "k2", "king"), (*matrices, reference.king(genotypes)[0]), strict=True):
        np.testing.assert_allclose(result[f"pair_{name}"], matrix[first, second], atol=2e-5, err_msg=name)
    np.testing.assert_allclose(result["sample_inbreeding"], f, atol=2e-5)


@pytest.mark.parametrize("outlier_score", [0, 1e4])
def test_the_rounded_estimates_of_a_large_cohort_are_close_to_the_definition(outlier_score, monkeypatch):
    monkeypatch.setattr(pcrelate, "_MAX_SAMPLES_FOR_FULL_PRECISION", 0)
    genotypes, rng = random_calls(0, 2100, 258, 0.05, populations=2, spread=0.3), np.random.default_rng(0)
    genotypes[:, 1] = genotypes[:, 3]  # a pair of duplicates
    genotypes = genotypes[np.nanstd(genotypes, axis=1) > 0]
    scores, training = rng.normal(size=(258, 3)) + 5 * (np.arange(258) % 2)[:, None], np.arange(258) % 5 > 0
    scores[0, 0] += outlier_score  # too far out for 16 bits
    result = bigfam.relate(dataset(genotypes), scores=scores, training=training, min_kinship=-1, **NO_FILTERS)
    with np.errstate(invalid="ignore", divide="ignore"):
        *matrices, f = reference.pcrelate(genotypes, scores, training)
    is_ordinary = result["pair_sample"].values[:, 1] > 0
    first, second = result["pair_sample"].values[is_ordinary].T
    assert len(first) == 257 * 256 // 2
    # The largest errors are from single calls whose μ is rounded across its limit of 0.01.
    for name, matrix in zip(("kinship", "k0", "k2"), matrices, strict=True):
        errors = np.abs(result[f"pair_{name}"].values[is_ordinary] - matrix[first, second])
        assert np.median(errors) < 1e-4 and errors.max() < 0.01, name
    assert np.median(np.abs(result["sample_inbreeding"] - f)[1:]) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 0.08])
def test_the_screen_keeps_every_pair_that_the_definition_accepts(missing):
    ds = bigfam.simulate(
        450, 30_000, n_populations=3, fst=0.15, admixed=0.6, families={"cousins": 120}, missing=missing, model="fast"
    )
    scores = bigfam.pca(ds, n_components=2, relatives="fid", **NO_FILTERS)["sample_score"].values
    training = ds["sample_true_family"].values == 0
    screened = bigfam.relate(ds, scores=scores, training=training, **NO_FILTERS)
    genotypes = copies(ds)
    is_related = np.tril(
        reference.pcrelate_kinship(genotypes, *reference.individual_frequencies(genotypes, scores, training)) >= 0.0442,
        -1,
    )
    assert related(screened) == set(map(tuple, np.argwhere(is_related).tolist()))
    assert (screened["pair_kinship"] < 0.055).sum() > 10
    assert screened.attrs["search"]["measured_pairs"] < 5000


@pytest.mark.slow
@pytest.mark.parametrize(
    "other_populations", [(), (0, 1), (0,), (2,)], ids=["alone", "with parents", "one parent", "strangers"]
)
def test_unrelated_hybrids_are_unrelated(other_populations):
    breeder = Breeder(0.2)
    people = breeder.sibs(2, breeder.person(0), breeder.person(1)) + breeder.people(60, 0, 1)
    people += [person for population in other_populations for person in breeder.people(60, population)]
    ds = dataset(calls(people))
    assert len(bigfam.kinship(ds)) > 1000
    result = bigfam.relate(ds)
    assert (related(result), result["pair_relationship"].values.tolist()) == ({(1, 0)}, ["siblings"])
    assert set(result["sample_check"].values) == {"ok"}


def test_relatives_of_different_ancestry_are_found_where_king_misses_them():
    breeder, people = Breeder(0.25), []
    for _ in range(12):
        sib, other_sib = breeder.sibs(2, *breeder.people(2, 0))
        people += [sib, breeder.child(breeder.child(other_sib, breeder.person(1)), breeder.person(1))]
    result = bigfam.relate(dataset(calls(people + breeder.people(80, 0) + breeder.people(80, 1))), min_kinship=0.03)
    assert related(result) == {(i + 1, i) for i in range(0, 24, 2)}
    assert result["pair_king"].max() < 0.03


@pytest.mark.parametrize("half_sibs", [False, True], ids=["sibs", "half-sibs"])
def test_a_family_large_enough_for_a_component_keeps_its_kinship(half_sibs):
    breeder = Breeder(0.02)
    sire, dam = breeder.people(2, 0)
    people = [breeder.child(sire, breeder.person(0) if half_sibs else dam) for _ in range(40)]
    result = bigfam.relate(dataset(calls(people + breeder.people(60, 0) + breeder.people(60, 1))))
    assert related(result) == pairs_among(range(40))
    assert result["pair_kinship"].mean() == pytest.approx(0.125 if half_sibs else 0.25, abs=0.012)
    assert result.attrs["search"]["components"] == 1


def test_among_a_few_samples_of_a_rare_ancestry_only_true_relatives_are_listed():
    """Three unrelated samples share one rare ancestry, and two siblings are the only samples of another."""
    breeder = Breeder(0.2)
    people = breeder.sibs(2, *breeder.people(2, 2)) + breeder.people(3, 1) + breeder.people(200, 0)
    result = bigfam.relate(dataset(calls(people)))
    assert related(result) == {(1, 0)}
    assert result["pair_kinship"].item() == pytest.approx(0.25, abs=0.06)


@pytest.mark.slow
def test_more_components_are_fitted_for_twenty_populations():
    breeder = Breeder(0.2, count=20)
    people = [person for population in range(20) for person in breeder.people(20, population)]
    result = bigfam.relate(dataset(calls([breeder.child(people[0], people[1]), *people])))
    assert related(result) == {(1, 0), (2, 0)}
    assert result.attrs["search"]["components"] == 19


def test_a_small_training_set_leaves_no_bias():
    breeder = Breeder(0.1)
    people = [
        person for population in (0, 1) for _ in range(16) for person in breeder.sibs(2, *breeder.people(2, population))
    ]
    result = bigfam.relate(dataset(calls(people)), min_kinship=-1)
    first, second = result["pair_sample"].values.T
    kinship, is_sibs = result["pair_kinship"].values, first // 2 == second // 2
    unrelated_kinship = kinship[~is_sibs & (first // 32 == second // 32)]
    assert (kinship[is_sibs].mean(), unrelated_kinship.mean()) == pytest.approx((0.25, 0), abs=0.01)
    assert unrelated_kinship.std() < 0.01  # without the correction, half of them are 0.03 off
    assert abs(result["sample_inbreeding"]).mean() < 0.02


def test_a_contaminated_sample_is_flagged_and_scored_and_links_no_families():
    breeder = Breeder(0.02)
    people = [person for _ in range(2) for person in breeder.sibs(2, *breeder.people(2, 0))]
    people += [person for population in range(3) for person in breeder.people(30, population)]
    genotypes = calls(people)
    # A mixture of DNA from both families is called heterozygous wherever its two sources differ.
    contaminated = np.where(genotypes[:, 0] == genotypes[:, 2], genotypes[:, 0], 1)
    with pytest.warns(bigfam.BigfamWarning, match="More heterozygous.*: s94\\."):
        fit = bigfam.pca(dataset(np.column_stack([genotypes, contaminated])), n_components=2)
    assert fit["sample_family"].values.tolist() == [1, 1, 2, 2] + [0] * 91
    assert fit["sample_check"].values.tolist() == ["ok"] * 94 + ["heterozygous"]
    assert not fit["sample_unrelated"][94]
    population = np.eye(3)[[0] * 4 + [0] * 30 + [1] * 30 + [2] * 30 + [0]]
    assert reference.explained(population, fit["sample_score"].values).min() > 0.95


def test_a_sample_related_to_many_unrelated_samples_is_flagged_and_links_no_family():
    breeder = Breeder(0.02)
    genotypes = calls(breeder.people(300, 0))
    pooled = genotypes[np.arange(N_VARIANTS), np.arange(N_VARIANTS) % 14]  # takes its calls from 14 samples in turn
    with pytest.warns(bigfam.BigfamWarning, match="Related to many.*s300"):
        result = bigfam.relate(dataset(np.column_stack([genotypes, pooled])), min_kinship=0.025)
    assert result["sample_n_relatives"][300] > 10
    assert result.attrs["n_families"] == 0


def test_a_sample_that_lost_heterozygous_calls_everywhere_gets_a_warning():
    g = calls(Breeder(0.02).people(100, 0))
    g[:, :1] = at_depth(g[:, :1], 4)
    with pytest.warns(bigfam.BigfamWarning, match="not in the long runs"):
        assert bigfam.relate(dataset(g))["sample_check"].values.tolist() == ["inbred"] + ["ok"] * 99


def test_an_inbred_sample_is_flagged_and_keeps_its_relatives():
    breeder = Breeder(0.02)
    people = breeder.sibs(2, *breeder.sibs(2, *breeder.people(2, 0))) + breeder.people(100, 0)
    result = bigfam.relate(dataset(calls(people)))
    assert result.attrs["warnings"] == []  # related parents are no fault
    assert result["sample_check"].values.tolist() == ["inbred"] * 2 + ["ok"] * 100
    heterozygote_deficit = 1 - (calls(people) == 1).mean(axis=0) / (calls(people[2:]) == 1).mean()
    np.testing.assert_allclose(result["sample_inbreeding"], heterozygote_deficit, atol=0.04)
    assert (result["pair_relationship"].item(), result.attrs["n_families"]) == ("siblings", 1)


@pytest.mark.slow
@pytest.mark.parametrize("fst", [0.015, 0.4])
def test_inbred_lines_from_one_cross_are_a_family(fst):
    """Lines 2 to 13 come from a cross of lines 0 and 1, lines 60 and 61 are identical, and the rest are unrelated."""
    breeder = Breeder(fst)
    lines = np.array([breeder.person(population)[0] for population in range(3) for _ in range(50)])
    lines[2:14] = [breeder.child(lines[:2], lines[:2])[0] for _ in range(12)]
    lines[60] = lines[61]
    result = bigfam.relate(dataset(2.0 * lines.T), min_kinship=0.1)
    assert result["sample_family"].values.tolist() == [1] * 14 + [0] * 46 + [2] * 2 + [0] * 88
    assert result["pair_sample"].values[result["pair_relationship"].values == "duplicate"].tolist() == [[61, 60]]
    assert result["sample_inbreeding"].median() == pytest.approx(1, abs=0.05)


def test_a_saved_covariance_falls_back_on_king_with_a_warning(cohort, tmp_path):
    bigfam.covariance(cohort.bed, tmp_path / "m.zarr")
    with pytest.warns(bigfam.BigfamWarning, match="cannot be adjusted.*no genotype calls.*KING-robust was used"):
        fit = bigfam.pca(tmp_path / "m.zarr", n_components=2)
    assert fit.attrs["relatives"] == ["king"]
    by_king = bigfam.pca(tmp_path / "m.zarr", n_components=2, relatives="king")
    np.testing.assert_array_equal(fit["sample_score"], by_king["sample_score"])


@pytest.mark.parametrize("n_unrelated", [0, 3, 6])
def test_a_trio_is_found_among_very_few_samples(n_unrelated):
    """The samples are too few to fit the two populations, so KING-robust must remove the false kinship."""
    breeder = Breeder(0.2)
    parents = breeder.people(2, 0)
    people = [*parents, breeder.child(*parents), *breeder.people(n_unrelated, 0), *breeder.people(n_unrelated, 1)]
    result = bigfam.relate(dataset(calls(people)))
    assert related(result) == {(2, 0), (2, 1)}
    assert set(result["pair_relationship"].values) == {"parent-child"}


@pytest.mark.slow
def test_results_do_not_depend_on_the_order_of_samples_or_the_number_of_threads(cohort):
    ds, order = dataset(cohort.g), np.random.default_rng(0).permutation(301)
    original, reordered = bigfam.relate(ds, threads=1), bigfam.relate(ds.isel(samples=order), threads=3)
    assert {frozenset(order[pair]) for pair in reordered["pair_sample"].values} == set(
        map(frozenset, related(original))
    )
    np.testing.assert_allclose(reordered["sample_inbreeding"], original["sample_inbreeding"][order], atol=1e-4)
    np.testing.assert_array_equal(reordered["sample_unrelated"], original["sample_unrelated"][order])


def test_a_subsample_gives_a_rare_ancestry_its_component_in_any_order_of_the_samples(monkeypatch):
    monkeypatch.setattr(ancestry, "_MAX_PCA_SAMPLES", 200)
    monkeypatch.setattr(ancestry, "_MAX_REGRESSION_SAMPLES", 100)
    monkeypatch.setattr(ancestry, "_MAX_SAMPLES_FOR_EXACT_SOLVER", 0)
    monkeypatch.setattr(solvers, "_MAX_SMALL_COHORT_CALLS", 0)  # an early stop leaves a trace of the starting vectors
    breeder = Breeder(0.1)
    people = breeder.people(20, 1) + breeder.people(480, 0)
    ds, order = dataset(calls([*people, breeder.child(*people[:2])])), np.random.default_rng(0).permutation(501)
    original, reordered = bigfam.relate(ds), bigfam.relate(ds.isel(samples=order))
    assert related(original) == {(500, 0), (500, 1)}
    assert original.attrs["search"]["components"] == 1
    assert original.attrs["search"]["training_samples"] == 100
    assert abs(original["sample_inbreeding"][:20].mean()) < 0.015  # it would be 0.1 without the component
    np.testing.assert_allclose(reordered["sample_inbreeding"], original["sample_inbreeding"][order], atol=1e-4)
