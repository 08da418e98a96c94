"""Estimate the shares of the genome that a pair has identical by descent (IBD), from unphased calls.

    ibd1    the share of the genome in segments in which the two samples have one haplotype in common
    ibd2    the share in segments in which they have both haplotypes in common

Common ancestry raises allele sharing a little everywhere, whereas a recent common ancestor leaves long segments
without opposite homozygotes. The segments need no adjustment for ancestry, so `classify.py` checks PC-Relate against
them.

Up to 32,768 variants are chosen along the genome, and cut into windows of 32. For each pair and window, the compiled
kernel (`bigfam.kernels.ibd`) counts

    opposite homozygotes    which within a segment come only from genotype errors
    unequal calls           a heterozygote against a homozygote, which in IBD2 come only from genotype errors

It then fits a hidden Markov model (HMM) with the states IBD0, IBD1 and IBD2 to each pair's counts, by
expectation–maximisation (EM). The ends of segments are missed, so the shares are a little low, more so with few
variants. The constants below were chosen by judgement, with the cohorts of docs/validation.md in view.

A `PackedMatrix` holds the calls, at 2 bits each, and each variant's `mean` genotype. A slot is one of the
threads that run tasks, and a task's `Result` is a tuple of arrays.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.data.pairs import MIN_SECOND_DEGREE_KINSHIP, Pairs
from bigfam.data.relationships import MIN_GENOME_WIDE_IBD
from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.graph import Graph
from bigfam.engine.execution.runner import Runner, strips
from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.kernels import ibd as kernel
from bigfam.kernels import planes
from bigfam.relatives.kinship.king import paired_blocks
from bigfam.relatives.search.thinning import evenly_spaced, expected_heterozygosity

# With fewer windows than this (1,024 variants), a window is as long as a chromosome, and no segments are estimated.
_MIN_WINDOWS = 32
# The most windows, which are then about 3 cM each in humans. Further variants would be in LD with those that are used.
_MAX_WINDOWS = 1024
# Inbred lines have about six times as many opposite homozygotes as outbred samples, so a window needs fewer variants.
# Theirs are halved, down to the second number of variants, while the genome has fewer windows than the first. With 32
# of 4,000 variants in a window, a third of sister lines' segments were lost in the windows at their ends.
_MIN_WINDOWS_FOR_LINES = 384
_MIN_WINDOW_SIZE = 8
# The number of times along the genome that the HMM draws its state anew, possibly the same one, from the pair's shares
# of the states: once every 25 cM in humans.
_STATE_DRAWS_PER_GENOME = 140
# Segments are not estimated for a pair whose kinship, by both PC-Relate and KING-robust, is below this: the lower
# bound of the fifth degree.
_MIN_KINSHIP = 2**-6.5

# The next constants start and limit the HMM's mean counts in a window. For opposite homozygotes, the unit is the number
# expected of an unrelated pair. For unequal calls, it is the number of heterozygous calls expected of one sample.

# The most that genotype errors can give within a segment. Without this limit, any pair would fit as IBD throughout.
_MAX_ERROR_COUNT = 0.3
# The least that they give is one unit divided by this. That keeps a single error from ending a segment.
_MIN_ERROR_COUNT_DIVISOR = 500
# EM's starting value for the opposite homozygotes in a segment.
_START_OPPOSITE_IN_SEGMENT = 0.02
# EM's starting value for the unequal calls in IBD2.
_START_UNEQUAL_IN_IBD2 = 0.1
# The fewest opposite homozygotes in IBD0. Genetic drift, or parents from two populations, make them rarer, but not
# rarer than this.
_MIN_OPPOSITE_IN_IBD0 = 0.5
# The fewest unequal calls in IBD1. Inbred lines have hardly any, so this makes their segments IBD2, as they should be.
_MIN_UNEQUAL_IN_IBD1 = 0.6
# The fewest unequal calls in IBD0, as a count per window. It keeps that mean positive for inbred lines.
_MIN_UNEQUAL_COUNT = 0.05

# A pair's opposite homozygotes are clustered along the genome if `Segments.clustering` exceeds this z-score.
MIN_CLUSTERING_Z = 3.0
# One pair above this z-score shows that the variants are in genome order. It is higher, as all pairs are tested.
_GENOME_ORDER_Z = 6.0
# The variants are taken to be out of order if at least this many pairs of relatives should show clustering ...
_MIN_PAIRS_TO_TEST_ORDER = 10
# ... and this quantile of their z-scores is below `MIN_CLUSTERING_Z`.
_ORDER_TEST_QUANTILE = 0.9
# With more pairs than this, the order is first tested on a few thousand, as the rest may not be worth computing.
_MAX_PAIRS_WITHOUT_PILOT = 100_000

# One reading of the calls counts the windows of this many pairs, and of one more for every `_SAMPLES_PER_FURTHER_PAIR`
# samples. A pair's counts take up to 2 kB. Chosen by judgement, so that counting needs about the memory that the
# filters did, and reading takes less time than fitting.
_MIN_PAIRS_PER_READING = 8192
_SAMPLES_PER_FURTHER_PAIR = 10
# The fewest and the most pairs that one task fits. Chosen by judgement: they take 10 ms and 0.1 s.
_MIN_PAIRS_PER_TASK = 128
_MAX_PAIRS_PER_TASK = 2048


@dataclass(frozen=True)
class Segments:
    """The IBD segments of some pairs. Each field has one value a pair, and is 0 if no segments were estimated.

    Attributes
    ----------
    ibd1, ibd2
        The shares of the genome with one, and with two, haplotypes in common.
    clustering
        A z-score for the autocorrelation of opposite homozygotes between adjacent windows. It is large if they are
        absent from some stretches and present in others, as for relatives who share part of the genome.
    """

    ibd1: np.ndarray
    ibd2: np.ndarray
    clustering: np.ndarray

    @classmethod
    def none(cls, n_pairs: int) -> Self:
        """Return the result for pairs without segments."""
        return cls(*np.zeros((3, n_pairs)))

    @property
    def kinship(self) -> np.ndarray:
        """The kinship that the segments imply for outbred samples."""
        return self.ibd1 / 4 + self.ibd2 / 2

    @property
    def shows_genome_order(self) -> bool:
        """Whether some pair's clustering is so strong that the variants must be in the order of the genome."""
        return bool((self.clustering > _GENOME_ORDER_Z).any())


def _window_size(n_variants: int, are_inbred_lines: bool) -> int:
    """Return the number of variants in a window."""
    size = kernel.WINDOW
    while are_inbred_lines and size > _MIN_WINDOW_SIZE and n_variants // size < _MIN_WINDOWS_FOR_LINES:
        size //= 2
    return size


def _window_variants(matrix: PackedMatrix, variants: Variants, window_size: int) -> PackedMatrix:
    """Select the variants of the windows, in genome order: the most heterozygous variant of each bin.

    The bins are runs of consecutive variants of nearly equal number, one for each variant that is needed. The
    kernel's windows have a fixed size, so each variant of a smaller window is repeated to fill one.
    """
    genome_order = variants.genome_order()
    n_bins = min(len(genome_order) // window_size, _MAX_WINDOWS) * window_size
    bin_of_variant = np.arange(len(genome_order)) * n_bins // len(genome_order)
    best_first_in_bin = np.lexsort((-expected_heterozygosity(matrix.mean[genome_order]), bin_of_variant))
    bin_starts = np.searchsorted(bin_of_variant, np.arange(n_bins))
    return matrix.variants(genome_order[best_first_in_bin[bin_starts]].repeat(kernel.WINDOW // window_size))


def _emission_means(
    counts: np.ndarray, mean_genotype: np.ndarray, window_size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the starting values, lower bounds and upper bounds of the HMM's mean counts in a window.

    `counts` is (pairs, windows, 2): opposite homozygotes and unequal calls, or `TOO_FEW_CALLS` for a window with many
    missing calls. `mean_genotype` is twice each variant's allele frequency. Each result is (pairs, 5), with the columns
    in the kernel's order: opposite homozygotes in IBD0 and in a segment, and unequal calls in IBD0, IBD1 and IBD2.
    """
    # The expected counts in a window, from the cohort's allele frequencies.
    variant_heterozygosity, ones = expected_heterozygosity(mean_genotype), np.ones(len(counts))
    expected_opposite = window_size * (variant_heterozygosity**2).mean() / 2 * ones
    expected_hets = window_size * variant_heterozygosity.mean() * ones

    # The pair's own mean counts, over the windows with enough calls.
    is_called = counts[..., kernel.OPPOSITE] != kernel.TOO_FEW_CALLS
    n_called = np.maximum(np.count_nonzero(is_called, axis=1), 1)
    mean_opposite, mean_unequal = (
        (counts[..., column] * is_called).sum(axis=1) / n_called for column in (kernel.OPPOSITE, kernel.HET_HOM)
    )

    # If errors can explain all of a pair's opposite homozygotes, start from there. EM would be slow to get there.
    max_opposite_errors = _MAX_ERROR_COUNT * expected_opposite
    opposite_errors = np.maximum(
        mean_opposite * (mean_opposite < max_opposite_errors), _START_OPPOSITE_IN_SEGMENT * expected_opposite
    )
    unequal_ibd0 = np.maximum(mean_unequal, _MIN_UNEQUAL_COUNT)
    unequal_ibd1 = np.maximum(unequal_ibd0, _MIN_UNEQUAL_IN_IBD1 * expected_hets)
    start_lower_upper = [
        (expected_opposite, _MIN_OPPOSITE_IN_IBD0 * expected_opposite, np.inf * ones),
        (opposite_errors, expected_opposite / _MIN_ERROR_COUNT_DIVISOR, max_opposite_errors),
        (unequal_ibd0, unequal_ibd0, unequal_ibd0),  # fixed
        (unequal_ibd1, unequal_ibd1, unequal_ibd1),  # fixed
        (
            _START_UNEQUAL_IN_IBD2 * expected_hets,
            expected_hets / _MIN_ERROR_COUNT_DIVISOR,
            _MAX_ERROR_COUNT * expected_hets,
        ),
    ]
    start, lower, upper = (np.column_stack(columns) for columns in zip(*start_lower_upper, strict=True))
    return start, lower, upper


def _clustering_z(opposite_counts: np.ndarray) -> np.ndarray:
    """Return a z-score for the lag-one autocorrelation of each pair's (pairs, windows) opposite homozygotes.

    The square root evens out the variance of the counts. Without segments the autocorrelation has a standard error of
    1/√windows.
    """
    is_called = opposite_counts != kernel.TOO_FEW_CALLS
    n_called = np.maximum(np.count_nonzero(is_called, axis=1), 1).astype(np.float32)
    deviations = np.sqrt(opposite_counts * is_called, dtype=np.float32)
    deviations -= (deviations.sum(axis=1) / n_called)[:, None]
    deviations *= is_called
    lag_products = np.einsum("pw,pw->p", deviations[:, 1:], deviations[:, :-1])
    squares = np.einsum("pw,pw->p", deviations, deviations)
    return lag_products / np.maximum(squares, 1e-9) * np.sqrt(n_called)


def _count_span(span: slice, calls: Calls, pairs: planes.PairedSamples) -> np.ndarray:
    """Return the (pairs, windows, 2) counts in one span of consecutive variants."""
    counts = np.empty((len(pairs.index), (span.stop - span.start) // kernel.WINDOW, 2), dtype=np.uint8)
    for block_variants, _, bits in paired_blocks(calls.variants(span), pairs):
        kernel.count_windows(bits, pairs.positions, block_variants, counts)
    return counts


def _counts_of(rows: slice, counts_by_span: list[np.ndarray]) -> np.ndarray:
    """Return the counts of some pairs in all windows."""
    return np.concatenate([counts[rows] for counts in counts_by_span], axis=1)


def _fit_counts(window_size: int, mean_genotype: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Fit the HMM to the (pairs, windows, 2) counts of some pairs. Return (3, pairs): the fields of `Segments`."""
    if (n_repeats := kernel.WINDOW // window_size) > 1:
        counts = np.where(counts == kernel.TOO_FEW_CALLS, counts, counts // n_repeats)
    start, lower, upper = _emission_means(counts, mean_genotype, window_size)
    draw_probability = -math.expm1(-_STATE_DRAWS_PER_GENOME / counts.shape[1])
    state_shares, fitted_means = kernel.fit_pairs(counts, start, lower, upper, draw_probability)
    # If the fitted error rate has reached its upper bound, the stretches have too many opposite homozygotes to be
    # segments. Without this check, about 300 more pairs would be reported in the maize cohort of docs/validation.md.
    # `OPPOSITE_SHARED` is the column for opposite homozygotes in a segment.
    has_plausible_errors = fitted_means[:, kernel.OPPOSITE_SHARED] < upper[:, kernel.OPPOSITE_SHARED]
    ibd_shares = state_shares[:, 1:].T.round(4) * has_plausible_errors
    return np.vstack([ibd_shares, _clustering_z(counts[..., kernel.OPPOSITE])])


def _count_and_fit(runner: Runner, matrix: PackedMatrix, index: np.ndarray, window_size: int) -> Result:
    """Return the (3, pairs) fields of `Segments` for (pairs, 2) sample indexes, from one reading of the calls.

    The calls are stored by variant, so each counting task takes all pairs in a span of the variants. Each fitting task
    then takes some of the pairs in all spans. One worker regroups the counts in between, as sending a part of every
    span to every fitting task would take too many tasks.
    """
    graph, slots = Graph(), runner.useful_slots(matrix.n_variants * matrix.n_samples)
    spans = runner.spans(matrix.n_variants, matrix.n_samples, slots)
    shared = [graph.add_constant(value) for value in (matrix.calls, planes.PairedSamples(index))]
    counting = [graph.add(partial(_count_span, span), *shared, slot=slot) for slot, span in enumerate(spans)]
    counts_by_span = graph.add(list, counting, slot=0)

    n_tasks = slots * math.ceil(len(index) / slots / _MAX_PAIRS_PER_TASK)
    parts = strips(0, len(index), max(math.ceil(len(index) / n_tasks), _MIN_PAIRS_PER_TASK))
    mean_genotype, fitting = graph.add_constant(matrix.mean), []
    for slot, rows in enumerate(parts):
        counts = graph.add_on_same_slot(partial(_counts_of, rows), counts_by_span)
        fitting.append(graph.add(partial(_fit_counts, window_size), mean_genotype, counts, slot=slot))
    with runner.monitor.bar("shared haplotypes", len(parts), "parts") as advance:
        watched = fitting if runner.monitor.shows_progress else []
        return tuple(runner.run(graph, watched, [graph.add(np.hstack, fitting)], lambda *_: advance(1)))


def _fit_in_parallel(runner: Runner, matrix: PackedMatrix, index: np.ndarray, window_size: int) -> np.ndarray:
    """Return the (3, pairs) fields of `Segments`, reading the calls as often as the pairs' counts fill their memory."""
    estimates = np.zeros((3, len(index)))
    for rows in strips(0, len(index), _MIN_PAIRS_PER_READING + matrix.n_samples // _SAMPLES_PER_FURTHER_PAIR):
        compute = partial(_count_and_fit, runner, matrix, index[rows], window_size)
        (estimates[:, rows],) = runner.checkpointed(compute, _count_and_fit, matrix, index[rows], window_size)
    return estimates


def _variants_are_out_of_order(pairs: Pairs, segments: Segments) -> bool:
    """Say whether the variants' positions are unrelated to their true order, as when they are placeholders.

    Siblings and second-degree relatives share only part of the genome, so their opposite homozygotes must be clustered.
    The order is wrong if hardly any such pair shows that.
    """
    is_close = np.minimum(pairs.kinship, pairs.king) > MIN_SECOND_DEGREE_KINSHIP
    # Duplicates, and a parent and child, are IBD nearly everywhere, and so are left out.
    should_cluster = is_close & (segments.ibd1 + segments.ibd2 < MIN_GENOME_WIDE_IBD)
    if np.count_nonzero(should_cluster) < _MIN_PAIRS_TO_TEST_ORDER:
        return False
    return bool(np.quantile(segments.clustering[should_cluster], _ORDER_TEST_QUANTILE) < MIN_CLUSTERING_Z)


def estimate_segments(
    runner: Runner, matrix: PackedMatrix, variants: Variants, pairs: Pairs, are_inbred_lines: bool = False
) -> Segments:
    """Estimate each pair's IBD segments.

    `pairs.kinship` is PC-Relate's estimate, and `pairs.king` that of KING-robust. The result is 0 for a pair that is
    beyond the fifth degree by both, and for all pairs if the variants are too few or out of order.
    `are_inbred_lines` says that most of the samples have hardly any heterozygous calls.
    """
    if matrix.n_variants < _MIN_WINDOWS * kernel.WINDOW:
        return Segments.none(len(pairs))
    window_size = _window_size(matrix.n_variants, are_inbred_lines)
    window_matrix = _window_variants(matrix, variants, window_size)
    close_rows = np.flatnonzero(np.fmax(pairs.kinship, pairs.king) >= _MIN_KINSHIP)
    rounds = [close_rows]
    if len(close_rows) > _MAX_PAIRS_WITHOUT_PILOT:
        pilot_rows = close_rows[evenly_spaced(len(close_rows), _MIN_PAIRS_PER_READING)]
        rounds = [pilot_rows, close_rows]
    estimates = np.zeros((3, len(pairs)))
    for rows in rounds:
        estimates[:, rows] = _fit_in_parallel(runner, window_matrix, pairs.index[rows], window_size)
        if _variants_are_out_of_order(pairs.take(rows), Segments(*estimates[:, rows])):
            return Segments.none(len(pairs))
    return Segments(*estimates)
