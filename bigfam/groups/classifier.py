"""Probabilities of labelled groups, tuned and calibrated by cross-validation on the labelled samples.

They are the mean of two answers: the groups' densities, which know their shapes and what is far from all, and a
logistic regression, which is surer where few samples lie.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri, log_softmax, softmax

from bigfam.groups.density import Density, Pieces
from bigfam.groups.regression import Regression
from bigfam.groups.space import Points, Space

FOLDS = 5
_PRIORS = (10, 30, 100, 300)
_LEAST_PROBABILITY = 1e-4  # so that a wrong label cannot decide the calibration
_TUNED_SAMPLES = 5000
# Calibration is repeated with the noise of a quarter of the calls.
_SPARSE = 3.0
# The share of the labelled samples that may pass for far from every group: this times --min-probability, and at least.
_FAR, _LEAST_FAR = 0.025, 0.001
# Likewise, the share of a group below which a scattered part of it does not count as near.
_STRAYS = 0.0625
# Outliers among the labelled samples may move the bound of a normal distribution by this factor at most.
_FURTHEST = 4


@dataclass(frozen=True)
class Classifier:
    """Likelihoods are raised to the power `sharpness`. Distances are measured in the components of each of `views`.

    The mean of the two answers is raised to one of the `powers`: for full calls, for sparse ones, or between.
    """

    density: Density
    regression: Regression
    log_shares: np.ndarray
    sharpness: float
    views: list[np.ndarray]
    powers: tuple[float, float] = (1, 1)

    def probabilities(self, points: Points) -> np.ndarray:
        added = self.sharpness * points.added  # this noise is known, and needs no blunting
        likelihoods = self.density.log_likelihoods(replace(points, added=added), len(self.log_shares))
        odds = (points.values @ self.regression.weights + self.regression.offsets) / (1 + added[:, None])
        both = np.logaddexp.reduce(
            log_softmax(np.stack([self.sharpness * likelihoods, odds]) + self.log_shares, axis=2)
        )
        power = np.interp(1 - 1 / (1 + points.added), [0, 1 - 1 / (1 + _SPARSE)], self.powers)
        return softmax(power[:, None] * both, axis=1)

    def distances(self, points: Points) -> np.ndarray:
        found = [self.density.nearest(points, view) for view in self.views]
        return np.reshape(found, (len(self.views), len(points.values))).T


def _calibrated(logs: np.ndarray, offsets: np.ndarray | float, labels: np.ndarray, most: float) -> tuple[float, float]:
    """Return the least log loss of held-out samples, and the factor on `logs` that gives it."""

    def loss(factor: float) -> float:
        own = softmax(factor * logs + offsets, axis=1)[np.arange(len(labels)), labels]
        return -np.log(own + _LEAST_PROBABILITY).mean()

    best = minimize_scalar(loss, bounds=(0.02, most), method="bounded")
    # A few samples, or groups that never overlap, are no reason for a change.
    return (loss(1), 1.0) if (loss(1) - best.fun) * len(labels) < 1 else (best.fun, best.x)


def far_bounds(distances: np.ndarray, views: list[np.ndarray], min_probability: float) -> np.ndarray:
    """Return each view's distance beyond which a sample is far, from those of held-out samples.

    The first view has the few components in which continents differ; a second adds the rest, more leniently.
    """
    levels = np.maximum(_FAR * min_probability / np.array([1, 5])[: len(views)], _LEAST_FAR)
    normal = chdtri([view.sum() for view in views], levels / 20)
    seen = [np.quantile(own, 1 - level) for own, level in zip(distances.T, levels, strict=True)]
    return np.clip(seen, normal, _FURTHEST * normal)


def train(
    space: Space, points: Points, labels: np.ndarray, folds: np.ndarray, unseen: np.ndarray, min_probability: float
) -> tuple[Classifier, np.ndarray, np.ndarray]:
    """Return the classifier, and each labelled sample's probabilities and distances when its fold is held out.

    `labels` number the groups from 0. `unseen` is the variance that new samples have and these lack.
    """
    log_shares, n, strays = np.log(np.bincount(labels) / len(labels)), len(labels), _STRAYS * min_probability
    views = [space.strong] * int(space.strong.any()) + [space.ancestry] * int((space.ancestry != space.strong).any())
    parts = [(folds == at, Pieces.of(points.values[folds != at], labels[folds != at])) for at in np.unique(folds)]
    tuned = np.arange(n) % -(-n // _TUNED_SAMPLES) == 0

    def tried(prior: float) -> tuple[float, float, float]:
        likelihoods = np.empty((n, len(log_shares)))
        for fold, pieces in parts:
            density = Density(pieces, pieces.covariances(prior, unseen), strays)
            likelihoods[fold & tuned] = density.log_likelihoods(points.take(fold & tuned), len(log_shares))
        return *_calibrated(likelihoods[tuned], log_shares, labels[tuned], 1), prior

    _, sharpness, prior = min(map(tried, _PRIORS))

    def trained(pieces: Pieces, used: np.ndarray) -> Classifier:
        regression = Regression.of(points.values[used], labels[used], len(log_shares))
        return Classifier(
            Density(pieces, pieces.covariances(prior, unseen), strays), regression, log_shares, sharpness, views
        )

    noise = np.random.default_rng(0).normal(0, _SPARSE**0.5, points.values.shape)
    versions = (points, Points(points.values + noise, points.added + _SPARSE))
    logs, distances = np.empty((2, n, len(log_shares))), np.empty((n, len(views)))
    for fold, pieces in parts:
        own = trained(pieces, ~fold)
        logs[:, fold] = np.log(np.maximum([own.probabilities(each.take(fold)) for each in versions], 1e-300))
        distances[fold] = own.distances(points.take(fold))
    full, sparse = (_calibrated(version, 0, labels, 2)[1] for version in logs)
    whole = trained(Pieces.of(points.values, labels), np.ones(n, dtype=bool))
    return replace(whole, powers=(full, sparse)), softmax(full * logs[0], axis=1), distances
