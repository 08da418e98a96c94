"""Files and folders under a URL, such as s3://bucket/cohort.zarr, accessed through fsspec.

bigfam's Zarr stores and work folders (--work-dir) use this so that a cluster needs no shared disk. Failed requests are
retried by fsspec's package for the protocol (s3fs for S3), not here.

An object store such as S3 has no real folders, only objects whose names contain slashes. Some other file systems of
fsspec do have folders. The code tells them apart by `async_impl`, which is true for object stores (and HTTP).
"""

import errno
import io
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from http import HTTPStatus
from pathlib import Path
from typing import Any, BinaryIO, Literal

from bigfam.errors import BigfamError
from bigfam.utils.urls import error_text, mask_secrets

_CREDENTIALS_ADVICE = "Check the keys, and their permissions for that location."
_NETWORK_ADVICE = "Check the endpoint and the network, and run again."
# The fields of an fsspec listing that change with a file's content: on S3, other clouds, disks and in zip archives.
_VERSION_FIELDS = ("size", "ETag", "etag", "mtime", "CRC")
# fsspec treats the first three as wildcards, which could match other people's objects. The last chains file systems.
_FSSPEC_SPECIAL_STRINGS = ("*", "?", "[", "::")
# Conditional deletes that are in progress at once. This is the size of botocore's pool of connections.
_CONCURRENT_DELETES = 10


class AccessRefusedError(BigfamError):
    """The server refused a request. S3 also does that for an absent object, if the reader may not list the bucket."""


def _explain(error: Exception) -> str:
    """Return the cause of a failed request and what to do about it, as the end of an error message."""
    if isinstance(error, PermissionError):  # the server's own message is left out, because it may quote an access key
        return f"access was refused. {_CREDENTIALS_ADVICE}"
    if "Credential" in type(error).__name__:
        return "no usable keys were found. Set them in the environment, here and on every worker."
    if isinstance(error, NotImplementedError):
        return "this kind of URL cannot be written or listed. Choose another, or a local path."
    return f"{error_text(error).rstrip('.')}. {_NETWORK_ADVICE}"


@lru_cache(maxsize=4)
def _cached_zip_file_system(url: str, cache_key: tuple[int, ...]) -> tuple[Any, str]:
    """Open a zip archive once for each `cache_key`. Otherwise fsspec would reread its directory for every member."""
    import fsspec

    return fsspec.core.url_to_fs(url)


def _file_system_of(url: str) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the URL's path in it."""
    import fsspec

    archive = url.partition("::")[2]
    if url.startswith("zip://") and os.path.isfile(archive):
        status = os.stat(archive)
        # Open the archive again if it has changed, or if this is a forked process.
        cache_key = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns, os.getpid())
        return _cached_zip_file_system(url, cache_key)
    return fsspec.core.url_to_fs(url)


@dataclass(frozen=True)
class RemotePath:
    """A file or folder under a URL, with the methods of `pathlib.Path` that Zarr stores need and some bulk operations.

    It holds only the URL, and no connection or access keys from the environment: each worker finds its own. Unless a
    method says otherwise, it raises FileNotFoundError for a file that does not exist, and BigfamError for any other
    failure.

    Attributes:
        url: The URL as the user gave it.
        relative_path: The path below `url`. It is kept apart from `url`, because in a chained URL such as
            `zip://::cohort.zip` the path comes before the archive's name.
    """

    url: str
    relative_path: str = ""

    def __str__(self) -> str:
        return f"{self.url.rstrip('/')}/{self.relative_path}" if self.relative_path else self.url

    def __truediv__(self, name: str) -> "RemotePath":
        return RemotePath(self.url, f"{self.relative_path}/{name}" if self.relative_path else name)

    @property
    def name(self) -> str:
        return str(self).rstrip("/").rpartition("/")[2]

    @property
    def parent(self) -> "RemotePath":
        return RemotePath(str(self).rstrip("/").rpartition("/")[0])

    def with_name(self, name: str) -> "RemotePath":
        return RemotePath(str(self).rstrip("/").removesuffix(self.name) + name)

    def resolve(self) -> "RemotePath":
        return self

    def mkdir(self, parents: bool = False, exist_ok: bool = False) -> None:
        """Do nothing: a folder is created when the first file is written in it."""

    def file_system_and_path(self) -> tuple[Any, str]:
        """Return the fsspec file system, and this file's path in it."""
        try:
            file_system, path = _file_system_of(self.url)
        except (ImportError, ValueError) as error:
            is_s3 = self.url.startswith(("s3://", "s3a://"))
            advice = "Run: pip install 'bigfam[s3]'" if is_s3 else "Install fsspec's package for it."
            raise BigfamError(f"Cannot open {self.url}: {error_text(error)}. {advice}") from None
        return file_system, "/".join(filter(None, [path.rstrip("/"), self.relative_path]))

    @contextmanager
    def _access(self, verb: str) -> Iterator[tuple[Any, str]]:
        """Yield the file system and the path. Report any failure but a missing file as "Cannot <verb> <URL>"."""
        try:
            file_system, path = self.file_system_and_path()
            file_system.invalidate_cache()  # other processes may have written since the last listing
            yield file_system, path
        except (BigfamError, MemoryError):
            raise
        except (FileNotFoundError, NotADirectoryError, KeyError):  # a zip archive raises KeyError for a missing member
            raise FileNotFoundError(errno.ENOENT, "No such object", mask_secrets(str(self))) from None
        except Exception as error:
            error_class = AccessRefusedError if isinstance(error, PermissionError) else BigfamError
            raise error_class(f"Cannot {verb} {self}: {_explain(error)}") from None

    def stamps(self) -> list[tuple[Any, ...]]:
        """Return each file's name and `_VERSION_FIELDS`, to detect changes under this folder; [] if listing fails."""
        if self.url.startswith(("http://", "https://")):  # fsspec would list these by following links in web pages
            return []
        with suppress(BigfamError, FileNotFoundError), self._access("list") as (file_system, path):
            file_system.invalidate_cache(path)
            listing = file_system.find(path, detail=True)
            return [(name, *(str(listing[name].get(key)) for key in _VERSION_FIELDS)) for name in sorted(listing)]
        return []

    def exists(self) -> bool:
        with self._access("read") as (file_system, path):
            return file_system.exists(path)

    is_file = exists

    def read_bytes(self) -> bytes:
        with self._access("read") as (file_system, path):
            return file_system.cat_file(path)

    def open(self, mode: Literal["rb"]) -> BinaryIO:
        """Download the whole file, and return it as a file in memory."""
        return io.BytesIO(self.read_bytes())

    def read_range(self, start: int, stop: int) -> bytes:
        """Return bytes `start:stop` of the file."""
        with self._access("read") as (file_system, path):
            data = file_system.cat_file(path, start=start, end=stop)
        return data[start:stop] if len(data) > stop - start else data  # some servers answer with the whole file

    def _write(self, send: Callable[[Any, str], None]) -> None:
        """Call `send(file_system, path)`. If the parent folder is missing, create it and call again."""
        with self._access("write") as (file_system, path):
            try:
                send(file_system, path)
            except FileNotFoundError:
                # On an object store `makedirs` would create the bucket too, even if its name is a typing error.
                bucket = path[: path.find("/", 1)]
                if not file_system.exists(bucket):
                    raise BigfamError(
                        f"Cannot write {self}: there is no bucket {bucket}. "
                        "Create it, or check the name and the endpoint."
                    ) from None
                file_system.makedirs(path.rpartition("/")[0], exist_ok=True)
                send(file_system, path)

    def write_bytes(self, data: Any) -> None:
        self._write(lambda file_system, path: file_system.pipe_file(path, memoryview(data).tobytes()))

    def upload(self, file: Path) -> None:
        """Copy a local file to this URL."""
        self._write(lambda file_system, path: file_system.put_file(str(file), path))

    def children(self) -> list[str]:
        """Return the sorted names of the files and folders in this folder, or [] if it does not exist."""
        with suppress(FileNotFoundError), self._access("list") as (file_system, path):
            entries = (entry.rstrip("/") for entry in file_system.ls(path, detail=False))
            return sorted(entry.rpartition("/")[2] for entry in entries if entry != path)
        return []

    def _listing(self) -> dict[str, dict[str, Any]]:
        """Return fsspec's details of every file under this folder, by relative path; {} if it does not exist."""
        with suppress(FileNotFoundError), self._access("list") as (file_system, path):
            listing = file_system.find(path, detail=True).items()
            # The web consoles of object stores represent an empty folder by an object whose name ends in a slash.
            return {name[len(path) + 1 :]: details for name, details in listing if not name.endswith("/")}
        return {}

    def sizes(self) -> dict[str, int]:
        """Return the size in bytes of every file under this folder, by relative path; {} if it does not exist.

        If this is itself a file, its key is "".
        """
        return {name: details["size"] for name, details in self._listing().items()}

    def copy_files(self, names: Sequence[str], target: "RemotePath", new_names: Sequence[str] | None = None) -> None:
        """Copy files to another folder of the same file system. An object store copies them on the server."""
        new_names = new_names or names
        with target._access("write") as (file_system, target_path):
            path = self.file_system_and_path()[1]
            try:
                file_system.copy([f"{path}/{name}" for name in names], [f"{target_path}/{name}" for name in new_names])
            except (NotImplementedError, FileNotFoundError):  # it cannot copy, or the target's folders do not exist yet
                for name, new_name in zip(names, new_names, strict=True):
                    (target / new_name).write_bytes((self / name).read_bytes())

    def etags(self) -> dict[str, str | None]:
        """Return the ETag, S3's hash of the content, of every file under this folder; None where there is none."""
        return {name: details.get("ETag") for name, details in self._listing().items()}

    def remove_if_unchanged(self, etags: dict[str, str | None]) -> None:
        """Remove files from this folder, but leave any whose content has changed since `etags` returned these ETags.

        S3 tests that in the same request as it deletes (If-Match). Other file systems, and S3 servers that do not
        implement the condition, delete regardless.
        """
        if not hasattr(self.file_system_and_path()[0], "call_s3"):
            self.remove_files(list(etags))
            return

        def remove(name: str) -> None:
            with suppress(FileNotFoundError), (self / name)._access("delete") as (file_system, path):
                bucket, key, _ = file_system.split_path(path)
                try:
                    file_system.call_s3("delete_object", Bucket=bucket, Key=key, IfMatch=etags[name] or "*")
                except OSError as error:
                    status = getattr(error.__cause__, "response", {}).get("ResponseMetadata", {}).get("HTTPStatusCode")
                    if status == HTTPStatus.NOT_IMPLEMENTED:
                        self.remove_files([name])
                    elif status not in (HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT):
                        raise

        with ThreadPoolExecutor(_CONCURRENT_DELETES) as pool:
            list(pool.map(remove, etags))

    def remove_files(self, names: Sequence[str]) -> None:
        """Remove the named files from this folder, and ignore any that do not exist."""
        with self._access("delete in") as (file_system, path):
            files = [f"{path}/{name}" for name in names]
            if files and file_system.async_impl:  # an object store deletes many files with one request
                with suppress(FileNotFoundError):
                    # S3 reports a refused key inside a successful reply, and s3fs then merely omits it from its result.
                    if unconfirmed := set(files) - set(map(str, file_system.rm(files) or ())):
                        file_system.invalidate_cache()
                        if remaining := unconfirmed.intersection(file_system.find(path)):
                            name = min(remaining)[len(path) + 1 :]
                            raise BigfamError(f"Cannot delete {self / name}: access was refused. {_CREDENTIALS_ADVICE}")
                    return
            for file in files:
                with suppress(FileNotFoundError):
                    file_system.rm(file)

    def remove_if_empty(self) -> None:
        """Remove this folder if it is empty. Do nothing on an object store."""
        with suppress(BigfamError), self._access("delete") as (file_system, path), suppress(OSError):
            if not file_system.async_impl:
                file_system.rmdir(path)

    def real_folders(self) -> list["RemotePath"]:
        """Return this folder and all its subfolders, the deepest first. An object store has none."""
        with self._access("list") as (file_system, path):
            walk = () if file_system.async_impl else file_system.walk(path, topdown=False)
            return [self / folder[len(path) + 1 :] if folder != path else self for folder, _, _ in walk]

    def check_output_url(self) -> None:
        """Refuse to write under a URL that contains a password, a query, or characters special to fsspec."""
        if mask_secrets(self.url) != self.url:
            raise BigfamError(
                f"{self.url} holds a password or a query, which would reach logs and workers. "
                "Leave it out, and set the keys in the environment."
            )
        for special in _FSSPEC_SPECIAL_STRINGS:
            if special in self.url:
                raise BigfamError(f"Cannot write {self}: fsspec gives {special} a meaning. Choose a name without it.")

    def is_bucket(self) -> bool:
        """Return whether this is a whole bucket of an object store."""
        with self._access("open") as (file_system, path):
            return file_system.async_impl and "/" not in path

    def check_writable(self, report_as: "RemotePath | None" = None) -> None:
        """Write, list, read and delete a small file in this folder, so that a missing permission fails a run early.

        Errors in writing and reading name `report_as`, if it is given, in place of this folder.
        """
        self.check_output_url()
        probe = self / f".probe-{secrets.token_hex(4)}"
        try:
            probe.write_bytes(b"bigfam")
            self.children()
            probe.read_bytes()
        except BigfamError as error:
            raise BigfamError(str(error).replace(str(probe), str(report_as or self))) from None
        self.remove_files([probe.name])
