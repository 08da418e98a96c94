"""Find the lines of a VCF's text, with what is needed to tell which of them a run can skip.

A whole-genome VCF has millions of lines, of which a reference panel needs a few thousand. Parsing them all in Python
would take most of the run. Functions marked `@kernel` are compiled to machine code.
"""

import numpy as np

from bigfam.kernels.jit import kernel

_TAB, _NEWLINE, _HASH, _SEMICOLON, _EQUALS, _COLON, _ZERO, _NINE = b"\t\n#;=:09"  # as byte values
_D, _E, _L, _N, _DOT, _LESS_THAN = b"DELN.<"
# The columns of the result of `index_lines`, which describes them.
START, END, POSITION, LAST_POSITION, ID_HASH, HAS_ALTERNATE, STARTS_CONTIG = range(7)
_N_COLUMNS = 7
# The most digits of a position. So many fit in an int64.
_MAX_DIGITS = 18
# The `LAST_POSITION` of a line whose reference blocks have a length for each sample.
_UNKNOWN_END = 2**62
# The hash of an ID is a polynomial in its bytes, with this odd multiplier, kept to 48 bits so that it cannot overflow.
_HASH_MULTIPLIER = 16_411
_HASH_MASK = 2**48 - 1


@kernel
def _find(text: np.ndarray, cursor: int, end: int, byte: int) -> int:
    """Return the offset of the next `byte` from `cursor` on, or `end`."""
    while cursor < end and text[np.uint64(cursor)] != byte:  # an unsigned index saves the test for a negative one
        cursor += 1
    return cursor


@kernel
def _number(text: np.ndarray, start: int, end: int) -> int:
    """Return the unsigned integer that is written from `start` to `end`, or -1 if that is anything else."""
    value = 0 if 0 < end - start <= _MAX_DIGITS else -1
    while start < end and value >= 0:
        value = 10 * value + int(np.int64(text[start])) - _ZERO if _ZERO <= text[start] <= _NINE else -1
        start += 1
    return value


@kernel
def _hash(text: np.ndarray, start: int, end: int) -> int:
    """Return the hash of the bytes from `start` to `end`."""
    value = 0
    for offset in range(start, end):
        value = (value * _HASH_MULTIPLIER + int(np.int64(text[offset]))) & _HASH_MASK
    return value


@kernel
def _block_end(text: np.ndarray, info_start: int, info_end: int, format_end: int) -> int:
    """Return INFO/END, or 0 without one. If FORMAT has LEN, return `_UNKNOWN_END`."""
    for at in range(info_end, format_end - 3):
        if text[at] == _COLON and text[at + 1] == _L and text[at + 2] == _E and text[at + 3] == _N:
            return _UNKNOWN_END
    while info_start < info_end:
        at, key_end = info_start, _find(text, info_start, info_end, _SEMICOLON)
        if (
            key_end - at > 4
            and text[at] == _E
            and text[at + 1] == _N
            and text[at + 2] == _D
            and text[at + 3] == _EQUALS
        ):
            return _number(text, at + 4, key_end)
        info_start = key_end + 1
    return 0


@kernel
def _index_lines(text: np.ndarray, start: int, end: int, tabs: np.ndarray, out: np.ndarray) -> int:
    """Fill a row of `out` for each line from `start` to `end`, and return their number. `tabs` is work space."""
    n_lines, contig_start, contig_size = 0, 0, -1
    while start < end:
        cursor, n_tabs = start, 0
        while n_tabs < 9 and cursor < end and text[np.uint64(cursor)] != _NEWLINE:
            if text[np.uint64(cursor)] == _TAB:
                tabs[n_tabs] = cursor
                n_tabs += 1
            cursor += 1
        line = out[n_lines]
        line[START], line[END], line[POSITION] = start, _find(text, cursor, end, _NEWLINE), -1
        if n_tabs == 9 and tabs[0] > start and text[start] != _HASH:
            line[POSITION] = _number(text, tabs[0] + 1, tabs[1])
        if line[POSITION] >= 0:
            line[ID_HASH] = _hash(text, tabs[1] + 1, tabs[2])
            line[HAS_ALTERNATE] = text[tabs[3] + 1] != _DOT and text[tabs[3] + 1] != _LESS_THAN
            # Reading the INFO of other lines would be slow, and their END does not mark a reference block.
            info_start = tabs[7] if line[HAS_ALTERNATE] else tabs[6] + 1
            line[LAST_POSITION] = max(line[POSITION], _block_end(text, info_start, tabs[7], tabs[8]))
            is_same = tabs[0] - start == contig_size
            for offset in range(contig_size if is_same else 0):
                is_same &= text[start + offset] == text[contig_start + offset]
            line[STARTS_CONTIG] = not is_same
            contig_start, contig_size = start, tabs[0] - start
        start = line[END] + 1
        n_lines += 1
    return n_lines


def index_lines(text: bytes, start: int, end: int) -> np.ndarray:
    """Return an int64 row for each line of `text[start:end]`, with these columns:

    START, END       its offsets in `text`, without the newline
    POSITION         its POS; -1 if it is not an ordinary data line, and the remaining columns are then 0
    LAST_POSITION    the last position that it may cover: beyond POS only for a gVCF's reference block
    ID_HASH          the hash of its ID, as `hash_ids` gives it
    HAS_ALTERNATE    1 unless its ALT starts with "." or a symbolic allele
    STARTS_CONTIG    1 if its CHROM differs from that of the ordinary line before it, or if there is none
    """
    characters = np.frombuffer(text, dtype=np.uint8)
    out = np.zeros((np.count_nonzero(characters[start:end] == _NEWLINE) + 1, _N_COLUMNS), dtype=np.int64)
    return out[: _index_lines(characters, start, end, np.zeros(9, dtype=np.int64), out)]


@kernel
def _hash_lines(text: np.ndarray, out: np.ndarray) -> None:
    """Write the hash of each line of `text` to `out`."""
    start = 0
    for line in range(out.shape[0]):
        end = _find(text, start, text.shape[0], _NEWLINE)
        out[line], start = _hash(text, start, end), end + 1


def hash_ids(ids: list[str]) -> np.ndarray:
    """Return the hash of each variant ID. Different IDs rarely have the same hash."""
    out = np.zeros(len(ids), dtype=np.int64)
    _hash_lines(np.frombuffer("".join(name.replace("\n", " ") + "\n" for name in ids).encode(), dtype=np.uint8), out)
    return out
