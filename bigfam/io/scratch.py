"""Temporary files and folders, and what to say when there is no room for them."""

import errno
import secrets
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from bigfam.errors import BigfamError
from bigfam.io.places import Place, make_folder, remove_tree
from bigfam.io.remote import RemotePath

FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PREFIX = "bigfam-"


def _new_folder(parent: Place | None) -> Place:
    if isinstance(parent, RemotePath):
        folder = parent / f"{_PREFIX}{secrets.token_hex(8)}"
        make_folder(folder)
        return folder
    if parent:
        make_folder(parent)
    return Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent and parent.resolve()))


class TemporaryFolder:
    """A folder that is removed when nothing refers to it; `tempfile`'s would give a ResourceWarning for that."""

    def __init__(self, parent: Place | None = None) -> None:
        self.path = _new_folder(parent)
        weakref.finalize(self, remove_tree, self.path)


def check_room(path: Place, error: OSError) -> None:
    """Name the system's temporary folder if that is what filled up: the user never chose it."""
    if not isinstance(path, Path):
        return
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
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=_PREFIX, ignore_cleanup_errors=True))
            path = Path(folder, path.name)
            with open(path, "wb") as file:
                file.writelines(pieces)
            yield path
        except OSError as error:
            check_room(path, error)
            raise
