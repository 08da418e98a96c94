"""The eigenproblem of the main PCA: solve it, prepare its eigenvalues for the noise test, and compute scores.

Each method of docs/methods.md decomposes H = TᵀCT − Δ, with its own C, T and Δ. The *projection methods* are family
average (fa), singleton projection (sp), PC-AiR (pcair) and plain PCA (naive). The others are matrix substitution (ms),
covariance-preserving whitening (cpw), family whitening (fw) and geometric rotation (gr). ms replaces the covariances
within families by the median covariance, and the other three transform family members so as to remove their
correlation.

Symbols:
    X       the standardised genotypes, (p variants, n samples). X̄ is X with each sample's mean subtracted
    G       the Gram matrix XᵀX/p
    M       the covariance of the samples, X̄ᵀX̄/(p − 1)
    C       G for the projection methods, and M for the others
    T       the method's transform, (n, size), which selects, averages or whitens samples
    Δ       the covariance among relatives that matrix substitution (ms) removes; zero for the other methods
    V, λ    the eigenvectors and eigenvalues of H

The projection methods have the scores GTV/λ and the loadings XTV/(pλ), which reproduce the scores exactly. The other
methods take V itself as the scores. No loadings reproduce those exactly, so X̄TV/((p − 1)λ) is used: a new sample's
score is then its covariances with the fitted samples, times TV/λ. That is exact for singletons (samples in no family).

G is either *stored* in memory, or *streamed*: each product with it is then a *pass*, one reading of all the genotypes.
The *noise bulk* is the eigenvalues that samples without structure would give (the Marchenko–Pastur distribution).

A `Selection` is the samples and variants of the fit. It is a `SelectedValues` if it has X, from genotypes or from real
values. `Products` holds the results of a pass with TV: GTV (`product`), XTV/p (`loadings`), and `contrast`, the part of
GTV from the first half of the genome less w·GTV, divided by √(w(1 − w)), where w is that half's share of the variants.
Genome-wide structure cancels in the contrast.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigfam.engine.execution.plan import EXACT_SAMPLES
from bigfam.engine.linalg import solvers
from bigfam.engine.linalg.solvers import Solution
from bigfam.engine.matrix.gram import Gram, Products, StoredGram, StreamedGram
from bigfam.engine.matrix.variant_gram import VariantGram
from bigfam.engine.pca import PcaMatrix, genome_wide_share, refine_pca, solve_pca, solve_pca_on_variants
from bigfam.methods.base import Transform
from bigfam.methods.table import Method
from bigfam.workflow.select.genotypes import SelectedCalls, SelectedValues
from bigfam.workflow.select.selection import Loadings, Selection

# A sample counts as a member of a large family if its covariances with its relatives sum to more than this. The unit
# is a sample's variance, so each full sibling adds about 0.5. The eigenvalue that belongs to a family leaves the noise
# bulk at a sum of about 1; the margin above that is a judgement.
_LARGE_FAMILY_COVARIANCE_SUM = 1.25
# Upper limit on the squared cosine c² in `eigenvalues_for_noise_test`, so that c²/(1 − c²) is finite.
_MAX_SQUARED_COSINE = 0.99


@dataclass(frozen=True)
class _MethodMatrix(PcaMatrix):
    """H = TᵀCT − Δ, where `transform` holds T and Δ. C is M if `uses_covariance`, and otherwise G."""

    transform: Transform
    uses_covariance: bool

    @property
    def size(self) -> int:
        return self.transform.matrix.shape[1]

    @property
    def variances(self) -> np.ndarray:
        """For each column of T, the mean variance of the samples that it combines, weighted by its squared entries."""
        weights = (self.transform.matrix * self.transform.matrix).T
        return weights @ self.gram.variances / (weights @ np.ones(weights.shape[1]))

    def to_samples(self, vectors: np.ndarray) -> np.ndarray:
        return self.transform.matrix @ vectors

    def from_samples(self, columns: np.ndarray) -> np.ndarray:
        return self.transform.matrix.T @ columns

    def finish_product(self, gram_product: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        gram = self.gram
        if self.uses_covariance:  # M = (G − mmᵀ)·p/(p − 1), where m holds each sample's mean over the variants
            gram_product = gram_product - np.outer(gram.means, gram.means @ self.transform.matrix @ vectors)
            gram_product *= gram.n_variants / (gram.n_variants - 1)
        product = self.from_samples(gram_product)
        if self.transform.subtract is not None:
            product -= self.transform.subtract @ vectors
        return product

    def dense(self) -> np.ndarray:
        """Return H as an array. G must be stored."""
        gram, subtract = self.gram, self.transform.subtract
        assert isinstance(gram, StoredGram)
        dense = self.from_samples(self.from_samples(gram.covariance() if self.uses_covariance else gram.values).T)
        return dense if subtract is None else dense - subtract.toarray()


@dataclass(frozen=True)
class Eigenproblem:
    """One method's eigenproblem. `selection` holds the samples and variants of the fit, and `gram` their G."""

    selection: Selection
    gram: Gram
    method: Method
    transform: Transform

    @cached_property
    def _matrix(self) -> _MethodMatrix:
        return _MethodMatrix(self.gram, self.transform, uses_covariance=not self.method.is_projection)

    @property
    def size(self) -> int:
        """The number of rows of H. For fa, for example, it is the number of singletons plus that of families."""
        return self._matrix.size

    @property
    def _n_samples(self) -> int:
        return self.transform.matrix.shape[0]

    @property
    def settings(self) -> solvers.SolverSettings:
        """The solver's settings, which are stricter where a product with G is cheaper."""
        if isinstance(self.gram, StoredGram):
            return solvers.EXACT
        return solvers.settings_for(self._n_samples * self.gram.n_variants)

    def _row_order(self) -> np.ndarray:
        """Return an order of the rows of H that depends on the sample IDs, and not on the order of the input file."""
        sample_keys = np.empty(self._n_samples)
        sample_keys[self.selection.fitted_samples.sorted_order] = np.random.default_rng(0).random(self._n_samples)
        return np.argsort(self._matrix.from_samples(sample_keys))

    @property
    def _iterates_on_variants(self) -> bool:
        """Whether the solver's vectors have a row for each variant (`engine/matrix/variant_gram.py`).

        They do in a large cohort of genotype calls, if a projection method's H has more rows than there are variants.
        """
        is_possible = self.method.is_projection and isinstance(self.selection, SelectedCalls)
        return is_possible and self.settings.early_stopping and self.size > self.gram.n_variants

    def solve(
        self, k: int, seed: int, all_components: bool, initial_scores: np.ndarray | None
    ) -> tuple[Solution, Products | None]:
        """Return at least the k leading eigenpairs of H, and their `Products` if the solver has computed them.

        If G is stored, and is small or `all_components` is set, a dense solver returns every eigenpair. Otherwise block
        Lanczos is used.

        In a large cohort it stops early and multiplies in 8 bits. A few passes at full precision then remove the
        rounding error, and give the products. There it starts from `initial_scores`, such as an earlier fit's, unless
        it iterates on the variants, where converting them would cost as much as they save.
        """
        is_stored, settings = isinstance(self.gram, StoredGram), self.settings
        if is_stored and (all_components or self._n_samples <= EXACT_SAMPLES):
            return solvers.solve_dense(self._matrix.dense()), None
        max_blocks = self.selection.plan.krylov_blocks(k, is_stored)
        if self._iterates_on_variants:
            assert isinstance(self.gram, StreamedGram) and isinstance(self.selection, SelectedCalls)
            matrix, order = VariantGram(self.gram, self.transform.matrix), self.selection.variants.genome_order()
            return solve_pca_on_variants(matrix, k, settings, max_blocks, seed, order)
        solution = solve_pca(
            self._matrix,
            k,
            settings,
            max_blocks,
            seed=seed,
            row_order=self._row_order(),
            initial_scores=initial_scores if settings.early_stopping else None,
        )
        return refine_pca(self._matrix, solution) if settings.early_stopping else (solution, None)

    def _family_inflation(self, solution: Solution, k: int) -> np.ndarray:
        """Estimate how much large families add to each of the first k eigenvalues, under ms and cpw.

        These methods cancel the covariance E among relatives (`transform.excess`; the Δ of ms), but two effects remain:

        1. The sampling noise of relatives is still correlated. This adds vᵀEv·(s − m) if s > m, where m is the mean
           of the noise bulk, and s the part of the eigenvalue due to each sample's own genotypes being in the fit.
        2. Centring the variants lowers a family's covariance with all other samples, but not the value that is
           substituted within the family. This adds (2/n)·Σ vᵢvⱼrⱼ over the nonzero entries (i, j) of E, whose row
           sums are r.

        v is the eigenvector, with zeros for all but the members of large families.
        """
        if (excess := self.transform.excess) is None:
            return np.zeros(k)
        noise, row_sums = solution.noise, excess.sum(axis=1)[:, None]
        vectors = solution.vectors[:, :k] * (row_sums > _LARGE_FAMILY_COVARIANCE_SUM)
        noise_gain = (noise.self_contribution(solution.values[:k]) - noise.mean).clip(0)
        from_correlated_noise = (excess @ vectors) * noise_gain
        from_centring = 2 * ((excess != 0) @ (row_sums * vectors)) / len(row_sums)
        return ((from_correlated_noise + from_centring) * vectors).sum(axis=0).clip(0)

    def eigenvalues_for_noise_test(self, solution: Solution, k: int, largest_family_size: int) -> np.ndarray:
        """Return the first k eigenvalues without the part that large families add, for the Tracy–Widom test.

        First `_family_inflation` is subtracted. Then the centring offset is allowed for. Variants are centred on all
        samples, so large families pull the mean towards themselves. Once a method has down-weighted them, the data are
        off centre along the unit vector u ∝ Tᵀ1, and that direction can pass for a population. Each eigenvalue is
        therefore lowered to the Rayleigh quotient of the part of its eigenvector v that is orthogonal to u:

            λ − (λ − uᵀHu)·c²/(1 − c²),  with c = uᵀv

        The first λ is without the family inflation, and the bracket is taken as at least 0.

        uᵀHu costs a pass, so it is computed only if the correction could take an eigenvalue below the test's threshold.
        For that check, λ − uᵀHu is bounded by λ + `largest_family_size`. A size of 0 turns this correction off.
        """
        values, ones = solution.values[:k], np.ones(self._n_samples)
        corrected_values = values - self._family_inflation(solution, k)
        # The T of cpw is not used here: that method reproduces the H of ms, for which T is the identity.
        # Only cpw `needs_whole_covariance`.
        offset = ones if self.method.needs_whole_covariance else self._matrix.from_samples(ones)
        offset = offset / np.linalg.norm(offset)
        squared_cosine = np.minimum((offset @ solution.vectors[:, :k]) ** 2, _MAX_SQUARED_COSINE)
        offset_weight = squared_cosine / (1 - squared_cosine)
        margin = corrected_values - solution.noise.threshold
        could_change_test = (margin > 0) & (margin < offset_weight * (values + largest_family_size))
        if not largest_family_size or not could_change_test.any():
            return corrected_values
        offset_quotient = offset @ self._matrix.times(offset[:, None])[:, 0]
        return corrected_values - offset_weight * np.maximum(values - offset_quotient, 0)

    def scores_and_loadings(
        self, solution: Solution, products: Products | None, n_scores: int, k: int, with_loadings: bool
    ) -> tuple[np.ndarray, Loadings | None, np.ndarray | None]:
        """Return the scores of `n_scores` components, and the loadings and genome-wide shares of the first k.

        `n_scores` exceeds k only after the dense solver.
        `products` are those from `solve`, if it made any. Each component's sign is chosen so that its score of largest
        magnitude is positive. Its *genome-wide share* is the share of its variance on which two halves of the genome
        agree. The loadings and shares are None without `with_loadings`, and if the input is the output of
        `bigfam covariance`, which has no X.
        """
        gram, to_samples = self.gram, self._matrix.to_samples
        vectors, values = solution.vectors[:, :n_scores], solution.values[:n_scores]
        if with_loadings and products is None and isinstance(self.selection, SelectedValues):
            products = self.selection.products(gram, to_samples(vectors[:, :k]))
        if not self.method.is_projection:
            scores = vectors
        elif products and isinstance(gram, StreamedGram):
            scores = products.product[:, :n_scores] / values
        else:
            scores = gram.times(to_samples(vectors)) / values
        signs = np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(n_scores)])
        if products is None or not with_loadings or not isinstance(self.selection, SelectedValues):
            return scores * signs, None, None
        loadings = products.loadings[:, :k]
        if not self.method.is_projection:  # from XTV/p to X̄TV/(p − 1)
            loadings = (loadings - loadings.mean(axis=0)) * gram.n_variants / (gram.n_variants - 1)
        labelled_loadings = self.selection.loadings_with_variants(loadings * (signs / values)[:k])
        return scores * signs, labelled_loadings, genome_wide_share(self._matrix, solution, products.contrast[:, :k])
