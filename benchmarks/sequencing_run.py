"""Time the commands for one whole genome, and for a sequencing run of twelve single-sample VCFs.

The genomes are simulated on GRCh38, with a variant caller's INFO and FORMAT fields. The sites of the panel 1000g have
its allele frequencies, and the others are at random positions. The peer, bcftools, only extracts the panel's sites.
"""

import subprocess
from pathlib import Path

import numpy as np
from harness import THREADS, argument_parser, enter_folder, header, median_of, row, time_bigfam, time_process

import bigfam

# With frequencies from a beta distribution of mean 0.27, a genome has about 5 million non-reference calls at so many.
N_SITES = 13_300_000
N_GENOMES = 12
CONTIGS = [*map(str, range(1, 23)), "X"]
HEADER = [
    "##fileformat=VCFv4.2",
    *(f"##contig=<ID=chr{name}>" for name in CONTIGS),
    *(f'##INFO=<ID={key},Number=1,Type=Float,Description="">' for key in ("AC", "AN", "DP", "FS", "MQ", "QD", "SOR")),
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
    *(f'##FORMAT=<ID={key},Number=.,Type=Integer,Description="">' for key in ("AD", "DP", "GQ", "PL")),
    "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t{name}\n",
]


def draw_sites(rng: np.random.Generator) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return each contig's sorted positions, their REF and ALT as one text, and their allele frequencies."""
    panel, sites = bigfam.open_model("1000g"), {}
    contigs = panel["model_contig_id"].values[panel["model_variant_contig"].values]
    for name in CONTIGS:
        own = panel.isel(model_variants=contigs == name)
        count = N_SITES // len(CONTIGS)
        positions = np.r_[own["model_variant_position_grch38"], rng.integers(1, 155_000_000, count)]
        alleles = [*map("\t".join, own["model_variant_allele"].values), *rng.choice(["A\tG", "C\tT", "G\tC"], count)]
        frequencies = np.r_[own["model_variant_mean"] / 2, rng.beta(0.4, 1.1, count)]
        first_rows = np.unique(positions, return_index=True)[1]
        sites[name] = positions[first_rows], np.array(alleles, dtype=object)[first_rows], frequencies[first_rows]
    return sites


def write_genome(name: str, sites: dict, is_male: bool, rng: np.random.Generator) -> None:
    """Write one person's non-reference calls as NAME.vcf.gz."""
    with open(f"{name}.vcf", "w") as file:
        file.write("\n".join(HEADER).replace("{name}", name))
        for contig, (positions, alleles, frequencies) in sites.items():
            copies = 2 * rng.binomial(1, frequencies) if is_male and contig == "X" else rng.binomial(2, frequencies)
            rows = np.flatnonzero(copies)
            numbers = rng.integers(10, 1000, (len(rows), 4)).tolist()
            file.writelines(
                f"chr{contig}\t{position}\t.\t{pair}\t{a}.77\tPASS\tAC={n};AN=2;DP={b // 16};FS=0.{c};MQ=60.00;"
                f"QD={d / 30:.2f};SOR=0.{a}\tGT:AD:DP:GQ:PL\t{n - 1}/1:{c // 40},{d // 40}:{b // 16 + 1}:99:{a},0,{b}\n"
                for position, pair, n, (a, b, c, d) in zip(
                    positions[rows].tolist(), alleles[rows], copies[rows].tolist(), numbers, strict=True
                )
            )
    subprocess.run(["bcftools", "view", "--threads", "2", "-Oz", "-o", f"{name}.vcf.gz", f"{name}.vcf"], check=True)
    Path(f"{name}.vcf").unlink()


def main() -> None:
    enter_folder(argument_parser(__doc__).parse_args().folder)
    rng, files = np.random.default_rng(0), [f"genome{index}.vcf.gz" for index in range(N_GENOMES)]
    if not all(Path(name).exists() for name in files):
        sites = draw_sites(rng)
        for index in range(N_GENOMES):
            write_genome(f"genome{index}", sites, index % 2 == 0, rng)
    panel = bigfam.open_model("1000g")
    contigs = panel["model_contig_id"].values[panel["model_variant_contig"].values]
    targets = sorted(zip(map(int, contigs), panel["model_variant_position_grch38"].values.tolist(), strict=True))
    Path("panel_sites.tsv").write_text("".join(f"chr{contig}\t{position}\n" for contig, position in targets))

    extract = ["bcftools", "view", "--threads", THREADS, "-T", "panel_sites.tsv", "-o", "extracted.vcf", files[0]]
    timings = {
        "bcftools view -T, one genome": median_of([time_process(extract) for _ in range(3)]),
        "project 1000g, one genome": time_bigfam("project", "1000g", files[0], "--out", "one", repeats=3),
        "relate --panel 1000g, one genome": time_bigfam(
            "relate", files[0], "--panel", "1000g", "--out", "r1", repeats=3
        ),
        "project 1000g, twelve files": time_bigfam("project", "1000g", *files, "--out", "run"),
        "relate --panel 1000g, twelve files": time_bigfam("relate", *files, "--panel", "1000g", "--out", "r12"),
        "relate, twelve files": time_bigfam("relate", *files, "--absent-is-reference", "--out", "own"),
    }
    header("command", "seconds", "peak MB")
    for name, timing in timings.items():
        row(name, timing, f"{timing.megabytes:.0f}")


if __name__ == "__main__":
    main()
