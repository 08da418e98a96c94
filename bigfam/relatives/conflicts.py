"""Pairs whose measured kinship contradicts the pedigree."""

from collections.abc import Callable

import numpy as np

from bigfam.arrays import Arrays
from bigfam.pairs import DEGREE_BOUNDS, Pairs

_SECOND_DEGREE = DEGREE_BOUNDS[2]


def _kinship_of(index: np.ndarray, pairs: Pairs, otherwise: float) -> np.ndarray:
    return np.append(pairs.kinship, otherwise)[pairs.find(index)]


def find_conflicts(expected: Pairs, found: Pairs, measure: Callable[[np.ndarray], Pairs]) -> Arrays:
    """List pairs of second degree or closer, by either account, whose two kinships differ by over a factor of 1.8.

    `measure` gives the kinship of pairs that the pedigree has and the search did not find.
    """
    close = [pairs.index[pairs.kinship >= _SECOND_DEGREE] for pairs in (expected, found)]
    index = Pairs.of(np.concatenate(close)).index
    stated, observed = _kinship_of(index, expected, 0.0), _kinship_of(index, found, np.nan)
    unseen = np.isnan(observed)
    observed[unseen] = measure(index[unseen]).kinship
    differ = (observed > 1.8 * stated) | (stated > 1.8 * observed)
    return {
        "conflict_sample": (("conflicts", "pair_members"), index[differ]),
        "conflict_expected": (("conflicts",), stated[differ]),
        "conflict_observed": (("conflicts",), observed[differ]),
    }
