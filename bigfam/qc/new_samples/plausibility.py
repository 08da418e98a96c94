"""Check the calls of new samples against the model's allele frequencies, before they are scored.

`matching.py` compares only positions, IDs and allele names. These faults pass that comparison, and show in the calls:

- a sample's reference calls are all missing, as after merging single-sample VCFs;
- the alleles of every variant are named the wrong way round;
- A/T and C/G variants are on the other strand;
- many variants are poorly imputed.

The model is the stored PCA on which the samples are scored. `model_means` is the mean call (the count of the alternate
allele, from 0 to 2) of each of its variants, and `match` says where the new `cohort` has them: `match.new_rows`
are their indexes there. `match.oriented_means` gives the model's means at those variants, as counts of the new cohort's
alternate allele. The thresholds were chosen by judgement, not fitted.
"""

from dataclasses import replace

import numpy as np

from bigfam.data.cohort import Cohort
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls, count_calls, subsample_in_runs
from bigfam.io.genotypes.decoding.calling import UNCERTAIN
from bigfam.kernels.layout import MISSING
from bigfam.options import Filters
from bigfam.qc.filters import variant_sums
from bigfam.qc.new_samples.absence import AlleleCounts
from bigfam.qc.new_samples.matching import AMBIGUOUS, UNKNOWN_ALLELES, Match
from bigfam.qc.variant_only import variant_only_samples
from bigfam.utils.warning_codes import WarningCode

# The outcome under which the run's summary counts poorly imputed variants.
POORLY_IMPUTED = "with too many uncertain dosages"

# The checks of allele frequencies read at most this many samples. The faults are gross, so more would only take longer.
_MAX_CHECKED_SAMPLES = 512

# A slope of the new frequencies on the model's needs at least this many variants.
_MIN_VARIANTS_FOR_SLOPE = 20
# A slope is "clearly" negative, too low, or lower than another only by a margin of this many standard errors.
_MIN_STANDARD_ERRORS = 5
# The slope is near 1 for the model's populations, and lower for distant ones. Below this, alleles are mislabelled.
_MIN_PLAUSIBLE_SLOPE = 0.4
# The slope of the A/T and C/G variants should be at least this share of the others'. It falls to this share if one in
# twenty of them is on the other strand.
_MIN_PALINDROMIC_SLOPE_RATIO = 0.9

# Imputation quality is examined if at least this share of the dosages were too uncertain to call: further from
# a whole number than --hard-call-threshold. The reader has set those to missing.
_MIN_UNCERTAIN_SHARE = 0.02
# Telling the poorly imputed variants from the others needs at least this many samples.
_MIN_SAMPLES_FOR_IMPUTATION_CHECK = 10


def _calls_at(cohort: Cohort, rows: np.ndarray, max_samples: int | None = None) -> Calls:
    """Return the calls at some variants, for all samples or for up to `max_samples` from throughout the file."""
    n_samples = len(cohort.samples)
    return Calls.of(cohort.packed("projection"), rows, subsample_in_runs(n_samples, max_samples or n_samples))


def samples_without_reference_calls(
    runner: Runner, cohort: Cohort, match: Match, model_means: np.ndarray
) -> np.ndarray:
    """Return a mask of the samples that have only non-reference calls (see `bigfam.qc.variant_only`)."""
    # A file of one sample may name only the allele that it has, as the alternate. Those variants cannot be 0/0.
    has_named_ref = [ref not in UNKNOWN_ALLELES for ref in cohort.variants.ref[match.new_rows].tolist()]
    match = match.take(np.flatnonzero(has_named_ref))
    return variant_only_samples(runner, cohort, match.new_rows, match.oriented_means(model_means))


def count_calls_by_sample(runner: Runner, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
    """Return each sample's number of calls that are not missing, at some variants."""
    return len(rows) - count_calls(runner, _calls_at(cohort, rows))[0] if len(rows) else np.zeros(len(cohort.samples))


def count_alleles(runner: Runner, cohort: Cohort, match: Match) -> AlleleCounts | None:
    """Count the alleles at each matched variant, for the checks of `absence.py`.

    Return None for more than `_MAX_CHECKED_SAMPLES` samples, among which nearly every variant has an alternate allele,
    so that few can be omitted.
    """
    if len(cohort.samples) > _MAX_CHECKED_SAMPLES:
        return None
    n_called, mean, _ = variant_sums(count_calls(runner, _calls_at(cohort, match.new_rows))[1])
    return AlleleCounts(total=2 * n_called, alternate=np.rint(n_called * mean))


def _slope_through_origin(observed: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    """Return the least-squares slope and its robust (sandwich) standard error; (1, ∞) with too few variants."""
    sum_of_squares = expected @ expected
    if len(observed) < _MIN_VARIANTS_FOR_SLOPE or not sum_of_squares:
        return 1.0, np.inf
    slope = observed @ expected / sum_of_squares
    return slope, np.linalg.norm((observed - slope * expected) * expected) / sum_of_squares


def check_frequencies(runner: Runner, cohort: Cohort, match: Match, model_means: np.ndarray) -> Match:
    """Compare the new allele frequencies with the model's, and return the match with any correction that they call for.

    An allele that is common in the model tends to be common in any population. So the regression of (new mean call − 1)
    on (model's mean call − 1) has a slope near 1, even for a single sample. Exchanging the alleles negates the slope.

        the slope at                  is clearly                     action
        all but A/T and C/G variants  negative                       exchange the alleles of every variant
        the same                      too low                        warn only
        A/T and C/G variants          lower than at the others       leave all of them out
    """
    counts = count_calls(runner, _calls_at(cohort, match.new_rows, _MAX_CHECKED_SAMPLES))[1]
    n_called, new_means, _ = variant_sums(counts)
    observed, expected, is_palindromic = new_means - 1, match.oriented_means(model_means) - 1, match.is_palindromic

    ordinary_variants = (n_called > 0) & ~is_palindromic
    slope, standard_error = _slope_through_origin(observed[ordinary_variants], expected[ordinary_variants])
    if slope < -max(_MIN_STANDARD_ERRORS * standard_error, _MIN_PLAUSIBLE_SLOPE):
        runner.monitor.warn(
            WarningCode.ALLELES_EXCHANGED,
            f"The allele frequencies of {cohort.origin} mirror the model's, so one of the two has every variant's "
            "alleles the wrong way round. They were exchanged.",
        )
        match, expected, slope = replace(match, swapped=~match.swapped), -expected, -slope
    elif slope + _MIN_STANDARD_ERRORS * standard_error < _MIN_PLAUSIBLE_SLOPE:
        runner.monitor.warn(
            WarningCode.FREQUENCIES_DISAGREE,
            f"The allele frequencies of {cohort.origin} hardly follow the model's (a slope of {slope:.2f}). Unless the "
            "samples are that distant, many alleles are mislabelled, and the scores mean little.",
        )

    palindromes = (n_called > 0) & is_palindromic
    palindromic_slope, palindromic_error = _slope_through_origin(observed[palindromes], expected[palindromes])
    # If there were too few other variants, their slope is taken to be exactly 1.
    error_of_difference = np.hypot(standard_error if standard_error < np.inf else 0, palindromic_error)
    min_slope = min(_MIN_PALINDROMIC_SLOPE_RATIO * slope, slope - _MIN_STANDARD_ERRORS * error_of_difference)
    if palindromic_slope < min_slope:
        runner.monitor.warn(
            WarningCode.AMBIGUOUS_STRAND_DROPPED,
            f"Some A/T and C/G variants of {cohort.origin} are on the other strand, by their frequencies. All "
            f"{np.count_nonzero(is_palindromic):,} were left out.",
        )
        return match.without(is_palindromic, AMBIGUOUS)
    return match


def without_poorly_imputed(runner: Runner, cohort: Cohort, match: Match, min_variants: int) -> Match:
    """Leave out the variants with many dosages that were too uncertain to call, if the input has many such dosages.

    Whether a dosage is certain depends on the genotype, so the calls that remain at such a variant are biased. A
    variant is left out if its share of missing calls exceeds the default of --geno. If the samples are too few to tell,
    or under `min_variants` would remain, there is only a warning.
    """
    n_samples = len(cohort.samples)
    # `notes` counts the calls that the reader changed, by reason.
    uncertain_share = cohort.notes.get(UNCERTAIN, 0) / n_samples / len(cohort.variants)
    if uncertain_share < _MIN_UNCERTAIN_SHARE:
        return match
    is_poor = count_calls(runner, _calls_at(cohort, match.new_rows))[1][:, MISSING] > Filters.geno * n_samples
    enough_remain = np.count_nonzero(~is_poor) >= min_variants
    if n_samples >= _MIN_SAMPLES_FOR_IMPUTATION_CHECK and enough_remain:
        return match.without(is_poor, POORLY_IMPUTED)
    runner.monitor.warn(
        WarningCode.UNCERTAIN_DOSAGES,
        f"{uncertain_share:.0%} of the dosages of {cohort.origin} are too uncertain to call, and the others are a "
        "biased sample: scores may be off by about 10%. Keep only the well-imputed variants, or score more samples "
        "together.",
    )
    return match
