"""The statistics of single samples that the estimation of kinship produces along the way.

`bigfam.relatives.adjusted` fills them in. `bigfam.identity.sample_checks` uses them to flag samples that are
contaminated, inbred, or related to implausibly many others.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigfam.data.pairs import Pairs
from bigfam.relatives.kinship.pcrelate import Frequencies


@dataclass(frozen=True)
class SampleStatistics:
    """Statistics of the samples that were measured: all of them, except in `relate --against`.

    That command compares new samples with an existing cohort. It measures the new samples, their candidate relatives
    (those that a fast search could not rule out) and a random subsample of the existing cohort.

    Attributes
    ----------
    frequencies
        The measured samples' individual-specific allele frequencies: those that their component scores predict.
    heterozygosity
        Each one's heterozygous calls, as a ratio to the number that those frequencies predict.
    inbreeding
        Each one's inbreeding coefficient, by PC-Relate.
    related
        Their pairs whose kinship is over three standard errors above zero, as indexes among the measured samples.
    measured
        The indexes of the measured samples among all `n_samples`.
    n_samples
        The number of samples in the run.
    first_new
        The index of the first sample for which results are reported. Earlier ones are the cohort of `--against`.
    panel_basis
        If the frequencies come from a reference panel, its samples' rows of `frequencies.basis`.
    """

    frequencies: Frequencies
    heterozygosity: np.ndarray
    inbreeding: np.ndarray
    related: Pairs
    measured: np.ndarray
    n_samples: int
    first_new: int = 0
    panel_basis: np.ndarray | None = None

    def by_sample(self, values: np.ndarray, otherwise: Any) -> np.ndarray:
        """Expand the measured samples' `values` to all samples. Unmeasured or unreported ones get `otherwise`."""
        expanded = np.full((self.n_samples, *values.shape[1:]), otherwise, dtype=values.dtype)
        expanded[self.measured] = values
        expanded[: self.first_new] = otherwise
        return expanded
