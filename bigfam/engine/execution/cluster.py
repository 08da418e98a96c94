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

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

from bigfam.engine.execution.graph import Graph, Key
from bigfam.errors import BigfamError

# The fraction of a worker's memory limit in which it may cache genotype calls between passes. It is half of the level
# at which Dask, by default, starts to spill to disk.
_CACHE_MEMORY_FRACTION = 0.3
# Bytes of that cache for each slot, if no worker has a memory limit. Chosen by judgement.
_CACHE_BYTES_WITHOUT_LIMIT = 1e9


def slot_addresses(client: Any) -> list[str]:
    """Return the worker address of each slot. A worker appears once for each of its threads."""
    return [address for address, n_threads in sorted(client.nthreads().items()) for _ in range(n_threads)]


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


def run(
    client: Any, graph: Graph, leaves: Sequence[Key], roots: Sequence[Key], on_leaf: Callable[[int, Any], None]
) -> list[Any]:
    """Run a graph on the cluster, and return the values of the tasks in `roots`.

    The `leaves` are the tasks to watch, and the `roots`, if any, combine their results. `on_leaf(index, value)` is
    called as `leaves[index]` finishes. If there are roots, the value is not fetched from the worker, and None is passed
    instead.
    """
    from distributed import KilledWorker, as_completed
    from distributed.comm import CommClosedError

    leaf_indices = {key: index for index, key in enumerate(leaves)}
    try:
        distinct_keys = list(dict.fromkeys([*leaves, *roots]))
        futures = {future.key: future for future in submit(client, graph, distinct_keys)}
        root_futures = [futures[key] for key in roots]
        finished_leaves = as_completed([futures[key] for key in leaves], client.loop)
        del futures  # a worker frees a leaf's value only when the client no longer refers to its future
        for future in finished_leaves:
            on_leaf(leaf_indices[future.key], None if roots else future.result())
        return [future.result() for future in root_futures]
    except (KilledWorker, CommClosedError, CancelledError) as error:
        raise BigfamError(
            f"The Dask cluster stopped the computation ({type(error).__name__}): the connection to its scheduler was "
            "lost, or workers kept dying. Check their logs and memory, and run again to resume."
        ) from None
