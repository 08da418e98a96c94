"""The interface between a genotype format and `bigfam.engine.reading`, and the division of an input into tasks.

Opening an input reads its samples but none of its calls, and gives one of two types:

- `InPlaceInput`: the calls are stored packed (2 bits each), as in a bed file, and are read where they are.
- `EncodedInput`: the calls must first be decoded into a *packed copy*, in --work-dir or a temporary folder. The input
  is divided into *parts*. One Dask task decodes each with the format's `Decoder`, and writes a file (see `pieces.py`).

A variant's *labels* are its contig, position, ID and alleles. Its *address* is whatever numbers the format's decoder
needs to find its calls, such as a byte offset. A *batch* is the consecutive variants that a task decodes in one step.
A `picker` applies the filters that need only labels, such as --chr and --extract, and counts the variants that it
drops; a variant that passes is *picked*. The *calling rules* (`calling.py`) turn alleles and dosages into calls: 0, 1
or 2 copies of the alternate allele, or missing.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from bigfam.data.cohort import RealValues, Samples, Source, Variants
from bigfam.io.genotypes.decoding.alleles import sites_in_reference_blocks, split_by_allele
from bigfam.io.genotypes.decoding.variant_request import RecordFields, VariantPicker
from bigfam.io.tables.variant_lists import Regions
from bigfam.kernels.layout import BLOCK

# These four sizes were chosen by judgement, and affect only speed and memory.
# Calls in a batch. At one byte each they fit in the CPU cache; smaller batches spend more of their time in Python.
_BATCH_CALLS = 2**20
# The most variants in a batch, which applies to cohorts of fewer than 256 samples.
_MAX_BATCH_VARIANTS = 4096
# Calls in a part (8 MiB once packed). Larger parts mean fewer tasks and files, but less even work for the workers.
_PART_CALLS = 2**25
# The most variants in a part, which bounds the labels that are sent with a task. A part that must hold whole chunks of
# an array can exceed this and the size above. VCF and BCF are divided by bytes instead.
_PART_VARIANTS = 2**14


class VariantRows(NamedTuple):
    """Some variants of an input, each with one row of data. Decoders take and yield these.

    Attributes
    ----------
    variants
        The labels.
    rows
        (variants,) the index of each variant's record in the input. An index repeats if its record was expanded into
        several rows (see `alleles.py`). A VCF's or BCF's decoder counts from the start of its part instead.
    data
        (variants, any width) the addresses before decoding, and the packed calls after it.
    counted_alleles
        (variants,) the number of the alternate allele that each row counts, from 1; 0 for all alternates together.
    """

    variants: Variants
    rows: np.ndarray
    data: np.ndarray
    counted_alleles: np.ndarray

    @classmethod
    def pick(
        cls,
        picker: VariantPicker,
        variants: Variants,
        addresses: np.ndarray,
        may_split: bool = True,
        passes_filter: np.ndarray | None = None,
    ) -> "VariantRows":
        """Return the rows that `picker` keeps of a file's next `variants`.

        For projection on a saved PCA, whose variants' positions are the request's `model_sites`, multi-allelic records
        and gVCF reference blocks are expanded into several rows.
        `may_split` says whether the decoder can count a single alternate allele of a multi-allelic record.
        `passes_filter` is a mask of the variants that pass --pass-only; None if all do.
        """
        first_row, model_sites = picker.counts.n_variants, picker.request.model_sites
        indexes = picker.pick(variants, passes_filter)
        kept_variants = variants if len(indexes) == len(variants) else variants.take(indexes)
        counted_alleles = np.zeros(len(indexes), dtype=np.int64)
        if model_sites:
            kept_variants, record_of_row, counted_alleles = split_by_allele(kept_variants, may_split)
            indexes = indexes[record_of_row]
        kept_rows = cls(kept_variants, first_row + indexes, addresses[indexes], counted_alleles)
        if model_sites and picker.records.reference_block_ends is not None:
            ends = picker.records.reference_block_ends()[first_row : first_row + len(variants)]
            return kept_rows.with_reference_block_sites(variants, addresses, ends, model_sites, first_row)
        return kept_rows

    @classmethod
    def join(cls, batches: Sequence["VariantRows"]) -> "VariantRows":
        """Concatenate the rows of several batches."""
        variants, *arrays = zip(*batches, strict=True)
        return cls(Variants.join(variants), *map(np.concatenate, arrays))

    def with_reference_block_sites(
        self, variants: Variants, addresses: np.ndarray, ends: np.ndarray, sites: Regions, first_row: int
    ) -> "VariantRows":
        """Return these rows, plus one for each of `sites` that lies inside a gVCF reference block, in file order.

        `variants` and `addresses` describe all records, picked or not, from index `first_row` of the input on. `ends`
        holds the last position of each that is a reference block, and 0 for the others.
        """
        if not (ends > variants.position).any():
            return self
        site_variants, records = sites_in_reference_blocks(variants, ends, sites)
        site_rows = VariantRows(site_variants, first_row + records, addresses[records], np.zeros_like(records))
        all_rows = VariantRows.join([self, site_rows])
        return all_rows.take(np.argsort(all_rows.rows, kind="stable"))

    def take(self, index: np.ndarray | slice) -> "VariantRows":
        """Return the rows at `index`."""
        return VariantRows(self.variants.take(index), self.rows[index], self.data[index], self.counted_alleles[index])

    def batches(self, size: int) -> Iterator["VariantRows"]:
        """Yield the rows in order, `size` at a time."""
        return (self.take(slice(first, first + size)) for first in range(0, len(self.rows), size))


class Part(NamedTuple):
    """The part of an input that one task decodes.

    Attributes
    ----------
    address
        Tells the decoder what to read: a `VariantRows` of addresses or, for VCF and BCF, a range of bytes and whether
        the file's tabix or CSI index chose it.
    share
        The part's fraction of the whole input, for the progress bar.
    n_labels
        The number of variants whose labels `address` holds in memory. It limits how many tasks are submitted at once.
    keys
        Keys in the input's Dask graph (`EncodedInput.graph`) whose values the task needs.
    """

    address: Any
    share: float
    n_labels: int = 0
    keys: tuple[Any, ...] = ()


class Decoder(Protocol):
    """Decodes the parts of one input. It is pickled and sent to the workers, so it must be small."""

    def decode(
        self, address: Any, picker: VariantPicker, samples: np.ndarray | None, graph_values: list[Any]
    ) -> Iterator[VariantRows]:
        """Yield the packed calls of one part in batches, and add the calling rules that applied to `picker.counts`.

        `samples` holds the indexes of the samples to keep, or is None for all. `graph_values` are the values of the
        part's `keys`.

        Most formats list their variants apart from the calls, so `address` holds variants that are picked already. In
        VCF and BCF the labels lie between the calls, so the decoder applies `picker` itself, and the `rows` that it
        yields count from the part's first record.
        """


@dataclass(frozen=True)
class InPlaceInput:
    """An input that every pass over the genotypes can read directly.

    Attributes
    ----------
    origin
        The input's name in messages.
    labels
        Yields all variants in file order, a batch at a time.
    source
        Reads the packed calls, or holds a matrix of real numbers that takes their place.
    notes
        How often each calling rule, such as "haploid calls read as homozygous", applied when the calls were first
        packed.
    records
        Which variants pass FILTER, and where gVCF reference blocks end, if the input has that as arrays.
    chr_set
        The species' number of autosomes, if the input states it.
    """

    origin: str
    samples: Samples
    labels: Callable[[], Iterator[Variants]]
    source: Source | RealValues
    notes: Mapping[str, int] = field(default_factory=dict)
    records: RecordFields = field(default_factory=RecordFields)
    chr_set: int | None = None


@dataclass(frozen=True)
class EncodedInput:
    """An input that must be decoded into a packed copy. The fields that are not listed are as in `InPlaceInput`.

    Attributes
    ----------
    parts
        Yields the parts, given a picker and the indexes of the samples to keep (None for all). The division must not
        depend on the machine, because an interrupted run resumes part by part.
    size
        The input's size in bytes, for the progress bar.
    identity
        A value that changes whenever the decoded calls would, such as the file's size and modification time with the
        calling rules. A packed copy is reused while it stays the same. With None, no copy is reused.
    identity_is_persistent
        Whether `identity` is also valid in later runs, and not only in this process.
    task_memory
        The memory, in bytes, that a decoding task needs for this input, on top of what every decoding task needs.
    paths
        The files that every worker must be able to open.
    graph
        A Dask graph that computes the values of the parts' `keys`. Only an xarray Dataset, as from sgkit, has one.
    """

    origin: str
    samples: Samples
    parts: Callable[[VariantPicker, np.ndarray | None], Iterator[Part]]
    decoder: Decoder
    size: int
    identity: object
    notes: Mapping[str, int] = field(default_factory=dict)
    identity_is_persistent: bool = True
    task_memory: int = 0
    paths: tuple[str, ...] = ()
    graph: Mapping[Any, Any] = field(default_factory=dict)
    records: RecordFields = field(default_factory=RecordFields)
    chr_set: int | None = None


@dataclass(frozen=True)
class _EmptySource:
    """A `Source` of packed calls that has samples but no variants."""

    n_samples: int

    def check_unchanged(self) -> None:
        return None

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        assert not len(rows)


def input_without_variants(origin: str, samples: Samples) -> InPlaceInput:
    """Return the input for a file that has only a header, which the format's library may refuse to open."""
    return InPlaceInput(origin, samples, lambda: iter([Variants.of([])]), _EmptySource(len(samples)))


def variants_per_batch(n_samples: int) -> int:
    """Return how many variants a task decodes in one step."""
    return int(np.clip(_BATCH_CALLS // n_samples, 1, _MAX_BATCH_VARIANTS))


def variants_per_part(n_samples: int) -> int:
    """Return the intended number of variants in a part: at least `BLOCK` (512), however many samples there are."""
    return int(np.clip(_PART_CALLS // n_samples, BLOCK, _PART_VARIANTS))


def part_starts_at_chunk_edges(chunk_sizes: Iterable[int], n_samples: int) -> np.ndarray:
    """Return the rows at which parts start, such that no chunk of a Dask array is divided between two parts.

    `chunk_sizes` are the chunks' numbers of variants.
    """
    starts, row, min_part_size = [0], 0, variants_per_part(n_samples)
    for chunk_size in chunk_sizes:
        row += chunk_size
        if row - starts[-1] >= min_part_size:
            starts.append(row)
    return np.array(starts)


def parts_from_labels(
    labels: Iterable[tuple[Variants, np.ndarray]],
    picker: VariantPicker,
    n_variants: int,
    part_size_or_starts: int | np.ndarray,
    may_split: bool = True,
) -> Iterator[Part]:
    """Pick the variants of an input that lists them apart from its calls, and yield them divided into parts.

    `labels` yields all `n_variants` in batches, each with its addresses. `part_size_or_starts` is either the number of
    picked variants in a part, or the rows of the input at which parts start. `may_split` is as in `VariantRows.pick`.
    Parts are yielded while the labels are still being read, so that only a few are in memory at a time.
    """
    pending: list[VariantRows] = []  # picked, but not yet yielded in a part
    n_pending = 0
    n_covered = 0  # variants of the input, picked or not, up to the end of the last part that was yielded

    def divide_pending(is_final: bool) -> Iterator[Part]:
        """Yield the pending rows as parts. Unless `is_final`, the last part stays pending, because it may grow."""
        nonlocal pending, n_pending, n_covered
        all_rows = VariantRows.join(pending)
        if isinstance(part_size_or_starts, int):
            part_of_row = np.arange(n_pending) // part_size_or_starts
        else:
            part_of_row = np.searchsorted(part_size_or_starts, all_rows.rows, side="right")
        edges = [*np.flatnonzero(np.diff(part_of_row, prepend=-1)), n_pending]
        addresses = [all_rows.take(slice(start, stop)) for start, stop in pairwise(edges)]
        pending = [] if is_final else [addresses.pop()]
        n_pending = sum(len(batch.rows) for batch in pending)
        for address in addresses:
            part_end = n_variants if is_final and address is addresses[-1] else int(address.rows[-1]) + 1
            yield Part(address, (part_end - n_covered) / max(n_variants, 1), len(address.rows))
            n_covered = part_end

    for variants, variant_addresses in labels:
        batch = VariantRows.pick(picker, variants, variant_addresses, may_split)
        if len(batch.rows):
            pending.append(batch)
            n_pending += len(batch.rows)
        if n_pending > 2 * _PART_VARIANTS:
            yield from divide_pending(is_final=False)
    if n_pending:
        yield from divide_pending(is_final=True)


def with_empty_addresses(labels: Iterable[Variants]) -> Iterator[tuple[Variants, np.ndarray]]:
    """Pair each batch of variants with addresses of no columns, for an input that finds a variant by its row alone."""
    return ((variants, np.empty((len(variants), 0))) for variants in labels)
