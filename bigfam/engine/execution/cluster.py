"""Submit a task graph to a `dask.distributed` cluster, and wait for its results. `runner.py` is the caller.

A *slot* is one thread of one worker. The *client* is the process that runs bigfam.

An input that many tasks share passes through the scheduler once, and the workers then copy it from each other. The
table gives the bytes that are sent, for up to 12 components. A pass is one read of all the genotypes, and a tile is the
part of a matrix that one task handles. A candidate pair is one that a fast search for relatives could not rule out, and
the screen is such a search that tests every pair. The eigensolver sends its vectors rounded to int8, or to int16 where
it needs more precision. IBD sharing is measured on at most 32,768 variants, chosen along the genome. Results that are
summed are summed on the workers.

    step                       to each worker                                   from each task
    pass of the eigensolver    16 per sample of its tile (32 with int16)        128 per sample, summed
    the same, on the variants  that, and 64 per variant of its tile             that, and 128 per variant, summed
    any other pass             24 per variant                                   up to 40 per sample, summed
    search for IBD segments    24 per variant                                   8 per match of a pair in a window
    PC-Relate                  4 per component, for each sample and variant     24 per sample, 88 per candidate pair
    IBD sharing of pairs       16 for each of 32,768 variants, and 24 per pair  each pair's counts, to one worker
    screen of all pairs        8 per variant and 20 per sample                  16 per pair that passes
    covariance                 24 per variant                                   its tile, to the client
    projection                 the loadings                                     the scores
"""

import math
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from bigfam.engine.execution.graph import Graph, Key
from bigfam.errors import BigfamError
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode

# The fraction of a worker's memory limit in which it may cache genotype calls between passes. It is half of the level
# at which Dask, by default, starts to spill to disk.
_CACHE_MEMORY_FRACTION = 0.3
# Bytes of that cache for each slot, if no worker has a memory limit. Chosen by judgement.
_CACHE_BYTES_WITHOUT_LIMIT = 1e9
# Seconds that a computation waits while the cluster has no worker. Chosen by judgement: a batch queue can take minutes
# to start one. The user is told after the second number, which an adaptive cluster usually needs to start its first.
WORKER_TIMEOUT_SECONDS = 600.0
_QUIET_SECONDS = 10.0
# Seconds between two questions to the scheduler about its workers. A shorter computation asks none.
_POLL_SECONDS = 2.0


def slot_addresses(client: Any) -> list[str]:
    """Return the worker address of each slot. A worker appears once for each of its threads."""
    return [address for address, n_threads in sorted(client.nthreads().items()) for _ in range(n_threads)]


def count_slots(client: Any) -> int:
    """Return the number of slots for which to divide the work: those present, or the most that can be started.

    An adaptive cluster grows only while tasks are waiting, so work that is divided for its first worker would keep it
    small. Its maximum is known only to the process that made the cluster, and Dask has no public name for it.
    """
    n_threads = list(client.nthreads().values())
    max_workers = getattr(getattr(client.cluster, "_adaptive", None), "maximum", 0)
    n_possible = int(max_workers * max(n_threads, default=1)) if math.isfinite(max_workers) else 0
    return max(sum(n_threads), n_possible, 1)


def cache_bytes_per_slot(client: Any) -> float:
    """Return the bytes of genotype calls that every slot has the memory to cache between passes."""
    workers = client.scheduler_info()["workers"].values()
    cache_sizes = [
        _CACHE_MEMORY_FRACTION * worker["memory_limit"] / worker["nthreads"]
        for worker in workers
        if worker["memory_limit"]
    ]
    return min(cache_sizes, default=_CACHE_BYTES_WITHOUT_LIMIT)


def submit(client: Any, graph: Graph, keys: Sequence[Key]) -> list[Any]:
    """Submit a graph, and return the futures of `keys`.

    `graph.slots` maps the keys of some tasks to slot numbers. Such a task prefers the worker of its slot, but may run
    on another if that one is busy or gone.
    """
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

    addresses = slot_addresses(client)
    preferred_workers = {key: [addresses[slot % len(addresses)]] for key, slot in graph.slots.items() if addresses}
    placed_tasks = MaterializedLayer(
        {key: graph.tasks[key] for key in preferred_workers},
        annotations={"workers": preferred_workers.get, "allow_other_workers": True},
    )
    other_tasks = MaterializedLayer({key: task for key, task in graph.tasks.items() if key not in preferred_workers})
    layers = HighLevelGraph({"placed": placed_tasks, "other": other_tasks}, {"placed": set(), "other": set()})
    return client.get(layers, list(keys), sync=False)


class _WorkerWatch(threading.Thread):
    """A thread that cancels some futures if the cluster has no worker for `WORKER_TIMEOUT_SECONDS`.

    The scheduler would otherwise keep their tasks waiting for ever. The futures are held weakly, because a worker frees
    a value only when the client no longer refers to its future.
    """

    def __init__(self, client: Any, futures: Iterable[Any], monitor: Monitor) -> None:
        super().__init__(daemon=True)
        self.client, self.futures, self.monitor = client, list(map(weakref.ref, futures)), monitor
        self.is_finished, self.has_timed_out = threading.Event(), False

    def run(self) -> None:
        last_seen = time.monotonic()
        with suppress(OSError):  # the waiting thread reports a lost scheduler
            while not self.is_finished.wait(_POLL_SECONDS) and not self.has_timed_out:
                if self.client.nthreads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > WORKER_TIMEOUT_SECONDS:
                    self.has_timed_out = True
                    self.client.cancel([future for reference in self.futures if (future := reference()) is not None])
                elif time.monotonic() - last_seen > _QUIET_SECONDS:
                    self.monitor.warn(
                        WarningCode.NO_WORKERS,
                        "The Dask cluster has no worker. Usually its jobs are still queued, or have expired. The run "
                        f"waits {WORKER_TIMEOUT_SECONDS / 60:g} minutes for one, and then stops.",
                    )


def wait_for_worker(client: Any, monitor: Monitor) -> None:
    """Wait until a worker has run a task. Submitting one is what makes an adaptive cluster start its first worker."""
    graph = Graph()
    run(client, graph, [], [graph.add(int)], lambda *_: None, monitor)


def run(
    client: Any,
    graph: Graph,
    leaves: Sequence[Key],
    roots: Sequence[Key],
    on_leaf: Callable[[int, Any], None],
    monitor: Monitor,
) -> list[Any]:
    """Run a graph on the cluster, and return the values of the tasks in `roots`.

    The `leaves` are the tasks to watch, and the `roots`, if any, combine their results. `on_leaf(index, value)` is
    called as `leaves[index]` finishes. If there are roots, the value is not fetched from the worker, and None is passed
    instead.
    """
    from distributed import KilledWorker, as_completed
    from distributed.comm import CommClosedError

    leaf_indices, watch = {key: index for index, key in enumerate(leaves)}, None
    try:
        distinct_keys = list(dict.fromkeys([*leaves, *roots]))
        futures = {future.key: future for future in submit(client, graph, distinct_keys)}
        root_futures = [futures[key] for key in roots]
        finished_leaves = as_completed([futures[key] for key in leaves], client.loop)
        watch = _WorkerWatch(client, futures.values(), monitor)
        watch.start()
        del futures  # a worker frees a leaf's value only when the client no longer refers to its future
        for future in finished_leaves:
            on_leaf(leaf_indices[future.key], None if roots else future.result())
        return [future.result() for future in root_futures]
    except (KilledWorker, CommClosedError, CancelledError) as error:
        if watch and watch.has_timed_out:
            raise BigfamError(
                f"The Dask cluster has had no worker for {WORKER_TIMEOUT_SECONDS / 60:g} minutes. Start one, and run "
                "again to resume."
            ) from None
        raise BigfamError(
            f"The Dask cluster stopped the computation ({type(error).__name__}): the connection to its scheduler was "
            "lost, or workers kept dying. Check their logs and memory, and run again to resume."
        ) from None
    finally:
        if watch:
            watch.is_finished.set()
