"""What a study's other steps cost beside a run: --within, relate --against, and the check of sex. Needs plink2."""

from pathlib import Path

import numpy as np
import pandas as pd
from harness import DESIGNS, arguments, bigfam, cohort, compile_kernels, enter, header, row, stages, timed

_RELATIVES = ("segments", "kinship", "ancestry", "adjustment")


def within(prefix: str) -> None:
    """The groups are the continents and the admixed."""
    truth = pd.read_csv(f"{prefix}.truth.tsv", sep="\t")
    groups = truth[["IID"]].assign(group=truth["population"].str.rstrip("0123456789"))
    groups.to_csv("groups.tsv", sep="\t", index=False)
    both = bigfam("pca", prefix, "--out", "within", "--within", "groups.tsv")
    seconds = stages("within")
    own, relatives = seconds["within groups"], sum(seconds.get(name, 0) for name in _RELATIVES)
    whole = both.seconds - own
    ratios = (f"{own / whole:.2f}", f"{own / (whole - relatives):.2f}")
    row(prefix, groups["group"].nunique(), f"{whole:.1f}", f"{own:.1f}", *ratios)


def pairs_of(prefix: str, new: set[str]) -> dict[frozenset[str], float]:
    listed = pd.read_csv(f"{prefix}.relatives.tsv", sep="\t")[["IID1", "IID2", "kinship"]].to_numpy()
    return {frozenset(ids): kinship for *ids, kinship in listed if not new.isdisjoint(ids)}


def cached(prefix: str) -> str:
    """Read a bed file once, so that neither run waits for the disk."""
    timed(["cksum", f"{prefix}.bed"])
    return prefix


def against(prefix: str, n_new: int) -> None:
    people = pd.read_csv(f"{prefix}.fam", sep=r"\s+", header=None, dtype=str).sample(n_new, random_state=0)
    people[[0, 1]].to_csv("new.txt", sep="\t", header=False, index=False)
    whole = bigfam("relate", cached(prefix), "--out", "whole", "--memory", "4GB")
    for flag, name in (("--keep", "new"), ("--remove", "old")):
        timed(["plink2", "--bfile", prefix, flag, "new.txt", "--make-bed", "--out", name])
    own = bigfam("relate", "new", "--against", cached("old"), "--out", "against", "--memory", "4GB")
    Path("old.bed").unlink()
    merged, found = (pairs_of(name, set(people[1])) for name in ("whole", "against"))
    odd = [(merged | found)[pair] for pair in merged.keys() ^ found.keys()]
    ratio, differing = own.seconds / whole.seconds, f"{len(odd)}, up to {max(odd, default=0):.4f}"
    row(prefix, f"{n_new:,}", whole, own, f"{ratio:.2f}", f"{own.megabytes:.0f}", f"{len(merged):,}", differing)


def with_x(prefix: str) -> str:
    """Write the cohort with chromosome 8, which has as many variants as an X, as an X of which males have one copy."""
    people, variants = (pd.read_csv(f"{prefix}.{end}", sep=r"\s+", header=None, dtype=str) for end in ("fam", "bim"))
    people[4], is_x = np.arange(len(people)) % 2 + 1, (variants[0] == "8").to_numpy()
    variants.loc[is_x, 0] = "X"
    people.to_csv("x.fam", sep="\t", header=False, index=False)
    variants.to_csv("x.bim", sep="\t", header=False, index=False)
    data = np.fromfile(f"{prefix}.bed", dtype=np.uint8)
    rows = data[3:].reshape(len(variants), -1)
    rows[is_x] |= rows[is_x] >> 1 & 0b00010001  # the males' heterozygotes become homozygotes
    data.tofile("x.bed")
    return "x.bed"


def sex(prefix: str, as_vcf: bool) -> None:
    name = with_x(prefix)
    if as_vcf:
        timed(["plink2", "--bfile", "x", "--make-pgen", "--sort-vars", "--out", "sorted"])
        timed(["plink2", "--pfile", "sorted", "--export", "vcf", "bgz", "id-paste=iid", "--out", "x"])
        name = "x.vcf.gz"
    runs = [[bigfam("pca", name, "--out", "sex", *flags) for flags in (["--chr", "1-22"], [])] for _ in range(3)]
    without, checked = (min(run.seconds for run in own) for own in zip(*runs, strict=True))
    row(prefix, name, f"{without:.2f}", f"{checked:.2f}", f"{stages('sex')['identity'] / checked:.1%}")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=150_000, help="of the largest cohorts")
    parser.add_argument("--kinds", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--only", choices=["within", "against", "sex"])
    options = parser.parse_args()
    enter(options.folder)
    compile_kernels()
    if options.only in (None, "sex"):
        header("cohort", "input", "without X", "with X", "share of the check")
        for shape, as_vcf in (((3444, 21_205), False), ((3444, 21_205), True), ((20_000, 100_000), False)):
            sex(cohort(*shape, "diverse"), as_vcf)
    if options.only in (None, "within"):
        header("cohort", "groups", "the whole", "the groups", "ratio", "ratio to the whole without its relatives")
        for kind in options.kinds:
            for shape in ((3444, 21_205), (20_000, 100_000), (options.samples, 100_000)):
                within(cohort(*shape, kind))
    if options.only in (None, "against"):
        header("cohort", "new", "relate", "--against", "ratio", "peak MB", "pairs", "in one run alone, and kinship")
        for kind in options.kinds:
            against(cohort(options.samples, 100_000, kind), 5000)


if __name__ == "__main__":
    main()
