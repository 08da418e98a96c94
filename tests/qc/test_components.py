"""Which components are recommended, and the pilot and refit that take out long-range LD and local ancestry.

Genotypes are (variants, samples) counts of the alternate allele, with NaN for a missing call.
"""

import html
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import dataset, ok, random_calls, refused, shared, table, write_bed
from in_memory import InMemory

import bigfam
from bigfam.data.cohort import Variants
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.qc.components import pilot
from bigfam.utils.progress import Monitor
from bigfam.workflow.fit import refit
from bigfam.workflow.relate import find as relatives

pytestmark = pytest.mark.slow

N_SAMPLES, N_CONTIGS, VARIANTS_PER_CONTIG = 1200, 16, 256
POSITIONS = {
    "chromosome": np.repeat(np.arange(1, N_CONTIGS + 1), VARIANTS_PER_CONTIG).astype(str),
    "bp_position": np.tile(np.arange(1, VARIANTS_PER_CONTIG + 1), N_CONTIGS) * 100_000,
}
INVERSION = slice(5 * VARIANTS_PER_CONTIG + 100, 5 * VARIANTS_PER_CONTIG + 160)
PLAIN_PCA = {"relatives": "none", "prune": False, "maf": 0, "n_components": 8}


def r_squared_by_component(fit, truth):
    """Return each component's R² with a true value of the samples."""
    return np.array([np.corrcoef(scores, truth)[0, 1] ** 2 for scores in fit["sample_score"].values.T])


def flagged_causes(fit):
    """Return the causes that are flagged for any component."""
    return {finding["cause"] for finding in fit.attrs["findings"] if finding["flagged"]}


@pytest.fixture(scope="module")
def admixed():
    """A cohort admixed from two sources, in tracts of half a contig, with an inversion and two weakly separated groups.

    The truth is each sample's admixture `share`, its group `split`, and its number of `inverted` haplotypes.
    """
    rng, n_variants = np.random.default_rng(0), N_CONTIGS * VARIANTS_PER_CONTIG
    sources = (rng.uniform(0.3, 0.7, (n_variants, 1)) + rng.normal(0, 0.17, (n_variants, 2))).clip(0.08, 0.92)
    tracts = rng.random((2, 2 * N_CONTIGS, N_SAMPLES)) < rng.beta(2, 2, N_SAMPLES)
    split, inverted = np.arange(N_SAMPLES) % 2, rng.binomial(2, 0.5, N_SAMPLES)
    frequency = np.where(tracts.repeat(VARIANTS_PER_CONTIG // 2, axis=1), sources[:, :1], sources[:, 1:])
    frequency = frequency + rng.normal(0, 0.014, (n_variants, 1)) * (2 * split - 1)
    frequency[:, INVERSION] = 0.3 + 0.2 * inverted
    g = (rng.random(frequency.shape) < frequency).sum(axis=0).astype(float)
    g[rng.random(g.shape) < 0.005] = np.nan
    ds = dataset(g, **POSITIONS)
    truth = {"share": tracts.mean(axis=(0, 1)), "split": split, "inverted": inverted}
    return SimpleNamespace(g=g, ds=ds, fit=bigfam.pca(ds, **PLAIN_PCA), **truth)


def assert_refit_succeeded(fit, admixed):
    """Check that the inversion and the local ancestry are gone, and that both true components are recommended."""
    assert fit.attrs["recommended"] == [1, 2]
    assert r_squared_by_component(fit, admixed.share)[0] > 0.98
    assert r_squared_by_component(fit, admixed.split)[1] > 0.5
    assert r_squared_by_component(fit, admixed.inverted).max() < 0.02
    (region,) = fit.attrs["refit"]["regions"]
    assert region["contig"] == "6"
    assert 9_000_000 < region["start"] <= 10_100_000 and 16_000_000 <= region["end"] < 17_000_000
    assert fit.attrs["n_variants"] == len(admixed.g) - region["n_variants"]
    assert fit.attrs["dropped"] == {"in regions of long-range LD": region["n_variants"]}
    assert fit.attrs["refit"]["local_ancestry_sources"] == 1


def test_without_a_refit_regions_and_local_ancestry_are_reported_and_not_recommended(admixed):
    with pytest.warns(bigfam.BigfamWarning) as caught:
        fit = bigfam.pca(admixed.ds, refit=False, **PLAIN_PCA)
    assert (fit.attrs["n_above_noise"], fit.attrs["recommended"]) == (8, [1])
    assert r_squared_by_component(fit, admixed.split).max() < 0.3
    *regions, local = (str(warning.message) for warning in caught if warning.category is bigfam.BigfamWarning)
    assert regions[0].startswith(f"PC{r_squared_by_component(fit, admixed.inverted).argmax() + 1}: ")
    assert all(" 6:10100000-16000000, as with an inversion" in message for message in regions)
    assert re.match(r"PC.* to PC8: local ancestry.*--no-refit", local)


def test_a_refit_reveals_the_weaker_population_structure(admixed):
    assert_refit_succeeded(admixed.fit, admixed)
    assert not flagged_causes(admixed.fit)


def test_the_refit_equals_a_dense_pca_with_local_ancestry_regressed_out(admixed):
    fit = admixed.fit
    rows = [int(name[1:]) for name in fit["model_variant_id"].values]
    x = reference.standardise(admixed.g[rows])
    source_loadings = x @ np.linalg.eigh(x.T @ x)[1][:, -1]
    adjusted = x.copy()
    for first in range(0, len(x), 64):
        window = source_loadings[first : first + 64]
        adjusted[first : first + 64] -= np.outer(window, window @ x[first : first + 64]) / (window @ window)
    adjusted += np.outer(source_loadings, source_loadings @ x) / (source_loadings @ source_loadings)
    values, vectors = np.linalg.eigh(adjusted.T @ adjusted / len(x))
    np.testing.assert_allclose(fit["component_eigenvalue"][:3], values[:-4:-1], rtol=1e-3)
    assert np.abs((fit["sample_score"].values[:, :2] * vectors[:, :-3:-1]).sum(axis=0)).min() > 0.9999
    projected = bigfam.project(fit, admixed.ds)["sample_score"].values
    np.testing.assert_allclose(projected[:, :2], fit["sample_score"][:, :2], atol=0.005)


@pytest.mark.parametrize("method", ["fa", "ms", "pcair"])
def test_both_solvers_give_the_same_refit_in_any_order_of_variants(admixed, method, monkeypatch):
    searches, search = [], relatives._estimate_kinship
    monkeypatch.setattr(relatives, "_estimate_kinship", lambda *args: searches.append(1) or search(*args))
    ds = admixed.ds.assign(
        sample_family_id=("samples", (np.arange(N_SAMPLES) // 2 * (np.arange(N_SAMPLES) < 40)).astype(str))
    )
    options = PLAIN_PCA | {"relatives": "fid", "method": method, "n_components": 4}
    exact = bigfam.pca(ds, **options)
    shuffled = ds.isel(variants=np.random.default_rng(1).permutation(len(admixed.g)))
    fit = bigfam.pca(shuffled, solver="randomized", **options)
    assert_refit_succeeded(fit, admixed)
    assert len(searches) == 2
    np.testing.assert_allclose(fit["sample_score"][:, :2], exact["sample_score"][:, :2], atol=1e-3)
    np.testing.assert_allclose(fit["component_genome_wide"][:2], exact["component_genome_wide"][:2], atol=0.03)


@pytest.fixture
def as_if_large(monkeypatch):
    """Treat a small cohort as a large one: run the pilot, and solve in int8. Return a list that collects the fits."""
    monkeypatch.setattr(refit, "PILOT_SAMPLE_SIZE", 800)
    monkeypatch.setattr("bigfam.engine.linalg.solvers._MAX_SMALL_COHORT_CALLS", 0)
    fits, decompose = [], refit.decompose
    monkeypatch.setattr(refit, "decompose", lambda *a, **k: fits.append(decompose(*a, **k)) or fits[-1])
    return fits


def test_after_the_pilot_a_large_cohort_is_solved_once_in_any_order_of_samples(admixed, as_if_large):
    fit = bigfam.pca(admixed.ds, solver="randomized", **PLAIN_PCA)
    assert_refit_succeeded(fit, admixed)
    order = np.random.default_rng(0).permutation(N_SAMPLES)
    shuffled = bigfam.pca(admixed.ds.isel(samples=order), solver="randomized", **PLAIN_PCA)
    assert len(as_if_large) == 2
    assert shuffled.attrs["refit"] == fit.attrs["refit"]
    np.testing.assert_allclose(shuffled["sample_score"][:, :2], fit["sample_score"][order, :2], atol=1e-3)
    projected = bigfam.project(fit, admixed.ds)["sample_score"].values
    np.testing.assert_allclose(projected[:, :2], fit["sample_score"][:, :2], atol=0.005)


def test_the_pilot_finds_the_same_in_any_order_of_samples_and_on_any_number_of_threads(admixed):
    def exclusions(order, threads):
        g, runner = admixed.g[:, order], Runner(threads, 2**32, Monitor())
        calls = Calls.of(InMemory(g), np.arange(len(g)), np.arange(N_SAMPLES))
        matrix = PackedMatrix(calls, np.nanmean(g, axis=1), 1 / np.nanstd(g, axis=1))
        variants = Variants.from_columns(
            POSITIONS["chromosome"].tolist(), POSITIONS["bp_position"], *[["."] * len(g)] * 3
        )
        plan, drawn_samples = MemoryPlan(runner, N_SAMPLES, len(g)), np.argsort(order)[:800]
        return pilot.exclusions_from_subsample(runner, plan, matrix, variants, drawn_samples)

    first, second = exclusions(np.arange(N_SAMPLES), 1), exclusions(np.random.default_rng(0).permutation(N_SAMPLES), 7)
    assert [region.rows.tolist() for region in first.regions] == [region.rows.tolist() for region in second.regions]
    assert (len(first.regions), first.source_loadings.shape[1]) == (1, 1)
    np.testing.assert_allclose(abs(first.source_loadings), abs(second.source_loadings), atol=5e-3)


@pytest.mark.parametrize("method", ["fa", "ms", "pcair", "fw"])
def test_int8_passes_give_the_exact_components(as_if_large, method):
    ds = bigfam.simulate(900, 6000, n_populations=4, fst=0.004, families={"sibs2": 60}, model="fast", missing=0.01)
    options = {"method": method, "relatives": "fid", "prune": False, "n_components": 3}
    exact, int8 = (bigfam.pca(ds, solver=solver, **options) for solver in ("exact", "randomized"))
    assert len(as_if_large) == 2 and int8["component_converged"].all() and not int8.attrs["refit"]["rounds"]
    for name in ("sample_score", "model_variant_loading"):
        assert np.abs(np.corrcoef(exact[name].T, int8[name].T).diagonal(3)).min() > 0.9999
    np.testing.assert_allclose(int8["component_eigenvalue"], exact["component_eigenvalue"], rtol=1e-3)


def test_the_reports_short_plain_pca_finds_the_components_of_populations_and_families(as_if_large, here):
    g = random_calls(7, 3000, 600, populations=2, spread=0.1)
    rng, family = np.random.default_rng(7), np.repeat([1, 2, 0], [9, 6, 585])
    for members in (slice(0, 9), slice(9, 15)):  # each member copies half of its calls from the first
        g[:, members] = np.where(rng.random(g[:, members].shape) < 0.5, g[:, members][:, :1], g[:, members])
    pairs = [f"s{i}\ts{j}\t0.25\n" for i in range(15) for j in range(i) if family[i] == family[j]]
    Path("pairs.tsv").write_text("".join(["IID1\tIID2\tKINSHIP\n", *pairs]))
    flags = ["--relatives", "pairs.tsv", "--solver", "randomized", "--no-prune", "--maf", "0", "-k", "4"]
    ok("pca", write_bed("c.bed", g), "--out", "run", *flags)
    x = reference.standardise(g)
    expected, scores = np.linalg.eigh(x.T @ x)[1][:, :-4:-1], bigfam.open_model("run")["sample_plain_score"].values
    assert np.abs((scores[:, :3] * expected).sum(axis=0)).min() > 0.995


@pytest.mark.parametrize("n_samples", [2400, 6000])
def test_the_pilot_excludes_nothing_for_ordinary_ld_and_unadmixed_populations(as_if_large, n_samples):
    g = random_calls(6, N_CONTIGS * VARIANTS_PER_CONTIG, n_samples, populations=3, spread=0.15)
    g[1::4], g[2::4] = g[::4], g[::4]  # LD everywhere: runs of three identical variants
    assert bigfam.pca(dataset(g, **POSITIONS), **PLAIN_PCA).attrs["refit"]["rounds"] == 0


@pytest.mark.parametrize("solver", ["randomized", "exact"], ids=["by the pilot", "by a refit"])
def test_local_ancestry_is_taken_out_only_for_the_admixed_sources(as_if_large, solver):
    """Half of the samples are admixed from two populations, and the others come from four unadmixed ones."""
    rng, n_variants, n_admixed = np.random.default_rng(0), N_CONTIGS * VARIANTS_PER_CONTIG, 900
    drift = rng.normal(0, [0.2, 0.2, 0.1, 0.1, 0.1, 0.1], (n_variants, 6))
    populations = (rng.uniform(0.3, 0.7, (n_variants, 1)) + drift).clip(0.05, 0.95)
    tracts = rng.random((2, 2 * N_CONTIGS, n_admixed)) < rng.beta(2, 2, n_admixed)
    frequency = np.where(tracts.repeat(VARIANTS_PER_CONTIG // 2, axis=1), populations[:, :1], populations[:, 1:2])
    unadmixed = rng.binomial(2, populations[:, 2 + np.arange(n_admixed) % 4])
    g = np.hstack([(rng.random(frequency.shape) < frequency).sum(axis=0), unadmixed]).astype(float)
    fit = bigfam.pca(dataset(g, **POSITIONS), solver=solver, **PLAIN_PCA).attrs
    assert (fit["refit"]["local_ancestry_sources"], fit["recommended"]) == (1, [1, 2, 3, 4, 5])


@pytest.mark.parametrize(
    ("converged", "inversion_effect", "rounds"), [(True, 0.12, 1), (False, 0.12, 0), (False, 0.18, 1)]
)
def test_a_region_just_above_the_noise_causes_a_refit_only_if_its_component_converged(
    monkeypatch, converged, inversion_effect, rounds
):
    def decompose(*args, solve=refit.decompose, **kwargs):
        fit = solve(*args, **kwargs)
        fit.solution.converged[:] = converged
        return fit

    monkeypatch.setattr(refit, "decompose", decompose)
    g, rng = random_calls(5, N_CONTIGS * VARIANTS_PER_CONTIG, 1000, missing=0), np.random.default_rng(5)
    g[INVERSION] = rng.binomial(2, 0.4 + inversion_effect * rng.binomial(2, 0.5, 1000), (60, 1000))
    fit = bigfam.pca(dataset(g, **POSITIONS), **PLAIN_PCA).attrs
    assert (fit["refit"]["rounds"], fit["recommended"]) == (rounds, [])
    assert ("region" in {finding["cause"] for finding in fit["findings"] if finding["flagged"]}) == (not rounds)


def test_the_number_of_refits_is_bounded():
    g, rng = random_calls(1, 6400, 300, missing=0), np.random.default_rng(1)
    for index in range(8):  # eight inversions of decreasing size
        g[800 * index : 800 * index + 200 - 15 * index] = rng.binomial(
            2, 0.1 + 0.4 * rng.binomial(2, 0.5, 300), (200 - 15 * index, 300)
        )
    with pytest.warns(bigfam.BigfamWarning, match="PC1: .* lie in 1:.*--exclude-regions"):
        fit = bigfam.pca(dataset(g), **PLAIN_PCA | {"n_components": 1})
    assert (fit.attrs["refit"]["rounds"], fit.attrs["recommended"]) == (refit.MAX_EXCLUSION_ROUNDS, [])
    assert len(bigfam.pca(dataset(g), **PLAIN_PCA).attrs["refit"]["regions"]) == 8


@pytest.mark.parametrize("spread", [0.013, 0.016, 0.03])
def test_the_genome_wide_share_estimates_the_r_squared_with_true_ancestry(spread):
    fit = bigfam.pca(dataset(random_calls(2, 4096, 800, populations=2, spread=spread), **POSITIONS), **PLAIN_PCA)
    assert float(fit["component_genome_wide"][0]) == pytest.approx(
        r_squared_by_component(fit, np.arange(800) % 2)[0], abs=0.1
    )
    assert fit["component_genome_wide"][1:].max() < 0.3
    assert (fit.attrs["refit"]["rounds"], fit.attrs["spread_doubt"]) == (0, None)


@pytest.mark.parametrize(
    ("contigs", "reason"), [(np.ones(2000), "on one contig"), (np.arange(2000) // 4 + 100, "on 500 scaffolds")]
)
def test_the_user_is_told_when_the_contigs_cannot_show_what_is_genome_wide(here, contigs, reason):
    write_bed("c.bed", random_calls(3, 2000, 100, populations=2), chromosome=[f"s{c:g}" for c in contigs])
    out = ok("pca", "c", "--out", "run", "--relatives", "none").out
    assert "Recommended  PC1 as covariates" in out
    for text in (out, Path("run.html").read_text()):
        assert re.search(f"cannot tell .*: the variants are {reason}", text)
    bigfam.covariance("c.bed", "m.zarr", kinship=False)
    saved = bigfam.pca("m.zarr", relatives="none").attrs
    assert (saved["recommended"], saved["spread_doubt"]) == ([1], "a saved covariance has no variants")


def test_k_auto_adds_components_until_they_show_no_ancestry(here):
    write_bed("c.bed", random_calls(4, 2000, 320, populations=16, spread=0.15))
    assert "PC1 to PC10 as covariates; there may be more" in ok("pca", "c", "--out", "a", "--relatives", "none").out
    assert (
        "Recommended  PC1 to PC15 as covariates\n"
        in ok("pca", "c", "--out", "b", "--relatives", "none", "-k", "auto").out
    )
    assert table("b.covar").columns[-1] == "PC28"
    tiny_fit = bigfam.pca(dataset(random_calls(4, 2000, 8, populations=2)), n_components="auto", relatives="none")
    assert tiny_fit.sizes["components"] == tiny_fit.attrs["options"]["n_components"] == 7
    assert "neither a whole number nor auto" in refused("pca", "c", "--out", "x", "-k", "many")
    with pytest.raises(bigfam.BigfamError, match="'Auto'"):
        bigfam.pca("c.bed", n_components="Auto")


def test_the_terminal_the_report_and_the_files_agree(admixed, here):
    write_bed("c.bed", admixed.g, **POSITIONS)
    run = ok("pca", "c", "--out", "my run", "--relatives", "none", "--no-prune")
    (region,), page = (
        bigfam.open_model("my run").attrs["refit"]["regions"],
        html.unescape(Path("my run.html").read_text()),
    )
    assert Path("my run.regions.bed").read_text() == f"6\t{region['start'] - 1}\t{region['end']}\n"
    assert not run.err and "Resumed" not in run.out
    for text in (run.out, page, re.search('id="methods">(.*?)</p>', page)[1]):
        assert "PC1 and PC2 as covariates" in text and "local ancestry" in text
        assert f"6:{region['start']}-{region['end']}" in text
    flags = dict(re.findall(r"<b>([^<]+)</b><code>(.*?)</code>", re.sub("</?span>", "", page)))
    assert shlex.split(flags["regenie"]) == ["--covarFile", "my run.covar", "--covarColList", "PC1,PC2"]
    assert flags["BOLT-LMM"].endswith("--qCovarCol PC1 --qCovarCol PC2") and flags["SAIGE"].endswith("PC1,PC2")
    first_step, second_step = (flags[f"SAIGE step {step}, after --grm saige"] for step in (1, 2))
    assert first_step == f"{second_step} --useSparseGRMtoFitNULL=TRUE --useSparseGRMforVarRatio=TRUE"
    if shutil.which("plink2"):
        Path("trait").write_text(
            "#FID IID y\n" + "".join(f"f{index} s{index} {index % 7}.5\n" for index in range(N_SAMPLES))
        )
        command = ["plink2", "--bfile", "c", "--chr", "1", "--pheno", "trait", "--glm", *shlex.split(flags["plink2"])]
        assert "2 covariates loaded" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("method", ["fa", "ms"])
def test_large_families_are_not_recommended_as_ancestry(method):
    """The families' eigenvalue exceeds the noise threshold every time, so this rests on its correction."""

    def fit(seed, **design):
        ds = bigfam.simulate(250, 3000, families={"sibs12": 5}, model="fast", seed=seed, **design)
        return bigfam.pca(ds, n_components=2, method=method, relatives="fid", prune=False)

    fits = [fit(seed, n_populations=1) for seed in range(6)]
    assert all(result["component_eigenvalue"][0] > result.attrs["noise_threshold"] for result in fits)
    assert not any(result.attrs["recommended"] for result in fits)
    assert fit(0, n_populations=2, fst=0.03).attrs["recommended"] == [1]


def test_in_1000_genomes_the_mhc_is_dropped_and_the_population_components_are_recommended():
    folder = shared("kg2504")
    fit = bigfam.pca(folder / "kg2504.bed", n_components=16, relatives="none")
    (region,) = fit.attrs["refit"]["regions"]
    assert region["contig"] == "6" and region["start"] < 29e6 and region["end"] > 33e6
    scores = pd.DataFrame(fit["sample_score"].values)
    between_population_share = (
        scores.groupby(table(folder / "samples.tsv")["population"]).transform("mean").var() / scores.var()
    )
    assert (
        set(np.flatnonzero(between_population_share > 0.5) + 1) <= set(fit.attrs["recommended"])
        and (between_population_share > 0.5).sum() >= 10
    )


def test_strong_components_do_not_make_weak_ones_look_genome_wide():
    """Beyond its fifth component, this cohort shows only noise and single families."""
    shares = bigfam.pca(shared("kg433_trios") / "kg433.bed", relatives="king")["component_genome_wide"]
    assert shares[:5].min() > 0.7 and shares[5:].max() < 0.3
