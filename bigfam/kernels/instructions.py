"""The operations that depend on the instruction set, each beside its portable twin.

All are integer arithmetic, so every instruction set gives the same bits. The choice follows
`target`, which `NUMBA_CPU_NAME` and `NUMBA_CPU_FEATURES` can restrict.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from bigfam.kernels.layout import LANES
from bigfam.kernels.target import FEATURES
from bigfam.kernels.vector import I8, I16, I32, Memory, Total, Value, repeat

_WIDE = "avx512bw" in FEATURES
_VNNI = "avx512vnni" in FEATURES or ("avxvnni" in FEATURES and not _WIDE)

TILE_ROWS = 8
# Sums of this many byte products, or of this many pairs of bit counts, fit a narrow lane.
_BYTE_STEPS, _BIT_STEPS = 64, 8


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
    left: Callable[[int, Value], Value], right: Memory, start: Value | int, depth: Value | int, element: Any
) -> list[list[Value]]:
    """Multiply `TILE_ROWS` rows by 32 columns of small integers, four bytes or two shorts a word.

    `left(row, step)` gives a row's word in every lane. `right` holds 32 words a step, from
    `start`. `depth` counts runs of 64 steps. Bytes on the left are at most 2.
    Returns two int32 vectors for each row.
    """
    builder = right.builder
    narrow = element == I8 and not _VNNI
    at_once = TILE_ROWS if _WIDE else 2  # as many rows as the registers hold
    result = []
    for first in range(0, TILE_ROWS, at_once):
        totals = [Total(builder) for _ in range(2 * at_once)]
        with repeat(builder, depth) as run:
            sums = [Total(builder, I16, 2 * LANES) for _ in totals] if narrow else totals
            with repeat(builder, _BYTE_STEPS) as inner:
                step = run * _BYTE_STEPS + inner
                columns = [right[step * 2 * LANES + start + half * LANES] for half in (0, 1)]
                for row in range(at_once):
                    word = left(first + row, step)
                    for half in (0, 1):
                        _add_products(sums[2 * row + half], word, columns[half], element)
            if narrow:
                for total, part in zip(totals, sums, strict=True):
                    total.add(_multiply_pairs(part.get(), part.get().like(1)))
        result += [[totals[2 * row].get(), totals[2 * row + 1].get()] for row in range(at_once)]
    return result


def count_bits(
    builder: Any, words: Value | int, n_totals: int, masks: Callable[[Value], Sequence[Sequence[Value]]]
) -> list[Value]:
    """Count set bits, lane by lane, over a multiple of eight steps.

    `masks(step)` gives one or two int32 vectors for each of the totals.
    """
    totals = [Total(builder) for _ in range(n_totals)]
    if "avx512vpopcntdq" in FEATURES:
        with repeat(builder, words) as step:
            for total, group in zip(totals, masks(step), strict=True):
                for mask in group:
                    total.add(mask.count_ones())
        return [total.get() for total in totals]
    # Elsewhere only bytes are cheap to count, so widen them once in several steps.
    with repeat(builder, words >> 3) as run:
        sums = [Total(builder, I8, 4 * LANES) for _ in totals]
        with repeat(builder, _BIT_STEPS) as inner:
            for part, group in zip(sums, masks(run * _BIT_STEPS + inner), strict=True):
                for mask in group:
                    part.add(mask.view(I8, 4 * LANES).count_ones())
        for total, part in zip(totals, sums, strict=True):
            quads = part.get().view(I32, LANES)
            pairs = (quads & 0x00FF00FF) + ((quads >> 8) & 0x00FF00FF)
            total.add((pairs & 0xFFFF) + (pairs >> 16))
    return [total.get() for total in totals]
