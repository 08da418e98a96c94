"""Read the index of a pgen file's records, and decode the records that hold only hard calls.

The index follows the first 12 bytes of the .pgen or of its .pgen.pgi. It has an 8-byte offset for each *group* of
65,536 variants. Then each group has an array of record types, one of record lengths, and optional ones of allele counts
and provisional-reference flags (PGEN specification, "Dataset dimensions, header body formatting" and "Main header
body"). A record may give only its differences from an earlier one of its group, its *base*.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.kernels.pgen import DOSAGE_BITS, decode_records, needs_base

HEAD_BYTES = 12
_GROUP_VARIANTS = 2**16
_OFFSET_BYTES = 8


@dataclass(frozen=True)
class PgenIndex:
    """The index in the file at `path`. `header_format` is that file's twelfth byte."""

    path: Path
    n_variants: int
    header_format: int

    def read_group(self, group: int) -> np.ndarray:
        """Return the type, offset and length of each record of a group: int64, (records, 3)."""
        length_bytes = (self.header_format & 0b11) + 1
        type_bits = 8 if self.header_format & 0b100 else 4
        allele_count_bytes = (self.header_format >> 4) & 0b11
        provisional_flag_bits = int(self.header_format >> 6 == 3)
        bits_per_variant = type_bits + 8 * length_bytes + 8 * allele_count_bytes + provisional_flag_bits

        n_groups = -(-self.n_variants // _GROUP_VARIANTS)  # rounded up
        n_records = min(self.n_variants - group * _GROUP_VARIANTS, _GROUP_VARIANTS)
        types_size = -(-n_records * type_bits // 8)
        with byte_matrix.open_input(self.path, buffering=-1) as file:
            file.seek(HEAD_BYTES + _OFFSET_BYTES * group)
            group_offset = int.from_bytes(file.read(_OFFSET_BYTES), "little", signed=True)
            file.seek(HEAD_BYTES + _OFFSET_BYTES * n_groups + group * _GROUP_VARIANTS * bits_per_variant // 8)
            arrays = np.frombuffer(file.read(size := types_size + n_records * length_bytes), dtype=np.uint8)
        if len(arrays) < size:
            raise BigfamError(f"{self.path} is damaged or cut short. Copy the set again.")
        types = arrays[:types_size]
        if type_bits == 4:
            types = np.column_stack([types & 0x0F, types >> 4]).ravel()[:n_records]
        # Join the little-endian lengths one byte position at a time, because NumPy has no 3-byte integer.
        lengths = np.zeros(n_records, dtype=np.int64)
        for byte in range(length_bytes):
            lengths |= arrays[types_size + byte :: length_bytes].astype(np.int64) << 8 * byte
        return np.column_stack([types, group_offset + np.cumsum(lengths) - lengths, lengths])

    def end_of_records(self) -> int:
        """Return the offset in the pgen file at which the last record ends."""
        _, offset, length = self.read_group((self.n_variants - 1) // _GROUP_VARIANTS)[-1].tolist()
        return offset + length


def _union(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return `np.union1d` of two ascending arrays of rows, in a fraction of its time."""
    merged = np.sort(np.concatenate([first, second]), kind="stable")
    return merged[np.concatenate([[True], merged[1:] != merged[:-1]])]


class HardCallReader:
    """Decodes some variants of a pgen file, the ascending `rows`, a batch at a time."""

    def __init__(self, index: PgenIndex, rows: np.ndarray, n_samples: int) -> None:
        self._n_samples = n_samples
        parts = []
        for group_rows in np.split(rows, np.flatnonzero(np.diff(rows // _GROUP_VARIANTS)) + 1):
            group = int(group_rows[0]) // _GROUP_VARIANTS
            first_row = group * _GROUP_VARIANTS
            wanted = group_rows - first_row
            records = index.read_group(group)
            # A record that needs no base counts as its own.
            bases = np.maximum.accumulate(np.where(needs_base(records[:, 0]), 0, np.arange(len(records))))
            needed = _union(wanted, bases[wanted])
            parts.append((first_row + needed, first_row + bases[needed], records[needed]))
        self._rows, self._base_rows, self._records = map(np.concatenate, zip(*parts, strict=True))

    def read(self, file: int, rows: np.ndarray) -> np.ndarray | None:
        """Return the packed calls of `rows`, from a file descriptor. None if a record has dosages or is invalid."""
        needed_rows = _union(rows, self._base_rows[np.searchsorted(self._rows, rows)])
        records = self._records[np.searchsorted(self._rows, needed_rows)]
        if (records[:, 0] & DOSAGE_BITS).any() or (packed := decode_records(file, records, self._n_samples)) is None:
            return None
        wanted = np.searchsorted(needed_rows, rows)
        return packed[wanted[0] :] if (np.diff(wanted) == 1).all() else packed[wanted]  # a slice avoids a copy
