"""The noise threshold, on the spectra of samples that have no structure."""

import numpy as np
import pytest

from bigfam.engine.linalg.noise import estimate_noise


@pytest.mark.parametrize("n_low_variance_samples", [0, 3, 6])
@pytest.mark.parametrize("seed", range(3))
def test_small_eigenvalues_do_not_inflate_the_threshold(n_low_variance_samples, seed):
    """Centring gives an eigenvalue of zero, and each sample with little variance gives one below the bulk."""
    genotypes = np.random.default_rng(seed).normal(size=(20_000, 40))
    genotypes[:, :n_low_variance_samples] *= np.linspace(0.3, 0.9, n_low_variance_samples)
    genotypes -= genotypes.mean(axis=1, keepdims=True)
    eigenvalues = np.linalg.eigvalsh(genotypes.T @ genotypes / len(genotypes))
    threshold = estimate_noise(eigenvalues, np.ones(len(eigenvalues))).threshold
    assert eigenvalues[-1] < threshold < 1.05 * eigenvalues[-1]


def test_noise_is_not_significant_if_samples_far_outnumber_a_few_variants():
    """Nearly all eigenvalues are then zero, and the first fit of the bulk must not leave out all the others."""
    x = np.random.default_rng(0).normal(size=(90, 20_000))
    x[:, :10_000] += 0.2
    values = np.linalg.eigvalsh(x @ x.T / 90)
    noise = estimate_noise(np.append(values, 0), np.append(np.ones(90), 20_000 - 90))
    assert np.count_nonzero(values > noise.threshold) == 1
