"""Recognise an input, and give it to the engine as packed calls."""

import hashlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from bigfam.cohort import Cohort
from bigfam.errors import BigfamError
from bigfam.io import raw, store, zarrs
from bigfam.io.atomic import outputs
from bigfam.io.bed import open_bed
from bigfam.io.bgen import stream_bgen
from bigfam.io.joined import join
from bigfam.io.pgen import stream_pgen
from bigfam.io.stream import Stream, stream_of
from bigfam.io.values import ARRAY_NAMES, open_values
from bigfam.io.vcf import stream_vcf
from bigfam.progress import Monitor
from bigfam.version import __version__

if TYPE_CHECKING:
    import xarray as xr

PathLike: TypeAlias = str | os.PathLike[str]
Input: TypeAlias = "xr.Dataset | PathLike | Sequence[PathLike]"

_STREAMS = {".pgen": stream_pgen, ".bgen": stream_bgen}
_VCF_ENDINGS = (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf", ".bcf.gz")
_TABLES = {".bim": ".bed", ".fam": ".bed", ".pvar": ".pgen", ".psam": ".pgen"}
_COMPANIONS = (".pvar", ".psam", ".bim", ".fam", ".sample")


def _genotype_file(name: str) -> Path:
    """Resolve a bare PLINK prefix, or one of a set's tables, to the file with the calls."""
    path = Path(name)
    if path.suffix in _TABLES and path.with_suffix(_TABLES[path.suffix]).is_file():
        return path.with_suffix(_TABLES[path.suffix])
    if path.is_file() and path.name.lower().endswith((".bed", *_STREAMS, *_VCF_ENDINGS)):
        return path
    for suffix in (".bed", ".pgen"):
        if Path(name + suffix).is_file():
            return Path(name + suffix)
    if "://" in name:
        raise BigfamError(f"{name} is not a Zarr store, and only those open by URL. Download the file.")
    if not path.exists():
        raise BigfamError(f"{name} does not exist, nor does {name}.bed or {name}.pgen. Check the path.")
    raise BigfamError(
        f"{name} is not a format that bigfam knows. Give a .bed, .pgen, .bgen, .vcf, .vcf.gz or .bcf file, "
        "or a Zarr store."
    )


def _files_behind(name: str) -> Iterator[Path]:
    if Path(name).is_dir():
        yield from sorted(path for path in Path(name).rglob("*") if path.is_file())
    else:
        path = _genotype_file(name)
        stem = path.name.split(".")[0]
        yield path
        for other in sorted(path.parent.iterdir()):
            if other.name.startswith(stem) and set(other.suffixes) & set(_COMPANIONS) and other.is_file():
                yield other


@dataclass(frozen=True)
class Reader:
    """Opens inputs. Those that need packing go to `folder` for reuse, or else to a temporary one."""

    monitor: Monitor
    threads: int
    folder: Path | None
    hard_call_threshold: float

    def _read(self, item: "str | xr.Dataset") -> Cohort | Stream:
        kind = zarrs.kind_of(item) if isinstance(item, str) else "foreign"
        if kind == "foreign":
            from bigfam.io.dataset import open_vcf_zarr, read_dataset

            ds = open_vcf_zarr(item, self.monitor) if isinstance(item, str) else item
            return read_dataset(ds, _origin(item), self.hard_call_threshold, self.threads)
        assert isinstance(item, str)
        if kind == "genotypes":
            return store.open_store(item)
        if kind in ARRAY_NAMES:
            return open_values(item, kind)
        if kind is not None:
            raise BigfamError(f"{item} is a saved {kind}, and genotypes are needed here. Give the cohort.")
        path = _genotype_file(item)
        if path.suffix.lower() == ".bed":
            return open_bed(path)
        return _STREAMS.get(path.suffix.lower(), stream_vcf)(path, self.hard_call_threshold)

    def _write(self, path: Path, stream: Stream, origin: str, owner: object = None) -> Cohort:
        with self.monitor.bar(f"packing {Path(origin).name}", stream.n_variants, "variants") as advance:
            return store.write_calls(path, stream, origin, advance, owner)

    def save(self, stream: Stream, path: PathLike, origin: str) -> Cohort:
        """Write a stream as a packed store, and open it."""
        with outputs() as staged:
            aside = staged.add(os.fspath(path), "genotypes")
            store.describe(aside, self._write(aside, stream, origin))
        return replace(store.open_store(os.fspath(path)), origin=origin)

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
        if self.folder is None or not isinstance(item, str) or "://" in item:
            return self.hold(found, _origin(item))
        identity = repr((__version__, self.hard_call_threshold, [raw.stamp(p) for p in _files_behind(item)]))
        path = self.folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.zarr"
        return replace(store.open_store(str(path)), origin=item) if path.exists() else self.save(found, path, item)

    def open(self, given: Input) -> Cohort:
        cohorts = [self._open_one(item) for item in _items(given)]
        return cohorts[0] if len(cohorts) == 1 else join(cohorts)

    def convert(self, given: Input, path: PathLike) -> Cohort:
        """Write any input as a packed store. A single input streams straight into it."""
        items = _items(given)
        found = self._read(items[0]) if len(items) == 1 else self.open(given)
        return self.save(stream_of(found) if isinstance(found, Cohort) else found, path, _origin(items[0]))


def _origin(item: "str | xr.Dataset") -> str:
    return item if isinstance(item, str) else "the Dataset"


def _items(given: Input) -> "list[str | xr.Dataset]":
    if hasattr(given, "data_vars"):  # a Dataset, told without importing xarray
        return [given]  # type: ignore[list-item]
    paths: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise BigfamError("Give genotypes as a path, a list of paths or an xarray Dataset.")
    names = [os.fspath(path) for path in paths]
    seen = set()
    for name in names if len(names) > 1 else []:
        place = name if zarrs.kind_of(name) else _genotype_file(name).resolve()
        if place in seen:
            raise BigfamError(f"{name} is given twice, so its variants would count twice. Give each file once.")
        seen.add(place)
    return list(names)


def saved_kind(given: Input) -> tuple[str | None, str]:
    """Return the kind of store that a lone path names, and the path."""
    items = _items(given)
    return (zarrs.kind_of(items[0]), items[0]) if len(items) == 1 and isinstance(items[0], str) else (None, "")
