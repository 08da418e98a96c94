"""Read a selection of variants, by ID (`--extract`, `--exclude`) or by region (`--regions`, `--exclude-regions`).

Regions use the coordinates of the UCSC BED format: the start is 0-based and the end is exclusive. A variant at the
1-based position p is the interval [p - 1, p), whatever the length of its alleles. A contig's *key* is its normalised
name (see `contig_key`), under which "chr1" and "1" are equal.
"""

import os
import re
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Self

import numpy as np

from bigfam.data.cohort import Variants, contig_key
from bigfam.errors import BigfamError
from bigfam.io.tables.delimited import check_width, read_rows, skip_title
from bigfam.io.tables.list_checks import report_unknown, warn_empty
from bigfam.io.tables.numeric_cells import looks_like_integer, require_position
from bigfam.io.tables.text import read_lines
from bigfam.options import File
from bigfam.utils.listed import Listed
from bigfam.utils.progress import Monitor

_SEPARATORS = re.compile(r'[\s,;"]+')
# A region on the command line: contig:first-last, or contig:position.
_INLINE_REGION = re.compile(r"([^\s,]+):(\d+)(?:-(\d+))?")


@dataclass(frozen=True)
class IdList:
    """The words of a file of variant IDs. The file may be a table, so not every word need be an ID.

    Attributes:
        origin: The file's name, for messages.
        word_numbers: A number for each distinct word, in order of first appearance.
        occurrences: (line number, word number) for each word of each line, in the order of the file. Shape (n, 2).
    """

    origin: str
    word_numbers: dict[str, int]
    occurrences: np.ndarray

    def find(self, ids: np.ndarray) -> np.ndarray:
        """Return the word number of each variant ID, or -1 if it is not listed. The missing ID "." never matches."""
        numbers = np.fromiter(map(self.word_numbers.get, ids.tolist(), repeat(-1)), dtype=np.int64, count=len(ids))
        return np.where(numbers == self.word_numbers.get(".", -1), -1, numbers)

    def report(self, matched_numbers: Collection[int], monitor: Monitor) -> None:
        """Report the lines with no word among `matched_numbers`, the word numbers of the IDs found in the cohort.

        This is a warning that gives the first word of one such line, or an error if no line has matched.
        """
        lines, numbers = self.occurrences.T
        matched_lines = lines[np.isin(numbers, list(matched_numbers))]
        is_first_on_line = np.diff(lines, prepend=-1) > 0
        words = list(self.word_numbers)
        unknown_ids = [words[number] for number in numbers[~np.isin(lines, matched_lines) & is_first_on_line]]
        report_unknown(self.origin, unknown_ids, len(matched_numbers), "variant IDs", monitor)


def read_variant_list(path: File | Listed) -> IdList:
    """Read a file of variant IDs. As in plink, every word of a line is tried as an ID.

    An ID may itself contain a comma or a semicolon, so each line is split both with and without those as separators.
    """
    if isinstance(path, Listed):
        if not path.ids:
            warn_empty(path.name, "variant IDs")
        numbers = {str(name): number for number, name in enumerate(dict.fromkeys(path.ids))}
        return IdList(path.name, numbers, np.arange(len(numbers)).repeat(2).reshape(-1, 2))
    path = os.fspath(path)
    word_numbers: dict[str, int] = {}
    occurrences = array("q")
    for line_number, line in read_lines(path):
        words = (*line.split(), *filter(None, _SEPARATORS.split(line))) if _SEPARATORS.search(line) else (line,)
        for word in words:
            occurrences.extend((line_number, word_numbers.setdefault(word, len(word_numbers))))
    if not word_numbers:
        warn_empty(path, "variant IDs")
    return IdList(str(path), word_numbers, np.array(occurrences, dtype=np.int64).reshape(-1, 2))


def _is_region_row(cells: list[str]) -> bool:
    """Return whether a row looks like a region, and not like a header or a title (free text above the table)."""
    return len(cells) >= 3 and any(map(looks_like_integer, cells[1:3]))


def region_lines(path: str | Path) -> list[tuple[str, int, int]]:
    """Return (contig, start, end) for each region of a BED file, with a 0-based start and an exclusive end.

    If no file has that name, `path` may itself be regions such as 1:1000-2000,2:500, which are 1-based and inclusive.
    They are converted to BED's coordinates.
    """
    matches = [_INLINE_REGION.fullmatch(part) for part in str(path).split(",")]
    if all(matches) and not os.path.exists(path):
        regions = [(match[1], int(match[2]) - 1, int(match[3] or match[2])) for match in matches if match]
        if any(not start < end < 2**53 for _, start, end in regions):
            raise BigfamError(f"A region of {path} ends before it starts, or beyond any genome. Correct it.")
        return regions
    # A row is (line number, cells), and needs at least 3 cells. `skip_title` returns the rows after any title first.
    rows = (row for row in read_rows(path, 3) if not row[1][0].startswith(("#", "track", "browser")))
    regions = []
    for line, cells in skip_title(rows, _is_region_row)[0]:
        check_width(path, (line, cells), 3)
        start, end = (require_position(path, line, cell) for cell in cells[1:3])
        if not cells[0]:
            raise BigfamError(f"{path}, line {line}: the contig is empty. Name it.")
        if end < start:
            raise BigfamError(f"{path}, line {line}: the region ends before it starts. Swap the two.")
        regions.append((cells[0], start, end))
    if not regions:
        warn_empty(path, "regions")
    return regions


@dataclass(frozen=True)
class Regions:
    """A set of regions, sorted for overlap queries by binary search.

    Attributes:
        origin: The file's name or the inline regions, for messages. It is empty for regions made by `from_variants`.
        intervals: For each contig's key, the starts in increasing order and the running maximum of the ends.
    """

    origin: str
    intervals: dict[str, tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, origin: str, regions: Iterable[tuple[str, int, int]]) -> Self:
        """Build from (contig, start, end) tuples, which may overlap and be in any order."""
        by_contig = defaultdict(list)
        for contig, start, end in regions:
            by_contig[contig_key(contig)].append((start, end))
        columns = {key: np.array(sorted(bounds), dtype=np.int64).T for key, bounds in by_contig.items()}
        return cls(origin, {key: (starts, np.maximum.accumulate(ends)) for key, (starts, ends) in columns.items()})

    @classmethod
    def from_variants(cls, variants: Variants) -> Self:
        """Build with one region of a single base at the position of each variant."""
        codes, keys = variants.contig_codes  # the distinct keys, and each variant's index among them
        positions_by_contig = {key: np.sort(variants.position[codes == code]) for code, key in enumerate(keys)}
        return cls("", {key: (positions - 1, positions) for key, positions in positions_by_contig.items()})

    def with_synonyms(self, synonyms: Mapping[str, str]) -> Self:
        """Return the regions with each one repeated on the other name that `synonyms` has for its contig."""
        regions = [
            (name, start, end)
            for key, (starts, ends) in self.intervals.items()
            for name in dict.fromkeys((key, synonyms.get(key, key)))
            for start, end in zip(starts.tolist(), ends.tolist(), strict=True)
        ]
        return self if synonyms.keys().isdisjoint(self.intervals) else self.of(self.origin, regions)

    def overlap(self, key: str, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return a mask of the intervals [start, end) on the contig `key` that overlap some region."""
        if key not in self.intervals:
            return np.zeros(len(starts), dtype=bool)
        region_starts, furthest_ends = self.intervals[key]
        last_region = np.searchsorted(region_starts, ends) - 1  # the last one that starts before the interval ends
        return (last_region >= 0) & (furthest_ends[last_region] > starts)

    def contains(self, variants: Variants) -> np.ndarray:
        """Return a mask of the variants whose position lies in some region."""
        codes, keys = variants.contig_codes
        mask = np.zeros(len(variants), dtype=bool)
        for code, key in enumerate(keys):
            if key in self.intervals:
                positions = variants.position[codes == code]
                mask[codes == code] = self.overlap(key, positions - 1, positions)
        return mask


def read_regions(path: str | Path) -> Regions:
    """Read the regions of a BED file, or those written inline (see `region_lines`)."""
    return Regions.of(str(path), region_lines(path))
