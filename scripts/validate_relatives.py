"""False and missed pairs of each way to find relatives, on cohorts that have their truth in PREFIX.pairs.tsv.

With --genesis, it also measures the small-sample corrections on folders that hold GENESIS's PC-Relate output.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from validate import show

import bigfam

CLEAR = 0.055
FIRST_DEGREE = {"parent-child": "parent-child", "po": "parent-child", "siblings": "siblings", "sibs": "siblings"}


def keyed(first: object, second: object, values: object) -> pd.Series:
    return pd.Series(np.asarray(values), list(map(frozenset, zip(first, second, strict=True))))


def adjusted(bed: str, column: str, **options: object) -> pd.Series:
    found = bigfam.relate(bed, **options)
    return keyed(*found["sample_id"].values[found["pair_sample"].values.T], found[column])


def king_related(prefix: str) -> pd.Series:
    """KING refuses a file whose first alleles are often the commoner, so plink2 recodes it."""
    with tempfile.TemporaryDirectory() as folder:
        out = f"{folder}/k"
        subprocess.run(
            ["plink2", "--bfile", prefix, "--maj-ref", "force", "--make-bed", "--out", out],
            capture_output=True,
            check=True,
        )
        # With one family ID each, every pair takes the same route, and none is listed for sharing one.
        fam = pd.read_csv(f"{out}.fam", sep="\t", header=None, dtype=str)
        fam[[1, 1]].assign(father=0, mother=0, sex=0, trait=-9).to_csv(
            f"{out}.fam", sep="\t", header=False, index=False
        )
        related = ["--related", "--degree", "3", "--cpus", str(os.cpu_count())]
        subprocess.run(["king", "-b", f"{out}.bed", *related, "--prefix", out], capture_output=True, check=True)
        table = pd.read_csv(f"{out}.kin0", sep="\t").query("InfType not in ('UN', '4th')")
    return keyed(table["ID1"], table["ID2"], table["InfType"].map({"PO": "parent-child", "FS": "siblings"}))


def compare(prefix: str) -> None:
    truth = pd.read_csv(f"{prefix}.pairs.tsv", sep="\t").rename(columns={"KINSHIP": "kinship", "kind": "relationship"})
    kinship, kinds = (keyed(truth["IID1"], truth["IID2"], truth[name]) for name in ("kinship", "relationship"))
    clear, first = kinship.index[kinship > CLEAR], kinds.map(FIRST_DEGREE).dropna()
    robust = bigfam.kinship(prefix)
    ways = {
        "adjusted": adjusted(prefix, "pair_relationship"),
        "KING-robust": keyed(robust["IID1"], robust["IID2"], robust["IID1"]),
    }
    if shutil.which("king") and shutil.which("plink2"):
        ways["king --related"] = king_related(prefix)
    rows = {
        name: {
            "false": (~found.index.isin(kinship.index)).sum(),
            f"missed, of {len(clear):,}": (~clear.isin(found.index)).sum(),
            f"first degree mistyped, of {len(first):,}": ""
            if name == "KING-robust"
            else (found.reindex(first.index) != first).sum(),
        }
        for name, found in ways.items()
    }
    show(Path(prefix).name, pd.DataFrame(rows).T)


def corrections(folder: Path) -> None:
    """On GENESIS's variants: parents and children, whose kinship is ¼, and pairs that no estimate calls related."""
    theirs = pd.read_csv(folder / "ref/pcrelate_pairs.tsv.gz", sep="\t")
    ds = bigfam.open_genotypes(folder / folder.name)
    ds = ds.isel(variants=pd.read_csv(folder / "ref/pcrelate_variants.tsv", sep="\t")["row"].to_numpy() - 1)
    table = pd.DataFrame(
        {
            name: keyed(theirs["ID1"], theirs["ID2"], theirs[column])
            for name, column in (("none", "kin"), ("GENESIS's", "kin_corrected"))
        }
    )
    table["bigfam's"] = adjusted(ds, "pair_kinship", min_kinship=-1, maf=0, geno=1, mind=1)
    parents = [
        frozenset(both)
        for side in ("paternal", "maternal")
        for both in zip(ds["sample_id"].values, ds[f"sample_{side}_id"].values, strict=True)
    ]
    close, apart = table[table.index.isin(parents)] - 0.25, table[table.min(axis=1) < 0.0442]
    rows = {
        f"{name}, {what}": how(part)
        for name, part in (("parent and child", close), ("unrelated", apart))
        for what, how in (("mean error", pd.DataFrame.mean), ("root mean square", lambda part: (part**2).mean() ** 0.5))
    }
    show(folder.name, pd.DataFrame(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*")
    parser.add_argument("--genesis", nargs="*", type=Path, default=[])
    options = parser.parse_args()
    warnings.simplefilter("ignore", bigfam.BigfamWarning)
    for folder in options.genesis:
        corrections(folder)
    for prefix in options.prefixes:
        compare(prefix)


if __name__ == "__main__":
    main()
