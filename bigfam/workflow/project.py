"""Place new samples on a model: the job of `bigfam project`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bigfam.arrays import samples_from, variants_from
from bigfam.cohort import Cohort, Samples
from bigfam.engine.calls import Calls
from bigfam.engine.matrix import PackedMatrix
from bigfam.engine.namesakes import Namesakes
from bigfam.engine.plan import Plan
from bigfam.engine.reader import Input, Request
from bigfam.engine.scoring import Scorer, correction_for
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.genotypes.filling import ReferenceFilled
from bigfam.io.genotypes.wanted import Wanted
from bigfam.io.results.columns import check_ids
from bigfam.io.tables.group_labels import group_labels
from bigfam.io.tables.variant_lists import Regions
from bigfam.model import Model
from bigfam.options import Filters, Grouping
from bigfam.progress import Monitor
from bigfam.qc import plausibility
from bigfam.qc.matching import Match, match_variants, with_absent
from bigfam.workflow.reading import listed_samples

if TYPE_CHECKING:
    from bigfam.workflow.groups import Reference

_FEW_VARIANTS = 0.25


@dataclass(frozen=True)
class Projection:
    """All that scoring needs. The `scorer` gives plain scores, and `factors` undo the shrinkage of new samples."""

    cohort: Cohort
    match: Match
    scorer: Scorer
    plan: Plan
    factors: np.ndarray
    namesakes: Namesakes


def _namesakes(model: Model, samples: Samples) -> Namesakes:
    fitted, noise = np.flatnonzero(model.in_fit), np.linalg.norm(model["variant_loading"], axis=0)
    theirs = samples_from(model.arrays).take(fitted), model["sample_score"][fitted], model["sample_call_rate"][fitted]
    return Namesakes.of(samples, *theirs, noise)


def reference_for(model: Model, grouping: Grouping, monitor: Monitor) -> "tuple[np.ndarray | None, Reference | None]":
    """Return the labels of the model's samples, and what is learnt from them, if there are any."""
    if grouping.labels is None:
        return None, None
    from bigfam.workflow.groups import reference_of  # SciPy's optimisers are slow to import

    with monitor.stage("groups"):
        labels = group_labels(grouping, samples_from(model.arrays), monitor)
        return labels, reference_of(model, labels, grouping, monitor)


def prepare_projection(
    session: Session, model: Model, inputs: Input, correction: bool, filters: Filters, absent_is_reference: bool
) -> Projection:
    if "variant_loading" not in model:
        raise BigfamError(
            f"The model was fitted on the saved covariance {model.summary['input']}, so it has no loadings. "
            "Run bigfam pca on the genotypes to score new samples."
        )
    monitor, loadings = session.monitor, model["variant_loading"]
    with monitor.stage("reading"):
        fitting = Wanted(for_fit=True, chr_set=model.summary["options"].get("chr_set"))
        opened, own = session.reader.open(inputs, fitting), variants_from(model.arrays)
        check_ids(opened.everyone, opened.origin, session.monitor)
        wanted = Wanted(model_ids=dict.fromkeys(own.id[own.id != "."].tolist()), model_sites=Regions.at(own))
        reading = session.reader.read(opened, Request(listed_samples(opened, filters, monitor), wanted))
        cohort, mean = reading.cohort, model["variant_mean"]
        source = cohort.packed("projection")
    with monitor.stage("matching"):
        match = match_variants(own, cohort.variants, reading.tally, cohort.origin)
        plan = Plan(session.runner, len(cohort.samples), len(loadings))
        plan.require(plan.scoring(loadings.shape[1]), "Projection", reading=False)
        runner = replace(session.runner, checkpoints=None)  # these passes are small
        if absent_is_reference:
            match = with_absent(match, own, reading.tally, len(cohort.variants), cohort.origin)
            cohort = replace(cohort, source=(source := ReferenceFilled(source, len(cohort.variants))))
        else:
            plausibility.refuse_variant_only(runner, cohort, match, mean)
            match = plausibility.without_poorly_imputed(runner, cohort, match, len(loadings))
        match = plausibility.check_frequencies(runner, cohort, match, mean)
    if len(match.own) < _FEW_VARIANTS * len(loadings):
        monitor.warn(
            f"{cohort.origin} has only {len(match.own) / len(loadings):.0%} of the model's variants: scores are noisy."
        )
    # Where alleles are swapped, g is 2 − g of the model's.
    weight = np.where(match.swapped, -1, 1) * model["variant_weight"][match.own]
    matrix = PackedMatrix(Calls.of(source, match.rows, np.arange(len(cohort.samples))), match.oriented(mean), weight)
    scorer = Scorer.of(matrix, loadings[match.own], loadings, plain := np.ones(loadings.shape[1]))
    factors = correction_for(model["component_shrinkage"]) if correction else plain
    return Projection(cohort, match, scorer, plan, factors, _namesakes(model, cohort.samples))
