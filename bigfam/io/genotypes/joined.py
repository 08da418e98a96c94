"""Several files, one for each chromosome, as one cohort."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from bigfam.cohort import Cohort, Source, Variants, read_rows
from bigfam.errors import BigfamError
from bigfam.kernels.layout import row_bytes
from bigfam.kernels.select import copy_runs, runs_of


@dataclass(frozen=True)
class JoinedSource:
    """`orders` holds, for each part whose samples are in another order, where the first part's are."""

    parts: tuple[Source, ...]
    starts: np.ndarray
    orders: tuple[np.ndarray | None, ...]
    n_samples: int

    def check_unchanged(self) -> None:
        for part in self.parts:
            part.check_unchanged()

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        owner = np.searchsorted(self.starts, rows, side="right") - 1
        for first, last in pairwise([*np.flatnonzero(np.diff(owner, prepend=-1)), len(rows)]):
            index = owner[first]
            part, order, own = self.parts[index], self.orders[index], rows[first:last] - self.starts[index]
            if order is None:
                part.read_into(own, start, stop, out[first:last], column)
            else:
                whole = read_rows(part, own, 0, row_bytes(self.n_samples))
                aligned = np.empty((len(own), stop - start), dtype=np.uint8)
                copy_runs(whole, runs_of(order[4 * start : 4 * stop]), aligned)
                out[first:last, column : column + stop - start] = aligned


def _order(first: Cohort, other: Cohort) -> np.ndarray | None:
    samples = first.samples
    fids = [None] * len(samples) if samples.fid is None else samples.fid
    order = np.array([other.samples.find(f, i, other.origin) for f, i in zip(fids, samples.iid, strict=True)])
    if (order < 0).any():
        cause = f"{other.origin} lacks sample {samples.name(int(np.argmin(order)))!r} of {first.origin}"
    elif len(other.samples) != len(samples) or len(np.unique(order)) != len(order):
        cause = f"{other.origin} has {len(other.samples):,} samples and {first.origin} has {len(samples):,}"
    else:
        return None if np.array_equal(order, np.arange(len(order))) else order
    raise BigfamError(f"{cause}. Files that are read together must hold the same samples, in any order.")


def _check_overlap(a: Cohort, b: Cohort) -> None:
    """Refuse two files that are largely the same variants, such as one cohort in two formats."""
    shared = set(a.variants.contig_codes[1]) & set(b.variants.contig_codes[1])

    def sites(variants: Variants) -> dict[tuple[str, int], str]:
        codes, keys = variants.contig_codes
        rows = np.flatnonzero(np.isin(keys, list(shared))[codes])
        return {(keys[codes[row]], variants.position[row]): variants.id[row] for row in rows}

    one, other = (sites(cohort.variants) if shared else {} for cohort in (a, b))
    same = sum(name == other[site] or "." in (name, other[site]) for site, name in one.items() if site in other)
    if same > min(len(a.variants), len(b.variants)) / 2:
        raise BigfamError(
            f"{a.origin} and {b.origin} share {same:,} variants, which would count twice. Give one of them."
        )


def join(cohorts: Sequence[Cohort]) -> Cohort:
    """Put the variants end to end, with samples in the first file's order."""
    first = cohorts[0]
    for both in combinations(cohorts, 2):
        _check_overlap(*both)
    source = JoinedSource(
        tuple(cohort.packed("reading several files") for cohort in cohorts),
        np.cumsum([0, *(len(cohort.variants) for cohort in cohorts[:-1])]),
        (None, *(_order(first, other) for other in cohorts[1:])),
        len(first.samples),
    )
    notes = sum((Counter(cohort.notes) for cohort in cohorts), Counter())
    variants = Variants.join([cohort.variants for cohort in cohorts])
    return Cohort(f"{first.origin} and {len(cohorts) - 1} more", first.samples, variants, source, dict(notes))
