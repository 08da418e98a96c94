"""Decide which eigenvalues the iterative solver can no longer have missed.

Lanczos iteration finds the largest eigenvalues of a symmetric n × n matrix H first, and a weak component only after
several passes. `stopping.py` asks this module whether the passes so far rule such a component out. The last answer is
reported as the weakest component that the run could have detected.

    b        the block width: the number of columns that each pass multiplies by H
    probes   the random columns of the start block
    Q, T     the orthonormal basis so far, and QᵀHQ. The eigenvalues of T are the Ritz values
    R        the part of H times the last b columns of Q that lies outside the basis. E selects those columns
"""

from bisect import bisect_left
from statistics import NormalDist

import numpy as np

from bigfam.engine.linalg.lanczos import LanczosState

# The probability that a true eigenvector overlaps the probes so little that it is ruled out. A conventional level.
_MISS_PROBABILITY = 0.01
# `passes_to_detect` counts a component as found when its amplitude in the Ritz vector is this many times that of all
# the rest. Chosen by judgement.
_DETECTION_AMPLITUDE = 3
# The step between the eigenvalues that `weakest_detectable` tries, as a fraction. It is the precision of the result.
_SEARCH_STEP = 0.005


def _log_growth_needed(dimension: int, block_width: int) -> float:
    """Return the logarithm of the factor by which an eigenvector's overlap with a random block, √(b/n), has to grow."""
    return float(np.log(_DETECTION_AMPLITUDE * np.sqrt(dimension / block_width)))


def passes_to_detect(dimension: int, block_width: int, margin: float) -> float:
    """Return the passes that find an eigenvalue which is a fraction `margin` above the next, whatever the spectrum.

    Each Lanczos step multiplies the eigenvector's overlap with the basis by at least about exp(2√margin), the growth
    rate of Chebyshev polynomials. With b = 16 and a margin of 5%, that takes 10.4 steps for n = 20,000.
    """
    return _log_growth_needed(dimension, block_width) / (2 * margin**0.5)


def _implausible_overlap(n_probes: int) -> float:
    """Return the `_MISS_PROBABILITY` quantile of χ² with `n_probes` degrees of freedom (Wilson and Hilferty 1931)."""
    variance = 2 / (9 * n_probes)
    return n_probes * (1 - variance + NormalDist().inv_cdf(_MISS_PROBABILITY) * variance**0.5) ** 3


def rules_out(state: LanczosState, probes: slice, eigenvalue: float) -> bool:
    """Return whether the passes so far show that H has no undiscovered eigenvalue at λ = `eigenvalue`.

    Suppose that Hu = λu for a unit vector u. The Lanczos relation HQ = QT + REᵀ then gives uᵀQ = uᵀR·Eᵀ(λ − T)⁻¹. As u
    has length 1, its overlaps with Q and with the span of R have a sum of squares of at most 1. That bounds its overlap
    with the probes, which are columns of Q; the bound is the Christoffel function of the quadrature at λ. The probes
    are random, so n times that squared overlap is χ². If the bound is implausibly low for that, u is ruled out.

    Each eigenvector that has been found above λ has used up about one step for one combination of the probes, whose
    bound is therefore weaker. So the test is also made on the other combinations alone.

    After a restart the probes are no longer basis vectors, and nothing can be ruled out.
    """
    if state.restarted:
        return False
    squares, directions = np.linalg.eigh(state.remainder_gram)
    root = np.sqrt(squares.clip(0))[:, None] * directions.T  # R = (orthonormal columns) · root
    # Row i has the overlaps of u with the Ritz vectors, if its overlap with column i of those is 1.
    ritz_overlaps = root @ state.coefficients[state.newest_block] / (eigenvalue - state.values)
    # These combinations of the rows have unit length together with their overlaps with R.
    unit_overlaps = np.linalg.qr(np.hstack([ritz_overlaps, np.eye(len(root))]).T)[0][: len(state.values)]
    probe_overlaps = state.coefficients[probes] @ unit_overlaps

    is_found = state.values > eigenvalue
    other_combinations = np.linalg.svd(state.coefficients[probes][:, is_found])[0][:, is_found.sum() :]
    return any(
        state.dimension * np.linalg.norm(overlaps, 2) ** 2 < _implausible_overlap(len(overlaps))
        for overlaps in (probe_overlaps, other_combinations.T @ probe_overlaps)
        if len(overlaps)
    )


def weakest_detectable(state: LanczosState, probes: slice, unresolved_value: float) -> float:
    """Return the smallest eigenvalue that the passes would have found above the Ritz value `unresolved_value`.

    That is the smallest that `rules_out` excludes, or the one that `passes_to_detect` promises if it is smaller.
    """
    promised_margin = (_log_growth_needed(state.dimension, probes.stop) / (2 * state.passes)) ** 2
    margins = np.arange(_SEARCH_STEP, promised_margin, _SEARCH_STEP)
    index = bisect_left(margins, True, key=lambda margin: rules_out(state, probes, unresolved_value * (1 + margin)))
    return float(unresolved_value * (1 + np.append(margins, promised_margin)[index]))
