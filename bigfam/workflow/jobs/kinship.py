"""`bigfam kinship`: find the related pairs by KING-robust (Manichaikul et al. 2010), as plink2 computes it."""

from dataclasses import dataclass, field, replace

from bigfam.data.cohort import Samples
from bigfam.data.pairs import Pairs
from bigfam.data.summary import Summary
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.session import Session
from bigfam.io.outputs import Output
from bigfam.io.results.pairs import KIN0
from bigfam.options import Filters, Relatedness
from bigfam.workflow.jobs.base import CohortJob
from bigfam.workflow.relate.find import select_with_relatives
from bigfam.workflow.select.cohort import open_cohort

# A value of --max-family-size that no family exceeds. A connected group of relatives is still split if it is taken
# for a population, for example because it is a large share of the cohort (see relatives/families/grouping.py).
_NO_LIMIT = 2**62


@dataclass(frozen=True, kw_only=True)
class KinshipResult:
    """The samples that pass --keep, --remove and --mind, and the related pairs as positions among them."""

    samples: Samples
    pairs: Pairs
    summary: Summary


def _check_memory(plan: MemoryPlan) -> bool:
    """Raise an error unless reading and kinship fit in --memory. Return False, for "do not store the Gram matrix"."""
    plan.require(0, "Kinship")  # no bytes beyond those for reading and kinship
    return False


@dataclass(frozen=True, kw_only=True)
class KinshipJob(CohortJob):
    """The options of `kinship`."""

    filters: Filters = field(default_factory=Filters)
    relatedness: Relatedness = field(default_factory=Relatedness)

    def outputs(self, prefix: str) -> list[Output]:
        return [Output(KIN0)]  # the table of pairs, .kin0

    def run(self, session: Session) -> KinshipResult:
        """Filter the variants, without pruning them, and find the pairs with a kinship of at least --min-kinship."""
        source = open_cohort(session, self.genotypes, replace(self.filters, prune=False), for_kinship_only=True)
        by_king = replace(self.relatedness.only("king"), max_family_size=_NO_LIMIT)
        selection, relatives = select_with_relatives(source, by_king, _check_memory)
        return KinshipResult(
            samples=selection.fitted_samples, pairs=relatives.pairs, summary=Summary.of_run(relatives.summary())
        )
