"""People and pedigrees with crossovers and no LD, made without bigfam."""

import numpy as np

P = 10_000


class Breeder:
    """Populations that differ by `fst`, and people as (2, P) haplotypes."""

    def __init__(self, fst, count=3, seed=0):
        self.rng = np.random.default_rng(seed)
        base = self.rng.uniform(0.1, 0.6, P)
        self.frequencies = self.rng.beta(base * (1 - fst) / fst, (1 - base) * (1 - fst) / fst, (count, P))

    def person(self, first, second=None):
        return self.rng.random((2, P)) < self.frequencies[[first, first if second is None else second]]

    def people(self, count, *populations):
        return [self.person(*populations) for _ in range(count)]

    def child(self, *parents):
        switches = self.rng.random((2, P)) < 60 / P
        return np.array(
            [np.where((np.cumsum(s) + self.rng.integers(2)) % 2, *p) for s, p in zip(switches, parents, strict=True)]
        )

    def sibs(self, count, *parents):
        return [self.child(*parents) for _ in range(count)]


def calls(people):
    return np.sum(people, axis=1).T.astype(float)


def within(members):
    return {(a, b) for a in members for b in members if a > b}


def with_errors(g, rate, seed=0):
    """A wrong call is either of the other two genotypes."""
    rng = np.random.default_rng(seed)
    return (g + (rng.random(g.shape) < rate) * rng.integers(1, 3, g.shape)) % 3


def at_depth(g, depth, seed=0):
    """Call genotypes from a Poisson number of reads."""
    rng = np.random.default_rng(seed)
    reads = rng.poisson(depth, g.shape)
    alt = rng.binomial(reads, np.array([0.003, 0.5, 0.997])[g.astype(int)])
    return np.select([reads == 0, alt == 0, alt == reads], [np.nan, 0, 2], 1)
