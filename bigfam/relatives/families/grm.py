"""Build the sparse genetic relationship matrix (GRM) that `--grm` writes for fastGWA and SAIGE.

An entry is 2 × kinship, and the diagonal is 1 + the inbreeding coefficient. The matrix is block diagonal, and in this
module a *block* is one of its diagonal blocks: a group of samples that related pairs connect. Every pair within a block
has an entry where the genotypes are at hand, even if its kinship is below --min-kinship, because setting single entries
to zero can make the matrix indefinite. TOPMed and FastSparseGRM do the same.

SAIGE keeps negative entries when it fits its null model, and drops them when it tests variants. So no entry is left
negative, and a block that is then not positive definite is replaced by a near one that is (`nearest_valid.py`).
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from bigfam.data.pairs import Pairs
from bigfam.data.summary import GrmSummary
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.errors import BigfamError
from bigfam.relatives.families.graph import connected_groups
from bigfam.relatives.families.grouping import members_by_size
from bigfam.relatives.families.nearest_valid import nearest_valid
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode

# The most samples in a block. Chosen by judgement: a block's pairs grow as the square of its size, and the time of its
# eigendecomposition as the cube. FastSparseGRM has a similar limit, of 5,000.
MAX_BLOCK_SAMPLES = 2000
# The fraction of the pairs, those of lowest kinship, that is dropped at each step until all blocks are small enough.
# Chosen by judgement: smaller steps drop fewer pairs, and take longer.
_FRACTION_DROPPED_PER_STEP = 0.1
# Bytes for a stored entry: two int32 indexes and a float64 value.
_BYTES_PER_ENTRY = 16
# Bytes for each element of the dense, square blocks of one size while they are decomposed: nine float64 arrays.
_BYTES_PER_DENSE_ELEMENT = 72
# Bytes that are allowed for a pair while its kinship is being estimated. A rough upper bound.
_BYTES_PER_ESTIMATED_PAIR = 1000
# The fewest entries whose kinship is estimated at once, however little memory is left. Each batch reads all the
# genotypes once.
_MIN_ENTRIES_PER_BATCH = 1000

# A function that estimates the kinship of (pairs, 2) sample indexes from the genotypes.
KinshipEstimator = Callable[[np.ndarray], Pairs]


def _assign_blocks(pairs: Pairs, n_samples: int, monitor: Monitor) -> np.ndarray:
    """Return each sample's block number, or 0 if alone.

    If any block is too large, the pairs of lowest kinship are ignored throughout the cohort, in small blocks too.
    """
    linking_pairs = pairs
    group = connected_groups(linking_pairs, n_samples)
    while np.bincount(group).max() > MAX_BLOCK_SAMPLES:
        cutoff = np.nanquantile(linking_pairs.kinship, _FRACTION_DROPPED_PER_STEP)
        linking_pairs = linking_pairs.take(linking_pairs.kinship > cutoff)
        group = connected_groups(linking_pairs, n_samples)
    if len(linking_pairs) < len(pairs):
        monitor.warn(
            WarningCode.GRM_LINKS_DROPPED,
            f"Relatives chain into blocks of over {MAX_BLOCK_SAMPLES:,} samples, so the sparse matrix links samples "
            f"only by a kinship of {linking_pairs.kinship.min(initial=1):.3g} or more.",
        )
    return np.where(np.bincount(group)[group] > 1, group + 1, 0)


def _lower_triangle_indexes(blocks_by_size: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the (entries, 2) sample indexes of the blocks' lower triangles, for each (blocks, size) array."""
    for members in blocks_by_size:
        rows, columns = np.tril_indices(members.shape[1])
        members = members.astype(np.int32)
        yield np.stack([members[:, rows], members[:, columns]], axis=2).reshape(-1, 2)


def _twice_kinship(index: np.ndarray, pairs: Pairs, estimate_kinship: KinshipEstimator | None) -> np.ndarray:
    """Return 2 × kinship for (entries, 2) sample indexes: from `pairs`, or else estimated, or else 0."""
    index = index.astype(np.int64)
    unlisted_pairs = index[(pairs.find(index) < 0) & (index[:, 0] != index[:, 1])]
    sources = [pairs]
    if estimate_kinship and len(unlisted_pairs):
        sources.append(estimate_kinship(unlisted_pairs))
    # `find` gives −1 for a pair that a source lacks, which selects the appended zero. KING-robust is −∞ for a sample
    # without heterozygous calls, and that counts as zero too.
    kinships = [np.nan_to_num(np.append(source.kinship, 0), neginf=0)[source.find(index)] for source in sources]
    return 2 * np.sum(kinships, axis=0)


def _make_valid(triangles: np.ndarray, is_listed: np.ndarray, size: int) -> None:
    """Make blocks non-negative and positive definite, in place. A row of each argument is a block's lower triangle."""
    position = np.zeros((size, size), dtype=np.int32)  # of each entry of a block in its triangle
    position[np.tril_indices(size)] = np.arange(triangles.shape[1])
    position = np.maximum(position, position.T)
    triangles[:] = nearest_valid(triangles[:, position], is_listed[:, position])[:, np.tri(size, dtype=bool)]


def sparse_grm(
    pairs: Pairs, inbreeding: np.ndarray, estimate_kinship: KinshipEstimator | None, plan: MemoryPlan, monitor: Monitor
) -> tuple[sparse.coo_array, GrmSummary]:
    """Return the lower triangle of the sparse GRM, sorted by row, and how far it was changed to be valid.

    Parameters
    ----------
    pairs
        The related pairs, which define the blocks.
    inbreeding
        Each sample's inbreeding coefficient. NaN is read as 0.
    estimate_kinship
        Gives the kinship of pairs that are in a block but not in `pairs`, or are listed without a kinship. If it is
        None, the former are 0 and the latter are an error.
    """
    n_samples = len(inbreeding)
    lacks_kinship = np.isnan(pairs.kinship)
    if lacks_kinship.any():
        if not estimate_kinship:
            raise BigfamError(
                "--grm needs every pair's kinship, and some of the given pairs have none. Use --relatives adjusted."
            )
        # Where a pair is in both lists, the estimate replaces the missing value.
        pairs = Pairs.join([pairs, estimate_kinship(pairs.index[lacks_kinship])])
    block_number = _assign_blocks(pairs, n_samples, monitor)
    blocks_by_size = [np.flatnonzero(block_number == 0)[:, None], *members_by_size(block_number)]

    dense_elements = [members.size * members.shape[1] for members in blocks_by_size]
    matrix_bytes = _BYTES_PER_ENTRY * (sum(dense_elements) + n_samples) / 2
    sorting_bytes = 4 * matrix_bytes  # the search for the listed pairs, and then a sorted copy of the entries
    working_bytes = max(_BYTES_PER_DENSE_ELEMENT * max(dense_elements), sorting_bytes)
    # Check against --memory, without the allowance for `reading` and filtering the genotypes, which is over by now.
    plan.require(matrix_bytes + working_bytes, "The sparse matrix", ", or raise --min-kinship", reading=False)

    index = np.concatenate(list(_lower_triangle_indexes(blocks_by_size)))
    batch_size = max(int((plan.free_bytes - matrix_bytes) / 2 / _BYTES_PER_ESTIMATED_PAIR), _MIN_ENTRIES_PER_BATCH)
    batches = (index[start : start + batch_size] for start in range(0, len(index), batch_size))
    values = np.concatenate([_twice_kinship(batch, pairs, estimate_kinship) for batch in batches])
    is_diagonal = index[:, 0] == index[:, 1]
    values[is_diagonal] = 1 + np.nan_to_num(inbreeding)[index[is_diagonal, 0]]

    entries_by_size = [members.size * (members.shape[1] + 1) // 2 for members in blocks_by_size]
    is_listed, bounds = is_diagonal | (pairs.find(index) >= 0), np.cumsum(entries_by_size)[:-1]
    change = -values
    for members, triangles, mask in zip(
        blocks_by_size, np.split(values, bounds), np.split(is_listed, bounds), strict=True
    ):
        if len(members):
            _make_valid(triangles.reshape(len(members), -1), mask.reshape(len(members), -1), members.shape[1])
    change = np.abs(change + values)
    summary = GrmSummary(
        max_diagonal_change=float(change[is_diagonal].max(initial=0)),
        max_kinship_change=float(change[is_listed & ~is_diagonal].max(initial=0) / 2),
    )
    order = np.argsort(index[:, 0], kind="stable")
    order = order[values[order] > 0]
    return sparse.coo_array((values[order], tuple(index[order].T)), shape=(n_samples, n_samples)), summary
