"""Interpret a command's genotype argument (a path, a list of paths or an xarray Dataset), and open each input.

Opening reads only the samples. It gives an `InPlaceInput` if the calls can be read where they are, as in a plink bed
file or a *store* (a Zarr store written by bigfam). It gives an `EncodedInput` if they must be decoded, as in a VCF.

A store's *kind* says what it holds: "genotypes", a "covariance", a "model", or real values in place of calls. Those are
"whitened" (from `bigfam whiten`) or "values" (not yet standardised, as from a Gaussian simulation).
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.calling import CallingRules
from bigfam.io.genotypes.decoding.inputs import EncodedInput, InPlaceInput
from bigfam.io.genotypes.formats import detection
from bigfam.io.stores import genotypes as genotype_store
from bigfam.io.stores.location import OTHER_ZARR_GROUP, group_attributes, kind_of, store_location
from bigfam.io.stores.real_values import ARRAY_NAMES, open_values
from bigfam.options import File
from bigfam.utils.progress import Monitor

if TYPE_CHECKING:
    import xarray as xr

Input: TypeAlias = "xr.Dataset | File | Sequence[File]"


def list_inputs(inputs: Input) -> "list[str | xr.Dataset]":
    """Return the argument as a list of paths, or of one Dataset. Raise if it is neither, or names a file twice."""
    if hasattr(inputs, "data_vars"):  # recognises a Dataset without importing xarray
        return [inputs]  # type: ignore[list-item]
    paths: Sequence[Any] = inputs if isinstance(inputs, list | tuple) else [inputs]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise BigfamError("Give genotypes as a path, a list of paths or an xarray Dataset.")
    names = [os.fspath(path) for path in paths]
    if len(names) > 1:
        _check_distinct(names)
    return list(names)


def _check_distinct(names: Sequence[str]) -> None:
    """Raise if two names refer to one input, as "cohort" and "cohort.bed" do."""
    seen_locations = set()
    for name in names:
        location = name if kind_of(store_location(name)) else detection.genotype_file(name).resolve()
        if location in seen_locations:
            raise BigfamError(f"{name} is given twice, so its variants would count twice. Give each file once.")
        seen_locations.add(location)


def open_input(item: "str | xr.Dataset", rules: CallingRules, monitor: Monitor) -> InPlaceInput | EncodedInput:
    """Recognise one input by its content, and read its samples. `rules` say how dosages and records become calls."""
    # The modules for Datasets are imported only when needed, as xarray is slow to import.
    if not isinstance(item, str):
        from bigfam.io.genotypes.datasets.from_dataset import read_dataset

        return replace(read_dataset(item, "the Dataset", rules), chr_set=item.attrs.get("chr_set"))
    location = store_location(item)
    kind = kind_of(location)
    if kind is None:
        return detection.open_file(item, rules)
    if kind == OTHER_ZARR_GROUP:  # a Zarr store that another program wrote, such as bio2zarr
        from bigfam.io.genotypes.datasets.from_dataset import read_dataset
        from bigfam.io.genotypes.formats.vcf_zarr import open_vcf_zarr

        return read_dataset(open_vcf_zarr(location, monitor), item, rules)
    rules.check_applicable(item, ())  # refuses --min-dp, --min-gq and --pass-only: a store has no FORMAT or FILTER
    if kind == "genotypes":
        chr_set = (group_attributes(location) or {}).get("chr_set")
        return replace(genotype_store.open_store(location), origin=item, chr_set=chr_set)
    if kind in ARRAY_NAMES:  # a store of real values, such as whitened genotypes
        values = open_values(location, kind)
        # The arguments: the name for messages, the samples, a function that yields batches of variants, and the matrix.
        return InPlaceInput(item, values.samples, lambda: iter([values.variants]), values.source)
    raise BigfamError(f"{item} is a saved {kind}, and genotypes are needed here. Give the cohort.")


def input_paths(inputs: Input) -> list[File]:
    """Return the paths that a run must not overwrite: those given, and the file that a prefix names, such as a .bed.

    A file that does not exist is not an error here, as opening it reports that.
    """
    paths: list[File] = [item for item in list_inputs(inputs) if isinstance(item, str)]
    for name in list(paths):
        with suppress(BigfamError):
            paths.append(detection.genotype_file(str(name)))
    return paths


def saved_kind(inputs: Input) -> tuple[str | None, str]:
    """Return the kind of store that a single path names, and its location.

    The kind is `OTHER_ZARR_GROUP` for another program's Zarr store, and None for any other input or for several paths.
    """
    items = list_inputs(inputs)
    if len(items) > 1 or not isinstance(items[0], str):
        return None, ""
    location = store_location(items[0])
    return kind_of(location), location
