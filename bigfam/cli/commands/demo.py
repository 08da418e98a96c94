"""`bigfam demo`: simulate a small cohort and run `pca` on it, as a first example."""

import click

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.cli.commands.pca import fit_and_write
from bigfam.cli.commands.simulate import simulate
from bigfam.options import Fitting, Grouping, Pipeline, Resources
from bigfam.simulation.design import Design

# The number of families of each kind: sibships of 2, 3 and 8, trios, twins, and pedigrees of several generations. In
# ordinary PCA each sibship of eight gets a component of its own, which is the problem that the demo shows.
_FAMILIES = {"sibs2": 40, "sibs3": 40, "sibs8": 3, "trio": 30, "twins": 3, "pedigree": 3}
# The populations differ only slightly, so that families compete with them. The sizes are chosen for a quick run.
_DESIGN = Design(n_samples=1200, n_populations=4, families=_FAMILIES, fst=0.003, missing=0.002)


def demo(out: str, resources: Resources) -> None:
    """Simulate a cohort with populations and families, and run pca on it."""
    from bigfam.cli.run import check_prefix, command_outputs
    from bigfam.workflow.jobs.base import checked_outputs
    from bigfam.workflow.jobs.pca import PcaJob

    cohort_prefix = f"{out}.cohort"
    job = PcaJob(
        prefix=out,
        genotypes=f"{cohort_prefix}.bed",
        fitting=Fitting(with_plain=None),  # None: also show ordinary PCA in the report, if that is cheap
        grouping=Grouping(labels=f"{cohort_prefix}.truth.tsv"),  # the true populations, as the labelled groups
        report=True,
    )
    check_prefix(out)
    checked_outputs(job, resources, also=command_outputs(Pipeline()))  # refuse unusable outputs before simulating
    simulate(cohort_prefix, gaussian=None, design=_DESIGN, resources=resources)  # genotypes, not normal values
    click.echo()
    fit_and_write(job, resources, Pipeline())
    click.echo(f"\nOpen {out}.html in a browser.")


command = Command(
    demo, [Flag("--out", default="demo", metavar="PREFIX", help="Where to write: PREFIX.*."), flags.threads]
)
