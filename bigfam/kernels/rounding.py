"""Round real columns to the small integers that `products.py` multiplies with genotype calls.

V is a set of columns with a row for each sample, and U one with a row for each variant. Each column is rounded to
integers times a float, the column's *unit*, which is chosen so that the largest absolute value becomes the largest
integer. The integers have 16 bits, and are split into two signed bytes, low + 256·high.

Two options halve the multiplications. *int8* rounds the columns to a single byte, and so loses precision. A *folded*
product has at most 8 columns and places their high bytes in the unused columns 8 to 15, and so loses nothing.

The bytes are laid out for the processor in *steps* of four rows. Functions marked `@kernel` are compiled.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bigfam.kernels.jit import kernel
from bigfam.kernels.layout import GROUP, LANES, aligned_zeros, round_up

# The largest integers that one and two signed bytes can hold.
_MAX_ONE_BYTE = 127
_MAX_TWO_BYTES = 127 * 256 + 127
# The largest expected rounding error that an int8 column of V may have, as a share of the column's norm. U is not
# checked. Chosen by judgement: a larger value lets more products use int8, but limits the accuracy that the solver can
# reach with them.
INT8_RELATIVE_ERROR = 0.03
# A lower limit that avoids division by zero for a column of zeros.
_MIN_COLUMN_MAXIMUM = 1e-190
# The most columns of a folded product.
MAX_FOLDED_COLUMNS = LANES // 2


def as_float64(values: np.ndarray) -> np.ndarray:
    """Return the values as a C-contiguous float64 array, which the kernels need."""
    return np.ascontiguousarray(values, dtype=np.float64)


def is_folded(width: int, int8: bool) -> bool:
    """Return whether a 16-bit product with `width` columns is folded, which makes it as fast as an int8 product."""
    return not int8 and width <= MAX_FOLDED_COLUMNS


@kernel
def maxima_to_units(values: np.ndarray, int8: int) -> None:
    """Replace each column's largest absolute value by the column's unit."""
    for column in range(values.shape[0]):
        values[column] = max(values[column], _MIN_COLUMN_MAXIMUM) / (_MAX_ONE_BYTE if int8 else _MAX_TWO_BYTES)


@kernel
def round_and_split(
    columns: np.ndarray,
    rows_are_samples: bool,
    units: np.ndarray,
    folded: int,
    integers: np.ndarray,
    split_bytes: np.ndarray,
) -> None:
    """Round `columns` to multiples of their `units`.

    This fills `integers`, int16 (rows, 16), and `split_bytes`, int8 (rows / 4, 2, 16, 4): step, low or high byte,
    column, and row within the step. `rows_are_samples` is true for V, whose rows are reordered to match the unpacked
    calls, and false for U.
    """
    for row in range(columns.shape[0]):
        step, byte = row >> 2, row & 3
        if rows_are_samples:
            # Follow the order of `products._unpack_by_variant`: sample 256·group + 16·word + 4·byte + field goes to
            # that byte of step 64·group + 16·field + word.
            step, byte = (row >> 8) * 64 + (row & 3) * LANES + ((row >> 4) & 15), (row >> 2) & 3
        for column in range(columns.shape[1]):
            value = np.int32(np.rint(columns[row, column] / units[column]))
            integers[row, column] = value
            # Storing in int8 wraps the value into -128..127. Adding 128 gives the high byte that goes with that.
            split_bytes[step, 0, column, byte], split_bytes[step, 1, column, byte] = value, (value + 128) >> 8
        if folded:
            for column in range(MAX_FOLDED_COLUMNS):
                split_bytes[step, 0, column + MAX_FOLDED_COLUMNS, byte] = split_bytes[step, 1, column, byte]


@kernel
def _measure_columns(columns: np.ndarray, maxima: np.ndarray, sums_of_squares: np.ndarray) -> None:
    """Raise `maxima` to each column's largest absolute value, and add its squares to `sums_of_squares`."""
    for row in range(columns.shape[0]):
        for column in range(columns.shape[1]):
            maxima[column] = max(maxima[column], abs(columns[row, column]))
            sums_of_squares[column] += columns[row, column] ** 2


@kernel
def _sum_columns(integers: np.ndarray, sums: np.ndarray) -> None:
    """Add the rows of `integers` to `sums`."""
    for row in range(integers.shape[0]):
        for column in range(LANES):
            sums[column] += integers[row, column]


@dataclass(frozen=True)
class ColumnRanges:
    """What the rounding of V depends on: each column's largest absolute value and sum of squares, and the rows.

    Adding the ranges of parts of V gives those of the whole. Parts that are rounded by the ranges of the whole get the
    same integers however V is divided.
    """

    maxima: np.ndarray
    sums_of_squares: np.ndarray
    n_rows: int

    @classmethod
    def of(cls, columns: np.ndarray, n_rows: int | None = None) -> Self:
        """Measure some columns. `n_rows` is the number of rows that they count as, if not their own."""
        maxima, sums_of_squares = np.zeros((2, columns.shape[1]))
        _measure_columns(as_float64(columns), maxima, sums_of_squares)
        return cls(maxima, sums_of_squares, len(columns) if n_rows is None else n_rows)

    def __add__(self, other: Self) -> Self:
        maxima = np.maximum(self.maxima, other.maxima)
        return type(self)(maxima, self.sums_of_squares + other.sums_of_squares, self.n_rows + other.n_rows)

    def take(self, columns: slice) -> Self:
        """Return the ranges of some of the columns."""
        return type(self)(self.maxima[columns], self.sums_of_squares[columns], self.n_rows)

    @property
    def allow_int8(self) -> bool:
        """Whether one byte is precise enough for every column. It is not if a few outliers make a unit large.

        A rounding error is uniform over one unit, so its standard deviation is unit / √12. That may be at most
        `INT8_RELATIVE_ERROR` times the column's root mean square.
        """
        errors = self.maxima / _MAX_ONE_BYTE / 12**0.5
        return bool((errors <= INT8_RELATIVE_ERROR * np.sqrt(self.sums_of_squares / self.n_rows)).all())


@dataclass(frozen=True)
class Operand:
    """The factor V of X·V, rounded and laid out once so that it can be multiplied with every block.

    Attributes
    ----------
    integers : int16, (samples padded to a multiple of 256, 16), zero in the padding.
    byte_words : the `split_bytes` of `round_and_split`, flattened and read as int32.
    units : (width,), such that V ≈ integers · units.
    column_sums : (16,) the sum of each column of `integers`.
    int8 : whether the columns were rounded to one byte instead of two.
    """

    integers: np.ndarray
    byte_words: np.ndarray
    units: np.ndarray
    column_sums: np.ndarray
    int8: bool

    @property
    def width(self) -> int:
        """The number of columns, at most 16."""
        return len(self.units)

    @classmethod
    def of(cls, columns: np.ndarray, int8: bool = False, ranges: ColumnRanges | None = None) -> "Operand":
        """Round (samples, at most 16) `columns`, to one byte if `int8` is set and that is precise enough.

        If the columns are only some rows of V, `ranges` are those of all its rows.
        """
        columns = as_float64(columns)
        ranges = ranges or ColumnRanges.of(columns)
        int8, units = int8 and ranges.allow_int8, ranges.maxima.copy()
        maxima_to_units(units, int8)
        return _rounded(columns, units, units, int8)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the integers, in their smallest type, so that at most half of its size is sent to a worker."""
        integers = self.integers[:, : self.width].astype(np.int8 if self.int8 else np.int16)
        return _rounded, (integers, np.ones(self.width), self.units, self.int8)


def _rounded(columns: np.ndarray, divisors: np.ndarray, units: np.ndarray, int8: bool) -> Operand:
    """Return the operand whose integers are `columns / divisors`, rounded."""
    n_padded_rows = round_up(len(columns), GROUP)
    integers = aligned_zeros((n_padded_rows, LANES), np.int16)
    split_bytes = aligned_zeros((n_padded_rows // 4, 2, LANES, 4), np.int8)
    round_and_split(as_float64(columns), True, divisors, is_folded(len(units), int8), integers, split_bytes)
    column_sums = np.zeros(LANES)
    _sum_columns(integers, column_sums)
    return Operand(integers, split_bytes.view(np.int32).reshape(-1), units, column_sums, int8)


def as_rounded(columns: np.ndarray) -> np.ndarray:
    """Return `columns` rounded as a 16-bit product would round them.

    A caller that needs about 32 bits of precision can multiply both this and the remainder, and add the two products.
    """
    units = np.maximum(np.abs(columns).max(axis=0), _MIN_COLUMN_MAXIMUM) / _MAX_TWO_BYTES
    return np.rint(columns / units) * units
