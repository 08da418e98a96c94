"""Copy chosen samples out of packed rows."""

import numpy as np

from bigfam.kernels.jit import kernel
from bigfam.kernels.layout import round_up, row_bytes

# Below one run in this many samples, copying each run beats squeezing each word.
_LONG_RUNS = 1500
_SHIFTS = 5


def runs_of(samples: np.ndarray) -> np.ndarray:
    """Describe sample indexes as (start, length) runs of neighbours, shape (runs, 2)."""
    starts = np.flatnonzero(np.diff(samples, prepend=-2) != 1)
    return np.column_stack([samples[starts], np.diff(starts, append=len(samples))]).astype(np.int64)


@kernel
def copy_runs(rows: np.ndarray, runs: np.ndarray, out: np.ndarray) -> None:
    """Lay the `runs` of each row end to end in the same row of `out`, and clear the rest of it."""
    for variant in range(rows.shape[0]):
        source, target = rows[variant], out[variant]
        filled, pending = 0, 0
        for run in range(runs.shape[0]):
            at, stop = runs[run, 0], runs[run, 0] + runs[run, 1]
            while at < stop:
                if filled & 3 == 0 and stop - at >= 32:
                    whole, shift = (stop - at) >> 2, 2 * (at & 3)
                    low, into = source[at >> 2 :], target[filled >> 2 :]
                    high = source[(at + 3) >> 2 :]
                    if shift:
                        for byte in range(whole):
                            into[byte] = ((high[byte] << 8) | low[byte]) >> shift
                    else:
                        for byte in range(whole):
                            into[byte] = low[byte]
                    at += 4 * whole
                    filled += 4 * whole
                else:
                    pending |= ((source[at >> 2] >> (2 * (at & 3))) & 3) << (2 * (filled & 3))
                    target[filled >> 2] = pending
                    at += 1
                    filled += 1
                    if filled & 3 == 0:
                        pending = 0
        rest = target[(filled + 3) >> 2 :]
        for byte in range(rest.shape[0]):
            rest[byte] = 0


def _squeezing(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the masks that `_squeeze` applies to each word of 32 samples, and the bit at which its result goes.

    A sample moves down by the number of unchosen ones below it, one binary digit of that number at a time.
    """
    word, place = samples >> 5, samples & 31
    before = np.searchsorted(word, np.arange(word[-1] + 2))
    distance = place - (np.arange(len(samples)) - before[word])
    masks = np.zeros((1 + _SHIFTS, word[-1] + 1), dtype=np.uint64)
    for row, moves in enumerate([np.ones_like(word), *((distance >> digit) & 1 for digit in range(_SHIFTS))]):
        np.add.at(masks[row], word, (3 * moves).astype(np.uint64) << (2 * place).astype(np.uint64))
        place = place - (moves << row >> 1)
    return masks, 2 * before


@kernel
def _squeeze(rows: np.ndarray, masks: np.ndarray, bits: np.ndarray, words: np.ndarray, out: np.ndarray) -> None:
    for variant in range(rows.shape[0]):
        source, target = rows[variant], out[variant]
        for at in range(words.shape[0]):
            word = source[at] & masks[0, at]
            for digit in range(_SHIFTS):
                moving = word & masks[1 + digit, at]
                word = (word ^ moving) | (moving >> np.uint64(2 << digit))
            words[at] = word
        pending = np.uint64(0)
        for at in range(words.shape[0]):
            to, shift = np.uint64(bits[at] >> 6), np.uint64(bits[at] & 63)
            pending |= words[at] << shift
            target[to] = pending
            rest = (words[at] >> np.uint64(1)) >> (np.uint64(63) - shift)
            pending = rest if np.uint64(bits[at + 1] >> 6) != to else pending
        for at in range(bits[words.shape[0]] >> 6, target.shape[0]):
            target[at], pending = pending, np.uint64(0)


@kernel
def _gather(rows: np.ndarray, samples: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    for variant in range(rows.shape[0]):
        source, target = rows[variant], out[variant]
        for at in range(source.shape[0]):
            for field in range(4):
                codes[4 * at + field] = (source[at] >> 2 * field) & 3
        for at in range(samples.shape[0]):
            four = samples[at]
            target[at] = codes[four[0]] | (codes[four[1]] << 2) | (codes[four[2]] << 4) | (codes[four[3]] << 6)
        for at in range(samples.shape[0], target.shape[0]):
            target[at] = 0


def ascends(index: np.ndarray) -> bool:
    return bool((index[1:] > index[:-1]).all())


class Selector:
    """Takes `samples`, in any order, from bytes `start` to `stop` of packed rows."""

    def __init__(self, samples: np.ndarray) -> None:
        self.start, self.stop = int(samples.min()) // 4, row_bytes(int(samples.max()) + 1)
        self.width, own = row_bytes(len(samples)), samples.astype(np.int64) - 4 * self.start
        self._runs, self._masks, self._order = runs_of(own), None, None
        if len(self._runs) <= 1 + len(own) // _LONG_RUNS:
            return
        if ascends(own):
            self._masks = _squeezing(own)
        else:  # the padding reads a code of zero, past the row's end
            beyond = 4 * self.room(0).shape[1]
            self._order = np.append(own, [beyond] * (-len(own) % 4)).astype(np.uint32).reshape(-1, 4)

    def room(self, n_rows: int) -> np.ndarray:
        """Return an array to read those bytes into."""
        return np.empty((n_rows, round_up(self.stop - self.start, 8)), dtype=np.uint8)

    def apply(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Fill the first rows of `out`, whose width is whole words, from a filled `room`. The padding is cleared."""
        if self._masks is not None:
            words = np.empty(self._masks[0].shape[1], dtype=np.uint64)
            _squeeze(rows.view(np.uint64), *self._masks, words, out.view(np.uint64))
        elif self._order is not None:
            _gather(rows, self._order, np.zeros(4 * rows.shape[1] + 1, dtype=np.uint8), out)
        else:
            copy_runs(rows, self._runs, out)

    def of(self, packed: np.ndarray) -> np.ndarray:
        """Return unpadded rows of the samples, from whole rows."""
        rows, out = self.room(len(packed)), np.empty((len(packed), round_up(self.width, 8)), dtype=np.uint8)
        rows[:, : self.stop - self.start] = packed[:, self.start : self.stop]
        self.apply(rows, out)
        return out[:, : self.width]
