"""Transpose blocks of packed calls into bit planes by sample, and compute values per sample from the planes.

A block holds up to 512 variants as rows of 2-bit codes (see `layout.py`), which suits work on one variant at a time.
Kinship and the Gram matrix need all the calls of one sample together. A sample's two *bit planes* are the string of the
low bits of its codes and the string of the high bits. One bitwise operation on them then handles 32 variants.

An array of planes is int32, of shape (panels, words, 2, 16):

    axis 0   panel   a set of 16 samples that are processed together
    axis 1   word    32 consecutive variants, the first in the lowest bit; a block has 16 words
    axis 2   plane   0 for the low bits of the codes, 1 for the high bits
    axis 3   lane    the sample within the panel

A sample's *slot* is 16·panel + lane. It is not the sample's index: within each group of 256 samples, sample 16a + b is
in lane a of the group's panel b, because the transposition gives that order at no extra cost. `swap_samples_and_slots`
converts.

A *code table*, `table[code, variant]`, gives a number for each of the four codes at each variant of a block, such as
the standardised genotype.

Functions marked `@kernel` are compiled. In vector code, arrays are flattened, reading `array[i]` gives a vector
of the 16 elements from i on, and assigning to it stores as many elements as the value has.
Functions marked `@vector_code` generate machine code, in the notation that `vector.py` explains. There, `I1`, `I8`,
`I16` and `I64` are integers of that many bits, `view` reinterprets the bits of a value as a type and a number of lanes,
and `runtime_loop` is a loop in the generated code, to which `builder` appends instructions.

An argument named `words` is the packed input instead, viewed as 32-bit integers with 16 samples of one variant each.
The groups of `add_group_grams` are sets of samples such as families, and not the groups of 256.
"""

import numpy as np

from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, GROUP, LANES, aligned_empty, aligned_zeros, round_up
from bigfam.kernels.vector import F32, I1, I16, Accumulator, Memory, Value, reduce_lanes, runtime_loop

# Words that one sample's plane takes in a block.
BLOCK_WORDS = BLOCK // 32
# Elements from one word of a panel to the next, in the flattened planes.
WORD_STRIDE = 2 * LANES
# 32-bit words of each packed row (16 samples a word) that are transposed before moving along the rows. Chosen by
# judgement: wider strips read memory in longer runs, but the planes being written fit the cache less well.
_STRIP_WORDS = 128
# The rounds of a 32 × 32 bit transposition: the side of the squares that are exchanged, and a mask of the bit columns
# that belong to the lower-numbered square of each pair.
_TRANSPOSE_ROUNDS = ((16, 0x0000FFFF), (8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555))


def empty_planes(n_samples: int, n_blocks: int = 1) -> np.ndarray:
    """Return zeroed planes for `n_blocks` blocks. The samples are padded to a multiple of 256."""
    return aligned_zeros((round_up(n_samples, GROUP) // LANES, n_blocks * BLOCK_WORDS, 2, LANES), np.int32)


def swap_samples_and_slots(index: np.ndarray) -> np.ndarray:
    """Convert sample indexes to slots, or slots to sample indexes: both exchange the last two hexadecimal digits."""
    return (index & ~255) | ((index & 15) << 4) | ((index >> 4) & 15)


@vector_code
def transpose_group(
    words: Memory, offset: Value, row_stride: Value, planes: Memory, planes_offset: Value, panel_stride: Value
) -> None:
    """Transpose the calls of 32 variants and 256 samples, from `words[offset]` into one word of 16 panels.

    Each lane holds a 32 × 32 bit matrix: 32 variants by the 2 bits of 16 samples. A matrix is transposed by exchanging
    its two off-diagonal 16 × 16 squares, then the off-diagonal 8 × 8 squares within each of the four, and so on down to
    single bits. Row 2b is then the low plane of the lane's sample b, and row 2b + 1 is the high plane.
    """
    rows = [words[offset + row_stride * row] for row in range(32)]
    for row in range(32, 64):
        words.prefetch(offset + row_stride * row)
    for size, mask in _TRANSPOSE_ROUNDS:
        for upper in (row for row in range(32) if not row & size):
            lower = upper + size
            # XOR with the difference a ^ b turns a into b and b into a.
            difference = ((rows[upper] >> size) ^ rows[lower]) & mask
            rows[upper], rows[lower] = rows[upper] ^ (difference << size), rows[lower] ^ difference
    for row, bits in enumerate(rows):
        panel, plane = divmod(row, 2)
        planes[planes_offset + panel_stride * panel + plane * LANES] = bits


@kernel
def _transpose(words: np.ndarray, planes: np.ndarray, first_word: int) -> None:
    """Transpose a block, viewed as int32 `words`, into the 16 words of `planes` from `first_word` on."""
    row_stride, panel_stride = words.shape[1], planes.shape[1] * WORD_STRIDE
    for strip in range(0, row_stride, _STRIP_WORDS):
        for word in range(BLOCK_WORDS):
            # A group of 256 samples takes 16 words of a row and 16 panels, so one index serves for both.
            for group_start in range(strip, min(strip + _STRIP_WORDS, row_stride), LANES):
                planes_offset = group_start * panel_stride + (first_word + word) * WORD_STRIDE
                offset = 32 * word * row_stride + group_start
                transpose_group(words, offset, row_stride, planes, planes_offset, panel_stride)


def transpose(block: np.ndarray, planes: np.ndarray, block_number: int = 0) -> None:
    """Write the calls of a block into `planes`, which may hold several blocks, as block `block_number`."""
    _transpose(block.view(np.int32), planes, block_number * BLOCK_WORDS)


@kernel
def _copy_samples(planes: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
    """Copy the words of each of `slots` to its row of `out`."""
    for row in range(slots.shape[0]):
        panel, lane = planes[slots[row] >> 4], slots[row] & 15
        for word in range(BLOCK_WORDS):
            out[row, 0, word], out[row, 1, word] = panel[word, 0, lane], panel[word, 1, lane]


@vector_code
def prefetch_pair(bits: Memory, pairs: Memory, pair: Value, n_pairs: Value) -> None:
    """Ask the processor to start loading the `PairedSamples.bits` of the pair that comes four after `pair`."""
    later_pair = (pair + 4).call("llvm.smin.i64", n_pairs - 1)  # the smaller of the two
    for member in range(2):
        for plane in range(2):  # 512 bits each, in elements of whatever width `bits` is viewed as
            bits.prefetch((pairs.scalar(later_pair * 2 + member) * 2 + plane) * (BLOCK // bits.element.width))


class PairedSamples:
    """The samples of some pairs, whose calls are copied out of a block's planes so that each sample's are adjacent.

    A sample's words are spread over all 2 kB of its panel. Fetching them for each pair would take longer than most work
    on the pair.

    Attributes
    ----------
    index : (pairs, 2) sample indexes.
    slots : the slots of the samples that are in any pair, in increasing order.
    positions : (pairs, 2), each pair as indexes into `slots`.
    """

    def __init__(self, index: np.ndarray) -> None:
        self.index = np.ascontiguousarray(index)
        self.slots, positions = np.unique(swap_samples_and_slots(index), return_inverse=True)
        self.positions = np.ascontiguousarray(positions.reshape(-1, 2))

    def bits(self, planes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the samples' calls in the planes of a single block: int32, (samples, 2 planes, 16 words).

        `out` may be an earlier result, which is then overwritten.
        """
        bits = aligned_empty((len(self.slots), 2, BLOCK_WORDS), np.int32) if out is None else out
        _copy_samples(planes, self.slots, bits)
        return bits


def code_table(values: np.ndarray) -> np.ndarray:
    """Return the code table for `values[variant, code]`: float32, (4, BLOCK), with zeros for padding variants."""
    table = aligned_zeros((4, BLOCK), np.float32)
    table[:, : len(values)] = values.T
    return table


def _look_up(planes: Memory, sample_offset: Value, word: Value, half: int, table: Memory) -> Value:
    """Return the table's values for one sample at 16 variants: the first or the second `half` of a word."""
    low, high = (
        (planes.scalar(sample_offset + word * WORD_STRIDE + plane * LANES) >> 16 * half).astype(I16).view(I1, LANES)
        for plane in (0, 1)
    )  # a Boolean for each variant
    by_code = [table[word * 32 + (code * BLOCK + half * LANES)] for code in range(4)]
    return high.where(low.where(by_code[3], by_code[2]), low.where(by_code[1], by_code[0]))


@vector_code
def _decode_sample(planes: Memory, sample_offset: Value, table: Memory, out: Memory, out_offset: Value) -> None:
    """Write the table's 512 values for the sample whose first word is `planes[sample_offset]`."""
    with runtime_loop(planes.builder, BLOCK_WORDS) as word:
        for half in (0, 1):
            out[out_offset + word * 32 + half * LANES] = _look_up(planes, sample_offset, word, half, table)


@kernel
def decode_slots(planes: np.ndarray, slots: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Set float32 `out[i, v] = table[code of slots[i] at variant v, v]`, for the planes of a single block."""
    for row in range(slots.shape[0]):
        panel, lane = slots[row] >> 4, slots[row] & 15
        _decode_sample(planes, panel * BLOCK_WORDS * WORD_STRIDE + lane, table, out, row * BLOCK)


def decode(planes: np.ndarray, samples: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the table's values for the calls of `samples` in a single block: float32, (samples, BLOCK)."""
    out = np.empty((len(samples), BLOCK), dtype=np.float32)
    decode_slots(planes, swap_samples_and_slots(samples), table, out)
    return out


@vector_code
def _add_panel_sums(planes: Memory, offset: Value, table: Memory, out: Memory, first_slot: Value) -> None:
    """Add to `out` the sum of the table's values over one block, for each of the 16 samples of a panel."""
    # With four partial sums, an addition need not wait for the one before it to finish.
    partial_sums = [Accumulator(planes.builder, F32) for _ in range(4)]
    with runtime_loop(planes.builder, BLOCK_WORDS) as word:
        low_bits, high_bits = planes[offset + word * WORD_STRIDE], planes[offset + word * WORD_STRIDE + LANES]
        for bit in range(32):
            low, high = (((plane >> bit) & 1).astype(I1) for plane in (low_bits, high_bits))
            by_code = [table.broadcast(word * 32 + (code * BLOCK + bit)) for code in range(4)]
            partial_sums[bit % 4].add(high.where(low.where(by_code[3], by_code[2]), low.where(by_code[1], by_code[0])))
    a, b, c, d = (partial_sum.get().astype(out.element) for partial_sum in partial_sums)
    out[first_slot] = out[first_slot] + (a + b + c + d)


@kernel
def add_sums(planes: np.ndarray, block_number: int, table: np.ndarray, out: np.ndarray) -> None:
    """Add Σ table[code of the slot at variant v, v], over the variants of one block, to float64 `out[slot]`."""
    for panel in range(planes.shape[0]):
        offset = (panel * planes.shape[1] + block_number * BLOCK_WORDS) * WORD_STRIDE
        _add_panel_sums(planes, offset, table, out, panel * LANES)


@vector_code
def _add_dot_product(values: Memory, a: Value, b: Value, out: Memory, out_index: Value) -> None:
    """Add `values[a : a + BLOCK] @ values[b : b + BLOCK]` to the single element `out[out_index]`."""
    products = [values[a + variant] * values[b + variant] for variant in range(0, BLOCK, LANES)]
    total = reduce_lanes(products, Value.__add__)
    out[out_index] = out.load(out_index, 1) + total.astype(out.element)


@kernel
def add_group_grams(
    planes: np.ndarray, slots: np.ndarray, size: int, table: np.ndarray, scratch: np.ndarray, out: np.ndarray
) -> None:
    """Add one block's part of the Gram matrix XᵀX of each of several sets of samples, such as families.

    X holds the table's values, variants by samples, and each set has `size` samples. `slots` is a flattened
    (sets, size) array, and `out` a flattened (sets, size, size) array, of which only the lower triangles are updated.
    `scratch` is float32, (size, BLOCK).
    """
    for set_start in range(0, slots.shape[0], size):
        decode_slots(planes, slots[set_start : set_start + size], table, scratch)
        for a in range(size):
            for b in range(a + 1):
                _add_dot_product(scratch, a * BLOCK, b * BLOCK, out, (set_start + a) * size + b)
