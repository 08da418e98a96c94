"""Copy chosen samples out of packed rows."""

import numpy as np

from bigfam.kernels.jit import kernel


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
