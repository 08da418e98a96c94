"""Decode the hard calls of PLINK 2's variant records into packed rows.

This follows the PGEN specification, "Variant records" (https://github.com/chrchang/plink-ng/tree/master/pgen_spec). A
record starts with its *main track*, which puts each sample in a *category*: 0, 1 or 2 alternate alleles, or 3 for a
missing call. The later tracks, such as phase, are not read. The lowest three bits of a record's type give the form of
the main track:

    0         a category for each sample, in 2 bits
    1         a bit for each sample that chooses between two categories, and a difflist
    2, 3      the calls of the latest record of another form, its *base*, and a difflist. Form 3 then swaps the alleles
    4, 6, 7   category 0, 2 or 3 for every sample, and a difflist

A *difflist* gives the samples that are exceptions, with their categories. A packed row has other 2-bit *codes*
(see `layout.py`). Functions marked `@kernel` are compiled, and check every position and sample that a record gives.
Those marked `@vector_code` act on many bytes at once (see `vector.py`).
"""

import numpy as np

from bigfam.kernels.gather import pread, pread_address
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import LANES, row_bytes
from bigfam.kernels.vector import I8, I16, Memory, Value

# The bits of a record's type that give the form of its main track, and those that are set if it has dosages.
_FORM_BITS = 0b111
DOSAGE_BITS = 0b1100000
_TWO_BITS, _ONE_BIT, _FROM_BASE, _FROM_BASE_SWAPPED, _CONSTANT, _RESERVED = range(6)
# A look-up table in one byte: bits 2c and 2c + 1 hold the code of category c.
_CODE_BY_CATEGORY = 0b01_00_10_11
# The low bit of each of the four codes in a byte. A code times this is a byte with four such codes.
_LOW_BITS = 0x55
# A difflist's entries are in groups of this many.
_GROUP_ENTRIES = 64
# The most bytes of a varint, an integer with 7 bits in each byte and the top bit set in all bytes but the last.
_MAX_VARINT_BYTES = 5
# Spare bytes after a record in memory. A group of entries is read before its end is compared with the record's.
_PADDING_BYTES = _GROUP_ENTRIES * _MAX_VARINT_BYTES
# A longer record is taken to be invalid. A judgement: a phased call of two rare alleles takes fewer bytes than this.
_MAX_BYTES_PER_SAMPLE = 16
_INVALID = -1


@kernel
def _code(category: int) -> int:
    """Return the code of a category."""
    return (_CODE_BY_CATEGORY >> 2 * category) & 3


@kernel
def _read_varint(record: np.ndarray, position: int) -> tuple[int, int]:
    """Return the varint at `position`, and the position after it."""
    value = 0
    for index in range(_MAX_VARINT_BYTES):
        byte = record[np.uint64(position + index)]
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            break
    return value, position + index + 1


@kernel
def _apply_difflist(record: np.ndarray, position: int, length: int, n_samples: int, row: np.ndarray) -> int:
    """Write the calls of the difflist at `position` into `row`. Return the position after it, or `_INVALID`.

    It has the number of entries, each group's first sample, a byte for each group but the last, the categories, and
    lastly the steps from each sample to the next within the groups.
    """
    n_entries, first_samples = _read_varint(record, position)
    n_groups = (n_entries + _GROUP_ENTRIES - 1) // _GROUP_ENTRIES
    # plink2 uses the bytes that the number of samples needs, which at 256 and 65,536 is one more than is specified.
    sample_bytes = 1 + (n_samples >= 2**8) + (n_samples >= 2**16) + (n_samples >= 2**24)
    categories = first_samples + n_groups * sample_bytes + max(n_groups - 1, 0)
    position = categories + ((n_entries + 3) >> 2)
    for group in range(n_groups):
        if position > length:
            return _INVALID
        sample, first_entry = 0, group * _GROUP_ENTRIES
        for index in range(sample_bytes):
            sample += record[first_samples + group * sample_bytes + index] * (1 << 8 * index)
        for entry in range(first_entry, min(first_entry + _GROUP_ENTRIES, n_entries)):
            if entry > first_entry:
                step, position = _read_varint(record, position)
                sample += step
            if sample >= n_samples:
                return _INVALID
            # Unsigned indexes save the test for a negative one.
            code = _code((record[np.uint64(categories + (entry >> 2))] >> 2 * (entry & 3)) & 3)
            byte, shift = np.uint64(sample >> 2), 2 * (sample & 3)
            row[byte] = (row[byte] & ~(3 << shift)) | (code << shift)
    return position


@vector_code
def _expand_step(bits: Memory, offset: Value, all_clear: Value, change: Value, row: Memory) -> None:
    """Turn the 16 bytes from `bits[offset]` into 32 bytes of codes (see `_expand_bits`)."""
    spread = bits[offset].astype(I16, signed=False)
    for shift, mask in (4, 0x0F0F), (2, 0x3333), (1, 0x5555):  # move each bit k to bit 2k
        spread = (spread | (spread << shift)) & mask
    codes = (spread * change.astype(I16).broadcast()) ^ all_clear.astype(I16).broadcast()
    row[offset * 2] = codes.view(I8, 2 * LANES)


@kernel
def _expand_bits(bits: np.ndarray, clear_code: int, set_code: int, row: np.ndarray) -> None:
    """Fill `row` with `set_code` for each sample whose bit is set, and with `clear_code` for the others."""
    n_steps = row.shape[0] // (2 * LANES)
    for step in range(n_steps):
        _expand_step(bits, step * LANES, clear_code * 0x5555, clear_code ^ set_code, row)
    for byte in range(n_steps * 2 * LANES, row.shape[0]):
        row[byte] = 0
        for sample in range(4 * byte, 4 * byte + 4):
            row[byte] |= (set_code if (bits[sample >> 3] >> (sample & 7)) & 1 else clear_code) << 2 * (sample & 3)


@kernel
def _decode_main_track(
    record: np.ndarray, length: int, form: int, n_samples: int, base: np.ndarray, row: np.ndarray
) -> int:
    """Decode a record's main track into `row`. Return the position after it, or `_INVALID`."""
    width, position = row.shape[0], 0
    if form == _TWO_BITS:
        for byte in range(width):
            row[byte] = ~(record[byte] ^ ((record[byte] >> 1) & _LOW_BITS))  # 0, 1, 2, 3 become 3, 2, 0, 1
        return width
    if form == _ONE_BIT:
        # The first byte is four times the lower category, plus the difference to the higher.
        lower, difference = record[0] >> 2, record[0] & 3
        if difference == 0 or lower + difference > 3:
            return _INVALID
        _expand_bits(record[1:], _code(lower), _code(lower + difference), row)
        position = 1 + ((n_samples + 7) >> 3)
    elif form < _CONSTANT:
        for byte in range(width):
            row[byte] = base[byte]
    elif form == _RESERVED:
        return _INVALID
    else:
        row[:] = _code(form - _CONSTANT) * _LOW_BITS
    position = _apply_difflist(record, position, length, n_samples, row)
    if form == _FROM_BASE_SWAPPED:
        for byte in range(width):
            is_homozygous = ~(row[byte] ^ (row[byte] >> 1)) & _LOW_BITS
            row[byte] ^= 3 * is_homozygous
    return position


@kernel
def _decode_records(
    address: int, file: int, records: np.ndarray, n_samples: int, buffer: np.ndarray, out: np.ndarray
) -> int:
    """Do the work of `decode_records`. Return 1 on success, and otherwise 0."""
    base = _INVALID
    for index in range(records.shape[0]):
        record_type, offset, length = records[index, 0], records[index, 1], records[index, 2]
        form = record_type & _FORM_BITS
        if form != _FROM_BASE and form != _FROM_BASE_SWAPPED:
            base = index
        if base == _INVALID or pread(address, file, buffer, 0, length, offset) != length:
            return 0
        end = _decode_main_track(buffer, length, form, n_samples, out[base], out[index])
        has_other_tracks = record_type != form
        if end == _INVALID or end > length or (end < length) != has_other_tracks:
            return 0
        out[index, out.shape[1] - 1] &= 0xFF >> (-2 * n_samples & 7)  # clear the bits after the last sample
    return 1


def needs_base(types: np.ndarray) -> np.ndarray:
    """Return a mask of the record types that give the differences from a base (they are "LD-compressed")."""
    forms = types & _FORM_BITS
    return (forms == _FROM_BASE) | (forms == _FROM_BASE_SWAPPED)


def decode_records(file: int, records: np.ndarray, n_samples: int) -> np.ndarray | None:
    """Read some records from a file descriptor, and return their hard calls as packed rows without padding.

    `records` is int64, (records, 3): each one's type, offset and length. They must be in the order of the file, and
    include each one's base. The result is None if a record is invalid or cannot be read, or without `pread`.
    """
    address, longest = pread_address(), int(records[:, 2].max())
    if not address or longest > _MAX_BYTES_PER_SAMPLE * n_samples + _PADDING_BYTES:
        return None
    out = np.empty((len(records), row_bytes(n_samples)), dtype=np.uint8)
    buffer = np.zeros(max(longest, out.shape[1]) + _PADDING_BYTES, dtype=np.uint8)
    return out if _decode_records(address, file, records, n_samples, buffer, out) else None
