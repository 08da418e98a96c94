"""A component from a few scattered, miscalled variants is not recommended, and real ancestry is left alone."""

import numpy as np
import pytest
from helpers import dataset, ok, shared, table, write_bed

import bigfam

N_SAMPLES, N_VARIANTS = 400, 6000
IS_IN_BATCH, POPULATION = np.arange(N_SAMPLES) < 160, np.arange(N_SAMPLES) % 2
FAULTY = np.arange(30, N_VARIANTS, 60)
FAULTS = {"exchanged alleles": lambda g: 2 - g, "failed probes": lambda g: np.ones_like(g)}


def cohort(fault):
    """Two close populations, both in each batch. In one batch, `fault` changes every 60th variant."""
    rng = np.random.default_rng(0)
    frequency = rng.uniform(0.12, 0.3, (N_VARIANTS, 1)) + rng.normal(0, 0.03, (N_VARIANTS, 2))
    g = rng.binomial(2, frequency.clip(0.01)[:, POPULATION]).astype(float)
    g[np.ix_(FAULTY, IS_IN_BATCH)] = FAULTS[fault](g[np.ix_(FAULTY, IS_IN_BATCH)])
    return g


@pytest.mark.parametrize("fault", FAULTS)
def test_the_faulty_variants_are_listed_and_the_fit_is_repeated_without_them(fault, here):
    bed = write_bed("c.bed", cohort(fault))
    output = ok("pca", bed, "--out", "run", "-k", 3, "--relatives", "none")
    assert "100 scattered variants" in output.err and "Recommended  PC1 as" in output.out
    assert table("run.excluded.tsv")["id"].tolist() == bigfam.open_genotypes(bed)["variant_id"].values[FAULTY].tolist()
    fit = bigfam.open_model("run.model.zarr")
    assert fit.sizes["excluded"] == 100 and abs(np.corrcoef(fit["sample_score"][:, 0], POPULATION)[0, 1]) > 0.95


def test_without_a_refit_the_component_is_not_recommended():
    with pytest.warns(bigfam.BigfamWarning, match="PC1: .* as with a genotyping artefact"):
        fit = bigfam.pca(dataset(cohort("exchanged alleles")), n_components=3, relatives="none", refit=False)
    assert fit.attrs["recommended"] == [2]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hgdp942/hgdp942", "maize246/maize246", "kg433_trios/kg433"])
def test_small_populations_outgroups_and_inbred_lines_are_no_artefact(name):
    fit = bigfam.pca(shared(f"{name}.bed"), n_components=20, relatives="none")
    assert "excluded_id" not in fit and "artefact" not in {finding["cause"] for finding in fit.attrs["findings"]}


@pytest.mark.slow
def test_a_component_that_contrasts_two_archaic_humans_is_no_artefact():
    fit = bigfam.pca(shared("hgdp942/hgdp942.bed"), n_components=20, maf=0.001, prune=False)
    assert "excluded_id" not in fit


@pytest.mark.slow
def test_an_artefact_that_is_mixed_with_weak_ancestry_is_found():
    ds, rng = bigfam.open_genotypes(shared("kg433_trios/kg433.bed")), np.random.default_rng(0)
    g = ds["call_genotype"].values.copy()
    is_faulty, in_batch = rng.random(len(g)) < 0.01, rng.random(g.shape[1]) < 0.4
    cells = np.ix_(is_faulty, in_batch)
    g[cells] = np.where(g[cells] < 0, -1, 1 - g[cells])
    fit = bigfam.pca(ds.assign(call_genotype=(ds["call_genotype"].dims, g)))
    assert set(fit["excluded_id"].values) <= set(ds["variant_id"].values[is_faulty])
    scores = fit["sample_score"].values[:, np.array(fit.attrs["recommended"]) - 1]
    assert np.abs(np.corrcoef(in_batch, scores.T)[0, 1:]).max() < 0.2
