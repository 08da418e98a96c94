"""A stored array that is read when it is sliced: directly if bigfam laid it out, and otherwise by zarr-python."""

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
from bigfam.io.stores.location import has_file, read_file, read_json, reading


def _outer(indexes: Iterable[np.ndarray]) -> tuple[Any, ...]:
    """Index every combination, by slices where that is possible."""
    axes = list(indexes)
    if all((np.diff(index) == 1).all() for index in axes):
        return tuple(slice(index[0], index[-1] + 1) for index in axes)
    return np.ix_(*axes)


@dataclass(frozen=True)
class StoredArray:
    """`chunks` is the shape that one file holds. `token` tells checkpoints which store it is."""

    location: str
    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    token: str

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def _whole_key(self, key: Any) -> tuple[Any, ...]:
        key = key if isinstance(key, tuple) else (key,)
        return (*key, *[slice(None)] * (self.ndim - len(key)))

    def _wanted(self, key: Any) -> list[np.ndarray]:
        return [np.arange(size)[part] for size, part in zip(self.shape, self._whole_key(key), strict=True)]

    def _numbers(self, wanted: list[np.ndarray]) -> Iterator[tuple[int, ...]]:
        """Yield the place in the grid of each file that holds some of what is wanted."""
        axes = (np.bincount(index.reshape(-1) // size) for index, size in zip(wanted, self.chunks, strict=True))
        return product(*(np.flatnonzero(counts).tolist() for counts in axes))

    def __getitem__(self, key: Any) -> np.ndarray:
        """Index each axis with a slice or a number. A lost file is an error, where zarr-python would fill it in."""
        raise NotImplementedError


class DirectArray(StoredArray):
    """Its metadata is exactly what bigfam writes."""

    def _chunk(self, numbers: tuple[int, ...]) -> np.ndarray:
        data: Any = read_file(self.location, f"{self.name}/{'.'.join(map(str, numbers))}")
        if self.dtype != object:
            return np.frombuffer(data, dtype=self.dtype).reshape(self.chunks)
        for codec in reversed(layout.text_codecs()):
            data = codec.decode(data)
        return data.reshape(self.chunks)

    def __getitem__(self, key: Any) -> np.ndarray:
        wanted = self._wanted(key)
        axes = [divmod(index.reshape(-1), size) for index, size in zip(wanted, self.chunks, strict=True)]
        out = np.empty([index.size for index in wanted], dtype=self.dtype)
        with reading(self.location):
            for numbers in self._numbers(wanted):
                masks = [chunk == number for (chunk, _), number in zip(axes, numbers, strict=True)]
                inside = (offset[mask] for (_, offset), mask in zip(axes, masks, strict=True))
                out[_outer(map(np.flatnonzero, masks))] = self._chunk(numbers)[_outer(inside)]
        return out.reshape([size for index in wanted for size in index.shape])


@dataclass(frozen=True)
class LibraryArray(StoredArray):
    """Any valid Zarr array. A file's name is `prefix`, then its place in the grid, joined by `separator`."""

    prefix: tuple[str, ...]
    separator: str

    def absent(self, key: Any = slice(None)) -> list[str]:
        """Return the chunks or shards of a selection that have no file."""
        names = (self.separator.join([*self.prefix, *map(str, at)]) for at in self._numbers(self._wanted(key)))
        with reading(self.location):
            return [f"{self.name}/{name}" for name in names if not has_file(self.location, f"{self.name}/{name}")]

    def lost(self, name: str) -> BigfamError:
        return BigfamError(
            f"{self.location} is incomplete: it lacks {name}. Copy it again, with write_empty_chunks=True if "
            "zarr or xarray makes the copy."
        )

    def opened(self) -> Any:
        """Return it as zarr-python has it, which reads an absent file as the fill value."""
        return _zarr_array(self.location, self.name)

    def __getitem__(self, key: Any) -> np.ndarray:
        if absent := self.absent(key):
            raise self.lost(absent[0])
        wanted = self._wanted(key)
        if not all(index.size for index in wanted):
            return np.empty([size for index in wanted for size in index.shape], dtype=self.dtype)
        # zarr-python takes no backward step.
        with reading(self.location):
            box = np.asarray(self.opened()[tuple(slice(int(i.min()), int(i.max()) + 1) for i in wanted)])
        chosen = box[_outer(index.reshape(-1) - index.min() for index in wanted)]
        return chosen.reshape([size for index in wanted for size in index.shape])


def _zarr_array(location: str, name: str) -> Any:
    import zarr

    place = as_place(location) / name
    if not isinstance(place, RemotePath):
        return zarr.open_array(f"{location}/{name}", mode="r")
    system, path = place.located()
    if hasattr(zarr, "create_array"):
        return zarr.open_array(system.get_mapper(path), mode="r")
    return zarr.open_array(zarr.storage.FSStore(path, fs=system, mode="r"), mode="r")  # type: ignore[attr-defined]


def read_metadata(location: str, name: str) -> dict[str, Any] | None:
    """Return an array's metadata in either format, or None if the store has no such array."""
    return read_json(location, f"{name}/.zarray") or read_json(location, f"{name}/zarr.json")


def array_attributes(location: str, name: str, metadata: dict[str, Any]) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the names of an array's dimensions, and its attributes."""
    older = metadata.get("zarr_format") == 2
    attributes = (read_json(location, f"{name}/.zattrs") if older else metadata.get("attributes")) or {}
    dims = attributes.get(layout.DIMENSIONS_KEY) or metadata.get("dimension_names")
    if not dims:
        raise BigfamError(f"{location} does not name the dimensions of {name}. Copy or make it again.")
    return tuple(dims), attributes


def library_array(location: str, name: str, metadata: dict[str, Any], token: str = "") -> LibraryArray:
    import zarr

    if "pickle" in json.dumps([metadata.get(key) for key in ("filters", "compressor", "codecs")]):
        raise BigfamError(f"{location} holds {name} as a pickle, which could run code. Store it as text or numbers.")
    if metadata.get("zarr_format") == 3 and not hasattr(zarr, "create_array"):
        raise BigfamError(f"{location} is Zarr format 3, which zarr {zarr.__version__} cannot read. Upgrade zarr.")
    with reading(location):
        array = _zarr_array(location, name)
        keys = metadata.get("chunk_key_encoding", {"name": "v2"})
        prefix, usual = (("c",), "/") if keys["name"] == "default" else ((), metadata.get("dimension_separator") or ".")
        chunks, separator = (
            getattr(array, "shards", None) or array.chunks,
            keys.get("configuration", {}).get("separator"),
        )
    return LibraryArray(location, name, array.shape, chunks, array.dtype, token, prefix, separator or usual)


def open_array(location: str, name: str, metadata: dict[str, Any], token: str) -> StoredArray:
    if metadata.get("zarr_format") == 2 and isinstance(metadata.get("dtype"), str):
        with reading(location):
            described = tuple(metadata["shape"]), tuple(metadata["chunks"]), np.dtype(metadata["dtype"])
        if described[2].kind in "biufO" and described[2].isnative and metadata == layout.array_metadata(*described):
            return DirectArray(location, name, *described, token)
    return library_array(location, name, metadata, token)
