"""A cohort as a source, and its selection: filters, pruning, and what its calls or real values can give."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigfam.cohort import RealValues, Samples, Variants
from bigfam.engine.calls import Calls, count_calls
from bigfam.engine.gram import Gram, Products, StoredGram, StreamedGram
from bigfam.engine.local_ancestry import LocalAncestry
from bigfam.engine.matrix import Matrix, PackedMatrix
from bigfam.engine.plan import DENSE_VARIANTS, Plan
from bigfam.engine.reader import Input, Opened, Reading
from bigfam.engine.resources import format_memory
from bigfam.engine.scoring import Scorer, score_all
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.genotypes.wanted import Wanted
from bigfam.io.results.columns import check_ids
from bigfam.options import Filters, Relatedness
from bigfam.qc.batches import BLANK, Batch, blank_variants, find_batches
from bigfam.qc.filters import Filtered, variant_sums
from bigfam.qc.forecast import Exclusions, foresee
from bigfam.qc.prune import WINDOW_VARIANTS, chance_r2, prune
from bigfam.qc.spread import first_half
from bigfam.relatives.adjusted import Adjusted, Adjuster, Supplied
from bigfam.relatives.king import Kinship, find_kinship
from bigfam.relatives.noise import kinship_noise, warn_of_chance
from bigfam.workflow.reading import filter_calls, listed_samples, read_listed
from bigfam.workflow.selection import Budget, Loadings, Selection, Source

_SMALL_COHORT = 1000
_WELL_CALLED = 0.95
IN_REGIONS = "in regions of long-range LD"


@dataclass(frozen=True)
class SelectedValues(Selection):
    """`matrix` is X for the fitted samples, at some `rows` of the cohort; `local` ancestry is taken out of it."""

    reading: Reading
    rows: np.ndarray
    matrix: Matrix
    local: LocalAncestry | None

    @cached_property
    def variants(self) -> Variants:
        return self.reading.cohort.variants.take(self.rows)

    def _streamed(self, seed: int = 0) -> StreamedGram:
        def subset(size: int) -> np.ndarray:
            return np.sort(np.random.default_rng(seed).permutation(self.fitted_samples.sorted_order)[:size])

        runner, first = self.session.runner, first_half(self.variants)
        return StreamedGram(runner, self.plan, self.matrix, subset, local=self.local, first=first, room=runner.room)

    @cached_property
    def _stored(self) -> StoredGram:
        with self.session.monitor.stage("covariance"):
            return self._streamed().store()

    @property
    def holds_gram(self) -> bool:
        return "_stored" in vars(self)

    def gram(self, seed: int = 0) -> Gram:
        return self._stored if self.exact else self._streamed(seed)

    def kinship(self, options: Relatedness) -> Kinship:
        raise BigfamError(
            f"{self.origin} holds real values, and KING needs genotype calls. "
            "Use --relatives none, fid, correlation or a file."
        )

    def products(self, gram: Gram, columns: np.ndarray) -> Products:
        return (gram if isinstance(gram, StreamedGram) else self._streamed()).times_by_halves(columns)

    def labelled(self, loadings: np.ndarray) -> Loadings:
        return Loadings(self.variants, self.reading.rows[self.rows], self.matrix.mean, self.matrix.weight, loadings)

    def without(self, exclusions: Exclusions) -> "SelectedValues":
        regions, sources = exclusions.regions, exclusions.sources
        vars(self).pop("_stored", None)  # two Gram matrices may not fit
        sources = np.hstack([self.local.loadings, sources]) if self.local else sources
        keep = self.variants.genome_order() if sources.size else np.arange(len(self.rows))
        for region in regions:
            keep = keep[~np.isin(keep, region.rows)]
        dropped = dict(self.record["dropped"])
        if regions:
            dropped[IN_REGIONS] = dropped.get(IN_REGIONS, 0) + len(self.rows) - len(keep)
        if exclusions.blank is not None:
            dropped[BLANK] = dropped.get(BLANK, 0) + int(exclusions.blank[keep].sum())
            keep = keep[~exclusions.blank[keep]]
        return replace(
            self,
            record=self.record | {"n_variants": len(keep), "dropped": dropped},
            rows=self.rows[keep],
            matrix=self.matrix.variants(keep),
            local=LocalAncestry.of(sources[keep]) if sources.size else None,
        )


@dataclass(frozen=True)
class SelectedCalls(SelectedValues):
    """`unpruned` is X before pruning, for kinship, at `unpruned_rows`."""

    matrix: PackedMatrix
    unpruned: PackedMatrix
    unpruned_rows: np.ndarray

    @property
    def has_calls(self) -> bool:
        return True

    def foreseen(self, sample: np.ndarray) -> Exclusions | None:
        return foresee(self.session.runner, self.plan, self.matrix, self.variants, sample)

    @property
    def _unpruned_variants(self) -> Variants:
        return self.reading.cohort.variants.take(self.unpruned_rows)

    def adjusted(self, options: Relatedness, supplied: Supplied) -> Adjusted:
        calls = (self.unpruned, self._unpruned_variants, self.matrix, self.variants)
        return Adjuster(self.session.runner, self.plan, self.fitted_samples, *calls, options, supplied).run()

    def kinship(self, options: Relatedness) -> Kinship:
        with self.session.monitor.stage("kinship"):
            noise = kinship_noise(self.session.runner, self.unpruned, self._unpruned_variants, self.fitted_samples)
            warn_of_chance(self.session.monitor, self.unpruned, noise, options.min_kinship)
            return find_kinship(self.session.runner, self.plan, self.unpruned, options.min_kinship, options.exhaustive)

    def scaled_by(self, unrelated: np.ndarray) -> "SelectedCalls":
        """GENESIS divides by √(2q(1 − q)), with q from the unrelated set; what is constant there is left out."""
        if self.holds_gram:
            self.plan.require(self.plan.stored(2.5), "A second covariance for pcair", ", or use --solver randomized")
        _, mean, _ = variant_sums(count_calls(self.session.runner, self.matrix.calls.samples(unrelated))[1])
        variance = mean * (1 - mean / 2)
        weight = np.where(variance > 0, 1 / np.sqrt(np.maximum(variance, 1e-300)), 0)
        return replace(self, matrix=PackedMatrix(self.matrix.calls, mean, weight))

    def used_call_rate(self, samples: np.ndarray) -> np.ndarray:
        return 1 - count_calls(self.session.runner, self.matrix.calls.samples(samples))[0] / self.matrix.n_variants

    def call_rate_in_fit(self) -> np.ndarray:
        """Only samples that lack many calls are counted again. For the others, the difference does not matter."""
        rates, gappy = self.call_rate.copy(), np.flatnonzero(self.call_rate < _WELL_CALLED)
        if len(gappy):
            calls = Calls.of(self.reading.cohort.packed("counting"), self.rows, gappy)
            rates[gappy] = 1 - count_calls(self.session.runner, calls)[0] / len(self.rows)
        return rates

    def batches(self, scores: np.ndarray, tested: np.ndarray) -> list[Batch]:
        return find_batches(self.session.runner, self.matrix.calls, scores, tested)

    def blank_variants(self, scores: np.ndarray, batch: Batch) -> np.ndarray:
        return blank_variants(self.session.runner, self.matrix.calls, scores, batch)

    def scored(self, samples: np.ndarray, loadings: Loadings, correction: np.ndarray) -> np.ndarray:
        calls = Calls.of(self.reading.cohort.packed("scoring"), self.rows, samples)
        matrix = PackedMatrix(calls, loadings.mean, loadings.weight)
        scorer = Scorer.of(matrix, loadings.values, loadings.values, correction)
        return score_all(self.session.runner, self.plan, scorer)[0]


@dataclass(frozen=True)
class OpenCohort(Source):
    """Only its samples have been read."""

    session: Session
    opened: Opened
    kept: np.ndarray
    filters: Filters

    @property
    def origin(self) -> str:
        return self.opened.origin

    @property
    def everyone(self) -> Samples:
        return self.opened.everyone

    def _warn_of_density(self, n_variants: int, n_samples: int) -> None:
        if n_variants > DENSE_VARIANTS and self.filters.max_variants is None:
            self.session.monitor.warn(
                f"{n_variants:,} variants pass the filters, as in sequence data: pruning and each step of finding "
                f"relatives read {format_memory(n_variants * n_samples / 4)}, {n_variants / 200_000:.0f} times what "
                "they need. Pass --max-variants 200000, or a list with --extract."
            )

    def _prune_bound(self, variants: Variants, n: int) -> float:
        """In a small cohort, pruning would take the unlinked variants too, and first those that show ancestry."""
        asked = self.filters.prune_r2
        if n >= _SMALL_COHORT or (chance := round(chance_r2(variants, n, self.filters.prune_kb), 2)) <= asked:
            return asked
        stated = "prune_r2" in self.filters.stated
        outcome = "so --prune-r2 drops many that are not in LD. Raise it" if stated else "so pruning used that bound"
        self.session.monitor.warn(
            f"With {n} samples, unlinked variants reach an r² of {chance:g} by chance, {outcome}."
        )
        return asked if stated else chance

    def _pruned(self, variants: Variants, filtered: Filtered, calls: Calls, bound: float) -> Filtered:
        with self.session.monitor.stage("pruning"):
            keep = prune(self.session.runner, calls, variants, bound, self.filters.prune_kb)
        if np.count_nonzero(keep) < 2:
            raise BigfamError(f"{self.origin}: pruning leaves one variant. Pass --no-prune, or raise --prune-r2.")
        return filtered.narrowed(keep, "pruned for LD")

    def select(self, budget: Budget) -> SelectedValues:
        window = WINDOW_VARIANTS if self.filters.prune else 0
        if self.opened.needs_packing:  # which can take hours
            budget(Plan(self.session.runner, len(self.kept), n_variants=1, window=window, before_packing=True))
        reading = read_listed(self.session, self.opened, self.kept, self.filters, for_fit=True)
        dense = isinstance(reading.cohort.source, RealValues)
        filters = replace(self.filters, prune=self.filters.prune and not dense)
        plan = Plan(
            self.session.runner,
            n_samples=len(self.kept),
            n_variants=max(len(reading.cohort.variants), 1),
            dense=dense,
            window=0 if dense else window,
        )
        exact = budget(plan)
        reading, unpruned = filter_calls(self.session, reading, filters)
        cohort, used, bound = reading.cohort, unpruned, filters.prune_r2
        self._warn_of_density(len(unpruned.rows), len(unpruned.fitted))
        if filters.prune and isinstance(unpruned.matrix, PackedMatrix):
            variants = cohort.variants.take(unpruned.rows)
            bound = self._prune_bound(variants, len(unpruned.fitted))
            used = self._pruned(variants, unpruned, unpruned.matrix.calls, bound)
        record = {
            "input": cohort.origin,
            "options": filters.record(),
            "n_input_samples": len(self.everyone),
            "n_input_variants": reading.tally.n_variants,
            "n_unpruned_variants": len(unpruned.rows),
            "n_variants": len(used.rows),
            "dropped": {reason: count for reason, count in used.dropped.items() if count},
            "notes": cohort.notes,
        } | ({} if bound == filters.prune_r2 else {"raised_prune_r2": bound})
        common = (self.session, plan, self.everyone, reading.request.kept, used.fitted, used.call_rate, exact, record)
        if isinstance(used.matrix, PackedMatrix) and isinstance(unpruned.matrix, PackedMatrix):
            return SelectedCalls(*common, reading, used.rows, used.matrix, None, unpruned.matrix, unpruned.rows)
        return SelectedValues(*common, reading, used.rows, used.matrix, None)


def open_cohort(session: Session, inputs: Input, filters: Filters) -> OpenCohort:
    with session.monitor.stage("reading"):
        opened = session.reader.open(inputs, Wanted(for_fit=True, chr_set=filters.chr_set))
        check_ids(opened.everyone, opened.origin, session.monitor)
        return OpenCohort(session, opened, listed_samples(opened, filters, session.monitor), filters)
