"""Add up the sums behind PC-Relate's estimates over one block of 512 variants, for each sample and for listed pairs.

PC-Relate (Conomos et al. 2016) measures a genotype g (0, 1 or 2 alternate alleles) against the individual-specific
allele frequency μ. Here μ is the dot product of the sample's *scores* with the variant's regression *slopes*. The
scores are `rank` numbers, which span the intercept and the principal components that describe ancestry. With
v = μ(1 − μ), and the dominance code d = (μ, 0, 1 − μ for g = 0, 1, 2) − v:

    kinship = Σ (gᵢ − 2μᵢ)(gⱼ − 2μⱼ) / (4 Σ √(vᵢvⱼ))
    k2      = Σ dᵢdⱼ / Σ vᵢvⱼ − fᵢfⱼ                       f is the inbreeding coefficient
    k0      = opposite homozygotes / Σ [μᵢ²(1 − μⱼ)² + (1 − μᵢ)²μⱼ²]

k2 and k0 are the shares of the genome with two alleles and with no allele identical by descent. A call is *usable* if
it is not missing and its μ is between `MIN_FREQUENCY` and 1 − `MIN_FREQUENCY`. A pair's sums are over the variants that
are usable in both samples. `bigfam.relatives.kinship.pcrelate` forms the ratios, and uses this k0 only for pairs of at
least first-degree kinship. The matrix of all μ is never stored: each value is computed when it is needed, in float32.

The calls arrive as bit planes (see `planes.py`): int32, (panels, 16 words, 2, 16 lanes). A *panel* is 16 samples. A
sample's *slot* s is its index with the last two hexadecimal digits exchanged, and it lies in lane `s & 15` of panel
`s >> 4`. A word holds the low bits, or the high bits, of its 2-bit codes at 32 variants. Written as (high, low), g = 2
is 00, g = 1 is 10, g = 0 is 11, and 01 is missing. The samples of the pairs arrive as `bits`, the same words in the
order (samples, 2, 16 words); see `planes.PairedSamples`.

Functions marked `@kernel` are compiled. Those marked `@vector_code`, and their helpers, see arrays as flattened, and
each `Value` holds several variants at once (see `vector.py`).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bigfam.kernels.instructions import REGISTER_LANES, bits_as_booleans
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, LANES, aligned_empty, aligned_zeros
from bigfam.kernels.planes import BLOCK_WORDS, WORD_STRIDE, PairedSamples
from bigfam.kernels.vector import F32, F64, Accumulator, Memory, Value, reduce_lanes, runtime_loop

# The limit on μ that GENESIS, the reference implementation of PC-Relate, applies by default.
MIN_FREQUENCY = 0.01

# The columns of a sample's sums, which are over its usable calls.
SQUARES = 0  # Σ (g − 2μ)²
VARIANCE = 1  # Σ v
HETS = 2  # the number of heterozygous calls
N_SAMPLE_SUMS = 3

# The columns of a pair's sums.
PRODUCTS = 0  # Σ (gᵢ − 2μᵢ)(gⱼ − 2μⱼ)
SQRT_VARIANCES = 1  # Σ √(vᵢvⱼ)
DOMINANCE = 2  # Σ dᵢdⱼ
VARIANCES = 3  # Σ vᵢvⱼ
OPPOSITE = 4  # the number of opposite homozygotes
EXPECTED_OPPOSITE = 5  # its expectation for unrelated samples, the denominator of k0
N_PAIR_SUMS = 6

# `_Calls.pair_factors` has one factor for each of the first four sums of a pair, and then these two: μ and g − 1.
_MU, _SIGN = 4, 5
_N_FACTORS = 6
# Elements from one panel to the next, in the flattened planes of a block.
_PANEL_STRIDE = BLOCK_WORDS * WORD_STRIDE
# Words whose μ are computed together. Chosen by judgement: more words share the loading of each score, but their sums
# must all fit in the processor's registers.
_WORDS_AT_ONCE = 2


class _Calls(NamedTuple):
    """One sample's calls at several variants. `low` and `high` are the code's bits, as Booleans, and `mu` is μ."""

    is_usable: Value
    low: Value
    high: Value
    mu: Value

    def if_usable(self, value: Value) -> Value:
        """Return `value` where the call is usable, and 0 elsewhere."""
        return self.is_usable.where(value, value.full_like(0.0))

    def by_genotype(self, if_zero: Value | float, if_one: float, if_two: Value | float) -> Value:
        """Return one of three values, according to g. A missing call gives `if_two`."""
        as_vector = self.mu.full_like
        return self.high.where(self.low.where(as_vector(if_zero), as_vector(if_one)), as_vector(if_two))

    def residual(self) -> Value:
        """Return g − 2μ, or 0 where the call is not usable."""
        return self.if_usable(self.by_genotype(0.0, 1.0, 2.0) - (self.mu + self.mu))

    def variance(self) -> Value:
        """Return v, or 0 where the call is not usable."""
        return self.if_usable(self.mu - self.mu * self.mu)

    def pair_factors(self) -> list[Value]:
        """Return g − 2μ, √v, d, v, μ and g − 1. All but μ are 0 where the call is not usable."""
        variance = self.variance()
        dominance = self.if_usable(self.by_genotype(self.mu, 0.0, self.mu.full_like(1.0) - self.mu) - variance)
        sign = self.if_usable(self.by_genotype(-1.0, 0.0, 1.0))
        return [self.residual(), variance.sqrt(), dominance, variance, self.mu, sign]


def _sum_over_block(
    planes: Memory,
    offset: Value,
    word_stride: int,
    slopes: Memory,
    scores: Memory,
    sample: Value,
    rank: Value,
    terms: Callable[[Value, _Calls], list[Value]],
    n_terms: int,
) -> list[Value]:
    """Go through one sample's calls in a block, and return the sum of each of `n_terms` terms.

    The sample's first word is `planes[offset]`, and the others follow `word_stride` elements apart.
    `terms(variant, calls)` returns the terms for the calls at `REGISTER_LANES` consecutive variants, from `variant` on.

    Each term has 16 partial sums, one for each variant number modulo 16. A processor whose registers hold only 8 lanes
    goes through the block twice, for 8 of them each time. So every processor adds in the same order and rounds alike.
    """
    builder, lanes, partial_sums = offset.builder, REGISTER_LANES, []
    for first_lane in range(0, LANES, lanes):
        totals = [Accumulator(builder, F32, lanes) for _ in range(n_terms)]
        with runtime_loop(builder, BLOCK_WORDS // _WORDS_AT_ONCE) as step:
            first_variant = step * (32 * _WORDS_AT_ONCE) + first_lane
            # μ = Σ slope·score, for each half word (16 variants) of this step.
            frequencies = [Accumulator(builder, F32, lanes) for _ in range(2 * _WORDS_AT_ONCE)]
            with runtime_loop(builder, rank) as component:
                score = scores.broadcast(sample * rank + component, lanes)
                for half_word, frequency in enumerate(frequencies):
                    frequency.add(slopes.load(component * BLOCK + first_variant + half_word * LANES, lanes) * score)
            for half_word, mu in enumerate(frequency.get() for frequency in frequencies):
                word_offset = offset + (step * _WORDS_AT_ONCE + half_word // 2) * word_stride
                first_bit = half_word % 2 * LANES + first_lane
                low, high = (bits_as_booleans(planes, word_offset + plane * LANES, first_bit) for plane in (0, 1))
                is_called = high | ~low
                is_usable = is_called & (mu.full_like(MIN_FREQUENCY) <= mu) & (mu <= 1 - MIN_FREQUENCY)
                values = terms(first_variant + half_word * LANES, _Calls(is_usable, low, high, mu))
                for total, value in zip(totals, values, strict=True):
                    total.add(value)
        partial_sums.append([total.get() for total in totals])
    return [reduce_lanes(list(vectors), Value.__add__) for vectors in zip(*partial_sums, strict=True)]


def add_to_row(sums: list[Value], out: Memory, row: Value) -> None:
    """Add `sums` to one row of float64 `out`, which has a column for each of them."""
    for column, value in enumerate(sums):
        index = row * len(sums) + column
        out[index] = out.load(index, 1) + value.astype(F64)


@vector_code
def _add_sample(
    planes: Memory, offset: Value, slopes: Memory, scores: Memory, sample: Value, rank: Value, out: Memory
) -> None:
    """Add the three sums of one sample to `out[sample]`."""

    def terms(_: Value, calls: _Calls) -> list[Value]:
        residual = calls.residual()
        return [residual * residual, calls.variance(), calls.if_usable(calls.by_genotype(0.0, 1.0, 0.0))]

    add_to_row(_sum_over_block(planes, offset, WORD_STRIDE, slopes, scores, sample, rank, terms, 3), out, sample)


@kernel
def _add_samples(planes: np.ndarray, slopes: np.ndarray, scores: np.ndarray, out: np.ndarray) -> None:
    """Apply `_add_sample` to every sample, in the order in which the planes are stored."""
    for slot in range(planes.shape[0] * LANES):
        sample = (slot & ~255) | ((slot & 15) << 4) | ((slot >> 4) & 15)  # as in `swap_samples_and_slots`
        if sample < scores.shape[0]:  # the other slots are padding
            offset = (slot >> 4) * _PANEL_STRIDE + (slot & 15)
            _add_sample(planes, offset, slopes, scores, sample, scores.shape[1], out)


@vector_code
def _store_factors(
    bits: Memory, offset: Value, slopes: Memory, scores: Memory, sample: Value, rank: Value, factors: Memory
) -> None:
    """Write one sample's `pair_factors` at every variant of the block to `factors`, (6, BLOCK)."""

    def store(variant: Value, calls: _Calls) -> list[Value]:
        for row, factor in enumerate(calls.pair_factors()):
            factors[variant + row * BLOCK] = factor
        return []

    _sum_over_block(bits, offset, 1, slopes, scores, sample, rank, store, 0)


@vector_code
def _add_pair(
    bits: Memory,
    offset: Value,
    slopes: Memory,
    scores: Memory,
    sample: Value,
    rank: Value,
    first_factors: Memory,
    out: Memory,
    pair: Value,
) -> None:
    """Add the six sums of a pair to `out[pair]`.

    `sample` is the pair's second sample. `first_factors` is what `_store_factors` wrote for its first sample.
    """

    def terms(variant: Value, calls: _Calls) -> list[Value]:
        first = [first_factors.load(variant + row * BLOCK, REGISTER_LANES) for row in range(_N_FACTORS)]
        second = calls.pair_factors()
        products = [a * b for a, b in zip(first, second, strict=True)]
        zero, mu_difference = calls.mu.full_like(0.0), first[_MU] - second[_MU]
        # (gᵢ − 1)(gⱼ − 1) is −1 for opposite homozygotes, and otherwise 0 or 1.
        minus_opposite = products[_SIGN].minimum(zero)
        # vᵢvⱼ is 0 exactly where either call is not usable.
        squared_difference = (products[VARIANCES] <= zero).where(zero, mu_difference * mu_difference)
        return [*products[:4], minus_opposite, squared_difference]

    sums = _sum_over_block(bits, offset, 1, slopes, scores, sample, rank, terms, 6)
    sums[OPPOSITE] *= -1.0
    # μᵢ²(1 − μⱼ)² + (1 − μᵢ)²μⱼ² = (μᵢ − μⱼ)² + 2vᵢvⱼ, and only the first part has been summed so far.
    sums[EXPECTED_OPPOSITE] += sums[VARIANCES] * 2.0
    add_to_row(sums, out, pair)


@kernel
def _add_pairs(
    bits: np.ndarray,
    slopes: np.ndarray,
    scores: np.ndarray,
    pairs: np.ndarray,
    rows: np.ndarray,
    first_factors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Apply `_add_pair` to each of `pairs`. `rows` is the same pairs as rows of `bits`; `first_factors` is scratch."""
    rank = scores.shape[1]
    for pair in range(pairs.shape[0]):
        if pair == 0 or pairs[pair, 0] != pairs[pair - 1, 0]:
            _store_factors(bits, rows[pair, 0] * WORD_STRIDE, slopes, scores, pairs[pair, 0], rank, first_factors)
        _add_pair(bits, rows[pair, 1] * WORD_STRIDE, slopes, scores, pairs[pair, 1], rank, first_factors, out, pair)


class FloatSums:
    """Accumulates the sums of samples and of pairs, block by block.

    Parameters
    ----------
    scores, slopes : float32, (samples, rank) and (variants, rank).
    pairs : consecutive pairs with the same first sample share the work for it, so sorted pairs are faster.
    with_samples : whether to compute the sums of the samples too. If not, `by_sample` has no rows.
    """

    def __init__(self, scores: np.ndarray, slopes: np.ndarray, pairs: PairedSamples, with_samples: bool) -> None:
        self._scores, self._slopes, self._pairs = scores, slopes, pairs
        self.by_sample = np.zeros((len(scores) if with_samples else 0, N_SAMPLE_SUMS))
        self.by_pair = np.zeros((len(pairs.index), N_PAIR_SUMS))

    def add(self, variants: slice, planes: np.ndarray, bits: np.ndarray) -> None:
        """Add the block that holds `variants`, given as the planes of all samples and the `bits` of the pairs'."""
        slopes, pairs = self._slopes[variants], self._pairs
        # The variants that pad a short block get slopes of 0. Their μ is then 0, so their calls are not usable.
        table = aligned_zeros((slopes.shape[1], BLOCK), np.float32)
        table[:, : len(slopes)] = slopes.T
        if len(self.by_sample):
            _add_samples(planes, table, self._scores, self.by_sample)
        first_factors = aligned_empty((_N_FACTORS, BLOCK), np.float32)
        _add_pairs(bits, table, self._scores, pairs.index, pairs.positions, first_factors, self.by_pair)
