"""Runs on a Dask cluster, with a real scheduler and worker processes that listen on loopback only."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import reference
from distributed import Client
from helpers import COMMAND, copies, dataset, needs_posix, ok, random_calls, refused, table, write_bed, written_scores
from writers import WRITERS

import bigfam
from bigfam.engine import session
from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.gram import StreamedGram
from bigfam.engine.matrix.local_ancestry import LocalAncestry, remove_local_ancestry
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.engine.matrix.tiles import count_strips
from bigfam.options import Resources
from bigfam.utils.progress import Monitor

pytestmark = pytest.mark.slow

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def dask_process(*arguments, cwd=None):
    """Run a scheduler or a worker on loopback, and kill it on exit."""
    process = subprocess.Popen([*DASK, *arguments, *LOOPBACK], cwd=cwd, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def worker_process(address, cwd=None):
    return dask_process("worker", address, "--nthreads", "1", "--no-nanny", cwd=cwd)


def wait_for_exactly(n_workers, address):
    """Wait until the scheduler lists this many workers, no more and no fewer."""
    deadline = time.monotonic() + 60
    with Client(address, set_as_default=False) as client:
        while len(client.nthreads()) != n_workers:
            assert time.monotonic() < deadline, f"{len(client.nthreads())} workers, and {n_workers} were expected"
            time.sleep(0.05)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address of a scheduler with two workers of one thread. The tests share it, so none may kill these workers."""
    folder = tmp_path_factory.mktemp("cluster")
    scheduler_file = folder / "scheduler.json"
    with dask_process("scheduler", "--port", "0", "--scheduler-file", scheduler_file, cwd=folder) as scheduler:
        while not scheduler_file.exists() or not scheduler_file.read_text().strip().endswith("}"):
            assert scheduler.poll() is None
            time.sleep(0.05)
        address = json.loads(scheduler_file.read_text())["address"]
        with worker_process(address, folder), worker_process(address, folder):
            wait_for_exactly(2, address)
            yield address


@pytest.fixture
def third_worker(cluster, tmp_path):
    """The process of an extra worker, which a test may kill. The cluster has two workers again afterwards."""
    with worker_process(cluster, tmp_path) as process:
        wait_for_exactly(3, cluster)
        yield process
    wait_for_exactly(2, cluster)


def test_a_cluster_gives_the_same_result_as_local_threads(cluster, cohort, here, monkeypatch):
    bigfam.convert(cohort.bed, "c.zarr")
    local = {s: bigfam.pca("c.zarr", n_components=3, solver=s) for s in ("exact", "randomized")}
    projected = bigfam.project(local["exact"], cohort.bed)["sample_score"].values
    # The client may not read a call from here on. The workers are other processes, and can.
    monkeypatch.setattr("bigfam.engine.matrix.calls.Calls.blocks", None)
    with Client(cluster):
        for solver, expected in local.items():
            remote = bigfam.pca(bigfam.open_genotypes("c.zarr"), n_components=3, solver=solver)
            np.testing.assert_allclose(remote["sample_score"], expected["sample_score"], atol=1e-8)
        np.testing.assert_allclose(bigfam.project(local["exact"], cohort.bed)["sample_score"], projected, atol=1e-12)


def test_tiles_of_samples_and_variants_stay_on_the_workers(cluster, here):
    """The bed file is deleted after the first product. With two workers, the samples are cut into two strips."""
    g, rng = random_calls(0, 700, 2000, missing=0.02), np.random.default_rng(0)
    write_bed("c.bed", g)
    x, columns, first_half = reference.standardise(g), rng.normal(size=(2000, 20)), np.arange(700) < 320
    local = LocalAncestry.of(rng.normal(size=(700, 2)))
    adjusted_x = remove_local_ancestry(local.basis, x) + local.loadings @ (local.loadings.T @ x)
    assert count_strips(2000, 700, slots=2) == 2
    with session.open_session(Resources(scheduler=cluster), Monitor()) as job_session:
        calls = Calls.of(job_session.reader.read_all("c.bed").source, np.arange(700), np.arange(2000))
        mean = np.nanmean(g, axis=1)
        matrix = PackedMatrix(calls, mean, np.linalg.norm(x, axis=1) / np.sqrt(np.nansum((g - mean[:, None]) ** 2, 1)))
        gram = StreamedGram(
            job_session.runner,
            None,
            matrix,
            local_ancestry=local,
            first_half=first_half,
            cache_bytes=job_session.runner.cache_bytes,
        )
        int8_product = gram.times(columns, int8=True)
        Path("c.bed").unlink()
        product, loadings, contrast = gram.times_by_halves(columns)
    expected_loadings = adjusted_x @ columns / 700
    expected_product, expected_half_product = x.T @ expected_loadings, x[first_half].T @ expected_loadings[first_half]
    assert np.linalg.norm(int8_product - expected_product) < 0.03 * np.linalg.norm(expected_product)
    assert np.linalg.norm(product - expected_product) < 1e-3 * np.linalg.norm(expected_product)
    assert np.linalg.norm(loadings - expected_loadings) < 1e-3 * np.linalg.norm(expected_loadings)
    half_product = contrast * first_half.std() + first_half.mean() * expected_product
    assert np.linalg.norm(half_product - expected_half_product) < 1e-3 * np.linalg.norm(expected_half_product)


def test_a_cluster_iterates_on_the_variants_with_the_same_result(cluster, here, monkeypatch):
    """The pairs of samples with the same family ID lie in different strips, and so on different workers."""
    monkeypatch.setattr("bigfam.engine.linalg.solvers._MAX_SMALL_COHORT_CALLS", 0)
    ds = dataset(random_calls(0, 600, 2000, populations=3))
    ds["sample_family_id"] = ("samples", (1 + np.arange(2000) % 1900).astype(str))
    bigfam.convert(ds, "c.zarr")
    options = {"n_components": 4, "relatives": "fid", "solver": "randomized", "refit": False, "with_plain": False}
    local = bigfam.pca("c.zarr", **options)
    monkeypatch.setattr("bigfam.engine.matrix.calls.Calls.blocks", None)
    monkeypatch.setattr("bigfam.engine.matrix.gram.StreamedGram.times_by_halves", None)
    remote = bigfam.pca("c.zarr", scheduler=cluster, **options)
    assert remote.attrs["n_families"] == 100
    np.testing.assert_allclose(remote["sample_score"], local["sample_score"], atol=1e-7)


def test_the_workers_and_not_the_client_decode_and_write_the_calls(cluster, cohort, here, monkeypatch):
    files = [WRITERS[name](name, cohort.g[:600]) for name in ("c.vcf.gz", "c.bgen", "c.pgen")]
    whitened = bigfam.whiten(cohort.bed, "local.zarr", method="fw", relatives="fid")["call_whitened"].values
    # The client may not decode, read or write a call.
    for name in (
        "engine.reading.importing.write_piece",
        "engine.matrix.calls.Calls.blocks",
        "io.stores.genotypes.write_chunk_row",
    ):
        monkeypatch.setattr(f"bigfam.{name}", None)
    with Client(cluster):
        for source in (*files, dataset(cohort.g[:600]).chunk({"variants": 100}).persist()):
            np.testing.assert_array_equal(copies(bigfam.convert(source, "c.zarr")), cohort.g[:600])
        remote = bigfam.whiten(cohort.bed, "remote.zarr", method="fw", relatives="fid")
        np.testing.assert_allclose(remote["call_whitened"], whitened, atol=1e-5)


def test_project_in_python_scores_on_the_cluster_that_it_is_given(cluster, cohort, monkeypatch):
    fit = bigfam.pca(cohort.bed, n_components=3, relatives="none")
    local = bigfam.project(fit, cohort.bed)["sample_score"].values
    monkeypatch.setattr(PackedMatrix, "variants", None)  # the scoring pass would fail in this process
    np.testing.assert_allclose(bigfam.project(fit, cohort.bed, scheduler=cluster)["sample_score"], local, atol=1e-6)


@needs_posix
def test_a_worker_that_dies_in_an_import_does_not_change_the_result(cluster, third_worker, here):
    g = random_calls(0, 300, 30)

    def kill_third_worker(block, pid=third_worker.pid):
        if os.getpid() == pid:
            os.kill(pid, signal.SIGKILL)
        time.sleep(0.02)
        return block

    ds = dataset(g).chunk({"variants": 10})
    ds["call_genotype"].data = ds["call_genotype"].data.map_blocks(kill_third_worker, dtype=np.int8)
    with Client(cluster):
        np.testing.assert_array_equal(copies(bigfam.convert(ds, "c.zarr")), g)
    assert third_worker.wait(10) == -signal.SIGKILL


def test_a_worker_that_dies_in_a_solver_pass_does_not_change_the_result(cluster, third_worker, here):
    bigfam.simulate(1400, 16_000, families={"sibs2": 70}, model="fast", out="c.bed")
    arguments = ["pca", "c.bed", "--solver", "randomized", "--no-report"]
    ok(*arguments, "--out", "local")
    run = subprocess.Popen([*COMMAND, *arguments, "--out", "remote", "--scheduler", cluster], stderr=subprocess.PIPE)
    with Client(cluster, set_as_default=False) as client:
        # Wait until every worker is busy with a product.
        while not all(any("gram_times" in str(key) for key in keys) for keys in client.processing().values()):
            assert run.poll() is None, run.communicate()[1].decode()
        third_worker.kill()
        assert run.communicate()[1] == b""
        assert (run.returncode, len(client.nthreads())) == (0, 2)
    np.testing.assert_allclose(written_scores("remote")[:, :4], written_scores("local")[:, :4], atol=1e-7)
    assert table("remote.kin0").equals(table("local.kin0"))


def test_an_address_without_a_scheduler_is_an_error(cohort, here, monkeypatch):
    import socket

    monkeypatch.setattr(session, "_CONNECT_TIMEOUT_SECONDS", 0.5)
    with socket.socket() as reserved_port:  # bound, so that nothing else can be listening there
        reserved_port.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved_port.getsockname()[1]}"
        assert f"No Dask scheduler answers at {address}" in refused(
            "pca", cohort.bed, "--out", "run", "--scheduler", address
        )
    assert not Path("run.eigenvec").exists()


def test_a_cancelled_computation_gives_an_error_message_and_no_traceback(cluster, cohort, here, monkeypatch):
    def cancelled(*_, **__):
        raise CancelledError

    monkeypatch.setattr("distributed.Future.result", cancelled)
    assert "The Dask cluster stopped the computation" in refused(
        "kinship", cohort.bed, "--out", "run", "--scheduler", cluster
    )


def test_segments_give_the_same_pairs_and_kinship_on_two_workers_and_on_five_threads(cluster, here, monkeypatch):
    with Client(cluster, set_as_default=False) as client:
        assert len(client.nthreads()) == 2
    monkeypatch.setattr("bigfam.relatives.kinship.king._MAX_PAIR_VARIANTS_TO_COUNT_ALL", 0)
    monkeypatch.setattr("bigfam.relatives.search.segments._SCREEN_CYCLES_PER_PAIR", 400)
    design = {"model": "realistic", "contaminated": 0.02, "families": {"sibs3": 50, "cousins": 200}}
    bigfam.simulate(2200, 25_000, out="c.bed", **design)
    local = bigfam.relate("c.bed", threads=5)
    monkeypatch.setattr("bigfam.engine.matrix.calls.Calls.blocks", None)
    remote = bigfam.relate("c.bed", scheduler=cluster)
    assert remote.attrs["search"] == local.attrs["search"]
    assert remote.attrs["search"]["by"] == "segments" and remote.attrs["search"]["screened_samples"]
    np.testing.assert_array_equal(remote["pair_sample"], local["pair_sample"])
    np.testing.assert_allclose(remote["pair_kinship"], local["pair_kinship"], atol=1e-6)
    for name in ("pair_ibd1", "pair_kinship_se"):
        np.testing.assert_allclose(remote[name], local[name], atol=2e-6)
