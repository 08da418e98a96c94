"""The PCA routine behind every fit: find the leading eigenpairs, refine them, and measure how genome-wide they are.

It serves three kinds of PCA: the ancestry fit that PC-Relate needs (`relatives/kinship/ancestry.py`), the pilot fit
that looks for long-range LD and local ancestry in a subsample (`qc/components/pilot.py`), and the fit whose scores are
reported (`workflow/fit/eigenproblem.py`). They differ in the matrix that they decompose, which each describes with a
`PcaMatrix`, and in the solver settings. Local ancestry is the source population of each stretch of an admixed genome.

Symbols:
    X   the standardised genotypes, (p variants, n samples)
    G   the Gram matrix XᵀX/p, (n, n). A `StreamedGram` does not store it, so each product with G is then a pass: one
        read of all genotypes
    T   an (n, size) matrix that selects, averages or rescales samples
    H   the (size, size) matrix that is decomposed, TᵀGT
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import ClassVar

import numpy as np

from bigfam.engine.linalg import solvers
from bigfam.engine.linalg.solvers import Solution, SolverSettings
from bigfam.engine.matrix.gram import Gram, Products, StreamedGram
from bigfam.engine.matrix.variant_gram import VariantGram

# A component is "strong" beside another component, or beside the noise edge, if its eigenvalue is more than this many
# times as large. The noise edge is the largest eigenvalue that samples without structure would give. Chosen by
# judgement, not fitted.
STRONG_EIGENVALUE_RATIO = 3


@dataclass(frozen=True)
class PcaMatrix:
    """The matrix H = TᵀGT, known only by its products with vectors.

    In this class T is the identity, which gives plain PCA. A subclass defines another T by overriding `size`,
    `to_samples`, `from_samples` and `variances`.
    """

    gram: Gram
    progress_label: ClassVar[str] = "solver pass"

    @property
    def size(self) -> int:
        """The number of rows of H."""
        return self.gram.matrix.n_samples if isinstance(self.gram, StreamedGram) else len(self.gram.values)

    @property
    def variances(self) -> np.ndarray:
        """The mean square, over variants, of the genotypes behind each row of H, (size,). Here, the diagonal of G."""
        return self.gram.variances

    def to_samples(self, vectors: np.ndarray) -> np.ndarray:
        """Return T·vectors, (n, k)."""
        return vectors

    def from_samples(self, columns: np.ndarray) -> np.ndarray:
        """Return Tᵀ·columns, (size, k)."""
        return columns

    def finish_product(self, gram_product: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return H·vectors, given `gram_product` = G·T·vectors. A subclass whose H has further terms adds them here."""
        return self.from_samples(gram_product)

    def times(self, vectors: np.ndarray, int8: bool = False) -> np.ndarray:
        """Return H·vectors. With `int8` the product is computed in 8-bit integers, which is faster and less precise."""
        return self.finish_product(self.gram.times(self.to_samples(vectors), int8, self.progress_label), vectors)


def solve_pca(
    matrix: PcaMatrix,
    k: int,
    settings: SolverSettings,
    max_blocks: int,
    *,
    seed: int = 0,
    row_order: np.ndarray | None = None,
    initial_scores: np.ndarray | None = None,
) -> Solution:
    """Find the k leading eigenpairs of H by block Lanczos, and estimate the distribution of the noise's eigenvalues.

    Parameters
    ----------
    settings
        When to stop. With `settings.early_stopping` the solver does not wait for components that are in the noise or
        nearly equal, and the products are in int8, whose error `refine_pca` reduces.
    max_blocks
        The number of blocks of Lanczos vectors that are held in memory before a restart.
    seed
        The seed of the random starting vectors.
    row_order
        The order in which the rows of H receive their random starting values. An order derived from the sample IDs
        makes the result independent of the order of the input file.
    initial_scores
        Approximate scores of the n samples, which replace some of the random starting vectors.
    """
    row_order = np.arange(matrix.size) if row_order is None else row_order
    initial_vectors = None if initial_scores is None else matrix.from_samples(initial_scores)
    start = solvers.StartBlock.of(row_order, k, seed, settings.dtype, initial_vectors)
    return solvers.solve_krylov(partial(matrix.times, int8=settings.early_stopping), start, k, max_blocks, settings)


def refine_pca(matrix: PcaMatrix, solution: Solution) -> tuple[Solution, Products]:
    """Reduce the rounding error of int8 products from a solution, with a few passes at full precision.

    Also return the `Products` of the refined eigenvectors V: GTV and XTV/p, from which scores and loadings follow, and
    the `contrast` for `genome_wide_share`. They cost no further pass: the refined eigenvectors are linear combinations
    of the vectors that the passes multiplied, so their products are the same combinations of those passes' products.
    """
    gram = matrix.gram
    assert isinstance(gram, StreamedGram)
    products_by_pass: list[Products] = []

    def times_and_record(vectors: np.ndarray) -> np.ndarray:
        products_by_pass.append(gram.times_by_halves(matrix.to_samples(vectors).astype(np.float32)))
        return matrix.finish_product(products_by_pass[-1].product, vectors)

    solution, coefficients = solvers.refine(times_and_record, solution)
    coefficients_by_pass = np.split(coefficients, len(solution.values) * np.arange(1, len(products_by_pass)))
    combined_fields = (
        reduce(np.add, map(np.matmul, field_by_pass, coefficients_by_pass))
        for field_by_pass in zip(*products_by_pass, strict=True)
    )
    return solution, Products(*combined_fields)


def solve_pca_on_variants(
    matrix: VariantGram, k: int, settings: SolverSettings, max_blocks: int, seed: int, row_order: np.ndarray
) -> tuple[Solution, Products]:
    """Return what `solve_pca` and then `refine_pca` would, by iterating on the variants' matrix H′ = XTTᵀXᵀ/p.

    H must have more rows than H′. A unit eigenvector u of H′ with eigenvalue λ gives everything that is needed of H:

        v = TᵀXᵀu / √(pλ)        XTv/p = u·√(λ/p)        GTv = Xᵀu·√(λ/p)

    `row_order` is the order in which the variants receive their random starting values.
    """
    gram, n_variants = matrix.gram, matrix.gram.n_variants
    start = solvers.StartBlock.of(row_order, k, seed, settings.dtype)
    start.block[gram.matrix.mean > 1] *= -1  # so that the result does not depend on which allele is counted
    size = matrix.transform.shape[1]
    solution = solvers.solve_krylov(partial(matrix.times, int8=True), start, k, max_blocks, settings, size - n_variants)
    if solvers.scores_need_refinement(solution, size / n_variants):
        solution = solvers.refine(partial(matrix.times, int8=False), solution)[0]
    vectors = matrix.without_local_ancestry(solution.vectors)
    first_half_scores, scores = matrix.scores(vectors)

    # The scores are exact, so they give better eigenvalues, and make the eigenvectors of H exactly orthogonal (a
    # Rayleigh–Ritz step). A matrix of low rank has eigenvalues of zero, which must not be divided by.
    sample_vectors = matrix.transform.T @ scores
    values, rotation = np.linalg.eigh(sample_vectors.T @ sample_vectors / n_variants)
    values, rotation = np.maximum(values[::-1], np.finfo(np.float32).tiny), rotation[:, ::-1]
    to_products = rotation * np.sqrt(values / n_variants)
    products = gram.products_of(scores @ to_products, first_half_scores @ to_products, vectors @ to_products)
    noise = solution.noise.with_leading_eigenvalues(values)
    return replace(solution, values=values, vectors=sample_vectors @ (to_products / values), noise=noise), products


def genome_wide_share(matrix: PcaMatrix, solution: Solution, contrast: np.ndarray) -> np.ndarray:
    """Estimate the share of each component's variance on which two halves of the genome agree, from 0 to 1.

    Ancestry affects every chromosome, whereas LD, local ancestry and noise differ between chromosomes. The share
    therefore estimates the component's R² with true ancestry (see "Recommended components" in docs/validation.md).

    Let X₁ be the rows of X in the first half, which are a fraction w of all, and G₁ = X₁ᵀX₁/p. For an eigenvector v
    with eigenvalue λ,

        c = Tᵀ(G₁ − wG)Tv / √(w(1 − w))        share = 1 − |c|² / |s|²

    What the halves have in common cancels in c, and the rest keeps its size. s is λv without the part that each
    sample's own calls contribute, so it is λ times the score that the sample would get if it were left out of the fit.
    That part is in proportion to the sample's variance, and would make any two halves seem to agree.

    Parameters
    ----------
    contrast
        (G₁ − wG)Tv / √(w(1 − w)) for the first k eigenvectors, (n, k), from `StreamedGram.times_by_halves`.
    """
    k = contrast.shape[1]
    values, vectors, contrast = solution.values[:k], solution.vectors[:, :k], matrix.from_samples(contrast)
    # Entry (i, j) says that component i is much stronger than component j. Such a component leaks into the contrast
    # of j, and its variance is not noise, so it is removed both from that contrast and from the samples' variances.
    is_stronger = values[:, None] > STRONG_EIGENVALUE_RATIO * values
    contrast = contrast - vectors @ (vectors.T @ contrast * is_stronger)
    noise_variances = np.maximum(matrix.variances[:, None] - vectors**2 @ (values[:, None] * is_stronger), 1e-12)
    # The part of each eigenvalue that is due to an average sample's own calls, scaled by each sample's variance.
    self_contribution = solution.noise.self_contribution(values) * noise_variances / noise_variances.mean(axis=0)
    leave_one_out_scores = (values - self_contribution).clip(0) * vectors
    disagreement = (contrast**2).sum(axis=0) / np.maximum((leave_one_out_scores**2).sum(axis=0), 1e-300)
    return (1 - disagreement).clip(0, 1)
