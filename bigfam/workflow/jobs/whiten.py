"""`bigfam whiten`: write a Zarr store of transformed genotypes in which members of a family are nearly uncorrelated.

With X the variants × samples matrix of standardised genotypes, the store gets Y = XT, where T is the transform of one
of the whitening methods of Zhou, Marron and Wright (2018): covariance-preserving whitening (cpw), family whitening (fw)
or geometric rotation (gr); see docs/methods.md. T changes only the columns of family members, and fw and gr then shift
each of those back to its original mean.

Y is computed and written one *block* of `BLOCK` consecutive variants at a time. A *span* is the blocks of one task.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bigfam.data.summary import Summary
from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.matrix.standardised import Matrix
from bigfam.engine.session import Session
from bigfam.io.outputs import Output, Outputs
from bigfam.io.stores.real_values import ValueWriter, start_values
from bigfam.kernels.layout import BLOCK
from bigfam.methods.table import METHODS
from bigfam.options import DEFAULT_WHITENING, WHITENING_METHODS, Filters, Relatedness, check_choice
from bigfam.workflow.fit.transform import build_transform, families_for, warn_if_whitening_is_inexact
from bigfam.workflow.jobs.base import CohortJob
from bigfam.workflow.relate.find import find_relatives, stated_relatives
from bigfam.workflow.select.cohort import open_cohort

# The time to write one value, in multiples of the time to multiply one call. It sets only how many variants go into a
# task. A rough figure, chosen by judgement.
_WRITE_COST = 16
# The memory of a writing task, in bytes for each value of a block: room for four float64 copies.
_BYTES_PER_VALUE = 32


def _write_span(
    span: slice, matrix: Matrix, members: np.ndarray, mixing: Any, shift: Any, writer: ValueWriter
) -> Result:
    """Write a span of variants, with the columns of the family `members` replaced by X·`mixing` + `shift`.

    `mixing` is the members' columns of T. A task returns a tuple of arrays, which is empty here.
    """

    def blocks() -> Iterator[np.ndarray]:
        for block in matrix.variants(span).blocks():
            block[:, members] = block @ mixing + shift
            yield block

    writer.write(span.start, blocks())
    return ()


def _check_memory(method: str, plan: MemoryPlan) -> bool:
    """Raise an error unless whitening fits in --memory. Return whether the method needs the Gram matrix stored."""
    writing = _BYTES_PER_VALUE * BLOCK * plan.n_samples * plan.tasks
    if METHODS[method].needs_whole_covariance:
        plan.require(writing + plan.exact_solver_bytes(1, dense=True), f"Whitening by {method}", ", or use --method fw")
        return True
    plan.require(writing, f"Whitening by {method}")
    return False


@dataclass(frozen=True, kw_only=True)
class WhitenResult:
    """What `whiten` wrote."""

    sample_positions: np.ndarray  # the position of each of the store's samples in the input
    variant_rows: np.ndarray  # the same for its variants
    summary: Summary
    error: float | None  # with cpw, the largest absolute difference between a covariance of samples and its target


@dataclass(frozen=True, kw_only=True)
class WhitenJob(CohortJob):
    """The options of `whiten`. The prefix is the name of the store."""

    method: str = DEFAULT_WHITENING
    filters: Filters = field(default_factory=Filters)
    relatedness: Relatedness = field(default_factory=Relatedness)

    def __post_init__(self) -> None:
        check_choice("method", self.method, WHITENING_METHODS)

    def outputs(self, prefix: str) -> list[Output]:
        return [Output("", kind="whitened")]  # no suffix; `kind` is what the store holds

    def run(self, session: Session, outputs: Outputs) -> WhitenResult:
        """Find the families, build the transform, and write Y for the samples that pass --mind.

        `stated` are the pairs that the user gives in tables, in the pedigree or by family ID. `family` is each sample's
        family number, or 0 if it is in none. `gram` is XᵀX / variants, and `gram.means` has the column means of X.
        `record` describes the input and the options, and is saved in the store. Only PC-AiR needs `unrelated`.
        """
        source = open_cohort(session, self.genotypes, self.filters)
        stated = stated_relatives(source, self.relatedness)

        selection = source.select(partial(_check_memory, self.method))
        relatives = find_relatives(selection, stated, self.relatedness)
        gram, family = selection.gram(), families_for(relatives, self.method)
        with session.monitor.stage("solver"):
            transform = build_transform(selection, self.method, gram, family, unrelated=None)
            warn_if_whitening_is_inexact(selection.session.monitor, transform.error)
        members = np.flatnonzero(family)
        mixing = transform.matrix[:, members]
        # As in the paper, fw and gr restore each member's own mean over the variants, and cpw does not.
        shift = 0 if self.method == "cpw" else gram.means[members] - gram.means @ mixing
        record = relatives.record | {"method": self.method, "whitening_error": transform.error}
        with session.monitor.stage("writing"):
            path = outputs.staging_path("")
            writer = start_values(path, "whitened", selection.fitted_samples, selection.variants, record)
            # If a worker cannot see the path, this process does the writing.
            runner = replace(session.runner.with_access_to([path]), checkpoints=None)
            spans = runner.spans(selection.n_variants, _WRITE_COST * len(family), runner.slots)
            shared = selection.matrix, members, mixing, shift, writer
            # Run `_write_span(span, *shared)` for each span and ignore the results. The strings label the progress bar.
            runner.for_each("whitening", _write_span, spans, shared, lambda *_: None, "spans")
        return WhitenResult(
            sample_positions=selection.fitted_in_input,
            variant_rows=selection.reading.rows[selection.rows],
            summary=Summary.of_run(relatives.summary()),
            error=transform.error,
        )
