"""Write outputs under temporary names and then rename them, so that a failed run leaves earlier results intact.

An output NAME is first written to its staging path, `.NAME.<random>.partial`, in the same folder. To publish is to
rename all of a run's staging paths to their final names. An output is a file or a store (a Zarr folder written by
bigfam). The `kind` of a store is the name of its format, such as "model" or "genotypes"; a file has the kind None.

A run that is killed cannot remove its staging paths. So inside `locked_prefix` they are listed in a journal, which is
the lock file of the output prefix (--out), and the next run with that prefix removes those left. Without file locks
there is no journal.
"""

import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from bigfam.errors import BigfamError
from bigfam.io.locks import locked
from bigfam.io.places import Place
from bigfam.io.remote import RemotePath
from bigfam.io.scratch import raise_if_temp_folder_full, scratch_file
from bigfam.io.stores.location import OTHER_ZARR_GROUP, kind_of
from bigfam.utils.urls import is_url
from bigfam.utils.warning_codes import WarningCode

_GENOTYPE_FILE_SUFFIXES = (".bed", ".pgen", ".bgen", ".vcf", ".bcf", ".gz")
# The name of a staging path. Group 1 is the output's final name.
_STAGING_NAME = re.compile(r"\.(.+)\.[0-9a-f]{8}\.partial", re.DOTALL)
# The open journal of the current run, or None outside `locked_prefix`. Each path in it ends with a zero byte.
_JOURNAL: ContextVar[BinaryIO | None] = ContextVar("journal", default=None)


def check_local(path: str | Path) -> None:
    """Refuse a URL as the name of an output that can only be written locally."""
    if is_url(str(path)):
        raise BigfamError(
            f"{path} is a URL, and only convert and --work-dir write to those. Write to a local path, then copy."
        )


def check_store_name(path: Place) -> None:
    """Refuse a name for a store if it is that of an existing file, or ends like that of a genotype file."""
    if path.name.endswith(_GENOTYPE_FILE_SUFFIXES) or (isinstance(path, Path) and path.is_file()):
        raise BigfamError(f"{path} names a file, and what is written here is a Zarr store. Give a new name in .zarr.")


def _check_replaceable(path: Path, kind: str | None) -> None:
    """Refuse to overwrite `path` with an output of another kind.

    A file may replace only a file. A store may replace only an empty folder, or a store of the same `kind`.
    """
    if kind:
        check_store_name(path)
    if path.is_dir() and (kind is None or any(path.iterdir())):
        existing_kind = kind_of(str(path))
        if kind is None or existing_kind != kind:
            is_store = existing_kind not in (None, OTHER_ZARR_GROUP)
            description = f"a bigfam {existing_kind} store" if is_store else "a folder that bigfam did not write"
            raise BigfamError(f"{path} is {description}, and would be lost. Choose another output name.")


def check_target(target: str | Path, kind: str | None = None) -> None:
    """Refuse a local output that cannot be written or must not be replaced, and create its parent folder."""
    path = Path(target)
    _check_replaceable(path, kind)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BigfamError(f"Cannot create {path.parent}: {error.strerror}. Choose another folder.") from None
    if not os.access(path.parent, os.W_OK):
        raise BigfamError(f"Cannot write in {path.parent}. Choose another folder.")


def _remove(path: Path) -> None:
    """Remove a file, a symbolic link or a folder, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


class Staging:
    """Files and stores that get their final names, one rename after another, once all of them are complete.

    Attributes:
        staging_paths: The staging path of each output, by its final path.
        outdated: Files of an earlier run that the caller lists here, to be removed once the new outputs are published.
    """

    def __init__(self) -> None:
        self.staging_paths: dict[Path, Path] = {}
        self.outdated: list[Path] = []
        self._kinds: dict[Path, str | None] = {}

    def add(self, target: str | Path, kind: str | None = None) -> Path:
        """Register an output that has passed `check_target`, and return the staging path to write it to."""
        target = Path(target)
        staging_path = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
        self.staging_paths[target] = staging_path
        self._kinds[target] = kind
        if journal := _JOURNAL.get():
            journal.write(os.fsencode(staging_path.absolute()) + b"\0")
        return staging_path

    def publish(self) -> None:
        """Rename every staging path to its final name, then remove the replaced stores and the outdated files."""
        # Check again: during a long run, someone may have created a folder with an output's name.
        for target, kind in self._kinds.items():
            _check_replaceable(target, kind)
        replaced_stores = []
        for target, staging_path in self.staging_paths.items():
            if target.is_dir():  # a rename cannot replace a folder that has contents, so move the old store first
                replaced_stores.append(target.rename(staging_path.with_suffix(".old")))
            staging_path.replace(target)
        for path in [*replaced_stores, *self.outdated]:
            _remove(path)


@contextmanager
def staging() -> Iterator[Staging]:
    """Yield a `Staging`. Publish its outputs if the `with` block succeeds, and remove them if it raises."""
    staged = Staging()
    try:
        yield staged
        staged.publish()
    except OSError as error:
        if not staged.staging_paths or error.errno is None:
            raise
        # Several outputs may be being written at once, and an error such as a full disk does not say which one failed.
        first_output, *other_outputs = staged.staging_paths
        raise_if_temp_folder_full(first_output, error)
        raise BigfamError(
            f"Cannot write {first_output}{' and the other outputs' if other_outputs else ''}: {error.strerror}. "
            "Earlier results are untouched. "
            "Free some space or choose another folder, and run again."
        ) from None
    finally:
        for staging_path in staged.staging_paths.values():
            _remove(staging_path)


@contextmanager
def atomic_file(target: Place) -> Iterator[BinaryIO]:
    """Yield a file open for writing, which appears as `target` (a path or URL) only if the `with` block succeeds."""
    if isinstance(target, RemotePath):
        # Write to local disk first. The file may not fit in memory, and fsspec would publish a partly written one.
        with scratch_file([]) as path:  # an empty temporary file
            with open(path, "wb") as file:
                yield file
            target.upload(path)
    else:
        check_target(target)
        with staging() as staged, open(staged.add(target), "wb") as file:
            yield file


def _undo_interrupted_write(staging_path: Path, folder: Path) -> None:
    """Remove a staging path that a killed run left, and restore the old store if that run had moved it away.

    `Staging.publish` moves an old store to the staging path with the suffix .old. It is restored if nothing has taken
    its place, and removed otherwise. `staging_path` was read from the journal and could be anything, so it is ignored
    unless it is named like a staging path and lies under `folder`.
    """
    name_match = _STAGING_NAME.fullmatch(staging_path.name)
    if not name_match or folder not in staging_path.parents:
        return
    _remove(staging_path)
    old_store, target = staging_path.with_suffix(".old"), staging_path.with_name(name_match[1])
    if old_store.is_dir() and target.exists():
        _remove(old_store)
    elif old_store.is_dir():
        old_store.rename(target)


@contextmanager
def locked_prefix(prefix: str, warn: Callable[[WarningCode, str], None]) -> Iterator[None]:
    """Lock an output prefix against other runs, and clean up after any earlier run that was killed.

    `warn` is called if the file system has no locks. The run then goes on without a lock, and cleans up nothing.
    """
    folder, name = os.path.split(prefix)
    lock_path = Path(folder, f".{name}.lock").absolute()
    with ExitStack() as stack:
        try:
            journal = stack.enter_context(locked(lock_path, wait=False, warn=warn))
        except BlockingIOError:
            raise BigfamError(f"Another run is writing {prefix}. Wait for it, or choose another --out.") from None
        if journal:
            journal.seek(0)
            for entry in journal.read().split(b"\0")[:-1]:
                _undo_interrupted_write(Path(os.fsdecode(entry)), lock_path.parent)
            journal.truncate(0)
        stack.callback(_JOURNAL.reset, _JOURNAL.set(journal))
        yield
