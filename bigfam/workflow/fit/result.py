"""`Fit`: the principal components that one method gives for one selection of samples and variants.

Arrays over samples have a row for each *fitted* sample, one that passes --mind. The *noise edge* is the largest
eigenvalue that samples without any structure would give: the upper edge of the Marchenko–Pastur distribution.

A *method* (--method) is a way to treat relatives, such as family average (fa), PC-AiR (pcair) or covariance-preserving
whitening (cpw). A *saved covariance* is the output of `bigfam covariance` used as the input; it has no genotypes.

The two *halves* of the genome are the variants before and after about its middle. Large families *add* to eigenvalues
even after a method has treated them, because their sampling noise is correlated and they shift the variants' means.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigfam.engine.linalg.solvers import Solution
from bigfam.options import Fitting
from bigfam.qc.components.artefacts import Artefact, find_artefacts
from bigfam.qc.components.batches import Batch, find_batches
from bigfam.qc.components.spread import MIN_GENOME_WIDE_SHARE
from bigfam.qc.outliers import outlier_scores
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.select.genotypes import SelectedCalls
from bigfam.workflow.select.selection import Loadings, Selection


@dataclass(frozen=True)
class Fit:
    """The scores, eigenvalues and loadings of one method, with what the tests of its k components need."""

    relatives: Relatives  # the related pairs, with the selection of samples and variants
    options: Fitting  # with `n_components` set to k, the number that was actually computed
    scores: np.ndarray  # (samples, k); a full eigendecomposition gives all nonzero components, and not only k
    solution: Solution  # the solver's eigenvalues and eigenvectors, and its estimate of the noise spectrum
    family: np.ndarray  # each sample's family number; 0 for a singleton, a sample in no family
    unrelated: np.ndarray | None  # with --method pcair, a mask of its unrelated set
    loadings: Loadings | None  # None for a saved covariance, or if they were not asked for
    tested_values: np.ndarray  # the k eigenvalues, less what large families add to them; these are tested against noise
    genome_wide_share: np.ndarray | None  # for each component, the share of its variance common to both genome halves
    variances: np.ndarray | None  # the diagonal of the Gram matrix XᵀX/variants; None if loadings were not asked for
    n_columns: int  # the order of the matrix that was decomposed; for --method fa, singletons plus families
    # The number of passes over the genotypes that the solver made, with those of any fits that `refit.py` replaced
    # (to remove long-range LD, for example).
    passes: int
    whitening_error: float | None  # with --method cpw, the largest error in the covariances that it aims at

    @property
    def selection(self) -> Selection:
        """The samples and variants that were fitted."""
        return self.relatives.selection

    @property
    def related(self) -> np.ndarray:
        """A mask of the family members; with --method pcair, of the samples outside its unrelated set."""
        return self.family > 0 if self.unrelated is None else ~self.unrelated

    @property
    def values(self) -> np.ndarray:
        """The k leading eigenvalues."""
        return self.solution.values[: self.options.n_components]

    @property
    def significant(self) -> np.ndarray:
        """A mask of the components that pass the Tracy–Widom test against the noise edge."""
        return self.tested_values > self.solution.noise.threshold

    @property
    def above_noise(self) -> np.ndarray:
        """A mask of all components up to the last significant one.

        It differs from `significant` where an earlier component fails the test once large families are allowed for.
        """
        return np.logical_or.accumulate(self.significant[::-1])[::-1]

    @property
    def genome_wide(self) -> np.ndarray:
        """A mask of the significant components on which two halves of the genome agree, as they do on ancestry.

        They agree if the `genome_wide_share` is at least `MIN_GENOME_WIDE_SHARE`. Without loadings the halves cannot be
        compared, and every significant component counts.
        """
        if self.genome_wide_share is None:
            return self.significant
        return self.significant & (self.genome_wide_share >= MIN_GENOME_WIDE_SHARE)

    @cached_property
    def batches(self) -> list[Batch]:
        """The components that separate call sets which were merged with absent variants filled in as 0/0.

        The test looks for alleles that one end of a component lacks entirely. The carriers of one orientation of an
        inversion lack alleles too, so only genome-wide components are tested. It needs genotype calls.
        """
        selection = self.selection
        if not isinstance(selection, SelectedCalls):
            return []
        return find_batches(selection.session.runner, selection.matrix.calls, self.scores, self.genome_wide)

    @cached_property
    def artefacts(self) -> list[Artefact]:
        """The components above the noise that rest on a few scattered variants. The test needs genotype calls."""
        if self.loadings is None or not isinstance(self.selection, SelectedCalls):
            return []
        order = self.loadings.variants.genome_order()
        return find_artefacts(self.loadings.values[order], self.loadings.mean[order], self.scores_above_noise)

    @property
    def scores_above_noise(self) -> np.ndarray:
        """The scores on the components above the noise. One outlying sample gives such a component by itself."""
        return self.scores[:, np.flatnonzero(self.above_noise)]

    @cached_property
    def outlier_scores(self) -> np.ndarray:
        """Each sample's local outlier factor among those components."""
        session = self.selection.session
        with session.monitor.stage("checks"):
            return outlier_scores(self.scores_above_noise, self.family, session.runner.threads)
