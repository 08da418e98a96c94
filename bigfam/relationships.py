"""What a pair's kinship, k0 and k2 say about how the two are related."""

from collections import Counter

import numpy as np

from bigfam.pairs import Pairs

DUPLICATE, PARENT, SIBLINGS, UNKNOWN = "duplicate", "parent-child", "siblings", "NA"
# KING's lower bounds, and what lies between them. "first" stays only where nothing tells parents from siblings.
_BOUNDS = 2.0 ** -np.arange(1.5, 6)
_NAMES = np.array([DUPLICATE, "first", "second", "third", "fourth", "unrelated", UNKNOWN], dtype=object)
DEGREES = ("duplicate", "first", "second", "third", "more distant")
_DEGREE = {PARENT: "first", SIBLINGS: "first", "fourth": "more distant", "unrelated": "more distant"}
_UNSTATED = "of unstated degree"


def relationships(pairs: Pairs, inbreeding: np.ndarray | None = None) -> np.ndarray:
    """Name each pair's relationship.

    Inbreeding raises kinship, up to double for pure lines, so it is judged as φ / √((1 + fᵢ)(1 + fⱼ)), down
    to the third degree.
    """
    kinship = pairs.kinship
    if inbreeding is not None:
        scaled = kinship / np.sqrt((1 + np.nan_to_num(inbreeding).clip(0))[pairs.index].prod(axis=1))
        kinship = np.maximum(scaled, np.minimum(kinship, _BOUNDS[3]))
    degree = np.where(np.isnan(kinship), -1, (kinship[:, None] < _BOUNDS).sum(axis=1))
    names, first, both = _NAMES[degree], degree == 1, np.nan_to_num(pairs.k2).clip(0)
    # Siblings share no haplotype over a quarter of the genome, and both over another; a parent and child do neither.
    apart = np.where(np.isnan(pairs.k0), 4 * pairs.ibs0 / np.maximum(pairs.hethet, 1e-9), pairs.k0 + both / 2)
    names[first & (apart < 0.1)] = PARENT
    names[(first & (apart >= 0.1)) | ((degree == 0) & (pairs.k0 >= 0.1))] = SIBLINGS
    # Siblings and the second degree overlap in kinship, but only siblings share both haplotypes.
    names[(degree == 2) & (kinship > 0.15) & (both > 0.1)] = SIBLINGS
    names[first & (kinship < 0.21) & (pairs.k0 > 0.15) & (pairs.k2 < 0.04)] = "second"
    return names


def degrees(names: np.ndarray) -> np.ndarray:
    """Return each relationship's place in `DEGREES`, or -1."""
    return np.array([-1 if name == UNKNOWN else DEGREES.index(_DEGREE.get(name, name)) for name in names], dtype=int)


def count_degrees(names: np.ndarray) -> dict[str, int]:
    counts = dict.fromkeys((*DEGREES, _UNSTATED), 0)
    for name, count in Counter(names.tolist()).items():
        counts[_UNSTATED if name == UNKNOWN else _DEGREE.get(name, name)] += count
    return counts
