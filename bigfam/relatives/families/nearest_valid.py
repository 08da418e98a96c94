"""Change a block of the relationship matrix as little as possible so that it is non-negative and positive definite.

Kinship is estimated pair by pair, and relative to the cohort's own allele frequencies. In a cohort that is mostly one
family, the estimates of distant pairs are then often negative, and the matrix can have a large negative eigenvalue.
Raising that eigenvalue to zero would spread the change over all entries. But the diagonal and the listed pairs are
what users read, and the other entries are mostly sampling error. So this minimises Σ wᵢⱼ(xᵢⱼ − aᵢⱼ)², with a far larger
weight w for the former, by the alternating direction method of multipliers (ADMM).

The constants were chosen by judgement, with salmon1481 of docs/validation.md in view. The number of steps is fixed, as
each takes an eigendecomposition, so the result is valid but not exactly the nearest.
"""

import numpy as np

# The lowest eigenvalue of a result: far above rounding error, and below the standard error of an entry.
_MIN_EIGENVALUE = 1e-3
# The weights of the listed entries and of the others, relative to ADMM's penalty.
_LISTED_WEIGHT = 10.0
_OTHER_WEIGHT = 0.1
# The steps of ADMM, and the unweighted projections that then remove what it has left of the negative eigenvalues.
_WEIGHTED_STEPS = 12
_UNWEIGHTED_STEPS = 4


def _with_raised_eigenvalues(blocks: np.ndarray) -> np.ndarray:
    """Return the nearest matrices whose eigenvalues are at least `_MIN_EIGENVALUE`."""
    eigenvalues, eigenvectors = np.linalg.eigh(blocks)
    n_low = int((eigenvalues < _MIN_EIGENVALUE).sum(axis=1).max())
    factors = eigenvectors[..., :n_low] * np.sqrt((_MIN_EIGENVALUE - eigenvalues[:, None, :n_low]).clip(0))
    return blocks + factors @ factors.mT


def nearest_valid(blocks: np.ndarray, is_listed: np.ndarray) -> np.ndarray:
    """Return valid versions of (blocks, size, size) symmetric matrices. `is_listed` marks the entries to preserve."""
    result = blocks.clip(0)
    is_invalid = np.linalg.eigvalsh(result)[:, 0] < _MIN_EIGENVALUE
    if not is_invalid.any():
        return result
    weights = np.where(is_listed[is_invalid], _LISTED_WEIGHT, _OTHER_WEIGHT).astype(np.float32)
    weighted_target, current = weights * blocks[is_invalid], result[is_invalid]
    multipliers = np.zeros_like(current)
    for _ in range(_WEIGHTED_STEPS):
        definite = _with_raised_eigenvalues(current + multipliers)
        multipliers += current - definite
        current = ((weighted_target + definite - multipliers) / (weights + 1)).clip(0)
    for _ in range(_UNWEIGHTED_STEPS):
        current = _with_raised_eigenvalues(current).clip(0)
    shortfall = (_MIN_EIGENVALUE - np.linalg.eigvalsh(current)[:, 0]).clip(0)
    result[is_invalid] = current + shortfall[:, None, None] * np.eye(blocks.shape[1])
    return result
