"""Which founder's haplotype, of which ancestry, everyone carries: one window after another."""

import numpy as np

from bigfam.kernels.simulate import POOL_BITS, descend
from bigfam.simulation.design import TWIN
from bigfam.simulation.people import People
from bigfam.simulation.realistic.genome import MORGANS, Window

_GENERATIONS_SINCE_ADMIXTURE = 8
_INVERSION_FREQUENCY = (0.25, 0.5)


class Descent:
    """Person i has haplotypes 2i, from the father, and 2i + 1. Those of the people `followed` are reported."""

    def __init__(self, people: People, followed: np.ndarray, n_pools: int, rng: np.random.Generator) -> None:
        self._rng, self._followed, self._n_pools = rng, followed, n_pools
        own, mother = np.arange(2 * len(people.father)), people.mother.repeat(2)
        parent = np.column_stack([people.father, people.mother]).ravel()
        copied = np.select([mother == TWIN, mother >= 0], [2 * people.father.repeat(2) + own % 2, 2 * parent], own)
        self._copied, self._meioses = copied.astype(np.uint32), np.flatnonzero(mother >= 0)
        self._origin = own << POOL_BITS | people.population.repeat(2)
        self._admixed = np.flatnonzero(people.foreign.repeat(2))
        self._home, self._foreign = people.population[self._admixed // 2], people.foreign[self._admixed // 2]
        self._carriers = own[:0]

    def _some(self, count: int, chance: float) -> np.ndarray:
        return self._rng.choice(count, self._rng.binomial(count, chance), replace=False, shuffle=False)

    def _recombine(self, new_chromosome: bool) -> None:
        self._copied[self._meioses[self._some(len(self._meioses), 0.5 if new_chromosome else MORGANS)]] ^= 1
        ended = self._some(len(self._admixed), 1 if new_chromosome else MORGANS * _GENERATIONS_SINCE_ADMIXTURE)
        pool = np.where(self._rng.random(len(ended)) < self._foreign[ended], 0, self._home[ended])
        self._origin[self._admixed[ended]] = self._admixed[ended] << POOL_BITS | pool

    def step(self, window: Window) -> np.ndarray:
        """Move on to `window`, and return the origins there, (followed, 2)."""
        if not window.locked:
            self._origin[self._carriers] -= self._n_pools
            self._recombine(window.place == 0)
            self._carriers = self._carriers[:0]
            if window.inverted:
                # Children are drawn too, to no effect: they take their origins from their parents below.
                self._carriers = self._some(len(self._origin), self._rng.uniform(*_INVERSION_FREQUENCY))
                self._origin[self._carriers] += self._n_pools
        origins = np.empty((len(self._followed), 2), dtype=np.int64)
        descend(self._copied, self._origin, self._followed, origins)
        return origins
