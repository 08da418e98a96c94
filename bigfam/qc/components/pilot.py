"""The pilot: find long-range LD and local ancestry in a subsample, so that a large cohort usually needs only one fit.

Both can produce components that are not genome-wide ancestry. A fit would reveal them, but would then have to be
repeated without them. A PCA of a subsample would miss them, because it has the noise of all variants and few samples to
overcome it. But each is confined to a part of the genome, and a block of 512 variants has little noise. So the pilot:

1. fits the subsample's source components: the strong, genome-wide ones, which separate the sources of admixture;
2. scores the samples in each block, along the block's leading directions of LD, and along the source loadings, which
   measures local ancestry;
3. joins the blocks of each contig by a small PCA of those scores;
4. compares the resulting variances with the least that would give a component in the whole cohort, by the spiked
   covariance model (Paul 2007).

Local ancestry is the source population of each stretch of an admixed genome. The source loadings are the loadings of
the source components. A component is strong if its eigenvalue is several times the noise edge, the largest eigenvalue
that samples without structure would give. It is genome-wide if two halves of the genome agree on most of its variance.

Variances are those of a sample's score along a unit vector of loadings. Noise has a variance of about 1.

Unless a comment says otherwise, the constants were chosen by judgement, with the cohorts under "Recommended components"
in docs/validation.md in view.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner, strips
from bigfam.engine.linalg import solvers
from bigfam.engine.linalg.stopping import DETECTION_MARGIN
from bigfam.engine.matrix.calls import load_into_memory
from bigfam.engine.matrix.gram import StreamedGram
from bigfam.engine.matrix.local_ancestry import WINDOW, window_basis
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.engine.pca import STRONG_EIGENVALUE_RATIO, PcaMatrix, genome_wide_share, solve_pca
from bigfam.kernels.layout import BLOCK
from bigfam.kernels.ld_directions import DecodedBlock
from bigfam.qc.components.regions import Region, regions_in_contig
from bigfam.qc.components.spread import MAX_SOURCE_COMPONENTS, SOURCE_GENOME_WIDE_SHARE, first_half

# Samples in the subsample. A variance estimated from them has a relative standard error of √(2/3072) = 2.5%.
PILOT_SAMPLE_SIZE = 3072
# The source components are fitted on at most this many evenly spaced variants. They are strong, so few suffice.
_MAX_FIT_VARIANTS = 8192
# Lanczos steps for the source components, with 16 vectors each, and for the directions of LD in a block, with one. More
# would resolve weaker directions, and take longer.
_SOURCE_LANCZOS_STEPS = 4
_LD_LANCZOS_STEPS = 12
# The number of leading directions of LD that are kept for each block, and for each contig.
_LD_DIRECTIONS_PER_BLOCK = 2
_LD_DIRECTIONS_PER_CONTIG = 4
# A contig with fewer variants than this is scanned together with its neighbour.
_MIN_CONTIG_VARIANTS = 4 * WINDOW  # local ancestry is measured in windows of `WINDOW` = 64 variants
# A contig with more variants than this is scanned in parts, which limits the size of the PCA that joins its blocks.
_MAX_CONTIG_VARIANTS = 32 * BLOCK
# Blocks that a task reads at a time. They take 3 MB, and share the cost of preparing to select the samples.
_BLOCKS_PER_READ = 8
# The time of scanning one call of the subsample, and of reading one of the cohort to select those, as multiples of a
# call's time in a pass of the solver. Measured with 150,000 samples. They only set the number of tasks.
_SCANNING_COST = 3
_READING_COST = 0.1

# Every contig has ordinary LD, which competes for components too. Its variance is taken as the median over contigs of
# the largest variance of LD. A direction is searched for regions only if it has over this many times that variance.
_MIN_REGION_TO_LD_RATIO = 1.2
# Local ancestry is regressed out only if it has over this many times that variance. The factor is lower, because local
# ancestry may be confined to a few samples, which raises its eigenvalue.
_MIN_LOCAL_ANCESTRY_TO_LD_RATIO = 0.6
# The variance of local ancestry is taken as this quantile over contigs. Long contigs have the most, but the very
# largest values may come from regions of long-range LD.
_LOCAL_ANCESTRY_QUANTILE = 0.75
# A source component's local ancestry is regressed out only if its variance, less that of the noise, is more than this
# share of the same for all source components together.
_MIN_SOURCE_VARIANCE_SHARE = 0.2


@dataclass(frozen=True)
class Exclusions:
    """What a fit is to leave out, as found by the pilot or by an earlier fit.

    Attributes
    ----------
    regions
        Regions of long-range LD, whose variants are dropped.
    source_loadings
        The loadings, (variants, sources), of the source components whose local ancestry is regressed out.
    faulty_rows
        Variants that are dropped because their calls are wrong, by reason. They would mislead an association test too,
        so those that were pruned are included. They are indexes among all the variants that were read.
    """

    regions: list[Region]
    source_loadings: np.ndarray
    faulty_rows: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of_faulty(cls, n_variants: int, reason: str, rows: np.ndarray) -> Self:
        """Return the exclusion of some faulty variants alone, from a fit of `n_variants`."""
        return cls([], np.zeros((n_variants, 0)), {reason: rows})


class _ContigScan(NamedTuple):
    """The result of scanning one contig.

    Attributes
    ----------
    local_ancestry_variances
        The largest variance of local ancestry, for all sources together and then for each; [0] without sources.
    ld_variances
        The variances along the leading directions of LD, from the largest.
    ld_loadings
        Those directions, (variants, directions).
    """

    local_ancestry_variances: np.ndarray
    ld_variances: np.ndarray
    ld_loadings: np.ndarray


class _SubsampleMatrix(PcaMatrix):
    """The Gram matrix of the subsample, with no adjustment for relatives."""

    progress_label: ClassVar[str] = "pilot fit"


def _fit_source_components(
    runner: Runner, plan: MemoryPlan, subsample: PackedMatrix, variants: Variants, sample_order: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the unit-length scores of the strong, genome-wide components, and the variance of the noise.

    The samples get their random starting values in `sample_order`.
    """
    rows = variants.genome_order()[:: math.ceil(len(variants) / _MAX_FIT_VARIANTS)]
    thinned = subsample.variants(rows)
    # These calls take at most 6 MB in any cohort, and a pass over them less time than its checkpoint or a cluster adds.
    thinned = replace(thinned, calls=load_into_memory(runner, thinned.calls))
    local_runner = replace(runner, client=None, checkpoints=None)
    gram = StreamedGram(local_runner, plan, thinned, first_half=first_half(variants.take(rows)))
    matrix, settings = _SubsampleMatrix(gram), replace(solvers.EARLY_STOPPING, max_passes=_SOURCE_LANCZOS_STEPS)
    # `max_blocks` counts blocks of Lanczos vectors held in memory, not blocks of variants.
    solution = solve_pca(
        matrix, MAX_SOURCE_COMPONENTS, settings, max_blocks=_SOURCE_LANCZOS_STEPS, row_order=sample_order
    )
    # `contrast` is the first half's part of the product less its expected share, so genome-wide structure cancels.
    shares = genome_wide_share(matrix, solution, gram.times_by_halves(solution.vectors).contrast)
    is_strong = solution.values > STRONG_EIGENVALUE_RATIO * solution.noise.edge
    return solution.vectors[:, is_strong & (shares > SOURCE_GENOME_WIDE_SHARE)], solution.noise.mean


def _decoded_blocks(matrix: PackedMatrix, block_edges: np.ndarray) -> Iterator[DecodedBlock]:
    """Yield the block of rows between each two consecutive `block_edges`. The next block overwrites it."""
    decoded, n_blocks = DecodedBlock(matrix.n_samples), len(block_edges) - 1
    for batch in strips(0, n_blocks, _BLOCKS_PER_READ):
        edges = block_edges[batch.start : batch.stop + 1]
        in_memory = matrix.variants(slice(edges[0], edges[-1])).in_memory()
        for start, stop in pairwise(edges - edges[0]):
            block = in_memory.variants(slice(start, stop))
            ((_, packed),) = block.calls.blocks()
            yield decoded.load(packed, block.mean, block.weight)


def _scan_blocks(span: slice, subsample: PackedMatrix, block_edges: np.ndarray, source_scores: np.ndarray) -> Result:
    """Measure LD and local ancestry in the blocks that start within `span`, in one task.

    `subsample` has its variants in genome order, and `source_scores` is (sources, samples). A block's directions of LD
    are the unit loadings with the most variance, among those orthogonal to the source loadings in every window.

    Returns
    -------
    A placeholder for the array that the runner sums, and two arrays that it concatenates:

    loadings : (variants, directions of LD and then sources).
    scores : (blocks, the same directions, samples), along unit vectors and with global ancestry regressed out.
    """
    first_block, stop_block = np.searchsorted(block_edges[:-1], [span.start, span.stop])
    edges, n_directions = block_edges[first_block : stop_block + 1], _LD_DIRECTIONS_PER_BLOCK + len(source_scores)
    loadings = np.empty((edges[-1] - edges[0], n_directions))
    scores = np.empty((len(edges) - 1, n_directions, subsample.n_samples), np.float32)
    random_loadings = np.random.default_rng(0).standard_normal(BLOCK)
    for block, block_loadings, block_scores in zip(
        _decoded_blocks(subsample, edges), np.split(loadings, edges[1:-1] - edges[0]), scores, strict=False
    ):
        source_loadings, start = block.times(source_scores), random_loadings[: len(block_loadings)]
        ld_loadings, ld_scores = block.leading_components(
            _LD_DIRECTIONS_PER_BLOCK, start, _LD_LANCZOS_STEPS, window_basis(source_loadings.T).T, WINDOW
        )
        source_lengths = np.maximum(np.linalg.norm(source_loadings, axis=1, keepdims=True), 1e-300)
        block_loadings[:] = np.concatenate([ld_loadings, source_loadings]).T
        block_scores[:] = np.concatenate([ld_scores, block.transposed_times(source_loadings / source_lengths)])
        block_scores -= block_scores @ source_scores.T @ source_scores
    return np.zeros(1), loadings, scores


def _join_blocks(ld_loadings_by_block: list[np.ndarray], scores: np.ndarray) -> _ContigScan:
    """Join the blocks of one contig by PCAs of their `scores`, which are as `_scan_blocks` returns them."""
    n_blocks, n_directions, n_samples = scores.shape
    rows = scores.reshape(-1, n_samples)
    covariance = (rows @ rows.T).astype(np.float64) / n_samples
    direction_of_row = np.tile(np.arange(n_directions), n_blocks)
    is_ld = direction_of_row < _LD_DIRECTIONS_PER_BLOCK

    local_ancestry_variances = [0]
    if not is_ld.all():
        masks = [~is_ld, *(direction_of_row == source for source in range(_LD_DIRECTIONS_PER_BLOCK, n_directions))]
        local_ancestry_variances = [np.linalg.eigvalsh(covariance[mask][:, mask])[-1] for mask in masks]

    ld_variances, weights = np.linalg.eigh(covariance[is_ld][:, is_ld])
    leading = slice(None, -_LD_DIRECTIONS_PER_CONTIG - 1, -1)
    ld_loadings = np.concatenate(list(map(np.matmul, ld_loadings_by_block, np.split(weights[:, leading], n_blocks))))
    return _ContigScan(np.array(local_ancestry_variances), ld_variances[leading], ld_loadings)


def _scan_contigs(
    runner: Runner, subsample: PackedMatrix, contigs: list[np.ndarray], source_scores: np.ndarray
) -> tuple[list[_ContigScan], np.ndarray]:
    """Scan the variants of each of `contigs`, in one pass. Also return the source loadings, (variants, sources).

    Each contig is divided into blocks of nearly equal size. The tasks share the blocks evenly, whatever their contigs.
    """
    order = np.concatenate(contigs)
    blocks_by_contig = [np.array_split(rows, math.ceil(len(rows) / BLOCK)) for rows in contigs]
    block_edges = np.cumsum([0, *(len(block) for blocks in blocks_by_contig for block in blocks)])
    source_rows = np.ascontiguousarray(source_scores.T, dtype=np.float32)
    cost = _SCANNING_COST + _READING_COST * subsample.calls.source.n_samples / subsample.n_samples
    _, loadings, scores = runner.over_variants(
        "local structure", _scan_blocks, subsample.variants(order), block_edges, source_rows, cost=cost
    )
    ld_loadings_by_block = np.split(loadings[:, :_LD_DIRECTIONS_PER_BLOCK], block_edges[1:-1])
    contig_edges = np.cumsum([0, *map(len, blocks_by_contig)])
    scans = [
        _join_blocks(ld_loadings_by_block[start:stop], scores[start:stop]) for start, stop in pairwise(contig_edges)
    ]
    source_loadings = np.empty((len(order), len(source_rows)))
    source_loadings[order] = loadings[:, _LD_DIRECTIONS_PER_BLOCK:]
    return scans, source_loadings


def _expected_eigenvalue(variance: float, variants_per_sample: float) -> float:
    """Return the sample eigenvalue of a direction whose true variance is ℓ, where noise has a variance of 1.

    With γ variants per sample, the spiked covariance model gives ℓ + γℓ/(ℓ − 1) (Paul 2007).
    """
    return variance + variants_per_sample * variance / (variance - 1)


def _min_detectable_variance(variants_per_sample: float) -> float:
    """Return the true variance of the faintest component that the eigensolver is designed to find.

    With γ variants per sample, noise eigenvalues have the mean γ and the Marchenko–Pastur edge (1 + √γ)². That
    component's eigenvalue exceeds the edge by the share `DETECTION_MARGIN` of the distance between the two. The
    variance follows by inverting `_expected_eigenvalue`, as the larger root of a quadratic.
    """
    noise_edge = (1 + variants_per_sample**0.5) ** 2
    eigenvalue = noise_edge + DETECTION_MARGIN * (noise_edge - variants_per_sample)
    mean_of_roots = (eigenvalue + 1 - variants_per_sample) / 2
    return mean_of_roots + (mean_of_roots**2 - eigenvalue) ** 0.5


def _rows_by_contig(variants: Variants) -> list[np.ndarray]:
    """Return each contig's variants in genome order. Short contigs are joined, and very long ones are split."""
    order, boundaries = variants.genome_order(), [0]
    # `contig_codes[0]` has an integer for each variant's contig.
    for end in (np.flatnonzero(np.diff(variants.contig_codes[0][order])) + 1).tolist():
        if min(end - boundaries[-1], len(order) - end) >= _MIN_CONTIG_VARIANTS:
            boundaries.append(end)
    return [
        part
        for rows in np.split(order, boundaries[1:])
        for part in np.array_split(rows, math.ceil(len(rows) / _MAX_CONTIG_VARIANTS))
    ]


def _sources_to_remove(scans: list[_ContigScan], min_variance: float, noise_variance: float) -> np.ndarray:
    """Return a mask of the source components whose local ancestry is to be regressed out.

    The local ancestry of all sources together must exceed `min_variance`, and the source must contribute enough of it.
    """
    variances = np.quantile([scan.local_ancestry_variances for scan in scans], _LOCAL_ANCESTRY_QUANTILE, axis=0)
    joint_variance, source_variances = variances[0], variances[1:]
    contributes = source_variances - noise_variance > _MIN_SOURCE_VARIANCE_SHARE * (joint_variance - noise_variance)
    return (joint_variance > min_variance) & contributes


def exclusions_from_subsample(
    runner: Runner, plan: MemoryPlan, matrix: PackedMatrix, variants: Variants, sample_indices: np.ndarray
) -> Exclusions | None:
    """Return the regions and the local ancestry that would produce components in a fit of all samples of `matrix`.

    `matrix` is the standardised genotypes, (variants, samples). Only the samples `sample_indices` are read. They should
    be a random draw of unrelated samples, in the order in which they were drawn, so that the order of the file has no
    effect. Return None if nothing is found, or if there are too few samples or variants to tell.

    A contig is searched for regions if its largest variance of LD exceeds what the faintest detectable component would
    show in one block of the subsample. Only its directions that clearly exceed ordinary LD are searched.
    """
    if min(len(sample_indices), len(variants)) < BLOCK:
        return None
    in_file_order = np.sort(sample_indices)
    subsample, contigs = matrix.samples(in_file_order), _rows_by_contig(variants)
    order_of_draw = np.searchsorted(in_file_order, sample_indices)
    source_scores, noise_variance = _fit_source_components(runner, plan, subsample, variants, order_of_draw)
    scans, source_loadings = _scan_contigs(runner, subsample, contigs, source_scores)

    detectable_variance = _min_detectable_variance(matrix.n_variants / matrix.n_samples)
    min_ld_variance = noise_variance * _expected_eigenvalue(detectable_variance, BLOCK / len(sample_indices))
    ordinary_ld_variance = float(np.median([scan.ld_variances[0] for scan in scans]))
    regions = []
    for rows, scan in zip(contigs, scans, strict=True):
        if scan.ld_variances[0] > min_ld_variance:
            exceeds_ordinary_ld = scan.ld_variances > _MIN_REGION_TO_LD_RATIO * ordinary_ld_variance
            regions += regions_in_contig(scan.ld_loadings[:, exceeds_ordinary_ld], rows, variants)

    min_local_variance = max(
        noise_variance * detectable_variance, _MIN_LOCAL_ANCESTRY_TO_LD_RATIO * ordinary_ld_variance
    )
    source_loadings = source_loadings[:, _sources_to_remove(scans, min_local_variance, noise_variance)]
    return Exclusions(regions, source_loadings) if regions or source_loadings.size else None
