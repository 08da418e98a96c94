"""The stores that each earlier release wrote must open with all their content.

tests/stored has one folder for each release. Every file in it is that release's own output, except calls.txt and
values.txt, which hold the input as text, and labels.tsv. Never rewrite these folders: add one for each new release.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from helpers import copies, ok, refused, table, written_scores

import bigfam
from bigfam.data.summary import Summary
from bigfam.io.stores.layout import FORMAT_VERSIONS
from bigfam.io.stores.model import read_model
from bigfam.utils.warning_codes import RunWarning, WarningCode

STORED = Path(__file__).parents[1] / "stored"
# Release 0.1.0, whose folder is named for the format version that it introduced.
FIRST_RELEASE = STORED / "1"
# The later releases are named for their commits. They write format version 1 too, with more arrays and keys.
SECOND_RELEASE = STORED / "75381c3"
# Its model was fitted with --within, on a cohort with chromosome X and one sample swap, so it has warnings.
THIRD_RELEASE = STORED / "423df45"
# The arrays that each release's model lacks, and that are filled in when it is read.
ARRAYS_ADDED_ON_READING = {
    FIRST_RELEASE: {"pair_relationship", "component_reach", "sample_fit_call_rate"},
    SECOND_RELEASE: {"sample_fit_call_rate"},
    THIRD_RELEASE: set(),
}

for_every_release = pytest.mark.parametrize("release", ARRAYS_ADDED_ON_READING, ids=lambda path: path.name)
for_later_releases = pytest.mark.parametrize("release", [SECOND_RELEASE, THIRD_RELEASE], ids=lambda path: path.name)


def stored_attributes(store):
    return json.loads((store / ".zattrs").read_text())


def stored_calls(release):
    """Return the counts of the alternate allele, (variants, samples), with NaN for a missing call."""
    return np.genfromtxt(release / "calls.txt", delimiter=1, missing_values=".")


def test_every_format_version_has_a_stored_example():
    for kind, version in FORMAT_VERSIONS.items():
        assert stored_attributes(STORED / str(version) / f"{kind}.zarr")["bigfam_format_version"] == version


def test_every_stored_release_is_tested():
    assert set(STORED.iterdir()) == set(ARRAYS_ADDED_ON_READING)


@for_every_release
def test_a_genotype_store_gives_the_calls_that_were_converted(release):
    np.testing.assert_array_equal(copies(bigfam.open_genotypes(release / "genotypes.zarr")), stored_calls(release))


def test_a_genotype_store_of_the_first_release_keeps_its_sample_ids():
    ds = bigfam.open_genotypes(FIRST_RELEASE / "genotypes.zarr")
    assert ds["sample_id"].values.tolist() == table(FIRST_RELEASE / "fit.eigenvec")["IID"].tolist()


@for_every_release
def test_a_covariance_store_gives_the_scores_of_its_release(release, here):
    ok("pca", release / "covariance.zarr", "--out", "run", "-k", 2, "--min-kinship", 0.15)
    expected = written_scores(release / ("fit" if release == FIRST_RELEASE else "covariance"))
    np.testing.assert_allclose(written_scores("run"), expected, atol=1e-6)


@for_every_release
def test_a_model_opens_with_every_array_and_summary_key_unchanged(release):
    store = release / "model.zarr"
    fit, model = bigfam.open_model(store), read_model(str(store))
    np.testing.assert_allclose(fit["sample_score"], written_scores(release / "fit"), atol=1e-6)

    stored_arrays = {path.name for path in store.iterdir() if path.is_dir()}
    assert set(fit.attrs["model_arrays"]) == stored_arrays | ARRAYS_ADDED_ON_READING[release]
    by_xarray = xr.open_zarr(store, consolidated=False)
    for name in stored_arrays:
        np.testing.assert_array_equal(model[name], by_xarray[name].values)

    summary = stored_attributes(store)["summary"]
    options = summary.pop("options")
    assert {key: fit.attrs[key] for key in summary} == summary
    assert {name: fit.attrs["options"][name] for name in options} == options
    assert model.summary.other_keys == {}


@for_every_release
def test_a_model_that_is_opened_and_saved_again_is_the_same(release, here):
    fit = bigfam.open_model(release / "model.zarr")
    bigfam.save_model(fit, "again.model.zarr")
    xr.testing.assert_identical(bigfam.open_model("again.model.zarr"), fit)


@for_every_release
def test_a_report_is_written_from_a_model(release, here):
    ok("report", release / "model.zarr", "--out", "again")
    assert "Use PC1" in Path("again.html").read_text()


def test_a_model_of_the_first_release_gets_the_keys_that_came_later():
    fit = bigfam.open_model(FIRST_RELEASE / "model.zarr")
    assert fit.attrs["recommended"] == [1]
    assert fit.attrs["spread_doubt"] == "the model is from a release that did not test it"
    assert fit.attrs["refit"] == {"rounds": 0, "regions": [], "local_ancestry_sources": 0}
    third_options = stored_attributes(THIRD_RELEASE / "model.zarr")["summary"]["options"]
    assert fit.attrs["options"].keys() == {*third_options, "hwe", "hwe_test", "remove_outliers"}
    assert set(fit["pair_relationship"].values) == {"parent-child", "siblings"}


def test_a_model_of_the_first_release_scores_samples(here):
    model = FIRST_RELEASE / "model.zarr"
    ok("project", model, FIRST_RELEASE / "genotypes.zarr", "--out", "new")
    # These samples were in the fit. That release corrected them for shrinkage, and later ones do not.
    shrinkage = np.nan_to_num(bigfam.open_model(model)["component_shrinkage"].values, nan=1)
    expected = written_scores(FIRST_RELEASE / "projected") * shrinkage
    np.testing.assert_allclose(written_scores("new"), expected, atol=1e-6)


@for_later_releases
def test_a_model_gives_the_relatives_scores_and_groups_of_its_release(release, here):
    model = release / "model.zarr"
    fit, pairs = bigfam.open_model(model), table(release / "fit.relatives.tsv")
    assert fit["pair_relationship"].values.tolist() == pairs["relationship"].tolist()
    np.testing.assert_allclose(fit["pair_kinship"], pairs["kinship"], rtol=1e-5)
    ok("project", model, release / "genotypes.zarr", "--out", "new", "--labels", release / "labels.tsv")
    np.testing.assert_allclose(written_scores("new"), written_scores(release / "projected"), atol=1e-6)
    pd.testing.assert_frame_equal(table("new.groups.tsv"), table(release / "projected.groups.tsv"), atol=1e-4)


def test_warnings_that_were_stored_without_codes_are_unclassified():
    attributes = bigfam.open_model(THIRD_RELEASE / "model.zarr").attrs
    assert len(attributes["warnings"]) == 3
    assert attributes["warning_codes"] == ["unclassified"] * 3


def test_a_new_model_stores_the_code_of_each_warning(here):
    ok("pca", THIRD_RELEASE / "genotypes.zarr", "--out", "run", "-k", 2, "--min-kinship", 0.15)
    summary = stored_attributes(here / "run.model.zarr")["summary"]
    assert summary["warning_codes"] == ["sex_mismatch", "pedigree_contradicted", "sample_swap"]
    assert read_model("run").summary.warnings[-1] == RunWarning(WarningCode.SAMPLE_SWAP, summary["warnings"][-1])


def test_keys_and_warning_codes_of_a_later_release_do_not_stop_a_model_from_opening():
    summary = stored_attributes(THIRD_RELEASE / "model.zarr")["summary"]
    summary["later_key"] = summary["search"]["later_key"] = 1
    written_back = Summary.from_json(summary | {"warning_codes": ["sex_mismatch", "later", "sample_swap"]}).to_json()
    assert written_back == summary | {"warning_codes": ["sex_mismatch", "unclassified", "sample_swap"]}


def test_a_whitened_store_of_the_first_release_matches_the_reference_implementation():
    whitened = bigfam.open_genotypes(FIRST_RELEASE / "whitened.zarr")["call_whitened"].values
    family = bigfam.open_model(FIRST_RELEASE / "model.zarr")["sample_family"].values
    expected = reference.whitened(reference.standardise(stored_calls(FIRST_RELEASE)), reference.families_of(family))
    np.testing.assert_allclose(whitened, expected, atol=1e-4)


def test_a_store_of_real_values_of_the_first_release_gives_its_values():
    values = bigfam.open_genotypes(FIRST_RELEASE / "values.zarr")["call_value"].values
    np.testing.assert_allclose(values, np.loadtxt(FIRST_RELEASE / "values.txt"), rtol=1e-6)


@for_later_releases
@pytest.mark.parametrize(("kind", "name"), [("whitened", "call_whitened"), ("values", "call_value")])
def test_whitened_and_real_values_are_read_as_xarray_reads_them(release, kind, name):
    by_xarray = xr.open_zarr(release / f"{kind}.zarr", consolidated=False)
    by_bigfam = bigfam.open_genotypes(release / f"{kind}.zarr")
    np.testing.assert_array_equal(by_bigfam[name], by_xarray[name])
    assert by_bigfam["sample_id"].values.tolist() == by_xarray["sample_id"].values.tolist()


@pytest.mark.parametrize("kind", FORMAT_VERSIONS)
def test_xarray_reads_every_kind_of_store(kind):
    ds = xr.open_zarr(FIRST_RELEASE / f"{kind}.zarr", consolidated=False).compute()
    assert ds["sample_id"].values.tolist() == table(FIRST_RELEASE / "fit.eigenvec")["IID"].tolist()
    if kind == "covariance":
        expected = np.cov(reference.standardise(stored_calls(FIRST_RELEASE)).T)
        np.testing.assert_allclose(ds["covariance"], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("file", "old_text", "new_text", "message"),
    [
        (".zattrs", '"bigfam_format_version": 1', '"bigfam_format_version": 99', "Upgrade bigfam"),
        ("sample_id/.zarray", "vlen-utf8", "pickle", "pickle"),
        (".zattrs", '"noise_edge"', '"renamed"', "lacks the key 'noise_edge'"),
    ],
)
def test_a_later_format_a_pickle_and_an_incomplete_summary_are_refused(here, file, old_text, new_text, message):
    copy = shutil.copytree(FIRST_RELEASE / "model.zarr", here / "m.zarr")
    (copy / file).write_text((copy / file).read_text().replace(old_text, new_text))
    assert message in refused("report", copy)
