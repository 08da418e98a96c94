"""Reproduce the figures of Zhou, Marron and Wright, and save the numbers behind them.

The cystic fibrosis cohort is not public. A simulated cohort of its shape stands in for it:
2,546 singletons, 417 pairs, 20 triples, one quartet and 21,205 variants.
"""

import argparse
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import bigfam
from bigfam.report.clouds import COLOURS
from bigfam.report.export import SETTINGS, draw
from bigfam.report.figures import scree_curves

METHODS = ["naive", "sp", "pcair", "fw", "ms", "cpw", "fa"]
# The simulations are already thinned, and their families are known.
KNOWN: dict[str, Any] = {"relatives": "fid", "prune": False}
STAND_IN = {"sibs2": 417, "sibs3": 20, "sibs4": 1}


def canvas(rows: int, columns: int, width: float, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def gaussian(out: Path, scale: int) -> None:
    """Three strata and pairs correlated 0.5: half the samples in pairs, then a fifth, all in one stratum."""
    figure, grid = canvas(2, len(METHODS), 15, 4.8)
    n, rows = 600 // scale, []
    for panels, (name, pairs) in zip(grid, (("balanced", n // 4), ("unbalanced", n // 10)), strict=True):
        design = {"families": {"sibs2": pairs}, "unbalanced": name == "unbalanced"}
        ds = bigfam.simulate_gaussian(n, 10_000 // scale, separation=0.1 * scale**0.5, **design)
        population = ds["sample_true_population"].values
        colours = np.array(COLOURS)[np.unique(population, return_inverse=True)[1]]
        for axes, method in zip(panels, METHODS, strict=True):
            fit = bigfam.pca(ds, n_components=2, method=method, **KNOWN)
            scores, related = fit["sample_score"].values, np.isin(fit["sample_role"], ["family", "related"])
            axes.scatter(*scores[~related].T, 5, colours[~related], linewidths=0)
            axes.scatter(*scores[related].T, 9, "black", marker="+", linewidths=0.5)
            axes.set(title=method, xticks=[], yticks=[], ylabel=name * (method == METHODS[0]))
            length = np.linalg.norm(scores, axis=1)
            same = np.isin(population, population[related])
            rows.append((name, method, length[related].mean() / length[~related & same].mean()))
    figure.suptitle("Gaussian simulations, scores 1 and 2. Crosses: family members (for pcair, its related set)")
    figure.savefig(out / "gaussian.png", dpi=80)
    save(pd.DataFrame(rows, columns=["design", "method", "relatives_reach"]), out / "gaussian.tsv")


def save(table: pd.DataFrame, path: Path) -> None:
    table.to_csv(path, sep="\t", index=False, float_format="%.4g")


def criteria(n: int, share: float, unbalanced: bool, p: int, seed: int) -> list[dict[str, Any]]:
    ds = bigfam.simulate(n, p, families={"sibs3": round(n * share / 3)}, unbalanced=unbalanced, seed=seed)
    population, rows = ds["sample_true_population"].values, []
    with tempfile.TemporaryDirectory() as folder:
        bigfam.covariance(ds, f"{folder}/m.zarr", kinship=False, prune=False)
        for method in METHODS:
            # pcair runs as GENESIS would: on the genotypes, with KING.
            source, options = (ds, {"prune": False}) if method == "pcair" else (f"{folder}/m.zarr", KNOWN)
            fit = bigfam.pca(source, n_components=5, method=method, **options)
            scores, related = fit["sample_score"].values, np.isin(fit["sample_role"], ["family", "related"])
            row = {"n": n, "share": share, "method": method}
            for k, suffix in ((5, ""), (4, "_of_four")):
                row[f"swiss{suffix}"] = bigfam.swiss(scores, population, n_components=k)
                row[f"rse{suffix}"] = bigfam.rse(scores, population, related, n_components=k)
            rows.append(row)
    return rows


def heatmaps(out: Path, name: str, cells: list[tuple[int, float]], p: int, seeds: int) -> None:
    runs = [row for cell in cells for seed in range(seeds) for row in criteria(*cell, name == "unbalanced", p, seed)]
    table = pd.DataFrame(runs).groupby(["n", "share", "method"], sort=False).mean().reset_index()
    save(table, out / f"{name}.tsv")
    figure, (panels,) = canvas(1, 3, 14, 1.3 + 0.36 * len(cells))
    titles = {"swiss": "SWISS, five scores", "swiss_of_four": "SWISS, four scores", "rse": "RSE, five scores"}
    for axes, (column, title) in zip(panels, titles.items(), strict=True):
        values = table.pivot(index=["n", "share"], columns="method", values=column)[METHODS]
        badness = np.abs(np.log(values)) if column == "rse" else np.log(values)
        axes.imshow(badness, cmap="Blues", aspect="auto", alpha=0.6)
        for (row, at), value in np.ndenumerate(values):
            axes.text(at, row, f"{value:.{2 if column == 'rse' else 3}f}", ha="center", va="center")
        axes.set_xticks(range(len(METHODS)), METHODS)
        axes.set_yticks(range(len(values)), [f"n {n}, {share:.0%}" for n, share in values.index])
        axes.set_title(f"{title} ({name}; paler is better)")
    figure.savefig(out / f"{name}.png", dpi=80)


def cross_correlations(out: Path, ds: xr.Dataset) -> None:
    related, rows = ds["sample_true_family"].values > 0, []

    def across(values: np.ndarray) -> np.ndarray:
        z = (values - values.mean(axis=0)) / values.std(axis=0)
        return (z[:, ~related].T @ z[:, related] / len(z)).ravel()

    g = ds["call_genotype"].sum("ploidy", dtype=np.int8).values.astype(np.float32)
    before = across((g - g.mean(axis=1, keepdims=True)) / g.std(axis=1, keepdims=True))
    figure, (panels,) = canvas(1, 2, 8, 4)
    for axes, method in zip(panels, ("fw", "cpw"), strict=True):
        with tempfile.TemporaryDirectory() as folder:
            whitened = bigfam.whiten(ds, f"{folder}/y.zarr", method=method, **KNOWN)
            after = across(whitened["call_whitened"].values)
        axes.hist2d(before, after, 200, cmap="viridis", norm="log")
        axes.set(title=method, xlabel="Singleton with family member, before", ylabel="After")
        rows.append((method, np.std(after - before), np.abs(after - before).max(), whitened.attrs["whitening_error"]))
    figure.savefig(out / "cross-correlations.png", dpi=80)
    save(
        pd.DataFrame(rows, columns=["method", "sd_of_change", "largest_change", "error"]),
        out / "cross-correlations.tsv",
    )


def instability(out: Path, ds: xr.Dataset) -> None:
    found = bigfam.compare(ds, n_components=6, labels=ds["sample_true_population"], **KNOWN).loc[METHODS]
    table = pd.DataFrame(np.stack(found["instability_by_component"]), found.index, [f"PC{at}" for at in range(1, 7)])
    save(table.join(found[["family_share", "swiss", "rse"]]).reset_index(), out / "instability.tsv")
    figure, ((axes,),) = canvas(1, 1, 6.5, 4)
    for (method, values), colour, marker in zip(table.iterrows(), COLOURS, "osv^D+x", strict=False):
        axes.semilogy(values, color=colour, marker=marker, label=method)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="y", which="minor", labelleft=False)
    axes.set(ylabel="Instability index", title="Simulated stand-in for the cystic fibrosis cohort")
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(out / "instability.png", dpi=80)


def scree(out: Path, ds: xr.Dataset, normal: xr.Dataset) -> None:
    figure, grid = canvas(2, 2, 10, 7)
    panels = {
        "A: naive": (ds, "naive"),
        "B: naive, Gaussian": (normal, "naive"),
        "C: ms": (ds, "ms"),
        "D: fa": (ds, "fa"),
    }
    rows = []
    for axes, (title, (cohort, method)) in zip(grid.ravel(), panels.items(), strict=True):
        found = bigfam.individual_scree(cohort, method=method, **KNOWN)
        curves, sizes = found["sample_scree"].values, found["sample_family_size"].values
        shown = np.concatenate([np.flatnonzero(sizes == size)[:60] for size in (1, 2, 3, 4)])
        draw(axes, scree_curves(title, found["scree_component"].values, curves[shown], sizes[shown]), title[0] == "B")
        for size in (2, 3, 4):
            gap = curves[sizes == size].mean(axis=0) - curves[sizes == 1].mean(axis=0)
            rows.append((title, size, gap[0], gap[len(gap) // 2], gap[-1]))
    figure.savefig(out / "scree.png", dpi=80)
    save(pd.DataFrame(rows, columns=["panel", "family_size", "gap_first", "gap_middle", "gap_last"]), out / "scree.tsv")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/figures"))
    parser.add_argument("--small", action="store_true", help="a quick version, at about a tenth of the size")
    parser.add_argument("--seeds", type=int, default=1, help="simulations for each cell of the heatmaps")
    options = parser.parse_args()
    out, scale = options.out, 10 if options.small else 1
    out.mkdir(parents=True, exist_ok=True)
    matplotlib.rcParams.update(SETTINGS)
    warnings.simplefilter("ignore", bigfam.BigfamWarning)  # the weaker methods are meant to go wrong
    gaussian(out, 4 if options.small else 1)
    sizes, shares, p = ([150], [0.5], 6000) if options.small else ([500, 1000, 2000], [0.2, 0.5, 0.8], 20_000)
    heatmaps(out, "balanced", [(n, share) for n in sizes for share in shares], p, options.seeds)
    heatmaps(out, "unbalanced", [(n, 0.2) for n in sizes], p, options.seeds)
    shape, families = ((3444 // scale, 21_205 // scale), {kind: -(-count // scale) for kind, count in STAND_IN.items()})
    # Seven weak strata give six real scores, as the paper's cohort has, low enough for a quartet to compete.
    stand_in = bigfam.simulate(*shape, n_populations=7, fst=0.0015 * scale, families=families)
    cross_correlations(out, stand_in)
    instability(out, stand_in)
    scree(out, stand_in, bigfam.simulate_gaussian(*shape, families=families))


if __name__ == "__main__":
    main()
