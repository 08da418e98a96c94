"""VCF and BCF: the header, and the spans of bytes that tasks read."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from bigfam.cohort import Samples, text_array
from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.genotypes import bcf, bgzf, htslib
from bigfam.io.genotypes.bgzf import Blocks, Place, Span
from bigfam.io.genotypes.calling import Rules
from bigfam.io.genotypes.inputs import Encoded, Part
from bigfam.io.genotypes.tabix import indexed_spans
from bigfam.io.genotypes.vcf_records import RecordDecoder
from bigfam.io.genotypes.vcf_text import TextDecoder, with_known_contig
from bigfam.io.genotypes.wanted import Picker
from bigfam.io.tables.sources import is_cut_bgzf

UNFINISHED = "last line without a line break: check that the VCF is not cut short"
_BCF_START = 9  # its magic and version, and the length of its text


def _check_complete(path: Path) -> Counter[str]:
    """A bgzipped file may be cut at a block's end, and a plain one at a line's."""
    with byte_matrix.opened(path) as file:
        if is_cut_bgzf(file):
            raise BigfamError(f"{path} lacks bgzip's end-of-file mark, so it is cut short. Copy it again.")
        head = file.read(2)
        file.seek(max(path.stat().st_size - 1, 0))
        return +Counter({UNFINISHED: int(head == b"##" and file.read() != b"\n")})


def _read_header(blocks: Blocks) -> tuple[bytes, Place]:
    """Return the header, and the place after it."""
    data, line = bytearray(), 0
    for offset, block in blocks.read(0):
        data += block
        if data.startswith(b"BCF"):
            size = _BCF_START + int.from_bytes(data[5:_BCF_START], "little")
        elif not data.startswith(b"##fileformat=VCF"):
            break
        else:
            while data.startswith((b"##", b"\n"), line) and (end := data.find(b"\n", line)) >= 0:
                line = end + 1
            size = data.find(b"\n", line) + 1 or len(data) + 1
        if size <= len(data):
            return bytes(data[:size]), (offset, len(block) - (len(data) - size))
    if data.startswith((b"BCF", b"##fileformat=VCF")):
        raise BigfamError(f"{blocks.origin} ends inside its header, so it has no variants. Copy it again.")
    raise BigfamError(f"{blocks.origin} does not start with ##fileformat=VCF, as a VCF must. Check the file.")


def open_vcf(path: Path, rules: Rules) -> Encoded:
    notes = _check_complete(path)
    blocks = Blocks(byte_matrix.stamp(path), str(path), bgzf.kind_of(path))
    header, begin = _read_header(blocks)
    if not (names := htslib.sample_names(str(path), header)):
        raise BigfamError(f"{path} has no samples, and so no genotypes. Use the file with the calls.")
    rules.require(str(path), [key for key in rules.least if f"##FORMAT=<ID={key},".encode() in header], has_filter=True)
    decoder: RecordDecoder = TextDecoder(blocks, with_known_contig(header), len(names), rules)
    contigs: dict[int, str] = {}
    if header.startswith(b"BCF"):
        contigs, keys = bcf.dictionaries(header[_BCF_START:])
        decoder = bcf.BcfDecoder(blocks, header, len(names), rules, contigs, keys)

    def parts(picker: Picker, _: object) -> Iterator[Part]:
        may_skip = picker.wanted.has_places and blocks.kind == bgzf.BGZF
        spans = [Span(begin, blocks.end)]
        if indexed := may_skip and indexed_spans(path, picker.wanted, contigs):
            spans, picker.tally.contigs, picker.tally.skipped = indexed[0], Counter(dict.fromkeys(indexed[1], 0)), True
        whole = sum(span.end[0] - span.begin[0] for span in spans)
        for own in (own for span in spans for own in blocks.divide(span)):
            yield Part((own, bool(indexed)), (own.end[0] - own.begin[0]) / max(whole, 1))

    # Which variants are counted depends on the index, so it is part of what a packed copy was made from.
    indexes = [byte_matrix.stamp(own) for own in (Path(f"{path}.csi"), Path(f"{path}.tbi")) if own.is_file()]
    identity = blocks.stamp, indexes, rules
    return Encoded(
        str(path), Samples(text_array(names)), parts, decoder, blocks.stamp[1], identity, notes, paths=blocks.stamp[:1]
    )
