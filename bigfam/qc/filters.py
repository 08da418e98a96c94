"""Apply the filters that depend on the calls, and standardise the variants that pass.

This runs after the input is read and before LD pruning. The order is --mind, then --geno and --maf among the samples
that remain, then --max-variants. Filters that need no calls, such as --extract, were applied while reading. For a fit,
variants that are constant, or that a batch of samples lacks (`missingness.py`), are dropped too.

Kinship uses some variants that a PCA does not, which matters among a few samples: those at which every call is
heterozygous, without which KING-robust is biased, and those that fail --geno by chance (`Filters.geno_for_kinship`).

Two terms come from the reader (`bigfam.engine.reading`), whose result is a `Reading`. The request says which variants
to read; its `for_fit` is set when they are for a PCA or for kinship, which need two samples and variants that vary. The
prefilter drops, while reading, variants that are sure to fail --geno or --maf. Their counts are in `reading.counts`,
and are treated as if they had been dropped here. `reading.counts.missing` is each sample's missing calls at them.

The input is either calls or real values, such as the whitened genotypes that `bigfam whiten` writes. --maf does not
apply to real values.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bigfam.data.cohort import MALE, Cohort, RealValues
from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls, count_calls
from bigfam.engine.matrix.standardised import DenseMatrix, Matrix, PackedMatrix
from bigfam.engine.reading.reader import Reading
from bigfam.errors import PANEL_ADVICE, BigfamError, TooSmallError
from bigfam.io.genotypes.decoding import variant_request
from bigfam.io.genotypes.decoding.contigs import HIGHEST_HUMAN_CONTIG, is_named_sex_chromosome
from bigfam.io.genotypes.decoding.pieces import MAF_TOLERANCE
from bigfam.kernels.layout import HET, HOM_ALT, HOM_REF
from bigfam.options import Filters
from bigfam.qc.autosomes import warn_if_autosomes_were_dropped
from bigfam.qc.missingness import Missingness, has_enough_good_variants, missingness_at_good_variants
from bigfam.utils.warning_codes import WarningCode

# The user is warned if --mind removes more than this share of the samples, and more than this number. Both are
# judgements: losing a few samples is routine.
_MAX_QUIET_SAMPLE_SHARE = 0.05
_MAX_QUIET_SAMPLES = 2
# If too few of the variants read for --max-variants pass the filters, the next reading takes this many times the number
# that should suffice. A judgement: less would risk a third reading.
_REREAD_MARGIN = 1.25
# The number of variants read grows by at most this factor at a time, in case hardly any passed.
_MAX_REREAD_GROWTH = 100


@dataclass(frozen=True)
class FilteredCohort:
    """The samples and variants that pass the filters.

    Attributes
    ----------
    fitted
        The indices, in the cohort that was read, of the samples that pass --mind.
    call_rate
        The call rate of every sample, whether it passes or not, over the variants before --geno and --maf.
    rows
        The indices, in the cohort that was read, of the variants that pass.
    matrix
        The standardised genotypes of those samples and variants.
    dropped
        The number of dropped variants for each reason.
    sums
        The sums of the calls at each variant that passes.
    """

    fitted: np.ndarray
    call_rate: np.ndarray
    rows: np.ndarray
    matrix: Matrix
    dropped: dict[str, int]
    sums: "VariantSums"

    def keep_variants(self, keep: np.ndarray, reason: str) -> "FilteredCohort":
        """Return the cohort with only the variants in the mask `keep`. The others count as dropped for `reason`."""
        dropped = self.dropped | {reason: self.dropped.get(reason, 0) + int(np.count_nonzero(~keep))}
        matrix, sums = self.matrix.variants(keep), self.sums.take(keep)
        return replace(self, rows=self.rows[keep], matrix=matrix, dropped=dropped, sums=sums)

    def for_pca(self, filters: Filters) -> "FilteredCohort":
        """Return the cohort without the variants that only kinship uses."""
        passes_geno = self.sums.missing_rate(len(self.fitted)) <= filters.geno
        if (passes_geno & (self.sums.sum_of_squares > 0)).all():
            return self
        well_called = self.keep_variants(passes_geno, variant_request.HIGH_MISSINGNESS)
        return well_called.keep_variants(well_called.sums.sum_of_squares > 0, variant_request.CONSTANT)


class RereadNeededError(Exception):
    """The filters need variants that reading left out. The caller reads again, with `changes` made to its request."""

    def __init__(self, **changes: Any) -> None:
        self.changes = changes


class VariantSums(NamedTuple):
    """For each variant: the number of calls, their mean, and the sum of their squared deviations from the mean."""

    n_called: np.ndarray
    mean: np.ndarray
    sum_of_squares: np.ndarray

    def take(self, index: np.ndarray) -> "VariantSums":
        """Return the sums of some variants."""
        return VariantSums(*(values[index] for values in self))

    def missing_rate(self, n_samples: int) -> np.ndarray:
        """Return each variant's share of missing calls, given the number of samples that were summed over."""
        return (n_samples - self.n_called) / n_samples


def variant_sums(counts: np.ndarray) -> VariantSums:
    """Return the `VariantSums` of the alternate allele's count, from (variants, 4) counts of each 2-bit call code."""
    hom_ref, het, hom_alt = (counts[:, code].astype(np.float64) for code in (HOM_REF, HET, HOM_ALT))
    n_called = hom_ref + het + hom_alt
    divisor = np.maximum(n_called, 1)
    # Σ(g − mean)² is the sum of (gᵢ − gⱼ)² over all pairs, divided by n. This form is exactly 0 for a constant variant.
    sum_of_squares = (hom_ref * het + het * hom_alt + 4 * hom_ref * hom_alt) / divisor
    return VariantSums(n_called, (het + 2 * hom_alt) / divisor, sum_of_squares)


def _sum_real_values(span: slice, matrix: DenseMatrix) -> Result:
    """Return each sample's number of NaNs in `span`, one task's variants, and the `VariantSums` as columns."""
    n_missing, sums_by_block = np.zeros(matrix.n_samples, dtype=np.int64), []
    for _, values in matrix.variants(span).raw_blocks():
        if np.isinf(values).any():
            raise BigfamError("The values include infinity. Set those to NaN, which is read as missing.")
        is_missing = np.isnan(values)
        n_missing += is_missing.sum(axis=0)
        n_called = (~is_missing).sum(axis=1)
        mean = np.nansum(values, axis=1) / np.maximum(n_called, 1)
        # Rounding of the mean could give a constant variant a small positive sum of squares.
        varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
        sum_of_squares = varies * np.nansum((values - mean[:, None]) ** 2, axis=1)
        sums_by_block.append(np.column_stack([n_called, mean, sum_of_squares]))
    return n_missing, np.concatenate(sums_by_block)


def _dense_matrix(
    values: RealValues, rows: np.ndarray, samples: np.ndarray, mean: np.ndarray, weight: np.ndarray
) -> DenseMatrix:
    """Return (values − mean)·weight for some variants and samples. `values` may itself be a subset of its array."""
    array_rows = rows if values.rows is None else values.rows[rows]
    array_columns = samples if values.columns is None else values.columns[samples]
    # `content` changes when the values do, so that saved results for other values are not reused.
    return DenseMatrix(values.array, array_rows, array_columns, mean, weight, values.content)


def _measure(runner: Runner, cohort: Cohort, rows: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, VariantSums]:
    """Read a subset of the genotypes. Return each sample's number of missing calls, and each variant's sums."""
    if not len(rows):
        return np.zeros(len(samples)), VariantSums(*np.zeros((3, 0)))
    if isinstance(cohort.source, RealValues):
        matrix = _dense_matrix(cohort.source, rows, samples, *np.zeros((2, len(rows))))  # only raw values are read
        n_missing, sums = runner.over_variants("measuring values", _sum_real_values, matrix)
        return n_missing, VariantSums(*sums.T)
    n_missing, counts = count_calls(runner, Calls.of(cohort.source, rows, samples))
    return n_missing, variant_sums(counts)


def _variant_filter_masks(
    reading: Reading, sums: VariantSums, n_samples: int, filters: Filters
) -> dict[str, np.ndarray]:
    """Return a mask of the variants that pass each filter, keyed by the reason given for those that fail it."""
    for_fit = reading.request.variant_request.for_fit
    geno = filters.geno_for_kinship(n_samples) if for_fit else filters.geno
    masks = {variant_request.HIGH_MISSINGNESS: sums.missing_rate(n_samples) <= geno}
    if isinstance(reading.cohort.source, RealValues):
        return masks | {variant_request.CONSTANT: sums.sum_of_squares > 0}
    if for_fit or filters.maf:
        masks[variant_request.CONSTANT] = (sums.mean > 0) & (sums.mean < 2)
    minor_allele_frequency = np.minimum(sums.mean, 2 - sums.mean) / 2
    masks[variant_request.RARE] = minor_allele_frequency >= filters.maf - MAF_TOLERANCE  # allows for rounding
    return masks


def _reading_notes(cohort: Cohort) -> str:
    """Return a sentence on the calls that the reader changed or set to missing, which may explain an empty result."""
    notes = "; ".join(f"{count:,} {note}" for note, count in cohort.notes.items())
    return f"The input has {notes}. " if notes else ""


def require_variants(n_variants: int, dropped: Mapping[str, int], cohort: Cohort, least: int) -> dict[str, int]:
    """Raise an error if fewer than `least` variants are left. Return `dropped`, in filter order and without zeros."""
    ordered_counts = {reason: dropped[reason] for reason in variant_request.DROP_REASONS if dropped.get(reason)}
    if n_variants < least:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in ordered_counts.items())
        raise TooSmallError(
            f"{cohort.origin}: {'only one' if n_variants else 'no'} variant is left ({reasons or 'none dropped'}). "
            f"{_reading_notes(cohort)}Loosen the filters, or use more variants."
        )
    return ordered_counts


def _y_and_males(reading: Reading, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the `rows` on Y and of the stated males. As in plink, only their missing calls count on Y.

    Only `convert` filters Y. There, contig 24 is not taken for Y if the input has numbers beyond the human ones.
    """
    request, variants, samples = reading.request.variant_request, reading.cohort.variants, reading.cohort.samples
    is_other_species = request.chr_set is None and reading.counts.highest_contig > HIGHEST_HUMAN_CONTIG
    on_y = is_named_sex_chromosome(variants, "Y") if is_other_species else request.is_on_y(variants)
    return on_y[rows], np.zeros(len(samples), dtype=bool) if samples.sex is None else samples.sex == MALE


def _apply_mind(
    runner: Runner, reading: Reading, missing_rates: np.ndarray, overall_missing_rates: np.ndarray, mind: float
) -> np.ndarray:
    """Return the indices of the samples that pass --mind. For a fit, a sample without any call fails even --mind 1.

    `missing_rates` are those that --mind applies to (see `missingness.py`). `overall_missing_rates` are over all the
    variants before --geno and --maf.
    """
    for_fit, cohort = reading.request.variant_request.for_fit, reading.cohort
    passes = missing_rates <= mind
    if for_fit:
        passes &= np.maximum(missing_rates, overall_missing_rates) < 1
    n_samples, n_passing = len(passes), int(np.count_nonzero(passes))
    if for_fit and n_samples == 1:
        raise TooSmallError(
            f"{cohort.origin} has one sample, and two are needed. {PANEL_ADVICE} bigfam relate --panel 1000g checks "
            "its sex and heterozygosity."
        )
    if n_passing < (2 if for_fit else 1):
        best_call_rate = 1 - missing_rates.min()
        advice = "Raise --mind, or add samples" if best_call_rate > 0 else "Provide confident, diploid calls"
        raise TooSmallError(
            f"{cohort.origin}: {n_passing} of {n_samples:,} samples have calls for at least {1 - mind:.0%} of the "
            f"variants, and {'two are' if for_fit else 'one is'} needed (the best has {best_call_rate:.0%}). "
            f"{_reading_notes(cohort)}{advice}."
        )
    n_failing = n_samples - n_passing
    if for_fit and n_failing > max(_MAX_QUIET_SAMPLE_SHARE * n_samples, _MAX_QUIET_SAMPLES):
        runner.monitor.warn(
            WarningCode.MANY_SAMPLES_LOW_CALL_RATE,
            f"{n_failing:,} of {n_samples:,} samples have too many missing calls, and are scored without being in the "
            "fit. Ancestry that only they have gets no component. To keep them, lower --geno or raise --mind.",
        )
    return np.flatnonzero(passes)


def _apply_max_variants(reading: Reading, rows: np.ndarray, max_variants: int) -> np.ndarray:
    """Return a mask of at most `max_variants` of the variants `rows`, evenly spaced along the genome.

    To save time, the reader may have read only an evenly spaced subset of the variants. If too few of those passed,
    `RereadNeededError` requests more.
    """
    n_candidates = reading.request.max_variants
    if len(rows) < max_variants and reading.counts.dropped[variant_request.THINNED] and n_candidates:
        growth = min(_REREAD_MARGIN * max_variants / max(len(rows), 1), _MAX_REREAD_GROWTH)
        raise RereadNeededError(max_variants=math.ceil(n_candidates * growth))
    genome_order = reading.cohort.variants.take(rows).genome_order()
    keep = np.empty(len(rows), dtype=bool)
    keep[genome_order] = variant_request.thinning_mask(len(rows), max_variants)
    return keep


def _standardised_matrix(cohort: Cohort, rows: np.ndarray, samples: np.ndarray, sums: VariantSums) -> Matrix:
    """Return the genotypes with each variant centred, and scaled so that its squares sum to samples − 1.

    Whitened genotypes are left as they are.
    """
    weight = np.sqrt((len(samples) - 1) / np.where(sums.sum_of_squares > 0, sums.sum_of_squares, 1))
    if not isinstance(cohort.source, RealValues):
        return PackedMatrix(Calls.of(cohort.source, rows, samples), sums.mean, weight)
    if cohort.source.whitened:  # standardising again would undo the whitening
        return _dense_matrix(cohort.source, rows, samples, 0 * sums.mean, np.ones(len(rows)))
    return _dense_matrix(cohort.source, rows, samples, sums.mean, weight)


def apply_filters(
    runner: Runner, reading: Reading, filters: Filters, outliers: np.ndarray | None = None
) -> FilteredCohort:
    """Return the samples and variants that pass the filters, with their standardised genotypes.

    The samples with the indices `outliers` are left out together with those that fail --mind.

    Raises
    ------
    RereadNeededError
        If the input must be read again with a wider request.
    TooSmallError
        If too few samples or variants are left.
    """
    cohort, read_counts, for_fit = reading.cohort, reading.counts, reading.request.variant_request.for_fit
    all_samples, min_variants = np.arange(len(cohort.samples)), 2 if for_fit else 1
    if for_fit and filters.chr_set is None:  # no --chr-set, so the 22 human autosomes are assumed
        warn_if_autosomes_were_dropped(runner, reading)

    # For a fit, these are the autosomal variants. Others may have been read too, for the check of sex.
    rows = np.flatnonzero(reading.request.variant_request.is_for_analysis(cohort.variants))
    dropped = read_counts.dropped + Counter({variant_request.NOT_AUTOSOMAL: len(cohort.variants) - len(rows)})
    n_before_prefilter = len(rows) + read_counts.n_prefiltered
    require_variants(n_before_prefilter, dropped, cohort, min_variants)

    # --mind
    n_missing, sums = _measure(runner, cohort, rows, all_samples)
    on_y, is_male = _y_and_males(reading, rows)
    n_missing_on_y = _measure(runner, cohort, rows[on_y], all_samples)[0] * ~is_male
    n_counted = np.maximum(n_before_prefilter - np.count_nonzero(on_y) * ~is_male, 1)
    overall_missing_rates = (n_missing + read_counts.missing - n_missing_on_y) / n_counted
    # The variants that pass the filters among all samples. For a fit, --mind counts missing calls only at these, if
    # there are enough of them.
    is_good = np.logical_and.reduce(list(_variant_filter_masks(reading, sums, len(all_samples), filters).values()))

    def count_subset(variant_indices: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        subset_n_missing, subset_sums = _measure(runner, cohort, rows[variant_indices], samples)
        return subset_n_missing, subset_sums.n_called

    if for_fit and has_enough_good_variants(int(is_good.sum()), n_before_prefilter):
        missingness = missingness_at_good_variants(count_subset, n_missing, is_good, filters.mind)
    else:
        missingness = Missingness(overall_missing_rates, missing_in_batch=np.zeros(len(rows), dtype=bool))
    fitted_samples = _apply_mind(runner, reading, missingness.sample_rates, overall_missing_rates, filters.mind)
    if outliers is not None:
        fitted_samples = np.setdiff1d(fitted_samples, outliers)
    # The prefilter allowed for the loss of `max_removed_samples` samples. With more lost, a variant that it dropped
    # might pass.
    prefilter, n_lost = reading.request.prefilter, len(all_samples) - len(fitted_samples)
    if prefilter and read_counts.n_prefiltered and n_lost > prefilter.max_removed_samples:
        raise RereadNeededError(prefilter=replace(prefilter, max_removed_samples=n_lost))

    # --geno and --maf, among the remaining samples. A variant is counted under the first filter that it fails.
    if len(fitted_samples) < len(all_samples):
        _, sums = _measure(runner, cohort, rows, fitted_samples)
    masks = {variant_request.MISSING_IN_BATCH: ~missingness.missing_in_batch}
    masks |= _variant_filter_masks(reading, sums, len(fitted_samples), filters)
    if on_y.any():
        males = fitted_samples[is_male[fitted_samples]]
        missing_rates = _measure(runner, cohort, rows[on_y], males)[1].missing_rate(len(males)) if len(males) else 0
        masks[variant_request.HIGH_MISSINGNESS][on_y] = missing_rates <= filters.geno
    keep = np.ones(len(rows), dtype=bool)
    for reason, passes in masks.items():
        dropped[reason] += int(np.count_nonzero(keep & ~passes))
        keep &= passes

    if filters.max_variants is not None:
        survives_thinning = _apply_max_variants(reading, rows[keep], filters.max_variants)
        dropped[variant_request.THINNED] += int(np.count_nonzero(~survives_thinning))
        keep[np.flatnonzero(keep)] = survives_thinning

    ordered_counts = require_variants(int(np.count_nonzero(keep)), dropped, cohort, min_variants)
    matrix = _standardised_matrix(cohort, rows, fitted_samples, sums).variants(keep)
    call_rate = 1 - overall_missing_rates
    return FilteredCohort(fitted_samples, call_rate, rows[keep], matrix, ordered_counts, sums.take(keep))
