"""Choose an unrelated set by the greedy rule of PC-AiR (Conomos et al. 2015), as GENESIS does.

`--method pcair` fits its components on this set, and the same rule chooses the samples from which PC-Relate's
components and allele frequencies are estimated. The set that is written for the user comes from `unrelated.py`, which
searches for the largest one.
"""

import numpy as np

from bigfam.data.cohort import Samples
from bigfam.data.pairs import Pairs, positions_of
from bigfam.relatives.families.graph import adjacency, among_related, relatives_of


def pcair_unrelated_set(pairs: Pairs, samples: Samples, n_divergent: np.ndarray | None = None) -> np.ndarray:
    """Return a mask of samples among which there is none of the related `pairs`.

    The sample with the most remaining relatives is removed, repeatedly, until no related pair is left. Of tied samples,
    the one removed has the fewest ancestry-divergent pairs, then the smallest sum of kinships, then comes first when
    sorted by IID and FID.

    `n_divergent` is each sample's number of ancestry-divergent pairs: those whose KING-robust kinship is below minus
    --min-kinship. Samples that have many are preferred because they represent the less common ancestries. If it is
    None, that criterion is skipped.
    """
    related, pairs = among_related(pairs, len(samples))
    # Rounded, so that a tie does not depend on the order of the additions.
    total_kinship = np.bincount(pairs.index.ravel(), np.nan_to_num(pairs.kinship).repeat(2), len(related)).round(9)
    id_rank = positions_of(samples.sorted_order, len(samples))[related]
    tie_order = np.lexsort((id_rank, total_kinship, *([] if n_divergent is None else [n_divergent[related]])))

    graph, is_removed = adjacency(pairs, len(related)), np.zeros(len(related), dtype=bool)
    n_relatives = np.diff(graph.indptr)
    # Counts only fall, so one sweep in the order of ties removes all that are to be removed at the highest count.
    while (most_relatives := n_relatives.max(initial=0)) > 1:
        for sample in tie_order[n_relatives[tie_order] == most_relatives].tolist():
            if n_relatives[sample] == most_relatives:
                is_removed[sample], n_relatives[sample] = True, 0
                n_relatives[relatives_of(graph, sample)] -= 1
    # The pairs that are left, which are most of a biobank's, have no sample in common.
    separate_pairs = pairs.index[~is_removed[pairs.index].any(axis=1)]
    is_removed[tie_order[positions_of(tie_order, len(related))[separate_pairs].min(axis=1)]] = True
    is_kept = np.ones(len(samples), dtype=bool)
    is_kept[related[is_removed]] = False
    return is_kept
