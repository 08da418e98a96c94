"""`bigfam whiten`."""

import click

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.options import DEFAULT_WHITENING, WHITENING_METHODS, Filters, Relatedness, Resources


def whiten(
    inputs: tuple[str, ...], out: str, method: str, filters: Filters, relatedness: Relatedness, resources: Resources
) -> None:
    """Write genotypes in which family members are orthogonal."""
    from bigfam.cli.run import running
    from bigfam.report import wording
    from bigfam.workflow import whiten as job
    from bigfam.workflow.genotypes import open_cohort

    with running(out.rstrip("/"), resources, filters, relatedness, reads=inputs) as run:
        path = run.path("", "whitened")
        relatives, error = job.whiten(open_cohort(run.session, inputs, filters), relatedness, method, path)
        run.summary += wording.study_lines(relatives.summary()) + wording.error_lines(error)


command = Command(
    whiten,
    [
        flags.inputs,
        flags.out("STORE", "The Zarr store to write."),
        Flag("--method", type=click.Choice(WHITENING_METHODS), default=DEFAULT_WHITENING, help="How to whiten."),
        *flags.relatives,
        *flags.filters,
        *flags.resources,
    ],
)
