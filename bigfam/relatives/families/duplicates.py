"""Find the samples that are copies of one genome, so that each genome can be counted once.

They are replicates of one DNA sample, such as a control on every plate, or identical twins or clones.
"""

import numpy as np

from bigfam.data.cohort import Samples
from bigfam.data.pairs import Estimator, Pairs, positions_of
from bigfam.data.relationships import DUPLICATE
from bigfam.relatives.families.graph import connected_groups

# Copies are opposite homozygotes at no more than this share of the variants, even at low depth. Chosen by judgement.
# Inbred sister lines can have the kinship of duplicates, but differ at several times as many.
_MAX_OPPOSITE_HOMOZYGOTES = 0.02


def first_copies(pairs: Pairs, relationships: np.ndarray, samples: Samples) -> np.ndarray:
    """Return, for each sample, the index of the first by ID of the copies of its genome; its own if it has none.

    A kinship from the pedigree does not count, as inbreeding alone can raise it to that of duplicates.
    """
    are_copies = (relationships == DUPLICATE) & (pairs.estimator != Estimator.PEDIGREE)
    are_copies &= ~(pairs.ibs0 > _MAX_OPPOSITE_HOMOZYGOTES)
    if not are_copies.any():
        return np.arange(len(samples))
    genome = connected_groups(pairs.take(are_copies), len(samples))
    first_rank = np.full(genome.max() + 1, len(samples))
    np.minimum.at(first_rank, genome, positions_of(samples.sorted_order, len(samples)))
    return samples.sorted_order[first_rank[genome]]
