"""What every format that is not read in place turns into: batches of packed variants."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bigfam.cohort import Cohort, Samples, Variants, read_rows
from bigfam.kernels.layout import row_bytes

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
    batches = ((cohort.variants.take(rows), read_rows(source, rows, 0, row_bytes(n))) for rows in spans)
    return Stream(cohort.samples, batches, p, Counter(cohort.notes))
