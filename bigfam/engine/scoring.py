"""Score samples on given loadings, by least squares on the variants that each has.

Tasks divide the samples, so a task's memory depends neither on their number nor on the variants'.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bigfam.engine.checkpoints import Result
from bigfam.engine.matrix import PackedMatrix
from bigfam.engine.plan import Plan
from bigfam.engine.runner import Runner
from bigfam.kernels import missing, products
from bigfam.kernels.layout import GROUP, LANES, round_up

_CALLS_PER_COMPONENT = 10
_TILE = 32768
_SOLVED_AT_ONCE = 2048


@dataclass(frozen=True)
class Scorer:
    """A sample's score is G·G_obs⁻¹·Lᵀx, where G = LᵀL and G_obs is the same over its called variants.

    With every variant called, that is the plain projection Lᵀx. The columns of L are held at
    unit length, with their lengths in `scale`.
    """

    matrix: PackedMatrix
    loadings: np.ndarray
    whole: np.ndarray
    scale: np.ndarray
    n_model_variants: int

    @classmethod
    def of(
        cls, matrix: PackedMatrix, present: np.ndarray, loadings: np.ndarray, correction: np.ndarray
    ) -> Self:
        """`present` holds the rows of the model's `loadings` that `matrix` has."""
        length = np.linalg.norm(loadings, axis=0)
        whole = loadings.T @ loadings / np.outer(length, length)
        return cls(matrix, present / length, whole, length * correction, len(loadings))

    def tiles(self, plan: Plan) -> list[slice]:
        n = self.matrix.n_samples
        each = plan.scoring_per_sample(len(self.scale)) * plan.tasks
        size = int(np.clip(0.7 * plan.spare / each // GROUP * GROUP, GROUP, _TILE))
        size = min(size, round_up(-(-n // plan.slots), GROUP))
        return [slice(first, min(first + size, n)) for first in range(0, n, size)]


def score_tile(samples: slice, scorer: Scorer) -> Result:
    """Return scores, NaN where a sample has too few calls, and the share of the model's variants called."""
    matrix, k = scorer.matrix.samples(samples), len(scorer.scale)
    n, (rows, columns) = matrix.n_samples, np.tril_indices(k)
    sums = [products.empty_sums(n) for _ in range(0, k, LANES)]
    lost = np.zeros((n, round_up(len(rows) + 1, LANES)))  # the lower triangle of Σllᵀ, then a count
    for place, block in matrix.calls.blocks():
        loadings = scorer.loadings[place]
        for at, out in zip(range(0, k, LANES), sums, strict=True):
            products.add_transposed_times(
                block, matrix.mean[place], matrix.weight[place], loadings[:, at : at + LANES], out
            )
        outer = np.ones((len(loadings), lost.shape[1]))
        np.multiply(loadings[:, rows], loadings[:, columns], out=outer[:, : len(rows)])
        missing.add_by_sample(block, outer, lost)
    plain, called = np.hstack(sums)[:n, :k], matrix.n_variants - lost[:, -1]
    present, scores = scorer.loadings.T @ scorer.loadings + 1e-12 * np.eye(k), np.full((n, k), np.nan)
    enough = np.flatnonzero(called >= min(_CALLS_PER_COMPONENT * k, scorer.n_model_variants / 2))
    where = np.empty((k, k), dtype=int)
    where[rows, columns] = where[columns, rows] = np.arange(len(rows))
    for first in range(0, len(enough), _SOLVED_AT_ONCE):
        some = enough[first : first + _SOLVED_AT_ONCE]
        scores[some] = (
            np.linalg.solve(present - lost[some][:, where], plain[some, :, None])[:, :, 0] @ scorer.whole
        )
    return scores * scorer.scale, called / scorer.n_model_variants


def score_all(runner: Runner, plan: Plan, scorer: Scorer) -> Result:
    n = scorer.matrix.n_samples
    scores, call_rate = np.empty((n, len(scorer.scale))), np.empty(n)

    def take(samples: slice, result: Result) -> None:
        scores[samples], call_rate[samples] = result

    runner.each("scoring", score_tile, scorer.tiles(plan), (scorer,), take, "batches")
    return scores, call_rate
