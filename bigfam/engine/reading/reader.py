"""Read the requested samples and variants of a run's genotype inputs, as one cohort of packed calls (2 bits each).

This is the first stage of a run, and has two steps. `Reader.open` reads only the samples, so that a run can check its
options and its memory before any slow work. `Reader.read` then applies a `ReadRequest`. Several inputs must have the
same samples and different variants, as the files of separate chromosomes do, or else one sample each
(`single_samples.py`).

    InPlaceInput   an input whose calls can be read where they are, such as a plink bed file
    EncodedInput   an input that must be decoded first, such as a VCF
    packed copy    the decoded calls of an `EncodedInput` (`importing.py`), which later runs may reuse (`copies.py`)
    labels         the IDs, positions and alleles of variants
    prefilter      a loose form of --maf and --geno that is applied while decoding, so that less is written
    thinning       keeping evenly spaced variants, for --max-variants. The others are counted as dropped for `THINNED`
    part           a range of an `EncodedInput` that one task decodes
    origin         the name of an input in messages
    RealValues     a matrix of real numbers in place of calls, such as the output of `bigfam whiten`
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np

from bigfam.data.cohort import Cohort, RealValues, Samples, Source
from bigfam.engine.execution.plan import check_labels
from bigfam.engine.execution.runner import Runner
from bigfam.engine.reading.copies import FileRequest, FinishedCopy, find_copy, new_copy
from bigfam.engine.reading.importing import import_files
from bigfam.engine.reading.inputs import Input, list_inputs, open_input
from bigfam.engine.reading.single_samples import read_single_samples, samples_of_files
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.calling import CallingRules
from bigfam.io.genotypes.decoding.inputs import EncodedInput, InPlaceInput, VariantRows, with_empty_addresses
from bigfam.io.genotypes.decoding.pieces import Piece, Prefilter
from bigfam.io.genotypes.decoding.variant_request import THINNED, Thinning, VariantCounts, VariantPicker, VariantRequest
from bigfam.io.genotypes.views.filling import ReferenceFilled
from bigfam.io.genotypes.views.joined import join, sample_order
from bigfam.io.genotypes.views.subset import view_of
from bigfam.io.places import Place
from bigfam.io.tables.pedigree_file import with_pedigree
from bigfam.options import File
from bigfam.utils.urls import mask_secrets
from bigfam.utils.warning_codes import WarningCode
from bigfam.utils.words import verb


@dataclass(frozen=True)
class OpenInput:
    """Inputs whose samples have been read, and nothing else.

    Attributes
    ----------
    origin : the name of the first file, with the number of further files.
    all_samples : the samples in the order of the first file, before --keep and --remove.
    files : the opened inputs, without any that `Reader.open` left out.
    sample_orders : for each file, the index in it of each of `all_samples`; None if its order is the same.
    has_file_per_sample : whether file i holds only sample i. `sample_orders` is then empty.
    """

    origin: str
    all_samples: Samples
    files: list[InPlaceInput | EncodedInput]
    sample_orders: list[np.ndarray | None]
    has_file_per_sample: bool = False

    @property
    def needs_packing(self) -> bool:
        """Whether any input must be decoded into a packed copy."""
        return any(isinstance(file, EncodedInput) for file in self.files)


@dataclass(frozen=True)
class ReadRequest:
    """What to read from the inputs.

    Attributes
    ----------
    kept : the ascending indices of the samples to read, among `OpenInput.all_samples`.
    variant_request : the filters that need only labels, such as --chr and --extract.
    prefilter : the prefilter, or None for none.
    max_variants : the number of variants to which those that pass `variant_request` are thinned, or None to read all.
    """

    kept: np.ndarray
    variant_request: VariantRequest = field(default_factory=VariantRequest)
    prefilter: Prefilter | None = None
    max_variants: int | None = None


@dataclass(frozen=True)
class Reading:
    """The result of a request.

    Attributes
    ----------
    opened, request : what was read. A caller can read again from these with a wider request.
    cohort : the samples, the variants and their calls.
    rows : (variants,) the index of each variant among all those of the inputs, taken end to end. If only a
        model's variants were requested, these are merely in order.
    counts : the number of variants in the inputs, and the numbers that were dropped for each reason.
    is_filled : whether missing calls were read as 0/0, for any sample.
    """

    opened: OpenInput
    request: ReadRequest
    cohort: Cohort
    rows: np.ndarray
    counts: VariantCounts
    is_filled: bool = False

    def filled(self, sample_mask: np.ndarray) -> "Reading":
        """Return the reading in which the missing calls of some samples are homozygous for the reference."""
        source = ReferenceFilled(self.cohort.packed("--absent-is-reference"), sample_mask)
        return replace(self, cohort=replace(self.cohort, source=source), is_filled=True)

    def of_samples(self, members: np.ndarray) -> "Reading":
        """Return the reading for the cohort's samples at the indices `members`, without reading the inputs again.

        Its variants may differ from those of a new reading, as the prefilter was applied to all the samples.
        `counts.missing` is each sample's number of missing calls at the variants that the prefilter dropped.
        """
        cohort, prefilter = self.cohort, self.request.prefilter
        source = _select(cohort.source, np.arange(len(cohort.variants)), members)
        if prefilter:  # it allows for the later removal of `max_removed_samples`, and these use up part of that
            n_removed = len(cohort.samples) - len(members)
            prefilter = replace(prefilter, max_removed_samples=prefilter.max_removed_samples - n_removed)
        return replace(
            self,
            request=replace(self.request, kept=self.request.kept[members], prefilter=prefilter),
            cohort=replace(cohort, samples=cohort.samples.take(members), source=source),
            counts=replace(self.counts, missing=np.broadcast_to(self.counts.missing, len(cohort.samples))[members]),
        )


@dataclass(frozen=True)
class _FileReading:
    """What was read from one file.

    Attributes
    ----------
    labels : the variants that were read, their rows in the file, and the counts of the others.
    source : reads their calls.
    thinned_counts : for each part, the number of variants that thinning dropped. Empty if not counted by part.
    """

    labels: Piece
    source: Source | RealValues
    thinned_counts: Sequence[int] = ()

    @property
    def counts(self) -> VariantCounts:
        """The number of variants in the file, and the numbers that were dropped for each reason."""
        return self.labels.counts


def _select(source: Source | RealValues, rows: np.ndarray, samples: np.ndarray | None) -> Source | RealValues:
    """Return a view of some variants and samples of packed calls or of real values. None is all the samples."""
    if isinstance(source, RealValues):
        rows = rows if source.rows is None else source.rows[rows]
        columns = samples if source.columns is None else source.columns[slice(None) if samples is None else samples]
        return replace(source, rows=rows, columns=columns)
    return view_of(source, rows, np.arange(source.n_samples) if samples is None else samples)


def _read_in_place(runner: Runner, file: InPlaceInput, request: FileRequest) -> _FileReading:
    """Filter a file's labels in batches, and return a view of the variants that pass. No call is read.

    `file.records` says which variants pass FILTER and where gVCF reference blocks end, if the input stores that. The
    addresses, which tell a decoder where a variant is, are empty because the row suffices. Without a decoder, a
    multi-allelic variant cannot be split into its alternate alleles (`may_split`).
    """
    picker = VariantPicker(request.variant_request, request.thinning, records=file.records)
    batches, n_kept_variants = [], 0
    for variants, addresses in with_empty_addresses(file.labels()):
        batches.append(VariantRows.pick(picker, variants, addresses, may_split=False))
        n_kept_variants += len(batches[-1].rows)
        check_labels(runner, n_kept_variants)  # raises if so many variants would exceed the memory limit
    picker.counts.notes.update(file.notes)
    kept_variants = VariantRows.join(batches)
    labels = Piece(kept_variants.variants, kept_variants.rows, picker.counts)
    return _FileReading(labels, _select(file.source, labels.rows, request.samples))


def _read_from_copy(runner: Runner, file: EncodedInput, copy: FinishedCopy, request: FileRequest) -> _FileReading:
    """Read from an existing packed copy, which has either just the requested samples and variants, or all of them."""
    # A description has fingerprints of a request's samples and variants (None for all). The copy's is of the request
    # for which it was made.
    description, copy_labels = copy.description or {}, copy.labels
    samples = None if description["samples"] == request.description["samples"] else request.samples
    if description["variants"] == request.description["variants"]:
        source = _select(copy.source, np.arange(len(copy_labels.rows)), samples)
        return _FileReading(copy_labels, source, copy.thinned_counts)

    copy_counts = copy_labels.counts
    copy_as_file = InPlaceInput(
        file.origin, file.samples, lambda: iter([copy_labels.variants]), copy.source, copy_counts.notes
    )
    reading = _read_in_place(runner, copy_as_file, replace(request, samples=samples))
    # Refer the rows and counts to the original file: even an unfiltered copy lacks what --pass-only dropped.
    counts = replace(
        reading.counts, n_variants=copy_counts.n_variants, dropped=reading.counts.dropped + copy_counts.dropped
    )
    return replace(reading, labels=Piece(reading.labels.variants, copy_labels.rows[reading.labels.rows], counts))


def _origin_of(files: Sequence[InPlaceInput | EncodedInput]) -> str:
    """Return the name of some inputs in messages: that of the first, with the number of the others."""
    return mask_secrets(files[0].origin) + (f" and {len(files) - 1} more" if len(files) > 1 else "")


def _counting_request(variant_request: VariantRequest) -> FileRequest:
    """Return a request that only counts variants: it thins them to none, so all are recorded as `THINNED`."""
    return FileRequest(variant_request, samples=None, thinning=Thinning(0))


@dataclass(frozen=True)
class Reader:
    """Opens and reads genotype inputs.

    Attributes
    ----------
    folder : where packed copies are kept for later runs; None makes them temporary.
    rules : how dosages and VCF records become hard calls.
    fam : the pedigree file of --fam, if any.
    absent_is_reference : whether to read missing calls as 0/0 (--absent-is-reference).
    temporary : where temporary copies go if there is no `folder`; None is the system's temporary folder.
    """

    runner: Runner
    folder: Place | None
    rules: CallingRules
    fam: File | None = None
    absent_is_reference: bool = False
    temporary: Place | None = None

    def with_pedigree(self, samples: Samples, origin: str) -> Samples:
        """Return the samples with the family IDs and parents of the --fam file, if there is one."""
        return samples if self.fam is None else with_pedigree(samples, Path(self.fam), origin)

    def open(self, inputs: Input, fit_request: VariantRequest | None = None) -> OpenInput:
        """Read the samples of all inputs, and check that they are the same, unless each file has one of its own.

        The file of chromosome X or Y often has other samples. So a file that differs is left out with a warning, and is
        not an error, if it has none of the autosomal variants that `fit_request` asks for. Without a `fit_request`, any
        difference is an error.
        """
        files: list[InPlaceInput | EncodedInput] = []
        sample_orders: list[np.ndarray | None] = []
        remaining_files = (open_input(item, self.rules, self.runner.monitor) for item in list_inputs(inputs))
        first_files = [next(remaining_files)]
        if len(first_files[0].samples) == 1:  # otherwise the files are opened in turn, as their samples take memory
            first_files += remaining_files
            if samples := samples_of_files(first_files):
                origin = _origin_of(first_files)
                return OpenInput(origin, self.with_pedigree(samples, origin), first_files, [], has_file_per_sample=True)
        for file in chain(first_files, remaining_files):
            try:
                first = files[0] if files else file
                sample_orders.append(sample_order(first.samples, first.origin, file.samples, file.origin))
                # Only the number of its samples is used from here on, so sharing the first file's saves memory.
                files.append(replace(file, samples=first.samples))
            except BigfamError:  # the samples differ
                if self._has_no_autosome(file, fit_request):
                    skipped_files = [file]
                elif all(self._has_no_autosome(earlier_file, fit_request) for earlier_file in files):
                    skipped_files, files, sample_orders = files, [file], [None]
                else:
                    raise
                for skipped_file in skipped_files:
                    self.runner.monitor.warn(
                        WarningCode.SEX_CHROMOSOME_FILE_SKIPPED,
                        f"{skipped_file.origin} has other samples and no autosome, and was left out.",
                    )
        origin = _origin_of(files)
        return OpenInput(origin, self.with_pedigree(files[0].samples, origin), files, sample_orders)

    def read(self, opened: OpenInput, request: ReadRequest) -> Reading:
        """Read the requested samples and variants of all inputs, decoding those that have no packed copy yet."""
        if opened.has_file_per_sample:
            files, samples = [opened.files[index] for index in request.kept], opened.all_samples.take(request.kept)
            cohort, counts = read_single_samples(
                self._read_each, files, samples, opened.origin, request.variant_request, self.runner.monitor
            )
            rows = np.arange(len(cohort.variants))
        else:
            cohort, rows, counts = self._read_end_to_end(opened, request)
        request.variant_request.warn_unmatched(counts, self.runner.monitor)
        chr_set = request.variant_request.chr_set or next((file.chr_set for file in opened.files if file.chr_set), None)
        reading = Reading(opened, request, replace(cohort, notes=dict(+counts.notes), chr_set=chr_set), rows, counts)
        return reading.filled(np.ones(len(cohort.samples), dtype=bool)) if self.absent_is_reference else reading

    def _read_each(
        self, files: Sequence[InPlaceInput | EncodedInput], request: VariantRequest
    ) -> Iterator[tuple[Cohort, VariantCounts]]:
        """Yield each file's own cohort and counts. Only enough files to keep the threads busy are held at a time."""
        step = 2 * self.runner.slots
        for some_files in (files[first : first + step] for first in range(0, len(files), step)):
            readings = self._read_files(some_files, [FileRequest(request, None)] * len(some_files), [()] * step)
            for file, reading in zip(some_files, readings, strict=True):
                cohort = Cohort(mask_secrets(file.origin), file.samples, reading.labels.variants, reading.source)
                yield cohort, reading.counts

    def _read_end_to_end(self, opened: OpenInput, request: ReadRequest) -> tuple[Cohort, np.ndarray, VariantCounts]:
        """Read files that have the same samples. Return the `cohort`, `rows` and `counts` of their `Reading`."""
        kept_samples = None if len(request.kept) == len(opened.all_samples) else request.kept
        prefilter = request.prefilter and replace(request.prefilter, missing_is_reference=self.absent_is_reference)
        file_requests = [
            FileRequest(request.variant_request, kept_samples if order is None else order[request.kept], prefilter)
            for order in opened.sample_orders
        ]
        eligible_counts: list[Sequence[int]] = [()] * len(file_requests)
        if request.max_variants is not None:
            file_requests, eligible_counts = self._plan_thinning(opened, file_requests, request.max_variants)
        readings = self._read_files(opened.files, file_requests, eligible_counts)
        self._check_for_empty_files(opened, readings)

        samples = opened.all_samples if kept_samples is None else opened.all_samples.take(kept_samples)
        counts, rows, cohorts = VariantCounts(), [], []
        for file, reading in zip(opened.files, readings, strict=True):
            cohorts.append(Cohort(mask_secrets(file.origin), samples, reading.labels.variants, reading.source))
            rows.append(reading.labels.rows + counts.n_variants)
            counts.add(reading.counts)
        return cohorts[0] if len(cohorts) == 1 else join(cohorts, opened.origin), np.concatenate(rows), counts

    def read_all(self, inputs: Input) -> Cohort:
        """Open the inputs, and read all their samples and variants."""
        opened = self.open(inputs)
        return self.read(opened, ReadRequest(np.arange(len(opened.all_samples)))).cohort

    def _has_no_autosome(self, file: InPlaceInput | EncodedInput, fit_request: VariantRequest | None) -> bool:
        """Return whether a file has no autosomal variant that passes `fit_request`. Always False without one."""
        if fit_request is None:
            return False
        fit_request = replace(fit_request, chr_set=fit_request.chr_set or file.chr_set)
        (reading,) = self._read_files([file], [_counting_request(fit_request)], [()])
        return not reading.counts.dropped[THINNED]

    def _read_without_decoding(self, file: InPlaceInput | EncodedInput, request: FileRequest) -> _FileReading | None:
        """Read a file in place or from an existing packed copy. Return None if it has to be decoded."""
        if isinstance(file, InPlaceInput):
            return _read_in_place(self.runner, file, request)
        copy = find_copy(self.folder, file, request)
        return _read_from_copy(self.runner, file, copy, request) if copy else None

    def _read_files(
        self,
        files: Sequence[InPlaceInput | EncodedInput],
        requests: list[FileRequest],
        eligible_counts: list[Sequence[int]],
    ) -> list[_FileReading]:
        """Read each file by its request. Those that need decoding are decoded together, to keep all threads busy.

        `eligible_counts` are the counts by part from `_plan_thinning`, or empty for each file without thinning.
        """
        readings = list(map(self._read_without_decoding, files, requests))
        copies = {
            index: new_copy(self.folder, self.temporary, file, requests[index])
            for index, file in enumerate(files)
            if isinstance(file, EncodedInput) and not readings[index]
        }
        with ExitStack() as stack:
            # All runs take the locks in the same order, so that two cannot deadlock.
            for index in sorted(copies, key=lambda index: copies[index].folder.name):
                stack.enter_context(copies[index].lock(self.runner.monitor))
                # Another run may have finished the copy while this one waited for the lock.
                readings[index] = self._read_without_decoding(files[index], requests[index])
            if pending := [index for index in copies if not readings[index]]:
                finished_copies = import_files(
                    self.runner, [copies[index] for index in pending], [eligible_counts[index] for index in pending]
                )
                for index, copy in zip(pending, finished_copies, strict=True):
                    readings[index] = _FileReading(copy.labels, copy.source, copy.thinned_counts)
        return list(filter(None, readings))

    def _plan_thinning(
        self, opened: OpenInput, requests: list[FileRequest], n_to_keep: int
    ) -> tuple[list[FileRequest], list[Sequence[int]]]:
        """Count the variants that pass the filters on labels, so that `n_to_keep` can be spaced evenly over all files.

        Return the requests with their thinning, and for each file the number of such variants in each of its parts.
        """
        counting_requests = [_counting_request(request.variant_request) for request in requests]
        readings = self._read_files(opened.files, counting_requests, [()] * len(requests))
        *counts_before, total = np.cumsum([0, *(reading.counts.dropped[THINNED] for reading in readings)]).tolist()
        thinned_requests = [
            replace(request, thinning=Thinning(n_to_keep, total, count_before))
            for request, count_before in zip(requests, counts_before, strict=True)
        ]
        return thinned_requests, [reading.thinned_counts for reading in readings]

    def _check_for_empty_files(self, opened: OpenInput, readings: list[_FileReading]) -> None:
        """Raise if no file has a variant, and warn if some have none, as chunks of a cohort may hold only a header."""
        empty_files = [
            file.origin
            for file, reading in zip(opened.files, readings, strict=True)
            if not (reading.counts.n_variants or reading.counts.skipped_by_index)
        ]
        if len(empty_files) == len(readings):
            raise BigfamError(f"{opened.origin} has no variants. Check that it is the right file.")
        if empty_files:
            subject = f"{len(empty_files):,} of the {len(readings):,} files {verb(len(empty_files), 'holds', 'hold')}"
            self.runner.monitor.warn(
                WarningCode.FILE_WITHOUT_VARIANTS, f"{subject} no variants, such as {empty_files[0]}."
            )
