"""`bigfam project`: score new samples on the principal components that `bigfam pca` saved (its model)."""

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.options import Filters, Grouping, Pipeline, Resources


def project(
    model: str,
    inputs: tuple[str, ...],
    out: str,
    correction: bool,
    report: bool,
    grouping: Grouping,
    filters: Filters,
    pipeline: Pipeline,
    resources: Resources,
) -> None:
    """Score new samples on a model from pca, or on 1000g, the built-in human panel.

    --labels gives the groups of the model's samples, and 1000g has its own. Each new sample is assigned to the group
    that it resembles. INPUT may be many VCFs with one sample each.
    """
    from bigfam.cli.projection_output import projection_lines, write_projection
    from bigfam.cli.run import run_command
    from bigfam.workflow.jobs.project import ProjectJob

    job = ProjectJob(
        prefix=out,
        model=model,
        genotypes=inputs,
        filters=filters,
        grouping=grouping,
        correction=correction,
        report=report,
    )
    with run_command(job, resources, [grouping], pipeline) as run:
        result = job.run(run.session)
        write_projection(job, result, run, pipeline)
        run.summary += projection_lines(job, result)


command = Command(
    project,
    [
        flags.model,
        flags.inputs,
        flags.out(),
        Flag(
            "--correction/--no-correction", default=True, help="Correct the shrinkage of projected scores towards zero."
        ),
        Flag("--report/--no-report", default=True, help="Write PREFIX.html."),
        flags.multiqc,
        flags.labels,
        *flags.grouping,
        *flags.sample_lists,
        *flags.resources,
    ],
)
