"""A command and its Python function run the same job, so they give the same results, warnings and errors.

The errors must come before the first pass (a read of all the genotypes), and no output may replace an input.
"""

import errno
import re
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import needs_posix, ok, random_calls, refused, table, write_bed, write_vcf, written_scores

import bigfam
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix import scoring
from bigfam.io.outputs import Output, Outputs

GENOTYPES = random_calls(3, 3000, 80, populations=2)
GENOTYPES[:, 1] = GENOTYPES[:, 3]  # two samples are duplicates
GENOTYPES[::2, 5] = np.nan  # this sample's missing rate is above --mind
GENOTYPES[700:760] = np.random.default_rng(0).binomial(2, 0.02 + 0.48 * (np.arange(80) % 3), (60, 80))  # an inversion
SAMPLE_IDS = ["=s0", *(f"s{index}" for index in range(1, 80))]


@pytest.fixture
def study(here):
    """Write a cohort and lists that make every command warn.

    One sample ID looks like a spreadsheet formula, and the list for --remove has an ID that is not in the cohort.
    """
    write_bed("c.bed", GENOTYPES, iid=SAMPLE_IDS)
    Path("remove.txt").write_text("s7\nunknown\n")
    Path("labels").write_text("".join(f"s{index}\t{'ab'[index % 2]}\n" for index in range(8, 26)))


def run_command_and_function(command, function, *inputs, **options):
    """Run a command and a function, check that they give the same warnings, and return the function's result."""
    printed_warnings = [line.removeprefix("Warning: ") for line in ok(*command.split()).err.splitlines()]
    with warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always")
        result = function(*inputs, **options)
    assert printed_warnings, "nothing to compare"
    # Only the command writes a file of regions, so only its warning names one.
    assert [line.replace(" run.regions.bed", "") for line in printed_warnings] == [
        str(warning.message) for warning in caught_warnings if warning.category is bigfam.BigfamWarning
    ]
    return result


def assert_same_stores(first, second):
    xr.testing.assert_equal(*(xr.open_zarr(store, consolidated=False).compute() for store in (first, second)))


def assert_same_groups(prefix, result):
    """Check that the groups and mixture proportions in a run's files equal those in a Dataset."""
    groups = table(f"{prefix}.groups.tsv").replace("NA", np.nan)
    assert groups["group"].tolist() == result["sample_group"].values.tolist()
    np.testing.assert_allclose(groups[["a", "b"]].astype(float), result["sample_group_probability"], atol=1e-6)
    np.testing.assert_allclose(table(f"{prefix}.mixture.tsv")[["a", "b"]], result["sample_mixture"], atol=1e-6)


@pytest.mark.parametrize("refit", [True, False])
def test_pca_gives_the_same_model_and_groups_in_python(study, refit):
    command = "pca c --out run -k 3 --remove remove.txt --labels labels --mixture --no-prune --no-report"
    command += " --refit" if refit else " --no-refit"
    options = {"n_components": 3, "remove": "remove.txt", "labels": "labels", "mixture": True, "prune": False}
    fit = run_command_and_function(command, bigfam.pca, "c", refit=refit, **options)
    bigfam.save_model(fit, "python.zarr")
    xr.testing.assert_identical(bigfam.open_model("python.zarr"), bigfam.open_model("run"))
    assert_same_groups("run", fit.drop_isel(samples=7))
    assert len(Path("run.regions.bed").read_text().splitlines()) == 1


def test_unusable_labels_still_give_a_fit(study):
    Path("labels").write_text("s1\ta\ns3\tb\n")  # duplicates, which is not known until kinship is computed
    command = "pca c --out run -k 2 --labels labels --mixture --no-report"
    fit = run_command_and_function(command, bigfam.pca, "c", n_components=2, labels="labels", mixture=True)
    assert "sample_group" not in fit and "No groups were assigned" in Path("run.log").read_text()
    np.testing.assert_allclose(fit["sample_score"], written_scores("run"), rtol=1e-6)


@pytest.mark.parametrize("resources", [{}, {"threads": 1}], ids=["lazy", "at once"])
def test_project_gives_the_same_scores_and_groups_in_python(study, resources):
    bigfam.save_model(bigfam.pca("c", n_components=2, remove="remove.txt", relatives="none"), "m.zarr")
    command = "project m.zarr c --out run --labels labels --mixture"
    projection = run_command_and_function(
        command, bigfam.project, "m.zarr", "c", labels="labels", mixture=True, **resources
    )
    np.testing.assert_allclose(projection["sample_score"], written_scores("run"), atol=1e-6)
    np.testing.assert_allclose(projection["sample_call_rate"], table("run.samples.tsv")["call_rate"], atol=1e-6)
    assert_same_groups("run", projection)


def test_relate_writes_the_same_files_in_python(study):
    run_command_and_function(
        "relate c --out run --remove remove.txt --grm gcta",
        bigfam.relate,
        "c",
        out="python",
        remove="remove.txt",
        grm="gcta",
    )
    written = {path.name.removeprefix("run"): path.read_bytes() for path in Path().glob("run.*")}
    del written[".log"], written[".summary.json"]
    assert len(written) == 7
    assert {path.name.removeprefix("python"): path.read_bytes() for path in Path().glob("python.*")} == written


def test_kinship_gives_the_same_pairs_in_python(study):
    pairs = run_command_and_function(
        "kinship c --out run --remove remove.txt", bigfam.kinship, "c", remove="remove.txt"
    )
    assert len(pairs) > 0
    pd.testing.assert_frame_equal(table("run.kin0").rename(columns={"#FID1": "FID1"}), pairs, check_dtype=False)


def test_compare_gives_the_same_table_in_python(study):
    options = {"n_components": 1, "remove": "remove.txt", "labels": "labels", "relatives": "king"}
    rows = run_command_and_function(
        "compare c --out run -k 1 --remove remove.txt --labels labels --relatives king", bigfam.compare, "c", **options
    )
    written = pd.read_csv("run.compare.tsv", sep="\t", index_col="method")
    np.testing.assert_allclose(written, rows.loc[written.index, written.columns], rtol=1e-4)
    assert rows.attrs["advice"] in Path("run.log").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["convert", "covariance", "whiten"])
def test_a_command_and_its_function_write_the_same_store(study, name):
    run_command_and_function(
        f"{name} c --out run.zarr --remove remove.txt", getattr(bigfam, name), "c", "python.zarr", remove="remove.txt"
    )
    assert_same_stores("run.zarr", "python.zarr")


def test_report_writes_the_same_page_in_python(study):
    bigfam.save_model(bigfam.pca("c", n_components=2, relatives="none"), "m.model.zarr")
    run_command_and_function("report m --out run --labels labels", bigfam.write_report, "m", "python", labels="labels")
    assert Path("run.html").read_bytes() == Path("python.html").read_bytes()


def test_simulate_writes_the_same_files_in_python(here):
    ok("simulate", "--out", "run", "--samples", 20, "--variants", 50, "--families", "trio=2")
    bigfam.simulate(20, 50, families={"trio": 2}, out="python.bed")
    for suffix in (".bed", ".bim", ".fam", ".truth.tsv"):
        assert Path(f"run{suffix}").read_bytes() == Path(f"python{suffix}").read_bytes()


def test_project_in_python_uses_only_the_threads_it_is_given(study, monkeypatch):
    fit, threads, sums = bigfam.pca("c", n_components=2, relatives="none"), set(), scoring._sufficient_statistics

    def recording_sums(*arguments):
        threads.add(threading.current_thread())
        return sums(*arguments)

    monkeypatch.setattr(scoring, "_sufficient_statistics", recording_sums)
    monkeypatch.setattr(scoring.Scorer, "tiles", lambda *_: [slice(first, first + 8) for first in range(0, 80, 8)])
    lazy = bigfam.project(fit, "c")
    assert not threads
    scores = bigfam.project(fit, "c", threads=1)["sample_score"].compute(scheduler="threads", num_workers=4)
    assert len(threads) == 1
    np.testing.assert_array_equal(scores, lazy["sample_score"])


@pytest.fixture
def forbid_passes(here, monkeypatch):
    """Write a VCF, and fail the test if its genotypes are read or converted."""
    write_vcf("c.vcf", GENOTYPES[:200])
    monkeypatch.setattr(Runner, "run", lambda *_: pytest.fail("a pass was made"))


@pytest.mark.parametrize(
    ("arguments", "content", "cause"),
    [
        ("pca --labels absent", "", "does not exist"),
        ("pca --labels file --mixture", "s1\tgroup\ns2\ta\n", "the label 'group'"),
        ("pca --labels file --mixture", "s1\ta\n", "fewer than two"),
        ("pca --relatives absent", "", "not a file"),
        ("pca --relatives pedigree", "", "has no parents"),
        ("pca --priority absent", "", "absent"),
        ("pca --within absent", "", "--within absent does not exist"),
        ("pca --within file", "s1\ta\ns2\tb\n", "no group has more than 10"),
        ("relate --against absent.bed", "", "absent.bed does not exist"),
        ("pca --unrelated-kinship 0.01", "", "is below --min-kinship"),
        ("pca -k 80", "", "Use -k 79"),
        ("pca -k 3 --keep file", "s1\ns2\ns3\n", "Use -k 2"),
        ("pca --method cpw --solver randomized", "", "needs the whole covariance"),
        ("pca --memory 100MB", "", "The randomized solver needs"),
        ("pca --work-dir run.model.zarr/work", "", "would replace the work folder"),
        ("relate --training file", "s1\ns2\n", "at least 4 are needed"),
        ("relate --scores file --relatives king", "", "serve adjusted kinship alone"),
        ("compare --labels absent", "", "absent"),
        ("compare -k 80", "", "Use -k 79"),
        ("whiten --relatives absent", "", "not a file"),
    ],
)
def test_refusals_come_before_the_first_pass(forbid_passes, arguments, content, cause):
    Path("file").write_text(content)
    assert cause in refused(*arguments.split(), "c.vcf", "--out", "run")
    assert sorted(path.name for path in Path().iterdir()) == ["c.vcf", "file"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "pca c --grm gcta --labels labels --mixture --no-prune --within labels -k 3",
        "relate c --grm saige",
        "kinship c",
        "compare c -k 1 --relatives fid",
        "project m.zarr c --labels labels --mixture",
    ],
    ids=lambda command: command.split()[0],
)
def test_no_file_that_a_command_writes_may_be_its_input(study, command, monkeypatch):
    bigfam.save_model(bigfam.pca("c", n_components=2, relatives="none"), "m.zarr")
    output = ok(*command.split(), "--out", "out/run").out
    written = sorted(Path("out").iterdir())
    assert sorted(map(Path, output.partition("Wrote")[2].split())) == written
    monkeypatch.setattr(Runner, "run", lambda *_: pytest.fail("a pass was made"))
    for path in written:
        if re.search(r"within\.[ab]\.", path.name):  # a group's file names are known only after --keep is read
            assert "is an input of this run" in refused(*command.split(), "--out", "out/run", "--exclude", path)
            continue
        input_path = path if path.is_file() else path / ".zattrs"
        assert "is an input of this run" in refused(*command.split(), "--out", "out/run", "--keep", input_path)


@pytest.mark.parametrize("name", ["run.regions.bed", "run.regions", "run.regions.fam", "./run.regions.bim"])
def test_genotypes_are_an_input_under_each_of_their_names(here, name):
    before = write_bed("run.regions.bed", GENOTYPES).read_bytes()
    assert "run.regions.bed is an input" in refused("pca", name, "--out", "run")
    assert Path("run.regions.bed").read_bytes() == before


def test_the_regions_file_may_replace_only_the_exclusion_list_that_it_extends(study):
    Path("run.regions.bed").write_text("1\t0\t50000\n")
    arguments = ["pca", "c", "--out", "run", "-k", 2, "--relatives", "none", "--no-prune", "--no-report"]
    assert "is an input" in refused(*arguments, "--regions", "run.regions.bed")
    assert "is an input" in refused(*arguments, "--regions", "run.regions.bed", "--exclude-regions", "run.regions.bed")
    ok(*arguments, "--exclude-regions", "run.regions.bed")
    first, _ = Path("run.regions.bed").read_text().splitlines()
    assert first == "1\t0\t50000"


def test_regions_do_not_replace_another_cohort(study):
    write_bed("run.regions.bed", GENOTYPES)
    assert "belongs to a PLINK file set" in refused("pca", "c", "--out", "run")


def test_python_functions_also_refuse_to_overwrite_their_inputs(study):
    Path("run.unrelated.id").write_text("s1\n")
    bigfam.convert("c", "c.zarr")
    for call in (
        lambda: bigfam.relate("c", out="run", priority="run.unrelated.id"),
        lambda: bigfam.convert("c.zarr", "./c.zarr/"),
    ):
        with pytest.raises(bigfam.BigfamError, match="is an input of this run"):
            call()


def test_files_of_an_earlier_run_are_named(study):
    ok("relate", "c", "--out", "run", "--grm", "gcta", "--relatives", "king")
    output = ok("relate", "c", "--out", "run", "--relatives", "run.relatives.tsv").out
    unchanged_files = [line.split()[4].rstrip(",") for line in output.splitlines() if line.startswith("Left as it was")]
    assert unchanged_files == ["run.grm.sp", "run.grm.id"]


@needs_posix
def test_outputs_are_checked_against_each_other(here):
    Path("run.covar").symlink_to("run.eigenvec")
    with pytest.raises(bigfam.BigfamError, match="lead to one place"):
        Outputs("run", [Output(".eigenvec"), Output(".covar")]).check()


def test_a_folder_that_appears_during_a_run_is_not_replaced(here):
    outputs = Outputs("run", [Output(".zarr", kind="model")])
    outputs.check()
    with pytest.raises(bigfam.BigfamError, match="would be lost"), outputs.writing(print):
        outputs.staging_path(".zarr").mkdir()
        Path("run.zarr").mkdir()
        Path("run.zarr/notes").write_text("mine")
    assert [str(path) for path in Path().rglob("*")] == ["run.zarr", str(Path("run.zarr/notes"))]


@needs_posix
def test_without_file_locks_a_run_warns_and_deletes_no_temporary_files(here, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    other_runs_file = here / ".run.html.0123abcd.partial"
    other_runs_file.write_text("another run is writing this")
    Path(".run.lock").write_text(f"{other_runs_file}\0")
    output = ok("kinship", write_vcf("c.vcf", GENOTYPES[:200]), "--out", "run", "--work-dir", "work").err
    assert output.count("(No locks available)") == 2  # the prefix, and the packed copy
    assert other_runs_file.exists() and Path("run.kin0").exists()


def test_a_lock_that_cannot_be_opened_is_an_error(study):
    Path(".run.lock").mkdir()
    assert "Cannot open the lock" in refused("kinship", "c", "--out", "run")
    with pytest.raises(bigfam.BigfamError, match="Cannot open the lock"):
        bigfam.relate("c", out="run")
