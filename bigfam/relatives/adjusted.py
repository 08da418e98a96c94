"""Find relatives by kinship that is adjusted for ancestry. This is the default method, `--relatives adjusted`.

`KinshipSearch.run` takes these steps:

1. Find candidate pairs, those that may be related, without any knowledge of ancestry: in a large cohort by a search for
   shared segments (`search.candidates`), and in a small one or with --exhaustive by KING-robust kinship.
2. Choose training samples that KING-robust finds unrelated, fit principal components to them (`kinship.ancestry`), and
   predict every sample's individual-specific allele frequencies from those components. With --panel, a reference panel
   gives the frequencies instead (`kinship.panel`).
3. Screen for further candidate pairs with those frequencies (`search.adjusted_screen`). A screen tests pairs on a
   growing subset of the variants, and stops early for those that are clearly unrelated.
4. Measure each candidate pair by PC-Relate and by KING-robust. If either is high enough, also estimate the pair's
   segments that are identical by descent.
5. Decide from these three which pairs are related, and how (`kinship.classify`).

Ancestry is fitted only once, unless samples at low depth have shaped it (`kinship.low_depth`). Step 5 allows for what
that fit gets wrong.

After a search for shared segments, step 3 screens only the pairs of the hubs, the samples that pass that search with
too many others for it to find their relatives, and those of a random subset of the samples, to audit the search
(`search.audit`). If it missed too many of the relatives found in that way, a more sensitive search is made and audited
or, where that fails too, step 3 screens every pair. The run starts again with KING-robust only if the search cannot be
audited, or missed first-degree relatives, on which step 2 depends.

A `Kinship` holds pairs, each sample's number of *divergent* pairs (KING-robust below minus the threshold; None if they
were not counted), and optionally a function that measures further pairs. A `Background` holds the samples' statistics
and the precision of kinship; its `tolerance` is the largest difference that is put down to sampling error.
KING-robust's standard error is taken to be `KING_RELATIVE_ERROR` times PC-Relate's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bigfam.data.cohort import Samples, Variants
from bigfam.data.pairs import Estimator, Pairs
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.options import SMALL_COHORT_SAMPLES, Relatedness
from bigfam.relatives.kinship import king, pcrelate
from bigfam.relatives.kinship.ancestry import (
    AncestryComponents,
    choose_training_samples,
    fit_ancestry,
    thin_training_samples,
)
from bigfam.relatives.kinship.background import Background
from bigfam.relatives.kinship.classify import ClassifiedPairs, classify_pairs
from bigfam.relatives.kinship.ibd import estimate_segments
from bigfam.relatives.kinship.king import Kinship
from bigfam.relatives.kinship.low_depth import may_have_dropout, shape_a_component
from bigfam.relatives.kinship.noise import KING_RELATIVE_ERROR, kinship_noise, null_threshold
from bigfam.relatives.kinship.panel import PanelFrequencies
from bigfam.relatives.kinship.pcrelate import Frequencies, SmallSampleCorrection
from bigfam.relatives.kinship.sample_statistics import SampleStatistics
from bigfam.relatives.search import screen
from bigfam.relatives.search.adjusted_screen import screen_adjusted
from bigfam.relatives.search.audit import Audit, SegmentSearchError, audit_search
from bigfam.relatives.search.candidates import Candidates, SegmentSearch
from bigfam.relatives.search.thinning import evenly_spaced, thinned

# A pair keeps one of its samples out of the training set only if its kinship is this many of KING-robust's standard
# errors above 0. Chosen by judgement: with fewer, chance pairs would empty the training set where variants are few.
_TRAINING_STANDARD_ERRORS = 5
# The audit counts only the pairs that are this many of KING-robust's standard errors above the search threshold. Chosen
# by judgement: a pair nearer to the threshold may be there by chance, and then has no segments to be found by.
_AUDIT_STANDARD_ERRORS = 3
# The screen allows for the largest possible small-sample correction, about the samples' leverage, while that is below
# this share of the kinship threshold. Chosen by judgement: few unrelated pairs then pass.
_MAX_IGNORED_LEVERAGE = 0.1

# How the pairs were found, for the run's summary. `SearchSummary` in `data/summary.py` describes the keys.
SearchFacts = dict[str, Any]


@dataclass(frozen=True)
class UserAncestry:
    """What the user supplied in place of step 2, for the samples that passed the filters. None means "compute it".

    `scores` is (samples, components), from `--scores`. `training` is a mask of the training samples, from `--training`.
    `panel` has the allele frequencies themselves, from `--panel`.
    """

    scores: np.ndarray | None = None
    training: np.ndarray | None = None
    panel: PanelFrequencies | None = None


@dataclass(frozen=True)
class Ancestry:
    """The result of step 2: the principal components, and the allele frequencies that they predict.

    `components` has scores on all the components above the noise (`significant_scores`) and on those that kinship is
    adjusted for (`ancestry_scores`). Its `covers_common_ancestry` is False if they may miss a common ancestry.
    `frequencies.basis` holds the regressors that predict the frequencies, with one row for each sample.

    `extra_pairs` are related pairs that were found while choosing the training samples and are not among the candidate
    pairs. Only `relate --against` has any. They are measured too, as PC-Relate's correction for a small training set
    depends on them. `may_have_dropout` is a mask of the samples that seem to be at low depth (`kinship.low_depth`).
    """

    components: AncestryComponents
    frequencies: Frequencies
    extra_pairs: Pairs = field(default_factory=Pairs.of)
    may_have_dropout: np.ndarray | None = None

    def samples(self, index: np.ndarray) -> "Ancestry":
        """Return what measuring the pairs of some samples needs. They must include the training samples."""
        has_dropout = None if self.may_have_dropout is None else self.may_have_dropout[index]
        return Ancestry(self.components, self.frequencies.samples(index), may_have_dropout=has_dropout)


@dataclass(frozen=True)
class AdjustedKinship:
    """The result of `KinshipSearch.run`.

    Attributes
    ----------
    classified
        The related pairs with their relationships, and the warnings about them.
    kinship
        The same pairs, with a function that measures any further pair.
    king
        The measured pairs that KING-robust alone would call related, for the `.kin0` file.
    statistics
        Each sample's inbreeding coefficient, and its heterozygosity as a ratio to that expected for its ancestry.
    ancestry_share
        For each sample, roughly the share that it makes up of all the samples of its ancestry. `families.grouping`
        treats a connected group of relatives whose shares add up to over 1/2 as a population and not as a family.
    provisional_scores
        (samples, components) scores from step 2, from which the solver of the final PCA starts.
    search
        How the pairs were found, and the outcome of the audit, for the run's summary.
    """

    classified: ClassifiedPairs
    kinship: Kinship
    king: Kinship
    statistics: SampleStatistics
    ancestry_share: np.ndarray
    provisional_scores: np.ndarray
    search: SearchFacts


def _measure_further_pairs(
    runner: Runner,
    frequencies: Frequencies,
    sample_sums: np.ndarray,
    correction: SmallSampleCorrection,
    background: Background | None,
    index: np.ndarray,
) -> Pairs:
    """Estimate the kinship of (pairs, 2) sample indexes after the search, for the pedigree check or the sparse GRM.

    Their segments are not estimated. `sample_sums` are PC-Relate's sums for single samples, from the search. Given a
    `background`, the kinship is lowered for ancestry that the two samples share and the components lack, and in a small
    cohort it is KING-robust, but at least 0.
    """
    if not len(index):
        return Pairs.of()
    pairs = pcrelate.estimate_pairs(pcrelate.measure_sums(runner, frequencies, index, sample_sums), correction)
    if background is None:
        return pairs
    lowered = background.lowered_kinship(pairs)
    estimator = pairs.estimator.copy()
    estimator[lowered < pairs.kinship] = Estimator.PCRELATE_LOWERED
    by_king = background.lacks_frequencies(pairs)
    estimator[by_king] = Estimator.KING
    return replace(pairs, kinship=np.where(by_king, np.fmax(pairs.king, 0), lowered), estimator=estimator)


@dataclass(frozen=True)
class KinshipSearch:
    """One search for relatives among the samples that passed the filters.

    Attributes
    ----------
    plan
        The memory limit, and the sizes of tasks that fit in it.
    matrix, variants
        The calls at all the filtered variants, from which kinship is estimated.
    pruned, pruned_variants
        The calls at the LD-pruned variants, to which the principal components are fitted.
    options
        The options on relatedness, of which `min_kinship` and `exhaustive` are used.
    user_ancestry
        The scores and training samples that the user supplied, if any.
    first_new
        Pairs of two samples with indexes below this are not searched: the existing cohort of `relate --against`.
    """

    runner: Runner
    plan: MemoryPlan
    samples: Samples
    matrix: PackedMatrix
    variants: Variants
    pruned: PackedMatrix
    pruned_variants: Variants
    options: Relatedness
    user_ancestry: UserAncestry
    first_new: int = 0

    @cached_property
    def _standard_error(self) -> float:
        """The standard error of PC-Relate's kinship for unrelated samples."""
        return kinship_noise(self.runner, self.matrix, self.variants, self.samples)

    @cached_property
    def _sample_moments(self) -> np.ndarray:
        """The (moments, samples) table of per-sample means, such as heterozygosity, that the screens need."""
        return screen.sample_moments(self.runner, thinned(self.matrix))

    @property
    def _thinned_variants(self) -> Variants:
        """The variants of `thinned(self.matrix)`."""
        return self.variants.take(evenly_spaced(len(self.variants)))

    @property
    def _is_small_cohort(self) -> bool:
        """Whether the allele frequencies rest on too few samples for PC-Relate. Those that the user asks for do not."""
        is_chosen_by_user = any(value is not None for value in vars(self.user_ancestry).values())
        return len(self.samples) <= SMALL_COHORT_SAMPLES and not is_chosen_by_user

    @property
    def _segment_search(self) -> SegmentSearch:
        return SegmentSearch(self.runner, self.plan, self.matrix, self.samples, self._sample_moments, self.first_new)

    @property
    def _training_threshold(self) -> float:
        """The kinship from which two samples cannot both be training samples. `--min-kinship` does not change it."""
        default_threshold = Relatedness.min_kinship
        return max(default_threshold, _TRAINING_STANDARD_ERRORS * KING_RELATIVE_ERROR * self._standard_error)

    @property
    def _search_threshold(self) -> float:
        """The lowest kinship that the search must find, either to list the pair or to choose the training samples."""
        lowest_listed = self.options.min_kinship
        if lowest_listed > 0 and self.user_ancestry.scores is None:
            # A pair is not listed if unrelated samples can reach its kinship by chance.
            lowest_listed = max(lowest_listed, null_threshold(self._standard_error, len(self.samples)))
        return min(lowest_listed, self._training_threshold)

    @property
    def _audit_threshold(self) -> float:
        """The lowest kinship at which a pair that the audit finds counts as missed by the segment search."""
        return self._search_threshold + _AUDIT_STANDARD_ERRORS * KING_RELATIVE_ERROR * self._standard_error

    def _fit_ancestry(self, candidates: Candidates) -> Ancestry:
        """Step 2: choose the training samples, and fit the components and the allele frequencies to them."""
        if panel := self.user_ancestry.panel:
            panel_scores = panel.frequencies.basis[:, 1:]
            # All the samples may be of a population that the panel lacks.
            components = AncestryComponents(panel_scores, panel_scores, covers_common_ancestry=False)
            return Ancestry(components, panel.frequencies)
        runner, plan = self.runner, self.plan
        training, scores = self.user_ancestry.training, self.user_ancestry.scores
        if training is None:
            related_pairs = candidates.by_king.pairs.above(self._training_threshold)
            # `thinned` takes an evenly spaced subset of the variants.
            training = choose_training_samples(
                runner,
                plan,
                thinned(self.matrix),
                self._thinned_variants,
                self.samples,
                self._sample_moments,
                related_pairs,
            )
            training[candidates.hubs] = False  # their relatives are not known yet
        if scores is None:
            components = fit_ancestry(runner, plan, self.pruned, self.pruned_variants, self.samples, training)
            if self.user_ancestry.training is None:
                training = thin_training_samples(self.samples, components.ancestry_scores, training)
        else:
            components = AncestryComponents(scores, scores)
        return Ancestry(components, Frequencies.fit(runner, self.matrix, components.ancestry_scores, training))

    def _fit_ancestry_at_full_depth(self, candidates: Candidates) -> tuple[Candidates, Ancestry]:
        """Take step 2, and treat a minority of samples at low depth as hubs, as step 1 misses their relatives too."""
        ancestry, is_small = self._fit_ancestry(candidates), len(self.samples) <= SMALL_COHORT_SAMPLES
        has_dropout = may_have_dropout(ancestry.frequencies, self._sample_moments, all_may_have_it=is_small)
        if has_dropout.mean() < 0.5:
            candidates = replace(candidates, hubs=np.union1d(candidates.hubs, np.flatnonzero(has_dropout)))
            if not is_small and shape_a_component(ancestry.frequencies, np.flatnonzero(has_dropout)):
                ancestry = self._fit_ancestry(candidates)
        return candidates, replace(ancestry, may_have_dropout=has_dropout)

    def _measure_few(self, ancestry: Ancestry, index: np.ndarray) -> Pairs:
        """Return the related pairs among a few (pairs, 2) sample indexes, with the kinship of steps 4 and 5.

        PC-Relate on a subset of the variants comes first, and usually leaves no pair to be measured on all of them.
        """
        frequencies, variants = ancestry.frequencies, evenly_spaced(self.matrix.n_variants)
        samples, positions = np.unique(index, return_inverse=True)
        few = replace(frequencies, calls=frequencies.calls.variants(variants), slopes=frequencies.slopes[variants])
        sums = pcrelate.measure_sums(self.runner, few.samples(samples), positions.reshape(-1, 2))
        pairs = pcrelate.estimate_pairs(sums, SmallSampleCorrection.none(len(samples))).above(self._search_threshold)
        if not len(pairs):
            return Pairs.of()
        index = samples[pairs.index]
        samples = np.union1d(np.flatnonzero(frequencies.training), index)
        measured = KinshipSearch._measure_and_classify(self, ancestry.samples(samples), np.searchsorted(samples, index))
        return measured.classified.pairs.renumbered(samples)

    def _audit(self, candidates: Candidates, ancestry: Ancestry) -> tuple[np.ndarray, Audit]:
        """Audit a search for segments. Return the (pairs, 2) sample indexes that the screen left, and the outcome."""
        assert candidates.audited
        runner, threshold, (rows, samples, margin) = self.runner, self._audit_threshold, candidates.audited
        subset = self.matrix.samples(samples), self._sample_moments[:, samples], ancestry.frequencies.samples(samples)
        rows = np.searchsorted(samples, rows)
        screened = samples[screen_adjusted(runner, self.plan, *subset, threshold, rows, margin=margin)]
        without_hubs, found = screened[~np.isin(screened, candidates.hubs).any(axis=1)], candidates.by_king.pairs
        return screened, audit_search(
            found, without_hubs, len(samples), threshold, partial(self._measure_few, ancestry)
        )

    def _screen(self, frequencies: Frequencies) -> Callable[..., np.ndarray]:
        """Return `screen_adjusted` for the whole cohort, as a function of its arguments from `threshold` on."""
        return partial(screen_adjusted, self.runner, self.plan, self.matrix, self._sample_moments, frequencies)

    def _screen_all(self, candidates: Candidates, frequencies: Frequencies) -> list[np.ndarray]:
        """Screen every pair, and return the candidates as arrays of (pairs, 2) sample indexes.

        The screen must allow for the correction for a small training set. That depends only on the pairs with a
        training sample. So where the training samples are few, their pairs are measured first, to get it exactly.
        """
        runner, threshold, screen_pairs = self.runner, self._search_threshold, self._screen(frequencies)
        is_correction_large = np.median(frequencies.leverage) > _MAX_IGNORED_LEVERAGE * threshold
        is_mostly_related = 0 < frequencies.training.mean() < 0.5
        if not (is_correction_large and is_mostly_related) or self.first_new or self.user_ancestry.scores is not None:
            return [screen_pairs(threshold, first_new=self.first_new)]
        with_training = screen_pairs(threshold, np.flatnonzero(frequencies.training))
        by_king = candidates.by_king.pairs.index
        index = np.concatenate([with_training, by_king[frequencies.training[by_king].any(axis=1)]])
        sums = pcrelate.measure_sums(runner, frequencies, index)
        correction = SmallSampleCorrection.fit(frequencies, sums, self._training_threshold)
        return [with_training, screen_pairs(threshold, correction=correction)]

    def _screen_adjusted(self, candidates: Candidates, ancestry: Ancestry) -> tuple[list[np.ndarray], SearchFacts]:
        """Step 3: return further candidate pairs, as arrays of (pairs, 2) sample indexes, and how they were found.

        After a search by KING-robust every pair is screened. After a search for segments, only the pairs of the audited
        samples and of the hubs are, unless the audit fails and a second search cannot repair that.
        """
        if len(self.samples) <= SMALL_COHORT_SAMPLES:  # measuring every pair is as quick as screening it
            return [np.column_stack(np.tril_indices(len(self.samples), -1))], {"by": "screen"}
        if candidates.design is None:
            return self._screen_all(candidates, ancestry.frequencies), {"by": "screen"}

        screened, audit = self._audit(candidates, ancestry)
        indexes, hubs, how_found = [screened], candidates.hubs, {}
        if not audit.has_passed and (second := self._segment_search.repeat(candidates, audit)):
            how_found, hubs = {"missed_at_first": len(audit.missed)}, np.union1d(hubs, second.hubs)
            second = replace(second, hubs=hubs)
            screened, audit = self._audit(second, ancestry)
            indexes += [second.by_king.pairs.index, screened]
        if not audit.has_passed:
            return self._screen_all(candidates, ancestry.frequencies), {"by": "screen", "reason": audit.failure}

        # A new hub is screened against all samples, and a hub of the existing cohort against the new samples only.
        for some_hubs, first_partner in (
            (hubs[hubs >= self.first_new], 0),
            (hubs[hubs < self.first_new], self.first_new),
        ):
            if len(some_hubs):
                indexes.append(self._screen(ancestry.frequencies)(self._search_threshold, some_hubs, first_partner))
        return indexes, {"by": "segments", **how_found, **audit.summary(), "screened_samples": len(hubs)}

    def _measure_and_classify(self, ancestry: Ancestry, index: np.ndarray) -> AdjustedKinship:
        """Steps 4 and 5, for candidate pairs as (pairs, 2) indexes among the samples of `ancestry.frequencies`."""
        runner, threshold = self.runner, self.options.min_kinship
        components, frequencies = ancestry.components, ancestry.frequencies
        # With the user's own scores, the results are those of GENESIS: PC-Relate without any correction.
        pcrelate_only = self.user_ancestry.scores is not None

        sums = pcrelate.measure_sums(runner, frequencies, index)
        if pcrelate_only:
            correction = SmallSampleCorrection.none(len(frequencies.basis))
        else:
            correction = SmallSampleCorrection.fit(frequencies, sums, self._training_threshold)
        measured_pairs = pcrelate.estimate_pairs(sums, correction)
        background = Background(
            heterozygosity=pcrelate.heterozygosity(sums, correction),
            inbreeding=pcrelate.inbreeding(sums, correction),
            leverage=frequencies.leverage,
            standard_error=self._standard_error,
            n_variants=self.matrix.n_variants,
            covers_common_ancestry=components.covers_common_ancestry,
            n_cohort_samples=len(self.samples),
            is_small_cohort=self._is_small_cohort,
            expected_king=frequencies.expected_king if self.user_ancestry.panel else None,
            may_have_dropout=ancestry.may_have_dropout,
        )

        # A pair that only KING-robust finds related may be from a family that has a component of its own. Adjusting for
        # that component removes the family's kinship from PC-Relate.
        # In a small cohort, both can miss admixed relatives whom the segments show.
        is_close = np.fmax(measured_pairs.kinship, measured_pairs.king) >= self._search_threshold
        pairs = measured_pairs.take(is_close | self._is_small_cohort)
        matrix = replace(self.matrix, calls=frequencies.calls)
        segments = estimate_segments(runner, matrix, self.variants, pairs, background.is_mostly_inbred)
        classified = classify_pairs(pairs, segments, background, threshold, pcrelate_only)

        measure = partial(
            _measure_further_pairs,
            runner,
            frequencies,
            sums.by_sample,
            correction,
            None if pcrelate_only else background,
        )
        n_measured, panel = len(frequencies.basis), self.user_ancestry.panel
        return AdjustedKinship(
            classified=classified,
            kinship=Kinship(classified.pairs, None, measure),
            king=Kinship(measured_pairs.as_king().above(threshold), None),
            statistics=SampleStatistics(
                frequencies=frequencies,
                heterozygosity=background.heterozygosity,
                inbreeding=background.inbreeding,
                related=classified.pairs.above(background.tolerance),
                measured=np.arange(n_measured),
                n_samples=n_measured,
                panel_basis=panel.panel_basis if panel else None,
            ),
            # The first term, a training sample's share of the components' sums of squares, is for an ancestry that has
            # a component. The second, the mean bias removed from the sample's pairs, is for one that has none.
            ancestry_share=np.maximum(frequencies.component_share, classified.ancestry_bias),
            provisional_scores=components.significant_scores,
            search={
                "components": components.ancestry_scores.shape[1],
                "training_samples": int(frequencies.training.sum()),
                "measured_pairs": len(measured_pairs),
                "pairs_with_segments": int(np.isfinite(classified.pairs.ibd1).sum()),
            }
            | ({"small_cohort": True} if self._is_small_cohort else {})
            | ({"training_samples": len(panel.panel_basis), **panel.facts} if panel else {}),
        )

    def _run_from(self, candidates: Candidates) -> AdjustedKinship:
        """Take steps 2 to 5 from the candidate pairs of step 1. The audit can raise `SegmentSearchError`."""
        with self.runner.monitor.stage("ancestry"):
            candidates, ancestry = self._fit_ancestry_at_full_depth(candidates)
        with self.runner.monitor.stage("adjustment"):
            further_candidates, how_found = self._screen_adjusted(candidates, ancestry)
            index = np.concatenate([candidates.by_king.pairs.index, *further_candidates])
            result = self._measure_and_classify(ancestry, index)
        return replace(
            result,
            kinship=replace(result.kinship, divergent=candidates.by_king.divergent),
            king=replace(candidates.by_king, pairs=result.king.pairs),
            search=how_found | result.search,
        )

    def run(self) -> AdjustedKinship:
        """Find the related pairs. If the search for segments is tried and fails, the summary says why."""
        runner, plan, exhaustive = self.runner, self.plan, self.options.exhaustive
        fallback_reason = {}
        if not (exhaustive or king.is_small(self.matrix)):
            try:
                return self._run_from(self._segment_search.candidates(self.variants, self._search_threshold))
            except SegmentSearchError as error:
                fallback_reason = {"reason": str(error)}
        with runner.monitor.stage("kinship"):
            king_threshold = min(self.options.min_kinship, self._training_threshold)
            by_king = king.find_kinship(runner, plan, self.matrix, king_threshold, exhaustive, self.first_new)
        result = self._run_from(Candidates(by_king))
        return replace(result, search=result.search | fallback_reason)
