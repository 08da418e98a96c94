"""Align a result with the Dataset that it was computed from and, for `merge=True`, merge the two as sgkit does.

Throughout, `ds` is the user's input Dataset, and `result` holds the variables that a function such as `pca` computed
from it. `SAMPLE_NAMES` names the variables with the samples' IDs, parents and sex, which both may have.
"""

from collections.abc import Hashable

import xarray as xr

from bigfam.api.arguments import Genotypes
from bigfam.data.arrays import SAMPLE_NAMES
from bigfam.errors import BigfamError
from bigfam.io.genotypes.datasets.from_dataset import present_samples
from bigfam.io.results.dataset import as_result
from bigfam.io.results.fit_dataset import FROM_INPUT, MODEL_ARRAYS
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode
from bigfam.utils.words import first_few

_COHORT_DIMENSIONS = ("samples", "variants")
# How many replaced variables a warning names. Chosen by judgement, to keep the message to one line.
_MAX_NAMES_IN_WARNING = 3


def check_mergeable(genotypes: Genotypes, merge: bool) -> None:
    """Raise if `merge` is asked for but the input is not a Dataset."""
    if merge and not isinstance(genotypes, xr.Dataset):
        raise BigfamError("merge=True needs a Dataset to merge into. Pass bigfam.open_genotypes(path), not the path.")


def _with_input_ids(result: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """Copy the input's `SAMPLE_NAMES` and index coordinates to the result, so that xarray can merge the two."""
    ids = {name: ds[name].variable.compute() for name in SAMPLE_NAMES if name in ds.variables and name in result}
    indexes = {dim: ds[dim].variable for dim in _COHORT_DIMENSIONS if dim in ds.coords and dim in result.dims}
    return result.assign(ids).assign_coords(indexes).set_coords([name for name in ids if name in ds.coords])


def _rename_conflicting_dimensions(ds: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Add the prefix `input_` to each dimension of the input that has a different length in the result.

    For example, a simulated Dataset has its true `pairs`, and the result of `relate` has the `pairs` that it found.
    """
    new_names: dict[Hashable, str] = {}
    for dim, size in result.sizes.items():
        if ds.sizes.get(dim, size) != size:
            new_names[dim] = f"input_{dim}"
            while new_names[dim] in ds.dims:
                new_names[dim] = f"input_{new_names[dim]}"
    return ds.rename(new_names)


def _merge(ds: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Return the input with the result's variables and attributes added. Warn if a variable is replaced."""
    new_variables = {name: variable for name, variable in result.variables.items() if name not in result.coords}
    if replaced_names := [str(name) for name in new_variables if name in ds.variables and name not in SAMPLE_NAMES]:
        Monitor().warn(
            WarningCode.VARIABLES_REPLACED,
            f"The result replaces the input's {first_few(replaced_names, _MAX_NAMES_IN_WARNING)}.",
        )
    merged = _rename_conflicting_dimensions(ds.drop_vars(replaced_names), result).assign(new_variables)
    # The attribute MODEL_ARRAYS marks a Dataset as a result of `pca`. If the input was one, some of its variables may
    # just have been replaced, so its mark is dropped. The attribute FROM_INPUT lists the attributes that came with the
    # input and are not part of the result.
    input_attributes = {
        key: value for key, value in ds.attrs.items() if key not in (*result.attrs, MODEL_ARRAYS, FROM_INPUT)
    }
    merged.attrs = input_attributes | result.attrs | {FROM_INPUT: list(input_attributes)}
    return merged


def align_with_input(result: xr.Dataset, genotypes: Genotypes, merge: bool) -> xr.Dataset:
    """Return the result with the input Dataset's IDs and indexes or, if `merge`, merged into that Dataset.

    `result` must have an entry for every input sample. It is returned unchanged if the input is not a Dataset.
    """
    if not isinstance(genotypes, xr.Dataset):
        return as_result(result)
    # A VCF Zarr store keeps a column with an empty ID for each withdrawn sample. Results have no entry for those.
    ds = genotypes.isel(samples=present_samples(genotypes))
    aligned_result = _with_input_ids(result, ds)
    return _merge(ds, aligned_result) if merge else as_result(aligned_result)
