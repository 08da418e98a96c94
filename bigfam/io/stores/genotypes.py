"""The packed genotype store: Zarr format 2, with `call_packed` in uncompressed chunks.

Each chunk is a plain matrix of bytes, so a task fetches only the rows and samples that it needs.
"""

import secrets
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.arrays import sample_arrays, samples_from, variant_arrays, variants_from
from bigfam.cohort import Cohort, Variants
from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.stores import layout
from bigfam.io.stores.chunks import DirectArray, StoredArray
from bigfam.io.stores.group import Stored
from bigfam.io.stores.location import file_system, group_attributes, is_url, reading
from bigfam.io.stream import Stream, batch_rows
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
        if (group_attributes(self.location) or {}).get("token", self.token) != self.token:
            raise BigfamError(f"{self.location} has been replaced since it was opened. Open it again.")

    def _fetch_chunk(self, name: str, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        height, width = self.chunks
        first, last = int(rows.min()), int(rows.max()) + 1
        with reading(self.location):
            system, path = file_system(self.location, f"{_CALLS}/{name}")
            data = np.frombuffer(system.cat_file(path, start=first * width, end=last * width), dtype=np.uint8)
            if len(data) == height * width:  # some servers answer a range with the whole file
                first, last = 0, height
            return data.reshape(last - first, width)[rows - first, start:stop]

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        height, width = self.chunks
        chunk = rows // height
        for first, last in pairwise([*np.flatnonzero(np.diff(chunk, prepend=-1)), len(rows)]):
            for left in range(start - start % width, stop, width):
                a, b = max(start, left), min(stop, left + width)
                name, part = f"{chunk[first]}.{left // width}", (rows[first:last] % height, a - left, b - left)
                to = column + a - start
                if is_url(self.location):
                    out[first:last, to : to + b - a] = self._fetch_chunk(name, *part)
                else:
                    byte_matrix.read_rows(f"{self.location}/{_CALLS}/{name}", 0, width, *part, out[first:last], to)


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
                layout.write_strip(path / _CALLS, done // height - 1, pending, (height, width))
        advance(len(variants))
    if done == 0:
        raise BigfamError(f"{origin} has no variants. Check that it is the right file.")
    if done % height:
        layout.write_strip(path / _CALLS, done // height, pending[: done % height], (min(height, done), width))
    height = min(height, done)
    source = StoreSource(str(path.resolve()), secrets.token_hex(16), len(stream.samples), (height, width), owner)
    return Cohort(origin, stream.samples, Variants.join(parts), source, dict(+stream.notes))


def describe(path: Path, cohort: Cohort) -> None:
    """Add the samples, the variants and Zarr's metadata to what `write_calls` wrote."""
    source = cohort.source
    assert isinstance(source, StoreSource)
    arrays = sample_arrays(cohort.samples) | variant_arrays(cohort.variants)
    layout.write_store(path, "genotypes", {"token": source.token, "notes": cohort.notes}, arrays)
    shape = (len(cohort.variants), row_bytes(len(cohort.samples)))
    layout.describe_array(path / _CALLS, ("variants", "packed_samples"), shape, source.chunks, np.uint8)


def _copied_batches(calls: StoredArray, variants: Variants, n_samples: int) -> Iterator[tuple[Variants, np.ndarray]]:
    step = calls.chunks[0] * max(4 * batch_rows(n_samples) // calls.chunks[0], 1)
    for first in range(0, len(variants), step):
        yield variants.take(slice(first, first + step)), calls[first : first + step]


def open_store(location: str) -> Cohort | Stream:
    """Open a store in place, or as a stream to be packed again if another program has laid its calls out."""
    stored = Stored(location, "genotypes")
    arrays, calls, notes = stored.load(), stored.array(_CALLS), stored.attributes["notes"]
    samples, variants = samples_from(arrays), variants_from(arrays)
    if calls.dtype != np.uint8 or calls.shape != (len(variants), row_bytes(len(samples))):
        raise BigfamError(f"{location} was changed by another program. Make it again with bigfam convert.")
    if not isinstance(calls, DirectArray):
        return Stream(samples, _copied_batches(calls, variants, len(samples)), len(variants), Counter(notes))
    source = StoreSource(stored.location, calls.token, len(samples), (calls.chunks[0], calls.chunks[1]))
    return Cohort(location, samples, variants, source, notes)
