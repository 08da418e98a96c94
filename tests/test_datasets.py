"""xarray and sgkit, in and out."""

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import EVERYTHING, copies, dataset, random_calls

import bigfam


def test_a_cohort_opens_lazily_with_sgkits_names(cohort):
    ds = bigfam.open_genotypes(cohort.bed)
    assert dask.is_dask_collection(ds["call_genotype"].data)
    assert ds["call_genotype"].dims == ("variants", "samples", "ploidy")
    np.testing.assert_array_equal(ds["call_genotype_mask"].values[:, :, 0], np.isnan(cohort.g))
    assert ds["contig_id"].values[ds["variant_contig"].values[-1]] == "22"


@pytest.mark.parametrize("kind", [object, "S", "U", np.dtypes.StringDType()])
def test_a_fit_merges_into_its_input_whatever_the_ids_are(kind, here):
    if isinstance(kind, np.dtypes.StringDType) and zarr.__version__.startswith("2."):
        pytest.skip("these IDs come from zarr 3, and the xarray of the older stack cannot merge them")
    g = random_calls(0, 500, 40, populations=2)
    g[3] = 0
    ds = dataset(g).assign_coords(variants=np.arange(500) * 2)
    ds["sample_id"] = ("samples", ds["sample_id"].values.astype(kind))
    (here / "gone").write_text("s4\n")
    fit = bigfam.pca(ds, n_components=2, remove="gone", relatives="none", **EVERYTHING)
    merged = xr.merge([ds, fit], compat="no_conflicts", join="exact")
    assert merged["sample_pca_projection"].shape == (40, 2)
    assert np.isnan(merged["sample_score"].values[:, 0]).tolist() == [at == 4 for at in range(40)]
    assert (merged["sample_pca_component"].values[:, 0] == 0).tolist() == [at == 3 for at in range(500)]
    bigfam.save_model(fit, "m.zarr")
    np.testing.assert_array_equal(
        bigfam.open_model("m.zarr")["sample_score"], np.delete(fit["sample_score"].values, 4, axis=0)
    )


def test_datasets_that_cannot_be_read():
    ds = dataset(random_calls(0, 50, 20))
    for changed, cause in (
        (ds.drop_vars("call_genotype"), "no genotypes"),
        (ds.assign(call_genotype=ds["call_genotype"].where(ds["call_genotype"] != 0)), "mask_and_scale"),
        (ds.isel(samples=[0, 0, 1]), "appears 2 times"),
        (ds.isel(ploidy=0), "ploidy"),
    ):
        with pytest.raises(bigfam.BigfamError, match=cause):
            bigfam.pca(changed)


def test_sgkits_variables_are_at_sgkits_scale():
    sgkit = pytest.importorskip("sgkit", reason="sgkit pins older libraries, and has its own environment")
    ds = bigfam.simulate(200, 4000, n_populations=3, fst=0.02)
    fit = bigfam.pca(ds, n_components=2, method="naive", relatives="none", **EVERYTHING)
    theirs = sgkit.pca(ds, n_components=2).compute()
    for name in ("projection", "component", "loading", "explained_variance", "explained_variance_ratio"):
        a, b = (abs(result[f"sample_pca_{name}"].values) for result in (fit, theirs))
        # A variant's SD differs from its Hardy–Weinberg value, by chance and through the structure.
        assert np.linalg.norm(a) == pytest.approx(np.linalg.norm(b), rel=0.05), name
        assert np.linalg.norm(a - b) < 0.1 * np.linalg.norm(b), name


def test_sgkit_reads_a_store_and_bigfam_reads_sgkits_datasets(cohort, tmp_path):
    sgkit = pytest.importorskip("sgkit", reason="sgkit pins older libraries, and has its own environment")
    ds = bigfam.convert(cohort.bed, tmp_path / "c.zarr")
    np.testing.assert_array_equal(
        sgkit.variant_stats(ds)["variant_allele_count"].values[:, 1], np.nansum(cohort.g, axis=1)
    )
    theirs = sgkit.simulate_genotype_call_dataset(300, 50, n_allele=3, missing_pct=0.02, seed=1)
    calls = theirs["call_genotype"].values
    np.testing.assert_array_equal(
        copies(bigfam.open_genotypes(theirs)), np.where((calls < 0).any(axis=2), np.nan, (calls > 0).sum(axis=2))
    )
    assert theirs.merge(bigfam.pca(theirs, relatives="none"))["sample_pca_projection"].shape == (50, 10)
