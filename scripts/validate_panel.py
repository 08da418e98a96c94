"""Measure the accuracy of the panel 1000g on held-out samples, and print a Markdown table.

The panel is built again from a random two thirds of the samples, on the splits of validate_groups.py, and the others
are projected: with all of their sites, and with a random half and fifth. FOLDER is as for build_panel.py.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from build_panel import build_panel, read_sites
from validate import print_table

import bigfam
from bigfam.io.stores.model import write_model

SHARES_OF_SITES = {"all sites": 1, "a half": 0.5, "a fifth": 0.2}


def outcomes(projection: xr.Dataset, truth: pd.DataFrame) -> dict[str, float]:
    """Return how often each level's group is right, and what the samples are assigned to."""
    group, population, continent = projection["sample_group"].values, truth["population"], truth["superpopulation"]
    has_population = np.isin(group, projection["group_id"].values)
    has_continent_only = np.isin(group, projection["broad_group_id"].values)
    return {
        "the most probable continent is right": (projection["sample_broad_group"].values == continent).mean(),
        "the most probable population is right": (projection["sample_fine_group"].values == population).mean(),
        "mean probability given to that population": projection["sample_group_probability"].max("groups").mean().item(),
        "assigned to a population": has_population.mean(),
        "right, of those": (group == population)[has_population].mean(),
        "assigned to a continent only": has_continent_only.mean(),
        "right, of these": (group == continent)[has_continent_only].mean(),
        "unassigned": (group == "unassigned").mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--splits", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bigfam.BigfamWarning)
    ds, grch38_positions = read_sites(options.folder)
    samples = pd.read_csv(options.folder / "samples.tsv", sep="\t", dtype=str).set_index("IID")
    rng, rows = np.random.default_rng(100), []
    splits = [rng.permutation(len(samples)) < 2 * len(samples) / 3 for _ in range(options.splits)]
    for is_reference in splits:
        with tempfile.TemporaryDirectory() as folder:
            write_model(Path(folder), build_panel(ds.isel(samples=is_reference), grch38_positions, samples))
            for name, share in SHARES_OF_SITES.items():
                held_out = ds.isel(samples=~is_reference, variants=rng.random(ds.sizes["variants"]) < share)
                projection = bigfam.project(folder, held_out).compute()
                rows.append({"sites": name} | outcomes(projection, samples.loc[held_out["sample_id"].values]))
    means = 100 * pd.DataFrame(rows).groupby("sites", sort=False).mean()
    print_table(f"Percentages, as means of {len(splits)} splits", means.map("{:.2f}".format).T)


if __name__ == "__main__":
    main()
