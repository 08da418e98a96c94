"""Read PLINK's tables of samples (.fam, .psam) and of variants (.bim, .pvar).

The format is recognised by content. With a header, the columns are found by name, as in PLINK 2. Without one they are
in PLINK 1's order. A few lines of free text (a title) may come first. The companions of a .bed or .pgen file are the
tables that share its prefix.

`Table(path, min_columns, max_line_length)` detects the separator. Its `head` yields the first rows, each as (line
number, cells). Its `columns` yields batches of (line numbers, columns), and takes a description of the first column
requested, such as "sample ID", for the error if a cell there is empty.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import islice, product, takewhile
from pathlib import Path

import numpy as np

from bigfam.data.cohort import Samples, Variants, sex_codes
from bigfam.errors import BigfamError
from bigfam.io.tables import list_checks, text
from bigfam.io.tables.delimited import MAX_TITLE_LINES, Table, header_names, skip_title
from bigfam.io.tables.numeric_cells import looks_like_integer, require_position

# A .fam or .bim has six columns. A separator must give all six, so that a file that mixes tabs and spaces is split at
# both, and its columns are not shifted.
_PLINK1_N_COLUMNS = 6
# The index in a .fam of each column that is read, by its name in a .psam. IID must be first: it may not be empty.
_FAM_COLUMNS = {"IID": 1, "FID": 0, "PAT": 2, "MAT": 3, "SEX": 4}
_VARIANT_COLUMNS = ("CHROM", "POS", "ID", "REF", "ALT")
# The indexes of those columns in a .bim, whose order is chromosome, ID, centimorgans, position, ALT, REF.
_BIM_INDEXES = [0, 3, 1, 5, 4]
_BIM_INDEXES_WITHOUT_CENTIMORGANS = [0, 2, 1, 4, 3]
_COMPRESSION_SUFFIXES = ("", ".gz", ".zst")
_SAMPLE_HEADER = re.compile(r"#\s*[FI]ID\b", re.IGNORECASE)
_VARIANT_HEADER = re.compile(r"#CHROM\b", re.IGNORECASE)
# Usual values of a .fam's last two columns. They serve only to tell a row of data from a title.
_USUAL_SEXES = {"0", "1", "2", "-9", "NA", "NAN", ".", "M", "F", "U", "MALE", "FEMALE", "0.0", "1.0", "2.0"}
_USUAL_PHENOTYPE = re.compile(r"-?\d{1,3}(\.\d+)?|NA")


def find_companion(path: Path, *suffixes: str) -> Path | None:
    """Return the first existing file with the prefix of `path` and one of `suffixes`, compressed or not, or None.

    The prefix is `path` without its extension. If that is not .bed or .pgen, the whole name is tried first.
    """
    prefixes = [path.with_suffix("")] if path.suffix in (".bed", ".pgen") else [path, path.with_suffix("")]
    candidates = (
        Path(f"{prefix}{suffix}{compression}")
        for prefix, suffix, compression in product(prefixes, suffixes, _COMPRESSION_SUFFIXES)
    )
    return next(filter(Path.exists, candidates), None)


def companion(path: Path, *suffixes: str) -> Path:
    """Return the file that `find_companion` finds, or raise if there is none."""
    if companion_path := find_companion(path, *suffixes):
        return companion_path
    raise BigfamError(
        f"{path} needs {path.with_suffix(suffixes[0])} beside it, which is not there. Copy the whole set of files."
    )


def _has_header(path: Path, pattern: re.Pattern[str]) -> bool:
    """Return whether one of the first lines matches `pattern`, a PLINK 2 header, which permits under six columns."""
    lines = (line for _, line in text.read_lines(path, text.MAX_VARIANT_LINE) if not line.startswith("##"))
    return any(map(pattern.search, islice(lines, MAX_TITLE_LINES + 1)))


def meta_lines(path: Path) -> str:
    """Return the lines that start with ## at the top of a .pvar."""
    lines = (line for _, line in text.read_lines(path, text.MAX_VARIANT_LINE))
    return "\n".join(takewhile(lambda line: line.startswith("##"), lines))


def _is_sample_header(cells: list[str]) -> bool:
    """Return whether a row is the header of a .psam, and not a row for a sample that is called IID."""
    names = header_names(cells)
    return (cells[0].startswith("#") and names[0] == "FID") or ("IID" in names and not _is_fam_row(cells))


def _is_fam_row(cells: list[str]) -> bool:
    """Return whether a row looks like a sample of a .fam: it has a usual sex, a parent "0", or a usual phenotype."""
    has_phenotype = len(cells) > 5 and _USUAL_PHENOTYPE.fullmatch(cells[5])
    return len(cells) >= 5 and bool(cells[4].upper() in _USUAL_SEXES or "0" in cells[2:4] or has_phenotype)


def _mixed_separators_error(path: Path) -> BigfamError:
    return BigfamError(f"{path} mixes spaces and tabs, so its columns are unclear. Separate them all by tabs.")


def _id_column(cells: list[str]) -> np.ndarray:
    """Return the IDs of families or parents as an array, with "0" for an empty cell."""
    return np.array(cells if all(cells) else [cell or "0" for cell in cells], dtype=object)


def read_samples(path: Path) -> Samples:
    """Read a .fam, or a .psam with its header. An empty cell for the family or a parent is read as "0"."""
    table = Table(path, 1 if _has_header(path, _SAMPLE_HEADER) else _PLINK1_N_COLUMNS)
    rows, has_header = skip_title(table.head(), _is_sample_header)
    if has_header:
        names = header_names(next(rows)[1])
        column_indexes = {name: names.index(name) for name in _FAM_COLUMNS if name in names}
        if "IID" not in column_indexes:
            raise BigfamError(f"{path}: the header has no IID column. Add it.")
    else:
        column_indexes = dict(_FAM_COLUMNS)
        rows, _ = skip_title(rows, _is_fam_row)
    if (first_row := next(rows, None)) is None:
        raise BigfamError(f"{path} lists no samples. Check that it is the right file.")

    columns: dict[str, list[str]] = {name: [] for name in column_indexes}
    sex_index = [column_indexes.pop("SEX")] if "SEX" in column_indexes else []
    for _, batch in table.columns(first_row, list(column_indexes.values()), "sample ID", optional=sex_index):
        for column, cells in zip(columns.values(), batch, strict=True):
            column += cells
        list_checks.check_count(path, len(columns["IID"]), list_checks.MAX_SAMPLES, "samples")

    fid, father, mother = (_id_column(columns[name]) if name in columns else None for name in ("FID", "PAT", "MAT"))
    samples = Samples(np.array(columns["IID"], dtype=object), fid, father, mother, sex_codes(columns.get("SEX", ())))
    # If only a space separates FID from IID, both land in the first cell, and the father's "0" is read as the IID.
    if " " in samples.fid_or_iid[0] and len(set(samples.iid)) < len(samples):
        raise _mixed_separators_error(path)
    samples.check_distinct(str(path))
    return samples


def _is_bim_row(cells: list[str]) -> bool:
    """Return whether a row looks like a variant of a .bim, with a number where the position belongs."""
    return len(cells) >= 5 and looks_like_integer(cells[3 if len(cells) > 5 else 2])


def _parse_positions(path: Path, line_numbers: Sequence[int], cells: list[str]) -> np.ndarray:
    """Convert cells to positions, with the slow parser only if some cell is not a plain integer."""
    try:
        return np.array(list(map(int, cells)), dtype=np.int64)
    except (ValueError, OverflowError):
        return np.array([require_position(path, line, cell) for line, cell in zip(line_numbers, cells, strict=True)])


def variant_batches(path: Path) -> Iterator[Variants]:
    """Yield the variants of a .bim, or of a .pvar with its header, in batches. A .bim's first allele is ALT."""
    min_columns = len(_VARIANT_COLUMNS) if _has_header(path, _VARIANT_HEADER) else _PLINK1_N_COLUMNS
    table = Table(path, min_columns, text.MAX_VARIANT_LINE)
    rows, has_header = skip_title(table.head(), lambda cells: "#CHROM" in map(str.upper, cells))
    if has_header:
        names = header_names(next(rows)[1])
        if missing_names := [name for name in _VARIANT_COLUMNS if name not in names]:
            raise BigfamError(f"{path}: the header has no {missing_names[0]} column. Add it.")
    else:
        rows, _ = skip_title(rows, _is_bim_row)
    if (first_row := next(rows, None)) is None:
        yield Variants.of([])
        return

    if has_header:
        column_indexes = [names.index(name) for name in _VARIANT_COLUMNS]
    else:
        # A .bim may omit the centimorgans. The second row is checked too, since the first may just be incomplete.
        has_five_columns = len(first_row[1]) == 5 and len(next(rows, first_row)[1]) == 5
        column_indexes = _BIM_INDEXES_WITHOUT_CENTIMORGANS if has_five_columns else _BIM_INDEXES
    n_variants = 0
    for line_numbers, (contigs, positions, ids, refs, alts) in table.columns(first_row, column_indexes, "chromosome"):
        n_variants += len(line_numbers)
        list_checks.check_count(path, n_variants, list_checks.MAX_VARIANTS, "variants")
        if contigs and " " in contigs[0]:
            raise _mixed_separators_error(path)
        if "" in ids:
            ids = [cell or "." for cell in ids]
        yield Variants.from_columns(contigs, _parse_positions(path, line_numbers, positions), ids, refs, alts)
