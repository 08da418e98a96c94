"""Matrix substitution, and the whitening that reaches the same covariance by changing genotypes."""

from typing import Any

import numpy as np

from bigfam.methods.base import Structure, Transform, block_diagonal, matrix_power
from bigfam.methods.projection import naive

RIDGE = 0.001


def _excess(structure: Structure) -> Any:
    """Return Δ: what co-family entries of M have above its median."""
    median = structure.median() if structure.groups else 0.0
    blocks = [(block - median) * (1 - np.eye(block.shape[1])) for block in structure.covariance_blocks()]
    return block_diagonal(structure, blocks, 0.0)


def matrix_substitution(structure: Structure) -> Transform:
    excess = _excess(structure)
    return Transform(naive(structure).matrix, excess, excess=excess)


def covariance_preserving_whitening(structure: Structure) -> Transform:
    """Bᵀ = [[I, C], [0, D]], with D = (M₂₂ − S)^(-1/2)·(M̃₂₂ − S)^(1/2) and C = M₁₁⁻¹M₁₂(I − D).

    S is M₂₁M₁₁⁻¹M₁₂. Centring makes M singular, so a ridge is added, and it gives M̃₂₂ − S a
    negative eigenvalue, which is set to 0. The error is the largest left in the family block.
    """
    alone, members = structure.singletons, structure.members
    mixing = np.eye(structure.n_samples)
    if not len(members):
        return Transform(mixing, error=0.0)
    covariance = structure.covariance()
    across, own = covariance[np.ix_(alone, members)], covariance[np.ix_(members, members)]
    whole = _excess(structure)
    excess = whole[members][:, members].toarray()
    regression = np.linalg.solve(covariance[np.ix_(alone, alone)] + RIDGE * np.eye(len(alone)), across)
    identity = np.eye(len(members))
    unexplained = own + RIDGE * identity - across.T @ regression
    d = matrix_power(unexplained, -0.5, RIDGE) @ matrix_power(unexplained - excess, 0.5, 0.0)
    mixing[np.ix_(members, members)] = d
    mixing[np.ix_(alone, members)] = regression @ (identity - d)
    changed = mixing[:, members]
    return Transform(mixing, error=float(np.abs(changed.T @ covariance @ changed - (own - excess)).max()), excess=whole)
