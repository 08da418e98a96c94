"""Kernels: compiled by Numba on first use, then run from cached machine code.

Numba's own cache would do, but importing Numba and loading from it takes 0.8 s and 100 MB in
every process, a third of a typical run. Machine code loads through llvmlite alone, and a call
through ctypes releases the GIL.

That rests on Numba's private compiler. So a process that compiles first checks it against
a known answer, and if the check fails, calls Numba's public dispatchers instead and caches nothing.
"""

import ctypes
import hashlib
import logging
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
from bigfam.kernels.layout import address_of

# Each argument is a dtype and a number of dimensions, 0 for a scalar.
Signature = tuple[tuple[str, int], ...]

ENTRY = "bigfam_entry"
# A status, from where to put the result and the address of the arguments.
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.POINTER(ctypes.c_int64), ctypes.c_char_p)
_DIGEST = 32
_LOCK = threading.Lock()
_NOTES: list[str] = []


@cache
def cache_folder() -> Path:
    """Return the folder for this source code on this processor; nodes of a cluster may share its parent."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    identity = repr((llvmlite.__version__, llvm.get_process_triple(), target.CPU, target.FEATURE_FLAGS))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("BIGFAM_CACHE_DIR") or Path(home, "bigfam")
    return Path(root, hashlib.sha256(sources + identity.encode()).hexdigest()[:24])


def notes() -> list[str]:
    """Return what a run's log should say of its kernels: nothing, unless the loader had to be given up."""
    return list(_NOTES)


def _packed(arguments: tuple[Any, ...]) -> tuple[Signature, bytes]:
    """Return the arguments' kinds, and the arguments as 64-bit words: a number, or an address and a shape."""
    kinds, words, layout = [], [], "="
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not argument.flags.c_contiguous:
                raise TypeError("a kernel needs C-contiguous arrays")
            kinds.append((argument.dtype.char, argument.ndim))
            words += [address_of(argument), *argument.shape]
            layout += "Q" * (1 + argument.ndim)
        else:
            kinds.append(("d" if isinstance(argument, float) else "q", 0))
            words.append(argument)
            layout += kinds[-1][0]
    return tuple(kinds), struct.pack(layout, *words)


class _MachineCode:
    def __init__(self, code: bytes) -> None:
        self.engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target.machine())
        self.engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self.engine.finalize_object()
        if not (address := self.engine.get_function_address(ENTRY)):
            raise RuntimeError("the machine code has no entry")
        self.entry = _PROTOTYPE(address)

    def __call__(self, arguments: tuple[Any, ...], words: bytes) -> int:
        result = ctypes.c_int64()
        if self.entry(result, words):
            raise RuntimeError("a kernel failed")
        return result.value


def _known_answer(table: np.ndarray, out: np.ndarray, scale: float, shift: int) -> int:
    for row in range(table.shape[0]):
        out[row] = table[row, table.shape[1] - 1] * scale + shift
    return table.shape[0] - shift


@cache
def _loader_works() -> bool:
    """Send arrays, their shapes, both kinds of number and a result through the compiler and the loader."""
    arguments = (np.arange(6, dtype=np.int32).reshape(2, 3), np.zeros(2), 0.5, 2**40)
    signature, words = _packed(arguments)
    try:
        from bigfam.kernels.compiler import compile_kernel

        result = _MachineCode(compile_kernel(_known_answer, signature, ENTRY))(arguments, words)
        if result == 2 - 2**40 and arguments[1].tolist() == [2**40 + 1, 2**40 + 2.5]:
            return True
        cause = "it gave a wrong answer"
    except Exception as error:  # whatever a new Numba does, the public way may still work
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    _NOTES.append(
        f"The kernel loader failed its check with this Numba ({cause}), so kernels run through Numba's public "
        "dispatch. Results are the same, but every run compiles again. Upgrade bigfam, or use an earlier Numba."
    )
    logging.getLogger("bigfam").warning(_NOTES[-1])
    return False


def _cached(path: Path) -> bytes | None:
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
            return stored[_DIGEST:]
    return None


def _keep(path: Path, code: bytes) -> None:
    aside = path.with_name(f".{secrets.token_hex(8)}")
    with suppress(OSError):  # without a writable cache, each process compiles for itself
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            aside.write_bytes(hashlib.sha256(code).digest() + code)
            aside.replace(path)
        finally:
            aside.unlink(missing_ok=True)


def _as_numba_takes(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(a if isinstance(a, np.ndarray | float) else int(a) for a in arguments)


def _load(function: Callable[..., Any], signature: Signature, arguments: tuple[Any, ...]) -> Callable[..., int]:
    name = f"{function.__module__}.{function.__name__}"
    path = cache_folder() / f"{name}-{hashlib.sha256(repr(signature).encode()).hexdigest()[:8]}"
    if code := _cached(path):
        return _MachineCode(code)
    if _loader_works():
        from bigfam.kernels.compiler import compile_kernel

        code = compile_kernel(function, signature, ENTRY)
        _keep(path, code)
        return _MachineCode(code)
    from bigfam.kernels.dispatch import public_dispatcher

    dispatcher = public_dispatcher(function, _as_numba_takes(arguments))
    return lambda arguments, _: dispatcher(*_as_numba_takes(arguments)) or 0


class Kernel:
    """A loop over C-contiguous arrays and numbers. It allocates nothing, and returns an integer or nothing."""

    compiled_as = "kernel"

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._loaded: dict[Signature, Callable[..., int]] = {}

    def __call__(self, *arguments: Any) -> Any:
        signature, words = _packed(arguments)
        if signature not in self._loaded:
            with _LOCK:
                if signature not in self._loaded:
                    self._loaded[signature] = _load(self.function, signature, arguments)
        return self._loaded[signature](arguments, words)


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
