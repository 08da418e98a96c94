"""Recognise, among the samples being projected on a model (a saved PCA), those that the model was fitted on.

The projected scores of a new sample are shrunk towards zero, and `bigfam project` corrects for that. The scores of a
*fitted* sample, one that was in the fit, are not shrunk and must not be corrected. An ID alone does not identify such a
sample, since two studies can use the same IDs. So its projected scores must also match those stored in the model.

The people of a built-in panel are also sequenced as controls, under any ID. They are recognised by their scores alone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bigfam.data.cohort import Samples

# Two sets of scores are compared by their mean squared difference, in units of the variance of a score within a
# population. Two different individuals differ by about 2 or more. The three limits were chosen by judgement.
# The difference that is allowed for genotyping errors.
_TOLERANCE_FOR_ERRORS = 0.03
# The further difference that is allowed for each missing call per non-missing call of the projected sample.
_TOLERANCE_FOR_MISSING_CALLS = 3.0
# The largest difference that is ever allowed.
_MAX_TOLERANCE = 1.0
# Before the comparison, the projected scores may be multiplied by a factor as low as the stored call rate, or as the
# projected sample's own call rate. The latter is not allowed to take the factor below this.
# Chosen by judgement: a wider range would let a different individual's scores be scaled to match.
_MIN_SHRINKAGE_FACTOR = 0.9
# The range of the shrinkage factor is widened by this at both ends, for sampling error. Chosen by judgement.
_SHRINKAGE_TOLERANCE = 0.005
# The largest difference at which scores alone identify a sample of a built-in panel. In the 1000 Genomes Project with
# 20 components, no held-out person came within 0.3 of another, and 0.3% of wrong calls moved 99% of them by under 0.13.
_TOLERANCE_WITHOUT_ID = 0.2
# Samples are compared with such a panel this many at a time, which bounds the memory.
_SAMPLES_PER_BATCH = 2048


@dataclass(frozen=True)
class SharedIds:
    """The projected samples that have the ID of a fitted sample, and what the model stores about that fitted sample.

    Attributes
    ----------
    sample_indexes
        The indexes of those samples among all projected samples, in increasing order.
    fitted_scores
        (those samples, components): the scores of the fitted sample with the same ID.
    fitted_call_rate
        The call rate of that fitted sample, at the variants of the fit.
    score_sd
        For each component, the Euclidean norm of its loadings, which is about the standard deviation of its scores
        within a population. The loadings are scaled so that an uncorrected score is Σ standardised genotype × loading.
    panel_scores
        For a built-in panel, the scores of all its samples. Otherwise None.
    """

    sample_indexes: np.ndarray
    fitted_scores: np.ndarray
    fitted_call_rate: np.ndarray
    score_sd: np.ndarray
    panel_scores: np.ndarray | None = None

    @classmethod
    def of(cls, new: Samples, fitted: Samples, scores: np.ndarray, call_rate: np.ndarray, noise: np.ndarray) -> Self:
        """Match the `new` samples to the `fitted` ones by sample ID.

        If the fitted samples' IDs repeat, a match of both family ID and sample ID is preferred. `scores` and
        `call_rate` are those of all the fitted samples, and `noise` is the `score_sd`.
        """
        index_by_iid = {iid: index for index, iid in enumerate(fitted.iid.tolist())}
        matches = [index_by_iid.get(iid, -1) for iid in new.iid.tolist()]
        if len(index_by_iid) < len(fitted):
            index_by_ids = {ids: index for index, ids in enumerate(zip(fitted.fid_or_iid, fitted.iid, strict=True))}
            new_ids = zip(new.fid_or_iid, new.iid, strict=True)
            matches = [index_by_ids.get(ids, iid_match) for ids, iid_match in zip(new_ids, matches, strict=True)]
        fitted_index = np.array(matches, dtype=np.int64)
        sample_indexes = np.flatnonzero(fitted_index >= 0)
        fitted_index = fitted_index[sample_indexes]
        return cls(sample_indexes, scores[fitted_index], call_rate[fitted_index], noise)

    def _match_panel_scores(self, uncorrected_scores: np.ndarray) -> np.ndarray:
        """Return a mask of the samples that have the scores of some sample of a built-in panel."""
        is_match = np.zeros(len(uncorrected_scores), dtype=bool)
        if self.panel_scores is not None:
            panel, new = self.panel_scores / self.score_sd, uncorrected_scores / self.score_sd
            for first in range(0, len(new), _SAMPLES_PER_BATCH):
                batch = new[first : first + _SAMPLES_PER_BATCH]
                nearest = ((panel**2).sum(axis=1) - 2 * batch @ panel.T).min(axis=1) + (batch**2).sum(axis=1)
                is_match[first : first + _SAMPLES_PER_BATCH] = nearest / len(self.score_sd) < _TOLERANCE_WITHOUT_ID
        return is_match

    def recognised(self, first: int, uncorrected_scores: np.ndarray, call_rate: np.ndarray) -> np.ndarray:
        """Return a mask of the samples that are the fitted sample whose ID they have, or any sample of a panel.

        The rows of the arguments, and of the mask, are consecutive projected samples, starting at index `first`. A
        sample is recognised if its scores match the stored ones within a tolerance that grows with its missing calls.
        `uncorrected_scores` are projected scores without the correction for shrinkage, and `call_rate` is each
        projected sample's call rate at the model's variants.

        A fit replaces missing calls by the mean, which shrinks a stored score by up to the fraction that is missing,
        whereas projection allows for them. So the projected scores are first multiplied by the factor that best fits
        them to the stored ones (least squares), limited to the range that missing calls can explain.
        """
        n_rows = len(uncorrected_scores)
        in_range = slice(*np.searchsorted(self.sample_indexes, [first, first + n_rows]))
        rows = self.sample_indexes[in_range] - first
        stored_scores = self.fitted_scores[in_range] / self.score_sd
        new_scores = uncorrected_scores[rows] / self.score_sd
        new_call_rate = np.maximum(call_rate[rows], 1e-9)

        factor = (new_scores * stored_scores).sum(axis=1) / np.maximum((new_scores * new_scores).sum(axis=1), 1e-300)
        lowest_factor = np.minimum(self.fitted_call_rate[in_range], new_call_rate.clip(_MIN_SHRINKAGE_FACTOR))
        factor = factor.clip(lowest_factor - _SHRINKAGE_TOLERANCE, 1 + _SHRINKAGE_TOLERANCE)
        mean_squared_difference = ((factor[:, None] * new_scores - stored_scores) ** 2).mean(axis=1)
        tolerance = _TOLERANCE_FOR_ERRORS + _TOLERANCE_FOR_MISSING_CALLS * (1 - new_call_rate) / new_call_rate
        is_recognised = np.zeros(n_rows, dtype=bool)
        is_recognised[rows] = mean_squared_difference < np.minimum(tolerance, _MAX_TOLERANCE)
        return is_recognised | self._match_panel_scores(uncorrected_scores)
