"""Estimate the standard error of kinship, allowing for the linkage disequilibrium (LD) in the cohort.

With p independent variants, the kinship estimate of two unrelated samples has a standard error of about 0.5/√p. LD
makes it larger, by an amount that depends on the variants, so it is measured before the search for relatives. The
result sets the tolerances of the decision on each pair (see `classify.py`), and the *null threshold*: the kinship that
unrelated samples can reach by chance. By default, a pair must reach that to be listed.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from bigfam.data.cohort import Samples, Variants
from bigfam.data.pairs import MIN_SECOND_DEGREE_KINSHIP
from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.options import MIN_SAMPLES_FOR_FREQUENCIES
from bigfam.relatives.search.thinning import evenly_spaced, variant_efficiency
from bigfam.utils.progress import Monitor
from bigfam.utils.robust import robust_sd
from bigfam.utils.warning_codes import WarningCode

# The number of stretches that the genome is cut into. Chosen by judgement: a stretch must be much longer than the
# range of LD, and two adjacent stretches shorter than a chromosome.
_N_STRETCHES = 64
# The number of samples whose pairs are measured. Chosen by judgement: 8,128 pairs give a stable median at little cost.
_SUBSAMPLE_SIZE = 128
# The standard error of KING-robust, as a multiple of PC-Relate's. An approximation; it is not fitted to the cohort.
KING_RELATIVE_ERROR = 1.4
# The accepted probability that any unrelated pair of a cohort exceeds the null threshold. A conventional level.
_FAMILY_WISE_ERROR_RATE = 0.01


def _cross_products(span: slice, matrix: PackedMatrix) -> Result:
    """Return the (samples, samples) sums of products of the genotypes, over one range of variants."""
    return (matrix.variants(span).cross(None),)  # None: the product of the matrix with itself, XᵀX


def kinship_noise(runner: Runner, matrix: PackedMatrix, variants: Variants, samples: Samples) -> float:
    """Estimate the standard error of PC-Relate's kinship for two unrelated, outbred samples.

    The genome is cut into stretches, and each pair of a subsample gets one genotype correlation from the odd stretches
    and one from the even. Ancestry and relatedness raise both alike, so their difference is sampling error. Kinship is
    (r_odd + r_even)/4, and a sum of two independent terms has the same variance as their difference. So

        standard error = SD(r_odd − r_even) / 4,

    with the SD taken from the median absolute difference. The result is never below the value for independent variants.
    A few samples have too few pairs to measure it from, and get that value.
    """
    n_variants = matrix.n_variants
    # A rare variant carries less information than a common one. `variant_efficiency` allows for that.
    error_without_ld = 0.5 / (n_variants * variant_efficiency(matrix.mean)) ** 0.5
    if len(samples) < MIN_SAMPLES_FOR_FREQUENCIES:
        return error_without_ld
    # The subsample is chosen by ID, so that the order of the file does not matter.
    subsample = np.sort(samples.sorted_order[evenly_spaced(len(samples), _SUBSAMPLE_SIZE)])
    # With weights of 1, the genotypes are centred but not scaled, as in PC-Relate.
    centred = replace(matrix, weight=np.ones(n_variants)).samples(subsample)
    genome_order = variants.genome_order()
    in_odd_stretch = np.arange(n_variants) * _N_STRETCHES // max(n_variants, _N_STRETCHES) % 2 == 1

    def pair_correlations(variant_index: np.ndarray) -> np.ndarray:
        products = runner.over_variants("noise of kinship", _cross_products, centred.variants(variant_index))[0]
        norms = np.sqrt(np.maximum(products.diagonal(), 1e-9))
        return (products / np.outer(norms, norms))[np.tril_indices(len(subsample), -1)]

    differences = pair_correlations(genome_order[in_odd_stretch]) - pair_correlations(genome_order[~in_odd_stretch])
    return max(robust_sd(differences) / 4, error_without_ld)


def null_threshold(standard_error: float, n_samples: int) -> float:
    """Return the kinship that some unrelated, outbred pair exceeds by chance in at most one cohort in a hundred.

    It is the one-sided Bonferroni bound over all n(n − 1)/2 pairs, for errors that are normal.
    """
    n_pairs = max(n_samples * (n_samples - 1) / 2, 1)
    return -NormalDist().inv_cdf(_FAMILY_WISE_ERROR_RATE / n_pairs) * standard_error


def variants_for_kinship(mean: np.ndarray, n_samples: int) -> float:
    """Return how many independent variants keep the null threshold of `n_samples` below second-degree relatives.

    `mean` has the mean genotypes of variants like them. With fewer, only duplicates and first-degree pairs would show.
    """
    is_polymorphic = (mean > 0) & (mean < 2)
    efficiency = variant_efficiency(mean[is_polymorphic]) if is_polymorphic.any() else 1
    return (null_threshold(0.5, n_samples) / MIN_SECOND_DEGREE_KINSHIP) ** 2 / efficiency


def warn_of_chance_pairs(monitor: Monitor, matrix: PackedMatrix, standard_error: float, threshold: float) -> None:
    """Warn if KING-robust is expected to put at least one unrelated pair above the kinship threshold.

    This is for runs that use KING-robust alone, which list every pair above the threshold as plink2 does.
    `standard_error` is the result of `kinship_noise`.
    """
    n_samples, king_error = matrix.n_samples, KING_RELATIVE_ERROR * standard_error
    n_expected = n_samples * (n_samples - 1) / 2 * NormalDist(0, king_error).cdf(-threshold)
    if n_expected >= 1:
        monitor.warn(
            WarningCode.CHANCE_KING_PAIRS,
            f"With {matrix.n_variants:,} variants, kinship has a standard error of about {king_error:.3f}, so up to "
            f"{n_expected:,.0f} unrelated pairs may pass {threshold:g} by chance. Use more variants, or raise "
            "--min-kinship.",
        )
