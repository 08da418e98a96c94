"""Go only as far as KING's pairs: the job of `bigfam kinship`."""

from dataclasses import replace

from bigfam.engine.plan import Plan
from bigfam.engine.reader import Input
from bigfam.engine.session import Session
from bigfam.options import Filters, Relatedness
from bigfam.workflow.genotypes import open_cohort
from bigfam.workflow.relatives import Relatives, select_with_relatives


def _budget(plan: Plan) -> bool:
    plan.require(0, "Kinship", ", or fewer --threads")
    return False


def king_relatives(session: Session, inputs: Input, filters: Filters, relatedness: Relatedness) -> Relatives:
    source = open_cohort(session, inputs, replace(filters, prune=False))
    return select_with_relatives(source, replace(relatedness.only("king"), max_family_size=2**62), _budget)[1]
