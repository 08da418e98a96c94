"""A store's files and attributes, by path or by URL, in either Zarr format."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bigfam.errors import BigfamError

FORMAT_KEY = "bigfam_format"


def is_url(location: str) -> bool:
    return "://" in location


def file_system(location: str, name: str = "") -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the path of `name` under it.

    The name is joined afterwards, as in `zip://::cohort.zip` the path comes first.
    """
    import fsspec

    try:
        system, path = fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:
        raise BigfamError(f"Cannot open {location}: {error}. Install fsspec's package for it.") from None
    return system, "/".join(filter(None, [path.rstrip("/"), name]))


def read_file(location: str, name: str) -> bytes:
    if not is_url(location):
        return Path(location, name).read_bytes()
    system, path = file_system(location, name)
    try:
        return system.cat_file(path)
    except KeyError:  # an archive's way to say it
        raise FileNotFoundError(name) from None


def has_file(location: str, name: str) -> bool:
    if not is_url(location):
        return Path(location, name).is_file()
    system, path = file_system(location, name)
    return system.exists(path)


@contextmanager
def reading(location: str) -> Iterator[None]:
    """Report whatever goes wrong inside a store or its codecs as damage."""
    try:
        yield
    except (BigfamError, MemoryError):
        raise
    except Exception as error:
        raise BigfamError(
            f"{location} is damaged, incomplete or out of reach ({type(error).__name__}: {error}). "
            "Copy or make it again."
        ) from None


def read_json(location: str, name: str) -> dict[str, Any] | None:
    """Return one of a store's metadata files, or None if it has none of that name."""
    with reading(location):
        try:
            return dict(json.loads(read_file(location, name)))
        except (FileNotFoundError, NotADirectoryError):
            return None


def group_attributes(location: str) -> dict[str, Any] | None:
    """Return a Zarr group's attributes, or None if there is no group."""
    attributes = read_json(location, ".zattrs")
    if attributes and FORMAT_KEY in attributes:
        return attributes
    if newer := read_json(location, "zarr.json"):
        return newer.get("attributes") or {}
    return (attributes or {}) if read_json(location, ".zgroup") else None


def kind_of(location: str) -> str | None:
    """Return a bigfam format's name, "foreign" for another Zarr group, or None."""
    attributes = group_attributes(location)
    return None if attributes is None else attributes.get(FORMAT_KEY) or "foreign"
