"""The measurements of docs/validation.md that go beyond the paper's figures. Prints Markdown tables."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import msprime
import numpy as np
import pandas as pd
import xarray as xr

import bigfam

KNOWN: dict[str, Any] = {"relatives": "fid", "prune": False}


def show(title: str, table: pd.DataFrame) -> None:
    cells = table.reset_index().map(lambda value: f"{value:.3g}" if isinstance(value, float) else str(value))
    rows = [list(map(str, cells.columns)), ["---"] * cells.shape[1], *cells.to_numpy().tolist()]
    print(f"\n{title}\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in rows), flush=True)


def small_table() -> None:
    for model in ("paper", "ranked"):
        tables = []
        for seed in range(3):
            ds = bigfam.simulate(499, 20_000, families={"sibs3": 83}, model=model, seed=seed)
            tables.append(bigfam.compare(ds, labels=ds["sample_true_population"], n_components=4, prune=False))
        show(f"250 singletons and 83 sibships of 3, model {model}", (sum(t[["swiss", "rse"]] for t in tables) / 3).T)


def pcair_by_family() -> None:
    """RSE of pcair with the other methods' two sets, and with its relatives corrected."""
    rows = []
    for seed in range(3):
        ds = bigfam.simulate(499, 20_000, families={"sibs3": 83}, seed=seed)
        plain, corrected = (
            bigfam.pca(ds, n_components=4, method="pcair", correct_relatives=c, prune=False) for c in (False, True)
        )
        labels, projected = ds["sample_true_population"], plain["sample_role"].values == "related"
        lengths = [np.linalg.norm(fit["sample_score"].values, axis=1) for fit in (plain, corrected)]
        rse = bigfam.rse(plain["sample_score"], labels, ds["sample_true_family"] > 0, n_components=4)
        rows.append([rse, *(length[projected].mean() / length[~projected].mean() for length in lengths)])
    show("pcair on the same cohorts", pd.DataFrame(rows, columns=["rse by family", "reach", "corrected"]).agg(["mean"]))


def large() -> None:
    for fst in (0.01, 0.0002):
        ds = bigfam.simulate(50_000, 20_000, families={"sibs3": 5000}, fst=fst, model="fast")
        table = bigfam.compare(ds, labels=ds["sample_true_population"], n_components=4, **KNOWN)
        show(f"50,000 samples, 30% in sibships, F_ST {fst}", table[["swiss", "rse"]].dropna().T)


def shrinkage() -> None:
    rows = {}
    for name, families in (("unrelated", {}), ("30% in sibships", {"sibs3": 100})):
        ds = bigfam.simulate(3000, 20_000, fst=0.002, families=families)
        out = np.isin(np.arange(3000), np.flatnonzero(ds["sample_true_family"] == 0)[:2000])
        fit, new = bigfam.pca(ds.isel(samples=~out), n_components=4), ds.isel(samples=out)
        labels = ds["sample_true_population"].values
        fitted = pd.DataFrame(fit["sample_score"].values).groupby(labels[~out]).mean()
        ways = {
            "plain": (new, False),
            "corrected": (new, True),
            "corrected, half the variants": (new.isel(variants=slice(0, None, 2)), True),
        }
        rows[name] = {}
        for way, (samples, correction) in ways.items():
            scores = bigfam.project(fit, samples, correction=correction)["sample_score"].values
            reach = (pd.DataFrame(scores).groupby(labels[out]).mean() * fitted).sum(axis=1) / (fitted**2).sum(axis=1)
            rows[name][way] = f"{reach.min():.2f} to {reach.max():.2f}"
    show("How far held-out population centres get", pd.DataFrame(rows).T)


def _coalescent(seed: int) -> xr.Dataset:
    parts, positions = [], []
    for contig in range(20):
        own = 100 * seed + contig + 1
        trees = msprime.sim_ancestry(
            300, sequence_length=1e6, recombination_rate=1e-8, population_size=1e4, random_seed=own
        )
        trees = msprime.sim_mutations(trees, rate=5e-9, model="binary", random_seed=own)
        parts.append(trees.genotype_matrix().astype(np.int8).reshape(-1, 300, 2))
        positions.append(trees.sites_position.astype(int) + contig * 10**7)
    calls = (("variants", "samples", "ploidy"), np.concatenate(parts))
    return xr.Dataset({"call_genotype": calls, "variant_position": ("variants", np.concatenate(positions))})


def false_positives(repeats: int = 200) -> None:
    designs = {
        "unrelated": {},
        "half in sibships": {"sibs2": 30, "sibs3": 30},
        "pedigrees and twins": {"pedigree": 8, "twins": 5, "trio": 20},
        "a quarter in sibships of twelve": {"sibs12": 6},
    }
    fits = {
        "fa": {"solver": "exact"},
        "fa, randomized": {"solver": "randomized"},
        "ms": {"method": "ms"},
    }
    counts = pd.DataFrame(0, list(designs), list(fits))
    for name, families in designs.items():
        for seed in range(repeats):
            ds = bigfam.simulate(
                300, 3000, n_populations=1, families=families, maf=(0.02, 0.5), model="fast", seed=seed
            )
            for way, options in fits.items():
                counts.loc[name, way] += bigfam.pca(ds, n_components=1, threads=1, **KNOWN, **options).attrs[
                    "n_above_noise"
                ]
    show(f"Unstructured cohorts of 300 × 3,000, of {repeats}, with a component above the noise", counts)
    found = sum(
        bigfam.pca(_coalescent(seed), n_components=1, relatives="none").attrs["n_above_noise"] for seed in range(20)
    )
    print(f"\nWith coalescent LD, pruned: {found} of 20.")
    cohorts = (
        bigfam.simulate(5000, 5000, n_populations=1, families={"sibs3": 500}, model="fast", seed=s) for s in range(30)
    )
    found = sum(bigfam.pca(ds, n_components=1, **KNOWN).attrs["n_above_noise"] for ds in cohorts)
    print(f"At 5,000 × 5,000, randomized: {found} of 30.")


def real(beds: list[Path]) -> None:
    for bed in beds:
        table = bigfam.compare(bed, labels=bed.with_name("samples.tsv"), n_components=10, prune=False)
        show(f"{bed.stem}, ten components", table[["r_squared", "family_share", "rse", "instability"]].T)


def main() -> None:
    parts = {part.__name__: part for part in (small_table, pcair_by_family, shrinkage, false_positives, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=parts, default=list(parts))
    parser.add_argument(
        "--real", nargs="*", type=Path, default=[], help="bed files, each beside a samples.tsv with a POP column"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", bigfam.BigfamWarning)
    real(options.real)
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()
