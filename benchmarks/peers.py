"""Whole commands beside the peers on PATH, in one run, on 2 threads."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from harness import (
    AVX2,
    BIGFAM,
    DESIGNS,
    SAME_WORK,
    THREADS,
    Timing,
    accuracy,
    arguments,
    bigfam,
    cohort,
    compile_kernels,
    enter,
    header,
    median_of,
    row,
    stages,
    timed,
)

from bigfam import open_model
from bigfam.kernels.target import FEATURES

SGKIT = str(Path(__file__).with_name("sgkit_pca.py").resolve())
_ENVIRONMENTS = [AVX2, None] if "avx512bw" in FEATURES else [None]


def plink2(prefix: str, *words: object) -> list[object]:
    return ["plink2", "--bfile", prefix, "--threads", THREADS, "--out", "peer", *words]


def both(*words: object, repeats: int = 3) -> list[Timing]:
    """Time bigfam with AVX2 only, if it has more, then as it is, so that the files left are the latter's."""
    return [bigfam(*words, repeats=repeats, environment=environment) for environment in _ENVIRONMENTS][::-1]


def scores(path: str, k: int) -> np.ndarray:
    return pd.read_csv(path, sep=r"\s+", comment="#", header=None).iloc[:, -k:].to_numpy(dtype=float)


def agreement(path: str, k: int, exact: str) -> str:
    """Judge the components whose eigenvalue is over 2% from both its neighbours'."""
    values = np.loadtxt(f"{exact}.eigenval")
    gaps = np.append(True, values[1:] < 0.98 * values[:-1])
    apart = np.flatnonzero((gaps[:-1] & gaps[1:])[:k])
    own, theirs = scores(path, k).T[apart], scores(f"{exact}.eigenvec", len(values)).T[apart]
    worst = min(abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(own, theirs, strict=True))
    return f"{len(apart)} separated components, correlated at least {worst:.6f} with the exact ones"


class Race:
    def __init__(self, limit: float | None) -> None:
        self.limit, self.prefix = limit, cohort(20_000, 50_000, "diverse")
        self.absent: set[str] = set()

    def peer(self, command: Sequence[object], repeats: int = 1) -> Timing | None:
        if not shutil.which(str(command[0])):
            self.absent.add(str(command[0]))
            return None
        return timed(command, limit=self.limit) if repeats == 1 else median_of([timed(command) for _ in range(repeats)])

    def show(self, job: str, own: list[Timing], name: str, peer: Timing | None, note: str = "") -> None:
        ratios = [f"{'' if peer.finished else 'over '}{peer.seconds / t.seconds:.1f}" if peer else "" for t in own]
        memory = f"{own[0].megabytes:.0f} / {peer.megabytes:.0f}" if peer else f"{own[0].megabytes:.0f}"
        row(job, own[0], name, peer or "not found" * bool(name), *(ratios + [""])[:2], memory, note)  # noqa: RUF005

    def covariance(self) -> None:
        own = both("covariance", self.prefix, "--out", "m", "--no-prune", "--no-kinship", repeats=1)
        self.show(
            "covariance", own, "plink2 --make-rel bin", self.peer(plink2(self.prefix, "--make-rel", "bin", "square"))
        )
        Path("peer.rel.bin").unlink(missing_ok=True)

    def pca(self) -> None:
        """Everyone is taken as unrelated, as the peers take them."""
        for kind, k in product(DESIGNS, (10, 40)):
            prefix, job = cohort(20_000, 50_000, kind), f"pca -k {k}, {kind}"
            words = ("pca", prefix, "--out", "own", "-k", k, "--relatives", "none", *SAME_WORK)
            own, fit = both(*words), open_model("own").attrs
            note = f"{fit['passes']} passes; recommended {fit['recommended']}"
            peer = self.peer(["PCAone", "-b", prefix, "-k", k, "-n", THREADS, "-m", 1, "-o", "peer"])
            self.show(job, own, "PCAone -m 1", peer, note)

    def others(self) -> None:
        own = both("pca", self.prefix, "--out", "own", "--relatives", "none", *SAME_WORK)
        commands = {
            "plink2 --pca approx": plink2(self.prefix, "--pca", 10, "approx"),
            "halkoSVD": ["halkoSVD", "-b", self.prefix, "-e", 10, "-t", THREADS, "-o", "peer"],
            "sgkit": ["sgkit-python", SGKIT, self.prefix, "peer.txt"],
        }
        for name, command in commands.items():
            self.show("pca -k 10", own, name, self.peer(command))

    def exact(self) -> None:
        same = ("--relatives", "none", "--no-refit", *SAME_WORK)
        bigfam("pca", self.prefix, "--out", "exact", "-k", 41, "--solver", "exact", *same)
        for k in (10, 40):
            own = bigfam("pca", self.prefix, "--out", "own", "-k", k, *same)
            self.show(f"pca -k {k} --no-refit", [own], "", None, agreement("own.eigenvec", k, "exact"))

    def relate(self) -> None:
        prefix = cohort(20_000, 100_000)
        own = both("relate", prefix, "--out", "own")
        self.show("relate, 20,000 × 100,000", own, "", None, accuracy(prefix, "own.relatives.tsv"))
        table = ["--maf", 0.01, "--nonfounders", "--make-king-table", "--king-table-filter", 0.0442]
        self.show("relate, 20,000 × 100,000", own, "plink2 --make-king-table", self.peer(plink2(prefix, *table)))
        # KING refuses a file whose first alleles are often the commoner.
        if self.peer(plink2(prefix, "--maj-ref", "force", "--make-bed")):
            king = self.peer(
                ["king", "-b", "peer.bed", "--related", "--degree", 3, "--cpus", THREADS, "--prefix", "peer"]
            )
            self.show("relate, 20,000 × 100,000", own, "king --related --degree 3", king)

    def kinship(self) -> None:
        prefix = cohort(10_000, 50_000)
        peer = self.peer(
            plink2(prefix, "--maf", 0.01, "--nonfounders", "--make-king-table", "--king-table-filter", 0.0442)
        )
        for flags, repeats in (([], 3), (["--exhaustive"], 1)):
            own, note = both("kinship", prefix, "--out", "own", *flags, repeats=repeats), ""
            if peer and peer.finished:
                a, b = (
                    pd.read_csv(name, sep="\t").set_index(["IID1", "IID2"])["KINSHIP"]
                    for name in ("own.kin0", "peer.kin0")
                )
                note = f"{len(a)} and {len(b)} pairs, largest difference {(a - b).abs().max(skipna=False):.1g}"
            self.show(" ".join(["kinship", *flags]) + ", 10,000 × 50,000", own, "plink2 --make-king-table", peer, note)

    def paper(self) -> None:
        for kind in DESIGNS:
            prefix = cohort(3444, 21_205, kind)
            own = both("pca", prefix, "--out", "small")
            peer = self.peer(plink2(prefix, "--maf", 0.01, "--nonfounders", "--pca", 10), 3)
            self.show(f"pca, all defaults, 3,444 × 21,205, {kind}", own, "plink2 --pca", peer)

    def pruning(self) -> None:
        """bigfam has no command that only prunes, so its time is that of reading, filtering and pruning."""
        table = pd.read_csv(f"{self.prefix}.bim", sep="\t", header=None)
        table[3] //= 25
        table.to_csv("dense.bim", sep="\t", header=False, index=False)
        for ending in ("bed", "fam"):
            shutil.copy(f"{self.prefix}.{ending}", f"dense.{ending}")
        for prefix, spacing in ((self.prefix, "58 kb"), ("dense", "2.3 kb")):
            runs = []
            for _ in range(3):
                whole = bigfam("pca", prefix, "--out", "pruned", "--relatives", "none", "--no-report")
                runs.append(
                    Timing(sum(stages("pruned")[name] for name in ("reading", "filters", "pruning")), whole.megabytes)
                )
            peer = self.peer(plink2(prefix, "--indep-pairwise", "500kb", 0.2), 3)
            note = f"pruning alone {stages('pruned')['pruning']} s"
            self.show(
                f"reading, filters and pruning, {spacing} apart",
                [median_of(runs)],
                "plink2 --indep-pairwise",
                peer,
                note,
            )

    def project(self) -> None:
        bigfam("pca", self.prefix, "--out", "model", "--relatives", "fid", *SAME_WORK)
        model = open_model("model")
        weights = pd.DataFrame(
            model["model_variant_loading"].values,
            [model["model_variant_id"].values, model["model_variant_allele"].values[:, 1]],
        )
        weights.to_csv("weights.tsv", sep="\t", header=False, float_format="%.6g")
        own = both("project", "model", self.prefix, "--out", "new", "--no-report", repeats=7)
        peer = self.peer(
            plink2(self.prefix, "--score", "weights.tsv", 1, 2, "variance-standardize", "--score-col-nums", "3-12"), 7
        )
        self.show("project", own, "plink2 --score", peer)

    def convert(self) -> None:
        if not (
            self.peer(plink2(cohort(5000, 20_000), "--export", "vcf", "bgz"))
            and self.peer(["tabix", "-f", "peer.vcf.gz"])
        ):
            return
        own = [bigfam("convert", "peer.vcf.gz", "--out", "own.zarr", repeats=3)]
        tool = Path(sys.executable).with_name("vcf2zarr")
        peer = self.peer(
            [tool if tool.exists() else tool.name, "convert", "-f", "-p", THREADS, "peer.vcf.gz", "peer.vcz"]
        )
        self.show("convert, VCF of 5,000 × 20,000", own, "bio2zarr", peer)

    def start(self) -> None:
        self.show("--help", [median_of([timed([*BIGFAM, "--help"]) for _ in range(5)])], "", None)
        with tempfile.TemporaryDirectory() as empty:
            cold, warm = (
                bigfam("pca", cohort(1000, 16_000), "--out", "cold", environment={"BIGFAM_CACHE_DIR": empty})
                for _ in range(2)
            )
        self.show("first run, 1,000 × 16,000", [cold], "", None, f"the second takes {warm} s")


def main() -> None:
    jobs = [
        "start",
        "paper",
        "pruning",
        "project",
        "convert",
        "covariance",
        "pca",
        "exact",
        "others",
        "relate",
        "kinship",
    ]
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=jobs, default=jobs)
    parser.add_argument("--limit", type=float, help="stop a peer after this many seconds")
    options = parser.parse_args()
    enter(options.folder)
    race = Race(options.limit)
    for environment in _ENVIRONMENTS:
        compile_kernels(environment)
    if shutil.which("plink2"):
        subprocess.run(["plink2", "--version"], check=True)
    header("job", "bigfam, s", "peer", "peer, s", "ratio", "ratio, AVX2 only", "MB, bigfam / peer", "note")
    for job in options.only:
        getattr(race, job)()
    print(f"\nNot on PATH: {', '.join(sorted(race.absent)) or 'none'}.")


if __name__ == "__main__":
    main()
