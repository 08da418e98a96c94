"""Model the time of a default `pca` on many cores, from the processor time of each of its tasks.

The command builds its graphs for `--cores` threads, but runs them on one, so that every task is timed undisturbed. Each
graph is then scheduled on paper: a task starts when its inputs are ready and a core is free. Work outside the tasks is
serial. A graph also takes at least the time that its tasks spend outside compiled kernels, as if Python's global
interpreter lock were held for all of that; the model is given with and without this limit. It ignores memory bandwidth
and disks, so it is an upper bound on the speed-up.
"""

import heapq
import sys
import time
from collections import defaultdict
from contextlib import suppress
from typing import Any

import dask.local
import numpy as np
from dask.core import get_dependencies
from harness import DESIGNS, argument_parser, enter_folder, header, row, simulated_cohort

from bigfam.cli.main import main as run_bigfam
from bigfam.kernels import jit


def scheduled_seconds(tasks: dict[Any, Any], seconds: dict[Any, float], cores: int) -> float:
    """Return the time of a graph on `cores`, if the task that became ready first always takes the next free core."""
    inputs = {key: get_dependencies(tasks, key) & seconds.keys() for key in seconds}
    free_at, finished_at = [0.0] * cores, {}
    while inputs:
        ready_at = {
            key: max((finished_at[each] for each in keys), default=0.0)
            for key, keys in inputs.items()
            if keys <= finished_at.keys()
        }
        key = min(ready_at, key=ready_at.__getitem__)
        finished_at[key] = max(heapq.heappop(free_at), ready_at[key]) + seconds[key]
        heapq.heappush(free_at, finished_at[key])
        del inputs[key]
    return max(free_at)


class Recorder:
    """Replaces Dask's threads by the calling thread, and keeps each graph with the times of its tasks."""

    def __init__(self) -> None:
        self.kernel_seconds = 0.0
        self.graphs: list[tuple[str, dict[Any, Any], dict[Any, float], float]] = []
        self._call_kernel, self._get_async = jit._MachineCode.__call__, dask.local.get_async
        jit._MachineCode.__call__ = lambda *arguments: self._timed_kernel(*arguments)
        dask.local.get_async = self._timed_graph

    def _timed_kernel(self, *arguments: Any) -> int:
        start = time.thread_time()
        result = self._call_kernel(*arguments)
        self.kernel_seconds += time.thread_time() - start
        return result

    def _timed_graph(self, _submit: Any, _threads: int, tasks: dict[Any, Any], keys: Any, callbacks: list[Any]) -> Any:
        seconds, kernel_start, submit = {}, self.kernel_seconds, dask.local.synchronous_executor.submit

        def before(key: Any, *_: Any) -> None:
            seconds[key] = -time.thread_time()

        def after(key: Any, *_: Any) -> None:
            seconds[key] += time.thread_time()

        results = self._get_async(submit, 1, tasks, keys, callbacks=[(None, None, before, after, None), *callbacks])
        name = max(seconds, key=seconds.__getitem__)[0].rpartition("-")[0]  # that of the longest task
        outside_kernels = sum(seconds.values()) - (self.kernel_seconds - kernel_start)
        # Only the structure is kept, so that the tasks' arrays are freed.
        structure = {key: (len, list(get_dependencies(tasks, key))) for key in seconds}
        self.graphs.append((name, structure, seconds, outside_kernels))
        return results


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--shape", nargs=2, type=int, default=[150_000, 100_000])
    parser.add_argument("--kind", choices=DESIGNS, default="ukb")
    parser.add_argument("--cores", type=int, default=32)
    options = parser.parse_args()
    enter_folder(options.folder)
    prefix, recorder = simulated_cohort(*options.shape, options.kind), Recorder()
    sys.argv = ["bigfam", "pca", prefix, "--out", "scaling", "--threads", str(options.cores), "--memory", "16GB"]
    with suppress(SystemExit):
        run_bigfam()
    total = time.thread_time()
    by_name = defaultdict(lambda: np.zeros(3))
    for name, tasks, seconds, outside_kernels in recorder.graphs:
        scheduled = scheduled_seconds(tasks, seconds, options.cores)
        by_name[name] += sum(seconds.values()), scheduled, max(scheduled, outside_kernels)
    by_name["outside the tasks"] += total - sum(times[0] for times in by_name.values())
    header("longest task of the graph", "one core, s", f"{options.cores} cores, s", "the same, limited by the lock")
    totals = sum(by_name.values())
    for name, times in [*by_name.items(), ("all", totals)]:
        row(name, *(f"{value:.2f}" for value in times))
    row("speed-up", *(f"{totals[0] / value:.1f}" for value in totals))


if __name__ == "__main__":
    main()
