"""The filters, LD pruning, and the diagnostics of components.

Genotypes are (variants, samples) counts of the alternate allele, with NaN for a missing call.
"""

from pathlib import Path

import numpy as np
import pytest
import reference
from helpers import NO_FILTERS, dataset, ok, random_calls, refused, table, write_bed, written_scores

import bigfam
from bigfam.data.cohort import Variants
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls
from bigfam.kernels import layout
from bigfam.qc import prune
from bigfam.utils.progress import Monitor

UNRELATED_UNPRUNED = {"relatives": "none", "prune": False}


def fitted_variants(fit):
    """Return the indices of the variants that a fit used, from their IDs v0, v1 and so on."""
    return [int(name[1:]) for name in fit["model_variant_id"].values]


def flagged_findings(fit):
    """Return the (component, cause) of each flagged finding."""
    return {(finding["component"], finding["cause"]) for finding in fit.attrs["findings"] if finding["flagged"]}


def test_every_dropped_variant_is_counted_with_its_reason(here):
    g = random_calls(0, 400, 100, missing=0, populations=2)
    # Two constant variants, two that fail --geno, and one that just passes it.
    g[0], g[1], g[2], g[3, :11], g[4, :10] = 1, 0, np.nan, np.nan, np.nan
    g[5], g[6] = np.arange(100) < 1, np.arange(100) < 2  # one that fails --maf, and one that just passes it
    g[:, 99] = np.nan
    contigs = ["1"] * 390 + ["X", "chrY", "23", "26", "MT", "chr1", "scaffold_7", "0", "22", "1"]
    write_bed("c.bed", g, chromosome=contigs, bp_position=[*range(1, 400), -5])
    Path("drop.txt").write_text("v10 v11\nunknown\n")
    Path("regions.bed").write_text("track name=x\nchr1\t20\t23\n")
    fit = bigfam.pca(
        "c.bed", exclude="drop.txt", exclude_regions="regions.bed", prune=False, relatives="none", geno=10 / 99
    )
    assert fit.attrs["dropped"] == {
        "in --exclude": 2,
        "in --exclude-regions": 3,
        "with a negative position": 1,
        "not autosomal": 5,
        "with too many missing calls (--geno)": 2,
        "constant": 2,
        "too rare (--maf)": 1,
    }
    assert sorted(set(range(400)) - set(fitted_variants(fit))) == [
        0,
        1,
        2,
        3,
        5,
        10,
        11,
        20,
        21,
        22,
        390,
        391,
        392,
        393,
        394,
        399,
    ]
    assert fit["sample_role"].values[99] == "low_call_rate"
    assert np.isnan(fit["sample_score"][99]).all()
    ok("pca", "c.bed", "--out", "run", "--mind", 1)
    assert Path("run.eigenvec").read_text().splitlines()[-1] == "f99\ts99" + "\tNA" * 10


def test_keep_remove_and_extract_give_the_same_scores_as_a_smaller_file(here):
    g = random_calls(1, 900, 90, populations=3)
    write_bed("c.bed", g)
    Path("keep").write_text("".join(f"f{index} s{index}\n" for index in range(5, 80)))
    Path("remove").write_text("s9\ns40\n")
    Path("extract").write_text("".join(f"v{index}\n" for index in range(0, 900, 2)))
    samples, shared_flags = (
        np.setdiff1d(np.arange(5, 80), [9, 40]),
        ["--relatives", "none", "--no-prune", "--no-report"],
    )
    ok("pca", "c", "--out", "a", "--keep", "keep", "--remove", "remove", "--extract", "extract", *shared_flags)
    ok("pca", write_bed("small.bed", g[::2, samples]), "--out", "b", *shared_flags)
    assert table("a.eigenvec")["IID"].tolist() == [f"s{index}" for index in samples]
    np.testing.assert_array_equal(written_scores("a"), written_scores("b"))
    assert "No sample of c.bed is left" in refused("pca", "c", "--out", "x", "--keep", "remove", "--remove", "remove")
    assert "no variant is left (450 not in --extract, 450 in --exclude)" in refused(
        "pca", "c", "--out", "x", "--extract", "extract", "--exclude", "extract"
    )
    assert "Raise --mind" in refused("pca", "c", "--out", "x", "--mind", 0)


def test_a_species_with_more_autosomes_needs_chr_set(here):
    write_bed("cow.bed", random_calls(2, 580, 40), chromosome=np.repeat(np.arange(1, 30), 20))
    with pytest.warns(bigfam.BigfamWarning, match="chromosome 29.*--chr-set"):
        assert bigfam.pca("cow.bed", **NO_FILTERS, relatives="none").attrs["n_variants"] == 500
    assert bigfam.pca("cow.bed", chr_set=29, **NO_FILTERS, relatives="none").attrs["n_variants"] == 580


def test_short_autosomes_with_the_numbers_of_y_and_mt_are_recognised_by_their_heterozygosity():
    """As in sheep, whose last three autosomes are about half as long as the median one."""
    contigs = np.repeat(np.arange(1, 27), [20] * 23 + [8] * 3)
    ds = dataset(random_calls(2, len(contigs), 40), chromosome=contigs.astype(str))
    with pytest.warns(bigfam.BigfamWarning, match="too heterozygous for Y or MT.*--chr-set"):
        bigfam.pca(ds, **NO_FILTERS, relatives="none")


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 0.002, 0.08])
def test_pruning_matches_a_plain_greedy_search_on_coalescent_ld(missing):
    msprime = pytest.importorskip("msprime", reason="it has no wheel for Linux on arm64")
    trees = msprime.sim_ancestry(150, sequence_length=1e6, recombination_rate=1e-8, population_size=1e4, random_seed=1)
    trees = msprime.sim_mutations(trees, rate=1e-8, model="binary", random_seed=1)
    g = trees.genotype_matrix().reshape(-1, 150, 2).sum(axis=2).astype(float)
    g[np.random.default_rng(0).random(g.shape) < missing] = np.nan
    position = trees.sites_position.astype(int)
    ds, options = dataset(g, bp_position=position), {"relatives": "none", "geno": 1, "mind": 1, "maf": 0.05}
    expected_variants = []
    for index in fitted_variants(bigfam.pca(ds, prune=False, **options)):
        if all(
            reference.r_squared(g[index], g[earlier]) <= 0.2
            for earlier in expected_variants[::-1]
            if position[index] - position[earlier] <= 100_000
        ):
            expected_variants.append(index)
    assert 50 < len(expected_variants) < len(g) / 5
    assert fitted_variants(bigfam.pca(ds, prune_kb=100, **options)) == expected_variants


@pytest.mark.parametrize(("window_kb", "window_variants", "redrawn"), [(12, 500, 0.1), (1000, 4, 0.1), (25, 500, 0)])
def test_pruning_does_not_depend_on_how_the_genome_is_divided(window_kb, window_variants, redrawn, monkeypatch):
    """Each variant is the one before it with some calls redrawn. With none, every decision depends on the first."""
    rng, g = np.random.default_rng(0), random_calls(0, 300, 60, missing=0)
    for index in range(1, len(g)):
        g[index] = np.where(rng.random(60) < redrawn, g[index], g[index - 1])
    position, r2, expected = np.cumsum(rng.integers(1, 2000, len(g))), np.corrcoef(g) ** 2, []
    for index in range(len(g)):
        in_window = [other for other in expected if position[index] - position[other] <= 1000 * window_kb]
        if (r2[index, in_window[-window_variants:]] <= 0.2).all():
            expected.append(index)
    variants = Variants.of([("1", bases, ".", "A", "C") for bases in position])
    calls = Calls.from_packed(layout.pack(g.astype(int)), 60)
    limits = {"WINDOW_VARIANTS": window_variants, "_MIN_SPAN_VARIANTS": 1, "_MIN_SPAN_WINDOWS": 0}
    for name, value in (limits | {"_REPEAT_BLOCK_VARIANTS": 4}).items():
        monkeypatch.setattr(prune, name, value)
    for threads in 1, 3, 16:
        keep = prune.prune(Runner(threads, 2**30, Monitor()), calls, variants, 0.2, window_kb)
        assert np.flatnonzero(keep).tolist() == expected


def test_the_pruning_window_ends_at_a_contig_boundary_and_at_its_variant_limit(monkeypatch):
    g = random_calls(3, 30, 400)
    g[[10, 20, 21]] = g[[0, 19, 0]]
    ds = dataset(g, bp_position=np.ones(30, dtype=int), chromosome=["1"] * 20 + ["2"] * 10)
    assert set(range(30)) - set(fitted_variants(bigfam.pca(ds, relatives="none"))) == {10}
    monkeypatch.setattr(prune, "WINDOW_VARIANTS", 9)
    assert len(fitted_variants(bigfam.pca(ds, relatives="none"))) == 30


def test_an_inversion_is_reported_and_can_be_excluded(here):
    rng, g = np.random.default_rng(4), random_calls(4, 4000, 500, populations=2, spread=0.04)
    inverted = rng.binomial(2, 0.5, 500)
    g[1500:1620] = rng.binomial(2, 0.3 + 0.2 * inverted, (120, 500))
    write_bed("c.bed", g, bp_position=np.arange(1, 4001) * 40_000)
    warnings = ok("pca", "c", "--out", "run", "--relatives", "none", "--no-refit").err
    contig, start, end = Path("run.regions.bed").read_text().split()
    assert f"1:{int(start) + 1}-{end}" in warnings
    assert "--exclude-regions run.regions.bed" in warnings
    assert (contig, int(start) / 40_000, int(end) / 40_000) == (
        "1",
        pytest.approx(1501, abs=5),
        pytest.approx(1620, abs=5),
    )
    rerun = ok("pca", "c", "--out", "run", "--relatives", "none", "--exclude-regions", "run.regions.bed")
    assert not rerun.err
    assert "1 of 10 stands above" in rerun.out


@pytest.mark.slow
def test_components_driven_by_families_call_rate_or_outliers_are_flagged(cohort):
    assert not flagged_findings(bigfam.pca(cohort.bed))
    ds = bigfam.simulate(400, 6000, n_populations=1, families={"sibs12": 1}, model="fast")
    assert (1, "family") in flagged_findings(bigfam.pca(ds, method="naive"))
    assert not flagged_findings(bigfam.pca(ds))
    g = random_calls(5, 4000, 300, missing=0)
    batch, outliers = g.copy(), g.copy()
    batch[:400, :100], batch[400:600, :100] = random_calls(6, 400, 100, missing=0), np.nan
    outliers[:, :3] = random_calls(7, 4000, 3)
    assert (1, "call_rate") in flagged_findings(bigfam.pca(dataset(batch), relatives="none", **NO_FILTERS))
    assert (1, "outliers") in flagged_findings(bigfam.pca(dataset(outliers), relatives="none"))
    ds = bigfam.simulate(300, 6000, n_populations=30, fst=0.0, families={"sibs2": 60}, unbalanced=True, model="fast")
    g = random_calls(8, 6000, 300)
    is_relative = ds["sample_true_family"].values > 0
    for step, is_flagged in ((25, True), (1, False)):  # on a strong component, relatives simply differ in ancestry
        g[::step, is_relative] = random_calls(9, 6000, 120)[::step]
        ds["call_genotype"] = dataset(g)["call_genotype"]
        assert ((1, "relatives") in flagged_findings(bigfam.pca(ds, relatives="fid", refit=False))) == is_flagged


def test_half_of_a_tiny_cohort_is_not_flagged_as_outliers():
    fit = bigfam.pca(
        dataset(random_calls(4, 4000, 10, populations=2, spread=0.3)), n_components=2, **UNRELATED_UNPRUNED
    )
    assert fit.attrs["recommended"] == [1] and not flagged_findings(fit)


def test_one_variant_of_a_small_panel_is_not_flagged_as_a_region():
    ds = dataset(random_calls(3, 20, 600, populations=4, spread=0.15), chromosome=np.arange(1, 21).astype(str))
    assert not flagged_findings(bigfam.pca(ds, n_components=3, **UNRELATED_UNPRUNED))


def test_an_inversion_on_which_the_halves_of_one_contig_agree_makes_no_false_relatives():
    """It lies in the middle of the contig, so it counts as ancestry, and kinship is adjusted for it."""
    rng, g = np.random.default_rng(0), random_calls(1, 6000, 400, missing=0)
    g[2850:3150] = rng.binomial(2, 0.1 + 0.4 * rng.binomial(2, 0.5, 400), (300, 400))
    result = bigfam.relate(dataset(g, bp_position=np.arange(1, 6001) * 20_000), prune=False)
    assert result.sizes["pairs"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "families"), [("exact", {"sibs3": 30}), ("randomized", {})])
def test_noise_is_rarely_taken_for_ancestry(solver, families):
    def n_above_noise(seed, **design):
        ds = bigfam.simulate(240, 2000, families=families, model="fast", seed=seed, **design)
        return bigfam.pca(ds, n_components=4, solver=solver, relatives="fid", prune=False).attrs["n_above_noise"]

    assert sum(n_above_noise(seed, n_populations=1) > 0 for seed in range(25)) <= 2
    assert n_above_noise(0, n_populations=3, fst=0.01) == 2
