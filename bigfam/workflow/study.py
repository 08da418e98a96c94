"""Everything that comes before a method: filters, pruning, relatives and the Gram matrix."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bigfam.cohort import Cohort, RealValues, Samples, Variants
from bigfam.engine.gram import Gram, StoredGram, StreamedGram
from bigfam.engine.matrix import Matrix, PackedMatrix
from bigfam.engine.plan import Plan
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.inputs import Input
from bigfam.io.results import check_ids
from bigfam.options import Filters, Relatedness, as_record, pick
from bigfam.qc.filters import Selection, listed_samples, select
from bigfam.qc.prune import WINDOW_VARIANTS, prune
from bigfam.relatives.correlation import correlated_pairs
from bigfam.relatives.families import Families, form_families
from bigfam.relatives.king import Kinship, find_kinship
from bigfam.relatives.sources import Relatives, read_sources

# Checks the memory that a job's last stage needs, and says whether the Gram matrix is to be stored.
Budget = Callable[[Plan], bool]


@dataclass(frozen=True)
class Genotypes:
    """The cohort, with its variants before pruning (for kinship) and after (for the fit)."""

    cohort: Cohort
    unpruned: Selection
    selection: Selection

    @cached_property
    def variants(self) -> Variants:
        return self.cohort.variants.take(self.selection.rows)


@dataclass
class Study:
    """`samples` are those kept; `fitted` indexes them, and relatives and the Gram matrix follow `fitted`.

    A study from a saved covariance has no `genotypes`. `record` goes into summaries.
    """

    session: Session
    plan: Plan
    samples: Samples
    fitted: np.ndarray
    call_rate: np.ndarray
    relatives: Relatives
    relatedness: Relatedness
    store: bool
    genotypes: Genotypes | None
    record: dict[str, Any]
    stored: StoredGram | None = None

    @cached_property
    def fitted_samples(self) -> Samples:
        return self.samples.take(self.fitted)

    @cached_property
    def families(self) -> Families:
        return form_families(self.relatives.pairs, self.fitted_samples, self.relatedness.max_family_size)

    def summary(self, family: np.ndarray | None = None) -> dict[str, Any]:
        """Return the record, with the counts of samples, pairs and families."""
        family = self.families.number if family is None else family
        sizes = np.bincount(family)[1:]
        return self.record | {
            "n_samples": len(self.samples),
            "n_fitted": len(self.fitted),
            "n_singletons": int(np.count_nonzero(family == 0)),
            "n_families": len(sizes),
            "largest_family": int(sizes.max(initial=0)),
            "pairs": self.relatives.pairs.by_degree(),
        }

    def stream(self, matrix: Matrix, seed: int = 0) -> StreamedGram:
        def subset(size: int) -> np.ndarray:
            return np.sort(np.random.default_rng(seed).permutation(self.fitted_samples.sorted_order())[:size])

        return StreamedGram(self.session.runner, self.plan, matrix, subset)

    def gram(self, seed: int = 0) -> Gram:
        """Return the Gram matrix: stored, and then formed only once, or matrix-free."""
        if self.stored is None:
            assert self.genotypes
            streamed = self.stream(self.genotypes.selection.matrix, seed)
            if not self.store:
                return streamed
            with self.session.monitor.stage("covariance"):
                self.stored = streamed.store()
        return self.stored


def _kinship(session: Session, plan: Plan, cohort: Cohort, selection: Selection, options: Relatedness) -> Kinship:
    if not isinstance(selection.matrix, PackedMatrix):
        raise BigfamError(
            f"{cohort.origin} holds real values, and KING needs genotype calls. "
            "Use --relatives none, fid, correlation or a file."
        )
    with session.monitor.stage("kinship"):
        return find_kinship(session.runner, plan, selection.matrix, options.min_kinship, options.exhaustive)


def open_study(session: Session, given: Input, relatives: Any, options: Mapping[str, Any], budget: Budget) -> Study:
    """`options` holds those of `Filters` and `Relatedness`; `relatives` is as for `read_sources`."""
    filters, relatedness = pick(Filters, options), pick(Relatedness, options)
    runner, monitor = session.runner, session.monitor
    with monitor.stage("reading"):
        cohort = session.reader.open(given)
        check_ids(cohort.samples, cohort.origin)
        kept = listed_samples(runner, cohort, filters)
        sources = read_sources(relatives, cohort.samples, cohort.origin, relatedness, monitor)
    dense = isinstance(cohort.source, RealValues)
    pruning = filters.prune and not dense
    plan = Plan(runner, len(kept), len(cohort.variants), dense, WINDOW_VARIANTS * pruning)
    store = budget(plan)
    with monitor.stage("filters"):
        unpruned = selection = select(runner, cohort, kept, filters)
    if pruning and isinstance(selection.matrix, PackedMatrix):
        with monitor.stage("pruning"):
            variants = cohort.variants.take(selection.rows)
            keep = prune(runner, selection.matrix.calls, variants, filters.prune_r2, filters.prune_kb)
            selection = selection.narrowed(keep, "pruned for LD")
        if len(selection.rows) < 2:
            raise BigfamError(f"{cohort.origin}: pruning leaves one variant. Pass --no-prune, or raise --prune-r2.")
    record = {
        "input": cohort.origin,
        "relatives": sources.names,
        "options": as_record(replace(filters, prune=pruning), relatedness),
        "n_input_samples": len(cohort.samples),
        "n_input_variants": len(cohort.variants),
        "n_unpruned_variants": len(unpruned.rows),
        "n_variants": len(selection.rows),
        "dropped": {reason: count for reason, count in selection.dropped.items() if count},
        "notes": cohort.notes,
    }
    samples, genotypes = cohort.samples.take(kept), Genotypes(cohort, unpruned, selection)
    study = Study(
        session,
        plan,
        samples,
        selection.fitted,
        selection.call_rate,
        Relatives.none(),
        relatedness,
        store,
        genotypes,
        record,
    )
    study.relatives = sources.resolve(
        kept[selection.fitted],
        lambda: _kinship(session, plan, cohort, unpruned, relatedness),
        lambda: correlated_pairs(study.gram()),
    )
    return study


def kinship_study(session: Session, given: Input, options: Mapping[str, Any]) -> Study:
    """Go only as far as KING's pairs."""

    def budget(plan: Plan) -> bool:
        plan.require(0, "Kinship", ", or fewer --threads")
        return False

    return open_study(session, given, "king", {**options, "prune": False, "max_family_size": 2**62}, budget)
