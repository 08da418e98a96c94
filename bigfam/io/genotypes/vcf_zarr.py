"""VCF Zarr stores, as bio2zarr and sgkit write them, through zarr-python."""

import dask.array as da
import xarray as xr

from bigfam.arrays import SAMPLE_NAMES, VARIANT_NAMES
from bigfam.io.genotypes.from_dataset import CALL_NAMES
from bigfam.io.stores import chunks
from bigfam.io.stores.location import group_attributes, reading
from bigfam.progress import Monitor


def open_vcf_zarr(location: str, monitor: Monitor) -> xr.Dataset:
    """Open only the arrays that bigfam uses, lazily and undecoded."""
    variables = {}
    for name in (*CALL_NAMES, *SAMPLE_NAMES, *VARIANT_NAMES):
        if (metadata := chunks.read_metadata(location, name)) is None:
            continue
        stored = chunks.library_array(location, name, metadata)
        with reading(location):
            array = stored.opened()
            lazy = name in CALL_NAMES and array.size
            values = da.from_array(array, chunks=array.chunks, name=False) if lazy else array[...]
        if lazy and (absent := stored.absent()):
            monitor.warn(
                f"{location} lacks {len(absent):,} chunks of {name}, which Zarr reads as {array.fill_value or 0}. "
                "Unless they were all that, the copy is incomplete."
            )
        variables[name] = (chunks.array_attributes(location, name, metadata)[0], values)
    with reading(location):
        return xr.Dataset(variables, attrs=group_attributes(location))
