"""Does the kinship screen find every pair that --exhaustive finds, on cohorts that are hard for it?"""

import time

import msprime
import numpy as np
import xarray as xr
from harness import header, row

import bigfam

N, P = 6000, 40_000
OPTIONS = {"maf": 0, "geno": 1, "mind": 1}


def simulated(**design: object) -> xr.Dataset:
    return bigfam.simulate(N, P, **{"families": {"cousins": 2500}, "model": "fast", "maf": (0.05, 0.5)} | design)


def coalescent() -> xr.Dataset:
    """Real LD and a real spectrum of frequencies; 2,000 pairs share a haplotype in 18% of the segments."""
    parts, rng = [], np.random.default_rng(0)
    for seed in range(1, 151):
        trees = msprime.sim_ancestry(
            N, sequence_length=1e4, recombination_rate=1e-8, population_size=1e4, random_seed=seed
        )
        alleles = msprime.sim_mutations(trees, rate=1e-8, model="binary", random_seed=seed).genotype_matrix()
        common = alleles[np.abs(alleles.mean(axis=1) - 0.5) < 0.49].astype(np.int8)
        for _ in range(24):  # with its haplotypes dealt anew, a segment is as good as another
            calls, sharing = (
                common[:, rng.permutation(2 * N)].reshape(-1, N, 2),
                np.flatnonzero(rng.random(2000) < 0.18),
            )
            calls[:, sharing, 0] = calls[:, sharing + 2000, 0]
            parts.append(calls)
    return bigfam.open_genotypes(
        xr.Dataset({"call_genotype": (("variants", "samples", "ploidy"), np.concatenate(parts))})
    )


def main() -> None:
    cohorts = {
        "first cousins": simulated,
        "admixture, F_ST 0.15": lambda: simulated(fst=0.15, admixed=0.6),
        "30 small populations, F_ST 0.2, rare variants": lambda: simulated(fst=0.2, n_populations=30, maf=(0, 0.15)),
        "rare variants (MAF below 0.05)": lambda: simulated(maf=(0, 0.05)),
        "5% missing calls": lambda: simulated(missing=0.05),
        "coalescent LD (msprime)": coalescent,
    }
    header("cohort", "pairs", "within 0.005 of the threshold", "found by the screen", "speed-up")
    for name, make in cohorts.items():
        ds, found, seconds = make(), [], []
        for exhaustive in (True, False):
            start = time.perf_counter()
            pairs = bigfam.kinship(ds, exhaustive=exhaustive, **OPTIONS)
            seconds.append(time.perf_counter() - start)
            found.append(pairs.set_index(["IID1", "IID2"])["KINSHIP"])
        every, screened = found
        row(
            name,
            len(every),
            (every < 0.0492).sum(),
            every.index.isin(screened.index).sum(),
            f"{seconds[0] / seconds[1]:.1f}",
        )


if __name__ == "__main__":
    main()
