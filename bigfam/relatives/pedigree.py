"""Derive related pairs from the input's own records: the parents of each sample, or its family ID.

These serve `--relatives pedigree` and `--relatives fid`, and the comparison of the pedigree with the genotypes in
`bigfam.identity`. No genotypes are read here. A `Parentage` is the pedigree as a graph of people, genotyped or not.
"""

import math

import numpy as np
from scipy import sparse

from bigfam.data.cohort import factorize
from bigfam.data.pairs import Estimator, Pairs
from bigfam.engine.execution.plan import check_stated_pairs
from bigfam.engine.execution.runner import Runner
from bigfam.errors import BigfamError
from bigfam.relatives.families.grouping import pairs_within_families
from bigfam.relatives.parentage import MISSING_IDS, Parentage

# An ancestor who gives less than this share of a genome is not followed further. Without inbreeding that is six
# generations back, and a common ancestor beyond them adds at most 2⁻⁸ = 0.004 to a kinship by each path.
_MIN_CONTRIBUTION = 2**-6
# The most related pairs that a pedigree may imply. Chosen by judgement, to bound the time in deep pedigrees.
_MAX_PAIRS = 20_000_000


def _contributions(transmission: sparse.csr_array) -> sparse.csr_array:
    """Return L = I + P + P² + …, the (people, people) expected share of the row's genome from each of its ancestors."""
    contributions = from_generation = sparse.eye_array(transmission.shape[0], format="csr")
    while from_generation.nnz:
        from_generation = from_generation @ transmission
        from_generation.data[from_generation.data < _MIN_CONTRIBUTION] = 0
        from_generation.eliminate_zeros()
        contributions = contributions + from_generation
    return contributions


def _mendelian_variance(parentage: Parentage, contributions: sparse.csr_array) -> np.ndarray:
    """Return each person's Mendelian sampling variance: 1 − Σ(1 + F)/4 over its known parents.

    A person's inbreeding coefficient F is the kinship of its parents, which depends on their ancestors' variances. So
    each round of the iteration makes one more generation exact.
    """
    children = np.flatnonzero((parentage.parents >= 0).all(axis=1))
    fathers, mothers = parentage.parents[children].T
    from_both_parents, transmission = contributions[fathers] * contributions[mothers], parentage.transmission_matrix
    inbreeding = np.zeros(len(parentage.parents))
    while True:
        variance = 1 - transmission @ (1 + inbreeding) / 2
        new_inbreeding = from_both_parents @ variance / 2
        if np.array_equal(new_inbreeding, inbreeding[children]):
            return variance
        inbreeding[children] = new_inbreeding


def pedigree_pairs(parentage: Parentage, origin: str, threshold: float, runner: Runner | None = None) -> Pairs:
    """Return the pairs of samples whose kinship, as the stated parents imply it, is at least `threshold`.

    The kinship matrix is ½·LDLᵀ, the factorisation of the additive relationship matrix (Henderson 1976), with the
    ancestors' contributions L and the diagonal Mendelian sampling variances D. It equals the usual recursion, in which
    a person's kinship with an earlier one is the mean of its parents', but stays sparse.

    Raises `BigfamError`, naming the input as `origin`, if the pedigree may imply over `_MAX_PAIRS` pairs, or more
    than fit in the memory limit of the `runner`.
    """
    all_contributions = _contributions(parentage.transmission_matrix)
    contributions = all_contributions[parentage.person]
    # Every two descendants of a person are related, which bounds the number of pairs before they are computed.
    n_descendants = np.bincount(contributions.indices).astype(float)
    max_pairs = int(n_descendants @ (n_descendants - 1) / 2)
    if max_pairs > _MAX_PAIRS:
        raise BigfamError(f"{origin}: the pedigree implies over {_MAX_PAIRS:,} related pairs. Use --relatives king.")
    if runner:
        check_stated_pairs(runner, min(max_pairs, math.comb(len(parentage.person), 2)), f"The pedigree of {origin}")
    variance = sparse.diags_array(_mendelian_variance(parentage, all_contributions))
    kinship = sparse.tril(contributions @ variance @ contributions.T / 2, -1, format="coo")
    is_related = kinship.data >= threshold
    return Pairs.of(
        np.column_stack([kinship.row, kinship.col])[is_related], Estimator.PEDIGREE, kinship=kinship.data[is_related]
    )


def family_id_pairs(family_ids: np.ndarray, origin: str, max_size: int) -> Pairs:
    """Return every pair of samples with the same family ID, with an unknown kinship. A missing ID is no family.

    Raises `BigfamError`, naming the input as `origin`, if more than `max_size` samples have the same ID.
    """
    codes, distinct_ids = factorize(family_ids)
    sizes = np.bincount(codes) * ~np.isin(distinct_ids, list(MISSING_IDS))
    if sizes.max() > max_size:
        raise BigfamError(
            f"{origin}: {sizes.max():,} samples have the family ID {distinct_ids[sizes.argmax()]!r}, more than "
            f"--max-family-size {max_size}, and IDs alone cannot tell how to split them. If the ID names a "
            "population or a batch, use --relatives king; if a family, raise the limit."
        )
    return Pairs.of(pairs_within_families(np.where(sizes[codes] > 1, codes + 1, 0)))
