"""Arrays of a Zarr store that are read lazily, when they are sliced.

Zarr divides an array into a grid of chunks with one file each (in format 3, one file may be a shard of several chunks).
An array with exactly the metadata that bigfam writes is read directly, which avoids the slow import of zarr-python.
Any other array, such as one that another program has copied, is read through zarr-python.

In both cases, a slice that needs a missing chunk file is an error. zarr-python alone would silently return the fill
value, which turns an incomplete copy into wrong genotypes. Throughout, `location` is the path or URL of the store, and
`name` is the array's name in it.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from bigfam.errors import BigfamError
from bigfam.io.places import as_place
from bigfam.io.remote import RemotePath
from bigfam.io.stores import layout
from bigfam.io.stores.location import has_file, read_file, read_json, reporting_damage


def _outer_index(indexes: Iterable[np.ndarray]) -> tuple[Any, ...]:
    """Return the equivalent of `np.ix_(*indexes)`, as slices if the indexes are consecutive on every axis."""
    axes = list(indexes)
    if all((np.diff(index) == 1).all() for index in axes):
        return tuple(slice(index[0], index[-1] + 1) for index in axes)
    return np.ix_(*axes)


def _result_shape(indexes: list[np.ndarray]) -> list[int]:
    """Return the shape of a selection. An axis that was indexed by an integer is dropped, as in NumPy."""
    return [size for index in indexes for size in index.shape]


@dataclass(frozen=True)
class StoredArray:
    """A lazily read array of a store.

    Attributes:
        chunks: The shape of the part of the array that one file holds.
        token: The random ID that bigfam gave the store when writing it, or "". It enters the hashes by which
            checkpoints are found, so that results from an earlier store at the same location are not reused.
    """

    location: str
    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    token: str

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def _axis_indexes(self, key: Any) -> list[np.ndarray]:
        """Return the indexes that `key` selects on each axis. An integer gives an array with no dimensions."""
        key = key if isinstance(key, tuple) else (key,)
        full_key = (*key, *[slice(None)] * (self.ndim - len(key)))
        return [np.arange(size)[part] for size, part in zip(self.shape, full_key, strict=True)]

    def _chunk_coordinates(self, indexes: list[np.ndarray]) -> Iterator[tuple[int, ...]]:
        """Yield the position in the chunk grid of each file that holds some of the selected elements."""
        counts = (np.bincount(index.reshape(-1) // size) for index, size in zip(indexes, self.chunks, strict=True))
        return product(*(np.flatnonzero(axis_counts).tolist() for axis_counts in counts))

    def __getitem__(self, key: Any) -> np.ndarray:
        """Read a selection, given by a slice or an integer for each axis."""
        raise NotImplementedError


class DirectArray(StoredArray):
    """An array with exactly the metadata that bigfam writes, read without zarr-python."""

    def _read_chunk(self, coordinates: tuple[int, ...]) -> np.ndarray:
        """Read one chunk. Numbers are stored uncompressed; text has to be decoded."""
        data: Any = read_file(self.location, f"{self.name}/{'.'.join(map(str, coordinates))}")
        if self.dtype != object:
            return np.frombuffer(data, dtype=self.dtype).reshape(self.chunks)
        for codec in reversed(layout.text_codecs()):
            data = codec.decode(data)
        return data.reshape(self.chunks)

    def __getitem__(self, key: Any) -> np.ndarray:
        indexes = self._axis_indexes(key)
        # For each axis: the chunk that each selected index falls in, and its offset within that chunk.
        axes = [divmod(index.reshape(-1), size) for index, size in zip(indexes, self.chunks, strict=True)]
        out = np.empty([index.size for index in indexes], dtype=self.dtype)
        with reporting_damage(self.location):
            for coordinates in self._chunk_coordinates(indexes):
                masks = [chunk == coordinate for (chunk, _), coordinate in zip(axes, coordinates, strict=True)]
                offsets = (offset[mask] for (_, offset), mask in zip(axes, masks, strict=True))
                out[_outer_index(map(np.flatnonzero, masks))] = self._read_chunk(coordinates)[_outer_index(offsets)]
        return out.reshape(_result_shape(indexes))


@dataclass(frozen=True)
class ZarrPythonArray(StoredArray):
    """Any valid Zarr array, read through zarr-python.

    The name of a chunk file is the parts of `prefix` and then the chunk's coordinates, all joined by `separator`:
    usually "0.1" in Zarr format 2 and "c/0/1" in format 3.
    """

    prefix: tuple[str, ...]
    separator: str

    def missing_chunks(self, key: Any = slice(None)) -> list[str]:
        """Return the names of the chunk or shard files that a selection needs and that do not exist."""
        names = (
            f"{self.name}/{self.separator.join([*self.prefix, *map(str, coordinates)])}"
            for coordinates in self._chunk_coordinates(self._axis_indexes(key))
        )
        with reporting_damage(self.location):
            return [name for name in names if not has_file(self.location, name)]

    def missing_chunk_error(self, name: str) -> BigfamError:
        return BigfamError(
            f"{self.location} is incomplete: it lacks {name}. Copy it again, with write_empty_chunks=True if "
            "zarr or xarray makes the copy."
        )

    def open_unchecked(self) -> Any:
        """Return zarr-python's own array, which reads a missing chunk as the fill value."""
        return _open_with_zarr_python(self.location, self.name)

    def __getitem__(self, key: Any) -> np.ndarray:
        if missing_names := self.missing_chunks(key):
            raise self.missing_chunk_error(missing_names[0])
        indexes = self._axis_indexes(key)
        if not all(index.size for index in indexes):
            return np.empty(_result_shape(indexes), dtype=self.dtype)
        # zarr-python refuses slices with a negative step, so read the bounding box and select from that.
        bounds = tuple(slice(int(index.min()), int(index.max()) + 1) for index in indexes)
        with reporting_damage(self.location):
            bounding_box = np.asarray(self.open_unchecked()[bounds])
        values = bounding_box[_outer_index(index.reshape(-1) - index.min() for index in indexes)]
        return values.reshape(_result_shape(indexes))


def _open_with_zarr_python(location: str, name: str) -> Any:
    """Open an array read-only with zarr-python 2 or 3."""
    import zarr

    place = as_place(location) / name
    if not isinstance(place, RemotePath):
        return zarr.open_array(f"{location}/{name}", mode="r")
    file_system, path = place.file_system_and_path()
    if hasattr(zarr, "create_array"):  # zarr-python 3
        # Without the format it would ask for the other one's metadata too, which a server may refuse as absent.
        is_format_2 = read_json(location, f"{name}/.zarray") is not None
        return zarr.open_array(file_system.get_mapper(path), mode="r", zarr_format=2 if is_format_2 else 3)
    # By default, zarr-python 2 takes any failure to read a chunk for its absence, and returns the fill value.
    store = zarr.storage.FSStore(path, fs=file_system, mode="r", exceptions=(KeyError,))  # type: ignore[attr-defined]
    return zarr.open_array(store, mode="r")


def read_metadata(location: str, name: str) -> dict[str, Any] | None:
    """Return an array's metadata in Zarr format 2 or 3, or None if the store has no such array."""
    return read_json(location, f"{name}/.zarray") or read_json(location, f"{name}/zarr.json")


def array_attributes(location: str, name: str, metadata: dict[str, Any]) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the names of an array's dimensions, and its attributes."""
    is_format_2 = metadata.get("zarr_format") == 2
    attributes = (read_json(location, f"{name}/.zattrs") if is_format_2 else metadata.get("attributes")) or {}
    dims = attributes.get(layout.DIMENSIONS_KEY) or metadata.get("dimension_names")
    if not dims:
        raise BigfamError(f"{location} does not name the dimensions of {name}. Copy or make it again.")
    return tuple(dims), attributes


def zarr_python_array(location: str, name: str, metadata: dict[str, Any], token: str = "") -> ZarrPythonArray:
    """Open an array to be read through zarr-python. Refuse a pickled one, since reading it could run code."""
    import zarr

    if "pickle" in json.dumps([metadata.get(key) for key in ("filters", "compressor", "codecs")]):
        raise BigfamError(f"{location} holds {name} as a pickle, which could run code. Store it as text or numbers.")
    if metadata.get("zarr_format") == 3 and not hasattr(zarr, "create_array"):
        raise BigfamError(f"{location} is Zarr format 3, which zarr {zarr.__version__} cannot read. Upgrade zarr.")
    with reporting_damage(location):
        array = _open_with_zarr_python(location, name)
        key_encoding = metadata.get("chunk_key_encoding", {"name": "v2"})
        is_format_3_naming = key_encoding["name"] == "default"
        prefix = ("c",) if is_format_3_naming else ()
        default_separator = "/" if is_format_3_naming else metadata.get("dimension_separator") or "."
        separator = key_encoding.get("configuration", {}).get("separator") or default_separator
        file_shape = getattr(array, "shards", None) or array.chunks
    return ZarrPythonArray(location, name, array.shape, file_shape, array.dtype, token, prefix, separator)


def open_array(location: str, name: str, metadata: dict[str, Any], token: str) -> StoredArray:
    """Open an array for direct reading if its metadata is exactly bigfam's, and otherwise through zarr-python."""
    if metadata.get("zarr_format") == 2 and isinstance(metadata.get("dtype"), str):
        with reporting_damage(location):
            shape, chunks, dtype = tuple(metadata["shape"]), tuple(metadata["chunks"]), np.dtype(metadata["dtype"])
        if dtype.kind in "biufO" and dtype.isnative and metadata == layout.array_metadata(shape, chunks, dtype):
            return DirectArray(location, name, shape, chunks, dtype, token)
    return zarr_python_array(location, name, metadata, token)
