"""The adjusted screen: find the pairs whose PC-Relate kinship may reach a threshold, whatever the order of variants.

"Adjusted" means adjusted for ancestry, and `bigfam.relatives.adjusted` runs it once ancestry has been fitted. It runs
on all pairs if the faster search by IBD segments is not used. Otherwise it runs only on the pairs of a random subset of
the samples, as a check of that search (the *audit*), and of the samples that the search cannot handle (see
`audit.py`). The pairs that remain are the *candidates*, whose kinship is then computed in full.

With genotypes g, individual-specific allele frequencies μ and v = μ(1 − μ), PC-Relate's kinship (Conomos et al. 2016)
is Σ(gᵢ − 2μᵢ)(gⱼ − 2μⱼ) / (4·Σ√(vᵢvⱼ)). Its numerator is Σzᵢzⱼ, where z = g − mean, minus a term of low rank that
ancestry explains. So the kinship reaches the threshold when Σzᵢzⱼ reaches a *bound* of low rank, and the sequential
test of `screen.py` applies with that bound in place of KING's: it reads a random subset of the variants, and after
every 1,024 (a *look*) discards the pairs that are `DISCARD_MARGIN` standard errors below the bound.

A *tile* is a rectangle of the samples × samples matrix. The compiled kernel keeps a tile's samples in a permuted,
padded order, and a sample's position in that order is its *slot*. A `TileSide` holds a tile's rows or its columns:
first their calls, in groups of `LANES` slots, and then their per-sample terms. A `ScreenDesign` holds the calls at the
drawn variants, and every sample's terms of the bound.
"""

import math

import numpy as np

from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner, strips, triangle
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.kernels import planes
from bigfam.kernels import screen as kernel
from bigfam.kernels.layout import GROUP, LANES, round_up
from bigfam.relatives.kinship.pcrelate import Frequencies, SmallSampleCorrection
from bigfam.relatives.search import screen
from bigfam.relatives.search.screen import ScreenDesign, Tile, TileSide
from bigfam.relatives.search.thinning import expected_heterozygosity

# The smallest ratio of Σ√(vᵢvⱼ) to √(Σvᵢ·Σvⱼ) that is allowed for. The ratio is 1 for two samples of one ancestry, and
# lower if they differ. Chosen by judgement: a smaller value loses fewer such relatives, and keeps more unrelated pairs.
_MIN_DENOMINATOR_RATIO = 0.85
# The smallest fraction of `DISCARD_MARGIN` that is applied. Even after reading every variant, the screen differs from
# PC-Relate, which leaves out missing calls and calls whose μ is near 0 or 1. Chosen by judgement.
_MIN_MARGIN_FRACTION = 0.35
# The screen reads enough variants for a pair of the median sample and the sample at this quantile of genotype variance.
# Chosen by judgement, to cover a minority of 1%.
_HIGH_VARIANCE_QUANTILE = 0.99
# The largest genotype variance allowed for, as a multiple of that under Hardy–Weinberg: that of a fully inbred line.
_MAX_VARIANCE_RATIO = 2


def _design_screen(
    runner: Runner,
    matrix: PackedMatrix,
    moments: np.ndarray,
    frequencies: Frequencies,
    threshold: float,
    margin: float,
    correction: SmallSampleCorrection | None,
) -> ScreenDesign:
    """Build the low-rank bound on the mean of zᵢzⱼ, and draw the variants on which to test it.

    With sᵢ = √(4·mean(vᵢ)), call rate cᵢ and leverage hᵢ in the regression that gives μ, the bound is

        _MIN_DENOMINATOR_RATIO·threshold·sᵢcᵢ·sⱼcⱼ  −  sᵢ√hᵢ·sⱼ√hⱼ  +  the part of the mean that ancestry explains.

    The second term lowers the bound because PC-Relate's small-sample correction, which `pcrelate.py` applies later,
    can add about √(hᵢhⱼ) to the kinship. Without this term, 59 of 844 pairs were lost in a cohort of 100 sheep. With
    few training samples that term passes nearly every pair, so if the `correction` is known, it is used instead.
    """
    # Inbred lines and a distant minority have more variable genotypes, so their pairs need more variants. Without this,
    # half of the candidates in a cohort mostly from one continent were unrelated pairs of its most distant minority.
    variance_ratio = moments[kernel.MEAN_SQUARE] / expected_heterozygosity(matrix.mean).mean()
    median_ratio, high_ratio = np.quantile(variance_ratio, [0.5, _HIGH_VARIANCE_QUANTILE])
    error_inflation = np.sqrt(median_ratio * high_ratio).clip(1, _MAX_VARIANCE_RATIO)
    drawn = screen.sample_variants(matrix, _MIN_DENOMINATOR_RATIO * threshold / error_inflation, margin)

    scale = np.sqrt(4 * frequencies.mean_variance())
    threshold_factor = scale * np.sqrt(_MIN_DENOMINATOR_RATIO * threshold) * moments[kernel.CALL_RATE]
    if correction is None:
        correction_left = (scale * np.sqrt(frequencies.leverage))[None]
        correction_right = -correction_left
    else:
        scale = scale * moments[kernel.CALL_RATE] / np.sqrt(correction.variance_ratio)
        correction_left = scale * np.vstack([correction.basis.T, correction.loss.T])
        correction_right = -scale * np.vstack([correction.loss.T, correction.basis.T])
    # The part of the mean of zᵢzⱼ that ancestry explains is basisᵢ·absorbedⱼ + absorbedᵢ·basisⱼ. `basis` holds the
    # regressors that give μ, and `absorbed` is defined by that identity at the drawn variants.
    basis, absorbed = frequencies.basis.T, frequencies.ancestry_term(runner, matrix, np.sort(drawn)).T
    left_factors = [threshold_factor, correction_left, basis, absorbed]
    right_factors = [threshold_factor, correction_right, absorbed, basis]
    bound_factors = np.vstack([*left_factors, *right_factors], dtype=np.float32)

    # The kernel scales the whole bound by the call rates. The ancestry term already reflects the missing calls, so the
    # rates are applied to the first term only, above, and the kernel is given rates of 1.
    moments = moments.copy()
    moments[kernel.CALL_RATE] = 1
    return ScreenDesign(matrix.calls.variants(drawn), matrix.mean[drawn], moments, bound_factors)


def _margins(design: ScreenDesign, n_variants: int, margin: float) -> np.ndarray:
    """Return the standard errors by which a pair must fall short at each look to be discarded.

    Variants are drawn without replacement from all `n_variants`, so `margin` is multiplied by the finite population
    correction, √(1 − variants read / `n_variants`).
    """
    variants_read = kernel.VARIANTS_PER_LOOK * np.arange(1, design.calls.n_variants // kernel.VARIANTS_PER_LOOK + 1)
    return margin * np.maximum(np.sqrt(1 - variants_read / n_variants), _MIN_MARGIN_FRACTION)


def _remaining_slots(rows: TileSide, columns: TileSide, margins: np.ndarray, max_pairs: int) -> np.ndarray | None:
    """Return the (pairs, 2) slots of the pairs that the screen does not discard, or None if they exceed `max_pairs`."""
    n_slot_pairs = LANES * len(rows[0]) * LANES * len(columns[0])
    unused_threshold = 0  # the threshold is a part of the bound
    return kernel.screen(rows, columns, unused_threshold, margins, min(max_pairs, n_slot_pairs))


def _screen_tile(tile: Tile, design: ScreenDesign, margins: np.ndarray, max_pairs: int) -> Result:
    """Return the candidate pairs of one tile, or an empty tuple if they exceed `max_pairs`."""
    rows = screen.prepare_side(tile[0], design)
    columns = rows if tile[0] == tile[1] else screen.prepare_side(tile[1], design)
    slots = _remaining_slots(rows, columns, margins, max_pairs)
    return () if slots is None else (screen.slots_to_samples(tile, slots),)


def _screen_against_strip(
    strip: slice, row_samples: np.ndarray, rows: TileSide, design: ScreenDesign, margins: np.ndarray, max_pairs: int
) -> Result:
    """Return the candidate pairs between `row_samples` and a range of samples, or an empty tuple if too many."""
    slots = _remaining_slots(rows, screen.prepare_side(strip, design), margins, max_pairs)
    if slots is None:
        return ()
    row, column = planes.swap_samples_and_slots(slots).T
    is_not_padding = (row < len(row_samples)) & (column < strip.stop - strip.start)
    pairs = np.column_stack([row_samples[row[is_not_padding]], column[is_not_padding] + strip.start])
    return (pairs[pairs[:, 0] != pairs[:, 1]],)


def _prepare_part(part: slice, samples: np.ndarray, design: ScreenDesign) -> Result:
    """Return the `TileSide` of a part of `samples`."""
    return screen.prepare_side(samples[part], design)


def _prepare_in_parallel(runner: Runner, samples: np.ndarray, design: ScreenDesign) -> TileSide:
    """Return the `TileSide` of some samples, joined from parts of whole groups of 256."""
    parts = strips(0, len(samples), round_up(math.ceil(len(samples) / runner.slots), GROUP))
    side_by_start: dict[int, Result] = {}

    def store(part: slice, side: Result) -> None:
        side_by_start[part.start] = side

    runner.for_each("audit", _prepare_part, parts, (samples, design), store)
    bit_planes, terms = map(np.concatenate, zip(*(side_by_start[part.start] for part in parts), strict=True))
    return bit_planes, terms


def screen_adjusted(
    runner: Runner,
    plan: MemoryPlan,
    matrix: PackedMatrix,
    moments: np.ndarray,
    frequencies: Frequencies,
    threshold: float,
    chosen: np.ndarray | None = None,
    first_new: int = 0,
    margin: float = screen.DISCARD_MARGIN,
    correction: SmallSampleCorrection | None = None,
) -> np.ndarray:
    """Return the (pairs, 2) sample indexes of the pairs whose PC-Relate kinship may reach `threshold`.

    If no screen is possible, because the threshold is not positive or there are fewer variants than one look reads,
    every pair is returned. A `BigfamError` is raised if the pairs do not fit in memory.

    Parameters
    ----------
    matrix
        The calls at 2 bits each, with each variant's mean genotype.
    moments
        (5, samples), from `screen.sample_moments`: each sample's mean of z², call rate and other such statistics.
    frequencies
        The individual-specific allele frequencies.
    chosen
        If given, only the pairs between a sample at one of these indexes and a sample from `first_new` on are screened.
        A pair of two chosen samples can then be returned twice.
    first_new
        Only pairs that include a sample of this index or higher are screened. With `relate --against`, the samples
        before it are the existing cohort.
    margin
        The standard errors by which a pair must fall below the bound to be discarded.
    correction
        PC-Relate's correction for a small training set, if it is known already.
    """
    n_samples = matrix.n_samples
    if threshold <= 0 or matrix.n_variants < kernel.VARIANTS_PER_LOOK:
        plan.check_pairs((n_samples * (n_samples - 1) - first_new * (first_new - 1)) // 2)
        rows_from_first_new, columns = np.tril_indices(n_samples - first_new, first_new - 1, n_samples)
        return np.column_stack([rows_from_first_new + first_new, columns])

    pairs_by_task, n_pairs = [], 0

    def collect(_: object, result: Result) -> None:
        nonlocal n_pairs
        n_pairs += len(result[0]) if result else plan.max_pairs + 1
        plan.check_pairs(n_pairs)
        pairs_by_task.append(result[0])

    design = _design_screen(runner, matrix, moments, frequencies, threshold, margin, correction)
    tile_size = design.tile_size(plan)
    # A resumed run finds a task's saved result by the task's arguments. Rounding up to a power of two keeps small
    # differences in free memory from changing them.
    max_pairs = 2 ** plan.max_pairs.bit_length()
    arguments = (design, _margins(design, matrix.n_variants, margin), max_pairs)
    if chosen is None:
        runner.for_each("adjusted screen", _screen_tile, triangle(n_samples, tile_size, first_new), arguments, collect)
    else:
        rows = _prepare_in_parallel(runner, chosen, design)
        strip_size = round_up(math.ceil((n_samples - first_new) / plan.slots), GROUP)
        column_strips = strips(first_new, n_samples, min(tile_size, strip_size))
        runner.for_each("audit", _screen_against_strip, column_strips, (chosen, rows, *arguments), collect)
    return np.concatenate(pairs_by_task)
