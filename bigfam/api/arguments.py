"""The arguments that the public functions share: their types, and their conversion to the options of a job.

A job is the dataclass behind one command (see `bigfam.workflow.jobs.base`). A `File` is a `str` or an `os.PathLike`.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bigfam.data.arrays import PAIR_COLUMNS
from bigfam.data.cohort import text_array
from bigfam.data.model import Model
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.outputs import Outputs
from bigfam.io.results.dataset import POSITION, current_positions
from bigfam.io.results.fit_dataset import model_of
from bigfam.options import File, Filters, Relatedness, Resources
from bigfam.utils.listed import Listed
from bigfam.utils.progress import Monitor
from bigfam.workflow.jobs.base import Job, started

# A Dataset, a file or Zarr store, or several files with the same samples (usually one for each chromosome).
Genotypes: TypeAlias = xr.Dataset | File | Sequence[File]
# The samples' groups: the path of a table, a mapping or Series by sample ID, or one label for each sample, in order.
Labels: TypeAlias = File | Mapping[str, str] | pd.Series | Sequence[str | None] | np.ndarray | xr.DataArray | None
# The source of the related pairs: a keyword such as "king" (see `bigfam.pca`), a path, a table of pairs, a Dataset from
# `relate` or `pca`, or a list of those. None means that there are no relatives.
Relatives: TypeAlias = File | pd.DataFrame | xr.Dataset | Sequence[File | pd.DataFrame | xr.Dataset] | None


def resources_from(options: Mapping[str, Any], allowed_options: type) -> Resources:
    """Return the options on computing resources and on reading the input, from a function's `**options`.

    Raises TypeError, as Python would, for a keyword that is not a key of the TypedDict `allowed_options`.
    """
    for name in options:
        if name not in allowed_options.__annotations__:
            raise TypeError(f"unexpected keyword argument {name!r}")
    return Resources.of(options)


def start_job(
    job: Job, options: Mapping[str, Any], allowed_options: type
) -> AbstractContextManager[tuple[Session, Outputs]]:
    """Return the context in which a public function runs its job: no progress bars, and `warnings.warn` for warnings.

    It yields the `Session`, which runs tasks and reads genotypes, and the `Outputs`, the files that the job may write.
    `allowed_options` is as in `resources_from`.
    """
    return started(job, resources_from(options, allowed_options), Monitor())


def store_path(store: File) -> str:
    """Return the path or URL of a Zarr store as text, without a final slash."""
    return os.fspath(store).rstrip("/")


def model_argument(fit: xr.Dataset | File) -> Model | str:
    """Return the model of a fit or, for a job to read, the name of a stored one."""
    if not isinstance(fit, xr.Dataset | str | os.PathLike):
        raise BigfamError(
            "Give a model as what bigfam.pca returned, the path of its store, or a built-in panel's name."
        )
    return model_of(fit) if isinstance(fit, xr.Dataset) else store_path(fit)


def _check_unchanged(relatives: xr.Dataset, index: np.ndarray) -> None:
    """Raise if a result that lacks `sample_position` has evidently been subset or reordered.

    That shows as a position beyond the last sample, or as a sample in more pairs than its `sample_n_relatives`.
    """
    pairs_per_sample = np.bincount(index.ravel(), minlength=relatives.sizes["samples"])
    # A sample that was not compared with the others has -1 relatives.
    recorded_counts = np.maximum(relatives.get("sample_n_relatives", pairs_per_sample), 0)
    if len(pairs_per_sample) > relatives.sizes["samples"] or (pairs_per_sample > recorded_counts).any():
        raise BigfamError("The samples of these relatives were selected or reordered. Pass the result unchanged.")


def _pairs_as_table(relatives: Any) -> Any:
    """Convert a Dataset from `relate` or `pca` to a table of pairs by ID. Any other value is returned unchanged.

    If the Dataset has been subset, only the pairs of two of its remaining samples are returned.
    """
    if not isinstance(relatives, xr.Dataset) or "pair_sample" not in relatives:
        return relatives
    index = current_positions(relatives, "pair_sample")
    if POSITION not in relatives:
        _check_unchanged(relatives, index)
    is_present = (index >= 0).all(axis=1)
    id_variables = {"FID": "sample_family_id", "IID": "sample_id"}
    id_columns = {  # FID1, IID1, FID2 and IID2
        f"{column}{member + 1}": text_array(relatives[name].values)[index[is_present, member]]
        for member in (0, 1)
        for column, name in id_variables.items()
        if name in relatives
    }
    # The kinship and the other statistics of each pair. `io.tables.kinship` does not read the number of variants.
    statistics = {
        name: relatives[f"pair_{name}"].values[is_present]
        for name in PAIR_COLUMNS
        if name != "n_variants" and f"pair_{name}" in relatives
    }
    # A column `relationship`, even an empty one, marks the table as bigfam's own, in which a pair whose kinship is NaN
    # is related too. In another program's table such a pair is dropped.
    return pd.DataFrame(id_columns | statistics).assign(relationship="")


def _ids_in_mask(name: str, mask: np.ndarray, genotypes: Genotypes) -> list[str]:
    """Return the IDs of the variants in a mask over a Dataset's variants."""
    if not isinstance(genotypes, xr.Dataset) or "variant_id" not in genotypes:
        raise BigfamError(f"{name} is a mask, which needs a Dataset with variant_id. Use bigfam.open_genotypes first.")
    if len(mask) != genotypes.sizes["variants"]:
        raise BigfamError(
            f"{name} has {len(mask):,} values for {genotypes.sizes['variants']:,} variants. Give one each."
        )
    ids = text_array(genotypes["variant_id"].values)
    if not {".", *ids[~mask]}.isdisjoint(ids[mask]):
        raise BigfamError(
            f"{name} selects variants that have no ID of their own. Subset the Dataset with isel instead."
        )
    return ids[mask].tolist()


def filters_from(options: Mapping[str, Any], genotypes: Genotypes) -> Filters:
    """Return the filters in a function's `**options`. A mask of the variants of `genotypes` becomes a list of IDs."""
    lists = {name: Listed.of(name, options.get(name)) for name in ("extract", "exclude")}
    masks = {name: each.mask for name, each in lists.items() if isinstance(each, Listed) and each.mask is not None}
    given_lists = {name: value for name, value in lists.items() if name in options}
    return Filters.of(
        {**options, **given_lists} | {name: _ids_in_mask(name, mask, genotypes) for name, mask in masks.items()}
    )


def relatedness_from(options: Mapping[str, Any], relatives: Relatives) -> Relatedness:
    """Return the options for finding relatives, from a function's `relatives` argument and its `**options`."""
    sources = (
        list(map(_pairs_as_table, relatives)) if isinstance(relatives, list | tuple) else _pairs_as_table(relatives)
    )
    return Relatedness.of({**options, "relatives": sources})
