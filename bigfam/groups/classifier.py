"""Estimate each sample's probability of belonging to each labelled group, and its distance from all groups.

The probability is the mean of those from two models, calibrated. The groups' densities (`density.py`) are mixtures over
*clusters* within each group, so they follow irregular shapes, and can show that a sample is far from every group. A
logistic regression (`regression.py`) is more reliable where there are few labelled samples. PCA scores are in units of
their sampling noise (`scaling.py`), to whose variance of 1 missing calls add `extra_variance` = 1 / call rate − 1.

`train_classifier` sets three things by cross-validation on the labelled samples, each to minimise the log loss:

1. How strongly the clusters' covariances are shrunk towards their prior, a typical variance times the identity matrix.
2. An exponent on the densities, at most 1, which tempers them.
3. An exponent on the mean of the two models, which calibrates it (temperature scaling). One is fitted for the labelled
   samples as they are, and one for a *low call rate*, which is simulated by adding noise.

Distances are measured in up to two *subspaces*: that of the strong ancestry components, in which continents differ, and
that of all ancestry components. The *ancestry components* are those that the PCA recommends as covariates: they are
above the noise, and not due to an artefact such as one family or one region. A *strong* one has an eigenvalue over
three times the largest that noise would give.

The caller leaves a sample unassigned if no group's probability reaches `min_probability` (--min-probability). Here that
value also sets how strict the test of distance is.

The constants are chosen by judgement. docs/validation.md gives their accuracy on the 1000 Genomes Project.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri, log_softmax, softmax

from bigfam.data.assignment import TrainedClassifier
from bigfam.groups.density import Clusters, GroupDensities
from bigfam.groups.regression import LogisticModel
from bigfam.groups.scaling import ScaledScores, ScoreScaling

# The number of folds of the cross-validation.
N_FOLDS = 5
# The weights, in samples, that are tried for the prior on each cluster's covariance.
_PRIOR_SAMPLES_TRIED = (10, 30, 100, 300)
# At most this many labelled samples, evenly spaced, are scored to choose that weight. It trades precision for time.
_MAX_TUNING_SAMPLES = 5000
# Added to each probability in the log loss, so that one wrong label cannot dominate the calibration.
_LOG_LOSS_OFFSET = 1e-4
# The ranges in which the exponents are sought.
_DENSITY_EXPONENT_RANGE = (0.02, 1)
_CALIBRATION_EXPONENT_RANGE = (0.02, 2)
# The extra noise variance of the second calibration. It is 1 / call rate − 1, for a call rate of a quarter.
_LOW_CALL_RATE_VARIANCE = 3.0

# This times --min-probability is the share of labelled samples that the distance limit aims to class as far from every
# group: 2% at the default of 0.8. A larger value rejects more samples of unknown ancestry, and more true members.
_FAR_RATE_PER_MIN_PROBABILITY = 0.025
# That share is divided by these numbers for the first and the second subspace, so the second test is more lenient.
_FAR_RATE_DIVISORS = (1, 5)
# A lower bound on that share, which keeps the distance limit finite at --min-probability 0.
_MIN_FAR_RATE = 0.001
# The distance limit is at least the χ² quantile whose upper tail is that share divided by this number.
_CHI_SQUARED_TAIL_DIVISOR = 20
# It is at most this multiple of that quantile, so that outliers among the labelled samples cannot disable the test.
_MAX_LIMIT_RATIO = 4
# A diffuse cluster, one much wider than is typical, is used for distances only if it has at least this times
# --min-probability of its group's samples: 5% at the default.
_DIFFUSE_SHARE_PER_MIN_PROBABILITY = 0.0625


@dataclass(frozen=True)
class Classifier:
    """The two fitted models, and the settings that combine them."""

    densities: GroupDensities
    regression: LogisticModel
    log_priors: np.ndarray  # (groups,), the log of each group's share of the labelled samples
    density_exponent: float  # the power to which the densities are raised
    subspaces: list[np.ndarray]  # a (components,) mask for each subspace in which distances are measured
    prior_samples: float  # the weight of the prior on each cluster's covariance
    calibration_exponents: tuple[float, float] = (1, 1)  # for a call rate of 1, and for the low call rate

    def probabilities(self, scores: ScaledScores) -> np.ndarray:
        """Return each sample's probability of each group, (samples, groups)."""
        # `density_exponent` acts like dividing all variances by it. The noise of missing calls is known and needs no
        # such tempering, so it is multiplied by the exponent first.
        extra_variance = self.density_exponent * scores.extra_variance
        log_likelihoods = self.densities.log_likelihoods(
            replace(scores, extra_variance=extra_variance), len(self.log_priors)
        )
        # Log odds are inversely proportional to the noise variance, as in linear discriminant analysis.
        log_odds = scores.values @ self.regression.weights + self.regression.intercepts
        log_odds = log_odds / (1 + extra_variance[:, None])
        by_model = log_softmax(np.stack([self.density_exponent * log_likelihoods, log_odds]) + self.log_priors, axis=2)
        log_sum = np.logaddexp.reduce(by_model)
        missing_rate, calibrated_missing_rate = (
            1 - 1 / (1 + scores.extra_variance),
            1 - 1 / (1 + _LOW_CALL_RATE_VARIANCE),
        )
        exponent = np.interp(missing_rate, [0, calibrated_missing_rate], self.calibration_exponents)
        return softmax(exponent[:, None] * log_sum, axis=1)

    def distances(self, scores: ScaledScores) -> np.ndarray:
        """Return each sample's squared Mahalanobis distance to any group's nearest cluster, (samples, subspaces)."""
        by_subspace = [self.densities.nearest_distance(scores, subspace) for subspace in self.subspaces]
        return np.reshape(by_subspace, (len(self.subspaces), len(scores.values))).T


def _fit_exponent(
    log_values: np.ndarray, log_priors: np.ndarray | float, labels: np.ndarray, bounds: tuple[float, float]
) -> tuple[float, float]:
    """Return the lowest mean log loss of softmax(exponent × log_values + log_priors), and the exponent that gives it.

    The exponent stays 1 unless another gains at least 1 in total log likelihood. With few samples, or groups that never
    overlap, the data say little about it.
    """

    def log_loss(exponent: float) -> float:
        probability_of_label = softmax(exponent * log_values + log_priors, axis=1)[np.arange(len(labels)), labels]
        return -np.log(probability_of_label + _LOG_LOSS_OFFSET).mean()

    optimum = minimize_scalar(log_loss, bounds=bounds, method="bounded")
    gain = (log_loss(1) - optimum.fun) * len(labels)
    return (log_loss(1), 1.0) if gain < 1 else (optimum.fun, optimum.x)


def distance_limits(held_out_distances: np.ndarray, subspaces: list[np.ndarray], min_probability: float) -> np.ndarray:
    """Return, for each subspace, the squared distance beyond which a sample is far from every group.

    It is an upper quantile of the labelled samples' cross-validated distances, (samples, subspaces). That quantile is
    unreliable with few samples or with outliers, so it is clipped to a range set by the χ² distribution, which the
    distances would follow in normally distributed groups.
    """
    divisors = np.array(_FAR_RATE_DIVISORS)[: len(subspaces)]
    far_rates = np.maximum(_FAR_RATE_PER_MIN_PROBABILITY * min_probability / divisors, _MIN_FAR_RATE)
    chi_squared_limits = chdtri([subspace.sum() for subspace in subspaces], far_rates / _CHI_SQUARED_TAIL_DIVISOR)
    empirical_limits = [
        np.quantile(distances, 1 - rate) for distances, rate in zip(held_out_distances.T, far_rates, strict=True)
    ]
    return np.clip(empirical_limits, chi_squared_limits, _MAX_LIMIT_RATIO * chi_squared_limits)


def _distance_subspaces(scaling: ScoreScaling) -> list[np.ndarray]:
    """Return the masks of the strong and of all ancestry components, leaving out an empty or repeated one."""
    subspaces = [scaling.is_strong_ancestry] if scaling.is_strong_ancestry.any() else []
    if (scaling.is_ancestry != scaling.is_strong_ancestry).any():
        subspaces.append(scaling.is_ancestry)
    return subspaces


def train_classifier(
    scaling: ScoreScaling,
    scores: ScaledScores,
    labels: np.ndarray,
    folds: np.ndarray,
    variance_deficit: np.ndarray,
    min_probability: float,
) -> tuple[Classifier, np.ndarray, np.ndarray]:
    """Return the classifier, and each labelled sample's probabilities and distances when its fold is held out.

    `labels` and `folds` give each sample's group and cross-validation fold, numbered from 0. `variance_deficit` is the
    variance on each component that new samples have and these samples lack, because `scaling.py` shrinks the scores
    of the samples that were in the PCA, to where they would lie had they been left out and projected.
    """
    n_samples, log_priors = len(labels), np.log(np.bincount(labels) / len(labels))
    n_groups, subspaces = len(log_priors), _distance_subspaces(scaling)
    min_diffuse_share = _DIFFUSE_SHARE_PER_MIN_PROBABILITY * min_probability
    # For each fold: a mask of its samples, and the clusters of all other samples.
    splits = [
        (folds == fold, Clusters.fit(scores.values[folds != fold], labels[folds != fold])) for fold in np.unique(folds)
    ]
    is_tuning_sample = np.arange(n_samples) % ceil(n_samples / _MAX_TUNING_SAMPLES) == 0

    def densities_of(clusters: Clusters, prior_samples: float) -> GroupDensities:
        return GroupDensities(clusters, clusters.covariances(prior_samples, variance_deficit), min_diffuse_share)

    def cross_validate(prior_samples: float) -> tuple[float, float, float]:
        """Return the densities' log loss with this prior weight, their best exponent, and the weight itself."""
        log_likelihoods = np.empty((n_samples, n_groups))
        for is_held_out, clusters in splits:
            is_scored, densities = is_held_out & is_tuning_sample, densities_of(clusters, prior_samples)
            log_likelihoods[is_scored] = densities.log_likelihoods(scores.take(is_scored), n_groups)
        log_loss, exponent = _fit_exponent(
            log_likelihoods[is_tuning_sample], log_priors, labels[is_tuning_sample], _DENSITY_EXPONENT_RANGE
        )
        return log_loss, exponent, prior_samples

    _, density_exponent, best_prior_samples = min(map(cross_validate, _PRIOR_SAMPLES_TRIED))

    def uncalibrated_classifier(clusters: Clusters, is_training: np.ndarray) -> Classifier:
        regression = LogisticModel.fit(scores.values[is_training], labels[is_training], n_groups)
        densities = densities_of(clusters, best_prior_samples)
        return Classifier(densities, regression, log_priors, density_exponent, subspaces, best_prior_samples)

    noise = np.random.default_rng(0).normal(0, _LOW_CALL_RATE_VARIANCE**0.5, scores.values.shape)
    noisy_scores = ScaledScores(scores.values + noise, scores.extra_variance + _LOW_CALL_RATE_VARIANCE)
    log_probabilities = np.empty((2, n_samples, n_groups))  # without and with the added noise
    held_out_distances = np.empty((n_samples, len(subspaces)))
    for is_held_out, clusters in splits:
        fold_classifier = uncalibrated_classifier(clusters, ~is_held_out)
        probabilities = [fold_classifier.probabilities(each.take(is_held_out)) for each in (scores, noisy_scores)]
        log_probabilities[:, is_held_out] = np.log(np.maximum(probabilities, 1e-300))
        held_out_distances[is_held_out] = fold_classifier.distances(scores.take(is_held_out))
    exponent, noisy_exponent = (
        _fit_exponent(log_values, 0, labels, _CALIBRATION_EXPONENT_RANGE)[1] for log_values in log_probabilities
    )
    classifier = uncalibrated_classifier(Clusters.fit(scores.values, labels), np.ones(n_samples, dtype=bool))
    classifier = replace(classifier, calibration_exponents=(exponent, noisy_exponent))
    return classifier, softmax(exponent * log_probabilities[0], axis=1), held_out_distances


def restore_classifier(
    trained: TrainedClassifier,
    scaling: ScoreScaling,
    scores: ScaledScores,
    labels: np.ndarray,
    variance_deficit: np.ndarray,
) -> Classifier:
    """Return the classifier that `train_classifier` gave for the same arguments, without its cross-validation."""
    clusters = Clusters.fit(scores.values, labels)
    covariances = clusters.covariances(trained.prior_samples, variance_deficit)
    min_diffuse_share = _DIFFUSE_SHARE_PER_MIN_PROBABILITY * trained.groups.min_probability
    exponent, noisy_exponent = trained.calibration_exponents
    return Classifier(
        densities=GroupDensities(clusters, covariances, min_diffuse_share),
        regression=LogisticModel(np.array(trained.regression_weights), np.array(trained.regression_intercepts)),
        log_priors=np.log(np.bincount(labels) / len(labels)),
        density_exponent=trained.density_exponent,
        subspaces=_distance_subspaces(scaling),
        prior_samples=trained.prior_samples,
        calibration_exponents=(exponent, noisy_exponent),
    )
