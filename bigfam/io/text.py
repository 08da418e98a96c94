"""The one place that decodes users' text files and splits their lines into fields."""

import codecs
import csv
import gzip
import importlib
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from types import ModuleType
from typing import Any

from bigfam.errors import BigfamError

MAX_LINE = 16 * 2**20
MAX_SAMPLES = 20_000_000
MAX_VARIANTS = 500_000_000
_CHUNK = 2**20
_PROBE = 50
_TITLE_LINES = 5
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Invisible characters that editors leave, and the end-of-file mark of DOS.
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")

Row = tuple[int, list[str]]


def need_extra(module: str, extra: str, path: str | Path) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise BigfamError(
            f"Reading {path} needs {module}. In bigfam's folder, run: pip install '.[{extra}]'"
        ) from None


def encoding_of(head: bytes) -> str:
    """Name the encoding that a file's first bytes mark."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and (head[1] == head[3] == 0) != (head[0] == head[2] == 0):
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8"


def read_bytes(path: str | Path) -> Iterator[bytes]:
    """Yield a file in pieces, decompressed if it is gzip or Zstandard."""
    damage: tuple[type[Exception], ...] = (EOFError, zlib.error, gzip.BadGzipFile)
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(open(path, "rb"))
            magic = stream.peek(4)[:4]
            if magic[:2] == b"\x1f\x8b":
                stream = gzip.GzipFile(fileobj=stream)
            elif magic == b"\x28\xb5\x2f\xfd":
                zstandard = need_extra("zstandard", "pgen", path)
                stream = zstandard.ZstdDecompressor().stream_reader(stream, read_across_frames=True)
                damage = (zstandard.ZstdError,)
            yield from iter(lambda: stream.read(_CHUNK), b"")
    except damage:
        raise BigfamError(f"{path} is compressed, and damaged or cut short. Copy it again.") from None
    except OSError as error:
        raise BigfamError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def read_text(path: str | Path) -> Iterator[str]:
    """Yield a file's text in pieces, with every line ending as a newline."""
    pieces = read_bytes(path)
    head = next(pieces, b"")
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BigfamError(f"{path} is a spreadsheet or a zip archive. Save it as tab-separated text.")
    decoder = codecs.getincrementaldecoder(encoding_of(head))()
    lines, held = 0, ""
    for piece in chain([head], pieces, [b""]):
        try:
            text = held + decoder.decode(piece, final=not piece)
        except UnicodeDecodeError as error:
            line = lines + error.object.count(b"\n", 0, error.start) + 1
            raise BigfamError(
                f"{path}, line {line}: byte 0x{error.object[error.start]:02X} is not UTF-8 or UTF-16 text. "
                "Save the file as UTF-8."
            ) from None
        if "\0" in text:
            raise BigfamError(
                f"{path} holds binary data where text is expected. Check that it is the right file."
            )
        text, held = (text[:-1], "\r") if piece and text.endswith("\r") else (text, "")
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        lines += text.count("\n")
        yield text if text.isascii() and "\x1a" not in text else _INVISIBLE.sub("", text)


def read_lines(path: str | Path) -> Iterator[tuple[int, str]]:
    """Yield the lines that hold more than separators, with their numbers."""
    number, rest = 0, ""
    for text in chain(read_text(path), ["\n"]):
        *lines, rest = (rest + text).split("\n")
        if len(rest) > MAX_LINE:
            raise BigfamError(
                f"{path}, line {number + len(lines) + 1} is longer than {MAX_LINE >> 20} MiB. "
                "Check that it is the right file."
            )
        for line in lines:
            number += 1
            if line.strip(' \t,;"\xa0'):
                yield number, line


def _splitter(separator: str | None) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        if '"' in line and len(line) < csv.field_size_limit():
            plain = line if separator else " ".join(line.split())
            found = next(csv.reader([plain], delimiter=separator or " ", skipinitialspace=True))
        elif separator is None:
            return line.split()
        else:
            found = line.split(separator)
        if not line.isascii() or " " in line:
            found = [cell.strip() for cell in found]
        while found and not found[-1]:
            found.pop()
        return found

    return split


def read_rows(path: str | Path, columns: int) -> Iterator[Row]:
    """Yield (line number, fields), leaving out blank lines and `##` comments.

    The separator is the first of tab, comma and semicolon that gives the early lines (a title
    aside) at least `columns` fields, and at least two; failing those, any run of blanks.
    """
    lines = (entry for entry in read_lines(path) if not entry[1].startswith(("##", "sep=")))
    probe = list(islice(lines, _PROBE))
    judged = probe[min(_TITLE_LINES, len(probe) // 2) :]
    split = _splitter(None)
    for separator in "\t,;":
        candidate = _splitter(separator)
        found = [candidate(line) for _, line in judged]
        if sum(len(row) >= max(columns, 2) for row in found) > len(found) / 2 or (
            columns == 1 and all(line.rstrip().endswith(separator) for _, line in judged)
        ):
            split = candidate
            break
    for number, line in chain(probe, lines):
        yield number, split(line)


def skip_title(rows: Iterator[Row], starts: Callable[[list[str]], bool]) -> tuple[Iterator[Row], bool]:
    """Drop the few lines before the first that `starts` accepts. If none does, drop nothing."""
    head = list(islice(rows, _TITLE_LINES + 1))
    for at, (_, cells) in enumerate(head):
        if starts(cells):
            return chain(head[at:], rows), True
    return chain(head, rows), False


def header_names(cells: list[str]) -> list[str]:
    """Spell column names one way: upper case, without `#`, spaces as underscores."""
    return [cell.lstrip("#").strip().upper().replace(" ", "_") for cell in cells]


def check_width(path: str | Path, row: Row, columns: int) -> None:
    if len(row[1]) < columns:
        raise BigfamError(
            f"{path}, line {row[0]}: found {len(row[1])} of the {columns} columns needed. "
            "Complete the line or remove it."
        )


def limited(rows: Iterator[Row], most: int, path: str | Path, what: str) -> Iterator[Row]:
    """Pass rows on, and refuse a file with more than `most`."""
    yield from islice(rows, most)
    if next(rows, None) is not None:
        raise BigfamError(
            f"{path} lists more than {most:,} {what}, the most that bigfam takes. Use a subset."
        )


def whole_number(text: str) -> int | None:
    """Read 100000, also as R and spreadsheets write it (1e+05, 100000.0). None if it is not one."""
    try:
        value = float(text)
    except ValueError:
        return None
    return int(value) if value.is_integer() and abs(value) < 2**53 else None


def position_at(path: str | Path, line: int, text: str) -> int:
    position = whole_number(text)
    if position is None:
        raise BigfamError(
            f"{path}, line {line}: the position {text[:40]!r} is not a whole number. Correct it."
        )
    return position
