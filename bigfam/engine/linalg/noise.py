"""Separate the eigenvalues of noise from those of population structure.

The *spectrum* is the eigenvalues of the sample × sample matrix that a PCA decomposes.

Samples without structure give a *bulk* of eigenvalues, which for independent variants follows the Marchenko–Pastur
law. Its upper end is the *noise edge*, and the largest noise eigenvalue varies about the edge by the Tracy–Widom law.
LD widens the bulk, so the edge is fitted to the observed spectrum and not computed from the number of variants.

The solvers in `solvers.py` call `estimate_noise`. Its result gives each component's P value, and the shrinkage of
projected scores towards zero. An eigenvalue is *significant* if it exceeds `NoiseSpectrum.threshold`.

A spectrum is given as *nodes* with *weights*: each node is an eigenvalue, and its weight is the number of eigenvalues
that it represents. The dense solver gives every eigenvalue with weight 1. The iterative solver gives the nodes and
weights of a Gauss quadrature, which it estimates from random vectors called *probes*.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

# The nominal probability that a cohort without structure has a significant component. A conventional level.
SIGNIFICANCE_LEVEL = 0.01

# The Tracy–Widom law for real matrices (β = 1): its quantile at 1 − SIGNIFICANCE_LEVEL, and its first three moments.
_TW_CRITICAL_VALUE = 2.0234
_TW_MEAN = -1.2065335745820
_TW_VARIANCE = 1.607781034581
_TW_SKEWNESS = 0.29346452408
# The shifted gamma distribution with the same three moments, which approximates it (Chiani, "Distribution of the
# largest eigenvalue for real Wishart and Gaussian random matrices and a simple approximation for the Tracy-Widom
# distribution").
_GAMMA_SHAPE = 4 / _TW_SKEWNESS**2
_GAMMA_SCALE = (_TW_VARIANCE / _GAMMA_SHAPE) ** 0.5

# The remaining constants are chosen by judgement, not fitted. docs/validation.md ("False components") has the rate of
# false positives that they give.

# The standard error of an edge that is estimated from probes, in units of (SD of the bulk) / √(number of probes ·
# number of eigenvalues in the bulk).
_PROBE_ERROR_FACTOR = 1.5
# The least smoothing width in `self_contribution`, as a fraction of the distance from the bulk's mean to its edge.
_MIN_SMOOTHING_FRACTION = 0.005
# The first fit of the bulk leaves out the largest eigenvalues: one in this many, up to the limit on the next line.
# Leaving out too many is harmless, as later fits take them back.
_INITIALLY_EXCLUDED_ONE_IN = 10
_MAX_INITIALLY_EXCLUDED = 100
# With very few variants nearly all eigenvalues are zero, so it also leaves out at most this share of the others.
_MAX_EXCLUDED_SHARE_OF_NONZERO = 0.25
# An eigenvalue below this share of the largest is taken to be zero. It is about ten times the relative precision of
# float32, in which products with the genotypes are summed.
ZERO_EIGENVALUE_SHARE = 1e-6
# An eigenvalue is a low outlier if it is further below the bulk's mean than this multiple of (edge − mean).
_LOW_OUTLIER_DISTANCE = 1.25
# The fewest nodes to which a bulk is fitted.
_MIN_BULK_NODES = 3
# The most fits of the bulk. It only guards against a cycle.
_MAX_BULK_FITS = 100


@dataclass(frozen=True)
class NoiseSpectrum:
    """The bulk of a spectrum, and the whole spectrum from which it was separated.

    Attributes
    ----------
    bulk_nodes, bulk_weights : the eigenvalues of noise in ascending order, with weights that sum to 1.
    edge : the noise edge.
    scale : the unit of the Tracy–Widom law, so that (largest noise eigenvalue − edge) / scale follows that law.
    spectrum_nodes, spectrum_weights : all the eigenvalues in ascending order, with weights that sum to 1.
    """

    bulk_nodes: np.ndarray
    bulk_weights: np.ndarray
    edge: float
    scale: float
    spectrum_nodes: np.ndarray
    spectrum_weights: np.ndarray

    @property
    def mean(self) -> float:
        """The mean eigenvalue of the bulk."""
        return float(self.bulk_weights @ self.bulk_nodes)

    @property
    def threshold(self) -> float:
        """The value that the largest noise eigenvalue exceeds with probability `SIGNIFICANCE_LEVEL`."""
        return self.edge + _TW_CRITICAL_VALUE * self.scale

    def with_leading_eigenvalues(self, eigenvalues: np.ndarray) -> "NoiseSpectrum":
        """Return a copy whose largest nodes are replaced by `eigenvalues`, which are more accurate and descending.

        `self_contribution` needs this. It would otherwise mistake the old estimate of an eigenvalue for a second,
        nearly equal eigenvalue.
        """
        other_nodes = self.spectrum_nodes[: -len(eigenvalues)]
        return replace(self, spectrum_nodes=np.concatenate([other_nodes, eigenvalues[::-1]]))

    def p_values(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Return, for each eigenvalue, the probability that the largest noise eigenvalue exceeds it.

        The Tracy–Widom law is approximated by a gamma law, and that by the Wilson–Hilferty cube-root transformation.
        """
        tracy_widom = (eigenvalues - self.edge) / self.scale
        gamma = (tracy_widom - _TW_MEAN) / _GAMMA_SCALE + _GAMMA_SHAPE
        z_scores = (np.cbrt(gamma / _GAMMA_SHAPE) - 1 + 1 / (9 * _GAMMA_SHAPE)) * 3 * _GAMMA_SHAPE**0.5
        return np.array([math.erfc(z / 2**0.5) / 2 for z in z_scores])

    def shrinkage(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Return each component's shrinkage factor, or NaN if its eigenvalue λ is not significant.

        The factor is the projected score of a new sample over that of a sample of the same ancestry that was in the
        PCA: 1 / mean(λ / (λ − λⱼ)), over the eigenvalues λⱼ of the bulk. For a Marchenko–Pastur bulk this equals the
        factor of Lee, Zou and Wright (2010). Unlike theirs, it also holds when LD remains after pruning.
        """
        is_significant = eigenvalues > self.threshold
        significant_values = eigenvalues[is_significant, None]
        ratios = significant_values / (significant_values - self.bulk_nodes)
        factors = np.full(len(eigenvalues), np.nan)
        factors[is_significant] = 1 / (ratios @ self.bulk_weights)
        return factors

    def self_contribution(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Return the part s of each eigenvalue λ that is due to each sample's own genotypes being in the PCA.

        If an average sample were left out of the PCA and projected, its score would be multiplied by 1 − s/λ. As in
        `shrinkage`, s = λ − 1 / mean(1 / (λ − λⱼ)), but here the mean is over the whole spectrum. Each 1/d in it is
        smoothed to d / (d² + w²) with a small width w, so that s stays finite among nearly equal eigenvalues. The mean
        is taken as at least 1/λ, so that s is not negative.
        """
        differences = eigenvalues[:, None] - self.spectrum_nodes
        width = max(self.scale, _MIN_SMOOTHING_FRACTION * (self.edge - self.mean))
        mean_reciprocal = differences / (differences**2 + width**2) @ self.spectrum_weights
        return eigenvalues - 1 / np.maximum(mean_reciprocal, 1 / eigenvalues)


def _fit_bulk(nodes: np.ndarray, weights: np.ndarray, n_probes: int | None) -> NoiseSpectrum:
    """Estimate the noise edge and the Tracy–Widom scale from the first four moments of the bulk.

    The edge is the larger of two estimates, which agree for a Marchenko–Pastur bulk.

    - The Marchenko–Pastur edge is mean + SD · (2 + r), where r = SD / mean = √(samples / effective number of variants).
    - The coefficients α and β of the three-term recurrence of a density's orthogonal polynomials tend to the centre of
      its support and to a quarter of its width, so α + 2β tends to its edge. The second pair of coefficients gives
      mean + SD · (skewness + 2·√(kurtosis − skewness² − 1)), where kurtosis is not the excess. It allows for the
      longer upper tail that LD causes.

    The scale is that of a Wishart matrix, SD · (1 + r)^(4/3) / n^(2/3) for n eigenvalues. If the moments are estimated
    from probes, their sampling error is added in quadrature.
    """
    n_eigenvalues = weights.sum()
    shares = weights / n_eigenvalues
    mean = shares @ nodes
    tiny = max(1e-9 * abs(mean), 1e-30)  # avoids a division by zero if all the nodes are equal
    sd = max(np.sqrt(shares @ (nodes - mean) ** 2), tiny)
    z = (nodes - mean) / sd
    skewness, kurtosis = shares @ z**3, shares @ z**4
    relative_sd = sd / max(mean, tiny)

    marchenko_pastur_z = 2 + relative_sd
    recurrence_z = skewness + 2 * np.sqrt(max(kurtosis - skewness**2 - 1, 0))
    edge = mean + sd * max(marchenko_pastur_z, recurrence_z)
    scale = sd * (1 + relative_sd) ** (4 / 3) / n_eigenvalues ** (2 / 3)
    if n_probes:
        scale = np.hypot(scale, _PROBE_ERROR_FACTOR * sd / np.sqrt(n_probes * n_eigenvalues))
    return NoiseSpectrum(nodes, shares, float(edge), float(scale), spectrum_nodes=nodes, spectrum_weights=shares)


def estimate_noise(nodes: np.ndarray, weights: np.ndarray, n_probes: int | None = None) -> NoiseSpectrum:
    """Separate the bulk from the rest of a spectrum. `n_probes` counts the probes, or is None for exact eigenvalues.

    A large eigenvalue would inflate the fitted edge and hide weaker components, so the first fit leaves out more of the
    largest eigenvalues than are likely to be structure. The bulk is then redefined as the eigenvalues that are not
    significant, and fitted again, until it no longer changes.

    Low outliers are left out too. Centring and duplicate samples give eigenvalues of zero, and samples with little
    variance give small ones. They lie far below a narrow bulk, and would inflate its fitted edge.
    """
    order = np.argsort(nodes)
    nodes, weights = nodes[order], weights[order]
    n_eigenvalues = weights.sum()
    n_at_or_above = np.cumsum(weights[::-1])[::-1]
    n_nonzero = weights[nodes > ZERO_EIGENVALUE_SHARE * nodes[-1]].sum()
    n_excluded = min(n_eigenvalues / _INITIALLY_EXCLUDED_ONE_IN, _MAX_INITIALLY_EXCLUDED)
    in_bulk = n_at_or_above > min(n_excluded, _MAX_EXCLUDED_SHARE_OF_NONZERO * n_nonzero)
    in_bulk[:_MIN_BULK_NODES] = True
    for _ in range(_MAX_BULK_FITS):
        noise = _fit_bulk(nodes[in_bulk], weights[in_bulk], n_probes)
        is_low_outlier = nodes < noise.mean - _LOW_OUTLIER_DISTANCE * (noise.edge - noise.mean)
        next_in_bulk = (nodes <= noise.threshold) & ~is_low_outlier
        if np.array_equal(next_in_bulk, in_bulk) or next_in_bulk.sum() < _MIN_BULK_NODES:
            break
        in_bulk = next_in_bulk
    return replace(noise, spectrum_nodes=nodes, spectrum_weights=weights / n_eigenvalues)
