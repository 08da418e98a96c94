"""Where each labelled group lies: a few ellipsoids, which any added noise simply widens."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.cluster.vq import kmeans2

from bigfam.groups.space import Points

# A group may be several populations, or a cline. It gets a piece for every so many samples, up to so many pieces.
_PIECE, _MOST_PIECES = 30, 8
_TAILS = 20  # the degrees of freedom of Student's t
_CORE = 4
_SCATTERED = 4  # times the usual variance


def core_of(values: np.ndarray) -> np.ndarray:
    """Return a mask of the points that are not far out, by the median distance from their middle."""
    apart = np.linalg.norm(values - np.median(values, axis=0), axis=1)
    return apart <= _CORE * max(np.median(apart), 1)


def _clusters(values: np.ndarray) -> list[np.ndarray]:
    """Cut one group by k-means, started evenly along its longest axis so that no seed is needed."""
    count = min(len(values) // _PIECE, _MOST_PIECES)
    if count < 2:
        return [values]
    axis = np.linalg.eigh(np.atleast_2d(np.cov(values.T)))[1][:, -1]
    start = np.array([part.mean(axis=0) for part in np.array_split(values[np.argsort(values @ axis)], count)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        piece = kmeans2(values, start, minit="matrix")[1]
    return [values[piece == at] for at in np.unique(piece)]


def _pieces(values: np.ndarray) -> list[np.ndarray]:
    """A few samples far out would stretch a cluster over all between, so they make a piece of their own."""
    masked = [(own, core_of(own)) for own in _clusters(values)]
    pieces = [own[core] for own, core in masked] + [np.vstack([own[~core] for own, core in masked])]
    return [piece for piece in pieces if len(piece)]


@dataclass(frozen=True)
class Pieces:
    """Each piece's `group`, number of samples, mean and sum of squares; and the usual variance within one."""

    group: np.ndarray
    sizes: np.ndarray
    means: np.ndarray
    squares: np.ndarray
    usual: float

    @classmethod
    def of(cls, values: np.ndarray, labels: np.ndarray) -> Self:
        found = [(group, piece) for group in np.unique(labels) for piece in _pieces(values[labels == group])]
        centred = [piece - piece.mean(axis=0) for _, piece in found]
        sizes, squares = np.array(list(map(len, centred))), np.array([own.T @ own for own in centred])
        variances = np.diagonal(squares, axis1=1, axis2=2)[sizes > 1] / (sizes[sizes > 1, None] - 1)
        usual = max(float(np.median(variances)), 1) if variances.size else 1
        means = np.array([piece.mean(axis=0) for _, piece in found])
        return cls(np.array([group for group, _ in found]), sizes, means, squares, usual)

    def covariances(self, prior: float, unseen: np.ndarray) -> np.ndarray:
        """Draw each towards a sphere, as if by `prior` samples, and add what is `unseen` and the mean's error."""
        sizes, sphere = self.sizes[:, None, None], self.usual * np.eye(len(unseen))
        return (self.squares + (sizes - 1) * np.diag(unseen) + prior * sphere) / (sizes - 1 + prior) * (1 + 1 / sizes)


def _distances(points: Points, means: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared Mahalanobis distances (samples, pieces), and the logarithms of the determinants."""
    found = np.empty((2, len(points.values), len(means)))
    for at, (mean, lengths, axes) in enumerate(zip(means, *np.linalg.eigh(covariances), strict=True)):
        variances = lengths + points.added[:, None]
        found[:, :, at] = (((points.values - mean) @ axes) ** 2 / variances).sum(axis=1), np.log(variances).sum(axis=1)
    return found[0], found[1]


@dataclass(frozen=True)
class Density:
    """A scattered piece with under a share `strays` of its group is a few admixed or mislabelled samples."""

    pieces: Pieces
    covariances: np.ndarray
    strays: float

    def log_likelihoods(self, points: Points, n_groups: int) -> np.ndarray:
        """Return (samples, groups), up to a constant; −∞ for a group with no sample."""
        group, sizes = self.pieces.group, self.pieces.sizes
        squared, volumes = _distances(points, self.pieces.means, self.covariances)
        power, weights = (_TAILS + points.values.shape[1]) / 2, sizes / np.bincount(group, sizes)[group]
        each = np.log(weights) - volumes / 2 - power * np.log1p(squared / (_TAILS - 2))
        present, starts = np.unique(group, return_index=True)
        found = np.full((len(each), n_groups), -np.inf)
        found[:, present] = np.logaddexp.reduceat(each, starts, axis=1)
        return found

    def nearest(self, points: Points, components: np.ndarray) -> np.ndarray:
        """Return the squared distance to the nearest piece that is no stray, in the components of a mask."""
        group, sizes, covariances = (
            self.pieces.group,
            self.pieces.sizes,
            self.covariances[:, components][:, :, components],
        )
        stray = (sizes < self.strays * np.bincount(group, sizes)[group]) & (
            np.linalg.eigvalsh(covariances)[:, -1] > _SCATTERED * self.pieces.usual
        )
        some = Points(points.values[:, components], points.added)
        return _distances(some, self.pieces.means[~stray][:, components], covariances[~stray])[0].min(axis=1)
