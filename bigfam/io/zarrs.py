"""Zarr groups in xarray's layout. The only module that tells zarr-python 2 from 3."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.cohort import Samples, Variants, encode, text_array
from bigfam.errors import BigfamError
from bigfam.io.atomic import FORMAT_KEY
from bigfam.model import Arrays
from bigfam.version import __version__

VERSION_KEY = "bigfam_format_version"
# Raise a version only together with a migration from the one before, and a stored sample in the tests.
FORMAT_VERSIONS = {"genotypes": 1, "covariance": 1, "model": 1, "whitened": 1}
_SAMPLE_NAMES = ("sample_id", "sample_family_id", "sample_paternal_id", "sample_maternal_id")
_CHUNK_ELEMENTS = 2**21


def file_system(location: str) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the path in it."""
    import fsspec

    try:
        return fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:
        raise BigfamError(f"Cannot open {location}: {error}. Install fsspec's package for it.") from None


def read_json(location: str, name: str) -> dict[str, Any] | None:
    """Return one of a store's metadata files, or None if it has none of that name."""
    try:
        if "://" not in location:
            return json.loads(Path(location, name).read_bytes())
        system, path = file_system(location)
        return json.loads(system.cat_file(f"{path}/{name}"))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except json.JSONDecodeError:
        raise BigfamError(f"{location} is damaged: {name} is not JSON. Copy the store again.") from None


def kind_of(location: str) -> str | None:
    """Return a bigfam format's name, "foreign" for another Zarr group, or None."""
    if kind := (read_json(location, ".zattrs") or {}).get(FORMAT_KEY):
        return kind
    return "foreign" if read_json(location, ".zgroup") or read_json(location, "zarr.json") else None


def store_at(location: str) -> Any:
    """Return what zarr and xarray open for a path or URL."""
    if "://" not in location:
        return str(Path(location).resolve())
    system, path = file_system(location)
    return path if "local" in system.protocol else location


def _is_zarr_3() -> bool:
    import zarr

    return int(zarr.__version__.split(".")[0]) >= 3


def create_group(path: Path, kind: str, attributes: Mapping[str, Any]) -> Any:
    """Start a Zarr format 2 group that carries its kind and format version."""
    import zarr

    options: dict[str, Any] = {"zarr_format": 2} if _is_zarr_3() else {}
    group = zarr.open_group(str(path), mode="a", **options)
    marks = {FORMAT_KEY: kind, VERSION_KEY: FORMAT_VERSIONS[kind], "bigfam_version": __version__}
    group.attrs.put({**attributes, **marks})
    return group


def create_array(
    group: Any, name: str, dims: tuple[str, ...], shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any
) -> Any:
    """Create an array. Only text is compressed: calls and scores hardly shrink."""
    import numcodecs

    is_text = np.dtype(dtype) == object
    codec = numcodecs.Zstd(1) if is_text else None
    # With a fill value, xarray would read that value as missing.
    shared = {"shape": shape, "chunks": tuple(max(size, 1) for size in chunks), "fill_value": None}
    labels = {"_ARRAY_DIMENSIONS": list(dims)}
    if _is_zarr_3():
        kind, every_chunk = str if is_text else dtype, {"write_empty_chunks": True}
        return group.create_array(
            name, dtype=kind, compressors=codec, attributes=labels, config=every_chunk, **shared
        )
    extra = {"object_codec": numcodecs.VLenUTF8()} if is_text else {}
    array = group.create_dataset(name, dtype=dtype, compressor=codec, **shared, **extra)
    array.attrs.put(labels)
    return array


def write_arrays(group: Any, arrays: Arrays) -> None:
    for name, (dims, values) in arrays.items():
        pieces = max(-(-values.size // _CHUNK_ELEMENTS), 1)
        chunks = (-(-len(values) // pieces), *values.shape[1:])
        array = create_array(group, name, dims, values.shape, chunks, values.dtype)
        for first in range(0, len(values) if values.size else 0, max(chunks[0], 1)):
            array[first : first + chunks[0]] = values[first : first + chunks[0]]


@contextmanager
def reading(location: str) -> Iterator[None]:
    """Report whatever goes wrong inside zarr or its codecs as a damaged store."""
    try:
        yield
    except (BigfamError, MemoryError):
        raise
    except Exception as error:
        raise BigfamError(
            f"{location} is damaged or incomplete ({type(error).__name__}: {error}). Copy or make it again."
        ) from None


def refuse_pickles(location: str, name: str) -> None:
    """Decoding a pickle runs code, and stores get passed around."""
    description = read_json(location, f"{name}/.zarray") or {}
    codecs = [*(description.get("filters") or []), description.get("compressor") or {}]
    if any(codec.get("id") == "pickle" for codec in codecs):
        raise BigfamError(f"{location}: {name} is stored as a pickle, which is unsafe. Save it as text.")


class Stored:
    """One of bigfam's stores, open for reading."""

    def __init__(self, location: str, kind: str) -> None:
        import zarr

        self.location = location
        self.attributes = read_json(location, ".zattrs") or {}
        if self.attributes.get(FORMAT_KEY) != kind:
            raise BigfamError(f"{location} is not a bigfam {kind} store. Check the path.")
        if self.attributes.get(VERSION_KEY) != FORMAT_VERSIONS[kind]:
            raise BigfamError(
                f"{location} has format version {self.attributes.get(VERSION_KEY)}, and this release reads "
                f"version {FORMAT_VERSIONS[kind]}. Upgrade bigfam."
            )
        with reading(location):
            self.group: Any = zarr.open_group(store_at(location), mode="r")

    def array(self, name: str) -> Any:
        """Return a lazy array. Zarr would read a lost chunk as zeros, so they are counted first."""
        refuse_pickles(self.location, name)
        with reading(self.location):
            array = self.group[name]
            if array.size and array.nchunks_initialized != array.nchunks:
                raise LookupError(f"chunks of {name} are missing")
        return array

    def load(self, leave: tuple[str, ...] = ()) -> Arrays:
        """Read every array that the store lists, except those in `leave`."""
        arrays: Arrays = {}
        with reading(self.location):
            for name in self.attributes["arrays"]:
                if name not in leave:
                    array = self.array(name)
                    values = array[...]
                    if values.dtype.kind in "OTU":
                        values = text_array(values).reshape(values.shape)
                    arrays[name] = (tuple(array.attrs["_ARRAY_DIMENSIONS"]), values)
        return arrays


def write_store(path: Path, kind: str, attributes: Mapping[str, Any], arrays: Arrays) -> Any:
    """Write arrays as a store that lists them, so that a lost one is noticed. Returns the group."""
    group = create_group(path, kind, {**attributes, "arrays": list(arrays)})
    write_arrays(group, arrays)
    return group


def sample_arrays(samples: Samples) -> Arrays:
    columns = (samples.iid, samples.fid, samples.father, samples.mother)
    return {n: (("samples",), c) for n, c in zip(_SAMPLE_NAMES, columns, strict=True) if c is not None}


def samples_from(arrays: Arrays) -> Samples:
    return Samples(
        arrays["sample_id"][1], *(arrays[n][1] if n in arrays else None for n in _SAMPLE_NAMES[1:])
    )


def variant_arrays(variants: Variants) -> Arrays:
    codes, names = encode(variants.contig)
    return {
        "contig_id": (("contigs",), text_array(names)),
        "variant_contig": (("variants",), codes.astype(np.int32)),
        "variant_position": (("variants",), variants.position),
        "variant_id": (("variants",), variants.id),
        "variant_allele": (("variants", "alleles"), np.column_stack([variants.ref, variants.alt])),
    }


def variants_from(arrays: Arrays) -> Variants:
    names, contig, position, ids, alleles = (
        arrays[name][1]
        for name in ("contig_id", "variant_contig", "variant_position", "variant_id", "variant_allele")
    )
    return Variants(names[contig], position, ids, alleles[:, 0], alleles[:, 1])
