"""Test each variant for Hardy–Weinberg equilibrium (--hwe), in unrelated samples.

plain       The exact test of Wigginton, Cutler and Abecasis (2005), as in plink. It assumes one population, so in
            a structured cohort it rejects the variants whose frequencies differ most (the Wahlund effect).
adjusted    A test against each sample's own allele frequency μ, which a regression on its principal components
            predicts. RUTH (Kwong et al. 2021) and PCAngsd (Meisner and Albrechtsen 2019) use the same model.
"""

from collections.abc import Callable

import numpy as np

from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls, count_calls
from bigfam.kernels.layout import HET, HOM_ALT, HOM_REF, row_bytes, unpack

# The reason that the summary and PREFIX.excluded.tsv give for the variants that fail.
NOT_IN_EQUILIBRIUM = "out of Hardy–Weinberg equilibrium (--hwe)"

# Two outcomes are equally probable if their log probabilities differ by less than this, which allows for rounding.
_LOG_TOLERANCE = 1e-7
# A tail is summed until its terms are below this share of the first.
_NEGLIGIBLE_TERM = 1e-12
# The adjusted test unpacks this many calls at a time, so that its arrays stay in the processor's cache.
_CALLS_PER_STRIP = 2**17
# It takes about this many times as long as a pass of the solver.
_ADJUSTED_TEST_COST = 30


def exact_p_values(hom_ref: np.ndarray, het: np.ndarray, hom_alt: np.ndarray) -> np.ndarray:
    """Return the exact test's P values, given each variant's counts of the three genotypes.

    P is the probability of the outcomes that have the same allele counts, and are at most as probable as the observed
    one. An outcome is its number k of minor homozygotes. Its probability has one peak, so bisection finds where each
    tail starts, and the tails are summed by the ratio of neighbouring terms.
    """
    from scipy.special import gammaln

    n, observed = (hom_ref + het + hom_alt).astype(float), np.minimum(hom_ref, hom_alt).astype(float)
    n_minor = 2 * observed + het
    highest, constant = (
        n_minor // 2,
        gammaln([n + 1, n_minor + 1, 2 * n - n_minor + 1]).sum(axis=0) - gammaln(2 * n + 1),
    )

    def log_probability(k: np.ndarray) -> np.ndarray:
        n_het = n_minor - 2 * k
        return constant + n_het * np.log(2) - gammaln([k + 1, n_het + 1, n - k - n_het + 1]).sum(axis=0)

    def ratio_to_next(k: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return P(k + 1) / P(k), which is 0 at the highest k."""
        n_het = n_minor[rows] - 2 * k
        return n_het * (n_het - 1) / (4 * (k + 1) * (n[rows] - k - n_het + 1))

    def first_where(holds: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the first k from `low` up to `high` for which a condition holds, or `high` if none before it does."""
        while (is_open := low < high).any():
            is_true = holds(np.minimum(middle := (low + high) // 2, highest))
            low, high = np.where(is_open & ~is_true, middle + 1, low), np.where(is_open & is_true, middle, high)
        return low

    def tail(start: np.ndarray, step: int) -> np.ndarray:
        """Return the probability of the outcomes from `start` on, in the direction of `step`."""
        rows, total = np.flatnonzero((start >= 0) & (start <= highest)), np.zeros(len(n))
        k, term = start[rows], np.ones(len(rows))
        while len(rows):
            total[rows] += term
            goes_on = (term > _NEGLIGIBLE_TERM) & (k + step >= 0)
            rows, k, term = rows[goes_on], k[goes_on], term[goes_on]
            term, k = term * ratio_to_next(k, rows) if step > 0 else term / ratio_to_next(k - 1, rows), k + step
            if step > 0:
                rows, k, term = rows[term > 0], k[term > 0], term[term > 0]
        return total * np.exp(log_probability(start.clip(0, highest)))

    limit, zero = log_probability(observed) + _LOG_TOLERANCE, np.zeros(len(n))
    peak = first_where(lambda k: ratio_to_next(k) <= 1, zero, highest)
    lower_start = first_where(lambda k: log_probability(k) > limit, zero, peak + 1) - 1
    upper_start = first_where(lambda k: log_probability(k) <= limit, peak + 1, highest + 1)
    return np.minimum(tail(lower_start, -1) + tail(upper_start, 1), 1)


def plain_test(runner: Runner, calls: Calls) -> np.ndarray:
    """Return each variant's P value by the exact test."""
    counts = count_calls(runner, calls)[1]
    return exact_p_values(counts[:, HOM_REF], counts[:, HET], counts[:, HOM_ALT])


def _deficit_in_span(span: slice, calls: Calls, basis: np.ndarray) -> Result:
    """Return an unused sum, and for each variant half its deficit of heterozygous calls, and the variance of that.

    `basis` has orthonormal columns that span a constant and the components. A missing call takes the variant's mean in
    the regression, and is left out of the sums.
    """
    # The fitted μ(1 − μ) is too low by the variance of μ, which is μ(1 − μ) × leverage / 2.
    correction, parts = 1 / (1 - (basis**2).sum(axis=1) / 2), []
    rows_per_strip = max(_CALLS_PER_STRIP // calls.n_samples, 1)
    for variants, block in calls.variants(span).blocks():
        rows = block[: variants.stop - variants.start, : row_bytes(calls.n_samples)]
        for first in range(0, len(rows), rows_per_strip):
            genotypes = unpack(rows[first : first + rows_per_strip], calls.n_samples)
            is_called, values = genotypes >= 0, genotypes.clip(0).astype(np.float32)
            mean = values.sum(axis=1, keepdims=True) / is_called.sum(axis=1, keepdims=True, dtype=np.float32).clip(1)
            frequency = (np.where(is_called, values, mean) @ basis / 2 @ basis.T).clip(0, 1)
            expected = frequency * (1 - frequency) * correction * is_called
            deficit = expected.sum(axis=1) - np.count_nonzero(genotypes == 1, axis=1) / 2
            parts.append(np.column_stack([deficit, np.einsum("vs,vs->v", expected, expected)]))
    return np.zeros(1), np.concatenate(parts)


def adjusted_test(runner: Runner, calls: Calls, scores: np.ndarray) -> np.ndarray:
    """Return each variant's P value by the adjusted test, given the samples' (samples, components) scores.

    The statistic D = Σμ(1 − μ) − heterozygotes/2 is the excess of each kind of homozygote, and has the variance
    V = Σμ²(1 − μ)². Without structure, D²/V is the usual χ² statistic. A rare variant has few homozygotes, so that a
    positive D is skewed. It is therefore tested by the deviance of a Poisson count of V + D − ½ with the mean V.
    """
    from scipy.special import chdtrc

    basis = np.linalg.qr(np.column_stack([np.ones(len(scores)), scores]))[0].astype(np.float32)
    _, sums = runner.over_variants("Hardy–Weinberg", _deficit_in_span, calls, basis, cost=_ADJUSTED_TEST_COST)
    deficit, variance = sums[:, 0].astype(float), sums[:, 1].astype(float).clip(1e-12)
    size = (np.abs(deficit) - 0.5).clip(0)  # with a correction for continuity
    deviance = 2 * ((variance + size) * np.log1p(size / variance) - size)
    return np.asarray(chdtrc(1, np.where(deficit > 0, deviance, size**2 / variance).clip(0)))
