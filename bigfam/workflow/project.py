"""Place new samples on a model: the job of `bigfam project`."""

from dataclasses import dataclass

import numpy as np

from bigfam.arrays import variants_from
from bigfam.cohort import Cohort, Samples
from bigfam.engine.calls import Calls
from bigfam.engine.matrix import PackedMatrix
from bigfam.engine.plan import Plan
from bigfam.engine.reader import Input, Request
from bigfam.engine.scoring import Scorer, correction_for
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.genotypes.wanted import Wanted
from bigfam.io.results.columns import check_ids
from bigfam.io.tables.variant_lists import Regions
from bigfam.model import Model
from bigfam.options import Filters
from bigfam.qc.matching import Match, match_variants
from bigfam.workflow.reading import listed_samples

_FEW_VARIANTS = 0.25


@dataclass(frozen=True)
class Projection:
    """All that scoring needs; no call has been read yet."""

    cohort: Cohort
    samples: Samples
    match: Match
    scorer: Scorer
    plan: Plan


def prepare_projection(session: Session, model: Model, inputs: Input, correction: bool, filters: Filters) -> Projection:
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
        cohort, kept = reading.cohort, np.arange(len(reading.cohort.samples))
        source = cohort.packed("projection")
    with monitor.stage("matching"):
        match = match_variants(own, cohort.variants, reading.tally, cohort.origin)
    if len(match.own) < _FEW_VARIANTS * len(loadings):
        monitor.warn(
            f"{cohort.origin} has only {len(match.own) / len(loadings):.0%} of the model's variants: scores are noisy."
        )
    plan = Plan(session.runner, len(kept), len(loadings))
    plan.require(plan.scoring(loadings.shape[1]), "Projection", reading=False)
    mean, weight = model["variant_mean"][match.own], model["variant_weight"][match.own]
    # Where alleles are swapped, g is 2 − g of the model's.
    mean, weight = np.where(match.swapped, 2 - mean, mean), np.where(match.swapped, -weight, weight)
    matrix = PackedMatrix(Calls.of(source, match.rows, kept), mean, weight)
    factors = correction_for(model["component_shrinkage"]) if correction else np.ones(loadings.shape[1])
    scorer = Scorer.of(matrix, loadings[match.own], loadings, factors)
    return Projection(cohort, cohort.samples, match, scorer, plan)
