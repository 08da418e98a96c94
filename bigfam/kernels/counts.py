"""Count calls by variant, and visit the missing ones."""

import numpy as np

from bigfam.kernels.jit import count_ones, kernel, lowest_one, vector_code
from bigfam.kernels.layout import HET, HOM_ALT, HOM_REF, LANES, MISSING
from bigfam.kernels.vector import I8, Memory, Value

EVEN_BITS = 0x5555555555555555


@kernel
def _count_codes(words: np.ndarray, out: np.ndarray) -> None:
    for variant in range(out.shape[0]):
        row = words[variant]
        n_low = n_high = n_both = 0
        for at in range(row.shape[0]):
            low, high = row[at] & EVEN_BITS, (row[at] >> 1) & EVEN_BITS
            n_low += count_ones(low)
            n_high += count_ones(high)
            n_both += count_ones(low & high)
        out[variant, MISSING] = n_low - n_both
        out[variant, HET] = n_high - n_both
        out[variant, HOM_REF] = n_both


def count_codes(block: np.ndarray, n_variants: int, n_samples: int) -> np.ndarray:
    """Return how many samples have each code, shape (n_variants, 4)."""
    out = np.zeros((n_variants, 4), dtype=np.int32)
    _count_codes(block.view(np.int64), out)
    out[:, HOM_ALT] = n_samples - out.sum(axis=1)
    return out


@vector_code
def _words_with_missing(words: Memory, at: Value) -> Value:
    """Flag which of eight 64-bit words hold a missing call."""
    eight = words.load(at, 8)
    found = eight & ~(eight >> 1) & EVEN_BITS
    flags = Value(at.builder, at.builder.icmp_unsigned("!=", found.raw, found.like(0).raw))
    return flags.view(I8)


@kernel
def list_missing(words: np.ndarray, variant: int, first: int, last: int, out: np.ndarray) -> int:
    """List the samples without a call in words `first` to `last` of a row; return how many."""
    count = 0
    for group in range(first, last, 8):
        flags = _words_with_missing(words, variant * words.shape[1] + group)
        while flags:
            at = group + lowest_one(flags)
            flags &= flags - 1
            word = words[variant, at]
            found = word & ~(word >> 1) & EVEN_BITS
            while found:
                out[count] = 32 * at + (lowest_one(found) >> 1)
                count += 1
                found &= found - 1
    return count


@vector_code
def add_lanes(target: Memory, to: Value, source: Memory, at: Value) -> None:
    """Add sixteen numbers to sixteen others, which may be of another type."""
    target[to] = target[to] + source[at].to(target.element)


# Samples are visited in strips, so that what is indexed by sample stays in the cache.
STRIP_WORDS = 64


@kernel
def _add_where_missing(words: np.ndarray, values: np.ndarray, out: np.ndarray, found: np.ndarray) -> None:
    width = out.shape[1]
    for first in range(0, words.shape[1], STRIP_WORDS):
        last = min(first + STRIP_WORDS, words.shape[1])
        for variant in range(values.shape[0]):
            for entry in range(list_missing(words, variant, first, last, found)):
                for column in range(0, width, LANES):
                    add_lanes(out, found[entry] * width + column, values, variant * width + column)


def strip_list() -> np.ndarray:
    """Return room for the missing calls of one strip."""
    return np.empty(32 * STRIP_WORDS, dtype=np.int64)


def add_where_missing(block: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Add `values[v]` to `out[s]` wherever sample s has no call at variant v.

    `values` is (variants, width) and `out` (samples, width), both float64, the width a multiple of 16.
    """
    _add_where_missing(block.view(np.int64), values, out, strip_list())


@kernel
def _count_missing(words: np.ndarray, out: np.ndarray, found: np.ndarray) -> None:
    for first in range(0, words.shape[1], STRIP_WORDS):
        last = min(first + STRIP_WORDS, words.shape[1])
        for variant in range(words.shape[0]):
            for entry in range(list_missing(words, variant, first, last, found)):
                out[found[entry]] += 1


def count_missing(block: np.ndarray, out: np.ndarray) -> None:
    """Add each sample's number of missing calls to `out`."""
    _count_missing(block.view(np.int64), out, strip_list())


@kernel
def _fill_missing(words: np.ndarray, codes: np.ndarray) -> None:
    for variant in range(codes.shape[0]):
        row, code = words[variant], codes[variant]
        for at in range(row.shape[0]):
            found = row[at] & ~(row[at] >> 1) & EVEN_BITS
            row[at] = (row[at] ^ found) | (found * code)


def fill_missing(block: np.ndarray, codes: np.ndarray) -> None:
    """Replace each variant's missing calls by its entry in `codes`, in place."""
    _fill_missing(block.view(np.int64), codes.astype(np.int64))
