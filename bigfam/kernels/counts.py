"""Count each variant's genotypes and each sample's missing calls in a block, and provide two bit operations.

A block holds up to 512 variants as rows of 2-bit codes (see `layout.py`). Written as (high bit, low bit), 00 is
homozygous alternate, 01 missing, 10 heterozygous and 11 homozygous reference. A row is read in 64-bit *words* of 32
samples.

Functions marked `@kernel` are compiled to machine code. Those marked `@vector_code` can be called only from a kernel,
and receive each integer as a `Value` (see `vector.py`): an LLVM value, `ir_value`, with the llvmlite `builder` that
generates instructions on it.
"""

import numpy as np

from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import HET, HOM_ALT, HOM_REF, MISSING, aligned_zeros
from bigfam.kernels.vector import I1, I64, Accumulator, Memory, Value, runtime_loop

# Binary 0101...01. `word & EVEN_BITS` keeps the low bit of each code, and `(word >> 1) & EVEN_BITS` the high bit.
EVEN_BITS = 0x5555555555555555
# The lowest bit of each half of a byte, and the low half of each byte.
_NIBBLE_ONES = 0x1111111111111111
_LOW_NIBBLES = 0x0F0F0F0F0F0F0F0F
# Words in a vector of 512 bits. Rows are padded to a multiple of this.
_VECTOR_WORDS = 8
# Rows whose missing calls are summed in 4 bits, and rows whose missing calls are summed in a byte.
_NIBBLE_ROWS = 8
_BYTE_ROWS = 248


@vector_code
def count_ones(word: Value) -> Value:
    """Return the number of set bits in a 64-bit integer."""
    return word.count_ones()


@vector_code
def lowest_one(word: Value) -> Value:
    """Return the position, from 0, of the lowest set bit of a 64-bit integer, which must not be zero.

    Kernels visit the set bits of a word by alternating this with `word &= word - 1`, which clears the lowest set bit.
    """
    zero_is_undefined = I1(1)  # true, as a 1-bit LLVM integer
    return Value(word.builder, word.builder.cttz(word.ir_value, zero_is_undefined))  # cttz: count trailing zeros


@kernel
def _count_codes(words: np.ndarray, out: np.ndarray) -> None:
    """Count the three nonzero codes in each row of int64 `words`, into `out[variant, code]`."""
    n_words = words.shape[1] >> 1
    for variant in range(out.shape[0]):
        first_half, second_half = words[variant], words[variant, n_words:]
        n_low = n_high = n_both = 0
        for word in range(n_words):
            # Interleaving two words halves the number of bit counts.
            low = (first_half[word] & EVEN_BITS) | ((second_half[word] & EVEN_BITS) << 1)
            high = ((first_half[word] >> 1) & EVEN_BITS) | (second_half[word] & ~EVEN_BITS)
            n_low += count_ones(low)
            n_high += count_ones(high)
            n_both += count_ones(low & high)
        out[variant, MISSING] = n_low - n_both
        out[variant, HET] = n_high - n_both
        out[variant, HOM_REF] = n_both


def count_codes(block: np.ndarray, n_variants: int, n_samples: int) -> np.ndarray:
    """Return the number of samples with each code at each variant of a block: int32, indexed [variant, code]."""
    out = np.zeros((n_variants, 4), dtype=np.int32)
    _count_codes(block.view(np.int64), out)
    # The padding at the end of a row also has code 00, so these homozygotes are found by subtraction.
    out[:, HOM_ALT] = n_samples - out.sum(axis=1)
    return out


@vector_code
def _add_missing_calls(words: Memory, offset: Value, row_words: Value, totals: Memory) -> None:
    """Add the missing calls of `_NIBBLE_ROWS` rows, from `words[offset]` on, to `totals` (see `_count_missing`)."""
    with runtime_loop(offset.builder, row_words / _VECTOR_WORDS) as step:
        word = step * _VECTOR_WORDS
        # Half a byte for each sample: one sum is for the even samples, and one for the odd.
        nibble_sums = [Accumulator(offset.builder, I64, _VECTOR_WORDS) for _ in range(2)]
        for row in range(_NIBBLE_ROWS):
            codes = words.load(offset + row_words * row + word, _VECTOR_WORDS)
            is_missing = codes & ~(codes >> 1)
            for parity, sums in enumerate(nibble_sums):
                sums.add((is_missing >> 2 * parity) & _NIBBLE_ONES)
        for field in range(4):
            index, byte_sums = row_words * field + word, (nibble_sums[field % 2].get() >> 4 * (field // 2))
            totals[index] = totals.load(index, _VECTOR_WORDS) + (byte_sums & _LOW_NIBBLES)


@kernel
def _count_missing(words: np.ndarray, total_words: np.ndarray, totals: np.ndarray, out: np.ndarray) -> None:
    """Add each sample's number of missing calls in int64 `words` to `out`.

    `totals` is scratch space of zeros, uint8 (4, bytes in a row), in which `totals[k, b]` counts for sample 4b + k.
    `total_words` is the same memory as int64.
    """
    for first in range(0, words.shape[0], _BYTE_ROWS):
        for row in range(first, min(first + _BYTE_ROWS, words.shape[0]), _NIBBLE_ROWS):
            _add_missing_calls(words, row * words.shape[1], words.shape[1], total_words)
        for sample in range(out.shape[0]):
            out[sample] += totals[sample & 3, sample >> 2]
        for field in range(4):
            for word in range(words.shape[1]):
                total_words[field, word] = 0


def count_missing(block: np.ndarray, out: np.ndarray) -> None:
    """Add each sample's number of missing calls in a block to `out`, (samples,). The rows must be a multiple of 8."""
    totals = aligned_zeros((4, block.shape[1]), np.uint8)
    _count_missing(block.view(np.int64), totals.view(np.int64), totals, out)
