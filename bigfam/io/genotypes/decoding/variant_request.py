"""Choose the variants to read from their labels alone, and count those that are dropped.

A variant's *labels* are its contig, position, ID and alleles. Filters that need only those (--chr, --extract and so on)
are applied before any call is decoded. A run states them in a `VariantRequest`. A `VariantPicker` applies the request
to one file, or to the *part* of a file that one task decodes, and records in `VariantCounts` what it dropped and why.
Filters that need the calls (--maf, --geno) come later, in `pieces.Prefilter` and `bigfam.qc.filters`.

A *model* is a saved PCA, on which new samples are projected. A *contig key* is a normalised name, such as "1" for chr1.
A *Dataset* is an xarray Dataset of genotypes, as in sgkit.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bigfam.data.cohort import Variants, contig_key
from bigfam.io.genotypes.decoding.contigs import (
    HIGHEST_HUMAN_CONTIG,
    PLINK_HAPLOID_CONTIGS,
    is_autosomal,
    is_named_sex_chromosome,
    is_numbered_sex_chromosome,
    other_spellings,
    variant_mask_from_contigs,
)
from bigfam.io.tables.variant_lists import IdList, Regions
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode
from bigfam.utils.words import plural

# 1 / the golden ratio. The fractional parts of its multiples are spread evenly over [0, 1).
_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2

# Why a variant is dropped, in the order in which the filters apply. A variant is counted under the first filter that it
# fails. One exception: --max-variants may also thin before the calls are read (`Thinning`). The texts are keys of a
# model's summary, so they must not change.
DROP_REASONS = (
    FAILED_VCF_FILTER := "without PASS (--pass-only)",
    OTHER_CONTIG := "outside --chr",
    OTHER_REGION := "outside --regions",
    NOT_EXTRACTED := "not in --extract",
    EXCLUDED := "in --exclude",
    EXCLUDED_REGION := "in --exclude-regions",
    NEGATIVE_POSITION := "with a negative position",
    NOT_AUTOSOMAL := "not autosomal",
    NOT_IN_MODEL := "not in the model",
    NOT_IN_NEW := "not matched in the new samples",  # a cohort's variant, for `bigfam relate --against`
    # A batch is a group of samples that lack the same variants, as from a smaller array (`bigfam.qc.missingness`).
    MISSING_IN_BATCH := "missing in a batch of samples",
    HIGH_MISSINGNESS := "with too many missing calls (--geno)",
    CONSTANT := "constant",
    RARE := "too rare (--maf)",
    THINNED := "thinned out (--max-variants)",
)


def position_hash(position: np.ndarray) -> np.ndarray:
    """Return a number for each position that is about uniform on [0, 1), to choose variants without counting them."""
    return position * _INVERSE_GOLDEN_RATIO % 1


@dataclass
class VariantCounts:
    """Counts that are collected while an input, or a part of it, is read.

    Attributes
    ----------
    n_variants
        The number of variants seen, whether kept or dropped.
    dropped
        The number of dropped variants for each of `DROP_REASONS`.
    notes
        How often each rule that turns alleles and dosages into calls (`calling.py`) applied, such as "haploid calls
        read as homozygous".
    contigs
        The number of variants seen on each contig, under the file's own name for it.
    matched_ids
        For --extract and --exclude, keyed by their drop reasons: the listed IDs that the input has, each as its number
        in the list (`IdList.find`).
    has_labels
        Whether any variant has a position or an ID. A Dataset may have neither.
    skipped_by_index
        Whether a .tbi or .csi index was used to skip variants. Those are not counted.
    n_prefiltered
        The number of variants that `pieces.Prefilter` dropped for their frequency or their missing calls.
    missing
        (samples,) each sample's number of missing calls at those variants, which --mind still needs; 0 without any.
    boundary_offsets
        Only for one part of a BCF, whose first record has to be found by a search: the bytes from the part's start to
        its first record (None if there was no search), and from the part's end to the next record. The second number
        of one part must equal the first of the next, which checks the search.
    """

    n_variants: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    notes: Counter[str] = field(default_factory=Counter)
    contigs: Counter[str] = field(default_factory=Counter)
    matched_ids: dict[str, list[int]] = field(default_factory=dict)
    has_labels: bool = False
    skipped_by_index: bool = False
    n_prefiltered: int = 0
    missing: np.ndarray | int = 0
    boundary_offsets: tuple[int | None, int] | None = None

    @property
    def highest_contig(self) -> int:
        """The largest number that names a contig, or 0 if no contig is named by a number."""
        return max((int(key) for key in map(contig_key, self.contigs) if key.isdecimal()), default=0)

    def add(self, other: "VariantCounts") -> None:
        """Add the counts of another part or file to these, in place."""
        self.n_variants += other.n_variants
        self.dropped.update(other.dropped)
        self.notes.update(other.notes)
        self.contigs.update(other.contigs)
        for reason, id_numbers in other.matched_ids.items():
            self.matched_ids.setdefault(reason, []).extend(id_numbers)
        self.has_labels |= other.has_labels
        self.skipped_by_index |= other.skipped_by_index
        self.n_prefiltered += other.n_prefiltered
        self.missing = self.missing + other.missing


@dataclass(frozen=True)
class VariantRequest:
    """The variants that a run asks for. The defaults ask for all of them.

    Attributes
    ----------
    contigs, regions, extract, exclude, exclude_regions
        The filters --chr (as contig keys), --regions, --extract, --exclude and --exclude-regions.
    for_fit
        Whether to drop the variants that no fit uses: those off the autosomes, and those with a negative position.
        Without --chr-set, contigs 24 and 26 (human Y and MT) are still read, to check that they are not autosomes.
    chr_set
        The species' number of autosomes (--chr-set), or None if it was not given.
    model_ids, model_sites
        For projection: the IDs (as an ordered set) and the positions of a saved model's variants. A variant is read if
        it matches either.
    with_sex
        Whether X and Y are read as well, in spite of `for_fit` or a model. They serve only to check each sample's sex.
    x_fraction
        With a model, the fraction of the positions on X that `with_sex` reads, chosen as for `site_fraction`.
    site_fraction
        If given, only records with an alternate allele are read, at this fraction of the positions. The choice depends
        on the position alone, so it is the same in every file.
    """

    contigs: tuple[str, ...] | None = None
    regions: Regions | None = None
    extract: IdList | None = None
    exclude: IdList | None = None
    exclude_regions: Regions | None = None
    for_fit: bool = False
    chr_set: int | None = None
    model_ids: dict[str, None] | None = None
    model_sites: Regions | None = None
    with_sex: bool = False
    x_fraction: float = 1
    site_fraction: float | None = None

    @property
    def restricts_location(self) -> bool:
        """Whether --chr or --regions was given, so that an index of the file could skip the rest."""
        return self.contigs is not None or self.regions is not None

    def overlaps(self, contig: str, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return a mask of the 0-based, half-open intervals of one contig that overlap --chr and --regions."""
        key = contig_key(contig)
        in_regions = self.regions.overlap(key, starts, ends) if self.regions else np.ones(len(starts), dtype=bool)
        return in_regions & (self.contigs is None or key in self.contigs)

    def location_masks(self, variants: Variants) -> dict[str, np.ndarray]:
        """Return masks of the variants that pass --chr and --regions, keyed by drop reason."""
        masks = {}
        if self.contigs is not None:
            _, keys = variants.contig_codes
            masks[OTHER_CONTIG] = variant_mask_from_contigs(variants, (key in self.contigs for key in keys))
        if self.regions:
            masks[OTHER_REGION] = self.regions.contains(variants)
        return masks

    def is_for_analysis(self, variants: Variants) -> np.ndarray:
        """Return a mask of the variants that are read for the analysis itself, and to which --maf and --geno apply.

        The others, off the autosomes, are read only to check the samples' sex or the species' number of autosomes.
        """
        return is_autosomal(variants, self.chr_set) if self.for_fit else np.ones(len(variants), dtype=bool)

    def is_for_sex_check(self, variants: Variants, letter: str) -> np.ndarray:
        """Return a mask of the variants on chromosome `letter` ("X" or "Y"); all False unless `with_sex`."""
        by_name = is_named_sex_chromosome(variants, letter)
        by_number = is_numbered_sex_chromosome(variants, letter, self.chr_set)
        return (by_name | by_number) & self.with_sex

    def is_on_y(self, variants: Variants) -> np.ndarray:
        """Return a mask of the variants on Y, by its name or its number."""
        return is_named_sex_chromosome(variants, "Y") | is_numbered_sex_chromosome(variants, "Y", self.chr_set)

    def is_only_for_sex_check(self, variants: Variants) -> np.ndarray:
        """Return a mask of the variants on X or Y, if the request is for an analysis that checks sex."""
        return self.is_for_sex_check(variants, "X") | self.is_for_sex_check(variants, "Y")

    def filter_masks(self, variants: Variants, counts: VariantCounts) -> dict[str, np.ndarray]:
        """Return a mask of the variants that pass each filter, keyed by drop reason, in the order of the filters.

        The IDs of --extract and --exclude that match a variant are added to `counts.matched_ids`.
        """
        masks = self.location_masks(variants)
        on_x = self.is_for_sex_check(variants, "X")
        if self.x_fraction < 1:
            on_x &= position_hash(variants.position) < self.x_fraction
        for_sex_check = on_x | self.is_for_sex_check(variants, "Y")
        for reason, id_list in ((NOT_EXTRACTED, self.extract), (EXCLUDED, self.exclude)):
            if id_list is not None:
                id_numbers = id_list.find(variants.id)
                is_listed = id_numbers >= 0
                counts.matched_ids.setdefault(reason, []).extend(id_numbers[is_listed].tolist())
                masks[reason] = is_listed if reason == NOT_EXTRACTED else ~is_listed
        if self.exclude_regions:
            masks[EXCLUDED_REGION] = ~self.exclude_regions.contains(variants)
        if self.for_fit:
            masks[NEGATIVE_POSITION] = variants.position >= 0  # in plink, a negative position means "exclude"
            _, keys = variants.contig_codes
            for_species_check = variant_mask_from_contigs(
                variants, (self.chr_set is None and key in PLINK_HAPLOID_CONTIGS for key in keys)
            )
            masks[NOT_AUTOSOMAL] = is_autosomal(variants, self.chr_set) | for_species_check | for_sex_check
        if self.model_ids is not None and self.model_sites:
            in_model = np.fromiter(map(self.model_ids.__contains__, variants.id.tolist()), bool, len(variants))
            if not in_model.all():
                in_model = in_model | self.model_sites.contains(variants) | for_sex_check
            masks[NOT_IN_MODEL] = in_model
        if self.site_fraction is not None:
            masks[CONSTANT] = np.fromiter((alt[:1] not in ".<" for alt in variants.alt.tolist()), bool, len(variants))
            masks[THINNED] = position_hash(variants.position) < self.site_fraction
        return masks

    def warn_unmatched(self, counts: VariantCounts, monitor: Monitor) -> None:
        """Warn about IDs and contigs that the filters name and the cohort lacks, once all of it has been read."""
        for reason, id_list in ((NOT_EXTRACTED, self.extract), (EXCLUDED, self.exclude)):
            # If an index skipped variants, an unmatched ID may be among those.
            if id_list is not None and not counts.skipped_by_index:
                id_list.report(counts.matched_ids.get(reason, []), monitor)
        cohort_contigs = set(map(contig_key, counts.contigs))
        if (regions := self.exclude_regions) and regions.intervals and cohort_contigs.isdisjoint(regions.intervals):
            first_contig = next(iter(regions.intervals))
            monitor.warn(
                WarningCode.REGIONS_MATCH_NO_CONTIG,
                f"{regions.origin} names none of the cohort's contigs (it has {first_contig!r}), "
                "so it excludes nothing.",
            )
        synonyms = other_spellings(self.chr_set)
        named = {*(self.contigs or ()), *(key for each in (self.regions, regions) if each for key in each.intervals)}
        is_other_species = self.chr_set is None and counts.highest_contig > HIGHEST_HUMAN_CONTIG
        for name in ("X", "Y"):
            spellings = {name, synonyms[name]}
            if spellings <= named and synonyms[name] in cohort_contigs and (is_other_species or name in cohort_contigs):
                monitor.warn(
                    WarningCode.CONTIG_CODE_AMBIGUOUS,
                    f"In the filters, {name} and {synonyms[name]} were taken to be the same chromosome, as in plink, "
                    "but they seem to differ in this cohort. Pass --chr-set with the species' number of autosomes.",
                )
        # The user's own spelling of a contig comes first in `contigs`, and its other one later.
        absent_keys = [key for key in self.contigs or () if cohort_contigs.isdisjoint((key, synonyms.get(key)))]
        if absent_contigs := [
            key for index, key in enumerate(absent_keys) if synonyms.get(key) not in absent_keys[:index]
        ]:
            monitor.warn(
                WarningCode.CONTIGS_NOT_FOUND,
                f"--chr names {plural(len(absent_contigs), 'contig')} that the cohort lacks, "
                f"such as {absent_contigs[0]!r}.",
            )


def evenly_spaced(first: int, count: int, n_total: int, n_kept: int) -> np.ndarray:
    """Choose `n_kept` of `n_total` items at even spacing, and return the mask for `count` items from number `first`.

    Item i is kept if round(i * n_kept / n_total) rises between i and i + 1. That depends only on i, so tasks that each
    see some of the items together make the same choice as one task that sees all.
    """
    item_numbers = np.arange(first, first + count + 1)
    n_kept_before = (item_numbers * min(n_kept, n_total) + n_total // 2) // max(n_total, 1)
    return np.diff(n_kept_before) > 0


def thinning_mask(n_items: int, max_kept: int) -> np.ndarray:
    """Return a mask that keeps at most `max_kept` evenly spaced items, for a caller that sees all the items."""
    return evenly_spaced(first=0, count=n_items, n_total=n_items, n_kept=max_kept)


@dataclass(frozen=True)
class Thinning:
    """One file's share of the thinning for --max-variants.

    Over all files, `n_total` variants pass the filters on labels, and `n_kept` of them are kept at even spacing.
    `n_before` of the `n_total` are in earlier files. `Thinning(0)` keeps none, so that `n_total` can be found without
    decoding any call.
    """

    n_kept: int
    n_total: int = 0
    n_before: int = 0


@dataclass(frozen=True)
class RecordFields:
    """Two fields of VCF records, for an input that stores them as arrays (a Dataset or a VCF Zarr store).

    Attributes
    ----------
    passes_filter
        (variants,) mask of the records whose FILTER is PASS or empty; None without --pass-only.
    reference_block_ends
        Returns (variants,) the last position of each gVCF reference block, and 0 for other records. It is a function
        because only projection needs it.
    """

    passes_filter: np.ndarray | None = None
    reference_block_ends: Callable[[], np.ndarray] | None = None


@dataclass
class VariantPicker:
    """Applies a request to the variants of one file or part, which it must be given in file order.

    `thinning` is None if the variants are not thinned while they are read.

    `n_thinning_candidates` is the number of the file's variants so far that passed the filters and reached the
    thinning. For a part, it starts at the number in the earlier parts.
    """

    request: VariantRequest
    thinning: Thinning | None = None
    n_thinning_candidates: int = 0
    counts: VariantCounts = field(default_factory=VariantCounts)
    records: RecordFields = field(default_factory=RecordFields)

    def pick(self, variants: Variants, passes_filter: np.ndarray | None = None) -> np.ndarray:
        """Return the indexes of those of the next `variants` that should be decoded, and count the others.

        `passes_filter` is a mask of the variants that pass --pass-only; None if all do. A mask in `self.records` takes
        its place.
        """
        counts = self.counts
        if self.records.passes_filter is not None:
            passes_filter = self.records.passes_filter[counts.n_variants :][: len(variants)]
        keep = np.ones(len(variants), dtype=bool) if passes_filter is None else passes_filter.copy()
        counts.dropped[FAILED_VCF_FILTER] += int(np.count_nonzero(~keep))
        counts.n_variants += len(variants)
        counts.contigs.update(variants.contig.tolist())
        counts.has_labels = counts.has_labels or variants.is_labelled
        for reason, passes in self.request.filter_masks(variants, counts).items():
            counts.dropped[reason] += int(np.count_nonzero(keep & ~passes))
            keep &= passes
        if self.thinning:
            self._thin(variants, keep, self.thinning)
        return np.flatnonzero(keep)

    def _thin(self, variants: Variants, keep: np.ndarray, thinning: Thinning) -> None:
        """Clear the mask `keep`, in place, for the variants that --max-variants thins out."""
        candidates = np.flatnonzero(keep & self.request.is_for_analysis(variants))
        first = thinning.n_before + self.n_thinning_candidates
        keep[candidates] = evenly_spaced(first, len(candidates), thinning.n_total, thinning.n_kept)
        self.counts.dropped[THINNED] += int(np.count_nonzero(~keep[candidates]))
        self.n_thinning_candidates += len(candidates)
        # X, which is read for the check of sex, is thinned to the same fraction. Its variants are not in `n_total`, so
        # each is kept or dropped by a hash of its position.
        is_thinned_out = position_hash(variants.position) >= thinning.n_kept / max(thinning.n_total, 1)
        dropped_on_x = keep & self.request.is_for_sex_check(variants, "X") & is_thinned_out
        self.counts.dropped[NOT_AUTOSOMAL] += int(np.count_nonzero(dropped_on_x))
        keep &= ~dropped_on_x
