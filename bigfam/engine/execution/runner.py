"""Divide a computation into tasks, and run them with Dask on local threads or on a cluster.

Every stage that reads genotypes goes through a `Runner`, which also saves checkpoints and shows progress. Most stages
need only `over_variants`, which makes one pass, or `for_each`, which runs independent tasks.

    block    512 consecutive variants, the unit that the compiled inner loops read
    span     consecutive blocks that one task handles
    pass     one read of all the genotypes
    strip    a range of consecutive samples (or of any other index)
    tile     a rectangle of the sample × sample matrix, given as a pair of strips
    slot     one thread that can run a task, in this process or on a worker. A task's `slot=`, modulo the number of
             slots, picks the worker that it prefers on a cluster
    Result   the tuple of arrays that a task returns
    leaves   the tasks of a graph that do the work, one for each span or other part
    roots    the tasks that combine the leaves' results, if any
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import dask.local
import numpy as np
from dask.optimization import cull

from bigfam.engine.execution import cluster
from bigfam.engine.execution.checkpoints import Checkpoints, Result, fingerprint
from bigfam.engine.execution.graph import Constant, Graph, Key
from bigfam.io.places import Place, as_place, is_visible
from bigfam.kernels.layout import BLOCK
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode

# Both are chosen by judgement: more spans balance the load better, and cost more in scheduling and in partial sums.
# The genotype calls (variants × samples) that a span should have before a slot gets more than one span.
_TARGET_CALLS_PER_SPAN = 2**30
# The most spans that one slot gets in a pass.
_MAX_SPANS_PER_SLOT = 8
# The genotype calls that a thread multiplies in the time that Dask needs to schedule one part of a pass, with the tasks
# that combine its result: about 0.3 ms on local threads and 3 ms on a cluster, at 2 billion calls a second.
_LOCAL_SCHEDULING_CALLS = 6e5
_CLUSTER_SCHEDULING_CALLS = 6e6
# A pass may always use this many slots, however small it is. Chosen by judgement: so few tasks cost little.
_ALWAYS_USEFUL_SLOTS = 8


def _call(function: Callable[..., Result], part: Any, shared: tuple[Any, ...], *graph_inputs: Any) -> Result:
    """Run one task, with its tuple of shared arguments unpacked."""
    return function(part, *shared, *graph_inputs)


def _invisible_paths(paths: list[Place]) -> list[str]:
    """Return the paths that the calling process cannot see. This runs on each worker."""
    return [str(path) for path in paths if not is_visible(path)]


def _discard(_: Result) -> None:
    """Consume a result, so that Dask frees it."""


@dataclass
class Runner:
    """Runs the tasks of one job (one command, or one call of a public function).

    Attributes
    ----------
    threads : the threads that this process may use.
    memory : the memory limit of this process, in bytes.
    monitor : receives progress and warnings.
    checkpoints : where results are saved so that the run can resume; None saves nothing.
    client : a `distributed.Client`, or None to run the tasks in this process.
    """

    threads: int
    memory: int
    monitor: Monitor
    checkpoints: Checkpoints | None = None
    client: Any = None

    @property
    def slots(self) -> int:
        """The number of tasks that can run at once. On a cluster, each use of this queries the scheduler."""
        return cluster.count_slots(self.client) if self.client else self.threads

    def useful_slots(self, n_calls: float) -> int:
        """Return the number of slots among which a pass over `n_calls` genotype calls is quickest.

        Scheduling is serial. With m parts, a pass takes the time of n_calls / m calls, and m times that of scheduling
        one part. The sum is least when m is the square root of the ratio of those two times.
        """
        best = math.sqrt(n_calls / (_CLUSTER_SCHEDULING_CALLS if self.client else _LOCAL_SCHEDULING_CALLS))
        return min(self.slots, max(round(best), _ALWAYS_USEFUL_SLOTS))

    @property
    def cache_bytes(self) -> float:
        """The bytes of calls that a slot may cache between passes. A local run relies on the system's file cache."""
        return cluster.cache_bytes_per_slot(self.client) if self.client else 0

    @staticmethod
    def spans(n_variants: int, n_samples: int, slots: int) -> list[slice]:
        """Divide the variants into spans of nearly equal size, the same number for each slot if blocks suffice."""
        n_blocks = -(-n_variants // BLOCK)
        spans_per_slot = n_variants * n_samples // (_TARGET_CALLS_PER_SPAN * slots)
        n_spans = min(int(np.clip(spans_per_slot, 1, _MAX_SPANS_PER_SLOT)) * slots, n_blocks)
        edges = np.linspace(0, n_blocks, n_spans + 1).astype(int) * BLOCK
        return [slice(start, min(stop, n_variants)) for start, stop in pairwise(edges.tolist())]

    def over_variants(
        self, label: str, function: Callable[..., Result], matrix: Any, *shared: Any, cost: float = 1
    ) -> Result:
        """Make one pass: call `function(span, matrix, *shared)` on each span, and combine the results.

        The results' first arrays are summed, and each of their other arrays is concatenated in the order of the
        variants. `matrix` is anything with `n_variants` and `n_samples`. `label` names the progress bar. `cost` is
        the time that `function` takes, as a multiple of that of a solver's pass over `matrix`.
        """

        def compute() -> Result:
            graph, slots = Graph(), self.slots
            spans = self.spans(
                matrix.n_variants, matrix.n_samples, self.useful_slots(cost * matrix.n_variants * matrix.n_samples)
            )
            shared_key = graph.add_constant((matrix, *shared))
            leaves = [
                graph.add(partial(_call, function, span), shared_key, slot=index * slots // len(spans))
                for index, span in enumerate(spans)
            ]
            return self.run_pass(label, graph, leaves, [graph.add_reduction(leaves)], spans)[0]

        return self.checkpointed(compute, function, matrix, shared)

    def for_each(
        self,
        label: str,
        function: Callable[..., Result],
        parts: Sequence[Any],
        shared: tuple[Any, ...],
        on_result: Callable[[Any, Result], None],
        unit: str = "tiles",
    ) -> None:
        """Run `function(part, *shared)` as one task for each of `parts`, with one checkpoint for each.

        `on_result(part, result)` is called in this process as the tasks finish, in any order. `label` and `unit` are
        shown on the progress bar.
        """
        shared_fingerprint = fingerprint(function, shared) if self.checkpoints else ""
        with self.monitor.bar(label, len(parts), unit) as advance:
            pending_parts = []
            for part in parts:
                if self.checkpoints and (saved_result := self.checkpoints.load(fingerprint(shared_fingerprint, part))):
                    on_result(part, saved_result)
                    advance(1)
                else:
                    pending_parts.append(part)

            def on_leaf(index: int, result: Result) -> None:
                if self.checkpoints:
                    self.checkpoints.save(fingerprint(shared_fingerprint, pending_parts[index]), result)
                on_result(pending_parts[index], result)
                advance(1)

            if pending_parts:
                graph = Graph()
                shared_key = graph.add_constant(shared)
                leaves = [
                    graph.add(partial(_call, function, part), shared_key, slot=index)
                    for index, part in enumerate(pending_parts)
                ]
                self.run(graph, leaves, [], on_leaf)

    def for_each_with_inputs(
        self,
        function: Callable[..., Result],
        parts: Sequence[Any],
        shared: tuple[Any, ...],
        on_result: Callable[[Any, Result], None],
        input_graph: dict,
        input_keys: Sequence[list[Any]],
    ) -> None:
        """Run `function(part, *shared, inputs)` for each of `parts`, without checkpoints or a progress bar.

        The `inputs` of part i are the values of `input_keys[i]` in another Dask graph, such as the chunks of a Dataset.
        `on_result(part, result)` is called in this process as the tasks finish.
        """
        if not parts:
            return
        graph = Graph()
        shared_key = graph.add_constant(shared)
        # A task with inputs gets no slot, so that Dask runs it on the worker that has them.
        leaves = [
            graph.add(partial(_call, function, part), shared_key, keys, slot=None if keys else index)
            for index, (part, keys) in enumerate(zip(parts, input_keys, strict=True))
        ]
        graph.tasks |= cull(input_graph, list(input_keys))[0]
        self.run(graph, leaves, [], lambda index, result: on_result(parts[index], result))

    def run_pass(
        self, label: str, graph: Graph, leaves: Sequence[Key], roots: Sequence[Key], spans: Sequence[slice]
    ) -> list[Result]:
        """Return the values of `roots`, and advance a progress bar by `spans[i]` when task `leaves[i]` finishes."""
        span_sizes = [span.stop - span.start for span in spans]
        with self.monitor.bar(label, sum(span_sizes), "variants") as advance:
            watched_leaves = leaves if self.monitor.shows_progress else []
            return self.run(graph, watched_leaves, roots, lambda index, _: advance(span_sizes[index]))

    def run(
        self, graph: Graph, leaves: Sequence[Key], roots: Sequence[Key], on_leaf: Callable[[int, Any], None]
    ) -> list[Any]:
        """Run a graph, and return the values of the tasks in `roots`.

        `on_leaf(index, value)` is called as each task in `leaves` finishes. It may rely on the value only if there are
        no roots, as a cluster otherwise leaves that value on the worker.
        """
        if self.client:
            return cluster.run(self.client, graph, leaves, roots, on_leaf, self.monitor)
        leaf_indices = {key: index for index, key in enumerate(leaves)}

        def after_task(key: Any, result: Any, *_: Any) -> None:
            if key in leaf_indices:
                on_leaf(leaf_indices[key], result)

        # Dask keeps the values of its output keys until the end, so a leaf must not be an output itself.
        output_keys = list(roots) or [graph.add(_discard, key) for key in leaves]
        callbacks = [(None, None, None, after_task, None)]  # start, start_state, pretask, posttask, finish
        if self.threads == 1:  # handing tasks to another thread would take a seventh of a small run
            return list(dask.local.get_sync(graph.tasks, output_keys, callbacks=callbacks))
        pool, is_interrupted = ThreadPoolExecutor(self.threads), False
        try:
            return list(dask.local.get_async(pool.submit, self.threads, graph.tasks, output_keys, callbacks=callbacks))
        except KeyboardInterrupt:
            is_interrupted = True
            raise
        finally:
            # After an error, wait for the running tasks: they could otherwise write files after the clean-up.
            pool.shutdown(wait=not is_interrupted, cancel_futures=True)

    def persist(self, graph: Graph, keys: Sequence[Key]) -> list[Any]:
        """Compute `keys`, and return handles that later graphs can use as inputs.

        On a cluster they are futures: the values stay on the workers, and Dask recomputes any that is lost. Locally
        they are tasks that return the computed values.
        """
        if self.client:
            return cluster.submit(self.client, graph, keys)
        return [(Constant(value),) for value in self.run(graph, [], keys, lambda *_: None)]

    def checkpointed(self, compute: Callable[[], Result], *inputs: object) -> Result:
        """Return the result that was saved under a hash of `inputs`, or else call `compute` and save its result."""
        if not self.checkpoints:
            return compute()
        key = fingerprint(*inputs)
        if not (result := self.checkpoints.load(key)):
            result = compute()
            self.checkpoints.save(key, result)
        return result

    def with_access_to(self, paths: Sequence[str | Place]) -> Self:
        """Return this runner if every worker can see the paths. Otherwise warn, and return one that runs locally."""
        absolute_paths = [as_place(path).resolve() for path in paths]
        by_worker = self.client.run(_invisible_paths, absolute_paths, on_error="ignore") if self.client else {}
        if invisible_paths := [path for worker_paths in by_worker.values() for path in worker_paths]:
            self.monitor.warn(
                WarningCode.PATH_NOT_SHARED,
                f"A worker cannot see {invisible_paths[0]}, so this process does the reading and writing there. "
                "To let the workers do it, use a shared file system or object storage.",
            )
            return replace(self, client=None)
        return self


def strips(start: int, stop: int, size: int) -> list[slice]:
    """Divide a range into consecutive slices of length `size`. The last may be shorter."""
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def triangle(n_samples: int, size: int, first_new: int = 0) -> list[tuple[slice, slice]]:
    """Divide the lower triangle of the sample × sample matrix into tiles (rows, columns) with sides of up to `size`.

    Only rows from `first_new` on are covered. If new samples are listed after a cohort, from that index, these are the
    pairs with at least one new sample. The tiles on the diagonal come last, as each is half the work of another tile.
    """
    old_strips, new_strips = strips(0, first_new, size), strips(first_new, n_samples, size)
    off_diagonal = [
        (rows, columns) for index, rows in enumerate(new_strips) for columns in old_strips + new_strips[:index]
    ]
    return off_diagonal + [(rows, rows) for rows in new_strips]
