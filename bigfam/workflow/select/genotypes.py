"""The selections that have X, the variants × fitted samples matrix of standardised genotypes.

X is never formed whole: the package `engine` standardises the input's values a block of variants at a time. The
*fitted* samples are those that pass --mind, and the *kept* samples are all that --keep and --remove leave (see
selection.py). With p variants, the Gram matrix is G = XᵀX/p. It is either *stored* in memory (if `exact`, for the
exact solver), or *streamed*: each product with it then reads all of X.

A *refit* repeats the PCA without what drove a component but is not ancestry (`Exclusions`): regions of long-range LD,
variants with wrong calls, as in one batch of samples, or the local ancestry of admixed samples. The last is
estimated from `source_loadings`, the loadings of the components that separate the source populations.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.gram import Gram, Products, StoredGram, StreamedGram
from bigfam.engine.matrix.local_ancestry import LocalAncestry
from bigfam.engine.matrix.standardised import Matrix, PackedMatrix
from bigfam.engine.reading.reader import Reading
from bigfam.options import Filters
from bigfam.qc.components.pilot import Exclusions
from bigfam.qc.components.spread import first_half
from bigfam.workflow.select.selection import Loadings, Selection

# The reason that the summary gives for variants that a refit has dropped.
IN_REGIONS = "in regions of long-range LD"


@dataclass(frozen=True)
class SelectedValues(Selection):
    """A selection whose X comes from genotype calls or from real values, such as the output of `bigfam whiten`."""

    reading: Reading  # all that was read: the kept samples, before filters on allele frequency and missingness
    rows: np.ndarray  # the position of each variant of X in `reading`; `reading.rows` maps that to the input
    matrix: Matrix  # X
    local_ancestry: LocalAncestry | None  # set by a refit; it is regressed out of X in every product
    # The variants that were dropped for wrong calls: the reason, by position in `reading`.
    faulty: dict[int, str] = field(default_factory=dict, kw_only=True)

    @cached_property
    def variants(self) -> Variants:
        """The IDs, positions and alleles of the variants of X."""
        return self.reading.cohort.variants.take(self.rows)

    def _streamed_gram(self, seed: int = 0) -> StreamedGram:
        def draw_samples(size: int) -> np.ndarray:
            """Return the samples from which the median covariance between samples is estimated."""
            # Drawing from the samples sorted by ID makes the result independent of their order in the file.
            return np.sort(np.random.default_rng(seed).permutation(self.fitted_samples.sorted_order)[:size])

        runner, first = self.session.runner, first_half(self.variants)
        return StreamedGram(
            runner,
            self.plan,
            self.matrix,
            draw_samples,
            local_ancestry=self.local_ancestry,
            first_half=first,
            cache_bytes=runner.cache_bytes,  # for each thread, to keep genotype calls between products
        )

    @cached_property
    def _stored_gram(self) -> StoredGram:
        with self.session.monitor.stage("covariance"):
            return self._streamed_gram().store()

    @property
    def holds_gram(self) -> bool:
        return "_stored_gram" in vars(self)

    def gram(self, seed: int = 0) -> Gram:
        return self._stored_gram if self.exact else self._streamed_gram(seed)

    def products(self, gram: Gram, columns: np.ndarray) -> Products:
        """Return G·columns, X·columns/p, and the contrast of G·columns between two halves of the genome.

        The contrast is (F − w·G·columns)/√(w(1 − w)), where the first half has a share w of the variants and
        contributes F to G·columns.
        """
        return (gram if isinstance(gram, StreamedGram) else self._streamed_gram()).times_by_halves(columns)

    def loadings_with_variants(self, values: np.ndarray) -> Loadings:
        """Attach the variants of X, with their means and scales, to a (variants, components) array of loadings."""
        return Loadings(self.variants, self.reading.rows[self.rows], self.matrix.mean, self.matrix.weight, values)

    def without(self, exclusions: Exclusions) -> Self:
        """Return the selection for a refit: without the excluded variants, and with local ancestry regressed out."""
        self.release_gram()
        source_loadings = exclusions.source_loadings
        if self.local_ancestry:
            source_loadings = np.hstack([self.local_ancestry.loadings, source_loadings])
        # Local ancestry is estimated in windows of neighbouring variants, so it needs them in genome order.
        keep = self.variants.genome_order() if source_loadings.size else np.arange(len(self.rows))
        for region in exclusions.regions:
            keep = keep[~np.isin(keep, region.rows)]
        dropped = dict(self.record["dropped"])  # for the run's summary: the number of variants by reason
        if exclusions.regions:
            dropped[IN_REGIONS] = dropped.get(IN_REGIONS, 0) + len(self.rows) - len(keep)
        faulty = self.faulty
        for reason, rows in exclusions.faulty_rows.items():
            is_faulty = np.isin(self.rows[keep], rows)
            dropped[reason], keep = dropped.get(reason, 0) + int(is_faulty.sum()), keep[~is_faulty]
            faulty = dict.fromkeys(rows.tolist(), reason) | faulty
        return replace(
            self,
            record=self.record | {"n_variants": len(keep), "dropped": dropped},
            faulty=faulty,
            rows=self.rows[keep],
            matrix=self.matrix.variants(keep),
            local_ancestry=LocalAncestry.of(source_loadings[keep]) if source_loadings.size else None,
        )


@dataclass(frozen=True)
class SelectedCalls(SelectedValues):
    """A selection whose X comes from hard genotype calls.

    It also has the variants that pass the filters but were pruned for LD, because kinship is more precise with them.
    """

    matrix: PackedMatrix  # X, as calls at 2 bits each with the mean and scale of each variant
    unpruned: PackedMatrix  # X before LD pruning
    unpruned_rows: np.ndarray  # the position of each of its variants in `reading`
    filters: Filters

    @property
    def unpruned_variants(self) -> Variants:
        """The IDs, positions and alleles of the variants of `unpruned`."""
        return self.reading.cohort.variants.take(self.unpruned_rows)

    def unpruned_loadings(self, scores: np.ndarray) -> np.ndarray:
        """Return the loadings, up to a factor, that the variants of `unpruned` have on (samples, components) scores."""
        unpruned = replace(self, rows=self.unpruned_rows, matrix=self.unpruned, local_ancestry=None)
        return unpruned._streamed_gram().times_by_halves(scores).loadings

    def calls_of_kept(self, rows: np.ndarray, samples: np.ndarray) -> Calls:
        """Return the calls at some `rows` of the reading for some kept `samples`, which need not be fitted ones."""
        # "counting" names the purpose in the error that `packed` raises for an input without calls.
        return Calls.of(self.reading.cohort.packed("counting"), rows, samples)
