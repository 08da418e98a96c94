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
def _read_line(text: np.ndarray, at: int, line: np.ndarray, least_dp: int, least_gq: int, out: np.ndarray) -> int:
    """Return how many calls were too shallow or unsure, or -1 if the line is not plain. `line[6]` counts haploids."""
    end, count, judged = line[1], 0, max(line[3], line[4])
    for sample in range(out.shape[0]):
        if at >= end:
            return -1
        first = text[at]
        if at + 3 <= end and (text[at + 1] == _SLASH) | (text[at + 1] == _BAR):
            second = text[at + 2]
            if (first >= _ZERO) & (first <= _NINE) & (second >= _ZERO) & (second <= _NINE):
                out[sample] = np.int8(first != _ZERO) + np.int8(second != _ZERO)
                if line[5]:
                    out[sample] = np.int8(first == _ZERO + line[5]) + np.int8(second == _ZERO + line[5])
            elif (first == _DOT) & (second == _DOT):
                out[sample] = -1
            else:
                return -1
            at += 3
        elif first == _DOT:
            out[sample] = -1
            at += 1
        elif _ZERO <= first <= _NINE:
            out[sample] = 2 * np.int8(first == _ZERO + line[5] if line[5] else first != _ZERO)
            at, line[6] = at + 1, line[6] + 1
        else:
            return -1
        field = 0
        while line[2] and at < end and text[at] == _COLON:
            field, at = field + 1, at + 1
            start, value = at, 0
            if (field == line[3]) | (field == line[4]):
                while at < end and at - start < 9 and _ZERO <= text[at] <= _NINE:
                    value, at = 10 * value + int(np.int64(text[at])) - _ZERO, at + 1
                if at == start and at < end and text[at] == _DOT:
                    at += 1
                elif at == start:
                    return -1
                elif value < (least_dp if field == line[3] else least_gq) and out[sample] >= 0:
                    out[sample], count = -1, count + 1
            else:
                stop = _COLON if field < judged else _TAB
                while at < end and (text[np.uint64(at)] != _TAB) & (text[np.uint64(at)] != stop):
                    at += 1
        if at < end and text[at] != _TAB:
            return -1
        at += 1
    return count if at == end + 1 else -1


@kernel
def _read_lines(text: np.ndarray, lines: np.ndarray, dp: int, gq: int, out: np.ndarray, low: np.ndarray) -> None:
    for row in range(lines.shape[0]):
        at, end, last = lines[row, 0], lines[row, 1], out.shape[1] - 1
        if lines[row, 2] < 0:
            low[row] = -1
        elif end - at == 4 * last + 3 and not lines[row, 5] and _read_even_line(text[at:end], out[row, :last]):
            low[row] = _read_line(text, end - 3, lines[row], dp, gq, out[row, last:])
        else:
            low[row] = _read_line(text, at, lines[row], dp, gq, out[row])


def read_gt(text: bytes, lines: np.ndarray, n_samples: int, dp: int, gq: int) -> tuple[np.ndarray, ...]:
    """Return copies; each line's calls that were set to missing for a DP or GQ below the given ones; and its haploids.

    The first count is -1 unless every call is one or two one-digit alleles, or is missing. A row of `lines` is where
    the samples start and end; 0 for GT alone, 1 for GT first, or else -1; the places in FORMAT of DP and GQ, or 0; and
    the allele to count, or 0 for all alternates.
    """
    out, low = np.empty((len(lines), n_samples), dtype=np.int8), np.empty(len(lines), dtype=np.int64)
    with_counts = np.ascontiguousarray(np.column_stack([lines, np.zeros(len(lines), dtype=np.int64)]))
    _read_lines(np.frombuffer(text, dtype=np.uint8), with_counts, dp, gq, out, low)
    return out, low, with_counts[:, -1]


@kernel
def _call_row(ploidy: np.ndarray, chances: np.ndarray, whole: int, phased: int, limit: int, out: np.ndarray) -> int:
    one, near, weight = np.int32(whole), np.int32(limit), np.int32(2 - phased)
    unsure = largest = odd = np.int32(0)
    for at in range(out.shape[0]):
        first, second, flags = np.int32(chances[2 * at]), np.int32(chances[2 * at + 1]), np.int32(ploidy[at])
        reference = np.int32(np.int32(weight * first) + second)
        two, none = reference <= near, reference >= np.int32(2 * one - near)
        called = two | none | ((reference >= np.int32(one - near)) & (reference <= np.int32(one + near)))
        out[at] = np.int8(1 + np.int8(two) - np.int8(none)) | -np.int8((not called) | (flags >= 128))
        unsure = np.int32(unsure + np.int32((not called) & (flags < 128)))
        largest, odd = max(largest, np.int32(first + second)), np.int32(odd | np.int32((flags & 127) ^ 2))
    return -1 if odd or (largest > one and not phased) else unsure  # type: ignore[return-value]


@kernel
def _call_rows(
    blocks: np.ndarray, words: np.ndarray, bits: int, limit: int, out: np.ndarray, uncertain: np.ndarray
) -> None:
    n = out.shape[1]
    for row in range(out.shape[0]):
        flags = blocks[row, blocks.shape[1] - bits // 4 * n - 2 - n :]
        uncertain[row] = _call_row(
            flags[:n], words[row, words.shape[1] - 2 * n :], (1 << bits) - 1, flags[n], limit, out[row]
        )


def read_probabilities(blocks: np.ndarray, n_samples: int, bits: int, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Call two diploid alleles from BGEN's probabilities of 8 or 16 `bits`, where within `limit` units of a call.

    A row of `blocks` ends as a variant's data does, and has an even length. Returns the copies, and each row's number
    of uncertain calls; that is -1 if a ploidy or a sum is not as the format says.
    """
    out, uncertain = np.empty((len(blocks), n_samples), dtype=np.int8), np.empty(len(blocks), dtype=np.int64)
    _call_rows(blocks, blocks.view(f"<u{bits // 8}"), bits, limit, out, uncertain)
    return out, uncertain
