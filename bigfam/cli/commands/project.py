"""`bigfam project`."""

from pathlib import Path

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.errors import BigfamError
from bigfam.options import Filters, Grouping, Resources


def project(
    model: str,
    inputs: tuple[str, ...],
    out: str,
    correction: bool,
    absent_is_reference: bool,
    report: bool,
    grouping: Grouping,
    filters: Filters,
    resources: Resources,
) -> None:
    """Score new samples on a model from pca.

    --labels are those of the model's samples, and give each new sample the group that it resembles.
    """
    import numpy as np

    from bigfam.cli.run import running
    from bigfam.engine.scoring import score_all
    from bigfam.io.results.groups import GROUPS, MIXTURE, write_groups
    from bigfam.io.results.scores import write_call_rates, write_scores
    from bigfam.io.stores.model import SUFFIX, read_model
    from bigfam.report import wording
    from bigfam.report.similarity import group_lines
    from bigfam.workflow.project import prepare_projection, reference_for

    if Path(out + SUFFIX).exists():
        raise BigfamError(f"{out} is the prefix of a fit, whose scores would be lost. Choose another --out.")
    with running(out, resources, grouping, reads=[model, *inputs, *filters.files]) as run:
        monitor, fitted = run.session.monitor, read_model(model, for_scoring=True)
        run.check_free(*[GROUPS] * bool(grouping.labels), *[MIXTURE] * grouping.mixture)
        labels, reference = reference_for(fitted, grouping, monitor)
        job = prepare_projection(run.session, fitted, inputs, correction, filters, absent_is_reference)
        with monitor.stage("scoring"):
            plain, call_rate = score_all(run.session.runner, job.plan, job.scorer)
            scores, known = job.namesakes.corrected(job.factors, 0, plain, call_rate)
            groups = reference.assign_new(plain, call_rate, known) if reference else None
        with monitor.stage("writing"):
            write_scores(run.path(".eigenvec"), run.path(".covar"), job.cohort.samples, scores)
            write_call_rates(run.path(".samples.tsv"), job.cohort.samples, call_rate)
            if groups:
                write_groups(run.path, job.cohort.samples, groups)
        if report:
            from bigfam.report.projection import Placed, write_projection_page

            with monitor.stage("report"):
                matching = (job.match.by, len(job.match.own), job.match.counts)
                own = (job.cohort.origin, job.cohort.samples, scores, call_rate, correction)
                write_projection_page(
                    run.path(".html"), fitted, labels, Placed(*own, *matching, groups, monitor.warnings)
                )
        unscored, matched = int(np.isnan(scores[:, 0]).sum()), len(job.match.own)
        too_few = f", {unscored:,} with too few calls (NA)" * bool(unscored)
        namesakes = len(job.namesakes.places) - (n_known := int(known.sum()))
        sorts = {"were in the fit, and are not corrected": n_known, "only share an ID with one that was": namesakes}
        run.summary += [
            ("Samples", f"{len(scores) - unscored:,} scored{too_few}"),
            *wording.dropped_lines({sort: count for sort, count in sorts.items() if count}),
            ("Variants", f"{matched:,} of the model's {fitted.summary['n_variants']:,}, matched by {job.match.by}"),
            ("", wording.counted(job.match.counts)),
            *wording.note_lines(job.cohort.notes),
            ("Shrinkage", wording.shrinkage(fitted) if correction else "not corrected"),
            *group_lines(groups),
        ]
        run.note_earlier(".html", GROUPS, MIXTURE)


command = Command(
    project,
    [
        flags.model,
        flags.inputs,
        flags.out(),
        Flag("--correction/--no-correction", default=True, help="Undo shrinkage towards zero."),
        Flag("--absent-is-reference", is_flag=True, help="For a VCF that lists only the non-reference calls."),
        Flag("--report/--no-report", default=True, help="Write PREFIX.html."),
        flags.labels,
        *flags.grouping,
        *flags.sample_lists,
        *flags.resources,
    ],
)
