"""Write decoded calls to --work-dir or a temporary folder, and read them back.

An input that cannot be read in place, such as a VCF, is divided into parts, and one task decodes each part (see
`inputs`). The task writes a *piece*: a file with one row of packed calls (2 bits each) for each variant, like a bed
file without its first three bytes. Very long rows are divided among several such files, in the same way as among the
chunks of a store. The pieces of one input, in order, are its *packed copy*. A `Prefilter` keeps the copy small, by
leaving out variants that are certain to fail --maf or --geno later.

A `picker` holds the run's choice of variants (`picker.request`), and the counts of those that were seen and dropped
(`picker.counts`). Those also tally the variants seen on each contig (`contigs`), and how often each rule that turns
genotypes into calls applied (`notes`). A `batch` holds some variants, the indexes of their records (`rows`), and their
packed calls (`data`).
"""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, fields
from itertools import pairwise
from typing import Any, Self

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.io import byte_matrix
from bigfam.io.atomic import atomic_file
from bigfam.io.genotypes.decoding import calling
from bigfam.io.genotypes.decoding.inputs import VariantRows
from bigfam.io.genotypes.decoding.variant_request import (
    CONSTANT,
    HIGH_MISSINGNESS,
    NOT_AUTOSOMAL,
    RARE,
    VariantCounts,
    VariantPicker,
)
from bigfam.io.genotypes.views.filling import fill_missing
from bigfam.io.places import Place
from bigfam.kernels.counts import count_codes, count_missing
from bigfam.kernels.layout import GROUP, HET, HOM_ALT, HOM_REF, MISSING, aligned_zeros, round_up, row_bytes
from bigfam.options import MIN_SAMPLES_FOR_FREQUENCIES

# Subtracted from --maf, here and in `bigfam.qc.filters`, so that float64 rounding cannot drop a variant whose frequency
# equals the threshold.
MAF_TOLERANCE = 1e-12
# The counting kernels are given a multiple of this many rows, and of `GROUP` (256) samples, padded with zeros.
_KERNEL_ROW_MULTIPLE = 32
# The fields of `VariantCounts` that a checkpoint stores as JSON. `missing` is stored as an array.
_JSON_COUNT_FIELDS = [count_field.name for count_field in fields(VariantCounts) if count_field.name != "missing"]


@dataclass(frozen=True)
class Prefilter:
    """Drops, while decoding, the variants that are certain to fail the thresholds `maf` or `geno` later.

    The real filters (`bigfam.qc.filters`) apply only after --mind has removed samples, and those samples are not known
    yet. So a variant is dropped here only if it fails whichever samples are removed, up to `max_removed_samples` of
    them. If --mind then removes more, `bigfam.qc.filters` has the input read again with a higher limit.

    With `missing_is_reference` (--absent-is-reference), missing calls count as the 0/0 that they will be read as.
    """

    maf: float
    geno: float
    max_removed_samples: int
    missing_is_reference: bool = False

    def covers(self, other: "Prefilter") -> bool:
        """Return whether this prefilter keeps every variant that `other` keeps."""
        return self.missing_is_reference == other.missing_is_reference and (
            self.maf <= other.maf and self.geno >= other.geno and self.max_removed_samples >= other.max_removed_samples
        )

    def keep_mask(self, batch: VariantRows, n_samples: int, picker: VariantPicker) -> np.ndarray:
        """Return a mask of the variants to keep of a `batch` of packed calls, and count the others in `picker.counts`.

        Take a variant with m missing calls and c copies of the minor allele among n samples, and remove at most
        s = `max_removed_samples` samples. Its missing rate is then at least (m - s) / (n - s), and its minor allele
        frequency is at most c / (2 (n - m - s)). It is dropped if the first is above `geno` or the second is below
        `maf`.

        Each sample's missing calls at the dropped variants are counted, because --mind needs them. Rare variants on X,
        which is read only for the check of sex, are dropped too, but add to no sample's missing calls. Any other
        variant that is read only for a check, and so is not `is_for_analysis`, is kept.
        """
        packed, counts = batch.data, picker.counts
        n_variants, width = packed.shape
        padded_shape = round_up(n_variants, _KERNEL_ROW_MULTIPLE), round_up(n_samples, GROUP) // 4
        padded_calls = aligned_zeros(padded_shape, np.uint8)
        padded_calls[:n_variants, :width] = fill_missing(packed) if self.missing_is_reference else packed
        padded_calls[:, width - 1] &= 0xFF >> (-2 * n_samples % 8)  # clear the bits after the last sample
        genotype_counts = count_codes(padded_calls, n_variants, n_samples)
        n_missing = genotype_counts[:, MISSING]
        # The sex of a few samples is inferred from their own 0/1 and 1/1 calls, so the variants at which all of them
        # are 1/1 must stay.
        homozygotes = [HOM_ALT] if n_samples < MIN_SAMPLES_FOR_FREQUENCIES else [HOM_ALT, HOM_REF]
        n_minor = genotype_counts[:, HET] + 2 * genotype_counts[:, homozygotes].min(axis=1)

        lowest_missing_rate = (n_missing - self.max_removed_samples) / max(n_samples - self.max_removed_samples, 1)
        highest_maf = n_minor / (2 * np.maximum(n_samples - n_missing - self.max_removed_samples, 1))
        # With twice the real filter's tolerance, rounding cannot drop a variant here that the real filter would keep.
        is_rare = highest_maf < self.maf - 2 * MAF_TOLERANCE
        is_dropped = ((lowest_missing_rate > self.geno) | is_rare) & picker.request.is_for_analysis(batch.variants)
        is_dropped &= ~picker.request.is_on_y(batch.variants)  # only the males' missing calls count there

        if is_dropped.any():
            reasons = np.select([n_missing / n_samples > self.geno, n_minor == 0], [HIGH_MISSINGNESS, CONSTANT], RARE)
            counts.dropped.update(reasons[is_dropped].tolist())
            counts.n_prefiltered += int(np.count_nonzero(is_dropped))
            padded_calls[np.flatnonzero(~is_dropped)] = 0  # a row of zeros has no missing call
            missing_by_sample = np.zeros(n_samples, dtype=np.int64)
            count_missing(padded_calls, missing_by_sample)
            counts.missing = counts.missing + missing_by_sample
        is_rare_on_x = is_rare & picker.request.is_for_sex_check(batch.variants, "X")
        counts.dropped[NOT_AUTOSOMAL] += int(np.count_nonzero(is_rare_on_x))
        return ~(is_dropped | is_rare_on_x)


@dataclass(frozen=True)
class Piece:
    """The description of one piece, or of a whole packed copy. The calls themselves stay in the files.

    Attributes
    ----------
    variants
        The variants that were written.
    rows
        (variants,) the index of each one's record in the input or, for one piece of a VCF or BCF, in its part.
    counts
        The numbers of variants that were seen and dropped while decoding, and of calls that were changed.
    extra
        Any other value that should be saved with the description. JSON must be able to hold it.
    """

    variants: Variants
    rows: np.ndarray
    counts: VariantCounts
    extra: Any = None

    def as_arrays(self) -> tuple[np.ndarray, ...]:
        """Return the description as plain arrays, which is what a task returns and a checkpoint stores."""
        text_columns = [getattr(self.variants, name).tolist() for name in ("contig", "id", "ref", "alt")]
        counts = {name: getattr(self.counts, name) for name in _JSON_COUNT_FIELDS}
        json_bytes = np.frombuffer(json.dumps([text_columns, counts, self.extra]).encode(), dtype=np.uint8)
        return json_bytes, self.variants.position, self.rows, np.asarray(self.counts.missing, dtype=np.int32)

    @classmethod
    def from_arrays(cls, arrays: Sequence[np.ndarray]) -> Self:
        """Rebuild a description from the result of `as_arrays`."""
        json_bytes, positions, rows, missing = arrays
        (contigs, ids, refs, alts), stored_counts, extra = json.loads(json_bytes.tobytes())
        # The counts are matched by order, so that a packed copy stays readable when a field is renamed.
        counts = dict(zip(_JSON_COUNT_FIELDS, stored_counts.values(), strict=True))
        counts |= {name: Counter(counts[name]) for name in ("dropped", "notes", "contigs")}
        variants = Variants.from_columns(contigs, positions, ids, refs, alts)
        return cls(variants, rows, VariantCounts(**counts, missing=missing), extra)


def write_piece(
    folder: Place,
    number: int,
    batches: Iterable[VariantRows],
    n_samples: int,
    prefilter: Prefilter | None,
    picker: VariantPicker,
) -> Piece:
    """Write `batches` of packed calls as piece `number`, without what `prefilter` drops, and describe it."""
    variants, rows = [], [np.zeros(0, dtype=np.int64)]
    columns = byte_matrix.file_columns(row_bytes(n_samples))
    with ExitStack() as stack:
        files = [stack.enter_context(atomic_file(folder / name)) for name in piece_names(number, n_samples)]
        for batch in batches:
            # `model_sites` are the positions of a saved PCA's variants. When matching to those, multi-allelic records
            # are split by allele instead.
            if not picker.request.model_sites:
                picker.counts.notes[calling.MULTIALLELIC] += sum("," in alt for alt in batch.variants.alt.tolist())
            if prefilter:
                batch = batch.take(prefilter.keep_mask(batch, n_samples, picker))
            for file, first in zip(files, columns, strict=True):
                calls = batch.data[:, first : first + columns.step]
                if n_padding := columns.step - calls.shape[1]:
                    calls = np.hstack([calls, np.zeros((len(calls), n_padding), dtype=np.uint8)])
                file.write(np.ascontiguousarray(calls).reshape(-1).data)
            variants.append(batch.variants)
            rows.append(batch.rows)
    return Piece(Variants.join(variants), np.concatenate(rows), picker.counts)


def piece_names(number: int, n_samples: int) -> list[str]:
    """Return the names of the files of a packed copy's piece, from its first samples to its last."""
    n_files = len(byte_matrix.file_columns(row_bytes(n_samples)))
    return [f"{number}.{index}.calls" if n_files > 1 else f"{number}.calls" for index in range(n_files)]


def is_complete_piece(file_sizes: Mapping[str, int], number: int, n_variants: int, n_samples: int) -> bool:
    """Return whether a piece exists with the right size, given the sizes in bytes of the files in its folder."""
    size = n_variants * byte_matrix.file_columns(row_bytes(n_samples)).step
    return all(file_sizes.get(name) == size for name in piece_names(number, n_samples))


@dataclass(frozen=True)
class PieceSource:
    """Reads the pieces in `folder` as one matrix of packed calls. It implements `bigfam.data.cohort.Source`.

    Piece i starts at row `starts[i]`. If the folder is temporary, `owner` is the object that deletes it when garbage
    collected, so holding it here keeps the folder. It is not pickled, because a worker must not delete the folder.
    """

    folder: Place
    starts: np.ndarray
    n_samples: int
    owner: Any = field(default=None, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.folder, self.starts, self.n_samples)

    def check_unchanged(self) -> None:
        """Do nothing: the pieces do not change, because a copy with other calls gets a folder of another name."""

    def files(self, number: int) -> list[Place]:
        """Return the files of a piece."""
        return [self.folder / name for name in piece_names(number, self.n_samples)]

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        """Copy bytes `start` to `stop` of the given rows into `out`, from its `column` on."""
        piece_of_row = np.searchsorted(self.starts, rows, side="right") - 1
        run_edges = [*np.flatnonzero(np.diff(piece_of_row, prepend=-1)), len(rows)]
        width = byte_matrix.file_columns(row_bytes(self.n_samples)).step
        for first, last in pairwise(run_edges):  # each run of rows that lie in one piece
            piece = piece_of_row[first]
            path_of, rows_in_piece = self.files(piece).__getitem__, rows[first:last] - self.starts[piece]
            byte_matrix.read_divided_rows(path_of, width, rows_in_piece, start, stop, out[first:last], column)
