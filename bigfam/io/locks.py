"""Locks that the system releases when their process dies. Without flock, as on Windows, every lock is granted."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def _take(file: BinaryIO, wait: bool) -> None:
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))
    except BlockingIOError:
        raise
    except (ImportError, OSError):
        return


def _is_at(file: BinaryIO, path: Path) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    return False


@contextmanager
def locked(path: Path, wait: bool) -> Iterator[BinaryIO]:
    """Hold a file, and remove it afterwards. Unless told to `wait`, raise BlockingIOError if another process has it."""
    while True:
        with open(path, "a+b", buffering=0) as file:
            _take(file, wait)
            if not _is_at(file, path):  # its holder removed it in the meantime
                continue
            try:
                yield file
            finally:
                with suppress(OSError):
                    path.unlink()
            return
