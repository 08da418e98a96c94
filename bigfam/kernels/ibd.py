"""Shared haplotypes from unphased calls: counts in windows of 32 variants, and a hidden Markov model over them.

The states are 0, 1 and 2 haplotypes identical by descent. Opposite homozygotes tell the first from the others, and a
heterozygote beside a homozygote tells the last from the others. Both counts are negative binomial, to allow for LD.
"""

import numpy as np

from bigfam.kernels.counts import count_ones
from bigfam.kernels.jit import kernel
from bigfam.kernels.planes import swap_order

WINDOW = 32
OPPOSITE, UNEQUAL = range(2)
# Both counts of a window in which the pair lacks over half of the calls: it says nothing.
UNCALLED = WINDOW + 1
# A pair's means in a window: opposite homozygotes apart and in a shared stretch; unequal calls in each state.
APART, STRAY, UNEQUAL_APART, UNEQUAL_ONE, UNEQUAL_TWO = range(5)
_SHAPE = 4.0
# The fit ends after so many rounds, or when the shares move by less than this.
_ROUNDS, _SETTLED = 12, 0.003
# The guess at a mean counts as this share of the windows, so that a state that is absent keeps it.
_GUESS_WEIGHT = 0.02


@kernel
def _count_windows(planes: np.ndarray, slots: np.ndarray, first: int, words: int, out: np.ndarray) -> None:
    for pair in range(slots.shape[0]):
        a, b = slots[pair, 0], slots[pair, 1]
        for word in range(words):
            low_a, high_a = planes[a >> 4, word, 0, a & 15], planes[a >> 4, word, 1, a & 15]
            low_b, high_b = planes[b >> 4, word, 0, b & 15], planes[b >> 4, word, 1, b & 15]
            called = (high_a | ~low_a) & (high_b | ~low_b) & 0xFFFFFFFF
            het_a, het_b = high_a & ~low_a, high_b & ~low_b
            known = count_ones(called) >= WINDOW // 2
            opposite = count_ones(called & ~(het_a | het_b) & (low_a ^ low_b))
            out[pair, first + word, OPPOSITE] = opposite if known else UNCALLED
            out[pair, first + word, UNEQUAL] = count_ones(called & (het_a ^ het_b)) if known else UNCALLED


def count_windows(planes: np.ndarray, pairs: np.ndarray, place: slice, out: np.ndarray) -> None:
    """Fill the windows of the block at `place` in uint8 `out`, (pairs, windows, 2)."""
    _count_windows(planes, swap_order(pairs), place.start // WINDOW, (place.stop - place.start) // WINDOW, out)


@kernel
def _fit_pairs(
    counts: np.ndarray,
    guess: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
    redraw: float,
    odds: np.ndarray,
    forward: np.ndarray,
    means: np.ndarray,
    shares: np.ndarray,
) -> None:
    windows, stay, weight = counts.shape[1], 1 - redraw, _GUESS_WEIGHT * counts.shape[1]
    for pair in range(counts.shape[0]):
        own, mean, share = counts[pair], means[pair], shares[pair]
        for _ in range(_ROUNDS):
            for row in range(5):  # the part of each count's probability that depends on its mean
                ratio = mean[row] / (mean[row] + _SHAPE)
                odds[row, 0], odds[row, UNCALLED] = (1 - ratio) * (1 - ratio) * (1 - ratio) * (1 - ratio), 1.0
                for count in range(WINDOW):
                    odds[row, count + 1] = odds[row, count] * ratio
            new0, new1, new2 = redraw * share[0], redraw * share[1], redraw * share[2]
            f0, f1, f2 = share[0], share[1], share[2]
            for at in range(windows):
                opposite, unequal = own[at, OPPOSITE], own[at, UNEQUAL]
                f0 = (stay * f0 + new0) * odds[APART, opposite] * odds[UNEQUAL_APART, unequal]
                f1 = (stay * f1 + new1) * odds[STRAY, opposite] * odds[UNEQUAL_ONE, unequal]
                f2 = (stay * f2 + new2) * odds[STRAY, opposite] * odds[UNEQUAL_TWO, unequal]
                scale = 1 / (f0 + f1 + f2)
                f0, f1, f2 = f0 * scale, f1 * scale, f2 * scale
                forward[at, 0], forward[at, 1], forward[at, 2], forward[at, 3] = f0, f1, f2, scale
            b0 = b1 = b2 = 1.0
            in0 = in1 = in2 = apart = stray = unequal_two = 1e-9
            for at in range(windows - 1, -1, -1):
                opposite, unequal = own[at, OPPOSITE], own[at, UNEQUAL]
                if opposite != UNCALLED:
                    p0, p1, p2 = forward[at, 0] * b0, forward[at, 1] * b1, forward[at, 2] * b2
                    in0, in1, in2 = in0 + p0, in1 + p1, in2 + p2
                    apart, stray, unequal_two = (
                        apart + p0 * opposite,
                        stray + (p1 + p2) * opposite,
                        unequal_two + p2 * unequal,
                    )
                b0 *= forward[at, 3] * odds[APART, opposite] * odds[UNEQUAL_APART, unequal]
                b1 *= forward[at, 3] * odds[STRAY, opposite] * odds[UNEQUAL_ONE, unequal]
                b2 *= forward[at, 3] * odds[STRAY, opposite] * odds[UNEQUAL_TWO, unequal]
                redrawn = new0 * b0 + new1 * b1 + new2 * b2
                b0, b1, b2 = stay * b0 + redrawn, stay * b1 + redrawn, stay * b2 + redrawn
            total = in0 + in1 + in2
            moved = abs(in0 / total - share[0]) + abs(in2 / total - share[2])
            share[0], share[1], share[2] = in0 / total, in1 / total, in2 / total
            mean[APART] = (apart + weight * guess[pair, APART]) / (in0 + weight)
            mean[STRAY] = (stray + weight * guess[pair, STRAY]) / (in1 + in2 + weight)
            mean[UNEQUAL_TWO] = (unequal_two + weight * guess[pair, UNEQUAL_TWO]) / (in2 + weight)
            for row in range(5):
                mean[row] = min(max(mean[row], least[pair, row]), most[pair, row])
            if moved < _SETTLED:
                break


def fit_pairs(
    counts: np.ndarray, guess: np.ndarray, least: np.ndarray, most: np.ndarray, redraw: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's shares of the three states, and its five means, by expectation and maximisation.

    The means start at `guess` and stay within their bounds. The state is drawn anew with a chance of `redraw` a window.
    """
    means, shares = guess.copy(), np.tile([0.45, 0.45, 0.1], (len(counts), 1))
    odds, forward = np.empty((5, UNCALLED + 1)), np.empty((counts.shape[1], 4))
    _fit_pairs(counts, guess, least, most, redraw, odds, forward, means, shares)
    return shares, means
