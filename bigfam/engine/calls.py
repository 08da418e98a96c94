"""A selection of packed calls, read block by block inside a task."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bigfam.cohort import Source, read_rows
from bigfam.engine.checkpoints import Result
from bigfam.engine.runner import Runner
from bigfam.kernels.counts import count_codes
from bigfam.kernels.layout import BLOCK, empty_block, row_bytes
from bigfam.kernels.missing import count_missing
from bigfam.kernels.select import copy_runs, runs_of

_PIECE_BYTES = 2**19
_FEW_RUNS = 4


@dataclass(frozen=True)
class Calls:
    """Some `rows` of a source, for the samples in `runs` of (start, length), which ascend."""

    source: Source
    rows: np.ndarray
    runs: np.ndarray

    @classmethod
    def of(cls, source: Source, rows: np.ndarray, samples: np.ndarray) -> Self:
        return cls(source, rows, runs_of(samples))

    @property
    def n_variants(self) -> int:
        return len(self.rows)

    @property
    def n_samples(self) -> int:
        return int(self.runs[:, 1].sum())

    def variants(self, which: slice | np.ndarray) -> Self:
        return replace(self, rows=self.rows[which])

    def samples(self, which: slice | np.ndarray) -> Self:
        starts, lengths = self.runs.T
        index = np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        return replace(self, runs=runs_of(index[which]))

    def _read_directly(self, rows: np.ndarray, block: np.ndarray) -> None:
        column = 0
        for first, length in self.runs.tolist():
            self.source.read_into(rows, first // 4, row_bytes(first + length), block, column)
            column += row_bytes(length)
        block[:, column - 1] &= 0xFF >> (-2 * length % 8)

    def _read_and_select(self, rows: np.ndarray, block: np.ndarray) -> None:
        start, stop = int(self.runs[0, 0]) // 4, row_bytes(int(self.runs[-1].sum()))
        runs, step = self.runs - [4 * start, 0], max(_PIECE_BYTES // (stop - start), 1)
        for at in range(0, len(rows), step):  # in pieces that stay in the cache
            copy_runs(read_rows(self.source, rows[at : at + step], start, stop), runs, block[at:])

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each block with its place among the variants. The array is reused for the next one."""
        self.source.check_unchanged()
        whole_bytes = len(self.runs) <= _FEW_RUNS and not (self.runs.ravel()[:-1] % 4).any()
        read, block = self._read_directly if whole_bytes else self._read_and_select, empty_block(self.n_samples)
        for first in range(0, self.n_variants, BLOCK):
            rows = self.rows[first : first + BLOCK]
            read(rows, block)
            block[len(rows) :] = 0
            yield slice(first, first + len(rows)), block


def _count(span: slice, calls: Calls) -> Result:
    missing, by_variant = np.zeros(calls.n_samples, dtype=np.int64), []
    for place, block in calls.variants(span).blocks():
        by_variant.append(count_codes(block, place.stop - place.start, len(missing)))
        count_missing(block, missing)
    return missing, np.concatenate(by_variant)


def count_calls(runner: Runner, calls: Calls) -> Result:
    """Return each sample's missing calls, and each variant's number of every code (variants, 4)."""
    return runner.over_variants("counting calls", _count, calls)
