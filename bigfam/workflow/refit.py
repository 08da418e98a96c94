"""The loop around a fit: take out what is local and fit again; and, for -k auto, go on until the ancestry ends."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigfam.engine.local_ancestry import window_basis, without_local
from bigfam.errors import BigfamError
from bigfam.options import AUTO_COMPONENTS, Fitting
from bigfam.qc.regions import REGION_SHARE, Region, long_range_regions
from bigfam.qc.spread import LEAST_SHARED
from bigfam.workflow.decompose import Fit, decompose, fit_budget
from bigfam.workflow.judge import local_ancestry_of
from bigfam.workflow.relatives import Relatives

MOST_REFITS = 3
# The ancestry has ended when this many components in a row show none.
_BARREN = 3


@dataclass(frozen=True)
class Remedy:
    """The regions to drop from a fit, and a mask of the components whose local ancestry is to be taken out."""

    regions: list[Region]
    sources: np.ndarray


def _remedy(fit: Fit) -> Remedy | None:
    if fit.loadings is None or not fit.above_noise.any():
        return None
    sources = local_ancestry_of(fit)[2] & fit.selection.has_calls
    variants, unit = fit.loadings.variants, fit.loadings.values / np.linalg.norm(fit.loadings.values, axis=0)
    rest = unit[:, fit.above_noise]
    if sources.any():  # a peak of local ancestry would pass for a region
        order = variants.genome_order()
        rest[order] = without_local(window_basis(unit[order][:, sources]), rest[order])
    regions = long_range_regions(rest, fit.solution.converged[: rest.shape[1]], variants)
    worth_a_fit = sources.any() or any(region.share > REGION_SHARE for region in regions)
    return Remedy(regions, sources) if worth_a_fit else None


def _more_components(fit: Fit, asked: int) -> Fitting | None:
    """Return the options of the next step of -k auto, if the ancestry may go on and there is room."""
    ancestry = fit.above_noise & (True if fit.shared is None else fit.shared >= LEAST_SHARED)
    if not fit.options.auto_components or fit.options.n_components < asked or not ancestry[-_BARREN:].any():
        return None
    if asked >= AUTO_COMPONENTS[-1]:
        return None
    options = replace(fit.options, n_components=min(count for count in AUTO_COMPONENTS if count > asked))
    try:
        fit_budget(replace(options, solver="exact" if fit.selection.exact else "randomized"), fit.selection.plan)
    except BigfamError as error:
        fit.selection.session.monitor.warn(f"-k auto stopped at {asked} components. {error}")
        return None
    return options


def _ancestry_scores(fit: Fit) -> np.ndarray:
    """Return the scores that are worth starting from."""
    assert fit.shared is not None
    return fit.scores[:, np.flatnonzero(fit.above_noise & (fit.shared >= LEAST_SHARED))]


def fit_and_refit(relatives: Relatives, options: Fitting) -> tuple[Fit, dict[str, Any]]:
    """Return the last fit, and a record of what was taken out on the way. The relatives stay as they are."""
    record: dict[str, Any] = {"rounds": 0, "regions": [], "local_ancestry_sources": 0}
    guesses, passes = None, 0
    while True:
        may_refit = options.refit and record["rounds"] < MOST_REFITS
        fit = decompose(
            relatives, options, guesses=guesses, abandon=(lambda rough: bool(_remedy(rough))) if may_refit else None
        )
        passes += fit.passes
        with relatives.selection.session.monitor.stage("checks"):
            remedy = _remedy(fit) if may_refit else None
        if remedy and fit.loadings:
            selection = fit.selection.without(remedy.regions, fit.loadings.values[:, remedy.sources])
            relatives = replace(relatives, selection=selection)
            record["rounds"] += 1
            record["local_ancestry_sources"] += int(remedy.sources.sum())
            record["regions"] += [
                {"contig": each.contig, "start": each.start, "end": each.end, "n_variants": len(each.rows)}
                for each in remedy.regions
            ]
        elif more := _more_components(fit, options.n_components):
            options = more
        else:
            return replace(fit, passes=passes), record
        guesses = _ancestry_scores(fit) if fit.loadings else None
        del fit
