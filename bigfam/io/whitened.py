"""The store of whitened genotypes."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.cohort import Cohort, RealValues, Samples, Variants
from bigfam.io import zarrs
from bigfam.kernels.layout import BLOCK

_CHUNK_SAMPLES = 8192


def write_whitened(
    path: Path,
    samples: Samples,
    variants: Variants,
    blocks: Iterator[np.ndarray],
    attributes: Mapping[str, Any],
) -> None:
    """Write `call_whitened` from consecutive blocks of variants."""
    arrays = zarrs.sample_arrays(samples) | zarrs.variant_arrays(variants)
    group = zarrs.write_store(path, "whitened", attributes, arrays)
    shape = (len(variants), len(samples))
    chunks = (min(BLOCK, shape[0]), min(_CHUNK_SAMPLES, shape[1]))
    array = zarrs.create_array(group, "call_whitened", ("variants", "samples"), shape, chunks, np.float32)
    done = 0
    for block in blocks:
        array[done : done + len(block)] = block
        done += len(block)


def open_whitened(location: str) -> Cohort:
    stored = zarrs.Stored(location, "whitened")
    arrays = stored.load()
    values = RealValues(stored.array("call_whitened"), whitened=True)
    return Cohort(location, zarrs.samples_from(arrays), zarrs.variants_from(arrays), values)
