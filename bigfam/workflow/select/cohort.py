"""A cohort's genotypes as the `Source` of a run: read them, filter them and prune them for LD, to give a `Selection`.

A `Source` is an input of which only the sample IDs have been read (see selection.py). Its *kept* samples are those that
--keep and --remove leave, and the *fitted* ones also pass --mind. An input has either hard genotype calls or *real
values*, such as the output of `bigfam whiten`.

A `check_memory` function raises an error if the job would exceed --memory, and otherwise returns whether the samples ×
samples Gram matrix is to be stored, for the exact solver (`exact`).

A `Reading` is the kept samples' genotypes as they were read, and `rows` are indexes of its variants. A `Selection` is
the samples and variants that a run analyses, with a `record` of the filters for the run's summary. `SelectedValues` is
one with a standardised matrix, of calls or of real values. Its subclass `SelectedCalls` also has the unpruned calls.

*Packing* is decoding an input such as a VCF into a copy with 2 bits a call. `for_fit` asks for the variants that a PCA
can use: autosomal, and without a negative position. In a `MemoryPlan`, `dense` means real values.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigfam.data.cohort import RealValues, Samples, Variants
from bigfam.data.summary import PRUNED
from bigfam.engine.execution.plan import DENSE_VARIANTS, MemoryPlan, limit_threads
from bigfam.engine.execution.resources import format_memory
from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.engine.reading.inputs import Input
from bigfam.engine.reading.reader import OpenInput, Reading
from bigfam.engine.session import Session
from bigfam.errors import TooSmallError
from bigfam.io.genotypes.decoding.variant_request import VariantRequest
from bigfam.io.results.columns import check_ids
from bigfam.options import SMALL_COHORT_SAMPLES, Filters
from bigfam.qc.filters import FilteredCohort, require_variants
from bigfam.qc.prune import WINDOW_VARIANTS, chance_r2, prune
from bigfam.utils.warning_codes import WarningCode
from bigfam.workflow.select.genotypes import SelectedCalls, SelectedValues
from bigfam.workflow.select.reading import filter_calls, kept_samples, read_genotypes, with_stated_chr_set
from bigfam.workflow.select.selection import MemoryCheck, Selection, Source

# From this number of samples on, --prune-r2 is used as given. The r² of unlinked variants averages 1/n, so it is then
# far below any usual threshold. A round number chosen by judgement.
_MIN_SAMPLES_TO_IGNORE_CHANCE_LD = 1000
# The number of variants that the warning about sequence data recommends. A round number chosen by judgement.
_RECOMMENDED_VARIANTS = 200_000


@dataclass(frozen=True)
class OpenGenotypes(Source):
    """A genotype input of which only the sample IDs have been read. A subclass says how its variants are selected."""

    session: Session
    opened: OpenInput
    kept: np.ndarray  # the position of each kept sample in the input
    filters: Filters

    @property
    def origin(self) -> str:
        return self.opened.origin

    @property
    def input_samples(self) -> Samples:
        return self.opened.all_samples


@dataclass(frozen=True)
class OpenCohort(OpenGenotypes):
    """A genotype input whose variants are to be filtered and pruned by its own calls."""

    smallest_group: int | None = None  # under --within, the number of samples of the smallest group to be fitted
    for_kinship_only: bool = False  # whether the job reports no PCA

    def _warn_if_sequence_data(self, n_variants: int, n_samples: int) -> None:
        """Warn if more variants pass the filters than arrays usually have. Each call takes a quarter of a byte."""
        if n_variants > DENSE_VARIANTS and self.filters.max_variants is None:
            self.session.monitor.warn(
                WarningCode.DENSE_VARIANTS,
                f"{n_variants:,} variants pass the filters, as in sequence data: pruning and each step of finding "
                f"relatives read {format_memory(n_variants * n_samples / 4)}, "
                f"{n_variants / _RECOMMENDED_VARIANTS:.0f} times what they need. "
                f"Pass --max-variants {_RECOMMENDED_VARIANTS}, or a list with --extract.",
            )

    def _pruning_threshold(self, variants: Variants, n_samples: int) -> float:
        """Return the r² above which pruning drops a variant: --prune-r2, raised if unlinked variants would reach it.

        In a few dozen samples, some of the many unlinked variants in a window exceed the usual threshold by chance.
        Pruning would then drop most variants, and above all those that differ between populations, since population
        structure correlates them. So the default is raised to the r² that one unlinked variant in twenty reaches with
        some other in its window (`qc.prune.chance_r2`). A value that the user gave is used as it is, with a warning.
        """
        requested = self.filters.prune_r2
        if n_samples >= _MIN_SAMPLES_TO_IGNORE_CHANCE_LD:
            return requested
        by_chance = round(chance_r2(variants, n_samples, self.filters.prune_kb), 2)
        if by_chance <= requested:
            return requested
        set_by_user = "prune_r2" in self.filters.explicit_names
        outcome = (
            "so --prune-r2 drops many that are not in LD. Raise it" if set_by_user else "so pruning used that bound"
        )
        self.session.monitor.warn(
            WarningCode.CHANCE_LD,
            f"With {n_samples} samples, unlinked variants reach an r² of {by_chance:g} by chance, {outcome}.",
        )
        return requested if set_by_user else by_chance

    def _prune(self, variants: Variants, filtered: FilteredCohort, calls: Calls, r2_threshold: float) -> FilteredCohort:
        with self.session.monitor.stage("pruning"):
            keep = prune(self.session.runner, calls, variants, r2_threshold, self.filters.prune_kb)
        if np.count_nonzero(keep) < 2:
            raise TooSmallError(f"{self.origin}: pruning leaves one variant. Pass --no-prune, or raise --prune-r2.")
        return filtered.keep_variants(keep, PRUNED)

    @property
    def _pruning_window(self) -> int:
        """The largest number of variants that pruning compares one with, for the estimate of its memory."""
        return WINDOW_VARIANTS if self.filters.prune else 0

    def read(self, check_memory: MemoryCheck) -> Reading:
        """Read the kept samples' genotypes, without filtering them yet."""
        if self.opened.needs_packing:
            # Decoding a large VCF can take hours, so first refuse a job that cannot fit however few variants it has.
            runner, window = self.session.runner, self._pruning_window
            check_memory(
                MemoryPlan(runner, len(self.kept), n_variants=1, window=window, before_packing=True).with_tasks(1)
            )
        return read_genotypes(
            self.session, self.opened, self.kept, self.filters, for_fit=True, smallest_group=self.smallest_group
        )

    def select(self, check_memory: MemoryCheck) -> SelectedValues:
        return self.select_from(self.read(check_memory), check_memory)

    def select_from(
        self,
        reading: Reading,
        check_memory: MemoryCheck,
        base_memory: float | None = None,
        outliers: np.ndarray | None = None,
    ) -> SelectedValues:
        """Filter and prune genotypes that have been read. Real values are not pruned.

        `base_memory` is the number of bytes to count as already in use. By default the process is measured.
        `outliers` are positions among the kept samples, which are then left out as if they had failed --mind.
        """
        has_real_values = isinstance(reading.cohort.source, RealValues)
        filters = replace(self.filters, prune=self.filters.prune and not has_real_values)
        plan = MemoryPlan(
            self.session.runner,
            n_samples=len(self.kept),
            n_variants=max(len(reading.cohort.variants), 1),
            dense=has_real_values,
            window=0 if has_real_values else self._pruning_window,
            base=base_memory,
        )
        limit_threads(self.session.runner, plan, check_memory)
        exact = check_memory(plan)
        reading, unpruned = filter_calls(self.session, reading, filters, outliers)
        cohort, pruned, r2_threshold = reading.cohort, unpruned, filters.prune_r2
        self._warn_if_sequence_data(len(unpruned.rows), len(unpruned.fitted))
        # Kinship in a small cohort hardly depends on components, and those of two duplicates would have no variants.
        if not (self.for_kinship_only and len(unpruned.fitted) <= SMALL_COHORT_SAMPLES):
            pruned = unpruned.for_pca(filters)
            require_variants(len(pruned.rows), pruned.dropped, cohort, 2)
            if filters.prune and isinstance(pruned.matrix, PackedMatrix):
                variants = cohort.variants.take(pruned.rows)
                r2_threshold = self._pruning_threshold(variants, len(pruned.fitted))
                pruned = self._prune(variants, pruned, pruned.matrix.calls, r2_threshold)
        record = {
            "input": cohort.origin,
            "options": filters.record(),
            "n_input_samples": len(self.input_samples),
            "n_input_variants": reading.counts.n_variants,
            "n_unpruned_variants": len(unpruned.rows),
            "n_variants": len(pruned.rows),
            "dropped": {reason: count for reason, count in pruned.dropped.items() if count},
            "notes": cohort.notes,
        } | ({} if r2_threshold == filters.prune_r2 else {"raised_prune_r2": r2_threshold})
        fields: dict[str, Any] = {
            "session": self.session,
            "plan": plan,
            "input_samples": self.input_samples,
            "kept": reading.request.kept,
            "fitted": pruned.fitted,
            "call_rate": pruned.call_rate,
            "exact": exact,
            "record": record,
            "reading": reading,
            "rows": pruned.rows,
            "matrix": pruned.matrix,
            "local_ancestry": None,
        }
        if isinstance(unpruned.matrix, PackedMatrix):
            return SelectedCalls(**fields, unpruned=unpruned.matrix, unpruned_rows=unpruned.rows, filters=filters)
        return SelectedValues(**fields)

    def select_without(self, earlier: Selection, check_memory: MemoryCheck, outliers: np.ndarray) -> SelectedValues:
        """Filter and prune the genotypes of an earlier selection again, without the samples `outliers`."""
        assert isinstance(earlier, SelectedValues)
        return self.select_from(earlier.reading, check_memory, earlier.plan.base, outliers)


def open_cohort(session: Session, inputs: Input, filters: Filters, for_kinship_only: bool = False) -> OpenCohort:
    """Read a genotype input's sample IDs, check that they can be written to tables, and apply --keep and --remove."""
    with session.monitor.stage("reading"):
        opened = session.reader.open(inputs, VariantRequest(for_fit=True, chr_set=filters.chr_set))
        check_ids(opened.all_samples, opened.origin, session.monitor)
        kept = kept_samples(opened.all_samples, opened.origin, filters, session.monitor)
        return OpenCohort(
            session, opened, kept, with_stated_chr_set(filters, opened), for_kinship_only=for_kinship_only
        )
