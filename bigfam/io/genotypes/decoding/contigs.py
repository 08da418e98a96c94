"""Classify contigs by name: autosomes, X, Y and the others.

Names are compared as contig keys (`bigfam.data.cohort.contig_key`), in which `chr1`, `Chr01` and `1` are all "1".
`Variants.contig_codes` is a pair: each variant's index into a list of the distinct keys, and that list.

`chr_set` is the species' number of autosomes, from --chr-set as in plink or from the input's header. With None,
human numbering is assumed.
"""

import re
from collections.abc import Iterator

import numpy as np

from bigfam.data.cohort import Variants

HUMAN_AUTOSOMES = 22
# The highest of plink's numbers for human chromosomes: 23 is X, 24 is Y, 25 is XY and 26 is MT.
HIGHEST_HUMAN_CONTIG = 26
# plink's numbers for the human Y and MT. Without --chr-set these contigs are read although no fit uses them: if their
# calls are not haploid, the species probably has more than 22 autosomes, and `bigfam.qc.autosomes` warns the user.
PLINK_HAPLOID_CONTIGS = ("24", "26")
_NON_AUTOSOME_NAMES = {"X", "Y", "XY", "MT", "Z", "W", "PAR1", "PAR2"}
# The extra scaffolds of X and Y, such as chrX_KI270880v1_alt.
_NON_AUTOSOME_PREFIXES = ("X_", "Y_")
# The chromosomes that plink numbers after the autosomes, in that order.
_NUMBERED_NAMES = ("X", "Y", "XY", "MT")
# The header line in which plink2 records a species' number of autosomes.
_CHR_SET_LINE = re.compile(rb"^##chrSet=<[^>\n]*\bautosomePairCt=([1-9]\d{0,3})\b", re.MULTILINE)


def stated_chr_set(header: bytes) -> int | None:
    """Return the number of autosomes in the ##chrSet line of a VCF's or .pvar's header, or None if it has none."""
    return int(match[1]) if (match := _CHR_SET_LINE.search(header)) else None


def other_spellings(chr_set: int | None) -> dict[str, str]:
    """Return plink's number for each of X, Y, XY and MT, and the name for each of those numbers."""
    numbers = {name: str((chr_set or HUMAN_AUTOSOMES) + step) for step, name in enumerate(_NUMBERED_NAMES, 1)}
    return numbers | {number: name for name, number in numbers.items()}


def plink_non_autosome_numbers(chr_set: int | None) -> set[str]:
    """Return the numbers that plink gives X, Y, XY and MT: the four that follow the last autosome."""
    return {str((chr_set or HUMAN_AUTOSOMES) + step) for step in (1, 2, 3, 4)}


def variant_mask_from_contigs(variants: Variants, contig_flags: Iterator[bool]) -> np.ndarray:
    """Return a mask of the variants, given one flag for each contig key in `variants.contig_codes`."""
    contig_codes, _ = variants.contig_codes
    return np.fromiter(contig_flags, dtype=bool)[contig_codes]


def is_autosomal(variants: Variants, chr_set: int | None) -> np.ndarray:
    """Return a mask of the autosomal variants.

    Every contig counts as an autosome unless its name is known to mean something else, so that the scaffolds of a
    draft assembly are used.
    """
    non_autosomes = _NON_AUTOSOME_NAMES | plink_non_autosome_numbers(chr_set)
    _, keys = variants.contig_codes
    is_other = (key in non_autosomes or key.startswith(_NON_AUTOSOME_PREFIXES) for key in keys)
    return ~variant_mask_from_contigs(variants, is_other)


def is_named_sex_chromosome(variants: Variants, letter: str) -> np.ndarray:
    """Return a mask of the variants whose contig is named `letter` ("X" or "Y"), or has its human accession."""
    _, keys = variants.contig_codes
    return variant_mask_from_contigs(variants, (key == letter for key in keys))


def is_numbered_sex_chromosome(variants: Variants, letter: str, chr_set: int | None) -> np.ndarray:
    """Return a mask of the variants whose contig has plink's number for `letter`: for humans, 23 is X and 24 is Y."""
    number = str((chr_set or HUMAN_AUTOSOMES) + 1 + "XY".index(letter))
    _, keys = variants.contig_codes
    return variant_mask_from_contigs(variants, (key == number for key in keys))
