"""Find the close relatives among inbred lines, so that PC-Relate's training samples can be chosen without them.

KING-robust does this for other samples, but needs heterozygous calls. For inbred lines the correlation of genotypes is
used. It is as high within a diverged population as within a cross, and the two must be told apart: a population should
stay in the training set and get a component, whereas a component for a cross would remove its lines' kinship. Sister
lines are identical over long segments of the genome and differ in between, and the lines of a population are not.

The constants were chosen by judgement.
"""

from dataclasses import replace

import numpy as np

from bigfam.data.cohort import Samples, Variants
from bigfam.data.pairs import Pairs, positions_of
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.gram import StreamedGram
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.relatives.families.grouping import closest_links, population_size_threshold
from bigfam.relatives.families.pcair_set import pcair_unrelated_set
from bigfam.relatives.kinship.correlation import correlated_pairs
from bigfam.relatives.kinship.ibd import estimate_segments
from bigfam.relatives.kinship.segment_checks import MIN_DETECTED_SHARE_IN_LINES

# Two lines are related if their genotypes correlate above this. It is set below the 0.25 of first-degree relatives with
# pseudo-haploid calls. Inbred sister lines correlate at 0.5.
_RELATED_CORRELATION = 0.18
# Segments are estimated for about this many of each line's correlated pairs.
_TESTED_PAIRS_PER_LINE = 16
# The training set needs this many samples, or each one would decide the allele frequencies.
_MIN_INDEPENDENT_LINES = 5


def _is_from_cross(
    runner: Runner, matrix: PackedMatrix, variants: Variants, samples: Samples, pairs: Pairs
) -> np.ndarray:
    """Return a mask of the samples that share segments in most of their correlated `pairs`, judged from some of them.

    The pairs are chosen by their IDs, so that the order of the file does not matter.
    """
    n_samples = len(samples)
    step = np.maximum(np.bincount(pairs.index.ravel())[pairs.index].min(axis=1) // _TESTED_PAIRS_PER_LINE, 1)
    tested = pairs.take(positions_of(samples.sorted_order, n_samples)[pairs.index].sum(axis=1) % step == 0)
    # Both kinships are on the scale of outbred samples, on which two identical lines have 1/2.
    segment_kinship = estimate_segments(runner, matrix, variants, tested, are_inbred_lines=True).kinship
    has_segments = segment_kinship > MIN_DETECTED_SHARE_IN_LINES * tested.kinship
    members = tested.index.ravel()
    return np.bincount(members, has_segments.repeat(2), n_samples) > np.bincount(members, minlength=n_samples) / 2


def related_inbred_lines(
    runner: Runner, plan: MemoryPlan, matrix: PackedMatrix, variants: Variants, samples: Samples, lines: np.ndarray
) -> Pairs:
    """Return the pairs among the samples with the indexes `lines` that cannot both be training samples.

    These are all the correlated pairs of lines from crosses, however large. Other correlated lines keep only their
    closest pairs if their group is large enough to be a population. So do the crosses, if the cohort has too few.
    """
    n_samples = len(samples)
    pairs = correlated_pairs(StreamedGram(runner, plan, matrix.samples(lines)), _RELATED_CORRELATION)
    # `closest_links` leaves a large sibship whole. With a KING-robust kinship of −∞, no group counts as one.
    pairs = replace(pairs, king=np.full(len(pairs), -np.inf)).renumbered(lines)
    max_size = population_size_threshold(n_samples)
    closest = closest_links(pairs, np.ones(len(pairs), dtype=bool), n_samples, max_size)
    if len(closest) == len(pairs):
        return pairs
    in_crosses = pairs.take(_is_from_cross(runner, matrix, variants, samples, pairs)[pairs.index].all(axis=1))
    related = Pairs.join([closest, in_crosses])
    return related if pcair_unrelated_set(related, samples).sum() >= _MIN_INDEPENDENT_LINES else closest
