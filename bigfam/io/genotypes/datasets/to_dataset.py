"""Present a cohort as a lazy xarray Dataset in sgkit's data model, as `bigfam.open_genotypes` returns it.

The calls stay packed (2 bits each), in the input file or in bigfam's temporary copy of it. `call_genotype` is a Dask
array that unpacks a chunk only when that is computed. If the Dataset is passed back to bigfam, `selections.py` finds
the packed calls again by the array's name.
"""

import secrets
import weakref
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigfam.data.arrays import sample_arrays, variant_arrays
from bigfam.data.cohort import Cohort, RealValues, Source, read_rows
from bigfam.kernels.layout import BLOCK, row_bytes, unpack

# sgkit's two alleles for calls of 0, 1 and 2 copies of the alternate, and for a missing call (index -1).
_ALLELES_BY_CALL = np.array([[0, 0], [0, 1], [1, 1], [-1, -1]], dtype=np.int8)
# (256, 4, 2) the alleles of the four calls in each possible byte.
_ALLELES_BY_BYTE = _ALLELES_BY_CALL[unpack(np.arange(256, dtype=np.uint8)[:, None], 4)]

# The size of the Dask chunks, chosen by judgement: larger chunks need more memory, and smaller ones more tasks.
# The most samples in a chunk.
_CHUNK_SAMPLES = 8192
# The most calls in a chunk: 32 MiB of alleles.
_CHUNK_CALLS = 2**24
# The most blocks of 512 variants (`BLOCK`) in a chunk, which applies to small cohorts.
_MAX_CHUNK_BLOCKS = 16


class PackedGenotypes:
    """Packed calls that can be indexed like sgkit's (variants, samples, ploidy) array, for `da.from_array` to wrap.

    `source` reads the packed calls. `origin` is the cohort's name in messages, and `notes` counts the calls that
    reading it changed, by reason. `chunking` holds the chunk sizes of the Dask array that wraps this object.
    """

    dtype = np.dtype(np.int8)
    ndim = 3

    def __init__(self, source: Source, n_variants: int, origin: str, notes: dict[str, int]) -> None:
        self.source, self.origin, self.notes = source, origin, notes
        self.shape = (n_variants, source.n_samples, 2)
        self.chunking: tuple[tuple[int, ...], ...] = ()

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Read and unpack the calls at `key`, which holds a slice or an integer for each axis."""
        self.source.check_unchanged()
        key = (*key, *[slice(None)] * (3 - len(key)))
        rows, samples = (np.array(range(self.shape[axis])[key[axis]], dtype=np.int64) for axis in (0, 1))
        start_byte = int(samples.min()) // 4 if samples.size else 0
        stop_byte = row_bytes(int(samples.max(initial=0)) + 1)
        packed = read_rows(self.source, rows.reshape(-1), start_byte, stop_byte)
        alleles = _ALLELES_BY_BYTE.take(packed, axis=0).reshape(rows.size, 4 * (stop_byte - start_byte), 2)
        alleles = alleles.take(samples.reshape(-1) - 4 * start_byte, axis=1)
        return alleles.reshape(*rows.shape, *samples.shape, 2)[..., key[2]]


# The packed calls behind each `call_genotype` that `to_dataset` made, by the Dask array's name. Any operation on a Dask
# array gives it a new name, so an array whose name is listed here still holds exactly those calls.
_PACKED_BY_ARRAY_NAME: weakref.WeakValueDictionary[str, PackedGenotypes] = weakref.WeakValueDictionary()


def packed_genotypes_named(name: str) -> PackedGenotypes | None:
    """Return the packed calls behind the Dask array of this name, or None if `to_dataset` did not make it."""
    return _PACKED_BY_ARRAY_NAME.get(name)


def to_dataset(cohort: Cohort) -> xr.Dataset:
    """Return a Dataset with the cohort's samples and variants, and its calls as a Dask array.

    A cohort that has real numbers in place of calls gets `call_value`, or `call_whitened` if `bigfam whiten` made them.
    """
    arrays: dict[str, Any] = sample_arrays(cohort.samples) | variant_arrays(cohort.variants)
    chunk_samples = min(len(cohort.samples), _CHUNK_SAMPLES)
    chunk_blocks = int(np.clip(_CHUNK_CALLS // (BLOCK * chunk_samples), 1, _MAX_CHUNK_BLOCKS))
    chunks = (BLOCK * chunk_blocks, chunk_samples, 2)
    name = f"bigfam-calls-{secrets.token_hex(16)}"
    if isinstance(cohort.source, RealValues):
        values = da.from_array(cohort.source.array, chunks=chunks[:2], name=name)
        arrays["call_whitened" if cohort.source.whitened else "call_value"] = (("variants", "samples"), values)
    else:
        packed = PackedGenotypes(cohort.source, len(cohort.variants), cohort.origin, cohort.notes)
        _PACKED_BY_ARRAY_NAME[name] = packed
        calls = da.from_array(packed, chunks=chunks, name=name, fancy=False, meta=np.empty((0, 0, 0), np.int8))
        packed.chunking = calls.chunks
        arrays["call_genotype"] = (("variants", "samples", "ploidy"), calls, {"mixed_ploidy": False})
        arrays["call_genotype_mask"] = (("variants", "samples", "ploidy"), calls < 0)
    return xr.Dataset(arrays, attrs={"chr_set": cohort.chr_set} if cohort.chr_set else None)
