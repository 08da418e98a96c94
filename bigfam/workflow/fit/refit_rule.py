"""Decide, from one fit, whether to fit again and what to change.

Adjusting an association study for a component that reflects a few loci biases the study, and such a component also
takes the place of a weaker one of real ancestry. So its cause is removed and the fit repeated, as bigsnpr's
`snp_autoSVD` does for long-range LD. `next_step` tries the cases below in this order, and the first that applies
decides.

=================  ===============================================  ==================================================
case               condition                                        what changes
=================  ===============================================  ==================================================
`LOCAL_ANCESTRY`   the loadings of a distinct component show the    local ancestry is regressed out; any regions of
                   local ancestry along a source component          long-range LD are dropped too
`LONG_RANGE_LD`    one region holds much of the squared loadings    all regions in components above the noise are
                   of the distinct components                       dropped; any local ancestry is regressed out too
`BATCH`            a component separates merged call sets, one of   those variants are dropped, unless they are over
                   which has 0/0 at the variants that it lacked     90% of all
`ARTEFACT`         a component rests on a few variants that are     the variants with extreme loadings are dropped
                   scattered over the genome
`MORE_COMPONENTS`  under -k auto, one of the last components is     -k is raised
                   still genome-wide
=================  ===============================================  ==================================================

A component is *genome-wide*, and so taken for ancestry, if it is significant and two halves of the genome agree on it.
The *noise edge* is the largest eigenvalue that samples without structure would give. A *distinct* component is above
the noise, and either has converged or is well clear of the edge (see `_distinct_components`). *Local ancestry* is which
source population each stretch of an admixed genome comes from, and a *source* component is a genome-wide one that
separates those populations.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np

from bigfam.engine.execution.plan import limit_threads
from bigfam.engine.matrix.local_ancestry import remove_local_ancestry, window_basis
from bigfam.errors import BigfamError
from bigfam.options import AUTO_COMPONENTS, Fitting
from bigfam.qc.components.artefacts import ARTEFACT, has_extreme_loading
from bigfam.qc.components.batches import ABSENT_IN_BATCH, variants_absent_in_batch
from bigfam.qc.components.pilot import Exclusions
from bigfam.qc.components.regions import MIN_REGION_SHARE, Region, long_range_regions
from bigfam.utils.warning_codes import WarningCode
from bigfam.workflow.fit.classify_components import describe_batch, local_ancestry_of
from bigfam.workflow.fit.limits import check_fit_memory
from bigfam.workflow.fit.result import Fit
from bigfam.workflow.select.genotypes import SelectedCalls

# -k auto stops when this many of the last components show no ancestry. Chosen by judgement: it is more than one because
# a weak component of ancestry can rank below components of LD.
_TRAILING_COMPONENTS_WITHOUT_ANCESTRY = 3
# How far above the noise edge an eigenvalue that has not converged must be to cause a refit, as a share of the distance
# from the mean noise eigenvalue to the edge. Chosen by judgement. In a simulated biobank of 150,000, refitting for the
# components nearer to the edge cost two more fits, dropped seven regions needlessly and recommended the same
# covariates.
_DISTINCT_MARGIN = 0.2
# The variants that a batch lacks are dropped only if they are at most this share of all. Chosen by judgement, so that
# enough are left to fit.
_MAX_SHARE_DROPPED_FOR_BATCH = 0.9


class RefitCase(Enum):
    """The reasons to fit again. The module's docstring gives the condition of each."""

    LOCAL_ANCESTRY = auto()
    LONG_RANGE_LD = auto()
    BATCH = auto()
    ARTEFACT = auto()
    MORE_COMPONENTS = auto()


@dataclass(frozen=True)
class NextStep:
    """Why another fit is needed, and how it differs from the last."""

    case: RefitCase
    exclusions: Exclusions | None = None  # what to remove from the genotype matrix
    options: Fitting | None = None  # the new options, if they change


def _distinct_components(fit: Fit) -> np.ndarray:
    """Return a mask of the components that are above the noise, and either converged or well clear of the noise edge.

    In a large cohort, ordinary LD gives many nearly equal eigenvalues just above the edge, which the solver does not
    separate. Dropping the region behind one of them only brings up the next, so they must not cause a refit.
    """
    noise, converged = fit.solution.noise, fit.solution.converged[: len(fit.values)]
    clear_of_edge = fit.values > noise.edge + _DISTINCT_MARGIN * (noise.edge - noise.mean)
    return fit.above_noise & (converged | clear_of_edge)


def _local_structure_step(fit: Fit) -> NextStep | None:
    """Test the cases LOCAL_ANCESTRY and LONG_RANGE_LD, which share their evidence and their remedy."""
    is_distinct, converged = _distinct_components(fit), fit.solution.converged[: len(fit.values)]
    if fit.loadings is None or not is_distinct.any():
        return None
    _, is_local, is_source = local_ancestry_of(fit)
    # Regressing local ancestry out is implemented for hard genotype calls only, and not for real values.
    is_source &= isinstance(fit.selection, SelectedCalls)
    variants = fit.loadings.variants
    unit_loadings = fit.loadings.values / np.linalg.norm(fit.loadings.values, axis=0)
    if is_source.any():
        # Remove local ancestry from the loadings first, since a peak of it would be mistaken for long-range LD. In each
        # window of variants, it is the part that lies in the span of the source components' loadings.
        order = variants.genome_order()
        local_columns = np.ix_(order, is_local)
        basis = window_basis(unit_loadings[order][:, is_source])
        unit_loadings[local_columns] = remove_local_ancestry(basis, unit_loadings[local_columns])

    def regions_in(components: np.ndarray) -> list[Region]:
        return long_range_regions(unit_loadings[:, components], converged[components], variants)

    if is_source.any() and (is_local & is_distinct).any():
        case = RefitCase.LOCAL_ANCESTRY
    elif any(region.share > MIN_REGION_SHARE for region in regions_in(is_distinct)):
        case = RefitCase.LONG_RANGE_LD
    else:
        return None
    exclusions = Exclusions(regions=regions_in(fit.above_noise), source_loadings=fit.loadings.values[:, is_source])
    return NextStep(case, exclusions)


def _batch_step(fit: Fit) -> NextStep | None:
    """Test the case BATCH for one batch at a time, and warn if variants are dropped.

    A batch that lacks nearly all variants causes no refit. Its component is flagged later, and is not recommended.
    """
    selection = fit.selection
    for batch in fit.batches:
        assert isinstance(selection, SelectedCalls)
        is_absent = variants_absent_in_batch(selection.session.runner, selection.unpruned.calls, fit.scores, batch)
        if is_absent.mean() <= _MAX_SHARE_DROPPED_FOR_BATCH:
            selection.session.monitor.warn(
                WarningCode.ALLELES_ABSENT_IN_BATCH,
                f"{describe_batch(batch)} The fit leaves out the {is_absent.sum():,} variants concerned. They will "
                "mislead an association test too: merge again with absent sites as missing.",
            )
            rows = selection.unpruned_rows[is_absent]
            return NextStep(RefitCase.BATCH, Exclusions.of_faulty(selection.n_variants, ABSENT_IN_BATCH, rows))
    return None


def _artefact_step(fit: Fit) -> NextStep | None:
    """Test the case ARTEFACT, and warn if variants are dropped."""
    selection = fit.selection
    if not fit.artefacts:
        return None
    assert isinstance(selection, SelectedCalls)
    loadings = selection.unpruned_loadings(fit.scores[:, [artefact.component - 1 for artefact in fit.artefacts]])
    is_faulty = np.any([has_extreme_loading(column, selection.unpruned.mean) for column in loadings.T], axis=0)
    selection.session.monitor.warn(
        WarningCode.GENOTYPING_ARTEFACT,
        f"{is_faulty.sum():,} scattered variants set some samples far apart from the others, unlike the rest of the "
        "genome. Usually their alleles or strands differ between merged batches, or their probes failed in one. The "
        "fit leaves them out. They will mislead an association test too, so exclude those listed in .excluded.tsv.",
    )
    rows = selection.unpruned_rows[is_faulty]
    return NextStep(RefitCase.ARTEFACT, Exclusions.of_faulty(selection.n_variants, ARTEFACT, rows))


def _more_components_step(fit: Fit, requested: int) -> NextStep | None:
    """Test the case MORE_COMPONENTS, after a fit for which `requested` components were asked."""
    has_no_more = fit.options.n_components < requested  # the rank of the matrix limited the fit
    if not fit.options.auto_components or has_no_more or requested >= AUTO_COMPONENTS[-1]:
        return None
    if not fit.genome_wide[-_TRAILING_COMPONENTS_WITHOUT_ANCESTRY:].any():
        return None
    options = replace(fit.options, n_components=min(count for count in AUTO_COMPONENTS if count > requested))
    try:  # more components must fit in --memory with the solver that is already in use
        with_same_solver = replace(options, solver="exact" if fit.selection.exact else "randomized")
        limit_threads(fit.selection.session.runner, fit.selection.plan, partial(check_fit_memory, with_same_solver))
    except BigfamError as error:
        fit.selection.session.monitor.warn(
            WarningCode.AUTO_COMPONENTS_LIMITED, f"-k auto stopped at {requested} components. {error}"
        )
        return None
    return NextStep(RefitCase.MORE_COMPONENTS, options=options)


def next_step(fit: Fit, requested: int, may_exclude: bool) -> NextStep | None:
    """Return the reason for another fit and what it changes, or None if `fit` is final.

    `requested` is the number of components that was asked for. Without `may_exclude`, only MORE_COMPONENTS is tested.
    """
    step = (_local_structure_step(fit) or _batch_step(fit) or _artefact_step(fit)) if may_exclude else None
    return step or _more_components_step(fit, requested)
