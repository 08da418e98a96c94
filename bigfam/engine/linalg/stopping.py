"""The stopping rule of the iterative eigensolver.

Each Lanczos step costs one pass (one read of all the genotypes), so the solver should stop as soon as more passes
would not improve the components that a user can interpret. After each pass, `classify_ritz_pairs` puts each of the k
requested components in the first of these cases that applies:

    CONVERGED         its residual is small relative to its distance from the later Ritz values
    NEAR_DEGENERATE   it lies in a cluster of nearly equal eigenvalues, and its vector lies in that cluster's subspace
    IN_NOISE          its Ritz value is not significant, and a weak true component has been ruled out
    UNRESOLVED        none of the above

The second and third cases apply only with early stopping, which is the setting for large cohorts. `should_stop` ends
the iteration when no component is UNRESOLVED, after at least `MIN_PASSES` passes, or at the limit on passes. It ends it
at once if the basis spans the whole space. docs/methods.md has the same cases as a table.

    H          the symmetric n × n matrix whose largest eigenpairs are sought
    θ, v       a Ritz value and its Ritz vector: the current approximation to an eigenpair
    residual   ‖Hv − θv‖
    b          the block width: the number of columns that each pass multiplies by H
    probes     the random columns of the start block. They are its last columns; any before them are
               approximate eigenvectors from an earlier PCA
    noise edge the largest eigenvalue that samples without structure would give. The *noise threshold*, a little above
               it, is the smallest eigenvalue that is significant by the Tracy–Widom test
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from bigfam.engine.linalg.detection import passes_to_detect, rules_out
from bigfam.engine.linalg.lanczos import LanczosState
from bigfam.engine.linalg.noise import NoiseSpectrum
from bigfam.kernels.rounding import INT8_RELATIVE_ERROR

# The constants of this module are chosen by judgement, not fitted. tests/engine/test_solver.py checks the accuracy
# that they give on known spectra.

# Passes before the solver may stop. The noise threshold is computed from the first four moments of the noise
# eigenvalues, which `solvers.py` estimates from these passes.
MIN_PASSES = 4
# Passes after which the solver stops whatever the residuals. A large cohort usually takes 7 to 15.
MAX_PASSES = 60
# Neighbouring eigenvalues are separated if they differ by more than this fraction of the larger. A smaller value
# resolves closer components, at a cost in passes that grows as 1/√gap.
MIN_RELATIVE_GAP = 0.02
# The largest residual of a near-degenerate component, as a fraction of its Ritz value. A smaller value leaves less of
# its vector outside the cluster's subspace, and takes more passes.
_NEAR_DEGENERATE_RESIDUAL = 0.05
# The weakest component that the solver must be able to find lies this fraction above the noise edge. On a simulated
# biobank, half of this margin took 12 passes where this takes 8.
_WEAKEST_MARGIN = 0.1
# A cluster is accepted once an undiscovered eigenvalue at this multiple of its largest Ritz value is ruled out.
_UNDISCOVERED_EIGENVALUE_RATIO = 1.03
# If that cannot be shown, as after a restart, the solver waits for the passes that find an eigenvalue this fraction
# above the next in any spectrum.
DETECTION_MARGIN = 0.05
# The residual that floating-point rounding leaves, in units of machine epsilon times the largest eigenvalue.
_ROUNDING_EPSILONS = 10


@dataclass(frozen=True)
class SolverSettings:
    """How accurately the iterative solver works.

    Attributes
    ----------
    tolerance : the largest residual / gap of a converged component. That ratio estimates its angle to the true
        eigenvector, in radians (see `_has_converged`).
    max_passes : the solver stops after this many passes, even with unresolved components. At least `MIN_PASSES`.
    early_stopping : accept the cases NEAR_DEGENERATE and IN_NOISE. The caller then also rounds the vectors that it
        multiplies by H to int8, which is faster, and reduces the resulting error afterwards with `solvers.refine`.
    dtype : the precision of the Lanczos basis.
    """

    tolerance: float
    max_passes: int = MAX_PASSES
    early_stopping: bool = False
    dtype: type = np.float32


class Case(IntEnum):
    """The status of one component after a pass. The module's docstring defines each."""

    CONVERGED = 0
    NEAR_DEGENERATE = 1
    IN_NOISE = 2
    UNRESOLVED = 3


def classify_ritz_pairs(
    state: LanczosState, k: int, probes: slice, noise: NoiseSpectrum, settings: SolverSettings
) -> np.ndarray:
    """Return the `Case` of each of the first k Ritz pairs.

    `probes` are the random columns of the start block, and `noise` is the current estimate of the noise spectrum.
    """
    block_width = probes.stop
    conditions = {Case.CONVERGED: _has_converged(state, k, block_width, settings)}
    if settings.early_stopping and state.passes >= MIN_PASSES and not state.is_complete:
        weakest = _weakest_to_find(state, int(conditions[Case.CONVERGED].sum()), noise.edge)
        conditions[Case.NEAR_DEGENERATE] = _is_near_degenerate(state, k, probes, weakest)
        conditions[Case.IN_NOISE] = _is_in_noise(state, k, probes, noise.threshold, weakest)
    return np.select(list(conditions.values()), list(conditions), default=Case.UNRESOLVED)


def should_stop(state: LanczosState, cases: np.ndarray, settings: SolverSettings) -> bool:
    """Return whether to stop: at once if the result is exact, and otherwise not before `MIN_PASSES` passes.

    From then on, the solver stops when no component is unresolved or the passes are used up.
    """
    if state.is_complete:
        return True
    if state.passes < MIN_PASSES:
        return False
    return Case.UNRESOLVED not in cases or state.passes == settings.max_passes


def _has_converged(state: LanczosState, k: int, block_width: int, settings: SolverSettings) -> np.ndarray:
    """Test for CONVERGED: residual ≤ tolerance · gap + rounding error, or the basis spans the whole space.

    The sine of the angle between a Ritz vector and the true eigenvector is at most residual / gap (the Davis–Kahan
    bound). A block method resolves the first b eigenvectors from each other, so the error that remains lies along
    later ones. The gap is therefore θ minus Ritz value b + 1, and is taken as at least `MIN_RELATIVE_GAP` · θ.
    With this gap, the ratio is an estimate of the angle and no longer a strict bound.

    No residual can fall below the error of the products, so that error is allowed for. Rounding to int8 adds an error
    of `INT8_RELATIVE_ERROR` · θ spread evenly over n directions, or 1/√n of that along each.
    """
    values = state.values[:k]
    value_after_block = state.values[min(block_width, len(state.values) - 1)]
    gap = np.maximum(values - value_after_block, MIN_RELATIVE_GAP * np.abs(values))
    rounding_error = _ROUNDING_EPSILONS * np.finfo(settings.dtype).eps * values[0]
    if settings.early_stopping:
        rounding_error = rounding_error + INT8_RELATIVE_ERROR * np.abs(values) / np.sqrt(state.dimension)
    return (state.residuals(k) <= settings.tolerance * gap + rounding_error) | state.is_complete


def _is_near_degenerate(state: LanczosState, k: int, probes: slice, weakest: float) -> np.ndarray:
    """Test for NEAR_DEGENERATE, which has three conditions.

    1. The component is clustered: from it to Ritz value b − 1, no two neighbouring Ritz values are separated.
       Values are numbered from 1, and the block is at least k + 4 wide. Ritz value b is left out of this test.
    2. Its residual is at most `_NEAR_DEGENERATE_RESIDUAL` · θ, so its vector lies mostly in the cluster's subspace.
    3. No separated eigenvalue remains undiscovered just above the cluster, unless it is below `weakest`.

    Ordinary LD gives a large cohort many nearly equal eigenvalues just above the noise. Resolving them takes dozens of
    passes and gains nothing, as any rotation of them serves equally well as covariates.
    """
    values, block_width = state.values[:k], probes.stop
    is_clustered = _has_no_gap_below(state.values[: block_width - 1])[:k]
    is_candidate = is_clustered & (state.residuals(k) <= _NEAR_DEGENERATE_RESIDUAL * values)
    if not is_candidate.any() or _has_waited(state, probes):
        return is_candidate
    above_cluster = _UNDISCOVERED_EIGENVALUE_RATIO * values[is_candidate][0]
    return is_candidate & rules_out(state, probes, max(above_cluster, weakest))


def _is_in_noise(state: LanczosState, k: int, probes: slice, noise_threshold: float, weakest: float) -> np.ndarray:
    """Test for IN_NOISE: θ ≤ the noise threshold, and it cannot still rise to the eigenvalue `weakest`.

    Eigenvectors of noise have no meaning, so their accuracy does not matter. But Ritz values approach the eigenvalues
    from below, and in the first passes a weak true component is also under the threshold.
    """
    is_insignificant = state.values[:k] <= noise_threshold
    if not is_insignificant.any() or _has_waited(state, probes):
        return is_insignificant
    return is_insignificant & (state.values[:k] < weakest) & rules_out(state, probes, weakest)


def _weakest_to_find(state: LanczosState, n_converged: int, noise_edge: float) -> float:
    """Return the eigenvalue of the weakest component that the solver must find: `_WEAKEST_MARGIN` above the noise.

    The fitted edge can lie above the largest eigenvalue of noise, so a Ritz value of noise is used if it is lower. That
    is the second one that has not converged, as the first may be the weak component itself.
    """
    top_of_noise = state.values[min(n_converged + 1, len(state.values) - 1)]
    return (1 + _WEAKEST_MARGIN) * min(noise_edge, top_of_noise)


def _has_waited(state: LanczosState, probes: slice) -> bool:
    """Return whether the passes so far find an eigenvalue `DETECTION_MARGIN` above the next, whatever the spectrum."""
    return state.passes >= passes_to_detect(state.dimension, probes.stop, DETECTION_MARGIN)


def _has_no_gap_below(values: np.ndarray) -> np.ndarray:
    """Return, for each of descending values but the last, whether no neighbours from it onwards are separated."""
    is_separated = values[:-1] - values[1:] > MIN_RELATIVE_GAP * np.abs(values[:-1])
    return ~np.logical_or.accumulate(is_separated[::-1])[::-1]
