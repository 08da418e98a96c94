"""PLINK's sample and variant tables: .fam and .psam, .bim and .pvar."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from bigfam.cohort import Samples, Variants, text_array
from bigfam.errors import BigfamError
from bigfam.io import text

_SEXES = {"0", "1", "2", "-9", "NA", "NAN", ".", "M", "F", "U", "MALE", "FEMALE", "0.0", "1.0", "2.0"}
_BATCH = 20_000


def companion(path: Path, *suffixes: str) -> Path:
    """Return the table that belongs to a genotype file, compressed or not."""
    names = [path.with_suffix(suffix + packed) for suffix in suffixes for packed in ("", ".gz", ".zst")]
    for name in names:
        if name.exists():
            return name
    raise BigfamError(f"{path} needs {names[0]} beside it, which is not there. Copy the whole set of files.")


def _is_sample_header(cells: list[str]) -> bool:
    return cells[0].startswith("#") and text.header_names(cells)[0] in ("FID", "IID")


def read_samples(path: Path) -> Samples:
    """Read a .fam, or a .psam with its header."""
    rows = text.read_rows(path, 1 if ".psam" in path.suffixes else 5)
    rows, headed = text.skip_title(rows, _is_sample_header)
    if headed:
        names = text.header_names(next(rows)[1])
        if "IID" not in names:
            raise BigfamError(f"{path}: the header has no IID column. Add it.")
        places = [names.index(name) if name in names else None for name in ("IID", "FID", "PAT", "MAT")]
        width = max(place or 0 for place in places) + 1
    else:
        rows, _ = text.skip_title(rows, lambda cells: len(cells) >= 5 and cells[4].upper() in _SEXES)
        places, width = [1, 0, 2, 3], 5
    columns: list[list[str]] = [[] for _ in range(width)]
    for row in text.limited(rows, text.MAX_SAMPLES, path, "samples"):
        text.check_width(path, row, width)
        for column, cell in zip(columns, row[1], strict=False):
            column.append(cell or "0")
    if not columns[0]:
        raise BigfamError(f"{path} lists no samples. Check that it is the right file.")
    iid, fid, father, mother = (None if place is None else text_array(columns[place]) for place in places)
    assert iid is not None
    samples = Samples(iid, fid, father, mother)
    samples.check_distinct(str(path))
    return samples


def _is_bim_row(cells: list[str]) -> bool:
    return len(cells) >= 5 and text.whole_number(cells[3 if len(cells) > 5 else 2]) is not None


def _variant_records(path: Path) -> Iterator[tuple[str, int, str, str, str]]:
    rows, headed = text.skip_title(text.read_rows(path, 5), lambda cells: cells[0].upper() == "#CHROM")
    places = None
    if headed:
        names = text.header_names(next(rows)[1])
        wanted = ("CHROM", "POS", "ID", "REF", "ALT")
        if absent := [name for name in wanted if name not in names]:
            raise BigfamError(f"{path}: the header has no {absent[0]} column. Add it.")
        places = [names.index(name) for name in wanted]
    else:
        rows, _ = text.skip_title(rows, _is_bim_row)
    width = 0
    for line, cells in text.limited(rows, text.MAX_VARIANTS, path, "variants"):
        if not width:
            places = places or ([0, 3, 1, 5, 4] if len(cells) != 5 else [0, 2, 1, 4, 3])  # 5: no centimorgans
            contig, position, name, ref, alt = places
            width = max(places) + 1
        if len(cells) < width:
            text.check_width(path, (line, cells), width)
        yield (
            cells[contig],
            text.position_at(path, line, cells[position]),
            cells[name],
            cells[ref],
            cells[alt],
        )


def read_variants(path: Path) -> Variants:
    """Read a .bim, whose first allele is the alternate, or a .pvar with its header."""
    records = _variant_records(path)
    parts = [Variants.of(batch) for batch in iter(lambda: list(islice(records, _BATCH)), [])]
    if not parts:
        raise BigfamError(f"{path} lists no variants. Check that it is the right file.")
    return Variants.join(parts)
