"""Decide for which pairs the estimated IBD segments can be believed: the first step of `classify.py`.

The model in `ibd.py` gives every pair some shares of the genome that are identical by descent (IBD): ibd1 with one
haplotype in common, and ibd2 with both. There are three reasons to accept a pair's segments:

    genome-wide     they cover nearly all of the genome, as for duplicates or a parent and child
    clustered       opposite homozygotes are absent from some stretches and present in others, as for other relatives
    within kinship  they imply no more kinship than PC-Relate found

and three cases that override those, because the segments would be false or incomplete. (The second case does not
override "within kinship".)

    gene panel      the variants are so few, or in such strong LD, that common haplotypes look like segments
    contaminated    a sample with too many heterozygous calls has few opposite homozygotes with anyone
    low depth       heterozygotes that are called as homozygotes break up true segments

A pair whose segments are rejected is treated as having none. The rules are bigfam's own. Their constants were chosen by
judgement, with the cohorts of docs/validation.md in view.

Throughout, `pairs` has PC-Relate's estimates, in which k2 is the share of the genome with both alleles IBD.
`background` has the standard error of kinship, and each sample's heterozygosity and inbreeding coefficient f.
The *components* are the principal components by which PC-Relate adjusts for ancestry.
"""

import numpy as np

from bigfam.data.pairs import MIN_FIRST_DEGREE_KINSHIP, MIN_SECOND_DEGREE_KINSHIP, Pairs
from bigfam.data.relationships import MIN_GENOME_WIDE_IBD
from bigfam.relatives.kinship.background import Background
from bigfam.relatives.kinship.ibd import MIN_CLUSTERING_Z, Segments

# With fewer effective (independent) variants than this, as in a gene panel, unrelated samples seem to share segments.
_MIN_EFFECTIVE_VARIANTS = 1000
# The most by which PC-Relate's k2 may exceed ibd2, as a share of the genome. Siblings have a k2 of about 0.25.
_MAX_K2_EXCESS = 0.1
# The segments of a close pair (first degree or duplicate) are detected if they account for this share of its kinship.
MIN_DETECTED_SHARE = 0.5
# The same for a pair with a sample of low heterozygosity. With a few thousand variants, sister lines lose a third or
# more of their segments at the ends, whereas pseudo-haploid calls, from which they must be told apart, show none.
MIN_DETECTED_SHARE_IN_LINES = 0.25
# A cohort has allele dropout if the segments are not detected in more than this share of the close pairs that have a
# deficit of heterozygotes ...
_MAX_UNDETECTED_SHARE = 0.25
# ... and in more than this number of them, as a few pairs say nothing about a cohort.
_MAX_UNDETECTED_PAIRS = 5


def are_segments_detected(pairs: Pairs, segment_kinship: np.ndarray, background: Background) -> np.ndarray:
    """Return a mask of the pairs whose segments account for enough of their kinship to show that none are hidden.

    `inbreeding_factor` is √((1 + fᵢ)(1 + fⱼ)), by which inbreeding raises kinship.
    """
    has_low_heterozygosity = background.low_heterozygosity[pairs.index].any(axis=1)
    min_share = np.where(has_low_heterozygosity, MIN_DETECTED_SHARE_IN_LINES, MIN_DETECTED_SHARE)
    return segment_kinship * background.inbreeding_factor(pairs) > min_share * pairs.kinship


def _is_gene_panel(background: Background) -> bool:
    """Say whether the variants are too few, after allowing for LD, to tell IBD segments from common haplotypes.

    The effective number of variants comes from the standard error of kinship, which is overstated if most samples are
    relatives, as in a cohort that is one family. So the rule applies only if the components describe every common
    ancestry (`covers_common_ancestry`): there were enough unrelated samples to tell, and the last component was weak.
    Nor does it apply to inbred lines, in whose crosses linkage leaves few independent variants however many are typed.
    """
    is_measurable = background.covers_common_ancestry and not background.is_mostly_inbred
    return is_measurable and background.effective_n_variants < _MIN_EFFECTIVE_VARIANTS


def _is_contaminated(pairs: Pairs, background: Background) -> np.ndarray:
    """Return a mask of the pairs whose lack of opposite homozygotes is explained by an excess of heterozygous calls.

    Such a pair has little kinship by PC-Relate. A hybrid of two populations has the same excess, so pairs of the second
    degree or closer are exempt.
    """
    return background.has_heterozygote_excess(pairs) & (pairs.kinship < MIN_SECOND_DEGREE_KINSHIP)


def _has_allele_dropout(pairs: Pairs, segments: Segments, background: Background) -> np.ndarray:
    """Return a mask of the pairs whose segments are broken up by miscalled heterozygotes, as at low depth.

    A deficit of heterozygotes comes from inbreeding or from such allele dropout, and only dropout hides the segments of
    first-degree relatives. If it hides many in this cohort, all the pairs with a deficit are taken to be affected.
    """
    has_deficit = background.has_heterozygote_deficit(pairs)
    # `lowered_kinship` removes the bias from ancestry that the components lack.
    is_close = has_deficit & (background.lowered_kinship(pairs) > MIN_FIRST_DEGREE_KINSHIP)
    is_undetected = is_close & ~are_segments_detected(pairs, segments.kinship, background)
    cohort_has_dropout = is_undetected.sum() > max(_MAX_UNDETECTED_SHARE * is_close.sum(), _MAX_UNDETECTED_PAIRS)
    return has_deficit & cohort_has_dropout


def _is_genome_wide(pairs: Pairs, segments: Segments, background: Background) -> np.ndarray:
    """Return a mask of the pairs that share a haplotype over nearly all of the genome (more than 85%).

    This shows in any order of the variants. But if they are out of order, the few opposite homozygotes of siblings are
    spread evenly and pass for errors, so that siblings look like a parent and child. PC-Relate's k2 tells them apart:
    for siblings it is well above ibd2 (which is scaled up, as inbreeding raises k2). That test is skipped if some
    pair's clustering is strong enough to show that the variants are in order (`shows_genome_order`).
    """
    covers_genome = segments.ibd1 + segments.ibd2 > MIN_GENOME_WIDE_IBD
    if segments.shows_genome_order:
        return covers_genome
    is_siblings = pairs.k2 > segments.ibd2 * background.inbreeding_factor(pairs) ** 2 + _MAX_K2_EXCESS
    return covers_genome & ~is_siblings


def _is_clustered(segments: Segments) -> np.ndarray:
    """Return a mask of the pairs whose opposite homozygotes are significantly clustered along the genome.

    `segments.clustering` is a z-score for their autocorrelation between adjacent windows.
    """
    return segments.clustering > MIN_CLUSTERING_Z


def _is_within_kinship(pairs: Pairs, segments: Segments, background: Background) -> np.ndarray:
    """Return a mask of the pairs whose segments imply no more kinship than PC-Relate found.

    Distant relatives have too few segments for significant clustering. Theirs are accepted on this condition, provided
    that some pair has shown the variants to be in order. The comparison allows three standard errors (`tolerance`).
    """
    return segments.shows_genome_order & (segments.kinship < pairs.kinship + background.tolerance)


def accepted_segment_kinship(pairs: Pairs, segments: Segments, background: Background) -> np.ndarray:
    """Return each pair's kinship by its segments, ibd1/4 + ibd2/2, or 0 if its segments are rejected."""
    if _is_gene_panel(background):
        return np.zeros(len(pairs))
    has_pattern = _is_genome_wide(pairs, segments, background) | _is_clustered(segments)
    is_accepted = has_pattern & ~_is_contaminated(pairs, background)
    # Contaminated pairs need not be excluded here, as their false segments imply more kinship than PC-Relate finds.
    is_accepted |= _is_within_kinship(pairs, segments, background)
    is_accepted &= ~_has_allele_dropout(pairs, segments, background)
    return np.where(is_accepted, segments.kinship, 0)
