"""Compile a kernel to machine code. This is the only module that rests on Numba's private compiler.

A dispatcher would optimise the kernel and make machine code of it, and do both again for its caller. Here each is
done once.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.np.arrayobj import populate_array

from bigfam.kernels import target
from bigfam.kernels.dispatch import jit_enabled, with_counterparts
from bigfam.kernels.vector import I32, I64, Memory

# Callers pass scratch space in, so no reference counting is needed, nor any call into Python.
_BARE: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_jit = numba.njit(error_model="numpy", **_BARE)
# What `jit.py` calls: a status, from where to put the result and the address of the arguments.
_ENTRY_TYPE = ir.FunctionType(I32, [I64.as_pointer(), I64.as_pointer()])


class _UnloadedLibrary(JITCodeLibrary):
    """Numba links and optimises it, but makes no machine code."""

    def _finalize_final_module(self) -> None:
        self._verify_declare_only_symbols()


def _flags() -> Any:
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model = False, "numpy"
    return flags


def _numba_type(code: str, ndim: int) -> Any:
    scalar = numba.from_dtype(np.dtype(code))
    return types.Array(scalar, ndim, "C") if ndim else scalar


def _unpacked(context: Any, memory: Memory, kinds: tuple[Any, ...]) -> list[Any]:
    """Read the arguments from 64-bit words: a number, or an address and a shape."""
    builder, values = memory.builder, []
    words = (memory.scalar(at).raw for at in range(sum(1 + getattr(kind, "ndim", 0) for kind in kinds)))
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
    return values


def _entry_module(compiled: Any, symbol: str) -> Any:
    context, signature = compiled.target_context, compiled.signature
    module = compiled.library.create_ir_module(symbol)
    entry = ir.Function(module, _ENTRY_TYPE, symbol)
    builder = ir.IRBuilder(entry.append_basic_block())
    out, words = entry.args
    arguments = _unpacked(context, Memory(builder, words, I64), signature.args)
    status, result = context.call_internal_no_propagate(builder, compiled.fndesc, signature, arguments)
    if signature.return_type != types.none:
        builder.store(context.cast(builder, result, signature.return_type, types.int64), out)
    builder.ret(builder.zext(status.is_error, I32))
    return module


def compile_kernel(function: Any, signature: tuple[tuple[str, int], ...], symbol: str) -> bytes:
    """Return an object file whose `symbol` calls the function with arguments packed in words."""
    with jit_enabled(), global_compiler_lock:
        library = _UnloadedLibrary(cpu_target.target_context.codegen(), function.__name__)
        compiled = compiler.compile_extra(
            cpu_target.typing_context,
            cpu_target.target_context,
            with_counterparts(function, _jit),
            args=tuple(_numba_type(code, ndim) for code, ndim in signature),
            return_type=None,
            flags=_flags(),
            locals={},
            library=library,
        )
        library.add_ir_module(_entry_module(compiled, symbol))
        library.get_function(compiled.fndesc.llvm_func_name).linkage = "internal"  # so that no copy stays
        library.finalize()
        return target.machine().emit_object(library._final_module)
