"""Results on public cohorts, against their recorded pedigrees and populations and the outputs of other tools.

The tools are plink2, GENESIS (for PC-AiR and PC-Relate) and PCFAM (the R package of Zhou, Marron and Wright). Their
outputs are in each cohort's folder `ref`. A test is skipped if its cohort is not beside the checkout.
"""

import shutil
import subprocess
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import reference
from breeding import with_errors
from helpers import NO_FILTERS, NO_FILTERS_FLAGS, copies, dataset, ok, related, shared, table, written_scores

import bigfam

pytestmark = pytest.mark.slow

HUMANS = ["asw_mxl/asw_mxl", "kg433_trios/kg433", "hapmap279/hapmap279"]


@pytest.mark.parametrize("name", HUMANS)
def test_kinship_equals_plink2(name, here):
    bed = shared(f"{name}.bed")
    ok("kinship", bed, "--out", "k", *NO_FILTERS_FLAGS)
    actual, expected = table("k.kin0"), table(bed.parent / "ref/plink2_king.kin0")
    assert list(actual.columns) == list(expected.columns)
    pd.testing.assert_frame_equal(actual.iloc[:, :4], expected.iloc[:, :4])
    np.testing.assert_allclose(actual["KINSHIP"], expected["KINSHIP"], atol=1e-5)
    np.testing.assert_allclose(actual["NSNP"], expected["NSNP"], atol=1)  # hapmap279 has one constant variant
    np.testing.assert_allclose(actual[["HETHET", "IBS0"]], expected[["HETHET", "IBS0"]], atol=1e-4)


@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize("run", ["vignette", "allsnps"])
def test_pcair_equals_genesis(run, solver):
    folder = shared("asw_mxl")
    options = NO_FILTERS | ({"extract": folder / "ref/vignette_used.snps"} if run == "vignette" else {})
    relatives = [folder / "MXL_ASW.kin0"] if run == "vignette" else [folder / "MXL_ASW.kin", folder / "MXL_ASW.kin0"]
    fit = bigfam.pca(
        folder / "asw_mxl", method="pcair", solver=solver, relatives=relatives, min_kinship=2**-5.5, **options
    )
    expected = table(folder / f"ref/pcair_{run}.eigenvec.tsv")
    assert fit["sample_role"].values.tolist() == [{"rel": "related", "unrel": "unrelated"}[s] for s in expected["set"]]
    assert (expected["set"] == "unrel").sum() == 97
    assert reference.correlations(fit["sample_score"].values[:, :5], expected.iloc[:, 2:7].to_numpy()).min() > 0.9999


@pytest.mark.parametrize("name", HUMANS)
def test_pcair_with_its_own_kinship_equals_genesis(name):
    bed = shared(f"{name}.bed")
    fit = bigfam.pca(bed, method="pcair", relatives="king", min_kinship=2**-5.5, **NO_FILTERS)
    expected = table(bed.parent / "ref/pcair_ownking.eigenvec.tsv")
    # Between two duplicates that tie on everything, GENESIS goes by the order of its input.
    person_id = expected["IID"].str.removesuffix(".dup")
    assert set(person_id[fit["sample_role"].values == "unrelated"]) == set(person_id[expected["set"] == "unrel"])
    assert reference.correlations(fit["sample_score"].values[:, :5], expected.iloc[:, 2:7].to_numpy()).min() > 0.9999


@pytest.mark.parametrize(("method", "pcfam_method"), [("fa", "familyave"), ("ms", "ms")])
def test_the_scores_are_close_to_those_of_pcfam(method, pcfam_method):
    folder = shared("kg433_trios")
    path = folder / f"ref/pcfam_{pcfam_method}.eigenvec.tsv"
    fit = bigfam.pca(folder / "kg433", method=method, relatives=path, extract=folder / "ref/pcfam.snps", **NO_FILTERS)
    assert reference.correlations(fit["sample_score"].values[:, :5], table(path).iloc[:, 3:8].to_numpy()).min() > 0.995


@pytest.fixture(scope="module")
def default_run(tmp_path_factory):
    """A function that runs the default `pca` once for each cohort, and returns its messages, scores and model."""

    @cache
    def run(name):
        prefix = tmp_path_factory.mktemp("default") / "run"
        err = ok("pca", shared(f"{name}.bed"), "--out", prefix).err
        return SimpleNamespace(err=err, scores=written_scores(prefix), model=bigfam.open_model(prefix))

    return run


@pytest.mark.parametrize("name", [*HUMANS, "salmon1481/salmon", "sheep100/sheep"])
def test_the_default_command_runs_on_every_cohort(name, default_run):
    result = default_run(name)
    scores = result.scores
    assert scores.shape == (len(shared(f"{name}.fam").read_text().splitlines()), 10)
    assert np.isfinite(scores).all()
    assert ("--chr-set" in result.err) == ("sheep" in name)
    if name in HUMANS:  # two of them have true duplicates, as their documentation says
        assert result.model.attrs["warning_codes"] == ["unexpected_duplicates"] * ("kg433" in name or "hapmap" in name)
    else:
        assert "Warning" in result.err


@pytest.mark.parametrize("name", ["asw_mxl", "hapmap279"])
def test_adjusted_kinship_equals_genesis(name, here):
    folder = shared(name)
    inputs, rows = folder / "ref/pcrelate_inputs.tsv", table(folder / "ref/pcrelate_variants.tsv")["row"] - 1
    ok("convert", folder / name, "--out", "all.zarr")
    bigfam.convert(bigfam.open_genotypes("all.zarr").isel(variants=rows.to_numpy()), "c.zarr")
    arguments = ["c.zarr", "--scores", inputs, "--training", inputs, *NO_FILTERS_FLAGS]
    expected = table(folder / "ref/pcrelate_pairs.tsv.gz")
    expected.index = map(frozenset, expected[["ID1", "ID2"]].to_numpy())
    for threshold in (0.0442, -1):
        ok("relate", *arguments, "--out", "run", "--min-kinship", threshold)
        actual = table("run.relatives.tsv")
        pairs = list(map(frozenset, actual[["IID1", "IID2"]].to_numpy()))
        assert set(pairs) == set(expected.index[expected["kin"] >= threshold])
        np.testing.assert_allclose(actual[["kinship", "k0", "k2"]], expected.loc[pairs, ["kin", "k0", "k2"]], atol=2e-4)
    samples, f = table("run.samples.tsv"), table(folder / "ref/pcrelate_self.tsv").set_index("ID")["f"]
    np.testing.assert_allclose(samples["inbreeding"], f[samples["IID"]], atol=2e-4)


def relate_with_errors(name, rate):
    """Run `relate` on a public cohort after making a share `rate` of its calls wrong."""
    ds = bigfam.open_genotypes(shared(f"{name}.bed"))
    return bigfam.relate(ds.assign(call_genotype=dataset(with_errors(copies(ds), rate))["call_genotype"]))


@pytest.mark.parametrize("error_rate", [0, 0.01])
@pytest.mark.parametrize("name", HUMANS)
def test_every_parent_and_child_is_found_and_typed(name, error_rate, default_run):
    result = relate_with_errors(name, error_rate) if error_rate else default_run(name).model
    index_of = {iid: i for i, iid in enumerate(result["sample_id"].values)}
    stated_pairs = {
        (max(child, index_of[parent]), min(child, index_of[parent]))
        for column in ("sample_paternal_id", "sample_maternal_id")
        for child, parent in enumerate(result[column].values)
        if parent in index_of
    }
    assert len(stated_pairs) > 90
    assert stated_pairs <= related(result.isel(pairs=result["pair_relationship"].values == "parent-child"))


def test_a_heterozygous_sample_loses_its_false_relatives():
    bed = shared("kg2504/kg2504.bed")
    result = bigfam.relate(bed)
    assert (bigfam.kinship(bed)[["IID1", "IID2"]] == "NA20299").to_numpy().sum() == 5
    assert result["sample_n_relatives"].values[result["sample_id"].values == "NA20299"].tolist() == [0]


def test_salmon_whose_variants_are_out_of_order_are_typed_without_segments(default_run):
    result = default_run("salmon1481/salmon").model
    assert np.isnan(result["pair_ibd1"]).all()
    parents = np.stack(
        [result[f"sample_{side}_id"].values[result["pair_sample"].values] for side in ("paternal", "maternal")]
    )
    is_siblings = ((parents[..., 0] == parents[..., 1]) & (parents[..., 0] != "0")).all(axis=0)
    assert np.isin(result["pair_relationship"].values[is_siblings], ["siblings", "first"]).mean() > 0.97
    assert np.median(result["pair_kinship"].values[is_siblings]) == pytest.approx(0.25, abs=0.01)
    assert (result["sample_n_relatives"] == -1).sum() == (result["sample_role"] == "low_call_rate").sum() > 0


def test_small_populations_are_not_taken_for_families_and_outgroups_are_not_compared():
    bed, population = shared("hgdp942/hgdp942.bed"), table(shared("hgdp942/samples.tsv"))["population"].to_numpy()
    fit, plain = bigfam.pca(bed), bigfam.pca(bed, relatives="none")
    assert fit.attrs["pairs"]["duplicate"] + fit.attrs["pairs"]["first"] <= 3
    assert {"Karitiana", "Surui"} not in list(map(set, population[fit["pair_sample"].values]))
    assert set(population[fit["sample_n_relatives"].values == -1]) == {"Other"}
    assert not [finding for finding in fit.attrs["findings"] if finding["flagged"] and finding["cause"] == "family"]
    groups = pd.get_dummies(population).to_numpy(float)
    r2, plain_r2 = (reference.explained(groups, each["sample_score"].values) for each in (fit, plain))
    assert (r2 > plain_r2 - 0.05).all()


def test_maize_keeps_its_breeding_groups_and_obeys_the_limit_on_family_size():
    bed, groups = shared("maize246/maize246.bed"), pd.get_dummies(table(shared("maize246/samples.tsv"))["population"])
    fit, plain = bigfam.pca(bed), bigfam.pca(bed, relatives="none", n_components=3)
    recommended_scores = fit["sample_score"].values[:, np.array(fit.attrs["recommended"]) - 1]
    explained = [
        reference.explained(groups.to_numpy(float), scores)
        for scores in (recommended_scores, plain["sample_score"].values)
    ]
    assert (explained[0] > explained[1] - 0.15).all()
    assert np.isnan(fit["pair_k0"]).all()
    assert bigfam.relate(bed, max_family_size=3).attrs["largest_family"] == 3


@pytest.mark.parametrize("seed", range(3))
def test_a_few_unrelated_samples_from_other_continents_are_not_listed(seed):
    ds, labels = bigfam.open_genotypes(shared("kg2504/kg2504.bed")), table(shared("kg2504/samples.tsv"))
    rng, is_european = np.random.default_rng(seed), (labels["superpopulation"] == "EUR").to_numpy()
    is_chosen = is_european.copy()
    for name in ("PEL", "YRI", "CHB", "MXL", "BEB"):
        is_chosen[rng.choice(np.flatnonzero(labels["population"] == name), rng.integers(2, 7), replace=False)] = True
    result = bigfam.relate(ds.isel(samples=is_chosen))
    assert is_european[is_chosen][result["pair_sample"].values].all()


def test_sheep_keep_chromosome_24_with_chr_set():
    assert "not autosomal" not in bigfam.pca(shared("sheep100/sheep.bed"), chr_set=26).attrs["dropped"]


def test_the_vcf_of_a_real_cohort_gives_the_same_scores_as_its_bed(default_run):
    vcf = bigfam.pca(shared("kg433_trios/kg433.vcf.gz"))
    np.testing.assert_allclose(vcf["sample_score"], default_run("kg433_trios/kg433").scores, atol=1e-5)


def test_held_out_families_are_projected_onto_their_populations(default_run):
    ds, labels = (bigfam.open_genotypes(shared("kg433_trios/kg433.bed")), table(shared("kg433_trios/samples.tsv")))
    family = default_run("kg433_trios/kg433").model["sample_family"].values
    is_held_out = (family > 0) & (family % 4 == 0)
    fit = bigfam.pca(ds.isel(samples=~is_held_out))
    n_components = fit.attrs["n_above_noise"]
    fitted = fit["sample_score"].values[:, :n_components]
    projected = bigfam.project(fit, ds.isel(samples=is_held_out))["sample_score"].values[:, :n_components]
    centres = pd.DataFrame(fitted).groupby(labels["POP"][~is_held_out].to_numpy()).mean()
    fitted_distance, projected_distance = (
        np.linalg.norm(scores[:, None] - centres.to_numpy(), axis=2) for scores in (fitted, projected)
    )
    is_assigned_correctly = [
        centres.index[distance.argmin(axis=1)] == labels["POP"][rows]
        for distance, rows in ((fitted_distance, ~is_held_out), (projected_distance, is_held_out))
    ]
    continent = dict(zip(labels["POP"], labels["SUPERPOP"], strict=True))
    assert is_held_out.sum() > 90
    assert is_assigned_correctly[1].mean() >= is_assigned_correctly[0].mean() - 0.05  # as well as the fitted samples do
    assert [continent[name] for name in centres.index[projected_distance.argmin(axis=1)]] == labels["SUPERPOP"][
        is_held_out
    ].tolist()


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not on PATH")
def test_plink2_accepts_the_output_files(cohort, here):
    def plink2(*arguments):
        process = subprocess.run(
            ["plink2", "--bfile", cohort.bed.with_suffix(""), *arguments], capture_output=True, text=True
        )
        assert process.returncode == 0, process.stdout + process.stderr
        return process.stdout

    ok("pca", cohort.bed, "--out", "run", *NO_FILTERS_FLAGS)
    cohort.truth[["FID", "IID"]].assign(y=np.random.default_rng(0).normal(size=301)).to_csv(
        "y.tsv", sep="\t", index=False
    )
    assert "10 covariates loaded" in plink2("--glm", "hide-covar", "--pheno", "y.tsv", "--covar", "run.eigenvec")
    plink2("--make-king-table", "--king-table-subset", "run.kin0", "--out", "again")
    np.testing.assert_allclose(table("again.kin0")["KINSHIP"], table("run.kin0")["KINSHIP"], atol=1e-5)
    if "king-cutoff-table" in subprocess.run(["plink2", "--help"], capture_output=True, text=True).stdout:
        plink2("--king-cutoff-table", "run.kin0", "0.177", "--out", "cut")
        assert len(table("cut.king.cutoff.out.id")) == 12 + 20 + 8 + 8
