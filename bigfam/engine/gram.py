"""The Gram matrix G = XᵀX/p, stored or matrix-free, behind the interface that methods and solvers use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigfam.engine.checkpoints import Result
from bigfam.engine.matrix import Matrix
from bigfam.engine.plan import Plan
from bigfam.engine.runner import Runner, triangle
from bigfam.kernels.layout import BLOCK

MEDIAN_SAMPLES = 2048


def centre(gram: np.ndarray, left: np.ndarray, right: np.ndarray, n_variants: int) -> np.ndarray:
    """Return entries of M = (K − p·mmᵀ)/(p − 1) from those of K/p and the column means on each side."""
    return (gram - left[..., :, None] * right[..., None, :]) * (n_variants / (n_variants - 1))


def tile_of(tile: tuple[slice, slice], matrix: Any) -> np.ndarray:
    """Return one tile of XᵀX."""
    rows, columns = tile
    return matrix.samples(rows).cross(None if rows == columns else matrix.samples(columns))


def _tile_span(part: tuple[tuple[slice, slice], slice], matrix: Matrix) -> Result:
    return (tile_of(part[0], matrix.variants(part[1])),)


def _moments(span: slice, matrix: Matrix) -> Result:
    return (matrix.variants(span).moments(),)


def _group_grams(span: slice, matrix: Matrix, groups: Sequence[np.ndarray]) -> Result:
    return (np.concatenate([out.ravel() for out in matrix.variants(span).group_grams(groups)]),)


def _gram_times(span: slice, matrix: Matrix, operands: Any, keep: bool) -> Result:
    return matrix.variants(span).gram_times(operands, keep)


@dataclass
class StoredGram:
    """G in memory, with the column means m of X."""

    values: np.ndarray
    means: np.ndarray
    n_variants: int

    def times(self, columns: np.ndarray, coarse: bool = False) -> np.ndarray:
        return self.values @ columns

    def blocks(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [self.values[members[:, :, None], members[:, None, :]] for members in groups]

    def covariance(self, rows: slice = slice(None)) -> np.ndarray:
        """Return rows of M."""
        return centre(self.values[rows], self.means[rows], self.means, self.n_variants)

    def median(self) -> float:
        """Return the median entry of M."""
        single = np.empty(self.values.shape, dtype=np.float32)
        for first in range(0, len(single), BLOCK):
            single[first : first + BLOCK] = self.covariance(slice(first, first + BLOCK))
        return float(np.median(single, overwrite_input=True))


@dataclass
class StreamedGram:
    """G as passes over the genotypes. `subset` picks the samples whose block gives the median."""

    runner: Runner
    plan: Plan
    matrix: Matrix
    subset: Callable[[int], np.ndarray] = np.arange
    passes: int = 0

    @property
    def n_variants(self) -> int:
        return self.matrix.n_variants

    @cached_property
    def moments(self) -> np.ndarray:
        """Each sample's mean of x and of x²."""
        return self.runner.over_variants("sample means", _moments, self.matrix)[0] / self.n_variants

    @property
    def means(self) -> np.ndarray:
        return self.moments[0]

    def times_with_loadings(
        self, columns: np.ndarray, keep: bool = True, label: str = "", coarse: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return GV and XV/p, in one pass."""
        self.passes += 1
        label = label or ("loadings and scores" if keep else f"solver pass {self.passes}")
        total, kept = self.runner.over_variants(
            label, _gram_times, self.matrix, self.matrix.prepare(columns, coarse), keep
        )
        total /= self.n_variants
        return total, kept / self.n_variants

    def times(self, columns: np.ndarray, coarse: bool = False) -> np.ndarray:
        return self.times_with_loadings(columns, keep=False, coarse=coarse)[0]

    def blocks(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return G's block for each row of each (groups, size) array of samples."""
        if not groups:
            return []
        flat = self.runner.over_variants("family blocks", _group_grams, self.matrix, list(groups))[0] / self.n_variants
        pieces = np.split(flat, np.cumsum([members.size * members.shape[1] for members in groups])[:-1])
        lower = [np.tril(piece.reshape(*members.shape, -1)) for piece, members in zip(pieces, groups, strict=True)]
        return [block + np.tril(block, -1).mT for block in lower]

    def store(self, samples: np.ndarray | None = None) -> StoredGram:
        """Form G, or its block for some samples, from tiles summed in float64."""
        matrix = self.matrix if samples is None else self.matrix.samples(samples)
        n = matrix.n_samples
        tiles = triangle(n, self.plan.gram_tile(n, stored=n))
        # Few tiles cannot keep every slot busy, so their variants are divided as well.
        slots = self.plan.slots
        spans = self.runner.spans(self.n_variants, n, slots) if len(tiles) < 4 * slots else [slice(None)]
        values = np.zeros((n, n))

        def take(part: tuple[tuple[slice, slice], slice], result: Result) -> None:
            rows, columns = part[0]
            values[rows, columns] += result[0]
            if rows != columns:
                values[columns, rows] = values[rows, columns].T

        self.runner.each("covariance", _tile_span, [(t, s) for t in tiles for s in spans], (matrix,), take)
        values /= self.n_variants
        return StoredGram(values, self.means if samples is None else self.means[samples], self.n_variants)

    def median(self) -> float:
        return self.store(self.subset(MEDIAN_SAMPLES)).median()


Gram = StoredGram | StreamedGram
