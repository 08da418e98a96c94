"""The genotype files that bigfam knows, by the endings of their names."""

from collections.abc import Callable
from pathlib import Path

from bigfam.errors import BigfamError
from bigfam.io.genotypes.bed import open_bed
from bigfam.io.genotypes.bgen import open_bgen
from bigfam.io.genotypes.calling import Rules
from bigfam.io.genotypes.inputs import Encoded, InPlace
from bigfam.io.genotypes.pgen import open_pgen
from bigfam.io.genotypes.vcf import open_vcf
from bigfam.urls import is_url

# Each takes a path and the rules that make calls.
FORMATS: dict[str, Callable[[Path, Rules], InPlace | Encoded]] = {
    ".bed": lambda path, _: open_bed(path),
    ".pgen": lambda path, rules: open_pgen(path, rules.threshold),
    ".bgen": lambda path, rules: open_bgen(path, rules.threshold),
    **dict.fromkeys((".vcf", ".vcf.gz", ".vcf.bgz", ".bcf", ".bcf.gz"), open_vcf),
}
_TABLES = {".bim": ".bed", ".fam": ".bed", ".pvar": ".pgen", ".psam": ".pgen"}


def genotype_file(name: str) -> Path:
    """Resolve a bare PLINK prefix, or one of a set's tables, to the file with the calls."""
    path = Path(name)
    if path.suffix in _TABLES and path.with_suffix(_TABLES[path.suffix]).is_file():
        return path.with_suffix(_TABLES[path.suffix])
    if path.is_file() and path.name.lower().endswith(tuple(FORMATS)):
        return path
    for suffix in (".bed", ".pgen"):
        if Path(name + suffix).is_file():
            return Path(name + suffix)
    if is_url(name):
        raise BigfamError(
            f"There is no Zarr store at {name}, and only those open by URL. Check it, or download the file."
        )
    if not path.exists():
        raise BigfamError(f"{name} does not exist, nor does {name}.bed or {name}.pgen. Check the path.")
    raise BigfamError(
        f"{name} is not a format that bigfam knows. Give a .bed, .pgen, .bgen, .vcf, .vcf.gz or .bcf file, "
        "or a Zarr store."
    )


def open_file(name: str, rules: Rules) -> InPlace | Encoded:
    path = genotype_file(name)
    read = next(read for ending, read in FORMATS.items() if path.name.lower().endswith(ending))
    if read is not open_vcf:
        rules.require(name, ())
    return read(path, rules)
