"""Recognise the samples of which an input lists only the non-reference calls.

A variant caller writes no record where a sample is homozygous for the reference. When such single-sample VCFs are read
together or merged, every 0/0 becomes a missing call. Two samples then have calls only where both carry the alternate
allele, so that strangers look like first-degree relatives, and their scores are far off.

Every analysis makes this check on the calls that it has read. The thresholds were chosen by judgement, not fitted.
"""

import numpy as np

from bigfam.data.cohort import Cohort
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls, count_calls, sums_by_code
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.variant_request import thinning_mask
from bigfam.kernels.layout import COPIES, HET, HOM_ALT, HOM_REF, MISSING
from bigfam.qc.filters import variant_sums

# The check reads at most this many evenly spaced variants. The fault is gross, so more would only take longer.
_MAX_CHECKED_VARIANTS = 4096
# A sample lacks 0/0 calls if at least this many are expected,
_MIN_EXPECTED_HOM_REF = 20
# it has at most this share of the expected number,
_MAX_OBSERVED_TO_EXPECTED = 0.05
# and it has at least this many 1/1 calls, so that it is not simply a sample without homozygous calls.
_MIN_HOM_ALT = 3
# Without allele frequencies, only the samples with at least this share of missing calls are examined.
_MIN_MISSING_SHARE = 0.01
# The correlation of missing calls with the allele frequency must be this many standard errors below zero.
_MIN_STANDARD_ERRORS = 5


class VariantOnlyError(BigfamError):
    """An input lists only the non-reference calls of some samples."""


def _lacks_hom_ref(runner: Runner, calls: Calls, means: np.ndarray | None) -> np.ndarray:
    """Return a mask of the samples that have 1/1 calls, and almost none of the 0/0 calls that they should have.

    The expected number is Σ(1 − q)² over a sample's called variants, with q half of `means`. Without `means` it is the
    sample's number of 1/1 calls, since the reference allele is usually the more common one.
    """
    addends = np.zeros((3, calls.n_variants, 4))  # what each of the four call codes adds to each of three sums
    addends[0, :, HOM_REF] = addends[1, :, HOM_ALT] = 1
    addends[2] = addends[1] if means is None else (1 - means[:, None] / 2) ** 2 * (COPIES >= 0)
    n_hom_ref, n_hom_alt, n_expected = sums_by_code(runner, "checking", calls, addends)
    has_too_few = (n_expected >= _MIN_EXPECTED_HOM_REF) & (n_hom_ref <= _MAX_OBSERVED_TO_EXPECTED * n_expected)
    return has_too_few & (n_hom_alt >= _MIN_HOM_ALT)


def _missing_calls_are_reference(cohort_counts: np.ndarray, n_missing: np.ndarray) -> bool:
    """Return whether some samples without 0/0 calls are missing where they would be 0/0.

    A backcross to the line with the alternate alleles has no 0/0 calls either, but its missing calls fall anywhere.
    Omitted 0/0 calls fall where the alternate allele is rare, which is where the cohort's other calls are least often
    1/1. So the samples' `n_missing` at each variant must correlate negatively with the cohort's mean call. Inbred lines
    show no such correlation, as all their calls are 1/1, but that is proof in itself.

    `cohort_counts` is (variants, 4): the number of each call code among all samples.
    """
    totals, sums = cohort_counts.sum(axis=0), variant_sums(cohort_counts)
    if totals[HET] + totals[HOM_REF] <= _MAX_OBSERVED_TO_EXPECTED * totals[HOM_ALT]:
        return True
    means, n_missing = sums.mean[sums.n_called > 0], n_missing[sums.n_called > 0]
    if not (np.ptp(means) and np.ptp(n_missing)):
        return False
    return bool(np.corrcoef(means, n_missing)[0, 1] * len(means) ** 0.5 < -_MIN_STANDARD_ERRORS)


def variant_only_samples(
    runner: Runner, cohort: Cohort, rows: np.ndarray, means: np.ndarray | None = None
) -> np.ndarray:
    """Return a mask of the cohort's samples that have only non-reference calls at the variants `rows`.

    `means` are the mean counts of the alternate allele at those variants in another cohort, if there is one. They show
    the fault even in a single sample.
    """
    is_variant_only, is_checked = (
        np.zeros(len(cohort.samples), dtype=bool),
        thinning_mask(len(rows), _MAX_CHECKED_VARIANTS),
    )
    if not len(rows):
        return is_variant_only
    calls = Calls.of(cohort.packed("checking"), rows[is_checked], np.arange(len(cohort.samples)))
    if means is not None:
        return _lacks_hom_ref(runner, calls, means[is_checked])
    n_missing, counts = count_calls(runner, calls)
    if (has_missing := n_missing >= _MIN_MISSING_SHARE * calls.n_variants).any():
        is_variant_only[has_missing] = _lacks_hom_ref(runner, calls.samples(has_missing), None)
    if is_variant_only.any():
        n_missing_by_variant = count_calls(runner, calls.samples(is_variant_only))[1][:, MISSING]
        is_variant_only &= _missing_calls_are_reference(counts, n_missing_by_variant)
    return is_variant_only


def describe_variant_only(cohort: Cohort, is_variant_only: np.ndarray) -> str:
    """Return the start of a message about the samples in a mask from `variant_only_samples`."""
    if len(cohort.samples) == 1:
        return f"{cohort.origin} lists only the non-reference calls of its sample"
    name = cohort.samples.name(int(is_variant_only.argmax()))
    return (
        f"{cohort.origin} lists only the non-reference calls of {is_variant_only.sum():,} of its "
        f"{len(cohort.samples):,} samples, such as {name!r}"
    )


def variant_only_error(cohort: Cohort, is_variant_only: np.ndarray) -> VariantOnlyError:
    """Return the error for the samples in a mask from `variant_only_samples`."""
    return VariantOnlyError(
        f"{describe_variant_only(cohort, is_variant_only)}, as single-sample VCFs do. Kinship and scores would be far "
        "off. If all that it leaves out was sequenced, pass --absent-is-reference. Otherwise use gVCFs, or call "
        "genotypes at a list of variants."
    )
