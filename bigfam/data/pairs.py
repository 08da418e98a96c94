"""A table of sample pairs with their kinship and the other measures of their relatedness.

Every source of relatives (a search of the genotypes, a pedigree, a user's table) returns a `Pairs`. Families, the
unrelated set and the output PREFIX.relatives.tsv are all computed from one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

# The lowest kinship of duplicates and of relatives of the first, second and third degree: 0.354, 0.177, 0.0884 and
# 0.0442. These are KING's bounds (Manichaikul et al. 2010). The last, rounded, is the default kinship threshold.
MIN_DUPLICATE_KINSHIP = 2**-1.5
MIN_FIRST_DEGREE_KINSHIP = 2**-2.5
MIN_SECOND_DEGREE_KINSHIP = 2**-3.5
MIN_THIRD_DEGREE_KINSHIP = 2**-4.5
# The same bounds, indexed by degree, with 0 for duplicates.
DEGREE_BOUNDS = (MIN_DUPLICATE_KINSHIP, MIN_FIRST_DEGREE_KINSHIP, MIN_SECOND_DEGREE_KINSHIP, MIN_THIRD_DEGREE_KINSHIP)

# Stands for the number of relatives of a sample that was compared with no other. It is sgkit's missing integer, and is
# written as NA in tables.
NOT_COMPARED = -1


class Estimator:
    """The values of the column `estimator`, which says where a pair's kinship came from.

    `bigfam.relatives.kinship.cases` chooses among the first five when kinship is adjusted for ancestry.
    """

    PCRELATE = "pcrelate"
    # PC-Relate, lowered towards KING-robust because shared ancestry that its components lack has inflated it.
    PCRELATE_LOWERED = "pcrelate_lowered"
    SEGMENTS = "segments"  # ibd1/4 + ibd2/2
    SEGMENTS_INBRED = "segments_inbred"  # the same, scaled up for the two samples' inbreeding
    KING = "king"  # KING-robust
    CORRELATION = "correlation"  # half the correlation of the standardised genotypes
    PEDIGREE = "pedigree"  # the kinship expected from the recorded parents
    TABLE = "table"  # read from a user's table that does not name one of these estimators
    UNKNOWN = "NA"  # the pair has no kinship, or comes from a saved result (Zarr) without this column

    ALL = (PCRELATE, PCRELATE_LOWERED, SEGMENTS, SEGMENTS_INBRED, KING, CORRELATION, PEDIGREE, TABLE, UNKNOWN)


def estimator_column(estimator: str, n_pairs: int) -> np.ndarray:
    """Return a text column that names the same estimator for every pair."""
    # Unlike np.full, this makes all the entries refer to one string object.
    return np.array([estimator], dtype=object).repeat(n_pairs)


def _sort_keys(index: np.ndarray) -> np.ndarray:
    """Return one integer for each pair, which orders the pairs by their first sample and then by their second."""
    return index[:, 0] << 32 | index[:, 1]


def _larger_first(index: np.ndarray | Sequence[Sequence[int]]) -> np.ndarray:
    """Return (pairs, 2) int64 sample indexes, with the larger of each pair first."""
    first, second = np.asarray(index, dtype=np.int64).reshape(-1, 2).T
    return np.column_stack([np.maximum(first, second), np.minimum(first, second)])


def distinct_pairs(index: np.ndarray) -> np.ndarray:
    """Return (pairs, 2) sample indexes as `Pairs.index` has them: sorted, without repeats, and the larger first."""
    larger_first = _larger_first(index)
    return larger_first[np.unique(_sort_keys(larger_first), return_index=True)[1]]


def find_pairs(sorted_index: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return the row in the result of `distinct_pairs` of each of the (pairs, 2) sample indexes; −1 if it is absent."""
    own_keys, query_keys = _sort_keys(sorted_index), _sort_keys(_larger_first(index))
    rows = np.searchsorted(own_keys, query_keys)
    return np.where(np.append(own_keys, -1)[rows] == query_keys, rows, -1)


@dataclass(frozen=True)
class Pairs:
    """Distinct pairs of samples, sorted by `index`. Each other field has one value a pair; an unknown number is NaN.

    Attributes
    ----------
    index
        (pairs, 2) sample indexes, the larger first, as in plink2's `.kin0`.
    kinship
        The kinship coefficient, by the pair's `estimator`.
    ibs0, hethet
        The shares of the `n_variants` at which the two samples are opposite homozygotes, and are both heterozygous.
    n_variants
        The number of variants at which both samples have a call.
    king
        KING-robust kinship. It is −∞ or NaN if a sample has no heterozygous call.
    k0, k2
        PC-Relate's estimates of the shares of the genome with no allele, and with both, identical by descent (IBD).
    ibd1, ibd2
        The shares of the genome that lie in IBD segments with one, and with two, haplotypes in common.
    kinship_se
        The standard error of `kinship`.
    estimator
        Text: one of the values in `Estimator`.
    """

    index: np.ndarray
    kinship: np.ndarray
    ibs0: np.ndarray
    hethet: np.ndarray
    n_variants: np.ndarray
    king: np.ndarray
    k0: np.ndarray
    k2: np.ndarray
    ibd1: np.ndarray
    ibd2: np.ndarray
    kinship_se: np.ndarray
    estimator: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    @classmethod
    def of(
        cls,
        index: np.ndarray | Sequence[Sequence[int]] = (),
        estimator: np.ndarray | str = Estimator.UNKNOWN,
        **columns: np.ndarray,
    ) -> Self:
        """Build the table from pairs in any order, with either sample first. A repeated pair keeps its first row.

        `estimator` is one value for all pairs or one for each. The numeric columns that are not given are NaN. A pair
        whose kinship is NaN gets the estimator `UNKNOWN`.
        """
        larger_first = _larger_first(index)
        _, rows = np.unique(_sort_keys(larger_first), return_index=True)
        numbers = {
            name: columns[name][rows].astype(float) if name in columns else np.full(len(rows), np.nan)
            for name in NUMERIC_COLUMNS
        }
        estimators = estimator_column(estimator, len(rows)) if isinstance(estimator, str) else estimator[rows]
        estimators[np.isnan(numbers["kinship"])] = Estimator.UNKNOWN
        return cls(index=larger_first[rows], estimator=estimators, **numbers)

    @classmethod
    def join(cls, tables: Sequence[Self]) -> Self:
        """Return the union of some tables. A pair that is in several keeps its first row that has a kinship."""
        tables = [table for table in tables if len(table)]
        if len(tables) < 2:
            return tables[0] if tables else cls.of()
        index, kinship = (np.concatenate([getattr(table, name) for table in tables]) for name in ("index", "kinship"))
        with_kinship_first = np.argsort(np.isnan(kinship), kind="stable")
        rows = with_kinship_first[np.unique(_sort_keys(index)[with_kinship_first], return_index=True)[1]]
        return cls(*(np.concatenate([getattr(table, each.name) for table in tables])[rows] for each in fields(cls)))

    def take(self, rows: np.ndarray) -> Self:
        """Return the pairs that a mask, or an array of row numbers, selects. They stay sorted only if the rows are."""
        if rows.dtype == bool and len(rows) == len(self) and rows.all():
            return self  # a large family has millions of pairs, and most masks keep them all
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))

    def renumbered(self, new_index: np.ndarray) -> Self:
        """Replace each sample index i by `new_index[i]`, and drop the pairs of the samples for which that is −1.

        The new indexes must be in the same order as the old ones, so that the table stays sorted.
        """
        if np.array_equal(new_index, np.arange(len(new_index))):
            return self
        kept_pairs = self.take((new_index[self.index] >= 0).all(axis=1))
        return replace(kept_pairs, index=new_index[kept_pairs.index])

    def find(self, index: np.ndarray) -> np.ndarray:
        """Return the row of each of the (pairs, 2) sample indexes, in either order; −1 for an absent pair."""
        return find_pairs(self.index, index)

    def above(self, threshold: float) -> Self:
        """Return the pairs whose kinship is at least `threshold`."""
        return self.take(self.kinship >= threshold)

    def involving(self, first_sample: int) -> Self:
        """Return the pairs with a sample at index `first_sample` or later, as for new samples listed last."""
        return self.take(self.index[:, 0] >= first_sample)

    def as_king(self) -> Self:
        """Return the same pairs with KING-robust as their kinship."""
        return replace(self, kinship=self.king, estimator=estimator_column(Estimator.KING, len(self)))


NUMERIC_COLUMNS = tuple(column.name for column in fields(Pairs) if column.name not in ("index", "estimator"))


def positions_of(chosen: np.ndarray, total: int) -> np.ndarray:
    """Return, for each index below `total`, its position in the index array `chosen`; −1 if it is not there."""
    positions = np.full(total, -1, dtype=np.int64)
    positions[chosen] = np.arange(len(chosen))
    return positions
