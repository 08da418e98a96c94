"""Pools of haplotypes for the founders to copy, from a coalescent with recombination in coarse steps of time.

A layer of n haplotypes, each a copy of a random one in the layer above, stands for 2N/n generations of a
population of N: two lineages meet in it with the same chance, 1/n. Layers shrink into the past about as fast
as lineages merge, so a few dozen span the whole genealogy, and a branch's F_ST is the sum of its 1/n.
"""

import numpy as np

from bigfam.kernels.simulate import mutate

CONTINENTS = "ABC"
# Effective sizes. The small ones give A and C longer LD than B.
_N, _BOTTLENECK_N, _CONTINENT_N = 10_000, 1500, (3000, 10_000, 3000)
_ANCESTRAL = (2, 2, 3, 3, 4, 4, 5, 6, 8, 10, 13, 17, 22, 30, 40)
_BOTTLENECK = (24, 26, 30)  # which A and C share
_CONTINENT_DRIFT = (0.1, 0.07, 0.11)
_GROWTH, _DEPTH = 1.5, 8
_FINE_DRIFT = (0.001, 0.005)
# Arrays were designed mostly on one continent.
_DISCOVERY = (0.7, 0.15, 0.15)
_TAGGING, _TAG_NOISE = 0.7, 0.25


def pool_continents(n_populations: int) -> np.ndarray:
    """Return the continent of each pool: the populations of A, then B and C."""
    return np.array([0] * n_populations + [1, 2])


class Genealogy:
    """The tree at one place in the genome.

    Attributes
    ----------
    pools : (2 × pools, 2) the first haplotype and the size of each pool; the second half carry an inversion.
    """

    def __init__(self, n_populations: int, rng: np.random.Generator) -> None:
        layers: list[tuple[int, int, int, int]] = []
        spans: list[float] = []

        def branch(above: range, sizes: tuple[int, ...], effective: int = _N) -> range:
            for size in sizes:
                first = layers[-1][1] if layers else 1
                layers.append((first, first + size, above.start, len(above)))
                spans.append(2 * effective / size)
                above = range(first, first + size)
            return above

        ancestral = branch(range(1), _ANCESTRAL)
        emigrants, steps = branch(ancestral, _BOTTLENECK, _BOTTLENECK_N), _GROWTH ** np.arange(_DEPTH)
        continents = [
            branch(above, tuple(round(step * (1 / steps).sum() / drift) for step in steps), effective)
            for above, drift, effective in zip(
                (emigrants, ancestral, emigrants), _CONTINENT_DRIFT, _CONTINENT_N, strict=True
            )
        ]
        fine = [branch(continents[0], (round(1 / drift),)) for drift in np.linspace(*_FINE_DRIFT, n_populations)]
        self._rng, self._layers, nodes = rng, np.array(layers), layers[-1][1]
        sizes = self._layers[:, 1] - self._layers[:, 0]
        self._spans, self._discovery, self._scratch = np.array(spans), np.zeros(nodes), np.empty((2, nodes))
        for tips, share in zip(continents, _DISCOVERY, strict=True):
            self._discovery[tips] = share / len(tips)
        oldest, choices = self._layers[:, 2:].repeat(sizes, axis=0).T
        self._parent = np.append(0, oldest + rng.integers(0, choices)).astype(np.uint32)
        self.pools = np.array([(tips.start + at, len(tips)) for at in (0, nodes) for tips in (*fine, *continents[1:])])

    def advance(self, gaps: np.ndarray, inverted: bool) -> np.ndarray:
        """Return each haplotype's alleles, as a word, at the next few variants, which follow `gaps` in Morgans."""
        rng, words = self._rng, np.zeros(len(self._parent), dtype=np.int64)
        key = int(rng.integers(2**62))
        mutate(self._layers, self._spans, self._discovery, gaps, key, self._parent, self._scratch, words)
        if not inverted:
            return words
        # The arrangements have diverged: at a tagging variant, all but a few haplotypes show which they carry.
        arranged = np.stack([words, words])
        for variant in np.flatnonzero(rng.random(len(gaps)) < _TAGGING).tolist():
            allele = rng.permutation([[0], [1]]) ^ (rng.random(arranged.shape) < rng.uniform(0, _TAG_NOISE) / 2)
            arranged = arranged & ~(1 << 2 * variant) | allele << 2 * variant
        return arranged.ravel()
