"""Tiles of XᵀX in 16-bit integers, at twice the rate of single-precision BLAS.

Each sample's values in a block are scaled to a length just under 2^15.5 and rounded. By the
Cauchy–Schwarz inequality no dot product then overflows 32 bits, and the rounding leaves about
12 bits a value, which averages out over the variants.
"""

import numpy as np

from bigfam.kernels.instructions import TILE_ROWS, multiply_tile
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, LANES, aligned_zeros, round_up
from bigfam.kernels.planes import decode_slots, swap_order
from bigfam.kernels.vector import F64, I16, Memory, Value, fold

WIDTH = 2 * LANES
_DEPTH = BLOCK // 2
_LENGTH = 46300.0  # sqrt(2^31), less the most that rounding can add
_CACHED_COLUMNS = 384


@vector_code
def _round_sample(values: Memory, words: Memory, to: Value, unit: Memory, at: Value) -> None:
    parts = [values[first] for first in range(0, BLOCK, LANES)]
    squares = [part * part for part in parts]
    length, largest = (fold(squares, how).sqrt() for how in (Value.__add__, Value.maximum))
    size = (length * (1 / _LENGTH)).maximum(largest * (1 / 32700)).maximum(1e-30)
    unit[at] = size.to(F64)
    scale = (size.like(1.0) / size).pick([0] * LANES)
    for index, part in enumerate(parts):
        words[to + index * LANES] = (part * scale).rounded().to(I16)


@kernel
def _fill(
    planes: np.ndarray, slots: np.ndarray, table: np.ndarray, scratch: np.ndarray, words: np.ndarray, unit: np.ndarray
) -> None:
    for sample in range(slots.shape[0]):
        decode_slots(planes, slots[sample : sample + 1], table, scratch)
        _round_sample(scratch, words, sample * BLOCK, unit, sample)


class Side:
    """Some samples' values in one block, as whole numbers, and each sample's unit."""

    def __init__(self, n_samples: int) -> None:
        self.slots = swap_order(np.arange(n_samples))
        self.unit = np.ones(round_up(n_samples, WIDTH))
        self.words = aligned_zeros((len(self.unit), _DEPTH), np.int32)
        self.panels = aligned_zeros((len(self.unit) // WIDTH, _DEPTH, WIDTH), np.int32)

    def fill(self, planes: np.ndarray, table: np.ndarray) -> None:
        scratch = aligned_zeros((1, BLOCK), np.float32)
        _fill(planes, self.slots, table, scratch, self.words.view(np.int16), self.unit)


@vector_code
def _tile(
    rows: Memory, row: Value, row_unit: Memory, columns: Memory, column: Value, unit: Memory, out: Memory, stride: Value
) -> None:
    tile = multiply_tile(
        lambda r, step: rows.spread((row + r) * _DEPTH + step), columns, column * _DEPTH, _DEPTH // 64, I16
    )
    for r, halves in enumerate(tile):
        for half, sums in enumerate(halves):
            at = (row + r) * stride + column + half * LANES
            out[at] = out[at] + sums.to(F64) * unit[column + half * LANES] * row_unit.spread(row + r)


@kernel
def _add_gram(
    rows: np.ndarray, row_unit: np.ndarray, columns: np.ndarray, unit: np.ndarray, lower: bool, out: np.ndarray
) -> None:
    for first in range(0, out.shape[1], _CACHED_COLUMNS):
        for row in range(first if lower else 0, out.shape[0], TILE_ROWS):
            last = min(first + _CACHED_COLUMNS, row + TILE_ROWS if lower else out.shape[1])
            for column in range(first, last, WIDTH):
                _tile(rows, row, row_unit, columns, column, unit, out, out.shape[1])


def empty_tile(n_rows: int, n_columns: int) -> np.ndarray:
    """Return the zeros that `add_gram` adds to."""
    return aligned_zeros((round_up(n_rows, WIDTH), round_up(n_columns, WIDTH)), np.float64)


def add_gram(rows: Side, columns: Side, out: np.ndarray) -> None:
    """Add rows·columnsᵀ to `out`. If the two are one object, only the lower triangle is complete."""
    columns.panels[...] = columns.words.reshape(-1, WIDTH, _DEPTH).transpose(0, 2, 1)
    _add_gram(rows.words, rows.unit, columns.panels, columns.unit, rows is columns, out)
