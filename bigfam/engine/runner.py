"""Build Dask graphs of block tasks, and run them on local threads or on a cluster."""

import os
import secrets
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import dask.local
import numpy as np
from dask.optimization import cull

from bigfam.engine.checkpoints import Checkpoints, Result, fingerprint
from bigfam.errors import BigfamError
from bigfam.kernels.layout import BLOCK
from bigfam.progress import Monitor

_SPAN_CALLS = 2**30
_SPANS_PER_SLOT = 8


@dataclass(frozen=True)
class _Constant:
    """Hides a value from Dask, which would search it for tasks."""

    value: Any

    def __call__(self) -> Any:
        return self.value


def _call(function: Callable[..., Result], part: Any, shared: tuple[Any, ...], *fed: Any) -> Result:
    return function(part, *shared, *fed)


def _combine(left: Result, right: Result) -> Result:
    return left[0] + right[0], *(np.concatenate(both) for both in zip(left[1:], right[1:], strict=True))


def _unseen(paths: list[str]) -> list[str]:
    return [path for path in paths if not os.path.exists(path)]


def _discard(_: Result) -> None:
    return None


@dataclass
class Runner:
    """`threads` and `memory` are this process's; `slots` is how many tasks run at once anywhere."""

    threads: int
    memory: int
    monitor: Monitor
    checkpoints: Checkpoints | None = None
    client: Any = None

    def _workers(self) -> list[int]:
        """Return each worker's number of threads. On a cluster this asks the scheduler."""
        return (list(self.client.nthreads().values()) or [1]) if self.client else [self.threads]

    @property
    def slots(self) -> int:
        return sum(self._workers())

    @staticmethod
    def spans(n_variants: int, n_samples: int, slots: int) -> list[slice]:
        """Cut variants into whole blocks: one to eight spans a slot, so that the graph stays small."""
        n_blocks = -(-n_variants // BLOCK)
        each = int(np.clip(n_variants * n_samples // (_SPAN_CALLS * slots), 1, _SPANS_PER_SLOT))
        edges = np.linspace(0, n_blocks, min(each * slots, n_blocks) + 1).astype(int) * BLOCK
        return [slice(a, min(b, n_variants)) for a, b in pairwise(edges.tolist())]

    @staticmethod
    def _graph(
        function: Callable[..., Result], parts: Sequence[Any], shared: Any, n_workers: int
    ) -> tuple[dict, list[Any]]:
        token = secrets.token_hex(8)
        name = f"{function.__name__.strip('_')}-{token}"
        # Dask runs a task where its inputs are, so a single copy would draw every task to one worker.
        copies = [(f"shared-{token}", at) for at in range(min(n_workers, len(parts)))]
        graph: dict[Any, Any] = {
            (name, at): (partial(_call, function, part), copies[at % len(copies)]) for at, part in enumerate(parts)
        }
        return graph | dict.fromkeys(copies, (_Constant(shared),)), list(graph)

    def _run_on_cluster(
        self, graph: dict, numbers: dict[Any, int], root: Any, on_leaf: Callable[[int, Any], None]
    ) -> Any:
        from distributed import KilledWorker, as_completed
        from distributed.comm import CommClosedError

        try:
            futures = self.client.get(graph, [*numbers, *[root] * bool(root and root not in numbers)], sync=False)
            final, waiting = futures[-1] if root else None, as_completed(futures[: len(numbers)], self.client.loop)
            del futures  # a leaf that nothing refers to is freed on its worker
            for future in waiting:
                on_leaf(numbers[future.key], None if root else future.result())
            return final.result() if final else None
        except (KilledWorker, CommClosedError, CancelledError) as error:
            raise BigfamError(
                f"The cluster gave up ({type(error).__name__}): its scheduler went away, or workers kept dying. "
                "Check their logs and memory, and run again to resume."
            ) from None

    def _run(self, graph: dict, leaves: list[Any], root: Any, on_leaf: Callable[[int, Any], None]) -> Any:
        """Run a graph. With a `root`, return its value; without, hand over each leaf's as it arrives."""
        numbers = {key: number for number, key in enumerate(leaves)}
        if self.client:
            return self._run_on_cluster(graph, numbers, root, on_leaf)

        def finished(key: Any, result: Any, *_: Any) -> None:
            if key in numbers:
                on_leaf(numbers[key], result)

        ends = {} if root else {(f"done-{key[0]}", key[1]): (_discard, key) for key in leaves}
        pool, interrupted = ThreadPoolExecutor(self.threads), False
        try:
            callbacks = [(None, None, None, finished, None)]
            return dask.local.get_async(
                pool.submit, self.threads, graph | ends, root or list(ends), callbacks=callbacks
            )
        except KeyboardInterrupt:
            interrupted = True
            raise
        finally:  # a task that still wrote would bring back what a failure removes
            pool.shutdown(wait=not interrupted, cancel_futures=True)

    def over_variants(self, label: str, function: Callable[..., Result], matrix: Any, *shared: Any) -> Result:
        """Make one pass: call `function(span, matrix, *shared)` on spans of variants, and reduce as a tree.

        The first array of the results is summed; the others are laid end to end.
        """
        key = fingerprint(function, matrix, shared) if self.checkpoints else ""
        if self.checkpoints and (stored := self.checkpoints.load(key)):
            return stored
        workers = self._workers()
        spans = self.spans(matrix.n_variants, matrix.n_samples, sum(workers))
        graph, leaves = self._graph(function, spans, (matrix, *shared), len(workers))
        level = leaves
        while len(level) > 1:
            sums = [(f"sum-{leaves[0][0]}", len(graph) + at) for at in range(len(level) // 2)]
            graph |= {name: (_combine, *level[2 * at : 2 * at + 2]) for at, name in enumerate(sums)}
            level = sums + level[2 * len(sums) :]
        with self.monitor.bar(label, matrix.n_variants, "variants") as advance:
            result = self._run(graph, leaves, level[0], lambda at, _: advance(spans[at].stop - spans[at].start))
        if self.checkpoints:
            self.checkpoints.save(key, result)
        return result

    def each(
        self,
        label: str,
        function: Callable[..., Result],
        parts: Sequence[Any],
        shared: tuple[Any, ...],
        take: Callable[[Any, Result], None],
        unit: str = "tiles",
    ) -> None:
        """Call `function(part, *shared)` for every part, and `take(part, result)` here, in any order."""
        base = fingerprint(function, shared) if self.checkpoints else ""
        with self.monitor.bar(label, len(parts), unit) as advance:
            todo = []
            for part in parts:
                if self.checkpoints and (stored := self.checkpoints.load(fingerprint(base, part))):
                    take(part, stored)
                    advance(1)
                else:
                    todo.append(part)

            def finished(at: int, result: Result) -> None:
                if self.checkpoints:
                    self.checkpoints.save(fingerprint(base, todo[at]), result)
                take(todo[at], result)
                advance(1)

            if todo:
                self._run(*self._graph(function, todo, shared, len(self._workers())), None, finished)

    def fed(
        self,
        function: Callable[..., Result],
        parts: Sequence[Any],
        shared: tuple[Any, ...],
        take: Callable[[Any, Result], None],
        source: dict,
        keys: Sequence[list[Any]],
    ) -> None:
        """As `each`, with no checkpoints or progress; a last argument has the values of a part's `keys` in `source`."""
        if not parts:
            return
        graph, leaves = self._graph(function, parts, shared, len(self._workers()))
        if source:
            graph |= cull(source, list(keys))[0]
            graph |= {leaf: (*graph[leaf], own) for leaf, own in zip(leaves, keys, strict=True)}
        self._run(graph, leaves, None, lambda at, result: take(parts[at], result))

    def seeing(self, paths: Sequence[str | Path]) -> Self:
        """Return this runner if every worker sees the paths, and otherwise one that works in this process."""
        whole = [os.path.abspath(path) for path in paths]
        answers = self.client.run(_unseen, whole, on_error="ignore") if self.client else {}
        if unseen := [path for own in answers.values() for path in own]:
            self.monitor.warn(f"A worker cannot see {unseen[0]}, so this process does the reading and writing there.")
            return replace(self, client=None)
        return self

    def one(self, label: str, function: Callable[..., Result], *arguments: Any) -> Result:
        """Run a single task where the calls are read."""
        results: list[Result] = []
        self.each(label, function, arguments[:1], arguments[1:], lambda _, result: results.append(result), "tasks")
        return results[0]


def triangle(n_samples: int, size: int) -> list[tuple[slice, slice]]:
    """Cut the lower triangle of the sample pairs into tiles; the half-size diagonal ones come last."""
    cuts = [slice(first, min(first + size, n_samples)) for first in range(0, n_samples, size)]
    return [(a, b) for at, a in enumerate(cuts) for b in cuts[:at]] + [(a, a) for a in cuts]
