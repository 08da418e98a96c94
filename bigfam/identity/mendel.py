"""Count Mendel errors: the calls of a child that it cannot have inherited from its genotyped parents.

The counts are the `mendel_errors` and `mendel_rate` columns of `PREFIX.samples.tsv`. They are computed with bitwise
operations on *bit planes*: a *block* of 2-bit calls at 512 variants, transposed so that one word holds the low bits,
and another the high bits, of one sample's calls at 32 variants (see `bigfam.kernels.planes`).
"""

from typing import NamedTuple

import numpy as np

from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls
from bigfam.kernels import planes
from bigfam.kernels.layout import BLOCK, LANES

# Trios that are processed together. It keeps each genotype's mask to 256 kB, and does not affect the result.
_TRIOS_PER_BATCH = 4096


class MendelCounts(NamedTuple):
    """Numbers of variants, with one value for each trio."""

    errors: np.ndarray
    compared: np.ndarray  # where the child and a parent have calls
    # Where the child is heterozygous and both parents are homozygous: for the same allele, which is an error,
    het_from_same: np.ndarray
    het_from_opposite: np.ndarray  # or for different alleles


class _GenotypeMasks(NamedTuple):
    """For each genotype, (samples, words) with one bit for each variant of a block. A missing call sets no bit."""

    hom_ref: np.ndarray
    het: np.ndarray
    hom_alt: np.ndarray

    @property
    def called(self) -> np.ndarray:
        """The bits of the calls that are not missing."""
        return self.hom_ref | self.het | self.hom_alt


def _genotype_masks(bit_planes: np.ndarray, samples: np.ndarray) -> _GenotypeMasks:
    """Return the masks of some samples in one block. The sample index −1 gives masks in which every call is missing."""
    # Bit planes keep the samples in a permuted order. A sample's position in it is its slot.
    position = planes.swap_samples_and_slots(samples.clip(0))
    # Their axes are (set of LANES = 16 samples, word, low or high bits, sample within the set).
    words = bit_planes.view(np.uint32)[position // LANES, :, :, position % LANES]
    low, high = words[..., 0], words[..., 1]
    exists = np.where(samples >= 0, ~np.uint32(0), np.uint32(0))[:, None]
    # The codes are those of a plink .bed file: 11 is no alternate allele, 10 is one, 00 is two, and 01 is missing.
    return _GenotypeMasks(hom_ref=low & high & exists, het=~low & high & exists, hom_alt=~(low | high) & exists)


def _count_in_block(bit_planes: np.ndarray, trios: np.ndarray) -> np.ndarray:
    """Return the (4, trios) `MendelCounts` of one block, including its padding."""
    child, father, mother = (_genotype_masks(bit_planes, samples) for samples in trios.T)
    from_same = child.het & ((father.hom_ref & mother.hom_ref) | (father.hom_alt & mother.hom_alt))
    from_opposite = child.het & ((father.hom_ref & mother.hom_alt) | (father.hom_alt & mother.hom_ref))
    is_error = (
        (child.hom_ref & (father.hom_alt | mother.hom_alt))
        | (child.hom_alt & (father.hom_ref | mother.hom_ref))
        | from_same
    )
    masks = (is_error, child.called & (father.called | mother.called), from_same, from_opposite)
    return np.array([np.bitwise_count(bits).sum(axis=1, dtype=np.int64) for bits in masks])


def _count_in_span(span: slice, calls: Calls, trios: np.ndarray) -> Result:
    """Return the (4, trios) `MendelCounts` of one task's range of variants."""
    counts = np.zeros((len(MendelCounts._fields), len(trios)), dtype=np.int64)
    bit_planes = planes.empty_planes(calls.n_samples)
    for block_variants, block in calls.variants(span).blocks():
        planes.transpose(block, bit_planes)
        for first in range(0, len(trios), _TRIOS_PER_BATCH):
            batch = slice(first, first + _TRIOS_PER_BATCH)
            counts[:, batch] += _count_in_block(bit_planes, trios[batch])
        # A short block is padded with the code 00, which adds no errors but was counted as compared.
        counts[1] -= BLOCK - (block_variants.stop - block_variants.start)
    return (counts,)


def count_mendel_errors(runner: Runner, calls: Calls, trios: np.ndarray) -> MendelCounts:
    """Count each child's Mendel errors.

    A row of `trios` holds the sample indexes of a child, its father and its mother. One parent may be −1, for not
    genotyped. A call is an error if it is the opposite homozygote to a parent's, or is heterozygous where both parents
    are the same homozygote. On autosomes, the counts equal those of plink 1.9's --mendel --mendel-duos.
    """
    members = np.unique(trios[trios >= 0])
    trios_among_members = np.where(trios >= 0, np.searchsorted(members, trios), -1)
    (counts,) = runner.over_variants("Mendel errors", _count_in_span, calls.samples(members), trios_among_members)
    return MendelCounts(*counts)
