"""Provide the vector operations whose fastest form depends on the processor: integer matrix products and bit counts.

These are building blocks for vector code, which generates instructions at compile time; read `vector.py` first. A
*vector* has 16 *lanes* of 32 bits (512 bits in all) unless stated otherwise, and a *word* is the 32 bits of one lane.
On a `Value`, `a.take(lanes, b)` is `concatenate([a, b])[lanes]`, `a.call(name, b)` calls a function built into LLVM on
(a, b), and `a.arange_like(first, step)` is the constant vector (first, first + step, ...).

Each operation has a portable version, and faster ones for some of these optional instruction sets:

    AVX2        x86, with 16 registers of 256 bits, so that a vector takes two registers
    AVX-512     x86, with 32 registers of 512 bits
    VNNI        x86, multiplies small integers and adds the products to a 32-bit sum in one instruction
    VPOPCNTDQ   x86, counts the set bits of each lane
    Arm         counts the set bits of each byte

All of this is exact integer arithmetic, so every version gives the same result. The version is chosen by the features
in `target.py`, which the environment variables `NUMBA_CPU_NAME` and `NUMBA_CPU_FEATURES` can restrict.
"""

from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from bigfam.kernels.layout import LANES
from bigfam.kernels.target import FEATURES
from bigfam.kernels.vector import I1, I8, I16, I32, I64, Accumulator, Memory, Value, runtime_loop

_HAS_AVX512 = "avx512bw" in FEATURES
_HAS_VNNI = "avx512vnni" in FEATURES or ("avxvnni" in FEATURES and not _HAS_AVX512)
_HAS_WORD_BIT_COUNT = "avx512vpopcntdq" in FEATURES
_HAS_BYTE_BIT_COUNT = llvm.get_process_triple().startswith(("aarch64", "arm64"))

# Rows in one product of `multiply_rows`. Their 16 vectors of sums take half of AVX-512's registers.
PRODUCT_ROWS = 8
# Lanes of 32 bits in one register. Loops that use Boolean vectors work on this many lanes at a time, because LLVM
# spends extra instructions on packing and unpacking Booleans that span two registers.
REGISTER_LANES = LANES if _HAS_AVX512 else LANES // 2
# Samples that `king.py` compares with 16 others in one call of `count_bits`. Each has four totals, one for each of
# KING's genotype counts, and all must stay in registers.
COUNT_ROWS = 4 if _HAS_WORD_BIT_COUNT else 1
# A *run* of `multiply_rows` is this many steps, the most for which a 16-bit sum of byte products is safe. A step adds
# two products of 0..2 and -128..127, and 64 · 2 · 2 · 128 = 2¹⁵.
STEPS_PER_RUN = 64
# Steps of `count_bits` that are summed in one byte on Arm. A step adds at most 16: the 8 bits of each of two masks.
_BYTE_COUNT_STEPS = 8
# Binary digits of a `_CarrySaveCounter`. A fourth would save few operations and double the length of the code.
_COUNTER_DIGITS = 3
# Carry vectors whose bit counts a byte can hold: each adds at most 8, and 31 · 8 < 256.
_CARRIES_PER_BYTE = 31

# A function from a step number to, for each total, the vectors (masks) whose set bits are to be added to it.
MaskFunction = Callable[[Value], Sequence[Sequence[Value]]]


def bits_as_booleans(words: Memory, index: Value, first_bit: int) -> Value:
    """Return `REGISTER_LANES` Booleans, of which lane k is bit `first_bit + k` of the 32-bit `words[index]`."""
    if _HAS_AVX512:
        return (words.scalar(index) >> first_bit).astype(I16).view(I1, LANES)
    # Copy the word to every lane, and shift each lane left until its own bit is the sign bit.
    word = words.broadcast(index, REGISTER_LANES)
    return (word << word.arange_like(31 - first_bit, -1)).is_negative()


def _per_register(instruction: Callable[..., Value], *vectors: Value) -> Value:
    """Apply an x86 instruction to vectors that fill one register, or to each half of vectors that fill two."""
    if vectors[0].lanes * vectors[0].element.width == 32 * REGISTER_LANES:
        return instruction(*vectors)
    halves = [
        [vector.take(range(half * vector.lanes // 2, (half + 1) * vector.lanes // 2)) for vector in vectors]
        for half in (0, 1)
    ]
    low, high = (instruction(*operands) for operands in halves)
    return low.take(range(2 * low.lanes), high)


def multiply_pairs(a: Value, b: Value) -> Value:
    """Return `a[0::2] * b[0::2] + a[1::2] * b[1::2]`, in half as many lanes of twice the width.

    The lanes are either int16 in both vectors, or unsigned bytes in `a` and signed bytes in `b`.
    """
    is_bytes = a.element == I8
    wide_type = I16 if is_bytes else I32
    if "avx2" not in FEATURES:
        product = a.astype(wide_type, signed=not is_bytes) * b.astype(wide_type)
        return product.take(range(0, a.lanes, 2)) + product.take(range(1, a.lanes, 2))
    # x86 has one instruction for this, "packed multiply and add".
    if _HAS_AVX512:
        name = "llvm.x86.avx512.pmaddubs.w.512" if is_bytes else "llvm.x86.avx512.pmaddw.d.512"
    else:
        name = "llvm.x86.avx2.pmadd.ub.sw" if is_bytes else "llvm.x86.avx2.pmadd.wd"
    return _per_register(lambda x, y: x.call(name, y, returns=ir.VectorType(wide_type, x.lanes // 2)), a, b)


def _add_dot_products(total: Accumulator, a: Value, b: Value, element: Any) -> None:
    """Add to each word of `total` the dot product of the four bytes, or two int16, in that word of `a` and `b`.

    For bytes without VNNI, `total` has 32 lanes of int16 instead, and each receives half of a dot product.
    """
    if _HAS_VNNI:
        name = f"llvm.x86.avx512.{'vpdpbusd' if element == I8 else 'vpdpwssd'}.{512 if _HAS_AVX512 else 256}"
        total.set(_per_register(lambda sums, x, y: sums.call(name, x, y), total.get(), a, b))
    else:
        lanes = LANES * 32 // element.width
        total.add(multiply_pairs(a.view(element, lanes), b.view(element, lanes)))


def multiply_rows(
    left: Callable[[int, Value], Value],
    right: Memory,
    right_offset: Value | int,
    n_runs: Value | int,
    element: Any,
    n_halves: int = 2,
) -> list[list[Value]]:
    """Return the product of two matrices of small integers: `PRODUCT_ROWS` rows by 32 columns, or by the first 16.

    The inner dimension is taken in *steps* of one word, which holds four bytes or two int16:

        result[row][half][lane] = Σ over steps of dot(left word [row, step], right word [step, 16·half + lane])

    Parameters
    ----------
    left : `left(row, step)` returns that word of the left matrix, copied to every lane. Bytes must be 0, 1 or 2.
    right : the words of the right matrix, (steps, 32), from `right_offset` on.
    n_runs : the number of steps, divided by `STEPS_PER_RUN`.
    element : `I8` or `I16`, the type of the integers in a word.
    n_halves : 2 for all 32 columns, or 1 for the first 16.

    Returns
    -------
    An int32 vector for each row and each half of the columns.
    """
    builder = right.builder
    # Without VNNI, products of bytes are summed in 16 bits, and those sums are moved to 32 bits after each run.
    sums_in_int16 = element == I8 and not _HAS_VNNI
    rows_at_once = PRODUCT_ROWS if _HAS_AVX512 else 4 // n_halves  # as many as the registers can hold the sums of
    result = []
    for first_row in range(0, PRODUCT_ROWS, rows_at_once):
        totals = [Accumulator(builder) for _ in range(n_halves * rows_at_once)]
        with runtime_loop(builder, n_runs) as run:
            run_sums = [Accumulator(builder, I16, 2 * LANES) for _ in totals] if sums_in_int16 else totals
            with runtime_loop(builder, STEPS_PER_RUN) as step_in_run:
                step = run * STEPS_PER_RUN + step_in_run
                right_words = [right[step * 2 * LANES + right_offset + half * LANES] for half in range(n_halves)]
                for row in range(rows_at_once):
                    left_word = left(first_row + row, step)
                    for half in range(n_halves):
                        _add_dot_products(run_sums[n_halves * row + half], left_word, right_words[half], element)
            if sums_in_int16:
                for total, run_sum in zip(totals, run_sums, strict=True):
                    # Multiplying by ones just adds the two int16 of each word.
                    total.add(multiply_pairs(run_sum.get(), run_sum.get().full_like(1)))
        result += [[total.get() for total in totals[n_halves * row :][:n_halves]] for row in range(rows_at_once)]
    return result


def _count_per_byte(mask: Value) -> Value:
    """Return the number of set bits in each of the 64 bytes of a vector."""
    return mask.view(I8, 4 * LANES).count_ones()


def _sum_bytes(counts: Value) -> Value:
    """Return the sum of the four unsigned bytes of each word."""
    if "avx2" in FEATURES:  # multiplying by ones adds neighbouring lanes
        pair_sums = multiply_pairs(counts, counts.full_like(1))
        return multiply_pairs(pair_sums, pair_sums.full_like(1))
    words = counts.view(I32, LANES)
    pair_sums = (words & 0x00FF00FF) + ((words >> 8) & 0x00FF00FF)  # bytes 0 + 1 and bytes 2 + 3, in 16 bits each
    return (pair_sums & 0xFFFF) + (pair_sums >> 16)


class _CarrySaveCounter:
    """512 binary counters, one for each bit position of a vector: the Harley–Seal method of counting bits.

    `digits[k]` holds digit k of every counter, so the masks can be added with cheap bitwise operations, as in long
    addition. One vector of carries leaves the last digit for every eight masks, and only that needs a slow bit count.

    A *full adder* adds three bits: a digit d and two inputs a and b. Its sum bit is d ^ a ^ b. Its carry equals the sum
    bit if the three bits are equal, and is the opposite otherwise. Here the two inputs are always passed as
    (a, a ^ b). In that form, two successive full adders on one digit take eight operations instead of ten, and their
    two carries come out in the same form, ready for the next digit.

    `_unpaired_mask` and `_first_adder` hold the inputs that wait for a partner. They exist only at compile time.
    """

    def __init__(self, builder: Any) -> None:
        self.digits = [Accumulator(builder) for _ in range(_COUNTER_DIGITS)]
        self._unpaired_mask: Value | None = None
        self._first_adder: dict[int, tuple[Value, Value]] = {}

    def add(self, mask: Value) -> Value | None:
        """Add the bits of a mask to the counters. For every eighth mask, return the carries out of the last digit."""
        if self._unpaired_mask is None:
            self._unpaired_mask = mask
            return None
        a, a_xor_b = self._unpaired_mask, self._unpaired_mask ^ mask
        self._unpaired_mask = None
        for position, digit in enumerate(self.digits):
            if position in self._first_adder:
                # The second adder on this digit. Its carry is sum_bit ^ (~a_xor_b & (a ^ sum_bit)), and the first
                # adder's is sum_bit ^ not_all_equal. They become the inputs of the next digit.
                sum_bit, not_all_equal = self._first_adder.pop(position)
                digit.set(sum_bit ^ a_xor_b)
                a, a_xor_b = sum_bit ^ not_all_equal, not_all_equal ^ (~a_xor_b & (a ^ sum_bit))
                continue
            sum_bit = digit.get() ^ a_xor_b
            not_all_equal = a_xor_b | (a ^ digit.get())
            if digit is self.digits[-1]:
                digit.set(sum_bit)
                return sum_bit ^ not_all_equal
            self._first_adder[position] = sum_bit, not_all_equal
            break
        return None

    def remainder(self) -> Value:
        """Return, for each byte, the count that is still in the digits: Σ 2ᵏ · (set bits of digit k)."""
        counts = _count_per_byte(self.digits[-1].get())
        for digit in self.digits[-2::-1]:
            counts = counts + counts + _count_per_byte(digit.get())
        return counts


def _count_by_carries(
    builder: Any, n_steps: Value, masks: MaskFunction, total_index: int, masks_per_step: int
) -> Value:
    """Return total number `total_index` of `count_bits`: 8 times a `_CarrySaveCounter`'s carries, plus its digits."""
    steps_per_carry = 2**_COUNTER_DIGITS // masks_per_step
    counter, carry_total = _CarrySaveCounter(builder), Accumulator(builder)
    n_carries = n_steps / steps_per_carry
    with runtime_loop(builder, (n_carries + (_CARRIES_PER_BYTE - 1)) / _CARRIES_PER_BYTE) as chunk:
        byte_counts = Accumulator(builder, I8, 4 * LANES)
        first_carry = chunk * _CARRIES_PER_BYTE
        # "llvm.smin" is the minimum of two signed integers.
        chunk_size = (n_carries - first_carry).call("llvm.smin.i64", n_carries.full_like(_CARRIES_PER_BYTE))
        with runtime_loop(builder, chunk_size) as carry_in_chunk:
            for step in range(steps_per_carry):
                for mask in masks((first_carry + carry_in_chunk) * steps_per_carry + step)[total_index]:
                    if (carries := counter.add(mask)) is not None:
                        byte_counts.add(_count_per_byte(carries))
        carry_total.add(_sum_bytes(byte_counts.get()))
    return (carry_total.get() << _COUNTER_DIGITS) + _sum_bytes(counter.remainder())


def count_bits(builder: Any, n_steps: Value | int, n_totals: int, masks: MaskFunction) -> list[Value]:
    """Count the set bits of a sequence of masks in each lane, and return `n_totals` int32 vectors.

        result[t][lane] = Σ over steps, and over each mask in masks(step)[t], of the set bits in mask[lane]

    `n_steps` must be a multiple of 8. `masks(step)` returns one or two int32 vectors for each total. It may be called
    anew for each total, so it must not write to memory, and work that the totals share is best done beforehand.
    """
    if not (_HAS_WORD_BIT_COUNT or _HAS_BYTE_BIT_COUNT):
        # One counter and its intermediate values fill AVX2's registers, so each total has a loop of its own.
        steps = n_steps if isinstance(n_steps, Value) else Value(builder, I64(n_steps))
        masks_per_step = [len(masks_of_total) for masks_of_total in masks(steps.full_like(0))]
        return [_count_by_carries(builder, steps, masks, index, count) for index, count in enumerate(masks_per_step)]
    totals = [Accumulator(builder) for _ in range(n_totals)]
    if _HAS_WORD_BIT_COUNT:
        with runtime_loop(builder, n_steps) as step:
            for total, masks_of_total in zip(totals, masks(step), strict=True):
                for mask in masks_of_total:
                    total.add(mask.count_ones())
        return [total.get() for total in totals]
    # Arm: sum the counts in bytes, and move them to 32 bits only after every eight steps.
    with runtime_loop(builder, n_steps >> 3) as run:
        byte_counts = [Accumulator(builder, I8, 4 * LANES) for _ in totals]
        with runtime_loop(builder, _BYTE_COUNT_STEPS) as step_in_run:
            for counts, masks_of_total in zip(byte_counts, masks(run * _BYTE_COUNT_STEPS + step_in_run), strict=True):
                for mask in masks_of_total:
                    counts.add(_count_per_byte(mask))
        for total, counts in zip(totals, byte_counts, strict=True):
            total.add(_sum_bytes(counts.get()))
    return [total.get() for total in totals]
