"""Remove local ancestry from the standardised genotype matrix X (variants × samples) by a projection.

Each stretch of an admixed genome comes from one source population or another. That local ancestry correlates distant
variants, and gives components whose loadings lie on a few chromosomes. It is present along the whole genome, so
excluding one region only exposes the next, and stronger LD pruning helps only in part. So when `pca` finds such
components, it can fit again with the projection that is defined here.

Take the loadings of the components that separate the source populations, here called the *source components*. Where a
sample has more ancestry from one source than it has elsewhere, its genotypes shift in the direction of those loadings.
So within each *window* of consecutive variants, the source loadings span the directions of local ancestry. Let

    P   be the orthogonal projector on those directions, in all windows
    L   be the source loadings over the whole genome, orthonormalised

Then (I − P)X has neither local nor global ancestry of those sources, and (I − P + LLᵀ)X has the global ancestry back.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

# Variants in a window, in genome order. It must divide 512, the variants that are read at a time, so that no window
# straddles two such blocks. Chosen by judgement: shorter windows follow shorter stretches of ancestry, but each source
# component also removes about 1/WINDOW of all other variation.
WINDOW = 64


def _split_into_windows(values: np.ndarray) -> np.ndarray:
    """Reshape (variants, columns) to (windows, WINDOW, columns), padding the last window with zeros."""
    if n_padding := -len(values) % WINDOW:
        values = np.pad(values, ((0, n_padding), (0, 0)))
    return values.reshape(len(values) // WINDOW, WINDOW, values.shape[1])


def window_basis(loadings: np.ndarray) -> np.ndarray:
    """Return the basis of P, (variants, source components): the loadings, orthonormalised within each window."""
    return np.concatenate(np.linalg.qr(_split_into_windows(loadings))[0])[: len(loadings)]


def window_sums(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the coordinates (windows, source components, columns) of `values` (variants, columns) in that basis."""
    return _split_into_windows(basis).mT @ _split_into_windows(values)


def remove_local_ancestry(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return (I − P)·values, for `values` of shape (variants, columns)."""
    projection = _split_into_windows(basis) @ window_sums(basis, values)
    return values - projection.reshape(-1, values.shape[1])[: len(values)]


@dataclass(frozen=True)
class LocalAncestry:
    """The projection: `loadings` is L, and `basis` is the basis of P. Both are (variants, source components)."""

    loadings: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, loadings: np.ndarray) -> Self:
        """Build it from the loadings of the source components."""
        return cls(np.linalg.qr(loadings)[0], window_basis(loadings))

    def project(self, columns: np.ndarray) -> np.ndarray:
        """Return (I − P + LLᵀ)·columns in their own precision, for columns with a row for each variant."""
        loadings, basis = self.loadings.astype(columns.dtype), self.basis.astype(columns.dtype)
        projected = remove_local_ancestry(basis, columns)
        projected += loadings @ (loadings.T @ columns)
        return projected
