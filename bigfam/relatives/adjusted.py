"""Relatives by kinship that is adjusted for ancestry.

    candidates → KING → training set → ancestry → allele frequencies → PC-Relate on the candidates → checks

Candidates come from shared segments where an audit confirms that those find the relatives, and
otherwise from two screens that need no linkage: KING's, and one of the adjusted kinship itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bigfam.cohort import Samples, Variants
from bigfam.engine.matrix import PackedMatrix
from bigfam.engine.plan import Plan
from bigfam.engine.runner import Runner
from bigfam.kernels.screen import HETS
from bigfam.options import Relatedness
from bigfam.pairs import DEGREE_BOUNDS, Pairs
from bigfam.relatives import king, pcrelate, screen, segments
from bigfam.relatives.adjusted_screen import screen_adjusted
from bigfam.relatives.ancestry import Components, fit_ancestry
from bigfam.relatives.families import unrelated_set
from bigfam.relatives.king import Kinship
from bigfam.relatives.pcrelate import Correction, Frequencies
from bigfam.relatives.suspects import Checks, check_samples
from bigfam.relatives.training import training_set

FEWEST_VARIANTS, FEWEST_TRAINING = 2000, 20
# Where most samples are related, a few "unrelated" ones are distant kin, and no base to measure kinship from.
_FEWEST_AMONG_RELATIVES = 50
# Everything provisional is done on an even sample of this many variants.
_THINNED = 16_384
# The audit takes enough samples to expect this many pairs beyond the first degree, which need linkage to be found.
_AUDIT_PAIRS, _AUDIT_SAMPLES, _LARGEST_AUDIT = 60, 256, 0.25
_MOST_LOST, _MOST_HUBS = 0.005, 0.1
# The fit is made again if this share of the training set turns out to be close relatives.
_TAINTED, _REPEATS = 0.01, 2


class UnworkableError(Exception):
    """Adjusted kinship cannot be had. The message says why; `king` is KING's answer if that is known already."""

    def __init__(self, reason: str, king: Kinship | None = None) -> None:
        super().__init__(reason)
        self.king = king


@dataclass(frozen=True)
class Supplied:
    """Components and a training set from the user, for the fitted samples. What is None is worked out."""

    scores: np.ndarray | None = None
    training: np.ndarray | None = None


@dataclass(frozen=True)
class Adjusted:
    """`kinship` is the adjusted estimate, and `king` the pairs that KING accepts among all that were measured.

    `provisional` scores are a start for the final fit, and `search` says how the pairs were found.
    """

    kinship: Kinship
    king: Kinship
    checks: Checks
    provisional: np.ndarray
    search: dict[str, int | str]


@dataclass(frozen=True)
class Adjuster:
    """The fitted samples' calls: `matrix` for kinship and `pruned` for components, each with its variants."""

    runner: Runner
    plan: Plan
    samples: Samples
    matrix: PackedMatrix
    variants: Variants
    pruned: PackedMatrix
    pruned_variants: Variants
    options: Relatedness
    supplied: Supplied

    @cached_property
    def _noise(self) -> float:
        return king.noise_of(self.matrix)

    @property
    def _related(self) -> float:
        """The kinship that keeps a sample out of the training set, whatever is to be reported."""
        return max(Relatedness.min_kinship, 5 * self._noise)

    @property
    def _lowest(self) -> float:
        return min(self.options.min_kinship, self._related)

    @cached_property
    def _thinned(self) -> PackedMatrix:
        return self.matrix.variants(_evenly(self.matrix.n_variants))

    @cached_property
    def _traits(self) -> np.ndarray:
        return screen.sample_traits(self.runner, self._thinned)

    @property
    def _homozygosity(self) -> np.ndarray:
        """What each sample's lack of heterozygotes, beside the median sample, adds to its own variance."""
        hets = self._traits[HETS]
        return (np.median(hets) - hets).clip(0) / screen.heterozygosity(self._thinned.mean).mean()

    def _training(self, by_king: Kinship, unknown: Sequence[int] | np.ndarray) -> np.ndarray:
        if self.supplied.training is not None:
            return self.supplied.training
        known = (self._thinned, self.samples, self._traits[HETS], by_king.pairs, self._related)
        training = training_set(self.runner, self.plan, *known)
        return _enough(training & ~np.isin(np.arange(len(training)), unknown), by_king)

    def _frequencies(self, training: np.ndarray) -> tuple[Components, Frequencies]:
        with self.runner.monitor.stage("ancestry"):
            if (scores := self.supplied.scores) is None:
                some = _evenly(self.pruned.n_variants)
                thinned = self.pruned.variants(some), self.pruned_variants.take(some)
                components = fit_ancestry(self.runner, self.plan, *thinned, training, self._homozygosity)
            else:
                components = Components(scores, *[np.ones(scores.shape[1], dtype=bool)] * 2)
            scores = components.scores[:, components.ancestry]
            return components, Frequencies.fit(self.runner, self.plan, self.matrix, scores, training)

    def _correction(self, frequencies: Frequencies, sums: pcrelate.Sums) -> Correction:
        """Supplied scores get GENESIS's plain estimates."""
        correction = Correction.none(len(self.samples))
        if self.supplied.scores is not None:
            return correction
        own = (1 + np.nanmedian(pcrelate.inbreeding(sums, correction))) / 2
        correction = Correction.of(frequencies, Pairs.of(), own)
        for _ in range(2):  # it rests on the relatives of the training samples, who are found with it
            correction = Correction.of(frequencies, pcrelate.estimates(sums, correction).above(self._related), own)
        return correction

    def _measured(
        self,
        by_king: Kinship,
        candidates: Callable[[Frequencies], np.ndarray],
        unknown: Sequence[int] | np.ndarray = (),
    ) -> tuple[Pairs, Adjusted]:
        """Return all that was measured, and the result. KING has not seen the relatives of the `unknown` samples."""
        with self.runner.monitor.stage("ancestry"):
            training = self._training(by_king, unknown)
        own_choice = self.supplied.scores is None and self.supplied.training is None
        for last in [False] * _REPEATS * own_choice + [True]:
            components, frequencies = self._frequencies(training)
            with self.runner.monitor.stage("adjustment"):
                index = np.concatenate([by_king.pairs.index, candidates(frequencies)])
                sums = pcrelate.measure_sums(self.runner, frequencies, index)
                correction = self._correction(frequencies, sums)
                pairs = pcrelate.estimates(sums, correction)
            close = pairs.take(training[pairs.index].all(axis=1)).above(max(DEGREE_BOUNDS[2], self._related))
            if last or len(close) <= _TAINTED * training.sum():
                break
            training = _enough(training & unrelated_set(close, self.samples), by_king)

        def measure(index: np.ndarray) -> Pairs:
            more = pcrelate.measure_sums(self.runner, frequencies, index, sums.by_sample) if len(index) else None
            return pcrelate.estimates(more, correction) if more else Pairs.of()

        own = (pcrelate.heterozygosity(sums, correction), pcrelate.inbreeding(sums, correction))
        checks, threshold = (
            check_samples(frequencies, *own, pairs.above(max(self._lowest, 3 * self._noise))),
            self.options.min_kinship,
        )
        search: dict[str, int | str] = {
            "components": int(components.ancestry.sum()),
            "training_samples": int(frequencies.training.sum()),
            "measured_pairs": len(pairs),
        }
        kinship = Kinship(pairs.above(threshold), by_king.divergent, measure)
        accepted = replace(by_king, pairs=pairs.as_king().above(threshold))
        return pairs, Adjusted(kinship, accepted, checks, components.scores[:, components.real], search)

    def _screened(self, threshold: float, chosen: np.ndarray | None, frequencies: Frequencies) -> np.ndarray:
        return screen_adjusted(self.runner, self.plan, self.matrix, self._traits, frequencies, threshold, chosen)

    def _by_segments(self) -> Adjusted | str:
        """Return the result, or why the search cannot be trusted here."""
        runner, n = self.runner, len(self.samples)
        with runner.monitor.stage("segments"):
            windows = segments.choose_windows(runner, self.matrix, self.variants, self._lowest)
            found = segments.search_segments(runner, self.plan, self.matrix.calls, windows) if windows else None
        if found is None or len(found[1]) > _MOST_HUBS * n:
            return "shared segments cannot tell relatives from strangers at these variants"
        with runner.monitor.stage("kinship"):
            nominated, hubs = king.measure_pairs(runner, self._thinned.calls, found[0]), found[1]
        distant = len(nominated.above(self._related)) - len(nominated.above(DEGREE_BOUNDS[1]))
        size = max(_AUDIT_PAIRS * n // max(2 * distant, 1), _AUDIT_SAMPLES)
        if size > _LARGEST_AUDIT * n:
            return "shared segments showed too few distant relatives to audit"
        chosen = np.sort(np.random.default_rng(0).choice(self.samples.sorted_order, size, replace=False))
        clear = self._lowest + 3 * self._noise  # below this, the audit's own pairs may be noise

        def screened(frequencies: Frequencies) -> np.ndarray:
            parts = ((clear, chosen), (self._lowest, hubs))
            return np.concatenate([self._screened(cut, some, frequencies) for cut, some in parts if len(some)])

        pairs, result = self._measured(Kinship(nominated, None), screened, hubs)
        in_audit, with_hub = (np.isin(pairs.index, some).sum(axis=1) > 0 for some in (chosen, hubs))
        audited = pairs.take(in_audit & ~with_hub).above(clear)
        lost = int(np.count_nonzero(nominated.find(audited.index) < 0))
        if lost > _MOST_LOST * len(audited):
            return f"shared segments missed {lost:,} of the {len(audited):,} pairs of an audit"
        audit = {"audit_samples": int(size), "audit_pairs": len(audited), "audit_found": len(audited) - lost}
        audit["screened_samples"] = len(hubs)
        return replace(result, search={"by": "segments", **result.search, **audit})

    def run(self) -> Adjusted:
        if self.matrix.n_variants < FEWEST_VARIANTS and self.supplied.scores is None:
            raise UnworkableError(f"there are {self.matrix.n_variants:,} variants, and {FEWEST_VARIANTS:,} are needed")
        how: dict[str, int | str] = {"by": "screen"}
        if not (self.options.exhaustive or king.is_small(self.matrix)):
            try:
                outcome = self._by_segments()
            except UnworkableError as error:  # KING has seen only the candidates so far
                outcome = str(error)
            if isinstance(outcome, Adjusted):
                return outcome
            how["reason"] = outcome
        king.warn_of_chance(self.runner, self.matrix, self.options.min_kinship)
        with self.runner.monitor.stage("kinship"):
            by_king = king.find_kinship(self.runner, self.plan, self.matrix, self._lowest, self.options.exhaustive)
        result = self._measured(by_king, partial(self._screened, self._lowest, None))[1]
        return replace(result, search=how | result.search)


def _enough(training: np.ndarray, by_king: Kinship) -> np.ndarray:
    count, n = np.count_nonzero(training), len(training)
    if count < FEWEST_TRAINING or count < min(_FEWEST_AMONG_RELATIVES, n / 2):
        raise UnworkableError(f"only {count} of the {n:,} samples are unrelated, too few to learn it from", by_king)
    return training


def _evenly(count: int) -> np.ndarray:
    return np.arange(min(count, _THINNED)) * count // min(count, _THINNED)
