"""Prune variants for linkage disequilibrium (LD) along one contig, computing r² by counting bits.

r² is the squared correlation of two variants' genotypes, over the samples that are called at both. Genotypes are coded
as x = 1 − g, where g is the number of alternate alleles, so x is +1, 0 or −1. A missing call has x = 0 in sums.

The input is a block of up to 512 variants as rows of 2-bit codes (see `layout.py`). Written as (high bit, low bit), 00
is homozygous alternate, 01 missing, 10 heterozygous and 11 homozygous reference. Each variant is converted to three
*masks*, bit strings with one bit per sample in 64-bit words:

    _HOM      the call is homozygous, so x² = 1
    _SIGN     for a homozygous call, x = +1
    _CALLED   the call is not missing

Every sum in r² is then the number of set bits in a combination of masks. Functions marked `@kernel` are compiled.
"""

import numpy as np

from bigfam.kernels.counts import EVEN_BITS, count_codes, count_ones
from bigfam.kernels.jit import kernel
from bigfam.kernels.layout import GROUP, HOM_ALT, HOM_REF, MISSING, aligned_zeros, round_up, row_bytes

# The rows of a variant's masks, (3, words).
_HOM, _SIGN, _CALLED = range(3)
# A variant's statistics: its base-pair position; the mean of x, Σx and Σ(x − mean)² over its called samples; and its
# number of missing calls.
_POSITION, _MEAN, _SUM, _SQUARES, _N_MISSING = range(5)
# `_exceeds_r2` bounds r² without finding which samples are called at both variants. This is the error that it allows in
# the centred sum of products, for each missing call of either variant.
_PRODUCT_ALLOWANCE = 2
# The same for one variant's centred sum of squares, for each missing call of the other. Removing one of n ≥ 3 values in
# −1..1 lowers it by at most 2²·n/(n − 1) ≤ 6.
_SQUARES_ALLOWANCE = 6


@kernel
def _r_squared(a: np.ndarray, b: np.ndarray, sum_xy: int) -> float:
    """Return r² for the variants with masks `a` (genotypes x) and `b` (genotypes y), or 0 if either is constant.

    Over the n samples called at both, r² = (nΣxy − ΣxΣy)² / ((nΣx² − (Σx)²)·(nΣy² − (Σy)²)).
    """
    n = sum_xx = sum_yy = n_x_positive = n_y_positive = 0
    for word in range(a.shape[1]):
        n += count_ones(a[_CALLED, word] & b[_CALLED, word])
        sum_xx += count_ones(a[_HOM, word] & b[_CALLED, word])
        sum_yy += count_ones(b[_HOM, word] & a[_CALLED, word])
        n_x_positive += count_ones(a[_HOM, word] & a[_SIGN, word] & b[_CALLED, word])
        n_y_positive += count_ones(b[_HOM, word] & b[_SIGN, word] & a[_CALLED, word])
    sum_x, sum_y = 2 * n_x_positive - sum_xx, 2 * n_y_positive - sum_yy
    denominator = float(n * sum_xx - sum_x * sum_x) * float(n * sum_yy - sum_y * sum_y)
    return float(n * sum_xy - sum_x * sum_y) ** 2 / denominator if denominator > 0 else 0.0


@kernel
def _exceeds_r2(
    a: np.ndarray, a_stats: np.ndarray, b: np.ndarray, b_stats: np.ndarray, n_samples: int, max_r2: float
) -> bool:
    """Return whether r² > `max_r2` for two variants, given the masks and the statistics of each.

    Σxy takes two bit counts per word, and the other sums over the shared samples take five more. But those sums differ
    from each variant's own statistics only through missing calls, each by a limited amount. That gives an upper bound
    on r², which is below `max_r2` for most pairs. Only the remaining pairs need the exact value.
    """
    n_both_hom = n_opposite = 0
    for word in range(a.shape[1]):
        both_hom = a[_HOM, word] & b[_HOM, word]
        n_both_hom += count_ones(both_hom)
        n_opposite += count_ones(both_hom & (a[_SIGN, word] ^ b[_SIGN, word]))
    sum_xy = n_both_hom - 2 * n_opposite  # xy is +1 for equal homozygotes and −1 for opposite ones
    n_missing = a_stats[_N_MISSING] + b_stats[_N_MISSING]
    if 4 * n_missing < n_samples:  # the bound assumes that most samples are called at both
        centred_product = sum_xy - a_stats[_MEAN] * b_stats[_SUM] - b_stats[_MEAN] * a_stats[_SUM]
        centred_product += (n_samples - n_missing) * a_stats[_MEAN] * b_stats[_MEAN]
        max_product = abs(centred_product) + _PRODUCT_ALLOWANCE * n_missing
        min_squares_a = max(a_stats[_SQUARES] - _SQUARES_ALLOWANCE * b_stats[_N_MISSING], 0.0)
        min_squares_b = max(b_stats[_SQUARES] - _SQUARES_ALLOWANCE * a_stats[_N_MISSING], 0.0)
        if max_product * max_product < max_r2 * (min_squares_a * min_squares_b):
            return False
    return _r_squared(a, b, sum_xy) > max_r2


@kernel
def _prune(
    words: np.ndarray,
    stats: np.ndarray,
    sample_mask: np.ndarray,
    n_samples: int,
    max_r2: float,
    window_bp: int,
    recent_masks: np.ndarray,
    recent_stats: np.ndarray,
    n_kept: int,
    is_kept: np.ndarray,
) -> int:
    """Fill `is_kept` for a block, viewed as int64 `words`, with `stats` of shape (variants, 5). Return the new n_kept.

    The other arguments are the attributes of `Pruner`.
    """
    capacity, n_mask_words = recent_masks.shape[0], recent_masks.shape[2]
    for variant in range(stats.shape[0]):
        # The variant goes into the next place of the circular buffers. If it is dropped, the next one overwrites it.
        masks, own_stats = recent_masks[n_kept % capacity], recent_stats[n_kept % capacity]
        # The order of the samples does not matter to a count. So the first half of the row supplies the even bits of
        # the masks and the second half the odd bits, which is faster than keeping the order.
        first_half, second_half = words[variant], words[variant, n_mask_words:]
        for word in range(n_mask_words):
            low = (first_half[word] & EVEN_BITS) | ((second_half[word] & EVEN_BITS) << 1)
            high = ((first_half[word] >> 1) & EVEN_BITS) | (second_half[word] & ~EVEN_BITS)
            masks[_HOM, word] = ~(low ^ high) & sample_mask[word]
            masks[_SIGN, word] = high
            masks[_CALLED, word] = (high | ~low) & sample_mask[word]
        for column in range(stats.shape[1]):
            own_stats[column] = stats[variant, column]
        is_kept[variant] = True
        for steps_back in range(1, min(n_kept + 1, capacity)):
            earlier = (n_kept - steps_back) % capacity
            if own_stats[_POSITION] - recent_stats[earlier, _POSITION] > window_bp:
                break
            if _exceeds_r2(masks, own_stats, recent_masks[earlier], recent_stats[earlier], n_samples, max_r2):
                is_kept[variant] = False
                break
        n_kept += is_kept[variant]
    return n_kept


class Pruner:
    """The state of greedy LD pruning along one contig.

    Variants are taken in order of position. One is kept unless its r² exceeds `max_r2` with a variant that was kept
    before it, at most `window_bp` base pairs away and among the last `window_variants` that were kept.

    Attributes
    ----------
    n_kept : the number of variants kept so far.
    sample_mask : (words,) has a bit set for each sample, and clear for the padding at the end of a row.
    recent_masks, recent_stats : (window_variants + 1, 3, words) and (window_variants + 1, 5). They are circular
        buffers: kept variant number k is in row k modulo their length.
    """

    def __init__(self, n_samples: int, max_r2: float, window_bp: int, window_variants: int) -> None:
        self.n_samples, self.max_r2, self.window_bp = n_samples, max_r2, window_bp
        self.n_kept = 0
        n_padded = round_up(n_samples, GROUP)  # rows are padded to a multiple of 256 samples (64 bytes)
        # Make a row with the low bit of each sample's code set, and interleave it as `_prune` does.
        marker_row = np.zeros(n_padded // 4, dtype=np.uint8)
        marker_row[: n_samples // 4] = 0x55
        marker_row[n_samples // 4 : row_bytes(n_samples)] = 0x55 >> (-2 * n_samples % 8)
        first_half, second_half = marker_row.view(np.int64).reshape(2, -1)
        self.sample_mask = first_half | (second_half << 1)
        self.recent_masks = aligned_zeros((window_variants + 1, 3, n_padded // 64), np.int64)
        self.recent_stats = np.zeros((window_variants + 1, 5))

    def push(self, block: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Prune the next block of the contig, and return a mask of its variants that are kept.

        `positions` is (variants,), in base pairs.
        """
        counts = count_codes(block, len(positions), self.n_samples)
        sums = counts[:, HOM_REF] - counts[:, HOM_ALT].astype(np.float64)
        means = sums / np.maximum(self.n_samples - counts[:, MISSING], 1)
        squares = counts[:, HOM_REF] + counts[:, HOM_ALT] - sums * means
        stats = np.column_stack([positions, means, sums, squares, counts[:, MISSING]])
        is_kept = np.empty(len(stats), dtype=np.bool_)
        self.n_kept = _prune(
            block.view(np.int64),
            stats,
            self.sample_mask,
            self.n_samples,
            float(self.max_r2),
            int(self.window_bp),
            self.recent_masks,
            self.recent_stats,
            self.n_kept,
            is_kept,
        )
        return is_kept
