"""Write any input as a packed store: the job of `bigfam convert`."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bigfam.cohort import Cohort, Source, read_rows
from bigfam.engine.checkpoints import Result
from bigfam.engine.plan import importing_threads
from bigfam.engine.reader import Input
from bigfam.engine.session import Session
from bigfam.io.genotypes.bed import BedSource
from bigfam.io.genotypes.joined import JoinedSource
from bigfam.io.genotypes.pieces import PieceSource, piece_name
from bigfam.io.genotypes.views import View, view_of
from bigfam.io.places import Place, as_place
from bigfam.io.stores import genotypes as store
from bigfam.io.stores.publishing import new_store
from bigfam.kernels.layout import BLOCK, row_bytes
from bigfam.options import File, Filters
from bigfam.qc.filters import check_left
from bigfam.workflow.reading import filter_calls, read_listed

_UNFILTERED: dict[str, Any] = {"maf": 0, "geno": 1, "mind": 1}


def _piece_height(source: Source) -> int | None:
    """Return the height of imported pieces, if they are so even and narrow that they can be a store's chunks."""
    if not isinstance(source, PieceSource) or store.chunk_shape(source.n_samples)[1] < row_bytes(source.n_samples):
        return None
    *heights, last = np.diff(source.starts).tolist()
    return heights[0] if len(set(heights)) == 1 and heights[0] >= max(last, BLOCK) else None


def _places_read(source: Source) -> list[str | Place]:
    """Workers that see a bucket need not see the client's disk."""
    match source:
        case View():
            return _places_read(source.source)
        case JoinedSource():
            return [place for part in source.parts for place in _places_read(part)]
        case BedSource():
            return [source.stamp[0]]
        case PieceSource():
            return [source.folder]
        case store.StoreSource():
            return [as_place(source.location) / ".zattrs"] if source.owner is None else [source.location]
    return []


def _write_strip(rows: range, source: Source, target: store.StoreSource) -> Result:
    source.check_unchanged()
    number = rows.start // target.chunks[0]
    if isinstance(source, PieceSource) and len(rows) == _piece_height(source):
        with suppress(OSError):  # on another file system, or one without links, it is copied
            store.link_strip(target, number, source.folder / piece_name(number))
            return ()
    packed = read_rows(source, np.array(rows), 0, row_bytes(source.n_samples))
    store.write_strip(target, number, packed)
    return ()


def _selected(session: Session, inputs: Input, filters: Filters) -> tuple[Cohort, dict[str, int]]:
    """Only the filters that were asked for apply."""
    filters = replace(filters, **{name: value for name, value in _UNFILTERED.items() if name not in filters.stated})
    with session.monitor.stage("reading"):
        reading = read_listed(session, session.reader.open(inputs), filters, for_fit=False)
    reading.cohort.packed("conversion")
    if filters.stated.isdisjoint(_UNFILTERED) and filters.max_variants is None:
        return reading.cohort, check_left(len(reading.cohort.variants), reading.tally.dropped, reading.cohort, 1)
    reading, left = filter_calls(session, reading, filters)
    cohort, source = reading.cohort, view_of(reading.cohort.packed("conversion"), left.rows, left.fitted)
    samples, variants = cohort.samples.take(left.fitted), cohort.variants.take(left.rows)
    return replace(cohort, samples=samples, variants=variants, source=source), left.dropped


def convert(session: Session, inputs: Input, filters: Filters, path: File) -> tuple[Cohort, dict[str, int]]:
    """Return what was written, as it is read from the store, and the count of dropped variants by reason."""
    place = as_place(path)
    with new_store(place) as aside:
        # What is packed on the way needs as much room as the store, so it goes beside that.
        reader = replace(session.reader, temporary=aside.parent)
        cohort, dropped = _selected(replace(session, reader=reader), inputs, filters)
        p, n, source = len(cohort.variants), len(cohort.samples), cohort.packed("conversion")
        target = store.new_source(aside, p, n)
        target = replace(target, chunks=(_piece_height(source) or target.chunks[0], target.chunks[1]))
        strips = [range(p)[first : first + target.chunks[0]] for first in range(0, p, target.chunks[0])]
        threads = importing_threads(session.runner, n, 3 * target.chunks[0] * row_bytes(n))
        runner = replace(session.runner.seeing([aside, *_places_read(source)]), threads=threads, checkpoints=None)
        with session.monitor.stage("writing"):
            runner.each("writing", _write_strip, strips, (source, target), lambda *_: None, "strips")
            store.describe(aside, replace(cohort, source=target))
    return replace(cohort, source=replace(target, location=str(place.resolve()))), dropped
