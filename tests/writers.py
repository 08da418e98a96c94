"""Write test files in each genotype format, with that format's own library.

`calls` is a (variants, samples) matrix of alternate-allele counts or dosages, with NaN for missing. `labels` replace
the defaults of `helpers.describe`, under the names that bed-reader gives them (`iid`, `sid`, `chromosome`, ...).
"""

from itertools import combinations
from pathlib import Path

import bgen
import numpy as np
import pgenlib
from helpers import describe, htslib, write_bed, write_vcf


def recode(vcf_path, path):
    """Convert an uncompressed VCF to the .vcf.gz or .bcf at `path`, with htslib."""
    cyvcf2 = htslib()
    reader = cyvcf2.VCF(str(vcf_path))
    writer = cyvcf2.Writer(str(path), reader, mode="wb" if str(path).endswith(".bcf") else "wz")
    writer.write_header()
    for record in reader:
        writer.write_record(record)
    writer.close()
    return Path(path)


def write_htslib(path, calls, **labels):
    """Write a .vcf.gz or .bcf. This also leaves plain.vcf beside it."""
    return recode(write_vcf(Path(path).with_name("plain.vcf"), calls, **labels), path)


def write_pgen(path, calls, **labels):
    """Write a .pgen with its .pvar and .psam. It holds dosages if any value is not a whole number."""
    properties, path = describe(calls, **labels), Path(path)
    has_dosages = bool((np.nan_to_num(calls) % 1).any())
    with pgenlib.PgenWriter(
        bytes(path), calls.shape[1], len(calls), nonref_flags=False, dosage_present=has_dosages
    ) as writer:
        append = writer.append_dosages_batch if has_dosages else writer.append_biallelic_batch
        append(np.nan_to_num(calls, nan=-9).astype(np.float32 if has_dosages else np.int8, order="C"))
    path.with_suffix(".psam").write_text("\n".join(["#IID", *properties["iid"]]))
    pvar_lines = (
        "{}\t{}\t{}\tA\tC".format(*site)
        for site in zip(properties["chromosome"], properties["bp_position"], properties["sid"], strict=True)
    )
    path.with_suffix(".pvar").write_text("\n".join(["##made=here", "#CHROM\tPOS\tID\tREF\tALT", *pvar_lines]))
    return path


def calls_of_every_pgen_form(n_samples):
    """Return calls that pgenlib stores in each form of record: plain, one bit, LD-compressed and sparse."""
    rng, rows = np.random.default_rng(n_samples), []
    values = np.array([0, 1, 2, np.nan])

    def with_exceptions(row):
        return np.where(rng.random(n_samples) < 0.02, rng.choice(values, n_samples), row)

    for usual in [[0], [2], [3], *combinations(range(4), 2), range(4)]:
        row = with_exceptions(rng.choice(values[list(usual)], n_samples))
        rows += [row, with_exceptions(row), with_exceptions(2 - row), row]
    return np.array(rows)


def write_bgen(path, calls, index=False, **labels):
    """Write a BGEN file with 16-bit probabilities, and with a .bgi only if `index`."""
    properties = describe(calls, **labels)
    with bgen.BgenWriter(Path(path), calls.shape[1], list(properties["iid"])) as writer:
        for contig, name, position, row in zip(
            properties["chromosome"], properties["sid"], properties["bp_position"], calls, strict=True
        ):
            # Divide each dosage between the two nearest genotypes, so that the expected value is the dosage.
            probabilities = np.maximum(1 - abs(row[:, None] - np.arange(3)), 0)
            writer.add_variant(name, name, contig, position, ["A", "C"], probabilities, bit_depth=16)
    if not index:
        Path(f"{path}.bgi").unlink(missing_ok=True)
    return Path(path)


# The writer for each file name. Each takes a path, the calls and any labels.
WRITERS = {
    "c.bed": write_bed,
    "c.vcf": write_vcf,
    "c.vcf.gz": write_htslib,
    "c.bcf": write_htslib,
    "c.pgen": write_pgen,
    "c.bgen": write_bgen,
    "indexed.bgen": lambda path, calls, **labels: write_bgen(path, calls, index=True, **labels),
}
