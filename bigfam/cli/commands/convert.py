"""`bigfam convert`."""

from pathlib import Path

from bigfam.cli import flags
from bigfam.cli.command import Command
from bigfam.options import (
    Resources,
)


def convert(inputs: tuple[str, ...], out: str, resources: Resources) -> None:
    """Pack any input into a Zarr store that is read in place."""
    from bigfam.cli.run import running
    from bigfam.report import wording

    store = out.rstrip("/")
    with running(store, resources, reads=inputs, log=False) as run:
        run.check_not_input(Path(store))
        cohort = run.session.reader.convert(inputs, store)
        run.summary += [("Samples", f"{len(cohort.samples):,}"), ("Variants", f"{len(cohort.variants):,}")]
        run.summary += [*wording.note_lines(cohort.notes), ("Wrote", store)]


command = Command(convert, [flags.inputs, flags.out("STORE", "The Zarr store to write."), *flags.reading])
