"""The covariance, scores and whitened genotypes."""

import os
from typing import Literal, Unpack

import numpy as np
import xarray as xr

from bigfam.api.shared import Genotypes, Labels, Relatives, session_for, study_options, with_own_labels
from bigfam.io.atomic import outputs
from bigfam.io.genotypes.to_dataset import to_dataset
from bigfam.io.results.fit_dataset import fit_dataset, spread_arrays
from bigfam.io.results.groups import group_arrays
from bigfam.io.stores.real_values import open_values
from bigfam.io.tables.group_labels import group_labels
from bigfam.options import (
    DEFAULT_RELATIVES,
    DEFAULT_WHITENING,
    WHITENING_METHODS,
    CohortOptions,
    File,
    Fitting,
    Grouping,
    UnrelatedSet,
    check_choice,
)
from bigfam.report.verdict import warnings_of
from bigfam.workflow import whiten as whitening
from bigfam.workflow.covariance import open_source, save_covariance
from bigfam.workflow.fit import fit_source
from bigfam.workflow.genotypes import open_cohort
from bigfam.workflow.groups import reference_of


def pca(
    genotypes: Genotypes,
    *,
    n_components: int | Literal["auto"] = Fitting.n_components,
    method: str = Fitting.method,
    relatives: Relatives = DEFAULT_RELATIVES,
    solver: str = Fitting.solver,
    seed: int = Fitting.seed,
    correct_relatives: bool = Fitting.correct_relatives,
    with_plain: bool = False,
    refit: bool = Fitting.refit,
    labels: Labels = None,
    min_probability: float = Grouping.min_probability,
    mixture: bool = Grouping.mixture,
    unrelated_kinship: float | None = UnrelatedSet.unrelated_kinship,
    priority: File | None = UnrelatedSet.priority,
    **options: Unpack[CohortOptions],
) -> xr.Dataset:
    """Compute ancestry scores that families do not distort.

    Parameters
    ----------
    genotypes : a Dataset, anything that `open_genotypes` takes, or the path of a saved covariance.
    n_components : a number, or "auto" to go on until the ancestry ends.
    method : "fa", "ms", "cpw", "pcair", "sp", "fw", "gr" or "naive".
    relatives : "adjusted", "king", "correlation", "pedigree", "fid", "none", a file, what `relate` or `kinship`
        returned, or a list of those.
    solver : "auto", "exact" or "randomized".
    correct_relatives : undo the shrinkage of the relatives that sp and pcair project.
    with_plain : also fit plain PCA, as `sample_plain_score`, for the report to compare with.
    refit : fit again without the regions of long-range LD and the local ancestry that take components.
    labels, min_probability, mixture : labels for some of the samples, to find the groups of all, as in `project`.
    unrelated_kinship, priority : as for `relate`, whose variables the fit has too.

    Returns
    -------
    The fit, which merges into the input: `sample_score` (samples, components),
    `component_eigenvalue`, sgkit's `sample_pca_*`, and the model for `project`. The attribute `recommended` numbers
    the components to use as covariates, from 1.
    """
    chosen = {"method": method, "solver": solver, "seed": seed, "correct_relatives": correct_relatives}
    fitting = Fitting.of(chosen | {"n_components": n_components, "with_plain": with_plain, "refit": refit})
    (filters, relatedness), unrelated = study_options(options, relatives), UnrelatedSet(unrelated_kinship, priority)
    grouping, groups = Grouping(labels, min_probability, mixture), None
    with session_for(options, CohortOptions) as session:
        source = open_source(session, genotypes, filters)
        known = None if labels is None else group_labels(grouping, source.everyone, session.monitor)
        fit, model = fit_source(source, relatedness, fitting, unrelated)
        if known is not None:
            groups = reference_of(model, known[fit.selection.kept], grouping, session.monitor).assign_fitted(model)
        for message in warnings_of(model):
            session.monitor.warn(message)
    rows = fit.loadings.rows if fit.loadings else np.zeros(0)
    laid_out = fit_dataset(model, fit.selection.everyone, fit.selection.kept, model.summary["n_input_variants"], rows)
    if groups:
        arrays = spread_arrays(group_arrays(groups), fit.selection.everyone, fit.selection.kept)
        laid_out = laid_out.assign(arrays).assign_attrs(groups=groups.summary)
    return with_own_labels(laid_out, genotypes)


def covariance(genotypes: Genotypes, store: File, *, kinship: bool = True, **options: Unpack[CohortOptions]) -> None:
    """Save the (samples, samples) covariance M, from which `pca` runs any method without the genotypes.

    With `kinship`, KING's pairs are saved too, so that `pca` can find the relatives.
    """
    with session_for(options, CohortOptions) as session, outputs() as staged:
        aside = staged.add(os.fspath(store), "covariance")
        save_covariance(session, genotypes, *study_options(options, "king"), kinship, aside)


def whiten(
    genotypes: Genotypes,
    store: File,
    *,
    method: str = DEFAULT_WHITENING,
    relatives: Relatives = DEFAULT_RELATIVES,
    **options: Unpack[CohortOptions],
) -> xr.Dataset:
    """Write standardised genotypes in which family members are orthogonal, by "cpw", "fw" or "gr".

    Returns
    -------
    The store, with a lazy `call_whitened` (variants, samples), and cpw's `whitening_error` in its attributes.
    """
    check_choice("method", method, WHITENING_METHODS)
    filters, relatedness = study_options(options, relatives)
    with session_for(options, CohortOptions) as session, outputs() as staged:
        aside = staged.add(os.fspath(store), "whitened")
        _, error = whitening.whiten(open_cohort(session, genotypes, filters), relatedness, method, aside)
    return to_dataset(open_values(os.fspath(store), "whitened")).assign_attrs(whitening_error=error)
