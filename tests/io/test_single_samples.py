"""Many VCFs of one sample each are read as one cohort, and the lines that a run does not need are skipped."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from breeding import Breeder, calls
from helpers import copies, dataset, describe, htslib, refused, related, write_vcf
from humans import write_single_sample, x_calls
from writers import recode

import bigfam
from bigfam.io.genotypes.formats.vcf_skipping import LineSkipper

BREEDER = Breeder(fst=0.1, count=2, seed=5)
PARENTS = BREEDER.people(2, 0)
G = calls([*PARENTS, BREEDER.child(*PARENTS), *BREEDER.people(8, 0)])[::4]
LABELS = describe(G, chromosome=np.repeat(["1", "2"], len(G) // 2))
SITES = {name: LABELS[name] for name in ("chromosome", "bp_position", "allele_1", "allele_2")}


@pytest.fixture(autouse=True)
def needs_htslib(here):
    htslib()


@pytest.fixture(scope="module")
def fit():
    g = calls([*BREEDER.people(40, 0), *BREEDER.people(40, 1)])[::4]
    return bigfam.pca(dataset(g, **SITES), n_components=2, relatives="none", prune=False)


def write_run(kinds, g=G, with_x=False):
    """Write a file for each sample, of the `kinds` in turn. The odd samples are male."""
    return [
        write_single_sample(
            f"n{index}.vcf",
            g[:, index],
            SITES,
            kinds[index % len(kinds)],
            x_calls(index % 2, index) if with_x else None,
            prefix="chr" * (index % 2),
        )
        for index in range(g.shape[1])
    ]


@pytest.mark.parametrize("kinds", [["gVCF"], ["all sites", "gVCF"]], ids=" and ".join)
def test_files_with_reference_calls_give_their_genotypes(kinds):
    g = np.where(np.random.default_rng(0).random(G.shape) < 0.02, np.nan, G)
    ds = bigfam.open_genotypes(write_run(kinds, g))
    is_listed = (g != 0).any(axis=1) | ("all sites" in kinds)
    assert ds["sample_id"].values.tolist() == [f"n{index}" for index in range(11)]
    np.testing.assert_array_equal(ds["variant_position"], SITES["bp_position"][is_listed])
    np.testing.assert_array_equal(copies(ds), g[is_listed])


@pytest.mark.skipif(not shutil.which("bcftools"), reason="bcftools makes the merge to compare with")
def test_variant_only_files_give_what_bcftools_merges():
    files = []
    for index in range(5):
        rows = np.flatnonzero(G[:, index])
        alt = np.where((rows % 7 == 0) & (index == 2), "T", "C")  # another allele at the same position
        labels = {name: np.array(values)[rows] for name, values in SITES.items()} | {"allele_1": alt}
        files.append(recode(write_vcf("plain.vcf", G[rows, index, None], iid=[f"n{index}"], **labels), f"n{index}.bcf"))
        subprocess.run(["bcftools", "index", files[-1]], check=True)
    subprocess.run(["bcftools", "merge", "--merge", "none", "--missing-to-ref", "-o", "merged.vcf", *files], check=True)
    subprocess.run(["bcftools", "norm", "-m", "-", "-o", "split.vcf", "merged.vcf"], check=True, capture_output=True)

    def by_variant(ds):
        keys = zip(ds["variant_position"].values, ds["variant_allele"].values[:, 1], strict=True)
        return dict(zip(keys, copies(ds).tolist(), strict=True))

    own = bigfam.open_genotypes(files, absent_is_reference=True)
    assert by_variant(own) == by_variant(bigfam.open_genotypes("split.vcf"))


@pytest.mark.parametrize("kinds", [["variants only"], ["gVCF"], ["variants only", "gVCF"]], ids=" and ".join)
def test_a_sequencing_run_gets_its_relatives_sexes_and_scores(fit, kinds):
    files, flag = write_run(kinds, with_x=True), {"absent_is_reference": "variants only" in kinds}
    if flag["absent_is_reference"]:
        assert "--absent-is-reference" in refused("relate", *files, "--out", "x")
    for options in ({}, {"panel": fit}):
        result = bigfam.relate(files, **options, **flag)
        assert related(result) == {(2, 0), (2, 1)}
        assert result["sample_inferred_sex"].values.tolist() == ["female", "male"] * 5 + ["female"]
    expected = bigfam.project(fit, dataset(G, iid=list("abcdefghijk"), **SITES))["sample_score"]
    np.testing.assert_allclose(bigfam.project(fit, files, **flag)["sample_score"], expected, atol=1e-5)


def test_a_dense_x_is_thinned_and_still_gives_the_sexes(fit, monkeypatch):
    files, options = write_run(["variants only"], G[:, :4], with_x=True), {"panel": fit, "absent_is_reference": True}
    whole = bigfam.relate(files, **options)
    monkeypatch.setattr("bigfam.engine.reading.single_samples._X_RECORDS_PER_FILE", 250)
    thinned = bigfam.relate(files, **options)
    assert (thinned["sample_x_calls"] < 0.7 * whole["sample_x_calls"]).all()
    assert thinned["sample_inferred_sex"].values.tolist() == ["female", "male"] * 2
    np.testing.assert_array_equal(thinned["pair_kinship"], whole["pair_kinship"])


def test_dense_files_are_thinned_at_the_same_positions(monkeypatch):
    monkeypatch.setattr("bigfam.engine.reading.single_samples._RECORDS_PER_FILE", 700)
    result = bigfam.relate(write_run(["gVCF"], G[:, :4]))
    assert related(result) == {(2, 0), (2, 1)} and result["sample_call_rate"].min() == 1
    assert 900 < result.attrs["n_input_variants"] < 1300


def test_files_that_do_not_belong_together_are_refused_or_named():
    first, second, third = write_run(["variants only"], G[:, :3])
    shutil.copy(first, "again.vcf")
    assert "both hold the sample 'n0'" in refused("relate", first, second, "again.vcf", "--out", "x")
    Path("namesake.vcf").write_text(Path(second).read_text().replace("\tn1\n", "\tn0\n"))
    assert "both named 'n0'" in refused("relate", first, "namesake.vcf", "--out", "x")
    write_single_sample(
        "swapped.vcf", G[:, 1], SITES | {"allele_1": SITES["allele_2"], "allele_2": SITES["allele_1"]}, "all sites"
    )
    assert "another reference allele" in refused("relate", first, "swapped.vcf", "--out", "x")
    write_single_sample("lifted.vcf", G[:, 1], SITES | {"bp_position": SITES["bp_position"] + 1}, "variants only")
    with pytest.warns(bigfam.BigfamWarning, match="almost none of its variants in common"):
        bigfam.relate([first, third, "lifted.vcf"], absent_is_reference=True)


@pytest.mark.parametrize("name", ["c.vcf", "c.vcf.gz"])
def test_skipping_lines_changes_neither_the_scores_nor_the_counts(fit, name, small_parts, monkeypatch):
    """A third of the model's variants can be found only by ID, and as many lines are not the model's at all."""
    is_foreign, is_moved = np.arange(len(G)) % 3 == 0, np.arange(len(G)) % 3 == 1
    labels = SITES | {"bp_position": SITES["bp_position"] + (is_foreign | is_moved)}
    write_vcf("c.vcf", G[:, :2], **labels, sid=np.where(is_foreign, "é", LABELS["sid"]))
    recode("c.vcf", "c.vcf.gz")
    skipped, related_skipped = bigfam.project(fit, name).compute(), bigfam.relate(name, panel=fit)
    monkeypatch.setattr(LineSkipper, "of", lambda request: None)
    assert skipped.identical(bigfam.project(fit, name).compute()) and skipped.attrs["n_variants"] > 1600
    assert related_skipped.attrs["n_input_variants"] == len(G)


@pytest.mark.parametrize(("line", "cause"), [("1\t5\t.\tA", "lacks columns"), ("##fileformat=VCFv4.2", "header line")])
def test_a_damaged_line_is_reported_although_its_variant_is_not_needed(fit, line, cause):
    path = write_vcf("c.vcf", G[:, :1], **SITES)
    path.write_text(f"{path.read_text()}{line}\n")
    with pytest.raises(bigfam.BigfamError, match=cause):
        bigfam.project(fit, path)
