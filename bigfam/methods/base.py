"""What a method is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

Blocks = Sequence[np.ndarray]


@dataclass(frozen=True)
class Structure:
    """A cohort's families, and functions for the parts of K/p and M that some methods need.

    `groups` has one (families, size) array of samples for each family size, and the two kinds
    of blocks one (families, size, size) array for each of those. `unrelated` is pcair's mask.
    """

    n_samples: int
    groups: Blocks
    unrelated: np.ndarray | None
    gram_blocks: Callable[[], Blocks]
    covariance_blocks: Callable[[], Blocks]
    median: Callable[[], float]
    covariance: Callable[[], np.ndarray]

    @property
    def members(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, dtype=np.int64), *(group.ravel() for group in self.groups)])

    @property
    def singletons(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.n_samples), self.members)


@dataclass(frozen=True)
class Transform:
    """Decompose TᵀCT − Δ, for C = K/p or M. `error` is how far an inexact transform is from its target.

    `excess` is the covariance of relatives that the method cancels while leaving its noise, as Δ does.
    """

    matrix: Any
    subtract: Any = None
    error: float | None = None
    excess: Any = None


def selection(n_samples: int, chosen: np.ndarray) -> Any:
    """Return the (samples, chosen) matrix that picks columns."""
    shape = (n_samples, len(chosen))
    return sparse.csr_array((np.ones(len(chosen)), (chosen, np.arange(len(chosen)))), shape=shape)


def block_diagonal(structure: Structure, blocks: Blocks, elsewhere: float) -> Any:
    """Return the (samples, samples) matrix with each family's block, and `elsewhere` for each singleton."""
    alone = structure.singletons
    rows, columns, values = [alone], [alone], [np.full(len(alone), elsewhere)]
    for members, block in zip(structure.groups, blocks, strict=True):
        rows.append(np.broadcast_to(members[:, :, None], block.shape).ravel())
        columns.append(np.broadcast_to(members[:, None, :], block.shape).ravel())
        values.append(block.ravel())
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(values), places), shape=(structure.n_samples,) * 2)


def lengths(blocks: np.ndarray) -> np.ndarray:
    """Return the square roots of the diagonals, (families, size), never quite zero."""
    return np.sqrt(np.maximum(np.diagonal(blocks, axis1=-2, axis2=-1), 1e-12))


def matrix_power(matrices: np.ndarray, power: float, floor: float) -> np.ndarray:
    """Raise symmetric matrices to a power, with eigenvalues below `floor` lifted to it."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, floor)[..., None, :] ** power) @ vectors.mT
