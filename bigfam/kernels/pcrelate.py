"""PC-Relate's sums over one block's planes, for every sample and for listed pairs.

A sample's allele frequency μ at a variant is its scores times the variant's slopes. A call counts
only if it is there and μ is within the bounds. Frequencies are never stored: they are worked out
for sixteen variants at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bigfam.kernels.instructions import REGISTER_LANES, bit_flags
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, LANES, aligned_empty, aligned_zeros
from bigfam.kernels.planes import BLOCK_WORDS, STEP, swap_order
from bigfam.kernels.vector import F32, F64, Memory, Total, Value, fold, repeat

BOUND = 0.01
# A sample's sums of (g − 2μ)², of v = μ(1 − μ), and of heterozygotes.
SQUARES, VARIANCE, HETS = range(3)
# A pair's numerators and denominators of kinship, of k2 and of k0.
PRODUCTS, SPREADS, DOMINANCE, VARIANCES, OPPOSITE, EXPECTED_OPPOSITE = range(6)
_PANEL = BLOCK_WORDS * STEP
_WORDS = 2  # at a time


class _Calls(NamedTuple):
    """Some calls of one sample: where they count, their bits, and μ."""

    counts: Value
    low: Value
    high: Value
    mu: Value

    def masked(self, value: Value) -> Value:
        return self.counts.choose(value, value.like(0.0))

    def by_genotype(self, none: Value | float, one: float, two: Value | float) -> Value:
        return self.high.choose(self.low.choose(self.mu.like(none), self.mu.like(one)), self.mu.like(two))

    def residual(self) -> Value:
        return self.masked(self.by_genotype(0.0, 1.0, 2.0) - (self.mu + self.mu))

    def variance(self) -> Value:
        return self.masked(self.mu - self.mu * self.mu)

    def pair_terms(self) -> list[Value]:
        """g − 2μ, √v, the dominance code, v, μ and g − 1; all but μ are 0 where the call does not count."""
        variance = self.variance()
        dominance = self.masked(self.by_genotype(self.mu, 0.0, self.mu.like(1.0) - self.mu) - variance)
        sign = self.masked(self.by_genotype(-1.0, 0.0, 1.0))
        return [self.residual(), variance.sqrt(), dominance, variance, self.mu, sign]


def _visit(
    planes: Memory,
    at: Value,
    slopes: Memory,
    scores: Memory,
    sample: Value,
    rank: Value,
    terms: Callable[[Value, _Calls], list[Value]],
    n_terms: int,
) -> list[Value]:
    """Return the block's sums of `terms(place in the block, calls)`, added in the same order on every processor."""
    builder, lanes, parts = at.builder, REGISTER_LANES, []
    for lane in range(0, LANES, lanes):
        totals = [Total(builder, F32, lanes) for _ in range(n_terms)]
        with repeat(builder, BLOCK_WORDS // _WORDS) as run:
            first, frequencies = run * (32 * _WORDS) + lane, [Total(builder, F32, lanes) for _ in range(2 * _WORDS)]
            with repeat(builder, rank) as component:
                score = scores.spread(sample * rank + component, lanes)
                for part, total in enumerate(frequencies):
                    total.add(slopes.load(component * BLOCK + first + part * LANES, lanes) * score)
            for part, mu in enumerate(total.get() for total in frequencies):
                word, bit = at + (run * _WORDS + part // 2) * STEP, part % 2 * LANES + lane
                low, high = (bit_flags(planes, word + plane * LANES, bit) for plane in (0, 1))
                counts = (high | ~low) & (mu.like(BOUND) <= mu) & (mu <= 1 - BOUND)
                for total, term in zip(totals, terms(first + part * LANES, _Calls(counts, low, high, mu)), strict=True):
                    total.add(term)
        parts.append([total.get() for total in totals])
    return [fold(list(own), Value.__add__) for own in zip(*parts, strict=True)]


def _add_sums(sums: list[Value], out: Memory, row: Value) -> None:
    for column, value in enumerate(sums):
        to = row * len(sums) + column
        out[to] = out.load(to, 1) + value.to(F64)


@vector_code
def _add_sample(
    planes: Memory, at: Value, slopes: Memory, scores: Memory, sample: Value, rank: Value, out: Memory
) -> None:
    def terms(_: Value, calls: _Calls) -> list[Value]:
        residual = calls.residual()
        return [residual * residual, calls.variance(), calls.masked(calls.by_genotype(0.0, 1.0, 0.0))]

    _add_sums(_visit(planes, at, slopes, scores, sample, rank, terms, 3), out, sample)


@kernel
def _add_samples(planes: np.ndarray, slopes: np.ndarray, scores: np.ndarray, out: np.ndarray) -> None:
    for slot in range(planes.shape[0] * LANES):
        sample = (slot & ~255) | ((slot & 15) << 4) | ((slot >> 4) & 15)
        if sample < scores.shape[0]:
            _add_sample(planes, (slot >> 4) * _PANEL + (slot & 15), slopes, scores, sample, scores.shape[1], out)


@vector_code
def _expand(planes: Memory, at: Value, slopes: Memory, scores: Memory, sample: Value, rank: Value, own: Memory) -> None:
    def store(place: Value, calls: _Calls) -> list[Value]:
        for row, term in enumerate(calls.pair_terms()):
            own[place + row * BLOCK] = term
        return []

    _visit(planes, at, slopes, scores, sample, rank, store, 0)


@vector_code
def _add_pair(
    planes: Memory,
    at: Value,
    slopes: Memory,
    scores: Memory,
    sample: Value,
    rank: Value,
    own: Memory,
    out: Memory,
    pair: Value,
) -> None:
    def terms(place: Value, calls: _Calls) -> list[Value]:
        first, second = [own.load(place + row * BLOCK, REGISTER_LANES) for row in range(6)], calls.pair_terms()
        products = [a * b for a, b in zip(first, second, strict=True)]
        zero, apart = calls.mu.like(0.0), first[4] - second[4]
        # μᵢ²(1 − μⱼ)² + (1 − μᵢ)²μⱼ² is (μᵢ − μⱼ)² + 2vᵢvⱼ; the second part is added afterwards.
        return [*products[:4], products[5].minimum(zero), (products[VARIANCES] <= zero).choose(zero, apart * apart)]

    sums = _visit(planes, at, slopes, scores, sample, rank, terms, 6)
    sums[OPPOSITE] *= -1.0
    sums[EXPECTED_OPPOSITE] += sums[VARIANCES] * 2.0
    _add_sums(sums, out, pair)


@vector_code
def _fetch_sample(planes: Memory, at: Value) -> None:
    for line in range(2 * BLOCK_WORDS):
        planes.prefetch(at + line * LANES)


@kernel
def _add_pairs(
    planes: np.ndarray,
    slopes: np.ndarray,
    scores: np.ndarray,
    pairs: np.ndarray,
    slots: np.ndarray,
    own: np.ndarray,
    out: np.ndarray,
) -> None:
    rank, count = scores.shape[1], pairs.shape[0]
    for pair in range(count):
        first, second = slots[pair, 0], slots[pair, 1]
        for side in range(2):
            _fetch_sample(planes, (slots[min(pair + 1, count - 1), side] >> 4) * _PANEL)
        if pair == 0 or first != slots[pair - 1, 0]:
            _expand(planes, (first >> 4) * _PANEL + (first & 15), slopes, scores, pairs[pair, 0], rank, own)
        _add_pair(planes, (second >> 4) * _PANEL + (second & 15), slopes, scores, pairs[pair, 1], rank, own, out, pair)


def slope_table(slopes: np.ndarray) -> np.ndarray:
    """Lay out one block's (variants, rank) slopes. Padding gets μ = 0, and so does not count."""
    table = aligned_zeros((slopes.shape[1], BLOCK), np.float32)
    table[:, : len(slopes)] = slopes.T
    return table


def add_sample_sums(planes: np.ndarray, table: np.ndarray, scores: np.ndarray, out: np.ndarray) -> None:
    """Add to float64 `out`, (samples, 3), for float32 `scores` of shape (samples, rank)."""
    _add_samples(planes, table, scores, out)


def add_pair_sums(
    planes: np.ndarray, table: np.ndarray, scores: np.ndarray, pairs: np.ndarray, out: np.ndarray
) -> None:
    """Add to float64 `out`, (pairs, 6). Pairs in a row with the same first sample decode it once."""
    _add_pairs(planes, table, scores, pairs, swap_order(pairs), aligned_empty((6, BLOCK), np.float32), out)
