"""Greedy LD pruning along one contig, on bit planes by variant."""

import numpy as np

from bigfam.kernels.counts import EVEN_BITS, count_ones
from bigfam.kernels.jit import kernel
from bigfam.kernels.layout import GROUP, HOM_ALT, HOM_REF, MISSING, aligned_zeros, pack, round_up

_HOM, _SIGN, _CALLED = range(3)
_POSITION, _MEAN, _SUM, _SQUARES, _MISSED = range(5)


@kernel
def _r_squared(a: np.ndarray, b: np.ndarray, product: int) -> float:
    """Return r² over the samples called at both variants, given their Σxy for x = 1 − g."""
    n = xx = yy = x_plus = y_plus = 0
    for at in range(a.shape[1]):
        n += count_ones(a[_CALLED, at] & b[_CALLED, at])
        xx += count_ones(a[_HOM, at] & b[_CALLED, at])
        yy += count_ones(b[_HOM, at] & a[_CALLED, at])
        x_plus += count_ones(a[_HOM, at] & a[_SIGN, at] & b[_CALLED, at])
        y_plus += count_ones(b[_HOM, at] & b[_SIGN, at] & a[_CALLED, at])
    x, y = 2 * x_plus - xx, 2 * y_plus - yy
    spread = float(n * xx - x * x) * float(n * yy - y * y)
    return float(n * product - x * y) ** 2 / spread if spread > 0 else 0.0


@kernel
def _linked(a: np.ndarray, own: np.ndarray, b: np.ndarray, other: np.ndarray, n: int, bound: float) -> bool:
    both = opposite = 0
    for at in range(a.shape[1]):
        hom = a[_HOM, at] & b[_HOM, at]
        both += count_ones(hom)
        opposite += count_ones(hom & (a[_SIGN, at] ^ b[_SIGN, at]))
    product = both - 2 * opposite
    # A missing call moves each sum by a bounded amount, which settles most pairs without five more counts.
    missed = own[_MISSED] + other[_MISSED]
    if 4 * missed < n:
        centred = product - own[_MEAN] * other[_SUM] - other[_MEAN] * own[_SUM]
        most = abs(centred + (n - missed) * own[_MEAN] * other[_MEAN]) + 2 * missed
        least = max(own[_SQUARES] - 6 * other[_MISSED], 0.0) * max(other[_SQUARES] - 6 * own[_MISSED], 0.0)
        if most * most < bound * least:
            return False
    return _r_squared(a, b, product) > bound


@kernel
def _prune(
    words: np.ndarray,
    facts: np.ndarray,
    real: np.ndarray,
    n: int,
    bound: float,
    window: int,
    ring: np.ndarray,
    ring_facts: np.ndarray,
    kept: int,
    out: np.ndarray,
) -> int:
    size, half = ring.shape[0], ring.shape[2]
    for variant in range(facts.shape[0]):
        planes, own = ring[kept % size], ring_facts[kept % size]
        left, right = words[variant], words[variant, half:]
        for at in range(half):
            low = (left[at] & EVEN_BITS) | ((right[at] & EVEN_BITS) << 1)
            high = ((left[at] >> 1) & EVEN_BITS) | (right[at] & ~EVEN_BITS)
            planes[_HOM, at] = ~(low ^ high) & real[at]
            planes[_SIGN, at] = high
            planes[_CALLED, at] = (high | ~low) & real[at]
        for fact in range(facts.shape[1]):
            own[fact] = facts[variant, fact]
        out[variant] = True
        for back in range(1, min(kept + 1, size)):
            earlier = (kept - back) % size
            if own[_POSITION] - ring_facts[earlier, _POSITION] > window:
                break
            if _linked(planes, own, ring[earlier], ring_facts[earlier], n, bound):
                out[variant] = False
                break
        kept += out[variant]
    return kept


class Pruner:
    """Keeps a variant unless its r² with a kept one in the window exceeds the bound.

    The window reaches back `window` base pairs, and at most `most` kept variants.
    """

    def __init__(self, n_samples: int, bound: float, window: int, most: int) -> None:
        self.n_samples, self.bound, self.window, self.kept = n_samples, bound, window, 0
        padded = round_up(n_samples, GROUP)
        marks = pack(np.where(np.arange(padded) < n_samples, -1, 2)[None]).view(np.int64).reshape(2, -1)
        self.real = marks[0] | (marks[1] << 1)
        self.ring = aligned_zeros((most + 1, 3, padded // 64), np.int64)
        self.facts = np.zeros((most + 1, 5))

    def push(self, block: np.ndarray, counts: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Take the next variants, in order of position, and return which are kept."""
        total = counts[:, HOM_REF] - counts[:, HOM_ALT].astype(np.float64)
        mean = total / np.maximum(self.n_samples - counts[:, MISSING], 1)
        squares = counts[:, HOM_REF] + counts[:, HOM_ALT] - total * mean
        facts = np.column_stack([positions, mean, total, squares, counts[:, MISSING]])
        out = np.empty(len(facts), dtype=np.bool_)
        limits = (self.n_samples, float(self.bound), int(self.window))
        self.kept = _prune(block.view(np.int64), facts, self.real, *limits, self.ring, self.facts, self.kept, out)
        return out
