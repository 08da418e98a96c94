"""Principal components of genetic ancestry for cohorts that contain both families and unrelated people.

The names in `__all__` are the public interface; every submodule is private. The public functions are defined in
`bigfam.api` and imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from bigfam.errors import BigfamError, BigfamWarning
from bigfam.version import __version__

if TYPE_CHECKING:
    from bigfam.api import (
        compare,
        convert,
        covariance,
        individual_scree,
        kinship,
        open_genotypes,
        open_model,
        pca,
        project,
        recommended_scores,
        relate,
        relationship_matrix,
        rse,
        save_model,
        simulate,
        simulate_gaussian,
        swiss,
        whiten,
        write_report,
    )

__all__ = [
    "BigfamError",
    "BigfamWarning",
    "__version__",
    "compare",
    "convert",
    "covariance",
    "individual_scree",
    "kinship",
    "open_genotypes",
    "open_model",
    "pca",
    "project",
    "recommended_scores",
    "relate",
    "relationship_matrix",
    "rse",
    "save_model",
    "simulate",
    "simulate_gaussian",
    "swiss",
    "whiten",
    "write_report",
]


def __getattr__(name: str) -> object:
    """Import a public function from `bigfam.api` when it is first used."""
    if name not in __all__:
        raise AttributeError(f"module 'bigfam' has no attribute {name!r}")
    return getattr(import_module("bigfam.api"), name)


def __dir__() -> list[str]:
    return __all__
