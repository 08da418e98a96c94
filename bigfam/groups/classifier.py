"""Probabilities of labelled groups, tuned and calibrated by cross-validation on the labelled samples."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri, softmax

from bigfam.groups.density import Density, Pieces
from bigfam.groups.space import Points, Space

FOLDS = 5
_PRIORS = (10, 30, 100, 300)
_LEAST_PROBABILITY = 1e-4  # so that a wrong label cannot decide the calibration
_TUNED_SAMPLES = 5000
# The share of the labelled samples that may pass for far from every group: this times --min-probability, and at least.
_FAR, _LEAST_FAR = 0.0125, 0.001
# Likewise, the share of a group below which a scattered part of it does not count as near.
_STRAYS = 0.0625
# Outliers among the labelled samples may move the bound of a normal distribution by this factor at most.
_FURTHEST = 4


@dataclass(frozen=True)
class Classifier:
    """A sample is far from every group if it exceeds one of the `bounds` in the components of its view."""

    density: Density
    log_shares: np.ndarray
    sharpness: float
    views: list[np.ndarray]
    bounds: np.ndarray

    def judged(self, log_likelihoods: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        far = np.count_nonzero(distances > self.bounds, axis=1) > 0
        return _probabilities(log_likelihoods, self.log_shares, self.sharpness), far

    def classify(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the probabilities (samples, groups), and a mask of the samples that are far from every group."""
        return self.judged(*_measured(self.density, points, len(self.log_shares), self.views))


def _measured(
    density: Density, points: Points, n_groups: int, views: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    distances = np.array([density.nearest(points, view) for view in views]).reshape(len(views), len(points.values))
    return density.log_likelihoods(points, n_groups), distances.T


def _probabilities(log_likelihoods: np.ndarray, log_shares: np.ndarray, sharpness: float) -> np.ndarray:
    return softmax(sharpness * log_likelihoods + log_shares, axis=1)


def _calibrated(log_likelihoods: np.ndarray, log_shares: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Return the least log loss of held-out samples, and the power of the likelihoods that gives it."""

    def loss(sharpness: float) -> float:
        own = _probabilities(log_likelihoods, log_shares, sharpness)[np.arange(len(labels)), labels]
        return -np.log(own + _LEAST_PROBABILITY).mean()

    best = minimize_scalar(loss, bounds=(0.02, 1), method="bounded")
    # Where the groups never overlap, nothing argues against the likelihoods as they are.
    return (loss(1), 1.0) if loss(1) < best.fun + _LEAST_PROBABILITY else (best.fun, best.x)


def _bounds(distances: np.ndarray, views: list[np.ndarray], min_probability: float) -> np.ndarray:
    """The first view has the few components in which continents differ; a second adds the rest, more leniently."""
    levels = np.maximum(_FAR * min_probability / np.array([1, 5])[: len(views)], _LEAST_FAR)
    normal = chdtri([view.sum() for view in views], levels / 10)
    seen = [np.quantile(own, 1 - level) for own, level in zip(distances.T, levels, strict=True)]
    return np.clip(seen, normal, _FURTHEST * normal)


def train(
    space: Space, points: Points, labels: np.ndarray, folds: np.ndarray, unseen: np.ndarray, min_probability: float
) -> tuple[Classifier, tuple[np.ndarray, np.ndarray]]:
    """Return the classifier, and what `classify` gives for each labelled sample when its fold is held out.

    `labels` number the groups from 0. `unseen` is the variance that new samples have and these lack.
    """
    log_shares, n, strays = np.log(np.bincount(labels) / len(labels)), len(labels), _STRAYS * min_probability
    views = [space.strong] * int(space.strong.any()) + [space.ancestry] * int((space.ancestry != space.strong).any())
    parts = [(folds == at, Pieces.of(points.values[folds != at], labels[folds != at])) for at in np.unique(folds)]

    def held_out(prior: float, which: np.ndarray, views: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        likelihoods, distances = np.empty((n, len(log_shares))), np.empty((n, len(views)))
        for fold, pieces in parts:
            density, some = Density(pieces, pieces.covariances(prior, unseen), strays), fold & which
            likelihoods[some], distances[some] = _measured(density, points.take(some), len(log_shares), views)
        return likelihoods[which], distances[which]

    tuned = np.arange(n) % -(-n // _TUNED_SAMPLES) == 0
    _, sharpness, prior = min(
        (*_calibrated(held_out(prior, tuned, [])[0], log_shares, labels[tuned]), prior) for prior in _PRIORS
    )
    pieces, measured = Pieces.of(points.values, labels), held_out(prior, np.ones(n, dtype=bool), views)
    density, bounds = (
        Density(pieces, pieces.covariances(prior, unseen), strays),
        _bounds(measured[1], views, min_probability),
    )
    classifier = Classifier(density, log_shares, sharpness, views, bounds)
    return classifier, classifier.judged(*measured)
