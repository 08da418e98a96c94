"""Count the windows in which two samples are never opposite homozygotes, for 512 pairs at a time.

A window has 255 *entries*, each a variant and one of its two homozygotes, the most telling first.
A row sample chooses a few entries that it has. For each entry, a bit vector marks the column
samples with the opposite homozygote, so the OR of the chosen vectors marks all that fail the
window. A block holds two windows, an entry in each row.
"""

import math
from functools import reduce
from operator import or_

import numpy as np

from bigfam.kernels.counts import lowest_one
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import GROUP, LANES, aligned_empty, aligned_zeros, round_up
from bigfam.kernels.vector import I8, I16, I32, I64, Memory, Total, Value, repeat

WINDOW_ROWS = 256
ENTRIES = WINDOW_ROWS - 1  # the last row is one that everyone fails, for a sample with nothing to choose
STRETCHES = 64
DEPTHS = (16, 20, 24, 28, 32)  # of choices in a window; each has its own loop
# After so many of them, all 512 columns have failed for two rows in three, which need no more.
FIRST_CHOICES = 12
MOST_NEEDED = 8  # what three bit planes count to
# With this many passes needed, a row is given up at these shares of the windows unless a column has two, then three.
USUALLY_NEEDED, _WEEDED_AT = 6, (0.6, 0.8)
_COLUMNS = 2 * GROUP
_ROWS = 1024  # that use a window's vectors while those are in the first-level cache
_BATCH, _AHEAD = 64, 2048
_TABLE = WINDOW_ROWS * LANES
_EVEN = 0x55555555


def empty_choices(n_samples: int, n_windows: int, depth: int) -> np.ndarray:
    """Return room for each sample's choices in each window."""
    assert depth in DEPTHS
    return aligned_empty((-(-n_samples // _ROWS), n_windows, _ROWS, depth), np.uint8)


def empty_vectors(n_samples: int, n_windows: int) -> np.ndarray:
    return aligned_empty((-(-n_samples // _COLUMNS), n_windows, WINDOW_ROWS, LANES), np.int32)


@kernel
def _choose(
    planes: np.ndarray, half: int, flips: np.ndarray, stretch: np.ndarray, window: int, n: int, out: np.ndarray
) -> None:
    depth = out.shape[3]
    for slot in range(planes.shape[0] * LANES):
        sample = (slot & ~255) | ((slot & 15) << 4) | ((slot >> 4) & 15)
        if sample >= n:
            continue
        panel, lane, chosen = planes[slot >> 4], slot & 15, out[sample // _ROWS, window, sample % _ROWS]
        count = used = 0
        for word in range(WINDOW_ROWS // 64):
            has = np.int64(0)
            for part in range(2):
                at, flip = 8 * half + 2 * word + part, flips[2 * word + part]
                has |= np.int64(np.uint32((panel[at, 0, lane] ^ flip) & (panel[at, 1, lane] ^ flip))) << (32 * part)
            if word == WINDOW_ROWS // 64 - 1:
                has &= 2**63 - 1
            while has and count < depth:
                entry = 64 * word + lowest_one(has)
                has &= has - 1
                # Neighbours are in LD, and would fail the same columns.
                chosen[count] = entry
                count += 1 - ((used >> stretch[entry]) & 1)
                used |= 1 << stretch[entry]
        for rest in range(count, depth):
            chosen[rest] = chosen[0] if count else ENTRIES


def choose(
    planes: np.ndarray, half: int, alt: np.ndarray, stretch: np.ndarray, window: int, n: int, out: np.ndarray
) -> None:
    """Fill one window of `out` from a block's planes: the first entries that each sample has, one for each stretch.

    `alt` says which entries are the alternate homozygote.
    """
    flips = np.packbits(alt, bitorder="little").view("<i4").astype(np.int32)
    _choose(planes, half, flips, stretch.astype(np.int64), window, n, out)


@vector_code
def _mark_opposite(words: Memory, first: Value, second: Value, flip: Value, out: Memory, to: Value) -> None:
    flipped = [words[at] ^ flip.to(words.element).spread() for at in (first, second)]
    even, odd = (both & (both >> 1) & _EVEN for both in flipped)
    out[to] = even | (odd << 1)


@kernel
def _fill_vectors(words: np.ndarray, rows: np.ndarray, alt: np.ndarray, window: int, out: np.ndarray) -> None:
    stride = words.shape[1]
    for panel in range(out.shape[0]):
        first, second = 2 * LANES * panel, min(2 * LANES * panel + LANES, stride - LANES)
        for entry in range(ENTRIES):
            to, at = (panel * out.shape[1] + window) * _TABLE + entry * LANES, rows[entry] * stride
            _mark_opposite(words, at + first, at + second, alt[entry] - 1, out, to)
        for lane in range(LANES):
            out[panel, window, ENTRIES, lane] = -1


def fill_vectors(block: np.ndarray, rows: np.ndarray, alt: np.ndarray, window: int, out: np.ndarray) -> None:
    """Fill one window of `out` from the entries' `rows` of a block."""
    _fill_vectors(block.view(np.int32), rows, alt.astype(np.int64), window, out)


def _failing(table: Memory, own: Memory, steps: range) -> Value:
    return reduce(or_, (table[own.scalar(step).to(I64, signed=False) * LANES] for step in steps))


def _keep(row: Value, failed: Value, kept: Total, rows: Memory, failures: Memory) -> None:
    """List a row unless all its columns failed. A branch would guess badly, so it is written either way."""
    place = kept.get().view(I64)
    rows[place], failures[place * LANES] = row, failed
    kept.add(failed.view(I64, LANES // 2).differs(-1).view(I8).differs(0).to(I64, signed=False).view(I64, 1))


@vector_code
def _test_rows(
    vectors: Memory,
    table: Value,
    choices: Memory,
    at: Value,
    depth: Value,
    alive: Memory,
    count: Value,
    rows: Memory,
    failures: Memory,
) -> Value:
    """List the `rows` that some column passes, of `count` that are `alive`, with their `failures`; return how many."""
    builder, own_table = at.builder, vectors.starting_at(table)
    undecided, passing = Total(builder, I64, 1), Total(builder, I64, 1)
    with repeat(builder, count) as place:
        row = alive.scalar(place)
        own = choices.starting_at(at + row * depth)
        own.prefetch(_AHEAD)
        _keep(row, _failing(own_table, own, range(FIRST_CHOICES)), undecided, rows, failures)
    for size in DEPTHS:
        with repeat(builder, depth.differs(size).choose(count.like(0), undecided.get().view(I64))) as place:
            row = rows.scalar(place)
            later = _failing(own_table, choices.starting_at(at + row * size), range(FIRST_CHOICES, size))
            _keep(row, failures[place * LANES] | later, passing, rows, failures)
    return passing.get().view(I64)


@vector_code
def _fetch_vectors(vectors: Memory, at: Value) -> None:
    for line in range(WINDOW_ROWS * _BATCH // _ROWS):
        vectors.prefetch(at + line * LANES)


@vector_code
def _count_pass(failures: Memory, at: Value, counters: Memory, to: Value) -> None:
    """Add one to bit-sliced counters. The fourth plane keeps what the third carries."""
    carry = ~failures[at]
    for plane in range(3):
        bits = counters[to + plane * LANES]
        counters[to + plane * LANES], carry = bits ^ carry, bits & carry
    counters[to + 3 * LANES] = counters[to + 3 * LANES] | carry


@vector_code
def _has_enough(counters: Memory, at: Value, needs_three: Value) -> Value:
    """Counters for six passes start at two, so two passes reach the third plane, and three add a lower one."""
    first, second, third, carried = (counters[at + plane * LANES] for plane in range(4))
    lower = first | second | (needs_three - 1).to(I32).spread()
    return ((third & lower) | carried).differs(0).view(I16).differs(0)


@kernel
def _weed(counters: np.ndarray, alive: np.ndarray, count: int, needs_three: int) -> int:
    kept = 0
    for place in range(count):
        alive[kept] = alive[place]
        kept += _has_enough(counters, alive[place] * 4 * LANES, needs_three)
    return kept


@kernel
def _search(
    choices: np.ndarray,
    first_row: int,
    n_rows: int,
    vectors: np.ndarray,
    real: np.ndarray,
    needed: int,
    weeding: np.ndarray,
    alive: np.ndarray,
    counters: np.ndarray,
    passing: np.ndarray,
    failures: np.ndarray,
    out: np.ndarray,
) -> int:
    n_windows, depth, found = choices.shape[1], choices.shape[3], 0
    for group in range(first_row // _ROWS, choices.shape[0]):
        rows = min(_ROWS, n_rows - group * _ROWS)
        for row in range(rows):
            alive[row] = row
            for plane in range(4):
                for lane in range(LANES):
                    counters[row, plane, lane] = -(((MOST_NEEDED - needed) >> plane) & 1)
        for window in range(n_windows):
            if window == weeding[0] or window == weeding[1]:
                rows = _weed(counters, alive, rows, int(window == weeding[1]))
            at, table = (group * n_windows + window) * _ROWS * depth, window * _TABLE
            for first in range(0, rows, _BATCH):
                _fetch_vectors(vectors, table + _TABLE + first * _TABLE // _ROWS)
                size = min(_BATCH, rows - first)
                for place in range(
                    _test_rows(vectors, table, choices, at, depth, alive[first:], size, passing, failures)
                ):
                    _count_pass(failures, place * LANES, counters, passing[place] * 4 * LANES)
        for row in alive[:rows]:
            for lane in range(LANES):
                flags = np.int64(counters[row, 3, lane] & real[lane]) & 0xFFFFFFFF
                while flags:
                    if found == out.shape[0]:
                        return -1
                    bit = lowest_one(flags)
                    out[found, 0], out[found, 1] = group * _ROWS + row, (bit & 1) * GROUP + lane * LANES + (bit >> 1)
                    found += 1
                    flags &= flags - 1
    return found


def search(
    choices: np.ndarray, n_rows: int, vectors: np.ndarray, n_columns: int, needed: int, lower: bool, limit: int
) -> np.ndarray | None:
    """Return the (pairs, 2) rows and columns that pass `needed` windows, or None if they are over `limit`.

    With `lower`, rows and columns are the same samples, and only pairs below the diagonal are returned.
    """
    counters, failures = aligned_zeros((_ROWS, 4, LANES), np.int32), aligned_zeros((_BATCH, LANES), np.int32)
    out = np.empty((limit + 2 * _ROWS * _COLUMNS * lower, 2), dtype=np.int32)
    exists = (np.arange(round_up(n_columns, _COLUMNS)) < n_columns).reshape(-1, 2, GROUP).mT
    real = np.packbits(exists.reshape(-1, _COLUMNS), axis=1, bitorder="little").view("<i4").astype(np.int32)
    alive, passing, found = np.zeros(_ROWS, dtype=np.int64), np.zeros(_BATCH, dtype=np.int64), []
    weeding = np.array([math.ceil(at * choices.shape[1]) if needed == USUALLY_NEEDED else -1 for at in _WEEDED_AT])
    for panel, table in enumerate(vectors):
        first = panel * _COLUMNS
        count = _search(
            choices, first * lower, n_rows, table, real[panel], needed, weeding, alive, counters, passing, failures, out
        )
        pairs = out[: max(count, 0)] + np.array([0, first])
        found.append(pairs[pairs[:, 0] > pairs[:, 1]] if lower else pairs)
        limit -= len(found[-1])
        if count < 0 or limit < 0:
            return None
    return np.concatenate(found)
