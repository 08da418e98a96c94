"""Copies of the alternate allele from the plain records of VCF and BGEN. Any other record is only recognised."""

import numpy as np

from bigfam.kernels.jit import kernel

_TAB, _COLON, _DOT, _SLASH, _BAR, _ZERO, _NINE = b"\t:./|09"


@kernel
def _read_even_line(line: np.ndarray, out: np.ndarray) -> int:
    """Read calls of four bytes each, with no branch, so that the loop is vectorised."""
    odd = False
    for sample in range(out.shape[0]):
        first, between, second = line[4 * sample], line[4 * sample + 1], line[4 * sample + 2]
        absent = (first == _DOT) & (second == _DOT)
        digits = (first >= _ZERO) & (first <= _NINE) & (second >= _ZERO) & (second <= _NINE)
        odd |= not ((absent | digits) & ((between == _SLASH) | (between == _BAR)) & (line[4 * sample + 3] == _TAB))
        out[sample] = (np.int8(first != _ZERO) + np.int8(second != _ZERO)) | -np.int8(absent)
    return not odd


@kernel
def _read_line(text: np.ndarray, at: int, end: int, subfields: int, out: np.ndarray) -> int:
    for sample in range(out.shape[0]):
        if at >= end:
            return 0
        first = text[at]
        if at + 3 <= end and (text[at + 1] == _SLASH) | (text[at + 1] == _BAR):
            second = text[at + 2]
            if (first >= _ZERO) & (first <= _NINE) & (second >= _ZERO) & (second <= _NINE):
                out[sample] = np.int8(first != _ZERO) + np.int8(second != _ZERO)
            elif (first == _DOT) & (second == _DOT):
                out[sample] = -1
            else:
                return 0
            at += 3
        elif first == _DOT:
            out[sample] = -1
            at += 1
        else:
            return 0
        if subfields and at < end and text[at] == _COLON:
            while at < end and text[np.uint64(at)] != _TAB:
                at += 1
        if at < end and text[at] != _TAB:
            return 0
        at += 1
    return at == end + 1


@kernel
def _read_lines(text: np.ndarray, lines: np.ndarray, out: np.ndarray, plain: np.ndarray) -> None:
    for row in range(lines.shape[0]):
        at, end, kind, last = lines[row, 0], lines[row, 1], lines[row, 2], out.shape[1] - 1
        if kind >= 0 and end - at == 4 * last + 3 and _read_even_line(text[at:end], out[row, :last]):
            plain[row] = _read_line(text, end - 3, end, kind, out[row, last:])
        else:
            plain[row] = kind >= 0 and _read_line(text, at, end, kind, out[row])


def read_gt(text: bytes, lines: np.ndarray, n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Return copies, and a mask of the lines whose every call is two one-digit alleles or is missing.

    A row of `lines` is where the samples start, where they end, and 0 for GT alone, 1 for GT first, or else -1.
    """
    out, plain = np.empty((len(lines), n_samples), dtype=np.int8), np.empty(len(lines), dtype=np.uint8)
    _read_lines(np.frombuffer(text, dtype=np.uint8), np.ascontiguousarray(lines), out, plain)
    return out, plain.view(bool)


@kernel
def read_probabilities(
    ploidy: np.ndarray, chances: np.ndarray, whole: int, phased: int, limit: int, out: np.ndarray
) -> int:
    """Call two diploid alleles from two `chances` a sample, in units of 1/`whole`, if within `limit` of a call.

    Returns how many are too uncertain, or -1 if a ploidy or a sum is not as the format says.
    """
    uncertain, odd = np.int32(0), False
    one, near, weight = np.int32(whole), np.int32(limit), np.int32(2 - phased)
    for at in range(out.shape[0]):
        first, second, absent = np.int32(chances[2 * at]), np.int32(chances[2 * at + 1]), ploidy[at] >= 128
        dosage = np.int32(2 * one - weight * first - second)
        copies = np.int32(np.int32(2 * dosage > one) + np.int32(2 * dosage > 3 * one))
        unsure = abs(np.int32(dosage - copies * one)) > near
        out[at] = np.int8(copies) | -np.int8(unsure | absent)
        uncertain = np.int32(uncertain + (unsure & (not absent)))
        odd |= ((ploidy[at] & 127) != 2) | ((phased == 0) & (first + second > one))
    return -1 if odd else uncertain  # type: ignore[return-value]
