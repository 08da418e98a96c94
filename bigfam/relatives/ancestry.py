"""The components that kinship is adjusted for: fitted on unrelated samples alone, so that none is a family."""

from dataclasses import dataclass

import numpy as np

from bigfam.cohort import Variants
from bigfam.engine import solvers
from bigfam.engine.gram import StreamedGram
from bigfam.engine.matrix import PackedMatrix
from bigfam.engine.plan import Plan
from bigfam.engine.runner import Runner
from bigfam.options import AUTO_COMPONENTS
from bigfam.qc.regions import in_one_region

# What a component adds to the kinship of the samples that it sets apart most: to be used, and to ask for more.
_MATTERS, _MATTERS_MUCH = 0.002, 0.015
# Only the space that the strong components span is needed, and a large cohort has that in a few passes.
_CHEAP_CALLS, _FEW_PASSES = 1e8, 4


@dataclass(frozen=True)
class Components:
    """Everyone's `scores`, a mask of the components above the noise, and of those that are `ancestry` and matter."""

    scores: np.ndarray
    real: np.ndarray
    ancestry: np.ndarray


def _solve(gram: StreamedGram, training: np.ndarray, k: int) -> tuple[solvers.Solution, np.ndarray, np.ndarray]:
    def spread(vectors: np.ndarray) -> np.ndarray:
        columns = np.zeros((len(training), vectors.shape[1]), dtype=vectors.dtype)
        columns[training] = vectors - vectors.mean(axis=0)  # variants are centred on everyone, not on these
        return columns

    def apply(vectors: np.ndarray, _: bool) -> np.ndarray:
        product = gram.times_with_loadings(spread(vectors), False, "provisional fit")[0][training]
        return product - product.mean(axis=0)

    passes = solvers.MAX_PASSES if len(training) * gram.n_variants <= _CHEAP_CALLS else _FEW_PASSES
    size, blocks = int(training.sum()), gram.plan.krylov_blocks(k, False)
    solution = solvers.solve_krylov(
        apply, size, k, blocks, 0, solvers.Effort(solvers.FINE.tolerance, passes, waits_for_noise=False)
    )
    return solution, *gram.times_with_loadings(spread(solution.vectors), label="provisional fit")


def fit_ancestry(
    runner: Runner, plan: Plan, matrix: PackedMatrix, variants: Variants, training: np.ndarray, homozygosity: np.ndarray
) -> Components:
    """An inbred sample stands out by its own variance, and `homozygosity` says how much of that is no ancestry."""
    gram, most = StreamedGram(runner, plan, matrix), max(min(int(training.sum()), matrix.n_variants) // 3, 1)
    for count in AUTO_COMPONENTS:  # more are fitted for as long as the last still matters
        solution, scores, loadings = _solve(gram, training, min(count, most))
        values = solution.values
        third = np.partition(solution.vectors**2, -min(3, len(solution.vectors)), axis=0)[-3:][0]
        effect = values * third / 2 * (values - homozygosity[training] @ solution.vectors**2 > solution.noise.threshold)
        if effect[-1] < _MATTERS_MUCH or count >= most or not plan.fits(plan.randomized(2 * count + 4)):
            break
    used = effect > _MATTERS
    used[used] = ~in_one_region(loadings[:, used], variants)
    return Components(scores / np.maximum(values, 1e-9), values > solution.noise.threshold, used)
