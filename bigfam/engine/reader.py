"""Recognise an input, and give it to the engine as packed calls."""

import hashlib
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from bigfam.cohort import Cohort, Samples
from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.atomic import outputs
from bigfam.io.genotypes import formats
from bigfam.io.genotypes.joined import join
from bigfam.io.stores import genotypes as store
from bigfam.io.stores.location import is_url, kind_of
from bigfam.io.stores.real_values import ARRAY_NAMES, open_values
from bigfam.io.stream import Stream, stream_of
from bigfam.io.tables.pedigree_file import with_pedigree
from bigfam.options import File
from bigfam.progress import Monitor
from bigfam.version import __version__

if TYPE_CHECKING:
    import xarray as xr

Input: TypeAlias = "xr.Dataset | File | Sequence[File]"


@dataclass(frozen=True)
class Reader:
    """Opens inputs. Those that need packing go to `folder` for reuse, or else to a temporary one."""

    monitor: Monitor
    threads: int
    folder: Path | None
    hard_call_threshold: float
    fam: File | None = None

    def named(self, samples: Samples, origin: str) -> Samples:
        """Return the samples with the families and parents of `fam`."""
        return samples if self.fam is None else with_pedigree(samples, Path(self.fam), origin)

    def _read(self, item: "str | xr.Dataset") -> Cohort | Stream:
        kind = kind_of(item) if isinstance(item, str) else "foreign"
        if kind == "foreign":
            from bigfam.io.genotypes.from_dataset import read_dataset
            from bigfam.io.genotypes.vcf_zarr import open_vcf_zarr

            ds = open_vcf_zarr(item, self.monitor) if isinstance(item, str) else item
            return read_dataset(ds, _origin(item), self.hard_call_threshold, self.threads)
        assert isinstance(item, str)
        if kind == "genotypes":
            return store.open_store(item)
        if kind in ARRAY_NAMES:
            return open_values(item, kind)
        if kind is not None:
            raise BigfamError(f"{item} is a saved {kind}, and genotypes are needed here. Give the cohort.")
        return formats.open_file(item, self.hard_call_threshold)

    def _write(self, path: Path, stream: Stream, origin: str, owner: object = None) -> Cohort:
        with self.monitor.bar(f"packing {Path(origin).name}", stream.n_variants, "variants") as advance:
            return store.write_calls(path, stream, origin, advance, owner)

    def save(self, stream: Stream, path: File, origin: str) -> Cohort:
        """Write a stream as a packed store, and open it."""
        with outputs() as staged:
            aside = staged.add(os.fspath(path), "genotypes")
            store.describe(aside, self._write(aside, stream, origin))
        return _reopened(path, origin)

    def hold(self, stream: Stream, origin: str) -> Cohort:
        """Pack a stream into a folder that is removed when the cohort is no longer used."""
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
        owner = tempfile.TemporaryDirectory(prefix="bigfam-", dir=self.folder, ignore_cleanup_errors=True)
        return self._write(Path(owner.name), stream, origin, owner)

    def _open_one(self, item: "str | xr.Dataset") -> Cohort:
        found = self._read(item)
        if isinstance(found, Cohort):
            return found
        if self.folder is None or not isinstance(item, str) or is_url(item):
            return self.hold(found, _origin(item))
        identity = repr(
            (__version__, self.hard_call_threshold, [byte_matrix.stamp(p) for p in formats.files_behind(item)])
        )
        path = self.folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.zarr"
        return _reopened(path, item) if path.exists() else self.save(found, path, item)

    def open(self, inputs: Input) -> Cohort:
        cohorts = [self._open_one(item) for item in _items(inputs)]
        cohort = cohorts[0] if len(cohorts) == 1 else join(cohorts)
        return replace(cohort, samples=self.named(cohort.samples, cohort.origin))

    def convert(self, inputs: Input, path: File) -> Cohort:
        """Write any input as a packed store. A single input streams straight into it."""
        items = _items(inputs)
        found = self._read(items[0]) if len(items) == 1 else self.open(inputs)
        stream, origin = stream_of(found) if isinstance(found, Cohort) else found, _origin(items[0])
        return self.save(replace(stream, samples=self.named(stream.samples, origin)), path, origin)


def _reopened(path: File, origin: str) -> Cohort:
    cohort = store.open_store(os.fspath(path))
    assert isinstance(cohort, Cohort)
    return replace(cohort, origin=origin)


def _origin(item: "str | xr.Dataset") -> str:
    return item if isinstance(item, str) else "the Dataset"


def _items(inputs: Input) -> "list[str | xr.Dataset]":
    if hasattr(inputs, "data_vars"):  # a Dataset, told without importing xarray
        return [inputs]  # type: ignore[list-item]
    paths: Sequence[Any] = inputs if isinstance(inputs, list | tuple) else [inputs]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise BigfamError("Give genotypes as a path, a list of paths or an xarray Dataset.")
    names = [os.fspath(path) for path in paths]
    seen = set()
    for name in names if len(names) > 1 else []:
        place = name if kind_of(name) else formats.genotype_file(name).resolve()
        if place in seen:
            raise BigfamError(f"{name} is given twice, so its variants would count twice. Give each file once.")
        seen.add(place)
    return list(names)


def saved_kind(inputs: Input) -> tuple[str | None, str]:
    """Return the kind of store that a lone path names, and the path."""
    items = _items(inputs)
    return (kind_of(items[0]), items[0]) if len(items) == 1 and isinstance(items[0], str) else (None, "")
