"""Time bigfam's commands and the equivalent commands of other programs (its peers), on 2 threads.

A peer that is not on PATH is skipped. The results are printed as one Markdown table.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from harness import (
    AVX2,
    BIGFAM,
    DESIGNS,
    NO_PRUNING_OR_REPORT,
    THREADS,
    Timing,
    argument_parser,
    compile_kernels,
    enter_folder,
    header,
    median_of,
    pair_accuracy,
    row,
    simulated_cohort,
    stage_seconds,
    time_bigfam,
    time_process,
)

from bigfam import open_model
from bigfam.kernels.target import FEATURES

SGKIT = str(Path(__file__).with_name("sgkit_pca.py").resolve())
# bigfam is timed as it is (None) and, on a processor with AVX-512, also restricted to AVX2.
_ENVIRONMENTS = [AVX2, None] if "avx512bw" in FEATURES else [None]
# An eigenvalue below this fraction of the previous one is separated from it. Chosen by judgement: the eigenvectors of
# nearly equal eigenvalues are not determined one by one, so they cannot be compared between solvers.
_SEPARATED_RATIO = 0.98


def plink2(prefix: str, *arguments: object) -> list[object]:
    """Return a plink2 command that reads the bed file at `prefix`."""
    return ["plink2", "--bfile", prefix, "--threads", THREADS, "--out", "peer", *arguments]


def time_each_instruction_set(*arguments: object, repeats: int = 3) -> list[Timing]:
    """Return the timing of a bigfam command and, on a processor with AVX-512, also its timing with only AVX2.

    The unrestricted command runs last, so the output files are its own.
    """
    return [time_bigfam(*arguments, repeats=repeats, environment=environment) for environment in _ENVIRONMENTS][::-1]


def read_scores(path: str, k: int) -> np.ndarray:
    """Read the last `k` columns of a table of scores."""
    return pd.read_csv(path, sep=r"\s+", comment="#", header=None).iloc[:, -k:].to_numpy(dtype=float)


def agreement(path: str, k: int, exact: str) -> str:
    """Describe how well the scores in `path` correlate with those of the exact solver, whose prefix is `exact`.

    Only components whose eigenvalue is separated from both its neighbours are compared.
    """
    eigenvalues = np.loadtxt(f"{exact}.eigenval")
    has_gap_above = np.append(True, eigenvalues[1:] < _SEPARATED_RATIO * eigenvalues[:-1])
    separated = np.flatnonzero((has_gap_above[:-1] & has_gap_above[1:])[:k])
    scores, exact_scores = (
        read_scores(path, k).T[separated],
        read_scores(f"{exact}.eigenvec", len(eigenvalues)).T[separated],
    )
    lowest_correlation = min(
        abs(np.corrcoef(column, exact_column)[0, 1]) for column, exact_column in zip(scores, exact_scores, strict=True)
    )
    return f"{len(separated)} separated components, correlated at least {lowest_correlation:.6f} with the exact ones"


class Comparison:
    """The benchmarks, as one method for each choice of --only. A peer is stopped after `limit` seconds."""

    def __init__(self, limit: float | None) -> None:
        self.limit, self.prefix = limit, simulated_cohort(20_000, 50_000, "diverse")
        self.missing_programs: set[str] = set()

    def time_peer(self, command: Sequence[object], repeats: int = 1) -> Timing | None:
        """Time a peer's command. Return None if the program is not on PATH."""
        if not shutil.which(str(command[0])):
            self.missing_programs.add(str(command[0]))
            return None
        return (
            time_process(command, limit=self.limit)
            if repeats == 1
            else median_of([time_process(command) for _ in range(repeats)])
        )

    def print_row(self, job: str, bigfam_timings: list[Timing], name: str, peer: Timing | None, note: str = "") -> None:
        """Print a row of the table. A ratio is the peer's time divided by bigfam's."""
        ratios = [
            f"{'' if peer.finished else 'over '}{peer.seconds / timing.seconds:.1f}" if peer else ""
            for timing in bigfam_timings
        ]
        memory = (
            f"{bigfam_timings[0].megabytes:.0f} / {peer.megabytes:.0f}"
            if peer
            else f"{bigfam_timings[0].megabytes:.0f}"
        )
        row(job, bigfam_timings[0], name, peer or "not found" * bool(name), *(ratios + [""])[:2], memory, note)  # noqa: RUF005

    def covariance(self) -> None:
        """Compare the computation of the whole covariance with plink2 --make-rel."""
        bigfam_timings = time_each_instruction_set(
            "covariance", self.prefix, "--out", "m", "--no-prune", "--no-kinship", repeats=1
        )
        self.print_row(
            "covariance",
            bigfam_timings,
            "plink2 --make-rel bin",
            self.time_peer(plink2(self.prefix, "--make-rel", "bin", "square")),
        )
        Path("peer.rel.bin").unlink(missing_ok=True)

    def pca(self) -> None:
        """Compare `pca` with PCAone and plink2 --pca approx, in time and in accuracy. No tool looks for relatives.

        The peers use every variant, scale it by its allele frequency, and remove nothing. So the accuracy of all three
        is measured on that problem, against bigfam's exact solver. bigfam is timed with its own filters and its refit.
        """
        common_flags = ("--relatives", "none", *NO_PRUNING_OR_REPORT)
        peer_problem = (*common_flags, "--method", "pcair", "--maf", 0, "--geno", 1, "--no-refit")
        for kind in DESIGNS:
            prefix = simulated_cohort(20_000, 50_000, kind)
            time_bigfam("pca", prefix, "--out", "exact", "-k", 41, "--solver", "exact", *peer_problem)
            for k in (10, 40):
                job = f"pca -k {k}, {kind}"
                timing = time_bigfam("pca", prefix, "--out", "own", "-k", k, *peer_problem)
                self.print_row(f"{job}, as the peers", [timing], "", None, agreement("own.eigenvec", k, "exact"))
                bigfam_timings = time_each_instruction_set("pca", prefix, "--out", "own", "-k", k, *common_flags)
                summary = open_model("own").attrs
                self.print_row(job, bigfam_timings, "", None, f"{summary['passes']} passes; {summary['recommended']}")
                pcaone = ["PCAone", "-b", prefix, "-k", k, "-n", THREADS, "-m", 1, "-o", "peer"]
                for name, command, scores in (
                    ("PCAone -m 1", pcaone, "peer.eigvecs"),
                    ("plink2 --pca approx", plink2(prefix, "--nonfounders", "--pca", k, "approx"), "peer.eigenvec"),
                ):
                    peer = self.time_peer(command)
                    note = agreement(scores, k, "exact") if peer and peer.finished else ""
                    self.print_row(job, bigfam_timings, name, peer, note)

    def others(self) -> None:
        """Compare `pca` with the approximate solvers of halkoSVD and sgkit."""
        bigfam_timings = time_each_instruction_set(
            "pca", self.prefix, "--out", "own", "--relatives", "none", *NO_PRUNING_OR_REPORT
        )
        commands = {
            "halkoSVD": ["halkoSVD", "-b", self.prefix, "-e", 10, "-t", THREADS, "-o", "peer"],
            "sgkit": ["sgkit-python", SGKIT, self.prefix, "peer.txt"],
        }
        for name, command in commands.items():
            self.print_row("pca -k 10", bigfam_timings, name, self.time_peer(command))

    def relate(self) -> None:
        """Compare `relate` with plink2's KING table and with KING itself."""
        prefix = simulated_cohort(20_000, 100_000)
        bigfam_timings = time_each_instruction_set("relate", prefix, "--out", "own")
        self.print_row("relate, 20,000 × 100,000", bigfam_timings, "", None, pair_accuracy(prefix, "own.relatives.tsv"))
        king_table_flags = ["--maf", 0.01, "--nonfounders", "--make-king-table", "--king-table-filter", 0.0442]
        self.print_row(
            "relate, 20,000 × 100,000",
            bigfam_timings,
            "plink2 --make-king-table",
            self.time_peer(plink2(prefix, *king_table_flags)),
        )
        # KING refuses a file in which the first allele is often the major one, so plink2 recodes it.
        if self.time_peer(plink2(prefix, "--maj-ref", "force", "--make-bed")):
            king = self.time_peer(
                ["king", "-b", "peer.bed", "--related", "--degree", 3, "--cpus", THREADS, "--prefix", "peer"]
            )
            self.print_row("relate, 20,000 × 100,000", bigfam_timings, "king --related --degree 3", king)

    def kinship(self) -> None:
        """Compare `kinship` with plink2's KING table, in time and in the estimates."""
        prefix = simulated_cohort(10_000, 50_000)
        peer = self.time_peer(
            plink2(prefix, "--maf", 0.01, "--nonfounders", "--make-king-table", "--king-table-filter", 0.0442)
        )
        for flags, repeats in (([], 3), (["--exhaustive"], 1)):
            bigfam_timings, note = (
                time_each_instruction_set("kinship", prefix, "--out", "own", *flags, repeats=repeats),
                "",
            )
            if peer and peer.finished:
                bigfam_kinship, plink2_kinship = (
                    pd.read_csv(name, sep="\t").set_index(["IID1", "IID2"])["KINSHIP"]
                    for name in ("own.kin0", "peer.kin0")
                )
                difference = (bigfam_kinship - plink2_kinship).abs().max(skipna=False)
                note = f"{len(bigfam_kinship)} and {len(plink2_kinship)} pairs, largest difference {difference:.1g}"
            self.print_row(
                " ".join(["kinship", *flags]) + ", 10,000 × 50,000",
                bigfam_timings,
                "plink2 --make-king-table",
                peer,
                note,
            )

    def paper(self) -> None:
        """Compare a default `pca` with plink2 --pca, at the size of the cohort of Zhou, Marron and Wright."""
        for kind in DESIGNS:
            prefix = simulated_cohort(3444, 21_205, kind)
            bigfam_timings = time_each_instruction_set("pca", prefix, "--out", "small")
            peer = self.time_peer(plink2(prefix, "--maf", 0.01, "--nonfounders", "--pca", 10), 3)
            self.print_row(f"pca, all defaults, 3,444 × 21,205, {kind}", bigfam_timings, "plink2 --pca", peer)

    def pruning(self) -> None:
        """Compare LD pruning with plink2's. bigfam's time is that of its stages of reading, filtering and pruning."""
        bim = pd.read_csv(f"{self.prefix}.bim", sep="\t", header=None)
        bim[3] //= 25  # the same variants, 25 times closer together
        bim.to_csv("dense.bim", sep="\t", header=False, index=False)
        for extension in ("bed", "fam"):
            shutil.copy(f"{self.prefix}.{extension}", f"dense.{extension}")
        for prefix, spacing in ((self.prefix, "58 kb"), ("dense", "2.3 kb")):
            runs = []
            for _ in range(3):
                timing = time_bigfam("pca", prefix, "--out", "pruned", "--relatives", "none", "--no-report")
                runs.append(
                    Timing(
                        sum(stage_seconds("pruned")[name] for name in ("reading", "filters", "pruning")),
                        timing.megabytes,
                    )
                )
            peer = self.time_peer(plink2(prefix, "--indep-pairwise", "500kb", 0.2), 3)
            note = f"pruning alone {stage_seconds('pruned')['pruning']} s"
            self.print_row(
                f"reading, filters and pruning, {spacing} apart",
                [median_of(runs)],
                "plink2 --indep-pairwise",
                peer,
                note,
            )

    def project(self) -> None:
        """Compare `project` with plink2 --score, given the same loadings."""
        time_bigfam("pca", self.prefix, "--out", "model", "--relatives", "fid", *NO_PRUNING_OR_REPORT)
        model = open_model("model")
        weights = pd.DataFrame(
            model["model_variant_loading"].values,
            [model["model_variant_id"].values, model["model_variant_allele"].values[:, 1]],
        )
        weights.to_csv("weights.tsv", sep="\t", header=False, float_format="%.6g")
        bigfam_timings = time_each_instruction_set(
            "project", "model", self.prefix, "--out", "new", "--no-report", repeats=7
        )
        peer = self.time_peer(
            plink2(self.prefix, "--score", "weights.tsv", 1, 2, "variance-standardize", "--score-col-nums", "3-12"), 7
        )
        self.print_row("project", bigfam_timings, "plink2 --score", peer)

    def convert(self) -> None:
        """Compare the conversion of a VCF with bio2zarr's."""
        if not (
            self.time_peer(plink2(simulated_cohort(5000, 20_000), "--export", "vcf", "bgz"))
            and self.time_peer(["tabix", "-f", "peer.vcf.gz"])
        ):
            return
        bigfam_timings = [time_bigfam("convert", "peer.vcf.gz", "--out", "own.zarr", repeats=3)]
        tool = Path(sys.executable).with_name("vcf2zarr")
        peer = self.time_peer(
            [tool if tool.exists() else tool.name, "convert", "-f", "-p", THREADS, "peer.vcf.gz", "peer.vcz"]
        )
        self.print_row("convert, VCF of 5,000 × 20,000", bigfam_timings, "bio2zarr", peer)

    def start(self) -> None:
        """Time --help, and a first run, which has to compile the kernels."""
        self.print_row("--help", [median_of([time_process([*BIGFAM, "--help"]) for _ in range(5)])], "", None)
        with tempfile.TemporaryDirectory() as empty:
            cold, warm = (
                time_bigfam(
                    "pca", simulated_cohort(1000, 16_000), "--out", "cold", environment={"BIGFAM_CACHE_DIR": empty}
                )
                for _ in range(2)
            )
        self.print_row("first run, 1,000 × 16,000", [cold], "", None, f"the second takes {warm} s")


def main() -> None:
    jobs = [
        "start",
        "paper",
        "pruning",
        "project",
        "convert",
        "covariance",
        "pca",
        "others",
        "relate",
        "kinship",
    ]
    parser = argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=jobs, default=jobs)
    parser.add_argument("--limit", type=float, help="stop a peer after this many seconds")
    options = parser.parse_args()
    enter_folder(options.folder)
    comparison = Comparison(options.limit)
    for environment in _ENVIRONMENTS:
        compile_kernels(environment)
    if shutil.which("plink2"):
        subprocess.run(["plink2", "--version"], check=True)
    header("job", "bigfam, s", "peer", "peer, s", "ratio", "ratio, AVX2 only", "MB, bigfam / peer", "note")
    for job in options.only:
        getattr(comparison, job)()
    print(f"\nNot on PATH: {', '.join(sorted(comparison.missing_programs)) or 'none'}.")


if __name__ == "__main__":
    main()
