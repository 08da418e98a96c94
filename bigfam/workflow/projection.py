"""The stages of a projection: match new genotypes to a model, then turn plain scores into final ones and groups."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bigfam.arrays import samples_from, variants_from
from bigfam.assignment import Assignment
from bigfam.cohort import Cohort, Samples
from bigfam.engine.calls import Calls
from bigfam.engine.matrix import PackedMatrix
from bigfam.engine.plan import Plan
from bigfam.engine.reader import Input, Request
from bigfam.engine.runner import Runner
from bigfam.engine.scoring import Scorer
from bigfam.engine.session import Session
from bigfam.engine.shared_ids import SharedIds
from bigfam.io.genotypes.filling import ReferenceFilled, with_blocks_joined
from bigfam.io.genotypes.wanted import Tally, Wanted
from bigfam.io.results.columns import check_ids
from bigfam.io.tables.variant_lists import Regions
from bigfam.model import Model
from bigfam.options import Filters
from bigfam.qc import absence, plausibility
from bigfam.qc.matching import ABSENT, Match, match_variants, with_absent
from bigfam.workflow.reading import listed_samples

if TYPE_CHECKING:
    from bigfam.workflow.groups import Reference

_FEW_VARIANTS = 0.25


@dataclass(frozen=True, kw_only=True)
class Matched:
    """New samples, how their variants `match` the model's, and a `scorer` of their plain scores."""

    cohort: Cohort
    match: Match
    scorer: Scorer
    plan: Plan


@dataclass(frozen=True, kw_only=True)
class Scored:
    """`was_fitted` marks the samples that were in the fit, whose scores are not corrected."""

    scores: np.ndarray
    call_rate: np.ndarray
    was_fitted: np.ndarray
    groups: Assignment | None


@dataclass(frozen=True, kw_only=True)
class Placement:
    """What follows the plain scores: `factors` undo the shrinkage of new samples, and a `reference` gives groups."""

    factors: np.ndarray
    shared_ids: SharedIds
    reference: "Reference | None"

    def scored(self, plain: np.ndarray, call_rate: np.ndarray, first: int = 0) -> Scored:
        """The rows are those of the samples from `first` on."""
        was_fitted = self.shared_ids.recognised(first, plain, call_rate)
        return Scored(
            scores=plain * np.where(was_fitted[:, None], 1, self.factors),
            call_rate=call_rate,
            was_fitted=was_fitted,
            groups=self.reference.assign_new(plain, call_rate, was_fitted) if self.reference else None,
        )


def shared_ids(model: Model, samples: Samples) -> SharedIds:
    fitted = np.flatnonzero(model.in_fit)
    return SharedIds.of(
        new=samples,
        fitted=samples_from(model.arrays).take(fitted),
        scores=model["sample_score"][fitted],
        call_rate=model.call_rate_in_fit[fitted],
        noise=np.linalg.norm(model["variant_loading"], axis=0),
    )


def _plan(session: Session, n_samples: int, loadings: np.ndarray, before_packing: bool = False) -> Plan:
    plan = Plan(session.runner, n_samples, len(loadings), before_packing=before_packing)
    plan.require(plan.scoring(loadings.shape[1]), "Projection", reading=False)
    return plan


def _absent_proves_reference(runner: Runner, cohort: Cohort, match: Match, model: Model, tally: Tally) -> bool:
    """Warn of a file that lists only the sites where someone has an alternate allele, and say if that can be mended."""
    mean = model["variant_mean"]
    counted = plausibility.counted_copies(runner, cohort, match) if ABSENT in match.outcomes else None
    if counted is None or not absence.is_ascertained(match, mean, *counted):
        return False
    found = f"{cohort.origin} has only variant sites: it lacks those where all its samples have the reference allele"
    if absence.only_reference_is_absent(match, variants_from(model.arrays), tally, mean, *counted):
        runner.monitor.warn(f"{found}. It covers the model's other sites, so absent ones were taken as the reference.")
        return True
    runner.monitor.warn(
        f"{found}, which moves their scores. If all that it leaves out was sequenced, pass --absent-is-reference. "
        "Otherwise call the model's sites, use a gVCF, or leave out any filter on frequency."
    )
    return False


def match_to_model(
    session: Session, model: Model, inputs: Input, filters: Filters, absent_is_reference: bool
) -> Matched:
    monitor, loadings = session.monitor, model["variant_loading"]
    with monitor.stage("reading"):
        fitting = Wanted(for_fit=True, chr_set=model.summary["options"].get("chr_set"))
        opened, variants = session.reader.open(inputs, fitting), variants_from(model.arrays)
        check_ids(opened.everyone, opened.origin, session.monitor)
        wanted = Wanted(
            model_ids=dict.fromkeys(variants.id[variants.id != "."].tolist()), model_sites=Regions.at(variants)
        )
        kept = listed_samples(opened, filters, monitor)
        if opened.needs_packing:  # which can take hours
            _plan(session, len(kept), loadings, before_packing=True)
        reading = session.reader.read(opened, Request(kept, wanted))
        cohort, mean = reading.cohort, model["variant_mean"]
    with monitor.stage("matching"):
        match = match_variants(variants, cohort.variants, reading.tally, cohort.origin)
        plan = _plan(session, len(kept), loadings)
        runner = replace(session.runner, checkpoints=None)  # these passes are small
        cohort = replace(cohort, source=with_blocks_joined(cohort.packed("projection"), cohort.variants))
        if not absent_is_reference:
            plausibility.refuse_variant_only(runner, cohort, match, mean)
            match = plausibility.without_poorly_imputed(runner, cohort, match, len(loadings))
        if absent_is_reference or _absent_proves_reference(runner, cohort, match, model, reading.tally):
            match = with_absent(match, variants, reading.tally, len(cohort.variants), cohort.origin)
            filled = ReferenceFilled(cohort.packed("projection"), len(cohort.variants), absent_is_reference)
            cohort = replace(cohort, source=filled)
        match = plausibility.check_frequencies(runner, cohort, match, mean)
    if len(match.own) < _FEW_VARIANTS * len(loadings):
        monitor.warn(
            f"{cohort.origin} has only {len(match.own) / len(loadings):.0%} of the model's variants: scores are noisy."
        )
    # Where alleles are swapped, g is 2 − g of the model's.
    weight = np.where(match.swapped, -1, 1) * model["variant_weight"][match.own]
    calls = Calls.of(cohort.packed("projection"), match.rows, np.arange(len(cohort.samples)))
    matrix = PackedMatrix(calls, match.oriented(mean), weight)
    scorer = Scorer.of(matrix, loadings[match.own], loadings, correction=np.ones(loadings.shape[1]))
    return Matched(cohort=cohort, match=match, scorer=scorer, plan=plan)
