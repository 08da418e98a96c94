"""Read any range of the uncompressed bytes of a VCF or BCF, so that several tasks can share one file.

bgzip writes BGZF: a series of small gzip members, called *blocks*, each of which can be decompressed by itself (SAM
specification, section 4.1). An uncompressed file is read in pieces of a fixed size, which are also called blocks here.
Both kinds can be divided between tasks. Any other file can only be read from its start, by one task. In this module a
block is always a piece of a file, and never a run of variants.

`BlockReader` reads a file's blocks and divides it into `ByteRange`s. A `Window` holds the bytes that a task is parsing.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice, pairwise
from pathlib import Path
from typing import BinaryIO, NamedTuple

from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.genotypes.formats.inflate import inflate
from bigfam.io.tables import sources, text

# The ways in which a file can be stored. The first two can be divided between tasks.
BGZF = "bgzf"
UNCOMPRESSED = "plain"
OTHER_COMPRESSION = "other compression"  # gzip without blocks, bzip2, xz or Zstandard
NONSTANDARD_TEXT = "nonstandard text"  # Windows line ends, blank lines, a byte order mark or UTF-16, as editors write

# SAM specification, section 4.1: a block has at most 64 KiB, compressed or not. Its header has 18 bytes, of which the
# last two are the block's size minus 1. Its last four bytes are the uncompressed size.
MAX_BLOCK_BYTES = 2**16
_HEADER_BYTES = 18
# The empty block that ends a file (section 4.1.2). Every block has the same bytes 0-3 (gzip's magic number and flags)
# and 10-15 (the start of the extra field "BC") as this one.
_EOF_BLOCK = sources.BGZF_END
_GZIP_MAGIC = _EOF_BLOCK[:4]

# The bytes of the file, as stored, in a *part*: the range that one task reads. Chosen by judgement: larger parts mean
# fewer tasks, but less even work.
_PART_BYTES = {BGZF: 2**22, UNCOMPRESSED: 2**25}
# Uncompressed bytes that a window usually holds; it grows for a longer record. Chosen by judgement: more need more
# memory, and fewer spend more of the time in Python.
_WINDOW_BYTES = 2**21
# The offset that stands for the end of a file whose number of blocks is unknown.
_UNKNOWN_END = 2**62

# A block's offset in the file, and an offset within its uncompressed content. These are the two halves of a BGZF
# virtual offset (section 4.1.1).
FilePosition = tuple[int, int]


class ByteRange(NamedTuple):
    """A range of a file that one task decodes.

    An edge that is the end of the header or of the file, or comes from a .tbi or .csi index, lies between records. An
    edge that `BlockReader.divide` made is only the start of a block, and usually cuts a record: `begins_at_record` or
    `ends_at_record` is then False. A record that starts before or exactly at such an edge belongs to the earlier range.
    """

    begin: FilePosition
    end: FilePosition
    begins_at_record: bool = True
    ends_at_record: bool = True


def block_size(header: bytes) -> int:
    """Return the compressed size of the BGZF block that has this header, or 0 if it is not a block's header."""
    is_block = len(header) >= _HEADER_BYTES and header[:4] == _GZIP_MAGIC and header[10:16] == _EOF_BLOCK[10:16]
    return int.from_bytes(header[16:18], "little") + 1 if is_block else 0


def detect_storage(path: Path) -> str:
    """Return how a VCF or BCF is stored: BGZF, UNCOMPRESSED, OTHER_COMPRESSION or NONSTANDARD_TEXT.

    Only the start of the file is examined.
    """
    head = next(sources.read_bytes(path), b"")  # after decompression
    with byte_matrix.open_input(path) as file:
        raw_head = file.read(_HEADER_BYTES)
    if not head.startswith(b"BCF") and (b"\r" in head or b"\n\n" in head or not head.startswith(b"##fileformat=VCF")):
        return NONSTANDARD_TEXT
    if block_size(raw_head):
        return BGZF
    return UNCOMPRESSED if head.startswith(raw_head) else OTHER_COMPRESSION


def _standardised_text(path: str) -> Iterator[bytes]:
    """Yield a text file in chunks, as UTF-8 with Unix line ends and without leading whitespace."""
    chunks = text.read_text(path)
    yield next(filter(None, map(str.lstrip, chunks)), "").encode()
    yield from (chunk.encode() for chunk in chunks)
    yield b"\n"


@dataclass(frozen=True)
class BlockReader:
    """Reads a file as a series of blocks of uncompressed bytes.

    `stamp` starts with the file's path and its size in bytes. `origin` is its name in messages, and `storage` is the
    result of `detect_storage`. In a file that cannot be divided, the blocks are the chunks in which it is decompressed,
    and their "offsets" are 0, 1, 2 and so on.
    """

    stamp: byte_matrix.Stamp
    origin: str
    storage: str

    @property
    def is_divisible(self) -> bool:
        """Whether reading can start in the middle of the file."""
        return self.storage in _PART_BYTES

    @property
    def end(self) -> FilePosition:
        """The position after the last block."""
        return (self.stamp[1] if self.is_divisible else _UNKNOWN_END), 0

    def _decompress_blocks(self, file: BinaryIO, offset: int) -> Iterator[tuple[int, bytes | bytearray]]:
        """Yield the offset and the content of each BGZF block. `file` must be at `offset`."""
        while header := file.read(_HEADER_BYTES):
            size = block_size(header)
            block = header + file.read(max(size - _HEADER_BYTES, 0))
            uncompressed_size = int.from_bytes(block[-4:], "little")
            content = None
            if len(block) == size >= len(_EOF_BLOCK) and uncompressed_size <= MAX_BLOCK_BYTES:
                content = b"" if block == _EOF_BLOCK else inflate(block, MAX_BLOCK_BYTES, is_gzip=True)
            if content is None:
                raise BigfamError(
                    f"{self.origin} is damaged at byte {offset:,}, or has another file's index. Copy both again."
                )
            yield offset, content
            offset += size

    def read(self, offset: int) -> Iterator[tuple[int, bytes | bytearray]]:
        """Yield the offset and the uncompressed content of each block, from the one at `offset` to the file's end."""
        path = self.stamp[0]
        if self.storage == NONSTANDARD_TEXT:
            yield from islice(enumerate(_standardised_text(path)), offset, None)
        elif self.storage == OTHER_COMPRESSION:
            yield from islice(enumerate(sources.read_bytes(path)), offset, None)
        else:
            with byte_matrix.open_input(path, buffering=MAX_BLOCK_BYTES) as file:
                file.seek(offset)
                if self.storage == UNCOMPRESSED:
                    size = min(MAX_BLOCK_BYTES, _PART_BYTES[UNCOMPRESSED])  # a part must be a whole number of blocks
                    yield from zip(count(offset, size), iter(lambda: file.read(size), b""), strict=False)
                else:
                    yield from self._decompress_blocks(file, offset)

    def bytes_at(self, position: FilePosition, n_bytes: int) -> bytes:
        """Return `n_bytes` uncompressed bytes from `position` on, or fewer at the end of the file."""
        block_offset, start = position
        data = b""
        for _, content in self.read(block_offset):
            data += content
            if len(data) >= start + n_bytes:
                break
        return data[start : start + n_bytes]

    def _next_block_offset(self, file: BinaryIO, offset: int) -> int:
        """Return the offset of the first BGZF block at or after `offset`, or the file's size if none is found.

        Compressed data can look like a header by chance, so a second header must follow where the first says it will.
        """
        file.seek(offset)
        data, start = file.read(2 * MAX_BLOCK_BYTES + _HEADER_BYTES), -1
        while 0 <= (start := data.find(_GZIP_MAGIC, start + 1)) < MAX_BLOCK_BYTES:
            size = block_size(data[start : start + _HEADER_BYTES])
            if size and block_size(data[start + size : start + size + _HEADER_BYTES]):
                return offset + start
        return self.end[0]

    def divide(self, byte_range: ByteRange) -> list[ByteRange]:
        """Cut a range at the starts of blocks, into one range for each task."""
        if not self.is_divisible:
            return [byte_range]
        begin, end, part_bytes = byte_range.begin, byte_range.end, _PART_BYTES[self.storage]
        # A remainder of less than a quarter of a part joins the part before it.
        offsets = list(range(begin[0] + part_bytes, end[0] - part_bytes // 4, part_bytes))
        if self.storage == BGZF:
            with byte_matrix.open_input(self.stamp[0]) as file:
                offsets = sorted({self._next_block_offset(file, offset) for offset in offsets})
        edges = [begin, *((offset, 0) for offset in offsets if offset < end[0]), end]
        return [ByteRange(start, stop, start == begin, stop == end) for start, stop in pairwise(edges)]


class Window:
    """A buffer that slides over a file's uncompressed bytes, starting where `byte_range` begins.

    It can be moved past the end of the range, because the range's last record may end there.

    Attributes
    ----------
    data
        The bytes in the buffer.
    range_end
        The index in `data` at which the range ends. It is infinite until the block with that end has been read.
    """

    def __init__(self, reader: BlockReader, byte_range: ByteRange) -> None:
        byte_matrix.check_unchanged(reader.stamp)
        self.data, self.range_end = b"", math.inf
        self._range, self._blocks = byte_range, reader.read(byte_range.begin[0])

    def is_in_range(self, record_start: int) -> bool:
        """Return whether a record that starts at this index of `data` belongs to the range (see `ByteRange`)."""
        return record_start < self.range_end if self._range.ends_at_record else record_start <= self.range_end

    def advance(self, n_parsed: int) -> bool:
        """Drop the first `n_parsed` bytes of `data`, and read more. Return False if the file has no more."""
        (begin_block, begin_within_block), (end_block, end_within_block) = self._range.begin, self._range.end
        chunks = [self.data[n_parsed:]]
        size = n_unparsed = len(chunks[0])
        self.range_end -= n_parsed
        for offset, content in self._blocks:
            n_skipped = begin_within_block if offset == begin_block else 0
            if offset >= end_block and self.range_end == math.inf:
                self.range_end = size + (end_within_block if offset == end_block else 0) - n_skipped
            chunks.append(content[n_skipped:] if n_skipped else content)  # type: ignore[arg-type]
            size += len(chunks[-1])
            # At least double the unparsed bytes, so that copying a very long record takes linear time in all.
            if size > 2 * n_unparsed and (size >= _WINDOW_BYTES or size > self.range_end):
                break
        self.data = b"".join(chunks)
        return size > n_unparsed
