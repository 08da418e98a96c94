"""The operations that depend on the instruction set, each beside its portable twin.

All are integer arithmetic, so every instruction set gives the same bits. The choice follows
`target`, which `NUMBA_CPU_NAME` and `NUMBA_CPU_FEATURES` can restrict.
"""

from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from bigfam.kernels.layout import LANES
from bigfam.kernels.target import FEATURES
from bigfam.kernels.vector import I1, I8, I16, I32, I64, Memory, Total, Value, repeat

_WIDE = "avx512bw" in FEATURES
_VNNI = "avx512vnni" in FEATURES or ("avxvnni" in FEATURES and not _WIDE)
_COUNTS_WORDS = "avx512vpopcntdq" in FEATURES
_COUNTS_BYTES = llvm.get_process_triple().startswith(("aarch64", "arm64"))

TILE_ROWS = 8
# Loops on flags run over one register's lanes at a time: LLVM packs and unpacks the flags of wider vectors.
REGISTER_LANES = LANES if _WIDE else LANES // 2
# Rows whose four totals each `count_bits` can keep in registers.
COUNT_ROWS = 4 if _COUNTS_WORDS else 1
# Sums of this many byte products, or of this many pairs of bit counts, fit a narrow lane.
_BYTE_STEPS, _BIT_STEPS = 64, 8
_DIGITS = 3  # of a carry-save counter; a fourth saves few operations, and doubles the code
_CARRY_RUNS = 31  # a byte holds this many counts of up to eight carries

Masks = Callable[[Value], Sequence[Sequence[Value]]]


def bit_flags(words: Memory, at: Value, first: int) -> Value:
    """Return a register's worth of one word's bits, from bit `first`, as flags."""
    if _WIDE:
        return (words.scalar(at) >> first).to(I16).view(I1, LANES)
    word = words.spread(at, REGISTER_LANES)
    return (word << word.counting(31 - first, -1)).is_negative()


def _by_register(operation: Callable[..., Value], *values: Value) -> Value:
    """Apply an x86 intrinsic to whole vectors, or to their halves where registers are 256 bits."""
    if _WIDE:
        return operation(*values)
    halves = [[v.pick(range(h * v.lanes // 2, (h + 1) * v.lanes // 2)) for v in values] for h in (0, 1)]
    low, high = (operation(*half) for half in halves)
    return low.pick(range(2 * low.lanes), high)


def _multiply_pairs(a: Value, b: Value) -> Value:
    """Multiply lane by lane into lanes twice as wide, and add neighbours. Bytes of `a` are unsigned."""
    bytewise = a.element == I8
    wide = I16 if bytewise else I32
    if "avx2" not in FEATURES:
        product = a.to(wide, signed=not bytewise) * b.to(wide)
        return product.pick(range(0, a.lanes, 2)) + product.pick(range(1, a.lanes, 2))
    if _WIDE:
        name = "llvm.x86.avx512.pmaddubs.w.512" if bytewise else "llvm.x86.avx512.pmaddw.d.512"
    else:
        name = "llvm.x86.avx2.pmadd.ub.sw" if bytewise else "llvm.x86.avx2.pmadd.wd"
    return _by_register(lambda x, y: x.call(name, y, returns=ir.VectorType(wide, x.lanes // 2)), a, b)


def _add_products(total: Total, a: Value, b: Value, element: Any) -> None:
    if _VNNI:
        name = f"llvm.x86.avx512.{'vpdpbusd' if element == I8 else 'vpdpwssd'}.{512 if _WIDE else 256}"
        total.set(_by_register(lambda t, x, y: t.call(name, x, y), total.get(), a, b))
    else:
        lanes = LANES * 32 // element.width
        total.add(_multiply_pairs(a.view(element, lanes), b.view(element, lanes)))


def multiply_tile(
    left: Callable[[int, Value], Value],
    right: Memory,
    start: Value | int,
    depth: Value | int,
    element: Any,
    halves: int = 2,
) -> list[list[Value]]:
    """Multiply `TILE_ROWS` rows by 32 columns, or their first half, of small integers, four bytes or two shorts a word.

    `left(row, step)` gives a row's word in every lane. `right` holds 32 words a step, from
    `start`. `depth` counts runs of 64 steps. Bytes on the left are at most 2.
    Returns an int32 vector for each row and half.
    """
    builder = right.builder
    narrow = element == I8 and not _VNNI
    at_once = TILE_ROWS if _WIDE else 4 // halves  # as many rows as the registers hold
    result = []
    for first in range(0, TILE_ROWS, at_once):
        totals = [Total(builder) for _ in range(halves * at_once)]
        with repeat(builder, depth) as run:
            sums = [Total(builder, I16, 2 * LANES) for _ in totals] if narrow else totals
            with repeat(builder, _BYTE_STEPS) as inner:
                step = run * _BYTE_STEPS + inner
                columns = [right[step * 2 * LANES + start + half * LANES] for half in range(halves)]
                for row in range(at_once):
                    word = left(first + row, step)
                    for half in range(halves):
                        _add_products(sums[halves * row + half], word, columns[half], element)
            if narrow:
                for total, part in zip(totals, sums, strict=True):
                    total.add(_multiply_pairs(part.get(), part.get().like(1)))
        result += [[total.get() for total in totals[halves * row :][:halves]] for row in range(at_once)]
    return result


def _byte_counts(mask: Value) -> Value:
    return mask.view(I8, 4 * LANES).count_ones()


def _sum_bytes(counts: Value) -> Value:
    """Add up the four unsigned bytes of each 32-bit lane."""
    if "avx2" in FEATURES:
        pairs = _multiply_pairs(counts, counts.like(1))
        return _multiply_pairs(pairs, pairs.like(1))
    quads = counts.view(I32, LANES)
    pairs = (quads & 0x00FF00FF) + ((quads >> 8) & 0x00FF00FF)
    return (pairs & 0xFFFF) + (pairs >> 16)


class _CarrySave:
    """A binary counter for every bit of a vector, held as one vector for each digit (Harley and Seal).

    Two bits of one weight travel as (a, a ^ b). In that form two full adders in a row take eight
    operations and not ten, and their two carries come out in the same form.
    """

    def __init__(self, builder: Any) -> None:
        self.digits = [Total(builder) for _ in range(_DIGITS)]
        self._first: Value | None = None
        self._halfway: dict[int, tuple[Value, Value]] = {}

    def add(self, mask: Value) -> Value | None:
        """Count a mask. Once in 2 ** _DIGITS masks, return the carries out of the last digit."""
        if self._first is None:
            self._first = mask
            return None
        bit, differ, self._first = self._first, self._first ^ mask, None
        for place, digit in enumerate(self.digits):
            if place in self._halfway:
                partial, mixed = self._halfway.pop(place)
                digit.set(partial ^ differ)
                bit, differ = partial ^ mixed, mixed ^ (~differ & (bit ^ partial))
                continue
            # A full adder's carry is its sum, inverted where its three inputs are not all alike.
            partial, mixed = digit.get() ^ differ, differ | (bit ^ digit.get())
            if digit is self.digits[-1]:
                digit.set(partial)
                return partial ^ mixed
            self._halfway[place] = partial, mixed
            break
        return None

    def rest(self) -> Value:
        """Return, byte by byte, the count that the digits still hold."""
        counts = _byte_counts(self.digits[-1].get())
        for digit in self.digits[-2::-1]:
            counts = counts + counts + _byte_counts(digit.get())
        return counts


def _count_by_carries(builder: Any, words: Value, masks: Masks, index: int, per_step: int) -> Value:
    """Count one total's masks. Without an instruction for it a bit count is slow, so count only carries."""
    steps = 2**_DIGITS // per_step
    counter, total, runs = _CarrySave(builder), Total(builder), words / steps
    with repeat(builder, (runs + (_CARRY_RUNS - 1)) / _CARRY_RUNS) as batch:
        carried, first = Total(builder, I8, 4 * LANES), batch * _CARRY_RUNS
        with repeat(builder, (runs - first).call("llvm.smin.i64", runs.like(_CARRY_RUNS))) as run:
            for step in range(steps):
                for mask in masks((first + run) * steps + step)[index]:
                    if (carries := counter.add(mask)) is not None:
                        carried.add(_byte_counts(carries))
        total.add(_sum_bytes(carried.get()))
    return (total.get() << _DIGITS) + _sum_bytes(counter.rest())


def count_bits(builder: Any, words: Value | int, n_totals: int, masks: Masks) -> list[Value]:
    """Count set bits, lane by lane, over a multiple of eight steps.

    `masks(step)` gives one or two int32 vectors for each of the totals. It may be called for each
    total in turn, so it must only read, and work that totals share is best done beforehand.
    """
    if not (_COUNTS_WORDS or _COUNTS_BYTES):
        # One counter and its working values fill AVX2's registers, so each total has a loop of its own.
        steps = words if isinstance(words, Value) else Value(builder, I64(words))
        sizes = [len(group) for group in masks(steps.like(0))]
        return [_count_by_carries(builder, steps, masks, index, size) for index, size in enumerate(sizes)]
    totals = [Total(builder) for _ in range(n_totals)]
    if _COUNTS_WORDS:
        with repeat(builder, words) as step:
            for total, group in zip(totals, masks(step), strict=True):
                for mask in group:
                    total.add(mask.count_ones())
        return [total.get() for total in totals]
    # Arm counts bytes in one instruction, so widen them once in several steps.
    with repeat(builder, words >> 3) as run:
        sums = [Total(builder, I8, 4 * LANES) for _ in totals]
        with repeat(builder, _BIT_STEPS) as inner:
            for part, group in zip(sums, masks(run * _BIT_STEPS + inner), strict=True):
                for mask in group:
                    part.add(_byte_counts(mask))
        for total, part in zip(totals, sums, strict=True):
            total.add(_sum_bytes(part.get()))
    return [total.get() for total in totals]
