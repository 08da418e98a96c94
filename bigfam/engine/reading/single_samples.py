"""Read many VCFs of one sample each, as a sequencing run delivers them, as one cohort.

The result is what merging the files would give: a row for each variant that any of them lists, with a missing call
where a file has no record. A gVCF's reference blocks, and records without an alternate allele, give 0/0 to every
variant at their positions. `bigfam.qc.variant_only` later notices the samples whose missing calls stand for 0/0.

Unless the run asks only for the variants of a saved PCA, each file is read twice: first to learn which positions vary
in any sample, and then at those positions. The merged calls are held in memory, at 2 bits each.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bigfam.data.cohort import Cohort, Samples, Variants, contig_key, read_rows
from bigfam.engine.matrix.calls import Calls
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.alleles import UNKNOWN_REF
from bigfam.io.genotypes.decoding.inputs import EncodedInput, InPlaceInput
from bigfam.io.genotypes.decoding.variant_request import THINNED, VariantCounts, VariantRequest
from bigfam.io.tables.variant_lists import Regions
from bigfam.kernels.layout import HET, HOM_ALT, HOM_REF, MISSING, row_bytes
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode

# A note for the run's summary, with the number of records.
THINNED_RECORDS = "records of the single-sample files not read, as a fraction of the positions is enough"
# For an analysis, positions are thinned so that about this many variant records of a file remain. That is as many as a
# genotyping array has variants at which a person differs from the reference, within a factor of two or three.
_RECORDS_PER_FILE = 100_000
# With a model, X is read only to infer sex, and is thinned to about this many variant records of a file. Chosen by
# judgement: a few hundred separate the sexes, and a genome has over 100,000.
_X_RECORDS_PER_FILE = 10_000
# Files are refused if their reference alleles differ at more than this share of the positions that they have in common.
# Chosen by judgement: callers that use one reference genome never differ.
_MAX_CONFLICTING_SHARE = 0.02
# Warn if under this share of a file's non-reference calls are at variants of the file with the most. Two people share
# about half of theirs, and files on different genome builds about 1%.
_MIN_SHARED_SHARE = 0.05

File = InPlaceInput | EncodedInput
# Reads each of some files by one request, and yields its cohort and the counts of its records.
ReadEach = Callable[[Sequence[File], VariantRequest], Iterator[tuple[Cohort, VariantCounts]]]


def samples_of_files(files: Sequence[File]) -> Samples | None:
    """Return the files' samples if each has one, without a family ID, and they are not all the same. Otherwise None."""
    if any(len(file.samples) != 1 or file.samples.fid is not None for file in files):
        return None
    iids = np.concatenate([file.samples.iid for file in files])
    if len(set(iids)) == 1:
        return None
    first_with_id: dict[str, File] = {}
    for iid, file in zip(iids, files, strict=True):
        if (first := first_with_id.setdefault(iid, file)) is not file:
            raise BigfamError(
                f"{first.origin} and {file.origin} both hold the sample {iid!r}. Give one file for each sample, and "
                "each sample its own ID."
            )
    return Samples(iids)


@dataclass
class _Merger:
    """Collects the files' calls. A *site* is a contig and a position, and may have several variants."""

    site_numbers: dict[tuple[str, int], int] = field(default_factory=dict)
    first_records: list[tuple] = field(default_factory=list)  # for each site: contig, position, ID, REF and ALT
    reference_bases: dict[int, str] = field(default_factory=dict)  # by site, where some record names it
    repeated_sites: set[int] = field(default_factory=set)  # the sites whose reference base several records name
    conflicting_sites: dict[int, str] = field(default_factory=dict)  # those where they differ, with such a file
    variant_numbers: dict[tuple[int, str, str], int] = field(default_factory=dict)  # by site, REF and ALT
    variant_ids: list[str] = field(default_factory=list)
    # For each file: the variants that it lists, their 2-bit codes, and a bit for each site at which it is 0/0.
    columns: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)

    def _site(self, key: str, record: tuple, origin: str) -> int:
        """Return the number of a record's site, and note its reference base. `key` is its normalised contig name."""
        site = self.site_numbers.setdefault((key, record[1]), len(self.site_numbers))
        if site == len(self.first_records):
            self.first_records.append(record)
        if record[3] != UNKNOWN_REF:
            if site in self.reference_bases:
                self.repeated_sites.add(site)
            if self.reference_bases.setdefault(site, base := record[3][0].upper()) != base:
                self.conflicting_sites[site] = origin
        return site

    def add(self, cohort: Cohort) -> None:
        """Add one file's calls."""
        variants = cohort.variants
        codes = read_rows(cohort.packed("reading several files"), np.arange(len(variants)), 0, 1)[:, 0] & 3
        contig_codes, keys = variants.contig_codes
        columns = (variants.contig, variants.position, variants.id, variants.ref, variants.alt)
        records = zip(*(column.tolist() for column in columns), strict=True)
        sites, numbers = np.zeros(len(codes), dtype=np.int32), np.full(len(codes), -1, dtype=np.int32)
        for row, (contig_code, record) in enumerate(zip(contig_codes.tolist(), records, strict=True)):
            sites[row] = site = self._site(keys[contig_code], record, cohort.origin)
            if record[4] != ".":
                numbers[row] = self.variant_numbers.setdefault((site, record[3], record[4]), len(self.variant_numbers))
                if numbers[row] == len(self.variant_ids):
                    self.variant_ids.append(record[2])
        is_reference = np.zeros(len(self.site_numbers), dtype=bool)
        is_reference[sites[(numbers < 0) & (codes == HOM_REF)]] = True
        self.columns.append((numbers[numbers >= 0], codes[numbers >= 0], np.packbits(is_reference)))

    def check_agreement(self, origins: list[str], monitor: Monitor) -> None:
        """Raise an error if the files' reference alleles differ, and warn if a file has few of the others' variants."""
        if len(self.conflicting_sites) > _MAX_CONFLICTING_SHARE * len(self.repeated_sites):
            site, origin = next(iter(self.conflicting_sites.items()))
            contig, position, *_ = self.first_records[site]
            raise BigfamError(
                f"{origin} has another reference allele than an earlier file at {contig}:{position}, and the files "
                f"differ in this way at {len(self.conflicting_sites):,} positions. Their genome builds differ, or REF "
                "is not the genome's allele. Give files that were called against one reference genome."
            )
        carried = [numbers[(codes == HET) | (codes == HOM_ALT)] for numbers, codes, _ in self.columns]
        largest = int(np.argmax(list(map(len, carried))))
        shares = [np.isin(each, self.columns[largest][0]).mean() if len(each) else 0 for each in carried]
        if min(shares) < _MIN_SHARED_SHARE:
            monitor.warn(
                WarningCode.FILES_SHARE_FEW_VARIANTS,
                f"{origins[int(np.argmin(shares))]} has almost none of its variants in common with {origins[largest]}. "
                "They are probably on different genome builds, or cover other regions, and cannot be compared. Run "
                "each kind of file apart.",
            )

    def merged(self, biallelic_only: bool) -> tuple[Variants, np.ndarray]:
        """Return the variants in genome order, and their packed calls.

        The reader has given a record with several alternate alleles a row for each, and one for all together. With
        `biallelic_only` the last is left out. Otherwise a site without any variant gets a row too.
        """
        keys, ids = list(self.variant_numbers), list(self.variant_ids)
        if not biallelic_only:
            for site in sorted(set(self.site_numbers.values()) - {key[0] for key in keys}):
                _, _, name, ref, alt = self.first_records[site]
                keys.append((site, ref, alt))
                ids.append(name)
        records = [(*self.first_records[key[0]][:2], name, *key[1:]) for key, name in zip(keys, ids, strict=True)]
        variants, sites = Variants.of(records), np.array([key[0] for key in keys], dtype=np.int64)
        is_kept = ~np.isin(sites, list(self.conflicting_sites))
        if biallelic_only:
            is_kept &= np.array(["," not in key[2] for key in keys], dtype=bool)
        order = variants.genome_order()
        order = order[is_kept[order]]

        packed = np.zeros((len(order), row_bytes(len(self.columns))), dtype=np.uint8)
        for sample, (numbers, codes, reference_bits) in enumerate(self.columns):
            is_reference = np.unpackbits(reference_bits, count=len(self.site_numbers))
            column = np.where(is_reference[sites], HOM_REF, MISSING).astype(np.uint8)
            column[numbers] = codes
            packed[:, sample // 4] |= column[order] << 2 * (sample % 4)
        return variants.take(order), packed


def _largest(files: Sequence[File]) -> File:
    """Return the file with the most bytes."""
    return max(files, key=lambda file: getattr(file, "size", 0))


def _thin_x(read_each: ReadEach, files: Sequence[File], request: VariantRequest) -> VariantRequest:
    """Return a request for a model's variants and for as few positions on X as the check of sex needs."""
    pilot_fraction = 0.05  # enough to count the records of a file that has too many
    ((cohort, _),) = read_each([_largest(files)], replace(request, x_fraction=pilot_fraction))
    is_variant_on_x = request.is_for_sex_check(cohort.variants, "X") & (cohort.variants.alt != ".")
    n_records = np.count_nonzero(is_variant_on_x) / pilot_fraction
    return replace(request, x_fraction=_X_RECORDS_PER_FILE / max(n_records, _X_RECORDS_PER_FILE))


def _request_varying_sites(
    read_each: ReadEach, files: Sequence[File], request: VariantRequest
) -> tuple[VariantRequest, VariantCounts]:
    """Return a request for the positions at which some file has a variant that passes `request`, and their counts."""
    fraction = 1.0
    if request.for_fit:  # `convert` keeps every variant
        ((_, counts),) = read_each([_largest(files)], replace(request, site_fraction=0))
        fraction = min(_RECORDS_PER_FILE / max(counts.dropped[THINNED], 1), 1)
    positions: dict[str, np.ndarray] = {}
    all_counts = VariantCounts()
    for cohort, counts in read_each(files, replace(request, site_fraction=fraction)):
        all_counts.add(counts)
        for key, (_, ends) in Regions.from_variants(cohort.variants).intervals.items():
            positions[key] = np.union1d(positions.get(key, ends), ends)
    sites = Regions("", {key: (ends - 1, ends) for key, ends in positions.items()})
    return VariantRequest(model_ids={}, model_sites=sites), all_counts


def read_single_samples(
    read_each: ReadEach, files: Sequence[File], samples: Samples, origin: str, request: VariantRequest, monitor: Monitor
) -> tuple[Cohort, VariantCounts]:
    """Return the cohort of files with one of `samples` each, and the counts of its variants. `origin` is its name."""
    counts, site_request = VariantCounts(), request
    if not request.model_sites:
        site_request, first_counts = _request_varying_sites(read_each, files, request)
        counts.matched_ids, counts.skipped_by_index = first_counts.matched_ids, first_counts.skipped_by_index
        counts.notes[THINNED_RECORDS] = first_counts.dropped[THINNED]
    elif request.with_sex:
        site_request = _thin_x(read_each, files, request)
    merger, first_contigs = _Merger(), None
    for cohort, file_counts in read_each(files, site_request):
        contigs = set(map(contig_key, file_counts.contigs))
        if contigs.isdisjoint(first_contigs := first_contigs or contigs):
            raise BigfamError(
                f"{cohort.origin} has no variant on the contigs of {files[0].origin}, and another sample. Files that "
                "are read together must hold the same samples, or one sample each over the same genome."
            )
        merger.add(cohort)
        counts.notes.update(file_counts.notes)
        counts.contigs |= file_counts.contigs  # the largest count of any file
        counts.n_variants = max(counts.n_variants, file_counts.n_variants)
        counts.has_labels |= file_counts.has_labels
    merger.check_agreement([file.origin for file in files], monitor)
    variants, packed = merger.merged(biallelic_only=not request.model_sites)
    if not request.model_sites:
        counts.n_variants = len(variants)
    return Cohort(origin, samples, variants, Calls.from_packed(packed, len(files)).source), counts
