"""Who is in a simulated cohort, and how they descend from unobserved founders."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bigfam.cohort import Samples, text_array
from bigfam.errors import BigfamError
from bigfam.options import SIMULATION_MODELS, check_choice, check_range

# A person is (father, mother, genotyped), by place in the family; -1 is a founder's parent.
# An identical twin has its twin as father, and -2 as mother.
_HIDDEN, _SEEN = (-1, -1, False), (-1, -1, True)
TWIN = -2
_PEDIGREES = {
    "trio": [_SEEN, _SEEN, (0, 1, True)],
    "twins": [_HIDDEN, _HIDDEN, (0, 1, True), (2, TWIN, True)],
    "halfsibs": [_HIDDEN, _HIDDEN, _HIDDEN, (0, 1, True), (0, 2, True)],
    "cousins": [*[_HIDDEN] * 4, (0, 1, False), (0, 1, False), (4, 2, True), (5, 3, True)],
    "pedigree": [*[_SEEN] * 4, *[(0, 1, True)] * 2, *[(4, 2, True)] * 2, *[(5, 3, True)] * 2],
}


@dataclass(frozen=True)
class Design:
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
        related = sum(count * sum(seen for *_, seen in _pedigree(kind)) for kind, count in self.families.items())
        if related > self.n_samples:
            raise BigfamError(f"The families have {related:,} members, of {self.n_samples:,} samples. Add samples.")


def _pedigree(kind: str) -> list[tuple[int, int, bool]]:
    if sibs := re.fullmatch(r"sibs([2-9]|[1-9]\d{1,3})", kind):
        return [_HIDDEN, _HIDDEN, *[(0, 1, True)] * int(sibs[1])]
    if kind not in _PEDIGREES:
        raise BigfamError(f"{kind!r} is no kind of family. Choose from sibs2, sibs3, …, {', '.join(_PEDIGREES)}.")
    return _PEDIGREES[kind]


@dataclass(frozen=True)
class People:
    """Everyone, genotyped or not, with parents before children. `sampled` lists the cohort in its order.

    `family` is 0 for a singleton. `foreign` is a founder's share of ancestry from the next population.
    """

    father: np.ndarray
    mother: np.ndarray
    population: np.ndarray
    family: np.ndarray
    foreign: np.ndarray
    sampled: np.ndarray

    def generations(self) -> list[np.ndarray]:
        """Return the founders, then those whose parents are all in earlier entries."""
        found, placed = [], np.append(np.zeros(len(self.father), dtype=bool), [True, True])
        while not placed.all():
            found.append(np.flatnonzero(~placed[:-2] & placed[self.father] & placed[self.mother]))
            placed[found[-1]] = True
        return found

    def samples(self) -> Samples:
        names = np.array([f"P{number}" for number in range(len(self.father))] + ["0", "0"], dtype=object)
        names[self.sampled] = text_array(f"S{number}" for number in range(1, len(self.sampled) + 1))
        source = np.where(self.mother == TWIN, self.father, np.arange(len(self.father)))[self.sampled]
        iid, family = names[self.sampled], self.family[self.sampled]
        fid = text_array(f"F{number}" if number else name for number, name in zip(family.tolist(), iid, strict=True))
        return Samples(iid, fid, names[self.father[source]], names[self.mother[source]])

    def truth(self) -> dict[str, np.ndarray]:
        """Return each sample's population, family, and expected share of ancestry from the next population."""
        foreign = self.foreign.copy()
        for children in self.generations()[1:]:
            father, mother = self.father[children], self.mother[children]
            foreign[children] = (foreign[father] + foreign[np.where(mother == TWIN, father, mother)]) / 2
        population = text_array(f"pop{number + 1}" for number in self.population[self.sampled].tolist())
        return {"population": population, "family": self.family[self.sampled], "admixture": foreign[self.sampled]}


def draw_people(design: Design) -> People:
    rng, parts = np.random.default_rng([design.seed, 0]), []
    n_people = n_families = n_seen = 0
    for kind, count in [*design.families.items(), (None, 0)]:
        father, mother, seen = np.array(_pedigree(kind) if kind else [_SEEN]).T
        count = count if kind else design.n_samples - n_seen
        number = np.arange(count).repeat(len(seen))
        parents = [
            np.where(p < 0, p, p + n_people + number * len(seen))
            for p in (np.tile(father, count), np.tile(mother, count))
        ]
        # Families, then singletons, go round the populations in turn.
        population = (number + n_families) % design.n_populations * (not (kind and design.unbalanced))
        parts.append([*parents, population, (number + n_families + 1) * bool(kind), np.tile(seen, count)])
        n_people, n_families, n_seen = n_people + len(number), n_families + count, n_seen + count * seen.sum()
    father, mother, population, family, seen = np.concatenate(parts, axis=1)
    foreign = rng.uniform(0, 0.5, n_people) * (rng.random(n_people) < design.admixed) * (father < 0)
    return People(father, mother, population, family, foreign, rng.permutation(np.flatnonzero(seen)))
