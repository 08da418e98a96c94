"""Each sample as a mixture of the labelled groups. Scores are linear in the calls, so shares average their centres."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import nnls

from bigfam.groups.density import core_of

_PRIOR = 30  # samples' worth of plain noise in the covariance within groups
_RIDGE = 1e-3  # divides a share evenly among groups that cannot be told apart


@dataclass(frozen=True)
class Mixture:
    """The groups' `centres`, after `whitening` (components, dimensions) by the covariance within groups."""

    whitening: np.ndarray
    centres: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, labels: np.ndarray, components: np.ndarray, strong: np.ndarray) -> Self:
        """Only the `components` of a mask are used. Admixed members, which the `strong` ones show, are left out."""
        core = np.zeros(len(labels), dtype=bool)
        for group in range(labels.max() + 1):
            core[labels == group] = core_of(values[labels == group][:, strong])
        values, labels = values[core], labels[core]
        means = np.array([values[labels == group].mean(axis=0) for group in range(labels.max() + 1)])
        chosen = np.eye(len(components))[:, components]
        within = (values - means[labels]) @ chosen
        covariance = (within.T @ within + _PRIOR * np.eye(chosen.shape[1])) / (len(values) - len(means) + _PRIOR)
        lengths, axes = np.linalg.eigh(covariance)
        whitening = chosen @ axes / np.sqrt(lengths)
        return cls(whitening, means @ whitening)

    @property
    def errors(self) -> np.ndarray:
        """The standard error of each group's share, were shares free to be negative, and of variance 1 a priori."""
        spread, count = self.centres - self.centres.mean(axis=0), len(self.centres)
        free = np.eye(count) - 1 / count
        return np.sqrt(np.diag(free @ np.linalg.inv(spread @ spread.T + np.eye(count)) @ free).clip(0))

    def shares(self, values: np.ndarray) -> np.ndarray:
        """Minimise |Σ q·(centre − x)| over shares q.

        That is homogeneous in q, so non-negative least squares with a row for Σq = 1 gives q up to a factor.
        """
        count, size = self.centres.shape
        system, target = np.vstack([self.centres.T, np.eye(count), np.ones(count)]), np.eye(size + count + 1)[-1]
        found = np.empty((len(values), count))
        for row, point in zip(found, values @ self.whitening, strict=True):
            apart = (self.centres - point).T
            scale = 1 + np.abs(apart).max(initial=0) ** 0.5
            system[:size], system[size:-1] = apart / scale, np.eye(count) * (_RIDGE / scale)
            row[:] = nnls(system, target, maxiter=100 * count)[0]
        return found / found.sum(axis=1, keepdims=True)
