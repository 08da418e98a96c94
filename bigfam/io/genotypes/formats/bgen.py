"""Open a BGEN file of version 1.1 to 1.3: read its header and its samples, and list its variants.

A file has a header block, an optional block of sample IDs, and then one record for each variant (BGEN specification,
"Overview"). A record starts with the variant's *labels* (IDs, contig, position and alleles) and ends with its genotype
probabilities, which `bgen_records` decodes. The first allele is taken as the reference.

The variants are listed from the .bgi index, an SQLite database that bgenix writes, if there is one that matches the
file. Otherwise the file is scanned from record to record. Either way each variant gets an *address* of three numbers:
its record's offset, the record's size, and the offset of the probabilities within the record (0 if unknown).

A file's *stamp* is its resolved path, size, and times of modification and of status change.
"""

import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, compress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bigfam.data.cohort import Samples, Variants, sex_codes, text_array
from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.genotypes.decoding import inputs
from bigfam.io.genotypes.decoding.inputs import EncodedInput, Part
from bigfam.io.genotypes.decoding.variant_request import VariantPicker
from bigfam.io.genotypes.formats.bgen_records import UINT16, BgenDecoder, read_string
from bigfam.io.genotypes.formats.index_files import (
    IndexMismatchError,
    check_not_older,
    spot_check_indexes,
    warn_index_ignored,
)
from bigfam.io.tables import delimited
from bigfam.kernels.bgen_walk import FIELDS, walk_plain

# Batches of variants, each with its (variants, 3) addresses.
LabelBatches = Iterator[tuple[Variants, np.ndarray]]

# The start of a file (specification, "The first four bytes" and "The header block"): the offset of the first variant,
# counted from byte 4; the size of the header block; the numbers of variants and of samples; and the magic number.
_FILE_START = struct.Struct("<4I4s")
# Variants that are listed in one step. Chosen by judgement: more need more memory, and fewer spend more time in Python.
_LABEL_BATCH_VARIANTS = 8192
# Variants of a .bgi that are compared with the file. Chosen by judgement: each costs one seek.
_SPOT_CHECK_VARIANTS = 1024
# Seconds by which a .bgi may be older than its file, because a writer may close it first. Chosen by judgement.
_INDEX_AGE_TOLERANCE = 2
# The buffer for reading labels, in bytes. It is small so that little of the probabilities between them is read.
_LABEL_BUFFER_BYTES = 4096
# Each variant's labels (five columns), number of alleles, offset and size. A .bgi lists only the first two alleles,
# and only the rsid of the record's two IDs.
_SELECT_VARIANTS = """
    SELECT chromosome, position, rsid, allele1, allele2, number_of_alleles, file_start_position, size_in_bytes
    FROM Variant"""


def _read_sample_file(path: Path) -> Samples:
    """Read an Oxford .sample file: a line of column names, a line of column types, and then one line for each sample.

    With a column ID_2, that is the sample ID and ID_1 is the family ID. Otherwise the sample ID is ID_1, or else the
    first column. The columns father, mother and sex are read if present.
    """

    def is_header(cells: list[str]) -> bool:
        return not {"ID", "ID_1"}.isdisjoint(delimited.header_names(cells))

    table = delimited.Table(path, 1)  # at least one column; `skip_title` skips any free text before the header
    first_rows = list(delimited.skip_title(table.head(), is_header)[0])  # each is (line number, cells)
    names = delimited.header_names(first_rows[0][1]) if first_rows else []
    id_1_column = names.index("ID_1") if "ID_1" in names else 0
    if len(first_rows) < 3 or first_rows[1][1][id_1_column : id_1_column + 1] != ["0"]:
        raise BigfamError(f"{path} needs a line of names, a line of types that starts with 0, then the samples.")
    id_columns = [names.index("ID_2"), id_1_column] if "ID_2" in names else [id_1_column]
    other_columns = {name: names.index(name) for name in ("FATHER", "MOTHER", "SEX") if name in names}
    # "sample ID" names the first of `id_columns` in the error for an empty cell.
    batches = table.columns(first_rows[2], id_columns, "sample ID", optional=list(other_columns.values()))
    columns = [text_array(chain.from_iterable(cells)) for cells in zip(*(batch for _, batch in batches), strict=True)]
    others = dict(zip(other_columns, columns[len(id_columns) :], strict=True))
    father, mother = (
        np.where(others[name] == "", "0", others[name]) if name in others else None for name in ("FATHER", "MOTHER")
    )
    return Samples(
        columns[0], columns[1] if len(id_columns) > 1 else None, father, mother, sex_codes(others.get("SEX", ()))
    )


def _read_embedded_ids(file: BinaryIO, decoder: BgenDecoder) -> list[str]:
    """Read the sample identifier block, at which `file` must be: its size, the number of samples, and the IDs."""
    try:
        block_size, n_ids = struct.unpack("<2I", file.read(8))
        data = file.read(min(block_size, decoder.file_size))
        offset, ids = 0, []
        for _ in range(n_ids):
            sample_id, offset = read_string(data, offset, UINT16)
            ids.append(sample_id)
    except (struct.error, ValueError):
        raise decoder.damage_error("its sample IDs cannot be read") from None
    if n_ids != decoder.n_samples:
        raise decoder.damage_error("its two counts of samples differ")
    return ids


def _align_with_embedded_ids(samples: Samples, embedded_ids: list[str], sample_path: Path, path: Path) -> Samples:
    """Return the `samples` of a .sample file in the order of the calls, for a BGEN file that has its own IDs.

    An embedded ID may be the sample ID, the family ID, or the two joined by "_" or a space. There are three cases:

    - The .sample has every embedded ID. It is put in their order.
    - It has only some, and one of those on another line. That is an error, because the order cannot be known, unless
      the embedded IDs merely number the samples.
    - Otherwise the .sample renames the samples, line by line, and is used as it is.
    """
    if samples.iid.tolist() == embedded_ids:
        return samples
    id_pairs = list(zip(samples.fid_or_iid, samples.iid, strict=True))
    joined_ids = ([separator.join(pair) for pair in id_pairs] for separator in ("_", " "))
    id_forms: list[Any] = [samples.iid, samples.fid_or_iid, *joined_ids]
    if any(list(ids) == embedded_ids for ids in id_forms):
        return samples

    def lines_of_embedded_ids(ids: Any) -> np.ndarray:
        line_by_id = {sample_id: line for line, sample_id in enumerate(ids)}
        return np.array([line_by_id.get(sample_id, -1) for sample_id in embedded_ids])

    order = max(map(lines_of_embedded_ids, id_forms), key=lambda lines: len(set(lines)))  # the form that matches most
    if order.min() >= 0 and len(set(order)) == len(order):
        return samples.take(order)
    misplaced_samples = np.flatnonzero((order >= 0) & (order != np.arange(len(order))))
    # Embedded IDs that merely number the samples, from 0 or from 1, can equal real IDs by chance.
    numberings = ([str(first + index) for index in range(len(embedded_ids))] for first in (0, 1))
    if len(misplaced_samples) and embedded_ids not in numberings:
        raise BigfamError(
            f"{sample_path} has {embedded_ids[misplaced_samples[0]]!r} in another place than {path} has, and lacks "
            "others of its IDs. Use the file's own .sample, or remove this one."
        )
    return samples


def _read_samples(path: Path, n_samples: int, embedded_ids: list[str] | None) -> Samples:
    """Return the samples from the .sample file beside a BGEN file if there is one, and otherwise its embedded IDs."""
    candidate_paths = [path.with_suffix(".sample")]
    if not embedded_ids:  # "example.8bits.bgen" and "example.v11.bgen" may share "example.sample"
        candidate_paths.append(path.with_suffix("").with_suffix(".sample"))
    sample_path = next((candidate for candidate in candidate_paths if candidate.exists()), None)
    if sample_path is None and not embedded_ids:
        raise BigfamError(f"{path} holds no sample IDs. Put its .sample file beside it, as {candidate_paths[0]}.")
    samples = _read_sample_file(sample_path) if sample_path else Samples(text_array(embedded_ids or ()))
    if len(samples) != n_samples:
        raise BigfamError(
            f"{sample_path} lists {len(samples):,} samples and {path} has {n_samples:,}. "
            "Use the .sample that was written with it."
        )
    samples.check_distinct(str(sample_path or path))
    if sample_path and embedded_ids:
        return _align_with_embedded_ids(samples, embedded_ids, sample_path, path)
    return samples


def _scan_next(
    decoder: BgenDecoder, file: BinaryIO, offset: int, max_variants: int
) -> tuple[list[str], list[int], np.ndarray]:
    """Read the labels of between 1 and `max_variants` records, starting with the one at `offset`.

    Returns their strings, five for each record (variant ID, rsid, contig, ref, alt); their positions; and their
    addresses. A compiled kernel scans biallelic records of layout 2 (BGEN 1.2 and 1.3) with short labels. Any other
    record is parsed in Python, by itself, and gives an empty variant ID and its rsid or else its ID as the rsid.
    """
    strings, numbers = walk_plain(file.fileno(), offset, max_variants if decoder.layout == 2 else 0)
    if not len(numbers):
        (contig, position, variant_id, ref, alt), probabilities_start, size = decoder.read_labels(file, offset)
        return ["", variant_id, contig, ref, alt], [position], np.array([[offset, size, probabilities_start]])
    try:
        # The columns of `numbers` are the address, and then the position.
        return strings.decode().split("\0")[:-1], numbers[:, 3].tolist(), numbers[:, :3]
    except UnicodeDecodeError:
        raise decoder.damage_error("a variant's name is not text") from None


def _labels_from_scan(decoder: BgenDecoder, offset: int, n_variants: int) -> LabelBatches:
    """List the variants by going from record to record, starting at `offset`, and skipping the probabilities."""
    with byte_matrix.open_input(decoder.stamp[0], _LABEL_BUFFER_BYTES) as file:  # a stamp starts with the path
        for first in range(0, n_variants, _LABEL_BATCH_VARIANTS):
            strings, positions, addresses = list[str](), list[int](), []
            while n_left := min(_LABEL_BATCH_VARIANTS, n_variants - first) - len(positions):
                new_strings, new_positions, new_addresses = _scan_next(decoder, file, offset, n_left)
                strings += new_strings
                positions += new_positions
                addresses.append(new_addresses.copy())  # a view would keep the kernel's whole buffer in memory
                offset = int(new_addresses[-1, :2].sum())  # the last record's offset plus its size
                if offset > decoder.file_size:
                    raise decoder.damage_error("it ends inside a variant")
            variant_ids, rsids, contigs, refs, alts = (strings[field::FIELDS] for field in range(FIELDS))
            ids = [rsid or variant_id or "." for rsid, variant_id in zip(rsids, variant_ids, strict=True)]
            variants = Variants.from_columns(contigs, positions, ids, refs, [alt or "." for alt in alts])
            yield variants, np.concatenate(addresses)


def _open_index(index: Path) -> closing[sqlite3.Connection]:
    """Open a .bgi read-only and without locks."""
    return closing(sqlite3.connect(f"{index.resolve().as_uri()}?mode=ro&immutable=1", uri=True))


def _check_index(
    database: sqlite3.Connection, decoder: BgenDecoder, file: BinaryIO, first_offset: int, n_variants: int
) -> None:
    """Raise `IndexMismatchError` unless a .bgi describes the BGEN `file`, which must be at its start.

    The listed records must exactly fill the file from `first_offset` on, the file's first 1,000 bytes must match any
    copy of them in the index, and evenly spaced variants must have the listed labels and sizes. Later, `bgen_records`
    checks the contig, position, ID and size of each variant that it decodes.
    """
    totals = database.execute("SELECT count(*), min(file_start_position), sum(size_in_bytes) FROM Variant").fetchone()
    if totals != (n_variants, first_offset, decoder.file_size - first_offset):
        raise IndexMismatchError("the variants that it lists do not add up to the file")
    if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'Metadata'").fetchone():
        file_start = file.read(1000)
        for (stored_start,) in database.execute("SELECT first_1000_bytes FROM Metadata"):
            if isinstance(stored_start, bytes) and len(stored_start) == len(file_start) and stored_start != file_start:
                raise IndexMismatchError("it was made for a file with other first bytes")
    is_checked = np.zeros(n_variants, dtype=bool)
    is_checked[spot_check_indexes(n_variants, _SPOT_CHECK_VARIANTS)] = True
    for *index_labels, n_alleles, offset, index_size in compress(database.execute(_SELECT_VARIANTS), is_checked):
        file_labels, _, file_size = decoder.read_labels(file, offset)
        # The alternate is compared only for a biallelic variant, and a label that the index leaves empty is skipped.
        label_pairs = zip(index_labels[: 5 if n_alleles == 2 else 4], file_labels, strict=False)
        if file_size != index_size or any(in_index != in_file for in_index, in_file in label_pairs if in_index):
            raise IndexMismatchError(f"its entry for {file_labels[0]}:{file_labels[1]} differs from the file")


def _is_usable_index(index: Path, decoder: BgenDecoder, first_offset: int, n_variants: int) -> bool:
    """Return whether a .bgi matches its BGEN file, and warn if it does not."""
    try:
        check_not_older(index, Path(decoder.stamp[0]), seconds_allowed=_INDEX_AGE_TOLERANCE)
        try:
            with _open_index(index) as database, byte_matrix.open_input(decoder.stamp[0], _LABEL_BUFFER_BYTES) as file:
                _check_index(database, decoder, file, first_offset, n_variants)
        except (sqlite3.Error, TypeError, ValueError):
            raise IndexMismatchError("it is damaged, or points to no variants") from None
    except IndexMismatchError as mismatch:
        warn_index_ignored(index, mismatch, rebuild_command="bgenix -index -clobber")
        return False
    return True


def _labels_from_index(decoder: BgenDecoder, index: Path) -> LabelBatches:
    """List the variants from a .bgi, in file order."""
    try:
        with _open_index(index) as database, byte_matrix.open_input(decoder.stamp[0], _LABEL_BUFFER_BYTES) as file:
            cursor = database.execute(f"{_SELECT_VARIANTS} ORDER BY file_start_position")
            while rows := cursor.fetchmany(_LABEL_BATCH_VARIANTS):
                labels = [row[:5] for row in rows]
                for number, (_, _, rsid, _, _, n_alleles, offset, _) in enumerate(rows):
                    if n_alleles != 2 or not rsid:  # the index lacks the further alleles, or the other ID
                        labels[number] = decoder.read_labels(file, offset)[0]
                yield Variants.of(labels), np.array([(*row[6:], 0) for row in rows], dtype=np.int64)
    except (sqlite3.Error, TypeError, ValueError) as error:
        raise BigfamError(f"{index} is damaged ({error}). Remove it, or make it again with bgenix.") from None


def open_bgen(path: Path, hard_call_threshold: float) -> EncodedInput:
    """Open a BGEN file, and read its header and its samples.

    When the calls are decoded, a dosage within `hard_call_threshold` of 0, 1 or 2 becomes a call; any other is missing.
    """
    with byte_matrix.open_input(path, buffering=-1) as file:
        file_start = file.read(_FILE_START.size).ljust(_FILE_START.size, b"?")
        variants_offset, header_size, n_variants, n_samples, magic = _FILE_START.unpack(file_start)
        # The header block starts at byte 4, and ends with four bytes of flags. Bits 0-1 are the compression, bits 2-5
        # are the layout, and bit 31 says whether a block of sample IDs follows.
        file.seek(header_size)
        flags = file.read(4)
        if magic not in (b"bgen", bytes(4)) or len(flags) < 4:
            raise BigfamError(f"{path} does not start as a BGEN file does. Check that it is the right file.")
        compression, layout, has_sample_ids = flags[0] & 0b11, (flags[0] >> 2) & 0b1111, flags[3] >> 7
        stamp = byte_matrix.stamp(path)
        # Layout 1 allows zlib (compression 1), and layout 2 also allows Zstandard (compression 2).
        if layout not in (1, 2) or compression > layout or not n_samples:
            raise BigfamError(f"{path} has no samples, or is not BGEN 1.1 to 1.3. Convert it with qctool or plink2.")
        decoder = BgenDecoder(stamp, str(path), n_samples, layout, compression, hard_call_threshold)
        samples = _read_samples(path, n_samples, _read_embedded_ids(file, decoder) if has_sample_ids else None)
    first_offset = variants_offset + 4

    # A part is the variants that one task decodes, of those that `picker` chooses. The division does not depend on
    # `_samples`, the indexes of the samples to keep.
    def parts(picker: VariantPicker, _samples: object) -> Iterator[Part]:
        index = Path(f"{path}.bgi")
        if n_variants > 0 and index.is_file() and _is_usable_index(index, decoder, first_offset, n_variants):
            labels = _labels_from_index(decoder, index)
        else:
            labels = _labels_from_scan(decoder, first_offset, n_variants)
        return inputs.parts_from_labels(labels, picker, n_variants, inputs.variants_per_part(n_samples))

    # Decoded calls are reused while `identity` stays the same. The file's size is passed for the progress bar.
    identity = stamp, hard_call_threshold
    return EncodedInput(str(path), samples, parts, decoder, decoder.file_size, identity, paths=(stamp[0],))
