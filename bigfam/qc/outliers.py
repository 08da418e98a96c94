"""Score how isolated each sample is among the principal components, and decide which samples are outliers.

The score is the local outlier factor (LOF) of Breunig et al. (2000), which bigsnpr applies to principal components
(Privé et al. 2020). It compares a sample's distance from its nearest neighbours with those neighbours' distances from
theirs. So it is near 1 inside any population, however small or remote, and large for a sample that is far from all.
A rule of so many standard deviations from the mean, as in smartpca, would remove a small population whole.

With N(x) the k nearest neighbours of x, and dₖ(y) the distance from y to its k-th:

    reach(x) = mean over y in N(x) of max(distance(x, y), dₖ(y))
    LOF(x)   = mean over y in N(x) of reach(x) / reach(y)

Each component is scaled to a standard deviation (SD) of 1. Two changes are bigfam's own:

- A family is one neighbour, at its members' mean, and is no neighbour of its own members. Otherwise replicates or
  siblings would hide each other, and would make every sample near them look isolated.
- Only components above the noise are used, because the others single out ordinary samples and families. In their place
  `_MIN_DISTANCE` is added, in quadrature, to every distance.
"""

import numpy as np

# The number of neighbours, k. It is the default of bigsnpr's `prob_dist`. A group of more than k samples or families
# counts as a population, and a smaller one can be outliers.
N_NEIGHBOURS = 5
# A sample is an outlier only above this score. Chosen by judgement: it is about three SDs from any group of samples.
MAX_ORDINARY_SCORE = 3.0
# The distance between two samples of the same ancestry, in SDs. Chosen by judgement. Without it, a sample just outside
# a very tight cluster would get a large score although it has no influence on any component.
_MIN_DISTANCE = 1.0
# Up to this many neighbours to choose from, computing all distances is quicker than importing SciPy's k-d tree.
_MAX_POINTS_WITHOUT_TREE = 2000
_QUERIES_PER_BATCH = 256  # to bound the memory of those distances
# The tree's search is approximate. Its tolerance (`eps` of `scipy.spatial.KDTree.query`) is this many times the number
# of components, and at least the second number. For 150,000 samples and ten components an exact search took over 25 s
# and this one 1 to 2 s; with forty components a fixed tolerance took 30 s.
_TOLERANCE_PER_COMPONENT = 0.5
_MIN_TOLERANCE = 5.0
# An approximate search can only overstate a distance, so it is repeated exactly for the samples above this score.
_MIN_SCORE_FOR_EXACT_SEARCH = 1.5


class _Neighbours:
    """Finds the nearest of some (points, components), by all distances if they are few and otherwise by a k-d tree."""

    def __init__(self, points: np.ndarray, threads: int) -> None:
        self.points, self.threads, self.tree = points, threads, None
        if len(points) > _MAX_POINTS_WITHOUT_TREE:
            from scipy.spatial import KDTree

            self.tree = KDTree(points, leafsize=32)

    def _nearest_by_all_distances(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        squares = (self.points**2).sum(axis=1) - 2 * queries @ self.points.T
        index = np.argpartition(squares, N_NEIGHBOURS, axis=1)[:, : N_NEIGHBOURS + 1]
        return np.linalg.norm(self.points[index] - queries[:, None], axis=2), index

    def of(self, queries: np.ndarray, own_point: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances and indexes, each (queries, k), of each query's nearest points but its `own_point`."""
        if self.tree is None:
            batches = np.array_split(queries, len(queries) // _QUERIES_PER_BATCH + 1)
            distances, index = map(np.concatenate, zip(*map(self._nearest_by_all_distances, batches), strict=True))
        else:
            # In the tree's own order, consecutive queries visit the same leaves, which stay in the processor's cache.
            order = np.argsort(np.argsort(self.tree.indices)[own_point])
            found = self.tree.query(queries[order], N_NEIGHBOURS + 1, eps=tolerance, workers=self.threads)
            distances, index = (values[np.argsort(order)] for values in found)
        nearest = np.argsort(np.where(index == own_point[:, None], np.inf, distances), axis=1)[:, :N_NEIGHBOURS]
        return np.hypot(np.take_along_axis(distances, nearest, 1), _MIN_DISTANCE), np.take_along_axis(index, nearest, 1)


def _local_outlier_factors(distances: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return the LOF of each row, given its distances and its neighbours, which are rows too, in ascending order."""
    reach = np.maximum(distances, distances[:, -1][index]).mean(axis=1)
    return reach * (1 / reach)[index].mean(axis=1)


def outlier_scores(scores: np.ndarray, family: np.ndarray, threads: int = 1) -> np.ndarray:
    """Return each sample's local outlier factor, from its (samples, components) scores above the noise.

    `family` has each sample's family number, or 0 if it is in none. Without components every score is 1. All are NaN
    if there are too few singletons and families to give each `N_NEIGHBOURS` neighbours.
    """
    n_samples, members = len(family), np.flatnonzero(family)
    _, own_point = np.unique(np.where(family > 0, -family, np.arange(n_samples)), return_inverse=True)
    sizes = np.bincount(own_point)
    if len(sizes) <= N_NEIGHBOURS or not scores.shape[1]:
        return np.full(n_samples, np.nan if len(sizes) <= N_NEIGHBOURS else 1.0)
    scaled = scores / scores.std(axis=0)
    points = np.column_stack([np.bincount(own_point, column) / sizes for column in scaled.T])
    # The rows to score are the singletons and the families' means, followed by the families' members.
    queries, query_point = np.vstack([points, scaled[members]]), np.r_[np.arange(len(points)), own_point[members]]
    neighbours = _Neighbours(points, threads)
    tolerance = max(_TOLERANCE_PER_COMPONENT * scores.shape[1], _MIN_TOLERANCE)
    distances, index = neighbours.of(queries, query_point, tolerance)
    if (high := np.flatnonzero(_local_outlier_factors(distances, index) > _MIN_SCORE_FOR_EXACT_SEARCH)).size:
        distances[high], index[high] = neighbours.of(queries[high], query_point[high], 0)
    row = own_point.copy()
    row[members] = len(points) + np.arange(len(members))
    return _local_outlier_factors(distances, index)[row]


def _distance_from_mixtures(point: np.ndarray, others: np.ndarray) -> float:
    """Return the distance from a point to the nearest weighted mean of the rows of `others`: to their convex hull.

    With D the differences from the point, the non-negative least-squares solution w of Dᵀw = 0, Σw = 1 is proportional
    to the weights of that mean.
    """
    from scipy.optimize import nnls  # slow to import

    differences = (others - point).T
    weights, _ = nnls(np.vstack([differences, np.ones(len(others))]), np.r_[np.zeros(len(point)), 1])
    return float(np.linalg.norm(differences @ weights) / weights.sum())


def find_outliers(scores: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return a mask of the outliers, given the arguments and the result of `outlier_scores`.

    An outlier has a score above `MAX_ORDINARY_SCORE`, and is not admixed. The only person of mixed ancestry in a cohort
    is isolated too, but lies between the source populations, since scores are linear in the genotypes. So a sample
    within `_MIN_DISTANCE` of some weighted mean of ordinary samples is not an outlier.
    """
    is_outlier, scaled = factors > MAX_ORDINARY_SCORE, scores / scores.std(axis=0)
    ordinary = scaled[~is_outlier]
    for sample in np.flatnonzero(is_outlier):
        is_outlier[sample] = _distance_from_mixtures(scaled[sample], ordinary) > _MIN_DISTANCE
    return is_outlier
