"""Estimate the shares of the genome over which a pair has 0, 1 and 2 haplotypes identical by descent (IBD).

The calls are unphased and in genome order. `count_windows` cuts them into windows of 32 variants, and counts two things
in each window for each pair of samples:

- opposite homozygotes, which only genotyping errors can produce where the pair shares a haplotype (IBD1 or IBD2);
- variants where one sample is heterozygous and the other homozygous ("het–hom"), which only errors can produce in IBD2.

`fit_pairs` then fits a hidden Markov model (HMM) to each pair's sequence of counts, with the states IBD0, IBD1 and
IBD2. `bigfam.relatives.kinship.ibd` chooses the variants and the model's settings, and interprets the result.

The calls arrive one *block* of up to 512 variants at a time, as the bit planes of the pairs' samples (see
`planes.PairedSamples`): `bits[sample, plane, word]` holds the low (plane 0) or high (plane 1) bits of the 2-bit codes
of one sample in one window. Written as (high, low), 00 and 11 are the homozygotes, 10 is a heterozygote and 01 is
missing. Functions marked `@kernel` are compiled.
"""

import numpy as np

from bigfam.kernels.counts import count_ones
from bigfam.kernels.jit import kernel

# Variants in a window: one 32-bit word of the planes.
WINDOW = 32
# The two counts of a window.
OPPOSITE, HET_HOM = range(2)
# Stored as both counts if fewer than half of a window's variants are called in both samples. The HMM then treats the
# window as unobserved.
TOO_FEW_CALLS = WINDOW + 1
# The five mean counts per window that describe a pair: of opposite homozygotes in IBD0, and in IBD1 or IBD2 (errors);
# and of het–hom variants in each of the three states.
OPPOSITE_IBD0, OPPOSITE_SHARED, HET_HOM_IBD0, HET_HOM_IBD1, HET_HOM_IBD2 = range(5)
_N_MEANS = 5


# The shape of the negative binomial distribution of a count, whose variance is mean + mean² / shape. Chosen by
# judgement: a smaller shape allows for more LD within a window, but takes less evidence from each. `_fit_pairs` writes
# the power of 4 as a product, so the two must change together.
_SHAPE = 4.0
# The fit stops after this many iterations, or once an iteration changes the shares of IBD0 and IBD2 by less than the
# tolerance in total. Both are chosen by judgement, and trade time against the precision of the shares.
_MAX_ITERATIONS = 12
_SHARE_TOLERANCE = 0.003
# The initial value of a mean acts as a prior with the weight of this share of the windows, so that the mean of a state
# that the pair never has stays defined. Chosen by judgement: a larger weight adapts less to the pair's own counts.
_PRIOR_WEIGHT = 0.02
# The shares of IBD0, IBD1 and IBD2 from which the fit starts. Chosen by judgement; a share of 0 could never grow.
_INITIAL_SHARES = (0.45, 0.45, 0.1)
# Sums of posterior probabilities start here instead of at 0, to avoid 0 / 0 for a pair with no observed window.
_TINY = 1e-9


@kernel
def _count_windows(bits: np.ndarray, pairs: np.ndarray, first_window: int, n_windows: int, out: np.ndarray) -> None:
    """Write the counts of `pairs`, (pairs, 2) rows of `bits`, to `out[:, first_window : first_window + n_windows]`."""
    for pair in range(pairs.shape[0]):
        a, b = pairs[pair, 0], pairs[pair, 1]
        for word in range(n_windows):
            low_a, high_a, low_b, high_b = bits[a, 0, word], bits[a, 1, word], bits[b, 0, word], bits[b, 1, word]
            # Numba widens the words to 64 bits. The last term clears the extra 32.
            both_called = (high_a | ~low_a) & (high_b | ~low_b) & 0xFFFFFFFF
            het_a, het_b = high_a & ~low_a, high_b & ~low_b
            has_enough_calls = count_ones(both_called) >= WINDOW // 2
            # Two homozygotes are opposite if their low bits differ.
            n_opposite = count_ones(both_called & ~(het_a | het_b) & (low_a ^ low_b))
            window = first_window + word
            out[pair, window, OPPOSITE] = n_opposite if has_enough_calls else TOO_FEW_CALLS
            out[pair, window, HET_HOM] = (
                count_ones(both_called & (het_a ^ het_b)) if has_enough_calls else TOO_FEW_CALLS
            )


def count_windows(bits: np.ndarray, pairs: np.ndarray, variants: slice, out: np.ndarray) -> None:
    """Count the windows of one block for `pairs`, (pairs, 2) rows of `bits`, into uint8 `out`, (pairs, windows, 2).

    `variants` is the range that the block covers among all variants, and says which windows of `out` to fill. Variants
    after the last whole window are ignored.
    """
    n_windows = (variants.stop - variants.start) // WINDOW
    _count_windows(bits, pairs, variants.start // WINDOW, n_windows, out)


@kernel
def _fit_pairs(
    counts: np.ndarray,
    initial_means: np.ndarray,
    min_means: np.ndarray,
    max_means: np.ndarray,
    redraw: float,
    likelihood: np.ndarray,
    forward: np.ndarray,
    means: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Fit the model of `fit_pairs` to each pair, updating `means` and `shares` in place.

    Two arrays are scratch space. `likelihood[m, c]` is the likelihood of count c under mean number m. `forward[w]` has
    the three forward probabilities at window w, scaled to sum to 1, and then the scale factor. A digit at the end of a
    local name is the IBD state.
    """
    n_windows, stay, prior_weight = counts.shape[1], 1 - redraw, _PRIOR_WEIGHT * counts.shape[1]
    for pair in range(counts.shape[0]):
        pair_counts, mean, share = counts[pair], means[pair], shares[pair]
        for _ in range(_MAX_ITERATIONS):
            # With p = mean / (mean + shape), P(count) ∝ (1 − p)^shape · p^count. The binomial coefficient is the same
            # in every state, and cancels.
            for row in range(_N_MEANS):
                p = mean[row] / (mean[row] + _SHAPE)
                likelihood[row, 0] = (1 - p) * (1 - p) * (1 - p) * (1 - p)
                likelihood[row, TOO_FEW_CALLS] = 1.0
                for count in range(WINDOW):
                    likelihood[row, count + 1] = likelihood[row, count] * p

            # The forward recursion. `enter` is the probability of drawing a state anew and getting this one.
            enter0, enter1, enter2 = redraw * share[0], redraw * share[1], redraw * share[2]
            f0, f1, f2 = share[0], share[1], share[2]
            for window in range(n_windows):
                opposite, het_hom = pair_counts[window, OPPOSITE], pair_counts[window, HET_HOM]
                f0 = (stay * f0 + enter0) * likelihood[OPPOSITE_IBD0, opposite] * likelihood[HET_HOM_IBD0, het_hom]
                f1 = (stay * f1 + enter1) * likelihood[OPPOSITE_SHARED, opposite] * likelihood[HET_HOM_IBD1, het_hom]
                f2 = (stay * f2 + enter2) * likelihood[OPPOSITE_SHARED, opposite] * likelihood[HET_HOM_IBD2, het_hom]
                scale = 1 / (f0 + f1 + f2)
                f0, f1, f2 = f0 * scale, f1 * scale, f2 * scale
                forward[window, 0], forward[window, 1], forward[window, 2], forward[window, 3] = f0, f1, f2, scale

            # The backward recursion, which also sums the expected number of windows, and counts, in each state.
            b0 = b1 = b2 = 1.0
            windows0 = windows1 = windows2 = sum_opposite0 = sum_opposite_shared = sum_het_hom2 = _TINY
            for window in range(n_windows - 1, -1, -1):
                opposite, het_hom = pair_counts[window, OPPOSITE], pair_counts[window, HET_HOM]
                if opposite != TOO_FEW_CALLS:
                    posterior0 = forward[window, 0] * b0
                    posterior1 = forward[window, 1] * b1
                    posterior2 = forward[window, 2] * b2
                    windows0 += posterior0
                    windows1 += posterior1
                    windows2 += posterior2
                    sum_opposite0 += posterior0 * opposite
                    sum_opposite_shared += (posterior1 + posterior2) * opposite
                    sum_het_hom2 += posterior2 * het_hom
                b0 *= forward[window, 3] * likelihood[OPPOSITE_IBD0, opposite] * likelihood[HET_HOM_IBD0, het_hom]
                b1 *= forward[window, 3] * likelihood[OPPOSITE_SHARED, opposite] * likelihood[HET_HOM_IBD1, het_hom]
                b2 *= forward[window, 3] * likelihood[OPPOSITE_SHARED, opposite] * likelihood[HET_HOM_IBD2, het_hom]
                after_redraw = enter0 * b0 + enter1 * b1 + enter2 * b2
                b0, b1, b2 = stay * b0 + after_redraw, stay * b1 + after_redraw, stay * b2 + after_redraw

            # Update the parameters.
            total = windows0 + windows1 + windows2
            change = abs(windows0 / total - share[0]) + abs(windows2 / total - share[2])
            share[0], share[1], share[2] = windows0 / total, windows1 / total, windows2 / total
            sum_opposite0 += prior_weight * initial_means[pair, OPPOSITE_IBD0]
            mean[OPPOSITE_IBD0] = sum_opposite0 / (windows0 + prior_weight)
            sum_opposite_shared += prior_weight * initial_means[pair, OPPOSITE_SHARED]
            mean[OPPOSITE_SHARED] = sum_opposite_shared / (windows1 + windows2 + prior_weight)
            sum_het_hom2 += prior_weight * initial_means[pair, HET_HOM_IBD2]
            mean[HET_HOM_IBD2] = sum_het_hom2 / (windows2 + prior_weight)
            for row in range(_N_MEANS):
                mean[row] = min(max(mean[row], min_means[pair, row]), max_means[pair, row])
            if change < _SHARE_TOLERANCE:
                break


def fit_pairs(
    counts: np.ndarray, initial_means: np.ndarray, min_means: np.ndarray, max_means: np.ndarray, redraw: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit an HMM of IBD states to each pair's window counts, by expectation–maximisation.

    From one window to the next, the state is drawn anew from the pair's shares with probability `redraw`, and otherwise
    stays. Given the state, the two counts are independent and negative binomial. That distribution is wider than the
    Poisson, which allows for linkage disequilibrium (LD) between the variants of a window.

    Each iteration sets the shares to the mean posterior probabilities of the states. It also sets three of the means to
    posterior-weighted averages of the counts, shrunk towards their starting values (see `_PRIOR_WEIGHT`) and clipped to
    their limits. `HET_HOM_IBD0` and `HET_HOM_IBD1` are not estimated.

    Parameters
    ----------
    counts : uint8, (pairs, windows, 2), from `count_windows`.
    initial_means, min_means, max_means : (pairs, 5), the starting value and the limits of each mean count per window,
        in the order of the constants `OPPOSITE_IBD0` to `HET_HOM_IBD2`.

    Returns
    -------
    shares : (pairs, 3), the shares of IBD0, IBD1 and IBD2 among the windows that have enough calls.
    means : (pairs, 5), the fitted mean counts.
    """
    means, shares = initial_means.copy(), np.tile(_INITIAL_SHARES, (len(counts), 1))
    likelihood, forward = np.empty((_N_MEANS, TOO_FEW_CALLS + 1)), np.empty((counts.shape[1], 4))
    _fit_pairs(counts, initial_means, min_means, max_means, redraw, likelihood, forward, means, shares)
    return shares, means
