"""`bigfam kinship`."""

from bigfam.cli import flags
from bigfam.cli.command import Command
from bigfam.options import Filters, Relatedness, Resources


def kinship(
    inputs: tuple[str, ...], out: str, filters: Filters, relatedness: Relatedness, resources: Resources
) -> None:
    """Find related pairs by KING-robust."""
    from bigfam.cli.run import running
    from bigfam.io.results.pairs import write_kin0
    from bigfam.report import wording
    from bigfam.workflow.kinship import king_relatives

    with running(out, resources, filters, relatedness, reads=inputs) as run:
        path = run.path(".kin0")
        relatives = king_relatives(run.session, inputs, filters, relatedness)
        with run.session.monitor.stage("writing"):
            write_kin0(path, relatives.selection.fitted_samples, relatives.pairs)
        run.summary += wording.study_lines(relatives.summary())


command = Command(kinship, [flags.inputs, flags.out(), *flags.king, *flags.filters, *flags.resources])
