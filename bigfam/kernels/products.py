"""Multiply blocks of the standardised genotype matrix X by real columns, in integer arithmetic.

The iterative eigensolvers, and the computation of loadings and scores, spend their time in two products:

    X·V    `times`                   V is (samples, at most 16)
    Xᵀ·U   `add_transposed_times`    U is (variants, at most 16)

X is variants by samples, with X = (g − mean)·weight, where g is the number of alternate alleles and `mean` and `weight`
belong to the variant. X is 0 where a call is missing. It is never formed; the products read a block of 512 variants as
packed 2-bit codes (see `layout.py`), in three steps:

1. Each column of V, or of weight·U, is rounded to 16-bit integers times a float, the column's *unit*. Each integer is
   split into two signed bytes, low + 256·high. This rounding (`rounding.py`) is the only approximation.
2. Each call becomes its number of reference alleles, t = 2 − g, with a missing call read as t = 1. The processor
   multiplies these bytes with the columns' bytes, exactly. Centring follows from g − mean = (2 − mean) − t.
3. Each missing call has then contributed 1 − mean instead of 0. These calls are few, and are corrected one by one.

A product is one call of compiled code, even for several blocks, so that a thread holds Python's global interpreter lock
only briefly.

Two options halve the multiplications. An *int8* product rounds the columns to a single byte, and so loses precision. A
*folded* product has at most 8 columns and places their high bytes in the unused columns 8 to 15, and so loses nothing.

A *word* is 32 bits: 16 packed calls, or four bytes to be multiplied. A *group* is 256 samples, or 16 words of a row.
A *step* is one word along the dimension that is summed over: four samples in X·V, or four variants in Xᵀ·U. A *run* is
64 steps, the most over which a 16-bit sum cannot overflow. `multiply_rows` multiplies 8 rows (`PRODUCT_ROWS`) of t with
the columns over a given number of runs. For each row it returns the 16 sums for the low bytes and, if asked, the high.

Functions marked `@kernel` are compiled. In those marked `@vector_code`, arrays are flattened and `array[i]` is a vector
of the 16 elements (lanes) from i on (see `vector.py`). A `prefetch` only asks for memory early, and changes no result.
`array.broadcast(i)` copies element i to every lane, and `builder` is llvmlite's object for emitting the compiled code.
"""

import threading
from collections.abc import Iterator

import numpy as np

from bigfam.kernels.instructions import PRODUCT_ROWS, STEPS_PER_RUN, multiply_rows
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, GROUP, LANES, aligned_empty, aligned_zeros, round_up
from bigfam.kernels.missing import MissingCalls, sum_by_sample, sum_by_variant
from bigfam.kernels.rounding import MAX_FOLDED_COLUMNS, Operand, as_float64, is_folded, maxima_to_units, round_and_split
from bigfam.kernels.vector import F64, I8, Memory, Value, runtime_loop

_LOW_BIT_OF_EACH_CODE = 0x55555555
_LOW_TWO_BITS_OF_EACH_BYTE = 0x03030303
# Words of each packed row that X·V unpacks at a time (2,048 samples). Chosen by judgement: a wider strip has less
# overhead, but its unpacked calls and its part of V must stay in the processor's cache.
_STRIP_WORDS = 128
# Steps of the inner dimension of Xᵀ·U: a step is one word, holding four variants.
_VARIANT_STEPS = BLOCK // 4
# Words in Xᵀ·U's scratch array from one *position* (a sample's index modulo 16) to the next. The extra 16 words keep
# this distance off a power of two, at which the 16 positions would compete for the same places in the cache.
_POSITION_STRIDE = (_VARIANT_STEPS + 1) * LANES
# Xᵀ·U handles a group in 32 sets of 8 samples. With each set it prefetches this many rows of the next group, which
# covers the block's 512 rows.
_PREFETCHED_ROWS = BLOCK * PRODUCT_ROWS // GROUP


class _WorkSpace(threading.local):
    """The arrays that the products of one block need. Each thread has its own, which serve for all its blocks."""

    def __init__(self) -> None:
        self.unpacked = aligned_empty((LANES * _POSITION_STRIDE,), np.int32)
        self.rows = aligned_empty((2, BLOCK, LANES), np.float64)
        self.integers = aligned_empty((BLOCK, LANES), np.int16)
        self.split_bytes = aligned_empty((_VARIANT_STEPS, 2, LANES, 4), np.int8)
        self.byte_words = self.split_bytes.view(np.int32).reshape(-1)
        self.coefficients = aligned_empty((2, LANES), np.float64)


_WORK_SPACE = _WorkSpace()


def _reference_alleles(words: Value) -> Value:
    """Replace each 2-bit code by t. Subtracting its high bit maps codes 0, 1 (missing), 2, 3 to t = 0, 1, 1, 2."""
    return words - ((words >> 1) & _LOW_BIT_OF_EACH_CODE)


def _byte_counts(one_byte: Value) -> Iterator[int]:
    """Yield 1 and 2, so that the caller's loop body is compiled once for one byte per value and once for two.

    `one_byte` is 1 for an int8 or folded product, and otherwise 0. Each version sits in a run-time loop of 0 or 1
    iterations, which serves as `if one_byte: ... else: ...`.
    """
    for n_bytes, n_iterations in ((1, one_byte), (2, one_byte ^ 1)):
        with runtime_loop(one_byte.builder, n_iterations):
            yield n_bytes


def _combine_bytes(sums: list[Value]) -> Value:
    """Return low + 256·high as float64, from the products with the low bytes and, if any, with the high bytes."""
    return (sums[0] + (sums[1] << 8) if len(sums) > 1 else sums[0]).astype(F64)


@vector_code
def _unpack_by_variant(words: Memory, offset: Value, row_stride: Value, n_groups: Value, scratch: Memory) -> None:
    """Unpack `n_groups` groups of 8 variants into `scratch`, (8, 4·_STRIP_WORDS) words, with one byte t per call.

    A packed byte has four 2-bit *fields*. One shift and one mask extract the same field from every byte of a group.
    That changes the order of the samples, so `round_and_split` puts the rows of V in the same order.
    """
    with runtime_loop(words.builder, n_groups) as group:
        for row in range(PRODUCT_ROWS):
            words.prefetch(offset + row_stride * (row + PRODUCT_ROWS) + group * LANES)
            alleles = _reference_alleles(words[offset + row_stride * row + group * LANES])
            for field in range(4):
                unpacked = (alleles >> 2 * field) & _LOW_TWO_BITS_OF_EACH_BYTE
                scratch[group * 64 + (row * 4 * _STRIP_WORDS + field * LANES)] = unpacked


@vector_code
def _add_variant_products(
    scratch: Memory,
    byte_words: Memory,
    byte_words_offset: Value,
    n_groups: Value,
    out: Memory,
    out_offset: Value,
    one_byte: Value,
) -> None:
    """Add Σ t·(integers of V), over the samples unpacked in `scratch`, to the 8 rows of `out` from `out_offset`."""
    for n_bytes in _byte_counts(one_byte):
        products = multiply_rows(
            lambda row, step: scratch.broadcast(step + row * 4 * _STRIP_WORDS),
            byte_words,
            byte_words_offset,
            n_groups,  # a group of 256 samples is one run of 64 steps
            I8,
            n_bytes,
        )
        for row, sums in enumerate(products):
            out[out_offset + row * LANES] = out[out_offset + row * LANES] + _combine_bytes(sums)


@kernel
def _times(
    words: np.ndarray, n_variants: int, byte_words: np.ndarray, one_byte: int, out: np.ndarray, scratch: np.ndarray
) -> None:
    """Add t·(integers of V) to `out`, (BLOCK, 16), for a block viewed as int32 `words`."""
    row_stride = words.shape[1]
    for first_word in range(0, row_stride, _STRIP_WORDS):
        n_groups = min(_STRIP_WORDS, row_stride - first_word) // LANES
        for variant in range(0, n_variants, PRODUCT_ROWS):
            _unpack_by_variant(words, variant * row_stride + first_word, row_stride, n_groups, scratch)
            byte_words_offset = first_word * 4 * 2 * LANES  # a packed word is 4 steps, of 2 × 16 words each
            _add_variant_products(scratch, byte_words, byte_words_offset, n_groups, out, variant * LANES, one_byte)


@kernel
def _blocks_times(
    words: np.ndarray,
    long_words: np.ndarray,
    missing_calls: np.ndarray,
    n_missing: np.ndarray,
    mean: np.ndarray,
    weight: np.ndarray,
    integers: np.ndarray,
    byte_words: np.ndarray,
    units: np.ndarray,
    column_sums: np.ndarray,
    int8: int,
    folded: int,
    out: np.ndarray,
    rows: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Do the work of `times`, and write the product to `out`. `rows` and `scratch` are work space."""
    for first in range(0, mean.shape[0], BLOCK):
        block, n_variants = first // BLOCK, min(mean.shape[0] - first, BLOCK)
        allele_product, missing_sums = rows[0], rows[1, :n_variants]
        for row in range(BLOCK):
            for column in range(LANES):
                rows[0, row, column] = rows[1, row, column] = 0
        _times(words[first:], n_variants, byte_words, int8 | folded, allele_product, scratch)
        sum_by_variant(long_words[first:], missing_calls[block], n_missing[block], integers, missing_sums)
        for row in range(n_variants):
            variant = first + row
            for column in range(out.shape[1]):
                alleles = allele_product[row, column]
                if folded:
                    alleles += 256 * allele_product[row, column + MAX_FOLDED_COLUMNS]
                centred = (2 - mean[variant]) * column_sums[column] - alleles
                centred += (mean[variant] - 1) * missing_sums[row, column]
                out[variant, column] = centred * weight[variant] * units[column]


def times(missing_calls: MissingCalls, mean: np.ndarray, weight: np.ndarray, operand: Operand) -> np.ndarray:
    """Return X·V for one or more blocks, (variants, operand.width).

    `missing_calls` holds the blocks and their missing calls. `mean` and `weight` are (variants,). Each variant's row is

        weight · [(2 − mean)·Σ V − Σ t·V + (mean − 1)·(Σ V over its missing calls)]

    with sums over the samples.
    """
    product = np.empty((len(mean), operand.width))
    _blocks_times(
        missing_calls.block.view(np.int32),
        *missing_calls.arguments,
        as_float64(mean),
        as_float64(weight),
        operand.integers,
        operand.byte_words,
        operand.units,
        operand.column_sums,
        operand.int8,
        is_folded(operand.width, operand.int8),
        product,
        _WORK_SPACE.rows,
        _WORK_SPACE.unpacked,
    )
    return product


@vector_code
def _unpack_by_sample(words: Memory, offset: Value, row_stride: Value, scratch: Memory) -> None:
    """Unpack one group of a block into `scratch`, so that each word holds one sample's t at four variants.

    Sample 16·lane + position of the group goes to `scratch[position, step, lane]`, for variants 4·step to 4·step + 3.
    """
    with runtime_loop(words.builder, _VARIANT_STEPS) as step:
        rows = [_reference_alleles(words[offset + row_stride * (step * 4 + row)]) for row in range(4)]
        for byte in range(4):
            # Move this byte (four samples) of variant k to byte k of a word. A shift and a mask then leave one sample.
            a, b, c, d = (((alleles >> 8 * byte) & 0xFF) << 8 * k for k, alleles in enumerate(rows))
            for field in range(4):
                position = 4 * byte + field
                unpacked = ((a | b | c | d) >> 2 * field) & _LOW_TWO_BITS_OF_EACH_BYTE
                scratch[step * LANES + position * _POSITION_STRIDE] = unpacked


@vector_code
def _add_sample_products(
    scratch: Memory,
    scratch_offset: Value,
    byte_words: Memory,
    coefficients: Memory,
    out: Memory,
    out_offset: Value,
    one_byte: Value,
) -> None:
    """Add intercept − unit·Σ t·(integers of U), summed over the block, to the rows of `out` for 8 samples.

    The samples are neighbouring lanes of `scratch`, and so are 16 rows apart in `out`. `coefficients` is (2, 16): the
    intercept, Σ (2 − mean)·weight·U, and the unit of each column.
    """
    for row in range(PRODUCT_ROWS):
        for column in (0, 8):  # a row of 16 float64 takes two prefetches of 64 bytes
            out.prefetch(out_offset + row * LANES * LANES + column)
    for n_bytes in _byte_counts(one_byte):
        products = multiply_rows(
            lambda row, step: scratch.broadcast(step * LANES + scratch_offset + row),
            byte_words,
            0,
            _VARIANT_STEPS // STEPS_PER_RUN,
            I8,
            n_bytes,
        )
        for row, sums in enumerate(products):
            index = out_offset + row * LANES * LANES
            out[index] = out[index] + (coefficients[0] - _combine_bytes(sums) * coefficients[LANES])


@vector_code
def _prefetch_rows(words: Memory, offset: Value, row_stride: Value) -> None:
    """Prefetch some rows of the next group, so that they arrive from memory while this group is multiplied."""
    for row in range(_PREFETCHED_ROWS):
        words.prefetch(offset + row_stride * row)


@kernel
def _transposed_times(
    words: np.ndarray,
    byte_words: np.ndarray,
    one_byte: int,
    coefficients: np.ndarray,
    out: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Apply `_add_sample_products` to all samples of a block, viewed as int32 `words`, one group at a time."""
    row_stride = words.shape[1]
    for first_word in range(0, row_stride, LANES):
        _unpack_by_sample(words, first_word, row_stride, scratch)
        for position in range(LANES):
            for lane in range(0, LANES, PRODUCT_ROWS):
                prefetch_row = (2 * position + lane // PRODUCT_ROWS) * _PREFETCHED_ROWS
                _prefetch_rows(words, prefetch_row * row_stride + first_word + LANES, row_stride)
                sample = (first_word + lane) * LANES + position
                scratch_offset = position * _POSITION_STRIDE + lane
                _add_sample_products(scratch, scratch_offset, byte_words, coefficients, out, sample * LANES, one_byte)


@kernel
def _add_blocks_transposed_times(
    words: np.ndarray,
    long_words: np.ndarray,
    missing_calls: np.ndarray,
    n_missing: np.ndarray,
    mean: np.ndarray,
    weight: np.ndarray,
    columns: np.ndarray,
    int8: int,
    folded: int,
    out: np.ndarray,
    rows: np.ndarray,
    integers: np.ndarray,
    split_bytes: np.ndarray,
    byte_words: np.ndarray,
    coefficients: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Do the work of `add_transposed_times`. The arguments after `out` are work space."""
    weighted, intercepts, units = rows[0], coefficients[0], coefficients[1]
    for first in range(0, mean.shape[0], BLOCK):
        block, n_variants = first // BLOCK, min(mean.shape[0] - first, BLOCK)
        for column in range(LANES):
            intercepts[column] = units[column] = 0
        for row in range(BLOCK):
            for column in range(LANES):
                is_padding = row >= n_variants or column >= columns.shape[1]
                weighted[row, column] = 0 if is_padding else columns[first + row, column] * weight[first + row]
                units[column] = max(units[column], abs(weighted[row, column]))
        maxima_to_units(units, int8)
        round_and_split(weighted, False, units, folded, integers, split_bytes)
        missing_terms = rows[1, :n_variants]
        for row in range(n_variants):
            for column in range(LANES):
                rounded = integers[row, column] * units[column]
                intercepts[column] += (2 - mean[first + row]) * rounded
                missing_terms[row, column] = (mean[first + row] - 1) * rounded
        if folded:
            for column in range(MAX_FOLDED_COLUMNS):
                units[column + MAX_FOLDED_COLUMNS] = 256 * units[column]
        _transposed_times(words[first:], byte_words, int8 | folded, coefficients, out, scratch)
        sum_by_sample(long_words[first:], missing_calls[block], n_missing[block], missing_terms, out)


def empty_sums(n_samples: int) -> np.ndarray:
    """Return the zeros that `add_transposed_times` adds to: float64, (samples padded to a multiple of 256, 16)."""
    return aligned_zeros((round_up(n_samples, GROUP), LANES), np.float64)


def add_transposed_times(
    missing_calls: MissingCalls,
    mean: np.ndarray,
    weight: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
    int8: bool = False,
    folded: bool = False,
) -> None:
    """Add Xᵀ·U for one or more blocks to `out`, an array from `empty_sums`.

    `missing_calls` holds the blocks and their missing calls. `mean` and `weight` are (variants,), and `columns` is U,
    (variants, at most 16). With W = weight·U and sums over the variants, each sample's row receives

        Σ (2 − mean)·W − Σ t·W + (Σ (mean − 1)·W over its missing calls)

    `int8` rounds W to one byte. `folded` may be set if `is_folded` is true; the product is then
    `out[:, :8] + out[:, 8:]`, which the caller forms after the last block.
    """
    _add_blocks_transposed_times(
        missing_calls.block.view(np.int32),
        *missing_calls.arguments,
        as_float64(mean),
        as_float64(weight),
        as_float64(columns),
        int8,
        folded,
        out,
        _WORK_SPACE.rows,
        _WORK_SPACE.integers,
        _WORK_SPACE.split_bytes,
        _WORK_SPACE.byte_words,
        _WORK_SPACE.coefficients,
        _WORK_SPACE.unpacked,
    )
