"""Groups beside a random forest, on splits of a labelled panel. Prints Markdown tables."""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.ensemble import RandomForestClassifier
from validate import show

import bigfam

COMPONENTS = 20


def calibration_error(probability: np.ndarray, right: np.ndarray) -> float:
    """Return the mean gap between the stated probability and the share that is right, over ten bins."""
    return np.abs(np.bincount(np.minimum(10 * probability, 9).astype(int), probability - right)).sum() / len(right)


def split(panel: xr.Dataset, reference: np.ndarray) -> tuple[xr.Dataset, xr.Dataset]:
    return bigfam.pca(panel.isel(samples=reference), n_components=COMPONENTS), panel.isel(samples=~reference)


def accuracy(panel: xr.Dataset, labels: pd.DataFrame, splits: list[np.ndarray]) -> None:
    rows = []
    for reference in splits:
        fit, new = split(panel, reference)
        for column, given in labels.items():
            known, truth = given.to_numpy(str)[reference], given.to_numpy(str)[~reference]
            forest = RandomForestClassifier(500, random_state=0).fit(fit["sample_score"].values, known)
            for step in (1, 4):
                found = bigfam.project(fit, new.isel(variants=slice(None, None, step)), labels=known).compute()
                chances, assigned = found["sample_group_probability"].values, found["sample_group"].values
                right = found["group_id"].values[chances.argmax(axis=1)] == truth
                theirs = forest.predict(found["sample_score"].values) == truth
                rows.append(
                    {
                        "labels": f"{column}, 1/{step} of the variants",
                        "right, %": 100 * right.mean(),
                        "by the forest, %": 100 * theirs.mean(),
                        "splits not behind": len(splits) * (right.mean() >= theirs.mean()),
                        "stated, %": 100 * chances.max(axis=1).mean(),
                        "calibration error, %": 100 * calibration_error(chances.max(axis=1), right),
                        "assigned, %": 100 * (assigned != "unassigned").mean(),
                        "of those right, %": 100 * right[assigned != "unassigned"].mean(),
                        "far, %": 100 * found["sample_far_from_groups"].values.mean(),
                    }
                )
    show(f"Means of {len(splits)} splits", pd.DataFrame(rows).groupby("labels").mean().map("{:.2f}".format).T)


def left_out(panel: xr.Dataset, labels: pd.DataFrame, reference: np.ndarray) -> None:
    broadest, rows = labels[labels.nunique().idxmin()].to_numpy(str), {}
    for name in np.unique(broadest):
        fit = split(panel, known := reference & (broadest != name))[0]
        for column, given in labels.items():
            found = bigfam.project(fit, panel.isel(samples=broadest == name), labels=given.to_numpy(str)[known])
            rows.setdefault(column, {})[name] = 100 * (found["sample_group"].values == "unassigned").mean()
    show("Unassigned, %, of those whose whole group is not in the reference", pd.DataFrame(rows).T)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panel", help="genotypes")
    parser.add_argument("table", help="tab-separated, with IID and the columns")
    parser.add_argument("--columns", nargs="+", default=["superpopulation", "population"])
    parser.add_argument("--splits", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bigfam.BigfamWarning)
    panel = bigfam.open_genotypes(options.panel)
    labels = pd.read_csv(options.table, sep="\t", dtype=str).set_index("IID").loc[panel["sample_id"].values]
    rng = np.random.default_rng(100)
    splits = [rng.permutation(len(labels)) < 2 * len(labels) / 3 for _ in range(options.splits)]
    accuracy(panel, labels[options.columns], splits)
    left_out(panel, labels[options.columns], splits[0])


if __name__ == "__main__":
    main()
