"""Methods that make the members of each family orthogonal."""

import numpy as np

from bigfam.methods.base import Structure, Transform, block_diagonal, lengths, matrix_power

# Duplicates and twins differ only by genotyping error, which must not be magnified to full size.
_FLOOR = 0.01


def _restore_spread(mixing: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Scale each new column to the standard deviation of the member that it replaces."""
    return mixing * (lengths(covariance) / lengths(mixing.mT @ covariance @ mixing))[:, None, :]


def family_whitening(structure: Structure) -> Transform:
    """Z·R^(-1/2), for each family's standardised columns Z and their correlations R."""
    blocks = []
    for covariance in structure.covariance_blocks():
        spread = lengths(covariance)[:, :, None]
        root = matrix_power(covariance / (spread * spread.mT), -0.5, _FLOOR)
        blocks.append(_restore_spread(root / spread, covariance))
    return Transform(block_diagonal(structure, blocks, 1.0))


def geometric_rotation(structure: Structure) -> Transform:
    """cos θ·z̄ + sin θ·z̃ⱼ with cos θ = 1/√size: z̄ is the family's direction, z̃ⱼ the rest of member j."""
    blocks = []
    for gram, covariance in zip(structure.gram_blocks(), structure.covariance_blocks(), strict=True):
        size = gram.shape[1]
        # Every vector is held as its coefficients on the members' columns.
        mean = np.ones((size, 1)) / np.sqrt(np.maximum(gram.sum(axis=(1, 2), keepdims=True), 1e-12))
        unit = np.eye(size) / lengths(gram)[:, None, :]
        rest = unit - mean @ (mean.mT @ gram @ unit)
        rest /= np.maximum(lengths(rest.mT @ gram @ rest), np.sqrt(_FLOOR / 2))[:, None, :]
        blocks.append(_restore_spread(mean * np.sqrt(1 / size) + rest * np.sqrt(1 - 1 / size), covariance))
    return Transform(block_diagonal(structure, blocks, 1.0))
