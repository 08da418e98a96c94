"""The command line as a user meets it: its files, messages, refusals, resource limits and interrupted runs."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    COMMAND,
    needs_posix,
    ok,
    process,
    random_calls,
    refused,
    table,
    write_bed,
    write_vcf,
    written_scores,
)

import bigfam
from bigfam.engine.execution import resources
from bigfam.workflow.fit import model


def file_contents(folder):
    """Return the bytes of each file under `folder`, except for work folders and locks."""
    paths = (path for path in Path(folder).rglob("*") if ".work" not in str(path) and path.suffix != ".lock")
    return {path: path.read_bytes() for path in paths if path.is_file()}


@pytest.mark.slow
def test_pca_writes_the_documented_files_and_summary(cohort, here):
    stdout = ok("pca", cohort.bed, "--out", "deep/run.v1", "-k", 4).out
    names = {path.name.removeprefix("run.v1.") for path in Path("deep").iterdir()}
    assert names == {"eigenvec", "eigenval", "covar", "kin0", "samples.tsv", "model.zarr", "html", "log"} | {
        "relatives.tsv",
        "inferred.fam",
        "recommended.covar",
        "summary.json",
        "pedigree.tsv",
        "unrelated.id",
        "related.id",
    }
    headers = {
        name: Path(f"deep/run.v1.{name}").read_text().split("\n")[0].split("\t") for name in names - {"model.zarr"}
    }
    assert headers["eigenvec"] == ["#FID", "IID", "PC1", "PC2", "PC3", "PC4"]
    assert headers["covar"][:3] == ["FID", "IID", "PC1"]
    assert headers["samples.tsv"] == [
        "FID",
        "IID",
        "family",
        "role",
        "call_rate",
        "heterozygosity",
        "inbreeding",
        "n_relatives",
        "check",
        "mendel_errors",
        "mendel_rate",
        "outlier_score",
    ]
    python_fit = bigfam.pca(cohort.bed, n_components=4)
    np.testing.assert_allclose(written_scores("deep/run.v1"), python_fit["sample_score"], rtol=1e-6)
    np.testing.assert_allclose(np.loadtxt("deep/run.v1.eigenval"), python_fit["component_eigenvalue"], rtol=1e-6)
    np.testing.assert_allclose(
        table("deep/run.v1.samples.tsv")["call_rate"], 1 - np.isnan(cohort.g).mean(axis=0), atol=1e-6
    )
    for part in (
        "301 of 301",
        "78 pairs",
        "32, the largest of 5; 213 samples in none",
        "3 of 4 stand above",
        "deep/run.v1.html",
    ):
        assert part in stdout
    log = Path("deep/run.v1.log").read_text()
    assert all(part in log for part in ("seed", "numpy", "Seconds", "kinship", "3 of 4 stand above"))


def test_input_without_family_ids_gives_headers_without_fid(here):
    ok("pca", write_vcf("c.vcf", random_calls(0, 300, 30)), "--out", "run", "-k", 1)
    assert Path("run.eigenvec").read_text().startswith("#IID\tPC1\ns0\t")
    assert Path("run.covar").read_text().startswith("FID\tIID\tPC1\ns0\ts0\t")
    assert Path("run.kin0").read_text().startswith("#IID1\tIID2\tNSNP\t")


@pytest.mark.slow
def test_the_demo_separates_its_populations_without_warnings(here):
    assert ok("demo").err == ""
    assert bigfam.swiss(written_scores("demo"), table("demo.cohort.truth.tsv")["population"], n_components=3) < 0.15


@pytest.mark.slow
def test_a_saved_covariance_and_whitened_genotypes_give_the_same_scores(cohort, here):
    ok("covariance", cohort.bed, "--out", "m")
    assert "no loadings" in ok("pca", "m.cov.zarr", "--out", "a", "--method", "cpw", "-k", 3).out
    assert "largest error" in ok("whiten", cohort.bed, "--out", "y.zarr").out
    ok("pca", "y.zarr", "--out", "b", "--relatives", "none", "-k", 3)
    np.testing.assert_allclose(written_scores("a"), written_scores("b"), atol=1e-3)
    assert "KING needs genotype calls" in refused("pca", "y.zarr", "--out", "c")


def test_help_imports_no_numerical_library():
    code = "import sys, bigfam.cli.main; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "click" in modules
    assert not {"numpy", "dask", "numba", "xarray"} & set(modules)


@needs_posix
def test_progress_bars_are_drawn_on_a_terminal(cohort, here):
    import pty

    reader_fd, terminal_fd = pty.openpty()
    child = subprocess.Popen(
        [*COMMAND, "kinship", cohort.bed, "--out", "k"],
        stderr=terminal_fd,
        stdout=terminal_fd,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(terminal_fd)
    output = b""
    with pytest.raises((OSError, EOFError)):
        while piece := os.read(reader_fd, 4096):
            output += piece
        raise EOFError
    assert child.wait() == 0
    assert b"counting calls" in output
    assert b"left" in output


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--maf", "0.7"], "from 0 to 0.5"),
        (["--maf", "nan"], "from 0 to 0.5"),
        (["-k", "0"], "at least 1"),
        (["--threads", "0"], "threads is 0"),
        (["--memory", "lots"], "4GB"),
        (["--memory", "50MB"], "Pass --memory"),
        (["--relatives", "kign"], "not a file, nor one of"),
        (["--relatives", "none", "--relatives", "king"], "contradicts"),
        (["--keep", "absent.txt"], "absent.txt"),
        (["--labels", "absent.txt"], "absent.txt"),
        (["--method", "pca"], "is not one of"),
        (["--correct-relatives"], "sp or pcair"),
        (["--relatives", "fid", "--max-family-size", "3"], "5 samples have the family ID"),
        (["--out", "results/"], "not a prefix"),
    ],
)
def test_a_bad_option_is_refused_and_nothing_is_written(cohort, here, arguments, cause):
    assert cause in refused("pca", cohort.bed, "--out", "run", *arguments)
    assert not file_contents(".")


def test_the_users_files_are_never_overwritten(cohort, here):
    ok("kinship", cohort.bed, "--out", "run")
    Path("mine.zarr").mkdir()
    Path("mine.zarr/notes.txt").write_text("keep me")
    before = file_contents(".")
    assert "is an input" in refused("pca", cohort.bed, "--out", "run", "--relatives", "run.kin0", "--relatives", "king")
    assert "did not write" in refused("convert", cohort.bed, "--out", "mine.zarr")
    assert "not a format" in refused("pca", "mine.zarr/notes.txt", "--out", "run")
    assert "does not exist" in refused("pca", "nothing.bed", "--out", "run")
    assert file_contents(".") == before
    ok("pca", cohort.bed, "--out", "run", "--relatives", "run.kin0")
    assert Path("run.kin0").read_bytes() == before[Path("run.kin0")]


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("largest_file", [2_000, 150_000], ids=["early", "late"])
def test_a_full_disk_leaves_earlier_results_intact(cohort, here, largest_file):
    import resource

    ok("pca", cohort.bed, "--out", "run", "-k", 2)
    before = file_contents(".")

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))

    result = process("pca", cohort.bed, "--out", "run", "-k", 3, "--solver", "randomized", preexec_fn=limit_file_size)
    assert result.returncode == 1
    assert "Free some space" in result.stderr
    assert "Traceback" not in result.stderr
    assert file_contents(".") == before
    assert not list(Path().rglob("*.partial"))


def test_an_interrupt_that_leaves_an_object_half_built_prints_no_traceback(here):
    program = """if True:
        import bigfam.cli.main, bigfam.cli.run
        class HalfBuilt:
            def __init__(self, *_):
                raise KeyboardInterrupt
            def __del__(self):
                self.file.close()
        bigfam.cli.run.run_command = HalfBuilt
        bigfam.cli.main.main()
    """
    done = subprocess.run([COMMAND[0], "-c", program, "pca", "c.bed", "--out", "x"], capture_output=True, text=True)
    assert "Interrupted" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize(("signal_name", "threads"), [("SIGINT", "1"), ("SIGINT", "2"), ("SIGKILL", "2")])
def test_a_stopped_run_resumes(here, signal_name, threads):
    signal_number = getattr(signal, signal_name)
    bigfam.simulate(400, 8000, families={"sibs2": 30}, model="fast", out="c.bed")
    arguments = ["pca", "c.bed", "--out", "run", "--solver", "randomized", "-k", "4", "--threads", threads]
    ok(*arguments, "--no-report")
    before, scores = file_contents("."), written_scores("run")
    child = subprocess.Popen(
        [*COMMAND, *arguments, "--no-prune"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job starts with SIGINT ignored
    )
    while len(list(Path("run.work").glob("checkpoints/*.npz"))) < 4:
        assert child.poll() is None
        time.sleep(0.005)
    child.send_signal(signal_number)
    assert "Traceback" not in child.communicate()[1]
    assert child.returncode == (130 if signal_number == signal.SIGINT else -9)
    assert file_contents(".") == before
    assert "came from checkpoints" in ok(*arguments, "--no-prune", "--no-report").out
    np.testing.assert_allclose(written_scores("run"), scores, atol=1e-7)
    assert not Path("run.work").exists()


@pytest.mark.slow
def test_checkpoints_of_other_input_or_options_are_never_used(here, monkeypatch):
    first, second = (random_calls(seed, 2000, 120, populations=3) for seed in (0, 1))
    common = ["c.bed", "--solver", "randomized", "-k", 2, "--no-report"]

    def leave_checkpoints():
        """Make a run fail after its solver, so that its checkpoints remain."""
        with monkeypatch.context() as patch:
            patch.setattr(model, "classify_components", lambda *_: (_ for _ in ()).throw(bigfam.BigfamError("stop")))
            refused("pca", *common, "--out", "run")

    def assert_same_as_fresh_run(*options):
        stdout = ok("pca", *common, "--out", "run", *options).out
        ok("pca", *common, "--out", "fresh", *options)
        np.testing.assert_array_equal(written_scores("run"), written_scores("fresh"))
        return stdout

    write_bed("c.bed", first)
    leave_checkpoints()
    assert_same_as_fresh_run("--maf", 0.3, "--seed", 4)
    leave_checkpoints()
    for path in Path("run.work").rglob("*.npz"):
        path.write_bytes(path.read_bytes()[:-30])
    assert "Resumed" not in assert_same_as_fresh_run()
    leave_checkpoints()
    status = Path("c.bed").stat()
    write_bed("c.bed", second)
    os.utime("c.bed", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert "Resumed" not in assert_same_as_fresh_run()


def test_a_named_work_folder_keeps_packed_input(here, monkeypatch):
    write_vcf("c.vcf", random_calls(0, 300, 30))
    ok("kinship", "c.vcf", "--out", "a", "--work-dir", "work")
    (store,) = Path("work/packed").iterdir()
    ok("kinship", "c.vcf", "--out", "b", "--work-dir", "work")
    assert list(Path("work/packed").iterdir()) == [store]
    write_vcf("c.vcf", random_calls(0, 300, 31))
    assert "31 of 31" in ok("kinship", "c.vcf", "--out", "c", "--work-dir", "work").out


def test_limits_follow_cgroups_and_slurm(tmp_path, monkeypatch):
    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content)

    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    write(
        {
            "proc/self/cgroup": "0::/job/step\n",
            "sys/fs/cgroup/job/step/memory.max": "max\n",
            "sys/fs/cgroup/cpu.max": "max 100000",
        }
    )
    write({"sys/fs/cgroup/job/memory.max": "1000000000\n", "sys/fs/cgroup/job/cpu.max": "550000 100000\n"})
    assert (resources.allowed_threads(tmp_path), resources.allowed_memory(tmp_path)) == (6, 900_000_000)
    write(
        {
            "proc/self/cgroup": "4:cpu,cpuacct:/j\n3:memory:/j\n",
            "sys/fs/cgroup/memory/j/memory.limit_in_bytes": "800000000",
        }
    )
    write(
        {
            "sys/fs/cgroup/cpu,cpuacct/j/cpu.cfs_quota_us": "400000",
            "sys/fs/cgroup/cpu,cpuacct/j/cpu.cfs_period_us": "100000",
        }
    )
    assert (resources.allowed_threads(tmp_path), resources.allowed_memory(tmp_path)) == (4, 720_000_000)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert (resources.allowed_threads(tmp_path), resources.allowed_memory(tmp_path)) == (3, int(0.9 * 300 * 2**20))
    assert [resources.parse_memory(size) for size in ("4GB", "1.5 g", "512MiB", "800", 77)] == [
        4e9,
        1.5e9,
        2**29,
        8e8,
        77,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["c.bed", "c.vcf"])
def test_the_memory_that_an_error_asks_for_is_enough(cohort, here, name):
    arguments = ["pca", (write_bed if name == "c.bed" else write_vcf)(name, cohort.g), "--out", "run", "--no-report"]
    requested_memory = (
        process(*arguments, "--memory", "100MB").stderr.split("Pass --memory ")[1].strip().removesuffix(".")
    )
    assert process(*arguments, "--memory", requested_memory).returncode == 0
