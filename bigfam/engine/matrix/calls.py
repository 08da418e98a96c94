"""Select variants and samples of an input, read their genotype calls block by block, and count them.

`Calls` only describes a selection, so unless its source is an array in memory it is cheap to send to a task, which
then reads what it needs.

    packed calls   2 bits for each call, as in a plink bed file: a row for each variant, and four samples in a byte
    code           the value of those 2 bits: 0 homozygous alternate, 1 missing, 2 heterozygous, 3 homozygous reference
    block          512 variants of packed calls, padded with zeros for the compiled kernels (`kernels/layout.py`)
    span           consecutive blocks that one task handles
    run            consecutive samples of the input, given as (first sample, length)
    Result         the tuple of arrays that a task returns. `Runner.over_variants` sums the first array over the spans,
                   and concatenates each of the others
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Self

import numpy as np

from bigfam.data.cohort import Source
from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.runner import Runner, strips
from bigfam.io.genotypes.views.subset import View, read_selected
from bigfam.kernels import planes
from bigfam.kernels.counts import count_codes, count_missing
from bigfam.kernels.layout import BLOCK, LANES, empty_block, round_up, row_bytes
from bigfam.kernels.select import Selector, is_increasing, runs_of

# The most runs that are read straight into a block. Chosen by judgement: each run costs a read for each variant, so
# with more it is quicker to read whole rows and select the samples in memory.
_MAX_DIRECT_RUNS = 4
# The most blocks for a task of `load_into_memory`. Chosen by judgement: a task's result is briefly in memory twice.
_BLOCKS_PER_LOADING_TASK = 4
# Selections of samples whose `Selector` a process keeps. Chosen by judgement: a stage reads only a few.
_MAX_CACHED_SELECTORS = 4
# The tasks of a pass start together, and only the first should prepare their selector.
_SELECTOR_LOCK = threading.Lock()


def _samples_of(runs: np.ndarray) -> np.ndarray:
    """Return the indices of the samples in some runs."""
    starts, lengths = runs.T
    starts_in_selection = np.cumsum(lengths) - lengths
    return np.arange(lengths.sum()) + np.repeat(starts - starts_in_selection, lengths)


@lru_cache(_MAX_CACHED_SELECTORS)
def _selector(runs: bytes) -> Selector:
    """Return the selector for int64 runs. Preparing one can take as long as a task's reading, so tasks share it."""
    return Selector(_samples_of(np.frombuffer(runs, dtype=np.int64).reshape(-1, 2)))


@dataclass(frozen=True)
class _InMemorySource:
    """A `Source` of packed calls in an array of shape (variants, bytes in a row)."""

    packed: np.ndarray
    n_samples: int

    def check_unchanged(self) -> None:
        """Do nothing: unlike a file, the array cannot be changed by another program."""

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        """Copy bytes `start` to `stop` of some rows into `out`, from its byte `column` on."""
        are_consecutive = (np.diff(rows) == 1).all()
        selection = slice(rows[0], rows[-1] + 1) if are_consecutive else rows  # a slice avoids a temporary copy
        out[: len(rows), column : column + stop - start] = self.packed[selection, start:stop]


@dataclass(frozen=True)
class Calls:
    """A selection of variants and samples.

    Attributes
    ----------
    source : reads the packed calls, from a file, a Zarr store or an array.
    rows : (variants,) the row of each selected variant in the source.
    runs : (runs, 2) the selected samples, as runs in ascending order.
    """

    source: Source
    rows: np.ndarray
    runs: np.ndarray

    @classmethod
    def of(cls, source: Source, rows: np.ndarray, samples: np.ndarray) -> Self:
        """Select variants and samples by their indices in `source`. Those of the `samples` must be ascending."""
        if isinstance(source, View) and is_increasing(source.samples):  # a View is a selection too, so merge the two
            rows, samples, source = source.rows[rows], source.samples[samples], source.source
        return cls(source, rows, runs_of(samples))

    @classmethod
    def from_packed(cls, packed: np.ndarray, n_samples: int) -> Self:
        """Select all of an array of packed calls."""
        return cls(_InMemorySource(packed, n_samples), np.arange(len(packed)), np.array([[0, n_samples]]))

    @property
    def n_variants(self) -> int:
        return len(self.rows)

    @property
    def n_samples(self) -> int:
        return int(self.runs[:, 1].sum())

    def variants(self, index: slice | np.ndarray) -> Self:
        """Return a selection of some of these variants."""
        return replace(self, rows=self.rows[index])

    def samples(self, index: slice | np.ndarray) -> Self:
        """Return a selection of some of these samples, in ascending order."""
        return replace(self, runs=runs_of(self._source_samples()[index]))

    def with_samples_between(self) -> tuple[Self, np.ndarray]:
        """Return one run of samples that has all of these and starts on a byte boundary, and their positions in it."""
        samples = self._source_samples()
        start = samples[0] // 4 * 4
        return replace(self, runs=np.array([[start, samples[-1] + 1 - start]])), samples - start

    def _source_samples(self) -> np.ndarray:
        """Return the index in the source of each selected sample."""
        return _samples_of(self.runs)

    def _can_read_directly(self) -> bool:
        """Return whether there are few runs, which all start, and except for the last all end, on a byte boundary."""
        return len(self.runs) <= _MAX_DIRECT_RUNS and not (self.runs.ravel()[:-1] % 4).any()

    def _read_directly(self, rows: np.ndarray, block: np.ndarray) -> None:
        """Read the bytes of each run into their place in the block."""
        column = 0
        for first_sample, length in self.runs.tolist():
            self.source.read_into(rows, first_sample // 4, row_bytes(first_sample + length), block, column)
            column += row_bytes(length)
        block[:, column - 1] &= 0xFF >> (-2 * length % 8)  # clear the bits after the last selected sample

    def blocks(self, size: int = BLOCK) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each block's slice of the selected variants, and its calls. The next block overwrites that array.

        A block has `size` rows. Most kernels need the default.
        """
        self.source.check_unchanged()
        read: Callable[[np.ndarray, np.ndarray], None] = self._read_directly
        if not self._can_read_directly():
            with _SELECTOR_LOCK:
                read = partial(read_selected, self.source, _selector(self.runs.astype(np.int64).tobytes()))
        block = empty_block(self.n_samples, size)
        for start in range(0, self.n_variants, size):
            rows = self.rows[start : start + size]
            read(rows, block)
            block[len(rows) : round_up(len(rows), BLOCK)] = 0
            yield slice(start, start + len(rows)), block

    def packed(self) -> np.ndarray:
        """Read all the selected calls into one array of packed rows, without padding."""
        packed = np.empty((self.n_variants, row_bytes(self.n_samples)), dtype=np.uint8)
        for variants, block in self.blocks():
            packed[variants] = block[: variants.stop - variants.start, : packed.shape[1]]
        return packed

    def in_memory(self) -> Self:
        """Return the same calls, read into memory by the calling thread."""
        return self.from_packed(self.packed(), self.n_samples)


def _read_span(span: slice, calls: Calls) -> Result:
    """Return the packed calls of one span."""
    return (calls.variants(span).packed(),)


def load_into_memory(runner: Runner, calls: Calls) -> Calls:
    """Return the same calls, read into memory in parallel.

    This pays for a subset of samples that is read many times: samples scattered over a file cost as much to read as
    the whole file.
    """
    packed = np.empty((calls.n_variants, row_bytes(calls.n_samples)), dtype=np.uint8)

    def store_span(span: slice, result: Result) -> None:
        packed[span] = result[0]

    blocks_per_task = min(_BLOCKS_PER_LOADING_TASK, calls.n_variants // (BLOCK * runner.slots) + 1)
    spans = strips(0, calls.n_variants, blocks_per_task * BLOCK)
    # The two strings are the label of the progress bar and the unit that it counts.
    replace(runner, checkpoints=None).for_each("reading a group", _read_span, spans, (calls,), store_span, "parts")
    return Calls.from_packed(packed, calls.n_samples)


def subsample_in_runs(n_samples: int, count: int) -> np.ndarray:
    """Return the indices of up to `count` samples, in a few evenly spaced runs that `Calls` can read directly."""
    if n_samples <= count:
        return np.arange(n_samples)
    n_runs = int(np.clip(count, 1, _MAX_DIRECT_RUNS))
    length = count // n_runs // 4 * 4  # lengths and starts are whole bytes, of four samples
    starts = np.linspace(0, n_samples - length, n_runs).astype(int) // 4 * 4
    return np.unique(starts[:, None] + np.arange(length))


def _count_span(span: slice, calls: Calls) -> Result:
    """Return the counts of `count_calls` for one span."""
    missing_by_sample, codes_by_variant = np.zeros(calls.n_samples, dtype=np.int64), []
    for variants, block in calls.variants(span).blocks():
        codes_by_variant.append(count_codes(block, variants.stop - variants.start, len(missing_by_sample)))
        count_missing(block, missing_by_sample)
    return missing_by_sample, np.concatenate(codes_by_variant)


def count_calls(runner: Runner, calls: Calls) -> Result:
    """Return each sample's number of missing calls (samples,), and each variant's count of each code (variants, 4)."""
    return runner.over_variants("counting calls", _count_span, calls)


def count_calls_in_task(calls: Calls) -> Result:
    """Return the same as `count_calls`, computed by the calling thread."""
    return _count_span(slice(None), calls)


def _sums_by_code_in_span(span: slice, calls: Calls, values: np.ndarray) -> Result:
    """Return the sums of `sums_by_code` over one span."""
    bit_planes = planes.empty_planes(calls.n_samples)  # the block transposed, so that a sample's calls are adjacent
    sums = np.zeros((len(values), len(bit_planes) * LANES))
    for variants, block in calls.variants(span).blocks():
        planes.transpose(block, bit_planes)
        for value_by_code, sample_sums in zip(values[:, span], sums, strict=True):
            planes.add_sums(bit_planes, 0, planes.code_table(value_by_code[variants]), sample_sums)
    # Bit planes hold the samples in a permuted order, which this undoes.
    return (sums[:, planes.swap_samples_and_slots(np.arange(calls.n_samples))],)


def sums_by_code(runner: Runner, label: str, calls: Calls, values: np.ndarray) -> np.ndarray:
    """Return per-sample statistics that are sums over variants of a value that depends on the call.

    `values` is (statistics, variants, 4). Entry (s, i) of the result is Σᵥ values[s, v, code of sample i at v].
    `label` names the progress bar.
    """
    return runner.over_variants(label, _sums_by_code_in_span, calls, values)[0]
