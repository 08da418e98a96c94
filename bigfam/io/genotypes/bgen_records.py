"""BGEN's variants. Two diploid alleles in 8 or 16 bits are decoded here, and all others by the bgen package."""

import io
import struct
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from math import comb
from pathlib import Path
from typing import Any, BinaryIO

import deflate
import numpy as np

from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.genotypes import calling
from bigfam.io.genotypes.inputs import Listing, batch_rows
from bigfam.io.genotypes.wanted import Picker
from bigfam.io.tables import text
from bigfam.kernels.packing import pack_rows
from bigfam.kernels.records import read_probabilities
from bigfam.kernels.select import Selector

Label = tuple[str, int, str, str, str]
_NONE, _ZLIB = 0, 1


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


def read_number(file: BinaryIO, size: int) -> int:
    if len(data := file.read(size)) < size:
        raise ValueError("it ends inside a variant")
    return int.from_bytes(data, "little")


def read_string(file: BinaryIO, size: int, most: int) -> str:
    """Read a length of `size` bytes, and that much text."""
    if (length := read_number(file, size)) > most:
        raise ValueError("a name is longer than the file")
    return file.read(length).decode()


@dataclass(frozen=True)
class BgenDecoder:
    """A variant's address is its offset and its size."""

    stamp: byte_matrix.Stamp
    origin: str
    n_samples: int
    layout: int
    compression: int
    threshold: float

    def damaged(self, cause: object) -> BigfamError:
        return BigfamError(f"{self.origin} is damaged or cut short ({cause}). Copy it again.")

    def read_label(self, file: BinaryIO) -> tuple[Label, int]:
        """Read up to a variant's probabilities, and return their size too."""
        first, most = self.layout == 1, self.stamp[1]
        try:
            if first and read_number(file, 4) != self.n_samples:
                raise ValueError("a variant has another number of samples")
            varid, rsid, contig = read_string(file, 2, most), read_string(file, 2, most), read_string(file, 2, most)
            position = read_number(file, 4)
            ref, *alts = [read_string(file, 4, most) for _ in range(2 if first else read_number(file, 2))]
            size = 6 * self.n_samples if first and self.compression == _NONE else read_number(file, 4)
        except ValueError as error:
            raise self.damaged(error) from None
        return (contig, position, rsid or varid or ".", ref, calling.alternate(alts)), size

    def _inflated(self, data: memoryview) -> Any:
        """Return a plain variant's probabilities with their header; None if their size says that it is another kind."""
        size = len(data) if self.compression == _NONE else int.from_bytes(data[:4], "little")
        if self.layout == 1 or size not in (10 + 3 * self.n_samples, 10 + 5 * self.n_samples):
            return None
        if self.compression == _NONE:
            return data
        if self.compression == _ZLIB:
            try:
                block = deflate.zlib_decompress(data[4:], size)
            except deflate.DeflateError:
                block = bytearray()
            if len(block) != size:
                raise self.damaged("a variant cannot be decompressed")
            return block
        from numcodecs import zstd

        try:
            return zstd.decompress(data[4:], bytearray(size))
        except (RuntimeError, ValueError):  # older numcodecs needs a size in the frame, which is optional
            return None

    def _read_plain(self, data: memoryview, out: np.ndarray, notes: Counter[str]) -> bool:
        n = self.n_samples
        if (block := self._inflated(data)) is None or bytes(block[:8]) != struct.pack("<IHBB", n, 2, 2, 2):
            return False
        phased, bits = block[8 + n], block[9 + n]
        if phased > 1 or 4 * (len(block) - 10 - n) != bits * n:
            return False
        ploidy, whole = np.frombuffer(block, np.uint8, n, 8), 2**bits - 1
        chances = np.require(np.frombuffer(block, f"<u{bits // 8}", 2 * n, 10 + n), requirements="A")
        limit = int((self.threshold + calling.ALLOWANCE) * whole)
        if (uncertain := read_probabilities(ploidy, chances, whole, phased, limit, out)) > 0:
            notes[calling.UNCERTAIN] += uncertain
        return uncertain >= 0

    def through_library(self, records: list[bytes], notes: Counter[str]) -> np.ndarray:
        bgen, flags = text.need_extra("bgen", "bgen", self.origin), self.compression | self.layout << 2
        with tempfile.TemporaryDirectory() as folder:
            header = struct.pack("<4I4sI", 20, 20, len(records), self.n_samples, b"bgen", flags)
            (path := Path(folder, "some.bgen")).write_bytes(header + b"".join(records))
            try:
                with bgen.BgenReader(str(path), delay_parsing=True) as reader:
                    dosages = [_dosage(next(reader), notes) for _ in records]
            except (ValueError, RuntimeError, IndexError, StopIteration, MemoryError) as error:
                raise self.damaged(str(error) or "variants are missing") from None
        return calling.hard_calls(np.array(dosages), self.threshold, notes)

    def decode(self, address: Listing, picker: Picker, samples: np.ndarray | None, fed: list[Any]) -> Iterator[Listing]:
        byte_matrix.check_unchanged(self.stamp)
        selector, notes = None if samples is None else Selector(samples), picker.tally.notes
        with byte_matrix.opened(self.stamp[0]) as file:
            for batch in address.batches(batch_rows(self.n_samples)):
                copies, others = np.empty((len(batch.rows), self.n_samples), dtype=np.int8), {}
                for row, (offset, size) in enumerate(batch.data.tolist()):
                    file.seek(offset)
                    record = io.BytesIO(raw := file.read(size))
                    label, length = self.read_label(record)
                    if record.tell() + length != len(raw) or label[1] != batch.variants.position[row]:
                        raise self.damaged("a variant is not where it is listed; remove any .bgi that is not its own")
                    if "," in label[4] or not self._read_plain(memoryview(raw)[record.tell() :], copies[row], notes):
                        others[row] = raw
                if others:
                    copies[list(others)] = self.through_library(list(others.values()), notes)
                yield batch._replace(data=selector.of(pack_rows(copies)) if selector else pack_rows(copies))
