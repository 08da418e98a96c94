"""A logistic regression of groups on scores, by scikit-learn."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

_MOST_SAMPLES = 1000  # of each group
_WEIGHT_VARIANCE = 0.1  # a priori, for scores in units of their noise


@dataclass(frozen=True)
class Regression:
    """Log odds are values·`weights` + `offsets`, for groups that are equally common."""

    weights: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, labels: np.ndarray, n_groups: int) -> Self:
        from sklearn.exceptions import ConvergenceWarning  # a second to import
        from sklearn.linear_model import LogisticRegression

        weights, offsets = np.zeros((values.shape[1], n_groups)), np.full(n_groups, -np.inf)
        present = np.unique(labels)
        members = [np.flatnonzero(labels == group) for group in present]
        members = [own[:: -(-len(own) // _MOST_SAMPLES)] for own in members]
        some, offsets[present] = np.concatenate(members), -np.log(list(map(len, members)))
        if len(present) > 1:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                warnings.filterwarnings("ignore", "The number of unique classes|.*line search")
                fit = LogisticRegression(C=_WEIGHT_VARIANCE, solver="newton-cg", tol=1e-3).fit(
                    values[some], labels[some]
                )
            scored = present[-len(fit.coef_) :]  # of two groups, the first is the baseline
            weights[:, scored] = fit.coef_.T
            offsets[scored] += fit.intercept_
        return cls(weights, offsets)
