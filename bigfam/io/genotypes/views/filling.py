"""Read absent or missing calls as homozygous for the reference.

A VCF from sequencing often lists only the positions at which some sample differs from the reference. A gVCF covers the
other positions with *reference blocks*: records that say that a whole interval is homozygous for the reference.

A `Source` (`bigfam.data.cohort`) reads packed calls: one row for each variant and four samples in a byte, with the
codes of a bed file. 00 is homozygous for the alternate, 01 missing, 10 heterozygous and 11 homozygous for the
reference. So setting the high bit of a missing call fills it in.
"""

from dataclasses import dataclass

import numpy as np

from bigfam.data.cohort import Source, Variants, factorize, read_rows
from bigfam.io.genotypes.decoding.alleles import UNKNOWN_REF

_LOW_BITS = 0b01_01_01_01  # the low bit of each of a byte's four calls


@dataclass(frozen=True)
class _SourceWrapper:
    """The base of a `Source` that has the same samples as the `source` that it wraps."""

    source: Source

    @property
    def n_samples(self) -> int:
        return self.source.n_samples

    def check_unchanged(self) -> None:
        """Raise if the calls have been replaced since the samples and variants were read."""
        self.source.check_unchanged()


def _low_bits(sample_mask: np.ndarray) -> np.ndarray:
    """Return a packed row in which only the low bit of each sample in the mask is set."""
    return np.packbits(np.column_stack([sample_mask, np.zeros_like(sample_mask)]), bitorder="little")


def missing_bits(packed: np.ndarray) -> np.ndarray:
    """Return bytes in which only the low bit of each missing call (01) is set."""
    return packed & ~(packed >> 1) & _LOW_BITS


def fill_missing(packed: np.ndarray, low_bits: np.ndarray | int = _LOW_BITS) -> np.ndarray:
    """Return packed calls with 0/0 in place of the missing ones, for the samples whose low bit is set in `low_bits`."""
    return packed | ((missing_bits(packed) & low_bits) << 1)


@dataclass(frozen=True)
class ReferenceFilled(_SourceWrapper):
    """A source in which the missing calls of the samples in the mask `is_filled` are homozygous for the reference."""

    is_filled: np.ndarray

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        """Copy bytes `start` to `stop` of the given rows into `out`, from its `column` on."""
        self.source.read_into(rows, start, stop, out, column)
        target = out[: len(rows), column : column + stop - start]
        target[:] = fill_missing(target, _low_bits(self.is_filled[4 * start : 4 * stop]))


@dataclass(frozen=True)
class WithAbsentRows(_SourceWrapper):
    """A source with extra rows, for the variants of a saved PCA (a model) that the file does not list.

    The wrapped source has `n_rows` rows. In every row after those, the samples in the mask `is_reference` are
    homozygous for the reference, and the others are missing.
    """

    n_rows: int
    is_reference: np.ndarray

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        """Copy bytes `start` to `stop` of the given rows into `out`, from its `column` on."""
        target = out[: len(rows), column : column + stop - start]
        is_in_file = rows < self.n_rows
        target[~is_in_file] = _LOW_BITS | _low_bits(self.is_reference[4 * start : 4 * stop]) << 1
        if is_in_file.any():
            target[is_in_file] = read_rows(self.source, rows[is_in_file], start, stop)


@dataclass(frozen=True)
class ReferenceBlockFilled(_SourceWrapper):
    """A source that fills a missing call with the reference if a reference block of that sample covers its position.

    Since VCF 4.5 each sample can have its own reference blocks (FORMAT/LEN; specification, section 5.5). The calls at
    one position may then be spread over several rows: one for the variant, and one for each block that covers it.

    Attributes
    ----------
    site_of_row
        (rows,) an integer for each row's site: equal for the rows that have the same contig and position.
    reference_block_rows
        The rows that come from reference blocks and share their site with another row, sorted by `site_of_row`.
    """

    site_of_row: np.ndarray
    reference_block_rows: np.ndarray

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        """Copy bytes `start` to `stop` of the given rows into `out`, from its `column` on."""
        self.source.read_into(rows, start, stop, out, column)
        columns = slice(column, column + stop - start)
        # The reference blocks at the site of rows[i] are reference_block_rows[first_block[i]:stop_block[i]].
        block_sites, sites = self.site_of_row[self.reference_block_rows], self.site_of_row[rows]
        first_block = np.searchsorted(block_sites, sites, side="left")
        stop_block = np.searchsorted(block_sites, sites, side="right")
        # Apply each row's first reference block, then each row's second, and so on.
        for block_number in range(int((stop_block - first_block).max(initial=0))):
            out_rows = np.flatnonzero(first_block + block_number < stop_block)
            block_rows = self.reference_block_rows[first_block[out_rows] + block_number]
            file_order = np.argsort(block_rows)
            block_calls = read_rows(self.source, block_rows[file_order], start, stop)
            hom_ref_bits = block_calls & (block_calls >> 1) & _LOW_BITS
            out[out_rows[file_order], columns] = fill_missing(out[out_rows[file_order], columns], hom_ref_bits)


def fill_from_reference_blocks(source: Source, variants: Variants) -> Source:
    """Wrap `source` in a `ReferenceBlockFilled`, if that is needed. `variants` describes its rows.

    The decoder has given ALT "." to the rows from reference blocks, and REF `UNKNOWN_REF` to those past a block's first
    position. `source` is returned as it is if none has that REF, or if no block's row shares its site with another row.
    """
    if UNKNOWN_REF not in variants.ref:  # no row comes from the inside of a reference block
        return source
    site_of_row, distinct_sites = factorize(
        list(zip(variants.contig.tolist(), variants.position.tolist(), strict=True))
    )
    shares_site = np.bincount(site_of_row, minlength=len(distinct_sites))[site_of_row] > 1
    block_rows = np.flatnonzero((variants.alt == ".") & shares_site)
    if not len(block_rows):
        return source
    return ReferenceBlockFilled(source, site_of_row, block_rows[np.argsort(site_of_row[block_rows], kind="stable")])
