"""Kinship, the covariance, scores and whitened genotypes."""

import os
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bigfam.api.shared import Genotypes, Relatives, session_for, with_own_labels
from bigfam.io.atomic import outputs
from bigfam.io.fits import fit_dataset
from bigfam.io.lazy import to_dataset
from bigfam.io.results import pair_columns
from bigfam.io.values import open_values
from bigfam.options import WHITENING_METHODS, CohortOptions, File, Fitting, check_choice
from bigfam.qc.diagnostics import describe
from bigfam.workflow import whiten as whitening
from bigfam.workflow.fit import fit, study_for
from bigfam.workflow.saved import covariance_budget, save_covariance
from bigfam.workflow.study import kinship_study, open_study


def kinship(genotypes: Genotypes, **options: Unpack[CohortOptions]) -> pd.DataFrame:
    """Find the pairs whose KING-robust kinship is at least `min_kinship`.

    φ = ½ − Σ(gᵢ − gⱼ)² / (4·min(Hetᵢ, Hetⱼ)), over the filtered, unpruned variants called in both.

    Returns
    -------
    plink2's columns: FID1 IID1 FID2 IID2 NSNP HETHET IBS0 KINSHIP (no FIDs if the input has none).
    """
    with session_for(options, CohortOptions) as session:
        study = kinship_study(session, genotypes, options)
    return pd.DataFrame(pair_columns(study.fitted_samples, study.relatives.pairs))


def pca(
    genotypes: Genotypes,
    *,
    n_components: int = Fitting.n_components,
    method: str = Fitting.method,
    relatives: Relatives = "king",
    solver: str = Fitting.solver,
    seed: int = Fitting.seed,
    correct_relatives: bool = False,
    with_plain: bool = False,
    **options: Unpack[CohortOptions],
) -> xr.Dataset:
    """Compute ancestry scores that families do not distort.

    Parameters
    ----------
    genotypes : a Dataset, anything that `open_genotypes` takes, or the path of a saved covariance.
    method : "fa", "ms", "cpw", "pcair", "sp", "fw", "gr" or "naive".
    relatives : "king", "correlation", "pedigree", "fid", "none", a file, a DataFrame of pairs, or a list of those.
    solver : "auto", "exact" or "randomized".
    correct_relatives : undo the shrinkage of the relatives that sp and pcair project.
    with_plain : also fit plain PCA, as `sample_plain_score`, for the report to compare with.

    Returns
    -------
    The fit, which merges into the input: `sample_score` (samples, components),
    `component_eigenvalue`, sgkit's `sample_pca_*`, and the model for `project`.
    """
    fitting = Fitting(n_components, method, solver, seed, correct_relatives, with_plain)
    with session_for(options, CohortOptions) as session:
        study = study_for(session, genotypes, relatives, options, fitting)
        model = fit(study, fitting)
        for finding in model.summary["findings"]:
            if finding["flagged"]:
                session.monitor.warn(describe(finding))
    if study.genotypes is None:
        return fit_dataset(model, study.samples, np.arange(len(study.samples)), 0, np.zeros(0))
    cohort, selection = study.genotypes.cohort, study.genotypes.selection
    return with_own_labels(
        fit_dataset(model, cohort.samples, selection.kept, len(cohort.variants), selection.rows), genotypes
    )


def covariance(genotypes: Genotypes, store: File, *, kinship: bool = True, **options: Unpack[CohortOptions]) -> None:
    """Save the (samples, samples) covariance M, from which `pca` runs any method without the genotypes.

    With `kinship`, KING's pairs are saved too, so that `pca` can find the relatives.
    """
    with session_for(options, CohortOptions) as session, outputs() as staged:
        aside = staged.add(os.fspath(store), "covariance")
        save_covariance(
            open_study(session, genotypes, "king" if kinship else "none", options, covariance_budget), aside
        )


def whiten(
    genotypes: Genotypes,
    store: File,
    *,
    method: str = "cpw",
    relatives: Relatives = "king",
    **options: Unpack[CohortOptions],
) -> xr.Dataset:
    """Write standardised genotypes in which family members are orthogonal, by "cpw", "fw" or "gr".

    Returns
    -------
    The store, with a lazy `call_whitened` (variants, samples), and cpw's `whitening_error` in its attributes.
    """
    check_choice("method", method, WHITENING_METHODS)
    with session_for(options, CohortOptions) as session, outputs() as staged:
        aside = staged.add(os.fspath(store), "whitened")
        study = open_study(session, genotypes, relatives, options, partial(whitening.whiten_budget, method))
        error = whitening.whiten(study, method, aside)
    return to_dataset(open_values(os.fspath(store), "whitened")).assign_attrs(whitening_error=error)
