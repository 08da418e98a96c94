"""Recommended components and mixtures, on cohorts with PREFIX.truth.tsv: IID, shares of ancestry, and `population`."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from validate import show

import bigfam

WAYS: dict[str, dict[str, Any]] = {
    "default": {},
    "--no-refit": {"refit": False},
    "--no-refit --prune-kb 10000 --prune-r2 0.05": {"refit": False, "prune_kb": 10_000, "prune_r2": 0.05},
}


def explained(scores: np.ndarray, truth: pd.DataFrame) -> np.ndarray:
    design = pd.get_dummies(truth).to_numpy(float)
    return 1 - (scores - design @ np.linalg.lstsq(design, scores)[0]).var(axis=0) / scores.var(axis=0)


def mixture_error(prefix: str, fit: Any, truth: pd.DataFrame) -> str:
    """Every fourth sample of an unadmixed population is labelled, by the share that is largest in that population."""
    shares = truth.select_dtypes(float)
    means = shares.groupby(truth["population"]).mean()
    labels = truth["population"].map(means.idxmax(axis=1)[means.max(axis=1) > 0.9]).dropna()[::4]
    found = bigfam.project(fit, f"{prefix}.bed", labels=labels, mixture=True)
    squares = (found["sample_mixture"].values - shares[found["group_id"].values].to_numpy()) ** 2
    return f"{squares.mean() ** 0.5:.4f}, and {squares[shares.max(axis=1) < 0.95].mean() ** 0.5:.4f} in the admixed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="+")
    warnings.simplefilter("ignore", bigfam.BigfamWarning)
    for prefix in parser.parse_args().prefixes:
        truth, rows = pd.read_csv(f"{prefix}.truth.tsv", sep="\t", index_col="IID"), {}
        relatives = bigfam.relate(f"{prefix}.bed")
        for way, options in WAYS.items():
            fit = bigfam.pca(f"{prefix}.bed", relatives=relatives, **options)
            real, shared = explained(fit["sample_score"].values, truth), fit["component_genome_wide"].values
            used = np.isin(np.arange(len(real)) + 1, fit.attrs["recommended"])
            rows[way] = {
                "R² of the recommended": " ".join(f"{value:.2f}" for value in real[used]),
                "most of the rest": real[~used].max(initial=0),
                "largest error of genome-wide": np.abs(shared - real).max(),
                "regions dropped": " ".join(
                    "{contig}:{start}-{end}".format(**r) for r in fit.attrs["refit"]["regions"]
                ),
                "passes": fit.attrs["passes"],
                "mixture error": "" if options else mixture_error(prefix, fit, truth),
            }
        show(Path(prefix).name, pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
