"""Find the relatives of new samples in an existing cohort and among each other, for `relate --against`.

The method is that of `bigfam.relatives.adjusted`, on a matrix that has the cohort's samples first and the new samples
from index `first_new` on. Three changes keep the cost linear in the size of the cohort:

- Pairs within the cohort are not searched.
- The principal components of ancestry are fitted to unrelated "training samples" from the "pool", a random subsample of
  the cohort and of the new samples.
- PC-Relate's statistics are computed only for the "measured samples": the pool, the new samples, the samples that the
  search found as their possible relatives, and the samples that the pedigree names.

`positions_of(subset, n)` maps each of n sample indexes to its position in the subset, or to −1. `Pairs.renumbered`
applies such a map, and drops the pairs that get a −1. A pair has its larger index first.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from bigfam.data.pairs import Pairs, positions_of
from bigfam.relatives.adjusted import AdjustedKinship, Ancestry, KinshipSearch
from bigfam.relatives.kinship import king
from bigfam.relatives.kinship.ancestry import choose_training_samples, fit_ancestry, in_memory_if_it_fits
from bigfam.relatives.kinship.classify import ClassifiedPairs
from bigfam.relatives.kinship.pcrelate import Frequencies
from bigfam.relatives.search.candidates import Candidates
from bigfam.relatives.search.thinning import thinned

# The pool has up to this many samples of the cohort, and up to as many new samples. Chosen by judgement: an ancestry
# that one sample in 500 has is then represented by 16.
_MAX_POOL_SAMPLES = 8192


def _expand_to_all_samples(
    result: AdjustedKinship, measured_samples: np.ndarray, n_samples: int, first_new: int
) -> AdjustedKinship:
    """Renumber a result for the measured samples so that it covers all samples, and keep only what concerns new ones.

    `measured_samples` are their indexes among all `n_samples`. `result.provisional_scores`, the scores on the
    components of ancestry, cover all samples already.

    `statistics.by_sample(values, default)` expands an array over the measured samples, and gives the default to every
    sample of the cohort. It is applied to `is_outgroup` (too distant from the cohort to be compared), `ancestry_bias`
    (the mean kinship removed from a sample's pairs as due to unmodelled ancestry) and `ancestry_share` (roughly its
    share of the samples of its ancestry). The None in a `Kinship` means that pairs of negative kinship are not counted.
    """
    position_in_measured = positions_of(measured_samples, n_samples)
    classified = result.classified
    has_new_sample = measured_samples[classified.pairs.index[:, 0]] >= first_new
    pairs = classified.pairs.take(has_new_sample).renumbered(measured_samples)
    statistics = replace(result.statistics, measured=measured_samples, n_samples=n_samples, first_new=first_new)

    def measure(index: np.ndarray) -> Pairs:
        assert result.kinship.measure
        return result.kinship.measure(position_in_measured[index]).renumbered(measured_samples)

    return AdjustedKinship(
        classified=ClassifiedPairs(
            pairs=pairs,
            relationships=classified.relationships[has_new_sample],
            is_outgroup=statistics.by_sample(classified.is_outgroup, False),
            ancestry_bias=statistics.by_sample(classified.ancestry_bias, 0),
            warnings=classified.warnings,
        ),
        kinship=king.Kinship(pairs, None, measure),
        king=king.Kinship(result.king.pairs.renumbered(measured_samples).involving(first_new), None),
        statistics=statistics,
        ancestry_share=statistics.by_sample(result.ancestry_share, 0),
        provisional_scores=result.provisional_scores,
        search=result.search,
    )


@dataclass(frozen=True)
class NewSampleKinshipSearch(KinshipSearch):
    """A search for the pairs that have a new sample.

    `pedigree_samples` are the indexes of the samples that the pedigree names. They are always measured, so that the
    check of the pedigree can ask for their kinship afterwards.
    """

    pedigree_samples: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @cached_property
    def _pool(self) -> np.ndarray:
        """The sorted indexes of the pool's samples. The draw starts from the order of the IDs, not of the files."""
        shuffled = np.random.default_rng(0).permutation(self.samples.sorted_order)
        is_new = shuffled >= self.first_new
        return np.sort(np.concatenate([shuffled[~is_new][:_MAX_POOL_SAMPLES], shuffled[is_new][:_MAX_POOL_SAMPLES]]))

    def _fit_ancestry(self, candidates: Candidates) -> Ancestry:
        """Choose the training samples from the pool, and fit the components and the allele frequencies to them.

        The training samples must be unrelated, and the search has not compared the cohort's samples with each other.
        So those that are in the pool are compared here, by KING-robust.
        """
        runner, plan, pool, n_samples = self.runner, self.plan, self._pool, len(self.samples)
        threshold = self._training_threshold  # from this kinship on, two samples cannot both be training samples
        # `thinned` takes an evenly spaced subset of the variants.
        pool_matrix = in_memory_if_it_fits(runner, plan, thinned(self.matrix).samples(pool))
        cohort_matrix = pool_matrix.samples(pool < self.first_new)
        # Both tables of pairs are numbered by position in the pool.
        cohort_pairs = king.find_kinship(runner, plan, cohort_matrix, threshold, exhaustive=False).pairs
        new_pairs = candidates.by_king.pairs.above(threshold).renumbered(positions_of(pool, n_samples))
        related_pairs = Pairs.join([cohort_pairs, new_pairs])

        training = np.zeros(n_samples, dtype=bool)
        training[pool] = choose_training_samples(
            runner,
            plan,
            pool_matrix,
            self._thinned_variants,
            self.samples.take(pool),
            self._sample_moments[:, pool],
            related_pairs,
        )
        # Hubs pass the search for shared segments with so many samples that their relatives are not known yet.
        training[candidates.hubs] = False
        del pool_matrix, cohort_matrix  # free the memory for the fit
        components = fit_ancestry(runner, plan, self.pruned, self.pruned_variants, self.samples, training)
        frequencies = Frequencies.fit(runner, self.matrix, components.ancestry_scores, training)
        return Ancestry(components, frequencies, cohort_pairs.renumbered(pool))

    def _measure_and_classify(self, ancestry: Ancestry, index: np.ndarray) -> AdjustedKinship:
        """Measure and classify the (pairs, 2) sample indexes `index`, reading only the measured samples' calls."""
        n_samples = len(self.samples)
        index = np.concatenate([index, ancestry.extra_pairs.index])
        new_samples = np.arange(self.first_new, n_samples)
        measured_samples = np.unique(np.concatenate([self._pool, index.ravel(), self.pedigree_samples, new_samples]))
        measured_ancestry = ancestry.samples(measured_samples)
        result = super()._measure_and_classify(measured_ancestry, positions_of(measured_samples, n_samples)[index])
        return _expand_to_all_samples(result, measured_samples, n_samples, self.first_new)

    def run(self) -> AdjustedKinship:
        """Find the related pairs that have a new sample."""
        if not king.is_small(self.matrix):
            return super().run()
        # A small cohort is searched in full. That takes about a second, and gives exactly the results of `relate` on
        # the merged data.
        arguments = {each.name: getattr(self, each.name) for each in fields(KinshipSearch) if each.name != "first_new"}
        n_samples = len(self.samples)
        return _expand_to_all_samples(KinshipSearch(**arguments).run(), np.arange(n_samples), n_samples, self.first_new)
