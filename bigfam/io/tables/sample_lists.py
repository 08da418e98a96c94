"""Read a user's list of samples (as for `--keep`), or a table with a value for each sample (as for `--labels`).

A sample is named by its IID, or by its FID and IID (PLINK's family ID and individual ID). With a header, the columns
are found by name. Without one, each line of a list is `IID` or `FID IID`, and each line of a table is `IID value` or
`FID IID value`. A title is a few lines of free text at the top of the file.

Throughout, `value_names` holds the accepted names of the column of values, in order of preference. It is empty for a
plain list. A `Row` is (line number, cells). `Table(path, n)` reads a file of at least n columns, and `check_width`
takes the fewest and the most cells that a row may have. `skip_title(rows, test)` returns the rows from the first that
passes the test, and True; or, if none near the top does, all the rows and False.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from math import isnan
from pathlib import Path
from statistics import mode

import numpy as np

from bigfam.data.assignment import COLUMNS
from bigfam.data.cohort import Samples
from bigfam.errors import BigfamError
from bigfam.io.tables import list_checks
from bigfam.io.tables.delimited import Row, Table, check_width, find_column, header_names, skip_title
from bigfam.io.tables.numeric_cells import parse_number
from bigfam.options import File
from bigfam.utils.listed import Listed
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode

# The accepted names of the columns of IIDs, of families and of group labels, in upper case.
IID_NAMES = ("IID", "ID", "SAMPLE", "SAMPLE_ID", "SAMPLEID", "SAMPLE.ID", "INDIVIDUAL_ID")
FAMILY_NAMES = ("FAMILY", "FAMILY_ID", "FAMILYID", "FAMID", "FAM", "FID")
_LABEL_NAMES = ("LABEL", "POP", "POPULATION", "GROUP", "ANCESTRY")
BROAD_LABEL_NAMES = ("SUPERPOPULATION", "SUPER_POPULATION", "SUPER_POP", "SUPERPOP", "CONTINENT", "REGION")
_SEPARATORS = re.compile(r"[\s,;]+")
_BOOLEAN_WORDS = {"TRUE": 1.0, "FALSE": 0.0}
# Without a header, the number of columns is the most common one among this many rows. Chosen by judgement: enough that
# a few rows with an empty value do not decide it.
_WIDTH_SAMPLE_ROWS = 100

# One row of a file: FID (None if it has none), IID, and value ("" if it has none).
Entry = tuple[str | None, str, str]


def _entries_with_header(
    table: Table, rows: Iterator[Row], value_names: tuple[str, ...], monitor: Monitor
) -> Iterator[Entry]:
    """Yield the entries of a list or table whose first row is its header."""
    path = table.path
    names = header_names(next(rows)[1])
    iid_column = find_column(names, IID_NAMES) or 0
    fid_column = find_column(names, ("FID",))
    value_column = find_column(names, value_names)
    non_id_columns = [column for column in range(len(names)) if column not in (iid_column, fid_column)]
    if value_names is _LABEL_NAMES and set(names).issuperset(header_names(list(COLUMNS))):
        # This is bigfam's .groups.tsv, which starts with `COLUMNS`. It also has a column named after each group, and a
        # group could be called "pop".
        value_column = names.index("GROUP")
    if value_names in (_LABEL_NAMES, BROAD_LABEL_NAMES) and value_column is None and len(non_id_columns) == 1:
        value_column = non_id_columns[0]
    if value_names and value_column is None:
        raise BigfamError(f"{path}: cannot tell which column to use. Name it {value_names[0].lower()}.")
    if value_names and value_column == fid_column:
        if non_id_columns:
            monitor.warn(
                WarningCode.FAMILIES_FROM_FID,
                f"{path}: families were taken from FID. To use another column, name it family.",
            )
        else:
            fid_column = None  # the table assigns families, so they need not agree with the cohort's FIDs
    n_id_columns = len(names) - len(non_id_columns)
    for row in rows:
        check_width(path, row, max(iid_column, fid_column or 0) + 1, len(names))
        line, cells = row
        # Empty cells do not show if the separator is a run of whitespace.
        if value_names and not table.shows_empty_cells and n_id_columns < len(cells) < len(names):
            raise BigfamError(
                f"{path}, line {line}: found {len(cells)} of {len(names)} columns, and spaces do not show which "
                "is empty. Write NA there, or separate the columns by tabs."
            )
        yield (
            None if fid_column is None else cells[fid_column],
            cells[iid_column],
            cells[value_column] if value_column is not None and value_column < len(cells) else "",
        )


def _rejoin_split_ids(rows: Iterator[Row], cohort_iids: set[str]) -> Iterator[Row]:
    """Undo the splitting of an IID that contains a space or another separator.

    If all the cells of a row, or all but the first (the FID), spell such an IID of the cohort, they become one cell.
    """
    iid_by_words = {tuple(_SEPARATORS.split(iid)): iid for iid in cohort_iids if _SEPARATORS.search(iid)}
    for line, cells in rows:
        if iid_by_words and len(cells) > 1:
            for start in (0, 1):
                if iid := iid_by_words.get(tuple(_SEPARATORS.split(" ".join(cells[start:])))):
                    cells = [*cells[:start], iid]
                    break
        yield line, cells


def _list_entries(path: str | Path, rows: Iterator[Row], samples: Samples, cohort_iids: set[str]) -> Iterator[Entry]:
    """Yield the entries of a list without a header. As in plink2, each line is `IID` or `FID IID`.

    A title is not skipped: it is reported as an unknown sample. A file that seems to put several samples on a line is
    refused, because only one of each line would be read.
    """
    cohort_fids = set(() if samples.fid is None else samples.fid)
    suspect_rows = []  # rows whose cells are all different IIDs, and whose first cell is not an FID
    id_counts = Counter[str]()
    for line, cells in rows:
        if len(set(cells)) == len(cells) > 1 and cohort_iids.issuperset(cells) and cells[0] not in cohort_fids:
            suspect_rows.append((line, cells))
        id_counts.update(cells[:2])
        yield (cells[0], cells[1], "") if len(cells) > 1 else (None, cells[0], "")
    # Two IIDs on a line can be FID and IID, if the family is named after a member. That name then recurs in the file.
    unexplained_lines = [line for line, cells in suspect_rows if len(cells) > 2 or id_counts[cells[0]] == 1]
    if unexplained_lines and (
        len(unexplained_lines) == len(suspect_rows) or any(len(cells) > 2 for _, cells in suspect_rows)
    ):
        raise BigfamError(
            f"{path}, line {unexplained_lines[0]} names several samples. Put each on a line of its own; or, if the "
            "first word is a family, add the header FID IID."
        )


def _table_entries(path: str | Path, rows: Iterator[Row], cohort_iids: set[str]) -> Iterator[Entry]:
    """Yield the entries of a table without a header: `IID value` if it has two columns, else `FID IID value`."""
    rows, _ = skip_title(rows, lambda cells: not cohort_iids.isdisjoint(cells[:2]))
    head = list(islice(rows, _WIDTH_SAMPLE_ROWS))
    width = mode([len(cells) for _, cells in head if len(cells) > 1] or [2])
    n_id_columns = min(width - 1, 2)
    for row in chain(head, rows):
        check_width(path, row, n_id_columns, width)
        cells = [*row[1], ""]  # the value may be missing
        yield (cells[0], cells[1], cells[2]) if width > 2 else (None, cells[0], cells[1])


def _matched_entries(
    path: str | Path, samples: Samples, value_names: tuple[str, ...], monitor: Monitor
) -> Iterator[tuple[int, str]]:
    """Yield (index in the cohort, value) for each sample in a file, and then report any that are not in the cohort."""
    cohort_iids = set(samples.iid)

    def is_header(cells: list[str]) -> bool:
        return find_column(header_names(cells), IID_NAMES) is not None and cohort_iids.isdisjoint(cells[:2])

    table = Table(path, 2 if value_names else 1)
    rows, has_header = skip_title(table.rows(), is_header)
    if not value_names:
        rows = _rejoin_split_ids(rows, cohort_iids)
    if has_header:
        entries = _entries_with_header(table, rows, value_names, monitor)
    elif value_names:
        entries = _table_entries(path, rows, cohort_iids)
    else:
        entries = _list_entries(path, rows, samples, cohort_iids)
    unknown_ids, n_matched = [], 0
    for count, (fid, iid, value) in enumerate(entries, 1):
        list_checks.check_count(path, count, list_checks.MAX_SAMPLES, "samples")
        if (index := samples.find(fid, iid, str(path))) < 0:  # the path is only for error messages
            unknown_ids.append(iid if fid is None else f"{fid} {iid}")
        else:
            n_matched += 1
            yield index, value
    list_checks.report_unknown(str(path), unknown_ids, n_matched, "samples", monitor)


def _mask_of_listed(listed: Listed, samples: Samples, monitor: Monitor) -> np.ndarray:
    """Return a Boolean mask over `samples` of those that were given in Python."""
    if listed.mask is not None:
        if len(listed.mask) != len(samples):
            raise BigfamError(
                f"{listed.name} has {len(listed.mask):,} values for {len(samples):,} samples. Give one for each "
                "sample of the input, or a list of IDs."
            )
        return listed.mask
    ids = [(None, item) if isinstance(item, str) else item for item in listed.ids]
    indexes = np.array([samples.find(fid, iid, listed.name) for fid, iid in ids], dtype=np.int64)
    unknown_ids = [iid for (_, iid), index in zip(ids, indexes, strict=True) if index < 0]
    list_checks.report_unknown(listed.name, unknown_ids, len(ids) - len(unknown_ids), "samples", monitor)
    return np.isin(np.arange(len(samples)), indexes)


def read_sample_list(path: File | Listed, samples: Samples, monitor: Monitor) -> np.ndarray:
    """Return a Boolean mask over `samples` of those that a file lists, one to a line, or that were given in Python."""
    if isinstance(path, Listed):
        return _mask_of_listed(path, samples, monitor)
    path = os.fspath(path)
    mask = np.zeros(len(samples), dtype=bool)
    mask[[index for index, _ in _matched_entries(path, samples, (), monitor)]] = True
    return mask


def read_sample_mask(path: File | Listed, samples: Samples, column: str, monitor: Monitor) -> np.ndarray:
    """Return a Boolean mask over `samples`, from a list or from a table with an indicator column.

    If the header has `column`, such as "priority", the mask holds the samples for which it is 1 or TRUE. Otherwise it
    holds every listed sample, but a file that lists all samples and has further columns is refused: one of those was
    probably meant as the indicator.
    """
    if isinstance(path, Listed):
        return _mask_of_listed(path, samples, monitor)
    path = os.fspath(path)
    head = [cells for _, cells in Table(path, 1).head()]
    if not any(column.upper() in header_names(cells) for cells in head):
        is_listed = read_sample_list(path, samples, monitor)
        has_three_columns = len(head[-1] if head else ()) > 2
        has_iid_and_one_column = any(header_names(cells)[:-1] == ["IID"] for cells in head)
        if is_listed.all() and (has_three_columns or has_iid_and_one_column):
            raise BigfamError(
                f"{path} lists every sample, with other columns. Name one {column}, or list only the samples you mean."
            )
        return is_listed
    cells = read_labels(path, samples, monitor, (column.upper(),)).tolist()
    numbers = {cell: _BOOLEAN_WORDS.get(cell.upper(), parse_number(cell)) for cell in set(cells)}
    invalid_cells = [cell for cell, value in numbers.items() if value is None or not (value in (0, 1) or isnan(value))]
    if invalid_cells:
        raise BigfamError(
            f"{path}: the column {column} holds {min(invalid_cells)[:40]!r}. Write 1 or 0, or TRUE or FALSE."
        )
    return np.array([numbers[cell] == 1 for cell in cells])


def read_labels(
    path: str | Path, samples: Samples, monitor: Monitor, value_names: tuple[str, ...] = _LABEL_NAMES
) -> np.ndarray:
    """Return each sample's value in a table, as `str`, or "" if it has none. Refuse two values for one sample."""
    labels = np.full(len(samples), "", dtype=object)
    for index, label in _matched_entries(path, samples, value_names, monitor):
        if labels[index] not in ("", label):
            raise BigfamError(
                f"{path}: sample {samples.name(index)!r} has both {labels[index]!r} and {label!r}. Keep one."
            )
        labels[index] = label
    if not any(labels):
        raise BigfamError(f"{path} gives no sample a value. It needs a column of IDs and a column of values.")
    return labels
