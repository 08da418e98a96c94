"""Fit a multinomial logistic regression of group labels, such as populations, on PCA scores, with scikit-learn.

It is one of the two models that `classifier.py` averages. The caller has divided the scores by their standard error
(see `scaling.py`): a sample without missing calls has a variance of about 1 around its population's mean on each
component.
"""

import warnings
from dataclasses import dataclass
from math import ceil
from typing import Self

import numpy as np

# The most samples of one group that are used, evenly spaced. Chosen by judgement: it trades precision for time.
_MAX_SAMPLES_PER_GROUP = 1000
# The variance of the normal prior on each coefficient, which is scikit-learn's C. Chosen by judgement: a smaller value
# shrinks the coefficients more, and gives less confident probabilities.
_COEFFICIENT_PRIOR_VARIANCE = 0.1
# The tolerance of the solver. Chosen by judgement; it can be loose, as the probabilities are calibrated afterwards.
_SOLVER_TOLERANCE = 1e-3


@dataclass(frozen=True)
class LogisticModel:
    """A fitted regression. If all groups were equally common, P(group) = softmax(scores @ weights + intercepts)."""

    weights: np.ndarray  # (components, groups)
    intercepts: np.ndarray  # (groups,); −∞ for a group with no training sample

    @classmethod
    def fit(cls, scores: np.ndarray, labels: np.ndarray, n_groups: int) -> Self:
        """Fit the model to `scores`, (samples, components). `labels` numbers the samples' groups from 0."""
        from sklearn.exceptions import ConvergenceWarning  # scikit-learn takes about a second to import
        from sklearn.linear_model import LogisticRegression

        weights, intercepts = np.zeros((scores.shape[1], n_groups)), np.full(n_groups, -np.inf)
        present_groups = np.unique(labels)
        members_by_group = []
        for group in present_groups:
            members = np.flatnonzero(labels == group)
            members_by_group.append(members[:: ceil(len(members) / _MAX_SAMPLES_PER_GROUP)])
        training_samples = np.concatenate(members_by_group)
        # Subtracting the log of each group's size removes the effect of the sizes from the fitted intercepts.
        intercepts[present_groups] = -np.log(list(map(len, members_by_group)))
        if len(present_groups) > 1:
            regression = LogisticRegression(solver="newton-cg", tol=_SOLVER_TOLERANCE)
            # scikit-learn 1.10 replaced its parameter C by alpha, which is 1 / C.
            if "alpha" in regression.get_params():
                regression.set_params(alpha=1 / _COEFFICIENT_PRIOR_VARIANCE)
            else:
                regression.set_params(C=_COEFFICIENT_PRIOR_VARIANCE)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                warnings.filterwarnings("ignore", "The number of unique classes|.*line search")
                regression.fit(scores[training_samples], labels[training_samples])
            # For two groups, scikit-learn returns coefficients for the second only; the first keeps zeros.
            groups_with_coefficients = present_groups[-len(regression.coef_) :]
            weights[:, groups_with_coefficients] = regression.coef_.T
            intercepts[groups_with_coefficients] += regression.intercept_
        return cls(weights, intercepts)
