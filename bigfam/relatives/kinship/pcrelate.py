"""PC-Relate (Conomos et al. 2016): kinship from individual-specific allele frequencies.

A sample's individual-specific allele frequency μ at a variant is half the genotype that its ancestry predicts. The
prediction is the least-squares fit of the genotypes g (0, 1 or 2) on an intercept and the principal component scores,
over the training samples, which are unrelated to each other. With

    v = μ(1 − μ)
    d = (μ, 0, 1 − μ for g = 0, 1, 2) − v                   the dominance coding of the genotype

the estimates for samples i and j are

    kinship = Σ (gᵢ − 2μᵢ)(gⱼ − 2μⱼ) / (4 Σ √(vᵢvⱼ))
    fᵢ      = 2·kinshipᵢᵢ − 1                               the inbreeding coefficient
    k2      = Σ dᵢdⱼ / Σ vᵢvⱼ − fᵢfⱼ                        the share of the genome with both alleles IBD
    k0      = opposite homozygotes / their expected number  the share with no allele IBD

where IBD is identical by descent. Below the first degree, k0 is 1 − 4·kinship + k2 instead. The sums run over the
variants at which both samples have a call and a μ between 0.01 and 0.99. These formulas are those of the R package
GENESIS.

Two things differ from GENESIS. Kinship and f get bigfam's own correction for the sampling error of μ
(`SmallSampleCorrection`). And a sample with too few training samples of its ancestry gets KING-robust kinship instead.
Elsewhere in bigfam, the result is called *adjusted kinship*.

`bigfam.relatives.adjusted` calls, in this order, `Frequencies.fit` (one pass over the genotypes), `measure_sums`
(another pass), `SmallSampleCorrection.fit` and `estimate_pairs`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bigfam.data.pairs import MIN_FIRST_DEGREE_KINSHIP, Estimator, Pairs, distinct_pairs, estimator_column
from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.engine.matrix.tiles import transposed_times
from bigfam.kernels import king, planes
from bigfam.kernels import pcrelate as kernel
from bigfam.kernels.pcrelate_int16 import RoundedScores, RoundedSums, round_frequencies
from bigfam.kernels.rounding import as_rounded
from bigfam.relatives.kinship.king import N_PAIR_COUNTS, paired_blocks, pairs_from_counts

# In a cohort of up to this many samples, the regression and μ are computed in about 32 bits instead of 16, at twice
# the cost, so that the same calls have a μ within its bounds as in GENESIS. Chosen by judgement: in a larger cohort the
# cost matters more.
_MAX_SAMPLES_FOR_FULL_PRECISION = 10_000
# Above this leverage, a sample has fewer than about four training samples of its ancestry. Its μ is then largely their
# genotypes, so PC-Relate is not used for it. Chosen by judgement, not fitted.
_MAX_LEVERAGE = 0.25
# An eigenvalue of the scores' correlation matrix below this means that the components are collinear.
_MIN_EIGENVALUE = 1e-10
# How often the small-sample correction is recomputed from the corrected kinships. Chosen by judgement. It is not a
# test of convergence: where most samples are related, as in a cross, the last round still changes the kinships.
_CORRECTION_ROUNDS = 2


def orthonormal_basis(scores: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Return a (samples, rank) basis of the intercept and the scores that is orthonormal over the training samples."""
    centre = training @ scores / np.count_nonzero(training)
    centred = scores - centre
    training_scores = centred.compress(training, axis=0)
    cross_products = training_scores.T @ training_scores
    norms = np.sqrt(np.maximum(np.diagonal(cross_products), 1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(cross_products / np.outer(norms, norms))
    is_independent = eigenvalues > _MIN_EIGENVALUE
    whitening = eigenvectors[:, is_independent] * eigenvalues[is_independent] ** -0.5 / norms[:, None]
    intercept = np.full(len(scores), len(training_scores) ** -0.5)
    return np.column_stack([intercept, centred @ whitening])


def _regress_span(span: slice, matrix: PackedMatrix, training: np.ndarray, operands: object) -> Result:
    """Return one span's rows of the product of the genotypes with the regressors, as an array to be concatenated."""
    return np.zeros(0), matrix.variants(span).samples(training).times(operands)


@dataclass(frozen=True)
class Frequencies:
    """The individual-specific allele frequencies, in the factored form μ = `basis` @ `slopes`.T.

    Attributes
    ----------
    calls
        The genotype calls that the frequencies were fitted to.
    training
        A mask of the training samples.
    basis
        (samples, rank): the regressors. The columns are orthonormal over the training samples; the first is constant.
    slopes
        (variants, rank): half of each variant's regression coefficients.
    """

    calls: Calls
    training: np.ndarray
    basis: np.ndarray
    slopes: np.ndarray

    @classmethod
    def fit(cls, runner: Runner, matrix: PackedMatrix, scores: np.ndarray, training: np.ndarray) -> Self:
        """Regress every variant on the (samples, components) scores, in one pass.

        A missing call is replaced by the variant's mean over all samples.
        """
        basis = orthonormal_basis(scores, training)
        # As the basis is orthonormal, the coefficients are the products of the genotypes with its training rows.
        regressors = basis.compress(training, axis=0)
        if len(basis) <= _MAX_SAMPLES_FOR_FULL_PRECISION:
            # The compiled product rounds its columns to 16 bits. The rounding errors go in as further columns, to be
            # added back.
            rounded = as_rounded(regressors)
            regressors = np.hstack([rounded, regressors - rounded])
        centred = replace(matrix, weight=np.ones(matrix.n_variants))
        _, products = runner.over_variants(
            "allele frequencies", _regress_span, centred, training, centred.prepare(regressors)
        )
        coefficients = products.reshape(len(products), -1, basis.shape[1]).sum(axis=1)
        coefficients[:, 0] += matrix.mean * np.count_nonzero(training) ** 0.5  # undo the centring of the genotypes
        return cls(matrix.calls, training, basis, coefficients / 2)

    def ancestry_term(self, runner: Runner, matrix: PackedMatrix, variants: np.ndarray) -> np.ndarray:
        """Return the (samples, rank) array A that turns a product of centred genotypes into a product of residuals.

        With z = g − the variant's mean, and means taken over the `variants` of `matrix`, which are read once,

            mean((gᵢ − 2μᵢ)(gⱼ − 2μⱼ)) = mean(zᵢzⱼ) − basisᵢ·Aⱼ − basisⱼ·Aᵢ.

        `search/adjusted_screen.py`, a fast approximate test of all pairs, uses this to adjust for ancestry without
        computing any μ.
        """
        centred = replace(matrix.variants(variants), weight=np.ones(len(variants)))
        coefficients = 2 * self.slopes[variants]
        coefficients[:, 0] -= centred.mean / self.basis[0, 0]
        products = transposed_times(runner, "ancestry terms", centred, coefficients)
        return (products - self.basis @ (coefficients.T @ coefficients / 2)) / len(variants)

    def samples(self, index: np.ndarray) -> Self:
        """Return the frequencies of some samples. For a `SmallSampleCorrection` they must include the training set."""
        return type(self)(self.calls.samples(index), self.training[index], self.basis[index], self.slopes)

    @cached_property
    def leverage(self) -> np.ndarray:
        """Each sample's leverage in the regression: about one over the number of training samples of its ancestry."""
        return np.einsum("ik,ik->i", self.basis, self.basis)

    @property
    def component_share(self) -> np.ndarray:
        """Each training sample's share of the components' sums of squares; 0 for the other samples.

        The shares of a group add up to about 1 if one component does nothing but set that group apart.
        """
        return (self.basis[:, 1:] ** 2).sum(axis=1) * self.training

    def coordinates(self) -> np.ndarray:
        """Return (samples, rank) coordinates in which a squared distance is the mean of (μᵢ − μⱼ)² over variants."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.slopes.T @ self.slopes / len(self.slopes))
        return self.basis @ (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)))

    def mean_variance(self) -> np.ndarray:
        """Return each sample's mean of μ(1 − μ) over all variants, also those at which μ is out of bounds."""
        mean_frequency = self.basis @ self.slopes.mean(axis=0)
        mean_squared_frequency = (self.coordinates() ** 2).sum(axis=1)
        return np.maximum(mean_frequency - mean_squared_frequency, 1e-9)

    def expected_king(self, index: np.ndarray) -> np.ndarray:
        """Return the KING-robust kinship that (pairs, 2) samples would have if they were unrelated and outbred.

        It is 0 for one ancestry, and otherwise negative: ½ − (vᵢ + vⱼ + 2(μᵢ − μⱼ)²) / (4·min(vᵢ, vⱼ)), with each term
        averaged over the variants.
        """
        variances, coordinates = self.mean_variance()[index], self.coordinates()
        squared_distances = ((coordinates[index[:, 0]] - coordinates[index[:, 1]]) ** 2).sum(axis=1)
        return 0.5 - (variances.sum(axis=1) + 2 * squared_distances) / (4 * variances.min(axis=1, initial=1))


@dataclass(frozen=True)
class Sums:
    """The sums over variants from which the estimates are computed.

    Attributes
    ----------
    index
        (pairs, 2) sample indexes, sorted as in `Pairs`.
    by_pair
        (pairs, 6): the numerators and denominators of kinship, k2 and k0.
    king_counts
        (pairs, 5): the counts for KING-robust, which the same pass takes.
    by_sample
        (samples, 3): Σ (g − 2μ)², Σ v, and the number of heterozygous calls.
    """

    index: np.ndarray
    by_pair: np.ndarray
    king_counts: np.ndarray
    by_sample: np.ndarray


def _sum_span(
    span: slice,
    calls: Calls,
    basis: np.ndarray | RoundedScores,
    slopes: np.ndarray,
    pairs: planes.PairedSamples,
    with_samples: bool,
) -> Result:
    """Return the three arrays of `Sums` over one span of variants, flattened and joined so that spans can be added.

    A span is one task's consecutive variants. It is read in blocks of 512. `basis` and `slopes` are float32 or int16.
    """
    sums = (
        RoundedSums(basis, slopes[span], with_samples)
        if isinstance(basis, RoundedScores)
        else kernel.FloatSums(basis, slopes[span], pairs, with_samples)
    )
    king_counts = np.zeros((len(pairs.index), N_PAIR_COUNTS), dtype=np.int32)
    for block_variants, bit_planes, bits in paired_blocks(calls.variants(span), pairs):
        sums.add(block_variants, bit_planes, bits)
        king.add_pair_counts(bits, block_variants.stop - block_variants.start, pairs.positions, king_counts)
    return (np.concatenate([sums.by_pair.ravel(), king_counts.ravel(), sums.by_sample.ravel()]),)


def measure_sums(
    runner: Runner, frequencies: Frequencies, index: np.ndarray, by_sample: np.ndarray | None = None
) -> Sums:
    """Compute the sums for (pairs, 2) sample indexes and for every sample, in one pass.

    Pass the `by_sample` of an earlier result to avoid computing the samples' sums again.
    """
    pairs = planes.PairedSamples(distinct_pairs(index))
    basis, slopes = np.ascontiguousarray(frequencies.basis, np.float32), frequencies.slopes.astype(np.float32)
    rounded = round_frequencies(basis, slopes) if len(basis) > _MAX_SAMPLES_FOR_FULL_PRECISION else None
    factors = (RoundedScores(rounded[0], pairs), rounded[1]) if rounded else (basis, slopes)
    (joined,) = runner.over_variants(
        "adjusted kinship", _sum_span, frequencies.calls, *factors, pairs, by_sample is None
    )
    ends = len(pairs.index) * np.cumsum([kernel.N_PAIR_SUMS, N_PAIR_COUNTS])
    by_pair, king_counts, sample_sums = np.split(joined, ends)
    if by_sample is None:
        by_sample = sample_sums.reshape(-1, kernel.N_SAMPLE_SUMS)
    return Sums(pairs.index, by_pair.reshape(-1, kernel.N_PAIR_SUMS), king_counts.reshape(-1, N_PAIR_COUNTS), by_sample)


@dataclass(frozen=True)
class SmallSampleCorrection:
    """Removes the bias that kinship gets from estimating μ on a finite set of training samples.

    The fitted μ takes up part of the training samples' own genotypes. To first order this has two effects:

    - The covariance of two residuals falls by basisᵢ·`loss`ⱼ + basisⱼ·`loss`ᵢ, in units of kinship. With φ the kinship,
      and φ₀ a sample's kinship with itself, lossⱼ = Σ φⱼₜ·basisₜ − φ₀·basisⱼ/2, summed over the training samples t.
    - The estimate of v = μ(1 − μ) is too low by the factor 1 − leverage/2.

    GENESIS corrects the bias by a regression over all pairs. This correction is about as accurate (docs/validation.md),
    and needs only the related pairs. `basis` and `leverage` are those of `Frequencies`; `loss` is (samples, rank).
    """

    basis: np.ndarray
    loss: np.ndarray
    leverage: np.ndarray

    @classmethod
    def none(cls, n_samples: int) -> Self:
        """Return the correction that changes nothing."""
        return cls(np.zeros((n_samples, 0)), np.zeros((n_samples, 0)), np.zeros(n_samples))

    @classmethod
    def from_relatives(
        cls, frequencies: Frequencies, index: np.ndarray, kinship: np.ndarray, self_kinship: float
    ) -> Self:
        """Return the correction for the known `kinship` of some pairs. That of all other pairs is taken to be 0."""
        basis, training = frequencies.basis, frequencies.training
        loss = basis * (self_kinship * (training - 0.5))[:, None]
        for sample, relative in (index.T, index.T[::-1]):
            np.add.at(loss, sample, basis[relative] * (kinship * training[relative])[:, None])
        return cls(basis, loss, frequencies.leverage)

    @classmethod
    def fit(cls, frequencies: Frequencies, sums: Sums, threshold: float) -> Self:
        """Estimate the correction together with the related pairs, on which it depends.

        Start with no related pairs. In each round, take the pairs whose corrected kinship is at least `threshold` as
        related, and recompute the correction from them.
        """
        median_inbreeding = np.nanmedian(inbreeding(sums, cls.none(len(frequencies.basis))))
        self_kinship = (1 + median_inbreeding) / 2
        correction = cls.from_relatives(frequencies, sums.index[:0], np.zeros(0), self_kinship)
        for _ in range(_CORRECTION_ROUNDS):
            kinship, _ = _kinship(sums, correction)
            is_related = kinship >= threshold
            correction = cls.from_relatives(frequencies, sums.index[is_related], kinship[is_related], self_kinship)
        return correction

    @cached_property
    def variance_ratio(self) -> np.ndarray:
        """For each sample, the expected ratio of the estimated v to the true v."""
        return 1 - np.minimum(self.leverage, 1) / 2

    def apply(self, uncorrected: np.ndarray, first: np.ndarray | slice, second: np.ndarray | slice) -> np.ndarray:
        """Return the corrected kinship of the pairs of samples (`first`, `second`)."""
        lost_kinship = sum(
            np.einsum("ik,ik->i", self.basis[i], self.loss[j]) for i, j in ((first, second), (second, first))
        )
        return uncorrected * np.sqrt(self.variance_ratio[first] * self.variance_ratio[second]) + lost_kinship


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide, giving NaN where the denominator is not positive."""
    return np.divide(numerator, denominator, out=np.full(len(numerator), np.nan), where=denominator > 0)


def inbreeding(sums: Sums, correction: SmallSampleCorrection) -> np.ndarray:
    """Return each sample's inbreeding coefficient f; NaN if it has too few training samples of its ancestry."""
    uncorrected = _ratio(sums.by_sample[:, kernel.SQUARES], 4 * sums.by_sample[:, kernel.VARIANCE])
    self_kinship = correction.apply(uncorrected, slice(None), slice(None))
    return np.where(correction.leverage > _MAX_LEVERAGE, np.nan, 2 * self_kinship - 1)


def heterozygosity(sums: Sums, correction: SmallSampleCorrection) -> np.ndarray:
    """Return each sample's heterozygous calls as a ratio to Σ 2v, their number in Hardy–Weinberg proportions.

    It is NaN for a sample that has too few training samples of its ancestry.
    """
    uncorrected = _ratio(sums.by_sample[:, kernel.HETS], 2 * sums.by_sample[:, kernel.VARIANCE])
    return np.where(correction.leverage > _MAX_LEVERAGE, np.nan, uncorrected * correction.variance_ratio)


def _kinship(sums: Sums, correction: SmallSampleCorrection) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's kinship, and a mask of the pairs for which it is KING-robust (see `estimate_pairs`)."""
    uncorrected = _ratio(sums.by_pair[:, kernel.PRODUCTS], 4 * sums.by_pair[:, kernel.SQRT_VARIANCES])
    first, second = sums.index.T
    kinship = correction.apply(uncorrected, first, second)
    too_few_training_samples = np.maximum(correction.leverage[first], correction.leverage[second]) > _MAX_LEVERAGE
    kinship[too_few_training_samples] = king.kinship(sums.king_counts[too_few_training_samples])
    return kinship, too_few_training_samples


def estimate_pairs(sums: Sums, correction: SmallSampleCorrection) -> Pairs:
    """Return the pairs with PC-Relate's kinship, k0 and k2, and with KING-robust and its counts.

    If a sample has too few training samples of its ancestry for μ to be estimated, the kinship of its pairs is
    KING-robust, which needs no frequencies. The column `estimator` says which was used. Such a pair has NaN for k2,
    and below the first degree for k0 too.
    """
    first, second = sums.index.T
    pair_sums, f = sums.by_pair.T, inbreeding(sums, correction)
    pairs = pairs_from_counts(sums.index, sums.king_counts)

    kinship, too_few_training_samples = _kinship(sums, correction)
    estimator = estimator_column(Estimator.PCRELATE, len(pairs))
    estimator[too_few_training_samples] = Estimator.KING

    k2 = _ratio(pair_sums[kernel.DOMINANCE], pair_sums[kernel.VARIANCES]) - f[first] * f[second]
    k0_from_homozygotes = _ratio(pair_sums[kernel.OPPOSITE], pair_sums[kernel.EXPECTED_OPPOSITE])
    k0 = np.where(kinship < MIN_FIRST_DEGREE_KINSHIP, 1 - 4 * kinship + k2, k0_from_homozygotes)
    return replace(pairs, kinship=kinship, estimator=estimator, k0=k0, k2=k2)
