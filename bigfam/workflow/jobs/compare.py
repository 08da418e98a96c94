"""`compare`: every method on one cohort, and which suits it."""

import os
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bigfam.cohort import text_array
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.outputs import Output
from bigfam.io.tables.sample_lists import read_labels
from bigfam.options import File, Filters, Fitting, Relatedness
from bigfam.workflow.comparison import Row, advice_from, comparison_budget, rows_of_methods
from bigfam.workflow.covariance import open_source
from bigfam.workflow.decompose import check_solvable
from bigfam.workflow.job import CohortJob
from bigfam.workflow.relatives import select_with_relatives
from bigfam.workflow.selection import Source

TABLE = ".compare.tsv"


@dataclass(frozen=True, kw_only=True)
class CompareResult:
    rows: list[Row]
    advice: str
    summary: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class CompareJob(CohortJob):
    """`labels` is a file, or one for each sample of the input."""

    fitting: Fitting
    filters: Filters = field(default_factory=Filters)
    relatedness: Relatedness = field(default_factory=Relatedness)
    labels: File | np.ndarray | None = None

    def outputs(self, prefix: str) -> list[Output]:
        return [Output(TABLE)]

    def inputs(self) -> list[File]:
        return [*super().inputs(), self.labels] if isinstance(self.labels, str | os.PathLike) else super().inputs()

    def _populations(self, source: Source) -> np.ndarray | None:
        """Return each sample's population, or ""."""
        labels, everyone = self.labels, source.everyone
        if labels is None:
            return None
        if isinstance(labels, str | os.PathLike):
            return read_labels(os.fspath(labels), everyone, source.session.monitor)
        if len(labels) != len(everyone):
            raise BigfamError(f"There are {len(labels):,} labels for {len(everyone):,} samples. Give one for each.")
        return text_array(labels)

    def run(self, session: Session) -> CompareResult:
        source = open_source(session, self.genotypes, self.filters)
        check_solvable(self.fitting, len(source.kept))
        populations = self._populations(source)

        budget = partial(comparison_budget, self.fitting.n_components)
        selection, relatives = select_with_relatives(source, self.relatedness, budget)
        if populations is not None:
            populations = populations[selection.kept[selection.fitted]]
        rows = rows_of_methods(relatives, self.fitting, populations)
        advice = advice_from(rows, related=len(relatives.pairs) > 0)
        return CompareResult(rows=rows, advice=advice, summary=relatives.summary())
