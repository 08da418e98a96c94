"""Check that --memory is respected: run each command with the smallest limit that it accepts, and measure its peak.

The exit status is 1 if any command exceeds its limit.
"""

import re
import subprocess
from pathlib import Path

import numpy as np
from bed_reader import to_bed
from harness import (
    BIGFAM,
    NO_PRUNING_OR_REPORT,
    THREADS,
    argument_parser,
    compile_kernels,
    enter_folder,
    header,
    row,
    simulated_cohort,
    time_bigfam,
    time_process,
)

from bigfam.cli.main import bigfam as commands
from bigfam.engine.execution.resources import parse_memory


def as_vcf(prefix: str) -> str:
    """Export a bed file as a compressed VCF with plink2, and return its name."""
    time_process(["plink2", "--bfile", prefix, "--export", "vcf", "bgz", "id-paste=iid", "--out", prefix])
    return f"{prefix}.vcf.gz"


def half_sib_cohort(n_sires: int = 50, n_offspring: int = 20_000, n_variants: int = 10_000) -> str:
    """Write the sires and their offspring by unrelated dams, with the pedigree in PREFIX.ped.fam. Return the prefix."""
    prefix, rng = "half_sibs", np.random.default_rng(0)
    frequency, chromosome = rng.uniform(0.1, 0.9, n_variants), np.arange(n_variants) * 22 // n_variants
    # A chromosome is 1.5 Morgans long, and starts on either haplotype.
    switch_probability = np.where(np.diff(chromosome, prepend=-1), 0.5, 1.5 * 22 / n_variants)
    sires = rng.random((n_sires, 2, n_variants)) < frequency
    genotypes = np.zeros((n_sires + n_offspring, n_variants), dtype=np.int8)
    genotypes[:n_sires] = sires.sum(axis=1)
    for number, child in enumerate(genotypes[n_sires:]):
        child += np.where(np.cumsum(rng.random(n_variants) < switch_probability) % 2, *sires[number % n_sires])
        child += rng.random(n_variants) < frequency
    ids = [f"s{number}" for number in range(len(genotypes))]
    properties = {"iid": ids, "chromosome": chromosome + 1, "bp_position": 100_000 * np.arange(1, n_variants + 1)}
    to_bed(f"{prefix}.bed", genotypes, properties=properties)
    fathers = ["0"] * n_sires + [ids[number % n_sires] for number in range(n_offspring)]
    Path(f"{prefix}.ped.fam").write_text(
        "".join(f"0 {iid} {father} 0 0 -9\n" for iid, father in zip(ids, fathers, strict=True))
    )
    return prefix


def jobs(n_largest: int) -> dict[str, list[object]]:
    """Write the inputs, and return the arguments of each command to measure, by its title in the table."""
    large, medium, small = (
        simulated_cohort(n_largest, 100_000),
        simulated_cohort(20_000, 100_000, "diverse"),
        simulated_cohort(3444, 21_205, "diverse"),
    )
    vcf = as_vcf(small)
    Path("new_samples.txt").write_text("".join(Path(f"{large}.fam").read_text().splitlines(keepends=True)[::75]))
    time_process(["plink2", "--bfile", large, "--keep", "new_samples.txt", "--make-bed", "--out", "new_samples"])
    time_bigfam(
        "pca", simulated_cohort(20_000, 100_000), "--out", "panel", "--relatives", "none", *NO_PRUNING_OR_REPORT
    )
    return {
        f"pca, {n_largest:,} samples": ["pca", large],
        "pca, 20,000, ms, -k 30": ["pca", medium, "--method", "ms", "-k", 30],
        "pca, 3,444, exact": ["pca", small, "--solver", "exact"],
        "pca, 3,444, from a VCF": ["pca", vcf],
        "relate --grm, 20,000": ["relate", medium, "--grm", "gcta"],
        "pca --within, 20,000": ["pca", medium, "--within", f"{medium}.truth.tsv"],
        f"relate --against, {n_largest:,}": ["relate", "new_samples", "--against", large],
        "kinship, 20,000": ["kinship", simulated_cohort(20_000, 100_000)],
        f"project, {n_largest:,}": ["project", "panel", large],
        "whiten, 3,444, cpw": ["whiten", small],
        "covariance, 3,444": ["covariance", small],
        "compare, 3,444": ["compare", small],
        f"convert --maf, {n_largest:,}": ["convert", large, "--maf", 0.05],
        "convert, 3,444, from a VCF": ["convert", vcf],
    }


def smallest_accepted_memory(arguments: list[object]) -> str:
    """Run a command with far too little memory, and return the amount that its error message asks for."""
    command = [*BIGFAM, *map(str, arguments), "--threads", str(THREADS), "--memory", "1MB"]
    refusal = subprocess.run(command, capture_output=True, text=True).stderr
    match = re.search(r"Pass --memory ([\d.]+\w+)", refusal)
    if not match:
        raise SystemExit(f"{arguments} named no amount:\n{refusal}")
    return match[1]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--samples", type=int, default=150_000, help="the number of samples of the largest cohort")
    options = parser.parse_args()
    enter_folder(options.folder)
    compile_kernels()
    arguments_by_job = jobs(options.samples)
    commands_with_memory = {
        name for name, command in commands.commands.items() if "memory" in [p.name for p in command.params]
    }
    if untested := commands_with_memory - {arguments[0] for arguments in arguments_by_job.values()}:
        raise SystemExit(f"No job here tries {sorted(untested)}.")
    header("job", "least --memory accepted", "peak MB", "share of the bound")
    fractions_used = []
    for number, (name, arguments) in enumerate(arguments_by_job.items()):
        arguments = [*arguments, "--out", f"tight{number}"]
        limit = smallest_accepted_memory(arguments)
        peak = time_bigfam(*arguments, "--memory", limit).megabytes
        fractions_used.append(peak * 1e6 / parse_memory(limit))
        row(name, limit, f"{peak:.0f}", f"{fractions_used[-1]:.0%}")
    # The memory of related pairs is known only once they are found, so this cohort is given a fixed limit.
    herd = half_sib_cohort()
    for name, pedigree in (("", []), (", with the pedigree", ["--fam", f"{herd}.ped.fam"])):
        peak = time_bigfam("pca", herd, *pedigree, "--out", "herd", "--memory", "4GB").megabytes
        fractions_used.append(peak * 1e6 / parse_memory("4GB"))
        row(f"pca, 20,000 offspring of 50 sires{name}", "4GB", f"{peak:.0f}", f"{fractions_used[-1]:.0%}")
    if max(fractions_used) > 1:
        raise SystemExit("A job used more than its --memory.")


if __name__ == "__main__":
    main()
