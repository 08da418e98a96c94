"""Who is in a simulated cohort, and how they descend from unobserved founders."""

from dataclasses import dataclass

import numpy as np

from bigfam.cohort import Samples, text_array
from bigfam.simulation.design import SEEN, TWIN, Design, pedigree_of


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
        father, mother, seen = np.array(pedigree_of(kind) if kind else [SEEN]).T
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
