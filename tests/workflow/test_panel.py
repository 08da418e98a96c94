"""The built-in panel 1000g: scores and groups for one sample, in the forms that sequencing delivers."""

import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, htslib, ok, random_calls, refused, shared, table, write_bed, write_vcf, written_scores
from humans import panel, person, sites, write_single_sample

import bigfam
from bigfam.io.results.fit_dataset import model_of
from bigfam.io.stores.model import panel_path

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def finn():
    """One person's genotypes, and the scores that the definition gives: the projection, corrected for shrinkage."""
    g, model = person("FIN", 0), panel()
    standardised = (g - model["model_variant_mean"].values) * model["model_variant_weight"].values
    return g, standardised @ model["model_variant_loading"].values / model["component_shrinkage"].fillna(1).values


def test_the_panel_is_small_and_holds_no_genotypes():
    assert sum(file.stat().st_size for file in panel_path("1000g").rglob("*") if file.is_file()) < 5e6
    assert not [name for name, array in panel().items() if {"samples", "model_variants"} <= set(array.dims)]
    assert "1000 Genomes Project" in panel().attrs["panel"]["credit"] and "peddy" in panel().attrs["panel"]["credit"]


@pytest.mark.parametrize(
    ("build", "kind", "prefix"),
    [
        ("GRCh37", "all sites", ""),
        ("GRCh38", "variants only", "chr"),
        ("GRCh38", "gVCF", "chr"),
        ("GRCh37", "gVCF", ""),
    ],
)
def test_one_sample_gets_its_build_scores_and_groups(finn, build, kind, prefix, here):
    htslib()
    output = ok(
        "project", "1000g", write_single_sample("a.vcf", finn[0], sites(build), kind, prefix=prefix), "--out", "x"
    )
    assert f"15,551 of the model's 15,551, matched by position on {build}" in output.out
    assert "a: FIN; most similar to EUR (probability 1.00) and FIN" in output.out
    np.testing.assert_allclose(written_scores("x")[0], finn[1], atol=2e-5)
    groups = table("x.groups.tsv").iloc[0]
    assert groups[["group", "broad_group", "fine_group"]].tolist() == ["FIN", "EUR", "FIN"]
    assert groups["EUR"] == pytest.approx(groups[["CEU", "FIN", "GBR", "IBS", "TSI"]].sum(), abs=1e-5)
    assert "a: FIN" in Path("x.html").read_text(encoding="utf-8")


def test_variant_sites_that_do_not_cover_the_panel_are_not_filled_in(finn, here):
    htslib()
    g = np.where(np.arange(len(finn[0])) % 4 == 0, 0, finn[0])  # a quarter of the sites were not sequenced
    path = write_single_sample("a.vcf", g, sites(), "variants only")
    assert "pass --absent-is-reference" in refused("project", "1000g", path, "--out", "x")


def test_the_stored_classifier_is_the_one_that_training_gives(finn):
    new = dataset(np.column_stack([finn[0], person("CEU", 1), person("ITU", 2)]), **sites())
    stored = bigfam.project(panel(), new, mixture=True).compute()
    groups = panel().attrs["panel"]["classifier"]["groups"]
    labels = panel()["sample_label"].values
    broad_labels = pd.Series(groups["broad_groups"], groups["names"])[labels].to_numpy(dtype=object)
    trained = bigfam.project("1000g", new, labels=labels, broad_labels=broad_labels, mixture=True).compute()
    np.testing.assert_allclose(stored["sample_group_probability"], trained["sample_group_probability"], atol=0.01)
    assert stored["sample_broad_group"].values.tolist() == ["EUR", "EUR", "SAS"]
    assert stored["sample_mixture"].dims == ("samples", "broad_groups") and stored.attrs["build"] == "GRCh37"
    assert stored["broad_group_id"].values[stored["sample_mixture"].values.argmax(axis=1)].tolist() == [
        "EUR",
        "EUR",
        "SAS",
    ]


def test_a_saved_copy_of_the_panel_keeps_its_builds_and_labels(finn, here):
    bigfam.save_model(panel(), "copy.model.zarr")
    ok("project", "copy", write_bed("a.bed", finn[0][:, None], **sites("GRCh38")), "--out", "x")
    assert table("x.groups.tsv")["group"].tolist() == ["FIN"]


@pytest.mark.parametrize("name", ["1000g", "1000g.model.zarr"])
def test_the_users_own_1000g_takes_precedence(name, here):
    bigfam.save_model(bigfam.pca(dataset(random_calls(0, 300, 30)), n_components=2, relatives="none"), name)
    assert bigfam.open_model("1000g").sizes["samples"] == 30


def test_a_folder_that_hides_the_panel_is_named(here):
    Path("1000g").mkdir()
    with pytest.raises(bigfam.BigfamError, match="hides the built-in panel"):
        bigfam.open_model("1000g")


def test_data_that_the_panel_cannot_serve_is_refused_with_the_cause(finn, here):
    g, labels = finn[0], sites()
    shifted = labels | {"bp_position": labels["bp_position"] + 7}
    few = {name: np.array(values)[::40] for name, values in labels.items()}
    causes = {
        write_vcf("cow.vcf", random_calls(0, 290, 1), chromosome=np.arange(290) // 10 + 1): "so it is not human",
        write_vcf("fly.vcf", random_calls(0, 200, 1), chromosome=["2L"] * 200): "names such as '2L'",
        # Its reference blocks cover all the panel's positions, and would give the scores of the reference genome.
        write_single_sample("other.vcf", g, shifted, "gVCF"): "of another species, or on another build",
        write_single_sample("few.vcf", g[::40], few, "all sites"): "389 on GRCh37, where",
    }
    for path, cause in causes.items():
        assert cause in refused("project", "1000g", path, "--out", "x")


def test_a_cohort_too_small_for_pca_is_pointed_to_the_panel(finn, here):
    g = np.column_stack([person("CEU", seed) for seed in range(12)])
    for n_samples in (1, 2, 5):
        assert "bigfam project 1000g" in refused("pca", write_bed("c.bed", g[:, :n_samples], **sites()), "--out", "x")
    assert "bigfam project 1000g" in ok("pca", write_bed("c.bed", g, **sites()), "--out", "x", "--no-report").out


@pytest.mark.slow
def test_the_panel_is_what_its_script_builds():
    """The frequencies and positions are compared with the source. Fitting again would take half a minute."""
    specification = importlib.util.spec_from_file_location("build_panel", ROOT / "scripts" / "build_panel.py")
    script = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(script)
    ds, grch38_positions = script.read_sites(shared("kg2504"))
    model = model_of(panel())
    np.testing.assert_array_equal(model["variant_position_grch38"], grch38_positions[model["variant_id"]])
    ds = ds.isel(variants=np.isin(ds["variant_id"].values, model["variant_id"]))
    np.testing.assert_allclose(
        model["variant_mean"], ds["call_genotype"].values.sum(axis=2, dtype=np.int8).mean(axis=1)
    )
    ds["sample_id"] = ("samples", [f"control{index}" for index in range(2504)])  # they are recognised by their scores
    projected = bigfam.project("1000g", ds).compute()
    assert np.median(abs(projected["sample_score"].values - model["sample_score"])) < 1e-5
    truth = pd.read_csv(shared("kg2504") / "samples.tsv", sep="\t")
    assert model["sample_label"].tolist() == truth["population"].tolist()
    assert (projected["sample_broad_group"].values == truth["superpopulation"]).mean() > 0.99
    assert (projected["sample_group"].values == "unassigned").mean() < 0.03
