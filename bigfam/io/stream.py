"""What every format that is not read in place turns into: batches of packed variants."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bigfam.cohort import Cohort, Samples, Variants
from bigfam.kernels.layout import row_bytes

UNCERTAIN = "dosages too uncertain to call, set to missing"
HALF_MISSING = "half-missing calls set to missing"
POLYPLOID = "calls of more than two alleles set to missing"
HAPLOID = "haploid calls read as homozygous"
MULTIALLELIC = "multi-allelic variants read as reference against the rest"
_BATCH_CALLS = 2**22


@dataclass
class Stream:
    """`batches` yields variants with their unpadded packed rows, and fills `notes` as it goes."""

    samples: Samples
    batches: Iterator[tuple[Variants, np.ndarray]]
    n_variants: int | None = None
    notes: Counter[str] = field(default_factory=Counter)


def batch_rows(n_samples: int) -> int:
    """Return how many variants to unpack at a time."""
    return int(np.clip(_BATCH_CALLS // n_samples, 1, 4096))


def stream_of(cohort: Cohort) -> Stream:
    """Stream a cohort whose calls are already packed."""
    source, n, p = cohort.packed("conversion"), len(cohort.samples), len(cohort.variants)
    step = 4 * batch_rows(n)
    spans = (np.arange(first, min(first + step, p)) for first in range(0, p, step))
    batches = ((cohort.variants.take(rows), source.read(rows, 0, row_bytes(n))) for rows in spans)
    return Stream(cohort.samples, batches, p, Counter(cohort.notes))


def hard_calls(dosage: np.ndarray, threshold: float, notes: Counter[str]) -> np.ndarray:
    """Round dosages that lie within `threshold` of 0, 1 or 2. NaN and negative values are missing."""
    nearest = np.rint(dosage)
    # The allowance keeps 0.9 a call in single precision.
    called = (np.abs(dosage - nearest) <= threshold + 1e-6) & (nearest >= 0) & (nearest <= 2)
    notes[UNCERTAIN] += int(np.count_nonzero(~called & (dosage >= 0)))
    return np.where(called, nearest, -1).astype(np.int8)


def allele_calls(alleles: np.ndarray, notes: Counter[str]) -> np.ndarray:
    """Count non-reference alleles along the last axis, where -1 is missing and -2 pads a lower ploidy."""
    first = alleles[..., 0]
    second = alleles[..., 1] if alleles.shape[-1] > 1 else np.full_like(first, -2)
    copies = (first > 0).view(np.int8) + (second > 0).view(np.int8)
    if alleles.shape[-1] == 2 and alleles.min(initial=0) >= 0:
        return copies
    haploid = (second == -2) & (first >= 0)
    polyploid = (alleles[..., 2:] != -2).any(axis=-1) & (alleles >= 0).any(axis=-1)
    half = ((first >= 0) != (second >= 0)) & ~haploid & ~polyploid
    for note, where in ((HAPLOID, haploid), (POLYPLOID, polyploid), (HALF_MISSING, half)):
        notes[note] += int(np.count_nonzero(where))
    copies[haploid] *= 2
    copies[(first < 0) | half | polyploid] = -1
    return copies


def alternate(alleles: list[str], notes: Counter[str]) -> str:
    """Name the counted allele: all the alternates together, or "." if there is none."""
    notes[MULTIALLELIC] += len(alleles) > 1
    return ",".join(alleles) or "."
