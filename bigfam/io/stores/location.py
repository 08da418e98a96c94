"""Read the files and attributes of a Zarr store, in format 2 or 3, and identify which kind of store it is.

The kinds that bigfam writes are "genotypes", "model" (a fitted PCA), "covariance", "whitened" (standardised
genotypes without the correlation between relatives) and "values" (real numbers in place of calls, as from a Gaussian
simulation).

Throughout, `location` is the path or URL of the store. A store in a local zip archive has a `zip://` URL.
"""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.places import as_place
from bigfam.io.remote import AccessRefusedError, RemotePath
from bigfam.utils.urls import error_text

# The group attribute that holds the kind of a store written by bigfam, such as "genotypes" or "model".
FORMAT_KEY = "bigfam_format"
# The value of that attribute while a store under a URL is being replaced (see `publishing.py`).
UNFINISHED = "unfinished"
# What `kind_of` returns for a Zarr group that bigfam did not write.
OTHER_ZARR_GROUP = "foreign"
_ZIP_MAGIC = b"PK\3\4"


def store_location(name: str) -> str:
    """If `name` is a local zip archive, judged by its first bytes, return the URL of the store in it; else `name`."""
    if not os.path.isfile(name):
        return name
    with byte_matrix.open_input(name) as file:
        if file.read(len(_ZIP_MAGIC)) != _ZIP_MAGIC:
            return name
    with reporting_damage(name), zipfile.ZipFile(name) as archive:
        members = [member.rpartition("/") for member in archive.namelist() if not member.startswith("__MACOSX")]
    zarr_folders = sorted({folder for folder, _, file in members if file in (".zgroup", "zarr.json")}, key=len)
    # The archive holds one store if all folders with Zarr metadata lie under the one with the shortest path.
    if not zarr_folders or any(not f"{path}/".startswith(f"{zarr_folders[0]}/".lstrip("/")) for path in zarr_folders):
        raise BigfamError(
            f"{name} is a zip archive, and does not hold one Zarr store. Unpack it, and give what it holds."
        )
    return f"zip://{zarr_folders[0]}::{os.path.abspath(name)}"


def content_fingerprint(location: str, array: str) -> str:
    """Return a hash of the names, sizes and times or ETags of an array's files, or "" if they cannot be listed.

    It changes when any program writes to the array, and so keeps a later run from reusing results of the old values.
    """
    place = as_place(location) / array
    stamps = place.stamps() if isinstance(place, RemotePath) else byte_matrix.stamps_under(place)
    return hashlib.sha256(repr(stamps).encode()).hexdigest()[:32] if stamps else ""


def read_file(location: str, name: str) -> bytes:
    """Return the content of a file, given by its path within the store."""
    return (as_place(location) / name).read_bytes()


def has_file(location: str, name: str) -> bool:
    """Return whether a file, given by its path within the store, exists."""
    return (as_place(location) / name).is_file()


@contextmanager
def reporting_damage(location: str) -> Iterator[None]:
    """Turn a failure to read or decode a store, other than lack of memory, into a BigfamError that names the store."""
    try:
        yield
    except (BigfamError, MemoryError):
        raise
    except PermissionError as error:
        raise BigfamError(
            f"Access to a file of {location} was refused ({error_text(error)}). Get permission to read and list it. "
            "Zarr may leave out a chunk whose values are all 0, and only a listing tells that from a forbidden file."
        ) from None
    except Exception as error:
        raise BigfamError(
            f"{location} is damaged, incomplete or out of reach ({error_text(error)}). Copy or make it again."
        ) from None


def _hides_absent_files(location: str) -> bool:
    """Return whether a store may be read but not listed. S3 then refuses a request for a file that does not exist."""
    with suppress(AccessRefusedError):
        RemotePath(location).children()
        return False
    for name in (".zgroup", "zarr.json"):
        with suppress(AccessRefusedError, FileNotFoundError):
            return bool(read_file(location, name))
    return False


def read_json(location: str, name: str) -> dict[str, Any] | None:
    """Return the content of one of a store's metadata files, or None if that file does not exist."""
    with reporting_damage(location):
        try:
            return dict(json.loads(read_file(location, name)))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except AccessRefusedError:
            if _hides_absent_files(location):
                return None
            raise


def group_attributes(location: str) -> dict[str, Any] | None:
    """Return a Zarr group's attributes, or None if there is no group. Refuse a store that is being replaced."""
    attributes = read_json(location, ".zattrs")
    if attributes and attributes.get(FORMAT_KEY) == UNFINISHED:
        raise BigfamError(
            f"{location} is being written, or the run that wrote it was stopped. Wait for that run, or run "
            "bigfam convert again."
        )
    if attributes and FORMAT_KEY in attributes:
        return attributes
    if format_3_metadata := read_json(location, "zarr.json"):
        return format_3_metadata.get("attributes") or {}
    return (attributes or {}) if read_json(location, ".zgroup") else None


def kind_of(location: str) -> str | None:
    """Return the kind of a bigfam store, `OTHER_ZARR_GROUP` for any other Zarr group, or None if there is no group."""
    attributes = group_attributes(location)
    return None if attributes is None else attributes.get(FORMAT_KEY) or OTHER_ZARR_GROUP
