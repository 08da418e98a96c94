"""`bigfam relate`: find the related pairs and an unrelated set, and check the samples' stated sex and parents.

It writes no principal components. *Adjusted kinship*, the default estimate, is PC-Relate checked against KING-robust
and IBD segments. It computes ancestry components of its own, unless --scores gives them.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from bigfam.data.cohort import Samples
from bigfam.data.model import Model
from bigfam.data.summary import Summary
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.reading.reader import Reading
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.outputs import Output, Outputs
from bigfam.io.results.grm import check_grm_ids
from bigfam.io.stores.model import SUFFIX as MODEL
from bigfam.options import AUTO_COMPONENTS, File, Filters, Grm, Identity, Relatedness, UnrelatedSet
from bigfam.relatives.adjusted import UserAncestry
from bigfam.utils.progress import Monitor
from bigfam.workflow.jobs.base import PAGE, CohortJob
from bigfam.workflow.relate.duplicates_check import read_known_duplicates
from bigfam.workflow.relate.files import relatives_outputs, write_relatives_files
from bigfam.workflow.relate.find import Relatives, find_relatives, stated_relatives
from bigfam.workflow.relate.identity import IdentityChecks, check_identity
from bigfam.workflow.relate.pedigree_check import read_pedigree
from bigfam.workflow.relate.results import read_preferences, relationship_matrix, relatives_arrays
from bigfam.workflow.relate.user_ancestry import read_user_ancestry, restrict_to_fitted
from bigfam.workflow.select.saved_covariance import open_source
from bigfam.workflow.select.selection import Selection, Source


@dataclass(frozen=True, kw_only=True)
class RelateResult:
    """What `relate` found. `model` and `matrix` have a row for each sample that --keep and --remove leave.

    --against compares new samples with an existing cohort. Of that cohort, `model` and `input_samples` then have only
    the samples that some pair refers to.
    """

    model: Model  # the arrays about samples and pairs, and the summary; it has no components
    input_samples: Samples  # the samples of the input, in its order
    kept: np.ndarray  # the position of each of the model's samples among the input samples
    matrix: sparse.coo_array | None  # the sparse genetic relationship matrix, with --grm


def _report_suffix(prefix: str) -> str:
    """Return what the report's name adds to the prefix. It does not replace the report of a `pca` with that prefix."""
    return f".relatives{PAGE}" if os.path.exists(prefix + MODEL) else PAGE


def check_relate_memory(plan: MemoryPlan) -> bool:
    """Raise an error unless PC-Relate's own PCA fits in --memory. Return False, for "do not store the Gram matrix"."""
    # The estimate is for `AUTO_COMPONENTS[0]` (12) components, the first number that `-k auto` tries.
    plan.require(plan.randomized_solver_bytes(AUTO_COMPONENTS[0]), "Finding the relatives")
    return False


@dataclass(frozen=True, kw_only=True)
class RelateJob(CohortJob):
    """The options of `relate`."""

    filters: Filters = field(default_factory=Filters)
    relatedness: Relatedness = field(default_factory=Relatedness)
    unrelated: UnrelatedSet = field(default_factory=UnrelatedSet)
    identity: Identity = field(default_factory=Identity)
    scores: Any = None  # --scores: the user's ancestry components for PC-Relate; a file name, pandas table or array
    training: Any = None  # --training: the unrelated samples from which PC-Relate estimates allele frequencies
    grm: Grm = field(default_factory=Grm)  # --grm: the sparse relationship matrix
    report: bool = False  # whether to write the HTML report

    def __post_init__(self) -> None:
        has_user_ancestry = self.scores is not None or self.training is not None
        # `keywords` are the values of --relatives that are not files or tables.
        if has_user_ancestry and "adjusted" not in self.relatedness.relatives.keywords:
            raise BigfamError("--scores and --training serve adjusted kinship alone. Add --relatives adjusted.")

    def outputs(self, prefix: str) -> list[Output]:
        report = Output(_report_suffix(prefix), enabled=self.report)
        return [*relatives_outputs(prefix, self.relatedness.relatives, self.grm), report]

    def inputs(self) -> list[File]:
        files = [value for value in (self.scores, self.training) if isinstance(value, str | os.PathLike)]
        return [*super().inputs(), *files]

    def _summary(self, relatives: Relatives, identity: IdentityChecks) -> Summary:
        """Return the run's summary, with the warnings given so far."""
        record = relatives.summary() | identity.summary
        record["options"] |= self.unrelated.record()
        return Summary.of_run(record, relatives.selection.session.monitor.warnings)

    def _relate(
        self, source: Source, select: Callable[[], tuple[Selection, UserAncestry, Reading | None]]
    ) -> RelateResult:
        """Validate the user's tables, then read the genotypes, find the relatives and check identity.

        `select` reads them. It also returns what takes the place of PC-Relate's own PCA, and the reading with X and Y
        if that is not the selection's.
        """
        for tool in self.grm.formats:
            check_grm_ids(source.input_samples, tool, source.origin)
        stated = stated_relatives(source, self.relatedness)  # pairs from tables, the pedigree or family IDs
        preferences = read_preferences(source, self.unrelated, self.relatedness)  # for choosing the unrelated set
        pedigree, is_known_duplicate = read_pedigree(source), read_known_duplicates(source, self.identity)

        selection, user_ancestry, sex_chromosomes = select()
        relatives = find_relatives(selection, stated, self.relatedness, user_ancestry)
        identity = check_identity(relatives, pedigree, is_known_duplicate, sex_chromosomes=sex_chromosomes)
        with source.session.monitor.stage("checks"):
            # `families.number` is each sample's family, from 1 up, or 0 if it is in none.
            arrays = relatives_arrays(relatives, preferences, relatives.families.number) | identity.arrays
        matrix, grm_summary = relationship_matrix(relatives) if self.grm else (None, None)
        return RelateResult(
            model=Model(arrays, replace(self._summary(relatives, identity), grm=grm_summary)),
            input_samples=source.input_samples,
            kept=source.kept,
            matrix=matrix,
        )

    def run(self, session: Session) -> RelateResult:
        """Find the relatives, with allele frequencies from the cohort itself."""
        source = open_source(session, self.genotypes, self.filters, for_kinship_only=True)
        user_ancestry = read_user_ancestry(source, self.scores, self.training)

        def select() -> tuple[Selection, UserAncestry, None]:
            selection = source.select(check_relate_memory)
            return selection, restrict_to_fitted(user_ancestry, selection), None

        return self._relate(source, select)

    def write(self, result: RelateResult, outputs: Outputs, monitor: Monitor) -> None:
        """Write the tables, and the report if it was asked for."""
        with monitor.stage("writing"):
            write_relatives_files(outputs, result.model, self.grm, result.matrix)
        if self.report:
            from bigfam.report.page import write_relatives_page

            with monitor.stage("report"):
                suffix = next(name for name in outputs.enabled if name.endswith(PAGE))
                write_relatives_page(outputs.staging_path(suffix), result.model)
