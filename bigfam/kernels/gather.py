"""Read scattered rows of an open file straight to their places, with no Python between two rows."""

import ctypes
import os
from functools import cache

import numpy as np
from llvmlite import ir

from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.vector import I32, I64, Memory, Value

# A call to the system costs as much as copying this many bytes, so rows that start nearer are read together, in a
# piece that stays in the cache.
NEAR, _PIECE = 12_000, 2**17


@vector_code
def pread(function: Value, file: Value, out: Memory, at: Value, size: Value, place: Value) -> Value:
    builder = function.builder
    kind = ir.FunctionType(I64, [I32, out.data.type, I64, I64])
    arguments = [file.to(I32).raw, builder.gep(out.data, [at.raw]), size.raw, place.raw]
    return Value(builder, builder.call(builder.inttoptr(function.raw, ir.PointerType(kind)), arguments))


@kernel
def _gather(
    function: int, file: int, places: np.ndarray, size: int, out: np.ndarray, column: int, piece: np.ndarray
) -> int:
    first = 0
    while first < places.shape[0]:
        last, start = first + 1, places[first]
        while last < places.shape[0] and size <= places[last] - places[last - 1] <= NEAR:
            if places[last] + size - start > piece.shape[0]:
                break
            last += 1
        if last == first + 1:
            if pread(function, file, out, first * out.shape[1] + column, size, start) != size:
                return 0
        else:
            length = places[last - 1] + size - start
            if pread(function, file, piece, 0, length, start) != length:
                return 0
            for row in range(first, last):
                source, target = piece[places[row] - start :], out[row, column:]
                for byte in range(size):
                    target[byte] = source[byte]
        first = last
    return 1


@cache
def pread_address() -> int | None:
    if os.name != "posix" or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    return ctypes.cast(ctypes.CDLL(None).pread, ctypes.c_void_p).value


def gather_rows(file: int, places: np.ndarray, size: int, out: np.ndarray, column: int) -> bool:
    """Read `size` bytes from each of `places` into a row of `out`, at `column`. False if that did not work."""
    assert len(places) <= len(out) and column + size <= out.shape[1]
    address = pread_address()
    return bool(address and _gather(address, file, places, size, out, column, np.empty(_PIECE, dtype=np.uint8)))
