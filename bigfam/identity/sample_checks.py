"""Flag samples that may be contaminated or inbred, for the `check` column of `PREFIX.samples.tsv`.

This runs after PC-Relate, which gives each sample three things:

- its individual-specific allele frequencies μ, predicted from its ancestry;
- its *heterozygosity ratio*: its heterozygous calls, divided by the number Σ2μ(1 − μ) that those frequencies predict;
- PC-Relate's inbreeding coefficient f, which is 2 × its kinship with itself − 1. Unlike plink's F, it is not 1 − that
  ratio.

A sample is flagged as too heterozygous for its ancestry, as related to many samples that are unrelated to each other,
or as inbred. The first two suggest contamination, and make it a *suspect* sample. Later stages ignore its pairs when
they group relatives into families.

The *training samples* are the unrelated samples from which PC-Relate estimated how μ depends on ancestry. With
`relate --panel` they are the panel's. A sample is then compared with the values that the panel predicts, and not with
the other samples, which may be few or may share its fault.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bigfam.data.cohort import Samples
from bigfam.data.pairs import Pairs
from bigfam.relatives.families.graph import adjacency, relatives_of
from bigfam.relatives.kinship.sample_statistics import SampleStatistics
from bigfam.utils.robust import MAD_TO_SD
from bigfam.utils.warning_codes import RunWarning, WarningCode

# The values of the `check` column.
OK = "ok"
HETEROZYGOUS = "heterozygous"
INBRED = "inbred"
MANY_RELATIVES = "many_relatives"

# The thresholds below were chosen by judgement, not fitted. Lower values flag milder cases, and more good samples.

# Robust standard deviations by which an outlier differs from the rest of the cohort.
_OUTLIER_SDS = 5
# The smallest excess in the heterozygosity ratio that is flagged, however little the cohort varies.
_MIN_HETEROZYGOSITY_EXCESS = 0.06
# The smallest excess in the inbreeding coefficient that is flagged. It lies between the coefficients of a child of
# first cousins, 0.0625, and of half siblings, 0.125.
_MIN_INBREEDING_EXCESS = 0.1
# The number of samples of nearest ancestry with which a very heterozygous sample is compared, itself included.
_N_NEIGHBOURS = 20
# A sample has many relatives if it has more than this. A pedigree gives it at most eight mutually unrelated ancestors
# within the third degree, so most of a larger number of true relatives are also related to each other.
_MANY_RELATIVES_COUNT = 10
# It must also have over this multiple of the number of relatives at the quantile below, in case most samples have many.
_MANY_RELATIVES_RATIO = 3
_MANY_RELATIVES_QUANTILE = 0.9
# Its relatives count as unrelated to each other if less than this fraction of their pairs are related.
_MIN_RELATED_FRACTION = 0.15

# The ball of `_max_hybrid_excess` is found from at most this many training samples. It bounds the time.
_MAX_BALL_SAMPLES = 5000
# Steps taken to find that ball's centre. The last moves it by 0.5% of the radius.
_BALL_STEPS = 198

_SUSPECT_ADVICE = (
    "Such samples get scores, but their pairs are not used to form families. Check them, or --remove them."
)
# For each flag: the warning's code, what was found, and the explanation or advice that follows.
_WARNINGS = {
    HETEROZYGOUS: (
        WarningCode.EXCESS_HETEROZYGOSITY,
        "More heterozygous than their ancestry explains, as when DNA is contaminated",
        _SUSPECT_ADVICE,
    ),
    MANY_RELATIVES: (
        WarningCode.MANY_UNRELATED_RELATIVES,
        "Related to many samples that are not related to each other",
        _SUSPECT_ADVICE,
    ),
    INBRED: (
        WarningCode.EXCESS_HOMOZYGOSITY,
        "Far more homozygous than the others, and not in the long runs that related parents cause",
        "Usually their ancestry is rare here, or alleles dropped out, as at low depth. Two relatives who both have "
        "dropout can be missed, so check their depth, and run such samples on their own.",
    ),
}


@dataclass(frozen=True)
class SampleChecks:
    """The results of the checks, with one value for each sample.

    They are NaN or "NA" if PC-Relate did not run, for a sample with too few training samples of its ancestry, and for
    the existing cohort with which `relate --against` compares new samples.

    Attributes
    ----------
    heterozygosity
        The heterozygosity ratio.
    inbreeding
        The inbreeding coefficient.
    check
        `OK`, `HETEROZYGOUS`, `MANY_RELATIVES` or `INBRED`.
    """

    heterozygosity: np.ndarray
    inbreeding: np.ndarray
    check: np.ndarray

    @classmethod
    def not_checked(cls, n_samples: int) -> Self:
        """Return the results for a run without PC-Relate, in which every value is missing."""
        return cls(np.full(n_samples, np.nan), np.full(n_samples, np.nan), np.full(n_samples, "NA", dtype=object))

    @property
    def suspect(self) -> np.ndarray:
        """A mask of the samples that may be contaminated."""
        return may_be_contaminated(self.check)


def may_be_contaminated(check: np.ndarray) -> np.ndarray:
    """Return a mask of the values of `check` that suggest mixed DNA. Inbred samples' relatives are real."""
    return (check == HETEROZYGOUS) | (check == MANY_RELATIVES)


def _median_and_outlier_margin(values: np.ndarray, min_margin: float) -> tuple[float, float]:
    """Return the median of the values that are not NaN, and the *outlier margin* about it.

    The margin is `_OUTLIER_SDS` robust standard deviations, or `min_margin` if that is larger.
    """
    known_values = np.zeros(1) if np.isnan(values).all() else values[~np.isnan(values)]
    median = float(np.median(known_values))
    median_absolute_deviation = float(np.median(np.abs(known_values - median)))
    return median, max(_OUTLIER_SDS * MAD_TO_SD * median_absolute_deviation, min_margin)


def _max_hybrid_excess(coordinates: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the most that parents of different ancestries can add to half of each sample's rate of heterozygosity.

    In these `coordinates`, a squared distance is the mean squared difference between two samples' frequencies. A child
    of parents at μ + δ and μ − δ is heterozygous with probability 2·(μ(1 − μ) + δ²). If both parents lie in a ball of
    centre c and radius r, then |δ|² ≤ r² − |μ − c|². The ball used is about the smallest that holds the training
    samples, `points`, which is found by moving its centre towards the farthest of them in ever smaller steps.
    """
    # Every kth sample by distance from the mean, from the farthest, is a choice that the samples' order cannot affect.
    squared_distances = np.einsum("ij,ij->i", centred := points - points.mean(axis=0), centred)
    points = points[np.argsort(-squared_distances)[:: len(points) // _MAX_BALL_SAMPLES + 1]]
    centre, half_squared_norms = points.mean(axis=0), (points**2).sum(axis=1) / 2
    for step in range(_BALL_STEPS):
        farthest_point = points[(half_squared_norms - points @ centre).argmax()]
        centre += (farthest_point - centre) / (step + 2)
    squared_radius = ((points - centre) ** 2).sum(axis=1).max()
    return (squared_radius - ((coordinates - centre) ** 2).sum(axis=1)).clip(0)


def _is_too_heterozygous(statistics: SampleStatistics) -> np.ndarray:
    """Return a mask of the samples that are more heterozygous than their ancestry explains, as contaminated ones are.

    All three of these must hold:

    1. The heterozygosity ratio exceeds, by the outlier margin, what parents from any two of the cohort's ancestries
       could give.
    2. The inbreeding coefficient is below minus half of `_MIN_HETEROZYGOSITY_EXCESS`. Ancestry that PC-Relate's
       components lack can raise the ratio too, but it makes the coefficient positive. DNA of another ancestry brings
       rare alleles, which raise it a little, so with a panel it need only be below half of the ratio's excess over 1.
    3. The ratio exceeds, by the same margin, the median among the samples of nearest ancestry. This exempts a group of
       hybrids whose parents' populations are not in the cohort. It does not apply with a panel.
    """
    frequencies, heterozygosity, panel_basis = statistics.frequencies, statistics.heterozygosity, statistics.panel_basis
    typical_ratios = heterozygosity if panel_basis is None else np.ones(1)
    _, margin = _median_and_outlier_margin(typical_ratios, _MIN_HETEROZYGOSITY_EXCESS)
    max_inbreeding = -_MIN_HETEROZYGOSITY_EXCESS / 2 if panel_basis is None else (heterozygosity - 1) / 2
    is_flagged = (heterozygosity > 1 + margin) & (statistics.inbreeding < max_inbreeding)
    if not is_flagged.any():  # the limit of condition 1 is at least 1
        return is_flagged
    coordinates = frequencies.coordinates()
    training_basis = frequencies.basis[frequencies.training] if panel_basis is None else panel_basis
    training_points = replace(frequencies, basis=training_basis).coordinates()
    # `mean_variance` is each sample's mean of μ(1 − μ) over the variants.
    max_hybrid_ratio = 1 + _max_hybrid_excess(coordinates, training_points) / frequencies.mean_variance()
    is_flagged &= heterozygosity > max_hybrid_ratio + margin
    if is_flagged.any() and panel_basis is None:
        from scipy.spatial import KDTree

        tree = KDTree(coordinates, balanced_tree=False, compact_nodes=False)  # quicker to build, for few queries
        _, neighbours = tree.query(coordinates[is_flagged], min(_N_NEIGHBOURS, len(coordinates)))
        is_flagged[is_flagged] = heterozygosity[is_flagged] > np.nanmedian(heterozygosity[neighbours], axis=1) + margin
    return is_flagged


def _has_many_unrelated_relatives(pairs: Pairs, n_samples: int) -> np.ndarray:
    """Return a mask of the samples with unusually many relatives, few of whom are related to each other.

    A mixture or pool of DNA shares alleles with many unrelated samples. The members of a large family also have many
    relatives, but those are related to each other. `pairs` have a kinship over three standard errors above zero.
    """
    graph = adjacency(pairs, n_samples)
    n_relatives = np.diff(graph.indptr)
    cohort_limit = _MANY_RELATIVES_RATIO * np.quantile(n_relatives, _MANY_RELATIVES_QUANTILE)
    is_flagged = n_relatives > max(_MANY_RELATIVES_COUNT, cohort_limit)
    for sample in np.flatnonzero(is_flagged).tolist():
        relatives = relatives_of(graph, sample)
        n_related_ordered_pairs = graph[relatives][:, relatives].nnz
        is_flagged[sample] = n_related_ordered_pairs < _MIN_RELATED_FRACTION * len(relatives) * (len(relatives) - 1)
    return is_flagged


def _is_inbred(statistics: SampleStatistics) -> np.ndarray:
    """Return a mask of the samples whose inbreeding coefficient is a high outlier, and whose heterozygosity is low.

    Low is a ratio more than half of `_MIN_INBREEDING_EXCESS` below the median. Both are required, because ancestry that
    PC-Relate's components lack also raises the coefficient.
    """
    heterozygosity, inbreeding = statistics.heterozygosity, statistics.inbreeding
    has_panel = statistics.panel_basis is not None
    median_inbreeding, margin = _median_and_outlier_margin(
        np.zeros(1) if has_panel else inbreeding, _MIN_INBREEDING_EXCESS
    )
    median_heterozygosity, _ = _median_and_outlier_margin(np.ones(1) if has_panel else heterozygosity, 0)
    has_low_heterozygosity = heterozygosity < median_heterozygosity - _MIN_INBREEDING_EXCESS / 2
    return (inbreeding > median_inbreeding + margin) & has_low_heterozygosity


def check_samples(statistics: SampleStatistics) -> SampleChecks:
    """Run the three checks. If several fail, `HETEROZYGOUS` overrides `MANY_RELATIVES`, which overrides `INBRED`.

    With `relate --against`, `statistics` covers only some of the samples. Its `by_sample` expands an array to all of
    them, and fills in its second argument for those that have no result.
    """
    heterozygosity, inbreeding = statistics.heterozygosity, statistics.inbreeding
    check = np.full(len(inbreeding), OK, dtype=object)
    check[np.isnan(statistics.heterozygosity)] = "NA"
    check[_is_inbred(statistics)] = INBRED
    check[_has_many_unrelated_relatives(statistics.related, len(check))] = MANY_RELATIVES
    check[_is_too_heterozygous(statistics)] = HETEROZYGOUS
    return SampleChecks(
        heterozygosity=statistics.by_sample(heterozygosity, np.nan),
        inbreeding=statistics.by_sample(inbreeding, np.nan),
        check=statistics.by_sample(check, "NA"),
    )


def warnings_about(checks: SampleChecks, samples: Samples, is_exempt: np.ndarray) -> list[RunWarning]:
    """Return a warning for each flag that occurs, naming the samples of most unusual heterozygosity first.

    `is_exempt` is a mask of flagged samples that need no warning.
    """
    warnings = []
    for flag, (code, finding, advice) in _WARNINGS.items():
        flagged_samples = np.flatnonzero((checks.check == flag) & ~is_exempt)
        if len(flagged_samples):
            order = np.argsort(-np.abs(checks.heterozygosity[flagged_samples] - 1))
            warnings.append(RunWarning(code, f"{finding}: {samples.some_names(flagged_samples[order])}. {advice}"))
    return warnings
