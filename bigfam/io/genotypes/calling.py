"""The rules that turn any format's alleles and dosages into calls, and count what they changed."""

from collections import Counter

import numpy as np

from bigfam.kernels.packing import round_dosages

UNCERTAIN = "dosages too uncertain to call, set to missing"
HALF_MISSING = "half-missing calls set to missing"
POLYPLOID = "calls of more than two alleles set to missing"
HAPLOID = "haploid calls read as homozygous"
MULTIALLELIC = "multi-allelic variants read as reference against the rest"
NO_GENOTYPES = "variants without GT, DS or GP, set to missing"
# Added to the threshold, to keep 0.9 a call in single precision.
ALLOWANCE = 1e-6


def hard_calls(dosage: np.ndarray, threshold: float, notes: Counter[str]) -> np.ndarray:
    """Round dosages that lie within `threshold` of 0, 1 or 2. NaN and negative values are missing."""
    copies, uncertain = round_dosages(dosage, threshold + ALLOWANCE)
    notes[UNCERTAIN] += uncertain
    return copies


def allele_calls(alleles: np.ndarray, notes: Counter[str]) -> np.ndarray:
    """Count non-reference alleles along the last axis, where -1 is missing and -2 pads a lower ploidy."""
    first = alleles[..., 0]
    second = alleles[..., 1] if alleles.shape[-1] > 1 else np.full_like(first, -2)
    copies = (first > 0).view(np.int8) + (second > 0).view(np.int8)
    if alleles.shape[-1] == 2 and alleles.min(initial=0) >= 0:
        return copies
    haploid = (second == -2) & (first >= 0)
    polyploid = (alleles[..., 2:] != -2).any(axis=-1) & (alleles >= 0).any(axis=-1)
    half = ((first >= 0) != (second >= 0)) & ~haploid & ~polyploid
    for note, where in ((HAPLOID, haploid), (POLYPLOID, polyploid), (HALF_MISSING, half)):
        notes[note] += int(np.count_nonzero(where))
    copies[haploid] *= 2
    copies[(first < 0) | half | polyploid] = -1
    return copies


def alternate(alleles: list[str]) -> str:
    """Name the counted allele: all the alternates together, or "." if there is none."""
    return ",".join(alleles) or "."
