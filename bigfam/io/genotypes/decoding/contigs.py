"""Classify contigs by name: autosomes, X, Y and the others.

Names are compared as contig keys (`bigfam.data.cohort.contig_key`), in which `chr1`, `Chr01` and `1` are all "1".
`Variants.contig_codes` is a pair: each variant's index into a list of the distinct keys, and that list.

`chr_set` is the species' number of autosomes, from --chr-set as in plink; None means that the user did not give it,
and human numbering is assumed.
"""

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
# RefSeq accessions of the human X and Y, without the version number.
_REFSEQ_PREFIXES = {"X": "NC_000023.", "Y": "NC_000024."}
# Those two, RefSeq's human MT, and the extra scaffolds of X and Y (such as chrX_KI270880v1_alt).
_NON_AUTOSOME_PREFIXES = (*_REFSEQ_PREFIXES.values(), "NC_012920.", "X_", "Y_")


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
    """Return a mask of the variants whose contig is named `letter` ("X" or "Y"), or has its RefSeq accession."""
    _, keys = variants.contig_codes
    matches = (key == letter or key.startswith(_REFSEQ_PREFIXES[letter]) for key in keys)
    return variant_mask_from_contigs(variants, matches)


def is_numbered_sex_chromosome(variants: Variants, letter: str, chr_set: int | None) -> np.ndarray:
    """Return a mask of the variants whose contig has plink's number for `letter`: for humans, 23 is X and 24 is Y."""
    number = str((chr_set or HUMAN_AUTOSOMES) + 1 + "XY".index(letter))
    _, keys = variants.contig_codes
    return variant_mask_from_contigs(variants, (key == number for key in keys))
