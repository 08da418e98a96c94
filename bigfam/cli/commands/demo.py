"""`bigfam demo`."""

import click

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.cli.commands.pca import pca
from bigfam.cli.commands.simulate import simulate
from bigfam.options import Filters, Fitting, Grouping, Relatedness, Resources, UnrelatedSet
from bigfam.simulation.design import Design

_FAMILIES = {"sibs2": 40, "sibs3": 40, "sibs8": 3, "trio": 30, "twins": 3, "pedigree": 3}
_DESIGN = Design(n_samples=1200, n_populations=4, families=_FAMILIES, fst=0.003, missing=0.002)


def demo(out: str, resources: Resources) -> None:
    """Simulate a cohort with populations and families, and run pca on it."""
    from bigfam.cli.run import check_prefix

    check_prefix(out)
    simulate(f"{out}.cohort", None, _DESIGN, resources)
    click.echo()
    cohort, defaults = f"{out}.cohort", (Filters(), Relatedness(), UnrelatedSet())
    pca((f"{cohort}.bed",), out, True, None, Fitting(), Grouping(f"{cohort}.truth.tsv"), *defaults, resources)
    click.echo(f"\nOpen {out}.html in a browser.")


command = Command(
    demo, [Flag("--out", default="demo", metavar="PREFIX", help="Where to write: PREFIX.*."), flags.threads]
)
