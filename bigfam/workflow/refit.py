"""The loop around a fit: take out what is local and fit again; and, for -k auto, go on until the ancestry ends."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigfam.engine.local_ancestry import window_basis, without_local
from bigfam.errors import BigfamError
from bigfam.options import AUTO_COMPONENTS, Fitting
from bigfam.pairs import Pairs
from bigfam.qc.regions import REGION_SHARE, Region, long_range_regions
from bigfam.qc.spread import LOCAL_EXCESS
from bigfam.workflow.decompose import Fit, decompose, fit_budget
from bigfam.workflow.judge import local_ancestry_of
from bigfam.workflow.problem import MODEST_CALLS
from bigfam.workflow.relatives import Relatives

MOST_REFITS = 4
# The ancestry has ended when this many components in a row show none.
_BARREN = 3
# Less than is worth a fit of its own is taken out along with the rest.
_SOME_LOCAL = 0.05
# Just above the noise lies a crowd of ordinary LD, which has no end and hides next to nothing. So a component that the
# solver has not resolved is worth a refit only this far above the edge, as a share of the edge less the bulk's mean.
_CROWD = 0.2
# A cohort of this many samples is scouted first, on this share of them, up to this many.
_SCOUTED, _SCOUT_SHARE, _MOST_SCOUTS = 16_384, 1 / 8, 32_768


@dataclass(frozen=True)
class Remedy:
    """The regions to drop from a fit, and the loadings of the `sources` whose local ancestry is to be taken out."""

    regions: list[Region]
    sources: np.ndarray

    def applied(self, relatives: Relatives) -> Relatives:
        return replace(relatives, selection=relatives.selection.without(self.regions, self.sources))


def _remedy(fit: Fit) -> Remedy | None:
    noise, resolved = fit.solution.noise, fit.solution.converged[: len(fit.values)]
    crowd = noise.edge + _CROWD * (noise.edge - noise.weights @ noise.nodes)
    clear = fit.above_noise & (resolved | (fit.values > crowd))
    if fit.loadings is None or not clear.any():
        return None
    shares, local, sources = local_ancestry_of(fit, _SOME_LOCAL)
    sources &= fit.selection.has_calls
    variants, unit = fit.loadings.variants, fit.loadings.values / np.linalg.norm(fit.loadings.values, axis=0)
    if sources.any():  # a peak of local ancestry would pass for a region
        ordered = np.ix_(order := variants.genome_order(), local)
        unit[ordered] = without_local(window_basis(unit[order][:, sources]), unit[ordered])

    def regions_in(components: np.ndarray) -> list[Region]:
        return long_range_regions(unit[:, components], resolved[components], variants)

    much_local = sources.any() and (shares[local & clear] > LOCAL_EXCESS).any()
    if much_local or any(region.share > REGION_SHARE for region in regions_in(clear)):
        return Remedy(regions_in(fit.above_noise), fit.loadings.values[:, sources])
    return None


def _more_components(fit: Fit, asked: int) -> Fitting | None:
    """Return the options of the next step of -k auto, if the ancestry may go on and there is room."""
    if not fit.options.auto_components or fit.options.n_components < asked or asked >= AUTO_COMPONENTS[-1]:
        return None
    if not fit.genome_wide[-_BARREN:].any():
        return None
    options = replace(fit.options, n_components=min(count for count in AUTO_COMPONENTS if count > asked))
    try:
        fit_budget(replace(options, solver="exact" if fit.selection.exact else "randomized"), fit.selection.plan)
    except BigfamError as error:
        fit.selection.session.monitor.warn(f"-k auto stopped at {asked} components. {error}")
        return None
    return options


def _scout(relatives: Relatives, seed: int) -> Remedy | None:
    """Look at a rough, plain fit of some samples. What takes a component there would all the more in the whole."""
    selection = relatives.selection
    some = selection.some_samples(min(int(_SCOUT_SHARE * len(selection.fitted)), _MOST_SCOUTS))
    if min(len(some.fitted), some.n_variants) < _SCOUT_SHARE * _SCOUTED / 2:
        return None
    strangers = Relatives(some, relatives.options, (), Pairs.of(), None, None, None)
    plain = Fitting(AUTO_COMPONENTS[0], "naive", seed=seed, auto_components=True)
    return _remedy(decompose(strangers, plain, abandon=lambda _: True))


def _record(remedies: list[Remedy]) -> dict[str, Any]:
    found = (region for remedy in remedies for region in remedy.regions)
    regions = sorted(found, key=lambda region: (len(region.contig), region.contig, region.start))
    return {
        "rounds": len(remedies),
        "regions": [{"contig": r.contig, "start": r.start, "end": r.end, "n_variants": len(r.rows)} for r in regions],
        "local_ancestry_sources": sum(remedy.sources.shape[1] for remedy in remedies),
    }


def fit_and_refit(relatives: Relatives, options: Fitting) -> tuple[Fit, dict[str, Any]]:
    """Return the last fit, and a record of what was taken out on the way. The relatives stay as they are."""
    remedies: list[Remedy] = []
    n, guesses, passes = len(relatives.selection.fitted), None, 0
    dear = n * relatives.selection.n_variants > MODEST_CALLS
    while options.refit and dear and n >= _SCOUTED and relatives.selection.has_calls and len(remedies) < 2:
        if remedy := _scout(relatives, options.seed):
            relatives, remedies = remedy.applied(relatives), [*remedies, remedy]
        if not (remedy and remedy.sources.size):  # only local ancestry hides regions
            break
    watch = dear
    while True:
        may_refit = options.refit and len(remedies) < MOST_REFITS
        abandon = (lambda rough: _remedy(rough) is not None) if may_refit and watch else None
        fit = decompose(relatives, options, guesses=guesses, abandon=abandon)
        passes += fit.passes
        if may_refit and (remedy := _remedy(fit)):
            relatives, remedies = remedy.applied(relatives), [*remedies, remedy]
            watch = dear and remedy.sources.size > 0
        elif more := _more_components(fit, options.n_components):
            options = more
        else:
            return replace(fit, passes=passes), _record(remedies)
        guesses = fit.scores[:, np.flatnonzero(fit.genome_wide)]
        del fit  # the next needs its memory
