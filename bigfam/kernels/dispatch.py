"""Kernels as Numba's own dispatchers, through its public interface and its documented extension API.

`compiler.py` makes machine code of the same functions. If that stops working, they are called as they are.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FunctionType
from typing import Any

import numba
from numba.core import cgutils, types
from numba.extending import intrinsic

from bigfam.kernels.vector import I64, Memory, Value

_PUBLIC: Any = numba.njit(error_model="numpy", nogil=True)


@contextmanager
def jit_enabled() -> Iterator[None]:
    """Compile in spite of NUMBA_DISABLE_JIT, which is for a user's own code: vector code cannot run as Python."""
    config: Any = numba.config
    disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
    try:
        yield
    finally:
        config.DISABLE_JIT = disabled


def with_counterparts(function: Any, jit: Callable[..., Any]) -> Any:
    """Return a copy of a function that calls Numba's counterparts of the kernels and vector code that it names."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if kind := getattr(names.get(name), "compiled_as", None):
            inner = names[name].function
            names[name] = _jitted(inner, jit) if kind == "kernel" else _inlined(inner)
    return FunctionType(function.__code__, names, function.__name__)


@cache
def _jitted(function: Any, jit: Callable[..., Any]) -> Any:
    return jit(with_counterparts(function, jit))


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


def public_dispatcher(function: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """Return a kernel compiled for arguments like these, to be called from Python."""
    with jit_enabled():
        dispatcher = _jitted(function, _PUBLIC)
        dispatcher.compile(tuple(map(numba.typeof, arguments)))
    return dispatcher
