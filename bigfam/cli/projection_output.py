"""The output files and the printed summary of `bigfam project`, which scores new samples on a saved model.

A model is the result of `bigfam pca`, and a fitted sample is one from which its components were computed. The scores of
other samples shrink towards zero, and are corrected for that unless --no-correction is given.

With --labels, which puts the model's samples in groups such as populations, new samples are assigned to those groups
by their scores.

`match.new_rows` has an entry for each of the model's variants that was found in the new genotypes, and `match.counts`
counts the model's variants by the outcome of that search. `cohort.notes` counts the calls that were changed on reading.
`result.finisher` is the object that corrects the scores and assigns the groups.

`Outputs.staging_path` takes the suffix of an output file, such as `COVAR` (.covar) or `PAGE` (.html), and gives its
temporary path. The file is renamed when the command succeeds.
"""

import numpy as np

from bigfam.io.outputs import Outputs
from bigfam.io.results.groups import write_groups
from bigfam.io.results.scores import COVAR, EIGENVEC, SAMPLES, write_call_rates, write_scores
from bigfam.report import wording
from bigfam.report.similarity import group_lines
from bigfam.utils.progress import Monitor
from bigfam.utils.words import verb
from bigfam.workflow.jobs.base import PAGE
from bigfam.workflow.jobs.project import ProjectJob, ProjectResult


def write_projection(job: ProjectJob, result: ProjectResult, outputs: Outputs, monitor: Monitor) -> None:
    """Write the scores and call rates, the groups if labels were given, and the report if it was asked for."""
    cohort, match, final_scores = result.matched_cohort.cohort, result.matched_cohort.match, result.final_scores
    assert final_scores  # only the Python function leaves the scores to be computed later
    with monitor.stage("writing"):
        write_scores(outputs.staging_path(EIGENVEC), outputs.staging_path(COVAR), cohort.samples, final_scores.scores)
        write_call_rates(outputs.staging_path(SAMPLES), cohort.samples, final_scores.call_rate)
        if final_scores.groups:
            write_groups(outputs.staging_path, cohort.samples, final_scores.groups)
    if job.report:
        from bigfam.report.projection import ProjectedSamples, write_projection_page

        projected_samples = ProjectedSamples(
            origin=cohort.origin,
            samples=cohort.samples,
            scores=final_scores.scores,
            call_rate=final_scores.call_rate,
            corrected=job.correction,
            matched_by=match.matched_by,
            n_matched=len(match.new_rows),
            build=result.matched_cohort.build,
            counts=match.counts,
            groups=final_scores.groups,
            warnings=[warning.message for warning in monitor.warnings],
        )
        with monitor.stage("report"):
            write_projection_page(outputs.staging_path(PAGE), result.model, result.labels, projected_samples)


def projection_lines(job: ProjectJob, result: ProjectResult) -> wording.Lines:
    """Return the summary as (title, text) pairs: samples scored, variants matched, shrinkage and groups."""
    model, match, final_scores = result.model, result.matched_cohort.match, result.final_scores
    assert final_scores  # only the Python function leaves the scores to be computed later
    n_unscored, n_fitted = int(np.isnan(final_scores.scores[:, 0]).sum()), int(final_scores.was_fitted.sum())
    samples = f"{len(final_scores.scores) - n_unscored:,} scored"
    if n_unscored:
        samples += f", {n_unscored:,} with too few calls (NA)"
    # A new sample can have the ID of a fitted sample but different scores, and then is not that sample.
    n_same_id_only = int(np.count_nonzero(~final_scores.was_fitted[result.finisher.shared_ids.sample_indexes]))
    counts_with_fitted_id = {
        verb(n_fitted, "was in the fit, and is", "were in the fit, and are") + " not corrected": n_fitted,
        verb(n_same_id_only, "only shares", "only share") + " an ID with one that was": n_same_id_only,
    }
    how_matched = f"matched by {match.matched_by}" + (f" on {build}" if (build := result.matched_cohort.build) else "")
    return [
        ("Samples", samples),
        *wording.dropped_lines({description: count for description, count in counts_with_fitted_id.items() if count}),
        ("Variants", f"{len(match.new_rows):,} of the model's {model.summary.n_variants:,}, {how_matched}"),
        ("", wording.format_counts(match.counts)),
        *wording.changed_call_lines(result.matched_cohort.cohort.notes),
        ("Shrinkage", wording.shrinkage_text(model) if job.correction else "not corrected"),
        *group_lines(final_scores.groups, result.matched_cohort.cohort.samples),
    ]
