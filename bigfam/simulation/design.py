"""The options of a simulation. Importing this is cheap."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from bigfam.errors import BigfamError
from bigfam.options import SIMULATION_MODELS, Options, check_choice, check_range

# A person is (father, mother, genotyped), by place in the family; -1 is a founder's parent.
# An identical twin has its twin as father, and -2 as mother.
Pedigree = list[tuple[int, int, bool]]
_HIDDEN, SEEN = (-1, -1, False), (-1, -1, True)
TWIN = -2
# The child of first cousins.
INBRED = [*[_HIDDEN] * 4, (0, 1, False), (0, 1, False), (4, 2, False), (5, 3, False), (6, 7, True)]
_PEDIGREES = {
    "trio": [SEEN, SEEN, (0, 1, True)],
    "twins": [_HIDDEN, _HIDDEN, (0, 1, True), (2, TWIN, True)],
    "halfsibs": [_HIDDEN, _HIDDEN, _HIDDEN, (0, 1, True), (0, 2, True)],
    "cousins": [*[_HIDDEN] * 4, (0, 1, False), (0, 1, False), (4, 2, True), (5, 3, True)],
    "pedigree": [*[SEEN] * 4, *[(0, 1, True)] * 2, *[(4, 2, True)] * 2, *[(5, 3, True)] * 2],
    "parentchild": [SEEN, _HIDDEN, (0, 1, True)],
    "avuncular": [*[_HIDDEN] * 3, (0, 1, True), (0, 1, False), (4, 2, True)],
    "removed": [*[_HIDDEN] * 5, (0, 1, False), (0, 1, False), (5, 2, True), (6, 3, False), (8, 4, True)],
}
_REALISTIC_ONLY = ("diverse", "mixed_parents", "inbred", "errors", "contaminated", "long_range_ld")
_NOT_REALISTIC = ("fst", "maf")


@dataclass(frozen=True)
class Design(Options):
    """`families` gives the number of families of each kind; the other samples are singletons."""

    n_samples: int = 1000
    n_variants: int = 20_000
    n_populations: int = 5
    families: Mapping[str, int] = field(default_factory=dict)
    unbalanced: bool = False
    fst: float = 0.01
    admixed: float = 0.0
    missing: float = 0.0
    maf: tuple[float, float] = (0.38, 0.5)
    model: str = "paper"
    seed: int = 0
    diverse: bool = False
    mixed_parents: float = 0.0
    inbred: float = 0.0
    errors: float = 0.0
    contaminated: float = 0.0
    long_range_ld: int = 0

    @property
    def n_related(self) -> int:
        """The number of samples in families."""
        return sum(count * sum(seen for *_, seen in pedigree_of(kind)) for kind, count in self.families.items())

    @property
    def n_inbred(self) -> int:
        return round(self.inbred * self.n_samples)

    def __post_init__(self) -> None:
        check_range("The number of samples", self.n_samples, 1, 20_000_000, whole=True)
        check_range("The number of variants", self.n_variants, 1, 500_000_000, whole=True)
        check_range("The number of populations", self.n_populations, 1, self.n_samples, whole=True)
        check_range("seed", self.seed, 0, whole=True)
        check_range("fst", self.fst, 0, 0.99)
        check_range("admixed", self.admixed, 0, 1)
        check_range("missing", self.missing, 0, 0.9)
        check_range("The lowest maf", self.maf[0], 0, 0.5)
        check_range("The highest maf", self.maf[1], max(self.maf[0], 1e-6), 0.5)
        check_choice("model", self.model, SIMULATION_MODELS)
        for kind, count in self.families.items():
            check_range(f"The number of {kind}", count, 0, whole=True)
        if (related := self.n_related) > self.n_samples:
            raise BigfamError(f"The families have {related:,} members, of {self.n_samples:,} samples. Add samples.")
        if self.model == "realistic":
            self._check_realistic()
        elif name := self._changed(_REALISTIC_ONLY):
            raise BigfamError(f"{name} is not part of the {self.model} model. Leave it out, or add --model realistic.")

    def _changed(self, names: tuple[str, ...]) -> str | None:
        """Return the flag of the first of these options that is not at its default."""
        for name in names:
            value = getattr(self, name)
            if (tuple(value) if name == "maf" else value) != getattr(Design, name):
                return "--maf-range" if name == "maf" else f"--{name.replace('_', '-')}"
        return None

    def _check_realistic(self) -> None:
        if name := self._changed(_NOT_REALISTIC):
            raise BigfamError(f"The realistic model takes its frequencies from a genealogy. Leave out {name}.")
        check_range("The number of populations", self.n_populations, 1, 100, whole=True)
        for name in ("mixed_parents", "inbred", "contaminated"):
            check_range(name, getattr(self, name), 0, 1)
        check_range("errors", self.errors, 0, 0.1)
        check_range("long_range_ld", self.long_range_ld, 0, 22, whole=True)
        if self.mixed_parents and not self.n_related:
            raise BigfamError("--mixed-parents applies to families, and there are none. Add some with --families.")
        if self.n_inbred > (singletons := self.n_samples - self.n_related):
            raise BigfamError(f"{self.n_inbred:,} singletons would be inbred, of {singletons:,}. Add samples.")


def pedigree_of(kind: str) -> Pedigree:
    if sibs := re.fullmatch(r"sibs([2-9]|[1-9]\d{1,3})", kind):
        return [_HIDDEN, _HIDDEN, *[(0, 1, True)] * int(sibs[1])]
    if kind not in _PEDIGREES:
        raise BigfamError(f"{kind!r} is no kind of family. Choose from sibs2, sibs3, …, {', '.join(_PEDIGREES)}.")
    return _PEDIGREES[kind]
