"""KING-robust's counts on bit planes: for every pair of two tiles, or for listed pairs."""

import numpy as np

from bigfam.kernels.counts import count_ones
from bigfam.kernels.instructions import count_bits
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, LANES, aligned_zeros
from bigfam.kernels.planes import BLOCK_WORDS, STEP, swap_order
from bigfam.kernels.vector import Memory, Value

# The counts, over the variants called in both samples. Tiles hold the first four.
HET_HOM, HOM_HET, HET_HET, OPPOSITE, HOM_HOM = range(5)
_ROWS = 4
_CACHED_PANELS = 8


def kinship(counts: np.ndarray) -> np.ndarray:
    """Return φ = ½ − Σ(gᵢ − gⱼ)² / (4·min(Hetᵢ, Hetⱼ)) from (pairs, 5) counts; −inf or NaN without hets."""
    het_hom, hom_het, het_het, opposite = counts.T[:4].astype(np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        return 0.5 - (het_hom + hom_het + 4 * opposite) / (4 * (het_het + np.minimum(het_hom, hom_het)))


@vector_code
def _count_tile(
    rows: Memory, row: Value, columns: Memory, column: Value, words: Value, out: Memory, at: Value, stride: Value
) -> None:
    def masks(word: Value) -> list[list[Value]]:
        low, high = columns[column + word * STEP], columns[column + word * STEP + LANES]
        het, hom = high & ~low, ~(high ^ low)
        found = []
        for r in range(_ROWS):
            own_low, own_high = (rows.spread(row + word * STEP + r), rows.spread(row + word * STEP + (LANES + r)))
            own_het = own_high & ~own_low
            opposite = (own_high ^ high) & (own_low ^ low) & hom
            found += [[own_het & hom], [~(own_high ^ own_low) & het], [own_het & het], [opposite]]
        return found

    for index, total in enumerate(count_bits(rows.builder, words, 4 * _ROWS, masks)):
        place = at + stride * (index // 4) + (index % 4) * LANES
        out[place] = out[place] + total


def empty_counts(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the zeros that `add_counts` adds to: (row slots, column panels, 4, 16)."""
    return aligned_zeros((len(rows) * LANES, len(columns), 4, LANES), np.int32)


@kernel
def add_counts(rows: np.ndarray, columns: np.ndarray, words: int, lower: bool, out: np.ndarray) -> None:
    """Count over the first `words` words. With `lower`, skip the panels above the diagonal."""
    panel, stride = rows.shape[1] * STEP, columns.shape[0] * 4 * LANES
    for first in range(0, columns.shape[0], _CACHED_PANELS):
        for row in range(first if lower else 0, rows.shape[0]):
            for column in range(first, min(first + _CACHED_PANELS, row + 1 if lower else columns.shape[0])):
                for lane in range(0, LANES, _ROWS):
                    at = (row * LANES + lane) * stride + column * 4 * LANES
                    _count_tile(rows, row * panel + lane, columns, column * panel, words, out, at, stride)


@kernel
def classify(counts: np.ndarray, threshold: float, out: np.ndarray) -> None:
    """Set `out[row slot, column slot]` to 1 where φ ≥ threshold, and to −1 where φ < −|threshold|."""
    for row in range(counts.shape[0]):
        for panel in range(counts.shape[1]):
            c, flags = counts[row, panel], out[row, panel * LANES :]
            for lane in range(LANES):
                hets = c[HET_HET, lane] + min(c[HET_HOM, lane], c[HOM_HET, lane])
                phi = 0.5 - (c[HET_HOM, lane] + c[HOM_HET, lane] + 4 * c[OPPOSITE, lane]) / (4.0 * hets)
                flags[lane] = 1 if phi >= threshold else -1 if phi < -abs(threshold) else 0


@kernel
def _count_pairs(
    planes: np.ndarray, slots: np.ndarray, pairs: np.ndarray, padding: int, own: np.ndarray, out: np.ndarray
) -> None:
    for sample in range(slots.shape[0]):
        panel, lane = planes[slots[sample] >> 4], slots[sample] & 15
        for plane in range(2):
            for word in range(BLOCK_WORDS // 2):
                joined = np.int64(np.uint32(panel[2 * word, plane, lane]))
                own[sample, plane, word] = joined | (np.int64(panel[2 * word + 1, plane, lane]) << 32)
    for pair in range(pairs.shape[0]):
        a, b = own[pairs[pair, 0]], own[pairs[pair, 1]]
        het_hom = hom_het = het_het = opposite = hom_hom = 0
        for word in range(BLOCK_WORDS // 2):
            het_a, hom_a = a[1, word] & ~a[0, word], ~(a[1, word] ^ a[0, word])
            het_b, hom_b = b[1, word] & ~b[0, word], ~(b[1, word] ^ b[0, word])
            het_hom += count_ones(het_a & hom_b)
            hom_het += count_ones(hom_a & het_b)
            het_het += count_ones(het_a & het_b)
            opposite += count_ones(hom_a & hom_b & (a[0, word] ^ b[0, word]))
            hom_hom += count_ones(hom_a & hom_b)
        out[pair, HET_HOM] += het_hom
        out[pair, HOM_HET] += hom_het
        out[pair, HET_HET] += het_het
        out[pair, OPPOSITE] += opposite
        out[pair, HOM_HOM] += hom_hom - padding


def add_pair_counts(
    planes: np.ndarray, n_variants: int, samples: np.ndarray, pairs: np.ndarray, out: np.ndarray
) -> None:
    """Add one block's five counts to int32 `out`, for (pairs, 2) positions in `samples`."""
    own = np.empty((len(samples), 2, BLOCK_WORDS // 2), dtype=np.int64)
    _count_pairs(planes, swap_order(samples), pairs, BLOCK - n_variants, own, out)
