"""The store (a Zarr group) that `bigfam covariance` writes, as the input of a run.

The store has the samples' covariance matrix M and, unless it was saved with --no-kinship, the pairs by KING-robust. It
has no genotypes, so the filters cannot change and a fit has no loadings.

A `Source` is an opened input, and a `Selection` its samples and variants after filtering (see selection.py). M covers
the *fitted* samples, those that passed --mind. X is their (variants, samples) matrix of standardised genotypes, and M
is the covariance of its columns, each centred on its mean over the variants.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigfam.data.arrays import pairs_from, samples_from
from bigfam.data.cohort import Samples
from bigfam.data.model import CovarianceLabels
from bigfam.engine.execution.plan import MemoryPlan, limit_threads
from bigfam.engine.matrix.gram import StoredGram
from bigfam.engine.reading.inputs import Input, saved_kind
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.stores import covariance as store
from bigfam.kernels.layout import BLOCK
from bigfam.options import Filters, Fitting
from bigfam.relatives.kinship.king import Kinship
from bigfam.workflow.select.cohort import open_cohort
from bigfam.workflow.select.selection import MemoryCheck, Selection, Source


def check_covariance_memory(plan: MemoryPlan) -> bool:
    """Raise an error unless a samples × samples matrix fits in --memory. Return True, for "store the Gram matrix"."""
    plan.require(plan.stored_gram_bytes(1), "The covariance")  # 1 is the number of such matrices
    return True


@dataclass(frozen=True)
class SavedSelection(Selection):
    """The samples and variants that a covariance was computed from."""

    labels: CovarianceLabels  # all that the store holds besides M: sample IDs, pairs and the summary of its run
    stored_gram: StoredGram  # the Gram matrix, computed from M

    @property
    def holds_gram(self) -> bool:
        return True

    def gram(self, seed: int = 0) -> StoredGram:
        return self.stored_gram

    def saved_kinship(self, threshold: float) -> Kinship:
        """Return the stored pairs with a KING-robust kinship of at least `threshold`, not below the store's own."""
        labels = self.labels
        saved_threshold, has_pairs = labels.summary["options"]["min_kinship"], "king" in labels.summary["relatives"]
        if not has_pairs or threshold < saved_threshold:
            content = f"only pairs above {saved_threshold:g}" if has_pairs else "no kinship"
            raise BigfamError(
                f"{self.origin} holds {content}, and KING needs the genotypes. Pass --relatives with a file, "
                "correlation, pedigree or fid, or save the covariance again."
            )
        pairs = pairs_from(labels.arrays)
        # PC-AiR's counts of pairs with kinship below minus the threshold hold only for the threshold they were made at.
        has_counts = threshold == saved_threshold and "fitted_divergent" in labels
        # The store's kinship is KING-robust. `as_king` records that as each pair's estimator.
        return Kinship(
            replace(pairs, king=pairs.kinship).as_king().above(threshold),
            labels["fitted_divergent"] if has_counts else None,
        )


@dataclass(frozen=True)
class OpenCovariance(Source):
    """A covariance store of which everything but the matrix has been read."""

    session: Session
    kept: np.ndarray  # the positions of all the store's samples, since none can be removed
    location: str  # the path or URL of the store
    labels: CovarianceLabels  # as in `SavedSelection`

    @property
    def origin(self) -> str:
        return self.location

    @cached_property
    def input_samples(self) -> Samples:
        # With --fam, the family IDs and parents come from that file.
        return self.session.reader.with_pedigree(samples_from(self.labels.arrays), self.location)

    def with_required_solver(self, fitting: Fitting) -> Fitting:
        if fitting.solver == "randomized":
            raise BigfamError(
                f"{self.location} is a saved covariance, which only the exact solver reads. Leave out --solver."
            )
        return replace(fitting, solver="exact")

    def select(self, check_memory: MemoryCheck) -> SavedSelection:
        """Read M, and convert it in place to the Gram matrix XᵀX/p = M·(p − 1)/p + mmᵀ.

        p is the number of variants, and m holds each sample's mean standardised genotype.
        """
        labels, p = self.labels, self.labels.summary["n_variants"]
        plan = MemoryPlan(self.session.runner, len(labels["fitted_sample"]), 1)  # 1 variant, as no genotypes are read
        check_covariance_memory(plan)
        limit_threads(self.session.runner, plan, check_memory)
        with self.session.monitor.stage("reading"):
            matrix, means = store.read_matrix(self.location), labels["fitted_mean"]
            for first in range(0, len(matrix), BLOCK):
                rows = matrix[first : first + BLOCK]
                rows *= (p - 1) / p
                rows += np.outer(means[first : first + BLOCK], means)
        return SavedSelection(
            session=self.session,
            plan=plan,
            input_samples=self.input_samples,
            kept=self.kept,
            fitted=labels["fitted_sample"],
            call_rate=labels["sample_call_rate"],
            exact=True,
            record=labels.summary | {"input": self.location},  # for this run's summary
            labels=labels,
            stored_gram=StoredGram(matrix, means, p),
        )


def open_source(session: Session, inputs: Input, filters: Filters, for_kinship_only: bool = False) -> Source:
    """Open genotypes or a saved covariance, whichever `inputs` is.

    For a covariance, a filter that the user sets must have the value that the store was made with.
    """
    kind, location = saved_kind(inputs)
    if kind != "covariance":
        return open_cohort(session, inputs, filters, for_kinship_only)
    labels = store.read_labels(location)
    saved_options = labels.summary["options"]
    for name, value in filters.record().items():
        if name in filters.explicit_names and value != saved_options.get(name):
            raise BigfamError(
                f"{location} was saved with {name} = {saved_options.get(name)}, which cannot change without the "
                "genotypes. Leave the filter out, or run on the cohort."
            )
    return OpenCovariance(session, np.arange(len(labels["sample_id"])), location, labels)
