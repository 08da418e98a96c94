"""Hop from variant to variant of a BGEN file, with no Python between two, and collect their labels."""

import numpy as np

from bigfam.kernels.gather import pread, pread_address
from bigfam.kernels.jit import kernel

_HEAD = 256  # bytes that a plain variant's label fits in
FIELDS = 5  # the two IDs, the contig and two alleles


@kernel
def _number(head: np.ndarray, at: int, size: int) -> int:
    value = 0
    for byte in range(size):
        value |= int(np.int64(head[at + byte])) << 8 * byte
    return value


@kernel
def _walk(function: int, file: int, offset: int, head: np.ndarray, text: np.ndarray, out: np.ndarray) -> int:
    filled = 0
    for row in range(out.shape[0]):
        size, at = pread(function, file, head, 0, _HEAD, offset), 0
        for field in range(FIELDS):
            if field == 3:
                if at + 6 > size or _number(head, at + 4, 2) != 2:
                    return row
                out[row, 3], at = _number(head, at, 4), at + 6
            width = 2 if field < 3 else 4
            length = _number(head, at, width) if at + width <= size else _HEAD
            if at + width + length + 4 > size:
                return row
            for byte in range(at + width, at + width + length):
                if head[byte] == 0:
                    return row
                text[filled], filled = head[byte], filled + 1
            text[filled], filled, at = 0, filled + 1, at + width + length
        out[row, 0], out[row, 1], out[row, 2], out[row, 4] = offset, at + 4 + _number(head, at, 4), at + 4, filled
        offset += out[row, 1]
    return out.shape[0]


def walk_plain(file: int, offset: int, most: int) -> tuple[bytes, np.ndarray]:
    """List up to `most` variants of layout 2, until one has a long label or not two alleles.

    Returns their `FIELDS`, each ended by a zero byte; and for each its offset, its size, where in it the
    probabilities start, and its position.
    """
    text, out = np.empty(most * _HEAD, dtype=np.uint8), np.empty((most, 5), dtype=np.int64)
    address = pread_address()
    count = _walk(address, file, offset, np.empty(_HEAD, dtype=np.uint8), text, out) if address else 0
    return text[: out[count - 1, 4] if count else 0].tobytes(), out[:count, :4]
