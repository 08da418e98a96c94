"""Turn blocks on their side, into bit planes by sample, and decode samples from those.

Planes have shape (panels, words, 2, 16): a word holds the low or the high bit of 32 variants'
codes, and a panel holds 16 samples side by side. Within each group of 256, sample 16a + b is
lane a of panel b, which is the order that a transposition gives without shuffling lanes.
"""

import numpy as np

from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, GROUP, LANES, aligned_zeros, round_up
from bigfam.kernels.vector import F32, I1, I16, Memory, Total, Value, fold, repeat

BLOCK_WORDS = BLOCK // 32
_STRIP = 128  # words of a row at a time
STEP = 2 * LANES  # elements from one word of a panel to the next


def empty_planes(n_samples: int, n_blocks: int = 1) -> np.ndarray:
    """Return room for the planes of `n_blocks` blocks."""
    return aligned_zeros((round_up(n_samples, GROUP) // LANES, n_blocks * BLOCK_WORDS, 2, LANES), np.int32)


def swap_order(index: np.ndarray) -> np.ndarray:
    """Map samples to their slots (16·panel + lane), or slots to their samples."""
    return (index & ~255) | ((index & 15) << 4) | ((index >> 4) & 15)


@vector_code
def _transpose_square(words: Memory, at: Value, stride: Value, planes: Memory, to: Value, panel: Value) -> None:
    """Transpose sixteen 32 × 32 bit matrices at once, by swapping ever smaller corners."""
    rows = [words[at + stride * row] for row in range(32)]
    for row in range(32, 64):
        words.prefetch(at + stride * row)
    for size, mask in ((16, 0xFFFF), (8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        for upper in (row for row in range(32) if not row & size):
            change = ((rows[upper] >> size) ^ rows[upper + size]) & mask
            rows[upper], rows[upper + size] = rows[upper] ^ (change << size), rows[upper + size] ^ change
    for row, value in enumerate(rows):
        planes[to + panel * (row // 2) + (row % 2) * LANES] = value


@kernel
def _transpose(words: np.ndarray, planes: np.ndarray, first_word: int) -> None:
    stride, panel = words.shape[1], planes.shape[1] * STEP
    for strip in range(0, stride, _STRIP):
        for word in range(BLOCK_WORDS):
            for first in range(strip, min(strip + _STRIP, stride), LANES):
                to = first * panel + (first_word + word) * STEP
                _transpose_square(words, 32 * word * stride + first, stride, planes, to, panel)


def transpose(block: np.ndarray, planes: np.ndarray, place: int = 0) -> None:
    """Write a block into `planes`, as their block number `place`."""
    _transpose(block.view(np.int32), planes, place * BLOCK_WORDS)


def code_table(values: np.ndarray) -> np.ndarray:
    """Lay out (variants, 4) values, one for each code, for `decode` and `add_sums`."""
    table = aligned_zeros((4, BLOCK), np.float32)
    table[:, : len(values)] = values.T
    return table


def _code_bits(planes: Memory, at: Value, word: Value, half: int) -> list[Value]:
    """Return the low and the high bits of one sample's codes at 16 variants, as flags."""
    return [(planes.scalar(at + word * STEP + plane * LANES) >> 16 * half).to(I16).view(I1, LANES) for plane in (0, 1)]


def _look_up(planes: Memory, at: Value, word: Value, half: int, table: Memory) -> Value:
    low, high = _code_bits(planes, at, word, half)
    by_code = [table[word * 32 + (code * BLOCK + half * LANES)] for code in range(4)]
    return high.choose(low.choose(by_code[3], by_code[2]), low.choose(by_code[1], by_code[0]))


@vector_code
def _decode_sample(planes: Memory, at: Value, table: Memory, out: Memory, to: Value) -> None:
    with repeat(planes.builder, BLOCK_WORDS) as word:
        for half in (0, 1):
            out[to + word * 32 + half * LANES] = _look_up(planes, at, word, half, table)


@kernel
def decode_slots(planes: np.ndarray, slots: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for row in range(slots.shape[0]):
        at = (slots[row] >> 4) * BLOCK_WORDS * STEP + (slots[row] & 15)
        _decode_sample(planes, at, table, out, row * BLOCK)


def decode(planes: np.ndarray, samples: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the table's values for some samples of one block: float32, (samples, BLOCK)."""
    out = np.empty((len(samples), BLOCK), dtype=np.float32)
    decode_slots(planes, swap_order(samples), table, out)
    return out


@vector_code
def _sum_panel(planes: Memory, at: Value, table: Memory, out: Memory, to: Value) -> None:
    sums = [Total(planes.builder, F32) for _ in range(4)]
    with repeat(planes.builder, BLOCK_WORDS) as word:
        low, high = planes[at + word * STEP], planes[at + word * STEP + LANES]
        for bit in range(32):
            is_low, is_high = (((plane >> bit) & 1).to(I1) for plane in (low, high))
            by_code = [table.spread(word * 32 + (code * BLOCK + bit)) for code in range(4)]
            upper, lower = is_low.choose(by_code[3], by_code[2]), is_low.choose(by_code[1], by_code[0])
            sums[bit % 4].add(is_high.choose(upper, lower))
    a, b, c, d = (total.get().to(out.element) for total in sums)
    out[to] = out[to] + (a + b + c + d)


@kernel
def add_sums(planes: np.ndarray, place: int, table: np.ndarray, out: np.ndarray) -> None:
    """Add each slot's sum of the table's values over block number `place` to float64 `out`."""
    for panel in range(planes.shape[0]):
        _sum_panel(planes, (panel * planes.shape[1] + place * BLOCK_WORDS) * STEP, table, out, panel * LANES)


@vector_code
def _add_dot(values: Memory, a: Value, b: Value, out: Memory, to: Value) -> None:
    total = fold([values[a + at] * values[b + at] for at in range(0, BLOCK, LANES)], Value.__add__)
    out[to] = out.load(to, 1) + total.to(out.element)


@kernel
def add_group_grams(
    planes: np.ndarray, slots: np.ndarray, size: int, table: np.ndarray, scratch: np.ndarray, out: np.ndarray
) -> None:
    """Add to flat `out` the lower triangle of XᵀX for each run of `size` slots; `scratch` is (size, BLOCK)."""
    for first in range(0, slots.shape[0], size):
        decode_slots(planes, slots[first : first + size], table, scratch)
        for a in range(size):
            for b in range(a + 1):
                _add_dot(scratch, a * BLOCK, b * BLOCK, out, (first + a) * size + b)
