"""Signs that a component reflects something other than ancestry."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bigfam.cohort import Samples, Variants
from bigfam.qc.matching import palindromic

OUTLIERS = 5
LIMITS = {"family": 0.25, "relatives": 0.5, "region": 0.25, "call_rate": 0.25, "outliers": 0.5}
# A share is only a warning if it is this many times what an even spread would give.
_EXCESS = {"family": 5.0, "region": 5.0, "outliers": 10.0}
_REGION_BASES = 10_000_000
_REGION_SHARE = 0.025
_FEWEST_BLIND, _BLIND_EXCESS = 20, 0.25


@dataclass(frozen=True)
class Finding:
    """`share` of a component's variance (numbered from 1) goes with a `cause`, which `detail` names."""

    component: int
    cause: str
    share: float
    flagged: bool
    detail: str = ""
    region: tuple[str, int, int] | None = None


def _variance_shares(scores: np.ndarray) -> np.ndarray:
    squares = (scores - scores.mean(axis=0)) ** 2
    return squares / np.maximum(squares.sum(axis=0), 1e-300)


def family_shares(scores: np.ndarray, family: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each component, the largest share of its variance in one family, and which (0: none)."""
    totals = np.array([np.bincount(family, column * (family > 0)) for column in _variance_shares(scores).T])
    return totals.max(axis=1), totals.argmax(axis=1)


def _r_squared(scores: np.ndarray, values: np.ndarray) -> np.ndarray:
    centred = values - values.mean()
    spread = (centred @ centred) * len(scores) * scores.var(axis=0)
    return np.divide((centred @ scores) ** 2, spread, out=np.zeros(len(spread)), where=spread > 1e-24)


def _finding(component: int, cause: str, share: float, even: float, **more: Any) -> Finding:
    """`even` is the share that chance or an even spread would give."""
    flagged = share > max(LIMITS[cause], _EXCESS.get(cause, 15.0) * even)
    return Finding(component + 1, cause, float(share), bool(flagged), **more)


def _regions(loadings: np.ndarray, variants: Variants) -> list[Finding]:
    order = variants.genome_order()
    contig, position = variants.contig_codes[0][order], variants.position[order]
    axis = (np.cumsum(np.diff(contig, prepend=contig[0]) != 0) << 40) + position
    count, starts = len(order), np.arange(len(order))
    ends = np.minimum(np.searchsorted(axis, axis + _REGION_BASES), starts + max(int(_REGION_SHARE * count), 1))
    found = []
    for component, column in enumerate(loadings.T):
        mass = column[order] ** 2 / (column @ column)
        running = np.concatenate([[0], np.cumsum(mass)])
        best = int(np.argmax(running[ends] - running[starts]))
        # The region may be wider or narrower than the window: take the stretch of its contig
        # with the most mass above three times the average.
        own = np.flatnonzero(contig == contig[best])
        gain = np.concatenate([[0], np.cumsum(mass[own] - 3 / count)])
        last = max(int(np.argmax(gain - np.minimum.accumulate(gain))), 1)
        first, last = own[np.argmin(gain[:last])], own[last - 1]
        name, start, end = variants.contig[order[first]], int(position[first]), int(position[last])
        share, even = running[last + 1] - running[first], (last + 1 - first) / count
        # Where variants are few, single ones carry large shares by chance.
        even = max(even, 20 / count)
        found.append(
            _finding(component, "region", share, even, detail=f"{name}:{start}-{end}", region=(name, start, end))
        )
    return found


def _strands(loadings: np.ndarray, variants: Variants) -> list[Finding]:
    """Batches that differ in strand differ at the A/T and C/G variants alone, as the others are easily put right."""
    blind = palindromic(variants)
    if not _FEWEST_BLIND <= blind.sum() <= len(blind) / 2:
        return []
    shares, limit = (loadings[blind] ** 2).sum(axis=0) / (loadings**2).sum(axis=0), blind.mean() + _BLIND_EXCESS
    return [Finding(at + 1, "strand", float(share), bool(share > limit)) for at, share in enumerate(shares)]


def in_one_region(loadings: np.ndarray, variants: Variants) -> np.ndarray:
    """Return a mask of the components that would be flagged for lying in one region."""
    return np.array([finding.flagged for finding in _regions(loadings, variants)], dtype=bool)


def diagnose(
    scores: np.ndarray,
    samples: Samples,
    family: np.ndarray,
    call_rate: np.ndarray,
    loadings: np.ndarray | None,
    variants: Variants | None,
) -> list[dict[str, Any]]:
    """Measure every cause for every component, over the fitted samples. Returns `Finding`s as dicts."""
    n, sizes = len(scores), np.bincount(family)
    found = [] if loadings is None or variants is None else _regions(loadings, variants) + _strands(loadings, variants)
    for component, (share, number) in enumerate(zip(*family_shares(scores, family), strict=True)):
        if number:
            detail = f"family {number} ({sizes[number]} members, with {samples.name(int(np.argmax(family == number)))})"
            found.append(_finding(component, "family", share, sizes[number] / n, detail=detail))
    for cause, values in (("relatives", (family > 0).astype(float)), ("call_rate", call_rate)):
        found += [_finding(at, cause, share, 1 / n) for at, share in enumerate(_r_squared(scores, values))]
    for component, shares in enumerate(_variance_shares(scores).T):
        extreme = np.argpartition(-shares, min(OUTLIERS, n - 1))[:OUTLIERS]
        detail = ", ".join(samples.name(at) for at in sorted(extreme, key=lambda at: -shares[at]))
        found.append(_finding(component, "outliers", shares[extreme].sum(), OUTLIERS / n, detail=detail))
    return [asdict(finding) for finding in sorted(found, key=lambda finding: finding.component)]


def describe(finding: dict[str, Any], regions_file: str | None = None) -> str:
    """Word a flagged finding as a warning."""
    name, share, detail = f"PC{finding['component']}", f"{finding['share']:.0%}", finding["detail"]
    return {
        "family": f"{name}: {detail} holds {share} of its variance. Try another method (bigfam compare).",
        "relatives": f"{name}: being a relative explains {share} of its variance. Check whether families "
        "were recruited from one population; if not, try another method (bigfam compare).",
        "region": f"{name}: {share} of its loadings lie in {detail}, as with an inversion or the MHC. "
        f"Run again with --exclude-regions{f' {regions_file}' if regions_file else ''}.",
        "strand": f"{name}: {share} of its loadings lie in A/T and C/G variants, as when merged batches differ in "
        "strand. Leave those out with --exclude.",
        "call_rate": f"{name}: call rate explains {share} of its variance, which suggests a batch effect. "
        "Lower --geno or --mind.",
        "outliers": f"{name}: {OUTLIERS} samples hold {share} of its variance ({detail}). Check or --remove them.",
    }[finding["cause"]]
