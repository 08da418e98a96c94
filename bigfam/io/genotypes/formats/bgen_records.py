"""Decode the variant records of a BGEN file into packed calls (2 bits each).

The module `bgen` opens the file and lists the records. A variant's *labels* are its contig, position, ID and alleles.

A *plain* record has layout 2 (BGEN 1.2 and later), two alleles, haploid or diploid samples, 8 or 16 bits for each
probability, and no sample whose genotype probabilities sum to more than 1. A compiled kernel decodes those. Any other
record is decoded by the third-party `bgen` package, which gives the same calls but is slower, because it holds the GIL
and needs the records in a file of their own.

A layout 2 record ends with a *probability block*, which may be compressed. For n samples it holds (BGEN specification,
"Genotype data block (Layout 2)" and "Probability data storage"):

    bytes 0-3          n
    bytes 4-5          the number of alleles
    bytes 6 and 7      the lowest and the highest ploidy
    n bytes from 8     each sample's ploidy, with the top bit set if the sample is missing
    byte 8 + n         1 if phased, else 0
    byte 9 + n         the bits for each probability
    from 10 + n        the probabilities. With two alleles, a sample has as many as its ploidy: P(ref/ref) and
                       P(ref/alt) if it is diploid and unphased, and otherwise P(ref) for each haplotype.

`notes` counts the calls that each rule of `decoding.calling` changed, for the run's summary.
"""

import io
import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.genotypes.decoding import calling, fields
from bigfam.io.genotypes.decoding.inputs import VariantRows, variants_per_batch
from bigfam.io.genotypes.decoding.variant_request import VariantPicker
from bigfam.io.genotypes.formats.inflate import inflate
from bigfam.io.scratch import scratch_file
from bigfam.io.tables.sources import import_extra
from bigfam.kernels.packing import pack_rows
from bigfam.kernels.records import read_probabilities
from bigfam.kernels.select import Selector

# A variant's contig, position, ID, reference allele and alternate alleles.
Labels = tuple[str, int, str, str, str]

UINT16 = struct.Struct("<H")
_UINT32 = struct.Struct("<I")
_POSITION_AND_N_ALLELES = struct.Struct("<IH")
# The header's compression flags (specification, "The header block"). The third, 2, is Zstandard.
_UNCOMPRESSED, _ZLIB = 0, 1
# The two parts of a sample's ploidy byte.
_MISSING_BIT = 0b1000_0000
_PLOIDY_BITS = 0b0111_1111
# The bytes that are read in turn, until they hold all of a record's labels, whose size is stored nowhere. Chosen by
# judgement: the first is enough for a SNP, and the others are for long alleles.
_LABEL_READ_SIZES = 2**8, 2**14, 2**20, 2**26, 2**30
# The buffer for reading records, in bytes. Chosen by judgement, so that small neighbouring records share one read.
_READ_BUFFER_BYTES = 2**16


def _library_dosages(variant: Any, counted_allele: int, notes: Counter[str]) -> np.ndarray:
    """Return the dosages of a variant from the `bgen` package, with those of haploid samples doubled.

    They count the alternate with the number `counted_allele` (from 1), or all alternates if that is 0.
    """
    is_counted = fields.counted_allele_mask(len(variant.alleles), counted_allele)
    if variant.is_phased:  # one probability for each allele of the first haplotype, then of the second
        probabilities, diploid_copies = variant.probabilities, np.tile(is_counted, 2)
    else:
        probabilities = calling.normalise_probabilities(variant.probabilities, notes)
        diploid_copies = fields.copies_by_diploid_genotype(is_counted)
    return fields.expected_copies(probabilities, variant.ploidy, is_counted, diploid_copies, notes)


def _diploid_block_start(n_samples: int) -> bytes:
    """Return the first 8 bytes of a probability block with two alleles and only diploid samples."""
    return struct.pack("<IHBB", n_samples, 2, 2, 2)


def _haploids_as_homozygous(block: Any, n_samples: int) -> tuple[Any, int]:
    """Rewrite a plain probability block so that its haploid samples are homozygous diploid ones, as the kernel needs.

    Returns the block, and the number of haploid samples that are not missing. A block that has no haploid sample, or is
    not plain, is returned as it is.
    """
    phased_at, bits_at, probabilities_at = 8 + n_samples, 9 + n_samples, 10 + n_samples
    if block[:7] != struct.pack("<IHB", n_samples, 2, 1) or block[bits_at] not in (8, 16):  # 2 alleles, lowest ploidy 1
        return block, 0
    ploidy_bytes = np.frombuffer(block, np.uint8, count=n_samples, offset=8)
    ploidy, bytes_per_value = ploidy_bytes & _PLOIDY_BITS, block[bits_at] // 8
    expected_size = probabilities_at + bytes_per_value * int(ploidy.sum(dtype=np.int64))
    if not np.isin(ploidy, (1, 2)).all() or len(block) != expected_size:
        return block, 0
    values = np.frombuffer(block, f"<u{bytes_per_value}", offset=probabilities_at)
    sample_ends = np.cumsum(ploidy, dtype=np.int64)
    first_values, last_values = values[sample_ends - ploidy], values[sample_ends - 1]
    # If phased, a haploid sample's one haplotype is repeated. If not, its P(ref/alt) is 0.
    second_values = last_values if block[phased_at] else last_values * (ploidy == 2)
    sections = [
        _diploid_block_start(n_samples),
        ((ploidy_bytes & _MISSING_BIT) | 2).tobytes(),
        block[phased_at:probabilities_at],
        np.column_stack([first_values, second_values]).tobytes(),
    ]
    return b"".join(sections), int(np.count_nonzero(ploidy_bytes == 1))


def read_string(data: bytes, offset: int, length_format: struct.Struct) -> tuple[str, int]:
    """Read a string that is stored after its length (specification, "Data types"). Return it and the next offset."""
    start = offset + length_format.size
    end = start + length_format.unpack_from(data, offset)[0]
    if end > len(data):
        raise struct.error
    return data[start:end].decode(), end


@dataclass(frozen=True)
class BgenDecoder:
    """The decoder for a BGEN file (see `decoding.inputs.Decoder`).

    A variant's address is its record's offset, the record's size, and the offset of the probabilities within the
    record. The last is 0 if the address comes from a .bgi index, which does not store it.

    Attributes
    ----------
    stamp
        The file's path, size and modification time.
    origin
        The file's name in messages.
    layout, compression
        The header's flags. Layout 1 is BGEN 1.1, and layout 2 is BGEN 1.2 and 1.3.
    hard_call_threshold
        The largest distance from 0, 1 or 2 at which a dosage is rounded to a call. Any other dosage is missing.
    """

    stamp: byte_matrix.Stamp
    origin: str
    n_samples: int
    layout: int
    compression: int
    hard_call_threshold: float

    @property
    def file_size(self) -> int:
        return self.stamp[1]

    def damage_error(self, cause: object) -> BigfamError:
        """Return the error for a file that does not follow the format."""
        return BigfamError(f"{self.origin} is damaged or cut short ({cause}). Copy it again.")

    def _parse_labels(self, data: bytes) -> tuple[Labels, int, int]:
        """Parse the start of a record. Return its labels, and the offsets at which its probabilities start and end.

        A record starts with the variant ID, the rsid, the contig, the position, the number of alleles and the alleles.
        Layout 1 has the number of samples before those, and always two alleles, without their number. The rsid is used
        as the ID unless it is empty. Raises `struct.error` if `data` is too short.
        """
        is_layout_1, alleles = self.layout == 1, []
        try:
            variant_id, offset = read_string(data, 4 if is_layout_1 else 0, UINT16)
            rsid, offset = read_string(data, offset, UINT16)
            contig, offset = read_string(data, offset, UINT16)
            position, n_alleles = _POSITION_AND_N_ALLELES.unpack_from(data, offset)
            offset += _UINT32.size if is_layout_1 else _POSITION_AND_N_ALLELES.size
            for _ in range(2 if is_layout_1 else n_alleles):
                allele, offset = read_string(data, offset, _UINT32)
                alleles.append(allele)
        except UnicodeDecodeError:
            raise self.damage_error("a variant's name is not text") from None
        if not alleles or (is_layout_1 and _UINT32.unpack_from(data)[0] != self.n_samples):
            raise self.damage_error("a variant has no alleles, or another number of samples")
        labels = contig, position, rsid or variant_id or ".", alleles[0], calling.alt_column(alleles[1:])
        if is_layout_1 and self.compression == _UNCOMPRESSED:  # no size is stored: three 2-byte values for each sample
            return labels, offset, offset + 6 * self.n_samples
        probabilities_start = offset + _UINT32.size
        return labels, probabilities_start, probabilities_start + _UINT32.unpack_from(data, offset)[0]

    def read_labels(self, file: BinaryIO, offset: int) -> tuple[Labels, int, int]:
        """Return the labels of the record at `offset`, the offset of the probabilities within it, and its size."""
        for size in _LABEL_READ_SIZES:
            file.seek(offset)
            with suppress(struct.error):
                return self._parse_labels(file.read(size))
        raise self.damage_error("it ends inside a variant")

    def _decompressed_block(self, data: memoryview) -> Any:
        """Return a record's probability block, decompressed; or None if the record must go to the `bgen` package.

        Compressed data starts with the block's uncompressed size. Beyond its 10 fixed bytes, a plain block has from 2
        bytes for each sample (haploid, 8 bits) to 5 (diploid, 16 bits). A block of another size is not decompressed.
        """
        size = len(data) if self.compression == _UNCOMPRESSED else int.from_bytes(data[:4], "little")
        if self.layout == 1 or not 2 * self.n_samples <= size - 10 <= 5 * self.n_samples:
            return None
        if self.compression == _UNCOMPRESSED:
            return data
        if self.compression == _ZLIB:
            block = inflate(data[4:], size, is_gzip=False)
            if block is None or len(block) != size:
                raise self.damage_error("a variant cannot be decompressed")
            return block
        from numcodecs import zstd

        try:
            return zstd.decompress(data[4:], bytearray(size))
        except (RuntimeError, ValueError):  # older numcodecs needs the Zstandard frame's optional size field
            return None

    def read_plain(self, stored_blocks: list[memoryview], notes: Counter[str]) -> tuple[np.ndarray, np.ndarray]:
        """Decode the plain records of a batch, from their probability blocks as the file stores them.

        Returns (records, samples) int8 calls, and a mask of the records that were plain. Other rows are undefined.
        """
        n_samples = self.n_samples
        blocks, n_haploid = zip(
            *(_haploids_as_homozygous(self._decompressed_block(data) or b"", n_samples) for data in stored_blocks),
            strict=True,
        )
        calls, is_plain = np.empty((len(blocks), n_samples), dtype=np.int8), np.zeros(len(blocks), dtype=bool)
        block_start, phased_at, bits_at = _diploid_block_start(n_samples), 8 + n_samples, 9 + n_samples
        for bits in (8, 16):
            size = 10 + n_samples + 2 * (bits // 8) * n_samples
            rows = [
                row
                for row, block in enumerate(blocks)
                if len(block) == size and block[:8] == block_start and block[phased_at] < 2 and block[bits_at] == bits
            ]
            if not rows:
                continue
            padding = bytes(size % 2)  # put before each block, so that 16-bit values lie at even offsets
            joined_blocks = b"".join(section for row in rows for section in (padding, blocks[row]))
            block_matrix = np.frombuffer(joined_blocks, dtype=np.uint8).reshape(len(rows), -1)
            # A stored integer x means the probability x / (2**bits - 1). The kernel compares in those integers.
            integer_threshold = int((self.hard_call_threshold + calling.DOSAGE_TOLERANCE) * (2**bits - 1))
            calls[rows], n_uncertain = read_probabilities(block_matrix, n_samples, bits, integer_threshold)
            is_plain[rows] = n_uncertain >= 0  # the kernel gives -1 for a record that is not plain after all
            notes[calling.UNCERTAIN] += int(n_uncertain.clip(0).sum())
        notes[calling.HAPLOID] += int(np.array(n_haploid)[is_plain].sum())
        return calls, is_plain

    def _read_records(self, file: BinaryIO, batch: VariantRows) -> Iterator[tuple[bytes, memoryview]]:
        """Yield each variant's whole record, and its probability block as the file stores it."""
        listed_labels = zip(batch.variants.contig, batch.variants.position.tolist(), batch.variants.id, strict=True)
        for (offset, size, block_start), expected_labels in zip(batch.data.tolist(), listed_labels, strict=True):
            file.seek(offset)
            record = file.read(size)
            matches_list = len(record) == size
            if not block_start:  # the address comes from a .bgi, so check that this is the record that it lists
                labels, block_start, record_size = self.read_labels(io.BytesIO(record), 0)
                matches_list = len(record) == record_size and labels[:3] == expected_labels
            if not matches_list:
                raise self.damage_error("a variant is not as it is listed; remove any .bgi that is not its own")
            yield record, memoryview(record)[block_start:]

    def decode_with_library(self, records: list[bytes], counted_alleles: np.ndarray, notes: Counter[str]) -> np.ndarray:
        """Return (records, samples) calls from the `bgen` package, which reads the records from a temporary file.

        `counted_alleles` has, for each record, the number of the alternate to count, or 0 for all alternates together.
        """
        bgen = import_extra("bgen", self.origin)
        # The smallest header block has 20 bytes, and the first variant follows it directly.
        flags = self.compression | (self.layout << 2)
        header = struct.pack("<4I4sI", 20, 20, len(records), self.n_samples, b"bgen", flags)
        with scratch_file([header, *records]) as path:
            try:
                with bgen.BgenReader(str(path), delay_parsing=True) as reader:
                    dosages = [_library_dosages(next(reader), allele, notes) for allele in counted_alleles.tolist()]
            except (ValueError, RuntimeError, IndexError, StopIteration, MemoryError) as error:
                raise self.damage_error(str(error) or "variants are missing") from None
        return calling.calls_from_dosages(np.array(dosages), self.hard_call_threshold, notes)

    def decode(
        self, address: VariantRows, picker: VariantPicker, samples: np.ndarray | None, graph_values: list[Any]
    ) -> Iterator[VariantRows]:
        """Yield the packed calls of the variants in `address`, for `samples` (None is all).

        In `address`, `data` has each variant's address. In the batches that are yielded, it has the calls instead.
        The variants are already filtered, so `picker` only receives the notes. `graph_values`, the computed chunks of
        a Dask input, is not used for BGEN.
        """
        byte_matrix.check_unchanged(self.stamp)
        selector, notes = None if samples is None else Selector(samples), picker.counts.notes
        with byte_matrix.open_input(self.stamp[0], _READ_BUFFER_BYTES) as file:
            for batch in address.batches(variants_per_batch(self.n_samples)):
                records, stored_blocks = zip(*self._read_records(file, batch), strict=True)
                calls, is_plain = self.read_plain(list(stored_blocks), notes)
                if not is_plain.all():
                    other_records = [records[row] for row in np.flatnonzero(~is_plain)]
                    calls[~is_plain] = self.decode_with_library(other_records, batch.counted_alleles[~is_plain], notes)
                yield batch._replace(data=selector.select(pack_rows(calls)) if selector else pack_rows(calls))
