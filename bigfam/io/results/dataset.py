"""The class of the Datasets that the public functions return, and the means by which they survive xarray's operations.

Related pairs are stored as positions along `samples`, and the summary names components by their numbers. xarray does
not update either when a Dataset is reordered or subset. So each sample carries the position that it had at first
(`sample_position`), and each component its number (`component_number`).
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bigfam.data.arrays import SAMPLE_INDEXES, Arrays
from bigfam.errors import BigfamError

POSITION = "sample_position"
COMPONENT_NUMBER = "component_number"
# The attribute of a netCDF file that names the attributes which were written as JSON text.
_JSON_ATTRIBUTES = "json_attributes"
# The dimensions that come last in every array that has them.
_COLUMN_DIMENSIONS = ("components", "within_components", "pair_members", "model_alleles", "curve_points")


class Dataset(xr.Dataset):
    """An `xarray.Dataset` that can be written as netCDF although its attributes hold dicts, None and lists."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        """Write the Dataset as xarray does, with each attribute that is not text or a number as JSON text."""
        encoded = {
            key: json.dumps(value) for key, value in self.attrs.items() if isinstance(value, dict | list | bool | None)
        }
        plain = xr.Dataset(
            self.data_vars, self.coords, self.attrs | encoded | {_JSON_ATTRIBUTES: json.dumps([*encoded])}
        )
        return plain.to_netcdf(*args, **kwargs)


def as_result(ds: xr.Dataset) -> Dataset:
    """Return the same variables and attributes as bigfam's `Dataset`."""
    result = Dataset(ds.data_vars, ds.coords, ds.attrs)
    result.encoding = ds.encoding
    return result


def decoded_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a result's attributes as they were before any `to_netcdf`."""
    encoded = json.loads(attributes.get(_JSON_ATTRIBUTES, "[]"))
    return {
        key: json.loads(value) if key in encoded else value.item() if isinstance(value, np.generic) else value
        for key, value in attributes.items()
        if key != _JSON_ATTRIBUTES
    }


def with_positions(arrays: Arrays) -> Arrays:
    """Add each sample's position to the arrays of a result."""
    return arrays | {POSITION: (("samples",), np.arange(len(arrays["sample_id"][1])))}


def values_of(ds: xr.Dataset, name: str) -> tuple[tuple[str, ...], np.ndarray]:
    """Return a variable's dimensions and values, in bigfam's order of the dimensions even if `ds` was transposed."""
    variable = ds[name].variable.transpose(..., *_COLUMN_DIMENSIONS, missing_dims="ignore")
    return tuple(map(str, variable.dims)), np.asarray(variable.values)


def current_positions(ds: xr.Dataset, name: str) -> np.ndarray:
    """Return an array of `SAMPLE_INDEXES` as positions along the present `samples`, with −1 for one that is gone."""
    assert name in (*SAMPLE_INDEXES, "grm_sample")
    index = values_of(ds, name)[1]
    if POSITION not in ds:  # the result of an earlier release
        return index
    first_positions = ds[POSITION].values
    if first_positions.dtype.kind != "i" or len(np.unique(first_positions)) < len(first_positions):
        raise BigfamError("This result was joined to another, masked, or has a sample twice. Pass it without that.")
    position_now = np.full(max(index.max(initial=0), first_positions.max(initial=0)) + 1, -1)
    position_now[first_positions] = np.arange(len(first_positions))
    return position_now[index]


def first_order(ds: xr.Dataset) -> np.ndarray:
    """Return the indexes that put a result's samples back in the order in which it had them at first."""
    return np.argsort(ds[POSITION].values) if POSITION in ds else np.arange(ds.sizes["samples"])


def component_numbers(ds: xr.Dataset) -> np.ndarray:
    """Return the number, from 1, that each of a result's components had at first."""
    if "components" not in ds.dims:
        raise BigfamError("This result has no dimension components. Select a single one by a list, as in [0].")
    return ds[COMPONENT_NUMBER].values if COMPONENT_NUMBER in ds else np.arange(1, ds.sizes["components"] + 1)
