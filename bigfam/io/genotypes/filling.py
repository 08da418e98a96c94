"""Calls in which whatever is not listed is the reference."""

from dataclasses import dataclass

import numpy as np

from bigfam.cohort import Source, read_rows


@dataclass(frozen=True)
class ReferenceFilled:
    """A source with its missing calls homozygous for the reference, as are all calls from row `n_rows` on."""

    source: Source
    n_rows: int

    @property
    def n_samples(self) -> int:
        return self.source.n_samples

    def check_unchanged(self) -> None:
        self.source.check_unchanged()

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        own, listed = out[: len(rows), column : column + stop - start], rows < self.n_rows
        own[~listed] = 0xFF
        if listed.any():
            packed = read_rows(self.source, rows[listed], start, stop)
            own[listed] = packed | ((packed & 0x55) << 1)
