"""bigfam's own stores: Zarr format 2 groups in xarray's layout.

They are read and written here chunk by chunk, without the zarr package. That package reads a
lost chunk as zeros, and importing it and writing a model through it takes 0.6 s.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.errors import BigfamError
from bigfam.io.atomic import FORMAT_KEY
from bigfam.model import Arrays
from bigfam.version import __version__

VERSION_KEY = "bigfam_format_version"
# Raise a version only together with a migration from the one before, and a stored sample in the tests.
FORMAT_VERSIONS = {"genotypes": 1, "covariance": 1, "model": 1, "whitened": 1, "values": 1}
DIMENSIONS_KEY = "_ARRAY_DIMENSIONS"
_CHUNK_ELEMENTS = 2**20
_TEXT_CODECS = {"filters": [{"id": "vlen-utf8"}], "compressor": {"id": "zstd", "level": 1}}


def file_system(location: str) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the path in it."""
    import fsspec

    try:
        return fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:
        raise BigfamError(f"Cannot open {location}: {error}. Install fsspec's package for it.") from None


def _read_file(location: str, name: str) -> bytes:
    if "://" not in location:
        return Path(location, name).read_bytes()
    system, path = file_system(location)
    return system.cat_file(f"{path.rstrip('/')}/{name}")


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
            return dict(json.loads(_read_file(location, name)))
        except (FileNotFoundError, NotADirectoryError):
            return None


def kind_of(location: str) -> str | None:
    """Return a bigfam format's name, "foreign" for another Zarr group, or None."""
    if kind := (read_json(location, ".zattrs") or {}).get(FORMAT_KEY):
        return kind
    return "foreign" if read_json(location, ".zgroup") or read_json(location, "zarr.json") else None


def _codecs(description: Mapping[str, Any]) -> list[Any]:
    """Return an array's codecs, in the order of encoding."""
    settings = [*(description.get("filters") or []), *filter(None, [description.get("compressor")])]
    if not settings:
        return []
    if any(codec["id"] == "pickle" for codec in settings):
        raise TypeError("an array is stored as a pickle, which could run code")
    import numcodecs

    return [numcodecs.get_codec(dict(codec)) for codec in settings]


def refuse_pickles(location: str, name: str) -> None:
    with reading(location):
        _codecs(read_json(location, f"{name}/.zarray") or {})


def _write_json(path: Path, content: Mapping[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, indent=1, allow_nan=False), encoding="ascii")


def describe_array(
    path: Path, dims: tuple[str, ...], shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any
) -> None:
    """Write an array's metadata. Only text is compressed: calls and scores hardly shrink."""
    codecs = _TEXT_CODECS if np.dtype(dtype) == object else {"filters": None, "compressor": None}
    layout = {"shape": list(map(int, shape)), "chunks": [max(int(size), 1) for size in chunks], "order": "C"}
    # With a fill value, xarray would read that value as missing.
    _write_json(
        path / ".zarray", {"zarr_format": 2, "dtype": np.dtype(dtype).str, "fill_value": None} | layout | codecs
    )
    _write_json(path / ".zattrs", {DIMENSIONS_KEY: list(dims)})


def write_strip(path: Path, number: int, values: np.ndarray, chunks: tuple[int, ...]) -> None:
    """Write the chunks of one strip of rows, of an array with one or two dimensions."""
    path.mkdir(parents=True, exist_ok=True)
    is_text = values.dtype == object
    pieces = {f"{number}": values}
    if values.ndim == 2:
        starts = enumerate(range(0, values.shape[1], chunks[1]))
        pieces = {f"{number}.{at}": values[:, first : first + chunks[1]] for at, first in starts}
    for name, piece in pieces.items():
        chunk: Any = np.full(chunks, "" if is_text else 0, dtype=values.dtype)
        chunk[tuple(map(slice, piece.shape))] = piece
        for codec in _codecs(_TEXT_CODECS) if is_text else []:
            chunk = codec.encode(chunk)
        (path / name).write_bytes(chunk)


def write_store(path: Path, kind: str, attributes: Mapping[str, Any], arrays: Arrays) -> None:
    """Write a group with its kind and format version. It lists `arrays`, so that a lost one is noticed."""
    marks = {FORMAT_KEY: kind, VERSION_KEY: FORMAT_VERSIONS[kind], "bigfam_version": __version__}
    _write_json(path / ".zgroup", {"zarr_format": 2})
    _write_json(path / ".zattrs", marks | {**attributes, "arrays": list(arrays)})
    for name, (dims, values) in arrays.items():
        height = max(-(-len(values) // (values.size // _CHUNK_ELEMENTS + 1)), 1)
        describe_array(path / name, dims, values.shape, (height, *values.shape[1:]), values.dtype)
        for first in range(0, len(values), height):
            write_strip(path / name, first // height, values[first : first + height], (height, *values.shape[1:]))


def _outer(indexes: Iterable[np.ndarray]) -> tuple[Any, ...]:
    """Index every combination, by slices where that is possible."""
    axes = list(indexes)
    if all((np.diff(index) == 1).all() for index in axes):
        return tuple(slice(index[0], index[-1] + 1) for index in axes)
    return np.ix_(*axes)


@dataclass(frozen=True)
class StoredArray:
    """An array that is read when it is sliced. `token` tells checkpoints which store it is."""

    location: str
    name: str
    description: dict[str, Any]
    token: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.description["shape"])

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(self.description["chunks"])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.description["dtype"])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def _chunk(self, numbers: tuple[int, ...]) -> np.ndarray:
        name = self.description.get("dimension_separator", ".").join(map(str, numbers))
        data: Any = _read_file(self.location, f"{self.name}/{name}")
        for codec in reversed(_codecs(self.description)):
            data = codec.decode(data)
        flat = data if self.dtype == object else np.frombuffer(data, dtype=self.dtype)
        return flat.reshape(self.chunks, order=self.description["order"])

    def __getitem__(self, key: Any) -> np.ndarray:
        """Index each axis with a slice or a number."""
        key = key if isinstance(key, tuple) else (key,)
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        wanted = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        axes = [divmod(index.reshape(-1), size) for index, size in zip(wanted, self.chunks, strict=True)]
        out = np.empty([index.size for index in wanted], dtype=self.dtype)
        with reading(self.location):
            for numbers in product(*(np.flatnonzero(np.bincount(chunk)).tolist() for chunk, _ in axes)):
                masks = [chunk == number for (chunk, _), number in zip(axes, numbers, strict=True)]
                inside = (offset[mask] for (_, offset), mask in zip(axes, masks, strict=True))
                out[_outer(map(np.flatnonzero, masks))] = self._chunk(numbers)[_outer(inside)]
        return out.reshape([size for index in wanted for size in index.shape])


class Stored:
    """One of bigfam's stores, open for reading."""

    def __init__(self, location: str, kind: str) -> None:
        self.location = location if "://" in location else str(Path(location).resolve())
        self.attributes = read_json(location, ".zattrs") or {}
        if self.attributes.get(FORMAT_KEY) != kind:
            raise BigfamError(f"{location} is not a bigfam {kind} store. Check the path.")
        if self.attributes.get(VERSION_KEY) != FORMAT_VERSIONS[kind]:
            raise BigfamError(
                f"{location} has format version {self.attributes.get(VERSION_KEY)}, and this release reads "
                f"version {FORMAT_VERSIONS[kind]}. Upgrade bigfam."
            )

    def _metadata(self, name: str) -> dict[str, Any]:
        with reading(self.location):
            return json.loads(_read_file(self.location, name))

    def array(self, name: str) -> StoredArray:
        return StoredArray(self.location, name, self._metadata(f"{name}/.zarray"), self.attributes.get("token", ""))

    def load(self, leave: tuple[str, ...] = ()) -> Arrays:
        """Read the arrays that the store lists, except those whose names start with one of `leave`."""
        return {
            name: (tuple(self._metadata(f"{name}/.zattrs")[DIMENSIONS_KEY]), self.array(name)[:])
            for name in self.attributes["arrays"]
            if not name.startswith(leave)
        }
