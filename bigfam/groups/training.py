"""Select the labelled samples of a *model* (the result of `pca`), on which the classifier of groups is trained.

The groups may be nested in *broad groups* (--broad-labels), as populations are in continents.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bigfam.data.arrays import samples_from
from bigfam.data.assignment import COLUMNS, LEVEL_COLUMNS, GroupsSummary, Labels
from bigfam.data.cohort import factorize
from bigfam.data.model import Model
from bigfam.groups.classifier import N_FOLDS
from bigfam.groups.label_checks import check_column_names, group_names
from bigfam.groups.mixture import Mixture
from bigfam.groups.scaling import ScaledScores, ScoreScaling


def cross_validation_folds(model: Model, labelled_samples: np.ndarray, group_codes: np.ndarray) -> np.ndarray:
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
class TrainingSet:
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
            check_column_names(names + broad_groups, COLUMNS + LEVEL_COLUMNS, origin)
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
