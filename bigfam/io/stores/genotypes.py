"""Write and read the genotype store, the Zarr format 2 group that `bigfam convert` makes.

The array `call_packed` has one row per variant, laid out and coded as in a .bed file: four calls a byte. Its chunks are
not compressed, so each is a plain matrix of bytes from which a task reads only the variants and samples that it needs.
A chunk row is the set of chunks that hold the same variants, side by side. A block is `BLOCK` = 512 variants.

Each time a store is written it gets a new random token in its attributes. A reader compares tokens to detect that the
store was replaced after it was opened. The attribute `notes` counts, by reason, what was changed in reading the
original input, such as calls that were set to missing.
"""

import errno
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from bigfam.data.arrays import SAMPLE_NAMES, VARIANT_NAMES, sample_arrays, samples_from, variant_arrays, variants_from
from bigfam.data.cohort import Cohort, Variants
from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.genotypes.decoding.inputs import EncodedInput, InPlaceInput
from bigfam.io.genotypes.decoding.repacking import repacked
from bigfam.io.places import Place, as_place
from bigfam.io.stores import layout
from bigfam.io.stores.chunks import DirectArray, StoredArray
from bigfam.io.stores.group import StoreReader
from bigfam.io.stores.location import content_fingerprint, group_attributes
from bigfam.io.stream import Stream
from bigfam.kernels.layout import BLOCK, row_bytes
from bigfam.utils.urls import is_url

CALLS = "call_packed"
# What starts the names of the arrays about the people whom --fam lists, and who have no genotypes.
UNGENOTYPED = "ungenotyped_"
# The two limits on a chunk were chosen by judgement: larger chunks mean fewer files and requests, and more memory for
# each task that writes one.
# Bytes in one chunk. It is exceeded if a chunk of a single block is larger.
_TARGET_CHUNK_BYTES = 2**22
# Blocks of 512 variants in one chunk.
_MAX_BLOCKS_PER_CHUNK = 8
# A run that replaces a store under a URL removes the token, waits this many seconds, and only then overwrites chunks.
# So a chunk that is read within this time of seeing the token belongs to that token's store.
# Chosen by judgement: larger values mean fewer checks by readers, and a longer wait for the writer.
TOKEN_VALID_SECONDS = 1.0


def _runs_of_equal_values(chunk_rows: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield (start, stop) for each run of equal values in an array of non-negative integers."""
    return pairwise([*np.flatnonzero(np.diff(chunk_rows, prepend=-1)), len(chunk_rows)])


@dataclass(frozen=True)
class StoreSource:
    """The packed calls of a genotype store, as a `Source` (see `data/cohort.py`) that any worker can read.

    Attributes:
        location: The resolved path or the URL of the store.
        token: The store's token when it was opened or created.
        chunks: The shape of a chunk, as (variants, bytes).
        owner: The `TemporaryFolder` that holds the store, if any. That folder is removed when no object refers to it
            any more. It is not sent to workers.
        content: A hash of the sizes and times of the chunk files, or "". Checkpoints are reused only while it stays the
            same. Unlike the token, it also changes when another program writes to the chunks.
    """

    location: str
    token: str
    n_samples: int
    chunks: tuple[int, int]
    owner: Any = field(default=None, compare=False)
    content: str = ""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without `owner` and the cached properties."""
        return type(self), (self.location, self.token, self.n_samples, self.chunks, None, self.content)

    @cached_property
    def _last_token_check(self) -> SimpleNamespace:
        """A mutable holder for the time at which this process last confirmed the token."""
        return SimpleNamespace(time=-np.inf)

    @cached_property
    def calls(self) -> Place:
        """The folder of the array `call_packed`."""
        return as_place(self.location) / CALLS

    def check_unchanged(self) -> None:
        """Raise if the store now has another token."""
        request_time = time.monotonic()
        if (group_attributes(self.location) or {}).get("token", self.token) != self.token:
            raise BigfamError(f"{self.location} has been replaced since it was opened. Open it again.")
        self._last_token_check.time = request_time

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        """Copy bytes `start:stop` of the variants `rows` into `out`, from its column `column` on."""
        try:
            self._read_chunks(rows, start, stop, out, column)
        finally:  # check after a failed read too, because a replaced store is then the real cause
            if is_url(self.location) and time.monotonic() - self._last_token_check.time >= TOKEN_VALID_SECONDS:
                self.check_unchanged()

    def _read_chunks(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int) -> None:
        """Do the reading for `read_into`, one chunk file at a time."""
        height, width = self.chunks
        chunk_rows = rows // height
        for first, last in _runs_of_equal_values(chunk_rows):
            path_of = partial(self.chunk_path, chunk_rows[first])
            rows_in_chunk = rows[first:last] % height
            byte_matrix.read_divided_rows(path_of, width, rows_in_chunk, start, stop, out[first:last], column)

    def chunk_path(self, chunk_row: int, chunk_column: int) -> Place:
        """Return the file of a chunk."""
        return self.calls / f"{chunk_row}.{chunk_column}"


def chunk_shape(n_samples: int) -> tuple[int, int]:
    """Return the shape of a chunk as (variants, bytes): whole blocks, and one of the equal parts of a variant's row."""
    width = byte_matrix.file_columns(row_bytes(n_samples)).step
    n_blocks = int(np.clip(_TARGET_CHUNK_BYTES // (BLOCK * width), 1, _MAX_BLOCKS_PER_CHUNK))
    return BLOCK * n_blocks, width


def new_source(path: Place, n_variants: int, n_samples: int, owner: Any = None) -> StoreSource:
    """Choose the token and the chunk shape of a store that is about to be written at `path`."""
    height, width = chunk_shape(n_samples)
    return StoreSource(str(path.resolve()), secrets.token_hex(16), n_samples, (min(height, n_variants), width), owner)


def write_chunk_row(target: StoreSource, number: int, packed: np.ndarray) -> None:
    """Write the packed calls of chunk row `number`."""
    for chunk_column in range(-(-packed.shape[1] // target.chunks[1])):
        if isinstance(path := target.chunk_path(number, chunk_column), Path):
            # An earlier try of this task may have made a hard link. Writing through it would change the linked file.
            path.unlink(missing_ok=True)
    layout.write_chunk_row(target.calls, number, packed, target.chunks)


def link_chunk_row(target: StoreSource, number: int, files: Sequence[Place]) -> None:
    """Hard-link `files` into the store as the chunks of chunk row `number`. Raise OSError if that is impossible."""
    for chunk_column, file in enumerate(files):
        if not isinstance(path := target.chunk_path(number, chunk_column), Path) or not isinstance(file, Path):
            raise OSError(errno.EXDEV, "Only local files have links")
        path.parent.mkdir(exist_ok=True)
        path.hardlink_to(file)


def write_calls(path: Place, stream: Stream, origin: str, advance: Callable[[int], None], owner: Any = None) -> Cohort:
    """Write a stream's calls as chunks, with one chunk row in memory, and return the cohort that reads from them.

    `stream` yields batches of consecutive variants with their packed calls. `origin` names the cohort in messages,
    `advance` is called with the number of variants in each batch, and `owner` is as in `StoreSource`.
    Call `finish_store` to make a complete store.
    """
    source = new_source(path, stream.n_variants, len(stream.samples), owner)
    height = source.chunks[0]
    buffer = np.empty((height, row_bytes(len(stream.samples))), dtype=np.uint8)
    variant_batches, n_done = [], 0
    for variants, packed in stream.batches:
        variant_batches.append(variants)
        while len(packed):
            n_buffered = n_done % height
            count = min(len(packed), height - n_buffered)
            buffer[n_buffered : n_buffered + count] = packed[:count]
            packed = packed[count:]
            n_done += count
            if n_done % height == 0:
                write_chunk_row(source, n_done // height - 1, buffer)
        advance(len(variants))
    if n_done % height:
        write_chunk_row(source, n_done // height, buffer[: n_done % height])
    return Cohort(origin, stream.samples, Variants.join(variant_batches), source)


def finish_store(path: Place, cohort: Cohort) -> None:
    """Add the sample arrays, the variant arrays and Zarr's metadata to a store whose calls are already written."""
    source = cohort.source
    assert isinstance(source, StoreSource)
    shape = (len(cohort.variants), row_bytes(len(cohort.samples)))
    layout.write_array_metadata(path / CALLS, ("variants", "packed_samples"), shape, source.chunks, np.uint8)
    arrays = sample_arrays(cohort.samples) | variant_arrays(cohort.variants)
    if people := cohort.samples.ungenotyped:
        arrays |= {
            UNGENOTYPED + name: (("ungenotyped",), values) for name, (_, values) in sample_arrays(people).items()
        }
    layout.write_store(
        path,
        "genotypes",
        {"token": source.token, "notes": cohort.notes} | ({"chr_set": cohort.chr_set} if cohort.chr_set else {}),
        arrays,
    )


@dataclass(frozen=True)
class _CopiedSource:
    """The packed calls of a store that another program has copied, perhaps with compression or other chunks."""

    calls: StoredArray
    n_samples: int

    def check_unchanged(self) -> None:
        return None

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        """Copy bytes `start:stop` of the variants `rows` into `out`, from its column `column` on."""
        for first, last in _runs_of_equal_values(rows // self.calls.chunks[0]):
            rows_in_chunk = rows[first:last]
            row_range = self.calls[rows_in_chunk.min() : rows_in_chunk.max() + 1, start:stop]
            out[first:last, column : column + stop - start] = row_range[rows_in_chunk - rows_in_chunk.min()]


def open_store(location: str) -> InPlaceInput | EncodedInput:
    """Open a genotype store as an input.

    A store in bigfam's own layout is read where it is (`InPlaceInput`). The calls of any other copy are later decoded
    once into the work folder (`EncodedInput`), because decompressing them each time that they are read would be slow.
    """
    store = StoreReader(location, "genotypes")
    calls, notes = store.array(CALLS), store.attributes["notes"]
    n_variants = store.array("variant_position").shape[0]
    arrays = store.load(skip=VARIANT_NAMES)
    people = {name.removeprefix(UNGENOTYPED): array for name, array in arrays.items() if name.startswith(UNGENOTYPED)}
    samples = replace(samples_from(arrays), ungenotyped=samples_from(people) if people else None)
    if calls.dtype != np.uint8 or calls.shape != (n_variants, row_bytes(len(samples))):
        raise BigfamError(f"{location} was changed by another program. Make it again with bigfam convert.")

    def read_variants() -> Iterator[Variants]:
        yield variants_from(store.load(skip=SAMPLE_NAMES))

    if isinstance(calls, DirectArray):  # the array has exactly the metadata that bigfam writes
        chunks, content = (calls.chunks[0], calls.chunks[1]), content_fingerprint(store.location, CALLS)
        source = StoreSource(store.location, calls.token, len(samples), chunks, content=content)
        return InPlaceInput(location, samples, read_variants, source, notes)
    copied_input = InPlaceInput(location, samples, read_variants, _CopiedSource(calls, len(samples)), notes)
    # The decoded calls are reused while the files' stamps (sizes and times) stay the same, and never under a URL.
    # `repacked` takes the number of variants in a chunk so as not to divide a chunk between two tasks.
    file_stamps = None if is_url(location) else byte_matrix.stamps_under(location)
    return repacked(copied_input, n_variants, file_stamps, calls.chunks[0])
