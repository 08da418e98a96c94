"""Name the relationship of a pair of samples from its kinship and its sharing of alleles identical by descent (IBD).

The kinship gives the degree, by KING's bounds (Manichaikul et al. 2010). Parent and child have the same kinship as
siblings, and siblings can have as little as second-degree relatives. These are told apart by the shares of the genome
with no allele, one allele and both alleles IBD:

                      kinship   none (k0)   one (ibd1)   both (k2, ibd2)
    duplicate         1/2       0           0            1
    parent-child      1/4       0           1            0
    siblings          1/4       1/4         1/2          1/4
    second degree     1/8       1/2         1/2          0

The shares come from IBD segments (ibd1, ibd2) if the pair has them, otherwise from PC-Relate (k0, k2), and otherwise
from the fractions of variants at which the two are opposite homozygotes (IBS0) and both heterozygous (HETHET). The
limits on the shares were chosen by judgement, with the cohorts of docs/validation.md in view. They allow for genotype
errors, and for the variation of the shares among human siblings, whose standard deviation is about 0.04.
"""

from collections import Counter

import numpy as np

from bigfam.data.pairs import DEGREE_BOUNDS, MIN_SECOND_DEGREE_KINSHIP, MIN_THIRD_DEGREE_KINSHIP, Pairs

DUPLICATE = "duplicate"
PARENT = "parent-child"
SIBLINGS = "siblings"
FIRST = "first"  # first degree, where nothing tells a parent and child from siblings
UNKNOWN = "NA"  # the pair has no kinship
_SECOND = "second"

# The lowest kinship of each degree down to the fourth, and the names of the intervals that these bounds define, from
# the highest kinship down. The last name is for a kinship of NaN. `DEGREE_BOUNDS` is 2^−1.5 for duplicates, then
# 2^−2.5, 2^−3.5 and 2^−4.5.
_LOWER_BOUNDS = np.array([*DEGREE_BOUNDS, 2**-5.5])
_NAME_BY_DEGREE = np.array([DUPLICATE, FIRST, _SECOND, "third", "fourth", "unrelated", UNKNOWN], dtype=object)

# The coarser classes in which summaries count pairs, and the class of each name that is not itself one of them.
DEGREES = ("duplicate", "first", "second", "third", "more distant")
_DEGREE_OF_NAME = {PARENT: "first", SIBLINGS: "first", "fourth": "more distant", "unrelated": "more distant"}
_UNSTATED_DEGREE = "of unstated degree"

# Siblings and second-degree relatives overlap in kinship. Siblings usually have more than this ...
_MIN_SIBLING_KINSHIP = 0.15
# ... and second-degree relatives less than this.
_MAX_SECOND_DEGREE_KINSHIP = 0.21

# The limits below are shares of the genome.
# A share below this counts as zero, except k2, which does so below `_MIN_SIBLING_IBD2`.
_NEGLIGIBLE_SHARE = 0.04
# Segments that cover more than this are genome-wide. Noisy calls can bring a parent and child down to it.
MIN_GENOME_WIDE_IBD = 0.85
# Duplicates have both alleles IBD over more than this.
_MIN_DUPLICATE_IBD2 = 0.9
# Siblings have both alleles IBD over at least this: four standard deviations below their mean of 1/4.
_MIN_SIBLING_IBD2 = 0.08
# A pair with too little kinship for siblings is called so all the same if its ibd2 is at least this ...
_CLEAR_SIBLING_IBD2 = 0.16
# ... and its ibd1 is above this.
_CLEAR_SIBLING_IBD1 = 0.25
# The highest k2 of siblings: about halfway to that of duplicates.
_MAX_SIBLING_K2 = 0.6
# The highest k0 of a parent and child whose calls have errors. With 1% of the calls wrong, their k0 is about 0.1.
_MAX_PARENT_K0_WITH_ERRORS = 0.15
# The lowest k0 of second-degree relatives, who have 1/2 on average.
_MIN_SECOND_DEGREE_K0 = 0.3

# The limit on 4·IBS0/HETHET, which is 2 for unrelated samples, about 0.3 for siblings and 0 for a parent and child.
_MAX_PARENT_IBS0_RATIO = 0.1


def _refine_by_segments(pairs: Pairs, kinship: np.ndarray, degree_names: np.ndarray) -> np.ndarray:
    """Name by ibd1 and ibd2 the pairs of second degree or closer, and any parent and child. Others keep their degree.

    A parent and child share a haplotype everywhere. Among other relatives, only siblings share both over much of the
    genome. The first rule that a pair meets gives its name.
    """
    shares_everywhere = pairs.ibd1 + pairs.ibd2 > 1 - _NEGLIGIBLE_SHARE
    shares_exactly_one = (pairs.ibd1 > MIN_GENOME_WIDE_IBD) & (pairs.ibd2 < _NEGLIGIBLE_SHARE)
    is_parent = shares_everywhere | shares_exactly_one
    is_typical_siblings = (pairs.ibd2 >= _MIN_SIBLING_IBD2) & (kinship > _MIN_SIBLING_KINSHIP)
    is_clear_siblings = (pairs.ibd2 >= _CLEAR_SIBLING_IBD2) & (pairs.ibd1 > _CLEAR_SIBLING_IBD1)
    rules = {
        DUPLICATE: pairs.ibd2 > _MIN_DUPLICATE_IBD2,
        PARENT: is_parent,
        SIBLINGS: is_typical_siblings | is_clear_siblings,
        _SECOND: kinship < _MAX_SECOND_DEGREE_KINSHIP,
    }
    is_close = (kinship >= MIN_SECOND_DEGREE_KINSHIP) | is_parent
    # Selecting among numbers, and not among texts, makes the pairs share their strings.
    names = np.array([*rules, FIRST], dtype=object)[np.select(list(rules.values()), range(len(rules)), default=-1)]
    return np.where(is_close, names, degree_names)


def _refine_by_allele_sharing(
    pairs: Pairs, kinship: np.ndarray, degree_names: np.ndarray, ibs0_is_reliable: np.ndarray | bool
) -> np.ndarray:
    """Name the close pairs by k0 and k2, or by IBS0 and HETHET if k0 is NaN. Later rules override earlier ones."""
    names, is_first_degree = degree_names.copy(), degree_names == FIRST
    k0_is_zero, k2_is_zero = pairs.k0 < _NEGLIGIBLE_SHARE, pairs.k2 < _MIN_SIBLING_IBD2
    has_sibling_k2 = (pairs.k2 >= _MIN_SIBLING_IBD2) & (pairs.k2 < _MAX_SIBLING_K2)
    names[is_first_degree & k2_is_zero & (pairs.k0 < _MAX_PARENT_K0_WITH_ERRORS)] = PARENT
    names[(kinship >= MIN_SECOND_DEGREE_KINSHIP) & k0_is_zero & (names != DUPLICATE)] = PARENT
    names[(kinship > _MIN_SIBLING_KINSHIP) & ~k0_is_zero & has_sibling_k2] = SIBLINGS
    may_be_second_degree = is_first_degree & (kinship < _MAX_SECOND_DEGREE_KINSHIP)
    names[may_be_second_degree & k2_is_zero & (pairs.k0 > _MIN_SECOND_DEGREE_K0)] = _SECOND

    # Opposite homozygotes (IBS0) against shared heterozygotes (HETHET) stand in for a k0 that is NaN.
    ibs0_ratio = np.where(np.isnan(pairs.k0), 4 * pairs.ibs0 / np.maximum(pairs.hethet, 1e-9), np.nan)
    names[(is_first_degree | (names == _SECOND)) & (ibs0_ratio < _MAX_PARENT_IBS0_RATIO)] = PARENT
    names[is_first_degree & ibs0_is_reliable & (ibs0_ratio >= _MAX_PARENT_IBS0_RATIO)] = SIBLINGS
    return names


def degree_names(kinship: np.ndarray) -> np.ndarray:
    """Return the name of the degree that each kinship falls in, such as "second"."""
    degree = (kinship[:, None] < _LOWER_BOUNDS).sum(axis=1)
    return _NAME_BY_DEGREE[np.where(np.isnan(kinship), -1, degree)]


def relationships(
    pairs: Pairs, inbreeding_factor: np.ndarray | float = 1, ibs0_is_reliable: np.ndarray | bool = True
) -> np.ndarray:
    """Return the name of each pair's relationship.

    Parameters
    ----------
    pairs
        The pairs. Each is named from whichever of its estimates are not NaN.
    inbreeding_factor
        The factor by which inbreeding has raised each pair's kinship, from 1 for outbred samples to 2 for inbred lines.
        The kinship is divided by it, but not to below the third degree, so that a listed pair is not named "unrelated"
        for it.
    ibs0_is_reliable
        False for a pair whose opposite homozygotes may be miscalled heterozygotes. If its k0 is NaN too, a high IBS0
        then does not name it siblings.
    """
    kinship = np.maximum(pairs.kinship / inbreeding_factor, np.minimum(pairs.kinship, MIN_THIRD_DEGREE_KINSHIP))
    by_degree = degree_names(kinship)
    return np.where(
        np.isnan(pairs.ibd1),
        _refine_by_allele_sharing(pairs, kinship, by_degree, ibs0_is_reliable),
        _refine_by_segments(pairs, kinship, by_degree),
    )


def degrees(names: np.ndarray) -> np.ndarray:
    """Return the index in `DEGREES` of each relationship's class; −1 for an unknown relationship."""
    indexes = [-1 if name == UNKNOWN else DEGREES.index(_DEGREE_OF_NAME.get(name, name)) for name in names]
    return np.array(indexes, dtype=int)


def count_degrees(names: np.ndarray) -> dict[str, int]:
    """Count the relationships in each class of `DEGREES`, and those that are unknown."""
    counts = dict.fromkeys((*DEGREES, _UNSTATED_DEGREE), 0)
    for name, count in Counter(names.tolist()).items():
        counts[_UNSTATED_DEGREE if name == UNKNOWN else _DEGREE_OF_NAME.get(name, name)] += count
    return counts
