"""How time grows with samples, variants and pairs, and whether --memory holds."""

import subprocess
import time

import numpy as np
from harness import BIGFAM, SAME_WORK, THREADS, arguments, bigfam, cohort, compile_kernels, enter, header, row

from bigfam.cohort import Samples, text_array
from bigfam.pairs import Pairs
from bigfam.relatives.families import form_families


def growth() -> None:
    header("pca, relatives given, --memory 1GB", "seconds", "times the first", "peak MB")
    base = None
    for n, p in ((20_000, 30_000), (200_000, 30_000), (20_000, 300_000)):
        took = bigfam(
            "pca",
            cohort(n, p),
            "--out",
            "grown",
            "--relatives",
            "fid",
            "--memory",
            "1GB",
            *SAME_WORK,
            repeats=1 if base else 3,
        )
        base = base or took
        row(f"{n:,} × {p:,}", took, f"{took.seconds / base.seconds:.1f}", f"{took.megabytes:.0f}")


def tightest() -> None:
    """Give each job exactly the memory that its refusal asks for."""
    header("job", "least --memory accepted", "peak MB")
    wide, middling, small = cohort(200_000, 30_000), cohort(20_000, 30_000), cohort(3000, 16_000)
    jobs = {
        "pca, 200,000 samples, relatives given": ["pca", wide, "--relatives", "fid"],
        "project, 200,000 samples": ["project", "grown", wide],
        "pca, 20,000 samples, ms, -k 30": ["pca", middling, "--method", "ms", "-k", 30],
        "relate, 20,000 samples": ["relate", cohort(20_000, 100_000)],
        "pca, 6,000 samples, exact": ["pca", cohort(6000, 16_000), "--solver", "exact", "--method", "ms"],
        "whiten, 3,000 samples, cpw": ["whiten", small],
    }
    bigfam("pca", middling, "--out", "grown", "--relatives", "fid", *SAME_WORK)
    for at, (name, words) in enumerate(jobs.items()):
        words = [*words, "--out", f"tight{at}"]
        asked = subprocess.run(
            [*BIGFAM, *map(str, words), "--threads", str(THREADS), "--memory", "1MB"], capture_output=True, text=True
        )
        needed = asked.stderr.split("Pass --memory ")[1].split()[0].rstrip(",.")
        row(name, needed, f"{bigfam(*words, '--memory', needed).megabytes:.0f}")


def chains() -> None:
    header("one chain of", "seconds to form and split its families")
    for n in (10_000, 100_000, 1_000_000):
        pairs, samples = (Pairs.of(np.column_stack([np.arange(n - 1), np.arange(1, n)])), Samples(text_array(range(n))))
        form_families(Pairs.of(), samples.take(np.arange(2)), 100)  # imports
        start = time.perf_counter()
        form_families(pairs, samples, 100)
        row(f"{n:,}", f"{time.perf_counter() - start:.2f}")


if __name__ == "__main__":
    enter(arguments(__doc__).parse_args().folder)
    compile_kernels()
    growth()
    tightest()
    chains()
