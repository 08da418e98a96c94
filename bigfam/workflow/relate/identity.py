"""Check each sample's stated sex, parents and ID against its genotypes. This changes no score and drops no sample.

The statistics are in the package `identity`. sex_check.py, pedigree_check.py and duplicates_check.py apply them to a
run's samples.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigfam.data.arrays import Arrays
from bigfam.data.cohort import UNSTATED
from bigfam.data.summary import PedigreeSummary, SexSummary
from bigfam.engine.reading.reader import Reading
from bigfam.workflow.relate.duplicates_check import warn_of_unexpected_duplicates
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.relate.inferred_pedigree import inferred_parent_arrays
from bigfam.workflow.relate.pedigree_check import Pedigree, check_pedigree
from bigfam.workflow.relate.sex_check import check_sex


@dataclass(frozen=True)
class IdentityChecks:
    """What the checks of pedigree and sex add to a run's result. A summary is None if its check could not be made."""

    arrays: Arrays = field(default_factory=dict)  # by name, the (dimensions, values) of each column of their tables
    pedigree: PedigreeSummary | None = None
    sex: SexSummary | None = None

    @property
    def summary(self) -> dict[str, Any]:
        """This stage's part of the run's summary."""
        checks = {"pedigree": self.pedigree, "sex": self.sex}
        return {name: check.to_json() for name, check in checks.items() if check}


def check_identity(
    relatives: Relatives,
    pedigree: Pedigree | None,
    is_known_duplicate: np.ndarray,
    first_new: int = 0,
    sex_chromosomes: Reading | None = None,
) -> IdentityChecks:
    """Check sex, and then the pedigree, for which the inferred sex helps to find swapped samples, and duplicates.

    `relate --against` appends new samples to an existing cohort. Only they, and the pairs with one of them, are then
    checked: those from position `first_new` on among the samples that --keep and --remove leave. `sex_chromosomes` has
    their variants and calls on X and Y. `pedigree` is None if no usable pedigree is stated.
    `is_known_duplicate` masks the kept samples that --known-duplicates lists.
    """
    selection = relatives.selection
    with selection.session.monitor.stage("identity"):
        sex = check_sex(relatives, first_new, sex_chromosomes)
        inferred_sex = sex.inferred if sex else np.full(len(selection.kept), UNSTATED)
        parents = check_pedigree(relatives, pedigree, inferred_sex, first_new) if pedigree else None
        warn_of_unexpected_duplicates(relatives, pedigree, is_known_duplicate)
        # The existing cohort's pairs among themselves are not known, so under --against no parents are inferred.
        inferred_parents = {} if first_new else inferred_parent_arrays(relatives, pedigree, inferred_sex)
    return IdentityChecks(
        arrays=(parents.arrays if parents else {}) | (sex.arrays if sex else {}) | inferred_parents,
        pedigree=parents.summary if parents else None,
        sex=sex.summary if sex else None,
    )
