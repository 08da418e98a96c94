"""Related pairs of samples."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

DEGREES = ("duplicate", "first", "second", "third", "more distant")
# KING's lower bounds. The third degree's is the default threshold, which is 2^-4.5 rounded.
DEGREE_BOUNDS = (2**-1.5, 2**-2.5, 2**-3.5, 2**-4.5)


def degree_of(kinship: np.ndarray) -> np.ndarray:
    """Return each kinship's place in `DEGREES`."""
    return (kinship[:, None] < np.array(DEGREE_BOUNDS)).sum(axis=1)


@dataclass(frozen=True)
class Pairs:
    """`index` is (pairs, 2), the later sample first as in plink2. What is not known is NaN."""

    index: np.ndarray
    kinship: np.ndarray
    ibs0: np.ndarray
    hethet: np.ndarray
    n_variants: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    @classmethod
    def of(cls, index: np.ndarray | Sequence[Sequence[int]] = (), **known: np.ndarray) -> Self:
        """Sort pairs given either way round. Of a repeated pair, the first mention is kept."""
        both = np.sort(np.asarray(index, dtype=np.int64).reshape(-1, 2), axis=1)[:, ::-1]
        _, order = np.unique(both[:, 0] << 32 | both[:, 1], return_index=True)
        names = [column.name for column in fields(cls)][1:]
        columns = (known[n][order].astype(float) if n in known else np.full(len(order), np.nan) for n in names)
        return cls(both[order], *columns)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the union, preferring the mention of a pair that has a kinship."""
        if len(parts) < 2:
            return parts[0] if parts else cls.of()
        columns = {c.name: np.concatenate([getattr(part, c.name) for part in parts]) for c in fields(cls)}
        order = np.argsort(np.isnan(columns["kinship"]), kind="stable")
        return cls.of(**{name: values[order] for name, values in columns.items()})

    def take(self, which: np.ndarray) -> Self:
        return type(self)(*(getattr(self, column.name)[which] for column in fields(self)))

    def renumbered(self, numbers: np.ndarray) -> Self:
        """Map sample i to `numbers[i]`, which must keep their order; -1 drops its pairs."""
        kept = self.take((numbers[self.index] >= 0).all(axis=1))
        return type(self)(numbers[kept.index], kept.kinship, kept.ibs0, kept.hethet, kept.n_variants)

    def by_degree(self) -> dict[str, int]:
        known = self.kinship[~np.isnan(self.kinship)]
        counts = dict(zip(DEGREES, np.bincount(degree_of(known), minlength=len(DEGREES)).tolist(), strict=True))
        return counts | {"of unstated degree": len(self) - len(known)}


def positions_of(chosen: np.ndarray, total: int) -> np.ndarray:
    """Return each of `total` items' position among the `chosen`, or -1."""
    numbers = np.full(total, -1, dtype=np.int64)
    numbers[chosen] = np.arange(len(chosen))
    return numbers
