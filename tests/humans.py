"""Simulated people at the sites of the built-in panel, and writers of their single-sample VCFs.

`g` is a vector, or a (variants, samples) matrix, of alternate-allele counts with NaN for a missing call.
"""

from functools import cache
from pathlib import Path

import numpy as np

import bigfam

N_X = 1200
X_POSITIONS = np.linspace(3e6, 153e6, N_X).astype(int)


@cache
def panel():
    return bigfam.open_model("1000g")


def sites(build="GRCh37"):
    """Return the panel's sites on a build, by the names that `helpers.describe` takes."""
    model, position = panel(), "model_variant_position" + "_grch38" * (build == "GRCh38")
    return {
        "chromosome": model["model_contig_id"].values[model["model_variant_contig"].values].astype(str),
        "bp_position": model[position].values,
        "sid": ["."] * model.sizes["model_variants"],
        "allele_2": model["model_variant_allele"].values[:, 0].astype(str),
        "allele_1": model["model_variant_allele"].values[:, 1].astype(str),
    }


def frequencies(population):
    """Return a population's allele frequencies: those that the panel's components give for its mean scores."""
    model = panel()
    scores = model["sample_score"].values[model["sample_label"].values == population].mean(axis=0)
    deviation = np.linalg.pinv(model["model_variant_loading"].values.T) @ scores / model["model_variant_weight"].values
    return ((model["model_variant_mean"].values + deviation) / 2).clip(0, 1)


def person(population, seed):
    return np.random.default_rng(seed).binomial(2, frequencies(population)).astype(float)


def child(father, mother, seed):
    rng = np.random.default_rng(seed)
    return (rng.binomial(1, father / 2) + rng.binomial(1, mother / 2)).astype(float)


def x_calls(is_male, seed):
    """Return calls at `X_POSITIONS`. A male's are homozygous, except for 2% of his alternate alleles."""
    rng, frequency = np.random.default_rng(seed), np.random.default_rng(0).beta(0.6, 1.2, N_X)
    return rng.binomial(1, frequency) * (2 - (rng.random(N_X) < 0.02)) if is_male else rng.binomial(2, frequency)


def write_single_sample(path, g, labels, kind, x=None, prefix="chr"):
    """Write one sample, named after the file, and return the path.

    `kind` is "all sites", "variants only" or "gVCF". `x` has the calls at `X_POSITIONS`, if there are any.
    """
    columns = (labels[name] for name in ("chromosome", "bp_position", "allele_2", "allele_1"))
    records = list(zip(*columns, g, strict=True))
    if x is not None:
        records += [("X", position, "A", "G", call) for position, call in zip(X_POSITIONS, x, strict=True)]
    lines, covered = [], (None, 0)
    for contig, position, ref, alt, call in sorted(records, key=lambda record: record[:2]):
        if kind == "gVCF":
            block_start, end = covered[1] + 1 if covered[0] == contig else 1, position - (call != 0)
            if end >= block_start:
                base = ref if block_start == position else "N"
                lines.append(f"{prefix}{contig}\t{block_start}\t.\t{base}\t<NON_REF>\t.\t.\tEND={end}\tGT\t0/0")
            covered, alt = (contig, position), f"{alt},<NON_REF>"
        if call != 0 or kind == "all sites":
            text = "./." if np.isnan(call) else ("0/0", "0/1", "1/1")[int(call)]
            lines.append(f"{prefix}{contig}\t{position}\t.\t{ref}\t{alt}\t.\t.\t.\tGT\t{text}")
    name = Path(path).name.split(".")[0]
    header = ["##fileformat=VCFv4.2", f"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t{name}"]
    Path(path).write_text("\n".join(header + lines) + "\n")
    return path
