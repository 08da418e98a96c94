"""Check that the two fast searches for relatives find every pair that --exhaustive finds, on difficult cohorts.

The segment search, which `relate` uses, takes as candidates the pairs that share long identical segments. The screen,
which `kinship` uses, rejects a pair as soon as a subset of the variants shows that it is far below the threshold.
"""

import time
import warnings
from collections.abc import Callable
from unittest import mock

import msprime
import numpy as np
import xarray as xr
from harness import DESIGNS, argument_parser, family_counts, header, row

import bigfam
from bigfam.options import Relatedness
from bigfam.relatives.kinship import pcrelate

N_SAMPLES, N_VARIANTS = 6000, 40_000
NO_FILTERS = {"maf": 0, "geno": 1, "mind": 1}


def without_ld(**design: object) -> xr.Dataset:
    """Simulate independent variants, by default with 2,500 pairs of first cousins."""
    return bigfam.simulate(
        N_SAMPLES, N_VARIANTS, **{"families": {"cousins": 2500}, "model": "fast", "maf": (0.05, 0.5)} | design
    )


def coalescent() -> xr.Dataset:
    """Simulate LD and allele frequencies with msprime. 2,000 pairs share a haplotype in 18% of the segments."""
    parts, rng = [], np.random.default_rng(0)
    for seed in range(1, 151):
        trees = msprime.sim_ancestry(
            N_SAMPLES, sequence_length=1e4, recombination_rate=1e-8, population_size=1e4, random_seed=seed
        )
        alleles = msprime.sim_mutations(trees, rate=1e-8, model="binary", random_seed=seed).genotype_matrix()
        common = alleles[np.abs(alleles.mean(axis=1) - 0.5) < 0.49].astype(np.int8)
        for _ in range(24):  # reuse each segment with its haplotypes permuted, to save simulation time
            calls, sharing = (
                common[:, rng.permutation(2 * N_SAMPLES)].reshape(-1, N_SAMPLES, 2),
                np.flatnonzero(rng.random(2000) < 0.18),
            )
            calls[:, sharing, 0] = calls[:, sharing + 2000, 0]
            parts.append(calls)
    return bigfam.open_genotypes(
        xr.Dataset({"call_genotype": (("variants", "samples", "ploidy"), np.concatenate(parts))})
    )


def realistic(n_variants: int = 60_000, **design: object) -> xr.Dataset:
    """Simulate the diverse cohort of the other benchmarks, with changes to its design."""
    return bigfam.simulate(
        N_SAMPLES, n_variants, **DESIGNS["diverse"] | {"families": family_counts(N_SAMPLES)} | design
    )


def with_wrong_positions(shuffled: bool, placeholders: bool) -> xr.Dataset:
    """Return the realistic cohort with its contigs and positions shuffled, or all set to the placeholder 0."""
    ds = realistic()
    order = np.random.default_rng(0).permutation(ds.sizes["variants"]) if shuffled else slice(None)
    return ds.assign({name: ds[name][order] * (not placeholders) for name in ("variant_contig", "variant_position")})


def with_dropout() -> xr.Dataset:
    """Return a realistic cohort in which 5% of the heterozygous calls of every second sample are homozygous."""
    ds, rng = realistic(100_000), np.random.default_rng(0)
    calls = ds["call_genotype"].values.copy()
    for variant in calls[:, ::2]:
        is_dropped = (variant.sum(axis=1) == 1) & (rng.random(len(variant)) < 0.05)
        variant[is_dropped] = rng.integers(0, 2, (is_dropped.sum(), 1))
    return ds.assign(call_genotype=(ds["call_genotype"].dims, calls))


def gametes(haplotypes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one recombined haplotype from each parent in `haplotypes`, (parents, 2, variants).

    It switches between the parent's haplotypes 55 times on average, standing for crossovers and chromosome ends.
    """
    result = haplotypes[:, 0].copy()
    for gamete, parent in zip(result, haplotypes, strict=True):
        switches = np.sort(rng.integers(0, len(gamete), rng.poisson(55)))
        for start, stop in np.append(switches, len(gamete))[len(switches) % 2 == 0 :].reshape(-1, 2):
            gamete[start:stop] = parent[1, start:stop]
    return result


def inbred_cohort(pure_lines: bool) -> xr.Dataset:
    """Simulate homozygous lines if `pure_lines`, and otherwise a cohort that contains a population isolate.

    A third of the lines come from crosses and backcrosses of the others. The isolate grows from 200 founders to 1,500
    samples in ten generations.
    """
    ds, rng = realistic(families={}, mixed_parents=0, missing=0, contaminated=0), np.random.default_rng(0)
    calls = ds["call_genotype"].values
    haplotypes_by_sample = np.ascontiguousarray(calls[:, : N_SAMPLES if pure_lines else 200].transpose(1, 2, 0))
    haplotypes_by_sample ^= (haplotypes_by_sample[:, :1] ^ haplotypes_by_sample[:, 1:]) & rng.integers(
        0, 2, haplotypes_by_sample[:, :1].shape, dtype=np.int8
    )  # a random phase
    if pure_lines:
        lines = haplotypes_by_sample[:, 0].copy()
        for first in (4000, 5000):
            lines[first : first + 1000] = gametes(lines[rng.integers([first - 1000, 0], [first, 4000], (1000, 2))], rng)
        calls = lines.T[:, :, None].repeat(2, axis=2)
    else:
        for size in np.geomspace(200, 1500, 10).round().astype(int):
            haplotypes_by_sample = np.stack(
                [
                    gametes(haplotypes_by_sample[rng.integers(0, len(haplotypes_by_sample), size)], rng)
                    for _ in range(2)
                ],
                axis=1,
            )
        calls[:, : len(haplotypes_by_sample)] = haplotypes_by_sample.transpose(2, 0, 1)
    return bigfam.open_genotypes(ds.assign(call_genotype=(ds["call_genotype"].dims, calls)))


def segment_search() -> None:
    """Print the pairs that `relate` loses, compared with --exhaustive."""
    cohorts: dict[str, Callable[[], xr.Dataset]] = {
        "diverse": realistic,
        "1% genotype errors": lambda: realistic(errors=0.01),
        "5% allelic dropout in half of the samples": with_dropout,
        "5% missing calls": lambda: realistic(missing=0.05),
        "20,000 variants": lambda: realistic(20_000),
        "placeholder positions, in order": lambda: with_wrong_positions(False, True),
        "shuffled positions": lambda: with_wrong_positions(True, False),
        "variants without LD": lambda: without_ld(families={"cousins": 600, "sibs2": 300}),
        "an isolate": lambda: inbred_cohort(pure_lines=False),
        "inbred lines": lambda: inbred_cohort(pure_lines=True),
    }
    header("cohort", "route", "pairs by --exhaustive", "lost", "measured just below the threshold")
    for name, make_cohort in cohorts.items():
        ds = make_cohort()
        with mock.patch.object(pcrelate, "measure_sums", wraps=pcrelate.measure_sums) as measure:
            default_result = bigfam.relate(ds, mind=1)
        search = default_result.attrs["search"]
        candidate_pairs = {frozenset(pair) for call in measure.call_args_list for pair in call.args[2].tolist()}
        # If the segment search fell back to the screen, --exhaustive would repeat the same computation.
        exhaustive_result = bigfam.relate(ds, mind=1, exhaustive=True) if search["by"] == "segments" else default_result
        default_pairs, exhaustive_pairs = (
            set(map(frozenset, pairs["pair_sample"].values.tolist())) for pairs in (default_result, exhaustive_result)
        )
        # A pair is lost only if it was never a candidate. A candidate can fall just below the threshold in one run,
        # because the two runs estimate allele frequencies from slightly different samples.
        counts = (
            len(exhaustive_pairs),
            len(exhaustive_pairs - candidate_pairs),
            len(exhaustive_pairs & candidate_pairs - default_pairs),
        )
        row(name, search.get("reason", search["by"]), *counts)


def kinship_screen() -> None:
    """Print the pairs that `kinship` finds, and its speed, compared with --exhaustive."""
    cohorts = {
        "first cousins": without_ld,
        "admixture, F_ST 0.15": lambda: without_ld(fst=0.15, admixed=0.6),
        "30 small populations, F_ST 0.2, rare variants": lambda: without_ld(fst=0.2, n_populations=30, maf=(0, 0.15)),
        "rare variants (MAF below 0.05)": lambda: without_ld(maf=(0, 0.05)),
        "5% allelic dropout in half of the samples": with_dropout,
        "5% missing calls": lambda: without_ld(missing=0.05),
        "coalescent LD (msprime)": coalescent,
    }
    header("cohort", "pairs", "within 0.005 of the threshold", "found by the screen", "speed-up")
    for name, make_cohort in cohorts.items():
        ds, kinship_tables, seconds = make_cohort(), [], []
        for exhaustive in (True, False):
            start = time.perf_counter()
            pairs = bigfam.kinship(ds, exhaustive=exhaustive, **NO_FILTERS)
            seconds.append(time.perf_counter() - start)
            kinship_tables.append(pairs.set_index(["IID1", "IID2"])["KINSHIP"])
        exhaustive_result, screened = kinship_tables
        row(
            name,
            len(exhaustive_result),
            (exhaustive_result < Relatedness.min_kinship + 0.005).sum(),
            exhaustive_result.index.isin(screened.index).sum(),
            f"{seconds[0] / seconds[1]:.1f}",
        )


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--only", choices=["segments", "screen"])
    only = parser.parse_args().only
    warnings.simplefilter("ignore", bigfam.BigfamWarning)
    for name, benchmark in (("segments", segment_search), ("screen", kinship_screen)):
        if only in (None, name):
            benchmark()
