"""Individual scree curves: each sample's part in every component."""

import numpy as np

_POINTS = 60
_SPAN = 0.3


def loess_weights(count: int, grid: np.ndarray, span: float) -> np.ndarray:
    """Return the (grid, count) matrix of local quadratic fits, with tricube weights, to points at 1 … count."""
    offset = np.arange(1, count + 1) - grid[:, None]
    reach = np.sort(np.abs(offset), axis=1)[:, min(max(int(span * count), 5), count) - 1, None]
    offset = offset / np.maximum(reach, 1)
    root = np.maximum(1 - np.abs(offset) ** 3, 0) ** 1.5
    return np.linalg.pinv(root[:, :, None] * offset[:, :, None] ** np.arange(3))[:, 0] * root


def smooth_scree(
    scores: np.ndarray, squared_singular: np.ndarray, span: float = _SPAN
) -> tuple[np.ndarray, np.ndarray]:
    """Return component numbers, and log₁₀ (VD)² smoothed along each row of the (samples, components) scores."""
    count = scores.shape[1]
    grid = np.linspace(1, count, min(_POINTS, count))
    return grid, np.log10(np.maximum(scores**2 * squared_singular, 1e-12)) @ loess_weights(count, grid, span).T
