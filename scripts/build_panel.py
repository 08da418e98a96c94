"""Build 1000g, the reference panel that comes with bigfam, from the 1000 Genomes Project's calls at peddy's sites.

FOLDER must hold kg2504.bed, .bim and .fam on GRCh37; samples.tsv with the columns IID, population and superpopulation;
and sites_grch38.tsv, whose two columns give each site as contig:position:REF:ALT on GRCh37 and on GRCh38.

The panel is an ordinary model from `bigfam.pca`, with the sites' GRCh38 positions, the samples' populations and a
trained classifier added. It holds no genotypes.
"""

import argparse
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bigfam
from bigfam.data.assignment import Labels
from bigfam.data.model import Model
from bigfam.data.summary import PanelSummary
from bigfam.groups.reference import train_reference
from bigfam.io.results.fit_dataset import model_of
from bigfam.io.stores.model import HUMAN_PANEL, panel_path, write_model
from bigfam.options import Grouping
from bigfam.utils.progress import Monitor

# Enough to separate the populations within continents, as in docs/validation.md.
N_COMPONENTS = 20
CREDIT = (
    "The panel 1000g is derived from phase 3 of the 1000 Genomes Project (Nature 526, 68-74, 2015), with the project's "
    "own population labels, at the sites chosen for peddy (Pedersen and Quinlan 2017; MIT licence)."
)
# The arrays of a fit that the panel leaves out: what the input states about the samples, and the scree curves.
LEFT_OUT = ("sample_family_id", "sample_paternal", "sample_maternal", "sample_sex", "scree_")


def read_sites(folder: Path) -> tuple[xr.Dataset, pd.Series]:
    """Return the genotypes at the sites that are the same on both builds, and their GRCh38 positions by ID.

    The others, 1% of all, have another reference allele or strand on GRCh38, or share their position there. Most lie in
    segmental duplications. A file that omits its 0/0 calls can be read only where the reference allele is certain.
    """
    sites = pd.read_csv(folder / "sites_grch38.tsv", sep="\t", dtype=str)
    grch37, grch38 = (sites[column].str.split(":", expand=True) for column in sites.columns)
    is_same = (grch37[[0, 2, 3]] == grch38[[0, 2, 3]]).all(axis=1) & ~grch38.duplicated([0, 1], keep=False)
    positions = pd.Series(grch38[1].astype(np.int64).values, index=sites["ID"])[is_same.values]
    ds = bigfam.open_genotypes(folder / "kg2504.bed")
    return ds.isel(variants=np.isin(ds["variant_id"].values, positions.index)), positions


def build_panel(ds: xr.Dataset, grch38_positions: pd.Series, samples: pd.DataFrame) -> Model:
    """Fit the panel to some genotypes. `samples` has the columns population and superpopulation, by ID."""
    model = model_of(bigfam.pca(ds, n_components=N_COMPONENTS, solver="exact"))
    populations = samples.loc[model["sample_id"], "population"].to_numpy(dtype=object)
    labels = Labels(populations, dict(zip(samples["population"], samples["superpopulation"], strict=True)))
    classifier = train_reference(model, labels, Grouping(), Monitor())[0].trained()
    arrays = {name: array for name, array in model.arrays.items() if not name.startswith(LEFT_OUT)}
    arrays["sample_label"] = (("samples",), populations)
    arrays["variant_position_grch38"] = (("variants",), grch38_positions[model["variant_id"]].to_numpy())
    panel = PanelSummary(name=HUMAN_PANEL, credit=CREDIT, builds=["GRCh37", "GRCh38"], classifier=classifier)
    return Model(arrays, replace(model.summary, input=HUMAN_PANEL, panel=panel, warnings=()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bigfam.BigfamWarning)
    samples = pd.read_csv(options.folder / "samples.tsv", sep="\t", dtype=str).set_index("IID")
    panel, path = build_panel(*read_sites(options.folder), samples), panel_path(HUMAN_PANEL)
    write_model(new_path := path.with_suffix(".new"), panel)
    shutil.rmtree(path, ignore_errors=True)
    new_path.rename(path)
    n_bytes = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    print(f"{path}: {panel.summary.n_variants:,} sites, {n_bytes / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
