"""Open a VCF or BCF: read its header and its samples, and divide its records into ranges of bytes, one for each task.

A VCF has no list of variants apart from its records, so each task finds the records in its own range, filters them and
decodes them (see `vcf_records`). With --chr or --regions, and a bgzipped file with a .tbi or .csi index, only the
ranges that the index names are read.

A `FilePosition` is a pair: the offset in the file of a block (see `bgzf`), and an offset within its uncompressed bytes.
"""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from bigfam.data.cohort import Samples, text_array
from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.genotypes.decoding.calling import CallingRules
from bigfam.io.genotypes.decoding.contigs import stated_chr_set
from bigfam.io.genotypes.decoding.inputs import EncodedInput, Part
from bigfam.io.genotypes.decoding.variant_request import VariantPicker
from bigfam.io.genotypes.formats import htslib
from bigfam.io.genotypes.formats.bcf import BcfDecoder
from bigfam.io.genotypes.formats.bgzf import BGZF, BlockReader, ByteRange, FilePosition, Window, detect_storage
from bigfam.io.genotypes.formats.tabix import ranges_from_index
from bigfam.io.genotypes.formats.vcf_header import BCF_TEXT_START, Header
from bigfam.io.genotypes.formats.vcf_records import RecordDecoder
from bigfam.io.genotypes.formats.vcf_text import TextDecoder
from bigfam.io.tables.sources import is_truncated_bgzf

# A note for the run's summary, which lists it with the counts of calls that were changed (see `decoding.calling`).
NO_FINAL_NEWLINE = "last line without a line break: check that the VCF is not cut short"
# How every VCF starts (VCF 4.5 specification, section 1.4.1).
_VCF_START = b"##fileformat=VCF"
# A meta-information line or a blank line: anything that may come before the #CHROM line.
_META_LINE = re.compile(rb"(?:#(?!CHROM)[^\n]*|[ \t]*)\n")
# The ninth column of a data line, which is FORMAT (section 1.6.2).
_FORMAT_COLUMN = re.compile(rb"^(?:[^\t\n]*\t){8}([^\t\n]*)", re.MULTILINE)


def _check_not_truncated(path: Path) -> Counter[str]:
    """Raise for a bgzipped file without its end-of-file block; return a note if a VCF lacks its final newline.

    Either file could otherwise be read without any error, although its end is lost. Only an uncompressed VCF is checked
    for the newline.
    """
    with byte_matrix.open_input(path) as file:
        if is_truncated_bgzf(file):
            raise BigfamError(f"{path} lacks bgzip's end-of-file mark, so it is cut short. Copy it again.")
        is_uncompressed_vcf = file.read(2) == b"##"
        file.seek(max(path.stat().st_size - 1, 0))
        return Counter([NO_FINAL_NEWLINE] if is_uncompressed_vcf and file.read() != b"\n" else [])


def _read_header(reader: BlockReader) -> tuple[bytes, FilePosition]:
    """Return the header's bytes, and the position of the first record."""
    data, line_start = bytearray(), 0
    for offset, content in reader.read(0):
        data += content
        if data.startswith(b"BCF"):  # the size of the text follows the magic bytes and the version (section 6.2)
            header_size = BCF_TEXT_START + int.from_bytes(data[5:BCF_TEXT_START], "little")
        elif not _VCF_START.startswith(data[: len(_VCF_START)]):
            break
        else:
            while meta_line := _META_LINE.match(data, line_start):
                line_start = meta_line.end()
            # The next line is the #CHROM line. If its end has not been read yet, the header is longer than `data`.
            header_size = data.find(b"\n", line_start) + 1 or len(data) + 1
        if header_size <= len(data):
            n_bytes_after_header = len(data) - header_size
            return bytes(data[:header_size]), (offset, len(content) - n_bytes_after_header)
    if data.startswith((b"BCF", _VCF_START)):
        raise BigfamError(f"{reader.origin} ends inside its header, so it has no variants. Copy it again.")
    raise BigfamError(f"{reader.origin} does not start with ##fileformat=VCF, as a VCF must. Check the file.")


def _format_keys(reader: BlockReader, header: Header, first_record: FilePosition) -> set[str]:
    """Return the FORMAT keys that the header defines, and those that a VCF's first lines use without a definition."""
    keys = set(header.formats)
    if not header.is_bcf:
        window = Window(reader, ByteRange(first_record, reader.end))
        window.advance(0)  # read the first records into `window.data`, dropping 0 bytes
        for format_column in set(_FORMAT_COLUMN.findall(window.data)):
            keys.update(format_column.decode(errors="replace").split(":"))
    return keys


def open_vcf(path: Path, rules: CallingRules) -> EncodedInput:
    """Open a VCF or BCF, compressed or not, and read its header and its samples.

    `rules` holds --hard-call-threshold, --min-dp, --min-gq and --pass-only. The result's `paths` are the files that
    every worker must be able to open.
    """
    notes = _check_not_truncated(path)
    reader = BlockReader(byte_matrix.stamp(path), str(path), detect_storage(path))
    header_bytes, first_record = _read_header(reader)
    header = Header.parse(header_bytes)
    # `for_htslib` is the header reduced to a minimal one, with all the samples.
    if not (sample_names := htslib.sample_names(str(path), header.for_htslib)):
        raise BigfamError(f"{path} has no samples, and so no genotypes. Use the file with the calls.")
    if rules.min_dp or rules.min_gq:
        rules.check_applicable(str(path), _format_keys(reader, header, first_record), has_filter=True)  # FILTER column
    decoder: RecordDecoder
    if header.is_bcf:
        decoder = BcfDecoder.from_header(reader, header, len(sample_names), rules)
    else:
        decoder = TextDecoder(reader, header.for_htslib, len(sample_names), rules)

    def parts(picker: VariantPicker, _samples: object) -> Iterator[Part]:
        """Yield each task's range, with its share of the bytes for the progress bar.

        `picker` holds the filters on variants (`request`) and the counts of variants seen and dropped. `uses_index`
        tells the decoder to leave records outside --chr and --regions out of those counts.
        """
        ranges, uses_index = [ByteRange(first_record, reader.end)], False
        may_use_index = picker.request.restricts_location and reader.storage == BGZF
        if may_use_index and (index_result := ranges_from_index(reader, header, first_record, picker.request)):
            (ranges, contig_names), uses_index = index_result, True
            # Record every contig, so that one which the index skips is still known to exist.
            picker.counts.contigs = Counter(dict.fromkeys(contig_names, 0))
            picker.counts.skipped_by_index = True
        total_bytes = sum(byte_range.end[0] - byte_range.begin[0] for byte_range in ranges)
        for byte_range in ranges:
            for part_range in reader.divide(byte_range):
                share = (part_range.end[0] - part_range.begin[0]) / max(total_bytes, 1)
                yield Part((part_range, uses_index), share)

    # The decoded calls are reused while `identity` stays the same. Variants that an index skips are not counted as
    # dropped, so `identity` includes the indexes' stamps (path, size and times).
    index_stamps = [byte_matrix.stamp(index) for index in (Path(f"{path}.csi"), Path(f"{path}.tbi")) if index.is_file()]
    return EncodedInput(
        str(path),
        Samples(text_array(sample_names)),
        parts,
        decoder,
        size=reader.stamp[1],
        identity=(reader.stamp, index_stamps, rules),
        notes=notes,
        paths=(reader.stamp[0],),
        chr_set=stated_chr_set(header_bytes),
    )
