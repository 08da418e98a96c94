"""The stages of `project` before and after its pass over the new genotypes.

A *model* is the result of `bigfam pca`. Its *fitted* samples are those that passed --mind in that run. It
standardises a call as (call − `variant_mean`) × `variant_weight`, where the weight is 1 / standard deviation.

1. `match_to_model` reads the new samples, matches their variants to the model's, and prepares a `Scorer`.
2. The scorer (engine/matrix/scoring.py) makes the pass. It gives *plain scores*: the projections on the loadings, by
   least squares on the variants at which each sample has a call.
3. `ScoreFinisher` corrects those for shrinkage, and assigns the samples to the groups, such as populations, that
   --labels gives for the model's samples.

*Shrinkage*: a sample of the fit helped to define the components and a new sample did not, so a new sample's plain
scores lie nearer to zero than those of a fitted sample of the same ancestry (Lee, Zou and Wright 2010).
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bigfam.data.arrays import samples_from, variants_from
from bigfam.data.assignment import Assignment
from bigfam.data.cohort import Cohort, Samples
from bigfam.data.model import Model
from bigfam.engine.execution.plan import MemoryPlan, limit_threads
from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.scoring import Scorer
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.engine.reading.inputs import Input
from bigfam.engine.reading.reader import OpenInput, Reading, ReadRequest
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.identity.shared_ids import SharedIds
from bigfam.io.genotypes.decoding.variant_request import VariantRequest
from bigfam.io.results.columns import check_ids
from bigfam.io.stores.model import read_model
from bigfam.options import Filters
from bigfam.qc.new_samples.harmonise import ModelVariants, harmonise
from bigfam.qc.new_samples.matching import Match
from bigfam.utils.warning_codes import WarningCode
from bigfam.workflow.select.reading import kept_samples

if TYPE_CHECKING:
    from bigfam.groups.reference import Reference

# Warn if the new genotypes have less than this fraction of the model's variants. The noise of a score grows as one
# over the root of the fraction, so at this value it has doubled. Chosen by judgement.
_LOW_MATCHED_FRACTION = 0.25
# The new genotypes must have enough of the model's variants for the standard error of a score on the first component to
# be at most this share of the scores' standard deviation. Chosen by judgement.
_MAX_RELATIVE_ERROR = 0.2


@dataclass(frozen=True, kw_only=True)
class MatchedCohort:
    """New samples that are ready to be scored."""

    # The new samples, with their variants and calls.
    cohort: Cohort
    # Which of the model's variants the cohort has, and at which of them its alleles are the other way round.
    match: Match
    # The genome build of the new genotypes, if the model is a built-in panel.
    build: str | None
    # All that was read, of which `cohort` may have further rows for variants that the file omits.
    reading: Reading
    # Computes the plain scores, within the memory that `plan` allows.
    scorer: Scorer
    plan: MemoryPlan


@dataclass(frozen=True, kw_only=True)
class FinalScores:
    """The result of `project` for some or all of the new samples."""

    # (samples, components), NaN for a sample with too few calls.
    scores: np.ndarray
    # (samples,): the fraction of the model's variants that each sample has a call at.
    call_rate: np.ndarray
    # (samples,): whether the sample was in the fit too. Its scores then did not shrink, and are not corrected.
    was_fitted: np.ndarray
    # Each sample's assignment to the labelled groups, if labels were given.
    groups: Assignment | None


@dataclass(frozen=True, kw_only=True)
class ScoreFinisher:
    """Turns plain scores into final scores and groups. It works on any range of consecutive new samples."""

    # (components,): the multipliers that undo shrinkage; 1 for a component whose eigenvalue is not significantly above
    # those of noise, and for all with --no-correction.
    correction_factors: np.ndarray
    # The new samples that have the ID of a fitted sample, and so may have been in the fit. One is `recognised` as that
    # sample if its plain scores also match the stored scores.
    shared_ids: SharedIds
    # The classifier that was trained on the model's labelled samples, if labels were given.
    reference: "Reference | None"

    def finish(self, plain_scores: np.ndarray, call_rate: np.ndarray, first: int = 0) -> FinalScores:
        """Return the final scores of the new samples from index `first` on, given their plain scores."""
        was_fitted = self.shared_ids.recognised(first, plain_scores, call_rate)
        return FinalScores(
            scores=plain_scores * np.where(was_fitted[:, None], 1, self.correction_factors),
            call_rate=call_rate,
            was_fitted=was_fitted,
            groups=self.reference.assign_new(plain_scores, call_rate, was_fitted) if self.reference else None,
        )


def find_shared_ids(model: Model, new_samples: Samples) -> SharedIds:
    """Find the new samples that have the ID of a sample of the fit, with the scores that would confirm the identity."""
    fitted_rows = np.flatnonzero(model.in_fit)
    shared_ids = SharedIds.of(
        new_samples,
        samples_from(model.arrays).take(fitted_rows),
        model["sample_score"][fitted_rows],
        model.call_rate_in_fit[fitted_rows],
        # The genotypes are standardised, so the Euclidean norm of a component's loadings is about the standard
        # deviation of its scores within a population.
        np.linalg.norm(model["variant_loading"], axis=0),
    )
    return replace(shared_ids, panel_scores=model["sample_score"][fitted_rows]) if model.summary.panel else shared_ids


def _plan_memory(session: Session, n_samples: int, loadings: np.ndarray, before_packing: bool = False) -> MemoryPlan:
    """Return the memory plan for scoring. Raise an error if scoring does not fit in memory.

    With `before_packing`, the input is still to be decoded, so the error asks for some more memory, which decoding
    will use. `reading=False` leaves out what `pca` needs to read genotypes for its filters and for kinship.
    """
    plan = MemoryPlan(session.runner, n_samples, len(loadings), before_packing=before_packing)
    k = loadings.shape[1]
    limit_threads(session.runner, plan, lambda p: p.require(p.scoring_bytes(k), "Projection", reading=False))
    return plan


def model_with_loadings(model: Model | str) -> Model:
    """Return a model, read from its store if need be. Refuse one that was fitted on a covariance, without loadings."""
    model = read_model(model, for_scoring=True) if isinstance(model, str) else model
    if "variant_loading" not in model:
        raise BigfamError(
            f"The model was fitted on the saved covariance {model.summary.input}, so it has no loadings. "
            "Run bigfam pca on the genotypes to score new samples."
        )
    return model


def _model_variants(model: Model) -> ModelVariants:
    """Return the model's variants, with the number of them that a useful score needs.

    Among n samples, a component with the eigenvalue λ explains a share λ/n of a variant's variance, of which the part
    up to the noise edge may be chance. The relative error of a score from m variants is 1 / √(m × that share).
    """
    share = (model["component_eigenvalue"][0] - model.fit.noise_edge) / model.summary.n_fitted
    n_for_precision = 1 / (share * _MAX_RELATIVE_ERROR**2) if share > 0 else np.inf
    return ModelVariants(variants_from(model.arrays), model["variant_mean"], n_for_precision, model.variants_by_build)


def open_new_samples(session: Session, model: Model, inputs: Input, filters: Filters) -> tuple[OpenInput, np.ndarray]:
    """Read the new samples' IDs. Return the input, and the indexes of the samples that --keep and --remove leave."""
    with session.monitor.stage("reading"):
        # `for_fit` drops the variants that no fit uses: those off the autosomes, and those with a negative position.
        opened = session.reader.open(inputs, VariantRequest(for_fit=True, chr_set=model.summary.options["chr_set"]))
        check_ids(opened.all_samples, opened.origin, session.monitor)  # refuses IDs that would break an output table
        return opened, kept_samples(opened.all_samples, opened.origin, filters, session.monitor)


def match_to_model(
    session: Session, model: Model, opened: OpenInput, kept: np.ndarray, sex_filters: Filters | None = None
) -> MatchedCohort:
    """Read the new samples at the indexes `kept`, at the model's variants, and prepare to score them.

    Given `sex_filters`, chromosomes X and Y are read too, under the numbers that their --chr-set implies.
    """
    monitor, loadings, means = session.monitor, model["variant_loading"], model["variant_mean"]
    model_variants = _model_variants(model)
    with monitor.stage("reading"):
        if opened.needs_packing:  # Decoding an input such as a VCF can take hours, so check the memory first.
            _plan_memory(session, len(kept), loadings, before_packing=True)
        request = model_variants.request()
        if sex_filters:
            request = replace(request, with_sex=True, chr_set=sex_filters.chr_set)
        reading = session.reader.read(opened, ReadRequest(kept, request))
    with monitor.stage("matching"):
        plan = _plan_memory(session, len(kept), loadings)
        harmonised = harmonise(session.runner, reading, model_variants)
    cohort, match = harmonised.cohort, harmonised.match
    if (matched_fraction := len(match.model_rows) / len(loadings)) < _LOW_MATCHED_FRACTION:
        monitor.warn(
            WarningCode.FEW_MODEL_VARIANTS,
            f"{cohort.origin} has only {matched_fraction:.0%} of the model's variants: scores are noisy.",
        )
    # Where the alleles are swapped, the cohort's count g is 2 − g in the model's terms. Centring on the mean of the
    # cohort's allele and negating the weight gives the same standardised value.
    weights = np.where(match.swapped, -1, 1) * model["variant_weight"][match.model_rows]
    # "projection" names the purpose in the error that `packed` raises for an input of real values.
    calls = Calls.of(cohort.packed("projection"), match.new_rows, np.arange(len(cohort.samples)))
    matrix = PackedMatrix(calls, match.oriented_means(means), weights)
    # The scorer takes the matched variants' loadings, all the loadings, and the correction factors. Those are 1,
    # because the plain scores are needed to recognise the samples of the fit.
    scorer = Scorer.of(matrix, loadings[match.model_rows], loadings, np.ones(loadings.shape[1]))
    return MatchedCohort(
        cohort=cohort, match=match, build=harmonised.build, reading=harmonised.reading, scorer=scorer, plan=plan
    )
