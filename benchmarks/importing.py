"""Importing each format, whole and in part, beside plink2; Datasets; and workers. Needs plink2 and bcftools."""

import shutil
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from harness import THREADS, Timing, arguments, bigfam, cohort, enter, header, median_of, row, timed

import bigfam as api

N, P = 20_000, 48_000
EXPORTS = {
    "pgen": ["--make-pgen"],
    "vcf.gz": ["--export", "vcf", "bgz", "id-paste=iid"],
    "bcf": ["--export", "bcf", "id-paste=iid"],
    "bgen": ["--export", "bgen-1.2", "bits=8", "ref-first", "id-paste=iid"],
}


def plink2(*words: object) -> Timing:
    return timed(["plink2", "--threads", THREADS, "--memory", 4000, *words])


def exported(prefix: str, kind: str) -> str:
    if not Path(name := f"{prefix}.{kind}").exists():
        plink2("--bfile", prefix, *EXPORTS[kind], "--out", prefix)
        if kind in ("vcf.gz", "bcf"):
            subprocess.run(["bcftools", "index", name], check=True)
    return name


def peer_input(name: str) -> list[object]:
    if name.endswith(".bgen"):
        return ["--bgen", name, "ref-first", "--sample", name.replace(".bgen", ".sample")]
    return ["--pfile", name.removesuffix(".pgen")] if name.endswith(".pgen") else [f"--{name.split('.')[1]}", name]


def formats() -> None:
    prefix, tiny = cohort(N, P), cohort(100, 2000)
    table = pd.read_csv(f"{prefix}.bim", sep="\t", header=None)
    table[1][::50].to_csv("some.txt", header=False, index=False)
    stretch = table[table[0] == 2][: P // 50]
    region = f"2:{stretch[3].min()}-{stretch[3].max()}"
    header("format", "bigfam, s", "plink2, s", "ratio", "MB", "start-up, s", "2%, s", "share, start-up aside", "as bed")
    for kind in EXPORTS:
        name, repeats = exported(prefix, kind), 5 if kind == "pgen" else 1
        start = bigfam("convert", exported(tiny, kind), "--out", "tiny.zarr", repeats=5)
        some = ["--regions", region] if kind in ("vcf.gz", "bcf") else ["--extract", "some.txt"]
        part = bigfam("convert", name, "--out", "part.zarr", *some, repeats=5)
        whole = bigfam("convert", name, "--out", "whole.zarr", repeats=max(repeats, 3))
        peer = median_of([plink2(*peer_input(name), "--make-bed", "--out", "peer") for _ in range(repeats)])
        share = (part.seconds - start.seconds) / (whole.seconds - start.seconds)
        packed = b"".join(
            path.read_bytes() for path in sorted(Path("whole.zarr/call_packed").glob("*.0"), key=lambda p: int(p.stem))
        )
        same = packed.startswith(Path(f"{prefix}.bed").read_bytes()[3:])
        row(
            kind,
            whole,
            peer,
            f"{peer.seconds / whole.seconds:.2f}",
            f"{whole.megabytes:.0f}",
            start,
            part,
            f"{share:.0%}",
            same,
        )


def many_files() -> None:
    """22 pgen files of 200 samples, with the same calls under other labels."""
    each, names = 910_000, [f"many{contig}" for contig in range(1, 23)]
    if not Path("many.txt").exists():
        plink2("--dummy", 200, each, "--make-pgen", "--out", "dummy")
        for contig, name in enumerate(names, 1):
            for ending in ("pgen", "psam"):
                shutil.copy(f"dummy.{ending}", f"{name}.{ending}")
            lines = (f"{contig}\t{100 * at + 1}\trs{contig}_{at}\tA\tC\n" for at in range(each))
            Path(f"{name}.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(lines))
        Path("many.txt").write_text("".join(f"rs{at // each + 1}_{at % each}\n" for at in range(0, 20_000_000, 200)))
    shutil.rmtree("many.work", ignore_errors=True)
    took = bigfam("pca", *names, "--extract", "many.txt", "--memory", "1GB", "--work-dir", "many.work", "--out", "many")
    calls, written = (sum(path.stat().st_size for path in Path("many.work").rglob(own)) for own in ("*.calls", "*.*"))
    header("pca --extract of 100,000", "s", "peak MB", "MB of calls written", "of all that is written")
    row(
        f"22 files, {22 * each:,} variants", took, f"{took.megabytes:.0f}", f"{calls / 1e6:.1f}", f"{written / 1e6:.1f}"
    )


def seconds(job: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def datasets() -> None:
    """The fit is the cheapest there is, so that the cost of reading shows."""
    import xarray as xr
    from bio2zarr import plink

    def fit(genotypes: object, repeats: int = 3) -> float:
        return seconds(
            lambda: api.pca(genotypes, n_components=2, relatives="none", prune=False, threads=THREADS), repeats
        )

    prefix, rng = cohort(N, P), np.random.default_rng(0)
    ds = api.open_genotypes(prefix)
    whole = fit(ds)
    header("Dataset", "pca, s", "times the whole one")
    row("whole", f"{whole:.2f}", 1)
    for name, which in {
        "90% of the variants and of the samples": {"variants": rng.random(P) < 0.9, "samples": rng.random(N) < 0.9},
        "all the samples, shuffled": {"samples": rng.permutation(N)},
    }.items():
        row(name, f"{(own := fit(ds.isel(which))):.2f}", f"{own / whole:.2f}")
    if not Path(store := f"{prefix}.vcz").exists():
        plink.convert(prefix, store, worker_processes=THREADS)
    stored = xr.open_zarr(store, consolidated=False, mask_and_scale=False, concat_characters=False)

    def decompress(*names: str) -> float:
        blocks = [block for name in names for block in stored[name].data.to_delayed().ravel()]
        return seconds(lambda: dask.compute(*map(dask.delayed(len), blocks), num_workers=THREADS), 1)

    labels = ["sample_id", *(f"variant_{name}" for name in ("contig", "position", "id", "allele"))]
    rounds = [(fit(stored, 1), fit(ds, 1), decompress("call_genotype"), decompress(*labels)) for _ in range(5)]
    own, whole, calls, rest = np.median(rounds, axis=0)
    print(f"\nbio2zarr's store: {own:.2f} s, of which the fit is {whole:.2f}.")
    print(f"Dask decompresses its calls in {calls:.2f} s and its labels in {rest:.2f}.")
    print(f"Packing takes {(own - whole) / (calls + rest):.2f} times both, and {(own - whole) / calls:.2f} the calls.")


def workers() -> None:
    from distributed import Client, LocalCluster

    name, tiny = exported(cohort(N, P), "vcf.gz"), exported(cohort(100, 2000), "vcf.gz")
    header("workers", "convert vcf.gz, s")
    for count in (1, 2):
        settings = {"threads_per_worker": 1, "processes": True, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=count, **settings) as cluster, Client(cluster):
            seconds(lambda: api.convert(tiny, "tiny.zarr"))  # the workers' imports
            row(count, f"{seconds(lambda: api.convert(name, 'whole.zarr')):.2f}")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (formats, many_files, datasets, workers)}
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=jobs, default=list(jobs))
    options = parser.parse_args()
    enter(options.folder)
    for job in options.only:
        jobs[job]()
