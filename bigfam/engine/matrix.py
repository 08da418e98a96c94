"""The standardised matrix X, variants by samples, behind one interface for calls and for real values.

These methods run inside tasks. Each loops over blocks, so X is never whole in memory.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from bigfam.engine.calls import Calls
from bigfam.engine.local_ancestry import without_local
from bigfam.kernels import gram, planes, products
from bigfam.kernels.layout import BLOCK, COPIES, LANES, aligned_zeros
from bigfam.kernels.missing import Gaps


@dataclass(frozen=True)
class PackedMatrix:
    """X = (g − mean)·weight for each variant, and 0 where the call is missing."""

    calls: Calls
    mean: np.ndarray
    weight: np.ndarray

    @property
    def n_variants(self) -> int:
        return self.calls.n_variants

    @property
    def n_samples(self) -> int:
        return self.calls.n_samples

    def variants(self, which: slice | np.ndarray) -> Self:
        return type(self)(self.calls.variants(which), self.mean[which], self.weight[which])

    def samples(self, which: slice | np.ndarray) -> Self:
        return replace(self, calls=self.calls.samples(which))

    def prepare(self, columns: np.ndarray, coarse: bool = False) -> Any:
        """Lay out (samples, k) columns for `gram_times`. `coarse` allows it an error of a few percent."""
        return [products.Operand.of(columns[:, at : at + LANES], coarse) for at in range(0, columns.shape[1], LANES)]

    def gram_times(self, operands: Any, keep: bool, local: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return XᵀXV and, with `keep`, XV. With a basis of `local` ancestry, X is without that."""
        sums = [products.empty_sums(self.n_samples) for _ in operands]
        kept = np.empty((self.n_variants * keep, sum(operand.width for operand in operands)))
        gaps = Gaps(self.n_samples)
        for place, block in self.calls.blocks():
            gaps.find(block, place.stop - place.start)
            for at, (operand, out) in enumerate(zip(operands, sums, strict=True)):
                product = products.times(gaps, self.mean[place], self.weight[place], operand)
                if local is not None:
                    product = without_local(local[place], product)
                products.add_transposed_times(gaps, self.mean[place], self.weight[place], product, out, operand.coarse)
                if keep:
                    kept[place, at * LANES : (at + 1) * LANES] = product
        return (np.hstack(sums) if len(sums) > 1 else sums[0])[: self.n_samples, : kept.shape[1]], kept

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        """Return XᵀU."""
        if columns.shape[1] > LANES:
            return np.hstack([self.transposed_times(part) for part in np.hsplit(columns, [LANES])])
        sums, gaps = products.empty_sums(self.n_samples), Gaps(self.n_samples)
        for place, block in self.calls.blocks():
            gaps.find(block, place.stop - place.start)
            products.add_transposed_times(gaps, self.mean[place], self.weight[place], columns[place], sums)
        return sums[: self.n_samples, : columns.shape[1]]

    def _planes(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each block's planes, and its values of X by code."""
        turned = planes.empty_planes(self.n_samples)
        for place, block in self.calls.blocks():
            planes.transpose(block, turned)
            values = (COPIES - self.mean[place, None]) * self.weight[place, None]
            yield turned, planes.code_table(np.where(COPIES < 0, 0, values))

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield X as floats, block by block."""
        everyone = np.arange(self.n_samples)
        for first, (turned, table) in zip(range(0, self.n_variants, BLOCK), self._planes(), strict=True):
            yield planes.decode(turned, everyone, table).T[: self.n_variants - first]

    def moments(self) -> np.ndarray:
        """Return each sample's Σx and Σx², shape (2, samples)."""
        sums = np.zeros((2, len(planes.empty_planes(self.n_samples, 0)) * LANES))
        for turned, table in self._planes():
            planes.add_sums(turned, 0, table, sums[0])
            planes.add_sums(turned, 0, table * table, sums[1])
        return sums[:, planes.swap_order(np.arange(self.n_samples))]

    def group_grams(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each (groups, size) array of samples, return at least the lower triangles of their XᵀX."""
        outs = [np.zeros((*members.shape, members.shape[1])) for members in groups]
        slots = [planes.swap_order(members.ravel()) for members in groups]
        scratch = aligned_zeros((max(members.shape[1] for members in groups), BLOCK), np.float32)
        for turned, table in self._planes():
            for own, out in zip(slots, outs, strict=True):
                planes.add_group_grams(turned, own, out.shape[1], table, scratch, out.reshape(-1))
        return outs

    def _sides(self) -> Iterator[gram.Side]:
        side = gram.Side(self.n_samples)
        for turned, table in self._planes():
            side.fill(turned, table)
            yield side

    def cross(self, other: Self | None) -> np.ndarray:
        """Return XᵀY for other samples at the same variants, or XᵀX."""
        out = gram.empty_tile(self.n_samples, (other or self).n_samples)
        if other is None:
            for side in self._sides():
                gram.add_gram(side, side, out)
            out = np.tril(out)
            out += np.tril(out, -1).T
        else:
            for rows, columns in zip(self._sides(), other._sides(), strict=True):
                gram.add_gram(rows, columns, out)
        return out[: self.n_samples, : (other or self).n_samples]


@dataclass(frozen=True)
class DenseMatrix:
    """The same for some `rows` and `columns` of a real array, with BLAS. NaN is missing."""

    array: Any
    rows: np.ndarray
    columns: np.ndarray
    mean: np.ndarray
    weight: np.ndarray

    @property
    def n_variants(self) -> int:
        return len(self.rows)

    @property
    def n_samples(self) -> int:
        return len(self.columns)

    def variants(self, which: slice | np.ndarray) -> Self:
        return replace(self, rows=self.rows[which], mean=self.mean[which], weight=self.weight[which])

    def samples(self, which: slice | np.ndarray) -> Self:
        return replace(self, columns=self.columns[which])

    def raw_blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for first in range(0, self.n_variants, BLOCK):
            place = slice(first, first + BLOCK)
            rows, columns = self.rows[place], self.columns
            values = self.array[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            if hasattr(values, "compute"):
                values = values.compute(scheduler="synchronous")
            yield place, np.asarray(values, dtype=np.float64)[np.ix_(rows - rows[0], columns - columns[0])]

    def blocks(self) -> Iterator[np.ndarray]:
        for place, values in self.raw_blocks():
            yield np.nan_to_num((values - self.mean[place, None]) * self.weight[place, None], copy=False)

    def prepare(self, columns: np.ndarray, coarse: bool = False) -> Any:
        return columns

    def gram_times(self, operands: Any, keep: bool, local: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        assert local is None
        total, kept = np.zeros(operands.shape), []
        for block in self.blocks():
            product = block @ operands
            total += block.T @ product
            kept.append(product[: len(product) * keep].copy())
        return total, np.concatenate(kept)

    def moments(self) -> np.ndarray:
        sums = np.zeros((2, self.n_samples))
        for block in self.blocks():
            sums += block.sum(axis=0), (block * block).sum(axis=0)
        return sums

    def group_grams(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        outs = [np.zeros((*members.shape, members.shape[1])) for members in groups]
        for block in self.blocks():
            for members, out in zip(groups, outs, strict=True):
                values = block.T[members]
                out += values @ values.mT
        return outs

    def cross(self, other: Self | None) -> np.ndarray:
        out = np.zeros((self.n_samples, (other or self).n_samples))
        others = other.blocks() if other else None
        for block in self.blocks():
            out += block.T @ (next(others) if others else block)
        return out


Matrix: TypeAlias = PackedMatrix | DenseMatrix
