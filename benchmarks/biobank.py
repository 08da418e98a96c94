"""500,000 × 100,000 from end to end under --memory 4GB, checked against the simulated truth. Needs 14 GB of disk."""

from pathlib import Path

import numpy as np
import pandas as pd
from harness import arguments, bigfam, cohort, compile_kernels, enter, header, row, stages

from bigfam import open_model, rse, swiss


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--shape", nargs=2, type=int, default=[500_000, 100_000])
    options = parser.parse_args()
    enter(options.folder)
    compile_kernels()
    prefix = cohort(*options.shape)
    whole = bigfam("pca", prefix, "--out", "biobank", "--memory", "4GB", "--labels", f"{prefix}.truth.tsv")
    header(*stages("biobank"), "all", "peak MB")
    row(*stages("biobank").values(), whole, f"{whole.megabytes:.0f}")
    truth, fit = pd.read_csv(f"{prefix}.truth.tsv", sep="\t"), open_model("biobank")
    family, scores, (a, b) = (truth["family"].to_numpy(), fit["sample_score"].values, fit["pair_sample"].values.T)
    sizes, right = np.bincount(family)[1:], np.count_nonzero((family[a] == family[b]) & (family[a] > 0))
    print(f"\n{right:,} of {(sizes * (sizes - 1) // 2).sum():,} true pairs found, and {len(a) - right:,} others.")
    print(f"SWISS {swiss(scores, truth['population'], n_components=10):.5f}")
    print(f"RSE {rse(scores, truth['population'], family > 0, n_components=10):.3f}")
    print(f"{fit.attrs['passes']} passes; a report of {Path('biobank.html').stat().st_size / 1e6:.1f} MB.")
    new = bigfam("project", "biobank", prefix, "--out", "biobank-new", "--memory", "2GB")
    projected = pd.read_csv("biobank-new.eigenvec", sep="\t").iloc[:, 2:].to_numpy()
    worst = min(np.corrcoef(x, y)[0, 1] for x, y in zip(projected.T, scores.T, strict=True))
    print(f"project: {new} s, {new.megabytes:.0f} MB; worst correlation with the fit {worst:.7f}.")


if __name__ == "__main__":
    main()
