"""Group the samples into families, given their related pairs.

The PCA methods keep a family from forming a component; the default does so by averaging its members into one sample.
Normally a family is a *connected group*: all the samples that a chain of related pairs links. But in a population
isolate, a breed or a biobank, distant relatives can link most of a population into one group, and treating that as a
family would remove the population from the components. `form_families` therefore splits such groups, by ignoring their
pairs of lowest kinship. The pairs that are used to join samples into families are called *links*.

Families are stored as an array of *family numbers*, one for each sample: 0 for a singleton, which is a sample in no
family, and otherwise from 1 up.
"""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from bigfam.data.cohort import Samples
from bigfam.data.pairs import DEGREE_BOUNDS, Pairs
from bigfam.relatives.families.graph import connected_groups

# A connected group that is over this fraction of the cohort is treated as a population, unless it is a sibship. Chosen
# by judgement: a smaller value splits more true families, and a larger one lets a population be averaged into one
# sample.
_POPULATION_FRACTION = 0.1
# A group of up to this many samples is not treated as a population for its size. Chosen by judgement, for small
# cohorts.
_MIN_POPULATION_SAMPLES = 16
# A group is also treated as a population if it holds more than this share of an ancestry (see `ancestry_share` in
# `form_families`): a majority.
_POPULATION_ANCESTRY_SHARE = 0.5
# A population is split into families of at most this many samples. Chosen by judgement, as a large nuclear family.
_MAX_FAMILY_IN_POPULATION = 8
# The kinships below which links are dropped, in turn. They rise in steps of 6% from just above the default
# --min-kinship, 0.0442. The last is below the kinship of two copies of one inbred line, which is about 1.
_KINSHIP_CUTOFFS = np.geomspace(0.05, 0.8, 48)
# Links are turned into Python objects this many at a time, to bound their memory.
_LINKS_PER_BATCH = 65_536

_FIRST_DEGREE_KINSHIP = DEGREE_BOUNDS[1]  # the lowest kinship of that degree
_SECOND_DEGREE_KINSHIP = DEGREE_BOUNDS[2]


@dataclass(frozen=True)
class Families:
    """The families of a cohort.

    Attributes
    ----------
    number
        Each sample's family number: 0 for a singleton, and otherwise from 1 up, in order of first appearance.
    split_sizes
        The sizes of the connected groups that were split, largest first.
    """

    number: np.ndarray
    split_sizes: tuple[int, ...] = ()


def members_by_size(family_number: np.ndarray) -> list[np.ndarray]:
    """Return, for each family size that occurs, a (families, size) array of the members' sample indexes."""
    members = np.flatnonzero(family_number)
    members = members[np.argsort(family_number[members], kind="stable")]
    sizes = np.bincount(family_number)[family_number[members]]
    return [members[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def pairs_within_families(family_number: np.ndarray) -> np.ndarray:
    """Return the (pairs, 2) sample indexes of every two members of a family, with the higher index first."""
    pairs = [np.zeros((0, 2), dtype=np.int64)]
    for members in members_by_size(family_number):
        lower_triangle = np.column_stack(np.tril_indices(members.shape[1], -1))
        pairs.append(members[:, lower_triangle].reshape(-1, 2))
    return np.concatenate(pairs)


def family_sizes(family_number: np.ndarray) -> np.ndarray:
    """Return the size of each sample's family, which is 1 for a singleton."""
    return np.where(family_number > 0, np.bincount(family_number)[family_number], 1)


def _family_numbers(group: np.ndarray) -> np.ndarray:
    """Convert each sample's group, a non-negative integer, to family numbers. A group of one is a singleton."""
    sizes, samples = np.bincount(group), np.arange(len(group))
    first_member = np.full(len(sizes), len(group))
    np.minimum.at(first_member, group, samples)
    starts_family = (first_member[group] == samples) & (sizes[group] > 1)
    return (np.cumsum(starts_family) * starts_family)[first_member[group]]


def _in_oversize_group(pairs: Pairs, n_samples: int, max_size: int) -> np.ndarray:
    """Return a mask of the pairs whose connected group has over `max_size` samples and is not a sibship.

    A large sibship, full or half, is a true family. A group counts as a sibship
    if at least half of all its possible pairs are of the second degree or closer, both by their kinship and by
    KING-robust. The latter excludes inbred lines, and a population whose unmodelled ancestry inflates its kinship. An
    unknown value (NaN) does not count against a pair.
    """
    group = connected_groups(pairs, n_samples)
    sizes, group_of_pair = np.bincount(group), group[pairs.index[:, 0]]
    is_too_distant = np.fmin(pairs.kinship, pairs.king) < _SECOND_DEGREE_KINSHIP
    n_possible_pairs = sizes * (sizes - 1) / 2
    is_sibship = np.bincount(group_of_pair, ~is_too_distant, len(sizes)) >= n_possible_pairs / 2
    return ((sizes > max_size) & ~is_sibship)[group_of_pair]


def population_size_threshold(n_samples: int) -> int:
    """Return the size above which a connected group is treated as a population, in a cohort of `n_samples`."""
    return max(int(_POPULATION_FRACTION * n_samples), _MIN_POPULATION_SAMPLES)


def closest_links(pairs: Pairs, is_droppable: np.ndarray, n_samples: int, max_size: int) -> Pairs:
    """Drop pairs of low kinship to split large groups, and return the pairs that remain.

    Only the pairs in the mask `is_droppable` are considered. A cutoff on kinship is raised step by step within each of
    their connected groups, until the group has at most `max_size` samples or is a sibship, or the cutoffs run out.
    """
    undecided_pairs = np.flatnonzero(is_droppable)
    is_kept = np.ones(len(pairs), dtype=bool)
    for cutoff in _KINSHIP_CUTOFFS:
        if not len(undecided_pairs):
            break
        undecided_pairs = undecided_pairs[_in_oversize_group(pairs.take(undecided_pairs), n_samples, max_size)]
        is_kept[undecided_pairs] = ~(pairs.kinship[undecided_pairs] < cutoff)  # an unknown kinship is kept
        undecided_pairs = undecided_pairs[is_kept[undecided_pairs]]
    return pairs.take(is_kept)


def _split_populations(pairs: Pairs, ancestry_share: np.ndarray, max_size: int) -> Pairs:
    """Return the links that remain when the connected groups that are populations are split into small families.

    A group is a population in either of two cases:

    - It holds most of an ancestry. Only its pairs of the first degree or closer can then be links, and it is split even
      if it is a sibship, because that ancestry would otherwise rest on one family.
    - It is larger than `population_size_threshold` or `max_size`, and is not a sibship.
    """
    n_samples = len(ancestry_share)
    group = connected_groups(pairs, n_samples)
    holds_an_ancestry = (np.bincount(group, ancestry_share) > _POPULATION_ANCESTRY_SHARE)[group[pairs.index[:, 0]]]
    is_too_large = _in_oversize_group(pairs, n_samples, min(population_size_threshold(n_samples), max_size))
    in_population = holds_an_ancestry | is_too_large
    is_kept = ~(holds_an_ancestry & (pairs.kinship < _FIRST_DEGREE_KINSHIP))
    # A KING-robust kinship of −∞ keeps a pair from counting towards a sibship.
    pairs = replace(pairs, king=np.where(holds_an_ancestry, -np.inf, pairs.king))
    family_limit = min(_MAX_FAMILY_IN_POPULATION, max_size)
    return closest_links(pairs.take(is_kept), in_population[is_kept], n_samples, family_limit)


def _groups_within_limit(links: Pairs, samples: Samples, max_size: int) -> np.ndarray:
    """Return a group label for each sample, such that no group has more than `max_size` samples.

    Connected groups within the limit stay whole. A larger one is rebuilt by single linkage: its links are taken in
    order of decreasing kinship, and each merges two groups unless that would exceed the limit. Ties are broken by
    sample ID, so that the order of the input does not matter.
    """
    group = connected_groups(links, len(samples))
    in_oversize_group = (np.bincount(group) > max_size)[group]
    if not in_oversize_group.any():
        return group
    links = links.take(in_oversize_group[links.index[:, 0]])
    id_ranks = np.sort(np.argsort(samples.sorted_order)[links.index], axis=1)
    order = np.lexsort((*id_ranks.T, -np.nan_to_num(links.kinship, nan=1).round(5)))
    # The members of a group all share one list.
    members = {sample: [sample] for sample in np.flatnonzero(in_oversize_group).tolist()}
    batches = np.array_split(order, len(order) // _LINKS_PER_BATCH + 1)
    for first, second in chain.from_iterable(links.index[batch].tolist() for batch in batches):
        smaller, larger = sorted((members[first], members[second]), key=len)
        if smaller is not larger and len(smaller) + len(larger) <= max_size:
            larger += smaller
            members.update(dict.fromkeys(smaller, larger))
    # Adding the number of samples keeps the new labels distinct from the existing ones.
    group[in_oversize_group] = [len(samples) + group_members[0] for group_members in members.values()]
    return group


def form_families(
    pairs: Pairs,
    samples: Samples,
    max_size: int | None,
    ancestry_share: np.ndarray | None = None,
    first_copy: np.ndarray | None = None,
) -> Families:
    """Form families from related pairs: the connected groups, with those that are populations or too large split.

    Parameters
    ----------
    max_size
        The largest number of samples in a family. If None, no connected group is split for any reason.
    ancestry_share
        Each sample's share of its ancestry, such that the shares of all the samples of a distinct ancestry add up to
        about 1. It is large for the members of a small population, and near 0 for those of a large one. It is
        estimated from the sample's leverage on the components that kinship is adjusted for, or from the ancestry bias
        removed from its pairs' kinship if that is larger. If None, every share is 0.
    first_copy
        For each sample, the one that stands for all copies of its genome (`duplicates.py`). The others are put in that
        one's family, and do not count towards its size.
    """
    connected_group = final_group = connected_groups(pairs, len(samples))
    if max_size:
        shares = np.zeros(len(samples)) if ancestry_share is None else ancestry_share
        links, first_copy = pairs, np.arange(len(samples)) if first_copy is None else first_copy
        if (is_surplus := first_copy != np.arange(len(samples))).any():
            index, shares = first_copy[pairs.index], shares * ~is_surplus
            is_link = index[:, 0] != index[:, 1]
            links = Pairs.of(index[is_link], kinship=pairs.kinship[is_link], king=pairs.king[is_link])
        final_group = _groups_within_limit(_split_populations(links, shares, max_size), samples, max_size)[first_copy]
    first, second = pairs.index.T
    split_groups = np.unique(connected_group[first[final_group[first] != final_group[second]]])
    split_sizes = sorted(np.bincount(connected_group)[split_groups].tolist(), reverse=True)
    return Families(_family_numbers(final_group), tuple(split_sizes))
