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

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bigfam.data.arrays import samples_from
from bigfam.data.assignment import (
    COLUMNS,
    LEVEL_COLUMNS,
    UNASSIGNED,
    Assignment,
    GroupsSummary,
    Labels,
    TrainedClassifier,
)
from bigfam.data.cohort import factorize
from bigfam.data.model import Model
from bigfam.errors import BigfamError
from bigfam.groups.classifier import N_FOLDS, Classifier, distance_limits, restore_classifier, train_classifier
from bigfam.groups.mixture import Mixture
from bigfam.groups.scaling import ScaledScores, ScoreScaling
from bigfam.options import Grouping
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode
from bigfam.utils.words import join_with_and

# More distinct labels than this are refused, as they usually come from a column of IDs. Chosen by judgement.
_MAX_GROUPS = 200
# Warn of a group with fewer labelled samples than this. Chosen by judgement.
_MIN_LABELLED_PER_GROUP = 10
# Warn of a group whose mixture share has a standard error above this. Chosen by judgement.
_MAX_SHARE_STANDARD_ERROR = 0.1
# A message shows at most this many labels, and this many characters of each.
_MAX_LABELS_SHOWN = 8
_MAX_LABEL_LENGTH_SHOWN = 40
# Samples are assigned this many at a time, which bounds the memory of the (samples, clusters) arrays.
_SAMPLES_PER_BATCH = 8192


def _format_labels(names: list[str]) -> str:
    """Return labels as a phrase for a message, such as "a, b and 3 more"."""
    shown_names = [name[:_MAX_LABEL_LENGTH_SHOWN] for name in names[:_MAX_LABELS_SHOWN]]
    if len(names) > _MAX_LABELS_SHOWN:
        shown_names.append(f"{len(names) - _MAX_LABELS_SHOWN} more")
    return join_with_and(shown_names)


def _cross_validation_folds(model: Model, labelled_samples: np.ndarray, group_codes: np.ndarray) -> np.ndarray:
    """Return the fold of each labelled sample.

    Samples are sorted by group and then by ID, and put in the folds in turn. So each group is spread evenly, and the
    order of the input does not matter. A family stays in one fold, or a sample would be predicted from its relatives.
    """
    id_rank = np.argsort(samples_from(model.arrays).sorted_order)[labelled_samples]
    order, family = np.lexsort((id_rank, group_codes)), model["sample_family"][labelled_samples]
    family_or_sample = np.where(family > 0, family, -1 - id_rank)  # family 0 is none; these get unique numbers
    folds = np.empty(len(labelled_samples), dtype=np.int64)
    folds[order] = factorize(family_or_sample[order])[0] % N_FOLDS
    return folds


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


def _too_few_labels_error(origin: str) -> BigfamError:
    return BigfamError(f"{origin} labels fewer than two unrelated samples of the fit. Label more samples.")


def _check_column_names(names: list[str], reserved: tuple[str, ...], origin: str) -> None:
    """Raise an error for a label that cannot head a column of the table of groups."""
    for name in names:
        if name in reserved or re.search(r"[\t\r\n]", name):
            raise BigfamError(
                f"{origin} has the label {name[:_MAX_LABEL_LENGTH_SHOWN]!r}, which cannot be a column name in the "
                "table of groups: it is reserved, or contains a tab or a line break. Rename it."
            )


def group_names(labels: np.ndarray, origin: str) -> list[str]:
    """Return the distinct labels, sorted, or raise an error if they cannot be used as groups.

    `labels` has "" for a sample without one. `origin` names their file or argument, for messages.
    """
    if np.count_nonzero(labels != "") < 2:
        raise _too_few_labels_error(origin)
    names = sorted(set(labels.tolist()) - {""})
    if len(names) > _MAX_GROUPS:
        raise BigfamError(
            f"{origin} has {len(names):,} different labels, and at most {_MAX_GROUPS} groups are allowed. Check that "
            "its column of labels does not hold IDs."
        )
    _check_column_names(names, COLUMNS, origin)
    return names


def _warn_about_groups(monitor: Monitor, model: Model, summary: GroupsSummary, mixture: Mixture | None) -> None:
    """Warn of groups that are small or cannot be distinguished, and of labels that a spreadsheet would misread."""
    names, group_sizes = summary.names, summary.n_labelled
    if small_groups := [name for name, size in zip(names, group_sizes, strict=True) if size < _MIN_LABELLED_PER_GROUP]:
        monitor.warn(
            WarningCode.FEW_LABELLED_SAMPLES,
            f"Fewer than {_MIN_LABELLED_PER_GROUP} samples are labelled {_format_labels(small_groups)}, so similarity "
            "to them is rough. Label more samples, or merge groups.",
        )
    if formulas := [name for name in names + summary.broad_names if name[0] in "=+@-"]:
        monitor.warn(
            WarningCode.LABEL_LIKE_FORMULA,
            f"A spreadsheet would take the label {formulas[0][:_MAX_LABEL_LENGTH_SHOWN]!r} for a formula. Import "
            "columns as text.",
        )
    if not model.recommended:  # the components that the model takes for ancestry
        monitor.warn(
            WarningCode.NO_ANCESTRY_FOR_GROUPS,
            "No component reflects ancestry, so the groups cannot be told apart at these variants. Use more variants, "
            "or other groups.",
        )
    elif mixture:
        errors = zip(summary.broad_names or names, mixture.standard_errors, strict=True)
        if imprecise_groups := [name for name, error in errors if error > _MAX_SHARE_STANDARD_ERROR]:
            monitor.warn(
                WarningCode.MIXTURE_GROUPS_INDISTINCT,
                f"In a mixture, {_format_labels(imprecise_groups)} cannot be told apart from other groups or their "
                f"blends: each share has a standard error above {_MAX_SHARE_STANDARD_ERROR:g}. Merge close groups, "
                "label no admixed samples, or raise -k.",
            )


@dataclass(frozen=True)
class _TrainingSet:
    """The samples of a model that have a label and passed --mind."""

    samples: np.ndarray  # their indexes among the model's samples
    names: list[str]  # the groups
    codes: np.ndarray  # each sample's index in `names`
    broad_groups: list[str] | None  # the broad group of each of `names`
    scaling: ScoreScaling
    scores: ScaledScores
    # On a component of noise, `scale_fitted` shrinks the scores nearly to 0, but a new sample still has variance 1.
    # The classifier allows for this deficit in its clusters' covariances.
    variance_deficit: np.ndarray

    @classmethod
    def of(cls, model: Model, labels: Labels, origin: str) -> Self:
        """Select the samples, and check their labels. `origin` names those in messages."""
        samples, scaling = np.flatnonzero((labels.by_sample != "") & model.in_fit), ScoreScaling.from_model(model)
        names = group_names(labels.by_sample[samples], origin)
        broad_groups = [labels.broad_by_group[name] for name in names] if labels.broad_by_group else None
        if broad_groups:
            _check_column_names(names + broad_groups, COLUMNS + LEVEL_COLUMNS, origin)
        code_by_name = {name: code for code, name in enumerate(names)}
        codes = np.array([code_by_name[label] for label in labels.by_sample[samples].tolist()], dtype=np.int64)
        all_scores = scaling.scale_fitted(model)
        variance_deficit = (1 - all_scores.values[model.in_fit].var(axis=0)).clip(0)
        return cls(samples, names, codes, broad_groups, scaling, all_scores.take(samples), variance_deficit)

    @property
    def broad_codes(self) -> np.ndarray:
        """Each sample's index among the sorted broad groups. Without any, its `codes`."""
        return np.unique(self.broad_groups or self.names, return_inverse=True)[1][self.codes]

    def summary(self, held_out_probabilities: np.ndarray, min_probability: float) -> GroupsSummary:
        """Summarise how often a held-out sample's most probable group is its label."""
        names, codes, predicted_codes = self.names, self.codes, held_out_probabilities.argmax(axis=1)
        is_correct = predicted_codes == codes
        mistakes = [Counter(predicted_codes[(codes == group) & ~is_correct].tolist()) for group in range(len(names))]
        summary = GroupsSummary(
            names=names,
            n_labelled=np.bincount(codes).tolist(),
            n_correct=np.bincount(codes[is_correct], minlength=len(names)).tolist(),
            most_confused_with=[names[counts.most_common(1)[0][0]] if counts else "" for counts in mistakes],
            accuracy=float(is_correct.mean()),
            folds=N_FOLDS,
            min_probability=min_probability,
            broad_groups=self.broad_groups,
        )
        if not self.broad_groups:
            return summary
        predicted_broad_codes = summary.broad_probabilities(held_out_probabilities).argmax(axis=1)
        return replace(summary, broad_accuracy=float((predicted_broad_codes == self.broad_codes).mean()))

    def mixture(self) -> Mixture:
        """Fit the model of mixture shares, to the broad groups if there are any."""
        return Mixture.fit(
            self.scores.values, self.broad_codes, self.scaling.is_ancestry, self.scaling.is_strong_ancestry
        )


def train_reference(model: Model, labels: Labels, options: Grouping, monitor: Monitor) -> tuple[Reference, HeldOut]:
    """Train a reference on the model's labelled samples. Return it, and those samples' cross-validated results."""
    training = _TrainingSet.of(model, labels, options.origin)
    folds = _cross_validation_folds(model, training.samples, training.codes)
    if len(np.unique(folds)) < 2:
        raise _too_few_labels_error(options.origin)
    classifier, probabilities, distances = train_classifier(
        training.scaling, training.scores, training.codes, folds, training.variance_deficit, options.min_probability
    )
    limits = distance_limits(distances, classifier.subspaces, options.min_probability)
    summary = training.summary(probabilities, options.min_probability)
    reference = Reference(
        training.scaling, classifier, limits, training.mixture() if options.mixture else None, summary
    )
    _warn_about_groups(monitor, model, summary, reference.mixture)
    return reference, HeldOut(training.samples, probabilities, np.count_nonzero(distances > limits, axis=1) > 0)


def reference_for_new_samples(model: Model, labels: Labels, options: Grouping, monitor: Monitor) -> Reference:
    """Return a reference for `project`. A built-in panel's is trained already, for its own labels and the defaults."""
    trained = model.summary.panel.classifier if model.summary.panel and options.labels is None else None
    if trained is None or trained.groups.min_probability != options.min_probability:
        return train_reference(model, labels, options, monitor)[0]
    training = _TrainingSet.of(model, labels, options.origin)
    classifier = restore_classifier(
        trained, training.scaling, training.scores, training.codes, training.variance_deficit
    )
    mixture = training.mixture() if options.mixture else None
    _warn_about_groups(monitor, model, trained.groups, mixture)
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
