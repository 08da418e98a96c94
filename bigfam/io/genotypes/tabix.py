"""Where a .tbi or .csi index says that the records of some places lie."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bigfam.errors import BigfamError
from bigfam.io.genotypes.bgzf import END, LARGEST_BLOCK, Span
from bigfam.io.genotypes.wanted import Wanted
from bigfam.io.tables import sources

_TBI_SHIFT, _TBI_DEPTH = 14, 5
_TABIX_FIELDS = 28  # bytes, up to the names of the contigs


class _Index:
    def __init__(self, data: bytes, contigs: dict[int, str]) -> None:
        self.data, self.at, self.is_tbi = data, 4, data.startswith(b"TBI\1")
        if self.is_tbi:
            self.shift, self.depth, (self.count,) = _TBI_SHIFT, _TBI_DEPTH, self._take("<i")
            names = self._bytes(self._take("<7i")[-1])
        elif data.startswith(b"CSI\1"):
            self.shift, self.depth, size = self._take("<3I")
            names, (self.count,) = self._bytes(size)[_TABIX_FIELDS:], self._take("<i")
        else:
            raise ValueError
        if self.shift + 3 * self.depth > 62:
            raise ValueError
        # A BCF's index numbers the contigs as its header does.
        self.contigs = dict(enumerate(names.decode().split("\0")[:-1])) or contigs

    def _take(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, self._bytes(struct.calcsize(layout)))

    def _bytes(self, size: int) -> bytes:
        self.at += size
        return self.data[self.at - size : self.at]

    def chunks(self) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each contig's name; then for its chunks their bins' starts and ends, and their two virtual offsets."""
        firsts = (8 ** np.arange(self.depth + 2) - 1) // 7
        for number in range(self.count):
            bins, chunks = [], []
            for _ in range(self._take("<I")[0]):
                own, count = self._take("<II" if self.is_tbi else "<I8xI")
                found = np.frombuffer(self._bytes(16 * count), "<i8").reshape(count, 2)
                if own < firsts[-1]:  # the one beyond holds counts
                    bins += [own] * count
                    chunks.append(found)
            if self.is_tbi:
                self._bytes(8 * self._take("<I")[0])
            if chunks:
                level = np.searchsorted(firsts, bins, side="right") - 1
                width = 1 << self.shift + 3 * (self.depth - level)
                starts = (bins - firsts[level]) * width
                yield self.contigs[number], starts, starts + width, np.concatenate(chunks)


def indexed_spans(path: Path, wanted: Wanted, contigs: dict[int, str]) -> tuple[list[Span], list[str]] | None:
    """Return the spans that hold the wanted places, and all contigs' names; None without a sound index.

    An index is passed over if it is older than the file, or does not end where the file does.
    """
    status = path.stat()
    indexes = (Path(f"{path}.{ending}") for ending in ("csi", "tbi"))
    index = next((own for own in indexes if own.is_file() and own.stat().st_mtime >= status.st_mtime), None)
    if index is None:
        return None
    chosen, names, last = [], list[str](), 0
    try:
        for name, starts, ends, chunks in _Index(b"".join(sources.read_bytes(index)), contigs).chunks():
            chosen += chunks[wanted.touches(name, starts, ends)].tolist()
            names.append(name)
            last = max(last, int(chunks.max()) >> 16)
    except (BigfamError, struct.error, ValueError, KeyError):
        return None
    if not status.st_size - len(END) - LARGEST_BLOCK <= last <= status.st_size:
        return None
    spans: list[Span] = []
    for begin, end in sorted((divmod(a, 2**16), divmod(b, 2**16)) for a, b in chosen):
        if spans and begin[0] <= spans[-1].end[0] + LARGEST_BLOCK:  # cheaper to read on than to start again
            spans[-1] = Span(spans[-1].begin, max(spans[-1].end, end))
        else:
            spans.append(Span(begin, end))
    return spans, names
