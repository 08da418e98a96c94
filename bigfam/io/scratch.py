"""Temporary files and folders, and what to say when there is no room for them."""

import errno
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from bigfam.errors import BigfamError

FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PREFIX = "bigfam-"


def temporary_folder(parent: Path | None = None) -> "tempfile.TemporaryDirectory[str]":
    """Return a folder that is removed when nothing refers to it."""
    if parent:
        parent.mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryDirectory(prefix=_PREFIX, dir=parent and parent.resolve(), ignore_cleanup_errors=True)


def check_room(path: Path, error: OSError) -> None:
    """Name the system's temporary folder if that is what filled up: the user never chose it."""
    folder = Path(tempfile.gettempdir()).resolve()
    inside = any(own.name.startswith(_PREFIX) and own.parent == folder for own in path.resolve().parents)
    if inside and error.errno in FULL:
        raise BigfamError(
            f"The temporary folder {folder} is full. Set TMPDIR to one with more room; in Python, work_dir takes "
            "the packed genotypes."
        ) from None


@contextmanager
def scratch_file(pieces: Iterable[Any]) -> Iterator[Path]:
    """Yield a file that holds the pieces."""
    with ExitStack() as stack:
        path = Path(tempfile.gettempdir(), _PREFIX, "scratch")
        try:
            with open(path := Path(stack.enter_context(temporary_folder()), path.name), "wb") as file:
                file.writelines(pieces)
        except OSError as error:
            check_room(path, error)
            raise
        yield path
