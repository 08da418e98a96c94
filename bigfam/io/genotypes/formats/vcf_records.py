"""The decoding loop that VCF (`vcf_text`) and BCF (`bcf`) share. One task runs it on one range of the file's bytes.

As a window slides over the uncompressed bytes, the loop:

1. finds the records in the window, and parses their *labels* (contig, position, ID and alleles);
2. applies the filters on labels, so that no unwanted call is decoded;
3. decodes the *plain* records, those whose GT is simple enough (each subclass says when), with a compiled kernel;
4. passes any other record to htslib, which is slower;
5. packs the calls to 2 bits each, and keeps the requested samples.

A record's *address* is a row of integers that locate its fields in the window. Each subclass defines its own columns,
and ends them with the same two. A *reference block* is a gVCF record that says that a whole interval is homozygous for
the reference (VCF 4.5 specification, section 5.5).

Before packing, a call is the number of non-reference alleles, or -1 if it is missing. Only for projection on a saved
PCA is a multi-allelic record split into rows that each count one alternate allele (`counted_alleles`).

A `VariantRows` holds some variants' labels, their records' indexes from the start of the range (`rows`), and `data`:
addresses before decoding, packed calls after. `counts` tallies the range's records so far, whether kept or dropped.
`notes` counts how often each rule of `decoding.calling` applied, such as "haploid calls read as homozygous".
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.alleles import UNKNOWN_REF
from bigfam.io.genotypes.decoding.calling import CallingRules
from bigfam.io.genotypes.decoding.inputs import VariantRows, variants_per_batch
from bigfam.io.genotypes.decoding.variant_request import VariantPicker, VariantRequest
from bigfam.io.genotypes.formats import htslib
from bigfam.io.genotypes.formats.bgzf import BlockReader, ByteRange, Window
from bigfam.kernels.packing import pack_rows
from bigfam.kernels.select import Selector

# A note for the run's summary, with the number of calls.
DAMAGED_ON_X_OR_Y = "calls in damaged records on X or Y set to missing"

# The last two columns of every address.
_REFERENCE_BLOCK_END = -2  # the last position of a reference block, or 0 for any other record
_PASSES_FILTER = -1  # 0 if --pass-only drops the record, else 1
# A batch (the records decoded in one step) is this many times as large as for other formats, because htslib parses the
# header again for each. Chosen by judgement: larger batches need more memory.
_BATCH_SIZE_FACTOR = 4


@dataclass(frozen=True)
class RecordDecoder(ABC):
    """The base of the `Decoder`s (see `decoding.inputs`) for VCF and BCF.

    `header` is the minimal header for htslib (`Header.for_htslib`), `n_samples` counts all the samples of the file, and
    `rules` holds the options that decide which genotypes become calls, such as --min-dp.
    """

    reader: BlockReader
    header: bytes
    n_samples: int
    rules: CallingRules

    def damage_error(self, cause: str, advice: str = "Correct it, or copy it again.") -> BigfamError:
        """Return the error for a file that does not follow the format."""
        return BigfamError(f"{self.reader.origin} cannot be read as VCF or BCF: {cause}. {advice}")

    @abstractmethod
    def records(
        self, window: Window, byte_range: ByteRange, picker: VariantPicker
    ) -> Iterator[tuple[Variants, np.ndarray]]:
        """Slide the window over the range. At each step, yield the labels and addresses of the whole records in it.

        The addresses are valid only until the next step. Records that `picker` would drop may be left out, and are
        then added to its counts.
        """

    @abstractmethod
    def may_have_len_field(self, data: bytes, addresses: np.ndarray) -> bool:
        """Return whether any of some records in `data` could have FORMAT/LEN. This must be a quick test."""

    @abstractmethod
    def reference_block_lengths(self, data: bytes, address: list[int]) -> list[int] | None:
        """Return each sample's FORMAT/LEN at one record, with 0 for an absent value; None if the record has no LEN."""

    @abstractmethod
    def read_plain(self, data: bytes, batch: VariantRows, notes: Counter[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return (records, samples) int8 calls, and a mask of the records that were plain. Other rows are undefined."""

    @abstractmethod
    def record_for_htslib(self, data: bytes, address: list[int], site: str) -> bytes:
        """Return one record as htslib should get it, or raise if it could crash htslib. `site` names it in errors."""

    def _reference_block_ends(
        self, data: bytes, variants: Variants, addresses: np.ndarray
    ) -> tuple[np.ndarray, dict[int, list[int]]]:
        """Return the last position that each record's reference block covers in any sample, or 0 if it is no block.

        Since VCF 4.5, FORMAT/LEN can give each sample its own length. For the records in which the samples differ, the
        second result has each sample's last position, keyed by the record's index.
        """
        ends = addresses[:, _REFERENCE_BLOCK_END].copy()
        sample_ends_by_record: dict[int, list[int]] = {}
        if not self.may_have_len_field(data, addresses):
            return ends, sample_ends_by_record
        for record, (address, position) in enumerate(zip(addresses.tolist(), variants.position.tolist(), strict=True)):
            lengths = self.reference_block_lengths(data, address)
            # A record with the wrong number of samples is refused later, if its calls are needed.
            if lengths and len(lengths) == self.n_samples:
                sample_ends = [position + length - 1 if length else address[_REFERENCE_BLOCK_END] for length in lengths]
                ends[record] = max(sample_ends)
                if min(sample_ends) < ends[record]:
                    sample_ends_by_record[record] = sample_ends
        return ends, sample_ends_by_record

    def _read_by_htslib(self, data: bytes, rows: VariantRows, notes: Counter[str]) -> np.ndarray:
        """Return the (records, samples) int8 calls of some records, or raise an error if one is damaged."""
        variants, addresses = rows.variants, rows.data.tolist()
        sites = [f"{contig}:{position}" for contig, position in zip(variants.contig, variants.position, strict=True)]
        records = [self.record_for_htslib(data, *pair) for pair in zip(addresses, sites, strict=True)]
        origin, new_notes = self.reader.origin, Counter[str]()
        calls = htslib.read_records(origin, self.header, records, sites, rows.counted_alleles, self.rules, new_notes)
        notes.update(new_notes)
        return calls

    def _read_calls(self, data: bytes, batch: VariantRows, request: VariantRequest, notes: Counter[str]) -> np.ndarray:
        """Return a batch's (records, samples) int8 calls: from the kernel where plain, and from htslib elsewhere.

        A damaged record is an error, unless it is read only for the check of sex. Its calls are then missing.
        """
        calls, is_plain = self.read_plain(data, batch, notes)
        if is_plain.all():
            return calls
        try:
            calls[~is_plain] = self._read_by_htslib(data, batch.take(~is_plain), notes)
        except BigfamError:
            is_for_sex = request.is_only_for_sex_check(batch.variants)
            for row in np.flatnonzero(~is_plain).tolist():
                try:
                    calls[row] = self._read_by_htslib(data, batch.take(np.array([row])), notes)[0]
                except BigfamError:
                    if not is_for_sex[row]:
                        raise
                    calls[row] = -1
                    notes[DAMAGED_ON_X_OR_Y] += self.n_samples
        return calls

    def decode(
        self,
        address: tuple[ByteRange, bool],
        picker: VariantPicker,
        samples: np.ndarray | None,
        graph_values: list[Any],
    ) -> Iterator[VariantRows]:
        """Yield the packed calls of the variants that `picker` keeps in one range, for `samples` (None is all).

        Here `address` is not a record's: it is the range, and whether that was chosen by a .tbi or .csi index.
        `picker` applies the filters on labels. Its `model_sites` are the positions of a saved PCA's variants, if any.
        `graph_values` is unused; only the decoder of an xarray Dataset needs it.
        """
        byte_range, uses_index = address
        counts, model_sites = picker.counts, picker.request.model_sites
        window, selector = Window(self.reader, byte_range), None if samples is None else Selector(samples)
        for variants, addresses in self.records(window, byte_range, picker):
            if uses_index:
                # The range also holds records outside --chr and --regions. They are left out of the counts, like the
                # records that the index skipped.
                is_requested = np.logical_and.reduce(list(picker.request.location_masks(variants).values()))
                variants, addresses = variants.take(is_requested), addresses[is_requested]
            passes_filter, first_row = addresses[:, _PASSES_FILTER] > 0, counts.n_variants
            kept_rows = VariantRows.pick(picker, variants, addresses, passes_filter=passes_filter)
            sample_ends_by_record: dict[int, list[int]] = {}
            if model_sites:  # to project on a saved PCA, add a row for each of its positions inside a reference block
                ends, sample_ends_by_record = self._reference_block_ends(window.data, variants, addresses)
                ends = np.where(passes_filter, ends, 0)
                kept_rows = kept_rows.with_reference_block_sites(variants, addresses, ends, model_sites, first_row)
            for batch in kept_rows.batches(_BATCH_SIZE_FACTOR * variants_per_batch(self.n_samples)):
                calls = self._read_calls(window.data, batch, picker.request, counts.notes)
                if sample_ends_by_record:
                    _mask_beyond_reference_blocks(calls, batch, sample_ends_by_record, first_row)
                yield batch._replace(data=selector.select(pack_rows(calls)) if selector else pack_rows(calls))


def _mask_beyond_reference_blocks(
    calls: np.ndarray, batch: VariantRows, sample_ends_by_record: dict[int, list[int]], first_row: int
) -> None:
    """At each position inside a reference block, set the samples whose own block ends earlier to missing, in place.

    The rows for such positions have the REF `UNKNOWN_REF`. Key 0 of `sample_ends_by_record` is the record whose index
    in `batch.rows` is `first_row`.
    """
    for row in np.flatnonzero(batch.variants.ref == UNKNOWN_REF):
        if sample_ends := sample_ends_by_record.get(batch.rows[row] - first_row):
            calls[row, np.array(sample_ends) < batch.variants.position[row]] = -1
