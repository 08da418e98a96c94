"""Extract a subset of the samples from packed rows: `genotypes[:, samples]` for calls stored at 2 bits each.

A packed row holds one variant, four samples to a byte, with the first sample in the lowest bits (see `layout.py`). So
sample s is in byte `s >> 2`, at bit `2 * (s & 3)`. A *word* is 64 bits, or 32 samples.

`Selector` picks whichever of four methods it expects to be fastest for its samples:

    `copy_runs`   for a few long runs of consecutive samples: copy whole bytes
    `_pick`       for a few scattered samples: fetch each one's call
    `_compress`   for any other samples in increasing order: close the gaps within each word by shifts
    `_reorder`    for samples in any order: unpack the row, index it, and pack it again

Functions marked `@kernel` are compiled to machine code.
"""

import numpy as np

from bigfam.kernels.jit import kernel
from bigfam.kernels.layout import round_up, row_bytes

# The mean length of a run, in samples, above which `copy_runs` is faster than `_compress`. It is an estimate of the
# break-even point, and affects only speed.
_MIN_MEAN_RUN_LENGTH = 1500
# `_pick` is used for up to one sample in this many. It is an estimate of the break-even point with `_compress`.
_MIN_SPACING_TO_PICK = 16
# Within a word, a sample moves by 0 to 31 positions, a number of five binary digits.
_DISTANCE_DIGITS = 5


def runs_of(samples: np.ndarray) -> np.ndarray:
    """Return the runs of consecutive indexes in `samples`, as int64 rows of (first index, length)."""
    starts = np.flatnonzero(np.diff(samples, prepend=-2) != 1)
    return np.column_stack([samples[starts], np.diff(starts, append=len(samples))]).astype(np.int64)


@kernel
def copy_runs(rows: np.ndarray, runs: np.ndarray, out: np.ndarray) -> None:
    """Concatenate each packed row's `runs` of samples (see `runs_of`) in the same row of `out`, and zero the rest."""
    for variant in range(rows.shape[0]):
        source, target = rows[variant], out[variant]
        n_written, partial_byte = 0, 0
        for run in range(runs.shape[0]):
            sample, stop = runs[run, 0], runs[run, 0] + runs[run, 1]
            while sample < stop:
                if n_written & 3 == 0 and stop - sample >= 32:
                    # The output is at the start of a byte and at least a word of the run is left: write whole bytes.
                    n_bytes, shift = (stop - sample) >> 2, 2 * (sample & 3)
                    low_bytes, target_bytes = source[sample >> 2 :], target[n_written >> 2 :]
                    high_bytes = source[(sample + 3) >> 2 :]
                    if shift:  # each output byte takes its samples from two neighbouring input bytes
                        for byte in range(n_bytes):
                            target_bytes[byte] = ((high_bytes[byte] << 8) | low_bytes[byte]) >> shift
                    else:
                        for byte in range(n_bytes):
                            target_bytes[byte] = low_bytes[byte]
                    sample += 4 * n_bytes
                    n_written += 4 * n_bytes
                else:
                    code = (source[sample >> 2] >> (2 * (sample & 3))) & 3
                    partial_byte |= code << (2 * (n_written & 3))
                    target[n_written >> 2] = partial_byte
                    sample += 1
                    n_written += 1
                    if n_written & 3 == 0:
                        partial_byte = 0
        padding = target[(n_written + 3) >> 2 :]
        for byte in range(padding.shape[0]):
            padding[byte] = 0


def _compression_masks(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the masks and output offsets with which `_compress` selects increasing `samples`.

    To close the gaps in a word, each selected sample must move down by the number of unselected samples below it. That
    distance is covered one binary digit at a time: first all samples whose distance is odd move by 1, then those with
    the next digit set move by 2, and so on. In this order no sample ever lands on another.

    Returns
    -------
    masks : uint64, (6, words). Row 0 marks both bits of each selected sample. Row 1 + d marks the samples that move by
        2**d positions, at the positions that they have reached by then.
    out_bits : (words + 1,) the bit of the output row at which each word's samples start, and lastly the row's end.
    """
    word, position = samples >> 5, samples & 31
    n_words = word[-1] + 1
    n_in_earlier_words = np.searchsorted(word, np.arange(n_words + 1))
    final_position = np.arange(len(samples)) - n_in_earlier_words[word]
    distance = position - final_position
    masks = np.zeros((1 + _DISTANCE_DIGITS, n_words), dtype=np.uint64)

    def mark(mask: np.ndarray, is_marked: np.ndarray) -> None:
        np.add.at(mask, word, (0b11 * is_marked).astype(np.uint64) << (2 * position).astype(np.uint64))

    mark(masks[0], np.ones_like(word))
    for digit in range(_DISTANCE_DIGITS):
        moves = (distance >> digit) & 1
        mark(masks[1 + digit], moves)
        position -= moves << digit
    return masks, 2 * n_in_earlier_words


@kernel
def _compress(rows: np.ndarray, masks: np.ndarray, out_bits: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    """Select samples from uint64 `rows` into uint64 `out`, as `_compression_masks` describes. `scratch` is (words,)."""
    for variant in range(rows.shape[0]):
        source, target = rows[variant], out[variant]
        # Move the selected samples of each word to its low end.
        for index in range(scratch.shape[0]):
            word = source[index] & masks[0, index]
            for digit in range(_DISTANCE_DIGITS):
                moving_bits = word & masks[1 + digit, index]
                # The XOR removes the moving samples, and the OR puts them back 2**digit positions lower.
                word = (word ^ moving_bits) | (moving_bits >> np.uint64(2 << digit))
            scratch[index] = word
        # Concatenate the results. Each may straddle two words of the output.
        partial_word = np.uint64(0)
        for index in range(scratch.shape[0]):
            out_index, shift = np.uint64(out_bits[index] >> 6), np.uint64(out_bits[index] & 63)
            partial_word |= scratch[index] << shift
            target[out_index] = partial_word
            # This shifts by 64 − shift in two steps, because a single shift by 64 has no defined result.
            overflow = (scratch[index] >> np.uint64(1)) >> (np.uint64(63) - shift)
            partial_word = overflow if np.uint64(out_bits[index + 1] >> 6) != out_index else partial_word
        # Write the last partial word, and zeros after it.
        for index in range(out_bits[scratch.shape[0]] >> 6, target.shape[0]):
            target[index], partial_word = partial_word, np.uint64(0)


@kernel
def _reorder(rows: np.ndarray, samples: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    """Fill byte b of each row of `out` with the four samples `samples[b]`. `codes` is scratch space."""
    for variant in range(rows.shape[0]):
        source, target = rows[variant], out[variant]
        for byte in range(source.shape[0]):
            for field in range(4):
                codes[4 * byte + field] = (source[byte] >> 2 * field) & 3
        for byte in range(samples.shape[0]):
            four = samples[byte]
            target[byte] = codes[four[0]] | (codes[four[1]] << 2) | (codes[four[2]] << 4) | (codes[four[3]] << 6)
        for byte in range(samples.shape[0], target.shape[0]):
            target[byte] = 0


@kernel
def _pick(rows: np.ndarray, samples: np.ndarray, out: np.ndarray) -> None:
    """Write the calls of `samples` to each row of `out`, and zero the rest. Both have uint64 words."""
    for variant in range(rows.shape[0]):
        source = rows[variant]
        for index in range(out.shape[1]):
            word, shift = np.uint64(0), np.uint64(0)
            for sample in samples[32 * index : 32 * index + 32]:
                codes = source[sample >> np.uint64(5)] >> np.uint64(2) * (sample & np.uint64(31))
                word |= (codes & np.uint64(3)) << shift
                shift += np.uint64(2)
            out[variant, index] = word


def is_increasing(index: np.ndarray) -> bool:
    """Return whether the values of `index` are strictly increasing."""
    return bool((index[1:] > index[:-1]).all())


class Selector:
    """A prepared selection of `samples`, given as indexes in any order, to apply to many packed rows.

    Use `select` on rows that are in memory. To read less from a file, read only bytes `start` to `stop` of each row
    into an `empty_buffer`, and use `apply`.

    Attributes
    ----------
    start, stop : the range of bytes of an input row that contains all the selected samples.
    width : the number of bytes in an output row without padding.
    """

    def __init__(self, samples: np.ndarray) -> None:
        self.start, self.stop = int(samples.min()) // 4, row_bytes(int(samples.max()) + 1)
        self.width = row_bytes(len(samples))
        in_buffer = samples.astype(np.int64) - 4 * self.start
        self._runs, self._picked, self._masks, self._order = runs_of(in_buffer), None, None, None
        if len(self._runs) <= 1 + len(samples) // _MIN_MEAN_RUN_LENGTH:
            return
        if len(samples) * _MIN_SPACING_TO_PICK <= 4 * (self.stop - self.start):
            self._picked = in_buffer.astype(np.uint64)
        elif is_increasing(in_buffer):
            self._masks = _compression_masks(in_buffer)
        else:
            # Complete the last byte with the index just past the buffer's samples, where `apply` provides a zero code.
            padding = [4 * self.empty_buffer(0).shape[1]] * (-len(samples) % 4)
            self._order = np.append(in_buffer, padding).astype(np.uint32).reshape(-1, 4)

    def empty_buffer(self, n_rows: int) -> np.ndarray:
        """Return a uint8 array for bytes `start` to `stop` of `n_rows` rows, padded to whole words."""
        return np.empty((n_rows, round_up(self.stop - self.start, 8)), dtype=np.uint8)

    def apply(self, buffer: np.ndarray, out: np.ndarray) -> None:
        """Write the selected samples of each row of `buffer` (see `empty_buffer`) to the same row of `out`.

        `out` is uint8, with a width that is a multiple of 8 bytes. The rest of each written row is set to zero.
        """
        if self._picked is not None:
            _pick(buffer.view(np.uint64), self._picked, out.view(np.uint64))
        elif self._masks is not None:
            masks, out_bits = self._masks
            scratch = np.empty(masks.shape[1], dtype=np.uint64)
            _compress(buffer.view(np.uint64), masks, out_bits, scratch, out.view(np.uint64))
        elif self._order is not None:
            _reorder(buffer, self._order, np.zeros(4 * buffer.shape[1] + 1, dtype=np.uint8), out)
        else:
            copy_runs(buffer, self._runs, out)

    def select(self, packed: np.ndarray) -> np.ndarray:
        """Return packed rows of the selected samples, without padding, from packed rows of all samples."""
        buffer = self.empty_buffer(len(packed))
        buffer[:, : self.stop - self.start] = packed[:, self.start : self.stop]
        out = np.empty((len(packed), round_up(self.width, 8)), dtype=np.uint8)
        self.apply(buffer, out)
        return out[:, : self.width]
