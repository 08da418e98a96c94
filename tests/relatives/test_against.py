"""`relate --against`: the relatives and the identity checks of new samples, given an existing cohort."""

from pathlib import Path

import numpy as np
import pytest
from helpers import dataset, ok, random_calls, refused, shared, table, write_bed, write_vcf
from hypothesis import given
from hypothesis import strategies as st
from in_memory import InMemory
from sex_chromosomes import IS_MALE, TRUE_SEX, simulate_with_x

import bigfam
from bigfam.data.cohort import read_rows
from bigfam.engine.execution.runner import triangle
from bigfam.io.genotypes.views.side_by_side import SideBySide
from bigfam.kernels.layout import row_bytes, unpack
from bigfam.relatives import against
from bigfam.relatives.kinship import king
from bigfam.relatives.search.matches import MatchSearch


def kinships(found, new=None):
    """Return {set of two IDs: kinship}. With `new`, return only the pairs that include one of those IDs."""
    pairs = map(frozenset, found["sample_id"].values[found["pair_sample"].values])
    listed = zip(pairs, found["pair_kinship"].values, strict=True)
    return {pair: kinship for pair, kinship in listed if new is None or not pair.isdisjoint(new)}


def assert_as_merged(ds, is_new, tolerance, **options):
    """Check that --against gives the kinships of a run on the merged data. An unlisted pair is at the threshold."""
    found = bigfam.relate(ds.isel(samples=is_new), against=ds.isel(samples=~is_new), **options)
    own, merged = kinships(found), kinships(bigfam.relate(ds, **options), set(ds["sample_id"].values[is_new]))
    assert len(own) > 15
    for pair in own.keys() | merged.keys():
        assert own.get(pair, 0.0442) == pytest.approx(merged.get(pair, 0.0442), abs=tolerance)
    return found


@given(st.integers(1, 20), st.integers(1, 20), st.data())
def test_two_sources_side_by_side_read_as_their_concatenation(n_left, n_right, data):
    left, right = (np.nan_to_num(random_calls(n, 9, n, missing=0.2), nan=-1) for n in (n_left, n_right))
    rows, swapped = np.random.default_rng(n_left).permutation(9), np.arange(9) % 2 == 0
    both = SideBySide(InMemory(left), np.arange(9), InMemory(right), rows, swapped)
    whole = np.hstack([left, np.where(swapped[:, None] & (right[rows] >= 0), 2 - right[rows], right[rows])])
    start = data.draw(st.integers(0, row_bytes(n_left + n_right) - 1))
    stop = data.draw(st.integers(start + 1, row_bytes(n_left + n_right)))
    expected = whole[:, 4 * start : 4 * stop]
    np.testing.assert_array_equal(unpack(read_rows(both, np.arange(9), start, stop), expected.shape[1]), expected)


@given(st.integers(1, 40), st.integers(0, 40), st.integers(1, 9))
def test_tiles_cover_each_pair_with_a_new_sample_once(n_new, first_new, size):
    n = first_new + n_new
    covered = np.zeros((n, n), dtype=int)
    for tile in triangle(n, size, first_new):
        covered[tile] += 1
    np.testing.assert_array_equal(np.tril(covered), np.tril(np.arange(n)[:, None] >= np.full(n, first_new)))


@pytest.mark.parametrize("relatives", ["adjusted", "king"])
def test_the_pairs_are_those_of_the_merged_data(cohort, relatives):
    is_new = np.arange(301) % 3 == 0
    found = assert_as_merged(dataset(cohort.g), is_new, 1e-4, relatives=relatives)
    assert found["sample_is_new"].sum() == is_new.sum() and (~found["sample_is_new"]).sum() < 100
    joining, index = found["sample_unrelated"].values, found["pair_sample"].values
    with_cohort = set(index[~found["sample_is_new"].values[index[:, 1]], 0])
    assert not joining[index].all(axis=1).any() and not joining[list(with_cohort)].any()
    blocked = with_cohort | set(index[joining[index[:, ::-1]]])
    assert set(np.flatnonzero(found["sample_is_new"] & ~joining)) <= blocked


def test_the_inputs_may_differ_in_format_and_variants_and_share_individuals(cohort, here):
    alone, rng = np.flatnonzero(cohort.family == 0), np.random.default_rng(0)
    sibs = np.flatnonzero(cohort.family == 1)
    old = np.setdiff1d(np.arange(301), [sibs[0], *alone[:20]])
    write_bed("old.bed", cohort.g[:7500, old], iid=[f"s{at}" for at in old], fid=["0"] * len(old))
    names = {f"s{at}": at for at in (sibs[0], *alone[:19], alone[30])} | {
        "again": alone[31],
        f"s{alone[32]}": alone[19],
    }
    rows = rng.permutation(np.arange(500, 8000))
    swapped = rng.random(len(rows)) < 0.5
    g = cohort.g[rows][:, list(names.values())]
    alleles = {"allele_1": np.where(swapped, "A", "C"), "allele_2": np.where(swapped, "C", "A")}
    write_vcf(
        "new.vcf",
        np.where(swapped[:, None], 2 - g, g),
        iid=list(names),
        bp_position=(rows + 1) * 10_000,
        sid=["."] * len(rows),
        **alleles,
    )
    said = ok("relate", "new.vcf", "--against", "old.bed", "--out", "run")
    pairs = table("run.relatives.tsv")
    expected = {(f"s{sibs[0]}", f"s{at}", "siblings") for at in sibs[1:]}
    expected |= {(f"s{alone[30]}", f"s{alone[30]}", "duplicate"), ("again", f"s{alone[31]}", "duplicate")}
    assert set(map(tuple, pairs[["IID1", "IID2", "relationship"]].values)) == expected
    assert set(pairs["source2"]) == {"cohort"}
    assert f"an ID of the cohort, and not its genotypes: s{alone[32]}." in said.err
    assert table("run.samples.tsv")["IID"].tolist() == list(names)
    assert set(table("run.related.id")["IID"]) == set(pairs["IID1"])
    assert len(table("run.unrelated.id")) == len(names) - 3
    Path("gone").write_text(f"s{alone[30]}\ns{sibs[1]}\n")
    found = bigfam.relate("new.vcf", against="old.bed", remove="gone")
    assert len(kinships(found)) == len(expected) - 2 and found["sample_is_new"].sum() == len(names)


def test_parents_may_be_in_the_cohort_and_x_only_in_the_new_samples(here):
    g, about = simulate_with_x()
    g[:2200, 119] = (g[:2200, 0] + np.arange(2200) % 2) // 2 + (g[:2200, 1] + np.arange(2200) // 2 % 2) // 2
    write_bed("old.bed", g[:2200, :90], chromosome=about["chromosome"][:2200], fid=[f"s{at}" for at in range(90)])
    stated = {"father": ["0"] * 28 + ["s2", "s0"], "mother": ["0"] * 29 + ["s1"], "sex": np.where(IS_MALE[90:], 1, 2)}
    write_bed("new.bed", g[:, 90:], iid=[f"n{at}" for at in range(30)], **about, **stated)
    ok("relate", "new.bed", "--against", "old.bed", "--out", "run")
    verdicts = table("run.pedigree.tsv")[["IID1", "IID2", "verdict"]].values.tolist()
    assert verdicts == [["n28", "s2", "contradicted"], ["n29", "s0", "confirmed"], ["n29", "s1", "confirmed"]]
    samples = table("run.samples.tsv")
    assert samples["inferred_sex"].tolist() == TRUE_SEX[90:].tolist()
    assert int(samples["mendel_errors"][29]) == 0 and int(samples["mendel_errors"][28]) > 50


@pytest.mark.parametrize("sample", [0, 1])
def test_one_new_sample_gets_its_sex_whether_or_not_the_cohort_has_an_x(sample):
    g, about = simulate_with_x()
    ds = dataset(g, **about)
    new, cohort = ds.isel(samples=[sample]), ds.isel(samples=slice(2, None))
    for variants in (slice(None), slice(2200)):
        result = bigfam.relate(new, against=cohort.isel(variants=variants))
        assert result["sample_inferred_sex"].values.tolist() == [TRUE_SEX[sample]]


def males_coded_0_1(g):
    g[2200:2600, 60:][:, IS_MALE[60:]] //= 2


def few_x_variants(g):
    g[2203:2600, 60:] = np.nan


def y_called_in_new_females(g):
    g[2600:, :60] = 0


@pytest.mark.parametrize("n_new", [2, 12, 49, 60])
@pytest.mark.parametrize("make_inputs_differ", [males_coded_0_1, few_x_variants, y_called_in_new_females])
def test_new_samples_get_their_sex_however_the_cohorts_x_and_y_were_called(make_inputs_differ, n_new):
    g, about = simulate_with_x(n_y=30)
    make_inputs_differ(g)
    ds = dataset(g, **about)
    cohort = ds.isel(samples=slice(60, None), variants=~np.isnan(g[:, 60:]).all(axis=1))
    found = bigfam.relate(ds.isel(samples=slice(n_new)), against=cohort, relatives="king")
    assert found["sample_inferred_sex"].values[found["sample_is_new"].values].tolist() == TRUE_SEX[:n_new].tolist()


@pytest.mark.parametrize(
    ("lists", "checked"), [({"chr": "1-22,X"}, True), ({"chr": "1-22"}, False), ({"exclude": "x"}, False)]
)
def test_the_lists_apply_to_the_new_samples_x(here, lists, checked):
    g, about = simulate_with_x()
    Path("x").write_text("".join(f"v{at}\n" for at in [0, *range(2200, 2600)]))
    ds = dataset(g, **about)
    found = bigfam.relate(
        ds.isel(samples=slice(60)), against=ds.isel(samples=slice(60, None)), relatives="king", **lists
    )
    assert ("sample_inferred_sex" in found) == checked


def test_a_shared_id_is_reported_if_the_cohorts_sample_fails_mind(here):
    g = random_calls(0, 3000, 44)
    g[::2, 0] = np.nan
    write_bed("old.bed", g[:, :40], iid=["poor", "1", "1", *(f"s{at}" for at in range(37))])
    write_vcf("new.vcf", g[:, 40:], iid=["poor", "1", "a", "b"])
    said = ok("relate", "new.vcf", "--against", "old.bed", "--out", "run")
    assert "too few calls to be compared: poor" in said.err and "39 of 40 samples compared" in said.out
    assert table("run.related.id")["IID"].tolist() == ["poor"]


@pytest.mark.slow
def test_a_large_cohort_is_not_searched_against_itself(monkeypatch):
    families = {"twins": 3, "sibs2": 25, "avuncular": 50, "cousins": 200}
    design = {"admixed": 0.3, "mixed_parents": 0.1, "contaminated": 0.004, "diverse": True}
    ds = bigfam.simulate(1801, 40_000, model="realistic", families=families, **design)
    monkeypatch.setattr(king, "_MAX_PAIR_VARIANTS_TO_COUNT_ALL", 2e10)
    monkeypatch.setattr(against, "_MAX_POOL_SAMPLES", 800)
    monkeypatch.setattr("bigfam.relatives.search.audit._MIN_AUDIT_ROWS", 128)
    monkeypatch.setattr("bigfam.relatives.search.audit._TARGET_AUDIT_PAIRS", 30)
    is_new, first_rows, search = np.random.default_rng(0).random(1801) < 0.45, [], MatchSearch.tile_matches

    def watched(self, tile, *others):
        if isinstance(self.matrix.calls.source, SideBySide) and self.matrix.n_samples == len(is_new):  # not the pilot
            first_rows.append(tile[0].start)
        return search(self, tile, *others)

    monkeypatch.setattr(MatchSearch, "tile_matches", watched)
    assert assert_as_merged(ds, is_new, 0.012).attrs["search"]["by"] == "segments"
    assert min(first_rows) == (~is_new).sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kg433_trios/kg433", "asw_mxl/asw_mxl"])
def test_the_method_for_large_cohorts_finds_real_families(name, monkeypatch):
    ds = bigfam.open_genotypes(shared(f"{name}.bed"))
    monkeypatch.setattr(against.NewSampleKinshipSearch, "run", against.KinshipSearch.run)
    assert_as_merged(ds, np.arange(ds.sizes["samples"]) % 4 == 1, 0.015)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--against absent.bed", "absent.bed does not exist"),
        ("--against other.bed", "With other.bed as the model: new.bed has only 0 of"),
        ("--against old.bed --relatives fid", "Use --relatives adjusted, or king"),
        ("--against old.bed --grm gcta", "--grm is for a whole cohort"),
        ("--against old.bed --keep kept", "No sample of old.bed is left"),
        ("--against old.bed --panel 1000g", "needs no --panel"),
    ],
)
def test_unusable_options_are_refused_before_anything_is_written(here, words, cause):
    g = random_calls(0, 500, 40)
    write_bed("new.bed", g[:, :5], iid=list("abcde"))
    write_bed("old.bed", g[:, 5:])
    write_bed("other.bed", g[:, 5:], chromosome=["2"] * 500, sid=["."] * 500)
    Path("kept").write_text("a\nb\n")
    assert cause in refused("relate", "new.bed", "--out", "run", *words.split())
    assert not list(Path().glob("run*"))


def test_a_sparse_batch_is_accepted_by_the_precision_that_its_variants_give():
    rng, g = np.random.default_rng(0), random_calls(1, 30_000, 70, missing=0)
    g[:, 60] = g[:, 3]
    g[:, 61] = rng.binomial(1, g[:, 5] / 2) + rng.binomial(1, g[:, 61] / 2)
    ds = dataset(g)
    cohort, new = ds.isel(samples=slice(60)), ds.isel(samples=slice(60, None))
    result = bigfam.relate(new.isel(variants=slice(None, None, 15)), against=cohort)  # 2,000 variants, under 7%
    assert sorted(map(sorted, result["sample_id"].values[result["pair_sample"].values].tolist())) == [
        ["s3", "s60"],
        ["s5", "s61"],
    ]
    with pytest.raises(bigfam.BigfamError, match=r"only 300 of the model's [\d,]+ variants, and \d+ are needed"):
        bigfam.relate(new.isel(variants=slice(None, None, 100)), against=cohort)

    # As between two dense files on different builds, whose positions coincide by chance.
    other_build = new.isel(variants=slice(None, None, 8)).copy(deep=True)
    other_build["variant_allele"][::2, 1] = b"G"
    with pytest.raises(bigfam.BigfamError, match="coincide by chance"):
        bigfam.relate(other_build, against=cohort)
