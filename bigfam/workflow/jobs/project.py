"""The job of `bigfam project` and `bigfam.project`: score new samples on the components of a stored model.

A *model* is the result of `bigfam pca`, and its *store* is the Zarr group that holds it. *Plain scores* are those
before the correction for *shrinkage*: the scores of samples that were not in the fit lie too near to zero.
The model's `component_shrinkage` is the factor by which they do, and the correction divides by it. A *reference* is the
classifier that assigns samples to the groups of --labels. workflow/project/scoring.py has the stages.
"""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bigfam.data.assignment import Labels
from bigfam.data.model import Model
from bigfam.engine.matrix.scoring import correction_for, score_all
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.outputs import Output
from bigfam.io.results.groups import group_outputs
from bigfam.io.results.scores import COVAR, EIGENVEC, RECOMMENDED_COVAR, SAMPLES
from bigfam.io.stores.model import SUFFIX as MODEL
from bigfam.io.stores.model import model_location
from bigfam.io.tables.group_labels import labels_of_model
from bigfam.options import File, Filters, Grouping
from bigfam.utils.progress import Monitor
from bigfam.workflow.jobs.base import PAGE, CohortJob
from bigfam.workflow.project.scoring import (
    FinalScores,
    MatchedCohort,
    ScoreFinisher,
    find_shared_ids,
    match_to_model,
    model_with_loadings,
    open_new_samples,
)

if TYPE_CHECKING:
    from bigfam.groups.reference import Reference


@dataclass(frozen=True, kw_only=True)
class ProjectResult:
    """The new samples' scores, and what they were computed from."""

    model: Model
    # The group of each of the model's samples, if labels were given or the model has its own.
    labels: Labels | None
    # The new samples' genotypes, matched to the model's variants. Its `plan` is the memory plan for scoring them.
    matched_cohort: MatchedCohort
    # Corrects plain scores for shrinkage, and assigns the samples to the labelled groups.
    # Its `shared_ids` are the new samples that have the ID of a sample of the fit.
    finisher: ScoreFinisher
    # None if the job was deferred. The caller then computes the scores with `matched_cohort.scorer` and `finisher`.
    final_scores: FinalScores | None


@dataclass(frozen=True, kw_only=True)
class ProjectJob(CohortJob):
    """The options of `project`. The inherited `genotypes` are those of the new samples."""

    # A model, or the path, URL or prefix of its store, or the name of a built-in panel.
    model: Model | str
    # Only --keep and --remove apply. The variants are the model's.
    filters: Filters = field(default_factory=Filters)
    # The labels of the model's samples, by which to assign the new samples to groups.
    grouping: Grouping = field(default_factory=Grouping)
    # Whether to correct the scores for shrinkage towards zero.
    correction: bool = True
    # Whether to write the HTML report.
    report: bool = False
    # Whether to leave the scoring pass to the caller. The Python API does so, to return lazy Dask arrays.
    deferred: bool = False

    def outputs(self, prefix: str) -> list[Output]:
        """Return the files of `project`. Refuse the prefix of a `pca` run, whose files have the same names.

        Each constant is what a name adds to the prefix. `SAMPLES` is for the table with a row for each sample.
        """
        if Path(prefix + MODEL).exists():
            raise BigfamError(f"{prefix} is the prefix of a fit, whose scores would be lost. Choose another --out.")
        return [
            Output(EIGENVEC),
            Output(COVAR),
            Output(RECOMMENDED_COVAR),
            Output(SAMPLES),
            *group_outputs(self.grouping.labels is not None or bool(self._model.summary.panel), self.grouping.mixture),
            Output(PAGE, enabled=self.report),
        ]

    def inputs(self) -> list[File]:
        """Return the files that the job reads, including the model's store."""
        return [*super().inputs(), model_location(self.model)] if isinstance(self.model, str) else super().inputs()

    @cached_property
    def _model(self) -> Model:
        return model_with_loadings(self.model)

    def _train_on_labels(self, labels: Labels | None, monitor: Monitor) -> "Reference | None":
        """Return a classifier that is trained on the labels of the model's samples, if there are any."""
        if labels is None:
            return None
        from bigfam.groups.reference import reference_for_new_samples  # SciPy's optimisers are slow to import

        with monitor.stage("groups"):
            return reference_for_new_samples(self._model, labels, self.grouping, monitor)

    def run(self, session: Session) -> ProjectResult:
        """Match the new samples to the model and, unless the job is deferred, score them."""
        model, labels = self._model, labels_of_model(self._model, self.grouping, session.monitor)
        reference = self._train_on_labels(labels, session.monitor)

        matched_cohort = match_to_model(session, model, *open_new_samples(session, model, self.genotypes, self.filters))
        shrinkage = model["component_shrinkage"]
        finisher = ScoreFinisher(
            correction_factors=correction_for(shrinkage) if self.correction else np.ones(len(shrinkage)),
            shared_ids=find_shared_ids(model, matched_cohort.cohort.samples),
            reference=reference,
        )
        final_scores = None
        if not self.deferred:
            with session.monitor.stage("scoring"):
                plain_scores, call_rate = score_all(session.runner, matched_cohort.plan, matched_cohort.scorer)
                final_scores = finisher.finish(plain_scores, call_rate)
        return ProjectResult(
            model=model, labels=labels, matched_cohort=matched_cohort, finisher=finisher, final_scores=final_scores
        )
