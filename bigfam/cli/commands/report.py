"""`bigfam report`."""

import click

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.options import FIGURE_FORMATS, Grouping, Resources


def report(model: str, out: str | None, labels: str | None, figures: str | None) -> None:
    """Make a model's report again."""
    from bigfam.cli.run import running, written_lines
    from bigfam.io.stores.model import prefix_of, read_model
    from bigfam.workflow.report import make_report

    fitted = read_model(model)
    prefix = out or prefix_of(model)
    with running(prefix, Resources(), reads=[model, labels], log=False) as run:
        paths = make_report(fitted, prefix, Grouping(labels), figures, run.session.monitor, None, prefix_of(model))
        run.summary += written_lines(paths)


command = Command(
    report,
    [
        flags.model,
        Flag("--out", metavar="PREFIX", help="Where to write.  [default: the model's prefix]"),
        Flag("--figures", type=click.Choice(FIGURE_FORMATS), help="Also save each figure."),
        flags.labels,
    ],
)
