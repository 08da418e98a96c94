"""Compile a kernel to machine code. This is the only module that imports Numba when it is loaded."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from bigfam.kernels import target
from bigfam.kernels.vector import I64, Memory, Value

# Callers pass scratch space in, so no reference counting is needed, nor any call into Python.
_BARE: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_jit = numba.njit(error_model="numpy", **_BARE)


@cache
def _jitted(function: Any) -> Any:
    """Compile a function, with Numba's counterparts of the kernels and vector code that it names."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if kind := getattr(names.get(name), "compiled_as", None):
            names[name] = (_jitted if kind == "kernel" else _inlined)(names[name].function)
    return _jit(FunctionType(function.__code__, names, function.__name__))


@cache
def _inlined(emit: Callable[..., Value | None]) -> Any:
    def type_call(_: Any, *argument_types: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, packed: Any) -> Any:
            arguments: list[Memory | Value] = []
            for kind, raw in zip(argument_types, cgutils.unpack_tuple(builder, packed[0]), strict=True):
                if isinstance(kind, types.Array):
                    assert kind.layout == "C"
                    data = context.make_array(kind)(context, builder, raw).data
                    arguments.append(Memory(builder, data, context.get_data_type(kind.dtype)))
                else:
                    arguments.append(Value(builder, context.cast(builder, raw, kind, types.int64)))
            result = emit(*arguments)
            return I64(0) if result is None else result.to(I64, signed=False).raw

        return types.int64(types.StarArgTuple.from_types(argument_types)), generate

    type_call.__name__ = emit.__name__
    return intrinsic(type_call)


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
    inner, unpack = _jitted(function), _unpacker(signature)

    def entry(address: int) -> int:
        result = inner(*unpack(address))
        return 0 if result is None else result

    dispatcher = _jit(entry)
    dispatcher.compile((types.int64,))
    (compiled,) = dispatcher.overloads.values()
    module = llvm.parse_assembly(compiled.library.get_llvm_str())
    module.get_function(compiled.fndesc.llvm_func_name).name = symbol
    return target.machine().emit_object(module)
