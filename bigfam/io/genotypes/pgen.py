"""PLINK 2 files, through pgenlib."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bigfam.cohort import Variants
from bigfam.errors import BigfamError
from bigfam.io import stream
from bigfam.io.genotypes import calling
from bigfam.io.tables import plink, text
from bigfam.kernels.layout import pack


def stream_pgen(path: Path, threshold: float) -> stream.Stream:
    pgenlib = text.need_extra("pgenlib", "pgen", path)
    psam, pvar = plink.companion(path, ".psam", ".fam"), plink.companion(path, ".pvar", ".bim")
    samples, variants = plink.read_samples(psam), plink.read_variants(pvar)
    alleles = np.array([alt.count(",") + 2 for alt in variants.alt])
    notes = Counter({calling.MULTIALLELIC: int(np.count_nonzero(alleles > 2))})
    offsets = np.concatenate([[0], np.cumsum(alleles)]).astype(np.uintp) if alleles.max() > 2 else None

    def batches() -> Iterator[tuple[Variants, np.ndarray]]:
        step = stream.batch_rows(len(samples))
        try:
            with pgenlib.PgenReader(bytes(path), len(samples), len(variants), allele_idx_offsets=offsets) as reader:
                for first in range(0, len(variants), step):
                    last = min(first + step, len(variants))
                    reference = np.empty((last - first, len(samples)), dtype=np.float32)
                    reader.read_dosages_range(first, last, reference, allele_idx=0)
                    copies = calling.hard_calls(np.where(reference < 0, -1, 2 - reference), threshold, notes)
                    yield variants.take(slice(first, last)), pack(copies)
        except RuntimeError as error:
            cause = str(error).strip().removeprefix("b'").removesuffix("\\n'").removeprefix("Error: ").rstrip(".")
            raise BigfamError(
                f"{path} cannot be read with the {len(samples):,} samples of {psam} and the {len(variants):,} "
                f"variants of {pvar}: {cause}. Copy the set again."
            ) from None

    return stream.Stream(samples, batches(), len(variants), notes)
