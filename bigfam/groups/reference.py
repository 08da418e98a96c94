"""Assign samples to labelled groups. This is the last stage of `pca` and `project`, when --labels is given.

`train_reference` trains a *reference* on the samples of a *model* (the result of `pca`) that have a label and passed
--mind. The reference then assigns the model's own samples, or new ones that were projected on it. A sample gets its
most probable group, unless that probability is below --min-probability or the sample is *far from every group*; it is
then "unassigned". Far means that its Mahalanobis distance to the nearest group exceeds a limit set in `classifier.py`.

The groups may be nested in *broad groups* (--broad-labels), as populations are in continents. A broad group's
probability is the sum of its groups'. A sample that no group is probable enough for gets its broad group, if that is.

The classifier describes each group as a mixture of *clusters*. It measures distances in up to two sets of components
(its `subspaces`): the *ancestry* components, which the model recommends as covariates, and the *strong* ones among
them, whose eigenvalue is over three times the largest that noise would give.
"""

from dataclasses import dataclass

import numpy as np

from bigfam.data.assignment import UNASSIGNED, Assignment, GroupsSummary, Labels, TrainedClassifier
from bigfam.data.model import Model
from bigfam.errors import BigfamError
from bigfam.groups.classifier import Classifier, distance_limits, restore_classifier, train_classifier
from bigfam.groups.label_checks import too_few_labels_error, warn_about_groups
from bigfam.groups.mixture import Mixture
from bigfam.groups.scaling import ScaledScores, ScoreScaling
from bigfam.groups.training import TrainingSet, cross_validation_folds
from bigfam.options import Grouping
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode

# Samples are assigned this many at a time, which bounds the memory of the (samples, clusters) arrays.
_SAMPLES_PER_BATCH = 8192


@dataclass(frozen=True)
class HeldOut:
    """The cross-validated results of the labelled samples."""

    samples: np.ndarray  # their indexes among the model's samples
    probabilities: np.ndarray  # (labelled samples, groups)
    is_far: np.ndarray  # (labelled samples,)


@dataclass(frozen=True)
class Reference:
    """What was learnt from a model's labelled samples, and is needed to assign any sample to their groups."""

    scaling: ScoreScaling  # puts the scores of the model's samples and of projected ones on one scale
    classifier: Classifier  # gives the probabilities, and squared distances in up to two sets of components
    distance_limits: np.ndarray  # one for each such set; a sample above either is far from every group
    mixture: Mixture | None  # gives a sample's shares of the groups; None without --mixture
    summary: GroupsSummary  # the groups' names and sizes, and the accuracy in cross-validation

    def _choose_groups(self, probabilities: np.ndarray, is_far: np.ndarray, shares: np.ndarray | None) -> Assignment:
        """Give each sample its most probable group, or else its most probable broad group, or else "unassigned"."""
        groups = np.full(len(is_far), UNASSIGNED, dtype=object)
        assignment = Assignment(self.summary, groups, probabilities, is_far, shares)
        for is_broad in (True, False) if self.summary.broad_groups else (False,):
            names, probability = assignment.most_probable(is_broad)
            is_assigned = (probability >= self.summary.min_probability) & ~is_far
            groups[is_assigned] = names[is_assigned]
        return assignment

    def _predict(self, scores: ScaledScores) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return the probabilities, a mask of the samples far from every group, and any mixture shares.

        A sample without scores has NaN for its probabilities and shares.
        """
        probabilities = np.full((len(scores.values), len(self.summary.names)), np.nan)
        is_far = np.zeros(len(probabilities), dtype=bool)
        shares = np.full((len(is_far), len(self.mixture.centres)), np.nan) if self.mixture else None
        scored_samples = np.flatnonzero(~np.isnan(scores.values).any(axis=1))
        for first in range(0, len(scored_samples), _SAMPLES_PER_BATCH):
            batch = scored_samples[first : first + _SAMPLES_PER_BATCH]
            probabilities[batch] = self.classifier.probabilities(scores.take(batch))
            is_far[batch] = (self.classifier.distances(scores.take(batch)) > self.distance_limits).any(axis=1)
            if self.mixture and shares is not None:
                shares[batch] = self.mixture.shares(scores.values[batch])
        return probabilities, is_far, shares

    def assign_new(self, plain_scores: np.ndarray, call_rate: np.ndarray, was_fitted: np.ndarray) -> Assignment:
        """Assign projected samples.

        `plain_scores` are their scores as projected, not corrected for the shrinkage of new samples towards 0.
        `call_rate` is at the model's variants, and `was_fitted` is a mask of any samples that were also in the fit.
        """
        return self._choose_groups(*self._predict(self.scaling.scale_projected(plain_scores, call_rate, was_fitted)))

    def assign_fitted(self, model: Model, held_out: HeldOut) -> Assignment:
        """Assign the model's own samples.

        One that the reference was trained on gets its cross-validated probabilities and distance test, so that a wrong
        label shows. Mixture shares are not cross-validated.
        """
        probabilities, is_far, shares = self._predict(self.scaling.scale_fitted(model))
        probabilities[held_out.samples], is_far[held_out.samples] = held_out.probabilities, held_out.is_far
        return self._choose_groups(probabilities, is_far, shares)

    def trained(self) -> TrainedClassifier:
        """Return what a built-in panel stores, so that `reference_for_new_samples` need not train again."""
        return TrainedClassifier(
            groups=self.summary,
            prior_samples=self.classifier.prior_samples,
            density_exponent=self.classifier.density_exponent,
            calibration_exponents=list(self.classifier.calibration_exponents),
            regression_weights=self.classifier.regression.weights.tolist(),
            regression_intercepts=self.classifier.regression.intercepts.tolist(),
            distance_limits=self.distance_limits.tolist(),
        )


def train_reference(model: Model, labels: Labels, options: Grouping, monitor: Monitor) -> tuple[Reference, HeldOut]:
    """Train a reference on the model's labelled samples. Return it, and those samples' cross-validated results."""
    training = TrainingSet.of(model, labels, options.origin)
    folds = cross_validation_folds(model, training.samples, training.codes)
    if len(np.unique(folds)) < 2:
        raise too_few_labels_error(options.origin)
    classifier, probabilities, distances = train_classifier(
        training.scaling, training.scores, training.codes, folds, training.variance_deficit, options.min_probability
    )
    limits = distance_limits(distances, classifier.subspaces, options.min_probability)
    summary = training.summary(probabilities, options.min_probability)
    reference = Reference(
        training.scaling, classifier, limits, training.mixture() if options.mixture else None, summary
    )
    warn_about_groups(monitor, model, summary, reference.mixture)
    return reference, HeldOut(training.samples, probabilities, np.count_nonzero(distances > limits, axis=1) > 0)


def reference_for_new_samples(model: Model, labels: Labels, options: Grouping, monitor: Monitor) -> Reference:
    """Return a reference for `project`. A built-in panel's is trained already, for its own labels and the defaults."""
    trained = model.summary.panel.classifier if model.summary.panel and options.labels is None else None
    if trained is None or trained.groups.min_probability != options.min_probability:
        return train_reference(model, labels, options, monitor)[0]
    training = TrainingSet.of(model, labels, options.origin)
    classifier = restore_classifier(
        trained, training.scaling, training.scores, training.codes, training.variance_deficit
    )
    mixture = training.mixture() if options.mixture else None
    warn_about_groups(monitor, model, trained.groups, mixture)
    return Reference(training.scaling, classifier, np.array(trained.distance_limits), mixture, trained.groups)


def assign_fitted_samples(model: Model, labels: Labels, options: Grouping, monitor: Monitor) -> Assignment | None:
    """Assign the model's own samples to groups, or warn and return None if the labels cannot be used as groups.

    That is not an error, because the fit is already finished and the labels can still colour its report.
    """
    try:
        with monitor.stage("groups"):
            reference, held_out = train_reference(model, labels, options, monitor)
            return reference.assign_fitted(model, held_out)
    except BigfamError as error:
        monitor.warn(WarningCode.GROUPS_NOT_ASSIGNED, f"No groups were assigned. {error}")
        return None
