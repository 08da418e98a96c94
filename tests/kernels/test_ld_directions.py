"""The pilot's kernel against a dense eigendecomposition."""

import numpy as np
import pytest
from helpers import random_calls

from bigfam.engine.matrix.local_ancestry import WINDOW, window_basis
from bigfam.kernels import layout
from bigfam.kernels.ld_directions import DecodedBlock


def load(decoded, g):
    """Load genotypes with NaN for a missing call into `decoded`, and return their standardised form."""
    block, mean, weight = layout.empty_block(g.shape[1]), np.nanmean(g, axis=1), 1 / np.nanstd(g, axis=1).clip(0.1)
    block[: len(g), : layout.row_bytes(g.shape[1])] = layout.pack(np.nan_to_num(g, nan=-1).astype(np.int8))
    decoded.load(block, mean, weight)
    return np.nan_to_num((g - mean[:, None]) * weight[:, None])


@pytest.mark.parametrize("n_sources", [0, 2])
def test_the_products_and_leading_components_of_a_block_are_those_of_the_dense_matrix(n_sources):
    rng, n_samples = np.random.default_rng(0), 701
    decoded = DecodedBlock(n_samples)
    for n_variants in (512, 301):  # the second leaves calls of the first in the padding
        g = random_calls(n_variants, n_variants, n_samples, populations=3, spread=0.1, missing=0.02)
        g[40:60], g[200:212] = g[40], g[200]
        x, source_scores = load(decoded, g), rng.normal(size=(n_sources, n_samples))
        source_loadings = decoded.times(source_scores)
        np.testing.assert_allclose(source_loadings, source_scores @ x.T, atol=0.3)
        np.testing.assert_allclose(decoded.transposed_times(source_loadings / 26), source_loadings / 26 @ x, atol=0.3)

        basis, adjusted = window_basis(source_loadings.T), x.copy()
        for first in range(0, n_variants, WINDOW):
            window = slice(first, first + WINDOW)
            adjusted[window] -= basis[window] @ (basis[window].T @ x[window])
        expected = np.linalg.eigh(adjusted @ adjusted.T)[1][:, :-3:-1].T
        loadings, scores = decoded.leading_components(2, rng.normal(size=n_variants), 12, basis.T, WINDOW)
        np.testing.assert_allclose(np.abs(loadings @ expected.T), np.eye(2), atol=2e-3)
        np.testing.assert_allclose(scores, loadings @ x, atol=0.02)


def test_a_block_of_rank_one_has_one_component_with_all_its_variance():
    decoded, rng = DecodedBlock(600), np.random.default_rng(0)
    x = load(decoded, np.tile(rng.binomial(2, 0.3, 600).astype(float), (300, 1)))
    loadings, scores = decoded.leading_components(2, rng.normal(size=300), 12, np.zeros((0, 300)), WINDOW)
    np.testing.assert_allclose((scores**2).sum(axis=1), [(x**2).sum(), 0], rtol=1e-4, atol=1e-3)
    assert np.linalg.norm(loadings[0]) == pytest.approx(1)
