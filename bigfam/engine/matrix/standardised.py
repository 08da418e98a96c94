"""The standardised genotype matrix X, of p variants by n samples, and its products.

X = (genotype − mean) · weight for each variant, with 0 for a missing genotype. The weight is usually 1/SD.
`PackedMatrix` computes it from packed calls (2 bits each) with compiled kernels. `DenseMatrix` has most of the same
methods for real values, such as the output of `bigfam whiten`, and uses BLAS.

The methods run inside one task, on that task's part of X. They read a block of 512 variants at a time, so X is never
in memory as a whole. `tiles.py` and `gram.py` combine the results of the tasks.

    V            columns with a row for each sample, such as scores
    U            columns with a row for each variant, such as loadings
    operands     V, rounded to integers and laid out for the kernels by `prepare`; each holds `width` ≤ 16 columns
    int8         round V and U to 8 bits and not 16, which is faster and has an error of a few percent
    first_half   a mask of the variants up to about the middle of the genome. If it is given, XᵀU is returned for each
                 half separately, as [first half | second half], with twice as many columns
    LANES        16, the number of columns, or of samples, that a kernel handles at a time
    COPIES       for each of the four 2-bit codes of a call, its copies of the alternate allele, or −1 if it is missing
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from bigfam.engine.execution.plan import BYTES_AT_ONCE
from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.local_ancestry import remove_local_ancestry
from bigfam.kernels import gram, planes, products
from bigfam.kernels.layout import BLOCK, COPIES, LANES, aligned_zeros
from bigfam.kernels.missing import MissingCalls
from bigfam.kernels.rounding import ColumnRanges, Operand, is_folded


def _variant_masks(first_half: np.ndarray | None, n_variants: int) -> list[np.ndarray]:
    """Return the sets of variants over which XᵀU is summed: all the variants, or each half of the genome."""
    return [np.ones(n_variants, dtype=bool)] if first_half is None else [first_half, ~first_half]


class _TransposedProduct:
    """Accumulates XᵀU block by block. `sums[i][j]` is for set i of the variants and group j of `LANES` columns."""

    def __init__(self, matrix: "PackedMatrix", n_columns: int, first_half: np.ndarray | None, int8: bool) -> None:
        self.matrix, self.n_columns, self.int8 = matrix, n_columns, int8
        masks = _variant_masks(first_half, matrix.n_variants)
        # For each set of variants: the weights, with zeros outside the set, and whether each block has any of the set.
        self.weights = [matrix.weight * mask for mask in masks]
        self.uses_block = [np.logical_or.reduceat(mask, range(0, len(mask), BLOCK)).tolist() for mask in masks]
        # With few 16-bit columns, the product is *folded*: the kernel multiplies their high and low bytes side by side,
        # into separate sums.
        self.has_split_bytes = is_folded(n_columns, int8)
        self.sums = [[products.empty_sums(matrix.n_samples) for _ in range(0, n_columns, LANES)] for _ in masks]

    def add(self, block: MissingCalls, variants: slice, columns: np.ndarray) -> None:
        """Add the product of one block, which holds `variants`, with its rows of U."""
        for weights, uses_block, column_groups in zip(self.weights, self.uses_block, self.sums, strict=True):
            if not any(uses_block[variants.start // BLOCK : -(-variants.stop // BLOCK)]):
                continue
            mean, weight = self.matrix.mean[variants], weights[variants]
            for index, sums in enumerate(column_groups):
                group = columns[:, index * LANES : (index + 1) * LANES]
                products.add_transposed_times(
                    block, mean, weight, group, sums, int8=self.int8, folded=self.has_split_bytes
                )

    def result(self) -> np.ndarray:
        """Return XᵀU without the kernels' padding, with the columns for each set of variants side by side."""
        pieces = []
        for column_groups in self.sums:
            for index, sums in enumerate(column_groups):
                product = np.add(*np.hsplit(sums, 2)) if self.has_split_bytes else sums
                pieces.append(product[: self.matrix.n_samples, : self.n_columns - index * LANES])
        return np.hstack(pieces) if len(pieces) > 1 else pieces[0]


@dataclass(frozen=True)
class PackedMatrix:
    """X for genotype `calls`, counted as copies of the alternate allele. `mean` and `weight` are (variants,)."""

    calls: Calls
    mean: np.ndarray
    weight: np.ndarray

    @property
    def n_variants(self) -> int:
        return self.calls.n_variants

    @property
    def n_samples(self) -> int:
        return self.calls.n_samples

    def variants(self, index: slice | np.ndarray) -> Self:
        """Return some rows of X."""
        return type(self)(self.calls.variants(index), self.mean[index], self.weight[index])

    def samples(self, index: slice | np.ndarray) -> Self:
        """Return some columns of X, in ascending order. The means and weights stay as they are."""
        return replace(self, calls=self.calls.samples(index))

    def in_memory(self) -> Self:
        """Return the same matrix, with its packed calls read into memory."""
        return replace(self, calls=self.calls.in_memory())

    @staticmethod
    def prepare(columns: np.ndarray, int8: bool = False, ranges: ColumnRanges | None = None) -> Any:
        """Return the operands for V = `columns`. They are made once, and serve every block.

        If `columns` are only some rows of V, `ranges` are those of all its rows.
        """
        groups = [slice(start, start + LANES) for start in range(0, columns.shape[1], LANES)]
        return [Operand.of(columns[:, group], int8, ranges and ranges.take(group)) for group in groups]

    def _indexed_blocks(self, n_bytes: float = 0) -> Iterator[tuple[slice, MissingCalls]]:
        """Yield each block's slice of the variants, and the block together with a list of its missing calls.

        As many blocks are yielded at once as fit in `n_bytes`, and at least one.
        """
        block_bytes = BLOCK * self.n_samples / 4 + MissingCalls.list_bytes(self.n_samples)
        at_once = max(min(int(n_bytes / block_bytes), -(-self.n_variants // BLOCK)), 1)
        indexed_block = MissingCalls(self.n_samples, at_once)
        for variants, block in self.calls.blocks(at_once * BLOCK):
            yield variants, indexed_block.find(block, variants.stop - variants.start)

    def _block_times(self, variants: slice, block: MissingCalls, operands: Any) -> np.ndarray:
        """Return one block's rows of XV."""
        mean, weight = self.mean[variants], self.weight[variants]
        pieces = [products.times(block, mean, weight, operand) for operand in operands]
        return np.hstack(pieces) if len(pieces) > 1 else pieces[0]

    def times(self, operands: Any) -> np.ndarray:
        """Return XV."""
        return np.concatenate(
            [self._block_times(variants, block, operands) for variants, block in self._indexed_blocks(BYTES_AT_ONCE)]
        )

    def transposed_times(
        self, columns: np.ndarray, first_half: np.ndarray | None = None, int8: bool = False
    ) -> np.ndarray:
        """Return XᵀU for U = `columns`."""
        product = _TransposedProduct(self, columns.shape[1], first_half, int8)
        for variants, block in self._indexed_blocks(BYTES_AT_ONCE):
            product.add(block, variants, columns[variants])
        return product.result()

    def gram_times(
        self,
        operands: Any,
        *,
        return_xv: bool,
        local_basis: np.ndarray | None = None,
        first_half: np.ndarray | None = None,
        int8: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return XᵀXV and XV, reading each block once. Without `return_xv`, XV is discarded and returned with no rows.

        `local_basis` has the directions of local ancestry, a row for each variant: within each window of variants, they
        span the loadings of the components that separate the source populations (`local_ancestry.py`). If given,
        they are projected out of XV between the two products, and so out of both results.

        `int8` rounds XV for the second product; the precision of the first is that of the `operands`. `prepare` keeps
        16 bits for a V with a few very large entries, but XV has no such entries, so 8 bits still serve for it.
        """
        n_columns = sum(operand.width for operand in operands)
        product = _TransposedProduct(self, n_columns, first_half, int8)
        xv = np.empty((self.n_variants if return_xv else 0, n_columns))
        for variants, block in self._indexed_blocks():
            block_xv = self._block_times(variants, block, operands)
            if local_basis is not None:
                block_xv = remove_local_ancestry(local_basis[variants], block_xv)
            product.add(block, variants, block_xv)
            if return_xv:
                xv[variants] = block_xv
        return product.result(), xv

    def _transposed_blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each block as bit planes, and a table of each variant's value of X for the four 2-bit codes.

        Bit planes hold each sample's calls together (`kernels/planes.py`). They have the samples in another order,
        which `planes.swap_samples_and_slots` converts in both directions.
        """
        bit_planes = planes.empty_planes(self.n_samples)
        for variants, block in self.calls.blocks():
            planes.transpose(block, bit_planes)
            values = (COPIES - self.mean[variants, None]) * self.weight[variants, None]
            yield bit_planes, planes.code_table(np.where(COPIES < 0, 0, values))

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield X as floats, one block of rows at a time."""
        all_samples, starts = np.arange(self.n_samples), range(0, self.n_variants, BLOCK)
        for start, (bit_planes, table) in zip(starts, self._transposed_blocks(), strict=True):
            yield planes.decode(bit_planes, all_samples, table).T[: self.n_variants - start]

    def moments(self) -> np.ndarray:
        """Return each sample's Σx and Σx² over the variants, shape (2, samples)."""
        n_padded_samples = len(planes.empty_planes(self.n_samples, 0)) * LANES  # planes for 0 blocks: only a shape
        sums = np.zeros((2, n_padded_samples))
        for bit_planes, table in self._transposed_blocks():
            planes.add_sums(bit_planes, 0, table, sums[0])  # 0 is the number of the only block in `bit_planes`
            planes.add_sums(bit_planes, 0, table * table, sums[1])
        return sums[:, planes.swap_samples_and_slots(np.arange(self.n_samples))]

    def group_grams(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return XᵀX within each of many small groups of samples, such as families.

        Each array in `groups` is (groups, size), and lists the members of all groups of one size. Its result is
        (groups, size, size), and only the lower triangles are sure to be filled.
        """
        grams = [np.zeros((*members.shape, members.shape[1])) for members in groups]
        plane_indices = [planes.swap_samples_and_slots(members.ravel()) for members in groups]
        scratch = aligned_zeros((max(members.shape[1] for members in groups), BLOCK), np.float32)
        for bit_planes, table in self._transposed_blocks():
            for indices, out in zip(plane_indices, grams, strict=True):
                planes.add_group_grams(bit_planes, indices, out.shape[1], table, scratch, out.reshape(-1))
        return grams

    def _integer_blocks(self) -> Iterator[gram.RoundedSamples]:
        """Yield each block of X rounded to 16-bit integers, as a factor for the kernel `gram.add_gram`."""
        factor = gram.RoundedSamples(self.n_samples)
        for bit_planes, table in self._transposed_blocks():
            factor.fill(bit_planes, table)
            yield factor

    def cross(self, other: Self | None) -> np.ndarray:
        """Return the cross-product XᵀY, where Y = `other` has other samples at the same variants. None gives XᵀX."""
        n_columns = (other or self).n_samples
        product = gram.empty_tile(self.n_samples, n_columns)
        if other is None:
            for factor in self._integer_blocks():
                gram.add_gram(factor, factor, product)
            product = np.tril(product)
            product += np.tril(product, -1).T
        else:
            for left, right in zip(self._integer_blocks(), other._integer_blocks(), strict=True):
                gram.add_gram(left, right, product)
        return product[: self.n_samples, :n_columns]


@dataclass(frozen=True)
class DenseMatrix:
    """X for real values.

    Attributes
    ----------
    array : (all variants, all samples) a NumPy, Zarr or Dask array, with NaN for a missing value.
    rows, columns : the ascending indices in `array` of the variants and of the samples of X.
    mean, weight : (variants,) the standardisation.
    content : any value that changes when the array's contents do. It is hashed into the names of checkpoints (results
        saved for a resumed run), so that those of other values are not reused.
    """

    array: Any
    rows: np.ndarray
    columns: np.ndarray
    mean: np.ndarray
    weight: np.ndarray
    content: object = None

    @property
    def n_variants(self) -> int:
        return len(self.rows)

    @property
    def n_samples(self) -> int:
        return len(self.columns)

    def variants(self, index: slice | np.ndarray) -> Self:
        """Return some rows of X."""
        return replace(self, rows=self.rows[index], mean=self.mean[index], weight=self.weight[index])

    def samples(self, index: slice | np.ndarray) -> Self:
        """Return some columns of X. The means and weights stay as they are."""
        return replace(self, columns=self.columns[index])

    def raw_blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each block's slice of the variants, and its values before standardisation."""
        for start in range(0, self.n_variants, BLOCK):
            variants = slice(start, start + BLOCK)
            rows, columns = self.rows[variants], self.columns
            # Every kind of array can be sliced, so read the enclosing rectangle and select from it in memory.
            rectangle = self.array[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            if hasattr(rectangle, "compute"):
                rectangle = rectangle.compute(scheduler="synchronous")
            yield variants, np.asarray(rectangle, dtype=np.float64)[np.ix_(rows - rows[0], columns - columns[0])]

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield X, one block of rows at a time."""
        for variants, values in self.raw_blocks():
            yield np.nan_to_num((values - self.mean[variants, None]) * self.weight[variants, None], copy=False)

    @staticmethod
    def prepare(columns: np.ndarray, int8: bool = False) -> Any:
        """Return V itself, as BLAS needs no rounding."""
        return columns

    def gram_times(
        self,
        operands: Any,
        *,
        return_xv: bool,
        local_basis: np.ndarray | None = None,
        first_half: np.ndarray | None = None,
        int8: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return XᵀXV and XV, as `PackedMatrix.gram_times` does, but never in int8 or with a `local_basis`."""
        assert local_basis is None
        masks, n_columns = _variant_masks(first_half, self.n_variants), operands.shape[1]
        product = np.zeros((self.n_samples, len(masks) * n_columns))
        xv = np.empty((self.n_variants if return_xv else 0, n_columns))
        for start, block in zip(range(0, self.n_variants, BLOCK), self.blocks(), strict=True):
            variants = slice(start, start + BLOCK)
            block_xv = block @ operands
            product += block.T @ np.hstack([block_xv * mask[variants, None] for mask in masks])
            if return_xv:
                xv[variants] = block_xv
        return product, xv

    def moments(self) -> np.ndarray:
        """Return each sample's Σx and Σx² over the variants, shape (2, samples)."""
        sums = np.zeros((2, self.n_samples))
        for block in self.blocks():
            sums += block.sum(axis=0), (block * block).sum(axis=0)
        return sums

    def group_grams(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return XᵀX within each group of samples, as `PackedMatrix.group_grams` does."""
        grams = [np.zeros((*members.shape, members.shape[1])) for members in groups]
        for block in self.blocks():
            for members, out in zip(groups, grams, strict=True):
                values = block.T[members]
                out += values @ values.mT
        return grams

    def cross(self, other: Self | None) -> np.ndarray:
        """Return the cross-product XᵀY, where Y = `other` has other samples at the same variants. None gives XᵀX."""
        product = np.zeros((self.n_samples, (other or self).n_samples))
        other_blocks = other.blocks() if other else None
        for block in self.blocks():
            product += block.T @ (next(other_blocks) if other_blocks else block)
        return product


Matrix: TypeAlias = PackedMatrix | DenseMatrix
