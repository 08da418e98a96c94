"""Provide the `@kernel` and `@vector_code` decorators, and cache and load the kernels' machine code.

A *kernel* is a Python function that Numba compiles just in time (JIT), on its first call with given argument types. The
machine code is saved on disk. Later processes load it through llvmlite, the small library beneath Numba, and call it
through ctypes, which lets other Python threads run meanwhile. *Vector code* is a part of a kernel that is written as
operations on several numbers at once (see `VectorCode`).

Numba has a cache of its own, but importing Numba and loading from that cache takes 0.8 s and 100 MB in every process, a
third of a typical run.

Producing such standalone machine code (`compiler.py`) depends on Numba's private compiler. So before a process compiles
anything, it compiles and runs a small function with a known answer. If that check fails, kernels are called through
Numba's public interface instead (`dispatch.py`), and nothing is cached.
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

# For each argument, its NumPy dtype character and its number of dimensions, 0 for a scalar.
Signature = tuple[tuple[str, int], ...]

# The name of the one function that each file of machine code exports, and its C type:
# int32 entry(int64 *result, char *packed_arguments). It returns 0 on success.
ENTRY = "bigfam_entry"
_ENTRY_TYPE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.POINTER(ctypes.c_int64), ctypes.c_char_p)
_CHECKSUM_BYTES = 32  # a cache file starts with the SHA-256 digest of the rest
_LOAD_LOCK = threading.Lock()  # one thread at a time compiles or loads a kernel
_NOTES: list[str] = []  # the messages that `notes` returns


@cache
def cache_folder() -> Path:
    """Return the folder that holds the machine code for this version of the kernels on this processor.

    Its name is a hash of the kernels' source files, the llvmlite version and the processor. Different versions and
    different nodes of a cluster can therefore share the parent folder. That is $BIGFAM_CACHE_DIR if set, and otherwise
    `bigfam` in the user's cache folder.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    platform = repr((llvmlite.__version__, llvm.get_process_triple(), target.CPU, target.FEATURE_FLAGS))
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("BIGFAM_CACHE_DIR") or Path(user_cache, "bigfam")
    return Path(root, hashlib.sha256(sources + platform.encode()).hexdigest()[:24])


def notes() -> list[str]:
    """Return messages about the kernels for a run's log. There are none unless `_loader_works` found a failure."""
    return list(_NOTES)


def _pack_arguments(arguments: tuple[Any, ...]) -> tuple[Signature, bytes]:
    """Return the signature of the arguments, and the arguments as 64-bit words for the entry function.

    A number takes one word: a Python float as float64 ("d"), and an integer or bool as int64 ("q"). An array is passed
    as its address and then its shape.
    """
    signature, words, struct_format = [], [], "="
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not argument.flags.c_contiguous:
                raise TypeError("a kernel needs C-contiguous arrays")
            signature.append((argument.dtype.char, argument.ndim))
            words += [address_of(argument), *argument.shape]
            struct_format += "Q" * (1 + argument.ndim)
        else:
            dtype_char = "d" if isinstance(argument, float) else "q"
            signature.append((dtype_char, 0))
            words.append(argument)
            struct_format += dtype_char
    return tuple(signature), struct.pack(struct_format, *words)


class _MachineCode:
    """A compiled kernel, loaded from an object file. `engine` owns the memory of the code, so it must stay alive."""

    def __init__(self, object_file: bytes) -> None:
        self.engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target.machine())
        self.engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
        self.engine.finalize_object()
        if not (address := self.engine.get_function_address(ENTRY)):
            raise RuntimeError(f"the machine code has no function named {ENTRY}")
        self.entry = _ENTRY_TYPE(address)

    def __call__(self, arguments: tuple[Any, ...], packed_arguments: bytes) -> int:
        """Run the kernel. `arguments` is not used here; the fallback in `_load` needs it, and is called alike."""
        result = ctypes.c_int64()
        if self.entry(result, packed_arguments):
            raise RuntimeError("a kernel failed")
        return result.value


def _known_answer(table: np.ndarray, out: np.ndarray, scale: float, shift: int) -> int:
    """Do some arbitrary arithmetic that involves two arrays, their shapes, a float, an integer and a result."""
    for row in range(table.shape[0]):
        out[row] = table[row, table.shape[1] - 1] * scale + shift
    return table.shape[0] - shift


@cache
def _loader_works() -> bool:
    """Return whether `_known_answer` compiles, loads and gives the right answer. Log a warning if it does not."""
    table, out, shift = np.arange(6, dtype=np.int32).reshape(2, 3), np.zeros(2), 2**40  # the shift needs over 32 bits
    arguments = (table, out, 0.5, shift)
    signature, packed_arguments = _pack_arguments(arguments)
    try:
        from bigfam.kernels.compiler import compile_kernel

        result = _MachineCode(compile_kernel(_known_answer, signature, ENTRY))(arguments, packed_arguments)
        if result == 2 - shift and out.tolist() == [shift + 1, shift + 2.5]:
            return True
        cause = "it gave a wrong answer"
    except Exception as error:  # a new Numba could fail in any way, and its public interface may still work
        first_line = str(error).partition("\n")[0]
        cause = f"{type(error).__name__}: {first_line}"
    _NOTES.append(
        f"The kernel loader failed its check with this Numba ({cause}), so kernels run through Numba's public "
        "dispatch. Results are the same, but every run compiles again. Upgrade bigfam, or use an earlier Numba."
    )
    logging.getLogger("bigfam").warning(_NOTES[-1])
    return False


def read_cache(path: Path) -> bytes | None:
    """Return the compiled code cached at `path`, or None if it is absent, unreadable or fails its checksum."""
    with suppress(OSError):
        content = path.read_bytes()
        checksum, object_file = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(object_file).digest() == checksum:
            return object_file
    return None


def write_cache(path: Path, object_file: bytes) -> None:
    """Save compiled code with its checksum. It is renamed into place, so that no process reads a partial file."""
    temporary = path.with_name(f".{secrets.token_hex(8)}")
    with suppress(OSError):  # without a writable cache, each process compiles for itself
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_bytes(hashlib.sha256(object_file).digest() + object_file)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def _with_python_integers(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Convert bools and NumPy integers to int, so that the fallback sees the same types as the machine code would."""
    return tuple(argument if isinstance(argument, np.ndarray | float) else int(argument) for argument in arguments)


def _load(function: Callable[..., Any], signature: Signature, arguments: tuple[Any, ...]) -> Callable[..., int]:
    """Return a kernel as a callable of (arguments, packed arguments): cached, newly compiled, or the fallback."""
    name = f"{function.__module__}.{function.__name__}"
    path = cache_folder() / f"{name}-{hashlib.sha256(repr(signature).encode()).hexdigest()[:8]}"
    if object_file := read_cache(path):
        return _MachineCode(object_file)
    if _loader_works():
        from bigfam.kernels.compiler import compile_kernel

        object_file = compile_kernel(function, signature, ENTRY)
        write_cache(path, object_file)
        return _MachineCode(object_file)
    from bigfam.kernels.dispatch import public_dispatcher

    dispatcher = public_dispatcher(function, _with_python_integers(arguments))
    return lambda arguments, _: dispatcher(*_with_python_integers(arguments)) or 0


class Kernel:
    """A function that is compiled to machine code on first use. Write `@kernel` above the function.

    Its arguments are C-contiguous arrays and numbers, passed by position. It cannot allocate, so the caller passes in
    the arrays for results and for scratch space. Indexes are not checked against the bounds. Called from Python, it
    returns an integer, which is 0 if the function returns nothing. It may call other kernels and vector code.
    """

    compiled_as = "kernel"  # read by `dispatch.with_compiled_callees`

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._by_signature: dict[Signature, Callable[..., int]] = {}

    def __call__(self, *arguments: Any) -> Any:
        signature, packed_arguments = _pack_arguments(arguments)
        if signature not in self._by_signature:
            with _LOAD_LOCK:
                if signature not in self._by_signature:  # another thread may have loaded it meanwhile
                    self._by_signature[signature] = _load(self.function, signature, arguments)
        return self._by_signature[signature](arguments, packed_arguments)


class VectorCode:
    """A function that generates instructions on several numbers at once. Write `@vector_code` above the function.

    Only a kernel can call it. The Python function runs only while that kernel is compiled, and its operations become
    part of the kernel; `vector.py` explains this. C-contiguous arrays reach it as `vector.Memory`, and integers as
    64-bit `vector.Value`. In the kernel, the call evaluates to the function's integer result, or to 0 if it has none.
    """

    compiled_as = "vector code"  # read by `dispatch.with_compiled_callees`

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self.function.__name__} can only be called from a kernel")


kernel = Kernel
vector_code = VectorCode
