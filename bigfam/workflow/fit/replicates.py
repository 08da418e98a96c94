"""Keep many replicates of one sample from distorting the allele frequencies, and with them the fit.

The replicates are one family, which the method counts once. But the variants were filtered, pruned and centred before
they were known. With m further copies of one genome among n samples, every other sample is off centre along that
genome, which gives an eigenvalue of about m²/n. So those steps are repeated with one copy of each genome. All copies
stay in the fit, and are standardised by the new frequencies.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.select.genotypes import SelectedCalls
from bigfam.workflow.select.selection import Selection

# The steps are repeated if Σm²/n is above this: a tenth of a sample's own variance. Chosen by judgement. Duplicate
# pairs, of which most cohorts have a few percent, stay below it, and cost no time.
_MAX_IGNORED_EIGENVALUE = 0.1

# Filters and prunes the cohort again without some of the kept samples, given by their positions.
Reselect = Callable[[np.ndarray], Selection]


def surplus_copies(relatives: Relatives) -> np.ndarray:
    """Return the positions, among the kept samples, of all but one copy of each genome. Empty if they do not matter."""
    selection, first_copy = relatives.selection, relatives.first_copy
    is_surplus = first_copy != np.arange(len(first_copy))
    eigenvalue = (np.bincount(first_copy[is_surplus]) ** 2).sum() / len(first_copy)
    matters = eigenvalue > _MAX_IGNORED_EIGENVALUE and np.bincount(first_copy).max() > 2
    return selection.fitted[is_surplus & (matters and isinstance(selection, SelectedCalls))]


def select_counting_once(reselect: Reselect, surplus: np.ndarray, outliers: np.ndarray) -> Selection:
    """Return a selection without the `outliers`, whose variants and their scales ignore the `surplus` samples too."""
    selection = reselect(np.union1d(surplus, outliers))
    if not len(surplus):
        return selection
    assert isinstance(selection, SelectedCalls)
    fitted = np.union1d(selection.fitted, np.setdiff1d(surplus, outliers))
    return replace(
        selection,
        fitted=fitted,
        matrix=replace(selection.matrix, calls=selection.calls_of_kept(selection.rows, fitted)),
        unpruned=replace(selection.unpruned, calls=selection.calls_of_kept(selection.unpruned_rows, fitted)),
    )
