"""One worker against two, on loopback, and the traffic of a pass."""

import time
from typing import Any

import psutil
from distributed import Client, LocalCluster
from harness import arguments, cohort, compile_kernels, enter, header, row

import bigfam


def loopback_bytes() -> int:
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def measured(client: Client, job: Any, *given: Any, **options: Any) -> tuple[Any, float, float, int]:
    def executed() -> int:
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    tasks, sent, start = executed(), loopback_bytes(), time.perf_counter()
    result = job(*given, **options)
    return result, time.perf_counter() - start, (loopback_bytes() - sent) / 1e6, executed() - tasks


def main() -> None:
    enter(arguments(__doc__).parse_args().folder)
    compile_kernels()
    prefix = cohort(20_000, 50_000)
    header("workers", "relate, s", "MB", "tasks", "pca, s", "MB", "tasks", "solver passes")
    for workers in (1, 2):
        settings = {"threads_per_worker": 1, "processes": True, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=workers, **settings) as cluster, Client(cluster) as client:
            bigfam.pca(cohort(6000, 40_000))  # the workers' imports
            pairs, *kinship = measured(client, bigfam.relate, prefix)
            fit, *pca = measured(client, bigfam.pca, prefix, relatives=pairs, prune=False)
            row(workers, *(f"{value:.3g}" for value in kinship + pca), fit.attrs["passes"])


if __name__ == "__main__":
    main()
