"""`Source`, an input that has been opened, and `Selection`, its samples and variants after filtering and pruning.

A run has three nested sets of samples, and every array of sample numbers refers to one of them:

- the *input* samples: all those of the input file, in its order;
- the *kept* samples: those that --keep and --remove leave. Per-sample output files have a row for each;
- the *fitted* samples: the kept samples that pass --mind. Kinship and the components are computed from these.

X is the variants × fitted samples matrix of standardised genotypes, and the Gram matrix is XᵀX / (number of variants).

Every `Selection` can give the Gram matrix. Its subclasses add what their kind of input allows, and a stage that needs
more asks for the subclass:

- `SavedSelection` (saved_covariance.py): the output of `bigfam covariance`: a Gram matrix, and no X.
- `SelectedValues` (genotypes.py): X, from any real values. It allows loadings, and a new fit without some variants.
- `SelectedCalls` (genotypes.py): X from hard genotype calls. It also allows kinship and the checks of sample identity.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigfam.data.cohort import Samples, Variants
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.matrix.gram import Gram
from bigfam.engine.session import Session
from bigfam.options import Fitting

# Each job (the object that holds one command's options and runs it) supplies one such function, which is called before
# the genotypes are filtered. It raises an error if the job cannot finish within --memory. Otherwise it returns whether
# the Gram matrix is to be formed and stored.
MemoryCheck = Callable[[MemoryPlan], bool]


@dataclass(frozen=True)
class Loadings:
    """The variant loadings of a fit, with what is needed to score a sample from its genotypes.

    For a sample with allele counts g and no missing call, the score on component c is the sum over variants v of
    (g[v] − mean[v]) · weight[v] · values[v, c]. A sample that was not in the fit scores too near to zero by this
    formula, which `bigfam project` corrects afterwards.
    """

    variants: Variants
    rows: np.ndarray  # the position of each variant in the input
    mean: np.ndarray  # the mean allele count of each variant
    weight: np.ndarray  # the reciprocal of each variant's standard deviation
    values: np.ndarray  # (variants, components)


@dataclass(frozen=True)
class Selection(ABC):
    """The samples and variants that a run analyses."""

    session: Session  # runs the tasks, reads inputs, and receives progress and warnings
    plan: MemoryPlan  # the estimates of each stage's memory, against --memory
    input_samples: Samples
    kept: np.ndarray  # the position of each kept sample among the input samples
    fitted: np.ndarray  # the position of each fitted sample among the kept samples
    call_rate: np.ndarray  # of each kept sample, at the autosomal variants before --geno, --maf and pruning
    exact: bool  # True if the Gram matrix is stored (the exact solver), False if products with it are passes over X
    record: dict[str, Any]  # the input's name, the filter options and the counts of variants, for the run's summary

    @cached_property
    def samples(self) -> Samples:
        """The IDs and pedigree columns of the kept samples."""
        return self.input_samples.take(self.kept)

    @cached_property
    def fitted_samples(self) -> Samples:
        """The IDs and pedigree columns of the fitted samples."""
        return self.samples.take(self.fitted)

    @property
    def fitted_in_input(self) -> np.ndarray:
        """The position of each fitted sample among the input samples."""
        return self.kept[self.fitted]

    @property
    def origin(self) -> str:
        """The name of the input, for messages."""
        return self.record["input"]

    @property
    def n_variants(self) -> int:
        """The number of rows of X."""
        return self.record["n_variants"]

    def expand_to_kept(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """Expand an array with a row for each fitted sample to one for each kept sample, with `fill` in the rest."""
        expanded = np.empty((len(self.kept), *values.shape[1:]), dtype=values.dtype)
        expanded.fill(fill)  # `np.full` would make a string for each entry
        expanded[self.fitted] = values
        return expanded

    def release_gram(self) -> None:
        """Free a Gram matrix that can be computed again. Memory was checked for one only, and a refit needs its own."""
        vars(self).pop("_stored_gram", None)

    @property
    @abstractmethod
    def holds_gram(self) -> bool:
        """Whether the Gram matrix is already in memory, so that using it costs no pass over the genotypes."""

    @abstractmethod
    def gram(self, seed: int = 0) -> Gram:
        """Return the Gram matrix: stored if `exact`, and otherwise as an operator that multiplies by X and Xᵀ.

        The operator estimates the median entry, which matrix substitution (--method ms) needs, from samples drawn with
        `seed`.
        """


class Source(ABC):
    """An input whose sample IDs have been read, but none of its genotypes.

    Jobs validate their options and the user's tables against it, so that a mistake is reported before the long steps.
    """

    session: Session
    kept: np.ndarray  # the position of each kept sample among the input samples

    @property
    @abstractmethod
    def origin(self) -> str:
        """The name of the input, for messages."""

    @property
    @abstractmethod
    def input_samples(self) -> Samples:
        """The IDs and pedigree columns of all samples of the input."""

    @abstractmethod
    def select(self, check_memory: MemoryCheck) -> Selection:
        """Check that the job fits in memory, then read, filter and prune."""

    def with_required_solver(self, fitting: Fitting) -> Fitting:
        """Return the fitting options, with the solver set if this kind of input allows only one."""
        return fitting
