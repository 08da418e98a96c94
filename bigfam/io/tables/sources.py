"""Read the bytes of a user's file, decompressed, even if it is a pipe that can be read only once.

This is the lowest layer under the readers of text files. gzip, bzip2, xz and Zstandard are recognised by their first
bytes, not by the file's name. BGZF is the blocked gzip that bgzip writes.
"""

import bz2
import gzip
import importlib
import lzma
import os
import re
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

from bigfam.errors import BigfamError
from bigfam.io.scratch import scratch_file
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode

# Bytes in each piece that `read_bytes` yields. Chosen by judgement: larger pieces mean less overhead in Python, and
# more memory for the cells that are split from one piece.
PIECE_BYTES = 2**17
# The empty block that ends every complete BGZF file.
BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
# The function that opens each compression format, by a regular expression for the file's first bytes.
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# Compressed bytes given to Zstandard at a time. It is small to bound memory, as they can expand about 30,000-fold.
_ZSTD_INPUT_BYTES = 2**11


@dataclass
class _ReadingContext:
    """What the readers of one run share.

    Attributes:
        monitor: The run's reporter of progress and warnings. It receives the warnings about files.
        cleanup: Removes the temporary copies of pipes at the end of the run.
        pipe_copies: The temporary copy of each pipe that has been read, by the pipe's path.
    """

    monitor: Monitor
    cleanup: ExitStack
    pipe_copies: dict[str, Path] = field(default_factory=dict)


_CONTEXT: ContextVar[_ReadingContext | None] = ContextVar("reading_context", default=None)


@contextmanager
def reading_context(monitor: Monitor) -> Iterator[None]:
    """Within the `with` block, send warnings about files to `monitor`, and let a pipe be read more than once."""
    with ExitStack() as stack:
        stack.callback(_CONTEXT.reset, _CONTEXT.set(_ReadingContext(monitor, stack)))
        yield


def warn(code: WarningCode, message: str) -> None:
    """Send a warning to the monitor of the current `reading_context`, or to a default monitor outside one."""
    context = _CONTEXT.get()
    monitor = context.monitor if context else Monitor()
    monitor.warn(code, message)


def import_extra(module: str, path: str | Path) -> ModuleType:
    """Import an optional dependency that is needed to read `path`, or raise and say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise BigfamError(f"Reading {path} needs {module}. Run: pip install {module}") from None


def _as_regular_file(path: str | Path, stack: ExitStack) -> str | Path:
    """Return the path of a regular file as it is. Copy a pipe to a temporary file, once, and return that."""
    if os.path.isfile(path):
        return path
    context = _CONTEXT.get() or _ReadingContext(Monitor(), stack)
    if str(path) not in context.pipe_copies:
        with open(path, "rb") as pipe:
            pieces = iter(lambda: pipe.read(PIECE_BYTES), b"")
            context.pipe_copies[str(path)] = context.cleanup.enter_context(scratch_file(pieces))
    return context.pipe_copies[str(path)]


def is_truncated_bgzf(file: BinaryIO) -> bool:
    """Return whether a file starts as BGZF but lacks the final empty block. Leave the file at its start.

    A BGZF file that is truncated between two blocks is still valid gzip, so decompression alone would not notice.
    """
    head = file.read(len(BGZF_END))
    is_bgzf = head[:4] == BGZF_END[:4] and head[12:14] == b"BC"
    file.seek(max(file.seek(0, os.SEEK_END) - len(BGZF_END), 0))
    is_truncated = is_bgzf and file.read() != BGZF_END
    file.seek(0)
    return is_truncated


def _decompress_zstd(file: BinaryIO, zstandard: Any) -> Iterator[bytes]:
    """Yield a Zstandard file's content in pieces, and raise EOFError if it is damaged or truncated.

    The library's own stream reader is not used, because it accepts a file that ends in the middle of a frame.
    """
    frame_decoder, buffer = None, b""
    for data in iter(lambda: file.read(_ZSTD_INPUT_BYTES), b""):
        while data:
            frame_decoder = frame_decoder or zstandard.ZstdDecompressor().decompressobj()
            try:
                buffer += frame_decoder.decompress(data)
            except zstandard.ZstdError:
                raise EOFError from None
            data, frame_decoder = (frame_decoder.unused_data, None) if frame_decoder.eof else (b"", frame_decoder)
        n_ready = len(buffer) - len(buffer) % PIECE_BYTES
        yield from (buffer[start : start + PIECE_BYTES] for start in range(0, n_ready, PIECE_BYTES))
        buffer = buffer[n_ready:]
    if frame_decoder:
        raise EOFError
    if buffer:
        yield buffer


def read_bytes(path: str | Path) -> Generator[bytes, None, None]:
    """Yield a file's content in pieces, decompressed if it is gzip, bzip2, xz or Zstandard."""
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(open(_as_regular_file(path, stack), "rb"))
            if is_truncated_bgzf(file):
                raise EOFError
            head = file.peek(10)[:10]
            if head.startswith(_ZSTD_MAGIC):
                yield from _decompress_zstd(file, import_extra("zstandard", path))
            else:
                stream = next((opener(file) for magic, opener in _DECOMPRESSORS.items() if re.match(magic, head)), file)
                yield from iter(lambda: stream.read(PIECE_BYTES), b"")
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        # gzip and bz2 report damaged data as an OSError without an error number.
        if not isinstance(error, OSError) or error.errno is None:
            raise BigfamError(f"{path} is compressed, and damaged or cut short. Copy it again.") from None
        raise BigfamError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
