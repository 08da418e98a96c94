"""Methods that take loadings from unrelated columns XA, and project everyone on them."""

import numpy as np
from scipy import sparse

from bigfam.methods.base import Structure, Transform, lengths, selection


def naive(structure: Structure) -> Transform:
    """Every sample is a column."""
    return Transform(selection(structure.n_samples, np.arange(structure.n_samples)))


def singleton_projection(structure: Structure) -> Transform:
    return Transform(selection(structure.n_samples, structure.singletons))


def pcair(structure: Structure) -> Transform:
    assert structure.unrelated is not None
    return Transform(selection(structure.n_samples, np.flatnonzero(structure.unrelated)))


def family_average(structure: Structure) -> Transform:
    """The singletons, and each family's mean stretched to its members' mean length."""
    columns = [singleton_projection(structure).matrix]
    for members, gram in zip(structure.groups, structure.gram_blocks(), strict=True):
        count, size = members.shape
        weight = lengths(gram).mean(axis=1) / np.sqrt(np.maximum(gram.sum(axis=(1, 2)), 1e-12))
        places = (members.ravel(), np.arange(count).repeat(size))
        columns.append(sparse.csr_array((weight.repeat(size), places), shape=(structure.n_samples, count)))
    return Transform(sparse.hstack(columns, format="csr"))
