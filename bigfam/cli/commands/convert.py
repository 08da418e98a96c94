"""`bigfam convert`."""

from bigfam.cli import flags
from bigfam.cli.command import Command
from bigfam.options import Filters, Resources


def convert(inputs: tuple[str, ...], out: str, filters: Filters, resources: Resources) -> None:
    """Pack any input into a Zarr store that is read in place."""
    from bigfam.cli.run import running_to_store
    from bigfam.report import wording
    from bigfam.workflow import convert as job

    store = out.rstrip("/")
    with running_to_store(store, resources, reads=[*inputs, *filters.files]) as run:
        cohort, dropped = job.convert(run.session, inputs, filters, store)
        run.summary += [("Samples", f"{len(cohort.samples):,}"), ("Variants", f"{len(cohort.variants):,}")]
        run.summary += [*wording.dropped_lines(dropped), *wording.note_lines(cohort.notes), ("Wrote", store)]


command = Command(
    convert,
    [
        flags.inputs,
        flags.out("STORE", "The Zarr store to write: a path, or a URL such as s3://bucket/c.zarr."),
        *flags.stored_filters,
        *flags.resources,
    ],
)
