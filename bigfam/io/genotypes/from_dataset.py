"""Read sgkit Datasets, in any chunking."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from bigfam.arrays import SAMPLE_NAMES, VARIANT_NAMES
from bigfam.cohort import RealValues, Samples, Variants, text_array
from bigfam.errors import BigfamError
from bigfam.io.genotypes import calling
from bigfam.io.genotypes.chunked import chunked_input, identity_of
from bigfam.io.genotypes.inputs import Encoded, InPlace
from bigfam.io.genotypes.repacking import repacked
from bigfam.io.genotypes.selections import selection_behind
from bigfam.io.genotypes.views import view_of
from bigfam.kernels.select import ascends

CALL_NAMES = ("call_genotype", "call_dosage", "call_DS", "call_whitened", "call_value")
_LABELS_AT_ONCE = 2**17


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


def _variants(ds: xr.Dataset, count: int, names: np.ndarray | None) -> Variants:
    dots = np.full(count, ".", dtype=object)
    codes = ds["variant_contig"].values if "variant_contig" in ds.variables else np.zeros(count, dtype=int)
    if codes.dtype.kind not in "iu":  # names in place of indexes
        contig = text_array(codes)
    else:
        contig = (text_array(range(1, int(codes.max()) + 2)) if names is None else names)[codes]
    position = ds["variant_position"].values if "variant_position" in ds.variables else np.zeros(count)
    ids, alleles, ref, alt = _texts(ds, "variant_id"), _texts(ds, "variant_allele"), dots, dots
    if alleles is not None:
        table = alleles.reshape(count, -1)
        ref = table[:, 0]
        if table.shape[1] == 2:
            alt = np.where(table[:, 1] == "", dots, table[:, 1])
        else:
            alt = text_array(calling.alternate([a for a in row if a not in ("", ".")]) for row in table[:, 1:].tolist())
    return Variants(contig, position.astype(np.int64), dots if ids is None else ids, ref, alt)


def _labels(ds: xr.Dataset) -> Iterator[Variants]:
    """Labels may be lazy too, and are read a batch at a time."""
    names, count = _texts(ds, "contig_id"), ds.sizes["variants"]
    if names is None and ds.attrs.get("contigs"):
        names = text_array(ds.attrs["contigs"])
    own = xr.Dataset({name: ds[name].variable for name in VARIANT_NAMES[1:] if name in ds.variables})
    for first in range(0, count, _LABELS_AT_ONCE):
        some = own.isel(variants=slice(first, first + _LABELS_AT_ONCE), missing_dims="ignore")
        yield _variants(some.compute(), min(_LABELS_AT_ONCE, count - first), names)


def _with_labels(found: Encoded, ds: xr.Dataset) -> Encoded:
    """A packed copy holds the variants' labels, so it stands for those too."""
    own = {name: identity_of(ds[name].data) for name in VARIANT_NAMES if name in ds.variables}
    identity = None if found.identity is None else (found.identity, own, ds.attrs.get("contigs"))
    return replace(found, identity=identity, lasting=found.lasting and all(lasting for _, lasting in own.values()))


def read_dataset(ds: xr.Dataset, origin: str, rules: calling.Rules) -> InPlace | Encoded:
    name = next((name for name in CALL_NAMES if name in ds.variables), None)
    if name is None or not {"variants", "samples"} <= set(ds[name].dims) or not ds[name].size:
        raise BigfamError(
            f"{origin} has no genotypes. It needs call_genotype or call_dosage, with at least one entry "
            "along the dimensions variants and samples."
        )
    array = ds[name].transpose("variants", "samples", ...).data
    if name == "call_genotype" and array.ndim != 3:
        raise BigfamError(f"{origin}: call_genotype has no ploidy dimension. Name allele counts call_dosage.")
    threshold, judged = rules.threshold, [key for key in rules.least if f"call_{key}" in ds.variables]
    rules.require(origin, judged)
    samples, labels = _samples(ds, origin), partial(_labels, ds)
    if name in ("call_whitened", "call_value"):
        return InPlace(origin, samples, labels, RealValues(array, whitened=name == "call_whitened"))
    for key in judged:
        values = ds[f"call_{key}"].transpose("variants", "samples").data
        low = (values >= 0) & (values < rules.least[key])
        array = np.where(low[(..., *[None] * (array.ndim - 2))], np.int8(-1), array)
    if name != "call_genotype" or not (selection := selection_behind(array)):
        return _with_labels(
            chunked_input(origin, samples, labels, array, None if name == "call_genotype" else threshold), ds
        )
    packed, rows, columns = selection
    found = InPlace(packed.origin, samples, labels, view_of(packed.source, rows, columns), packed.notes)
    # Samples in another order cost as much to gather in each pass as to copy once.
    return found if ascends(columns) else _with_labels(repacked(found, len(rows), found.source), ds)
