"""Write tab-separated tables of text and numbers, for the other modules of this package.

Files are UTF-8 with Unix line ends on every platform, and a missing number is written as NA.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from bigfam.data.cohort import Samples
from bigfam.errors import BigfamError
from bigfam.kernels.formatting import Lines, number_lines, paste, text_lines
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode

# Rows that are formatted at once. Chosen by judgement: enough to spread the cost of each NumPy call, while the text
# stays in the processor's cache.
_ROWS_PER_WRITE = 8192
# An ID that a spreadsheet would evaluate as a formula, in a text with a newline before each ID.
_LOOKS_LIKE_FORMULA = re.compile(r"\n([=+@-].*)")

# The significant digits of scores, and of the real numbers in other tables.
_SCORE_DIGITS = 7
_REAL_DIGITS = 6
# The significant digits that write any count below 10¹² in full.
_COUNT_DIGITS = 12
# A score of a smaller magnitude is written as zero, so that every exponent has two digits.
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


def row_ranges(n_rows: int) -> list[slice]:
    """Divide a table's rows into the ranges that are formatted at once."""
    return [slice(first, first + _ROWS_PER_WRITE) for first in range(0, n_rows, _ROWS_PER_WRITE)]


def matrix_lines(numbers: np.ndarray, number_format: str | None) -> Lines:
    """Format each row of a matrix as a line of cells. See `write_table` for the format."""
    if not number_format:
        magnitude = np.abs(numbers)
        if not (magnitude.min() > _MIN_MAGNITUDE and magnitude.max() < np.inf):
            numbers = np.where(np.isinf(numbers), np.nan, np.where(magnitude <= _MIN_MAGNITUDE, 0, numbers))
        return number_lines(numbers, _SCORE_DIGITS, scientific=True)
    if number_format.endswith("g"):
        return number_lines(numbers, int(number_format.strip("%.g")))
    line_format = "\t".join([number_format] * numbers.shape[1]) + "\n"
    text = (line_format * len(numbers)) % tuple(numbers.ravel().tolist())
    return text_lines(text.replace("nan", "NA").splitlines())


def _column_lines(values: np.ndarray) -> Lines:
    """Format one column of real numbers, counts or text. See `write_columns` for the format."""
    if values.dtype.kind == "f":
        return number_lines(values[:, None], _REAL_DIGITS)
    if values.dtype.kind == "i":
        return number_lines(np.where(values < 0, np.nan, values)[:, None], _COUNT_DIGITS)
    return text_lines(values.tolist())


def _write_rows(path: Path, header: Iterable[str], n_rows: int, format_rows: Callable[[slice], list[Lines]]) -> None:
    """Write a header, if it is not empty, and then the rows. `format_rows` returns the columns of a range of rows."""
    with open(path, "wb") as file:
        if header:
            file.write("\t".join(header).encode() + b"\n")
        for rows in row_ranges(n_rows):
            file.write(paste(format_rows(rows)).data)


def write_table(
    path: Path,
    header: Sequence[str],
    first_columns: Sequence[np.ndarray],
    numbers: np.ndarray,
    number_format: str | None,
) -> None:
    """Write some columns as `write_columns` does, followed by the columns of a matrix of numbers.

    `number_format` is a printf format such as "%.6g". None gives scientific notation with seven significant digits and
    NA for an infinity, and is used for scores. An empty `header` gives no header line.
    """

    def format_rows(rows: slice) -> list[Lines]:
        return [*(_column_lines(column[rows]) for column in first_columns), matrix_lines(numbers[rows], number_format)]

    _write_rows(path, header, len(numbers), format_rows)


def write_columns(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write named columns, each of text, counts or real numbers.

    Real numbers get six significant digits. NaN and a negative count are written as NA.
    """
    n_rows = len(next(iter(columns.values())))
    _write_rows(path, columns, n_rows, lambda rows: [_column_lines(values[rows]) for values in columns.values()])


def write_lines(path: Path, lines: Iterable[str]) -> None:
    """Write lines of text. A character that UTF-8 cannot encode, as in some file names, is written as an escape."""
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8", errors="backslashreplace", newline="\n")
