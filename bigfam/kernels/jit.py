"""Kernels: compiled by Numba on first use, then run from cached machine code.

Numba's own cache would do, but importing Numba and loading from it takes 0.8 s and 100 MB in
every process, a third of a typical run. Machine code loads through llvmlite alone, and a call
through ctypes releases the GIL.
"""

import ctypes
import hashlib
import os
import secrets
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from bigfam.kernels import target

# Each argument is a dtype and a number of dimensions, 0 for a scalar.
Signature = tuple[tuple[str, int], ...]

ENTRY = "bigfam_entry"
# Numba's convention: a status, then where to put the result and an exception, then the arguments.
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
_DIGEST = 32
_LOCK = threading.Lock()


@cache
def cache_folder() -> Path:
    """Return the folder for this source code on this processor; nodes of a cluster may share its parent."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    identity = repr((llvmlite.__version__, llvm.get_process_triple(), target.CPU, target.FEATURE_FLAGS))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("BIGFAM_CACHE_DIR") or Path(home, "bigfam")
    return Path(root, hashlib.sha256(sources + identity.encode()).hexdigest()[:24])


def _machine_code(kernel: "Kernel", signature: Signature) -> bytes:
    name = f"{kernel.function.__module__}.{kernel.function.__name__}"
    path = cache_folder() / f"{name}-{hashlib.sha256(repr(signature).encode()).hexdigest()[:8]}"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
            return stored[_DIGEST:]
    from bigfam.kernels.compiler import compile_kernel

    code = compile_kernel(kernel.function, signature, ENTRY)
    aside = path.with_name(f".{secrets.token_hex(8)}")
    with suppress(OSError):  # without a writable cache, each process compiles for itself
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            aside.write_bytes(hashlib.sha256(code).digest() + code)
            aside.replace(path)
        finally:
            aside.unlink(missing_ok=True)
    return code


class Kernel:
    """A loop over C-contiguous arrays and numbers. It allocates nothing, and returns an integer or nothing."""

    compiled_as = "kernel"

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._loaded: dict[Signature, tuple[Any, Any]] = {}

    def _load(self, signature: Signature) -> tuple[Any, Any]:
        with _LOCK:
            if signature not in self._loaded:
                code = _machine_code(self, signature)
                engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target.machine())
                engine.add_object_file(llvm.ObjectFileRef.from_data(code))
                engine.finalize_object()
                self._loaded[signature] = _PROTOTYPE(engine.get_function_address(ENTRY)), engine
        return self._loaded[signature]

    def __call__(self, *arguments: Any) -> Any:
        kinds, words, layout = [], [], "="
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                if not argument.flags.c_contiguous:
                    raise TypeError(f"{self.function.__name__} needs C-contiguous arrays")
                kinds.append((argument.dtype.char, argument.ndim))
                words += [argument.__array_interface__["data"][0], *argument.shape]
                layout += "Q" * (1 + argument.ndim)
            else:
                kinds.append(("d" if isinstance(argument, float) else "q", 0))
                words.append(argument)
                layout += kinds[-1][0]
        entry, _ = self._loaded.get(tuple(kinds)) or self._load(tuple(kinds))
        out = (ctypes.c_int64 * 2)()
        if entry(out, ctypes.byref(out, 8), struct.pack(layout, *words)):
            raise RuntimeError(f"{self.function.__name__} failed")
        return out[0]


class VectorCode:
    """Explicit vector code, to be called from a kernel.

    The function runs once, at compile time, so its Python loops unroll. C-contiguous arrays reach
    it as `Memory` and integers as 64-bit `Value`. The call gives its integer result, or 0.
    """

    compiled_as = "vector code"

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self.function.__name__} can only be called from a kernel")


kernel, vector_code = Kernel, VectorCode
