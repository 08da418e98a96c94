"""Define the layout of packed genotype calls for the *kernels* (compiled loops), and convert it with NumPy.

A call is stored as a 2-bit *code*, the same as in a PLINK bed file:

    code   high bit   low bit   genotype               copies of the alternate allele
    0      0          0         homozygous alternate   2
    1      0          1         missing                -1 by convention
    2      1          0         heterozygous           1
    3      1          1         homozygous reference   0

A *packed row* holds one variant, four samples to a byte, with the first sample in the two lowest bits.

A *block* is a uint8 array of `BLOCK` packed rows. Each row is padded to a multiple of `GROUP` samples, and a block with
fewer variants is padded with rows, so that kernels need no special case at the edges. All padding is zero bits. It
therefore reads as homozygous alternate, and each kernel or its caller has to leave it out of the results.
"""

import ctypes
import math
from collections.abc import Callable

import numpy as np

HOM_ALT, MISSING, HET, HOM_REF = 0, 1, 2, 3
# Variants in a block. Chosen by judgement: larger blocks spread the cost of a Python call over more work, but fit the
# processor's cache less well. The kernels' array layouts assume this value.
BLOCK = 512
# Numbers that one vector operation handles at once: 16 of 32 bits fill the widest x86 register (512 bits).
LANES = 16
# Samples whose calls fill one such vector: 16 lanes of 32 bits, at 2 bits a call.
GROUP = 256

# COPIES[code] is the number of copies of the alternate allele, or -1 for a missing call.
COPIES = np.array([2, -1, 1, 0], dtype=np.int8)
# CODES[copies] is the inverse. The index -1 selects the last element.
CODES = np.array([HOM_REF, HET, HOM_ALT, MISSING], dtype=np.uint8)

# Multiplying a 32-bit integer by this constant packs its four bytes, each at most 3, into its top byte. The constant is
# 2²⁴ + 2¹⁸ + 2¹² + 2⁶, so the product adds four shifted copies, and one of them moves byte k from bit 8k to bit
# 24 + 2k. All other shifted bytes fall below bit 24 without overlapping, or overflow and are lost.
PACK_FOUR_BYTES = 0x01041040

_CACHE_LINE_BYTES = 64  # the unit in which x86 processors read memory
_CODE_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)
# (256, 4): the copies of the four samples in each possible byte.
_COPIES_BY_BYTE = COPIES[(np.arange(256, dtype=np.uint8)[:, None] >> _CODE_SHIFTS) & 3]


def round_up(value: int, step: int) -> int:
    """Return the first multiple of `step` at or above `value`."""
    return -(-value // step) * step


def row_bytes(n_samples: int) -> int:
    """Return the number of bytes in a packed row without padding."""
    return (n_samples + 3) // 4


def address_of(array: np.ndarray) -> int:
    """Return the memory address of the first element of a C-contiguous array.

    Every call of a kernel needs this for each array. `array.ctypes.data` takes three times as long as going through the
    buffer, so it is used only for empty and read-only arrays, which `from_buffer` refuses.
    """
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


def aligned_empty(shape: tuple[int, ...], dtype: type, allocate: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Return an uninitialised array whose address is a multiple of 64 bytes.

    The processor reads memory in lines of 64 bytes, so each vector of such an array takes one read instead of two. A
    vector is the `LANES` numbers that one instruction loads. `allocate` is `np.empty`, or `np.zeros` to get zeros.
    """
    buffer = allocate(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE_BYTES, dtype=np.uint8)
    return np.ndarray(shape, dtype, buffer, offset=-address_of(buffer) % _CACHE_LINE_BYTES)


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Return an array of zeros whose address is a multiple of 64 bytes."""
    return aligned_empty(shape, dtype, np.zeros)


def empty_block(n_samples: int, n_variants: int = BLOCK) -> np.ndarray:
    """Return a block of zero bits that is wide enough for `n_samples`."""
    return aligned_zeros((n_variants, round_up(n_samples, GROUP) // 4), np.uint8)


def pack(copies: np.ndarray) -> np.ndarray:
    """Pack (variants, samples) copies of the alternate allele, -1 for missing, into rows without padding."""
    n_variants, n_samples = copies.shape
    codes = np.zeros((n_variants, round_up(n_samples, 4)), dtype=np.uint8)
    codes[:, :n_samples] = CODES[copies]
    return ((codes.view("<u4") * np.uint32(PACK_FOUR_BYTES)) >> 24).astype(np.uint8)


def unpack(packed: np.ndarray, n_samples: int) -> np.ndarray:
    """Return the copies of the alternate allele in packed rows: int8, (variants, n_samples), -1 for missing."""
    return _COPIES_BY_BYTE[packed].reshape(len(packed), 4 * packed.shape[1])[:, :n_samples]
