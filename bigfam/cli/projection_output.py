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

from bigfam.cli.run import Run
from bigfam.io.results.groups import write_groups
from bigfam.io.results.scores import (
    COVAR,
    EIGENVEC,
    RECOMMENDED_COVAR,
    SAMPLES,
    write_call_rates,
    write_recommended,
    write_scores,
)
from bigfam.options import Pipeline
from bigfam.report import multiqc, wording
from bigfam.report.projected_samples import ProjectedSamples, projection_points
from bigfam.report.run_summary import projection_outcome
from bigfam.report.similarity import group_lines
from bigfam.utils.words import verb
from bigfam.workflow.jobs.base import PAGE
from bigfam.workflow.jobs.project import ProjectJob, ProjectResult


def write_projection(job: ProjectJob, result: ProjectResult, run: Run, pipeline: Pipeline) -> None:
    """Write the scores and call rates, the groups if labels were given, and the reports that were asked for."""
    cohort, match, final_scores = result.matched_cohort.cohort, result.matched_cohort.match, result.final_scores
    assert final_scores  # only the Python function leaves the scores to be computed later
    model, scores, path_of, monitor = result.model, final_scores.scores, run.outputs.staging_path, run.session.monitor
    with monitor.stage("writing"):
        write_scores(path_of(EIGENVEC), path_of(COVAR), cohort.samples, scores)
        if model.recommended:
            write_recommended(path_of(RECOMMENDED_COVAR), cohort.samples, scores, model.recommended)
        write_call_rates(path_of(SAMPLES), cohort.samples, final_scores.call_rate)
        if final_scores.groups:
            write_groups(path_of, cohort.samples, final_scores.groups)
    projected = ProjectedSamples(
        origin=cohort.origin,
        samples=cohort.samples,
        scores=scores,
        call_rate=final_scores.call_rate,
        corrected=job.correction,
        matched_by=match.matched_by,
        n_matched=len(match.new_rows),
        build=result.matched_cohort.build,
        counts=match.counts,
        groups=final_scores.groups,
        warnings=list(monitor.warnings),
    )
    run.outcome = projection_outcome(model, projected)
    if job.report:
        from bigfam.report.projection import write_projection_page  # Jinja is slow to import

        with monitor.stage("report"):
            write_projection_page(path_of(PAGE), model, result.labels, projected)
    if pipeline.multiqc:
        run.write_sections(
            multiqc.projection_sections(model, projection_points(model, result.labels, projected), scores)
        )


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
