"""Count bits, and calls by variant."""

import numpy as np

from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import HET, HOM_ALT, HOM_REF, MISSING
from bigfam.kernels.vector import I1, Value

EVEN_BITS = 0x5555555555555555


@vector_code
def count_ones(word: Value) -> Value:
    return word.count_ones()


@vector_code
def lowest_one(word: Value) -> Value:
    """Return the position of the lowest set bit."""
    return Value(word.builder, word.builder.cttz(word.raw, I1(1)))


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
