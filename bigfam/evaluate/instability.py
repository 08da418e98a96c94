"""The instability index: how far a member's scores move when its family joins the analysis.

The paper decomposes the singletons with each member, and with each family. Here the singletons
are decomposed once, as VΛVᵀ. Adding columns whose products with V are Z gives eigenvectors
whose singleton part is (θ − Λ)⁻¹Z·y. A few such vectors and the leading axes therefore span the
answer, and each method runs unchanged on that small problem. Variants keep the cohort's scaling.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bigfam.methods.base import Structure
from bigfam.methods.substitution import RIDGE
from bigfam.methods.table import METHODS

_SPARE_AXES = 20


@dataclass(frozen=True)
class _Reduced:
    """Singleton directions, of which the first k are their own components, followed by one family's members."""

    matrix: np.ndarray
    size: int


class _Axes:
    def __init__(self, matrix: np.ndarray, alone: np.ndarray, k: int) -> None:
        values, vectors = np.linalg.eigh(matrix[np.ix_(alone, alone)])
        self.matrix, self.k, self.values = matrix, k, values[::-1]
        self.products = vectors[:, ::-1].T @ matrix[alone]

    def reduce(self, members: np.ndarray) -> _Reduced:
        lead = min(self.k + len(members) + _SPARE_AXES, len(self.values))
        z, rest, own = self.products[:, members], self.values[lead:], self.matrix[np.ix_(members, members)]
        basis = np.zeros((len(rest), 0))
        if len(rest):
            # Shifts spread geometrically above the rest of the spectrum, and the one that cpw solves with.
            near, far = self.values[self.k - 1] - rest[0], self.values[0] + np.trace(own) - rest[0]
            shifts = [*(rest[0] + np.geomspace(max(near, 1e-9 * far), far, 8)), -RIDGE]
            basis = np.linalg.qr(np.hstack([z[lead:] / (shift - rest)[:, None] for shift in shifts]))[0]
        size = lead + basis.shape[1]
        small = np.zeros((size + len(members),) * 2)
        small[:lead, :lead] = np.diag(self.values[:lead])
        small[lead:size, lead:size] = (basis.T * rest) @ basis
        small[:size, size:] = np.vstack([z[:lead], basis.T @ z[lead:]])
        small[size:, :size], small[size:, size:] = small[:size, size:].T, own
        return _Reduced(small, size)


class Singletons:
    """The singletons' decompositions of K/p and of M."""

    def __init__(self, gram: np.ndarray, covariance: np.ndarray, alone: np.ndarray, k: int) -> None:
        self.k, self.median = k, float(np.median(covariance[np.ix_(alone, alone)]))
        self.axes = {True: _Axes(gram, alone, k), False: _Axes(covariance, alone, k)}


def _leading(matrix: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the k largest eigenpairs, with signs that agree with the singletons' own components."""
    values, vectors = np.linalg.eigh(matrix)
    values, vectors = values[: -k - 1 : -1], vectors[:, : -k - 1 : -1]
    return values, vectors * np.where(vectors.diagonal() < 0, -1, 1)


def _one_at_a_time(reduced: _Reduced, k: int) -> np.ndarray:
    picks = ([*range(reduced.size), member] for member in range(reduced.size, len(reduced.matrix)))
    return np.array([_leading(reduced.matrix[np.ix_(pick, pick)], k)[1][-1] for pick in picks])


def _together(name: str, reduced: dict[bool, _Reduced], unrelated: np.ndarray, singletons: Singletons) -> np.ndarray:
    method = METHODS[name]
    matrix, size = reduced[method.projected].matrix, reduced[method.projected].size
    blocks = {kind: [part.matrix[None, part.size :, part.size :]] for kind, part in reduced.items()}
    structure = Structure(
        len(matrix),
        [np.arange(size, len(matrix))[None]],
        np.concatenate([np.ones(size, dtype=bool), unrelated]),
        lambda: blocks[True],
        lambda: blocks[False],
        lambda: singletons.median,
        lambda: matrix,
    )
    transform = method.build(structure)
    product = (transform.matrix.T @ matrix).T
    target = transform.matrix.T @ product - (0 if transform.subtract is None else transform.subtract.toarray())
    values, vectors = _leading(target, singletons.k)
    return (product @ vectors / values if method.projected else vectors)[size:]


def instability(
    singletons: Singletons,
    families: Sequence[np.ndarray],
    unrelated: np.ndarray,
    names: Sequence[str],
    advance: Callable[[int], None] = lambda _: None,
) -> dict[str, np.ndarray]:
    """Return Σ(q − w)² / Σq² over the family members, for each method and component.

    w is a member's score with the singletons alone, q its score with its whole family added.
    """
    sums = {name: np.zeros((2, singletons.k)) for name in names}
    for members in families:
        reduced = {kind: axes.reduce(members) for kind, axes in singletons.axes.items()}
        gold = {kind: _one_at_a_time(part, singletons.k) for kind, part in reduced.items()}
        for name, total in sums.items():
            q = _together(name, reduced, unrelated[members], singletons)
            total += ((q - gold[METHODS[name].projected]) ** 2).sum(axis=0), (q**2).sum(axis=0)
        advance(1)
    return {name: total[0] / total[1] for name, total in sums.items()}
