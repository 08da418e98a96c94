"""BGEN 1.1 to 1.3, through the bgen package. The first allele is the reference."""

import struct
from collections import Counter
from collections.abc import Iterator
from math import comb
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.cohort import Samples, Variants, text_array
from bigfam.errors import BigfamError
from bigfam.io import stream
from bigfam.io.genotypes import calling
from bigfam.io.tables import text
from bigfam.kernels.layout import pack


def _read_header(path: Path) -> tuple[int, int, bool]:
    """Return the numbers of variants and samples, and whether sample IDs are inside."""
    with open(path, "rb") as file:
        head = file.read(20).ljust(20, b"?")
        _, length, n_variants, n_samples, magic = struct.unpack("<4I4s", head)
        file.seek(length)
        flags = file.read(4)
    if magic not in (b"bgen", bytes(4)) or len(flags) < 4:
        raise BigfamError(f"{path} does not start as a BGEN file does. Check that it is the right file.")
    return n_variants, n_samples, bool(flags[3] >> 7)


def _read_sample_file(path: Path) -> Samples:
    rows = list(text.read_rows(path, 1))
    if len(rows) < 3 or rows[1][1][0] != "0":
        raise BigfamError(f"{path} needs a line of names, a line of types that starts with 0, then the samples.")
    paired = text.header_names(rows[0][1])[1:2] == ["ID_2"]
    for row in rows[2:]:
        text.check_width(path, row, 1 + paired)
    first = text_array(cells[0] for _, cells in rows[2:])
    return Samples(text_array(cells[1] for _, cells in rows[2:]), first) if paired else Samples(first)


def _samples(path: Path, reader: Any, count: int, inside: bool) -> Samples:
    # "example.8bits.bgen" and "example.v11.bgen" share "example.sample".
    names = [path.with_suffix(".sample"), path.with_suffix("").with_suffix(".sample")]
    beside = next((name for name in names[: 1 if inside else 2] if name.exists()), None)
    if beside is None and not inside:
        raise BigfamError(f"{path} holds no sample IDs. Put its .sample file beside it, as {names[0]}.")
    samples = _read_sample_file(beside) if beside else Samples(text_array(reader.samples))
    if len(samples) != count:
        raise BigfamError(f"{beside} lists {len(samples):,} samples and {path} has {count:,}. Use its own file.")
    samples.check_distinct(str(beside or path))
    return samples


def _dosage(variant: Any, notes: Counter[str]) -> np.ndarray:
    """Return the expected number of non-reference alleles, with haploid calls doubled."""
    ploidy, n_alleles, chances = variant.ploidy, len(variant.alleles), variant.probabilities
    dosage = np.full(len(ploidy), np.nan)
    haploid, diploid = ploidy == 1, ploidy == 2
    dosage[haploid] = 2 - 2 * chances[haploid, 0]
    if diploid.any() and variant.is_phased:
        dosage[diploid] = 2 - chances[diploid, 0] - chances[diploid, n_alleles]
    elif diploid.any():  # genotypes run 00, 01, 11, 02, 12, 22, ...
        with_one = sum(chances[:, comb(allele + 1, 2)] for allele in range(1, n_alleles))
        dosage[diploid] = (2 - 2 * chances[:, 0] - with_one)[diploid]
    notes[calling.HAPLOID] += int(np.count_nonzero(haploid & ~np.isnan(dosage)))
    notes[calling.POLYPLOID] += int(np.count_nonzero(ploidy > 2))
    return dosage


def stream_bgen(path: Path, threshold: float) -> stream.Stream:
    bgen = text.need_extra("bgen", "bgen", path)
    n_variants, n_samples, inside = _read_header(path)
    notes: Counter[str] = Counter()

    def damaged(cause: object) -> BigfamError:
        return BigfamError(f"{path} is damaged or cut short ({cause}). Copy it again.")

    try:
        reader = bgen.BgenReader(str(path), delay_parsing=True)
    except (ValueError, RuntimeError, IndexError) as error:
        raise damaged(error) from None

    def batches() -> Iterator[tuple[Variants, np.ndarray]]:
        step, variants = stream.batch_rows(n_samples), iter(reader)
        for first in range(0, n_variants, step):
            copies, records = np.empty((min(step, n_variants - first), n_samples), dtype=np.int8), []
            for row in copies:
                try:
                    v = next(variants)
                    if v.next_variant_offset > path.stat().st_size:
                        raise ValueError("it ends inside a variant")
                    row[:] = calling.hard_calls(_dosage(v, notes), threshold, notes)
                except (ValueError, RuntimeError, IndexError, StopIteration) as error:
                    raise damaged(str(error) or "variants are missing") from None
                alt = calling.alternate(v.alleles[1:], notes)
                records.append((v.chrom, v.pos, v.rsid or v.varid or ".", v.alleles[0], alt))
            yield Variants.of(records), pack(copies)
        reader.close()

    return stream.Stream(_samples(path, reader, n_samples, inside), batches(), n_variants, notes)
