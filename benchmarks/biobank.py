"""A biobank from end to end under --memory 4GB, checked against the simulated truth. Needs 14 GB of disk."""

import shlex
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import (
    DESIGNS,
    THREADS,
    accuracy,
    arguments,
    bigfam,
    cohort,
    compile_kernels,
    enter,
    header,
    row,
    stages,
    timed,
)

from bigfam import open_model


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--shape", nargs=2, type=int, default=[500_000, 100_000])
    parser.add_argument("--kind", choices=DESIGNS, default="diverse")
    parser.add_argument("--earlier", help="the command of an earlier release, to time beside this one")
    options = parser.parse_args()
    enter(options.folder)
    compile_kernels()
    prefix = cohort(*options.shape, options.kind)
    whole = bigfam("pca", prefix, "--out", "biobank", "--memory", "4GB")
    header(*stages("biobank"), "all", "peak MB")
    row(*stages("biobank").values(), whole, f"{whole.megabytes:.0f}")
    truth, fit = pd.read_csv(f"{prefix}.truth.tsv", sep="\t"), open_model("biobank")
    named = truth.filter(like="share_")  # another simulator's truth may have nothing but the shares
    scores, shares = fit["sample_score"].values, (truth.select_dtypes(float) if named.empty else named).to_numpy()
    design = np.column_stack([np.ones(len(scores)), scores[:, :2]])
    explained = 1 - np.linalg.lstsq(design, shares)[1] / len(shares) / shares.var(axis=0)
    print(f"\n{accuracy(prefix, 'biobank.relatives.tsv')}; {fit.attrs['search']}.")
    print(f"R² of each continent's share on two components: {explained.round(4)}.")
    print(f"Recommended: {fit.attrs['recommended']}, after {fit.attrs['refit']}.")
    print(f"{fit.attrs['passes']} passes; a report of {Path('biobank.html').stat().st_size / 1e6:.1f} MB.")
    new = bigfam("project", "biobank", prefix, "--out", "biobank-new", "--memory", "2GB")
    print(f"project: {new} s, {new.megabytes:.0f} MB.", flush=True)
    if options.earlier:
        earlier = [*shlex.split(options.earlier), "pca", "--threads", THREADS, "--out", "earlier"]
        timed([*earlier, cohort(6000, 40_000)])  # its kernels
        start = time.perf_counter()
        try:
            before = timed([*earlier, prefix, "--memory", "4GB"])
        except SystemExit as failure:
            print(f"The earlier release gives up after {time.perf_counter() - start:.0f} s:")
            print(*str(failure).strip().splitlines()[-2:], sep="\n")
            return
        print(
            f"The earlier release: {before} s, {before.seconds / whole.seconds:.2f} times as long; {stages('earlier')}."
        )
        print(f"It has {accuracy(prefix, 'earlier.relatives.tsv')}.")


if __name__ == "__main__":
    main()
