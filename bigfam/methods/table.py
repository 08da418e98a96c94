"""The methods by name."""

from collections.abc import Callable
from dataclasses import dataclass

from bigfam.methods import projection, substitution, whitening
from bigfam.methods.base import Structure, Transform


@dataclass(frozen=True)
class Method:
    """A `projected` method decomposes AᵀKA and scores KAV/d²; the others score by eigenvectors of M transformed."""

    build: Callable[[Structure], Transform]
    projected: bool
    title: str
    needs_whole_covariance: bool = False


METHODS = {
    "fa": Method(projection.family_average, True, "family-average projection"),
    "ms": Method(substitution.matrix_substitution, False, "matrix substitution"),
    "cpw": Method(substitution.covariance_preserving_whitening, False, "covariance-preserving whitening", True),
    "pcair": Method(projection.pcair, True, "PC-AiR"),
    "sp": Method(projection.singleton_projection, True, "singleton projection"),
    "fw": Method(whitening.family_whitening, False, "family whitening"),
    "gr": Method(whitening.geometric_rotation, False, "geometric rotation"),
    "naive": Method(projection.naive, True, "plain PCA"),
}
