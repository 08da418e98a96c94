"""Write tab-separated tables of text and numbers, for the other modules of this package.

Files are UTF-8 with Unix line ends on every platform, and a missing number is written as NA.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from bigfam.data.cohort import Samples
from bigfam.errors import BigfamError
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode

# Rows that are formatted at once. Chosen by judgement: enough to spread the cost of each NumPy call, while the text
# stays at a few megabytes.
_ROWS_PER_WRITE = 20_000
# An ID that a spreadsheet would evaluate as a formula, in a text with a newline before each ID.
_LOOKS_LIKE_FORMULA = re.compile(r"\n([=+@-].*)")

# The bytes of a cell in scientific notation, "\t-1.234567e-03", by position.
_CELL_BYTES = 14
_TAB, _SIGN, _POINT, _LETTER_E, _EXPONENT_SIGN = 0, 1, 3, 10, 11
# The positions of the digits, from the least significant.
_MANTISSA_DIGITS = (9, 8, 7, 6, 5, 4, 2)
_EXPONENT_DIGITS = (13, 12)
# A smaller magnitude is written as zero, so that every exponent has two digits.
_MIN_MAGNITUDE = 1e-90


def check_ids(samples: Samples, origin: str, monitor: Monitor) -> None:
    """Refuse sample IDs that would break a table, and warn of those that a spreadsheet would evaluate as formulas.

    `origin` names the input in messages. This is called when an input is opened, so that a run fails before any work.
    """
    text = "\n" + "\n".join(samples.iid.tolist() + samples.fid_or_iid.tolist()) + "\n"
    if "\t" in text or "\r" in text or "\n\n" in text or text.count("\n") > 2 * len(samples) + 1:
        raise BigfamError(f"{origin} has a sample ID that is empty or holds a tab or a line break. Rename it.")
    if formula := _LOOKS_LIKE_FORMULA.search(text):
        monitor.warn(
            WarningCode.ID_LIKE_FORMULA,
            f"{origin} has IDs such as {formula[1][:60]!r}, which a spreadsheet would take for a formula. They are "
            "written as they are: import the tables' columns as text.",
        )


def _scientific_rows(numbers: np.ndarray) -> list[str]:
    """Format each row of a matrix as a line of cells in the form "%.6e", each preceded by a tab. NaN becomes NA.

    An infinity becomes NA too. The characters are computed with array arithmetic, because formatting the principal
    component scores one by one in Python would take a tenth of the time of a run.
    """
    is_finite = np.isfinite(numbers)
    magnitude = np.where(is_finite & (np.abs(numbers) > _MIN_MAGNITUDE), np.abs(numbers), 0)
    # A number such as 9.9999996 rounds up to 1.000000e+01. The factor 1 + 5e-8 gives it that higher exponent.
    exponent = np.floor(np.log10(np.where(magnitude > 0, magnitude, 1) * (1 + 5e-8))).astype(np.int32)
    mantissa = np.rint(magnitude * 10.0 ** (6 - exponent)).astype(np.int32)

    # (bytes of a cell, rows, columns). Zero bytes, such as the sign of a positive number, are deleted at the end.
    cells = np.empty((_CELL_BYTES, *numbers.shape), dtype=np.uint8)
    cells[_TAB], cells[_POINT], cells[_LETTER_E] = ord("\t"), ord("."), ord("e")
    cells[_SIGN] = (numbers < 0) * ord("-")
    cells[_EXPONENT_SIGN] = np.where(exponent < 0, ord("-"), ord("+"))
    for integers, positions in ((mantissa, _MANTISSA_DIGITS), (np.abs(exponent), _EXPONENT_DIGITS)):
        for position in positions:
            quotients = integers // 10
            cells[position] = integers - 10 * quotients + ord("0")
            integers = quotients
    cells[_SIGN:, ~is_finite] = np.frombuffer(b"NA".ljust(_CELL_BYTES - 1, b"\0"), dtype=np.uint8)[:, None]

    line_ends = np.full(len(numbers), ord("\n"), np.uint8)
    lines = np.column_stack([cells.transpose(1, 2, 0).reshape(len(numbers), -1), line_ends])
    return lines.tobytes().replace(b"\0", b"").decode().splitlines(keepends=True)


def _format_rows(numbers: np.ndarray, number_format: str | None) -> list[str]:
    """Format each row of a matrix as a line of cells, each preceded by a tab. See `write_table` for the format."""
    if not number_format:
        return _scientific_rows(numbers)
    line_format = f"\t{number_format}" * numbers.shape[1] + "\n"
    text = (line_format * len(numbers)) % tuple(numbers.ravel().tolist())
    return text.replace("nan", "NA").splitlines(keepends=True)


def write_table(
    path: Path,
    header: Sequence[str],
    text_columns: Sequence[np.ndarray],
    numbers: np.ndarray,
    number_format: str | None,
) -> None:
    """Write some columns of text, followed by the columns of a matrix of numbers.

    `number_format` is a printf format such as "%.6g". None gives scientific notation with seven significant digits,
    which is the fastest and is used for scores. An empty `header` gives no header line.
    """
    with open(path, "w", encoding="utf-8", newline="\n") as file:
        if header:
            file.write("\t".join(header) + "\n")
        for first_row in range(0, len(numbers), _ROWS_PER_WRITE):
            rows = slice(first_row, first_row + _ROWS_PER_WRITE)
            line_starts = map("\t".join, zip(*(column[rows].tolist() for column in text_columns), strict=True))
            file.write("".join(map(str.__add__, line_starts, _format_rows(numbers[rows], number_format))))


def _format_column(values: np.ndarray) -> list[str]:
    """Return the cells of one column for `write_columns`."""
    if values.dtype.kind == "f":
        return ("%.6g\n" * len(values) % tuple(values.tolist())).replace("nan", "NA").splitlines()
    if values.dtype.kind == "i":
        return ["NA" if count < 0 else str(count) for count in values.tolist()]
    return values.tolist()


def write_columns(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write named columns, each of text, counts or real numbers. Unlike in `write_table`, text need not come first.

    Real numbers get six significant digits. NaN and a negative count are written as NA.
    """
    n_rows = len(next(iter(columns.values())))
    with open(path, "w", encoding="utf-8", newline="\n") as file:
        file.write("\t".join(columns) + "\n")
        for first_row in range(0, n_rows, _ROWS_PER_WRITE):
            cells = [_format_column(values[first_row : first_row + _ROWS_PER_WRITE]) for values in columns.values()]
            file.write("\n".join(map("\t".join, zip(*cells, strict=True))) + "\n")


def write_lines(path: Path, lines: Iterable[str]) -> None:
    """Write lines of text. A character that UTF-8 cannot encode, as in some file names, is written as an escape."""
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8", errors="backslashreplace", newline="\n")
