"""Infer each sample's sex from what `sex_evidence` measured on X and Y, and compare it with the stated sex.

A sample's *X heterozygosity ratio* is its heterozygous calls on X, divided by the number expected if it had two X
chromosomes. The ratios form a cluster near 0, of samples with one X, and a cluster near 1, of samples with two. A
sample is male or female if it is consistent with one cluster and far from the other, and its call rate on Y does not
disagree. Otherwise it gets no sex. The limits follow mainly from the cohort's own clusters, so that no fixed cutoff has
to suit every array, ancestry and error rate.

Sexes are the integer codes `MALE`, `FEMALE` and `UNSTATED`. The last also means that none was inferred.
"""

from dataclasses import dataclass

import numpy as np

from bigfam.data.cohort import FEMALE, MALE, UNSTATED, Samples
from bigfam.identity.sex_evidence import ONE_X_MAX_RATIO, SexEvidence, is_cluster
from bigfam.relatives.kinship.background import LOW_HETEROZYGOSITY
from bigfam.utils.robust import robust_sd
from bigfam.utils.warning_codes import RunWarning, WarningCode

SEX_NAMES = {MALE: "male", FEMALE: "female", UNSTATED: "NA"}
# The likely karyotypes of a sample with two X chromosomes and a Y, and with one X and no Y.
ANEUPLOIDIES = ("XXY", "X0")

# The limits below were chosen by judgement, to give no sex rather than a wrong one. docs/validation.md has the results.

# A sample is consistent with a cluster if it lies less than this many standard deviations towards the other cluster.
_CONSISTENT_SDS = 4
# It is far from a cluster if it lies more than this many standard deviations away.
_FAR_SDS = 5
# With many variants the clusters are narrow but have long tails. On a scale from 0 at the one-X cluster to 1 at the
# two-X cluster, a sample below this is always consistent with one X. It allows for genotyping errors.
_ALWAYS_ONE_X_BELOW = 0.1
# The same without allele frequencies. Rare variants then count too, and more of their heterozygous calls are errors.
_ALWAYS_ONE_X_BELOW_WITHOUT_FREQUENCIES = 0.2
# On the same scale, a sample above this is always consistent with two X. It allows for runs of homozygosity.
_ALWAYS_TWO_X_ABOVE = 0.6
# The fewest variants on Y for its call rate to be used.
_MIN_Y_VARIANTS = 5
# Y is also used only if the median call rate of the males exceeds that of the females by this much.
_MIN_Y_CALL_RATE_GAP = 0.25
# A contig that merely has X's number, 23, is accepted as X if at least this fraction of the samples appear to have one
# copy of it. It needs no such test if its name, --chr-set or its length shows it to be X (`is_known_to_be_x`).
_MIN_MALE_FRACTION_FOR_X = 0.1
# The number of stated males with no inferred male, or of mismatched sexes, beyond which the fault may be put down to
# the whole cohort and not to some samples.
_MIN_SAMPLES_FOR_PATTERN = 20


@dataclass(frozen=True)
class InferredSex:
    """The inferred sexes.

    Attributes
    ----------
    codes
        Each sample's `MALE`, `FEMALE` or `UNSTATED`.
    aneuploidy
        Each sample's likely aneuploidy, where Y disagrees with X: "XXY" or "X0". Otherwise "NA".
    doubt
        If no sample's sex could be inferred, the reason, worded to follow "No sex was inferred: ". Otherwise None.
    """

    codes: np.ndarray
    aneuploidy: np.ndarray
    doubt: str | None = None


def _fit_cluster(evidence: SexEvidence, is_member: np.ndarray, default_ratio: float) -> tuple[float, np.ndarray]:
    """Return a cluster's median X heterozygosity ratio, and every sample's z-score relative to it.

    The heterozygous calls are treated as a Poisson count, so 2·(√observed − √expected) has a variance of about 1. Here
    "expected" is the cluster's ratio times the count expected with two X. The result is divided by the members' robust
    standard deviation if they vary more, as they do with LD. If there are too few members to estimate from (fewer than
    5, or than 1% of the samples), the cluster is put at `default_ratio`, with the Poisson variance.
    """
    has_enough_members = is_cluster(is_member)
    centre = float(np.median(evidence.ratio[is_member])) if has_enough_members else default_ratio
    residual = 2 * (np.sqrt(evidence.heterozygotes) - np.sqrt(centre * evidence.expected))
    sd = robust_sd(residual[is_member]) if has_enough_members else 1
    return centre, residual / max(sd, 1)


def _sex_from_x(evidence: SexEvidence) -> np.ndarray:
    """Return each sample's sex by X alone: that of the cluster it is consistent with, if it is far from the other.

    The clusters are first divided at the ratio `ONE_X_MAX_RATIO` (0.35). A sample with less than `LOW_HETEROZYGOSITY`
    (half) of the expected heterozygous calls on its autosomes, such as an inbred line, gets no sex: it would look male
    either way.
    """
    ratio = evidence.ratio
    is_outbred = evidence.autosomal_ratio >= LOW_HETEROZYGOSITY
    one_x_ratio, one_x_z = _fit_cluster(evidence, is_outbred & (ratio < ONE_X_MAX_RATIO), default_ratio=0)
    two_x_ratio, two_x_z = _fit_cluster(evidence, is_outbred & (ratio >= ONE_X_MAX_RATIO), default_ratio=1)
    scaled_ratio = (ratio - one_x_ratio) / (two_x_ratio - one_x_ratio)
    one_x_limit = _ALWAYS_ONE_X_BELOW if evidence.uses_frequencies else _ALWAYS_ONE_X_BELOW_WITHOUT_FREQUENCIES
    is_male = ((one_x_z < _CONSISTENT_SDS) | (scaled_ratio < one_x_limit)) & (two_x_z < -_FAR_SDS)
    is_female = ((two_x_z > -_CONSISTENT_SDS) | (scaled_ratio > _ALWAYS_TWO_X_ABOVE)) & (one_x_z > _FAR_SDS)
    is_undecided = ~is_outbred | (is_male == is_female)
    return np.select([is_undecided, is_male], [UNSTATED, MALE], FEMALE).astype(np.int8)


def _y_disagrees(codes: np.ndarray, evidence: SexEvidence) -> np.ndarray:
    """Return a mask of the samples whose call rate on Y is that of the other sex, as with XXY or X0.

    A sample must be far from the cluster of its sex by X, and nearer to the other. So Y counts only as far as it
    separates the two in this cohort: a caller that does not know the sexes can give females calls at most of Y. A sex
    with too few samples for a cluster is not tested, and is taken to have calls at all of Y, or at none.
    """
    disagrees, n_variants = np.zeros(len(codes), dtype=bool), evidence.n_y_variants
    if n_variants < _MIN_Y_VARIANTS:
        return disagrees
    # A male who lacks calls on X too is a poor sample, and has not lost his Y.
    x_call_share = (evidence.x_calls / max(np.median(evidence.x_calls), 1)).clip(1 / n_variants, 1)
    call_rate = np.where(codes == MALE, np.minimum(evidence.y_call_rate / x_call_share, 1), evidence.y_call_rate)
    centres = {
        sex: float(np.median(call_rate[codes == sex])) if is_cluster(codes == sex) else default
        for sex, default in ((MALE, 1.0), (FEMALE, 0.0))
    }
    if (gap := centres[MALE] - centres[FEMALE]) < _MIN_Y_CALL_RATE_GAP:
        return disagrees
    for sex, towards_other in ((MALE, -1), (FEMALE, 1)):
        if is_cluster(is_member := codes == sex):
            deviation = call_rate[is_member] - centres[sex]
            binomial_sd = np.sqrt(centres[sex] * (1 - centres[sex]) / n_variants)
            limit = max(_FAR_SDS * max(robust_sd(deviation), binomial_sd), gap / 2)
            disagrees[is_member] = towards_other * deviation > limit
    return disagrees


def _reason_to_infer_none(codes: np.ndarray, evidence: SexEvidence, stated: np.ndarray) -> str | None:
    """Return why none of the `codes` inferred from X should be reported, or None if they can be."""
    name, is_male = f"chromosome {evidence.contig}", codes == MALE
    if not (evidence.autosomal_ratio >= LOW_HETEROZYGOSITY).any():
        return "the samples have too few heterozygotes on their autosomes, as inbred lines do"
    if (codes == UNSTATED).all():
        if not evidence.uses_frequencies and (evidence.expected > _FAR_SDS**2).any():
            return f"the heterozygosity of {name} lies between that of one copy and that of two"
        return f"{name} has too few common variants ({evidence.n_x_variants:,}) outside the pseudo-autosomal regions"
    if not evidence.is_known_to_be_x and is_male.mean() < _MIN_MALE_FRACTION_FOR_X:
        return f"{name} is not known to be X. If it is, name it X, or pass --chr-set with the number of autosomes"
    if (stated == MALE).sum() >= _MIN_SAMPLES_FOR_PATTERN and not is_male.any():
        return f"no sample has a single copy of {name}, though many are stated to be male. It may not be X"
    return None


def stated_sex(samples: Samples) -> np.ndarray:
    """Return each sample's stated sex, which is `UNSTATED` for all if the input has none."""
    return np.full(len(samples), UNSTATED, dtype=np.int8) if samples.sex is None else samples.sex


def infer_sex(evidence: SexEvidence, stated: np.ndarray) -> InferredSex:
    """Infer each sample's sex from X and Y. The `stated` sexes are used only to notice a chromosome that is not X."""
    codes = _sex_from_x(evidence)
    aneuploidy = np.full(len(codes), "NA", dtype=object)
    if reason := _reason_to_infer_none(codes, evidence, stated):
        return InferredSex(np.full_like(codes, UNSTATED), aneuploidy, reason)
    disagrees = _y_disagrees(codes, evidence)
    aneuploidy[disagrees & (codes == FEMALE)], aneuploidy[disagrees & (codes == MALE)] = ANEUPLOIDIES
    codes[disagrees] = UNSTATED
    return InferredSex(codes, aneuploidy)


def both_known(stated: np.ndarray, inferred: np.ndarray) -> np.ndarray:
    """Return a mask of the samples that have both a stated and an inferred sex."""
    return (stated != UNSTATED) & (inferred != UNSTATED)


def differs(stated: np.ndarray, inferred: np.ndarray) -> np.ndarray:
    """Return a mask of the samples whose stated and inferred sexes are both known, and differ."""
    return both_known(stated, inferred) & (stated != inferred)


def sex_names(codes: np.ndarray) -> np.ndarray:
    """Convert codes to "male", "female" or "NA"."""
    names = np.full(len(codes), "NA", dtype=object)
    for code, name in SEX_NAMES.items():
        names[codes == code] = name
    return names


def sex_warnings(samples: Samples, inferred: InferredSex) -> list[RunWarning]:
    """Return a warning if no sex could be inferred, or if some samples' stated sex differs from the inferred one."""
    if inferred.doubt:
        return [RunWarning(WarningCode.SEX_NOT_INFERRED, f"No sex was inferred: {inferred.doubt}.")]
    stated = stated_sex(samples)
    mismatched_samples = np.flatnonzero(differs(stated, inferred.codes))
    if not len(mismatched_samples):
        return []
    n_compared = np.count_nonzero(both_known(stated, inferred.codes))
    cause = (
        "So many suggest that the codes are reversed (1 is male, 2 is female), or that the chromosome is a Z."
        if len(mismatched_samples) > max(n_compared / 2, _MIN_SAMPLES_FOR_PATTERN)
        else "Samples or records may have been mixed up, though a true record can differ too. Check their identity."
    )
    finding = f"The stated sex is not that of the chromosomes: {samples.some_names(mismatched_samples)}."
    return [RunWarning(WarningCode.SEX_MISMATCH, f"{finding} {cause} No sample was dropped.")]
