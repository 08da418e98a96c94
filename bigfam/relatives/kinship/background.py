"""The statistics of each sample, and of the cohort, that say how far a pair's kinship estimates can be trusted.

`Background` holds everything that the decision on a pair (`classify`) uses besides the pair's own estimates. It comes
from PC-Relate, which compares each sample's genotypes with its individual-specific allele frequencies: the frequencies
that its principal component scores predict, by a regression on unrelated "training samples". Each sample has two
statistics:

    H   the heterozygosity ratio: its heterozygous calls over the number that those frequencies predict
    f   PC-Relate's inbreeding coefficient, which measures how far its genotypes lie from those frequencies

A well-called, outbred sample whose ancestry the components describe has H = 1 and f = 0. Others depart from that:

    inbred, or heterozygotes lost at low depth      H < 1, f > 0
    inbred line, or pseudo-haploid calls            H near 0, f near 1 ("low heterozygosity")
    contaminated, or a hybrid of two populations    H > 1
    unmodelled ancestry                             f > 0

Unmodelled ancestry is ancestry that the components do not describe, such as that of a population with only two samples.
The constants below were chosen by judgement, with the cohorts of docs/validation.md in view.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigfam.data.pairs import Pairs
from bigfam.relatives.kinship import noise
from bigfam.relatives.kinship.low_depth import MAX_HETEROZYGOSITY

# Below this H a sample has low heterozygosity. KING-robust, which divides by the number of heterozygous calls, is of no
# use for it. Genetic drift alone does not lower H so far.
LOW_HETEROZYGOSITY = 0.5
# Below this H a sample has a deficit of heterozygotes: it is inbred, or calls have lost an allele.
_MIN_OUTBRED_HETEROZYGOSITY = 0.95
# Above this H a sample has an excess of heterozygotes: it is contaminated, or a hybrid.
_MAX_OUTBRED_HETEROZYGOSITY = 1.2
# Below this H a sample has lost many heterozygotes, as at low depth.
MIN_WELL_CALLED_HETEROZYGOSITY = 0.85
# Two estimates differ if they are more than this many standard errors of kinship apart.
_TOLERANCE_IN_STANDARD_ERRORS = 3
# A cohort whose `baseline_misfit` reaches this, as at 4× sequencing depth, has lost so many heterozygotes, and so
# unevenly, that the difference between PC-Relate and KING-robust no longer measures ancestry.
_MAX_BASELINE_MISFIT = 0.1


@dataclass(frozen=True)
class Background:
    """The samples' statistics and the precision of kinship in the cohort.

    Attributes
    ----------
    heterozygosity, inbreeding
        H and f for each sample. NaN if there are too few training samples of its ancestry to estimate them.
    leverage
        For each sample, about one over the number of training samples of its ancestry.
    standard_error
        The standard error of PC-Relate's kinship for two unrelated, outbred samples without missing calls.
    n_variants
        The number of variants that kinship was estimated from.
    covers_common_ancestry
        Whether the components describe every ancestry that is common in the cohort. It is False if there were too few
        unrelated samples to tell, as in a small study or a cross, or if the last component was still strong: without
        adjustment it would add 0.015 or more to the kinship of the samples with the most extreme scores on it.
    n_cohort_samples
        The number of samples among which relatives were sought. With `relate --against`, the arrays here may cover
        fewer.
    is_small_cohort
        Whether the allele frequencies come from a cohort of at most `SMALL_COHORT_SAMPLES` (50), and not from a panel.
    expected_king
        If they come from a panel, `Frequencies.expected_king`: what differences in ancestry add to KING-robust.
    may_have_dropout
        A mask of the samples whose missing and heterozygous calls are those of low depth (`low_depth.py`).
    """

    heterozygosity: np.ndarray
    inbreeding: np.ndarray
    leverage: np.ndarray
    standard_error: float
    n_variants: int
    covers_common_ancestry: bool
    n_cohort_samples: int
    is_small_cohort: bool = False
    expected_king: Callable[[np.ndarray], np.ndarray] | None = None
    may_have_dropout: np.ndarray | None = None

    # The precision of kinship

    @property
    def tolerance(self) -> float:
        """The largest difference between two estimates that is put down to sampling error."""
        return _TOLERANCE_IN_STANDARD_ERRORS * self.standard_error

    @property
    def effective_n_variants(self) -> float:
        """The number p of independent variants that would give the same standard error, which is 0.5/√p."""
        return 0.25 / self.standard_error**2

    @property
    def null_threshold(self) -> float:
        """The kinship that some unrelated, outbred pair exceeds by chance in one such cohort out of a hundred."""
        return noise.null_threshold(self.standard_error, self.n_cohort_samples)

    def missingness_factor(self, pairs: Pairs) -> np.ndarray:
        """Return the factor by which missing calls raise each pair's standard error."""
        return np.sqrt(self.n_variants / np.maximum(pairs.n_variants, 1))

    # Heterozygosity and inbreeding

    @property
    def low_heterozygosity(self) -> np.ndarray:
        """A mask of the samples with H below `LOW_HETEROZYGOSITY`: inbred lines, pseudo-haploid calls, outgroups."""
        return self.heterozygosity < LOW_HETEROZYGOSITY

    @property
    def is_mostly_inbred(self) -> bool:
        """Whether at least half of the samples have low heterozygosity."""
        return bool(self.low_heterozygosity.mean() >= 0.5)

    def has_heterozygote_deficit(self, pairs: Pairs, limit: float = _MIN_OUTBRED_HETEROZYGOSITY) -> np.ndarray:
        """Return a mask of the pairs in which a sample's H is below `limit` by more than the tolerance."""
        return (self.heterozygosity < limit - self.tolerance)[pairs.index].any(axis=1)

    def has_heterozygote_excess(self, pairs: Pairs) -> np.ndarray:
        """Return a mask of the pairs in which a sample is as heterozygous as a contaminated sample or a hybrid."""
        return (self.heterozygosity > _MAX_OUTBRED_HETEROZYGOSITY)[pairs.index].any(axis=1)

    def may_be_at_low_depth(self, pairs: Pairs) -> np.ndarray:
        """Return a mask of the pairs with enough missing calls to explain both samples' deficits of heterozygotes."""
        if self.may_have_dropout is None:
            return np.zeros(len(pairs), dtype=bool)
        return np.logical_and(*(self.may_have_dropout & (self.heterozygosity < MAX_HETEROZYGOSITY))[pairs.index.T])

    def are_at_low_depth(self, pairs: Pairs) -> np.ndarray:
        """Return a mask of the pairs in which both samples have lost many heterozygous calls for lack of reads.

        Two such relatives have the same PC-Relate and KING-robust kinship as two strangers from a drifted population,
        so other evidence is needed:

        - Each sample has enough missing calls to explain its deficit of heterozygotes (see `low_depth.py`).
        - Neither sample has other allele frequencies. f + H − 1 is proportional to Σ (g − 2μ)(1 − 2μ), with μ the
          predicted frequency. It is linear in the genotypes g, so losing either allele at random leaves it at 0,
          whereas in another population g/2 is closer to ½ than μ is. It must be under half of the deficit 1 − H.
        """
        has_same_frequencies = self.inbreeding + self.heterozygosity - 1 < (1 - self.heterozygosity) / 2
        return self.may_be_at_low_depth(pairs) & has_same_frequencies[pairs.index].all(axis=1)

    def lacks_frequencies(self, pairs: Pairs) -> np.ndarray:
        """Return a mask of the pairs for which KING-robust is more reliable than PC-Relate, as the cohort is small.

        KING-robust depends on the number of heterozygous calls. So that does not hold for a sample with low
        heterozygosity, for two samples at low depth, nor in a cohort whose median sample has lost many heterozygotes.
        The last two can be told only if the components describe the cohort's ancestry, since pooled populations lack
        heterozygotes too (the Wahlund effect). One sample's milder deficit is usually that of a less diverse ancestry.
        """
        has_deficit = self.heterozygosity < MIN_WELL_CALLED_HETEROZYGOSITY - self.tolerance
        is_low_depth = self.covers_common_ancestry & (self.are_at_low_depth(pairs) | (has_deficit.mean() > 0.5))
        return self.is_small_cohort & ~is_low_depth & ~self.low_heterozygosity[pairs.index].any(axis=1)

    @cached_property
    def genotype_variance(self) -> np.ndarray:
        """Each sample's 1 + f, from 1 if it is outbred to 2 for an inbred line: the relative variance of its calls."""
        return 1 + np.nan_to_num(self.inbreeding).clip(0, 1)

    def inbreeding_factor(self, pairs: Pairs) -> np.ndarray:
        """Return √((1 + fᵢ)(1 + fⱼ)): the factor by which inbreeding raises a pair's kinship and its standard error."""
        return np.sqrt(self.genotype_variance[pairs.index].prod(axis=1))

    # Unmodelled ancestry

    @cached_property
    def _misfit(self) -> np.ndarray:
        """For each sample, (f + 1 − H)/2: how badly its individual-specific allele frequencies fit its genotypes.

        Suppose that the frequencies are wrong by a vector δ over the variants, scaled to the units of kinship. That
        adds |δ|² to the sample's misfit, and δᵢ·δⱼ to a pair's kinship. Inbreeding adds f to the misfit as well.
        """
        return np.nan_to_num((self.inbreeding + 1 - self.heterozygosity) / 2)

    @cached_property
    def baseline_misfit(self) -> float:
        """The misfit that is common to the whole cohort, and is due to genotype errors or inbreeding.

        It is the median misfit. If the components may lack a common ancestry, the median may reflect that, and the
        baseline is 0.
        """
        return max(float(np.median(self._misfit)), 0) if self.covers_common_ancestry else 0

    @cached_property
    def unmodelled_ancestry(self) -> np.ndarray:
        """For each sample, an upper estimate of |δ|² (see `_misfit`): its misfit above the baseline.

        It is 0 if that is within the tolerance. It is also 0 where KING-robust cannot be used to remove the bias: for
        a sample with low heterozygosity, and throughout a cohort whose baseline reaches `_MAX_BASELINE_MISFIT`, as at
        low depth.
        """
        excess_misfit = self._misfit - self.baseline_misfit
        king_is_usable = ~self.low_heterozygosity & (self.baseline_misfit < _MAX_BASELINE_MISFIT)
        return np.where(king_is_usable & (excess_misfit > self.tolerance), excess_misfit, 0)

    def lowered_kinship(self, pairs: Pairs) -> np.ndarray:
        """Lower PC-Relate's kinship towards KING-robust, by at most the bias that unmodelled ancestry can cause.

            lowered = kinship − clip(kinship − KING − baseline misfit, 0, √(dᵢ·dⱼ))

        KING-robust uses no allele frequencies, so an ancestry that two samples share does not raise it. But it is too
        low for inbred or admixed relatives, so it cannot simply replace PC-Relate. The bias δᵢ·δⱼ is at most |δᵢ|·|δⱼ|
        (Cauchy–Schwarz), and d estimates |δ|²: the sample's unmodelled ancestry, plus half its leverage for the
        sampling error of its frequencies. The kinship is unchanged unless both samples have unmodelled ancestry, and
        low depth does not explain it. The baseline misfit is subtracted because it lowers KING-robust in every pair.
        """
        squared_error = np.where(self.unmodelled_ancestry > 0, self.unmodelled_ancestry + self.leverage / 2, 0)
        max_bias = np.sqrt(squared_error[pairs.index].prod(axis=1)) * ~self.are_at_low_depth(pairs)
        excess_over_king = np.nan_to_num(pairs.kinship - pairs.king - self.baseline_misfit)
        return pairs.kinship - excess_over_king.clip(0, max_bias)
