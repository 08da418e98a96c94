"""Apply --remove-outliers: fit, find the outlying samples, and fit again without them.

Each new fit starts from the genotypes as they were read, so that allele frequencies, the filters of variants and LD
pruning are those of the remaining samples. Kinship and the checks of identity are not repeated, and still cover the
outliers. `qc/outliers.py` has the rule. The *kept* samples are those that --keep and --remove leave.
"""

from dataclasses import dataclass

import numpy as np

from bigfam.data.summary import RefitSummary
from bigfam.options import Fitting
from bigfam.qc.outliers import find_outliers
from bigfam.workflow.fit.hardy_weinberg import apply_hwe
from bigfam.workflow.fit.refit import fit_and_refit
from bigfam.workflow.fit.replicates import Reselect, select_counting_once, surplus_copies
from bigfam.workflow.fit.result import Fit
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.relate.results import UnrelatedPreferences

# Removing the outliers of one component can uncover others, so there are up to this many rounds, as in smartpca.
_MAX_ROUNDS = 5


@dataclass(frozen=True)
class FinalFit:
    """The last fit of a run, with what was left out to reach it."""

    fit: Fit
    refit: RefitSummary  # the variants and the local ancestry that were removed
    relatives: Relatives  # those of all samples that pass --mind; `fit.relatives` lacks the outliers
    outliers: np.ndarray  # the positions, among the kept samples, of those that were removed as outliers
    outlier_scores: np.ndarray  # of each kept sample. That of an outlier is from the last fit that it was in


def fit_without_outliers(
    relatives: Relatives, options: Fitting, preferences: UnrelatedPreferences, reselect: Reselect
) -> FinalFit:
    """Fit the components and score each sample as an outlier. With --remove-outliers, repeat without the outliers."""
    remaining, outliers = relatives, np.zeros(0, dtype=np.int64)
    scores = np.full(len(relatives.selection.kept), np.nan)
    surplus = outliers if options.method == "naive" else surplus_copies(relatives)  # plain PCA counts every sample
    if len(surplus):
        remaining = relatives.restricted_to(select_counting_once(reselect, surplus, outliers))
    n_rounds = 0
    while True:
        fit, refit = fit_and_refit(apply_hwe(remaining, options, preferences), options)
        fitted = fit.selection.fitted
        scores[fitted] = fit.outlier_scores
        may_remove = options.remove_outliers and n_rounds < _MAX_ROUNDS
        if not may_remove or not (is_outlier := find_outliers(fit.scores_above_noise, fit.outlier_scores)).any():
            return FinalFit(fit, refit, relatives, outliers, scores)
        outliers, n_rounds = np.union1d(outliers, fitted[is_outlier]), n_rounds + 1
        del fit  # free its memory before the next fit
        relatives.selection.release_gram()
        remaining = relatives.restricted_to(select_counting_once(reselect, surplus, outliers))
