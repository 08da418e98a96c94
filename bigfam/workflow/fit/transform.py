"""Prepare what a method needs for one cohort: its families, its scaling of the variants, and its transform.

Each method of Zhou, Marron and Wright (2018) decomposes TᵀCT − Δ in place of the samples' Gram or covariance matrix C.
The pair of matrices (T, Δ) is its *transform*. The package `methods` builds it from the families, and docs/methods.md
describes the methods. Those named here are family average (fa), singleton projection (sp), PC-AiR (pcair), plain PCA
(naive), matrix substitution (ms) and covariance-preserving whitening (cpw). A *singleton* is a sample in no family.

The *target covariance* of ms and cpw is the samples' covariance matrix, with each entry between two members of a family
replaced by the median entry.

For standardised genotypes X (p variants × n samples), the Gram matrix is XᵀX/p. The covariance matrix also centres each
sample at its mean over the variants (`gram.means`). A `Selection` is the samples and variants that a run analyses, with
the run's memory `plan` and its `session`, which runs tasks and receives warnings.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from bigfam.engine.execution.blas import blas_threads
from bigfam.engine.matrix.calls import count_calls
from bigfam.engine.matrix.gram import Gram, StoredGram, centre
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.errors import BigfamError
from bigfam.methods.base import Structure, Transform
from bigfam.methods.table import METHODS
from bigfam.qc.filters import variant_sums
from bigfam.relatives.families.grouping import family_sizes, members_by_size
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.select.genotypes import SelectedCalls
from bigfam.workflow.select.selection import Selection

# Warn if cpw misses an entry of its target covariance by more than this. In a dense float64 implementation the largest
# error was 0.0025 for 3,444 samples × 21,205 variants, 0.03 for 1,498 × 3,000, and 0.68 for 1,300 × 800.
MAX_WHITENING_ERROR = 0.02
# When fa has too few columns, families are split to at most max(samples / _SPLIT_FAMILY_COUNT, _SPLIT_FAMILY_MIN_SIZE)
# members. Chosen by judgement, to match the default of ten components.
_SPLIT_FAMILY_COUNT = 10
_SPLIT_FAMILY_MIN_SIZE = 10
# The memory that pcair needs when a Gram matrix is already stored, in multiples of that matrix: that one, a second with
# its own scaling, and work space.
_PCAIR_GRAM_COPIES = 2.5


def families_for(relatives: Relatives, method: str, k: int = 0) -> np.ndarray:
    """Return each sample's family number (0 for a singleton) as `method` uses it, and warn if families were split.

    Normally these are the families of `relatives`: connected groups of related pairs, split if they are too large.
    There are two exceptions:

    - sp fits only the samples that have no relative at all, so its families are never split.
    - fa replaces each family by its average. In a cohort of a few large sibships that would leave too few columns (one
      for each family or singleton) for `k` components, so the families are split further.
    """
    if method == "sp":
        return relatives.families_up_to(None).number
    families, reason = relatives.families, "are too large to count as one family each"
    split_size = max(len(families.number) // _SPLIT_FAMILY_COUNT, _SPLIT_FAMILY_MIN_SIZE)
    n_columns = families.number.max() + np.count_nonzero(families.number == 0)
    if method == "fa" and n_columns <= k and family_sizes(families.number).max() > split_size:
        families, reason = relatives.families_up_to(split_size), f"left too few families for {k} components"
    # `split_sizes` are the original sizes of the groups that were split, largest first.
    if (sizes := families.split_sizes) and method not in ("pcair", "naive"):
        relatives.selection.session.monitor.warn(
            WarningCode.FAMILIES_SPLIT,
            f"Connected groups of relatives ({len(sizes)}, the largest of {sizes[0]:,}) {reason}, and were split into "
            "smaller families that are related to each other. This is usual in isolates and breeding stock, and keeps "
            "their ancestry in the components. It needs no action, but allow for relatedness in an association test.",
        )
    return families.number


def with_pcair_scaling(selection: Selection, unrelated: np.ndarray) -> Selection:
    """Return the selection with its variants standardised as PC-AiR does in GENESIS.

    Each variant is centred at 2q and divided by √(2q(1 − q)), where q is its allele frequency in the `unrelated` set.
    A variant that does not vary in that set gets weight 0. This needs genotype calls; without them the scaling stays.
    """
    if not isinstance(selection, SelectedCalls):
        selection.session.monitor.warn(
            WarningCode.PCAIR_SCALING_DIFFERS,
            "pcair keeps the scaling of the saved covariance or real values, instead of taking allele "
            "frequencies from the unrelated set, so its scores differ slightly from GENESIS's.",
        )
        return selection
    plan, calls = selection.plan, selection.matrix.calls
    if selection.holds_gram:  # a Gram matrix is already in memory
        plan.require(
            plan.stored_gram_bytes(_PCAIR_GRAM_COPIES), "A second covariance for pcair", ", or use --solver randomized"
        )
    _, genotype_counts = count_calls(selection.session.runner, calls.samples(unrelated))
    _, mean, _ = variant_sums(genotype_counts)
    variance = mean * (1 - mean / 2)
    weight = np.where(variance > 0, 1 / np.sqrt(np.maximum(variance, 1e-300)), 0)
    return replace(selection, matrix=PackedMatrix(calls, mean, weight))


def _family_structure(gram: Gram, family: np.ndarray, unrelated: np.ndarray | None) -> Structure:
    """Return the families, with functions for the parts of the Gram matrix that a method may ask for.

    They are functions because each can cost a pass over the genotypes, and no method needs them all.
    """
    groups = members_by_size(family)  # for each family size, the sample indexes, (families, size)
    gram_blocks = cache(lambda: gram.blocks(groups))

    def covariance_blocks() -> list[np.ndarray]:
        return [
            centre(block, gram.means[members], gram.means[members], gram.n_variants)
            for block, members in zip(gram_blocks(), groups, strict=True)
        ]

    def covariance() -> np.ndarray:
        assert isinstance(gram, StoredGram)
        return gram.covariance()

    return Structure(len(family), groups, unrelated, gram_blocks, covariance_blocks, gram.median, covariance)


def build_transform(
    selection: Selection, method_name: str, gram: Gram, family: np.ndarray, unrelated: np.ndarray | None
) -> Transform:
    """Return the transform (T, Δ) of a method. `unrelated` is the mask of pcair's unrelated set."""
    method, n, p = METHODS[method_name], len(family), gram.n_variants
    if method_name == "cpw" and n >= p:
        raise BigfamError(
            f"cpw needs more variants than samples, and has {p:,} for {n:,}. Use --method ms, which gives "
            "the same covariance, or keep more variants."
        )
    with blas_threads(selection.session.runner.threads if method.needs_whole_covariance else 1):
        return method.build(_family_structure(gram, family, unrelated))


def warn_if_whitening_is_inexact(monitor: Monitor, error: float | None) -> None:
    """Warn if cpw has missed its target covariance by much. `error` is `Transform.error`."""
    if error and error > MAX_WHITENING_ERROR:
        monitor.warn(
            WarningCode.WHITENING_INEXACT,
            f"--method cpw misses its target covariance by up to {error:.2g}. Usually the cohort has duplicates or "
            "large families, or many samples for its variants. Use --method ms, remove duplicates, or keep more "
            "variants.",
        )
