"""Measure what a default `pca` costs the client and the scheduler of a Dask cluster, and model a large cluster from it.

The whole cluster runs on this machine, over the loopback interface. The scheduler is in this process, and the client is
the `bigfam` command. The workers share the machine's cores, so this measures traffic and processor time, not speed-up.

The model is of `_MODEL_WORKERS` workers. Its serial time and traffic are measured at two sizes, on a few workers that
have as many threads in all, and so get the same graphs. They are extrapolated in a straight line to the model's size.
"""

import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
from distributed import Client, LocalCluster
from harness import THREADS, argument_parser, enter_folder, header, row, simulated_cohort, time_bigfam
from tornado.iostream import IOStream

from bigfam import open_model
from bigfam.engine.execution.runner import Runner
from bigfam.utils.progress import Monitor

_N_VARIANTS = 100_000
# The cluster of the model: its workers, their threads, a link of 10 Gb/s to the scheduler, and storage of 5 GB/s.
_MODEL_WORKERS, _MODEL_THREADS = 100, 2
_LINK_BYTES_PER_SECOND = 1.25e9
_STORAGE_BYTES_PER_SECOND = 5e9
# The worker processes that stand in for those of the model.
_STAND_IN_WORKERS = 8
# How long the idle scheduler is watched, to learn what the workers' heartbeats cost it.
_IDLE_SECONDS = 5


class Traffic:
    """A count of the bytes that this process (the scheduler) reads from and writes to its sockets."""

    def __init__(self) -> None:
        self.bytes = 0
        for name in ("read_from_fd", "write_to_fd"):
            setattr(IOStream, name, self._counted(getattr(IOStream, name)))

    def _counted(self, method: Callable[..., int | None]) -> Callable[..., int | None]:
        """Wrap a method that returns a number of bytes, so that it adds them to the count."""

        def counted(*arguments: Any) -> int | None:
            size = method(*arguments)
            self.bytes += size or 0
            return size

        return counted


@contextmanager
def local_cluster(n_workers: int, threads: int) -> Iterator[Client]:
    """Yield a client of workers with `threads` each. They have no nannies, which would run in this process."""
    with ExitStack() as stack:
        cluster = LocalCluster(n_workers=0, processes=True, host="127.0.0.1", dashboard_address=None)
        stack.enter_context(cluster)
        command = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address, "--nthreads", str(threads)]
        command += ["--no-nanny", "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command += ["--memory-limit", str(psutil.virtual_memory().total // n_workers)]
        for _ in range(n_workers):
            worker = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(worker.kill)
        client = stack.enter_context(Client(cluster))
        client.wait_for_workers(n_workers)
        assert len(client.nthreads()) == n_workers
        yield client


@dataclass(frozen=True)
class Cost:
    """What one fit costs. The first four are processor seconds; `heartbeats` is the idle part of `scheduler`."""

    client: float
    scheduler: float
    workers: float
    heartbeats: float
    tasks: float
    scheduler_bytes: float
    all_bytes: float

    @property
    def serial(self) -> float:
        """The seconds that more workers cannot shorten. The client and the scheduler are taken never to overlap."""
        return self.client + self.scheduler - self.heartbeats


def measure(client: Client, traffic: Traffic, prefix: str) -> Cost:
    """Run a default `pca` on the cluster, and return its cost."""

    def read_counters() -> np.ndarray:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)  # the workers have not ended, so they do not count
        return np.array(
            [
                children.ru_utime + children.ru_stime,
                time.process_time(),
                sum(client.run(time.process_time).values()),
                time.perf_counter(),
                client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks),
                traffic.bytes,
                psutil.net_io_counters(pernic=True)["lo"].bytes_sent,
            ]
        )

    idle_start = time.process_time()
    time.sleep(_IDLE_SECONDS)
    idle_share = (time.process_time() - idle_start) / _IDLE_SECONDS
    before = read_counters()
    time_bigfam("pca", prefix, "--out", "cluster", "--scheduler", client.scheduler.address)
    increments = read_counters() - before
    increments[3] *= idle_share
    return Cost(*increments)


def measure_sizes(traffic: Traffic, sizes: list[int], kind: str, n_workers: int, threads: int) -> list[Cost]:
    """Measure and print the cost of a fit of each size, on one cluster."""
    costs = []
    with local_cluster(n_workers, threads) as client:
        # Import and compile on the workers before measuring.
        time_bigfam("pca", simulated_cohort(6000, 40_000), "--out", "warm", "--scheduler", client.scheduler.address)
        for n_samples in sizes:
            cost = measure(client, traffic, simulated_cohort(n_samples, _N_VARIANTS, kind))
            seconds = (f"{value:.1f}" for value in (cost.client, cost.scheduler, cost.heartbeats, cost.workers))
            share = (cost.client + cost.scheduler) / (cost.client + cost.scheduler + cost.workers)
            megabytes = (f"{value / 1e6:,.0f}" for value in (cost.scheduler_bytes, cost.all_bytes))
            row(
                f"{n_samples:,}", f"{n_workers} × {threads}", *seconds, f"{share:.1%}", f"{cost.tasks:,.0f}", *megabytes
            )
            costs.append(cost)
    return costs


class _ModelRunner(Runner):
    """A runner with the slots of the model's cluster. It only says how many of them a pass would use."""

    @property
    def slots(self) -> int:
        return _MODEL_WORKERS * _MODEL_THREADS


def print_model(sizes: list[int], costs: list[Cost], n_samples: int, two_core_seconds: float) -> None:
    """Print the modelled time for `n_samples`, given the costs at two smaller sizes and the measured time on two cores.

    All of that time is taken as work for the workers, shared by as many threads as a pass of the solver uses. Each
    worker is taken to keep its genotypes in memory, so that the storage is read once.
    """

    def extrapolate(values: list[float]) -> float:
        return float(np.polyval(np.polyfit(sizes, values, 1), n_samples))

    n_calls = n_samples * open_model("cluster").attrs["n_variants"]
    threads = _ModelRunner(1, 0, Monitor(), client=True).useful_slots(n_calls)
    terms = {
        "client and scheduler": extrapolate([cost.serial for cost in costs]),
        "the scheduler's link": extrapolate([cost.scheduler_bytes for cost in costs]) / _LINK_BYTES_PER_SECOND,
        "storage": n_samples * _N_VARIANTS / 4 / _STORAGE_BYTES_PER_SECOND,
        f"work on {threads} threads": THREADS * two_core_seconds / threads,
    }
    total = sum(terms.values())
    print(f"\nA model, not a measurement: seconds for {n_samples:,} samples on {_MODEL_WORKERS} workers.")
    header(*terms, "total", "two cores, measured", "speed-up")
    row(*(f"{value:.1f}" for value in (*terms.values(), total, two_core_seconds, two_core_seconds / total)))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--samples", nargs=2, type=int, default=[20_000, 150_000], help="the two measured sizes")
    parser.add_argument("--kind", default="ukb")
    parser.add_argument("--model-samples", type=int, default=500_000)
    parser.add_argument("--two-core-seconds", type=float, help="the time of that size here, if it is already measured")
    options = parser.parse_args()
    enter_folder(options.folder)
    traffic = Traffic()
    header(
        *("samples", "workers × threads", "client, s", "scheduler, s", "of which heartbeats", "workers, s"),
        *("share of client and scheduler", "tasks", "MB through the scheduler", "MB in all"),
    )
    measure_sizes(traffic, options.samples[1:], options.kind, _STAND_IN_WORKERS, 1)
    threads = _MODEL_WORKERS * _MODEL_THREADS // _STAND_IN_WORKERS
    costs = measure_sizes(traffic, options.samples, options.kind, _STAND_IN_WORKERS, threads)
    two_core_seconds = options.two_core_seconds
    if two_core_seconds is None:
        prefix = simulated_cohort(options.model_samples, _N_VARIANTS, options.kind)
        two_core_seconds = time_bigfam("pca", prefix, "--out", "two-cores", "--memory", "4GB").seconds
    print_model(options.samples, costs, options.model_samples, two_core_seconds)


if __name__ == "__main__":
    main()
