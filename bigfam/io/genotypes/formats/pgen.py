"""Read PLINK 2 files: .pgen with .pvar and .psam.

A kernel decodes the records that hold only hard calls (`pgen_index.py`), which lets other threads run meanwhile.
pgenlib decodes dosages, single alternates of multi-allelic variants and files of fixed-width records, and reports what
is wrong with an invalid record. This module reads the start of the header (PGEN specification, "Header"):

    bytes 0-1    the magic number
    byte 2       the storage mode
    bytes 3-6    the number of variants
    bytes 7-10   the number of samples
    byte 11      the format of the rest of the header, which is an index of the records' types and lengths

That index may instead be in a separate file, the .pgen.pgi, which starts with the same 12 bytes apart from the mode.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.genotypes.decoding import calling, inputs
from bigfam.io.genotypes.decoding.contigs import stated_chr_set
from bigfam.io.genotypes.decoding.inputs import EncodedInput, InPlaceInput, Part, VariantRows
from bigfam.io.genotypes.decoding.variant_request import VariantPicker
from bigfam.io.genotypes.formats.pgen_index import HEAD_BYTES, HardCallReader, PgenIndex
from bigfam.io.tables import plink
from bigfam.io.tables.sources import import_extra
from bigfam.kernels.layout import row_bytes
from bigfam.kernels.packing import pack_rows
from bigfam.kernels.select import Selector, is_increasing

_MAGIC = b"\x6c\x1b"
_MODE_BYTE = 2
_N_VARIANTS_BYTES = slice(3, 7)
_FORMAT_BYTE = 11

# Storage modes (specification, "Storage mode"). In each pair, the second mode allows extensions after the records.
_BED_MODE = 0x01  # a PLINK 1 bed file, whose header ends after the mode
_FIXED_WIDTH_HARD_CALL_MODE = 0x02
_STANDARD_MODES = (0x10, 0x11)  # records of varying length, with their index in the header
_EXTERNAL_INDEX_MODES = (0x20, 0x21)  # the same, with the index in a .pgen.pgi
_PGI_MODES = (0x30, 0x31)  # the .pgen.pgi itself

# The kernel decodes this many of pgenlib's batches at once, about 4 MB of packed calls. That was the fastest of 1 to
# 8 MB on 150,000 samples: smaller batches spend more time in Python, and larger ones leave the processor's cache.
_BATCHES_AT_ONCE = 16
# Bytes that a task needs for each variant of the whole file. Chosen by judgement, to cover the arrays that pgenlib
# and `_PgenDecoder.open_reader` hold, such as each record's offset, type and number of alleles.
_TASK_BYTES_PER_VARIANT = 26


@dataclass(frozen=True)
class _PgenDecoder:
    """Decodes a pgen file into packed calls of 2 bits each (see `decoding.inputs.Decoder`).

    An `address` lists variants. Its `rows` are their indexes in the file, and its `data` their numbers of alleles. Its
    `counted_alleles` are the number of the alternate that each counts, or 0 for all alternates together.

    Attributes
    ----------
    stamp
        The file's resolved path, size, and times of last modification and status change.
    origin, samples_description
        For messages: the file's name, and a phrase such as "the 100 samples of c.psam".
    hard_calls_only
        Whether the header rules out dosages, so that the calls can be read directly, which is faster.
    hard_call_threshold
        The largest distance from 0, 1 or 2 at which a dosage is rounded to a call. Any other dosage is missing.
    index
        Where the records are, or None if they have a fixed width.
    """

    stamp: byte_matrix.Stamp
    origin: str
    samples_description: str
    n_samples: int
    n_variants: int
    hard_calls_only: bool
    hard_call_threshold: float
    index: PgenIndex | None

    @contextmanager
    def open_reader(self, address: VariantRows | None = None, samples: np.ndarray | None = None) -> Iterator[Any]:
        """Open pgenlib's reader for the variants in `address`, and the ascending `samples` (None is all)."""
        pgenlib = import_extra("pgenlib", self.origin)
        # pgenlib takes the cumulative number of alleles over all variants. To read a variant it uses only that
        # variant's number, so every variant outside `address` is given two.
        allele_counts = np.full(self.n_variants + 1, 2, dtype=np.uintp)
        allele_counts[0] = 0
        if address:
            allele_counts[address.rows + 1] = address.data[:, 0]
        allele_offsets = allele_counts.cumsum(out=allele_counts)
        path, sample_subset = bytes(Path(self.stamp[0])), None if samples is None else samples.astype(np.uint32)
        try:
            with pgenlib.PgenReader(path, self.n_samples, self.n_variants, sample_subset, allele_offsets) as reader:
                yield reader
        except RuntimeError as error:
            # pgenlib's message may be the repr of a bytes object, as in b'Error: ...\n'.
            cause = str(error).strip().removeprefix("b'").removesuffix("\\n'").removeprefix("Error: ").rstrip(".")
            raise BigfamError(
                f"{self.origin} cannot be read with {self.samples_description}: {cause}. Copy the set again."
            ) from None

    def decode(
        self, address: VariantRows, picker: VariantPicker, samples: np.ndarray | None, graph_values: list[Any]
    ) -> Iterator[VariantRows]:
        """Yield the packed calls of the variants in `address`, for `samples` (None is all).

        The variants are already filtered, so `picker` only receives the counts of calls that were changed.
        `graph_values` is unused; only the decoder of an xarray Dataset needs it.
        """
        byte_matrix.check_unchanged(self.stamp)
        n_decoded = 0
        for batch in self._decode_hard_calls(address, samples):
            n_decoded += len(batch.rows)
            yield batch
        if n_decoded < len(address.rows):
            yield from self._decode_with_pgenlib(address.take(slice(n_decoded, None)), picker, samples)

    def _decode_hard_calls(self, address: VariantRows, samples: np.ndarray | None) -> Iterator[VariantRows]:
        """Yield the packed calls of the variants in `address`, up to the first batch that needs pgenlib."""
        if self.index is None:
            return
        reader = HardCallReader(self.index, address.rows, self.n_samples)
        selector = None if samples is None else Selector(samples)
        with byte_matrix.open_input(self.stamp[0]) as file:
            for batch in address.batches(_BATCHES_AT_ONCE * inputs.variants_per_batch(self.n_samples)):
                if batch.counted_alleles.any() or (packed := reader.read(file.fileno(), batch.rows)) is None:
                    return
                yield batch._replace(data=selector.select(packed) if selector else packed)

    def _decode_with_pgenlib(
        self, address: VariantRows, picker: VariantPicker, samples: np.ndarray | None
    ) -> Iterator[VariantRows]:
        """Yield the packed calls of the variants in `address`, from records of any type."""
        # pgenlib can select samples only in file order. For any other order, all are read and then selected.
        selector = None if samples is None or is_increasing(samples) else Selector(samples)
        sample_subset = None if selector else samples
        n_read = self.n_samples if sample_subset is None else len(sample_subset)
        buffer = np.empty((inputs.variants_per_batch(n_read), n_read), np.int8 if self.hard_calls_only else np.float32)
        with self.open_reader(address, sample_subset) as reader:
            read = reader.read_list if self.hard_calls_only else reader.read_dosages_list
            for batch in address.batches(len(buffer)):
                values = buffer[: len(batch.rows)]
                # Count the reference and subtract from 2, which counts all alternates together. pgenlib's -9 for
                # missing becomes eleven, whose lowest two bits are those of -1. `pack_rows` reads only those bits.
                read(batch.rows.astype(np.uint32), values, allele_idx=0)
                np.subtract(2, values, out=values)
                if not self.hard_calls_only:
                    dosages = np.where(values > 2, -1, values)
                    values = calling.calls_from_dosages(dosages, self.hard_call_threshold, picker.counts.notes)
                # A single alternate of a multi-allelic variant is available only as hard calls.
                for row in np.flatnonzero(batch.counted_alleles):
                    reader.read(int(batch.rows[row]), values[row], allele_idx=int(batch.counted_alleles[row]))
                    values[row, values[row] < 0] = -1
                yield batch._replace(data=selector.select(pack_rows(values)) if selector else pack_rows(values))


def _read_head(path: Path) -> bytes:
    """Return a file's first 12 bytes, padded with zeros if it is shorter."""
    with byte_matrix.open_input(path) as file:
        return file.read(HEAD_BYTES).ljust(HEAD_BYTES, b"\0")


def _record_index(path: Path, head: bytes) -> PgenIndex | None:
    """Return the index in the file at `path`, which starts with `head`. None if it has none of a known format."""
    n_variants = int.from_bytes(head[_N_VARIANTS_BYTES], "little")
    has_known_format = (head[_FORMAT_BYTE] & 0x0F) < 8  # the specification reserves 8 to 15
    if head[_MODE_BYTE] in (*_STANDARD_MODES, *_PGI_MODES) and has_known_format and n_variants:
        return PgenIndex(path.resolve(), n_variants, head[_FORMAT_BYTE])
    return None


def _read_index_head(path: Path, index: Path) -> bytes:
    """Check that a .pgen.pgi belongs to the pgen file at `path`, and return the index's first 12 bytes.

    The records cannot be found without this index, so a mismatch is an error, and not a warning as for a .tbi or .bgi.
    """
    if not index.is_file():
        raise BigfamError(f"{path} needs its index {index} beside it, which is not there. Copy the whole set of files.")
    head, pgen_size = _read_head(index), path.stat().st_size
    matches = head[:2] == _MAGIC and head[_MODE_BYTE] in _PGI_MODES
    if matches and (record_index := _record_index(index, head)):
        end = record_index.end_of_records()
        matches = end == pgen_size if head[_MODE_BYTE] == _PGI_MODES[0] else end <= pgen_size  # extensions may follow
    if not matches:
        raise BigfamError(f"{index} is damaged, or is not the index of {path}. Copy the set again.")
    return head


def _has_only_hard_calls(head: bytes) -> bool:
    """Return whether a header rules out dosages.

    Bits 5 and 6 of a record's type flag dosages (specification, "Variant records"), so 4-bit types have none.
    """
    mode = head[_MODE_BYTE]
    has_4_bit_types = mode in (*_STANDARD_MODES, *_PGI_MODES) and (head[_FORMAT_BYTE] & 0x0F) < 4
    return mode in (_BED_MODE, _FIXED_WIDTH_HARD_CALL_MODE) or has_4_bit_types


def open_pgen(path: Path, hard_call_threshold: float) -> EncodedInput | InPlaceInput:
    """Open a pgen file, check its header, and read its samples from the .psam or .fam beside it.

    The result is an `InPlaceInput`, which needs no decoding, only if the file has no variants. Otherwise the decoded
    calls are reused for as long as the result's `identity` stays the same.
    """
    head, binary_files = _read_head(path), [path]
    if not head.startswith(_MAGIC) or head[_MODE_BYTE] in _PGI_MODES:
        raise BigfamError(f"{path} does not start as a pgen file does. Check that it is the right file.")
    if head[_MODE_BYTE] in _EXTERNAL_INDEX_MODES:
        index = Path(f"{path.resolve()}.pgi")  # pgenlib looks beside the file itself, not beside a link to it
        binary_files.append(index)
        head = _read_index_head(path, index)
    psam, pvar = plink.companion(path, ".psam", ".fam"), plink.companion(path, ".pvar", ".bim")
    samples = plink.read_samples(psam)
    n_samples, size = len(samples), path.stat().st_size
    if head[_MODE_BYTE] == _BED_MODE:
        n_variants = (size - 3) // row_bytes(n_samples)
    else:
        n_variants = int.from_bytes(head[_N_VARIANTS_BYTES], "little")
    if not n_variants and not any(map(len, plink.variant_batches(pvar))):
        return inputs.input_without_variants(str(path), samples)
    if not 0 < n_variants <= sum(file.stat().st_size for file in binary_files):  # each variant takes at least a byte
        raise BigfamError(f"{path} has no variants, or is damaged. Copy the set again.")
    stamps = [byte_matrix.stamp(file) for file in (*binary_files, psam, pvar)]
    decoder = _PgenDecoder(
        stamp=stamps[0],
        origin=str(path),
        samples_description=f"the {n_samples:,} samples of {psam}",
        n_samples=n_samples,
        n_variants=n_variants,
        hard_calls_only=_has_only_hard_calls(head),
        hard_call_threshold=hard_call_threshold,
        index=_record_index(binary_files[-1], head),
    )
    with decoder.open_reader():  # pgenlib checks the rest of the header
        pass

    def labels() -> Iterator[tuple[Variants, np.ndarray]]:
        """Yield the .pvar's variants in batches, each with a column of their numbers of alleles."""
        n_listed = 0
        for variants in plink.variant_batches(pvar):
            n_listed += len(variants)
            if n_listed <= n_variants:
                n_commas = np.fromiter(map(str.count, variants.alt.tolist(), repeat(",")), int)
                yield variants, n_commas[:, None] + 2
        if n_listed != n_variants:
            raise BigfamError(f"{path} has {n_variants:,} variants, and {pvar} lists {n_listed:,}. Copy the set again.")

    def parts(picker: VariantPicker, _samples: object) -> Iterator[Part]:
        return inputs.parts_from_labels(labels(), picker, n_variants, inputs.variants_per_part(n_samples))

    return EncodedInput(
        str(path),
        samples,
        parts,
        decoder,
        size=size,
        identity=(stamps, hard_call_threshold),
        task_memory=_TASK_BYTES_PER_VARIANT * n_variants,
        paths=(decoder.stamp[0],),
        chr_set=stated_chr_set(plink.meta_lines(pvar).encode()),
    )
