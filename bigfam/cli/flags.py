"""Flags that several commands share."""

from collections.abc import Callable
from typing import Any

import click

from bigfam.options import Filters, Relatedness, Resources

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _file(flag: str, text: str) -> Decorator:
    return click.option(flag, metavar="FILE", help=text)


def out(metavar: str = "PREFIX", text: str = "Where to write: PREFIX.*.") -> Decorator:
    return click.option("--out", required=True, metavar=metavar, help=text)


def components(default: int) -> Decorator:
    return click.option("-k", "--components", "n_components", default=default, help="Number of components.")


inputs = click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
seed = click.option("--seed", default=0, help="Seed of the random numbers.")
labels = _file("--labels", "Table of samples and their populations.")
sample_lists = together(
    _file("--keep", "Use only these samples (IID, or FID and IID)."), _file("--remove", "Leave out these samples.")
)
filters = together(
    click.option("--maf", default=Filters.maf, help="Drop variants with a lower minor allele frequency."),
    click.option("--geno", default=Filters.geno, help="Drop variants with a larger share of missing calls."),
    click.option("--mind", default=Filters.mind, help="Keep samples with a larger share missing out of the fit."),
    sample_lists,
    _file("--extract", "Use only these variant IDs."),
    _file("--exclude", "Leave out these variant IDs."),
    _file("--exclude-regions", "Leave out the regions of this BED file."),
    click.option("--chr-set", type=int, metavar="N", help="Number of autosomes, if not the human 22."),
    click.option("--prune/--no-prune", default=True, help="Prune for LD. Kinship never uses pruning."),
    click.option("--prune-r2", default=Filters.prune_r2, help="Largest r² of two kept variants in a window."),
    click.option("--prune-kb", default=float(Filters.prune_kb), help="Width of that window, in kilobases."),
)
king = together(
    click.option("--min-kinship", default=Relatedness.min_kinship, help="Least kinship of relatives."),
    click.option("--exhaustive", is_flag=True, help="Count every pair in full, without the screen."),
)
relatives = together(
    click.option(
        "--relatives",
        multiple=True,
        default=["king"],
        metavar="SOURCE",
        help="king, correlation, pedigree, fid, none, or a file. Repeat for the union.",
    ),
    king,
    click.option("--max-family-size", default=Relatedness.max_family_size, help="Split larger families."),
)
threads = click.option("--threads", type=int, metavar="N", help="Cores to use.  [default: all allowed]")
reading = together(
    threads,
    click.option("--memory", metavar="SIZE", help="Bound on memory, as 4GB.  [default: 90% of what is allowed]"),
    click.option("--work-dir", metavar="DIR", help="For packed input and checkpoints.  [default: PREFIX.work]"),
    click.option(
        "--hard-call-threshold",
        default=Resources.hard_call_threshold,
        help="Dosages further than this from a whole number are missing.",
    ),
)
resources = together(reading, click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."))
