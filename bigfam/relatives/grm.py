"""The sparse relationship matrix: 2 × kinship, in blocks of connected relatives, and positive definite."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from bigfam.errors import BigfamError
from bigfam.pairs import Pairs
from bigfam.progress import Monitor
from bigfam.relatives.families import connected, groups_of, pairs_within

LARGEST_BLOCK = 2000
# Duplicates make a block singular, and noise can then make it indefinite.
_LEAST_EIGENVALUE = 1e-3


def _blocks(pairs: Pairs, n_samples: int, monitor: Monitor) -> np.ndarray:
    """Return each sample's block, 0 for none. The weakest pairs are left out until no block is too large."""
    linking = pairs
    while (sizes := np.bincount(labels := connected(linking, n_samples))).max() > LARGEST_BLOCK:
        linking = linking.take(linking.kinship > np.nanquantile(linking.kinship, 0.1))
    if len(linking) < len(pairs):
        monitor.warn(
            f"Relatives chain into blocks of over {LARGEST_BLOCK:,} samples, so the sparse matrix links samples only "
            f"by a kinship of {linking.kinship.min(initial=1):.3g} or more."
        )
    return np.where(sizes[labels] > 1, labels + 1, 0)


def _definite(blocks: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(blocks)
    lifted = (vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None, :]) @ vectors.mT
    return np.where(values[:, :1, None] < _LEAST_EIGENVALUE, lifted, blocks)


def sparse_grm(
    pairs: Pairs, inbreeding: np.ndarray, measure: Callable[[np.ndarray], Pairs] | None, monitor: Monitor
) -> sparse.coo_array:
    """Return the lower triangle, row by row, with every pair inside a block.

    `measure` gives the kinship of those that `pairs` lacks; without it they are 0. The diagonal is 1 + f.
    """
    if measure and np.isnan(pairs.kinship).any():
        pairs = Pairs.join([pairs, measure(pairs.index[np.isnan(pairs.kinship)])])
    elif np.isnan(pairs.kinship).any():
        raise BigfamError(
            "--grm needs every pair's kinship, and these relatives come without. Use --relatives adjusted."
        )
    n, diagonal = len(inbreeding), 1 + np.nan_to_num(inbreeding)
    number = _blocks(pairs, n, monitor)
    inside = pairs_within(number)
    if measure and len(absent := inside[pairs.find(inside) < 0]):
        pairs = Pairs.join([pairs, measure(absent)])
    twice = 2 * np.nan_to_num(np.append(pairs.kinship, 0), neginf=0)
    alone = np.flatnonzero(number == 0)
    rows, columns, values = [alone], [alone], [np.maximum(diagonal[alone], _LEAST_EIGENVALUE)]
    for members in groups_of(number):
        later, earlier = np.tril_indices(members.shape[1])
        index = np.stack([members[:, later], members[:, earlier]], axis=2)
        blocks = np.zeros((*members.shape, members.shape[1]))
        entries = twice[pairs.find(index.reshape(-1, 2))].reshape(len(members), -1)
        blocks[:, later, earlier] = blocks[:, earlier, later] = np.where(
            later == earlier, diagonal[index[..., 0]], entries
        )
        rows.append(index[..., 0].ravel())
        columns.append(index[..., 1].ravel())
        values.append(_definite(blocks)[:, later, earlier].ravel())
    row, column, value = map(np.concatenate, (rows, columns, values))
    order = np.lexsort((column, row))
    return sparse.coo_array((value[order], (row[order], column[order])), shape=(n, n))
