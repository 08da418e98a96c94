"""`kinship`: only as far as KING's pairs."""

from dataclasses import dataclass, field, replace
from typing import Any

from bigfam.cohort import Samples
from bigfam.engine.plan import Plan
from bigfam.engine.session import Session
from bigfam.io.outputs import Output
from bigfam.io.results.pairs import KIN0
from bigfam.options import Filters, Relatedness
from bigfam.pairs import Pairs
from bigfam.workflow.genotypes import open_cohort
from bigfam.workflow.job import CohortJob
from bigfam.workflow.relatives import select_with_relatives

_NO_LIMIT = 2**62


@dataclass(frozen=True, kw_only=True)
class KinshipResult:
    samples: Samples
    pairs: Pairs
    summary: dict[str, Any]


def _budget(plan: Plan) -> bool:
    plan.require(0, "Kinship", ", or fewer --threads")
    return False


@dataclass(frozen=True, kw_only=True)
class KinshipJob(CohortJob):
    filters: Filters = field(default_factory=Filters)
    relatedness: Relatedness = field(default_factory=Relatedness)

    def outputs(self, prefix: str) -> list[Output]:
        return [Output(KIN0)]

    def run(self, session: Session) -> KinshipResult:
        source = open_cohort(session, self.genotypes, replace(self.filters, prune=False))
        by_king = replace(self.relatedness.only("king"), max_family_size=_NO_LIMIT)
        selection, relatives = select_with_relatives(source, by_king, _budget)
        return KinshipResult(samples=selection.fitted_samples, pairs=relatives.pairs, summary=relatives.summary())
