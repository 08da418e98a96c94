"""The covariance store: M, and what a fit needs besides."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from bigfam.io import zarrs
from bigfam.model import Model

SUFFIX = ".cov.zarr"
_CHUNK_ELEMENTS = 2**20


def write_covariance(path: Path, labels: Model, size: int, rows_of: Callable[[slice], np.ndarray]) -> None:
    """Write M a strip at a time, from `rows_of`."""
    group = zarrs.write_store(path, "covariance", {"summary": labels.summary}, labels.arrays)
    height = min(max(_CHUNK_ELEMENTS // size, 1), size)
    array = zarrs.create_array(
        group, "covariance", ("fitted", "fitted_again"), (size, size), (height, size), np.float64
    )
    for first in range(0, size, height):
        array[first : first + height] = rows_of(slice(first, first + height))


def read_labels(location: str) -> Model:
    """Read everything but M."""
    stored = zarrs.Stored(location, "covariance")
    return Model(stored.load(), stored.attributes["summary"])


def read_matrix(location: str) -> np.ndarray:
    array = zarrs.Stored(location, "covariance").array("covariance")
    values, height = np.empty(array.shape), array.chunks[0]
    with zarrs.reading(location):
        for first in range(0, len(values), height):
            values[first : first + height] = array[first : first + height]
    return values
