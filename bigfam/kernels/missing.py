"""Visit the missing calls, which are few."""

from typing import Self

import numpy as np

from bigfam.kernels.counts import EVEN_BITS, lowest_one
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import LANES
from bigfam.kernels.vector import I8, I64, Memory, Total, Value, repeat

# Samples are visited in strips of 64 words, so that what is indexed by sample stays in the cache,
# and several rows at a time, so that few branches are mispredicted.
STRIP_WORDS = 64
_ROWS = 32
_AHEAD = 8
LISTED_PER_SAMPLE = 8  # of a block's 512 calls


@vector_code
def _words_with_missing(words: Memory, at: Value, count: Value, ahead: Value) -> Value:
    """Flag which of `count` words, a multiple of 8, hold a missing call."""
    flags = Total(at.builder, I64, 1)
    with repeat(at.builder, count >> 3) as line:
        eight = words.load(at + line * 8, 8)
        words.prefetch(at + line * 8 + ahead)
        found = eight & ~(eight >> 1) & EVEN_BITS
        flags.add((found.differs(0).view(I8).to(I64, signed=False) << line * 8).view(I64, 1))
    return flags.get().view(I64)


@kernel
def _list_missing(words: np.ndarray, first_row: int, last_row: int, first: int, out: np.ndarray) -> int:
    """List (variant, sample) for the missing calls in some rows of one strip; return how many."""
    count, stride = 0, words.shape[1]
    for variant in range(first_row, last_row):
        flags = _words_with_missing(words, variant * stride + first, min(STRIP_WORDS, stride - first), 4 * stride)
        while flags:
            at = first + lowest_one(flags)
            flags &= flags - 1
            found = words[variant, at] & ~(words[variant, at] >> 1) & EVEN_BITS
            while found:
                out[count, 0], out[count, 1] = variant, 32 * at + (lowest_one(found) >> 1)
                count += 1
                found &= found - 1
    return count


@vector_code
def _add_lanes(target: Memory, to: Value, source: Memory, at: Value) -> None:
    target[to] = target[to] + source[at].to(target.element)


@vector_code
def _fetch_lanes(array: Memory, at: Value) -> None:
    array.prefetch(at)
    array.prefetch(at + LANES // 2)


@kernel
def _add_across(
    words: np.ndarray, n_variants: int, values: np.ndarray, out: np.ndarray, side: int, found: np.ndarray
) -> None:
    """For each missing call, add the row of `values` for one of (variant, sample) to `out`'s for the other, `side`."""
    width = out.shape[1]
    for first in range(0, words.shape[1], STRIP_WORDS):
        for row in range(0, n_variants, _ROWS):
            count = _list_missing(words, row, min(row + _ROWS, n_variants), first, found)
            for entry in range(count):
                to, at = found[entry, side] * width, found[entry, 1 - side] * width
                later = found[min(entry + _AHEAD, count - 1), 1] * width
                for column in range(0, width, LANES):
                    if side:
                        _fetch_lanes(out, later + column)
                    _add_lanes(out, to + column, values, at + column)


def _room() -> np.ndarray:
    return np.empty((_ROWS * 32 * STRIP_WORDS, 2), dtype=np.int32)


def add_by_sample(block: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Add `values[v]` to `out[s]` wherever sample s has no call at variant v. The width is a multiple of 16."""
    _add_across(block.view(np.int64), len(values), values, out, 1, _room())


@kernel
def _list_all(words: np.ndarray, n_variants: int, out: np.ndarray) -> int:
    count = 0
    for first in range(0, words.shape[1], STRIP_WORDS):
        for row in range(0, n_variants, _ROWS):
            if count + _ROWS * 32 * STRIP_WORDS > out.shape[0]:
                return -1
            count += _list_missing(words, row, min(row + _ROWS, n_variants), first, out[count:])
    return count


@kernel
def _add_listed_by_variant(found: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    # Neighbours in the list share a variant, and one addition would wait for the last: take from four places in turn.
    quarter = (found.shape[0] + 3) >> 2
    for step in range(quarter):
        for entry in range(step, found.shape[0], quarter):
            _fetch_lanes(values, found[min(entry + _AHEAD, found.shape[0] - 1), 1] * LANES)
            _add_lanes(out, found[entry, 0] * LANES, values, found[entry, 1] * LANES)


@kernel
def _add_listed_by_sample(found: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for entry in range(found.shape[0]):
        _fetch_lanes(out, found[min(entry + 2 * _AHEAD, found.shape[0] - 1), 1] * LANES)
        _add_lanes(out, found[entry, 1] * LANES, values, found[entry, 0] * LANES)


class Gaps:
    """A block's missing calls, listed once for all its products. If they are many, each product looks for itself."""

    def __init__(self, n_samples: int) -> None:
        self._room = np.empty((_ROWS * 32 * STRIP_WORDS + LISTED_PER_SAMPLE * n_samples, 2), dtype=np.int32)

    def find(self, block: np.ndarray, n_variants: int) -> Self:
        count = _list_all(block.view(np.int64), n_variants, self._room)
        self.block, self._found = block, self._room[:count] if count >= 0 else None
        return self

    def add_by_sample(self, values: np.ndarray, out: np.ndarray) -> None:
        """As the function of this name, for a width of 16."""
        if self._found is None:
            add_by_sample(self.block, values, out)
        else:
            _add_listed_by_sample(self._found, values, out)

    def add_by_variant(self, values: np.ndarray, out: np.ndarray) -> None:
        """Add `values[s]` to `out[v]` at the same places."""
        if self._found is None:
            _add_across(self.block.view(np.int64), len(out), values, out, 0, _room())
        else:
            _add_listed_by_variant(self._found, values, out)


@kernel
def _count(words: np.ndarray, out: np.ndarray, found: np.ndarray) -> None:
    for first in range(0, words.shape[1], STRIP_WORDS):
        for row in range(0, words.shape[0], _ROWS):
            for entry in range(_list_missing(words, row, row + _ROWS, first, found)):
                out[found[entry, 1]] += 1


def count_missing(block: np.ndarray, out: np.ndarray) -> None:
    """Add each sample's number of missing calls to `out`."""
    _count(block.view(np.int64), out, _room())


@kernel
def _fill(words: np.ndarray, codes: np.ndarray) -> None:
    for variant in range(codes.shape[0]):
        row, low, high = words[variant], -(codes[variant] & 1), -(codes[variant] >> 1)
        for at in range(row.shape[0]):
            found = row[at] & ~(row[at] >> 1) & EVEN_BITS
            row[at] = (row[at] ^ found) | (found & low) | ((found & high) << 1)


def fill_missing(block: np.ndarray, codes: np.ndarray) -> None:
    """Replace each variant's missing calls by its entry in `codes`, in place."""
    _fill(block.view(np.int64), codes.astype(np.int64))
