"""Read several files with the same samples, usually one for each chromosome, as one cohort.

`sample_order` aligns each file's samples with the first file's when the files are opened. After they have been read,
`join` puts their variants end to end. No calls are copied.

A `Source` (`bigfam.data.cohort`) reads packed calls: one row for each variant and four samples in a byte, as in a bed
file.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from bigfam.data.cohort import Cohort, Samples, Source, Variants
from bigfam.errors import BigfamError

# Two files are refused as duplicates if they share more than this fraction of the smaller one's variants. Chosen by
# judgement: it admits files that overlap at their edges, and catches one cohort that is given in two formats.
_MAX_SHARED_FRACTION = 0.5
# The same for files of one sample. They may be two people under one default name, whose variant sites overlap by less.
_MAX_SHARED_FRACTION_OF_ONE_SAMPLE = 0.1


@dataclass(frozen=True)
class JoinedSource:
    """A `Source` of packed calls with the rows of several sources end to end. `parts[i]` starts at row `starts[i]`."""

    parts: tuple[Source, ...]
    starts: np.ndarray
    n_samples: int

    def check_unchanged(self) -> None:
        """Raise if any part's calls have been replaced since its samples and variants were read."""
        for part in self.parts:
            part.check_unchanged()

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        """Copy bytes `start` to `stop` of the given rows into `out`, from its `column` on."""
        part_of_row = np.searchsorted(self.starts, rows, side="right") - 1
        run_edges = [*np.flatnonzero(np.diff(part_of_row, prepend=-1)), len(rows)]
        for first, last in pairwise(run_edges):  # each run of rows that lie in one source
            part = part_of_row[first]
            self.parts[part].read_into(rows[first:last] - self.starts[part], start, stop, out[first:last], column)


def sample_order(first: Samples, first_origin: str, other: Samples, other_origin: str) -> np.ndarray | None:
    """Return the index in `other` of each sample of `first`, or None if both have the same order.

    Raises unless both have the same samples. The origins name the two files in the error.
    """
    if np.array_equal(first.iid, other.iid) and np.array_equal(first.fid_or_iid, other.fid_or_iid):
        return None
    fids = [None] * len(first) if first.fid is None else first.fid
    order = np.array([other.find(fid, iid, other_origin) for fid, iid in zip(fids, first.iid, strict=True)])
    if (order < 0).any():
        cause = f"{other_origin} lacks sample {first.name(int(np.argmin(order)))!r} of {first_origin}"
    elif len(other) != len(first) or len(np.unique(order)) != len(order):
        cause = f"{other_origin} has {len(other):,} samples and {first_origin} has {len(first):,}"
    else:
        return None if np.array_equal(order, np.arange(len(order))) else order
    raise BigfamError(f"{cause}. Files that are read together must hold the same samples, in any order.")


def _ids_by_position(variants: Variants, contigs: set[str]) -> dict[tuple[str, int], str]:
    """Return the variants' IDs on `contigs`, by contig and position. Contig names are normalised: chr1 is "1"."""
    codes, keys = variants.contig_codes  # each variant's index into `keys`, the normalised names
    rows = np.flatnonzero(np.isin(keys, list(contigs))[codes])
    return {(keys[codes[row]], variants.position[row]): variants.id[row] for row in rows}


def _check_not_duplicates(first: Cohort, second: Cohort) -> None:
    """Raise if two files hold largely the same variants.

    Two variants are the same if their contigs and positions are equal, and their IDs are equal or either is ".".
    """
    shared_contigs = set(first.variants.contig_codes[1]) & set(second.variants.contig_codes[1])
    if not shared_contigs:
        return
    first_ids = _ids_by_position(first.variants, shared_contigs)
    second_ids = _ids_by_position(second.variants, shared_contigs)
    n_shared = sum(
        variant_id == second_ids[position] or "." in (variant_id, second_ids[position])
        for position, variant_id in first_ids.items()
        if position in second_ids
    )
    max_fraction, advice = _MAX_SHARED_FRACTION, "Give one of them."
    if len(first.samples) == 1:
        max_fraction = _MAX_SHARED_FRACTION_OF_ONE_SAMPLE
        advice += f" If they are two samples that are both named {first.samples.name(0)!r}, rename one."
    if n_shared > max_fraction * min(len(first.variants), len(second.variants)):
        raise BigfamError(
            f"{first.origin} and {second.origin} share {n_shared:,} variants, which would count twice. {advice}"
        )


def join(cohorts: Sequence[Cohort], origin: str) -> Cohort:
    """Return one cohort, named `origin` in messages, with the variants of all `cohorts` end to end.

    The cohorts must have the same samples in the same order. `Cohort.packed` gives each one's `Source`; if a cohort has
    real values instead of calls, it raises an error that quotes the purpose it is given.
    """
    for first, second in combinations(cohorts, 2):
        _check_not_duplicates(first, second)
    source = JoinedSource(
        parts=tuple(cohort.packed("reading several files") for cohort in cohorts),
        starts=np.cumsum([0, *(len(cohort.variants) for cohort in cohorts[:-1])]),
        n_samples=len(cohorts[0].samples),
    )
    return Cohort(origin, cohorts[0].samples, Variants.join([cohort.variants for cohort in cohorts]), source)
