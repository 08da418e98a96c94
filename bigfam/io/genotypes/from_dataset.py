"""Read sgkit Datasets, in any chunking."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from bigfam.arrays import SAMPLE_NAMES
from bigfam.cohort import Cohort, RealValues, Samples, Variants, encode, text_array
from bigfam.errors import BigfamError
from bigfam.io import stream
from bigfam.io.genotypes import calling
from bigfam.io.genotypes.to_dataset import packed_behind
from bigfam.kernels.layout import pack, row_bytes
from bigfam.kernels.select import copy_runs

CALL_NAMES = ("call_genotype", "call_dosage", "call_DS", "call_whitened", "call_value")
_PIECE_CALLS = 2**23
_SLAB_CALLS = 2**26


def _texts(ds: xr.Dataset, name: str) -> np.ndarray | None:
    return text_array(np.asarray(ds[name].values)) if name in ds.variables else None


def _samples(ds: xr.Dataset, origin: str) -> Samples:
    iid = _texts(ds, "sample_id")
    if iid is None:
        iid = _texts(ds, "samples") if "samples" in ds.coords else text_array(range(ds.sizes["samples"]))
    assert iid is not None
    # sgkit.read_plink leaves absent parents and families as "" or as a missing value.
    fid, father, mother = (
        None if ids is None else np.where(np.isin(ids, ["", "None", "nan", "<NA>"]), "0", ids)
        for ids in (_texts(ds, name) for name in SAMPLE_NAMES[1:])
    )
    samples = Samples(iid, fid, father, mother)
    samples.check_distinct(origin)
    return samples


def _variants(ds: xr.Dataset, notes: Counter[str]) -> Variants:
    count = ds.sizes["variants"]
    dots = np.full(count, ".", dtype=object)
    codes = ds["variant_contig"].values if "variant_contig" in ds.variables else np.zeros(count, dtype=int)
    names = _texts(ds, "contig_id")
    if codes.dtype.kind not in "iu":  # names in place of indexes
        codes, distinct = encode(text_array(codes))
        names = text_array(distinct)
    elif names is None:
        names = text_array(ds.attrs.get("contigs") or range(1, int(codes.max()) + 2))
    position = ds["variant_position"].values if "variant_position" in ds.variables else np.zeros(count)
    ids, alleles, ref, alt = _texts(ds, "variant_id"), _texts(ds, "variant_allele"), dots, dots
    if alleles is not None:
        table = alleles.reshape(count, -1)
        ref = table[:, 0]
        alt = text_array(calling.alternate([a for a in row if a not in ("", ".")], notes) for row in table[:, 1:])
    return Variants(names[codes], position.astype(np.int64), dots if ids is None else ids, ref, alt)


def _pack_piece(values: np.ndarray, threshold: float | None) -> tuple[np.ndarray, Counter[str]]:
    notes: Counter[str] = Counter()
    if threshold is not None:
        dosage = values if values.ndim == 2 else np.where(np.isnan(values[..., 0]), -1, np.nansum(values, axis=2))
        return pack(calling.hard_calls(dosage, threshold, notes)), notes
    if values.dtype.kind == "f":
        if np.isnan(values).any():
            raise BigfamError(
                "call_genotype holds NaN, as it does when xarray masks a fill value. "
                "Open the store with mask_and_scale=False, or give bigfam its path."
            )
        values = values.astype(np.int8)
    return pack(calling.allele_calls(values, notes)), notes


def _batches(
    array: Any, variants: Variants, threshold: float | None, notes: Counter[str], threads: int
) -> Iterator[tuple[Variants, np.ndarray]]:
    if not isinstance(array, da.Array):
        array = da.from_array(array, chunks=(stream.batch_rows(array.shape[1]), *array.shape[1:]), name=False)
    array = array.rechunk(dict.fromkeys(range(2, array.ndim), -1))
    heights, widths = array.chunks[:2]
    if max(heights) * max(widths) > 8 * _PIECE_CALLS:
        array = array.rechunk({0: max(_PIECE_CALLS // max(widths), 1)})
        heights = array.chunks[0]
    pieces = array.to_delayed().reshape(len(heights), len(widths))
    # Pieces are packed apart and laid side by side; these runs then close the gaps between them.
    runs = np.column_stack([4 * np.cumsum([0, *map(row_bytes, widths[:-1])]), widths]).astype(np.int64)
    step, done = max(_SLAB_CALLS // (max(heights) * array.shape[1]), 1), 0
    for first in range(0, len(heights), step):
        tasks = [[dask.delayed(_pack_piece)(piece, threshold) for piece in row] for row in pieces[first : first + step]]
        for row in dask.compute(*tasks, num_workers=threads):
            beside = np.ascontiguousarray(np.hstack([packed for packed, _ in row]))
            out = np.empty((len(beside), row_bytes(array.shape[1])), dtype=np.uint8)
            copy_runs(beside, runs, out)
            for _, counted in row:
                notes.update(counted)
            yield variants.take(slice(done, done + len(out))), out
            done += len(out)


def read_dataset(ds: xr.Dataset, origin: str, threshold: float, threads: int) -> Cohort | stream.Stream:
    """Return a cohort where the calls can be read as they are, and otherwise a stream that packs them."""
    name = next((name for name in CALL_NAMES if name in ds.variables), None)
    if name is None or not {"variants", "samples"} <= set(ds[name].dims) or not ds[name].size:
        raise BigfamError(
            f"{origin} has no genotypes. It needs call_genotype or call_dosage, with at least one entry "
            "along the dimensions variants and samples."
        )
    array = ds[name].transpose("variants", "samples", ...).data
    if name == "call_genotype" and array.ndim != 3:
        raise BigfamError(f"{origin}: call_genotype has no ploidy dimension. Name allele counts call_dosage.")
    notes: Counter[str] = Counter()
    samples, variants = _samples(ds, origin), _variants(ds, notes)
    if name in ("call_whitened", "call_value"):
        return Cohort(origin, samples, variants, RealValues(array, whitened=name == "call_whitened"))
    if packed := packed_behind(array):
        return Cohort(packed.origin, samples, variants, packed.source, packed.notes)
    batches = _batches(array, variants, None if name == "call_genotype" else threshold, notes, threads)
    return stream.Stream(samples, batches, len(variants), notes)
