"""Measure how much of each component is due to something other than ancestry.

This runs after the PCA. Each `Finding` measures one possible cause for one component:

    cause       its share is                                                        measured on
    family      the share of the variance that one family holds                     the scores
    relatives   the R² with being a member of any family                            the scores
    call_rate   the R² with the samples' call rates                                 the scores
    outliers    the share of the variance that the five most extreme samples hold   the scores
    region      the share of the squared loadings in one region of the genome       the loadings
    local       the share of the squared loadings that follows local ancestry       the loadings
    strand      the share of the squared loadings at A/T and C/G variants           the loadings

Local ancestry is the source population of each stretch of an admixed genome; its share is the part of the loadings
that, in each window of 64 variants, is aligned with the loadings of the components that separate those populations
(see `spread.py`). A family is a connected group of related samples, and not a plink FID.

`workflow/fit/classify_components.py` adds the causes `batch` (`batches.py`) and `artefact` (`artefacts.py`), and
decides from the flagged findings which components are recommended as covariates. The thresholds were chosen by
judgement, not fitted: lower ones would flag more real ancestry.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigfam.data.cohort import Samples, Variants
from bigfam.qc.components.regions import densest_regions
from bigfam.qc.new_samples.matching import palindromic

# The number of most extreme samples that the cause `outliers` looks at.
N_OUTLIERS = 5
# A cause that is measured on the scores is flagged if its share exceeds this.
MAX_SHARE_BY_CAUSE = {
    "family": 0.25,
    "relatives": 0.5,
    "call_rate": 0.25,
    "outliers": 0.5,
}
# Its share must also exceed this many times the share expected by chance, which is large in a small cohort. For a group
# of samples, that is the group's share of the cohort. For an R² it is 1/samples, and a multiple of 15 is P ≈ 10⁻⁴.
_MIN_RATIO_TO_CHANCE = {
    "family": 5.0,
    "relatives": 15.0,
    "call_rate": 15.0,
    "outliers": 10.0,
}
# Strand is examined only if there are at least this many A/T and C/G variants.
_MIN_PALINDROMIC_VARIANTS = 20
# It is flagged if their share of the squared loadings exceeds their share of the variants by more than this.
_MAX_PALINDROMIC_EXCESS = 0.25


@dataclass(frozen=True)
class Finding:
    """One possible cause of one component. The fields are the keys of `findings` in the run's summary.

    Attributes
    ----------
    component
        The component's number, from 1.
    cause
        One of the causes in the module's docstring.
    share
        The share of the component that goes with the cause, from 0 to 1.
    flagged
        Whether the cause is reported. That needs a large enough share.
    detail
        For messages, the family, the samples or the region concerned.
    region
        For the cause `region`, its contig and its first and last position.
    """

    component: int
    cause: str
    share: float
    flagged: bool
    detail: str = ""
    region: tuple[str, int, int] | None = None


def _centred_components(scores: np.ndarray) -> np.ndarray:
    """Return (samples, components) scores as centred rows, along which sums are faster than down columns."""
    rows = np.array(scores.T, dtype=np.float64, order="C")
    rows -= rows.mean(axis=1, keepdims=True)
    return rows


def _variance_shares(centred: np.ndarray) -> np.ndarray:
    """Return each sample's share of each component's variance, given `_centred_components`."""
    squares = centred**2
    squares /= np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
    return squares


def _largest_family_shares(variance_shares: np.ndarray, family: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the results of `family_shares`, given `_variance_shares`."""
    members = np.flatnonzero(family)
    shares = np.array([np.bincount(family[members], row[members], minlength=1) for row in variance_shares], float)
    return shares.max(axis=1), shares.argmax(axis=1)


def family_shares(scores: np.ndarray, family: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each component, the largest share of its variance that one family holds, and that family's number.

    `family` has each sample's family number, or 0 for a singleton. If there is no family, the number returned is 0.
    """
    return _largest_family_shares(_variance_shares(_centred_components(scores)), family)


def _r_squared(centred: np.ndarray, covariate: np.ndarray) -> np.ndarray:
    """Return the squared correlation of each of `_centred_components` with a covariate; 0 if either is constant."""
    covariate = covariate - covariate.mean()
    denominator = (covariate @ covariate) * np.vecdot(centred, centred)
    return np.divide((centred @ covariate) ** 2, denominator, out=np.zeros(len(centred)), where=denominator > 1e-24)


def _score_finding(column: int, cause: str, share: float, chance_share: float, detail: str = "") -> Finding:
    """Return a finding that is flagged if its share is large, both in itself and compared with `chance_share`."""
    flagged = share > max(MAX_SHARE_BY_CAUSE[cause], _MIN_RATIO_TO_CHANCE[cause] * chance_share)
    return Finding(column + 1, cause, float(share), bool(flagged), detail)


def diagnose_scores(
    scores: np.ndarray,
    samples: Samples,
    family: np.ndarray,
    call_rate: np.ndarray,
    in_population: np.ndarray | None = None,
) -> list[Finding]:
    """Return the findings `family`, `relatives`, `call_rate` and `outliers` for every column of `scores`.

    `family` has each sample's family number, or 0 if it is in no family. Without families there is no finding `family`.
    `in_population` is a mask of the samples that have close neighbours. If all of a component's most extreme samples
    do, they are a small population, and `outliers` is not flagged.
    """
    n_samples, family_sizes, findings = len(scores), np.bincount(family), []
    centred = _centred_components(scores)
    variance_shares = _variance_shares(centred)
    for column, (share, number) in enumerate(zip(*_largest_family_shares(variance_shares, family), strict=True)):
        if number:
            first_member = samples.names[np.argmax(family == number)]
            detail = f"family {number} ({family_sizes[number]} members, with {first_member})"
            findings.append(_score_finding(column, "family", share, family_sizes[number] / n_samples, detail))
    for cause, covariate in (("relatives", (family > 0).astype(float)), ("call_rate", call_rate)):
        for column, share in enumerate(_r_squared(centred, covariate)):
            findings.append(_score_finding(column, cause, share, 1 / n_samples))
    for column, shares in enumerate(variance_shares):
        outliers = np.argpartition(-shares, min(N_OUTLIERS, n_samples - 1))[:N_OUTLIERS]
        names = ", ".join(samples.names[sample] for sample in sorted(outliers, key=lambda sample: -shares[sample]))
        finding = _score_finding(column, "outliers", shares[outliers].sum(), N_OUTLIERS / n_samples, names)
        is_population = in_population is not None and in_population[outliers].all()
        findings.append(replace(finding, flagged=False) if is_population else finding)
    return findings


def _region_findings(loadings: np.ndarray, variants: Variants, is_local: np.ndarray) -> list[Finding]:
    """Return the region in which each component's loadings are most concentrated.

    It is flagged if it holds over a quarter of the squared loadings, and several times its share of the variants,
    unless the component is local ancestry (`is_local`).
    """
    findings = []
    for column, region in enumerate(densest_regions(loadings, variants)):
        flagged = region.dominates_component(len(variants)) and not is_local[column]
        detail, location = f"{region.contig}:{region.start}-{region.end}", (region.contig, region.start, region.end)
        findings.append(Finding(column + 1, "region", region.share, flagged, detail, location))
    return findings


def _strand_findings(loadings: np.ndarray, variants: Variants) -> list[Finding]:
    """Return each component's share at the A/T and C/G variants, unless those are very few or the majority.

    When batches on different strands are merged, the alleles of all other variants reveal the flip and get corrected.
    So a component that separates such batches is concentrated in the A/T and C/G variants.
    """
    is_palindromic = palindromic(variants)
    if not _MIN_PALINDROMIC_VARIANTS <= is_palindromic.sum() <= len(variants) / 2:
        return []
    shares = (loadings[is_palindromic] ** 2).sum(axis=0) / (loadings**2).sum(axis=0)
    max_share = is_palindromic.mean() + _MAX_PALINDROMIC_EXCESS
    return [Finding(column + 1, "strand", float(share), bool(share > max_share)) for column, share in enumerate(shares)]


def diagnose_loadings(
    loadings: np.ndarray, variants: Variants, local_shares: np.ndarray, is_local: np.ndarray
) -> list[Finding]:
    """Return the findings `local`, `region` and `strand` for every column of `loadings`.

    `loadings` is (variants, components). `local_shares` is each component's share for the cause `local`, and `is_local`
    says whether that is flagged; both come from `spread.find_local_ancestry`. `strand` is left out if the A/T and C/G
    variants are very few or the majority.
    """
    local_findings = [
        Finding(column + 1, "local", float(share), bool(is_local[column])) for column, share in enumerate(local_shares)
    ]
    return local_findings + _region_findings(loadings, variants, is_local) + _strand_findings(loadings, variants)
