"""KING-robust's counts on bit planes: for every pair of two tiles, or for listed pairs."""

import numpy as np

from bigfam.kernels.counts import count_ones
from bigfam.kernels.instructions import COUNT_ROWS, count_bits
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, LANES, aligned_empty, aligned_zeros
from bigfam.kernels.planes import BLOCK_WORDS, STEP, swap_order
from bigfam.kernels.vector import Memory, Value, repeat

# The counts, over the variants called in both samples. Tiles hold the first four.
HET_HOM, HOM_HET, HET_HET, OPPOSITE, HOM_HOM = range(5)
_CACHED_PANELS, _CACHED_WORDS = 8, 88  # for the second-level cache, and the first
_KINDS = 3  # of mask: heterozygous, homozygous, and the low bit, which tells homozygotes apart


def kinship(counts: np.ndarray) -> np.ndarray:
    """Return φ = ½ − Σ(gᵢ − gⱼ)² / (4·min(Hetᵢ, Hetⱼ)) from (pairs, 5) counts; −inf or NaN without hets."""
    het_hom, hom_het, het_het, opposite = counts.T[:4].astype(np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        return 0.5 - (het_hom + hom_het + 4 * opposite) / (4 * (het_het + np.minimum(het_hom, hom_het)))


def _kinds(planes: Memory, at: Value) -> tuple[Value, Value, Value]:
    low, high = planes[at], planes[at + LANES]
    return high & ~low, ~(high ^ low), low


@vector_code
def _column_masks(planes: Memory, at: Value, words: Value, out: Memory, to: Value) -> None:
    """Store a panel's masks as (words, kinds, 16)."""
    with repeat(planes.builder, words) as word:
        for kind, mask in enumerate(_kinds(planes, at + word * STEP)):
            out[to + (word * _KINDS + kind) * LANES] = mask


@vector_code
def _row_masks(planes: Memory, at: Value, words: Value, out: Memory) -> None:
    """Store a panel's masks as (groups, words, kinds, rows), so that a tile reads no other rows' cache lines."""
    with repeat(planes.builder, words) as word:
        for kind, mask in enumerate(_kinds(planes, at + word * STEP)):
            for lane in range(0, LANES, COUNT_ROWS):
                to = words * (lane * _KINDS) + (word * _KINDS + kind) * COUNT_ROWS
                out[to] = mask.pick(range(lane, lane + COUNT_ROWS))


@vector_code
def _count_tile(
    rows: Memory, row: Value, columns: Memory, column: Value, words: Value, out: Memory, at: Value, stride: Value
) -> None:
    def masks(word: Value) -> list[list[Value]]:
        own, other = row + word * (_KINDS * COUNT_ROWS), column + word * (_KINDS * LANES)
        het, hom, low = (columns[other + kind * LANES] for kind in range(_KINDS))
        found = []
        for r in range(COUNT_ROWS):
            own_het, own_hom, own_low = (rows.spread(own + (kind * COUNT_ROWS + r)) for kind in range(_KINDS))
            found += [[own_het & hom], [own_hom & het], [own_het & het], [(own_low ^ low) & own_hom & hom]]
        return found

    for index, total in enumerate(count_bits(rows.builder, words, 4 * COUNT_ROWS, masks)):
        place = at + stride * (index // 4) + (index % 4) * LANES
        out[place] = out[place] + total


def empty_counts(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the zeros that `add_counts` adds to: (row slots, column panels, 4, 16)."""
    return aligned_zeros((len(rows) * LANES, len(columns), 4, LANES), np.int32)


@kernel
def _add_counts(
    rows: np.ndarray, columns: np.ndarray, words: int, lower: bool, own: np.ndarray, other: np.ndarray, out: np.ndarray
) -> None:
    panel, size, stride = rows.shape[1] * STEP, words * _KINDS * LANES, columns.shape[0] * 4 * LANES
    for first in range(0, columns.shape[0], _CACHED_PANELS):
        last = min(first + _CACHED_PANELS, columns.shape[0])
        for column in range(first, last):
            _column_masks(columns, column * panel, words, other, (column - first) * size)
        for row in range(first if lower else 0, rows.shape[0]):
            _row_masks(rows, row * panel, words, own)
            for column in range(first, min(last, row + 1) if lower else last):
                for word in range(0, words, _CACHED_WORDS):
                    theirs, count = (column - first) * size + word * _KINDS * LANES, min(_CACHED_WORDS, words - word)
                    for lane in range(0, LANES, COUNT_ROWS):
                        at = (row * LANES + lane) * stride + column * 4 * LANES
                        mine = (lane * words + word * COUNT_ROWS) * _KINDS
                        _count_tile(own, mine, other, theirs, count, out, at, stride)


def add_counts(rows: np.ndarray, columns: np.ndarray, words: int, lower: bool, out: np.ndarray) -> None:
    """Count over the first `words` words. With `lower`, skip the panels above the diagonal."""
    # Masks are made once a panel: in the inner loop, a row's would pass through the scalar registers.
    masks = aligned_empty((1 + _CACHED_PANELS, words * _KINDS * LANES), np.int32)
    _add_counts(rows, columns, words, lower, masks[0], masks[1:], out)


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
