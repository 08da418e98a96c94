"""KING-robust kinship (Manichaikul et al. 2010), for all pairs of a cohort or for given pairs.

Over the variants at which both samples have a call, with g the genotype (0, 1 or 2) and Het a sample's number of
heterozygous calls,

    kinship = 1/2 − Σ (gᵢ − gⱼ)² / (4·min(Hetᵢ, Hetⱼ)).

To "count" a pair is to count its combinations of genotypes at all variants, from which this kinship follows.

The search has two steps. The lower triangle of the matrix of pairs is cut into rectangular tiles, and one task finds
each tile's candidate pairs, those that may reach the threshold. In a small cohort it counts every pair. In a large one
the "screen" dismisses most pairs on a subset of the variants (`bigfam.relatives.search.screen`). One more reading of
the genotypes then counts the candidate pairs.

The compiled kernels work on bit planes: the calls of a block of 512 variants, transposed so that each sample's bits are
adjacent. They hold the samples in an order of their own ("slots"), which `planes.swap_samples_and_slots` undoes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigfam.data.pairs import Estimator, Pairs, distinct_pairs
from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner, triangle
from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.kernels import king, planes
from bigfam.kernels.layout import BLOCK
from bigfam.relatives.search import screen

# The samples of a tile's rows, and those of its columns.
Tile = tuple[slice, slice]

# Below this product of pairs and variants every pair is counted, which takes about a second on one core.
_MAX_PAIR_VARIANTS_TO_COUNT_ALL = 2e11
# The blocks of variants that one call of the counting kernel covers. Chosen by judgement: more blocks mean fewer
# updates of a tile's counts, and larger bit planes.
_BLOCKS_PER_CALL = 16
# The largest side of a tile in which every pair is counted, in samples. Chosen by judgement: its counts take 100 MB.
_MAX_TILE_SIDE = 2048
# The memory planned for each pair of a tile, in bytes: its int32 counts, and the flags that are derived from them.
_BYTES_PER_PAIR = 24
# The counts that the kernel keeps for a listed pair; `bigfam.kernels.king` names them.
N_PAIR_COUNTS = 5


@dataclass(frozen=True)
class Kinship:
    """The result of a search for related pairs, by any estimator.

    Attributes
    ----------
    pairs
        The related pairs.
    divergent
        For each sample, the number of its pairs whose KING-robust kinship is below minus the threshold. PC-AiR takes
        such pairs to differ in ancestry (Conomos et al. 2015). None unless every pair was counted.
    measure
        A function that estimates the kinship of any further (pairs, 2) sample indexes. None if that is not offered,
        as for an input without calls.
    """

    pairs: Pairs
    divergent: np.ndarray | None
    measure: Callable[[np.ndarray], Pairs] | None = None


def _count_tile(tile: Tile, calls: Calls, threshold: float) -> Result:
    """Count every pair of a tile. Return its related pairs, and the number of divergent pairs by row and by column.

    The related pairs are (pairs, 2) sample indexes. A pair is divergent if its kinship is below −`threshold`.
    """
    on_diagonal = tile[0] == tile[1]
    side_calls = [calls.samples(side) for side in (tile[:1] if on_diagonal else tile)]
    side_planes = [planes.empty_planes(side.n_samples, _BLOCKS_PER_CALL) for side in side_calls]
    row_planes, column_planes = side_planes[0], side_planes[-1]
    counts = king.empty_counts(row_planes, column_planes)
    for side_blocks in zip(*(side.blocks() for side in side_calls), strict=True):
        block_variants = side_blocks[0][0]
        # Here `slot` is this block's position among the blocks in the planes, and not a sample's position.
        slot = block_variants.start // BLOCK % _BLOCKS_PER_CALL
        for (_, block), bit_planes in zip(side_blocks, side_planes, strict=True):
            planes.transpose(block, bit_planes, slot)
        if slot == _BLOCKS_PER_CALL - 1 or block_variants.stop == calls.n_variants:
            king.add_counts(row_planes, column_planes, (slot + 1) * planes.BLOCK_WORDS, on_diagonal, counts)

    # `counts` is (row samples, sets of 16 column samples, 4 counts, 16), with the samples padded and in slot order.
    # A pair's flag is positive if it is related, and negative if it is divergent.
    flags = np.empty((len(counts), counts.shape[1] * counts.shape[3]), dtype=np.int8)
    king.classify(counts, threshold, flags)
    del counts
    flags = np.tril(flags, -1) if on_diagonal else flags
    rows, columns = (planes.swap_samples_and_slots(np.arange(side.stop - side.start)) for side in tile)
    is_divergent = flags[rows][:, columns] < 0
    return screen.slots_to_samples(tile, np.argwhere(flags > 0)), is_divergent.sum(axis=1), is_divergent.sum(axis=0)


def _screen_tile(tile: Tile, calls: Calls, threshold: float, design: screen.ScreenDesign) -> Result:
    """Return the (pairs, 2) sample indexes of a tile's pairs that the screen does not dismiss."""
    candidates = screen.screen_tile(tile, design, threshold)
    if candidates is not None:
        return (screen.slots_to_samples(tile, candidates),)
    # The screen left too many pairs, as it does at very low call rates. Count every pair, in tiles that fit in memory.
    step = _MAX_TILE_SIDE // 2
    row_parts, column_parts = (
        [slice(start, min(start + step, side.stop)) for start in range(side.start, side.stop, step)] for side in tile
    )
    small_tiles = [(rows, columns) for rows in row_parts for columns in column_parts if rows.start >= columns.start]
    return (np.concatenate([_count_tile(small_tile, calls, threshold)[0] for small_tile in small_tiles]),)


def paired_blocks(calls: Calls, pairs: planes.PairedSamples) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield each block's slice of the variants, the bit planes of all samples, and the `bits` of the pairs' samples.

    The next block overwrites both arrays.
    """
    bit_planes, bits = planes.empty_planes(calls.n_samples), None
    for variants, block in calls.blocks():
        planes.transpose(block, bit_planes)
        bits = pairs.bits(bit_planes, bits)
        yield variants, bit_planes, bits


def _count_pairs(span: slice, calls: Calls, pairs: planes.PairedSamples) -> Result:
    """Return KING's counts over one span of variants."""
    counts = np.zeros((len(pairs.index), N_PAIR_COUNTS), dtype=np.int32)
    for variants, _, bits in paired_blocks(calls.variants(span), pairs):
        king.add_pair_counts(bits, variants.stop - variants.start, pairs.positions, counts)
    return (counts,)


def measure_pairs(runner: Runner, calls: Calls, index: np.ndarray) -> Pairs:
    """Compute KING-robust kinship from all variants, in one pass, for (pairs, 2) sample indexes."""
    index = distinct_pairs(index)
    if not len(index):
        return Pairs.of()
    counts = runner.over_variants("exact kinship", _count_pairs, calls, planes.PairedSamples(index))[0]
    return pairs_from_counts(index, counts)


def pairs_from_counts(index: np.ndarray, counts: np.ndarray) -> Pairs:
    """Turn the kernel's counts into pairs with KING-robust kinship and the other columns of plink2's .kin0."""
    # Opposite homozygotes are also in the count of the variants at which both samples are homozygous.
    n_called = counts.sum(axis=1) - counts[:, king.OPPOSITE]
    ibs0, hethet = (counts[:, column] / np.maximum(n_called, 1) for column in (king.OPPOSITE, king.HET_HET))
    kinship = king.kinship(counts)
    return Pairs.of(index, Estimator.KING, kinship=kinship, king=kinship, ibs0=ibs0, hethet=hethet, n_variants=n_called)


def is_small(matrix: PackedMatrix) -> bool:
    """Say whether the cohort is so small that counting every pair takes only about a second."""
    return matrix.n_samples**2 / 2 * matrix.n_variants < _MAX_PAIR_VARIANTS_TO_COUNT_ALL


def find_kinship(
    runner: Runner, plan: MemoryPlan, matrix: PackedMatrix, threshold: float, exhaustive: bool, first_new: int = 0
) -> Kinship:
    """Find the pairs whose KING-robust kinship is at least `threshold`.

    With `exhaustive`, every pair is counted however large the cohort is. Pairs of two samples with indexes below
    `first_new` are not searched: `relate --against` puts the existing cohort there.
    """
    calls, n_samples = matrix.calls, matrix.n_samples
    # The settings of the screen, or None if every pair is to be counted.
    design = None if exhaustive or is_small(matrix) else screen.design_screen(runner, matrix, threshold)
    candidates, n_candidates = [], 0
    n_divergent = np.zeros(n_samples, dtype=np.int64)

    def collect(tile: Tile, result: Result) -> None:
        nonlocal n_candidates
        candidates.append(result[0])
        n_candidates += len(result[0])
        plan.check_pairs(n_candidates)
        for side, counts in zip(tile, result[1:], strict=False):  # a screened tile has no counts of divergent pairs
            n_divergent[side] += counts

    if design is None:
        bytes_per_sample = 2 * _BLOCKS_PER_CALL * BLOCK / 4  # the bit planes of both sides, at four calls a byte
        tile_side = plan.tile_side(n_samples, _MAX_TILE_SIDE, _BYTES_PER_PAIR, bytes_per_sample)
        tiles = triangle(n_samples, tile_side, first_new)
        runner.for_each("kinship, all pairs", _count_tile, tiles, (calls, threshold), collect)
    else:
        tiles = triangle(n_samples, design.tile_size(plan), first_new)
        runner.for_each("kinship screen", _screen_tile, tiles, (calls, threshold, design), collect)
    measure = partial(measure_pairs, runner, calls)
    pairs = measure(np.concatenate(candidates))
    return Kinship(pairs.above(threshold), n_divergent if design is None else None, measure)
