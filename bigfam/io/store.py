"""The packed genotype store: Zarr format 2, with `call_packed` in uncompressed chunks.

Each chunk is a plain matrix of bytes, so a task fetches only the rows and samples that it needs.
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
from bigfam.io.labels import sample_arrays, samples_from, variant_arrays, variants_from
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

    def check_unchanged(self) -> None:
        if (zarrs.read_json(self.location, ".zattrs") or {}).get("token", self.token) != self.token:
            raise BigfamError(f"{self.location} has been replaced since it was opened. Open it again.")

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


def write_calls(path: Path, stream: Stream, origin: str, advance: Callable[[int], None], owner: Any = None) -> Cohort:
    """Write the chunks of a stream, in bounded memory. `describe` makes them a complete store."""
    size = row_bytes(len(stream.samples))
    across = -(-size // _CHUNK_WIDTH)
    width = -(-size // across)
    height = BLOCK * int(np.clip(_CHUNK_BYTES // (BLOCK * width), 1, 8))
    pending = np.empty((height, size), dtype=np.uint8)
    parts, done = [], 0
    for variants, packed in stream.batches:
        parts.append(variants)
        while len(packed):
            at = done % height
            count = min(len(packed), height - at)
            pending[at : at + count], packed = packed[:count], packed[count:]
            done += count
            if done % height == 0:
                zarrs.write_strip(path / _CALLS, done // height - 1, pending, (height, width))
        advance(len(variants))
    if done == 0:
        raise BigfamError(f"{origin} has no variants. Check that it is the right file.")
    if done % height:
        zarrs.write_strip(path / _CALLS, done // height, pending[: done % height], (min(height, done), width))
    height = min(height, done)
    source = StoreSource(str(path.resolve()), secrets.token_hex(16), len(stream.samples), (height, width), owner)
    return Cohort(origin, stream.samples, Variants.join(parts), source, dict(+stream.notes))


def describe(path: Path, cohort: Cohort) -> None:
    """Add the samples, the variants and Zarr's metadata to what `write_calls` wrote."""
    source = cohort.source
    assert isinstance(source, StoreSource)
    arrays = sample_arrays(cohort.samples) | variant_arrays(cohort.variants)
    zarrs.write_store(path, "genotypes", {"token": source.token, "notes": cohort.notes}, arrays)
    shape = (len(cohort.variants), row_bytes(len(cohort.samples)))
    zarrs.describe_array(path / _CALLS, ("variants", "packed_samples"), shape, source.chunks, np.uint8)


def open_store(location: str) -> Cohort:
    stored = zarrs.Stored(location, "genotypes")
    arrays, calls = stored.load(), stored.array(_CALLS)
    samples, variants = samples_from(arrays), variants_from(arrays)
    if calls.description["compressor"] or calls.shape != (len(variants), row_bytes(len(samples))):
        raise BigfamError(f"{location} was rewritten by another program. Make it again with bigfam convert.")
    source = StoreSource(stored.location, calls.token, len(samples), (calls.chunks[0], calls.chunks[1]))
    return Cohort(location, samples, variants, source, stored.attributes["notes"])
