"""A default fit on loopback: the bytes that it moves, and the client's and scheduler's share of the processor time."""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import psutil
from distributed import Client, LocalCluster
from harness import arguments, cohort, enter, header, row
from tornado.iostream import IOStream

import bigfam


class Traffic:
    """Counts what this process, which is the client and the scheduler, reads from its sockets and writes to them."""

    def __init__(self) -> None:
        self.bytes = 0
        for name in ("read_from_fd", "write_to_fd"):
            setattr(IOStream, name, self._counted(getattr(IOStream, name)))

    def _counted(self, method: Callable[..., int | None]) -> Callable[..., int | None]:
        def counted(*given: Any) -> int | None:
            size = method(*given)
            self.bytes += size or 0
            return size

        return counted


@contextmanager
def connected(n_workers: int) -> Iterator[Client]:
    """The workers have one thread each, and no nannies, which would run in this process."""
    with ExitStack() as stack:
        cluster = LocalCluster(n_workers=0, processes=True, host="127.0.0.1", dashboard_address=None)
        stack.enter_context(cluster)
        command = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address, "--nthreads", "1", "--no-nanny"]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command += ["--memory-limit", str(psutil.virtual_memory().total // n_workers)]
        for _ in range(n_workers):
            worker = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(worker.kill)
        client = stack.enter_context(Client(cluster))
        client.wait_for_workers(n_workers)
        assert len(client.nthreads()) == n_workers
        yield client


def readings(client: Client, traffic: Traffic) -> list[float]:
    """Return the megabytes through here and in all, the processor seconds here and on workers, and the clock."""
    on_workers = sum(client.run(time.process_time).values())
    everywhere = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    return [traffic.bytes / 1e6, everywhere / 1e6, time.process_time(), on_workers, time.perf_counter()]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", nargs="+", type=int, default=[20_000, 150_000])
    parser.add_argument("--workers", nargs="+", type=int, default=[2, 8])
    options = parser.parse_args()
    enter(options.folder)
    warnings.simplefilter("ignore", bigfam.BigfamWarning)
    traffic = Traffic()
    header("cohort", "workers", "MB through client and scheduler", "MB in all", "their s", "workers' s", "share", "s")
    for prefix in [cohort(n, 100_000, "diverse") for n in options.samples]:
        for workers in options.workers:
            with connected(workers) as client:
                bigfam.pca(cohort(6000, 40_000))  # the workers' imports and kernels
                before = readings(client, traffic)
                bigfam.pca(prefix)
                spent = [b - a for a, b in zip(before, readings(client, traffic), strict=True)]
            share = f"{spent[2] / (spent[2] + spent[3]):.0%}"
            row(prefix, workers, *(f"{value:,.1f}" for value in spent[:4]), share, f"{spent[4]:.1f}")


if __name__ == "__main__":
    main()
