"""Leading eigenpairs of a symmetric matrix, dense or known only by its products."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigfam.engine.noise import Noise, measure_noise
from bigfam.kernels.layout import LANES, round_up

MAX_PASSES = 60
# Before a component is declared noise, the passes must suffice to find one this far above the edge.
_FAINTEST = 0.05
_QUADRATURE_BLOCKS = 4
_GLANCE = 5
# Components are set apart from the rest of the spectrum by a gap of this share of their eigenvalue. Those with
# no such gap below them are any mixture of their neighbours, and only need a residual of the second share.
SEPARATED, _MIXED = 0.02, 0.05
# They count as mixed once the passes rule out a component that is this many times the first of them.
_UNSEEN = 1.03
_FEWEST_PROBES = 6


@dataclass(frozen=True)
class Effort:
    """A component has converged when residual / gap, a bound on its angle to the truth, is below `tolerance`."""

    tolerance: float
    max_passes: int = MAX_PASSES
    waits_for_noise: bool = True
    waits_for_equals: bool = True
    goes_coarse: bool = False
    seeks_unseen: bool = True
    dtype: type = np.float32


# For a stored matrix, and for passes that take milliseconds, a fraction of a second, or longer.
EXACT = Effort(1e-6, 3000, dtype=np.float64)
THOROUGH = Effort(1e-3)
FINE = Effort(1e-3, waits_for_noise=False)
THRIFTY = Effort(5e-3, waits_for_noise=False, waits_for_equals=False, goes_coarse=True)


@dataclass(frozen=True)
class Solution:
    """Eigenvalues from the largest, their vectors as columns, and which of them reached the tolerance.

    Those that are `mixed` did not, but are nearly equal to their neighbours and span the right space.
    """

    values: np.ndarray
    vectors: np.ndarray
    noise: Noise
    converged: np.ndarray
    mixed: np.ndarray


def block_width(n_components: int) -> int:
    """Return the number of columns in a pass: some to spare, and a whole number of vector registers."""
    return round_up(n_components + 4, LANES)


def solve_dense(matrix: np.ndarray) -> Solution:
    """Return every eigenpair."""
    values, vectors = np.linalg.eigh(matrix)
    noise = measure_noise(values, np.ones(len(values)))
    return Solution(
        values[::-1], vectors[:, ::-1], noise, np.ones(len(values), dtype=bool), np.zeros(len(values), dtype=bool)
    )


def _orthonormal(block: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis: by Cholesky, which is much faster, unless the block is ill-conditioned."""
    gram = (block.T @ block).astype(np.float64)
    lengths = np.sqrt(np.diag(gram))
    if lengths.all() and np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0] > 1e-4:
        return block @ np.linalg.inv(np.linalg.cholesky(gram)).T.astype(block.dtype)
    return np.linalg.qr(block)[0]


def _separated(values: np.ndarray) -> np.ndarray:
    """Return, for all but the last of descending eigenvalues, whether a gap lies anywhere below it."""
    gaps = values[:-1] - values[1:] > SEPARATED * np.abs(values[:-1])
    return np.logical_or.accumulate(gaps[::-1])[::-1]


def solve_krylov(
    apply: Callable[[np.ndarray, bool], np.ndarray],
    size: int,
    k: int,
    max_blocks: int,
    seed: int,
    effort: Effort,
    start: np.ndarray | None = None,
    glance: Callable[[Solution], bool] | None = None,
) -> Solution:
    """Find the `k` largest eigenpairs by block Lanczos with thick restarts, stopping on measured residuals.

    The first block is random, but for the columns of `start`, which are guesses. The random ones measure the noise.
    `apply(block, coarse)` may be a few percent off if `coarse`: such passes serve only components that are mixed.
    `glance` is shown the rough solution after a few passes, and ends the search by returning True.
    """
    dtype: Any = effort.dtype
    tolerance, max_passes = effort.tolerance, effort.max_passes
    width = min(block_width(k), size)
    room = min(max(max_blocks, _QUADRATURE_BLOCKS) * width, size)
    basis, projected = np.empty((room, size), dtype=dtype), np.zeros((room, room))
    block = np.random.default_rng(seed).standard_normal((size, width), dtype=dtype)
    guesses = 0 if start is None else max(min(start.shape[1], width - _FEWEST_PROBES), 0)
    if start is not None:
        block[:, :guesses] = start[:, :guesses]
    block, probes, mixed = _orthonormal(_orthonormal(block)), width - guesses, np.zeros(k, dtype=bool)
    patience = np.log(3 * np.sqrt(size / width)) / (2 * np.sqrt(_FAINTEST)) * effort.seeks_unseen
    used, restarted, settled = 0, False, None

    def so_far() -> Solution:
        leading = (basis[:used].T @ vectors[:, :k].astype(dtype)).astype(np.float64)
        return Solution(values[:k], leading, noise, converged, mixed & ~converged)

    for passes in range(1, max_passes + 1):
        new = slice(used, used + block.shape[1])
        basis[new], used = block.T, new.stop
        rest = apply(block, settled is not None).astype(dtype, copy=False)
        overlap = basis[:used] @ rest
        rest -= basis[:used].T @ overlap
        projected[:used, new] = overlap
        values, vectors = np.linalg.eigh(projected[:used, :used], UPLO="U")
        values, vectors = values[::-1], vectors[:, ::-1]
        if used == size:
            noise, converged = measure_noise(values, np.ones(size)), np.ones(k, dtype=bool)
            break
        if not restarted:
            noise = measure_noise(values, (vectors[guesses:width] ** 2).sum(axis=0) * size / probes, probes)
        ends, leftover = vectors[new, :k], (rest.T @ rest).astype(np.float64)
        residual = np.sqrt(np.abs(np.einsum("ik,ij,jk->k", ends, leftover, ends)))
        # What is left of a residual lies beyond the block, so the gap that matters reaches there.
        gap = np.maximum(values[:k] - values[min(width, used - 1)], 0.02 * np.abs(values[:k]))
        converged = residual <= tolerance * gap + np.finfo(dtype).eps * 10 * values[0]
        given_up = (values[:k] <= noise.threshold) & (not effort.waits_for_noise and passes >= patience)
        if not effort.waits_for_equals and passes >= _QUADRATURE_BLOCKS:
            crowded = ~_separated(values[: width - 1])[:k]
            if settled is None and effort.goes_coarse and (converged | crowded).all():
                settled = np.count_nonzero(~crowded)
            mixed = crowded & (residual <= _MIXED * values[:k])
            if mixed.any() and passes < patience:
                # An eigenvector at x that is still unseen has at most this overlap with the random columns.
                reach = (vectors[new] / (_UNSEEN * values[mixed.argmax()] - values)) @ vectors[guesses:width].T
                mixed &= not restarted and np.linalg.eigvalsh(reach.T @ leftover @ reach)[-1] < probes / size / 4
        if passes == max_passes or (passes >= _QUADRATURE_BLOCKS and (converged | given_up | mixed).all()):
            break
        if glance and passes == _GLANCE and glance(solution := so_far()):
            return solution
        block = _orthonormal(rest)[:, : size - used]
        del rest
        for _ in range(2):
            block -= basis[:used].T @ (basis[:used] @ block)
            block = _orthonormal(block)
        if used + block.shape[1] > room:
            keep = max(room // 2, width + 1)
            for first in range(0, size, 2**15):  # in strips, to need no second basis
                strip = slice(first, first + 2**15)
                basis[:keep, strip] = vectors[:, :keep].T.astype(dtype) @ basis[:used, strip]
            projected[:keep, :keep], used, restarted = np.diag(values[:keep]), keep, True
    solution = so_far()
    if settled is not None and not crowded[settled:].all():
        # One more stands apart after all, and coarse passes have blurred the basis too much to resolve it.
        basis, polish = np.empty(0), replace(effort, goes_coarse=False, seeks_unseen=passes < patience)
        return solve_krylov(apply, size, k, max_blocks, seed, polish, solution.vectors)
    return solution
