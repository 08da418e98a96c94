"""Find as large a set of mutually unrelated samples as possible, for `PREFIX.unrelated.id` (PREFIX is --out).

This is the maximum independent set problem on the graph whose nodes are samples and whose edges are related pairs. It
is NP-hard in general, but the graph falls into small connected groups, and each is solved separately:

1. If all members are related to each other, the most preferred one is kept.
2. Otherwise the sample with the fewest relatives is kept and its relatives are removed, repeatedly. For most families
   that is provably optimal.
3. If it is not, the result is the largest of three: that greedy set and the set of plink2's greedy rule, each improved
   by local search, and, for a small group, the solution of an integer program.

`pairs.index` is (pairs, 2): the indexes of each pair's two samples. `pairs.take` selects some of the pairs.
"""

import heapq
from itertools import combinations

import numpy as np
from scipy import sparse

from bigfam.data.pairs import Pairs, positions_of
from bigfam.relatives.families.graph import adjacency, connected_groups, relatives_of

# For each sample index, the indexes of its relatives.
Graph = dict[int, set[int]]

# Connected groups of up to this many samples take step 2 together, as arrays. Chosen by judgement: a biobank has
# thousands of such groups and few larger ones. It affects only speed.
_MAX_BATCHED_SAMPLES = 12
# The largest connected group, in samples, for which the integer program is tried. Chosen by judgement, to bound time.
_MAX_INTEGER_PROGRAM_SAMPLES = 150
# The most branch-and-bound nodes for one group. Chosen by judgement. Unlike a time limit, it gives repeatable results.
_MAX_BRANCH_NODES = 200


def _copy(graph: Graph) -> Graph:
    """Return a copy of the graph that can be modified."""
    return {sample: set(relatives) for sample, relatives in graph.items()}


def _remove(graph: Graph, sample: int) -> set[int]:
    """Remove a sample from the graph, and return the relatives that it had."""
    relatives = graph.pop(sample)
    for relative in relatives:
        graph[relative].discard(sample)
    return relatives


def _keep_fewest_relatives(graph: Graph, rank: dict[int, int]) -> tuple[set[int], bool]:
    """Keep the sample with the fewest remaining relatives and remove those relatives, until no sample is left.

    Ties go to the lowest `rank`. Return the kept samples, and whether they are known to be a maximum set. They are if
    each kept sample's relatives were all related to each other, because at most one of such a clique can be kept.
    """
    graph = _copy(graph)
    kept_samples, is_maximum = set(), True
    queue = sorted((len(relatives), rank[sample], sample) for sample, relatives in graph.items())
    while queue:
        n_relatives, _, sample = heapq.heappop(queue)
        if sample not in graph or n_relatives != len(graph[sample]):  # the entry is out of date
            continue
        kept_samples.add(sample)
        relatives = _remove(graph, sample)
        is_maximum = is_maximum and all(len(graph[relative] & relatives) == n_relatives - 1 for relative in relatives)
        affected_samples = set().union(*(_remove(graph, relative) for relative in relatives)) - relatives
        for other in affected_samples:
            heapq.heappush(queue, (len(graph[other]), rank[other], other))
    return kept_samples, is_maximum


def _keep_fewest_relatives_in_batch(are_related: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Apply `_keep_fewest_relatives` to many groups of one size, given their (groups, size, size) adjacency matrices.

    The members of each are in order of rank. Return a (groups, size) mask of those kept, and a mask of the groups in
    which they are known to be a maximum set.
    """
    n_groups, size, _ = are_related.shape
    is_left, is_kept = np.ones((n_groups, size), dtype=bool), np.zeros((n_groups, size), dtype=bool)
    is_maximum = np.ones(n_groups, dtype=bool)
    while len(groups := np.flatnonzero(is_left.any(axis=1))):
        links = are_related[groups] & is_left[groups, None, :]
        samples = np.where(is_left[groups], links.sum(axis=2), size).argmin(axis=1)
        is_relative = links[np.arange(len(groups)), samples]
        n_relatives = is_relative.sum(axis=1)
        n_links_among_relatives = (links & is_relative[:, :, None] & is_relative[:, None, :]).sum(axis=(1, 2))
        is_maximum[groups] &= n_links_among_relatives == n_relatives * (n_relatives - 1)
        is_left[groups] &= ~is_relative
        is_kept[groups, samples], is_left[groups, samples] = True, False
    return is_kept, is_maximum


def _plink2_unrelated_set(graph: Graph) -> set[int]:
    """Return the samples that plink2's --king-cutoff keeps, so that the result for this graph is no smaller.

    The rule is repeated until no related pair is left: if some sample has exactly one relative, remove the relative of
    the first such sample; otherwise remove the first of the samples with the most relatives.
    """
    graph = _copy(graph)

    def queue_entry(sample: int) -> tuple[bool, int, int]:
        return len(graph[sample]) != 1, -len(graph[sample]), sample

    queue = sorted(map(queue_entry, graph))
    while queue:
        entry = heapq.heappop(queue)
        has_several_relatives, _, sample = entry
        if sample not in graph or not graph[sample]:
            continue
        if entry != queue_entry(sample):  # the entry is out of date
            heapq.heappush(queue, queue_entry(sample))
            continue
        removed_sample = sample if has_several_relatives else next(iter(graph[sample]))
        for relative in _remove(graph, removed_sample):
            if len(graph[relative]) == 1:
                heapq.heappush(queue, queue_entry(relative))
    return set(graph)


def _improve_by_local_search(graph: Graph, kept_samples: set[int]) -> set[int]:
    """Enlarge an unrelated set by adding a sample, or replacing one sample by two, until neither is possible."""
    kept_samples, previous_size = set(kept_samples), -1
    while len(kept_samples) > previous_size:
        previous_size = len(kept_samples)
        for sample in graph:
            if sample not in kept_samples:
                if not graph[sample] & kept_samples:
                    kept_samples.add(sample)
                continue
            # The relatives that are excluded only because of this sample.
            replacements = sorted(relative for relative in graph[sample] if len(graph[relative] & kept_samples) == 1)
            unrelated_pair = next(((a, b) for a, b in combinations(replacements, 2) if b not in graph[a]), None)
            if unrelated_pair:
                kept_samples.remove(sample)
                kept_samples.update(unrelated_pair)
    return kept_samples


def _solve_integer_program(graph: Graph) -> set[int]:
    """Maximise Σxᵢ over x in {0, 1}, with xᵢ + xⱼ ≤ 1 for each related pair. Return the best set found, if any."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    column_of = {sample: column for column, sample in enumerate(graph)}
    edges = np.array([(column_of[a], column_of[b]) for a in graph for b in graph[a] if a < b])
    incidence = sparse.csr_matrix((np.ones(edges.size), (np.arange(len(edges)).repeat(2), edges.ravel())))
    ones = np.ones(len(graph))
    result = milp(
        -ones,
        constraints=LinearConstraint(incidence, ub=1),
        integrality=ones,
        bounds=Bounds(0, 1),
        options={"node_limit": _MAX_BRANCH_NODES},
    )
    return set() if result.x is None else {sample for sample, column in column_of.items() if result.x[column] > 0.5}


def _largest_in_group(graph: Graph, rank: dict[int, int]) -> set[int]:
    """Return the largest unrelated set found in one connected group, by steps 2 and 3 of the module's description."""
    greedy_set, is_maximum = _keep_fewest_relatives(graph, rank)
    if is_maximum:
        return greedy_set
    solutions = [_improve_by_local_search(graph, start) for start in (greedy_set, _plink2_unrelated_set(graph))]
    if len(graph) <= _MAX_INTEGER_PROGRAM_SAMPLES:
        solutions.append(_solve_integer_program(graph))
    return max(solutions, key=len)


def _largest_among(pairs: Pairs, is_eligible: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Return a mask of the largest unrelated set found among the eligible samples. A lower `rank` is preferred."""
    n_samples = len(is_eligible)
    pairs = pairs.take(is_eligible[pairs.index].all(axis=1))
    group = connected_groups(pairs, n_samples)
    sizes, group_of_pair = np.bincount(group), group[pairs.index[:, 0]]
    by_group_and_rank = np.argsort(group * (rank.max(initial=0) + 1) + rank)
    starts = np.cumsum(sizes) - sizes
    is_kept = np.zeros(n_samples, dtype=bool)
    # A group in which all are related to all, such as a single sample or a sibship, keeps its member of lowest rank.
    is_solved = 2 * np.bincount(group_of_pair, minlength=len(sizes)) == sizes * (sizes - 1)
    is_kept[by_group_and_rank[starts[is_solved]]] = True

    position_in_group = positions_of(by_group_and_rank, n_samples) - starts[group]
    for size in np.unique(sizes[~is_solved & (sizes <= _MAX_BATCHED_SAMPLES)]):
        groups = np.flatnonzero(~is_solved & (sizes == size))
        batch_row = positions_of(groups, len(sizes))[group_of_pair]
        first, second = position_in_group[pairs.index[batch_row >= 0]].T
        are_related = np.zeros((len(groups), size, size), dtype=bool)
        are_related[batch_row[batch_row >= 0], first, second] = True
        is_member_kept, is_maximum = _keep_fewest_relatives_in_batch(are_related | are_related.mT)
        is_kept[by_group_and_rank[starts[groups, None] + np.arange(size)][is_member_kept & is_maximum[:, None]]] = True
        is_solved[groups] = is_maximum

    graph = adjacency(pairs.take(~is_solved[group_of_pair]), n_samples)
    for start, size in zip(starts[~is_solved], sizes[~is_solved], strict=True):
        members = by_group_and_rank[start : start + size].tolist()
        group_graph = {sample: set(relatives_of(graph, sample).tolist()) for sample in members}
        group_rank = dict(zip(members, rank[members].tolist(), strict=True))
        is_kept[list(_largest_in_group(group_graph, group_rank))] = True
    return is_kept & is_eligible


def largest_unrelated(pairs: Pairs, preference_order: np.ndarray, has_priority: np.ndarray) -> np.ndarray:
    """Return a mask of unrelated samples: as many as possible of those with priority, and then as many others.

    `preference_order` lists the sample indexes from the most to the least preferred, and breaks ties. `has_priority` is
    a mask of the samples given with --priority.
    """
    n_samples = len(has_priority)
    rank = positions_of(preference_order, n_samples)
    if not has_priority.any():
        return _largest_among(pairs, ~has_priority, rank)
    graph = adjacency(pairs, n_samples).astype(np.int32)
    # Of two samples with priority, prefer the one that excludes fewer samples without priority.
    n_excluded = (graph @ ~has_priority).astype(np.int64)
    is_kept = _largest_among(pairs, has_priority, rank + n_samples * n_excluded)
    has_kept_relative = graph @ is_kept > 0
    return is_kept | _largest_among(pairs, ~is_kept & ~has_kept_relative, rank)
