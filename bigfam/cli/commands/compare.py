"""`bigfam compare`."""

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.options import JUDGED_COMPONENTS, Filters, Fitting, Relatedness, Resources


def compare(
    inputs: tuple[str, ...],
    out: str | None,
    labels: str | None,
    fitting: Fitting,
    filters: Filters,
    relatedness: Relatedness,
    resources: Resources,
) -> None:
    """Run every method, and say which suits the cohort."""
    import numpy as np

    from bigfam.cli.run import running
    from bigfam.io.results.columns import write_table
    from bigfam.report import wording
    from bigfam.workflow import compare as job
    from bigfam.workflow.covariance import open_source

    with running(out, resources, filters, relatedness, fitting, reads=[*inputs, labels]) as run:
        relatives, rows, advice = job.compare(open_source(run.session, inputs, filters), relatedness, fitting, labels)
        names = ["instability", "family_share", *["swiss", "rse", "r_squared"] * bool(labels)]
        numbers = np.array([[getattr(row, name) for name in names] for row in rows])
        if out:
            methods = np.array([row.method for row in rows])
            write_table(run.path(".compare.tsv"), ["method", *names], [methods], numbers, "%.5g")
        run.summary += [*wording.study_lines(relatives.summary()), ("", "")]
        run.summary.append(("method", "".join(f"{name:>14}" for name in names)))
        for row, values in zip(rows, numbers, strict=True):
            cells = "".join(f"{value:>14.3g}".replace("nan", " NA") for value in values)
            run.summary.append((row.method, row.note or cells))
        if np.isnan(numbers[:, 0]).all():
            needs = f"Instability needs families, over k singletons, and at most {job.STORED_SAMPLES:,} samples."
            run.summary.append(("", needs))
        run.summary += [("", ""), ("Advice", advice)]


command = Command(
    compare,
    [
        flags.inputs,
        Flag("--out", metavar="PREFIX", help="Also write PREFIX.compare.tsv."),
        flags.components(JUDGED_COMPONENTS),
        flags.seed,
        flags.labels,
        *flags.relatives,
        *flags.filters,
        *flags.resources,
    ],
)
