"""The packed genotype store: Zarr format 2, with `call_packed` in uncompressed chunks.

The chunks are read and written as plain files, which lets a task fetch only the rows and
samples that it needs, and turns a lost chunk into an error instead of zeros.
"""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.cohort import Cohort, Variants
from bigfam.errors import BigfamError
from bigfam.io import raw, zarrs
from bigfam.io.stream import Stream
from bigfam.kernels.layout import BLOCK, row_bytes

_CALLS = "call_packed"
_CHUNK_WIDTH = 16384
_CHUNK_BYTES = 2**22


@dataclass(frozen=True)
class StoreSource:
    """`owner` keeps a temporary folder alive for as long as this process needs it."""

    location: str
    token: str
    n_samples: int
    chunks: tuple[int, int]
    owner: Any = field(default=None, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.location, self.token, self.n_samples, self.chunks)

    def _read_chunk(self, name: str, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        width, location = self.chunks[1], f"{self.location}/{_CALLS}/{name}"
        if "://" not in location:
            return raw.read_rows(location, 0, width, rows, start, stop)
        system, path = zarrs.file_system(location)
        first, last = int(rows.min()), int(rows.max()) + 1
        with zarrs.reading(self.location):
            data = system.cat_file(path, start=first * width, end=last * width)
            return np.frombuffer(data, dtype=np.uint8).reshape(last - first, width)[rows - first, start:stop]

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        height, width = self.chunks
        out = np.empty((len(rows), stop - start), dtype=np.uint8)
        chunk = rows // height
        for first, last in pairwise([*np.flatnonzero(np.diff(chunk, prepend=-1)), len(rows)]):
            for left in range(start - start % width, stop, width):
                a, b = max(start, left), min(stop, left + width)
                name = f"{chunk[first]}.{left // width}"
                out[first:last, a - start : b - start] = self._read_chunk(
                    name, rows[first:last] % height, a - left, b - left
                )
        return out


def write_calls(
    path: Path, stream: Stream, origin: str, advance: Callable[[int], None], owner: Any = None
) -> Cohort:
    """Write the chunks of a stream, in bounded memory. `describe` makes them a complete store."""
    size = row_bytes(len(stream.samples))
    across = -(-size // _CHUNK_WIDTH)
    width = -(-size // across)
    height = BLOCK * int(np.clip(_CHUNK_BYTES // (BLOCK * width), 1, 8))
    pending = np.zeros((height, across * width), dtype=np.uint8)
    (path / _CALLS).mkdir(parents=True)

    def flush(index: int, n_rows: int) -> None:
        for column in range(across):
            chunk = np.ascontiguousarray(pending[:n_rows, column * width : (column + 1) * width])
            (path / _CALLS / f"{index}.{column}").write_bytes(chunk.data)

    parts, done = [], 0
    for variants, packed in stream.batches:
        parts.append(variants)
        while len(packed):
            at = done % height
            count = min(len(packed), height - at)
            pending[at : at + count, :size], packed = packed[:count], packed[count:]
            done += count
            if done % height == 0:
                flush(done // height - 1, height)
        advance(len(variants))
    if done == 0:
        raise BigfamError(f"{origin} has no variants. Check that it is the right file.")
    height = min(height, done)
    if done % height:
        pending[done % height :] = 0
        flush(done // height, height)
    elif done < len(pending):
        flush(0, done)
    source = StoreSource(
        str(path.resolve()), secrets.token_hex(16), len(stream.samples), (height, width), owner
    )
    return Cohort(origin, stream.samples, Variants.join(parts), source, dict(+stream.notes))


def describe(path: Path, cohort: Cohort) -> None:
    """Add the samples, the variants and Zarr's metadata to what `write_calls` wrote."""
    source = cohort.source
    assert isinstance(source, StoreSource)
    arrays = zarrs.sample_arrays(cohort.samples) | zarrs.variant_arrays(cohort.variants)
    group = zarrs.write_store(path, "genotypes", {"token": source.token, "notes": cohort.notes}, arrays)
    shape = (len(cohort.variants), row_bytes(len(cohort.samples)))
    zarrs.create_array(group, _CALLS, ("variants", "packed_samples"), shape, source.chunks, np.uint8)


def open_store(location: str) -> Cohort:
    stored = zarrs.Stored(location, "genotypes")
    arrays, calls = stored.load(), stored.array(_CALLS)
    samples, variants = zarrs.samples_from(arrays), zarrs.variants_from(arrays)
    description = zarrs.read_json(location, f"{_CALLS}/.zarray") or {}
    if description.get("compressor") or calls.shape != (len(variants), row_bytes(len(samples))):
        raise BigfamError(f"{location} was rewritten by another program. Make it again with bigfam convert.")
    place = location if "://" in location else str(Path(location).resolve())
    source = StoreSource(place, stored.attributes["token"], len(samples), calls.chunks)
    return Cohort(location, samples, variants, source, stored.attributes["notes"])
