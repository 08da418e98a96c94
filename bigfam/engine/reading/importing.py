"""Decode input files, such as VCF, BGEN or pgen, into packed copies in parallel.

A *packed copy* is a folder of genotype calls at 2 bits each (`copies.py`). `reader.py` calls `import_files` for the
inputs that have none yet. Workers write the calls to the folder themselves, and return only the labels.

    part       a range of one input that one task decodes
    piece      the file of packed calls from one part; a `Piece` holds its labels, and counts the variants left out
    labels     the IDs, positions and alleles of variants
    picker     applies the filters that need only labels. If a format lists its labels apart from its calls, as pgen
               does, this process's picker filters them. If they lie among the calls, as in VCF, each task's does
    thinning   keeping evenly spaced variants, for --max-variants, among the *eligible* ones, which pass the filters on
               labels. `reader.py` counts those beforehand, by an import that keeps none
    prefilter  a loose form of --maf and --geno that is applied while decoding, so that less is written
    origin     the name of an input in messages
    notes      counts of what decoding changed or found, such as uncertain calls, for the run's summary
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.plan import DENSE_VARIANTS, check_labels, importing_threads
from bigfam.engine.execution.resources import format_memory
from bigfam.engine.execution.runner import Runner
from bigfam.engine.reading.copies import FileRequest, FinishedCopy, PendingCopy
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding import calling
from bigfam.io.genotypes.decoding.inputs import Decoder, Part
from bigfam.io.genotypes.decoding.pieces import Piece, write_piece
from bigfam.io.genotypes.decoding.variant_request import THINNED, VariantCounts, VariantPicker
from bigfam.io.places import Place
from bigfam.kernels.layout import row_bytes
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode

# The values below are chosen by judgement, not fitted.
# Tasks are submitted in rounds with about this many variants' labels in all, which bounds the memory for labels that
# the tasks may yet drop. Smaller rounds leave threads idle more often.
_LABELS_PER_ROUND = 2**18
# The fraction of the input that must be read before the number of variants to be kept is extrapolated, to warn if it
# exceeds `DENSE_VARIANTS` (a million).
_MIN_FRACTION_FOR_WARNING = 0.01
# The fraction after which that warning is no longer given, as starting again would save little.
_MAX_FRACTION_FOR_WARNING = 0.5


class _Task(NamedTuple):
    """One part to decode.

    `address` tells the file's decoder where the part is. `n_eligible_before` is the number of variants in the file's
    earlier parts that were eligible for thinning, so that the task can continue the even spacing.
    """

    file_number: int
    part_number: int
    address: Any
    n_eligible_before: int


class _FileSetup(NamedTuple):
    """What all the tasks of one file need. It is sent to the workers."""

    decoder: Decoder  # reads the calls of a part, in the file's format
    request: FileRequest  # the samples and variants to keep
    folder: Place  # the local or remote folder of the packed copy
    n_samples: int  # the number of samples in the copy


def _import_part(task: _Task, files: Sequence[_FileSetup], input_chunks: Sequence[Any] = ()) -> Result:
    """Decode one part, write its piece, and return its labels as arrays.

    `input_chunks` are the computed Dask chunks that the part needs, if the input is an xarray Dataset.
    """
    decoder, request, folder, n_samples = files[task.file_number]
    picker = VariantPicker(request.variant_request, request.thinning, task.n_eligible_before)
    batches = decoder.decode(task.address, picker, request.samples, list(input_chunks))
    return write_piece(folder, task.part_number, batches, n_samples, request.prefilter, picker).as_arrays()


@dataclass
class _FileImport:
    """The import of one file, while it is under way.

    Attributes
    ----------
    copy : the packed copy that is being written.
    picker : the picker that runs in this process.
    eligible_counts : for each part, the number of variants that are eligible for thinning. Empty without thinning.
    pieces : the finished pieces, by part number.
    """

    copy: PendingCopy
    picker: VariantPicker
    eligible_counts: Sequence[int]
    pieces: dict[int, Piece] = field(default_factory=dict)

    def finish(self) -> FinishedCopy:
        """Check the pieces, join their labels and counts, and complete the copy."""
        pieces = [self.pieces[part_number] for part_number in range(len(self.pieces))]
        self.pieces.clear()
        origin = self.copy.file.origin
        _check_parts_are_contiguous(pieces, origin)

        counts, input_rows = VariantCounts(), [np.zeros(0, dtype=int)]
        for piece in pieces:
            # A VCF's or BCF's piece numbers its records from the start of its part, so add those of earlier parts.
            input_rows.append(piece.rows + counts.n_variants)
            counts.add(piece.counts)
        counts.add(self.picker.counts)
        counts.notes.update(self.copy.file.notes)
        variants = Variants.join([piece.variants for piece in pieces])
        # The variants that were written, and those that the prefilter dropped.
        n_decoded = len(variants) + counts.n_prefiltered
        if 0 < counts.notes[calling.NO_GENOTYPES] == n_decoded:
            raise BigfamError(f"{origin} has no genotypes: no variant has GT, DS or GP. Use the file with the calls.")

        return self.copy.finish(
            Piece(variants, np.concatenate(input_rows), counts),
            variant_counts=[len(piece.rows) for piece in pieces],
            thinned_counts=[piece.counts.dropped[THINNED] for piece in pieces],
        )


def _check_parts_are_contiguous(pieces: Sequence[Piece], origin: str) -> None:
    """Raise unless the first record of each part starts where the last record of the part before it ended.

    Nothing marks the start of a record in a BCF file, so each task has to search for its first. It reports two offsets
    in bytes: from its part's start to its first record (None if it needed no search), and from its part's end to the
    next record.
    """
    for previous_offsets, offsets in pairwise(piece.counts.boundary_offsets for piece in pieces):
        if previous_offsets and offsets and offsets[0] not in (None, previous_offsets[1]):
            raise BigfamError(f"{origin} is damaged: its records do not follow each other. Copy it again.")


class _Progress:
    """Advances the progress bar, in megabytes of input, and warns early if the input has very many variants."""

    def __init__(self, runner: Runner, input_bytes: int, advance: Callable[[int], None], may_warn: bool) -> None:
        self.runner, self.input_bytes, self.advance, self.may_warn = runner, input_bytes, advance, may_warn
        self.start_time = time.monotonic()
        self.bytes_read, self.bytes_written, self.n_kept_variants = 0.0, 0, 0

    def add(self, part_bytes: float, piece: Piece, n_samples: int) -> None:
        """Record a finished part. Raise if the labels kept so far would exceed --memory."""
        self.advance(round((self.bytes_read + part_bytes) / 1e6) - round(self.bytes_read / 1e6))
        self.bytes_read += part_bytes
        self.bytes_written += len(piece.rows) * row_bytes(n_samples)
        self.n_kept_variants += len(piece.rows)
        check_labels(self.runner, self.n_kept_variants)

        fraction = self.bytes_read / max(self.input_bytes, 1)
        is_dense = self.n_kept_variants > DENSE_VARIANTS * fraction
        if self.may_warn and is_dense and _MIN_FRACTION_FOR_WARNING <= fraction < _MAX_FRACTION_FOR_WARNING:
            self.may_warn = False
            minutes = (time.monotonic() - self.start_time) / fraction / 60
            n_expected_variants = self.n_kept_variants / fraction
            self.runner.monitor.warn(
                WarningCode.DENSE_INPUT,
                f"This input is as dense as sequence data. Packing will keep about {n_expected_variants:,.0f} "
                f"variants, write {format_memory(self.bytes_written / fraction)} and take {minutes:,.1f} min. Ancestry "
                "and relatives need far fewer: pass --max-variants 200000, or a list with --extract.",
            )


def _rounds_of_tasks(imports: Sequence[_FileImport]) -> Iterator[list[tuple[_Task, Part]]]:
    """Yield the tasks of all files, with their parts, in rounds that hold about `_LABELS_PER_ROUND` labels."""
    tasks, n_labels = [], 0
    for file_number, file_import in enumerate(imports):
        copy, cumulative_counts = file_import.copy, np.cumsum([0, *file_import.eligible_counts]).tolist()
        for part_number, part in enumerate(copy.file.parts(file_import.picker, copy.request.samples)):
            n_eligible_before = cumulative_counts[min(part_number, len(cumulative_counts) - 1)]
            tasks.append((_Task(file_number, part_number, part.address, n_eligible_before), part))
            n_labels += part.n_labels
            if n_labels >= _LABELS_PER_ROUND:
                yield tasks
                tasks, n_labels = [], 0
    yield tasks


def _decoding_runner(runner: Runner, copies: Sequence[PendingCopy]) -> Runner:
    """Return a runner with as many threads as fit in memory, and with no progress bars or checkpoints of its own.

    It runs in this process if a Dask worker cannot see the inputs or the copies' folders.
    """
    paths = [path for copy in copies for path in (copy.folder, *copy.file.paths)]
    threads = importing_threads(runner, len(copies[0].file.samples), max(copy.file.task_memory for copy in copies))
    return replace(runner.with_access_to(paths), threads=threads, monitor=Monitor(), checkpoints=None)


def _progress_label(copies: Sequence[PendingCopy]) -> str:
    """Return the name of the progress bar."""
    thinning = copies[0].request.thinning
    action = "counting" if thinning and not thinning.n_kept else "packing"
    return f"{action} {Path(copies[0].file.origin).name if len(copies) == 1 else f'{len(copies)} files'}"


def import_files(
    runner: Runner, copies: Sequence[PendingCopy], eligible_counts: Sequence[Sequence[int]]
) -> list[FinishedCopy]:
    """Decode each file into its copy. A part that an earlier run finished is not decoded again.

    `eligible_counts` has, for each file, the number of variants in each part that are eligible for thinning.
    """
    imports = []
    for copy, counts in zip(copies, eligible_counts, strict=True):
        # `records` has the FILTER results and gVCF block ends of an input that stores them as arrays.
        picker = VariantPicker(copy.request.variant_request, copy.request.thinning, records=copy.file.records)
        imports.append(_FileImport(copy, picker, counts))
    files = [_FileSetup(copy.file.decoder, copy.request, copy.folder, copy.n_samples) for copy in copies]
    input_graph = {key: task for copy in copies for key, task in copy.file.graph.items()}
    decoding_runner = _decoding_runner(runner, copies)
    input_bytes, request = sum(copy.file.size for copy in copies), copies[0].request

    with runner.monitor.bar(_progress_label(copies), round(input_bytes / 1e6), "MB") as advance:
        # `for_fit` is set if the variants are read for an analysis such as PCA or kinship, and not for `convert`.
        may_warn = request.variant_request.for_fit and not (request.thinning or request.variant_request.site_fraction)
        progress = _Progress(runner, input_bytes, advance, may_warn)
        part_bytes: dict[tuple[int, int], float] = {}

        def record_piece(task: _Task, piece: Piece) -> None:
            imports[task.file_number].pieces[task.part_number] = piece
            progress.add(part_bytes.pop((task.file_number, task.part_number)), piece, files[task.file_number].n_samples)

        def on_result(task: _Task, result: Result) -> None:
            if checkpoints := copies[task.file_number].checkpoints:
                checkpoints.save(str(task.part_number), result)
            record_piece(task, Piece.from_arrays(result))

        for tasks_and_parts in _rounds_of_tasks(imports):
            pending_tasks, input_keys = [], []
            for task, part in tasks_and_parts:
                copy = copies[task.file_number]
                # `share` is the part's fraction of its file, and `keys` are the Dask keys of its `input_chunks`.
                part_bytes[task.file_number, task.part_number] = part.share * copy.file.size
                if piece := copy.saved_piece(task.part_number):
                    record_piece(task, piece)
                    if runner.checkpoints:
                        runner.checkpoints.reused += 1
                else:
                    pending_tasks.append(task)
                    input_keys.append(list(part.keys))
            decoding_runner.for_each_with_inputs(
                _import_part, pending_tasks, (files,), on_result, input_graph, input_keys
            )
    return [file_import.finish() for file_import in imports]
