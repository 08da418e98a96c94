"""The assignment of samples to labelled groups by genetic similarity, as plain data.

`bigfam.groups` computes it from the principal component scores and the labels of some samples (--labels). It is written
to PREFIX.groups.tsv and PREFIX.mixture.tsv, and shown in the report.
"""

from dataclasses import dataclass

import numpy as np

from bigfam.data.cohort import text_array
from bigfam.data.json_record import JsonRecord, stored_as

# The group of a sample that is far from every group, has no group that is probable enough, or has no scores.
UNASSIGNED = "unassigned"
# The first columns of .groups.tsv. One column for each group follows, so no group may have one of these names.
COLUMNS = ("FID", "IID", "group", "probability")
# With broad groups (--broad-labels), these come next: the most probable group of each level, and its probability.
LEVEL_COLUMNS = ("broad_group", "broad_probability", "fine_group", "fine_probability")


@dataclass(frozen=True)
class Labels:
    """The groups that some samples are known to belong to."""

    # (samples,): each sample's group, or "" if it has none.
    by_sample: np.ndarray
    # If the groups are nested in broader ones (--broad-labels), the broad group of each.
    broad_by_group: dict[str, str] | None = None


@dataclass(frozen=True, kw_only=True)
class GroupsSummary(JsonRecord):
    """The labelled groups, and how well cross-validation recovered their labels. Each list has one item per group.

    `stored_as` gives a field's key in JSON, where that differs from its name.
    """

    names: list[str]
    # The number of labelled samples, and of those whose most probable group in cross-validation was their own.
    n_labelled: list[int]
    n_correct: list[int] = stored_as("n_right")
    # The group that its misclassified samples were most often given, or "" if none was misclassified.
    most_confused_with: list[str] = stored_as("taken_for")
    # The fraction of all labelled samples that were classified correctly, and the number of folds.
    accuracy: float
    folds: int
    # The lowest probability at which a sample is assigned to a group (--min-probability).
    min_probability: float
    # With --broad-labels: the broad group that each group lies in, and the accuracy for the broad groups.
    broad_groups: list[str] | None = None
    broad_accuracy: float | None = None

    @property
    def broad_names(self) -> list[str]:
        """The distinct broad groups, sorted. Empty without any."""
        return sorted(set(self.broad_groups or ()))

    def broad_probabilities(self, probabilities: np.ndarray) -> np.ndarray:
        """Return each sample's probability of each broad group: the sum of those of its groups."""
        return probabilities @ np.array(
            [[each == name for name in self.broad_names] for each in self.broad_groups or ()]
        )


@dataclass(frozen=True, kw_only=True)
class TrainedClassifier(JsonRecord):
    """The results of the slow steps of training a classifier, which a built-in panel stores.

    `bigfam.groups.classifier` explains the settings, and `bigfam.groups.regression` the weights and intercepts.
    """

    groups: GroupsSummary
    prior_samples: float
    density_exponent: float
    calibration_exponents: list[float]
    regression_weights: list[list[float]]
    regression_intercepts: list[float]
    distance_limits: list[float]


@dataclass(frozen=True)
class Assignment:
    """Each sample's group. The arrays of probabilities and shares are NaN for a sample without scores."""

    summary: GroupsSummary
    # (samples,): the name of the assigned group; or, failing that, of its broad group; or UNASSIGNED.
    group: np.ndarray
    # (samples, groups): the probability of belonging to each group.
    probabilities: np.ndarray
    # (samples,): whether the sample lies far from every group: its Mahalanobis distance to the nearest exceeds a limit.
    is_far_from_groups: np.ndarray
    # (samples, `share_names`): the proportions in which the groups' mean scores best fit the sample's, by generalised
    # least squares. They are not negative and sum to 1. Only with --mixture.
    shares: np.ndarray | None

    @property
    def names(self) -> list[str]:
        """The names of the groups, in the order of the columns."""
        return self.summary.names

    @property
    def share_names(self) -> list[str]:
        """The groups of the mixture: the broad ones if there are any, since finer ones can rarely be told apart."""
        return self.summary.broad_names or self.names

    def most_probable(self, broad: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each sample's most probable group or broad group, and its probability; "NA" and NaN without scores."""
        names, probabilities = self.names, self.probabilities
        if broad:
            names, probabilities = self.summary.broad_names, self.summary.broad_probabilities(probabilities)
        highest = probabilities.max(axis=1)
        return text_array([*names, "NA"])[np.where(np.isnan(highest), -1, probabilities.argmax(axis=1))], highest
