"""A model: the result of `pca` as named arrays and a summary (the run's options, counts, decisions and warnings).

The arrays have the same names in memory, in the Zarr store of a model and in a Dataset; docs/formats.md lists them.
`relate` uses the same class for its result, which has only the arrays on relatives and samples, and no fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bigfam.data.arrays import Arrays, samples_from, variants_from
from bigfam.data.cohort import Variants
from bigfam.data.summary import FitSummary, Summary

# The values of `sample_role`. A sample of the fit (the PCA) is in a family, which is a connected group of related
# pairs, or is a singleton (in no family).
SINGLETON = "singleton"
FAMILY = "family"
# With the method pcair (PC-AiR), it is in the unrelated set or the related set instead.
UNRELATED = "unrelated"
RELATED = "related"
# The sample failed --mind. It is not in the fit, and is scored like a new sample.
LOW_CALL_RATE = "low_call_rate"
# The sample was removed by --remove-outliers. It too is scored like a new sample.
OUTLIER = "outlier"
# The sample was left out by --keep or --remove. It appears in a Dataset, but not in a model.
EXCLUDED = "excluded"


@dataclass(frozen=True)
class NamedArrays:
    """Arrays that are looked up by name. `arrays` maps each name to the array's dimension names and values."""

    arrays: Arrays

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name][1]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays


@dataclass(frozen=True)
class CovarianceLabels(NamedArrays):
    """All that a store from `bigfam covariance` holds besides the matrix: samples, related pairs and a summary.

    `summary` records that run's options, filtering and search for relatives. A fit from the store adds its own keys.
    """

    summary: dict[str, Any]


@dataclass(frozen=True)
class Model(NamedArrays):
    """The arrays and the summary of a fit, or of a search for relatives."""

    summary: Summary

    @property
    def fit(self) -> FitSummary:
        """The part of the summary on the PCA. Not for the result of `relate`."""
        assert self.summary.fit, "this result has no fit"
        return self.summary.fit

    @property
    def n_components(self) -> int:
        """The number of components that were computed."""
        return len(self["component_eigenvalue"])

    @property
    def recommended(self) -> list[int]:
        """The components to use as covariates, numbered from 1."""
        return self.fit.recommended

    @cached_property
    def sample_names(self) -> np.ndarray:
        """Each sample's name as messages and reports show it."""
        return samples_from(self.arrays).names

    @property
    def variants_by_build(self) -> dict[str, Variants]:
        """The variants of a built-in panel on each genome build, without their IDs. Empty for any other model."""
        if not self.summary.panel:
            return {}
        variants, (first, *others) = variants_from(self.arrays), self.summary.panel.builds
        variants = replace(variants, id=np.full(len(variants), ".", dtype=object))  # an ID holds one build's position
        return {first: variants} | {
            build: replace(variants, position=self[f"variant_position_{build.lower()}"]) for build in others
        }

    @property
    def relationships(self) -> np.ndarray:
        """Each pair's relationship, such as "parent-child"."""
        return self["pair_relationship"]

    @property
    def call_rate_in_fit(self) -> np.ndarray:
        """Each sample's call rate at the variants of the fit, or its overall rate if that is at least 0.95.

        The overall rate is at the autosomal variants, before --geno, --maf and pruning.
        """
        return self["sample_fit_call_rate"]

    @property
    def is_new(self) -> np.ndarray:
        """A mask of the samples that the result reports on: the new samples of `relate --against`, otherwise all."""
        return self["sample_is_new"] if "sample_is_new" in self else np.ones(len(self["sample_id"]), dtype=bool)

    @property
    def in_fit(self) -> np.ndarray:
        """A mask of the samples that passed the call-rate filter, --mind, and were not removed as outliers."""
        return (self["sample_role"] != LOW_CALL_RATE) & (self["sample_role"] != OUTLIER)
