"""Find the pairs of samples that have no opposite homozygotes, or nearly none, in one window of the genome.

Two samples that share a haplotype over a window cannot be opposite homozygotes there, barring genotyping errors,
whereas unrelated samples usually are at many variants. `bigfam.relatives.search.windows` lays out the windows.

    entry        a variant together with one of its two homozygous genotypes. A window has 256 entries, ordered so that
                 those whose opposite homozygote is most common come first: the homozygotes of rare alleles.
    lead         an entry of a still rarer allele. A window has up to 256, the rarest first. They have no bit vectors.
    choices      the first `DEPTH` entries whose genotype a sample has. If it also has a lead's genotype, its first such
                 lead comes before them, and takes the place of the last. A sample without an entry has no choices.
    row, column  of two samples, the row is the one whose first choice comes earlier. If they tie, each is tried as row.
    match        a pair matches if the column has the opposite homozygote at none of the row's choices, and the two are
                 opposite homozygotes at no more than an allowed number of the window's variants.
    key          one integer for a pair: its larger sample index × 2³² + the smaller.
    carrier      a sample that lacks the opposite homozygote of an entry or lead. A missing call makes a carrier.
    bit vector   for one entry, 512 bits that mark the columns with the opposite homozygote, stored as 16 *lanes* of 32
                 bits. The OR of the bit vectors of a row's choices marks the columns that *fail* with it.

`find_matches` takes together the rows that have the same first choice. They can match only the carriers of that choice,
about a fifth of the samples, so bit vectors are made of those alone. The few pairs that do not fail are then compared
at all the window's variants. `keep_matches` makes only that comparison, for given pairs. No result depends on the order
of the samples.

Calls are 2-bit codes (see `layout.py`), of which 00 is homozygous alternate and 11 homozygous reference. A *block* is
the calls of up to 512 variants, a row for each. Inverting the codes of an entry that is the alternate homozygote (a
*flip*, by XOR with −1) makes 11 the entry's genotype and 00 its opposite.

Functions marked `@kernel` are compiled. In those marked `@vector_code` (see `vector.py`), arrays are flattened and
`array[i]` is the 16 elements from i on; a `prefetch` only asks for memory early. `value.view(type, n)` reads the same
bits as n elements, or as one scalar without n. `builder` appends instructions to the code being compiled, and
`Accumulator(builder, I64, 1)` is one int64 that starts at 0 and can be updated in a `runtime_loop`, a compiled `for`.
Set bits are visited by taking `lowest_one(bits)` and then clearing that bit with `bits &= bits - 1`.
"""

from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from bigfam.kernels.counts import EVEN_BITS, lowest_one
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import GROUP, LANES, aligned_empty
from bigfam.kernels.planes import WORD_STRIDE, transpose_group
from bigfam.kernels.vector import I8, I16, I32, I64, Accumulator, Memory, Value, reduce_lanes, runtime_loop

# Entries in a window, so that a choice fits in one byte.
ENTRIES = 256
# A sample's first choice is one of up to 256 leads, or else one of the entries.
_FIRST_CHOICES = 2 * ENTRIES
# The most choices of a sample, and how many of them are tested before the rows for which every column has failed are
# set aside. These were the fastest of the few values tried on 150,000 simulated samples with 100,000 variants.
DEPTH = 20
_EARLY_CHOICES = 13

# The 32-bit words that hold a bit for each entry, or for each of the other places.
_HALF_WORDS = ENTRIES // 32
_HIGHEST_BIT = -(2**63)  # of an int64
# Columns in a bit vector.
_COLUMNS = 32 * LANES
# Rows in one call of `_test_rows`. Chosen by judgement: enough to fill its loops, with little scratch space (4 kB).
_ROWS_AT_ONCE = 64
# Pairs that are collected before they are compared in full. Chosen by judgement: the processor then fetches several
# samples from memory at a time.
_PAIRS_AT_ONCE = 256
# How many columns ahead to prefetch. Chosen by judgement: far enough for the memory to arrive in time.
_PREFETCH_COLUMNS = 32


class Window(NamedTuple):
    """A window's 512 *places*: its entries, its leads, and further variants at which pairs are compared.

    Attributes
    ----------
    rows : int64, (512,), the row of each place's variant in the block of calls.
    is_alt : bool, (512,), whether the entry or lead is the alternate homozygote, and not the reference one.
    is_counted : bool, (512,), False for a place that repeats the variant of an earlier one.
    n_leads : the number of leads.
    """

    rows: np.ndarray
    is_alt: np.ndarray
    is_counted: np.ndarray
    n_leads: int

    @property
    def counted_bits(self) -> np.ndarray:
        """`is_counted`, packed into 16 words."""
        return np.packbits(self.is_counted, bitorder="little").view("<i4").astype(np.int32)

    @property
    def flips(self) -> np.ndarray:
        """For each place, −1 if its codes are to be inverted, and otherwise 0."""
        return -self.is_alt.astype(np.int64)


@vector_code
def _copy_flipped(words: Memory, offset: Value, flip: Value, out: Memory, out_offset: Value) -> None:
    """Copy the calls of 256 samples at one variant, inverted if `flip` is −1."""
    words.prefetch(offset + LANES)
    out[out_offset] = words[offset] ^ flip.astype(I32).broadcast()


def _transposed(vectors: list[Value]) -> list[Value]:
    """Transpose 8 vectors of 8 words, by exchanging the off-diagonal squares of side 4, then 2, then 1."""
    vectors, size = list(vectors), _HALF_WORDS
    for side in (4, 2, 1):
        for upper in (index for index in range(size) if not index & side):
            a, b = vectors[upper], vectors[upper + side]
            vectors[upper] = a.take([size + k - side if k & side else k for k in range(size)], b)
            vectors[upper + side] = a.take([size + k if k & side else k + side for k in range(size)], b)
    return vectors


@vector_code
def _store_homozygotes(planes: Memory, offset: Value, out: Memory, out_offset: Value) -> None:
    """Write the homozygotes of 8 lanes of a panel at 256 places. Neighbouring lanes are 16 samples apart."""
    low, high = (
        [planes.load(offset + word * WORD_STRIDE + plane * LANES, _HALF_WORDS) for word in range(_HALF_WORDS)]
        for plane in (0, 1)
    )
    for lane, (low_bits, high_bits) in enumerate(zip(_transposed(low), _transposed(high), strict=True)):
        out[out_offset + lane * LANES * LANES] = low_bits & high_bits
        out[out_offset + lane * LANES * LANES + _HALF_WORDS] = ~(low_bits | high_bits)


@kernel
def _list_homozygotes(
    words: np.ndarray, rows: np.ndarray, flips: np.ndarray, calls: np.ndarray, planes: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with the homozygotes (see `WindowSamples`) at 256 places, from a block viewed as int32 `words`.

    `calls` and `planes` are scratch space for a group of 256 samples: their calls, and their bit planes (`planes.py`).
    """
    panel_stride = _HALF_WORDS * WORD_STRIDE
    for group in range(words.shape[1] // LANES):
        for place in range(ENTRIES):
            _copy_flipped(words, rows[place] * words.shape[1] + group * LANES, flips[place], calls, place * LANES)
        for word in range(_HALF_WORDS):
            transpose_group(calls, 32 * word * LANES, LANES, planes, word * WORD_STRIDE, panel_stride)
        for panel in range(GROUP // LANES):
            for lane in range(0, LANES, _HALF_WORDS):
                sample = group * GROUP + lane * LANES + panel
                _store_homozygotes(planes, panel * panel_stride + lane, out, sample * LANES)


@kernel
def _first_one(words: np.ndarray) -> int:
    """Return the position of the lowest set bit in the first four of some int64 `words`, or 256 if there is none."""
    position = ENTRIES
    for word in range(ENTRIES // 64 - 1, -1, -1):
        position = 64 * word + lowest_one(words[word] | _HIGHEST_BIT) if words[word] else position
    return position


@kernel
def _choose(
    homozygotes: np.ndarray,
    searched: np.ndarray,
    n_leads: int,
    first_choice: np.ndarray,
    starts: np.ndarray,
    order: np.ndarray,
    choices: np.ndarray,
) -> None:
    """Fill `starts`, `order` and `choices` (see `WindowSamples`). `homozygotes` is viewed as int64."""
    for number in range(_FIRST_CHOICES + 1):
        starts[number] = 0
    for index in range(searched.shape[0]):
        entry, lead = _first_one(homozygotes[0, searched[index]]), _first_one(homozygotes[1, searched[index]])
        first_choice[index] = lead if lead < n_leads and entry < ENTRIES else ENTRIES + entry
        starts[first_choice[index]] += 1
    for number in range(_FIRST_CHOICES):
        starts[number + 1] += starts[number]
    # Each element of `starts` is now the end of its samples, and moves to their start as they are placed.
    for index in range(searched.shape[0]):
        starts[first_choice[index]] -= 1
        position = starts[first_choice[index]]
        order[position], own_choices = searched[index], choices[position]
        first_entry = _first_one(homozygotes[0, searched[index]])
        for spare in range(DEPTH):  # repeating a choice does not change the OR
            own_choices[spare] = first_entry
        n_chosen = np.int64(first_choice[index] < ENTRIES)  # a lead is the first choice, but is not listed
        for word in range(ENTRIES // 64):
            entries = homozygotes[0, searched[index], word]
            while entries and n_chosen < DEPTH:
                own_choices[n_chosen] = 64 * word + lowest_one(entries)
                entries &= entries - 1
                n_chosen += 1


class WindowSamples:
    """The homozygous calls of a set of samples in one window, arranged by sample. `load` replaces the window.

    `is_searched` marks the samples that take part; the others match no sample. `first_sample` is the index in the
    cohort of the first, and the rest follow it.

    Attributes
    ----------
    codes : the block of calls, viewed as int64.
    homozygotes : int32, (2, samples, 16), for the entries and for the other places. A sample's first 8 words have a bit
        for each place at which its flipped code is 11, and the other 8 for each at which it is 00.
    order : the searched samples, sorted by first choice. Those without a choice come last.
    starts : (513,), where in `order` the samples start whose first choice is each lead, each entry, and none.
    choices : uint8, (searched samples, DEPTH), in that order.
    """

    def __init__(self, is_searched: np.ndarray, first_sample: int) -> None:
        self.first_sample = first_sample
        padded = np.pad(is_searched, (0, -len(is_searched) % GROUP))
        self.searched = np.flatnonzero(is_searched)
        # The low bit of each searched sample's code is set.
        self.searched_bits = np.packbits(padded.repeat(2), bitorder="little").view("<i8").astype(np.int64) & EVEN_BITS
        self.homozygotes = aligned_empty((2, len(padded), LANES), np.int32)
        self.order, self._first_choice = np.empty((2, len(self.searched)), dtype=np.int32)
        self.starts = np.empty(_FIRST_CHOICES + 1, dtype=np.int64)
        self.choices = np.empty((len(self.searched), DEPTH), dtype=np.uint8)

    def load(self, block: np.ndarray, window: Window) -> None:
        """Take the calls of a window from `block`, which must stay unchanged while they are in use."""
        self.codes = block.view(np.int64)
        calls, planes = aligned_empty((2, ENTRIES, LANES), np.int32)
        for rows, flips, out in zip(
            window.rows.reshape(2, -1), window.flips.reshape(2, -1), self.homozygotes, strict=True
        ):
            _list_homozygotes(block.view(np.int32), rows, flips, calls, planes, out)

    def choose(self, window: Window) -> None:
        """Fill in `order`, `starts` and `choices` for the window that was loaded last."""
        homozygotes = self.homozygotes.view(np.int64)
        _choose(homozygotes, self.searched, window.n_leads, self._first_choice, self.starts, self.order, self.choices)


@kernel
def _list_carriers(codes: np.ndarray, flip: int, remaining: np.ndarray, out: np.ndarray) -> int:
    """List the samples that are in the mask `remaining` and whose flipped code is not 00. Return their number."""
    n_carriers = 0
    for word in range(0, remaining.shape[0], 2):
        first, second = codes[word] ^ flip, codes[word + 1] ^ flip
        # The first word's 32 samples take the even bits, and the second word's the odd bits.
        bits = ((first | first >> 1) & remaining[word]) | ((second | second >> 1) & remaining[word + 1]) << 1
        while bits:
            bit = lowest_one(bits)
            out[n_carriers] = 32 * (word + (bit & 1)) + (bit >> 1)
            n_carriers += 1
            bits &= bits - 1
    return n_carriers


@vector_code
def _gather_columns(homozygotes: Memory, columns: Memory, first: Value, out: Memory) -> None:
    """Copy the opposite homozygotes of 8 columns, from `columns[first]` on, to `out[word, first:]`."""
    by_column = []
    for index in range(_HALF_WORDS):
        homozygotes.prefetch(columns.scalar(first + index + _PREFETCH_COLUMNS).astype(I64) * LANES)
        by_column.append(homozygotes.load(columns.scalar(first + index).astype(I64) * LANES + _HALF_WORDS, _HALF_WORDS))
    for word, vector in enumerate(_transposed(by_column)):
        out[first + word * _COLUMNS] = vector


@kernel
def _fill_vectors(
    homozygotes: np.ndarray, columns: np.ndarray, n_columns: int, first_entry: int, out: np.ndarray
) -> None:
    """Write the bit vectors of up to 512 of `n_columns` columns, for the entries from `first_entry` on.

    Column 16·b + l is bit b of lane l. If there are fewer than 512 columns, the rest are marked at every entry.
    """
    for first in range(0, min(n_columns, _COLUMNS), _HALF_WORDS):
        _gather_columns(homozygotes, columns, first, out)
    for word in range(first_entry // 32, _HALF_WORDS):
        for column in range(n_columns, _COLUMNS):
            out[32 * word + (column >> 4), column & 15] = -1
        transpose_group(out, word * _COLUMNS, LANES, out, word * _COLUMNS, 2 * LANES)


def _failed_columns(vectors: Memory, row_choices: Memory, which: range) -> Value:
    """Return the OR of the bit vectors of `which` of a row's choices."""
    return reduce(or_, (vectors[row_choices.scalar(k).astype(I64, signed=False) * LANES] for k in which))


def _append_unless_all_failed(row: Value, failed: Value, length: Accumulator, rows: Memory, failures: Memory) -> None:
    """Append `row` to the list `rows`, and the bit vector `failed` to `failures`, unless every column has failed.

    Both are always written, and the `length` of the lists grows by 0 or 1. An `if` would be slower, because the
    processor could not predict its outcome.
    """
    index = length.get().view(I64)
    rows[index], failures[index * LANES] = row, failed
    # Compare eight 64-bit parts with -1 (every bit set), and test the eight answers together as one byte.
    any_column_left = failed.view(I64, LANES // 2).not_equal(-1).view(I8).not_equal(0)
    length.add(any_column_left.astype(I64, signed=False).view(I64, 1))


@vector_code
def _test_rows(
    vectors: Memory, choices: Memory, first_row: Value, n_rows: Value, rows: Memory, failures: Memory
) -> Value:
    """Test `n_rows` rows from `first_row` on, and return for how many some column does not fail.

    Those rows are written to `rows`, and the bit vectors of their failed columns to `failures`. The first choice is
    not tested, as all the columns are its carriers.
    """
    builder = n_rows.builder
    n_undecided, n_left = Accumulator(builder, I64, 1), Accumulator(builder, I64, 1)
    with runtime_loop(builder, n_rows) as index:
        row = first_row + index
        failed = _failed_columns(vectors, choices.starting_at(row * DEPTH), range(1, _EARLY_CHOICES))
        _append_unless_all_failed(row, failed, n_undecided, rows, failures)
    # Test the listed rows on their other choices, and shorten the lists in place.
    with runtime_loop(builder, n_undecided.get().view(I64)) as index:
        row = rows.scalar(index)
        failed = _failed_columns(vectors, choices.starting_at(row * DEPTH), range(_EARLY_CHOICES, DEPTH))
        _append_unless_all_failed(row, failures[index * LANES] | failed, n_left, rows, failures)
    return n_left.get().view(I64)


@vector_code
def _open_lanes(failures: Memory, index: Value) -> Value:
    """Return an integer with a bit for each lane of a bit vector of `failures` in which some column has not failed."""
    return failures[index * LANES].not_equal(-1).view(I16).astype(I64, signed=False)


@kernel
def _list_open_pairs(
    rows: np.ndarray, failures: np.ndarray, n_rows: int, order: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> int:
    """Write row × 2³² + column to `out` for the pairs that `_test_rows` left, and return their number."""
    n_pairs = 0
    for index in range(n_rows):
        lanes, row = _open_lanes(failures, index), np.int64(order[rows[index]])
        while lanes:
            lane = lowest_one(lanes)
            bits = ~np.int64(failures[index, lane]) & 0xFFFFFFFF
            out[n_pairs] = row << 32 | columns[LANES * lowest_one(bits) + lane]
            n_pairs += 1
            # Mark the column as done, and the lane too if that was its last. One loop is faster than two nested ones.
            failures[index, lane] |= bits & -bits
            lanes ^= np.int64(bits & (bits - 1) == 0) << lane
    return n_pairs


@vector_code
def _count_opposite(rows: Memory, row: Value, columns: Memory, column: Value, counted: Memory, half: Value) -> Value:
    """Return at how many counted places of one `half` of the window two samples are opposite homozygotes."""
    row_same, row_opposite, column_same, column_opposite = (
        homozygotes.load(sample * LANES + offset, _HALF_WORDS)
        for homozygotes, sample in ((rows, row), (columns, column))
        for offset in (0, _HALF_WORDS)
    )
    places = (row_same & column_opposite) | (row_opposite & column_same)
    places = places & counted.load(half * _HALF_WORDS, _HALF_WORDS)
    return reduce_lanes([places.view(I64, _HALF_WORDS // 2).count_ones()], Value.__add__).view(I64)


@kernel
def _keep_matches(
    keys: np.ndarray,
    n_keys: int,
    later: np.ndarray,
    later_first_sample: int,
    earlier: np.ndarray,
    earlier_first_sample: int,
    counted: np.ndarray,
    max_opposite: int,
) -> int:
    """Move to the front those of the first `n_keys` pairs with few enough opposite homozygotes. Return their number.

    `later` has the homozygotes of the samples in the high half of the keys, and `earlier` of those in the low half.
    """
    n_kept = 0
    for index in range(n_keys):
        i, j = (keys[index] >> 32) - later_first_sample, (keys[index] & 0xFFFFFFFF) - earlier_first_sample
        n_opposite = _count_opposite(later, i, earlier, j, counted, 0)
        if n_opposite <= max_opposite:
            n_opposite += _count_opposite(later[1], i, earlier[1], j, counted, 1)
            keys[n_kept] = keys[index]
            n_kept += n_opposite <= max_opposite
    return n_kept


def keep_matches(sides: list[WindowSamples], window: Window, max_opposite: int, keys: np.ndarray) -> np.ndarray:
    """Return those of some pairs that are opposite homozygotes at no more than `max_opposite` of a window's variants.

    The larger sample index of each pair is in the first of the `sides`, and the smaller one in the last.
    """
    keys, later, earlier = keys.copy(), sides[0], sides[-1]
    samples = (later.homozygotes, later.first_sample, earlier.homozygotes, earlier.first_sample)
    return keys[: _keep_matches(keys, len(keys), *samples, window.counted_bits, max_opposite)].copy()


@kernel
def _find_matches(
    row_homozygotes: np.ndarray,
    row_order: np.ndarray,
    row_starts: np.ndarray,
    choices: np.ndarray,
    row_first_sample: int,
    homozygotes: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    codes: np.ndarray,
    first_sample: int,
    block_rows: np.ndarray,
    flips: np.ndarray,
    counted: np.ndarray,
    max_opposite: int,
    remaining: np.ndarray,
    carriers: np.ndarray,
    vectors: np.ndarray,
    open_rows: np.ndarray,
    failures: np.ndarray,
    pending: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write the keys of the matching pairs to `out`, and return their number, or -1 if `out` is too short.

    The first five arguments describe the rows, and the next five the columns. `remaining` is a mask of the columns,
    from which each is removed after its own first choice. The five arrays after it are scratch space.
    """
    n_matches = 0
    for choice in range(_FIRST_CHOICES):
        place, first_entry = (choice + ENTRIES) % _FIRST_CHOICES, max(choice - ENTRIES, 0)
        first_row, stop_row = row_starts[choice], row_starts[choice + 1]
        n_carriers = n_pending = 0
        if first_row < stop_row:
            n_carriers = _list_carriers(codes[block_rows[place]], flips[place], remaining, carriers)
        for first in range(0, n_carriers, _COLUMNS):
            _fill_vectors(homozygotes, carriers[first:], n_carriers - first, first_entry, vectors)
            for row in range(first_row, stop_row, _ROWS_AT_ONCE):
                n_rows = min(_ROWS_AT_ONCE, stop_row - row)
                n_open = _test_rows(vectors, choices, row, n_rows, open_rows, failures)
                n_pending += _list_open_pairs(
                    open_rows, failures, n_open, row_order, carriers[first:], pending[n_pending:]
                )
                is_last = row + n_rows == stop_row and first + _COLUMNS >= n_carriers
                if n_pending < _PAIRS_AT_ONCE and not is_last:
                    continue
                n_kept = _keep_matches(pending, n_pending, row_homozygotes, 0, homozygotes, 0, counted, max_opposite)
                for key in pending[:n_kept]:
                    if n_matches == out.shape[0]:
                        return -1
                    i, j = (key >> 32) + row_first_sample, (key & 0xFFFFFFFF) + first_sample
                    out[n_matches] = max(i, j) << 32 | min(i, j)
                    n_matches += i != j
                n_pending = 0
        for column in order[starts[choice] : starts[choice + 1]]:
            remaining[column >> 5] &= ~(1 << 2 * (column & 31))
    return n_matches


def find_matches(sides: list[WindowSamples], window: Window, max_opposite: int, max_matches: int) -> np.ndarray | None:
    """Return the sorted keys of the matches within one set of samples, or between two; None if over `max_matches`.

    A match may have `max_opposite` opposite homozygotes.
    """
    for side in sides:
        side.choose(window)
    # A pair whose first choices tie can be found twice.
    n_pairs = len(sides[0].searched) * len(sides[-1].searched)
    out, n_matches = np.empty(2 * min(max_matches, n_pairs) + 1, dtype=np.int64), 0
    for rows, columns in zip(sides, sides[::-1], strict=True):
        n_new = _find_matches(
            *(rows.homozygotes, rows.order, rows.starts, rows.choices, rows.first_sample),
            *(columns.homozygotes, columns.order, columns.starts, columns.codes, columns.first_sample),
            window.rows,
            window.flips,
            window.counted_bits,
            max_opposite,
            columns.searched_bits.copy(),
            np.zeros(len(columns.order) + _COLUMNS + _PREFETCH_COLUMNS, dtype=np.int32),
            aligned_empty((ENTRIES, LANES), np.int32),
            np.empty(_ROWS_AT_ONCE, dtype=np.int64),
            aligned_empty((_ROWS_AT_ONCE, LANES), np.int32),
            np.empty(_PAIRS_AT_ONCE + _ROWS_AT_ONCE * _COLUMNS, dtype=np.int64),
            out[n_matches:],
        )
        if n_new < 0:
            return None
        n_matches += n_new
    matches = np.sort(out[:n_matches])
    matches = matches[np.diff(matches, prepend=-1) != 0]
    return matches if len(matches) <= max_matches else None
