"""Format numbers as text, and join columns of text into the rows of a tab-separated table.

Python formats about five million numbers a second, and no other thread can run meanwhile. The compiled loops here
(functions marked `@kernel`) give the same characters several times faster, and let other threads run.

A number is first rounded to d significant digits, as a *mantissa* of d digits and a decimal *exponent*:
|number| ≈ mantissa · 10^(exponent − d + 1). Its characters are then written from those two integers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigfam.kernels.jit import kernel

# The kernel rounds numbers whose exponent is within this limit, and leaves the rest to Python.
_MAX_EXPONENT = 100
# 10^k, at index k + 2·_MAX_EXPONENT.
_POWERS_OF_TEN = np.array([float(f"1e{power}") for power in range(-2 * _MAX_EXPONENT, 2 * _MAX_EXPONENT)])
# Scaling a number to a mantissa has a relative error of up to 2⁻⁵². If the result is this close to halfway between two
# integers, relative to its size, the kernel cannot tell which way to round, and leaves that to Python too.
_TIE_TOLERANCE = 1e-15
# The mantissa that marks a number as left to Python.
_NOT_ROUNDED = -1
# The most bytes of a cell besides its significant digits: those of "-.e-308" and the separator.
_MAX_OTHER_BYTES = 8
# The lowest exponent that "%g" writes without scientific notation.
_MIN_PLAIN_EXPONENT = -4

_TAB, _NEWLINE, _PLUS, _MINUS, _POINT, _ZERO, _LETTER_E = b"\t\n+-.0e"
_LETTER_N, _LETTER_A = b"NA"
_INFINITY = tuple(b"inf")


class Lines(NamedTuple):
    """Lines of UTF-8 text. `text` is uint8, and line i, with its newline, ends just before `text[ends[i]]`."""

    text: np.ndarray
    ends: np.ndarray


def text_lines(cells: list[str]) -> Lines:
    """Return one line for each string."""
    text = np.frombuffer("\n".join([*cells, ""]).encode(), dtype=np.uint8)
    ends = np.flatnonzero(text == _NEWLINE) + 1
    if len(ends) != len(cells):  # a string has a newline of its own
        ends = np.cumsum([len(cell.encode()) + 1 for cell in cells])
    return Lines(text, ends)


@kernel
def _round_to_digits(
    numbers: np.ndarray, bits: np.ndarray, digits: int, powers: np.ndarray, mantissas: np.ndarray, exponents: np.ndarray
) -> None:
    """Fill in the mantissas and exponents, which arrive as zeros. `bits` is `numbers` viewed as int64."""
    unit_power = 2 * _MAX_EXPONENT  # the index of 10⁰
    for index in range(numbers.shape[0]):
        magnitude = abs(numbers[index])
        if not 0 < magnitude < np.inf:
            continue
        # The binary exponent times log₁₀ 2 ≈ 315653 / 2²⁰, rounded down, is the decimal exponent or one less.
        exponent = ((((bits[index] >> 52) & 0x7FF) - 1023) * 315653) >> 20
        mantissas[index] = _NOT_ROUNDED
        if abs(exponent) < _MAX_EXPONENT:
            exponent += magnitude >= powers[unit_power + exponent + 1]
            scaled = magnitude * powers[unit_power + digits - 1 - exponent]
            rounded = np.rint(scaled)
            if 0.5 - abs(scaled - rounded) > _TIE_TOLERANCE * scaled:
                if rounded == powers[unit_power + digits]:  # as when 9.9999996 becomes 10.00000
                    rounded, exponent = powers[unit_power + digits - 1], exponent + 1
                mantissas[index], exponents[index] = rounded, exponent


@kernel
def _write_digits(value: int, n_digits: int, out: np.ndarray, start: int) -> int:
    """Write the last `n_digits` digits of `value` at `out[start]`, with any leading zeros. Return the other digits."""
    rest = np.uint64(value)
    for position in range(start + n_digits - 1, start - 1, -1):
        quotient = rest // np.uint64(10)
        out[np.uint64(position)] = rest - np.uint64(10) * quotient + np.uint64(_ZERO)
        rest = quotient
    return np.int64(rest)  # type: ignore[return-value]


@kernel
def _write_magnitude(mantissa: int, exponent: int, digits: int, scientific: int, out: np.ndarray, start: int) -> int:
    """Write a rounded number without its sign at `out[start]`, as "%e" or else "%g" does. Return where it ends."""
    has_exponent = scientific or not _MIN_PLAIN_EXPONENT <= exponent < digits
    n_whole_digits = 1 if has_exponent else max(exponent + 1, 1)
    n_decimals = digits - 1 if has_exponent else digits - 1 - exponent
    while not scientific and n_decimals and mantissa % 10 == 0:  # "%g" drops trailing zeros
        mantissa, n_decimals = mantissa // 10, n_decimals - 1
    end = start + n_whole_digits
    if n_decimals:
        out[end] = _POINT
        mantissa = _write_digits(mantissa, n_decimals, out, end + 1)
        end += 1 + n_decimals
    _write_digits(mantissa, n_whole_digits, out, start)
    if has_exponent:
        n_exponent_digits = 2 if abs(exponent) < 100 else 3
        out[end], out[end + 1] = _LETTER_E, _MINUS if exponent < 0 else _PLUS
        _write_digits(abs(exponent), n_exponent_digits, out, end + 2)
        end += 2 + n_exponent_digits
    return end


@kernel
def _write_rows(
    numbers: np.ndarray,
    mantissas: np.ndarray,
    exponents: np.ndarray,
    digits: int,
    scientific: int,
    out: np.ndarray,
    ends: np.ndarray,
) -> int:
    """Write each row of `numbers` as a line of tab-separated cells, and return the number of bytes."""
    end, n_columns = 0, numbers.shape[1]
    for row in range(numbers.shape[0]):
        for column in range(n_columns):
            number, index = numbers[row, column], row * n_columns + column
            if np.isnan(number):
                out[end], out[end + 1] = _LETTER_N, _LETTER_A
                end += 2
            else:
                out[end] = _MINUS  # overwritten if the number is positive
                end += np.signbit(number)
                if np.isinf(number):
                    out[end], out[end + 1], out[end + 2] = _INFINITY
                    end += 3
                else:
                    end = _write_magnitude(mantissas[index], exponents[index], digits, scientific, out, end)
            out[end] = _TAB if column < n_columns - 1 else _NEWLINE
            end += 1
        ends[row] = end
    return end


def number_lines(numbers: np.ndarray, digits: int, scientific: bool = False) -> Lines:
    """Return a line of tab-separated cells for each row of a matrix with at least one column. NaN becomes NA.

    Each number gets `digits` significant digits, at most 15. The format is printf's "%g", or with `scientific` "%e".
    """
    numbers = np.ascontiguousarray(numbers, dtype=np.float64)
    flat_numbers = numbers.reshape(-1)
    mantissas, exponents = np.zeros((2, numbers.size), dtype=np.int64)
    _round_to_digits(flat_numbers, flat_numbers.view(np.int64), digits, _POWERS_OF_TEN, mantissas, exponents)
    for index in np.flatnonzero(mantissas == _NOT_ROUNDED).tolist():
        mantissa, exponent = f"{abs(flat_numbers[index]):.{digits - 1}e}".split("e")
        mantissas[index], exponents[index] = int(mantissa.replace(".", "")), int(exponent)
    text, ends = np.empty(numbers.size * (digits + _MAX_OTHER_BYTES), np.uint8), np.empty(len(numbers), np.int64)
    return Lines(text[: _write_rows(numbers, mantissas, exponents, digits, scientific, text, ends)], ends)


@kernel
def _copy_lines(text: np.ndarray, ends: np.ndarray, last_byte: int, out: np.ndarray, positions: np.ndarray) -> None:
    """Copy line i to `out[positions[i]]`, with `last_byte` in place of its newline, and advance that position."""
    start = 0
    for row in range(ends.shape[0]):
        source, target = text[start : ends[row] - 1], out[positions[row] :]
        for byte in range(source.shape[0]):
            target[byte] = source[byte]
        target[source.shape[0]] = last_byte
        positions[row] += ends[row] - start
        start = ends[row]


def paste(columns: Sequence[Lines]) -> np.ndarray:
    """Join the corresponding lines of `columns` with tabs, as the Unix command `paste` does. Return uint8 text."""
    row_ends = np.sum([column.ends for column in columns], axis=0)
    out, positions = np.empty(sum(len(column.text) for column in columns), np.uint8), np.append(0, row_ends[:-1])
    for number, column in enumerate(columns, 1):
        _copy_lines(column.text, column.ends, _TAB if number < len(columns) else _NEWLINE, out, positions)
    return out
