"""Find the largest eigenpairs of a symmetric n × n matrix H, such as the Gram matrix of a cohort's n samples.

    solve_dense    for an H that is in memory and small: all eigenpairs, by LAPACK
    solve_krylov   for an H that is known only through products H·V: the k largest, by block Lanczos (`lanczos.py`)
    refine         after `solve_krylov` with early stopping: reduces the error of its int8 products

For a large cohort each product is one pass (one read of all the genotypes), and the passes dominate the run time. So
the solver then uses *early stopping*. It does not wait for components in the noise, nor for nearly equal ones
(`stopping.py` has the rule), and the columns V are rounded to int8, which is faster and changes a product by up
to 3% of its norm.

Both solvers also estimate the *noise spectrum*, the eigenvalues that samples without structure would give
(`noise.py`). Its upper end is the *noise edge*, and `noise.threshold`, a little above that, is the smallest
eigenvalue that is significant by the Tracy–Widom test.

In this module a *block* is the set of columns that one pass multiplies by H.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigfam.engine.linalg import stopping
from bigfam.engine.linalg.detection import weakest_detectable
from bigfam.engine.linalg.lanczos import LanczosState, lanczos
from bigfam.engine.linalg.noise import NoiseSpectrum, estimate_noise
from bigfam.engine.linalg.stopping import MIN_PASSES, MIN_RELATIVE_GAP, Case, SolverSettings
from bigfam.kernels.layout import LANES, round_up
from bigfam.kernels.rounding import INT8_RELATIVE_ERROR

# The constants of this module are chosen by judgement, not fitted. Each trades accuracy against passes.

# For a matrix in memory, whose products cost almost nothing.
EXACT = SolverSettings(tolerance=1e-6, max_passes=3000, dtype=np.float64)
# For a small cohort, whose passes take milliseconds.
THOROUGH = SolverSettings(tolerance=1e-3)
# For any larger cohort. An angle of 0.005 is a correlation of 0.99999 with the true eigenvector.
EARLY_STOPPING = SolverSettings(tolerance=5e-3, early_stopping=True)
# The most genotype calls (samples × variants) of a small cohort. Above this, THOROUGH spent dozens of passes on the
# many nearly equal components that short-range LD produces just above the noise edge.
_MAX_SMALL_COHORT_CALLS = 2e7

# Columns of a block beyond the k requested. They widen the gap that sets the rate of convergence of component k.
_MIN_EXTRA_COLUMNS = 4
# Columns of the start block that stay random, however many approximate eigenvectors the caller supplies to start
# from. Fewer give a less precise noise edge.
_MIN_PROBES = 6
# The angle to the true eigenvector, in radians, that refinement lets the int8 rounding leave: a correlation of
# 0.99995. This error is separate from that of stopping the iteration, which the tolerances above limit.
_REFINED_ANGLE = 0.01
# The most passes of refinement. The check against --memory (`execution/plan.py`) reserves space for the products of
# this many.
MAX_REFINEMENT_PASSES = 6


# Returns H·V for columns V of shape (n, any).
MatrixProduct = Callable[[np.ndarray], np.ndarray]


def settings_for(n_calls: int) -> SolverSettings:
    """Return the settings for a cohort of `n_calls` genotype calls (samples × variants) that is read in every pass."""
    return THOROUGH if n_calls <= _MAX_SMALL_COHORT_CALLS else EARLY_STOPPING


def block_width(n_components: int) -> int:
    """Return the number of columns in a pass, rounded up because the kernels multiply `LANES` columns at a time."""
    return round_up(n_components + _MIN_EXTRA_COLUMNS, LANES)


@dataclass(frozen=True)
class Solution:
    """The largest eigenpairs of H.

    Attributes
    ----------
    values : (k,) eigenvalues in descending order.
    vectors : (n, k) eigenvectors of unit length.
    noise : the noise spectrum of H.
    converged : (k,) whether each component reached the solver's tolerance.
    near_degenerate : (k,) whether it did not, but was accepted as a mixture of eigenvectors with nearly equal
        eigenvalues. A component with neither flag is in the noise, or had not converged when the passes ran out.
    weakest_detectable : if the solver stopped before every component had converged, the smallest eigenvalue that it
        could not have missed (`detection.py`). Otherwise None.
    basis_values : (k,) from `solve_krylov`, the mean of qᵀHq over the basis vectors q that make up each eigenvector,
        weighted by their squared coefficients. The error of int8 products grows with it.
    """

    values: np.ndarray
    vectors: np.ndarray
    noise: NoiseSpectrum
    converged: np.ndarray
    near_degenerate: np.ndarray
    weakest_detectable: float | None = None
    basis_values: np.ndarray | None = None


@dataclass(frozen=True)
class StartBlock:
    """The columns from which the iteration starts: guesses of eigenvectors, if any, and then random columns.

    `block` is (n, block width). `probes` selects its random columns, from which the noise spectrum is estimated.
    """

    block: np.ndarray
    probes: slice

    @classmethod
    def of(cls, order: np.ndarray, k: int, seed: int, dtype: Any, guesses: np.ndarray | None = None) -> "StartBlock":
        """Draw a Gaussian start block for k components, and overwrite its first columns with `guesses`.

        Row i of the random draw goes to row `order[i]`. With an order derived from the sample IDs, each sample gets the
        same random numbers wherever it is in the file, so the result does not depend on the order of the file.
        """
        dimension = len(order)
        width = min(block_width(k), dimension)
        block = np.empty((dimension, width), dtype=dtype)
        block[order] = np.random.default_rng(seed).standard_normal((dimension, width), dtype=dtype)
        if guesses is None:
            return cls(block, slice(0, width))
        n_guesses = max(min(guesses.shape[1], width - _MIN_PROBES), 0)
        block[:, :n_guesses] = guesses[:, :n_guesses]
        return cls(block, slice(n_guesses, width))


def solve_dense(matrix: np.ndarray) -> Solution:
    """Return all eigenpairs of a matrix in memory."""
    values, vectors = np.linalg.eigh(matrix)
    return Solution(
        values=values[::-1],
        vectors=vectors[:, ::-1],
        noise=estimate_noise(values, np.ones(len(values))),
        converged=np.ones(len(values), dtype=bool),
        near_degenerate=np.zeros(len(values), dtype=bool),
    )


def solve_krylov(
    apply: MatrixProduct, start: StartBlock, k: int, max_blocks: int, settings: SolverSettings, n_zeros: int = 0
) -> Solution:
    """Find the k largest eigenpairs by block Lanczos, with one call of `apply` for each pass.

    `max_blocks` is the number of blocks that the basis holds before a restart, or `MIN_PASSES` if that is more. More
    need more memory and fewer passes.

    If `apply` multiplies by a smaller matrix with the same nonzero eigenvalues as H, `n_zeros` is the difference in
    their orders. H has that many more eigenvalues of zero, and they belong to its noise spectrum.
    """
    for state in lanczos(apply, start.block, max(max_blocks, MIN_PASSES)):
        if not state.restarted:  # after a restart, the last estimate is kept
            noise = _noise_by_quadrature(state, start.probes, n_zeros)
        cases = stopping.classify_ritz_pairs(state, k, start.probes, noise, settings)
        if stopping.should_stop(state, cases, settings):
            break
    values = state.values[:k]  # the noise spectrum holds earlier estimates of these, which are replaced below
    unresolved_values, shares = values[cases != Case.CONVERGED], state.coefficients**2
    return Solution(
        values=values,
        vectors=state.vectors(k),
        noise=noise.with_leading_eigenvalues(values),
        converged=cases == Case.CONVERGED,
        near_degenerate=cases == Case.NEAR_DEGENERATE,
        weakest_detectable=weakest_detectable(state, start.probes, unresolved_values[0])
        if unresolved_values.size
        else None,
        basis_values=shares @ state.values @ shares[:, :k],
    )


def _noise_by_quadrature(state: LanczosState, probes: slice, n_zeros: int) -> NoiseSpectrum:
    """Estimate the noise spectrum by stochastic Lanczos quadrature. Valid only before the first restart.

    The Ritz values are the nodes of a Gauss quadrature of the distribution of H's eigenvalues. The weight of a node,
    which is the number of eigenvalues that it represents, is n times the mean squared overlap of its Ritz vector with
    the random probes. So the estimate needs no pass of its own.

    Ubaru, Chen and Saad (2017). Fast estimation of tr(f(A)) via stochastic Lanczos quadrature. SIAM J. Matrix Anal.
    Appl. 38, 1075-1099.
    """
    if state.is_complete:  # the Ritz values are all the eigenvalues
        n_probes, weights = None, np.ones(state.dimension)
    else:
        n_probes = probes.stop - probes.start
        # The columns of `coefficients` are the Ritz vectors in the Lanczos basis, which begins with the start block.
        weights = (state.coefficients[probes] ** 2).sum(axis=0) * state.dimension / n_probes
    if n_zeros:
        return estimate_noise(np.append(state.values, 0), np.append(weights, n_zeros), n_probes)
    return estimate_noise(state.values, weights, n_probes)


def refine(apply: MatrixProduct, solution: Solution) -> tuple[Solution, np.ndarray]:
    """Reduce the error that int8 products left in a solution, by a few Lanczos passes that start from its vectors.

    `apply` must be the full-precision product. The first pass measures the error, which sets the number of passes.

    Returns
    -------
    solution : the refined solution.
    coefficients : (passes · k, k) the refined vectors as combinations of all the columns given to `apply`, in order.
        A caller that kept its products can combine them likewise, and so get scores and loadings without another pass.
    """
    k = len(solution.values)
    for state in lanczos(apply, solution.vectors.astype(np.float32), MAX_REFINEMENT_PASSES):
        if state.passes == 1:
            passes_needed = min(_refinement_passes(state.residuals(k), solution), MAX_REFINEMENT_PASSES)
        if state.passes == passes_needed:
            break
    values = state.values[:k]
    noise = solution.noise.with_leading_eigenvalues(values)
    return replace(solution, values=values, vectors=state.vectors(k), noise=noise), state.coefficients[:, :k]


def scores_need_refinement(solution: Solution, samples_per_variant: float) -> bool:
    """Return whether the int8 rounding could matter to the scores Xᵀu, for eigenvectors u on the variants' side.

    This predicts the residuals that `refine` would measure, and so saves its first pass if every component that matters
    is far above the noise. A pass rounds the basis vector q and then its scores, each with an error that is spread over
    all directions and is taken as `INT8_RELATIVE_ERROR`, about three times the usual. With means over the noise
    eigenvalues λ of the samples, the two errors leave squared residuals of

        error² · mean(λ²) · samples per variant        and        error² · mean(λ) · qᵀHq

    Multiplying by Xᵀ then reduces the error of u, relative to u, by a factor of at most √(noise edge / eigenvalue).
    """
    noise = solution.noise
    assert solution.basis_values is not None
    mean_square = noise.bulk_weights @ noise.bulk_nodes**2
    residuals = INT8_RELATIVE_ERROR * np.sqrt(
        mean_square * samples_per_variant + noise.mean * abs(solution.basis_values)
    )
    return _refinement_passes(residuals * np.sqrt(noise.edge / np.maximum(solution.values, noise.edge)), solution) > 1


def _refinement_passes(residuals: np.ndarray, solution: Solution) -> int:
    """Return the full-precision passes that bring each converged, significant component within `_REFINED_ANGLE`.

    `residuals` come from the first such pass, which is included in the count. They are due to the int8 rounding, so
    they are spread over all the eigenvectors of H; the share at eigenvalue λ is taken as proportional to λ. By
    first-order perturbation theory, each part rotates a vector with eigenvalue θ by its size divided by θ − λ:

        angle = residual · √(mean(λ / (θ − λ)²) / mean(λ))

    Each further pass divides the angle by exp(2√γ), the Chebyshev rate of convergence of Lanczos. Here γ is the
    relative gap from θ down to the largest eigenvalue that is not converged and significant, or to the noise edge if
    that is higher.
    """
    noise = solution.noise
    is_target = solution.converged & (solution.values > noise.threshold)
    values = solution.values[is_target]
    largest_other_value = solution.values[~is_target].max(initial=noise.edge)

    # The quadrature of H's whole spectrum has weights that sum to 1. Only the nodes below those components contribute.
    # Distances are at least `MIN_RELATIVE_GAP`, the relative gap below which two eigenvalues count as equal.
    is_below = noise.spectrum_nodes <= largest_other_value
    nodes, weights = noise.spectrum_nodes[is_below], noise.spectrum_weights[is_below]
    distances = np.maximum(values[:, None] - nodes, MIN_RELATIVE_GAP * values[:, None])
    angles = residuals[is_target] * np.sqrt(distances**-2.0 @ (weights * nodes.clip(0)) / noise.mean)

    relative_gaps = np.maximum(1 - largest_other_value / values, MIN_RELATIVE_GAP)
    further_passes = np.log(np.maximum(angles / _REFINED_ANGLE, 1)) / (2 * np.sqrt(relative_gaps))
    return 1 + int(np.ceil(further_passes).max(initial=0))
