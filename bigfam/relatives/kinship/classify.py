"""Decide on each measured pair of samples: its kinship, its relationship, and whether it is listed as related.

This is the last stage of `bigfam.relatives.adjusted`. Each pair arrives with three kinds of evidence: PC-Relate's
estimates, which are adjusted for ancestry; KING-robust kinship, which is not; and its segments that are identical by
descent (IBD). `classify_pairs` takes four steps:

1. Reject the segments that may be artefacts (segment_checks.py).
2. Choose the estimator that gives the kinship (cases.py). It is PC-Relate unless the other evidence contradicts that.
3. Set to NaN the estimates that do not describe the pair, and name the relationship from the rest.
4. List the pair if its kinship reaches both the user's threshold and the null threshold, which is the kinship that
   unrelated samples can reach by chance. Pairs with a sample from an outgroup are not listed.

k0 and k2 are PC-Relate's estimates of the shares of the genome with no allele and with both alleles IBD. ibd1 and ibd2
are the shares in segments with one and with both haplotypes in common.

`background` (background.py) holds each sample's heterozygosity and inbreeding coefficient f, and the standard error of
kinship. Its *tolerance* is three standard errors. A sample has *low heterozygosity* if it has under half the
heterozygous calls that its ancestry predicts, as an inbred line (a nearly homozygous strain) does. It has the
milder *heterozygote deficit* if it has under 95% of them, by more than the tolerance. A pair's *inbreeding factor* is
√((1 + fᵢ)(1 + fⱼ)), by which inbreeding raises its kinship. *Unmodelled
ancestry* is ancestry that two samples share and the principal components lack; it inflates PC-Relate's kinship.

The constants below were chosen by judgement, while looking at results for the cohorts of docs/validation.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigfam.data.pairs import MIN_DUPLICATE_KINSHIP, Pairs
from bigfam.data.relationships import FIRST, relationships
from bigfam.relatives.kinship.background import MIN_WELL_CALLED_HETEROZYGOSITY, Background
from bigfam.relatives.kinship.cases import choose_kinship, has_inbred_line
from bigfam.relatives.kinship.ibd import MIN_CLUSTERING_Z, Segments
from bigfam.relatives.kinship.segment_checks import accepted_segment_kinship
from bigfam.utils.warning_codes import RunWarning, WarningCode

# ibd1 and ibd2 are reported if they account for this share of the kinship. Short segments are always missed, but a
# larger shortfall would give the wrong relationship.
_MIN_KINSHIP_SHARE_IN_SEGMENTS = 0.7
# The warning about low depth in a small cohort needs this share of missing calls. At 4× it is 0.018.
_MIN_MISSING_SHARE_TO_WARN = 0.015


@dataclass(frozen=True)
class ClassifiedPairs:
    """The pairs that are listed as related, and what their classification found out about the samples.

    Attributes
    ----------
    pairs
        The listed pairs, with their final kinship.
    relationships
        Each one's relationship, such as "siblings".
    is_outgroup
        A mask of the samples that are too distant from the cohort to be compared. None of their pairs is listed.
    ancestry_bias
        For each sample, the mean over its listed pairs of the kinship that was removed as due to unmodelled ancestry.
    warnings
        What the evidence could not decide, for the user.
    """

    pairs: Pairs
    relationships: np.ndarray
    is_outgroup: np.ndarray
    ancestry_bias: np.ndarray
    warnings: list[RunWarning]


def _with_segments(pairs: Pairs, segments: Segments, is_reported: np.ndarray) -> Pairs:
    """Return the pairs with ibd1 and ibd2 where `is_reported`, and with NaN elsewhere."""
    return replace(
        pairs, ibd1=np.where(is_reported, segments.ibd1, np.nan), ibd2=np.where(is_reported, segments.ibd2, np.nan)
    )


def _segments_explain_kinship(pairs: Pairs, segment_kinship: np.ndarray, background: Background) -> np.ndarray:
    """Return a mask of the pairs whose segments account for most of their kinship, within one standard error."""
    explained_kinship = segment_kinship * background.inbreeding_factor(pairs)
    return explained_kinship >= _MIN_KINSHIP_SHARE_IN_SEGMENTS * pairs.kinship - background.standard_error


def _standard_errors(pairs: Pairs, background: Background) -> np.ndarray:
    """Return the standard error of each pair's kinship φ.

    The product of two normal variables has the variance σᵢ²σⱼ² + covariance². So the standard error of unrelated,
    outbred samples is multiplied by √((1 + fᵢ)(1 + fⱼ) + (2φ)²), with f for inbreeding, and raised for missing calls.

    Recent admixture adds an error of its own. A genome's ancestry then varies along it, so the haplotypes that two
    relatives share do not have the variance that their overall ancestry predicts. A sample's kinship with itself is off
    in the same way, which shows as a negative f. The error is taken as φ times the pair's mean f, if that is negative.
    """
    relative_error = np.hypot(background.inbreeding_factor(pairs), 2 * pairs.kinship)
    sampling_error = background.standard_error * background.missingness_factor(pairs) * relative_error
    mean_inbreeding = np.nan_to_num(background.inbreeding)[pairs.index].mean(axis=1)
    return np.hypot(sampling_error, pairs.kinship * mean_inbreeding.clip(max=0))


def _valid_k0_and_k2(pairs: Pairs, pcrelate_kinship: np.ndarray, background: Background) -> tuple[np.ndarray, ...]:
    """Return masks of the pairs whose k0, and whose k2, can be read as shares of the genome.

    Both rest on the same allele frequencies as PC-Relate's kinship, so they are invalid if that was overruled. Both
    also assume that the samples are outbred and that heterozygotes are called correctly. The limit for k0 is the
    stricter, because every heterozygote that is lost can add an opposite homozygote. A pair has no k2 if a sample has
    too few training samples to estimate its frequencies, and its k0 is then invalid too.
    """
    pcrelate_holds = (np.abs(pairs.kinship - pcrelate_kinship) < background.tolerance) & ~np.isnan(pairs.k2)
    k0_is_valid = pcrelate_holds & ~background.has_heterozygote_deficit(pairs)
    k2_is_valid = pcrelate_holds & ~background.has_heterozygote_deficit(pairs, MIN_WELL_CALLED_HETEROZYGOSITY)
    return k0_is_valid, k2_is_valid


def _name_relationships(
    pairs: Pairs, k0_is_valid: np.ndarray, segments: Segments, background: Background
) -> np.ndarray:
    """Name each pair's relationship, after dividing its kinship by the inbreeding factor where inbreeding is real.

    Sister lines (inbred lines from one cross) have a kinship of 1/2, like outbred duplicates, so inbreeding must be
    taken out. But heterozygotes that are miscalled at low depth raise the inbreeding coefficient too, and leave the
    kinship as it is. So a deficit of heterozygotes is taken for inbreeding only if the pair has reported segments,
    which such errors would have broken up. If the variants' positions may not be their true order in the genome, a lack
    of segments proves nothing. The deficit is then also taken for inbreeding in the pairs that would otherwise be
    called duplicates, as it is where their opposite homozygotes are clustered, which those of duplicates are not.

    The inbreeding factor always applies to a pair whose k0 is valid, and under `pcrelate_only` that is every pair. The
    count of opposite homozygotes (IBS0) is used only for those pairs too, and for pairs that have no k0 merely for lack
    of allele frequencies.
    """
    has_segments = ~np.isnan(pairs.ibd1)
    # `shows_genome_order` is True if the segments of the cohort's pairs prove the variants to be in their true order.
    may_differ_in_stretches = (segments.clustering > MIN_CLUSTERING_Z) | (not segments.shows_genome_order)
    may_be_sister_lines = (pairs.kinship > MIN_DUPLICATE_KINSHIP) & may_differ_in_stretches
    deficit_is_inbreeding = background.has_heterozygote_deficit(pairs) & (has_segments | may_be_sister_lines)
    inbreeding_factor = np.where(k0_is_valid | deficit_is_inbreeding, background.inbreeding_factor(pairs), 1)
    has_no_frequencies = background.lacks_frequencies(pairs) | np.isnan(background.inbreeding)[pairs.index].any(axis=1)
    return relationships(pairs, inbreeding_factor, ibs0_is_reliable=k0_is_valid | has_no_frequencies)


def _find_outgroups(pairs: Pairs, background: Background) -> np.ndarray:
    """Return a mask of the samples from outgroups, such as apes that were called at human variants.

    Such samples are homozygous nearly everywhere, and for the same alleles, so they seem to be related to each other.
    They are recognised by a kinship more than two tolerances above 1/2, without reported segments. Pseudo-haploid
    duplicates do not exceed 1/2, and two inbred lines that exceed it share segments. The rule applies only if samples
    with low heterozygosity are a minority of the cohort.
    """
    is_suspect = background.low_heterozygosity & (not background.is_mostly_inbred)
    exceeds_duplicates = pairs.kinship > 0.5 + 2 * background.tolerance
    is_outgroup_pair = is_suspect[pairs.index].all(axis=1) & exceeds_duplicates & np.isnan(pairs.ibd1)
    return np.isin(np.arange(len(is_suspect)), pairs.index[is_outgroup_pair])


def _exceeds_null_threshold(pairs: Pairs, background: Background) -> np.ndarray:
    """Return a mask of the pairs with more kinship than chance gives, allowing for inbreeding and missing calls."""
    own_threshold = (
        background.null_threshold * background.inbreeding_factor(pairs) * background.missingness_factor(pairs)
    )
    return pairs.kinship >= own_threshold


def _mean_by_sample(pairs: Pairs, values: np.ndarray, n_samples: int) -> np.ndarray:
    """Return each sample's mean of `values` over the pairs that it is in; 0 if it is in none."""
    members = pairs.index.ravel()
    totals, n_pairs = np.bincount(members, values.repeat(2), n_samples), np.bincount(members, minlength=n_samples)
    return totals / np.maximum(n_pairs, 1)


def _raised_threshold_warnings(background: Background, threshold: float) -> list[RunWarning]:
    """Return a warning if the null threshold of a typical pair is above the user's threshold."""
    # The null threshold grows with inbreeding, by the factor 1 + f, which is `genotype_variance`.
    typical_null_threshold = background.null_threshold * np.median(background.genotype_variance)
    if typical_null_threshold <= threshold:
        return []
    message = (
        f"The {background.n_variants:,} variants carry the information of {background.effective_n_variants:,.0f} "
        f"independent ones, so unrelated samples reach a kinship of {typical_null_threshold:.3f} by chance, and only "
        "closer pairs are listed. This is usual with few variants, strong LD or inbred lines. If more distant "
        "relatives matter to the study, use more variants, from more of the genome."
    )
    return [RunWarning(WarningCode.KINSHIP_THRESHOLD_RAISED, message)]


def _undecided_warnings(relationship_names: np.ndarray, is_outgroup: np.ndarray) -> list[RunWarning]:
    """Return warnings of first-degree pairs of unknown type, and of outgroups."""
    warnings = []
    if n_untyped := np.count_nonzero(relationship_names == FIRST):
        message = (
            f"For {n_untyped:,} of the pairs the type is only 'first': the data do not tell parent and child from "
            "siblings. Usually the calls are at low depth, or the variants cover little of the genome or lack their "
            "true positions. Kinship and the scores are not affected. If you need the types, use better calls."
        )
        warnings.append(RunWarning(WarningCode.FIRST_DEGREE_TYPE_UNKNOWN, message))
    if is_outgroup.any():
        message = (
            f"Samples with hardly any heterozygous calls ({is_outgroup.sum():,}) are too unlike the others to be "
            "compared, and have NA for n_relatives in .samples.tsv. Usually they are outgroups, such as another "
            "species or the reference genome. Run them apart, or --remove them."
        )
        warnings.append(RunWarning(WarningCode.OUTGROUP_SAMPLES, message))
    return warnings


def _low_depth_warnings(pairs: Pairs, background: Background) -> list[RunWarning]:
    """Return a warning if a small cohort has pairs that may be at low depth, and were measured by KING-robust."""
    is_doubtful = background.lacks_frequencies(pairs) & background.may_be_at_low_depth(pairs)
    is_doubtful &= 1 - 1 / background.missingness_factor(pairs) > _MIN_MISSING_SHARE_TO_WARN
    if not is_doubtful.any():
        return []
    message = (
        f"{len(np.unique(pairs.index[is_doubtful]))} samples have few heterozygous calls and some missing ones, as at "
        "low depth. In so small a cohort, relatives among them are likely to be missed. For human samples, use bigfam "
        "relate --panel 1000g; otherwise run them with more samples of the same ancestry."
    )
    return [RunWarning(WarningCode.LOW_DEPTH_IN_SMALL_COHORT, message)]


def classify_pairs(
    measured: Pairs, segments: Segments, background: Background, threshold: float, pcrelate_only: bool
) -> ClassifiedPairs:
    """Decide on each measured pair, and return those that are listed as related.

    Parameters
    ----------
    measured
        The pairs, with PC-Relate's kinship, k0 and k2, and with KING-robust.
    segments
        The IBD segments of the same pairs.
    background
        The statistics of the samples and of the cohort; see the module's docstring.
    threshold
        The lowest kinship to list. If it is 0 or less, the null threshold and the rule for outgroups do not apply.
    pcrelate_only
        Report PC-Relate's estimates unchanged and list every pair that reaches `threshold`, as GENESIS does. The
        segments are still reported, and help to name the relationships. This is for `relate --scores`.
    """
    # Steps 1 and 2: the kinship.
    segment_kinship = accepted_segment_kinship(measured, segments, background)
    pairs = measured if pcrelate_only else choose_kinship(measured, segment_kinship, background)
    pairs = replace(pairs, kinship_se=_standard_errors(pairs, background))

    # Step 3: the other estimates, and the relationship. Inbred lines have no valid k0 or k2, so any accepted
    # segments of theirs are reported, however little of the kinship they explain.
    # Samples with low heterozygosity count as inbred lines only if their close pairs show segments.
    is_inbred_line_pair = has_inbred_line(measured, segment_kinship, background)
    segments_describe_pair = is_inbred_line_pair | _segments_explain_kinship(pairs, segment_kinship, background)
    pairs = _with_segments(pairs, segments, is_reported=(segment_kinship > 0) & segments_describe_pair)
    if pcrelate_only:
        k0_is_valid = np.ones(len(pairs), dtype=bool)
    else:
        k0_is_valid, k2_is_valid = _valid_k0_and_k2(pairs, measured.kinship, background)
        pairs = replace(pairs, k0=np.where(k0_is_valid, pairs.k0, np.nan), k2=np.where(k2_is_valid, pairs.k2, np.nan))
    relationship_names = _name_relationships(pairs, k0_is_valid, segments, background)

    # Step 4: which pairs are listed.
    n_samples = len(background.heterozygosity)
    is_listed, is_outgroup, warnings = pairs.kinship >= threshold, np.zeros(n_samples, dtype=bool), []
    if threshold > 0 and not pcrelate_only:
        is_outgroup = _find_outgroups(pairs, background)
        is_listed &= _exceeds_null_threshold(pairs, background) & ~is_outgroup[pairs.index].any(axis=1)
        warnings = _raised_threshold_warnings(background, threshold) + _low_depth_warnings(pairs, background)

    # The kinship that step 2 removed as unmodelled ancestry. `lowered_kinship` is PC-Relate's kinship less that bias;
    # the maximum leaves out any further lowering, by an estimate from segments. When the listed pairs are later joined
    # into families, a large value shows that a connected group of samples is a population which the components lack.
    removed_kinship = (measured.kinship - np.maximum(pairs.kinship, background.lowered_kinship(measured))).clip(0)
    listed_pairs, listed_names = pairs.take(is_listed), relationship_names[is_listed]
    return ClassifiedPairs(
        pairs=listed_pairs,
        relationships=listed_names,
        is_outgroup=is_outgroup,
        ancestry_bias=_mean_by_sample(listed_pairs, removed_kinship[is_listed], n_samples),
        warnings=warnings + _undecided_warnings(listed_names, is_outgroup),
    )
