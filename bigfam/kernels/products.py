"""Products of a packed block with real columns, in integer arithmetic.

Each column is rounded to 16 bits and split into two signed bytes. A call becomes its number
of reference alleles t, with a missing call read as 1; the few missing calls are then put right
one by one. The product of the rounded columns is exact.
"""

from dataclasses import dataclass

import numpy as np

from bigfam.kernels import missing
from bigfam.kernels.instructions import TILE_ROWS, multiply_tile
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, GROUP, LANES, aligned_zeros, round_up
from bigfam.kernels.vector import F64, I8, Memory, Value, repeat

_LARGEST = 127 * 256 + 127
_FIELDS = 0x03030303
_STRIP = 128  # 32-bit words of a row at a time
_QUADS = BLOCK // 4
_FETCHED = BLOCK * TILE_ROWS // GROUP


def _round(columns: np.ndarray, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns as (n_rows, 16) whole numbers, and the size of each column's unit."""
    unit = np.ones(LANES)
    largest = np.maximum(columns.max(axis=0), -columns.min(axis=0))
    unit[: len(largest)] = np.where(largest > 0, largest, 1.0) / _LARGEST
    whole = aligned_zeros((n_rows, LANES), np.int16)
    whole[: len(columns), : len(largest)] = np.rint(columns / unit[: len(largest)])
    return whole, unit


def _split(quads: np.ndarray) -> np.ndarray:
    """Turn (..., 16, 4) whole numbers into (..., 2, 16) words of their high and low bytes."""
    limbs = aligned_zeros((*quads.shape[:-2], 2, LANES, 4), np.int8)
    limbs[..., 0, :, :] = (quads + 128) >> 8
    limbs[..., 1, :, :] = quads.astype(np.int8)
    return limbs.view(np.int32).reshape(-1)


@dataclass(frozen=True)
class Operand:
    """Up to 16 columns with a row for each sample, laid out once for every block of a pass."""

    whole: np.ndarray
    limbs: np.ndarray
    unit: np.ndarray
    sums: np.ndarray
    width: int

    @classmethod
    def of(cls, columns: np.ndarray) -> "Operand":
        whole, unit = _round(columns, round_up(len(columns), GROUP))
        # (group, word, byte, field, column) to the order in which `_unpack_rows` emits samples.
        quads = whole.reshape(-1, LANES, 4, 4, LANES).transpose(0, 3, 1, 4, 2)
        return cls(whole, _split(quads), unit, whole.sum(axis=0, dtype=np.float64), columns.shape[1])


def _reference_alleles(words: Value) -> Value:
    return words - ((words >> 1) & 0x55555555)


def _joined(limbs: list[Value]) -> Value:
    return ((limbs[0] << 8) + limbs[1]).to(F64)


@vector_code
def _unpack_rows(words: Memory, at: Value, stride: Value, groups: Value, scratch: Memory) -> None:
    with repeat(words.builder, groups) as group:
        for row in range(TILE_ROWS):
            words.prefetch(at + stride * (row + TILE_ROWS) + group * LANES)
            alleles = _reference_alleles(words[at + stride * row + group * LANES])
            for field in range(4):
                scratch[group * 64 + (row * 4 * _STRIP + field * LANES)] = (alleles >> 2 * field) & _FIELDS


@vector_code
def _rows_tile(scratch: Memory, limbs: Memory, start: Value, groups: Value, out: Memory, at: Value) -> None:
    tile = multiply_tile(lambda row, step: scratch.spread(step + row * 4 * _STRIP), limbs, start, groups, I8)
    for row, sums in enumerate(tile):
        out[at + row * LANES] = out[at + row * LANES] + _joined(sums)


@kernel
def _times(
    words: np.ndarray, n_variants: int, limbs: np.ndarray, out: np.ndarray, scratch: np.ndarray
) -> None:
    stride = words.shape[1]
    for first in range(0, stride, _STRIP):
        groups = min(_STRIP, stride - first) // LANES
        for variant in range(0, n_variants, TILE_ROWS):
            _unpack_rows(words, variant * stride + first, stride, groups, scratch)
            _rows_tile(scratch, limbs, first * 4 * 2 * LANES, groups, out, variant * LANES)


def times(block: np.ndarray, mean: np.ndarray, weight: np.ndarray, operand: Operand) -> np.ndarray:
    """Return X·V, shape (variants, width), where X = (g − mean)·weight and 0 where missing."""
    count = len(mean)
    product, missed = aligned_zeros((BLOCK, LANES), np.float64), aligned_zeros((count, LANES), np.float64)
    _times(
        block.view(np.int32), count, operand.limbs, product, aligned_zeros((TILE_ROWS, 4 * _STRIP), np.int32)
    )
    missing.add_by_variant(block, operand.whole, missed)
    centred = (2 - mean)[:, None] * operand.sums - product[:count] + (mean - 1)[:, None] * missed
    return (centred * weight[:, None] * operand.unit)[:, : operand.width]


@vector_code
def _unpack_columns(words: Memory, at: Value, stride: Value, scratch: Memory) -> None:
    """Give each of 256 samples one word for every four variants."""
    with repeat(words.builder, _QUADS) as quad:
        rows = [_reference_alleles(words[at + stride * (quad * 4 + row)]) for row in range(4)]
        for byte in range(4):
            a, b, c, d = (((row >> 8 * byte) & 0xFF) << 8 * place for place, row in enumerate(rows))
            for field in range(4):
                place = (4 * byte + field) * (_QUADS + 1) * LANES
                scratch[quad * LANES + place] = ((a | b | c | d) >> 2 * field) & _FIELDS


@vector_code
def _columns_tile(scratch: Memory, start: Value, limbs: Memory, line: Memory, out: Memory, at: Value) -> None:
    for row in range(TILE_ROWS):
        for half in (0, 8):
            out.prefetch(at + row * LANES * LANES + half)
    tile = multiply_tile(
        lambda row, step: scratch.spread(step * LANES + start + row), limbs, 0, _QUADS // 64, I8
    )
    for row, sums in enumerate(tile):
        place = at + row * LANES * LANES
        out[place] = out[place] + (line[0] - _joined(sums) * line[LANES])


@vector_code
def _fetch_next(words: Memory, at: Value, stride: Value) -> None:
    """Fetch a share of the next group's rows behind each tile's arithmetic."""
    for row in range(_FETCHED):
        words.prefetch(at + stride * row)


@kernel
def _transposed_times(
    words: np.ndarray, limbs: np.ndarray, line: np.ndarray, out: np.ndarray, scratch: np.ndarray
) -> None:
    for first in range(0, words.shape[1], LANES):
        _unpack_columns(words, first, words.shape[1], scratch)
        for place in range(LANES):
            for word in range(0, LANES, TILE_ROWS):
                _fetch_next(
                    words,
                    (2 * place + word // TILE_ROWS) * _FETCHED * words.shape[1] + first + LANES,
                    words.shape[1],
                )
                sample = (first + word) * LANES + place
                _columns_tile(scratch, place * (_QUADS + 1) * LANES + word, limbs, line, out, sample * LANES)


def empty_sums(n_samples: int) -> np.ndarray:
    """Return the zeros that `add_transposed_times` adds to."""
    return aligned_zeros((round_up(n_samples, GROUP), LANES), np.float64)


def add_transposed_times(
    block: np.ndarray, mean: np.ndarray, weight: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """Add Xᵀ·U to `out`, for X as in `times` and U of shape (variants, at most 16)."""
    whole, unit = _round(columns * weight[:, None], BLOCK)
    rounded = whole[: len(mean)] * unit
    line = np.stack([((2 - mean)[:, None] * rounded).sum(axis=0), unit])
    limbs = _split(whole.reshape(_QUADS, 4, LANES).transpose(0, 2, 1))
    # One spare row for each of the sixteen places keeps them out of each other's cache sets.
    scratch = aligned_zeros((LANES, _QUADS + 1, LANES), np.int32)
    _transposed_times(block.view(np.int32), limbs, line, out, scratch)
    missing.add_by_sample(block, (mean - 1)[:, None] * rounded, out)
