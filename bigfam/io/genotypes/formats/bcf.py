"""Parse the records of a BCF, for the decoding loop in `vcf_records`. Sections are those of the VCF 4.5 specification.

A record has two parts (section 6.3). The *site part* has 24 fixed bytes, and then the ID, the alleles, FILTER and INFO.
The *genotype part* has, for each FORMAT key, the key's number and the values of all samples. The sizes of the two parts
come first. Everything of variable length is a *typed value*, which starts with its type and its length (section 6.3.3).

A record is *plain* if its GT has two bytes for each sample, and no call is half-missing. Plain records are decoded
here, and any other by htslib.

A task reads one range of the file through a *window*, a buffer that slides over the uncompressed bytes (see `bgzf`).
`window.advance(n)` drops the first n bytes, reads more, and returns False if the file has no more. `data` is the
window's bytes. A record's *address* is a row of five integers, in which offsets count from the start of `data`:

    0, 1, 2   the offsets of the record's start, of its genotype part, and of its end
    3         the last position (1-based, inclusive) of the record if it is a gVCF reference block, else 0
    4         0 if --pass-only drops the record, else 1

A *batch* has a row for each variant to decode. `batch.data` holds their addresses, and `batch.counted_alleles` the
number of the alternate allele that each counts, from 1, or 0 for all alternates together. Decoded `calls` are the
number of copies of that allele, or -1 if missing. `notes` counts the calls that each rule of `calling.py`, such as
--min-dp, changed, for the run's summary.

A range can begin inside a record, so its first record is found by a *search* for bytes that look like the start of one.
A *false start* is a match that is no record.
"""

import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.io.genotypes.decoding import calling
from bigfam.io.genotypes.decoding.alleles import NO_ALTERNATE, keep_counted_allele
from bigfam.io.genotypes.decoding.fields import as_numbers, is_below
from bigfam.io.genotypes.decoding.inputs import VariantRows
from bigfam.io.genotypes.decoding.variant_request import VariantPicker
from bigfam.io.genotypes.formats.bgzf import BlockReader, ByteRange, Window
from bigfam.io.genotypes.formats.vcf_header import Header
from bigfam.io.genotypes.formats.vcf_records import RecordDecoder
from bigfam.kernels.packing import count_alleles

# The first 32 bytes of a record (section 6.3.1): the sizes of the site part and of the genotype part; the contig's
# number; the 0-based position; the length on the reference; QUAL and the number of INFO fields (both skipped); the
# number of alleles; and the number of samples (3 bytes) together with the number of FORMAT keys (1 byte).
_RECORD_START = struct.Struct("<IIiii6xHI")
# Offsets in bytes from the start of a record.
_SITE_PART_OFFSET = 8
_N_SAMPLES_OFFSET = 28
_N_FORMAT_KEYS_OFFSET = 31
# The integers in an address.
_ADDRESS_COLUMNS = 5

# The types of a typed value (section 6.3.3).
_NO_VALUE, _INT8, _INT16, _INT32, _FLOAT, _CHARACTER = 0, 1, 2, 3, 5, 7
_NUMERIC_DTYPES = {_INT8: "i1", _INT16: "<i2", _INT32: "<i4", _FLOAT: "<f4"}
_BYTES_PER_VALUE = {_NO_VALUE: 0, _INT8: 1, _INT16: 2, _INT32: 4, _FLOAT: 4, _CHARACTER: 1}
# The size of a single typed integer, by its first byte: the length 1 in the high four bits, and the type in the low.
_INTEGER_SIZES = {0x11: 1, 0x12: 2, 0x13: 4}
# A FILTER of PASS: one int8 with the value 0, which is always PASS's number (section 6.2.1).
_FILTER_PASS = b"\x11\x00"
# GT stores (allele + 1) << 1 | phased, so (byte >> 1) - 1 is the allele, or -1 for missing. A haploid call's second
# byte is END_OF_VECTOR, -127, which the same formula turns into this value.
_END_OF_VECTOR_ALLELE = (-127 >> 1) - 1
# The byte for a missing integer, -128. The formula cannot tell it from END_OF_VECTOR, so htslib decodes such a record.
_MISSING_INT8 = b"\x80"
# The FORMAT keys that are read, besides DP and GQ. LEN is each sample's length of a gVCF reference block.
_GENOTYPE_KEYS = ("GT", "DS", "GP", "LEN")

# Sizes in bytes beyond which a record gets further checks, in `_record_size`. Chosen by judgement: larger values let a
# false record start use more memory before it is rejected.
_MAX_USUAL_SITE_BYTES = 2**26
_MAX_USUAL_BYTES_PER_SAMPLE = 2**12
# Valid records that must follow each other for a search to accept the first. Chosen by judgement: more make a false
# start less likely, but read further ahead.
_CONSECUTIVE_RECORDS = 3

# For each FORMAT key's number in one record: the type of its values, their number for each sample, and their offset.
FormatFields = dict[int, tuple[int, int, int]]
_ABSENT_FIELD = (_NO_VALUE, 0, 0)


def _read_typed_integer(data: bytes, offset: int) -> tuple[int, int]:
    """Return the non-negative typed integer at `offset`, and the offset after it."""
    end = offset + 1 + _INTEGER_SIZES[data[offset]]
    return int.from_bytes(data[offset + 1 : end], "little"), end


def _read_type(data: bytes, offset: int) -> tuple[int, int, int]:
    """Read the start of a typed value. Return its type, its length, and the offset of its content.

    The first byte has the type in its low four bits and the length in its high four. A length of 15 means that the real
    length follows as a typed integer.
    """
    value_type, length = data[offset] & 0x0F, data[offset] >> 4
    if length == 15:
        return value_type, *_read_typed_integer(data, offset + 1)
    return value_type, length, offset + 1


def _read_typed_string(data: bytes, offset: int) -> tuple[str, int]:
    """Return the typed string at `offset`, or "." if it is empty, and the offset after it."""
    value_type, length, offset = _read_type(data, offset)
    if length and value_type != _CHARACTER:
        raise ValueError
    return data[offset : offset + length].rstrip(b"\0").decode() or ".", offset + length


def _retry_with_haploid_calls(
    alleles: np.ndarray, calls: np.ndarray, is_plain: np.ndarray, notes: Counter[str]
) -> None:
    """Decode the records that `count_alleles` rejected once more, with haploid calls (as on X) made homozygous.

    `count_alleles` rejects a record in which any call has exactly one negative allele, or one below -1. `alleles` is
    (records, samples, 2). `calls`, `is_plain` and the count of haploid calls in `notes` are updated in place.
    """
    rows = np.flatnonzero(~is_plain)
    diploid_alleles = alleles[rows]
    is_haploid = diploid_alleles[..., 1] == _END_OF_VECTOR_ALLELE
    diploid_alleles[..., 1] = np.where(is_haploid, diploid_alleles[..., 0], diploid_alleles[..., 1])
    calls[rows], is_plain[rows] = count_alleles(diploid_alleles)
    is_haploid_call = is_haploid & (calls[rows] >= 0)
    notes[calling.HAPLOID] += int(np.count_nonzero(is_haploid_call[is_plain[rows]]))


@dataclass(frozen=True)
class BcfDecoder(RecordDecoder):
    """The decoder for a BCF. `RecordDecoder` describes the other fields, and the methods without a docstring here.

    Attributes
    ----------
    contigs
        The contigs' names, by their numbers in the header.
    key_numbers
        The header's number for each FORMAT key that bigfam reads.
    text_key_numbers
        Those of these numbers whose keys the header defines as text, apart from GT, which is stored as integers.
    """

    contigs: dict[int, str]
    key_numbers: dict[str, int]
    text_key_numbers: frozenset[int]

    @classmethod
    def from_header(cls, reader: BlockReader, header: Header, n_samples: int, rules: calling.CallingRules) -> Self:
        """Return the decoder for a file with this header."""
        keys = [*_GENOTYPE_KEYS, *rules.minimum_values]
        key_numbers = {key: header.formats[key].index for key in keys if key in header.formats}
        text_key_numbers = frozenset(
            number for key, number in key_numbers.items() if key != "GT" and not header.is_numeric(key)
        )
        return cls(reader, header.for_htslib, n_samples, rules, header.contigs, key_numbers, text_key_numbers)

    def _record_size(self, data: bytes, start: int) -> int:
        """Return the size of the record at `start`, or 0 if the bytes there cannot be the start of a record."""
        site_size, genotype_size, contig, position, length, n_alleles, counts = _RECORD_START.unpack_from(data, start)
        n_samples = counts & 0xFFFFFF
        is_valid = contig in self.contigs and position >= -1 and n_alleles and n_samples == self.n_samples
        max_usual_genotype_size = _MAX_USUAL_SITE_BYTES + _MAX_USUAL_BYTES_PER_SAMPLE * self.n_samples
        if site_size > _MAX_USUAL_SITE_BYTES or genotype_size > max_usual_genotype_size:
            # Reading this far after a false start would take much memory, so check more. The ID, which is text, must
            # come next, if that byte is in the window.
            id_type_byte = data[start + _RECORD_START.size : start + _RECORD_START.size + 1]
            id_is_text = all((byte & 0x0F) == _CHARACTER for byte in id_type_byte)
            is_valid = is_valid and length > 0 and site_size + genotype_size < 2**31 and id_is_text
        has_room_for_id = site_size > _RECORD_START.size - _SITE_PART_OFFSET
        return _SITE_PART_OFFSET + site_size + genotype_size if is_valid and has_room_for_id else 0

    def _is_record_start(self, window: Window, start: int) -> bool:
        """Return whether `_CONSECUTIVE_RECORDS` valid records follow from `start`, or fewer that end with the file."""
        for _ in range(_CONSECUTIVE_RECORDS):
            while len(window.data) < start + _RECORD_START.size:
                if not window.advance(0):
                    return start == len(window.data)
            if not (size := self._record_size(window.data, start)):
                return False
            start += size
        return True

    def _find_first_record(self, window: Window) -> int:
        """Return the offset of the first record that starts after the window's first byte.

        Nothing marks a record's start. So search for the number of samples, which every record has at a fixed offset,
        and accept the first hit from which valid records follow. A false hit is caught later, in `bigfam.engine`, by
        comparing `VariantCounts.boundary_offsets` between neighbouring ranges.
        """
        n_samples_bytes, search_from = self.n_samples.to_bytes(3, "little"), _N_SAMPLES_OFFSET + 1
        while True:
            if (hit := window.data.find(n_samples_bytes, search_from)) >= 0:
                if self._is_record_start(window, hit - _N_SAMPLES_OFFSET):
                    return hit - _N_SAMPLES_OFFSET
                search_from = hit + 1
            elif not window.advance(0):
                return len(window.data)

    def _parse_sites(self, data: bytes, record_starts: list[int]) -> tuple[Variants, np.ndarray]:
        """Return the variants and the addresses of the records at the given offsets."""
        labels, addresses = [], []
        for start in record_starts:
            site_size, genotype_size, contig, position, length, n_alleles, _ = _RECORD_START.unpack_from(data, start)
            genotype_start = start + _SITE_PART_OFFSET + site_size
            offset, strings = start + _RECORD_START.size, []
            try:
                for _ in range(1 + n_alleles):  # the ID, and then each allele
                    string, offset = _read_typed_string(data, offset)
                    strings.append(string)
                # FILTER comes next. It passes if its length is 0, or if it is PASS.
                passes = not self.rules.pass_only or data[offset] >> 4 == 0 or data[offset : offset + 2] == _FILTER_PASS
                if offset > genotype_start:
                    raise ValueError
            except (ValueError, LookupError):
                raise self.damage_error(f"the variant at {self.contigs[contig]}:{position + 1} is damaged") from None
            variant_id, ref, alt = strings[0], strings[1], calling.alt_column(strings[2:])
            labels.append((self.contigs[contig], position + 1, variant_id, ref, alt))
            block_end = position + length if alt in NO_ALTERNATE and length > len(ref) else 0
            addresses.append((start, genotype_start, genotype_start + genotype_size, block_end, passes))
        return Variants.of(labels), np.array(addresses, dtype=np.int64).reshape(-1, _ADDRESS_COLUMNS)

    def records(
        self, window: Window, byte_range: ByteRange, picker: VariantPicker
    ) -> Iterator[tuple[Variants, np.ndarray]]:
        searched_start = None if byte_range.begins_at_record else self._find_first_record(window)
        start, file_has_more = searched_start or 0, True
        while file_has_more and window.is_in_range(start):
            file_has_more = window.advance(start)
            start, record_starts = 0, []
            while start + _RECORD_START.size <= len(window.data) and window.is_in_range(start):
                if not (size := self._record_size(window.data, start)):
                    raise self.damage_error("a record is damaged, or has a contig that the header lacks")
                if start + size > len(window.data):  # the rest of this record comes with the window's next step
                    break
                record_starts.append(start)
                start += size
            yield self._parse_sites(window.data, record_starts)
        if start < len(window.data) and window.is_in_range(start):
            raise self.damage_error("it ends inside a record")
        bytes_past_end = 0 if byte_range.ends_at_record else int(start - min(window.range_end, len(window.data)))
        # The bytes from the range's start to its first record, and from its end to the next record.
        picker.counts.boundary_offsets = searched_start, bytes_past_end

    def _locate_format_fields(self, data: bytes, record_start: int, genotype_start: int, end: int) -> FormatFields:
        """Locate each FORMAT field of one record (section 6.3.2), and check its type and size.

        Records that go to htslib are checked here first, because htslib ends the process on some kinds of damage.
        """
        fields, offset = {}, genotype_start
        try:
            for _ in range(data[record_start + _N_FORMAT_KEYS_OFFSET]):
                key, offset = _read_typed_integer(data, offset)
                value_type, n_values, offset = fields[key] = _read_type(data, offset)
                offset += _BYTES_PER_VALUE[value_type] * n_values * self.n_samples
                type_matches = (
                    value_type == _CHARACTER if key in self.text_key_numbers else value_type in _NUMERIC_DTYPES
                )
                if offset > end or (key in self.key_numbers.values() and not (type_matches and n_values)):
                    raise ValueError
        except (ValueError, LookupError):
            raise self.damage_error("a record's calls are damaged") from None
        return fields

    def _field_values(self, data: bytes, fields: FormatFields, key: str) -> np.ndarray | None:
        """Return the values of one FORMAT field, with a row or a string for each sample; None if it is absent."""
        value_type, n_values, offset = fields.get(self.key_numbers.get(key, -1), _ABSENT_FIELD)
        if value_type == _CHARACTER:
            return np.frombuffer(data, f"S{n_values}", self.n_samples, offset)
        if not n_values:
            return None
        return np.frombuffer(data, _NUMERIC_DTYPES[value_type], n_values * self.n_samples, offset).reshape(-1, n_values)

    def _low_quality_mask(self, data: bytes, fields: FormatFields) -> np.ndarray | None:
        """Return a mask of the samples whose DP or GQ is below its minimum; None if no minimum applies here."""
        is_low = None
        for key, minimum in self.rules.minimum_values.items():
            if (values := self._field_values(data, fields, key)) is not None:
                is_low = is_below(values, minimum) if is_low is None else is_low | is_below(values, minimum)
        return is_low

    def may_have_len_field(self, data: bytes, addresses: np.ndarray) -> bool:
        return "LEN" in self.key_numbers

    def reference_block_lengths(self, data: bytes, address: list[int]) -> list[int] | None:
        values = self._field_values(data, self._locate_format_fields(data, *address[:3]), "LEN")
        if values is None:
            return None
        # The values are floats here, which hold whole numbers exactly below 2**53. NaN fails the test too.
        return [int(length) if 0 < length < 2**53 else 0 for length in as_numbers(values)[:, 0].tolist()]

    def read_plain(self, data: bytes, batch: VariantRows, notes: Counter[str]) -> tuple[np.ndarray, np.ndarray]:
        n_records, low_quality_masks = len(batch.data), []
        allele_rows = np.empty((n_records, 2 * self.n_samples), dtype=np.int8)
        for row, offsets in zip(allele_rows, batch.data[:, :3].tolist(), strict=True):
            fields = self._locate_format_fields(data, *offsets)
            value_type, n_values, gt_offset = fields.get(self.key_numbers.get("GT", -1), _ABSENT_FIELD)
            low_quality_masks.append(self._low_quality_mask(data, fields))
            if (value_type, n_values) == (_INT8, 2) and data.find(_MISSING_INT8, gt_offset, gt_offset + len(row)) < 0:
                # Drop the phase bit, which leaves allele + 1.
                np.right_shift(np.frombuffer(data, np.int8, len(row), gt_offset), 1, out=row)
            else:
                row[:] = -2  # not a valid allele, so `count_alleles` reports the record as not plain
        allele_rows -= 1
        for record in np.flatnonzero(batch.counted_alleles).tolist():
            allele_rows[record] = keep_counted_allele(allele_rows[record], batch.counted_alleles[record])
        alleles = allele_rows.reshape(n_records, -1, 2)
        calls, is_plain = count_alleles(alleles)
        if not is_plain.all():
            _retry_with_haploid_calls(alleles, calls, is_plain, notes)
        for record_calls, is_low_quality, record_is_plain in zip(calls, low_quality_masks, is_plain, strict=True):
            if is_low_quality is not None and record_is_plain:
                calling.mask_low_quality(record_calls, is_low_quality, notes)
        return calls, is_plain

    def record_for_htslib(self, data: bytes, address: list[int], site: str) -> bytes:
        """Return the record unchanged. `read_plain` has already checked its FORMAT fields."""
        return data[address[0] : address[2]]
