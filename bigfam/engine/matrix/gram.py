"""The Gram matrix of the samples, which the PCA methods transform and the eigensolvers multiply by.

`StoredGram` holds it in memory, as a full eigendecomposition requires. `StreamedGram` multiplies by it without forming
it: each product is one pass (one read of all the genotypes). `StreamedGram.store` turns the second into the first.

    X   the standardised genotypes, p variants × n samples
    G   the Gram matrix XᵀX/p
    m   the mean of each column of X, that is, of each sample over the variants
    M   the covariance of the samples, (G − mmᵀ) · p/(p − 1)
    V   columns with a row for each sample

If the PCA is fitted again to remove local ancestry, X is replaced by (I − P + LLᵀ)X. P projects on the local ancestry
in windows of consecutive variants, and L holds the loadings of global ancestry; `local_ancestry.py` defines both.
The *basis* of P is (p, columns of L): the loadings, orthonormalised within each window.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner, strips, triangle
from bigfam.engine.matrix.local_ancestry import LocalAncestry, window_sums
from bigfam.engine.matrix.standardised import Matrix
from bigfam.engine.matrix.tiles import Tiles
from bigfam.kernels.layout import BLOCK

# The values below are chosen by judgement, not fitted.
# Samples from which the median entry of M is estimated if G is not stored. They give two million pairs.
MEDIAN_SAMPLES = 2048
# The most variants from which the diagonal of G is estimated if G is not stored. More would cost more of a pass.
_MAX_VARIANCE_VARIANTS = 16_384
# Variants in each step of removing local ancestry from a stored G (`BLOCK` is 512). It bounds the memory of a step's
# result, which has rows of n values for each of its windows.
_LOCAL_ANCESTRY_STEP_VARIANTS = 32 * BLOCK
# With fewer tiles of G than this for each slot (thread), the variants are divided among tasks too, to keep all busy.
_MIN_TILES_PER_SLOT = 4

# A tile is a rectangle of G, given by the samples of its rows and those of its columns.
GramTile = tuple[slice, slice]


def centre(gram: np.ndarray, row_means: np.ndarray, column_means: np.ndarray, n_variants: int) -> np.ndarray:
    """Return entries of M, given the same entries of G and the values of m for their rows and their columns."""
    return (gram - row_means[..., :, None] * column_means[..., None, :]) * (n_variants / (n_variants - 1))


def cross_product_tile(tile: GramTile, matrix: Any) -> np.ndarray:
    """Return one tile of XᵀX."""
    rows, columns = tile
    return matrix.samples(rows).cross(None if rows == columns else matrix.samples(columns))


# Each of the next four functions is one task. It handles one span, which is a range of consecutive variants.


def _tile_in_span(tile_and_span: tuple[GramTile, slice], matrix: Matrix) -> Result:
    """Return the span's term of one tile of XᵀX."""
    tile, span = tile_and_span
    return (cross_product_tile(tile, matrix.variants(span)),)


def _moments_in_span(span: slice, matrix: Matrix) -> Result:
    """Return each sample's Σx and Σx² over the span."""
    return (matrix.variants(span).moments(),)


def _group_grams_in_span(span: slice, matrix: Matrix, groups: Sequence[np.ndarray]) -> Result:
    """Return the span's terms of XᵀX within groups of samples, in one array, which the runner sums over spans."""
    return (np.concatenate([grams.ravel() for grams in matrix.variants(span).group_grams(groups)]),)


def _local_ancestry_in_span(span: slice, matrix: Matrix, basis: np.ndarray) -> Result:
    """Return the coordinates of PX in the basis of P, as (windows · columns of the basis, samples).

    They are the second array of the result, as the runner sums the first over spans and concatenates the others.
    `Matrix.blocks` yields the rows of X, `BLOCK` variants at a time.
    """
    blocks = zip(range(span.start, span.stop, BLOCK), matrix.variants(span).blocks(), strict=True)
    coordinates = [window_sums(basis[start : start + len(block)], block) for start, block in blocks]
    return np.zeros(1), np.concatenate(coordinates).reshape(-1, matrix.n_samples)


class Products(NamedTuple):
    """The results of one pass with columns V.

    Attributes
    ----------
    product : (n, columns) GV.
    loadings : (p, columns) XV/p.
    contrast : (n, columns) (G₁V − w·GV) / √(w(1 − w)). G₁ = X₁ᵀX₁/p, where X₁ is the rows of X in the first half of
        the genome, a fraction w of all. Genome-wide structure cancels in the contrast; that of one region does not.
    """

    product: np.ndarray
    loadings: np.ndarray
    contrast: np.ndarray


@dataclass
class StoredGram:
    """G in memory: `values` is G, `means` is m, and `n_variants` is p."""

    values: np.ndarray
    means: np.ndarray
    n_variants: int

    def times(self, columns: np.ndarray, int8: bool = False, label: str = "") -> np.ndarray:
        """Return GV. The other arguments are those of `StreamedGram.times`, and have no effect."""
        return self.values @ columns

    @property
    def variances(self) -> np.ndarray:
        """The diagonal of G."""
        return np.diagonal(self.values)

    def blocks(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return G within groups of samples: (groups, size, size) for each (groups, size) array of sample indices."""
        return [self.values[members[:, :, None], members[:, None, :]] for members in groups]

    def covariance(self, rows: slice = slice(None)) -> np.ndarray:
        """Return rows of M."""
        return centre(self.values[rows], self.means[rows], self.means, self.n_variants)

    def median(self) -> float:
        """Return the median entry of M. To save memory, M is formed in float32 and a few rows at a time."""
        covariance = np.empty(self.values.shape, dtype=np.float32)
        for rows in strips(0, len(covariance), BLOCK):
            covariance[rows] = self.covariance(rows)
        return float(np.median(covariance, overwrite_input=True))


@dataclass
class StreamedGram:
    """G as an operator, applied by passes over the genotypes.

    Attributes
    ----------
    matrix : X.
    choose_samples : given a number of samples, returns the ascending indices of those from which to estimate the median
        of M.
    local_ancestry : the local ancestry to remove, or None. It is removed from the products, and by `store` for all
        samples, but not from `means`, `variances`, `blocks` or `median`.
    first_half : (p,) a mask of the variants in the first half of the genome, by contig and position. `times_by_halves`
        and `local_ancestry` need it.
    cache_bytes : the bytes of genotype calls that each thread may cache between passes.
    passes : the number of products GV so far.
    """

    runner: Runner
    plan: MemoryPlan
    matrix: Matrix
    choose_samples: Callable[[int], np.ndarray] = np.arange
    local_ancestry: LocalAncestry | None = None
    first_half: np.ndarray | None = None
    cache_bytes: float = 0
    passes: int = 0

    @property
    def n_variants(self) -> int:
        return self.matrix.n_variants

    @cached_property
    def moments(self) -> np.ndarray:
        """Each sample's mean of x and of x² over the variants, (2, n). The first use makes a pass."""
        return self.runner.over_variants("sample means", _moments_in_span, self.matrix)[0] / self.n_variants

    @property
    def means(self) -> np.ndarray:
        """Each sample's mean over the variants, m."""
        return self.moments[0]

    @cached_property
    def variances(self) -> np.ndarray:
        """The diagonal of G, from at most `_MAX_VARIANCE_VARIANTS` evenly spaced variants."""
        step = -(-self.n_variants // _MAX_VARIANCE_VARIANTS)
        thinned_matrix = self.matrix.variants(np.arange(0, self.n_variants, step))
        return replace(self, matrix=thinned_matrix).moments[1]

    @cached_property
    def _tiles(self) -> Tiles:
        """X, divided among the threads or workers."""
        return Tiles(
            self.runner, self.matrix, self.local_ancestry.basis if self.local_ancestry else None, self.cache_bytes
        )

    @cached_property
    def _global_ancestry(self) -> tuple[np.ndarray, np.ndarray]:
        """The samples' scores XᵀL on global ancestry, and the part of them from the first half of the genome."""
        assert self.local_ancestry and self.first_half is not None
        by_half = self._tiles.transposed_times("global ancestry", self.local_ancestry.loadings, self.first_half)
        first_half_scores, second_half_scores = np.hsplit(by_half, 2)
        return first_half_scores + second_half_scores, first_half_scores

    def _pass(
        self, label: str, columns: np.ndarray, *, with_loadings: bool, int8: bool = False, by_halves: bool = False
    ) -> Result:
        """Make one pass, and return GV and XV/p.

        With `by_halves`, GV is split into the terms of the two halves of the genome, as [first half | second half].
        Without `with_loadings`, XV/p has no rows.
        """
        self.passes += 1
        product, xv = self._tiles.gram_times(
            label, columns, return_xv=with_loadings, int8=int8, first_half=self.first_half if by_halves else None
        )
        if self.local_ancestry:  # the tiles have used (I − P)X, so add the terms of LLᵀX
            scores, first_half_scores = self._global_ancestry
            coordinates = scores.T @ columns  # LᵀXV
            if by_halves:
                product += np.hstack([first_half_scores @ coordinates, (scores - first_half_scores) @ coordinates])
            else:
                product += scores @ coordinates
            if with_loadings:
                xv += self.local_ancestry.loadings @ coordinates
        product /= self.n_variants
        return product, xv / self.n_variants

    def times(self, columns: np.ndarray, int8: bool = False, label: str = "solver pass") -> np.ndarray:
        """Return GV. `int8` rounds V to 8 bits: faster, with an error of a few percent. `label` is for progress."""
        columns = columns.astype(np.float32, copy=False) if int8 else columns
        return self._pass(f"{label} {self.passes + 1}", columns, with_loadings=False, int8=int8)[0]

    def times_by_halves(self, columns: np.ndarray) -> Products:
        """Return GV, XV/p and the contrast between the two halves of the genome, in one pass."""
        by_half, loadings = self._pass("loadings and scores", columns, with_loadings=True, by_halves=True)
        first_half_product, second_half_product = np.hsplit(by_half, 2)
        return self.products_of(first_half_product + second_half_product, first_half_product, loadings)

    def products_of(self, product: np.ndarray, first_half_product: np.ndarray, loadings: np.ndarray) -> Products:
        """Return the `Products` of V, given GV, its term from the first half of the genome, and XV/p."""
        assert self.first_half is not None
        fraction, fraction_sd = float(self.first_half.mean()), float(self.first_half.std())  # w and √(w(1 − w))
        return Products(product, loadings, (first_half_product - fraction * product) / fraction_sd)

    def blocks(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return G within groups of samples: (groups, size, size) for each (groups, size) array of sample indices."""
        if not groups:
            return []
        sums = self.runner.over_variants("family blocks", _group_grams_in_span, self.matrix, list(groups))[0]
        ends = np.cumsum([members.size * members.shape[1] for members in groups])
        flat_blocks = np.split(sums / self.n_variants, ends[:-1])
        lower_triangles = [
            np.tril(flat.reshape(*members.shape, -1)) for flat, members in zip(flat_blocks, groups, strict=True)
        ]
        return [lower + np.tril(lower, -1).mT for lower in lower_triangles]

    def _remove_local_ancestry(self, cross_product: np.ndarray, basis: np.ndarray) -> None:
        """Turn XᵀX into Xᵀ(I − P + LLᵀ)X, in place."""

        def add_cross_product(factor: np.ndarray, sign: int) -> None:
            """Add ±factorᵀ·factor, a few rows at a time so as to need no second n × n matrix."""
            for rows in strips(0, len(cross_product), BLOCK):
                cross_product[rows] += sign * factor[:, rows].T @ factor

        add_cross_product(self._global_ancestry[0].T, 1)
        for variants in strips(0, self.n_variants, _LOCAL_ANCESTRY_STEP_VARIANTS):
            _, coordinates = self.runner.over_variants(
                "local ancestry", _local_ancestry_in_span, self.matrix.variants(variants), basis[variants]
            )
            add_cross_product(coordinates, -1)

    def store(self, samples: np.ndarray | None = None) -> StoredGram:
        """Form G in memory, or only its rows and columns for some samples. Tiles of it are summed in float64."""
        matrix = self.matrix if samples is None else self.matrix.samples(samples)
        n, slots = matrix.n_samples, self.plan.slots
        tiles = triangle(n, self.plan.gram_tile_side(n, stored=n))  # tiles that fit in memory beside the n × n result
        has_few_tiles = len(tiles) < _MIN_TILES_PER_SLOT * slots
        spans = self.runner.spans(self.n_variants, n, slots) if has_few_tiles else [slice(None)]
        values = np.zeros((n, n))

        def add_tile(tile_and_span: tuple[GramTile, slice], result: Result) -> None:
            rows, columns = tile_and_span[0]
            values[rows, columns] += result[0]
            if rows != columns:
                values[columns, rows] = values[rows, columns].T

        tiles_and_spans = [(tile, span) for tile in tiles for span in spans]
        self.runner.for_each("covariance", _tile_in_span, tiles_and_spans, (matrix,), add_tile)
        if self.local_ancestry and samples is None:
            self._remove_local_ancestry(values, self.local_ancestry.basis)
        values /= self.n_variants
        return StoredGram(values, self.means if samples is None else self.means[samples], self.n_variants)

    def median(self) -> float:
        """Estimate the median entry of M, which --method ms (matrix substitution) needs, from a subsample."""
        return self.store(self.choose_samples(MEDIAN_SAMPLES)).median()


Gram = StoredGram | StreamedGram
