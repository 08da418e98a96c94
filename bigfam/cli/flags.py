"""Flags that several commands share."""

from functools import partial
from typing import Any

import click

from bigfam.cli.command import FILTERS, INPUT, RELATIVES, RESOURCES, Flag
from bigfam.options import (
    DEFAULT_RELATIVES,
    GRM_FORMATS,
    RELATIVES_KEYWORDS,
    Filters,
    Fitting,
    Grouping,
    Relatedness,
    Resources,
)

_input, _relatives, _resource = (partial(Flag, section=section) for section in (INPUT, RELATIVES, RESOURCES))


def _filter(flag: str, text: str, default: object = None, **settings: Any) -> Flag:
    """Its value is None unless it is given, and `Filters` then has the default that is shown here."""
    shown = "" if default is None else f"  [default: {default}]"
    return Flag(flag, section=FILTERS, default=None, help=text + shown, **settings)


def out(metavar: str = "PREFIX", text: str = "Where to write: PREFIX.*.") -> Flag:
    return Flag("--out", required=True, metavar=metavar, help=text)


def components(default: int) -> Flag:
    return Flag("-k", "--components", "n_components", default=default, help="Number of components.")


inputs = click.Argument(["inputs"], nargs=-1, required=True, metavar="INPUT...")
model = click.Argument(["model"])
seed = Flag("--seed", default=Fitting.seed, help="Seed of the random numbers.")
labels = _input("--labels", metavar="FILE", help="Table of samples and their groups or populations.")
grouping = [
    Flag("--min-probability", default=Grouping.min_probability, help="Less sure of its group, a sample is unassigned."),
    Flag("--mixture", is_flag=True, help="Also write each sample's shares of the labelled groups."),
]
sample_lists = [
    _filter("--keep", "Use only these samples (IID, or FID and IID).", metavar="FILE"),
    _filter("--remove", "Leave out these samples.", metavar="FILE"),
]
variant_lists = [
    _filter("--chr", "Use only these contigs, as 1-4,22.", metavar="NAMES"),
    _filter("--regions", "Use only the regions of this BED file, or these: 1:1000-2000,2:1-500.", metavar="FILE"),
    _filter("--extract", "Use only these variant IDs.", metavar="FILE"),
    _filter("--exclude", "Leave out these variant IDs.", metavar="FILE"),
    _filter("--exclude-regions", "Leave out the regions of this BED file.", metavar="FILE"),
    _filter("--max-variants", "Thin those that pass to N, evenly along the genome.", type=int, metavar="N"),
]
# For a command that filters only where it is told to.
stored_filters = [
    _filter("--maf", "Drop variants with a lower minor allele frequency.", type=float),
    _filter("--geno", "Drop variants with a larger share of missing calls.", type=float),
    _filter("--mind", "Drop samples with a larger share of missing calls.", type=float),
    *sample_lists,
    *variant_lists,
]
filters = [
    _filter("--maf", "Drop variants with a lower minor allele frequency.", Filters.maf, type=float),
    _filter("--geno", "Drop variants with a larger share of missing calls.", Filters.geno, type=float),
    _filter("--mind", "Keep samples with a larger share missing out of the fit.", Filters.mind, type=float),
    *sample_lists,
    *variant_lists,
    _filter("--chr-set", "Number of autosomes, if not the human 22.", type=int, metavar="N"),
    _filter("--prune/--no-prune", "Prune for LD. Kinship never uses pruning.", "prune"),
    _filter("--prune-r2", "Largest r² of two kept variants in a window.", Filters.prune_r2, type=float),
    _filter("--prune-kb", "Width of that window, in kilobases.", Filters.prune_kb, type=float),
]
king = [
    _relatives("--min-kinship", default=Relatedness.min_kinship, help="Least kinship of relatives."),
    _relatives("--exhaustive", is_flag=True, help="Count every pair by KING in full; use no shared segments."),
]
relatives = [
    _relatives(
        "--relatives",
        multiple=True,
        default=[DEFAULT_RELATIVES],
        metavar="SOURCE",
        help=f"{', '.join(RELATIVES_KEYWORDS)}, or a file. Repeat for the union.",
    ),
    *king,
    _relatives("--max-family-size", default=Relatedness.max_family_size, help="Split larger families."),
]
relatives_files = [
    _relatives(
        "--unrelated-kinship", type=float, help="Most kinship within the unrelated set.  [default: --min-kinship]"
    ),
    _relatives("--priority", metavar="FILE", help="Samples to keep first in the unrelated set, such as cases."),
    _relatives(
        "--grm", type=click.Choice(GRM_FORMATS), help="Write the sparse relationship matrix for fastGWA or SAIGE."
    ),
]
threads = _resource("--threads", type=int, metavar="N", help="Cores to use.  [default: all allowed]")
resources = [
    _input("--fam", metavar="FILE", help="A .fam or .psam with families, parents and sexes, for input without."),
    _input(
        "--hard-call-threshold",
        default=Resources.hard_call_threshold,
        help="Dosages further than this from a whole number are missing.",
    ),
    _input("--min-dp", type=int, metavar="N", help="Calls with a lower DP are missing.  [default: 1]"),
    _input("--min-gq", default=Resources.min_gq, metavar="N", help="Calls with a lower GQ are missing."),
    _input(
        "--pass-only",
        is_flag=True,
        help="Drop the variants of a VCF, BCF or VCF Zarr whose FILTER is not PASS or a dot.",
    ),
    threads,
    _resource("--memory", metavar="SIZE", help="Bound on memory, as 4GB.  [default: 90% of what is allowed]"),
    _resource(
        "--work-dir", metavar="DIR", help="Path or URL for packed input and checkpoints.  [default: PREFIX.work]"
    ),
    _resource("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
]
