"""Recognise a genotype file's format by its first bytes, and open it with that format's reader.

The file's name decides the format only if its content matches none, or is valid as both bed and pgen. Zarr stores are
recognised before this module is reached, in `bigfam.engine.reading.inputs`.
"""

import struct
from collections.abc import Callable
from contextlib import closing
from importlib import import_module
from pathlib import Path
from types import ModuleType

from bigfam.errors import BigfamError
from bigfam.io import byte_matrix
from bigfam.io.genotypes.decoding.calling import CallingRules
from bigfam.io.genotypes.decoding.inputs import EncodedInput, InPlaceInput
from bigfam.io.tables import plink, sources, text
from bigfam.utils.urls import is_url

# Each format's name in messages.
BED, PGEN, BGEN, VCF = "bed", "pgen", "BGEN", "VCF or BCF"


def _module(name: str) -> ModuleType:
    """Import a format's module. A run then spends no time on importing the formats that it does not read."""
    return import_module(f"bigfam.io.genotypes.formats.{name}")


# The function that opens each format, given the path and the options that turn genotypes into calls. It returns an
# `InPlaceInput` if the calls can be read as they are stored, and an `EncodedInput` if they must first be decoded.
FORMATS: dict[str, Callable[[Path, CallingRules], InPlaceInput | EncodedInput]] = {
    BED: lambda path, _: _module("bed").open_bed(path),
    PGEN: lambda path, rules: _module("pgen").open_pgen(path, rules.hard_call_threshold),
    BGEN: lambda path, rules: _module("bgen").open_bgen(path, rules.hard_call_threshold),
    VCF: lambda path, rules: _module("vcf").open_vcf(path, rules),
}
# A file whose first bytes match no format goes to the reader that its extension names, which can say what is wrong.
_EXTENSIONS = {
    BED: (".bed",),
    PGEN: (".pgen",),
    BGEN: (".bgen",),
    VCF: (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf", ".bcf.gz"),
}
# For each text file of a PLINK file set, the extension of the file with the calls.
_CALLS_EXTENSIONS = {".bim": ".bed", ".fam": ".bed", ".pvar": ".pgen", ".psam": ".pgen"}
# Bed and pgen files both start with these bytes. The third byte is the storage mode, which is 0 (sample-major) or 1 for
# a bed file (PGEN specification, "Magic number" and "Storage mode").
_PLINK_MAGIC = b"\x6c\x1b"
_BED_MODES = (b"\0", b"\1")
# Bytes that are examined. Chosen by judgement, to leave room for blank lines before the first line of a VCF.
_HEAD_BYTES = 4096


def _is_bgen(head: bytes) -> bool:
    """Return whether a file's first bytes are a BGEN header (specification, "The header block").

    Older files have zeros in place of the magic number. They are recognised by the lengths that precede it.
    """
    variants_offset, header_size, _, n_samples, magic = struct.unpack("<4I4s", head[:20].ljust(20, b"?"))
    return magic == b"bgen" or (magic == bytes(4) and 20 <= header_size <= variants_offset and n_samples > 0)


def _binary_format(path: Path, head: bytes) -> str | None:
    """Return BED, PGEN or BGEN according to the file's first bytes, or None if it is none of those."""
    if head[:2] == _PLINK_MAGIC and head[2:3] in _BED_MODES:
        # A bed file is also a valid pgen file, so its name and the files beside it decide.
        has_pvar = plink.find_companion(path, ".pvar") is not None
        return PGEN if path.suffix == ".pgen" or (has_pvar and not plink.find_companion(path, ".bim")) else BED
    if head[:2] == _PLINK_MAGIC:
        return PGEN
    return BGEN if _is_bgen(head) else None


def _format_by_content(path: Path) -> str | None:
    """Return a file's format, or None. Raises for a compressed bed, pgen or BGEN file, as those need random access."""
    with byte_matrix.open_input(path) as file:
        if format_name := _binary_format(path, file.read(_HEAD_BYTES)):
            return format_name
    with closing(sources.read_bytes(path)) as decompressed_chunks:
        head = next(decompressed_chunks, b"")[:_HEAD_BYTES]
    if format_name := _binary_format(path, head):
        raise BigfamError(
            f"{path} is a compressed {format_name} file, which cannot be read in parts. Decompress it first."
        )
    head_text = head.decode(text.encoding_of(head), errors="ignore")
    # VCF 4.5 specification, sections 6.2 (BCF's magic bytes and major version) and 1.4.1 (the first line).
    return VCF if head.startswith(b"BCF\2") or head_text.lstrip().startswith("##fileformat=VCF") else None


def _format_by_name(path: Path) -> str | None:
    """Return the format that a file's extension names, or None."""
    return next((name for name, extensions in _EXTENSIONS.items() if path.name.lower().endswith(extensions)), None)


def genotype_file(name: str) -> Path:
    """Return the file with the calls, given its path, a PLINK prefix, or the path of a .bim, .fam, .pvar or .psam."""
    path = Path(name)
    if path.suffix in _CALLS_EXTENSIONS and path.with_suffix(_CALLS_EXTENSIONS[path.suffix]).is_file():
        return path.with_suffix(_CALLS_EXTENSIONS[path.suffix])
    if path.is_file() and _format_by_name(path):
        return path
    if plink_files := [file for file in (Path(f"{name}.bed"), Path(f"{name}.pgen")) if file.is_file()]:
        # The content decides between the two, because a ".bed" file may also be a list of regions.
        return next(filter(_format_by_content, plink_files), plink_files[0])
    if path.is_file() and _format_by_content(path):
        return path
    if is_url(name):
        raise BigfamError(
            f"There is no Zarr store at {name}, and only Zarr stores can be opened by URL. "
            "Check the URL, or download the file."
        )
    if not path.exists():
        raise BigfamError(f"{name} does not exist, nor does {name}.bed or {name}.pgen. Check the path.")
    raise BigfamError(
        f"{name} is not a format that bigfam knows. Give a bed, pgen, BGEN, VCF or BCF file, or a Zarr store."
    )


def open_file(name: str, rules: CallingRules) -> InPlaceInput | EncodedInput:
    """Open the genotype file that `name` stands for. This reads its header and its samples, but no calls."""
    path = genotype_file(name)
    format_name = _format_by_content(path) or _format_by_name(path)
    assert format_name
    if format_name != VCF:  # no other format has DP, GQ or FILTER, so refuse --min-dp, --min-gq and --pass-only
        rules.check_applicable(name, format_keys=())
    return FORMATS[format_name](path, rules)
