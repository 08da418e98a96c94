"""PLINK 2 files, through pgenlib."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.cohort import Variants
from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.genotypes import calling, inputs
from bigfam.io.genotypes.inputs import Encoded, Listing, Part
from bigfam.io.genotypes.wanted import Picker
from bigfam.io.tables import plink
from bigfam.io.tables.sources import need_extra
from bigfam.kernels.packing import pack_rows
from bigfam.kernels.select import Selector, ascends

_MAGIC = b"\x6c\x1b"
_BED_MODE, _HARD_CALL_MODE, _USUAL_MODE = 0x01, 0x02, 0x10


@dataclass(frozen=True)
class _Decoder:
    """`tables` describes the .psam and .pvar for messages."""

    stamp: byte_matrix.Stamp
    origin: str
    tables: str
    n_samples: int
    n_variants: int
    hard_calls: bool
    threshold: float

    @contextmanager
    def reader(self, listing: Listing | None = None, samples: np.ndarray | None = None) -> Iterator[Any]:
        pgenlib = need_extra("pgenlib", "pgen", self.origin)
        # Reading a variant needs only its own number of alleles, so the others are said to have two.
        offsets = np.full(self.n_variants + 1, 2, dtype=np.uintp)
        offsets[0] = 0
        if listing:
            offsets[listing.rows + 1] = listing.data[:, 0]
        subset = None if samples is None else samples.astype(np.uint32)
        try:
            sizes = self.n_samples, self.n_variants
            with pgenlib.PgenReader(bytes(Path(self.stamp[0])), *sizes, subset, offsets.cumsum(out=offsets)) as reader:
                yield reader
        except RuntimeError as error:
            cause = str(error).strip().removeprefix("b'").removesuffix("\\n'").removeprefix("Error: ").rstrip(".")
            raise BigfamError(
                f"{self.origin} cannot be read with {self.tables}: {cause}. Copy the set again."
            ) from None

    def decode(self, address: Listing, picker: Picker, samples: np.ndarray | None, fed: list[Any]) -> Iterator[Listing]:
        byte_matrix.check_unchanged(self.stamp)
        selector = None if samples is None or ascends(samples) else Selector(samples)
        n = self.n_samples if selector or samples is None else len(samples)
        room = np.empty((inputs.batch_rows(n), n), dtype=np.int8 if self.hard_calls else np.float32)
        with self.reader(address, None if selector else samples) as reader:
            read = reader.read_list if self.hard_calls else reader.read_dosages_list
            for batch in address.batches(len(room)):
                values = room[: len(batch.rows)]
                read(batch.rows.astype(np.uint32), values, allele_idx=0)
                np.subtract(2, values, out=values)  # a missing call was -9, and is now 11: as -1 in its last two bits
                if not self.hard_calls:
                    values = calling.hard_calls(np.where(values > 2, -1, values), self.threshold, picker.tally.notes)
                for row in np.flatnonzero(batch.alleles):  # only hard calls are stored for one allele among several
                    reader.read(int(batch.rows[row]), values[row], allele_idx=int(batch.alleles[row]))
                    values[row, values[row] < 0] = -1
                yield batch._replace(data=selector.of(pack_rows(values)) if selector else pack_rows(values))


def open_pgen(path: Path, threshold: float) -> Encoded:
    psam, pvar = plink.companion(path, ".psam", ".fam"), plink.companion(path, ".pvar", ".bim")
    samples = plink.read_samples(psam)
    with byte_matrix.opened(path) as file:
        head = file.read(12).ljust(12, b"\0")
    if not head.startswith(_MAGIC):
        raise BigfamError(f"{path} does not start as a pgen file does. Check that it is the right file.")
    n, size = len(samples), path.stat().st_size
    n_variants = (size - 3) // -(-n // 4) if head[2] == _BED_MODE else int.from_bytes(head[3:7], "little")
    if not 0 < n_variants <= size:
        raise BigfamError(f"{path} has no variants, or is damaged. Copy the set again.")
    # Record types of four bits have no room for the flags of dosages.
    hard_calls = head[2] in (_BED_MODE, _HARD_CALL_MODE) or (head[2] == _USUAL_MODE and head[11] & 15 < 4)
    stamps = [byte_matrix.stamp(name) for name in (path, psam, pvar)]
    decoder = _Decoder(stamps[0], str(path), f"the {n:,} samples of {psam}", n, n_variants, hard_calls, threshold)
    with decoder.reader():  # which checks the header
        pass

    def labels() -> Iterator[tuple[Variants, np.ndarray]]:
        """A variant's address is its number of alleles."""
        count = 0
        for variants in plink.variant_batches(pvar):
            if (count := count + len(variants)) <= n_variants:
                yield variants, np.fromiter(map(str.count, variants.alt.tolist(), repeat(",")), int)[:, None] + 2
        if count != n_variants:
            raise BigfamError(f"{path} has {n_variants:,} variants, and {pvar} lists {count:,}. Copy the set again.")

    def parts(picker: Picker, _: object) -> Iterator[Part]:
        return inputs.listed_parts(labels(), picker, n_variants, inputs.part_rows(n))

    return Encoded(
        str(path), samples, parts, decoder, size, (stamps, threshold), task_memory=26 * n_variants, paths=stamps[0][:1]
    )
