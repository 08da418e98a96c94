"""A saved covariance as a source, and the job of `bigfam covariance`, which saves one."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bigfam.arrays import pair_arrays, pairs_from, sample_arrays, samples_from
from bigfam.cohort import Samples
from bigfam.engine.gram import StoredGram
from bigfam.engine.plan import Plan
from bigfam.engine.reader import Input, saved_kind
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.stores import covariance as store
from bigfam.kernels.layout import BLOCK
from bigfam.model import Model
from bigfam.options import Filters, Fitting, Relatedness
from bigfam.relatives.king import Kinship
from bigfam.workflow.genotypes import open_cohort
from bigfam.workflow.relatives import Relatives, select_with_relatives
from bigfam.workflow.selection import Budget, Selection, Source


def _budget(plan: Plan) -> bool:
    plan.require(plan.stored(1), "The covariance")
    return True


def save_covariance(
    session: Session, inputs: Input, filters: Filters, relatedness: Relatedness, with_kinship: bool, path: Path
) -> Relatives:
    relatedness = relatedness.only("king" if with_kinship else "none")
    selection, relatives = select_with_relatives(open_cohort(session, inputs, filters), relatedness, _budget)
    gram = selection.gram()
    assert isinstance(gram, StoredGram)
    arrays = sample_arrays(selection.samples) | pair_arrays(relatives.pairs)
    arrays["sample_call_rate"] = (("samples",), selection.call_rate)
    arrays["fitted_sample"], arrays["fitted_mean"] = (("fitted",), selection.fitted), (("fitted",), gram.means)
    if relatives.divergent is not None:
        arrays["fitted_divergent"] = (("fitted",), relatives.divergent)
    with session.monitor.stage("writing"):
        store.write_covariance(path, Model(arrays, relatives.record), len(selection.fitted), gram.covariance)
    return relatives


@dataclass(frozen=True)
class SavedSelection(Selection):
    """The selection that a covariance was saved with. `labels` is all that its store holds besides M."""

    labels: Model
    stored: StoredGram

    @property
    def holds_gram(self) -> bool:
        return True

    def gram(self, seed: int = 0) -> StoredGram:
        return self.stored

    def kinship(self, options: Relatedness) -> Kinship:
        labels, threshold = self.labels, options.min_kinship
        saved, has_pairs = labels.summary["options"]["min_kinship"], "king" in labels.summary["relatives"]
        if not has_pairs or threshold < saved:
            held = f"only pairs above {saved:g}" if has_pairs else "no kinship"
            raise BigfamError(
                f"{self.origin} holds {held}, and KING needs the genotypes. Pass --relatives with a file, "
                "correlation, pedigree or fid, or save the covariance again."
            )
        pairs, counted = pairs_from(labels.arrays), threshold == saved and "fitted_divergent" in labels
        return Kinship(
            replace(pairs, king=pairs.kinship).above(threshold), labels["fitted_divergent"] if counted else None
        )


@dataclass(frozen=True)
class OpenCovariance(Source):
    session: Session
    location: str
    labels: Model

    @property
    def origin(self) -> str:
        return self.location

    @cached_property
    def everyone(self) -> Samples:
        return self.session.reader.named(samples_from(self.labels.arrays), self.location)

    def solvable(self, fitting: Fitting) -> Fitting:
        if fitting.solver == "randomized":
            raise BigfamError(
                f"{self.location} is a saved covariance, which only the exact solver reads. Leave out --solver."
            )
        return replace(fitting, solver="exact")

    def select(self, budget: Budget) -> SavedSelection:
        labels, p = self.labels, self.labels.summary["n_variants"]
        plan = Plan(self.session.runner, len(labels["fitted_sample"]), 1)
        _budget(plan)
        budget(plan)
        with self.session.monitor.stage("reading"):
            values, means = store.read_matrix(self.location), labels["fitted_mean"]
            for first in range(0, len(values), BLOCK):  # from M back to K/p
                strip = values[first : first + BLOCK]
                strip *= (p - 1) / p
                strip += np.outer(means[first : first + BLOCK], means)
        samples = (self.everyone, np.arange(len(self.everyone)), labels["fitted_sample"], labels["sample_call_rate"])
        record = labels.summary | {"input": self.location}
        return SavedSelection(self.session, plan, *samples, True, record, labels, StoredGram(values, means, p))


def open_source(session: Session, inputs: Input, filters: Filters) -> Source:
    """Open a cohort or a saved covariance."""
    kind, location = saved_kind(inputs)
    if kind != "covariance":
        return open_cohort(session, inputs, filters)
    labels = store.read_labels(location)
    saved = labels.summary["options"]
    for name, value in filters.record().items():
        if name in filters.stated and value != saved.get(name):
            raise BigfamError(
                f"{location} was saved with {name} = {saved.get(name)}, which cannot change without the "
                "genotypes. Leave the filter out, or run on the cohort."
            )
    return OpenCovariance(session, location, labels)
