"""Fit the ancestry components that PC-Relate (Conomos et al. 2016) adjusts kinship for.

This is the second step of finding relatives (`bigfam.relatives.adjusted`). KING-robust has given a first list of
related pairs. From it, `choose_training_samples` picks samples that are unrelated to each other. `fit_ancestry`
computes a PCA of those training samples, so that no component represents a family, and projects all other samples onto
it. In a large cohort the PCA uses only a random subsample of the training samples, and `thin_training_samples`
then chooses those from which the allele frequencies are estimated.

The fit need not be perfect. An ancestry that is too rare to get a component, or a family that gets one after all, is
allowed for later, when each pair is classified.

The kinship effect of a component is the amount that it would add to the kinship of the samples with the most extreme
scores on it, if it were not adjusted for. A component is significant, or above the noise, if its eigenvalue is larger
than samples without structure would give (a Tracy–Widom test). It is genome-wide if two halves of the genome agree on
enough of its variance, as they do for ancestry and not for LD.

Unless a comment says otherwise, the constants were chosen by judgement, with the cohorts under "Relatives" in
docs/validation.md in view.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from bigfam.data.cohort import Samples, Variants
from bigfam.data.pairs import DEGREE_BOUNDS, Pairs
from bigfam.engine.execution.plan import MemoryPlan, limit_threads
from bigfam.engine.execution.runner import Runner
from bigfam.engine.linalg import solvers
from bigfam.engine.matrix.calls import load_into_memory
from bigfam.engine.matrix.gram import StreamedGram
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.engine.matrix.tiles import transposed_times
from bigfam.engine.pca import PcaMatrix, genome_wide_share, solve_pca
from bigfam.errors import BigfamError
from bigfam.kernels.screen import HETEROZYGOSITY
from bigfam.options import AUTO_COMPONENTS
from bigfam.qc.components.spread import MIN_GENOME_WIDE_SHARE, first_half
from bigfam.relatives.families.pcair_set import pcair_unrelated_set
from bigfam.relatives.kinship.background import LOW_HETEROZYGOSITY
from bigfam.relatives.kinship.inbred_lines import related_inbred_lines
from bigfam.relatives.kinship.pcrelate import orthonormal_basis
from bigfam.relatives.search import thinning
from bigfam.utils.warning_codes import WarningCode

# --- Choosing the training samples ---
# KING's lower bounds on the kinship of first-degree (0.177) and third-degree (0.044) relatives.
_FIRST_DEGREE_KINSHIP = DEGREE_BOUNDS[1]
_THIRD_DEGREE_KINSHIP = DEGREE_BOUNDS[3]
# The heterozygosity of the parents of hybrids is taken as this quantile among the samples without relatives. A high
# quantile keeps the more diverse of several populations from being taken for hybrids.
_PARENTAL_HETEROZYGOSITY_QUANTILE = 0.9
# That quantile is used only if at least this many samples have no relatives.
_MIN_SAMPLES_FOR_QUANTILE = 10

# --- Choosing the components ---
# Kinship is adjusted for a component whose kinship effect exceeds this. It is just under the error of the kinship
# estimates, which is 0.003 to 0.005 in docs/validation.md.
_MIN_KINSHIP_EFFECT = 0.002
# More components are fitted while the last one's kinship effect reaches this, a third of the default kinship threshold.
_LARGE_KINSHIP_EFFECT = 0.015
# The kinship effect is measured at the sample with the third most extreme score, so that one outlier or one pair of
# relatives cannot produce it.
_EXTREME_SAMPLE_RANK = 3
# Each fitted component needs at least this many training samples, and at least this many variants.
_SAMPLES_PER_COMPONENT = 3
# A training set that allows fewer components than this may be too small to show all common ancestry.
_SUFFICIENT_COMPONENTS = 8

# --- Speed ---
# The most training samples in the PCA. With p variants, a group of m samples whose drift is F gets a component if
# 2mF exceeds about √(samples / p). So a subsample loses far less sensitivity than it saves time, and the time allows
# more passes. At this size, a group of 2% with F = 0.005 has over three times what it needs.
_MAX_PCA_SAMPLES = 20_480
# The most training samples from which the allele frequencies are estimated. With 28 components, the error of the
# frequencies then raises the standard error of a typical kinship by 0.1%.
_MAX_REGRESSION_SAMPLES = 16_384
# Where the solver stops early, it reads the genotypes at most this many times. PC-Relate needs only the space that the
# components well above the noise span, and that converges quickly.
_MAX_PASSES = 6
# Blocks of Lanczos vectors held before a restart. More would converge in fewer passes, and take more memory.
_MAX_LANCZOS_BLOCKS = 12
# Up to this many samples, forming the Gram matrix and finding all its eigenpairs takes about as long as the iterative
# solver, and under 60 MB. The noise threshold then has no sampling error, which can decide on a small population.
_MAX_SAMPLES_FOR_EXACT_SOLVER = 1024


@dataclass(frozen=True)
class AncestryComponents:
    """The scores of all samples on two sets of components, each (samples, components).

    Attributes
    ----------
    significant_scores
        The components above the noise. The PCA that `bigfam pca` reports starts its solver from them.
    ancestry_scores
        Those that kinship is adjusted for: genome-wide, with a non-negligible kinship effect.
    covers_common_ancestry
        False if the components may miss an ancestry that is common in the cohort, because the training set was too
        small or the last component still had a large kinship effect.
    """

    significant_scores: np.ndarray
    ancestry_scores: np.ndarray
    covers_common_ancestry: bool = True


def _without_hybrid_pairs(king_pairs: Pairs, heterozygosity: np.ndarray, expected_heterozygosity: float) -> Pairs:
    """Drop the pairs whose KING-robust kinship is explained by an excess of heterozygosity.

    Two unrelated hybrids of heterozygosity H, whose parents have heterozygosity H₀, get a kinship of ½(1 − H₀/H). H is
    taken as the lower of the pair's two, and H₀ is estimated from the samples without relatives. In a cohort of hybrids
    alone there are none, so the bias is taken to be at least the cohort's excess of heterozygotes over Hardy–Weinberg
    proportions, 1 − expected/observed.

    A pair is dropped if its kinship less that bias is below the third degree. A bias as large as a first-degree kinship
    is not subtracted, because a cohort that is a single sibship shows such an excess too.
    """
    has_no_relative = np.bincount(king_pairs.index.ravel(), minlength=len(heterozygosity)) == 0
    parental_heterozygosity = np.inf
    if np.count_nonzero(has_no_relative) >= _MIN_SAMPLES_FOR_QUANTILE:
        parental_heterozygosity = np.quantile(heterozygosity[has_no_relative], _PARENTAL_HETEROZYGOSITY_QUANTILE)
    pair_heterozygosity = np.maximum(heterozygosity[king_pairs.index].min(axis=1, initial=1), 1e-9)
    cohort_excess = 1 - expected_heterozygosity / max(heterozygosity.mean(), 1e-9)
    bias = np.maximum(0.5 - 0.5 * parental_heterozygosity / pair_heterozygosity, cohort_excess)
    bias = np.where(bias < _FIRST_DEGREE_KINSHIP, bias.clip(0), 0)
    return king_pairs.take(king_pairs.kinship - bias >= _THIRD_DEGREE_KINSHIP)


def choose_training_samples(
    runner: Runner,
    plan: MemoryPlan,
    matrix: PackedMatrix,
    variants: Variants,
    samples: Samples,
    sample_moments: np.ndarray,
    king_pairs: Pairs,
) -> np.ndarray:
    """Return a mask of samples that are unrelated to each other.

    Relatives are taken from `king_pairs`, because KING-robust does not mistake a population for a family. But it needs
    heterozygous calls, so those among samples with under half the expected heterozygosity come from `inbred_lines.py`.

    `sample_moments` is the (statistics, samples) table of `search.screen.sample_moments`. Only its row of
    heterozygosity, the share of calls that are heterozygous, is used.
    """
    heterozygosity = sample_moments[HETEROZYGOSITY]
    expected_heterozygosity = float(thinning.expected_heterozygosity(matrix.mean).mean())
    related_pairs = [_without_hybrid_pairs(king_pairs, heterozygosity, expected_heterozygosity)]
    inbred_samples = np.flatnonzero(heterozygosity < LOW_HETEROZYGOSITY * expected_heterozygosity)
    if len(inbred_samples) > 1:
        related_pairs.append(related_inbred_lines(runner, plan, matrix, variants, samples, inbred_samples))
    return pcair_unrelated_set(Pairs.join(related_pairs), samples)


def _draw(samples: Samples, is_eligible: np.ndarray, weights: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Return the indexes of up to `count` eligible samples, in the order of their IDs.

    Each one's chance is in proportion to its weight, or else certain (Ohlsson's sequential Poisson sampling). The
    random numbers are assigned in the order of the IDs, so the draw does not depend on the order of the file.
    """
    by_id = samples.sorted_order[is_eligible[samples.sorted_order]]
    if len(by_id) <= count:
        return by_id
    keys = np.random.default_rng(seed).random(len(by_id)) / weights[by_id]
    return by_id[np.sort(np.argpartition(keys, count)[:count])]


def thin_training_samples(samples: Samples, scores: np.ndarray, is_training: np.ndarray) -> np.ndarray:
    """Return a mask of the training samples on which to regress the genotypes, given the (samples, k) scores.

    A large cohort has more than that needs. Each sample's chance to stay is in proportion to its leverage, about one
    over the number of samples of its ancestry. So a rare ancestry keeps all its samples. It also fits better than with
    all samples, as the noise in the others' scores on its component, which attenuates the regression, counts for less.
    """
    if np.count_nonzero(is_training) <= _MAX_REGRESSION_SAMPLES:
        return is_training
    basis = orthonormal_basis(scores, is_training)
    is_kept = np.zeros(len(samples), dtype=bool)
    is_kept[_draw(samples, is_training, np.einsum("ik,ik->i", basis, basis), _MAX_REGRESSION_SAMPLES, seed=1)] = True
    return is_kept


@dataclass(frozen=True)
class _TrainingMatrix(PcaMatrix):
    """The Gram matrix of the training samples, centred on them and with each sample rescaled.

    The variants were centred on all samples, so they must be centred again. Each sample is divided by its standard
    deviation, or by the median one if that is larger. Otherwise every sample of a more diverse minority would get a
    component above the noise.

    The rows are the samples of `gram` in `id_order`, the order of their IDs. So neither the solver's random start nor
    its rounding errors, which decide how components near the noise are mixed, depend on the order of the file.
    """

    id_order: np.ndarray
    progress_label: ClassVar[str] = "ancestry fit"

    @cached_property
    def unscaled_variances(self) -> np.ndarray:
        return self.gram.variances[self.id_order]

    @cached_property
    def scale(self) -> np.ndarray:
        """The factor of each training sample, (training samples, 1)."""
        median_variance = max(np.median(self.unscaled_variances), 1e-9)
        return 1 / np.sqrt(self.unscaled_variances.clip(median_variance))[:, None]

    @property
    def variances(self) -> np.ndarray:
        return self.unscaled_variances * self.scale[:, 0] ** 2

    def to_samples(self, vectors: np.ndarray) -> np.ndarray:
        scaled_vectors = self.scale.astype(vectors.dtype) * vectors
        columns = np.empty_like(scaled_vectors, order="C")
        columns[self.id_order] = scaled_vectors - scaled_vectors.mean(axis=0, dtype=np.float64).astype(vectors.dtype)
        return columns

    def from_samples(self, columns: np.ndarray) -> np.ndarray:
        rows = columns.take(self.id_order, axis=0)
        return self.scale * (rows - rows.mean(axis=0, dtype=np.float64))


class _TrainingFit(NamedTuple):
    """The significant components of a PCA of the training samples.

    Attributes
    ----------
    loadings
        (variants, components), which turn standardised genotypes into scores.
    shrinkage
        The factor by which a sample's score would be smaller if it had been left out of the PCA.
    kinship_effects
        Each component's kinship effect; 0 unless it is genome-wide.
    is_complete
        Whether there were enough components for the last one, significant or not, to have only a small kinship effect.
    """

    loadings: np.ndarray
    shrinkage: np.ndarray
    kinship_effects: np.ndarray
    is_complete: bool


def _solve_iteratively(matrix: _TrainingMatrix, k: int) -> solvers.Solution:
    """Find the k leading eigenpairs by block Lanczos."""
    settings = solvers.settings_for(matrix.size * matrix.gram.n_variants)
    if settings.early_stopping:
        settings = replace(settings, max_passes=_MAX_PASSES)
    return solve_pca(matrix, k, settings, min(settings.max_passes, _MAX_LANCZOS_BLOCKS))


def _describe_components(
    gram: StreamedGram, matrix: _TrainingMatrix, solution: solvers.Solution, k: int
) -> _TrainingFit:
    """Describe the significant ones among the first k components of `matrix`, with one more pass over `gram`.

    A component with eigenvalue λ and eigenvector v adds λvᵢvⱼ to the Gram matrix, which is on the scale of twice the
    kinship. Its kinship effect is therefore λvᵢ²/2, at a sample i with an extreme score.
    """
    n_significant = np.count_nonzero(solution.values[:k] > solution.noise.threshold)  # by the Tracy–Widom test
    if not n_significant:
        return _TrainingFit(np.zeros((gram.n_variants, 0)), np.zeros(0), np.zeros(0), is_complete=True)
    values, vectors = solution.values[:n_significant], solution.vectors[:, :n_significant]
    products = gram.times_by_halves(matrix.to_samples(vectors))

    is_ancestry = genome_wide_share(matrix, solution, products.contrast) >= MIN_GENOME_WIDE_SHARE
    extreme_squares = np.sort((vectors / matrix.scale) ** 2, axis=0)[-min(_EXTREME_SAMPLE_RANK, len(vectors))]
    kinship_effects = is_ancestry * values * extreme_squares / 2
    return _TrainingFit(
        loadings=products.loadings / np.maximum(values, 1e-9),
        shrinkage=solution.noise.shrinkage(values),
        kinship_effects=kinship_effects,
        is_complete=bool(n_significant < k or kinship_effects[-1] < _LARGE_KINSHIP_EFFECT),
    )


def in_memory_if_it_fits(runner: Runner, plan: MemoryPlan, matrix: PackedMatrix) -> PackedMatrix:
    """Return the matrix with its calls read into memory, if there is room beside the Lanczos ("randomized") solver.

    On a cluster it is returned unchanged, because each worker keeps its own part of the calls.
    """
    packed_bytes = matrix.n_samples * matrix.n_variants / 4
    if runner.client or not plan.fits(plan.randomized_solver_bytes(AUTO_COMPONENTS[0]) + packed_bytes):
        return matrix
    return replace(matrix, calls=load_into_memory(runner, matrix.calls))


def _fit_enough_components(
    runner: Runner, plan: MemoryPlan, matrix: PackedMatrix, variants: Variants, id_order: np.ndarray
) -> _TrainingFit:
    """Fit as many components to the samples of `matrix` as kinship needs. `id_order` sorts those samples by ID.

    The number of components rises through `AUTO_COMPONENTS` (12, 28, 60, 124) for as long as the last one has a large
    kinship effect, and the samples and the memory allow.
    """
    matrix = in_memory_if_it_fits(runner, plan, matrix)
    gram = StreamedGram(runner, plan, matrix, first_half=first_half(variants), cache_bytes=runner.cache_bytes)
    is_small = matrix.n_samples <= _MAX_SAMPLES_FOR_EXACT_SOLVER
    training_matrix = _TrainingMatrix(gram.store() if is_small else gram, id_order)
    exact_solution = solvers.solve_dense(training_matrix.times(np.eye(matrix.n_samples))) if is_small else None
    max_components = max(min(matrix.n_samples, matrix.n_variants) // _SAMPLES_PER_COMPONENT, 1)
    for k in AUTO_COMPONENTS:
        n_fitted = min(k, max_components)
        solution = exact_solution or _solve_iteratively(training_matrix, n_fitted)
        fit = _describe_components(gram, training_matrix, solution, n_fitted)
        if fit.is_complete or k >= max_components:
            break
        try:
            limit_threads(runner, plan, partial(MemoryPlan.require_solver, k=2 * k + 4))  # the next of AUTO_COMPONENTS
        except BigfamError:
            runner.monitor.warn(
                WarningCode.KINSHIP_COMPONENTS_LIMITED,
                f"Memory allows kinship to be adjusted for only {k} components. Raise --memory.",
            )
            break
    return fit._replace(is_complete=fit.is_complete and max_components >= _SUFFICIENT_COMPONENTS)


def fit_ancestry(
    runner: Runner,
    plan: MemoryPlan,
    matrix: PackedMatrix,
    variants: Variants,
    samples: Samples,
    is_training: np.ndarray,
) -> AncestryComponents:
    """Fit components to the training samples, on up to 16,384 evenly spaced variants, and project all samples.

    `is_training` is a mask of the training samples. Of more than `_MAX_PCA_SAMPLES`, that many are drawn uniformly.
    Favouring samples far from the cohort's mean would find smaller distant groups. But in an admixed cohort it favours
    the admixed samples, whose local ancestry then hides the fine structure of the others.

    The samples in a PCA get larger scores than others of the same ancestry. If only some of the training samples are in
    it, their scores are shrunk to match, or the regression of PC-Relate would take them for a more extreme ancestry.
    """
    variants, matrix = variants.take(thinning.evenly_spaced(len(variants))), thinning.thinned(matrix)
    by_id = _draw(samples, is_training, np.ones(len(samples)), _MAX_PCA_SAMPLES, seed=0)
    in_pca = np.sort(by_id)
    fit = _fit_enough_components(runner, plan, matrix.samples(in_pca), variants, np.searchsorted(in_pca, by_id))
    scores = np.zeros((len(samples), 0))
    if fit.loadings.size:
        scores = transposed_times(runner, "ancestry scores", matrix, fit.loadings)
    if len(in_pca) < np.count_nonzero(is_training):
        scores[in_pca] *= fit.shrinkage
    return AncestryComponents(
        significant_scores=np.ascontiguousarray(scores),
        ancestry_scores=scores[:, fit.kinship_effects > _MIN_KINSHIP_EFFECT],
        covers_common_ancestry=fit.is_complete,
    )
