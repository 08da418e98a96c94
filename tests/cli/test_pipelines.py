"""What a pipeline relies on: PREFIX.summary.json, --strict, the files for MultiQC, and the example workflow.

The tests that run MultiQC or Snakemake need those programs on PATH.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import cli, ok, random_calls, table, write_bed, written_scores

import bigfam
from bigfam.report import multiqc

ROOT = Path(__file__).resolve().parents[2]
CALLS = random_calls(5, 4000, 90, populations=3, missing=0.002)
IDS = [f"s{index}" for index in range(90)]


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"it needs {programs} on PATH")


def summary_of(prefix):
    return json.loads(Path(f"{prefix}.summary.json").read_text())


def codes_of(prefix):
    return [warning["code"] for warning in summary_of(prefix)["warnings"]]


def with_duplicates(*pairs):
    calls = CALLS.copy()
    for original, copy in pairs:
        calls[:, copy] = calls[:, original]
    return calls


@pytest.fixture(scope="module")
def runs(cohort, tmp_path_factory):
    """Run each of the three commands on the shared cohort, and return the folder and the printed output of each."""
    folder, labels = tmp_path_factory.mktemp("pipelines"), ("--labels", cohort.labels)
    arguments = {
        "pca": (cohort.bed, *labels, "--within", cohort.labels, "-k", 4),
        "relate": (cohort.bed,),
        "project": (folder / "pca", cohort.bed, *labels),
    }
    return folder, {name: ok(name, *each, "--multiqc", "--out", folder / name) for name, each in arguments.items()}


@pytest.mark.parametrize("command", ["pca", "relate", "project"])
def test_the_summary_lists_the_files_and_warnings_and_every_key_is_documented(runs, command):
    folder, printed = runs
    summary = summary_of(folder / command)
    assert (summary["command"], summary["versions"]["bigfam"]) == (command, bigfam.__version__)
    assert summary["files"] == {path.name.partition(".")[2]: str(path) for path in folder.glob(f"{command}.*")}
    messages = sorted(f"Warning: {warning['message']}" for warning in summary["warnings"])
    assert messages == sorted(printed[command].err.splitlines())
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs/summary-json.md").read_text()))
    assert {*summary, *summary["counts"]} <= documented


def test_the_counts_of_the_summary_are_those_of_the_tables(runs):
    folder, _ = runs
    fit, related, projected = (summary_of(folder / name) for name in ("pca", "relate", "project"))
    for name, counts in (("pca", fit["counts"]), ("relate", related["counts"])):
        assert counts["related_pairs"] == len(table(folder / f"{name}.relatives.tsv")) == 78
        assert counts["unrelated_samples"] == len(table(folder / f"{name}.unrelated.id"))
        assert (counts["input_samples"], counts["input_variants"], counts["families"]) == (301, 8000, 32)
        assert counts["pedigree_pairs"]["confirmed"] == 78 and counts["sex_mismatches"] is None
    for name, summary in (("pca", fit), ("project", projected)):
        assert summary["recommended_components"] == list(table(folder / f"{name}.recommended.covar"))[2:]
        assert summary["recommended_components"] == ["PC1", "PC2", "PC3"]
        assert summary["groups"] == table(folder / f"{name}.groups.tsv")["group"].value_counts().to_dict()
    assert len(fit["recommended_within_groups"]) == 4 and projected["recommended_within_groups"] is None
    assert related["recommended_components"] is None and not related["identity_in_doubt"]
    assert projected["counts"]["matched_variants"] == fit["counts"]["pruned_variants"]


def wrong_sex():
    calls, sex = CALLS.copy(), 1 + np.arange(90) % 2
    calls[-600:, sex == 1] = 2 * (calls[-600:, sex == 1] > 0)
    sex[0] = 2
    return calls, {"sex": sex, "chromosome": ["1"] * 3400 + ["X"] * 600}


FAULTS = {
    "sex_mismatch": wrong_sex(),
    "pedigree_contradicted": (CALLS, {"fid": ["0"] * 90, "father": ["s3"] + ["0"] * 89}),
    "unexpected_duplicates": (with_duplicates((0, 3)), {}),
}


@pytest.mark.parametrize("code", FAULTS)
@pytest.mark.parametrize("command", ["pca", "relate"])
def test_strict_fails_after_writing_the_same_files(command, code, here):
    calls, columns = FAULTS[code]
    arguments = command, write_bed("c.bed", calls, **columns), "--no-report"
    ok(*arguments, "--out", "lenient/run")
    result = cli(*arguments, "--strict", "--out", "strict/run")
    assert result.status == 3 and f"in doubt ({code})" in result.err
    assert sorted(os.listdir("strict")) == sorted(os.listdir("lenient"))
    assert summary_of("strict/run")["identity_in_doubt"] and codes_of("strict/run")[0] == code


def test_strict_passes_a_run_with_other_warnings(here):
    Path("remove.txt").write_text("s1\nunknown\n")
    ok("relate", write_bed("c.bed", CALLS), "--remove", "remove.txt", "--strict", "--out", "run")
    assert codes_of("run") == ["listed_ids_not_found"]


def test_only_the_duplicates_that_nothing_explains_bring_a_warning(here):
    """s0 and s3 are stated siblings, two samples have the ID s1, and s2 and s5 are listed. s6 is listed, but not s9."""
    calls, ids = with_duplicates((0, 3), (1, 4), (2, 5), (6, 9)), [*IDS[:4], "s1", *IDS[5:]]
    fids = ["twins" if index in (0, 3) else f"f{index}" for index in range(90)]
    parents = {side: [side if fid == "twins" else "0" for fid in fids] for side in ("father", "mother")}
    bed = write_bed("c.bed", calls, iid=ids, fid=fids, **parents)
    with pytest.warns(bigfam.BigfamWarning, match="in 1 set of samples: f6 s6 = f9 s9[.]"):
        bigfam.relate(bed, known_duplicates=["s2", "s5", "s6"])
    Path("known").write_text("s2\ns5\ns6\ns9\n")
    ok("pca", bed, "--known-duplicates", "known", "--strict", "--out", "run")
    assert summary_of("run")["counts"]["pairs_by_degree"]["duplicate"] == 4


def test_a_new_batch_may_repeat_a_sample_only_under_its_own_id(here):
    cohort = write_bed("c.bed", CALLS)
    ok("relate", write_bed("same.bed", CALLS[:, :2]), "--against", cohort, "--strict", "--out", "same")
    renamed = write_bed("renamed.bed", CALLS[:, :2], iid=["s0", "new"])
    assert "f1 s1 = f1 new." in cli("relate", renamed, "--against", cohort, "--out", "renamed").err
    assert codes_of("renamed") == ["unexpected_duplicates"]


def test_a_large_cohort_keeps_its_flagged_samples_in_the_files_for_multiqc(here, monkeypatch):
    monkeypatch.setattr(multiqc, "_MAX_ROWS", 10)
    ok("pca", write_bed("c.bed", with_duplicates((85, 88))), "--multiqc", "--no-report", "--out", "run")
    for name in ("samples", "scores"):
        section = json.loads(Path(f"run.{name}_mqc.json").read_text())
        assert len(section["data"]) == 10 and list(section["data"])[:2] == ["s85", "s88"]
        assert "Of 90 samples, 10 are shown" in section["description"]


def test_multiqc_may_join_only_tables_with_the_same_columns_and_scores_on_one_model(runs):
    def section_id(command, name):
        return json.loads((runs[0] / f"{command}.{name}_mqc.json").read_text())["id"]

    assert section_id("pca", "samples") != section_id("relate", "samples")  # only the first has groups
    assert section_id("pca", "pairs") == section_id("relate", "pairs")
    assert section_id("pca", "scores") == section_id("project", "scores")


@pytest.mark.slow
@needs("multiqc")
def test_multiqc_shows_the_values_of_the_tables_and_ids_as_text(here):
    ids = ["007", "<img/src=x/onerror=alert(1)>", "s2", "1e5", *IDS[4:]]
    ok("pca", write_bed("c.bed", with_duplicates((0, 3), (1, 4)), iid=ids), "--multiqc", "--out", "out/run")
    ok("project", "out/run", write_bed("new.bed", CALLS[:, 3:4], iid=["new"]), "--multiqc", "--out", "out/new")
    subprocess.run(["multiqc", "out", "--strict", "--no-version-check", "--quiet"], check=True)

    def shown(name):
        (path,) = Path("multiqc_data").glob(f"multiqc_{name}_*_table.txt")
        return pd.read_csv(path, sep="\t", index_col=0, dtype=str)

    samples, written = shown("bigfam_samples"), table("out/run.samples.tsv").set_index("IID")
    np.testing.assert_allclose(
        samples.loc[IDS[4:], "Heterozygosity"].astype(float), written.loc[IDS[4:], "heterozygosity"], atol=0.0051
    )
    assert samples.loc["007", "Flags"] == "has a duplicate" and list(shown("bigfam_projected").index) == ["new"]
    assert ["1e5", "007", "duplicate"] in shown("bigfam_pairs").iloc[:, :3].to_numpy().tolist()
    plots = json.loads(Path("multiqc_data/multiqc_data.json").read_text())["report_plot_data"]
    (scatter,) = (plot for plot in plots.values() if plot["plot_type"].startswith("scatter"))
    points = {point["name"]: [point["x"], point["y"]] for point in scatter["datasets"][0]["points"]}
    np.testing.assert_allclose(
        [points["s2"], points["new"]], [written_scores("out/run")[2, :2], written_scores("out/new")[0, :2]], atol=1e-6
    )
    assert "<img/src" not in Path("multiqc_report.html").read_text()


@pytest.mark.slow
@needs("snakemake", "multiqc")
def test_the_example_workflow_runs_and_stops_at_an_unexpected_duplicate(here):
    shutil.copytree(ROOT / "examples/snakemake", here, dirs_exist_ok=True)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def snakemake(*arguments):
        return subprocess.run(
            ["snakemake", "--cores", "1", *arguments], env=environment, capture_output=True, text=True
        )

    target = Path("results/recommended_components.txt")
    assert (done := snakemake()).returncode == 0, done.stderr
    assert target.read_text() == "PC1,PC2\n" and "Related pairs" in Path("results/multiqc_report.html").read_text()

    shutil.rmtree("results")
    write_bed("my cohort.bed", with_duplicates((0, 3)))
    done = snakemake(target, "--config", "cohort=my cohort")
    assert done.returncode and "(unexpected_duplicates)" in done.stderr and Path("results/cohort.html").exists()
    Path("known list").write_text("s0\ns3\n")
    assert snakemake(target, "--config", "cohort=my cohort", "known_duplicates=known list").returncode == 0
