"""Compilation settings, and the bridge from Numba to explicit vector code."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from bigfam.kernels.vector import I64, Memory, Value


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop that releases the GIL and allocates nothing, and cache it on disk.

    Callers pass scratch space in, so reference counting is off. Numba keys its cache on the
    kernel's own file: delete `__pycache__` after editing a helper in another one.
    """
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install folder nor the user's cache is writable
        return numba.njit(**options)(function)


def vector_code(emit: Callable[..., Value | None]) -> Any:
    """Make `emit` callable from a kernel.

    `emit` runs once, at compile time, so its Python loops unroll. C-contiguous arrays reach it
    as `Memory` and integers as 64-bit `Value`. The call returns its integer result, or 0.
    """

    def type_call(_: Any, *argument_types: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, packed: Any) -> Any:
            arguments: list[Memory | Value] = []
            for kind, raw in zip(argument_types, cgutils.unpack_tuple(builder, packed[0]), strict=True):
                if isinstance(kind, types.Array):
                    data = context.make_array(kind)(context, builder, raw).data
                    arguments.append(Memory(builder, data, context.get_data_type(kind.dtype)))
                else:
                    arguments.append(Value(builder, context.cast(builder, raw, kind, types.int64)))
            result = emit(*arguments)
            return ir.Constant(I64, 0) if result is None else result.to(I64, signed=False).raw

        if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in argument_types):
            return None
        return types.int64(types.StarArgTuple.from_types(argument_types)), generate

    type_call.__name__ = emit.__name__
    return intrinsic(type_call)


@vector_code
def count_ones(word: Value) -> Value:
    """Count the set bits of a 64-bit word."""
    return word.count_ones()


@vector_code
def lowest_one(word: Value) -> Value:
    """Return the position of the lowest set bit."""
    return Value(word.builder, word.builder.cttz(word.raw, ir.Constant(ir.IntType(1), 1)))
