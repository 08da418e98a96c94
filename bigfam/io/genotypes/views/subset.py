"""Read a subset of the variants and samples of packed calls, without making a copy.

This is how --keep, --extract and the other filters apply to a bed file. A row holds one variant, with four samples in
each byte, so choosing samples means moving bits. A `Selector` (`bigfam.kernels.select`) does that for one list of
samples, from the bytes `selector.start` to `selector.stop` of each row. A `Source` (`bigfam.data.cohort`) is any object
that reads a range of bytes from such rows. Its `check_unchanged` raises an error if the calls have been replaced since
the samples and variants were read.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigfam.data.cohort import Source
from bigfam.kernels.layout import round_up
from bigfam.kernels.select import Selector

# Bytes that are read in one step, to select the samples from. On 150,000 samples, a quarter of this spent more than
# twice as long in Python, and more was no faster.
_BUFFER_BYTES = 2**21
# Selectors that a view caches, one for each range of bytes read. Chosen by judgement: more would only cost memory.
_MAX_CACHED_SELECTORS = 16
_WORD_BYTES = 8  # a selector writes whole 64-bit words


def read_selected(source: Source, selector: Selector, rows: np.ndarray, out: np.ndarray) -> None:
    """Read the selector's samples at `rows` into the first rows of `out`, whose width is a multiple of 8 bytes."""
    rows_per_step = max(_BUFFER_BYTES // (selector.stop - selector.start), 1)
    buffer = selector.empty_buffer(min(rows_per_step, len(rows)))
    for first in range(0, len(rows), rows_per_step):
        source.read_into(rows[first : first + rows_per_step], selector.start, selector.stop, buffer)
        selector.apply(buffer[: len(rows) - first], out[first:])


@dataclass(frozen=True)
class View:
    """A `Source` with some variants and samples of `source`. `rows` and `samples` are their indexes, in any order."""

    source: Source
    rows: np.ndarray
    samples: np.ndarray
    _selectors: dict[tuple[int, int], Selector | None] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the view without its cache, because checkpoints (saved results) are found by a hash of the source."""
        return type(self), (self.source, self.rows, self.samples)

    @property
    def n_samples(self) -> int:
        return len(self.samples)

    def check_unchanged(self) -> None:
        self.source.check_unchanged()

    def _selector(self, start: int, stop: int) -> Selector | None:
        """Return the selector for the view's bytes `start` to `stop`; None if the source has those bytes unchanged."""
        try:
            return self._selectors[start, stop]
        except KeyError:
            samples = self.samples[4 * start : 4 * stop]
        if len(self._selectors) >= _MAX_CACHED_SELECTORS:
            self._selectors.clear()
        is_unchanged = np.array_equal(samples, np.arange(4 * start, min(4 * stop, self.source.n_samples)))
        return self._selectors.setdefault((start, stop), None if is_unchanged else Selector(samples))

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        """Copy bytes `start` to `stop` of the given rows into `out`, from its `column` on."""
        if (selector := self._selector(start, stop)) is None:
            return self.source.read_into(self.rows[rows], start, stop, out, column)
        padded_rows = np.empty((len(rows), round_up(stop - start, _WORD_BYTES)), dtype=np.uint8)
        read_selected(self.source, selector, self.rows[rows], padded_rows)
        out[: len(rows), column : column + stop - start] = padded_rows[:, : stop - start]


def view_of(source: Source, rows: np.ndarray, samples: np.ndarray) -> Source:
    """Return a source with the given variants and samples of `source`.

    A view of a view becomes one view of the underlying source. No view is needed if `rows` are the source's first rows
    and `samples` are all of its samples, both in order.
    """
    if isinstance(source, View):
        rows, samples, source = source.rows[rows], source.samples[samples], source.source
    if np.array_equal(rows, np.arange(len(rows))) and np.array_equal(samples, np.arange(source.n_samples)):
        return source
    return View(source, rows, samples)
