"""The KING screen: discard most pairs of samples after reading only a random subset of the variants.

`bigfam.relatives.kinship.king` runs it on a large cohort, and then computes KING-robust exactly for the pairs that
remain. `adjusted_screen` reuses the machinery for PC-Relate's kinship.

Let z = g − mean be a centred genotype, Hetᵢ the number of heterozygous calls of sample i, and τ the kinship threshold.
KING-robust (Manichaikul et al. 2010) is ½ − Σ(zᵢ − zⱼ)² / (4·min(Hetᵢ, Hetⱼ)), so it reaches τ exactly when

    Σzᵢzⱼ ≥ ½·(Σzᵢ² + Σzⱼ² − (2 − 4τ)·min(Hetᵢ, Hetⱼ)).

Every term of this *bound* on the right belongs to one sample, and one pass computes them all. Only the dot product
Σzᵢzⱼ is estimated from the subset. That estimate has a third of the variance of KING-robust on the same variants, and
needs two bit counts instead of four. The subset is a stratified random sample of all the variants, so the estimate is
nearly unbiased for every pair, whatever the ancestry, allele frequencies or LD.

The test is sequential. After every `VARIANTS_PER_LOOK` variants (a *look*, as in a group sequential trial), a pair is
discarded if its dot product is `DISCARD_MARGIN` standard errors below the bound.

A *tile* is a rectangle of the samples × samples matrix. The compiled loop, `bigfam.kernels.screen`, reads *bit planes*:
packed calls transposed so that a word holds one bit of one sample's calls at 32 variants. Bit planes keep the samples
in a permuted order, padded to a multiple of 256; a sample's position in that order is its *slot*.
"""

from dataclasses import dataclass

import numpy as np

from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.kernels import missing, planes
from bigfam.kernels import screen as kernel
from bigfam.kernels.layout import BLOCK, CODES, COPIES, LANES
from bigfam.kernels.screen import VARIANTS_PER_LOOK
from bigfam.relatives.search.thinning import expected_heterozygosity, variant_efficiency

# Standard errors by which a pair must fall below the bound to be discarded. The normal tail is 3.4e-6 at each look, so
# a pair exactly at the threshold is lost about once in 100,000. docs/performance.md has the measured recall.
DISCARD_MARGIN = 4.5
# Enough variants are sampled that, at the last look, an unrelated pair is expected this many standard errors below the
# point of being discarded. Only a few unrelated pairs in a million then remain.
_TARGET_SEPARATION = 4.5
# If even all the variants give less separation than this, in standard errors, over one unrelated pair in a thousand
# would remain, and the screen is not used. Chosen by judgement.
_MIN_SEPARATION = 3.0
# The standard deviation of an unrelated pair's kinship, estimated from the dot product at one variant. It is 0.5 under
# Hardy–Weinberg proportions, and 10% is added by judgement. It sets the number of variants that are sampled, and so
# whether the input has enough variants for a screen. It does not enter the test of a pair.
_KINSHIP_SD_PER_VARIANT = 0.55
# Samples along a side of the largest tile. Chosen by judgement: larger tiles transpose each sample's calls fewer times,
# but take more memory and give fewer tasks.
_MAX_TILE_SAMPLES = 16384
# A value that makes the bound of a padding slot unreachable, so that its pairs are discarded at the first look.
_PADDING_VALUE = 1e6

Tile = tuple[slice, slice]
# The rows or the columns of a tile, as the kernel reads them: their bit planes, and their table of per-sample terms.
TileSide = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class ScreenDesign:
    """The variants that a screen reads, and the per-sample terms of its bound.

    Attributes
    ----------
    calls
        The packed calls at the sampled variants, in the order in which they are read.
    mean
        The mean genotype of each sampled variant.
    moments
        (5, samples), from `sample_moments`.
    bound_factors
        (2 × rank, samples): the rows of L and then those of R, where (LᵀR)ᵢⱼ is the bound on the mean of zᵢzⱼ that
        replaces KING's in the adjusted screen. It has no rows in the KING screen.
    """

    calls: Calls
    mean: np.ndarray
    moments: np.ndarray
    bound_factors: np.ndarray

    def tile_size(self, plan: MemoryPlan) -> int:
        """Return the number of samples along a side of a tile that fits in memory."""
        # Rough allowances: 3.5 copies of a sample's packed calls, 4 copies of its float32 factors, and its moments.
        bytes_per_sample = 3.5 * self.calls.n_variants / 4 + 16 * len(self.bound_factors) + 1000
        bytes_per_pair = 0.1  # for the list of remaining pairs, which holds up to one pair in 256
        bytes_per_task = 30e6
        return plan.tile_side(
            self.calls.n_samples, _MAX_TILE_SAMPLES, bytes_per_pair, bytes_per_sample, bytes_per_task * plan.tasks
        )


def _sum_moments(span: slice, matrix: PackedMatrix) -> Result:
    """Return the (5, slots) sums that `sample_moments` needs, over one span of variants."""
    span_matrix = matrix.variants(span)
    bit_planes = planes.empty_planes(span_matrix.n_samples)
    # One row for each moment. In the kernel's table the moments come first, so there are `FIRST_LOOK` of them.
    sums = np.zeros((kernel.FIRST_LOOK, len(bit_planes) * LANES))
    is_called = COPIES >= 0  # COPIES has the allele count of each of the four 2-bit codes, or −1 for missing
    for block_variants, block in span_matrix.calls.blocks():
        planes.transpose(block, bit_planes)
        mean = span_matrix.mean[block_variants, None]
        heterozygosity = expected_heterozygosity(mean)
        # The screen reads a missing call as the genotype nearest to the mean.
        z_squared = (np.where(is_called, COPIES, np.rint(mean)) - mean) ** 2
        values_by_code = (
            z_squared * is_called,
            np.broadcast_to(COPIES == 1, z_squared.shape),
            heterozygosity * is_called,
            z_squared * heterozygosity,
            z_squared**2,
        )
        for values, totals in zip(values_by_code, sums, strict=True):
            planes.add_sums(bit_planes, 0, planes.code_table(values), totals)
    return (sums,)


def sample_moments(runner: Runner, matrix: PackedMatrix) -> np.ndarray:
    """Compute, in one pass, the per-sample means that give each pair's bound and its standard error.

    Returns
    -------
    A (5, samples) array, whose rows are named in `bigfam.kernels.screen`:

    0. the mean of z², scaled up to allow for missing calls;
    1. the fraction of variants with a heterozygous call, scaled likewise;
    2. the call rate, with variants weighted by their expected heterozygosity;
    3. a factor whose product for two unrelated samples approximates the mean of zᵢ²zⱼ²;
    4. the same for two duplicates. The kernel interpolates between the two for the variance of zᵢzⱼ.
    """
    sums = runner.over_variants("sample totals", _sum_moments, matrix)[0]
    sums = sums.take(planes.swap_samples_and_slots(np.arange(matrix.n_samples)), axis=1)
    z_squared, heterozygous, called_heterozygosity, weighted_z_squared, z_fourth = sums / matrix.n_variants
    mean_heterozygosity = expected_heterozygosity(matrix.mean).mean()
    call_rate = np.maximum(called_heterozygosity / mean_heterozygosity, 1e-9)
    unrelated_factor = np.sqrt(weighted_z_squared * z_squared / call_rate / mean_heterozygosity)
    duplicate_factor = np.sqrt(z_fourth)
    moments = [z_squared / call_rate, heterozygous / call_rate, call_rate, unrelated_factor, duplicate_factor]
    return np.stack(moments).astype(np.float32)


def _kinship_sd_per_variant(matrix: PackedMatrix) -> float:
    """Return s such that an unrelated pair's kinship from m sampled variants has a standard error of s / √m.

    `variant_efficiency`, at most 1, is the share of its information that a set of variants keeps because their
    heterozygosities are unequal.
    """
    return _KINSHIP_SD_PER_VARIANT / np.sqrt(variant_efficiency(matrix.mean))


def sample_variants(matrix: PackedMatrix, threshold: float, margin: float = DISCARD_MARGIN) -> np.ndarray:
    """Draw a screen's variants, in reading order: enough to tell a kinship of `threshold` from zero, if possible.

    That is the smallest whole number of looks at which `threshold` is `margin + _TARGET_SEPARATION` standard errors.
    The seed is fixed, so every run draws the same variants.
    """
    n_variants = matrix.n_variants
    variants_needed = ((margin + _TARGET_SEPARATION) * _kinship_sd_per_variant(matrix) / threshold) ** 2
    n_looks = min(int(np.ceil(variants_needed / VARIANTS_PER_LOOK)), n_variants // VARIANTS_PER_LOOK)
    # Draw one variant from each of nearly equal strata. Each run of `n_looks` neighbouring strata then gives one
    # variant to each look, so that every look covers the whole genome.
    rng = np.random.default_rng(0)
    stratum_edges = np.arange(n_looks * VARIANTS_PER_LOOK + 1) * n_variants // (n_looks * VARIANTS_PER_LOOK)
    drawn_variants = rng.integers(stratum_edges[:-1], stratum_edges[1:]).reshape(VARIANTS_PER_LOOK, n_looks)
    return rng.permuted(drawn_variants, axis=1).T.ravel()


def design_screen(runner: Runner, matrix: PackedMatrix, threshold: float) -> ScreenDesign | None:
    """Prepare the KING screen, or return None if the variants are too few for it to help at this threshold."""
    usable_variants = matrix.n_variants // VARIANTS_PER_LOOK * VARIANTS_PER_LOOK
    if threshold * np.sqrt(usable_variants) < (DISCARD_MARGIN + _MIN_SEPARATION) * _kinship_sd_per_variant(matrix):
        return None
    drawn = matrix.variants(sample_variants(matrix, threshold))
    return ScreenDesign(drawn.calls, drawn.mean, sample_moments(runner, matrix), np.zeros((0, matrix.n_samples)))


def slots_to_samples(tile: Tile, slots: np.ndarray) -> np.ndarray:
    """Convert (pairs, 2) slots within a tile to sample indexes, dropping padding and pairs of a sample with itself."""
    rows, columns = tile
    pairs = planes.swap_samples_and_slots(slots) + np.array([rows.start, columns.start])
    return pairs[(pairs < [rows.stop, columns.stop]).all(axis=1) & (pairs[:, 0] != pairs[:, 1])]


def prepare_side(samples: slice | np.ndarray, design: ScreenDesign) -> TileSide:
    """Return the bit planes of some samples, and the table of their terms that the kernel reads.

    The table has a column for each slot. Its rows are the moments, two running sums for each look, and the factors of
    the bound. The running sums centre the dot product: with x = g − 1 and c = mean − 1, the kernel counts
    Σ(xᵢ² − xᵢxⱼ) from the bits, and

        Σzᵢzⱼ = Σ(xᵢ² − c·xᵢ + c²) − Σc·xⱼ − Σ(xᵢ² − xᵢxⱼ).
    """
    calls = design.calls.samples(samples)
    bit_planes = planes.empty_planes(calls.n_samples, calls.n_variants // BLOCK)
    n_slots = len(bit_planes) * LANES
    sample_slots = planes.swap_samples_and_slots(np.arange(calls.n_samples))
    first_factor_row = kernel.FIRST_LOOK + 2 * calls.n_variants // VARIANTS_PER_LOOK
    rank = len(design.bound_factors) // 2

    # Fill every slot as padding, which fails KING's bound by its mean of z² and a low-rank bound by the first row of L
    # and of R. Then overwrite the slots that hold samples.
    terms = np.zeros((first_factor_row + 2 * rank, n_slots), dtype=np.float32)
    terms[kernel.MEAN_SQUARE] = _PADDING_VALUE
    terms[kernel.CALL_RATE] = 1
    terms[first_factor_row :: max(rank, 1)] = _PADDING_VALUE
    terms[: kernel.FIRST_LOOK, sample_slots] = design.moments[:, samples]
    terms[first_factor_row:, sample_slots] = design.bound_factors[:, samples]

    running_sums = np.zeros((2, n_slots))
    x = COPIES - 1.0  # COPIES has the allele count of each of the four 2-bit codes, or −1 for missing
    for block_variants, block in calls.blocks():
        block_number = block_variants.start // BLOCK
        c = design.mean[block_variants, None] - 1
        missing.fill_missing(block, CODES[np.rint(design.mean[block_variants]).astype(int)])
        planes.transpose(block, bit_planes, block_number)
        for values, totals in zip((x**2 - c * x + c**2, c * x), running_sums, strict=True):
            planes.add_sums(bit_planes, block_number, planes.code_table(values), totals)
        look_row = kernel.FIRST_LOOK + 2 * (block_variants.start // VARIANTS_PER_LOOK)
        terms[look_row : look_row + 2] = running_sums
    # The kernel reads `LANES` slots at a time: (slots / LANES, terms, LANES).
    return bit_planes, np.ascontiguousarray(terms.reshape(len(terms), -1, LANES).transpose(1, 0, 2))


def screen_tile(tile: Tile, design: ScreenDesign, threshold: float) -> np.ndarray | None:
    """Run the KING screen on one tile, and return the (pairs, 2) slots of the pairs that it does not discard.

    Return None if more than one pair in 256 remains. The caller then computes KING-robust for the whole tile.
    """
    rows = prepare_side(tile[0], design)
    columns = rows if tile[0] == tile[1] else prepare_side(tile[1], design)
    max_pairs = len(rows[0]) * len(columns[0])  # each of these lengths is a sixteenth of the slots
    return kernel.screen(rows, columns, threshold, DISCARD_MARGIN, max_pairs)
