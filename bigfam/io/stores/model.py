"""Write and read a model store: the Zarr store with a fitted PCA, for `bigfam project` and `bigfam report`.

docs/formats.md describes the format. A store of an earlier release is migrated as it is read (data/migration.py).
"""

import os
from pathlib import Path

from bigfam.data.migration import migrate_model
from bigfam.data.model import Model
from bigfam.errors import BigfamError
from bigfam.io.stores import layout
from bigfam.io.stores.group import StoreReader
from bigfam.io.stores.location import kind_of, store_location

# What a run adds to its output prefix to name its model store.
SUFFIX = ".model.zarr"
# The reference panels that come with bigfam. scripts/build_panel.py writes their stores.
PANELS = (HUMAN_PANEL := "1000g",)
# Arrays whose names start with one of these are not needed to project new samples. For a biobank, the pairs are large.
_ARRAYS_NOT_NEEDED_FOR_SCORING = (
    "pair_",  # the related pairs
    "pedigree_",
    "conflict_",  # the pairs whose genotypes contradict the pedigree, or show a relationship that it lacks
    "scree_",  # the scree curves of individual samples
    "sample_plain",  # the scores of ordinary PCA, which ignores relatedness
    "sample_check",  # the flag for a sample that may be contaminated or inbred
    "sample_stated",  # the stated sex
    "sample_inferred",  # the sex inferred from the genotypes
    "sample_within",  # the groups and scores of --within
    "sample_paternal",
    "sample_maternal",
)


def prefix_of(location: str) -> str:
    """Return the output prefix of the run that wrote a model store: "run" for "run.model.zarr"."""
    return location.rstrip("/").removesuffix(".zip").removesuffix(SUFFIX).removesuffix(".zarr")


def model_location(name: str) -> str:
    """Return the path or URL of a model store, given that, the prefix of the run that wrote it, or a panel's name.

    The user's own file, folder or prefix takes precedence over a built-in panel of the same name.
    """
    if kind_of(name) is None and kind_of(name + SUFFIX):  # `kind_of` is None where there is no Zarr group
        return name + SUFFIX
    return str(panel_path(name)) if name in PANELS and not os.path.lexists(name) else name


def panel_path(name: str) -> Path:
    """Return the path of a built-in panel's store."""
    return Path(__file__).parents[2] / "panels" / f"{name}{SUFFIX}"


def write_model(path: Path, model: Model) -> None:
    """Write a model store at `path`."""
    layout.write_store(path, "model", {"summary": model.summary.to_json()}, model.arrays)


def read_model(name: str, for_scoring: bool = False) -> Model:
    """Read a model by its path, URL or prefix. With `for_scoring`, skip `_ARRAYS_NOT_NEEDED_FOR_SCORING`."""
    location = store_location(model_location(name))
    if name in PANELS and kind_of(location) is None:
        raise BigfamError(
            f"{name} is a file or folder here, and not a model, so it hides the built-in panel of that name. Rename "
            "it, or run from another folder."
        )
    store = StoreReader(location, "model")
    arrays = store.load(_ARRAYS_NOT_NEEDED_FOR_SCORING if for_scoring else ())
    return migrate_model(arrays, store.attributes["summary"])
