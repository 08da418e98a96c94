"""Compare the methods on a cohort, and look at each sample's scree curve."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bigfam.api.shared import Genotypes, Relatives, session_for, study_options
from bigfam.arrays import sample_arrays
from bigfam.options import DEFAULT_RELATIVES, JUDGED_COMPONENTS, CohortOptions, File, Fitting
from bigfam.workflow import compare as comparison
from bigfam.workflow.covariance import open_source
from bigfam.workflow.scree import scree_of_everyone


def compare(
    genotypes: Genotypes,
    *,
    labels: File | Sequence[str] | np.ndarray | xr.DataArray | None = None,
    n_components: int = JUDGED_COMPONENTS,
    relatives: Relatives = DEFAULT_RELATIVES,
    seed: int = Fitting.seed,
    **options: Unpack[CohortOptions],
) -> pd.DataFrame:
    """Run every method, and return the paper's criteria with a row for each.

    Parameters
    ----------
    labels : a table of samples and populations, or one label for each sample of the input.

    Returns
    -------
    `instability` (the mean over components, and `instability_by_component`), `family_share` (the
    largest share of a component in one family) and, with labels, `swiss`, `rse` and `r_squared`
    (summed over components). `note` says why a method could not run; `attrs["advice"]` names the best.
    """
    (filters, relatedness), fitting = study_options(options, relatives), Fitting(n_components, seed=seed)
    populations = labels if labels is None or isinstance(labels, str | os.PathLike) else np.asarray(labels)
    with session_for(options, CohortOptions) as session:
        _, rows, advice = comparison.compare(
            open_source(session, genotypes, filters), relatedness, fitting, populations
        )
    table = pd.DataFrame([asdict(row) for row in rows]).set_index("method")
    table.attrs["advice"] = advice
    return table


def individual_scree(
    genotypes: Genotypes,
    *,
    method: str = Fitting.method,
    relatives: Relatives = DEFAULT_RELATIVES,
    **options: Unpack[CohortOptions],
) -> xr.Dataset:
    """Return each fitted sample's log₁₀ (VD)² over all components, smoothed by loess.

    It decomposes the whole covariance, so it suits up to about ten thousand samples.

    Returns
    -------
    `sample_scree` (samples, curve_points), `scree_component` and `sample_family_size`.
    """
    (filters, relatedness), fitting = study_options(options, relatives), Fitting(1, method)
    with session_for(options, CohortOptions) as session:
        source = open_source(session, genotypes, filters)
        samples, sizes, grid, curves = scree_of_everyone(source, relatedness, fitting)
    arrays = {
        "sample_scree": (("samples", "curve_points"), curves),
        "scree_component": (("curve_points",), grid),
        "sample_family_size": (("samples",), sizes),
    }
    return xr.Dataset(sample_arrays(samples) | arrays)
