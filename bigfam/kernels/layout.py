"""The packed layout that every kernel reads.

A row holds one variant, four samples a byte, the first sample in the lowest bits. The codes
are those of a PLINK bed file. A *block* has `BLOCK` rows, each padded to whole groups of
`GROUP` samples; padding, in rows and in columns, is all zero bits.
"""

import ctypes
import math
from collections.abc import Callable

import numpy as np

HOM_ALT, MISSING, HET, HOM_REF = 0, 1, 2, 3
BLOCK = 512
GROUP = 256
LANES = 16

# Copies of the alternate allele for each code, and the reverse (index -1 is missing).
COPIES = np.array([2, -1, 1, 0], dtype=np.int8)
CODES = np.array([HOM_REF, HET, HOM_ALT, MISSING], dtype=np.uint8)
_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)
_BYTE_COPIES = COPIES[(np.arange(256, dtype=np.uint8)[:, None] >> _SHIFTS) & 3]


def round_up(value: int, step: int) -> int:
    """Return the first multiple of `step` at or above `value`."""
    return -(-value // step) * step


def row_bytes(n_samples: int) -> int:
    """Return the length of an unpadded row."""
    return (n_samples + 3) // 4


def address_of(array: np.ndarray) -> int:
    """Return where a C-contiguous array starts. Every call of a kernel asks, and NumPy's way takes thrice as long."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


def aligned_empty(shape: tuple[int, ...], dtype: type, allocate: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Return an array that starts on a cache line, so that no vector load straddles two."""
    raw = allocate(math.prod(shape) * np.dtype(dtype).itemsize + 64, dtype=np.uint8)
    return np.ndarray(shape, dtype, raw, -address_of(raw) % 64)


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    return aligned_empty(shape, dtype, np.zeros)


def empty_block(n_samples: int) -> np.ndarray:
    """Return a block of padding alone, wide enough for `n_samples`."""
    return aligned_zeros((BLOCK, round_up(n_samples, GROUP) // 4), np.uint8)


def pack(copies: np.ndarray) -> np.ndarray:
    """Pack (variants, samples) alternate-allele counts, -1 for missing, into unpadded rows."""
    n_variants, n_samples = copies.shape
    codes = np.zeros((n_variants, round_up(n_samples, 4)), dtype=np.uint8)
    codes[:, :n_samples] = CODES[copies]
    # One multiplication gathers the low two bits of four bytes in the top byte.
    return ((codes.view("<u4") * np.uint32(0x01041040)) >> 24).astype(np.uint8)


def unpack(packed: np.ndarray, n_samples: int) -> np.ndarray:
    """Undo `pack`: return int8 counts of shape (variants, n_samples)."""
    return _BYTE_COPIES[packed].reshape(len(packed), 4 * packed.shape[1])[:, :n_samples]
