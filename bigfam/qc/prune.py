"""LD pruning: choose the variants for the PCA so that no two nearby ones are strongly correlated.

Variants are visited in genome order. One is kept unless its r² with a kept variant in the window before it exceeds the
threshold. The kernel in `kernels/linkage.py` does that. Pruning is for the PCA: kinship is estimated from the unpruned
variants.

This module divides the genome into equal spans, one for each Dask task. The decision on a variant depends only on its
*predecessors*, the kept variants in the window before it. Each span is first pruned as if its first variant had none.
It is then pruned again from its start, with the predecessors that the span before it left, until it reaches a variant
whose predecessors are the same as before. That usually takes a window or two, and the later decisions cannot change.
This is repeated until no span's predecessors change, so the result is exactly that of a single task.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls
from bigfam.kernels.layout import BLOCK
from bigfam.kernels.linkage import Pruner

# A variant is compared with at most this many kept variants. With placeholder positions a whole contig lies in one
# window, and this limit keeps the work linear. A judgement: a higher one costs time and memory.
WINDOW_VARIANTS = 500
# `chance_r2` lets this share of unlinked variants be pruned by chance. It is the conventional significance level.
_CHANCE_PRUNING_RATE = 0.05
# Spans for each slot, or task that can run at once. A judgement: more balance the load better, but the start of each is
# pruned twice.
_SPANS_PER_SLOT = 2
# A span is at least this many times as long as the mean window, and has at least this many variants. Both are
# judgements, which keep the part that is pruned twice small.
_MIN_SPAN_WINDOWS = 8
_MIN_SPAN_VARIANTS = 256
# Variants that are read at a time when a span is pruned again. A judgement: a few windows of array data.
_REPEAT_BLOCK_VARIANTS = 32


@dataclass(frozen=True)
class _Genome:
    """The variants in genome order, with their `positions` on one axis, and the settings of pruning."""

    calls: Calls
    positions: np.ndarray
    window_sizes: np.ndarray  # for each variant, the most predecessors that it can have
    max_r2: float
    window_bases: int

    def predecessors(self, kept: np.ndarray, variant: int) -> np.ndarray:
        """Return those of the ascending indexes `kept` with which `variant` is compared."""
        first_in_window = np.searchsorted(self.positions, self.positions[variant] - self.window_bases)
        start, stop = np.searchsorted(kept, [first_in_window, variant])
        return kept[max(start, stop - self.window_sizes[variant]) : stop]


class _Span(NamedTuple):
    """The variants from `start` to `stop`, to be pruned with the given `predecessors` of the first.

    `earlier` is the result of `_prune_span` with other predecessors, or None if the span has not been pruned yet.
    """

    start: int
    stop: int
    predecessors: np.ndarray
    earlier: np.ndarray | None


def _prune_span(span: _Span, genome: _Genome) -> Result:
    """Prune a span in one task. Return a 1-tuple with the indexes of its predecessors and then of its kept variants."""
    start, stop, predecessors, earlier = span
    max_predecessors = int(genome.window_sizes[start:stop].max())
    pruner = Pruner(genome.calls.n_samples, genome.max_r2, genome.window_bases, max_predecessors)
    # The predecessors were compared with each other when they were kept, so they are all kept again.
    variants, kept = np.concatenate([predecessors, np.arange(start, stop)]), predecessors[:0]
    for rows, block in genome.calls.variants(variants).blocks(BLOCK if earlier is None else _REPEAT_BLOCK_VARIANTS):
        kept = np.concatenate([kept, variants[rows][pruner.push(block, genome.positions[variants[rows]])]])
        if earlier is not None and len(predecessors) < rows.stop < len(variants):
            following = variants[rows.stop]
            if np.array_equal(genome.predecessors(kept, following), genome.predecessors(earlier, following)):
                return (np.concatenate([kept, earlier[earlier >= following]]),)
    return (kept,)


def _positions_on_one_axis(variants: Variants, window_bases: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the genome order, and the positions in that order with all contigs laid end to end.

    Contigs are placed just over a window apart, so that one task can prune many small ones. Longer gaps within a contig
    are shortened to that distance too.
    """
    order = variants.genome_order()
    steps = np.minimum(np.diff(variants.position[order]), window_bases + 1)
    steps[np.diff(variants.contig_codes[0][order]) != 0] = window_bases + 1  # where the contig changes
    return order, np.concatenate([[0], np.cumsum(steps)])


def _window_sizes(positions: np.ndarray, window_bases: int) -> np.ndarray:
    """Return the number of variants in the window before each variant, up to `WINDOW_VARIANTS`."""
    return np.minimum(np.arange(len(positions)) - np.searchsorted(positions, positions - window_bases), WINDOW_VARIANTS)


def chance_r2(variants: Variants, n_samples: int, window_kb: float) -> float:
    """Return the r² that one unlinked variant in twenty reaches by chance with some other variant in its window.

    In a small cohort this exceeds the usual threshold, and pruning would drop variants that are not in LD. By Fisher's
    z transformation, atanh(r) is normal with the variance 1/(samples − 3). The two-sided significance level is divided
    by the mean number of variants in a window (the Bonferroni correction).
    """
    window_bases = int(window_kb * 1000)
    positions = _positions_on_one_axis(variants, window_bases)[1]
    n_comparisons = max(float(_window_sizes(positions, window_bases).mean()), 1)
    critical_z = NormalDist().inv_cdf(1 - _CHANCE_PRUNING_RATE / n_comparisons / 2)
    return math.tanh(critical_z / math.sqrt(max(n_samples - 3, 1e-9))) ** 2


def _prune_genome(runner: Runner, genome: _Genome) -> Result:
    """Prune the spans until they agree. Return a 1-tuple with the indexes of the kept variants, some of them twice."""
    n_variants = len(genome.positions)
    min_span_variants = max(int(_MIN_SPAN_WINDOWS * genome.window_sizes.mean()), _MIN_SPAN_VARIANTS)
    slots = runner.useful_slots(n_variants * genome.calls.n_samples / _SPANS_PER_SLOT**2)
    n_spans = max(min(_SPANS_PER_SLOT * slots, n_variants // min_span_variants), 1)
    bounds = list(pairwise(np.linspace(0, n_variants, n_spans + 1).astype(int).tolist()))
    results: dict[int, np.ndarray] = {}  # the latest of each span, by its start

    def collect(span: _Span, result: Result) -> None:
        results[span.start] = result[0]

    spans = [_Span(start, stop, np.zeros(0, dtype=np.int64), None) for start, stop in bounds]
    while spans:
        # The two strings are the label and the unit of the progress bar.
        runner.for_each("LD pruning", _prune_span, spans, (genome,), collect, "regions")
        spans = []
        for (previous_start, _), (start, stop) in pairwise(bounds):
            predecessors, result = genome.predecessors(results[previous_start], start), results[start]
            if not np.array_equal(predecessors, result[result < start]):
                spans.append(_Span(start, stop, predecessors, result))
    return (np.concatenate(list(results.values())),)


def prune(runner: Runner, calls: Calls, variants: Variants, max_r2: float, window_kb: float) -> np.ndarray:
    """Return a mask of variants among which no pair within `window_kb` kilobases has an r² above `max_r2`.

    Two kept variants with `WINDOW_VARIANTS` or more kept variants between them are not compared.
    """
    window_bases = int(window_kb * 1000)
    order, positions = _positions_on_one_axis(variants, window_bases)
    genome = _Genome(calls.variants(order), positions, _window_sizes(positions, window_bases), max_r2, window_bases)
    # One checkpoint serves for any number of threads, and takes less time than one for each task.
    compute = partial(_prune_genome, replace(runner, checkpoints=None), genome)
    keep = np.zeros(len(order), dtype=bool)
    keep[order[runner.checkpointed(compute, _prune_genome, genome)[0]]] = True
    return keep
