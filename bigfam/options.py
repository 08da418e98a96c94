"""Options that several commands share, each defined and checked once. Importing this is cheap."""

import os
from dataclasses import dataclass, fields
from typing import Any, TypedDict, TypeVar

from bigfam.errors import BigfamError

METHODS = ("fa", "ms", "cpw", "pcair", "sp", "fw", "gr", "naive")
WHITENING_METHODS = ("cpw", "fw", "gr")
SOLVERS = ("auto", "exact", "randomized")
SIMULATION_MODELS = ("paper", "ranked", "fast")

File = str | os.PathLike[str]
_Group = TypeVar("_Group")


def check_range(name: str, value: Any, low: float, high: float | None = None, whole: bool = False) -> None:
    try:
        fits = low <= value <= (value if high is None else high) and (not whole or hasattr(value, "__index__"))
    except TypeError:
        fits = False
    if not fits:
        wanted = f"of at least {low:g}" if high is None else f"from {low:g} to {high:g}"
        raise BigfamError(f"{name} is {value!r}. Give a {'whole ' * whole}number {wanted}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise BigfamError(f"{name} is {value!r}. Choose one of: {', '.join(choices)}.")


@dataclass(frozen=True)
class Filters:
    maf: float = 0.01
    geno: float = 0.1
    mind: float = 0.1
    keep: File | None = None
    remove: File | None = None
    extract: File | None = None
    exclude: File | None = None
    exclude_regions: File | None = None
    chr_set: int | None = None
    prune: bool = True
    prune_r2: float = 0.2
    prune_kb: float = 500

    def __post_init__(self) -> None:
        check_range("maf", self.maf, 0, 0.5)
        for name in ("geno", "mind", "prune_r2"):
            check_range(name, getattr(self, name), 0, 1)
        check_range("prune_kb", self.prune_kb, 0, 1e9)
        if self.chr_set is not None:
            check_range("chr_set", self.chr_set, 1, whole=True)


@dataclass(frozen=True)
class Relatedness:
    min_kinship: float = 0.0442
    exhaustive: bool = False
    max_family_size: int = 100

    def __post_init__(self) -> None:
        check_range("min_kinship", self.min_kinship, -1e9, 0.5)
        check_range("max_family_size", self.max_family_size, 2, whole=True)


@dataclass(frozen=True)
class Resources:
    threads: int | None = None
    memory: int | str | None = None
    scheduler: str | None = None
    work_dir: File | None = None
    hard_call_threshold: float = 0.1

    def __post_init__(self) -> None:
        if self.threads is not None:
            check_range("threads", self.threads, 1, 4096, whole=True)
        check_range("hard_call_threshold", self.hard_call_threshold, 0, 0.5)


@dataclass(frozen=True)
class Fitting:
    n_components: int = 10
    method: str = "fa"
    solver: str = "auto"
    seed: int = 0
    correct_relatives: bool = False
    with_plain: bool | None = False  # None: where it is cheap

    def __post_init__(self) -> None:
        check_range("The number of components", self.n_components, 1, whole=True)
        check_range("seed", self.seed, 0, whole=True)
        check_choice("method", self.method, METHODS)
        check_choice("solver", self.solver, SOLVERS)
        if self.correct_relatives and self.method not in ("sp", "pcair"):
            raise BigfamError(f"Method {self.method} leaves no relative out of the fit. Correct sp or pcair only.")


class ResourceOptions(TypedDict, total=False):
    threads: int | None
    memory: int | str | None
    scheduler: str | None
    work_dir: File | None
    hard_call_threshold: float


class CohortOptions(ResourceOptions, total=False):
    maf: float
    geno: float
    mind: float
    keep: File | None
    remove: File | None
    extract: File | None
    exclude: File | None
    exclude_regions: File | None
    chr_set: int | None
    prune: bool
    prune_r2: float
    prune_kb: float
    min_kinship: float
    exhaustive: bool
    max_family_size: int


def pick(group: type[_Group], given: Any) -> _Group:
    """Build one group of options from the entries of a mapping that belong to it."""
    return group(**{f.name: given[f.name] for f in fields(group) if f.name in given})  # type: ignore[arg-type]


def as_record(*groups: Any) -> dict[str, Any]:
    """Return options as JSON can hold them."""
    values = {f.name: getattr(group, f.name) for group in groups for f in fields(group)}
    return {
        name: os.fspath(value) if isinstance(value, os.PathLike) else value.item() if hasattr(value, "item") else value
        for name, value in values.items()
    }
