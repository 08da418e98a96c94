"""The model store."""

from pathlib import Path

from bigfam.io.stores import layout
from bigfam.io.stores.group import Stored
from bigfam.io.stores.location import kind_of
from bigfam.model import Model

SUFFIX = ".model.zarr"
_NOT_FOR_SCORING = (
    "pair_",
    "conflict_",
    "scree_",
    "sample_plain",
    "sample_check",
    "sample_paternal",
    "sample_maternal",
)


def prefix_of(location: str) -> str:
    return location.rstrip("/").removesuffix(SUFFIX).removesuffix(".zarr")


def write_model(path: Path, model: Model) -> None:
    layout.write_store(path, "model", {"summary": model.summary}, model.arrays)


def read_model(location: str, for_scoring: bool = False) -> Model:
    """Open a model by its path, its URL or the prefix of its run. Scoring needs nothing of its relatives."""
    if kind_of(location) is None and kind_of(location + SUFFIX):
        location += SUFFIX
    stored = Stored(location, "model")
    return Model(stored.load(_NOT_FOR_SCORING if for_scoring else ()), stored.attributes["summary"])
