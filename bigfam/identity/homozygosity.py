"""Tell a child of related parents from a sample that has lost heterozygous calls, by its runs of homozygosity.

Both have too few heterozygous calls. In the first they are missing from long stretches of the genome, and the rest is
as usual. That is common in many populations, and no fault. At low sequencing depth, or with an ancestry that the cohort
otherwise lacks, they are rarer everywhere. The rule is bigfam's own, and its constants were chosen by judgement.
"""

import numpy as np

from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls
from bigfam.kernels.layout import unpack

# A run of homozygosity is this many times as long as the sample's mean distance between heterozygous calls. At
# independent variants, longer gaps would cover 0.05% of the genome by chance.
_MIN_RUN_IN_MEAN_GAPS = 10
# The runs explain a deficit of heterozygous calls if they account for this share of it. Short runs are missed.
_MIN_EXPLAINED_SHARE = 0.4


def _genotypes_in_span(span: slice, calls: Calls) -> Result:
    """Return an unused sum, and the (variants, samples) counts of the alternate allele, with −1 for a missing call."""
    return np.zeros(1), unpack(calls.variants(span).packed(), calls.n_samples)


def _share_in_runs(genotypes: np.ndarray) -> float:
    """Return the share of one sample's calls, in genome order, that lie in runs of homozygosity."""
    is_heterozygous = genotypes[genotypes >= 0] == 1
    gaps = np.diff(np.flatnonzero(is_heterozygous), prepend=0, append=len(is_heterozygous))
    return float(gaps[gaps > _MIN_RUN_IN_MEAN_GAPS * gaps.mean()].sum() / max(len(is_heterozygous), 1))


def is_explained_by_runs(runner: Runner, calls: Calls, heterozygosity: np.ndarray) -> np.ndarray:
    """Return a mask of the samples whose deficit of heterozygous calls lies in runs of homozygosity.

    `heterozygosity` is each sample's ratio of heterozygous calls to the number expected. `calls` are in genome order.
    """
    _, genotypes = runner.over_variants("runs of homozygosity", _genotypes_in_span, calls)
    return np.array([_share_in_runs(column) for column in genotypes.T]) >= _MIN_EXPLAINED_SHARE * (1 - heterozygosity)
