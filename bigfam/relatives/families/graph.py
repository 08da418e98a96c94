"""The relatedness graph, whose nodes are samples and whose edges are related pairs.

Its connected components are called *connected groups* in bigfam, where "component" means a principal component.
`pairs.index` is (pairs, 2): the indexes of each pair's two samples.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bigfam.data.pairs import Pairs, positions_of


def adjacency(pairs: Pairs, n_samples: int) -> sparse.csr_array:
    """Return the graph's symmetric Boolean adjacency matrix."""
    rows, columns = np.concatenate([pairs.index, pairs.index[:, ::-1]]).T
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(n_samples, n_samples))


def relatives_of(graph: sparse.csr_array, sample: int) -> np.ndarray:
    """Return the indexes of one sample's relatives, given the adjacency matrix."""
    return graph.indices[graph.indptr[sample] : graph.indptr[sample + 1]]


def among_related(pairs: Pairs, n_samples: int) -> tuple[np.ndarray, Pairs]:
    """Return the ascending indexes of the samples that have a relative, and the pairs as positions among those."""
    related_samples = np.flatnonzero(np.bincount(pairs.index.ravel(), minlength=n_samples))
    return related_samples, replace(pairs, index=positions_of(related_samples, n_samples)[pairs.index])


def connected_groups(pairs: Pairs, n_samples: int) -> np.ndarray:
    """Return the number of each sample's connected group, from 0 in order of first appearance.

    A sample with no relative is a group of its own. Each sample points to the lowest sample known to be in its group,
    its *root*. In each round, every root is attached to the lowest root that a pair links it to, if that is lower.
    This takes a few rounds, and less time than importing `scipy.sparse.csgraph`.
    """
    root, (first, second) = np.arange(n_samples), pairs.index.T
    attached = np.zeros(0, dtype=np.int64)
    while len(first):
        higher = np.maximum(first, second)
        np.minimum.at(root, higher, np.minimum(first, second))
        attached = np.flatnonzero(root != np.arange(n_samples))
        while not np.array_equal(next_root := root[root[attached]], root[attached]):
            root[attached] = next_root
        are_apart = root[first] != root[second]
        first, second = root[first[are_apart]], root[second[are_apart]]
    is_root = np.ones(n_samples, dtype=bool)
    is_root[attached] = False
    return (np.cumsum(is_root) - 1)[root]
