"""The store of whitened genotypes."""

import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.cohort import Cohort, RealValues, Samples, Variants
from bigfam.io import zarrs
from bigfam.io.labels import sample_arrays, samples_from, variant_arrays, variants_from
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
    arrays = sample_arrays(samples) | variant_arrays(variants)
    zarrs.write_store(path, "whitened", {**attributes, "token": secrets.token_hex(16)}, arrays)
    shape = (len(variants), len(samples))
    chunks = (min(BLOCK, shape[0]), min(_CHUNK_SAMPLES, shape[1]))
    zarrs.describe_array(path / "call_whitened", ("variants", "samples"), shape, chunks, np.float32)
    for number, block in enumerate(blocks):
        zarrs.write_strip(path / "call_whitened", number, block.astype(np.float32, copy=False), chunks)


def open_whitened(location: str) -> Cohort:
    stored = zarrs.Stored(location, "whitened")
    arrays = stored.load()
    values = RealValues(stored.array("call_whitened"), whitened=True)
    return Cohort(location, samples_from(arrays), variants_from(arrays), values)
