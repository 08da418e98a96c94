"""Users' lists of variants: by ID, and by region."""

import re
from pathlib import Path

import numpy as np

from bigfam.cohort import Variants, contig_key
from bigfam.errors import BigfamError
from bigfam.io.tables import text
from bigfam.progress import Monitor


def read_variant_list(path: str | Path, variants: Variants, monitor: Monitor) -> np.ndarray:
    """Return a mask of the variants whose ID is listed. As in plink, every word of a line is an ID."""
    known = set(variants.id) - {"."}
    listed, unknown = set(), []
    for _, line in text.read_lines(path):
        words = line.split()
        found = known.intersection(words) | known.intersection(re.split(r'[\s,;"]+', line))
        listed |= found
        if not found:
            unknown.append(words[0])
    text.report_unknown(str(path), unknown, len(listed), "variant IDs", monitor)
    return np.fromiter((name in listed for name in variants.id), dtype=bool, count=len(variants))


def _is_region(cells: list[str]) -> bool:
    return len(cells) >= 3 and any(text.whole_number(cell) is not None for cell in cells[1:3])


def region_lines(path: str | Path) -> list[tuple[str, int, int]]:
    """Read a BED file: contig, 0-based start, exclusive end."""
    rows = (row for row in text.read_rows(path, 3) if not row[1][0].startswith(("#", "track", "browser")))
    regions = []
    for row in text.skip_title(rows, _is_region)[0]:
        text.check_width(path, row, 3)
        start, end = (text.position_at(path, row[0], cell) for cell in row[1][1:3])
        if not row[1][0]:
            raise BigfamError(f"{path}, line {row[0]}: the contig is empty. Name it.")
        if end < start:
            raise BigfamError(f"{path}, line {row[0]}: the region ends before it starts. Swap the two.")
        regions.append((row[1][0], start, end))
    return regions


def read_regions(path: str | Path, variants: Variants, monitor: Monitor) -> np.ndarray:
    """Return a mask of the variants inside a BED file's regions."""
    codes, keys = variants.contig_codes
    numbers = {key: code for code, key in enumerate(keys)}
    order = np.lexsort((variants.position, codes))
    positions, starts = variants.position[order], np.searchsorted(codes[order], np.arange(len(keys) + 1))
    mask, regions = np.zeros(len(variants), dtype=bool), region_lines(path)
    known = [(numbers[key], start, end) for name, start, end in regions if (key := contig_key(name)) in numbers]
    for code, start, end in known:
        a, b = starts[code] + np.searchsorted(positions[starts[code] : starts[code + 1]], [start, end], side="right")
        mask[order[a:b]] = True
    if regions and not known:
        monitor.warn(f"{path} names none of the cohort's contigs (it has {regions[0][0]!r}), so it excludes nothing.")
    return mask
