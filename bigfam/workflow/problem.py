"""One method's eigenproblem on one selection: solve it, test its components, and turn them into scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bigfam.engine import solvers
from bigfam.engine.gram import Gram, StoredGram
from bigfam.engine.plan import EXACT_SAMPLES
from bigfam.engine.solvers import Solution
from bigfam.methods.base import Transform
from bigfam.methods.table import Method
from bigfam.qc.spread import shared_by_halves
from bigfam.workflow.selection import Loadings, Selection

# Up to this many calls, a pass takes milliseconds; and up to this many, a fraction of a second.
_CHEAP_CALLS, MODEST_CALLS = 2e7, 2e8
_LARGE_FAMILY = 1.25


@dataclass(frozen=True)
class Problem:
    """H = TᵀCT − Δ, for the `transform` (T, Δ), and C = K/p or M from the `gram` of a `selection`."""

    selection: Selection
    gram: Gram
    method: Method
    transform: Transform

    @property
    def size(self) -> int:
        return self.transform.matrix.shape[1]

    def times(self, vectors: np.ndarray, coarse: bool = False) -> np.ndarray:
        gram, columns = self.gram, self.transform.matrix @ vectors
        product = gram.times(columns, coarse)
        if not self.method.projected:
            product -= np.outer(gram.means, gram.means @ columns)
            product *= gram.n_variants / (gram.n_variants - 1)
        product = self.transform.matrix.T @ product
        if self.transform.subtract is not None:
            product -= self.transform.subtract @ vectors
        return product

    def solve(
        self, k: int, seed: int, complete: bool, guesses: np.ndarray | None, glance: Callable[[Solution], bool]
    ) -> Solution:
        gram, matrix, subtract = self.gram, self.transform.matrix, self.transform.subtract
        if isinstance(gram, StoredGram) and (complete or len(gram.means) <= EXACT_SAMPLES):
            dense = matrix.T @ (matrix.T @ (gram.values if self.method.projected else gram.covariance())).T
            return solvers.solve_dense(dense if subtract is None else dense - subtract.toarray())
        stored, calls = isinstance(gram, StoredGram), matrix.shape[0] * gram.n_variants
        common = (self.times, self.size, k, self.selection.plan.krylov_blocks(k, stored), seed)
        if stored:
            return solvers.solve_krylov(*common, solvers.EXACT)
        if calls <= MODEST_CALLS:
            return solvers.solve_krylov(
                *common, solvers.THOROUGH if calls <= _CHEAP_CALLS else solvers.FINE, None, glance
            )
        return solvers.solve_krylov(*common, solvers.THRIFTY, None if guesses is None else matrix.T @ guesses, glance)

    def _family_noise(self, solution: Solution, k: int) -> np.ndarray:
        """Return what the noise of large families adds to each eigenvalue.

        Substitution takes a family's covariance away, but its members' noise still moves as one. That lifts its
        direction in proportion to Δ, and out of the bulk once a member's row of Δ sums to more than about 1.
        So does centring, which lowers the family's covariance with the others, and not what is put in its own place.
        """
        if (excess := self.transform.excess) is None:
            return np.zeros(k)
        noise, rows = solution.noise, excess.sum(axis=1)[:, None]
        vectors = solution.vectors[:, :k] * (rows > _LARGE_FAMILY)
        lift = (noise.own_part(solution.values[:k]) - noise.weights @ noise.nodes).clip(0)
        added = (excess @ vectors) * lift + 2 * ((excess != 0) @ (rows * vectors)) / len(rows)
        return (added * vectors).sum(axis=0).clip(0)

    def tested_values(self, solution: Solution, k: int, largest_family: int) -> np.ndarray:
        """Return the eigenvalues as the noise test takes them: without what large families add.

        Variants are centred on everyone, so large families pull the mean towards themselves. Once a method has
        undone their weight, that offset u sets them apart from the rest, as if it were a population. So each
        eigenvector is judged by its Rayleigh quotient at right angles to u. That takes a pass, if it can matter.
        """
        values, ones = solution.values[:k], np.ones(self.transform.matrix.shape[0])
        offset = ones if self.method.needs_whole_covariance else self.transform.matrix.T @ ones
        offset, tested = offset / np.linalg.norm(offset), values - self._family_noise(solution, k)
        squared = np.minimum((offset @ solution.vectors[:, :k]) ** 2, 0.99)
        pull, margin = squared / (1 - squared), tested - solution.noise.threshold
        if not largest_family or not ((margin > 0) & (margin < pull * (values + largest_family))).any():
            return tested
        return tested - pull * np.maximum(values - offset @ self.times(offset[:, None])[:, 0], 0)

    def scored(
        self, solution: Solution, usable: int, k: int, with_loadings: bool
    ) -> tuple[np.ndarray, Loadings | None, np.ndarray | None]:
        """Return the scores of the `usable` components; and for the first k, the loadings and what the halves share."""
        gram, matrix, loadings, shared = self.gram, self.transform.matrix, None, None
        scores, values = solution.vectors[:, :usable], solution.values[:usable]
        if with_loadings:
            product, loadings, contrast = self.selection.products(gram, matrix @ scores, k)
            if contrast is not None:
                squares = (matrix * matrix).T
                variances = squares @ gram.variances / (squares @ np.ones(matrix.shape[0]))
                shared = shared_by_halves(values[:k], scores[:, :k], matrix.T @ contrast, variances, solution.noise)
        elif self.method.projected:
            product = gram.times(matrix @ scores)
        if self.method.projected:
            scores = product / values
        signs = np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(usable)])
        if loadings:
            own = loadings.values
            if not self.method.projected:  # centred, as the columns of M are
                own = (own - own.mean(axis=0)) * gram.n_variants / (gram.n_variants - 1)
            loadings = replace(loadings, values=own * (signs / values)[:k])
        return scores * signs, loadings, shared
