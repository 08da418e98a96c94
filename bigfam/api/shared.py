"""What the public functions have in common."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from bigfam.arrays import SAMPLE_NAMES
from bigfam.engine.session import Session, open_session
from bigfam.options import File, Filters, Relatedness, Resources
from bigfam.progress import Monitor

Genotypes: TypeAlias = xr.Dataset | File | Sequence[File]
Relatives: TypeAlias = File | pd.DataFrame | Sequence[File | pd.DataFrame] | None


def session_for(options: Mapping[str, Any], allowed: type) -> AbstractContextManager[Session]:
    """Open a quiet session, and refuse a misspelt option as Python would."""
    for name in options:
        if name not in allowed.__annotations__:
            raise TypeError(f"unexpected keyword argument {name!r}")
    return open_session(Resources.of(options), Monitor())


def study_options(options: Mapping[str, Any], relatives: Relatives) -> tuple[Filters, Relatedness]:
    return Filters.of(options), Relatedness.of({**options, "relatives": relatives})


def with_own_labels(result: xr.Dataset, genotypes: Genotypes) -> xr.Dataset:
    """Give a result its input Dataset's very IDs and index, whatever their type, so that the two merge."""
    if not isinstance(genotypes, xr.Dataset):
        return result
    own = {
        name: genotypes[name].variable.compute()
        for name in SAMPLE_NAMES
        if name in genotypes.variables and name in result
    }
    indexes = {
        dim: genotypes[dim].variable
        for dim in ("samples", "variants")
        if dim in genotypes.coords and dim in result.dims
    }
    return result.assign(own).assign_coords(indexes).set_coords([name for name in own if name in genotypes.coords])
