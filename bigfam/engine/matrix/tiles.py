"""Compute the products XᵀXV and XᵀU in parallel, for the standardised genotype matrix X (variants × samples).

`gram.py` calls this for each *pass* of the eigensolver, which is one product and so one read of all of X. V has a row
for each sample, and U one for each variant.

    span    a range of variants
    strip   a range of samples
    tile    the part of X in one span and one strip. It is made once, and stays on its worker for all passes
    slot    one thread that can run a task, in this process or on a worker

With one strip, a task computes XV and then Xᵀ(XV) while the genotypes are in the processor's cache, but every task
needs all of V. On a large cluster, fewer bytes are sent if the samples are divided too. A tile then needs only its own
rows of V, and a pass has two rounds: XV is summed over the tiles of each span, then Xᵀ(XV) over those of each strip.

Two options recur. `int8` rounds the columns to 8 bits, for speed. `first_half` is a mask of the variants in one half of
the genome; it asks for the product from each half separately, as [first half | second half].

Local ancestry is removed, if it is to be, by projecting the directions in `local_basis` out of XV
(`local_ancestry.py`). That basis has a row for each variant.

X is either a `PackedMatrix`, of calls packed at 2 bits each, or a matrix of real numbers. A `Result` is a tuple of
arrays.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from bigfam.engine.execution.checkpoints import Result, fingerprint
from bigfam.engine.execution.graph import Graph, Key
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.local_ancestry import remove_local_ancestry
from bigfam.engine.matrix.standardised import Matrix, PackedMatrix
from bigfam.kernels.layout import GROUP

# The fewest samples of a strip that is read from its file in every pass. Each row of a strip takes a system call. On a
# Zen 3 that added 3% to a product at 32,768 samples, and 20% at 8,192.
_MIN_UNCACHED_STRIP_SAMPLES = 2**15
# The share of the slots that may be left without a tile, so that a better number of strips can be chosen. By judgement.
_MAX_IDLE_SHARE = 0.05


@dataclass(frozen=True)
class Tile:
    """A part of X, and the matching rows of the basis of local ancestry if that is to be removed."""

    matrix: Any
    local_basis: np.ndarray | None

    def __sizeof__(self) -> int:
        """Return the bytes of the calls, at 2 bits each, so that Dask moves a task to its tile and not the reverse."""
        return self.matrix.n_variants * self.matrix.n_samples // 4


def _load_tile(tile: Tile, cache_bytes: float) -> Tile:
    """Return the tile with its calls in memory if they fit in `cache_bytes`, and otherwise unchanged."""
    fits = isinstance(tile.matrix, PackedMatrix) and tile.__sizeof__() <= cache_bytes
    return replace(tile, matrix=tile.matrix.in_memory()) if fits else tile


def _gram_times(tile: Tile, operands: Any, *, return_xv: bool, first_half: np.ndarray | None, int8: bool) -> Result:
    """Return XᵀXV and XV for a tile that has all the samples. `operands` is V, prepared for the kernels."""
    return tile.matrix.gram_times(
        operands, return_xv=return_xv, local_basis=tile.local_basis, first_half=first_half, int8=int8
    )


def _times(tile: Tile, operands: Any) -> Result:
    """Return one tile's term of XV."""
    product = tile.matrix.times(operands)
    return (product if tile.local_basis is None else remove_local_ancestry(tile.local_basis, product),)


def _transposed_times(
    tile: Tile, u_rows: Result, *, return_u: bool, first_half: np.ndarray | None, int8: bool
) -> Result:
    """Return one tile's term of XᵀU, and its span's rows of U (none without `return_u`). `u_rows` is (those rows,)."""
    (columns,) = u_rows
    return tile.matrix.transposed_times(columns, first_half, int8), columns if return_u else columns[:0]


def to_float32(result: Result) -> Result:
    """Convert a result to single precision, which halves the bytes that are sent to the client."""
    return tuple(values.astype(np.float32) for values in result)


def count_strips(n_samples: int, n_variants: int, slots: int, min_strip_samples: int = GROUP) -> int:
    """Return the number of strips with which a pass sends the fewest rows between tasks, and uses nearly all slots.

    A row is one of V, XV or XᵀXV. There are slots // strips spans, and each costs a row for every sample. Each strip
    after the first costs two for every variant: its term of XV is sent to be summed, and the sum is sent back.
    """

    def rows_sent(n_strips: int) -> int:
        n_spans = slots // n_strips
        return n_spans * n_samples + 2 * (n_strips - 1) * n_variants

    candidates = range(1, min(slots, max(n_samples // min_strip_samples, 1)) + 1)
    return min((n_strips for n_strips in candidates if slots % n_strips <= _MAX_IDLE_SHARE * slots), key=rows_sent)


@dataclass(frozen=True)
class Tiles:
    """X, divided into tiles.

    Attributes
    ----------
    local_basis : the basis of the local ancestry that `gram_times` removes (`local_ancestry.py`), or None.
    cache_bytes : the bytes of calls that each slot may keep in memory, divided among its tiles. A tile that exceeds
        its part is read again in each pass.
    always_two_rounds : whether every pass has two rounds anyway, as in `variant_gram.py`. Strips then cost no extra
        read of the genotypes, so local threads use them too.
    """

    runner: Runner
    matrix: Matrix
    local_basis: np.ndarray | None
    cache_bytes: float
    always_two_rounds: bool = False

    @cached_property
    def _n_slots(self) -> int:
        """The slots at the first pass. The tiles stay the same if workers later come or go."""
        return self.runner.slots

    @cached_property
    def _n_used_slots(self) -> int:
        return self.runner.useful_slots(self.matrix.n_variants * self.matrix.n_samples)

    @cached_property
    def strips(self) -> list[slice]:
        """The ranges of samples. Each starts at a multiple of `GROUP`, the samples that the kernels take at a time."""
        n_samples, n_variants, n_strips = self.matrix.n_samples, self.matrix.n_variants, 1
        if isinstance(self.matrix, PackedMatrix) and (self.runner.client or self.always_two_rounds):
            min_strip_samples = GROUP if self.runner.client else _MIN_UNCACHED_STRIP_SAMPLES
            n_strips = count_strips(n_samples, n_variants, self._n_used_slots, min_strip_samples)
        edges = np.linspace(0, -(-n_samples // GROUP), n_strips + 1).astype(int) * GROUP
        return [slice(start, min(stop, n_samples)) for start, stop in pairwise(edges.tolist())]

    @cached_property
    def spans(self) -> list[slice]:
        """The ranges of variants."""
        n_strips = len(self.strips)
        n_samples, n_slots = self.matrix.n_samples // n_strips, self._n_used_slots // n_strips
        return self.runner.spans(self.matrix.n_variants, n_samples, n_slots)

    @property
    def _n_tiles(self) -> int:
        return len(self.spans) * len(self.strips)

    def slot(self, span_index: int, strip_index: int) -> int:
        """Return a tile's slot. A strip's tiles get adjacent slots, as they have the largest results to sum."""
        return (strip_index * len(self.spans) + span_index) * self._n_slots // self._n_tiles

    @cached_property
    def _tiles(self) -> dict[tuple[int, int], Any]:
        """The tiles on their workers, as inputs for later graphs, by (span index, strip index)."""
        graph, keys = Graph(), {}
        cache_bytes_per_tile = self.cache_bytes * min(self._n_slots / self._n_tiles, 1)
        for strip_index, strip in enumerate(self.strips):
            strip_matrix = self.matrix if len(self.strips) == 1 else self.matrix.samples(strip)
            for span_index, span in enumerate(self.spans):
                tile = Tile(strip_matrix.variants(span), None if self.local_basis is None else self.local_basis[span])
                slot = self.slot(span_index, strip_index)
                keys[span_index, strip_index] = graph.add(partial(_load_tile, tile, cache_bytes_per_tile), slot=slot)
        return dict(zip(keys, self.runner.persist(graph, list(keys.values())), strict=True))

    @cached_property
    def fingerprint(self) -> str:
        """The hash of X, computed once, which goes into the name under which a pass is saved for a resumed run."""
        return fingerprint(self.matrix, self.local_basis) if self.runner.checkpoints else ""

    def _add_tile_task(self, graph: Graph, span_index: int, strip_index: int, function: Any, columns: Key) -> Key:
        """Add the task `function(tile, columns)` on the tile's slot."""
        tile = self._tiles[span_index, strip_index]
        return graph.add(function, tile, columns, slot=self.slot(span_index, strip_index))

    def _by_span(self, mask: np.ndarray | None) -> list[np.ndarray | None]:
        """Return each span's part of a mask of the variants."""
        return [None if mask is None else mask[span] for span in self.spans]

    def add_times_tasks(self, graph: Graph, operands_by_strip: list[Key]) -> list[list[Key]]:
        """Add the tasks of XV, and return their keys by span and strip."""
        return [
            [
                self._add_tile_task(graph, span_index, strip_index, _times, operands)
                for strip_index, operands in enumerate(operands_by_strip)
            ]
            for span_index in range(len(self.spans))
        ]

    def _add_transposed_tasks(
        self, graph: Graph, u_by_span: list[Key], first_half: np.ndarray | None, *, return_u: bool, int8: bool
    ) -> list[list[Key]]:
        """Add the tasks of XᵀU, and return their keys by strip and span. Only those of strip 0 can return U."""
        tasks_by_strip: list[list[Key]] = [[] for _ in self.strips]
        for strip_index, tasks in enumerate(tasks_by_strip):
            for span_index, mask in enumerate(self._by_span(first_half)):
                function = partial(
                    _transposed_times, return_u=return_u and strip_index == 0, first_half=mask, int8=int8
                )
                tasks.append(self._add_tile_task(graph, span_index, strip_index, function, u_by_span[span_index]))
        return tasks_by_strip

    def add_score_tasks(
        self, graph: Graph, columns: np.ndarray, int8: bool, first_half: np.ndarray | None = None
    ) -> list[list[Key]]:
        """Add the tasks of XᵀU for U = `columns`, which the client has, and return their keys by strip and span."""
        u_by_span = [graph.add_constant((columns[span],)) for span in self.spans]
        return self._add_transposed_tasks(graph, u_by_span, first_half, return_u=False, int8=int8)

    def _run_and_sum(self, label: str, graph: Graph, tasks_by_strip: list[list[Key]], float32: bool = False) -> Result:
        """Run the graph, sum each strip's results over the spans, and stack the strips.

        The tasks' second arrays are not summed, but concatenated over the spans of the first strip.
        With `float32`, only the complete sums are rounded, so that the result does not depend on the number of workers.
        """
        roots = [graph.add_reduction(tasks, to_float32 if float32 else None) for tasks in tasks_by_strip]
        by_strip = self.runner.run_pass(label, graph, tasks_by_strip[-1], roots, self.spans)
        if len(by_strip) == 1:
            return by_strip[0]
        return np.concatenate([result[0] for result in by_strip]), by_strip[0][1]

    def gram_times(
        self, label: str, columns: np.ndarray, *, return_xv: bool, int8: bool, first_half: np.ndarray | None = None
    ) -> Result:
        """Return XᵀXV and XV for V = `columns`, with any local ancestry removed from X. They are float32 if V is.

        Without `return_xv`, the second array has no rows. `label` names the progress bar.
        """

        def compute() -> Result:
            graph = Graph()
            operands = [graph.add(partial(self.matrix.prepare, columns[strip], int8)) for strip in self.strips]
            if len(self.strips) == 1:
                tasks = []
                for span_index, mask in enumerate(self._by_span(first_half)):
                    function = partial(_gram_times, return_xv=return_xv, first_half=mask, int8=int8)
                    tasks.append(self._add_tile_task(graph, span_index, 0, function, operands[0]))
                tasks_by_strip = [tasks]
            else:
                xv_by_span = [graph.add_reduction(terms) for terms in self.add_times_tasks(graph, operands)]
                tasks_by_strip = self._add_transposed_tasks(
                    graph, xv_by_span, first_half, return_u=return_xv, int8=int8
                )
            return self._run_and_sum(label, graph, tasks_by_strip, float32=columns.dtype == np.float32)

        return self.runner.checkpointed(compute, self.fingerprint, _gram_times, columns, return_xv, int8, first_half)

    def transposed_times(self, label: str, columns: np.ndarray, first_half: np.ndarray | None = None) -> np.ndarray:
        """Return XᵀU for U = `columns`. Local ancestry is not removed from this product."""

        def compute() -> Result:
            graph = Graph()
            return self._run_and_sum(label, graph, self.add_score_tasks(graph, columns, False, first_half))

        return self.runner.checkpointed(compute, self.fingerprint, _transposed_times, columns, first_half)[0]


def transposed_times(runner: Runner, label: str, matrix: Matrix, columns: np.ndarray) -> np.ndarray:
    """Return XᵀU for U = `columns`, if X is needed for no other product. Strips then cost no extra read."""
    return Tiles(runner, matrix, None, cache_bytes=0, always_two_rounds=True).transposed_times(label, columns)
