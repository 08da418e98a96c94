"""What the benchmarks share: simulated cohorts, whole-process timing, and Markdown tables."""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BIGFAM = [sys.executable, "-m", "bigfam"]
THREADS = 2
_UNSET = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "PYTHONDONTWRITEBYTECODE")
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt"}
AVX2 |= {"OPENBLAS_CORETYPE": "Haswell"}
_FAULTS = {"model": "realistic", "inbred": 0.005, "errors": 0.001, "missing": 0.004, "long_range_ld": 2}
DESIGNS: dict[str, dict[str, Any]] = {
    "diverse": _FAULTS | {"admixed": 0.45, "mixed_parents": 0.15, "contaminated": 0.002, "diverse": True},
    "ukb": _FAULTS | {"admixed": 0.05, "mixed_parents": 0.015},
}
# The peers neither filter nor prune, so bigfam is given the same variants.
SAME_WORK = ["--no-prune", "--no-report"]
# A child's peak memory starts at its parent's, so a small process does the launching.
_LAUNCHER = """
import os, signal, sys, time
start = time.perf_counter()
child = os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ, file_actions=[(os.POSIX_SPAWN_DUP2, 2, 1)])
signal.signal(signal.SIGALRM, lambda *_: os.kill(child, signal.SIGKILL))
signal.alarm(int(sys.argv[1]))
_, status, usage = os.wait4(child, 0)
print(status, time.perf_counter() - start, usage.ru_maxrss)
"""


@dataclass(frozen=True)
class Timing:
    seconds: float
    megabytes: float
    finished: bool = True

    def __str__(self) -> str:
        return f"{self.seconds:.2f}" if self.finished else f"stopped at {self.seconds:.0f}"


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--folder", type=Path, default=Path("scratch"), help="for cohorts and outputs")
    return parser


def enter(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)


def timed(command: Sequence[object], environment: dict[str, str] | None = None, limit: float | None = None) -> Timing:
    """Time a process from start to exit. Settings that hold OpenBLAS back are removed for every tool."""
    clean = {name: value for name, value in os.environ.items() if name not in _UNSET}
    clean |= {"OMP_NUM_THREADS": str(THREADS), "OPENBLAS_NUM_THREADS": str(THREADS)} | (environment or {})
    words = [str(part) for part in command]
    launch = [sys.executable, "-S", "-c", _LAUNCHER, str(int(limit or 0)), *words]
    os.sync()  # or this job would pay for writing out the last one's files
    done = subprocess.run(launch, env=clean, capture_output=True, text=True, check=True)
    status, seconds, kilobytes = map(float, done.stdout.split())
    stopped = limit is not None and seconds >= int(limit)
    if status and not stopped:
        raise SystemExit(f"{words} failed:\n{done.stderr[-2000:]}")
    return Timing(seconds, kilobytes * 1024 / 1e6, not stopped)


def median_of(runs: Sequence[Timing]) -> Timing:
    return Timing(statistics.median(run.seconds for run in runs), max(run.megabytes for run in runs))


def bigfam(*words: object, repeats: int = 1, environment: dict[str, str] | None = None) -> Timing:
    return median_of([timed([*BIGFAM, *words, "--threads", THREADS], environment) for _ in range(repeats)])


def families(n: int) -> dict[str, int]:
    """30% of the samples in pairs, from identical twins to the fourth degree."""
    shares = {"twins": 0.005, "parentchild": 0.07, "sibs2": 0.2, "avuncular": 0.1, "cousins": 0.425, "removed": 0.2}
    return {kind: round(0.15 * n * share) for kind, share in shares.items()}


def cohort(n: int, p: int, kind: str = "ukb") -> str:
    """Return the prefix of a realistic bed file: mostly from one continent (`ukb`), or `diverse`.

    One that is already in the folder under that name is used, wherever it came from.
    """
    prefix = f"{kind}-{n}-{p}"
    if not Path(f"{prefix}.bed").exists():
        counts = ",".join(f"{name}={count}" for name, count in families(n).items())
        design = [
            word
            for name, value in DESIGNS[kind].items()
            for word in (f"--{name.replace('_', '-')}", value)
            if word is not True
        ]
        made = bigfam("simulate", "--out", prefix, "--samples", n, "--variants", p, "--families", counts, *design)
        print(f"Simulated {prefix} in {made} s and {made.megabytes:.0f} MB.", file=sys.stderr)
    return prefix


def compile_kernels(environment: dict[str, str] | None = None) -> None:
    """Run every kernel once, so that no timing includes compilation."""
    small = cohort(6000, 40_000)
    bigfam("pca", small, "--out", "warm", environment=environment)
    bigfam("pca", cohort(1000, 16_000), "--out", "warm-small", environment=environment)
    bigfam("kinship", small, "--out", "warm", environment=environment)
    bigfam("project", "warm", small, "--out", "warm-new", environment=environment)


def accuracy(prefix: str, table: str, columns: tuple[str, str] = ("IID1", "IID2")) -> str:
    """Compare a table of pairs with a cohort's truth."""
    import pandas as pd

    truth = pd.read_csv(f"{prefix}.pairs.tsv", sep="\t").rename(columns={"KINSHIP": "kinship"})
    found = pd.read_csv(table, sep="\t")
    true, own = (list(map(frozenset, rows.to_numpy())) for rows in (truth[["IID1", "IID2"]], found[list(columns)]))
    clear = {pair for pair, kinship in zip(true, truth["kinship"], strict=True) if kinship > 0.055}
    return f"{len(set(own) - set(true)):,} false pairs; {len(clear - set(own)):,} of {len(clear):,} above 0.055 missed"


def stages(prefix: str) -> dict[str, float]:
    """Read the time of each stage from a run's log."""
    lines = Path(f"{prefix}.log").read_text().split("\nSeconds\n")[1].splitlines()
    return {name: float(seconds) for name, seconds in (line.rsplit(maxsplit=1) for line in lines)}


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
