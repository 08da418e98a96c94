"""The genetic map: 22 chromosomes, cut into windows of one centimorgan."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

MORGANS = 0.01  # of a window
# GRCh38's autosomes.
_MEGABASES = (249, 242, 198, 190, 182, 171, 159, 145, 138, 134, 135, 133, 114, 107, 102, 90, 83, 80, 59, 64, 47, 51)
# Short chromosomes recombine more for their length: a centimorgan for each megabase, and this many besides.
_EXTRA_WINDOWS = 24
N_WINDOWS = sum(_MEGABASES) + _EXTRA_WINDOWS * len(_MEGABASES)
# The order in which chromosomes get an inversion, and where each lies.
_INVERTED = (8, 6, 17, 2, 11, 3, 5, 12, 1, 7, 10, 20, 4, 9, 13, 14, 15, 16, 18, 19, 21, 22)
_INVERSION = range(30, 36)


@dataclass(frozen=True)
class Window:
    """`start` and `size` are in bases, `variants` are their numbers, and `inverted` says it is in an inversion."""

    chromosome: int
    place: int
    start: int
    size: int
    variants: range
    inverted: bool

    @property
    def locked(self) -> bool:
        """Whether an inversion ties it to the window before."""
        return self.inverted and self.place != _INVERSION.start

    def positions(self, rng: np.random.Generator) -> np.ndarray:
        """Draw sorted, distinct positions."""
        count = len(self.variants)
        return self.start + 1 + np.sort(rng.integers(0, self.size - count + 1, count)) + np.arange(count)


def windows(n_variants: int, n_inversions: int) -> Iterator[Window]:
    """Yield the genome in order, with variants in proportion to bases."""
    passed, genome = 0, sum(_MEGABASES) * 10**6
    for chromosome, megabases in enumerate(_MEGABASES, 1):
        length, count = megabases * 10**6, megabases + _EXTRA_WINDOWS
        for place in range(count):
            start, stop = length * place // count, length * (place + 1) // count
            variants = range(*(int(n_variants) * (passed + at) // genome for at in (start, stop)))
            inverted = place in _INVERSION and chromosome in _INVERTED[:n_inversions]
            yield Window(chromosome, place, start, stop - start, variants, inverted)
        passed += length
