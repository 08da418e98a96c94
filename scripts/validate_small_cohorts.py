"""Measure the error of kinship in cohorts of 2 to 50 samples, beside KING-robust's, and print Markdown tables.

The founders are real, unrelated people of the 1000 Genomes Project, and their descendants are simulated, so that each
pair's true kinship is known. KING-robust is computed from all variants without any filter, as plink2 does.

For `relate --panel`, the panel is fitted to three quarters of the people, and the founders come from the others.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
import xarray as xr
from validate import print_table

import bigfam

# The human average, about 1.2 cM for each Mb.
CROSSOVERS_PER_BASE = 1.2e-8
SIZE_CLASSES = {"2 to 3": range(2, 4), "4 to 8": range(4, 9), "9 to 20": range(9, 21), "21 to 50": range(21, 51)}


@dataclass(frozen=True)
class Person:
    """Two haplotypes, each (2, variants): the alleles, and the number of the founder haplotype that each came from."""

    alleles: np.ndarray
    origins: np.ndarray


class Founders:
    """Draws real people without replacement, and breeds them."""

    def __init__(self, ds: xr.Dataset, calls: np.ndarray, pools: list[np.ndarray], rng: np.random.Generator) -> None:
        self.calls, self.rng, self.pools = calls, rng, [list(rng.permutation(pool)) for pool in pools]
        distance = np.diff(ds["variant_position"].values, prepend=0)
        starts_contig = np.diff(ds["variant_contig"].values, prepend=-1) != 0
        self.switch_probability = np.where(starts_contig, 0.5, -np.expm1(-2 * CROSSOVERS_PER_BASE * abs(distance)) / 2)

    def draw(self) -> Person:
        """Return a person from a random one of the pools, with heterozygous calls phased at random."""
        pools = [pool for pool in self.pools if pool]
        sample = pools[self.rng.integers(len(pools))].pop()
        copies = self.calls[:, sample]
        first = np.where(copies == 1, self.rng.integers(2, size=len(copies)), copies // 2)
        origins = np.array([[2 * sample], [2 * sample + 1]]).repeat(len(copies), axis=1)
        return Person(np.array([first, copies - first], dtype=np.int8), origins.astype(np.int16))

    def child(self, *parents: Person) -> Person:
        """Return a child with one recombined haplotype from each parent."""
        variants = np.arange(len(self.switch_probability))
        sides = np.cumsum(self.rng.random((2, len(variants))) < self.switch_probability, axis=1) % 2
        gametes = [
            (each.alleles[side, variants], each.origins[side, variants])
            for each, side in zip(parents, sides, strict=True)
        ]
        return Person(*map(np.array, zip(*gametes, strict=True)))


def strangers(founders: Founders) -> Iterator[Person]:
    """Yield unrelated people."""
    while True:
        yield founders.draw()


def trios(founders: Founders) -> Iterator[Person]:
    """Yield a child and its parents, again and again."""
    while True:
        parents = founders.draw(), founders.draw()
        yield from (founders.child(*parents), *parents)


def one_family(founders: Founders) -> Iterator[Person]:
    """Yield the children of one couple, each followed by two children of its own with an unsampled partner."""
    couple = founders.draw(), founders.draw()
    while True:
        child, partner = founders.child(*couple), founders.draw()
        yield from (founders.child(child, partner), child, founders.child(child, partner))


def true_kinship(first: Person, second: Person) -> float:
    """Return the probability that two alleles, one from each person, come from the same founder haplotype."""
    return float((first.origins[:, None] == second.origins[None]).mean())


def king_robust(copies: np.ndarray) -> np.ndarray:
    """Return the KING-robust kinship of all pairs, for (samples, variants) genotypes without missing calls."""
    products, hets = copies @ copies.T, (copies == 1).sum(axis=1)
    squared_differences = np.add.outer(products.diagonal(), products.diagonal()) - 2 * products
    return 0.5 - squared_differences / (4 * np.minimum.outer(hets, hets))


def measure(ds: xr.Dataset, people: list[Person], panel: xr.Dataset | None) -> pd.DataFrame:
    """Return each pair's true kinship, its KING-robust kinship, and bigfam's with and without a panel."""
    alleles = np.array([person.alleles for person in people])
    cohort = ds.drop_dims("samples").assign(
        call_genotype=(("variants", "samples", "ploidy"), alleles.transpose(2, 0, 1)),
        sample_id=("samples", [f"s{index}" for index in range(len(people))]),
    )
    first, second = np.tril_indices(len(people), -1)
    pairs = pd.DataFrame({"truth": [true_kinship(people[i], people[j]) for i, j in zip(first, second, strict=True)]})
    pairs["KING"] = king_robust(alleles.sum(axis=1).astype(float))[first, second]
    for name, options in ({"bigfam": {}} | ({} if panel is None else {"--panel": {"panel": panel}})).items():
        pairs[name] = bigfam.relate(cohort, min_kinship=-10, threads=1, **options)["pair_kinship"].values
    return pairs


def errors(pairs: pd.DataFrame) -> pd.Series:
    """Return the root mean square errors for relatives and for unrelated pairs, and the latter's false pairs.

    A negative estimate counts as 0. KING-robust gives very negative ones across ancestries, which do no harm.
    """
    is_related, estimators = pairs["truth"] > 0, [name for name in ("KING", "bigfam", "--panel") if name in pairs]
    squared = pairs[estimators].clip(lower=0).sub(pairs["truth"], axis=0) ** 2
    false_pairs = (pairs.loc[~is_related, estimators] >= 0.0442).sum()
    by_measure = {
        "relatives": (squared[is_related].mean() ** 0.5).map("{:.3f}".format),
        "unrelated": (squared[~is_related].mean() ** 0.5).map("{:.3f}".format),
        "false pairs": false_pairs.map(str),
    }
    return pd.Series({f"{title}: {', '.join(estimators)}": ", ".join(row) for title, row in by_measure.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("genotypes", help="the 2,504 samples of the 1000 Genomes Project")
    parser.add_argument("table", help="tab-separated, with IID and population")
    parser.add_argument("--step", type=int, default=1, help="try only every STEPth size")
    parser.add_argument("--no-panel", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bigfam.BigfamWarning)
    ds = bigfam.open_genotypes(options.genotypes).compute()
    population = pd.read_csv(options.table, sep="\t").set_index("IID").loc[ds["sample_id"].values, "population"].values
    calls, rng = ds["call_genotype"].values.sum(axis=2, dtype=np.int8), np.random.default_rng(0)
    is_held_out = (np.arange(len(population)) % 4 == 0) & bigfam.relate(ds)["sample_unrelated"].values
    panel = (
        None if options.no_panel else bigfam.pca(ds.isel(samples=np.arange(len(population)) % 4 > 0), n_components=20)
    )

    ancestries = {
        "one ancestry": [["CEU", "GBR", "IBS"]],
        "three continents": [["CEU", "GBR"], ["YRI", "ESN"], ["CHB", "CHS"]],
        "admixed": [["ASW", "ACB", "MXL", "PUR", "CLM", "PEL"]],
    }
    designs: dict[str, Callable[[Founders], Iterator[Person]]] = {
        "strangers": strangers,
        "trios": trios,
        "one family": one_family,
    }
    rows = {}
    for ancestry, names in ancestries.items():
        pools = [np.flatnonzero(is_held_out & np.isin(population, pool)) for pool in names]
        for design, breed in designs.items():
            for size_class, sizes in SIZE_CLASSES.items():
                cohorts = (list(islice(breed(Founders(ds, calls, pools, rng)), n)) for n in sizes[:: options.step])
                rows[f"{ancestry}, {design}, {size_class}"] = errors(pd.concat(measure(ds, c, panel) for c in cohorts))
    print_table("Root mean square error of kinship", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
