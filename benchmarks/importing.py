"""Time the reading of each genotype format, whole and in part, and compare it with plink2.

It also times many files at once, xarray Datasets as input, and conversion on a cluster. It needs plink2 and bcftools.
"""

import shutil
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from harness import (
    THREADS,
    Timing,
    argument_parser,
    enter_folder,
    header,
    median_of,
    row,
    simulated_cohort,
    time_bigfam,
    time_process,
)

import bigfam as api

N_SAMPLES, N_VARIANTS = 20_000, 48_000
BIOBANK_SHAPE = 150_000, 100_000
PLINK2_EXPORT_FLAGS = {
    "pgen": ["--make-pgen"],
    "vcf.gz": ["--export", "vcf", "bgz", "id-paste=iid"],
    "bcf": ["--export", "bcf", "id-paste=iid"],
    "bgen": ["--export", "bgen-1.2", "bits=8", "ref-first", "id-paste=iid"],
}


def plink2(*words: object) -> Timing:
    """Time plink2 with these arguments."""
    return time_process(["plink2", "--threads", THREADS, "--memory", 4000, *words])


def exported(prefix: str, kind: str) -> str:
    """Return the name of a copy of a bed file in the format `kind`, which plink2 writes if it does not exist."""
    if not Path(name := f"{prefix}.{kind}").exists():
        plink2("--bfile", prefix, *PLINK2_EXPORT_FLAGS[kind], "--out", prefix)
        if kind in ("vcf.gz", "bcf"):
            subprocess.run(["bcftools", "index", name], check=True)
    return name


def plink2_input_flags(name: str) -> list[object]:
    """Return the flags with which plink2 reads the file `name`."""
    if name.endswith(".bgen"):
        return ["--bgen", name, "ref-first", "--sample", name.replace(".bgen", ".sample")]
    return ["--pfile", name.removesuffix(".pgen")] if name.endswith(".pgen") else [f"--{name.split('.')[1]}", name]


def formats() -> None:
    """Time `bigfam convert` on each format, for all variants and for 2% of them, and check the calls against the bed.

    The start-up time is that of converting a tiny file. It is subtracted before the two times are compared.
    """
    prefix, tiny = simulated_cohort(N_SAMPLES, N_VARIANTS), simulated_cohort(100, 2000)
    bim = pd.read_csv(f"{prefix}.bim", sep="\t", header=None)
    bim[1][::50].to_csv("some.txt", header=False, index=False)
    region_variants = bim[bim[0] == 2][: N_VARIANTS // 50]
    region = f"2:{region_variants[3].min()}-{region_variants[3].max()}"
    header("format", "bigfam, s", "plink2, s", "ratio", "MB", "start-up, s", "2%, s", "share, start-up aside", "as bed")
    for kind in PLINK2_EXPORT_FLAGS:
        name, repeats = exported(prefix, kind), 5 if kind == "pgen" else 1
        startup = time_bigfam("convert", exported(tiny, kind), "--out", "tiny.zarr", repeats=5)
        subset_flags = ["--regions", region] if kind in ("vcf.gz", "bcf") else ["--extract", "some.txt"]
        subset_timing = time_bigfam("convert", name, "--out", "part.zarr", *subset_flags, repeats=5)
        whole_timing = time_bigfam("convert", name, "--out", "whole.zarr", repeats=max(repeats, 3))
        plink2_timing = median_of(
            [plink2(*plink2_input_flags(name), "--make-bed", "--out", "peer") for _ in range(repeats)]
        )
        subset_fraction = (subset_timing.seconds - startup.seconds) / (whole_timing.seconds - startup.seconds)
        packed = b"".join(
            path.read_bytes() for path in sorted(Path("whole.zarr/call_packed").glob("*.0"), key=lambda p: int(p.stem))
        )
        equals_bed = packed.startswith(Path(f"{prefix}.bed").read_bytes()[3:])
        row(
            kind,
            whole_timing,
            plink2_timing,
            f"{plink2_timing.seconds / whole_timing.seconds:.2f}",
            f"{whole_timing.megabytes:.0f}",
            startup,
            subset_timing,
            f"{subset_fraction:.0%}",
            equals_bed,
        )


def large_pgen() -> None:
    """Time `bigfam convert` on the pgen file of a biobank, for which the start-up is a small part of the time."""
    name = exported(simulated_cohort(*BIOBANK_SHAPE), "pgen")
    timing = time_bigfam("convert", name, "--out", "whole.zarr", repeats=3)
    plink2_timing = median_of([plink2(*plink2_input_flags(name), "--make-bed", "--out", "peer") for _ in range(3)])
    header("pgen", "bigfam, s", "plink2, s", "ratio", "MB")
    ratio = plink2_timing.seconds / timing.seconds
    row("{:,} × {:,}".format(*BIOBANK_SHAPE), timing, plink2_timing, f"{ratio:.2f}", f"{timing.megabytes:.0f}")


def many_files() -> None:
    """Time `pca --extract` of 100,000 variants from 22 pgen files, which hold 20 million variants of 200 samples.

    All the files have the same calls, under different variant IDs.
    """
    variants_per_file, names = 910_000, [f"many{contig}" for contig in range(1, 23)]
    if not Path("many.txt").exists():
        plink2("--dummy", 200, variants_per_file, "--make-pgen", "--out", "dummy")
        for contig, name in enumerate(names, 1):
            for extension in ("pgen", "psam"):
                shutil.copy(f"dummy.{extension}", f"{name}.{extension}")
            lines = (f"{contig}\t{100 * index + 1}\trs{contig}_{index}\tA\tC\n" for index in range(variants_per_file))
            Path(f"{name}.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(lines))
        Path("many.txt").write_text(
            "".join(
                f"rs{index // variants_per_file + 1}_{index % variants_per_file}\n"
                for index in range(0, 20_000_000, 200)
            )
        )
    shutil.rmtree("many.work", ignore_errors=True)
    timing = time_bigfam(
        "pca", *names, "--extract", "many.txt", "--memory", "1GB", "--work-dir", "many.work", "--out", "many"
    )
    call_bytes, total_bytes = (
        sum(path.stat().st_size for path in Path("many.work").rglob(pattern)) for pattern in ("*.calls", "*.*")
    )
    header("pca --extract of 100,000", "s", "peak MB", "MB of calls written", "of all that is written")
    row(
        f"22 files, {22 * variants_per_file:,} variants",
        timing,
        f"{timing.megabytes:.0f}",
        f"{call_bytes / 1e6:.1f}",
        f"{total_bytes / 1e6:.1f}",
    )


def median_seconds(job: Callable[[], object], repeats: int = 3) -> float:
    """Return the median wall time of calling `job`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def datasets() -> None:
    """Time `pca` on Datasets: whole, subset, reordered, and from bio2zarr. The fit is minimal, so reading dominates."""
    import xarray as xr
    from bio2zarr import plink

    def time_fit(genotypes: object, repeats: int = 3) -> float:
        return median_seconds(
            lambda: api.pca(genotypes, n_components=2, relatives="none", prune=False, threads=THREADS), repeats
        )

    prefix, rng = simulated_cohort(N_SAMPLES, N_VARIANTS), np.random.default_rng(0)
    ds = api.open_genotypes(prefix)
    baseline_seconds = time_fit(ds)
    header("Dataset", "pca, s", "times the whole one")
    row("whole", f"{baseline_seconds:.2f}", 1)
    for name, selection in {
        "90% of the variants and of the samples": {
            "variants": rng.random(N_VARIANTS) < 0.9,
            "samples": rng.random(N_SAMPLES) < 0.9,
        },
        "all the samples, shuffled": {"samples": rng.permutation(N_SAMPLES)},
    }.items():
        row(name, f"{(seconds := time_fit(ds.isel(selection))):.2f}", f"{seconds / baseline_seconds:.2f}")
    if not Path(store := f"{prefix}.vcz").exists():
        plink.convert(prefix, store, worker_processes=THREADS)
    stored = xr.open_zarr(store, consolidated=False, mask_and_scale=False, concat_characters=False)

    def decompress(*names: str) -> float:
        blocks = [block for name in names for block in stored[name].data.to_delayed().ravel()]
        return median_seconds(lambda: dask.compute(*map(dask.delayed(len), blocks), num_workers=THREADS), 1)

    labels = ["sample_id", *(f"variant_{name}" for name in ("contig", "position", "id", "allele"))]
    rounds = [
        (time_fit(stored, 1), time_fit(ds, 1), decompress("call_genotype"), decompress(*labels)) for _ in range(5)
    ]
    seconds, baseline_seconds, call_seconds, label_seconds = np.median(rounds, axis=0)
    print(f"\nbio2zarr's store: {seconds:.2f} s, of which the fit is {baseline_seconds:.2f}.")
    print(f"Dask decompresses its calls in {call_seconds:.2f} s and its labels in {label_seconds:.2f}.")
    packing_seconds = seconds - baseline_seconds
    ratio_to_both, ratio_to_calls = packing_seconds / (call_seconds + label_seconds), packing_seconds / call_seconds
    print(f"Packing takes {ratio_to_both:.2f} times both, and {ratio_to_calls:.2f} the calls.")


def workers() -> None:
    """Time the conversion of a VCF on a local cluster of one worker, and of two."""
    from distributed import Client, LocalCluster

    name, tiny = (
        exported(simulated_cohort(N_SAMPLES, N_VARIANTS), "vcf.gz"),
        exported(simulated_cohort(100, 2000), "vcf.gz"),
    )
    header("workers", "convert vcf.gz, s")
    for count in (1, 2):
        settings = {"threads_per_worker": 1, "processes": True, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=count, **settings) as cluster, Client(cluster):
            median_seconds(lambda: api.convert(tiny, "tiny.zarr"))  # import on the workers before timing
            row(count, f"{median_seconds(lambda: api.convert(name, 'whole.zarr')):.2f}")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (formats, large_pgen, many_files, datasets, workers)}
    parser = argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=jobs, default=list(jobs))
    options = parser.parse_args()
    enter_folder(options.folder)
    for job in options.only:
        jobs[job]()
