"""Recognise samples that were sequenced at low depth, from their calls alone.

At a heterozygous site with few reads, all may show the same allele, and the call is then homozygous (*allele dropout*).
With a Poisson number of reads of mean λ, a share m = exp(−λ) of the sites has no read and so no call, and a share

    2√m / (1 + √m)

of the other heterozygotes is lost: 24% at 4×. Filters on depth or quality raise m and lower that share, so the formula
is an upper bound. Inbreeding and genetic drift remove heterozygotes too, but cause no missing calls.

H is a sample's number of heterozygous calls, as a ratio to the number that its ancestry predicts.
"""

import numpy as np

from bigfam.kernels.screen import CALL_RATE, HETEROZYGOSITY
from bigfam.relatives.kinship.pcrelate import Frequencies

# Low depth matters below this H, which is reached at about 5×. Chosen by judgement: with a smaller deficit, relatives
# are found by their IBD segments as usual.
MAX_HETEROZYGOSITY = 0.9
# Below this H a sample is pseudo-haploid or an inbred line. Those have rules of their own.
_MIN_HETEROZYGOSITY = 0.5
# What sampling error and uneven coverage may add to the share of heterozygotes that is lost. Chosen by judgement.
_DEFICIT_TOLERANCE = 0.03
# A sample at 5× lacks 0.7% of its calls. So it must lack the first share of them, plus the second number times the
# cohort's median share. Chosen by judgement, so that the missing calls of an array seldom pass for low depth.
_MIN_EXCESS_MISSING = 0.005
_MIN_RATIO_TO_TYPICAL_MISSING = 2
# Samples at low depth shape a component if they hold this share of its sum of squares. Chosen by judgement.
_MAX_COMPONENT_SHARE = 0.25


def may_have_dropout(frequencies: Frequencies, moments: np.ndarray, all_may_have_it: bool) -> np.ndarray:
    """Return a mask of the samples that have a low H, and unusually many missing calls, enough to explain it.

    `moments` are the samples' mean heterozygosity and call rate, among others, from `search.screen.sample_moments`.
    With `all_may_have_it`, the cohort's median is not taken for the missing calls of a well-called sample.

    The frequencies of a family that has a component follow its own genotypes, and so predict too few heterozygotes, by
    a share of up to its members' leverage. So H is known only within a range, and any value in that counts.
    """
    highest = moments[HETEROZYGOSITY] / (2 * frequencies.mean_variance())
    lowest = highest * (1 - frequencies.leverage.clip(max=0.5))
    missing = (1 - moments[CALL_RATE]).clip(0)
    typical_missing = 0 if all_may_have_it else np.median(missing)
    max_deficit = 2 * np.sqrt(missing) / (1 + np.sqrt(missing)) + _DEFICIT_TOLERANCE
    has_deficit = (lowest < MAX_HETEROZYGOSITY) & (highest >= np.maximum(1 - max_deficit, _MIN_HETEROZYGOSITY))
    return has_deficit & (missing > _MIN_EXCESS_MISSING + _MIN_RATIO_TO_TYPICAL_MISSING * typical_missing)


def shape_a_component(frequencies: Frequencies, samples: np.ndarray) -> bool:
    """Return whether some samples hold much of a component that predicts the frequencies.

    KING-robust misses relatives who both have dropout, so they can all be training samples, and get a component.
    """
    in_training = samples[frequencies.training[samples]]
    return bool(((frequencies.basis[in_training, 1:] ** 2).sum(axis=0) > _MAX_COMPONENT_SHARE).any())
