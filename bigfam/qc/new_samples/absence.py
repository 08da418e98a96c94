"""Recognise a file that omits the variants at which all its samples are homozygous for the reference allele.

A variant caller writes such a file for a family or a small batch. Treating the omitted variants as missing at random
would leave only those where some sample has an alternate allele, and would bias every score.

`omits_reference_variants` detects such a file. `absent_means_reference` decides whether its omitted variants can safely
be filled in as 0/0, and `nearly_fixed_variants` serves the same decision for single samples. `harmonise.py` acts on
them. Frequencies are those of the alternate allele.

The file holds new samples, to be scored on a model: a stored PCA. `model` has its variants, and `model_means` their
mean counts of the alternate allele, from 0 to 2. `match` says where the file has those variants, and with which alleles
swapped. `match.outcomes` has an entry for each of the model's variants, `ABSENT` if the file lacks it, and
`match.oriented_means` gives the model's mean counts of the file's alternate allele at the matched variants.
`read_counts` has the reader's counts of the file's variants, by contig.

The thresholds were chosen by judgement, not fitted.
"""

from typing import NamedTuple

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.io.genotypes.decoding.variant_request import VariantCounts
from bigfam.qc.new_samples.matching import ABSENT, Match, on_contigs_read, reference_is_model_alternate

# `omits_reference_variants` needs at least this many variants that are expected to have no alternate allele.
_MIN_EXPECTED_VARIANTS = 20
# They must also be at least this share of the matched variants. Omitting fewer moves no score noticeably.
_MIN_EXPECTED_SHARE = 0.01
# The file omits such variants if it has at most this share of the expected number.
_MAX_OBSERVED_TO_EXPECTED = 0.05
# Chao's bound assumes Poisson counts, so it is used only with at least this many alleles, from 20 samples.
_MIN_ALLELES_FOR_CHAO = 40

# Whether the file covers the model's variants is tested at those with the highest frequencies: this share of them, and
# at least this many.
_COMMON_VARIANT_SHARE = 0.05
_MIN_COMMON_VARIANTS = 100
# The share of those that may be absent beyond what chance explains.
_MAX_UNCOVERED_SHARE = 0.05
# That chance is computed for at most this many independent alleles. However many the samples are, they may all descend
# from two parents.
_MAX_INDEPENDENT_ALLELES = 4
# It is then multiplied by this, because the alleles may be rarer in the samples' population than in the model.
_CHANCE_ALLOWANCE = 2
# With less than this share of the expected variants with a single alternate copy, the file was filtered on frequency.
_MIN_SINGLE_COPY_RATIO = 0.25

# Whether one sample was sequenced at the model's variants is tested at those with at least this frequency,
_MIN_NEARLY_FIXED_FREQUENCY = 0.9
# if there are at least this many.
_MIN_NEARLY_FIXED_VARIANTS = 50
# It must have a non-reference call at this share of them. Every sample of the 1000 Genomes Project has one at 96%.
MIN_COVERED_SHARE = 0.9


class AlleleCounts(NamedTuple):
    """For each matched variant: the number of alleles called in the new samples, and how many are the alternate."""

    total: np.ndarray
    alternate: np.ndarray


def _has_too_few_without_alternate(counts: AlleleCounts, frequency: np.ndarray) -> bool:
    """Return whether almost no variant lacks the alternate allele, although many should.

    With the model's frequencies q and m called alleles, Σ(1 − q)ᵐ such variants are expected. That is an underestimate
    for many samples of one population, because q is an average over all the model's populations. So the samples' own
    counts are used too: f₁ variants with one copy and f₂ with two imply at least f₁²/(2f₂) with none (Chao 1984). 1 is
    added to f₂ in case it is 0.
    """
    n_expected = float(((1 - frequency) ** counts.total).sum())
    if counts.total.max(initial=0) >= _MIN_ALLELES_FOR_CHAO:
        n_single, n_double = np.count_nonzero(counts.alternate == 1), np.count_nonzero(counts.alternate == 2)
        n_expected = max(n_expected, n_single**2 / (2 * n_double + 2))
    many_are_expected = n_expected >= max(_MIN_EXPECTED_VARIANTS, _MIN_EXPECTED_SHARE * len(frequency))
    return bool(many_are_expected and np.count_nonzero(counts.alternate == 0) <= _MAX_OBSERVED_TO_EXPECTED * n_expected)


def omits_reference_variants(match: Match, model_means: np.ndarray, counts: AlleleCounts) -> bool:
    """Return whether the file seems to omit the variants at which all its samples have only the reference allele.

    The file's first allele is tried as the reference, and so is the model's, in case plink 1 has reordered the file's.
    """
    is_called = counts.total > 0
    match, total, alternate = match.take(is_called), counts.total[is_called], counts.alternate[is_called]
    if _has_too_few_without_alternate(AlleleCounts(total, alternate), match.oriented_means(model_means) / 2):
        return True
    model_alternate = np.where(match.swapped, total - alternate, alternate)
    return _has_too_few_without_alternate(AlleleCounts(total, model_alternate), model_means[match.model_rows] / 2)


def nearly_fixed_variants(
    match: Match, model: Variants, read_counts: VariantCounts, model_means: np.ndarray
) -> np.ndarray | None:
    """Return the indexes of the model's variants at which nearly everyone differs from the reference genome.

    A file of non-reference calls lists nearly all of them if the sample was sequenced at the model's variants, and
    lacks many if it was not, as with an exome and a genome-wide model. Only the contigs that the file has are
    considered. The result is None if the variants are too few to tell, or if the reference alleles are not known.
    """
    if (reference_is_alternate := reference_is_model_alternate(match)) is None:
        return None
    frequency = 1 - model_means / 2 if reference_is_alternate else model_means / 2
    rows = np.flatnonzero((frequency >= _MIN_NEARLY_FIXED_FREQUENCY) & on_contigs_read(model, read_counts))
    return rows if len(rows) >= _MIN_NEARLY_FIXED_VARIANTS else None


def absent_means_reference(
    match: Match, model: Variants, read_counts: VariantCounts, model_means: np.ndarray, counts: AlleleCounts
) -> bool:
    """Return whether the variants that the file omits can be taken as homozygous for the reference.

    All of these must hold:

    1. It is known which of the model's alleles is the reference: the same one at nearly all matched variants.
    2. The file covers the model's variants, which an exome does not. Variants with a very common alternate allele
       should nearly all be present, so the absent share of those may exceed a generous allowance for chance by at most
       `_MAX_UNCOVERED_SHARE`. Only the contigs that the file has are considered.
    3. Rare variants were not filtered out. The model's frequencies q expect Σ m·q·(1 − q)ᵐ⁻¹ variants with a single
       alternate copy among m alleles, and the file must have at least `_MIN_SINGLE_COPY_RATIO` of that number.
    """
    reference_is_alternate = reference_is_model_alternate(match)
    if reference_is_alternate is None:
        return False

    model_rows = np.flatnonzero(on_contigs_read(model, read_counts))
    frequency = 1 - model_means[model_rows] / 2 if reference_is_alternate else model_means[model_rows] / 2
    most_common = np.argsort(-frequency)[: max(int(_COMMON_VARIANT_SHARE * len(frequency)), _MIN_COMMON_VARIANTS)]
    n_independent_alleles = min(counts.total.max(), _MAX_INDEPENDENT_ALLELES)
    absent_by_chance = _CHANCE_ALLOWANCE * np.mean((1 - frequency[most_common]) ** n_independent_alleles)
    absent_share = np.mean(match.outcomes[model_rows[most_common]] == ABSENT)
    covers_model = absent_share <= _MAX_UNCOVERED_SHARE + absent_by_chance

    matched_frequency = match.oriented_means(model_means) / 2
    p_single_copy = (1 - matched_frequency) ** np.maximum(counts.total - 1, 0) * counts.total * matched_frequency
    has_rare_variants = np.count_nonzero(counts.alternate == 1) >= _MIN_SINGLE_COPY_RATIO * p_single_copy.sum()
    return bool(covers_model and has_rare_variants)
