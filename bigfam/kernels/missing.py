"""Find the missing calls of a block, and fill them in or sum values over them.

The matrix products in `products.py` first treat a missing call as a heterozygote, and then use this module to correct
for it. Missing calls are usually rare, so they are listed as (variant, sample) pairs and visited one by one.

A block holds 512 variants as rows of 2-bit codes, padded with zeros to that many rows and to a multiple of 256 samples
(see `layout.py`). It is read here in 64-bit *words* of 32 samples.
The code of a missing call is 01: low bit set, high bit clear. So

    word & ~(word >> 1) & EVEN_BITS

has bit 2k set exactly if sample k of the word is missing. Set bits are visited by taking `lowest_one(bits)` and then
clearing that bit with `bits &= bits - 1`. A *strip* is a range of `STRIP_WORDS` words of every row.

Functions marked `@vector_code` generate machine code, in the notation that `vector.py` explains. There, `I1`, `I8`,
`I16` and `I64` are integers of that many bits, `view` reinterprets the bits of a value as a type and a number of lanes,
and `runtime_loop` is a loop in the generated code, to which `builder` appends instructions.

Functions marked `@kernel` are compiled. In those marked `@vector_code`, arrays are flattened and `array[i]` is a vector
of the 16 elements (lanes) from i on (see `vector.py`). A `prefetch` only asks for memory early, and changes no result.
"""

from typing import Self

import numpy as np

from bigfam.kernels.counts import EVEN_BITS, lowest_one
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, LANES
from bigfam.kernels.vector import I8, I64, Accumulator, Memory, Value, runtime_loop

# Words in a strip (2,048 samples). Going strip by strip keeps arrays indexed by sample in the processor's cache, and
# one 64-bit integer can hold a flag for each word.
STRIP_WORDS = 64
# Rows of a strip that are listed before the list is used. Chosen by judgement: the processor runs one long loop faster
# than many short ones, whose ends it cannot predict, but more rows need a larger buffer.
_ROWS_AT_ONCE = 32
# The most missing calls that so many rows of a strip can have.
_MAX_CALLS_AT_ONCE = _ROWS_AT_ONCE * 32 * STRIP_WORDS
# How many entries ahead in a list to prefetch. Chosen by judgement: far enough for the memory to arrive in time.
_PREFETCH_DISTANCE = 8
# `MissingCalls` has room to list at least this many missing calls per sample, which is 1.6% of a block's calls.
# Chosen by judgement: a larger value avoids repeated searches in more cohorts, but each entry takes 8 bytes.
LISTED_PER_SAMPLE = 8
# The columns of a list of missing calls.
_VARIANT, _SAMPLE = 0, 1


@vector_code
def _flag_words(words: Memory, offset: Value, n_words: Value, prefetch_offset: Value) -> Value:
    """Return an integer whose bit k is set if `words[offset + k]` has a missing call. `n_words` is 8, 16, ... or 64.

    `prefetch_offset` is how many words ahead to prefetch.
    """
    flags = Accumulator(offset.builder, I64, 1)
    with runtime_loop(offset.builder, n_words >> 3) as step:
        eight_words = words.load(offset + step * 8, 8)
        words.prefetch(offset + step * 8 + prefetch_offset)
        missing_bits = eight_words & ~(eight_words >> 1) & EVEN_BITS
        eight_flags = missing_bits.not_equal(0).view(I8)  # eight Booleans as the bits of one byte
        flags.add((eight_flags.astype(I64, signed=False) << step * 8).view(I64, 1))
    return flags.get().view(I64)


@kernel
def _list_strip(words: np.ndarray, first_row: int, stop_row: int, first_word: int, calls: np.ndarray) -> int:
    """Write to `calls` the missing calls in some rows of the strip at `first_word`, and return their number."""
    n_calls, row_stride = 0, words.shape[1]
    for variant in range(first_row, stop_row):
        offset, n_words = variant * row_stride + first_word, min(STRIP_WORDS, row_stride - first_word)
        word_flags = _flag_words(words, offset, n_words, 4 * row_stride)  # prefetch four rows ahead
        while word_flags:
            word = first_word + lowest_one(word_flags)
            word_flags &= word_flags - 1
            missing_bits = words[variant, word] & ~(words[variant, word] >> 1) & EVEN_BITS
            while missing_bits:
                sample = 32 * word + (lowest_one(missing_bits) >> 1)
                calls[n_calls, _VARIANT], calls[n_calls, _SAMPLE] = variant, sample
                n_calls += 1
                missing_bits &= missing_bits - 1
    return n_calls


@vector_code
def _add_vector(target: Memory, target_offset: Value, source: Memory, source_offset: Value) -> None:
    """Add 16 elements of `source` to 16 elements of `target`, converted to the latter's element type."""
    target[target_offset] = target[target_offset] + source[source_offset].astype(target.element)


@vector_code
def _prefetch_vector(array: Memory, offset: Value) -> None:
    """Prefetch 16 elements of up to 8 bytes each, which takes two requests of 64 bytes."""
    array.prefetch(offset)
    array.prefetch(offset + LANES // 2)


@kernel
def _search_and_add(
    words: np.ndarray, n_variants: int, values: np.ndarray, out: np.ndarray, out_axis: int, calls: np.ndarray
) -> None:
    """Find each missing call of a block, and add a row of `values` to a row of `out`. `calls` is scratch space.

    If `out_axis` is `_SAMPLE`, this is `out[sample] += values[variant]`. If it is `_VARIANT`, this is
    `out[variant] += values[sample]`.
    """
    width = out.shape[1]
    for first_word in range(0, words.shape[1], STRIP_WORDS):
        for row in range(0, n_variants, _ROWS_AT_ONCE):
            n_calls = _list_strip(words, row, min(row + _ROWS_AT_ONCE, n_variants), first_word, calls)
            for call in range(n_calls):
                out_offset, values_offset = calls[call, out_axis] * width, calls[call, 1 - out_axis] * width
                prefetch_offset = calls[min(call + _PREFETCH_DISTANCE, n_calls - 1), _SAMPLE] * width
                for column in range(0, width, LANES):
                    if out_axis != _VARIANT:
                        _prefetch_vector(out, prefetch_offset + column)
                    _add_vector(out, out_offset + column, values, values_offset + column)


def _empty_list() -> np.ndarray:
    """Return an array that is large enough for any one result of `_list_strip`."""
    return np.empty((_MAX_CALLS_AT_ONCE, 2), dtype=np.int32)


def add_by_sample(block: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Do `out[sample] += values[variant]` for each missing call of a block.

    `values` is (variants, width) and `out` is (samples, width), where the width is a multiple of 16.
    """
    _search_and_add(block.view(np.int64), len(values), values, out, _SAMPLE, _empty_list())


@kernel
def _list_block(words: np.ndarray, n_variants: int, calls: np.ndarray) -> int:
    """Write all missing calls of a block to `calls` and return their number, or -1 if they might not fit."""
    n_calls = 0
    for first_word in range(0, words.shape[1], STRIP_WORDS):
        for row in range(0, n_variants, _ROWS_AT_ONCE):
            if n_calls + _MAX_CALLS_AT_ONCE > calls.shape[0]:
                return -1
            n_calls += _list_strip(words, row, min(row + _ROWS_AT_ONCE, n_variants), first_word, calls[n_calls:])
    return n_calls


@kernel
def _add_listed_by_variant(calls: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Do `out[variant] += values[sample]` for each of `calls`, with rows of 16 elements."""
    # Neighbours in the list add to the same row, so each would have to wait for the one before it. Taking from the
    # four quarters of the list in turn lets the processor overlap the additions.
    quarter = (calls.shape[0] + 3) >> 2
    for step in range(quarter):
        for call in range(step, calls.shape[0], quarter):
            _prefetch_vector(values, calls[min(call + _PREFETCH_DISTANCE, calls.shape[0] - 1), _SAMPLE] * LANES)
            _add_vector(out, calls[call, _VARIANT] * LANES, values, calls[call, _SAMPLE] * LANES)


@kernel
def _add_listed_by_sample(calls: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Do `out[sample] += values[variant]` for each of `calls`, with rows of 16 elements."""
    for call in range(calls.shape[0]):
        _prefetch_vector(out, calls[min(call + 2 * _PREFETCH_DISTANCE, calls.shape[0] - 1), _SAMPLE] * LANES)
        _add_vector(out, calls[call, _SAMPLE] * LANES, values, calls[call, _VARIANT] * LANES)


@kernel
def sum_by_sample(words: np.ndarray, calls: np.ndarray, n_calls: int, values: np.ndarray, out: np.ndarray) -> None:
    """Do `out[sample] += values[variant]` for each missing call. Both arrays have 16 columns.

    The first three arguments are one block's part of `MissingCalls.arguments`.
    """
    if n_calls < 0:
        _search_and_add(words, values.shape[0], values, out, _SAMPLE, calls)
    else:
        _add_listed_by_sample(calls[:n_calls], values, out)


@kernel
def sum_by_variant(words: np.ndarray, calls: np.ndarray, n_calls: int, values: np.ndarray, out: np.ndarray) -> None:
    """Do `out[variant] += values[sample]` for each missing call, with the arguments of `sum_by_sample`."""
    if n_calls < 0:
        _search_and_add(words, out.shape[0], values, out, _VARIANT, calls)
    else:
        _add_listed_by_variant(calls[:n_calls], values, out)


@kernel
def _list_blocks(words: np.ndarray, n_variants: int, calls: np.ndarray, n_calls: np.ndarray) -> None:
    """Apply `_list_block` to each block of `words`, with its own list in `calls` and its own result in `n_calls`."""
    for first in range(0, n_variants, BLOCK):
        block = first // BLOCK
        n_calls[block] = _list_block(words[first:], min(n_variants - first, BLOCK), calls[block])


class MissingCalls:
    """One or more blocks and the lists of their missing calls, found once and reused for each matrix product.

    One object serves for block after block: call `find` for each. If the missing calls of a block are too many for its
    buffer, no list is kept, and each sum searches the block again.

    Attributes
    ----------
    block : the current `n_blocks` blocks, as one array.
    arguments : the same as 64-bit words; each block's list; and each list's length, which is -1 without a list.
    """

    def __init__(self, n_samples: int, n_blocks: int = 1) -> None:
        self._lists = np.empty((n_blocks, self.list_bytes(n_samples) // 8, 2), dtype=np.int32)
        self._lengths = np.empty(n_blocks, dtype=np.int64)

    @staticmethod
    def list_bytes(n_samples: int) -> int:
        """Return the size of one block's list, in which a missing call takes 8 bytes."""
        return 8 * (_MAX_CALLS_AT_ONCE + LISTED_PER_SAMPLE * n_samples)

    def find(self, block: np.ndarray, n_variants: int) -> Self:
        """Make `block` the current blocks, list the missing calls of the first `n_variants` rows, and return self."""
        assert n_variants <= len(self._lists) * BLOCK
        words = block.view(np.int64)
        _list_blocks(words, n_variants, self._lists, self._lengths)
        self.block, self.arguments = block, (words, self._lists, self._lengths)
        return self


@kernel
def _fill_missing(words: np.ndarray, codes: np.ndarray) -> None:
    """Replace the missing calls in each row of `words` by that row's element of `codes`."""
    for variant in range(codes.shape[0]):
        # Negation turns a bit of the new code into a word of all zeros (0) or all ones (-1).
        row, new_low, new_high = words[variant], -(codes[variant] & 1), -(codes[variant] >> 1)
        for word in range(row.shape[0]):
            missing_bits = row[word] & ~(row[word] >> 1) & EVEN_BITS
            # The XOR clears the missing codes to 00, and the other two terms set their new low and high bits.
            row[word] = (row[word] ^ missing_bits) | (missing_bits & new_low) | ((missing_bits & new_high) << 1)


def fill_missing(block: np.ndarray, codes: np.ndarray) -> None:
    """Replace, in place, the missing calls of each variant of a block by the 2-bit code `codes[variant]`."""
    _fill_missing(block.view(np.int64), codes.astype(np.int64))
