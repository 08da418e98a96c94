"""`bigfam convert`: write any genotype input as a Zarr store of packed calls, which later runs read without decoding.

*Packed calls* are hard genotype calls at 2 bits each, as in a bed file. The store's chunks are (variants, bytes).

The store is written one *strip* at a time: a row of its chunks, with some consecutive variants for all samples. A VCF,
BCF, BGEN or pgen input has by then been decoded into temporary files of packed calls, called *pieces*.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bigfam.data.cohort import Cohort, Source, read_rows
from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.plan import importing_threads
from bigfam.engine.reading.inputs import Input
from bigfam.engine.session import Session
from bigfam.io.genotypes.decoding.pieces import PieceSource
from bigfam.io.genotypes.formats.bed import BedSource
from bigfam.io.genotypes.views.filling import ReferenceFilled
from bigfam.io.genotypes.views.joined import JoinedSource
from bigfam.io.genotypes.views.subset import View, view_of
from bigfam.io.outputs import Output, Outputs
from bigfam.io.places import Place, as_place
from bigfam.io.stores import genotypes as store
from bigfam.kernels.layout import BLOCK, row_bytes
from bigfam.options import Filters
from bigfam.qc.filters import require_variants
from bigfam.workflow.jobs.base import CohortJob
from bigfam.workflow.select.reading import filter_calls, kept_samples, read_genotypes, with_stated_chr_set

# The values at which --maf, --geno and --mind drop nothing. They are the defaults of this command.
_NO_FILTERING: dict[str, Any] = {"maf": 0, "geno": 1, "mind": 1}


def _variants_per_piece(source: Source) -> int | None:
    """Return the number of variants in each piece, if the pieces can serve unchanged as the store's chunks.

    That needs two or more pieces, of one size of at least `BLOCK` (512) variants (the last may be shorter).
    """
    if not isinstance(source, PieceSource):
        return None
    *sizes, last_size = np.diff(source.starts).tolist()
    return sizes[0] if len(set(sizes)) == 1 and sizes[0] >= max(last_size, BLOCK) else None


def _locations_read(source: Source) -> list[str | Place]:
    """List the files and folders that `source` reads. A cluster's workers can do the work only if they see all."""
    match source:
        case View() | ReferenceFilled():
            return _locations_read(source.source)
        case JoinedSource():
            return [location for part in source.parts for location in _locations_read(part)]
        case BedSource():
            return [source.stamp[0]]  # the path of the bed file
        case PieceSource():
            return [source.folder]
        case store.StoreSource():
            # Only a temporary store has an `owner`, the object that keeps its folder from being deleted.
            return [as_place(source.location) / ".zattrs"] if source.owner is None else [source.location]
    return []


def _write_strip(rows: range, source: Source, target: store.StoreSource) -> Result:
    """Write the variants `rows` to the store: as hard links to their piece if possible, and otherwise as a copy.

    A task must return a tuple of arrays, which here is empty.
    """
    source.check_unchanged()
    number = rows.start // target.chunks[0]
    if isinstance(source, PieceSource) and len(rows) == _variants_per_piece(source):
        with suppress(OSError):  # the store is on another file system, or on one without hard links
            store.link_chunk_row(target, number, source.files(number))
            return ()
    packed = read_rows(source, np.array(rows), 0, row_bytes(source.n_samples))
    store.write_chunk_row(target, number, packed)
    return ()


def _read_and_filter(session: Session, inputs: Input, filters: Filters) -> tuple[Cohort, dict[str, int]]:
    """Return the cohort to store, and the number of variants dropped for each reason.

    Unlike in a PCA, --maf, --geno and --mind apply only if the user has set them, and nothing is pruned for LD.
    With `for_fit=False`, all chromosomes are read and constant variants may stay. It is an error if no variant is left.
    """
    filters = replace(
        filters, **{name: value for name, value in _NO_FILTERING.items() if name not in filters.explicit_names}
    )
    with session.monitor.stage("reading"):
        opened = session.reader.open(inputs)
        kept = kept_samples(opened.all_samples, opened.origin, filters, session.monitor)
    filters = with_stated_chr_set(filters, opened)
    reading = read_genotypes(session, opened, kept, filters, for_fit=False)
    reading.cohort.packed("conversion")  # raises an error for real values, which cannot be packed
    if filters.explicit_names.isdisjoint(_NO_FILTERING) and filters.max_variants is None:
        return reading.cohort, require_variants(len(reading.cohort.variants), reading.counts.dropped, reading.cohort, 1)
    reading, filtered = filter_calls(session, reading, filters)
    # `filtered.rows` and `filtered.fitted` select the variants and the samples that pass.
    cohort, source = reading.cohort, view_of(reading.cohort.packed("conversion"), filtered.rows, filtered.fitted)
    samples, variants = cohort.samples.take(filtered.fitted), cohort.variants.take(filtered.rows)
    return replace(cohort, samples=samples, variants=variants, source=source), filtered.dropped


def _write_store(session: Session, cohort: Cohort, folder: Place) -> store.StoreSource:
    """Write the cohort's calls, one task for each strip, and then its samples and variants."""
    n_variants, n_samples, source = len(cohort.variants), len(cohort.samples), cohort.packed("conversion")
    target = store.new_source(folder, n_variants, n_samples)
    strip_size = _variants_per_piece(source) or target.chunks[0]
    target = replace(target, chunks=(strip_size, target.chunks[1]))
    strips = [range(n_variants)[first : first + strip_size] for first in range(0, n_variants, strip_size)]
    # `extra` is the bytes that a task needs beyond those for decoding: room for three copies of a packed strip.
    threads = importing_threads(session.runner, n_samples, extra=3 * strip_size * row_bytes(n_samples))
    runner = replace(
        session.runner.with_access_to([folder, *_locations_read(source)]), threads=threads, checkpoints=None
    )
    with session.monitor.stage("writing"):
        # The lambda discards each task's result, and "strips" is the unit of the progress bar.
        runner.for_each("writing", _write_strip, strips, (source, target), lambda *_: None, "strips")
        store.finish_store(folder, replace(cohort, source=target))
    return target


@dataclass(frozen=True, kw_only=True)
class ConvertResult:
    """What `convert` wrote."""

    cohort: Cohort  # it reads from the store at its final location, so it is usable once the job has ended
    dropped: dict[str, int]  # the number of variants dropped for each reason


@dataclass(frozen=True, kw_only=True)
class ConvertJob(CohortJob):
    """The options of `convert`. The output prefix is the whole path or URL of the store, so its suffix is ""."""

    filters: Filters = field(default_factory=Filters)

    def outputs(self, prefix: str) -> list[Output]:
        return [Output("", kind="genotypes", may_be_url=True)]

    def run(self, session: Session, outputs: Outputs) -> ConvertResult:
        """Read and filter the input, and write the store."""
        with outputs.store_folder("") as folder:
            # The pieces need as much disk space as the store, so they are put beside it.
            reader = replace(session.reader, temporary=folder.parent)
            cohort, dropped = _read_and_filter(replace(session, reader=reader), self.genotypes, self.filters)
            written = _write_store(session, cohort, folder)
        published = replace(written, location=str(as_place(outputs.prefix).resolve()))
        return ConvertResult(cohort=replace(cohort, source=published), dropped=dropped)
