"""`bigfam convert`."""

from bigfam.cli import flags
from bigfam.cli.command import Command
from bigfam.options import Filters, Resources


def convert(inputs: tuple[str, ...], out: str, filters: Filters, resources: Resources) -> None:
    """Pack any input into a Zarr store that is read in place."""
    from bigfam.cli.run import running
    from bigfam.report import wording
    from bigfam.workflow.jobs.convert import ConvertJob

    job = ConvertJob(prefix=out.rstrip("/"), genotypes=inputs, filters=filters)
    with running(job, resources) as run:
        result = job.run(run.session, run.outputs)
        run.summary += [
            ("Samples", f"{len(result.cohort.samples):,}"),
            ("Variants", f"{len(result.cohort.variants):,}"),
            *wording.dropped_lines(result.dropped),
            *wording.note_lines(result.cohort.notes),
        ]


command = Command(
    convert,
    [
        flags.inputs,
        flags.out("STORE", "The Zarr store to write: a path, or a URL such as s3://bucket/c.zarr."),
        *flags.stored_filters,
        *flags.resources,
    ],
)
