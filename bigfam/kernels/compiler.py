"""Compile a kernel to machine code. This is the only module that rests on Numba's private calling convention."""

import re
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from bigfam.kernels import target
from bigfam.kernels.dispatch import jit_enabled, jitted
from bigfam.kernels.vector import I64, Memory

# Callers pass scratch space in, so no reference counting is needed, nor any call into Python.
_BARE: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# What `jit.py` calls: a status, from where to put the result and an exception, and the address of the arguments.
_CONVENTION = re.compile(r"i32 \((ptr|\S+\*), (ptr|.+\*), i64\)\*?")
_jit = numba.njit(error_model="numpy", **_BARE)


def _unpacker(signature: tuple[tuple[str, int], ...]) -> Any:
    """Return an intrinsic that reads the arguments from 64-bit words: a number, or an address and a shape."""
    scalars = [numba.from_dtype(np.dtype(code)) for code, _ in signature]
    kinds = [types.Array(s, ndim, "C") if ndim else s for s, (_, ndim) in zip(scalars, signature, strict=True)]

    def generate(context: Any, builder: Any, call: Any, address: Any) -> Any:
        memory = Memory(builder, builder.inttoptr(address[0], I64.as_pointer()), I64)
        words = (memory.scalar(at).raw for at in range(sum(1 + ndim for _, ndim in signature)))
        values = []
        for kind in kinds:
            if not isinstance(kind, types.Array):
                values.append(builder.bitcast(next(words), context.get_value_type(kind)))
                continue
            array, element = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
            data, shape = (builder.inttoptr(next(words), element.as_pointer()), [next(words) for _ in range(kind.ndim)])
            strides = [ir.Constant(I64, context.get_abi_sizeof(element))]
            for size in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], size))
            values.append(populate_array(array, data, shape, strides, strides[-1], None)._getvalue())
        return context.make_tuple(builder, call.return_type, values)

    def unpack(_: Any, address: Any) -> Any:
        return types.Tuple(kinds)(types.int64), generate

    return intrinsic(unpack)


def compile_kernel(function: Any, signature: tuple[tuple[str, int], ...], symbol: str) -> bytes:
    """Return an object file whose `symbol` calls the function with arguments packed in words."""

    def entry(address: int) -> int:
        result = inner(*unpack(address))
        return 0 if result is None else result

    with jit_enabled():
        inner, unpack, dispatcher = jitted(function, _jit), _unpacker(signature), _jit(entry)
        dispatcher.compile((types.int64,))
    (compiled,) = dispatcher.overloads.values()
    module = llvm.parse_assembly(compiled.library.get_llvm_str())
    own = module.get_function(compiled.fndesc.llvm_func_name)
    found = str(own.global_value_type)
    if not _CONVENTION.fullmatch(found):  # a call would crash
        raise TypeError(f"functions are now called as {found}")
    own.name = symbol
    return target.machine().emit_object(module)
