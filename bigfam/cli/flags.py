"""The flags that several commands share. A list holds flags that a command takes together.

A `Flag` is a `click.Option` with a `section`: the heading under which --help lists it.

The defaults come from `bigfam.options`. After changing a help text, regenerate docs/command-line.md by running
`PYTHONPATH=.:tests python tests/manual/test_docs.py`.
"""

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

# Constructors for the flags of these sections of the help.
_input, _relatives, _resource = (partial(Flag, section=section) for section in (INPUT, RELATIVES, RESOURCES))


def _filter(flag: str, text: str, default: object = None, **settings: Any) -> Flag:
    """Return a flag of the section Filters, with the help `text`. `default` is only displayed in the help.

    The flag's value is None unless it is given, so that the dataclass `Filters` can tell explicit values from its own
    defaults.
    """
    default_note = "" if default is None else f"  [default: {default}]"
    return Flag(flag, section=FILTERS, default=None, help=text + default_note, **settings)


def out(metavar: str = "PREFIX", text: str = "Where to write: PREFIX.*.") -> Flag:
    """Return the required flag --out, with a command's own description of it."""
    return Flag("--out", required=True, metavar=metavar, help=text)


def components(default: int) -> Flag:
    """Return the flag -k, with a command's own default."""
    return Flag("-k", "--components", "n_components", default=default, help="Number of components.")


inputs = click.Argument(["inputs"], nargs=-1, required=True, metavar="INPUT...")
# The path of the model (the saved result) of `bigfam pca`, the --out prefix of that run, or a panel's name.
model = click.Argument(["model"])
seed = Flag("--seed", default=Fitting.seed, help="Seed of the random numbers.")
labels = _input("--labels", metavar="FILE", help="Table of samples and their groups or populations.")
# How samples are assigned to the groups of --labels.
grouping = [
    _input(
        "--broad-labels",
        metavar="FILE",
        help="Broader groups of the same samples, such as continents, for samples that no group of --labels fits.",
    ),
    Flag(
        "--min-probability",
        default=Grouping.min_probability,
        help="Leave a sample unassigned if no group is this probable.",
    ),
    Flag("--mixture", is_flag=True, help="Also write each sample's mixture proportions of the labelled groups."),
]
sample_lists = [
    _filter("--keep", "Use only these samples (IID, or FID and IID).", metavar="FILE"),
    _filter("--remove", "Leave out these samples.", metavar="FILE"),
]
variant_lists = [
    _filter("--chr", "Use only these contigs, such as 1-4,22.", metavar="NAMES"),
    _filter(
        "--regions", "Use only the regions in this BED file, or in a list such as 1:1000-2000,2:1-500.", metavar="FILE"
    ),
    _filter("--extract", "Use only these variant IDs.", metavar="FILE"),
    _filter("--exclude", "Leave out these variant IDs.", metavar="FILE"),
    _filter("--exclude-regions", "Leave out the regions of this BED file.", metavar="FILE"),
    _filter(
        "--max-variants",
        "Thin the variants that pass the filters to N, evenly along the genome.",
        type=int,
        metavar="N",
    ),
    _filter("--chr-set", "Number of autosomes, if not the human 22 and not in the header.", type=int, metavar="N"),
]
# For `convert`, which applies only the filters that are given.
filters_without_defaults = [
    _filter("--maf", "Drop variants with a lower minor allele frequency.", type=float),
    _filter("--geno", "Drop variants with a larger fraction of missing calls.", type=float),
    _filter("--mind", "Drop samples with a larger fraction of missing calls.", type=float),
    *sample_lists,
    *variant_lists,
]
filters = [
    _filter("--maf", "Drop variants with a lower minor allele frequency.", Filters.maf, type=float),
    _filter("--geno", "Drop variants with a larger fraction of missing calls.", Filters.geno, type=float),
    _filter(
        "--mind", "Leave samples with a larger fraction of missing calls out of the fit.", Filters.mind, type=float
    ),
    *sample_lists,
    *variant_lists,
    _filter("--prune/--no-prune", "Prune for LD. Kinship never uses pruning.", "prune"),
    _filter("--prune-r2", "Largest r² allowed between two variants in a pruning window.", Filters.prune_r2, type=float),
    _filter("--prune-kb", "Width of the pruning window, in kilobases.", Filters.prune_kb, type=float),
]
kinship_search = [
    _relatives("--min-kinship", default=Relatedness.min_kinship, help="Kinship at or above which a pair is related."),
    _relatives(
        "--exhaustive",
        is_flag=True,
        help="Compute KING-robust for every pair, instead of searching for shared segments.",
    ),
]
relatives = [
    _relatives(
        "--relatives",
        multiple=True,
        default=[DEFAULT_RELATIVES],
        metavar="SOURCE",
        help=f"Source of related pairs: {', '.join(RELATIVES_KEYWORDS)}, or a file. Repeat for the union.",
    ),
    *kinship_search,
    _relatives(
        "--max-family-size", default=Relatedness.max_family_size, help="Split families with more samples than this."
    ),
]
unrelated_set_and_grm = [
    _relatives(
        "--unrelated-kinship", type=float, help="Largest kinship within the unrelated set.  [default: --min-kinship]"
    ),
    _relatives("--priority", metavar="FILE", help="Samples to prefer for the unrelated set, such as cases."),
    _relatives(
        "--grm",
        type=click.Choice(GRM_FORMATS),
        multiple=True,
        help="Write the sparse relationship matrix for fastGWA or SAIGE. Repeat for both.",
    ),
]
multiqc = Flag("--multiqc", is_flag=True, help="Also write PREFIX.*_mqc.json, which MultiQC adds to its report.")
identity = [
    Flag(
        "--strict",
        is_flag=True,
        help="Write all files, but exit with status 3 if sex, pedigree or a duplicate puts an identity in doubt.",
    ),
    Flag("--known-duplicates", metavar="FILE", help="Replicates and identical twins, which then bring no warning."),
]
threads = _resource("--threads", type=int, metavar="N", help="Cores to use.  [default: all allowed]")
# The fields of `Resources`: how the input is read, and the computing resources.
resources = [
    _input(
        "--fam", metavar="FILE", help="A .fam or .psam with families, parents and sexes, for input that lacks them."
    ),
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
    _input(
        "--absent-is-reference",
        is_flag=True,
        help="Read absent variants and missing calls as 0/0, for INPUT that lists only non-reference calls.",
    ),
    threads,
    _resource("--memory", metavar="SIZE", help="Memory limit, such as 4GB.  [default: 90% of what is allowed]"),
    _resource(
        "--work-dir", metavar="DIR", help="Path or URL for converted input and checkpoints.  [default: PREFIX.work]"
    ),
    _resource("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
]
