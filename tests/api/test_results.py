"""Results survive xarray's operations, and Python objects are accepted in place of files."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from helpers import dataset, random_calls, table

import bigfam

ORDER = np.random.default_rng(0).permutation(120)


@pytest.fixture(scope="module")
def ds():
    return bigfam.simulate(120, 6000, n_populations=3, fst=0.06, families={"trio": 8})


@pytest.fixture(scope="module")
def fit(ds):
    return bigfam.pca(ds, n_components=4, remove=["S3"], grm=True)


def pairs_by_id(result):
    return set(map(frozenset, result["sample_id"].values[result["pair_sample"].values]))


def test_a_reordered_or_transposed_fit_is_saved_as_it_was(fit, here):
    bigfam.save_model(fit, "a.zarr")
    bigfam.save_model(fit.isel(samples=ORDER).transpose(), "b.zarr")
    xr.testing.assert_identical(bigfam.open_model("a.zarr"), bigfam.open_model("b.zarr"))
    assert pairs_by_id(bigfam.open_model("b.zarr")) == pairs_by_id(fit)
    with pytest.raises(bigfam.BigfamError, match="Samples were dropped"):
        bigfam.write_report(fit.isel(samples=slice(100)), "run")
    with pytest.raises(bigfam.BigfamError, match="components of this fit were reordered"):
        bigfam.save_model(fit.isel(components=[1, 0]), "c.zarr")


def test_labels_follow_the_order_of_a_reordered_fit(fit, ds):
    labels = ds["sample_true_population"].values
    projection = bigfam.project(fit.isel(samples=ORDER), ds, labels=labels[ORDER])
    assert (projection["sample_group"].values == labels).mean() > 0.95


def test_a_fit_with_fewer_components_is_saved_with_their_new_numbers(fit, here):
    bigfam.save_model(fit.isel(components=[1, 2]), "m.zarr")
    saved = bigfam.open_model("m.zarr")
    assert (fit.attrs["recommended"], saved.attrs["recommended"], saved.attrs["n_above_noise"]) == ([1, 2], [1], 1)


def test_the_pairs_of_a_reordered_subset_are_those_of_its_samples(fit, ds):
    subset = fit.isel(samples=ORDER[:90])
    expected = {pair for pair in pairs_by_id(fit) if pair <= set(subset["sample_id"].values)}
    assert 0 < len(expected) < fit.sizes["pairs"] and pairs_by_id(bigfam.relate(ds, relatives=subset)) == expected


def test_the_recommended_scores_are_those_of_the_files(ds, here):
    fit = bigfam.pca(ds, n_components=4, out="run", grm=["gcta", "saige"])
    scores, written = bigfam.recommended_scores(fit), table("run.recommended.covar").set_index("IID")
    assert list(written) == ["FID", "PC1", "PC2"] and scores.index.tolist() == written.index.tolist()
    np.testing.assert_allclose(scores, written[["PC1", "PC2"]], rtol=1e-6)
    pd.testing.assert_frame_equal(bigfam.recommended_scores("run"), scores)
    subset = fit.isel(samples=[5, 2], components=[3, 1])
    pd.testing.assert_frame_equal(bigfam.recommended_scores(subset), scores.iloc[[5, 2]][["PC2"]])
    projected = bigfam.recommended_scores(fit, projection=bigfam.project(fit, ds))
    np.testing.assert_allclose(projected, scores, atol=1e-3)
    matrix = scipy.io.mmread("run.mtx").toarray()
    np.testing.assert_allclose(bigfam.relationship_matrix(fit).toarray(), matrix, atol=1e-6)
    reordered = bigfam.relationship_matrix(fit.isel(samples=ORDER[:70])).toarray()
    np.testing.assert_allclose(reordered, matrix[np.ix_(ORDER[:70], ORDER[:70])], atol=1e-6)


def test_a_fit_can_be_written_as_netcdf_and_used_again(fit, ds, here):
    fit.to_netcdf("fit.nc")
    with xr.open_dataset("fit.nc") as stored:
        pd.testing.assert_frame_equal(bigfam.recommended_scores(stored), bigfam.recommended_scores(fit))
        expected = bigfam.project(fit, ds)["sample_score"]
        np.testing.assert_array_equal(bigfam.project(stored, ds)["sample_score"], expected)
        bigfam.save_model(stored, "m.zarr")
    assert bigfam.open_model("m.zarr").attrs["refit"] == fit.attrs["refit"]


def test_scores_may_be_a_fit(fit, ds):
    by_fit, by_array = (bigfam.relate(ds, scores=x, remove=["S3"]) for x in (fit, fit["sample_score"].values[:, :2]))
    np.testing.assert_array_equal(by_fit["pair_kinship"], by_array["pair_kinship"])


def test_priority_may_be_a_mask(fit, ds):
    child = np.flatnonzero(fit["sample_n_relatives"].values == 2)[0]
    assert not fit["sample_unrelated"][child]
    assert bigfam.relate(ds, priority=np.arange(120) == child)["sample_unrelated"][child]


SMALL, MASK = dataset(random_calls(0, 40, 6)), np.array([True, False, True, False, False, False])


@pytest.mark.parametrize(
    "keep",
    [
        ["s2", "s0"],
        {"s0", "s2"},
        [("f0", "s0"), ("f2", "s2")],
        MASK,
        xr.DataArray(MASK),
        pd.Series(MASK),
        pd.Series([True, False, True], ["s2", "s1", "s0"]),
        pd.Index(["s0", "s2"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_samples_may_be_given_as_ids_or_as_a_mask(keep, here):
    assert bigfam.convert(SMALL, "a.zarr", keep=keep)["sample_id"].values.tolist() == ["s0", "s2"]
    assert bigfam.convert(SMALL, "b.zarr", remove=keep)["sample_id"].values.tolist() == ["s1", "s3", "s4", "s5"]


@pytest.mark.parametrize("extract", [["v7", "v1"], np.isin(np.arange(40), (1, 7))], ids=["IDs", "mask"])
def test_variants_may_be_given_as_ids_or_as_a_mask(extract, here):
    assert bigfam.convert(SMALL, "a.zarr", extract=extract)["variant_id"].values.tolist() == ["v1", "v7"]
    assert bigfam.convert(SMALL, "b.zarr", exclude=extract).sizes["variants"] == 38


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": [0, 2]}, "keep holds 0, which is not text"),
        ({"keep": 3}, "keep has the type int"),
        ({"remove": MASK[:4]}, "remove has 4 values for 6 samples"),
        ({"keep": ["nobody"]}, "keep: none of its samples is in the cohort"),
        ({"extract": MASK}, "extract has 6 values for 40 variants"),
        ({"regions": [("1", 1, 2)]}, "Give regions as the path"),
    ],
)
def test_a_wrong_type_or_length_is_named(options, message, here):
    with pytest.raises(bigfam.BigfamError, match=message):
        bigfam.convert(SMALL, "a.zarr", **options)
