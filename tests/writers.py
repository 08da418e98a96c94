"""A (variants, samples) matrix in each encoded format, written by that format's own library."""

from pathlib import Path

import bgen
import numpy as np
import pgenlib
from helpers import describe, htslib, write_bed, write_vcf


def recode(plain, path):
    """Write a plain VCF as .vcf.gz or .bcf."""
    cyvcf2 = htslib()
    reader = cyvcf2.VCF(str(plain))
    writer = cyvcf2.Writer(str(path), reader, mode="wb" if str(path).endswith(".bcf") else "wz")
    writer.write_header()
    for record in reader:
        writer.write_record(record)
    writer.close()
    return Path(path)


def write_htslib(path, g, **given):
    return recode(write_vcf(Path(path).with_name("plain.vcf"), g, **given), path)


def write_pgen(path, g, **given):
    about, path, dosages = describe(g, **given), Path(path), bool((np.nan_to_num(g) % 1).any())
    with pgenlib.PgenWriter(bytes(path), g.shape[1], len(g), nonref_flags=False, dosage_present=dosages) as writer:
        append = writer.append_dosages_batch if dosages else writer.append_biallelic_batch
        append(np.nan_to_num(g, nan=-9).astype(np.float32 if dosages else np.int8, order="C"))
    path.with_suffix(".psam").write_text("\n".join(["#IID", *about["iid"]]))
    sites = (
        "{}\t{}\t{}\tA\tC".format(*site)
        for site in zip(about["chromosome"], about["bp_position"], about["sid"], strict=True)
    )
    path.with_suffix(".pvar").write_text("\n".join(["##made=here", "#CHROM\tPOS\tID\tREF\tALT", *sites]))
    return path


def write_bgen(path, g, index=False, **given):
    about = describe(g, **given)
    with bgen.BgenWriter(Path(path), g.shape[1], list(about["iid"])) as writer:
        for contig, name, at, row in zip(about["chromosome"], about["sid"], about["bp_position"], g, strict=True):
            chances = np.maximum(1 - abs(row[:, None] - np.arange(3)), 0)
            writer.add_variant(name, name, contig, at, ["A", "C"], chances, bit_depth=16)
    if not index:
        Path(f"{path}.bgi").unlink(missing_ok=True)
    return Path(path)


WRITERS = {
    "c.bed": write_bed,
    "c.vcf": write_vcf,
    "c.vcf.gz": write_htslib,
    "c.bcf": write_htslib,
    "c.pgen": write_pgen,
    "c.bgen": write_bgen,
    "indexed.bgen": lambda path, g, **given: write_bgen(path, g, index=True, **given),
}
