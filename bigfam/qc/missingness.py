"""Who stays in the fit. Missing calls that belong to variants or to batches cost variants, and not people."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Samples are judged on no fewer variants than this, or than this share of them if that is less.
_FEWEST_VARIANTS, _FEWEST_SHARE = 1000, 0.1
# A batch is at least this many samples over the limit, this share of whom lack the same variants.
_BATCH, _BATCH_LACKS = 10, 0.8
# Its variants are dropped only if this many remain, or half of them.
_ENOUGH_VARIANTS = 20_000

# Each sample's missing calls and each variant's calls, for some variants and samples.
Count = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Judged:
    """Each sample's share of missing calls where it is judged, and a mask of the variants that a batch lacks."""

    missed: np.ndarray
    batch_lacks: np.ndarray


def judge_samples(count: Count, missing: np.ndarray, sound: np.ndarray, mind: float) -> Judged:
    """Judge on the `sound` variants, which pass their own filters among everyone.

    `missing` counts each sample's missing calls at all the variants that `sound` is a mask of.
    """
    everyone, none, size = np.arange(len(missing)), np.zeros(len(sound), dtype=bool), np.count_nonzero(sound)
    # Those with few missing calls in all pass whichever variants those are at.
    missed, doubtful = missing / size, everyone[missing > mind * size]
    if len(doubtful) and not sound.all():
        missed[doubtful] = count(np.flatnonzero(sound), doubtful)[0] / size
    failing = everyone[missed > mind]
    if len(failing) < _BATCH:
        return Judged(missed, none)
    lacks = sound & (count(np.arange(len(sound)), failing)[1] <= (1 - _BATCH_LACKS) * len(failing))
    if not lacks.any() or (left := size - np.count_nonzero(lacks)) < min(_ENOUGH_VARIANTS, size / 2):
        return Judged(missed, none)
    rest = count(np.flatnonzero(sound & ~lacks), everyone)[0] / left
    return Judged(rest, lacks) if np.count_nonzero(rest[failing] <= mind) >= len(failing) / 2 else Judged(missed, none)


def enough_to_judge(n_sound: int, n_variants: int) -> bool:
    return n_sound >= max(min(_FEWEST_VARIANTS, _FEWEST_SHARE * n_variants), 1)
