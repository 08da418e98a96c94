"""Add up the sums of `pcrelate.py` in 16-bit integers, which is over twice as fast as float32, for large cohorts.

That module defines the sums, the individual-specific allele frequency μ, its scores and slopes, and usable calls. Here
μ and the genotype g are centred, as c = 2μ − 1 and x = g − 1, so that

    g − 2μ = x − c          4v = 1 − c²          2d = x(x − c) − 2v

c is computed in whole units of 1/4,096, which gives each μ an error of about 0.0001. Those errors average out over the
variants. Every processor gives the same sums.

The calls arrive as bit planes (see `planes.py`), in which a 32-bit *word* holds one bit of a sample's codes at 32
variants. This module reads a word as two *half words*, one in each of two neighbouring 16-bit lanes of a register. Each
step takes one variant from every lane, from the highest bit down. For the sums of samples, a register holds the same
word of several samples. For those of a pair, it holds several words of one sample.

Functions marked `@kernel` are compiled. Those marked `@vector_code`, and their helpers, see arrays as flattened, and
each `Value` holds several lanes at once (see `vector.py`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigfam.kernels.instructions import REGISTER_LANES, multiply_pairs
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, GROUP, LANES
from bigfam.kernels.pcrelate import MIN_FREQUENCY, N_PAIR_SUMS, N_SAMPLE_SUMS, add_to_row
from bigfam.kernels.planes import BLOCK_WORDS, WORD_STRIDE, PairedSamples, prefetch_pair, swap_samples_and_slots
from bigfam.kernels.vector import F32, F64, I16, I32, Accumulator, Memory, Value, reduce_lanes, runtime_loop

# The integer that stands for c = 1 is 2 to this power. It leaves room for one component to contribute up to ±4 to c.
_FRACTION_BITS = 12
_ONE = 2**_FRACTION_BITS
# The largest |c| of a usable call.
_MAX_USABLE = round((1 - 2 * MIN_FREQUENCY) * _ONE)
_MAX_INT16 = 2**15 - 1
# The variants in a half word.
_HALF_WORD = 16
# The 16-bit lanes of one register.
_SHORT_LANES = 2 * REGISTER_LANES
# Registers of c that are computed together. More share the loading of scores, but leave too few registers for the rest:
# with AVX2, eight were a seventh slower.
_FREQUENCIES_AT_ONCE = 4


def _load(words: Memory, index: Value) -> Value:
    """Return a register of consecutive 32-bit words, as 16-bit lanes."""
    return words.load(index, REGISTER_LANES).view(I16, _SHORT_LANES)


def _broadcast(words: Memory, index: Value) -> Value:
    """Return a register of copies of one 32-bit word, as 16-bit lanes."""
    return words.broadcast(index, REGISTER_LANES).view(I16, _SHORT_LANES)


def _upper_product(a: Value, b: Value) -> Value:
    """Return a·b / 2¹⁶, rounded down."""
    return ((a.astype(I32) * b.astype(I32)) >> 16).astype(I16)


def _count_by_word(bits: Value) -> Value:
    """Return the number of set bits in each 32-bit word. Multiplying by ones adds the counts of its two halves."""
    return multiply_pairs(bits.count_ones(), bits.full_like(1))


def _centred_frequencies(rank: Value, factors: Callable[[Value], list[tuple[Value, Value]]]) -> list[Value]:
    """Return several registers of c. `factors(component)` gives the slopes and the scores for each of them.

    The slopes of component 0 are the intercepts. A sum that would overflow stays at the largest value.
    """
    totals = []
    for intercept, _ in factors(rank.full_like(0)):
        totals.append(Accumulator(rank.builder, I16, _SHORT_LANES))
        totals[-1].set(intercept)
    with runtime_loop(rank.builder, rank - 1) as index:
        for total, (slopes, scores) in zip(totals, factors(index + 1), strict=True):
            total.set(total.get().call(f"llvm.sadd.sat.v{_SHORT_LANES}i16", _upper_product(slopes, scores)))
    return [total.get() for total in totals]


class _HalfWords:
    """A register of half words of each bit plane, from which the calls are taken one variant after another."""

    def __init__(self, planes: Memory, offset: Value) -> None:
        self.low, self.high = _load(planes, offset), _load(planes, offset + LANES)
        self._shifted = [Accumulator(planes.builder, I16, _SHORT_LANES) for _ in range(2)]
        for shifted, plane in zip(self._shifted, (self.low, self.high), strict=True):
            shifted.set(plane)

    def next_calls(self, c: Value) -> tuple[Value, Value]:
        """Return x at the next variant of each lane, and −1 where that call is usable and 0 elsewhere."""
        has_low, has_high = (shifted.get().is_negative().astype(I16) for shifted in self._shifted)  # −1 or 0
        for shifted in self._shifted:
            shifted.add(shifted.get())  # moves the next variant into the sign bit
        is_in_bounds = (c + _MAX_USABLE).is_at_most_unsigned(2 * _MAX_USABLE).astype(I16)
        return has_high + (has_high & has_low) + 1, is_in_bounds & (has_high | ~has_low)


@vector_code
def _add_sample_register(
    planes: Memory, slopes: Memory, scores: Memory, rank: Value, panel: Value, lane: Value, out: Memory
) -> None:
    """Add the three sums over one block to `out`, for the `REGISTER_LANES` samples of a panel from `lane` on."""
    builder = rank.builder
    n_usable, n_hets, sum_xc = (Accumulator(builder, I32, REGISTER_LANES) for _ in range(3))
    sum_cc = Accumulator(builder, F64, REGISTER_LANES)
    with runtime_loop(builder, BLOCK_WORDS) as word:
        calls = _HalfWords(planes, (panel * BLOCK_WORDS + word) * WORD_STRIDE + lane)
        usable_bits = Accumulator(builder, I16, _SHORT_LANES)
        word_cc = Accumulator(builder, I32, REGISTER_LANES)  # a whole block's Σ c² would overflow 32 bits
        with runtime_loop(builder, _HALF_WORD // _FREQUENCIES_AT_ONCE) as run:

            def factors(component: Value) -> list[tuple[Value, Value]]:
                score = _load(scores, (panel * rank + component) * LANES + lane)
                first = (component * _HALF_WORD + run * _FREQUENCIES_AT_ONCE) * BLOCK_WORDS + word
                return [(_broadcast(slopes, first + step * BLOCK_WORDS), score) for step in range(_FREQUENCIES_AT_ONCE)]

            for c in _centred_frequencies(rank, factors):
                x, is_usable = calls.next_calls(c)
                sum_xc.add(multiply_pairs(x, c & is_usable))
                word_cc.add(multiply_pairs(c & is_usable, c & is_usable))
                usable_bits.add(usable_bits.get() - is_usable)  # shifts left, and appends this call's bit
        sum_cc.add(word_cc.get().astype(F64))
        n_usable.add(_count_by_word(usable_bits.get()))
        n_hets.add(_count_by_word(usable_bits.get() & calls.high & ~calls.low))

    usable, hets = n_usable.get().astype(F64), n_hets.get().astype(F64)
    xc, cc = sum_xc.get().astype(F64) / float(_ONE), sum_cc.get() / float(_ONE**2)
    for row, total in enumerate([usable - hets - xc * 2.0 + cc, (usable - cc) / 4.0, hets]):
        index = (panel * N_SAMPLE_SUMS + row) * LANES + lane
        out[index] = out.load(index, REGISTER_LANES) + total


@kernel
def _add_samples(planes: np.ndarray, slopes: np.ndarray, scores: np.ndarray, out: np.ndarray) -> None:
    """Apply `_add_sample_register` to every sample."""
    for panel in range(planes.shape[0]):
        for lane in range(0, LANES, REGISTER_LANES):
            _add_sample_register(planes, slopes, scores, scores.shape[1], panel, lane, out)


def _pair_factors(x: Value, c: Value) -> tuple[Value, Value, Value]:
    """Return g − 2μ in units of 1/`_ONE`, d in units of 1/(2·`_ONE`), and v in units of 1/(16·`_ONE`)."""
    residual = (x << _FRACTION_BITS) - c
    variance = c.full_like(4 * _ONE) - _upper_product(c << 3, c << 3)
    return residual, x * residual - (variance >> 3), variance


def _sum_pair_register(
    bits: Memory, slopes: Memory, scores: Memory, rank: Value, rows: list[Value], pair: Value, first_word: int
) -> list[Value]:
    """Return a pair's six sums, unscaled, in each of `REGISTER_LANES` words from `first_word` on.

    The last is Σ (cᵢ − cⱼ)², from which `_add_pair` derives the expected number of opposite homozygotes.
    """
    builder, steps_at_once = rank.builder, _FREQUENCIES_AT_ONCE // 2
    first, second = (_HalfWords(bits, row * WORD_STRIDE + first_word) for row in rows)
    products, roots, dominance, variances, differences = (Accumulator(builder, F32, REGISTER_LANES) for _ in range(5))
    usable_bits = Accumulator(builder, I16, _SHORT_LANES)
    with runtime_loop(builder, _HALF_WORD // steps_at_once) as run:

        def factors(component: Value) -> list[tuple[Value, Value]]:
            pair_scores = [_broadcast(scores, (pair * 2 + member) * rank + component) for member in range(2)]
            offset = (component * _HALF_WORD + run * steps_at_once) * BLOCK_WORDS + first_word
            step_slopes = [_load(slopes, offset + step * BLOCK_WORDS) for step in range(steps_at_once)]
            return [(slope, score) for slope in step_slopes for score in pair_scores]

        frequencies = _centred_frequencies(rank, factors)
        for c_i, c_j in zip(frequencies[::2], frequencies[1::2], strict=True):
            (x_i, is_usable_i), (x_j, is_usable_j) = first.next_calls(c_i), second.next_calls(c_j)
            is_usable = is_usable_i & is_usable_j
            r_i, d_i, v_i = (factor & is_usable for factor in _pair_factors(x_i, c_i))
            r_j, d_j, v_j = _pair_factors(x_j, c_j)
            difference = (c_i - c_j) & is_usable
            for total, a, b in ((products, r_i, r_j), (dominance, d_i, d_j), (differences, difference, difference)):
                total.add(multiply_pairs(a, b).astype(F32))
            # `multiply_pairs` adds the products of a word's two lanes, but each needs its own square root.
            v_of_lower_half = (v_i.view(I32, REGISTER_LANES) & 0xFFFF).view(I16, _SHORT_LANES)
            both, lower = multiply_pairs(v_i, v_j), multiply_pairs(v_of_lower_half, v_j)
            variances.add(both.astype(F32))
            roots.add(lower.astype(F32).sqrt() + (both - lower).astype(F32).sqrt())
            usable_bits.add(usable_bits.get() - is_usable)  # shifts left, and appends this call's bit
    # Where both are called, only opposite homozygotes differ in both bits.
    opposite = _count_by_word(usable_bits.get() & (first.low ^ second.low) & (first.high ^ second.high))
    return [products.get(), roots.get(), dominance.get(), variances.get(), opposite.astype(F32), differences.get()]


@vector_code
def _add_pair(
    bits: Memory, slopes: Memory, scores: Memory, rank: Value, first: Value, second: Value, pair: Value, out: Memory
) -> None:
    """Add the six sums of a pair over one block to `out[pair]`. `first` and `second` are its rows of `bits`."""
    by_register = [
        _sum_pair_register(bits, slopes, scores, rank, [first, second], pair, first_word)
        for first_word in range(0, BLOCK_WORDS, REGISTER_LANES)
    ]
    units = (_ONE**2, 16 * _ONE, (2 * _ONE) ** 2, (16 * _ONE) ** 2, 1, (2 * _ONE) ** 2)
    products, roots, dominance, variances, opposite, differences = (
        reduce_lanes(list(registers), Value.__add__) / float(unit)
        for unit, *registers in zip(units, *by_register, strict=True)
    )
    # μᵢ²(1 − μⱼ)² + (1 − μᵢ)²μⱼ² = (μᵢ − μⱼ)² + 2vᵢvⱼ
    add_to_row([products, roots, dominance, variances, opposite, differences + variances * 2.0], out, pair)


@kernel
def _add_pairs(bits: np.ndarray, slopes: np.ndarray, scores: np.ndarray, pairs: np.ndarray, out: np.ndarray) -> None:
    """Apply `_add_pair` to each of `pairs`."""
    for pair in range(pairs.shape[0]):
        prefetch_pair(bits, pairs, pair, pairs.shape[0])
        _add_pair(bits, slopes, scores, scores.shape[2], pairs[pair, 0], pairs[pair, 1], pair, out)


def _in_both_halves(scores: np.ndarray) -> np.ndarray:
    """Return int32 words that each hold an int16 score twice."""
    return np.multiply(scores.view(np.uint16), 0x10001, dtype=np.uint32, order="C").view(np.int32)


def round_frequencies(scores: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Round (samples, rank) scores, whose first column must be constant, and (variants, rank) slopes to int16.

    Each component's largest absolute score becomes the largest integer, and its slopes are scaled so that
    slope × score / 2¹⁶ is a term of c. The first column of the slopes becomes the intercept of c.

    Return None if a slope does not fit, because one component alone moves some sample's μ by 2 or more.
    """
    score_units = np.maximum(np.abs(scores).max(axis=0) / _MAX_INT16, np.finfo(scores.dtype).tiny)
    scaled_slopes = slopes * (2.0 * _ONE * 2**16 * score_units)
    # Each of the other terms is rounded down, by half a unit on average.
    scaled_slopes[:, 0] = (2 * slopes[:, 0] * scores[0, 0] - 1) * _ONE + (scores.shape[1] - 1) / 2
    if np.abs(scaled_slopes).max() > _MAX_INT16:
        return None
    return np.rint(scores / score_units).astype(np.int16), np.rint(scaled_slopes).astype(np.int16)


@dataclass(frozen=True)
class RoundedScores:
    """The `scores` of `round_frequencies`, and some pairs. The tasks of a process share the kernels' layouts."""

    scores: np.ndarray
    pairs: PairedSamples

    @cached_property
    def by_panel(self) -> np.ndarray:
        """All the samples' scores. Sample 16a + b of each group of 256 is in lane a of the group's panel b."""
        padded_scores = np.pad(self.scores, ((0, -len(self.scores) % GROUP), (0, 0)))
        rank = self.scores.shape[1]
        by_panel = padded_scores.reshape(-1, LANES, LANES, rank).transpose(0, 2, 3, 1)
        return _in_both_halves(by_panel).reshape(-1, rank, LANES)

    @cached_property
    def by_pair(self) -> np.ndarray:
        """The scores of both samples of each pair."""
        return _in_both_halves(self.scores.take(self.pairs.index, axis=0))


class RoundedSums:
    """Does what `pcrelate.FloatSums` does, with the scores and slopes of `round_frequencies`."""

    def __init__(self, scores: RoundedScores, slopes: np.ndarray, with_samples: bool) -> None:
        pairs, self._pair_scores = scores.pairs, scores.by_pair
        self._slopes, self._pairs, self._n_samples = slopes, pairs, len(scores.scores) if with_samples else 0
        self._panel_scores = scores.by_panel if with_samples else np.zeros((0, 0, LANES), dtype=np.int32)
        self._by_panel = np.zeros((len(self._panel_scores), N_SAMPLE_SUMS, LANES))
        self.by_pair = np.zeros((len(pairs.index), N_PAIR_SUMS))

    def add(self, variants: slice, planes: np.ndarray, bits: np.ndarray) -> None:
        """Add the block that holds `variants`, given as the planes of all samples and the `bits` of the pairs'."""
        slopes = self._slopes[variants]
        table = np.zeros((slopes.shape[1], BLOCK), dtype=np.int16)
        table[0] = -_ONE  # the variants that pad a short block get μ = 0, so that their calls are not usable
        table[:, : len(slopes)] = slopes.T
        # The kernels read the slopes as (rank, 16 steps, 16 words), with a slope for each half of a word.
        by_step = np.ascontiguousarray(table.reshape(len(table), -1, _HALF_WORD).mT[:, ::-1]).view(np.int32)
        if self._n_samples:
            _add_samples(planes, by_step, self._panel_scores, self._by_panel)
        _add_pairs(bits, by_step, self._pair_scores, self._pairs.positions, self.by_pair)

    @property
    def by_sample(self) -> np.ndarray:
        by_slot = self._by_panel.mT.reshape(-1, N_SAMPLE_SUMS)
        return by_slot.take(swap_samples_and_slots(np.arange(self._n_samples)), axis=0)
