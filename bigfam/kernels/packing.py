"""From alleles and dosages to copies of the alternate allele, -1 for missing, and from those to packed rows."""

import numpy as np

from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import LANES, row_bytes
from bigfam.kernels.vector import I8, I32, Memory, Value

_STEP = 4 * LANES
# The code of each number of copies, two bits apiece; -1 comes last.
_CODES = 0b01_00_10_11


@vector_code
def _pack_step(copies: Memory, at: Value, out: Memory, to: Value) -> None:
    # One multiplication gathers the low two bits of four bytes in the top byte.
    raw = ((copies.load(at, _STEP) & 3).view(I32, LANES) * 0x01041040) >> 24
    out[to] = (~(raw ^ ((raw >> 1) & 0x55))).to(I8)


@kernel
def _pack(copies: np.ndarray, out: np.ndarray) -> None:
    n, width = copies.shape[1], out.shape[1]
    for row in range(copies.shape[0]):
        for step in range(n // _STEP):
            _pack_step(copies, row * n + step * _STEP, out, row * width + step * LANES)
        for sample in range(n - n % _STEP, n):
            code = (_CODES >> 2 * (copies[row, sample] & 3)) & 3
            out[row, sample >> 2] = (out[row, sample >> 2] if sample & 3 else 0) | (code << 2 * (sample & 3))


def pack_rows(copies: np.ndarray) -> np.ndarray:
    """As `layout.pack`, for int8. Only the last two bits of a value count."""
    out = np.empty((len(copies), row_bytes(copies.shape[1])), dtype=np.uint8)
    _pack(np.ascontiguousarray(copies), out)
    return out


@vector_code
def _count_step(pairs: Memory, at: Value, out: Memory) -> Value:
    """Return the flags of the calls that have one allele and not the other."""
    pair = pairs.load(at, 2 * LANES)
    first, second, present = (pair & 0xFF).differs(0), (pair >> 8).differs(0), pair.differs(-1)
    copies = first.to(I8, signed=False) + second.to(I8, signed=False)
    out[at] = present.choose(copies, copies.like(-1))
    return (present & (pair & -0x7F80).differs(0)).view(I32)


@kernel
def _count_alleles(pairs: np.ndarray, out: np.ndarray, plain: np.ndarray) -> None:
    n, size = pairs.shape[1], 2 * LANES
    for row in range(pairs.shape[0]):
        odd = 0
        for first in range(0, n, size):  # the last step overlaps the one before
            odd |= _count_step(pairs, row * n + min(first, n - size), out)
        plain[row] = not odd


def count_alleles(alleles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the copies of (variants, samples, 2) int8 alleles, and a mask of the rows for which they are right.

    Those are the rows where each call has both alleles, or neither.
    """
    if (n := alleles.shape[1]) < 2 * LANES:
        out, plain = count_alleles(np.pad(alleles, [(0, 0), (0, 2 * LANES - n), (0, 0)]))
        return out[:, :n], plain
    out, plain = np.empty(alleles.shape[:2], dtype=np.int8), np.empty(len(alleles), dtype=np.uint8)
    _count_alleles(np.ascontiguousarray(alleles).view(np.uint16).reshape(out.shape), out, plain)
    return out, plain.view(bool)


@kernel
def _round_dosages(dosage: np.ndarray, limit: np.ndarray, out: np.ndarray) -> int:
    uncertain, most = 0, limit[0]
    for at in range(dosage.shape[0]):
        value = dosage[at]
        nearest = np.rint(value)
        called = (abs(value - nearest) <= most) & (nearest >= 0) & (nearest <= 2)
        out[at] = (np.int8(nearest > 0) + np.int8(nearest > 1)) | -np.int8(not called)
        uncertain += (not called) & (value >= 0)
    return uncertain


def round_dosages(dosage: np.ndarray, limit: float) -> tuple[np.ndarray, int]:
    """Return the copies of dosages within `limit` of 0, 1 or 2, and how many others are neither NaN nor negative."""
    values = np.ascontiguousarray(dosage, dtype=np.float32 if dosage.dtype == np.float32 else np.float64)
    out = np.empty(dosage.shape, dtype=np.int8)
    return out, _round_dosages(values.reshape(-1), np.array([limit], dtype=values.dtype), out.reshape(-1))
