"""`compare`: every method on one cohort, and which suits it."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bigfam.cohort import Samples, text_array
from bigfam.engine.session import Session
from bigfam.io.outputs import Output
from bigfam.io.tables.group_labels import group_labels
from bigfam.options import Filters, Fitting, Grouping, Relatedness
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


def _is_series_without_ids(labels: Any, samples: Samples) -> bool:
    """Such a Series is taken in its order. Row numbers can equal some numeric IDs by chance."""
    if not hasattr(labels, "iloc"):
        return False
    ids = set(samples.iid)
    is_id = [name in ids for name in text_array(labels.index)]
    return not (all(is_id) if labels.index.dtype.kind in "iu" else any(is_id))


@dataclass(frozen=True, kw_only=True)
class CompareJob(CohortJob):
    fitting: Fitting
    filters: Filters = field(default_factory=Filters)
    relatedness: Relatedness = field(default_factory=Relatedness)
    grouping: Grouping = field(default_factory=Grouping)

    def outputs(self, prefix: str) -> list[Output]:
        return [Output(TABLE)]

    def _populations(self, source: Source) -> np.ndarray | None:
        """Return each sample's population, or ""."""
        grouping, everyone = self.grouping, source.everyone
        if grouping.labels is None:
            return None
        if _is_series_without_ids(grouping.labels, everyone):
            grouping = replace(grouping, labels=grouping.labels.to_numpy())
        return group_labels(grouping, everyone, source.session.monitor)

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
