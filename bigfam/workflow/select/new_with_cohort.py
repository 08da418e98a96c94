"""An existing cohort and a batch of new samples as one `Source`, for `bigfam relate --against`.

The two inputs are merged without being copied: the cohort's samples come first, then the new ones, at the autosomal
variants that both have. Variants are matched as in `bigfam project`, with the cohort in the place of the PCA model. A
`Source` is an input of which only the sample IDs have been read (see selection.py). Its *kept* samples are those that
--keep and --remove leave.

Chromosomes X and Y, for the sex check, are taken from the new samples' own input. Merging them would lose the variants
that the cohort lacks, and would compare samples whose X and Y were called differently: one input may code a male's X as
0/1 and the other as 0/2, or call Y in females.

`Cohort.packed("--against")` returns a cohort's 2-bit calls; if it holds real values instead, the error names that flag.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigfam.data.cohort import Cohort, Samples
from bigfam.engine.matrix.calls import Calls, count_calls, subsample_in_runs
from bigfam.engine.reading.inputs import Input
from bigfam.engine.reading.reader import OpenInput, Reading, ReadRequest
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.variant_request import NOT_AUTOSOMAL, NOT_IN_NEW, VariantCounts, VariantRequest
from bigfam.io.genotypes.views.side_by_side import SideBySide
from bigfam.io.results.columns import check_ids
from bigfam.options import Filters
from bigfam.qc.filters import require_variants, variant_sums
from bigfam.qc.new_samples.harmonise import Harmonised, ModelVariants, harmonise
from bigfam.qc.new_samples.matching import Match
from bigfam.qc.variant_only import VariantOnlyError
from bigfam.relatives.kinship.noise import variants_for_kinship
from bigfam.workflow.select.cohort import OpenCohort
from bigfam.workflow.select.genotypes import SelectedCalls
from bigfam.workflow.select.reading import apply_variant_lists, kept_samples, with_stated_chr_set
from bigfam.workflow.select.selection import MemoryCheck, Source

# The number of the cohort's samples from which allele frequencies are estimated, only to check the new samples' alleles
# and calls against them. A round number: it gives a standard error below 0.01.
_FREQUENCY_SAMPLE_SIZE = 2048


def _position_in_cohort(cohort: Samples, fid: str | None, iid: str) -> int:
    """Return the position of the cohort's sample with this ID; −1 if there is none, or if the ID is ambiguous."""
    try:
        return cohort.find(fid, iid, "")  # "" stands for the file name in an error, which is not shown
    except BigfamError:
        return -1


@dataclass(frozen=True)
class MergedSelection:
    """The filtered and pruned merge of the two inputs."""

    selection: SelectedCalls
    sex_chromosomes: Reading  # genotypes with the new samples' X and Y
    match: Match  # how the cohort's variants were found in the new samples


@dataclass(frozen=True)
class OpenMerge(Source):
    """The two inputs, of which only the sample IDs have been read. The `filters` apply to both."""

    session: Session
    cohort: OpenInput
    new: OpenInput
    filters: Filters

    @property
    def origin(self) -> str:
        return f"{self.new.origin} against {self.cohort.origin}"

    @cached_property
    def input_samples(self) -> Samples:
        return self.cohort.all_samples.followed_by(self.new.all_samples)

    @cached_property
    def first_with_id(self) -> np.ndarray:
        """For each input sample, the position of the first with its ID: its own, unless the cohort has that ID too."""
        new, cohort = self.new.all_samples, self.cohort.all_samples
        fids = [None] * len(new) if new.fid is None else new.fid
        in_cohort = np.array([_position_in_cohort(cohort, fid, iid) for fid, iid in zip(fids, new.iid, strict=True)])
        positions = np.arange(len(self.input_samples))
        return np.concatenate([positions[: len(cohort)], np.where(in_cohort < 0, positions[len(cohort) :], in_cohort)])

    @cached_property
    def kept(self) -> np.ndarray:  # type: ignore[override]
        """The samples that --keep and --remove leave. An ID in both inputs is kept or removed in both."""
        distinct = np.unique(self.first_with_id)
        kept_ids = kept_samples(self.input_samples.take(distinct), self.origin, self.filters, self.session.monitor)
        kept = np.flatnonzero(np.isin(self.first_with_id, distinct[kept_ids]))
        n_of_cohort = np.count_nonzero(kept < len(self.cohort.all_samples))
        for opened, count in ((self.cohort, n_of_cohort), (self.new, len(kept) - n_of_cohort)):
            if not count:
                raise BigfamError(f"No sample of {opened.origin} is left. --keep and --remove apply to both inputs.")
        return kept

    @property
    def first_new(self) -> int:
        """The position of the first new sample among the kept samples."""
        return int(np.searchsorted(self.kept, len(self.cohort.all_samples)))

    def _read_cohort(self, source: OpenCohort, check_memory: MemoryCheck) -> Reading:
        """Read the cohort, to which --absent-is-reference does not apply."""
        session = replace(self.session, reader=replace(self.session.reader, absent_is_reference=False))
        try:
            return replace(source, session=session).read(check_memory)
        except VariantOnlyError as error:
            raise BigfamError(
                f"{error} That flag does not apply to the cohort of --against: pass it to bigfam convert, and give "
                "the store that this writes."
            ) from None

    def _read_new(self, cohort: Cohort, rows: np.ndarray) -> Harmonised:
        """Read the new samples, with their X and Y, and harmonise them with the variants at the cohort's `rows`."""
        with self.session.monitor.stage("matching"):
            # A few evenly spaced runs of consecutive samples, which can be read directly.
            subsample = subsample_in_runs(len(cohort.samples), _FREQUENCY_SAMPLE_SIZE)
            calls = Calls.of(cohort.packed("--against"), rows, subsample)
            _, genotype_counts = count_calls(replace(self.session.runner, checkpoints=None), calls)
            _, mean, _ = variant_sums(genotype_counts)
        model = ModelVariants(cohort.variants.take(rows), mean, variants_for_kinship(mean, len(self.kept)))
        request = replace(model.request(), chr_set=self.filters.chr_set, with_sex=True)
        with self.session.monitor.stage("reading"):
            kept_new = self.kept[self.first_new :] - len(self.cohort.all_samples)
            reading = self.session.reader.read(self.new, ReadRequest(kept_new, request))
        with self.session.monitor.stage("matching"):
            prefix = f"With {cohort.origin} as the model: "  # the messages of matching speak of a model
            try:
                return harmonise(self.session.for_part(prefix).runner, reading, model)  # its warnings get the prefix
            except BigfamError as error:
                raise BigfamError(f"{prefix}{error}") from None

    def select_merged(self, check_memory: MemoryCheck) -> MergedSelection:
        """Read both inputs, merge them at their shared variants, and filter and prune the result.

        `check_memory` raises if the job cannot finish within --memory, and otherwise says whether to store the Gram
        matrix.
        """
        kept_of_cohort = self.kept[: self.first_new]
        cohort_source = OpenCohort(self.session, self.cohort, kept_of_cohort, self.filters, for_kinship_only=True)
        reading = self._read_cohort(cohort_source, check_memory)
        cohort, counts, request = reading.cohort, reading.counts, reading.request.variant_request
        rows = np.flatnonzero(request.is_for_analysis(cohort.variants))
        dropped = counts.dropped + Counter({NOT_AUTOSOMAL: len(cohort.variants) - len(rows)})
        require_variants(len(rows), dropped, cohort, 2)  # raises if fewer than 2 are left

        harmonised = self._read_new(cohort, rows)
        new, match = harmonised.cohort, harmonised.match
        dropped[NOT_IN_NEW] = len(rows) - len(match.model_rows)
        match = match.take(np.argsort(match.model_rows))
        rows = rows[match.model_rows]
        calls = SideBySide(cohort.packed("--against"), rows, new.packed("--against"), match.new_rows, match.swapped)
        notes = dict(Counter(cohort.notes) + Counter(new.notes))
        merged = Reading(
            opened=OpenInput(self.origin, self.input_samples, files=[], sample_orders=[]),
            request=ReadRequest(self.kept, request),
            cohort=Cohort(self.origin, self.input_samples.take(self.kept), cohort.variants.take(rows), calls, notes),
            rows=reading.rows[rows],
            counts=VariantCounts(n_variants=counts.n_variants, dropped=dropped, contigs=counts.contigs),
        )
        selection = replace(cohort_source, opened=merged.opened, kept=self.kept).select_from(merged, check_memory)
        assert isinstance(selection, SelectedCalls)
        return MergedSelection(selection, apply_variant_lists(harmonised.reading, request, "--against"), match)

    def select(self, check_memory: MemoryCheck) -> SelectedCalls:
        return self.select_merged(check_memory).selection


def open_merge(session: Session, new: Input, cohort: Input, filters: Filters) -> OpenMerge:
    """Read the sample IDs of both inputs. --fam applies to the new samples only."""
    # `for_fit` asks for the variants that a PCA can use: autosomal, and without a negative position.
    request = VariantRequest(for_fit=True, chr_set=filters.chr_set)
    with session.monitor.stage("reading"):
        opened_new = session.reader.open(new, request)
        opened_cohort = replace(session.reader, fam=None).open(cohort, request)
        for opened in (opened_new, opened_cohort):
            check_ids(opened.all_samples, opened.origin, session.monitor)
    return OpenMerge(session, opened_cohort, opened_new, with_stated_chr_set(filters, opened_new, opened_cohort))
