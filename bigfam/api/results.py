"""The public functions that turn a part of a result into the form that an association study needs.

A fit is the Dataset that `pca` returns. Both functions follow a result's samples if it has been reordered or subset.
"""

import os

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bigfam.api.models import open_model
from bigfam.data.arrays import Arrays
from bigfam.data.cohort import text_array
from bigfam.errors import BigfamError
from bigfam.io.results.dataset import component_numbers, current_positions, values_of
from bigfam.io.results.fit_dataset import result_attributes
from bigfam.options import File


def _sample_index(ds: xr.Dataset) -> pd.Index:
    """Return the samples' IIDs, with their FIDs if the IIDs alone do not identify them."""
    index = pd.Index(text_array(ds["sample_id"].values), name="IID")
    if index.is_unique or "sample_family_id" not in ds:
        return index
    return pd.MultiIndex.from_arrays([text_array(ds["sample_family_id"].values), index], names=["FID", "IID"])


def recommended_scores(fit: xr.Dataset | File, *, projection: xr.Dataset | None = None) -> pd.DataFrame:
    """Return the scores on the components that are recommended as covariates.

    Parameters
    ----------
    fit
        What `pca` returned, or the path of a model store.
    projection
        What `project` returned for this fit, to get those new samples' scores instead.

    Returns
    -------
    pandas.DataFrame
        A row for each sample, indexed by its ID, or by FID and IID if two samples share an ID. The columns are named as
        in the files, such as PC1 and PC3. A sample that `keep` or `remove` left out has NaN.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(150, 8000, n_populations=3, fst=0.05, families={"sibs3": 10})
    >>> scores = bigfam.recommended_scores(bigfam.pca(ds, n_components=4))
    >>> list(scores.columns), scores.index[0]
    (['PC1', 'PC2'], 'S1')
    """
    if isinstance(fit, str | os.PathLike):
        fit = open_model(fit)
    if not isinstance(fit, xr.Dataset) or "recommended" not in fit.attrs or "sample_score" not in fit:
        raise BigfamError("This is not a fit. Pass what bigfam.pca returned, or the path of its model.")
    numbers, scored = component_numbers(fit), fit if projection is None else projection
    if (
        not isinstance(scored, xr.Dataset)
        or "sample_score" not in scored
        or scored.sizes.get("components") != len(numbers)
    ):
        raise BigfamError(
            "This is not a projection on that fit. Pass what bigfam.project returned, with all components."
        )
    is_recommended = np.isin(numbers, result_attributes(fit)["recommended"])
    names = [f"PC{number}" for number in numbers[is_recommended]]
    return pd.DataFrame(values_of(scored, "sample_score")[1][:, is_recommended], _sample_index(scored), names)


def matrix_arrays(matrix: sparse.coo_array | None, kept_samples: np.ndarray) -> Arrays:
    """Return the lower triangle of a relationship matrix as a result's variables. It has the samples `kept_samples`."""
    if matrix is None:
        return {}
    index = kept_samples[np.column_stack([matrix.row, matrix.col])]
    return {"grm_sample": (("grm_entries", "pair_members"), index), "grm_value": (("grm_entries",), matrix.data)}


def relationship_matrix(result: xr.Dataset) -> sparse.csr_array:
    """Return the sparse genetic relationship matrix: twice the kinship, and 1 + the inbreeding on the diagonal.

    Parameters
    ----------
    result
        What `relate` or `pca` returned with `grm=True`, or with a format for `grm`.

    Returns
    -------
    scipy.sparse.csr_array
        The symmetric matrix, in the order of the result's samples. The row of a sample that `keep` or `remove` left out
        is empty.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(150, 8000, families={"trio": 5})
    >>> bigfam.relationship_matrix(bigfam.relate(ds, grm=True)).shape
    (150, 150)
    """
    if not isinstance(result, xr.Dataset) or "grm_value" not in result:
        raise BigfamError(
            "This has no relationship matrix. Pass what bigfam.relate or bigfam.pca returns with grm=True."
        )
    index = current_positions(result, "grm_sample")
    is_present, n_samples = (index >= 0).all(axis=1), result.sizes["samples"]
    half = sparse.csr_array((result["grm_value"].values[is_present], tuple(index[is_present].T)), (n_samples,) * 2)
    return half + half.T - sparse.diags_array(half.diagonal())
