"""Detect components that separate batches of samples which were merged with absent variants as 0/0.

Separately called batches each list only the variants found in them. If a merge fills the gaps with 0/0, one batch has
no copy of alleles that are common in the other, and a component separates the two as if they were populations.

To test a component, its samples are divided into two sides, of low and of high scores. A real population also lacks
some alleles, through genetic drift, but drift shifts the frequencies of the remaining variants too. So an allele counts
as absent in a batch only if its loss is implausible under the drift that the other variants show. The component is put
down to a batch if such variants account for most of the difference between its sides.

The constants were chosen by judgement, not fitted. The test suite checks both outcomes: merged call sets are detected,
and population isolates with 2 to 80 founders are not.
"""

from dataclasses import dataclass

import numpy as np

from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls, count_calls, count_calls_in_task
from bigfam.io.genotypes.decoding.variant_request import thinning_mask
from bigfam.qc.filters import variant_sums

# The reason under which the run's summary counts the dropped variants. It names the usual case: a variant at
# which the batch has only the alternate allele is dropped too.
ABSENT_IN_BATCH = "all reference in one batch of samples"

# The test reads at most this many variants, and this many samples of each side. More would detect the absence of rarer
# alleles, and slow down every PCA.
_MAX_TEST_VARIANTS = 2048
_MAX_TEST_SAMPLES = 200
# Once a batch is found, the variants to drop are determined from at most this many of its samples.
_MAX_COUNTED_SAMPLES = 2000
# Only this share of each side is used: the samples furthest from the other side. The rest may be misassigned, and one
# misassigned carrier would hide an allele's absence.
_OUTER_SAMPLE_SHARE = 0.75
# An absence is implausible below this log probability. That gives about 0.002 false ones among the test variants.
_MAX_LOG_PROBABILITY = np.log(1e-6)
# A side counts as lacking alleles only if at least this many are implausibly absent.
_MIN_ABSENT_VARIANTS = 5
# A component is put down to a batch if the absent alleles account for more than this share of its sides' divergence.
_MIN_BATCH_SHARE = 0.5


@dataclass(frozen=True)
class Batch:
    """A component that separates two batches.

    Attributes
    ----------
    component
        Its number, from 1.
    share
        The share of the divergence between its sides that is due to absent alleles.
    sizes
        The number of samples on the side of low scores, and on that of high scores.
    lacks_alleles
        For each side, whether it has implausibly absent alleles.
    """

    component: int
    share: float
    sizes: tuple[int, int]
    lacks_alleles: tuple[bool, bool]


def _split_into_sides(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples with low scores and those with high scores, each ordered from the most extreme.

    The cut maximises the variance between the two groups, as k-means with k = 2 does.
    """
    scores = np.ascontiguousarray(scores)
    order, n_samples = np.argsort(scores), len(scores)
    n_low = np.arange(1, n_samples)
    between_variance = np.cumsum(scores[order] - scores.mean())[:-1] ** 2 / (n_low * (n_samples - n_low))
    cut = int(np.argmax(between_variance)) + 1
    return order[:cut], order[cut:][::-1]


def _outer_samples(side: np.ndarray, max_samples: int) -> np.ndarray:
    """Return up to `max_samples` of a side's samples, in file order, without those nearest the other side."""
    outer_samples = side[: max(int(_OUTER_SAMPLE_SHARE * len(side)), 1)]
    return np.sort(outer_samples[thinning_mask(len(outer_samples), max_samples)])


def _allele_counts(genotype_counts: np.ndarray) -> np.ndarray:
    """Return the reference and alternate allele counts, (2, variants), from (variants, 4) counts of 2-bit codes."""
    n_called, mean, _ = variant_sums(genotype_counts)
    alternate_counts = np.rint(n_called * mean)
    return np.array([2 * n_called - alternate_counts, alternate_counts])


def _log_probability_of_absence(side: np.ndarray, other_side: np.ndarray, fst: float) -> np.ndarray:
    """Return, for each variant, the log probability that `side` lacks an allele by drift; 0 if it has both alleles.

    Both arguments are allele counts, (2, variants). Under drift, the m alleles of a side are worth about
    m′ = 1/(1/m + 2·F_ST) independent draws. The factor 2 is cautious: it assigns all the divergence to this side. An
    allele with the frequency q on the other side is then absent with a probability of about exp(−q·m′).

    That takes q as known, which overstates the evidence if the other side is small. So the probability is at least that
    of all the allele's copies falling on the other side by chance.
    """
    n_alleles, n_other_alleles = side.sum(axis=0), other_side.sum(axis=0)
    copies_on_other_side = np.where(side == 0, other_side, 0).sum(axis=0)
    by_drift = -copies_on_other_side / n_other_alleles / (1 / n_alleles + 2 * fst)
    by_sampling = copies_on_other_side * np.log(n_other_alleles / (n_alleles + n_other_alleles))
    return np.maximum(by_drift, by_sampling)


def _share_due_to_absence(low: np.ndarray, high: np.ndarray) -> tuple[float, tuple[bool, bool]]:
    """Return the share of two sides' divergence that is due to implausibly absent alleles, and which sides lack them.

    Both arguments are allele counts, (2, variants). With frequencies q₁ and q₂ from m₁ and m₂ alleles, and the pooled
    frequency q, a variant's divergence is (q₁ − q₂)²/(q(1 − q)) − 1/m₁ − 1/m₂. This estimates 2·F_ST without the noise
    of sampling. F_ST is taken from the variants at which both sides have both alleles.
    """
    n_alleles = np.array([low.sum(axis=0), high.sum(axis=0)])
    is_informative = (n_alleles.min(axis=0) > 0) & ((low + high).min(axis=0) > 0)
    low, high, n_alleles = low[:, is_informative], high[:, is_informative], n_alleles[:, is_informative]
    pooled_frequency = (low[1] + high[1]) / n_alleles.sum(axis=0)
    frequency_difference = low[1] / n_alleles[0] - high[1] / n_alleles[1]
    divergence = frequency_difference**2 / (pooled_frequency * (1 - pooled_frequency)) - (1 / n_alleles).sum(axis=0)
    varies_on_both_sides = (low.min(axis=0) > 0) & (high.min(axis=0) > 0)
    if not varies_on_both_sides.any() or divergence.sum() <= 0:
        return 0.0, (False, False)
    fst = max(float(divergence[varies_on_both_sides].mean()) / 2, 0)
    log_probabilities = [_log_probability_of_absence(low, high, fst), _log_probability_of_absence(high, low, fst)]
    is_absent = np.array(log_probabilities) < _MAX_LOG_PROBABILITY  # (sides, variants)
    lacks_alleles = is_absent.sum(axis=1) >= _MIN_ABSENT_VARIANTS
    share = float(divergence[is_absent[lacks_alleles].any(axis=0)].sum() / divergence.sum())
    return share, (bool(lacks_alleles[0]), bool(lacks_alleles[1]))


def _count_calls_by_side(span: slice, calls: Calls, sides: list[np.ndarray]) -> Result:
    """Count the 2-bit codes of a span of variants in each set of samples, as (variants, sides, 4).

    The counts are the second array of the result, as the runner sums the first over spans and concatenates the others.
    """
    in_memory = calls.variants(span).in_memory()
    # Counting gives each sample's missing calls, and then each variant's genotype counts. Only the latter are needed.
    return np.zeros(1), np.stack([count_calls_in_task(in_memory.samples(side))[1] for side in sides], axis=1)


def find_batches(runner: Runner, calls: Calls, scores: np.ndarray, is_tested: np.ndarray) -> list[Batch]:
    """Return the components that separate batches, among the columns of `scores` in the mask `is_tested`.

    `scores` is (samples, components), for the samples of `calls`.
    """
    sides_by_column = {column: _split_into_sides(scores[:, column]) for column in np.flatnonzero(is_tested).tolist()}
    if not sides_by_column:
        return []
    test_sides = [_outer_samples(side, _MAX_TEST_SAMPLES) for sides in sides_by_column.values() for side in sides]
    test_samples = np.unique(np.concatenate(test_sides))
    test_calls = calls.variants(thinning_mask(calls.n_variants, _MAX_TEST_VARIANTS)).samples(test_samples)
    positions = [np.searchsorted(test_samples, side) for side in test_sides]
    counts = runner.over_variants("checking", _count_calls_by_side, test_calls, positions)[1].swapaxes(0, 1)
    batches = []
    for index, (column, (low_side, high_side)) in enumerate(sides_by_column.items()):
        low_counts, high_counts = counts[2 * index : 2 * index + 2]
        share, lacks_alleles = _share_due_to_absence(_allele_counts(low_counts), _allele_counts(high_counts))
        if share > _MIN_BATCH_SHARE:
            batches.append(Batch(column + 1, min(share, 1), (len(low_side), len(high_side)), lacks_alleles))
    return batches


def variants_absent_in_batch(runner: Runner, calls: Calls, scores: np.ndarray, batch: Batch) -> np.ndarray:
    """Return a mask of the variants that are monomorphic on a side that lacks alleles.

    Only the side's outer samples are counted (`_outer_samples`). Some of these variants are merely rare, but dropping
    those costs the PCA little.
    """
    is_absent = np.zeros(calls.n_variants, dtype=bool)
    sides = _split_into_sides(scores[:, batch.component - 1])
    for side, lacks_alleles in zip(sides, batch.lacks_alleles, strict=True):
        if lacks_alleles:
            _, genotype_counts = count_calls(runner, calls.samples(_outer_samples(side, _MAX_COUNTED_SAMPLES)))
            is_absent |= _allele_counts(genotype_counts).min(axis=0) == 0
    return is_absent
