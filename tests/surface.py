"""List bigfam's public surface: everything that a user's script can depend on.

Each item is one line of text, called a fact, such as "flag pca --maf takes 1 float" or "column pca.covar 0 FID". The
facts come from inspecting the commands and `bigfam.__all__`, and from running them on small cohorts.

tests/released.txt holds the facts of all releases so far, and tests/api/test_released.py checks that they are all still
true. scripts/release.py runs this script to add a release's facts to that file. Never remove a line from it.
"""

import inspect
import json
import os
import tempfile
import typing
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
from helpers import ok, random_calls, write_bed, write_vcf

import bigfam
from bigfam.cli.main import bigfam as command_group

RELEASED = Path(__file__).with_name("released.txt")
# A cohort with stated parents and sex, chromosome X and a sample swap, which brings out the optional outputs.
PEDIGREE_COHORT = Path(__file__).parent / "stored" / "423df45" / "genotypes.zarr"
PEDIGREE_COHORT_LABELS = PEDIGREE_COHORT.with_name("labels.tsv")
# The endings of the output files whose first line names their columns.
TABLE_SUFFIXES = (".eigenvec", ".covar", ".kin0", ".tsv", "related.id")
# The summary keys whose values are dicts, or lists of dicts, with fixed keys of their own.
NESTED_KEYS = ("pairs", "refit", "groups", "findings", "search", "against", "pedigree", "sex", "within")


def command_facts():
    """Yield each command, what it requires, and the spellings, types and choices of its flags."""
    for name, command in command_group.commands.items():
        flags = [parameter for parameter in command.params if isinstance(parameter, click.Option)]
        required_flags = [flag.opts[-1] for flag in flags if flag.required]
        argument_counts = [parameter.nargs for parameter in command.params if parameter not in flags]
        yield f"command {name}"
        yield f"command {name} requires {required_flags} and {argument_counts}"
        for flag in flags:
            values = "nothing" if flag.is_flag else f"{flag.nargs} {flag.type.name}"
            for spelling in flag.opts + flag.secondary_opts:
                yield f"flag {name} {spelling} takes {values}"
                yield from [f"flag {name} {spelling} takes {values} repeated"] * flag.multiple
                yield from (f"flag {name} {spelling} {choice}" for choice in getattr(flag.type, "choices", ()))


def function_facts():
    """Yield each public name, the bases of each class, and the arguments of each function with their positions."""
    for name in bigfam.__all__:
        value = getattr(bigfam, name)
        yield f"name {name}"
        if inspect.isclass(value):
            yield from (f"class {name} is a {base.__name__}" for base in value.__mro__[1:])
        if not inspect.isfunction(value):
            continue
        parameters = inspect.signature(value).parameters.values()
        required = [each.name for each in parameters if each.default is each.empty and each.name != "options"]
        yield f"function {name} requires {required}"
        for position, parameter in enumerate(parameters):
            if parameter.kind is parameter.VAR_KEYWORD:  # **options: Unpack[a TypedDict]
                options_type = typing.get_args(parameter.annotation)[0]
                yield from (f"argument {name} {option}" for option in options_type.__annotations__)
            else:
                yield f"argument {name} {parameter.name}"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"argument {name} {parameter.name} at {position}"


def _summary_facts(origin, summary):
    """Yield the keys of a summary, and the value of each option. `origin` names the function or file that gave it."""
    for key, value in summary.items():
        yield f"key {origin} {key}"
        if key == "options":
            yield from (f"option {origin} {name} is {default!r}" for name, default in value.items())
        if key in NESTED_KEYS and value:
            inner_keys = value[0] if isinstance(value, list) else value
            yield from (f"key {origin} {key}.{inner_key}" for inner_key in inner_keys)


def _result_facts(origin, result):
    """Yield the attributes, and the columns or variables, of a DataFrame or Dataset."""
    yield from _summary_facts(origin, result.attrs)
    if isinstance(result, pd.DataFrame):
        yield from (f"column {origin} {position} {name}" for position, name in enumerate(result.columns))
    else:
        for name, variable in result.variables.items():
            yield f"variable {origin} {name} {variable.dims} {variable.dtype.kind}"


def _run_functions():
    """Call each public function, and return the results by name. This also writes c.bed, which the commands read."""
    ds = bigfam.simulate(120, 6000, n_populations=2, fst=0.05, families={"sibs2": 6, "trio": 3}, out="c.bed")
    fit = bigfam.pca(ds, with_plain=True)
    bigfam.save_model(fit, "m.zarr")
    bigfam.covariance(ds, "cov.zarr")
    return {
        "simulate": ds,
        "simulate_gaussian": bigfam.simulate_gaussian(20, 100),
        "open_genotypes": bigfam.open_genotypes("c.bed"),
        "convert": bigfam.convert("c.bed", "g.zarr"),
        "kinship": bigfam.kinship(ds),
        "relate": bigfam.relate(ds),
        "relate(against)": bigfam.relate(ds.isel(samples=slice(10)), against=ds),
        "pca": fit,
        "pca(covariance)": bigfam.pca("cov.zarr"),
        "pca(within)": bigfam.pca(PEDIGREE_COHORT, n_components=2, within=PEDIGREE_COHORT_LABELS),
        "open_model": bigfam.open_model("m.zarr"),
        "project": bigfam.project(fit, ds),
        "pca(labels)": bigfam.pca(ds, labels="c.truth.tsv", mixture=True),
        "project(labels)": bigfam.project(fit, ds, labels="c.truth.tsv", mixture=True),
        "whiten": bigfam.whiten(ds, "y.zarr"),
        "compare": bigfam.compare(ds, labels="c.truth.tsv", n_components=2),
        "individual_scree": bigfam.individual_scree(ds),
    }


def _run_commands():
    """Run each command, and return the folder of their outputs.

    c.vcf gives the outputs of a cohort without family IDs, and inverted.bed those of a cohort with an inversion.
    """
    calls, rng = random_calls(4, 2000, 300), np.random.default_rng(0)
    calls[700:760] = rng.binomial(2, 0.2 + 0.3 * rng.binomial(2, 0.5, 300), (60, 300))
    write_bed("inverted.bed", calls)
    write_vcf("c.vcf", calls[:, :30])
    ok("pca", PEDIGREE_COHORT, "--out", "out/checked", "-k", 2, "--within", PEDIGREE_COHORT_LABELS)
    for command_line in (
        "pca c.bed --out out/pca",
        "pca c.vcf --out out/vcf",
        "pca inverted.bed --out out/inverted --no-prune --no-report --relatives none",
        "relate c.bed --out out/gcta --grm gcta",
        "relate c.bed --out out/saige --grm saige",
        "relate c.bed --against g.zarr --out out/against",
        "kinship c.bed --out out/kinship",
        "project out/pca c.bed --out out/project",
        "project out/pca c.bed --out out/placed --labels c.truth.tsv --mixture",
        "whiten c.bed --out out/whiten.zarr",
        "covariance c.bed --out out/covariance",
        "convert c.bed --out out/convert.zarr",
        "simulate --out out/simulate --samples 9 --variants 9",
        "simulate --out out/gaussian.zarr --samples 9 --variants 9 --gaussian 0.1",
        "compare c.bed --out out/compare --labels c.truth.tsv -k 2",
        "report out/pca --out out/report --figures svg",
    ):
        ok(*command_line.split())
    return Path("out")


def output_facts():
    """Yield the variables, keys, files, columns and stored arrays of the results. Writes into the current folder."""
    for origin, result in _run_functions().items():
        yield from _result_facts(origin, result)
    for path in _run_commands().iterdir():
        yield f"file {path.name}"
        if path.name.endswith(TABLE_SUFFIXES):
            header = path.read_text().split("\n")[0].split("\t")
            yield from (f"column {path.name} {position} {name}" for position, name in enumerate(header))
        if path.name.endswith(".summary.json"):
            summary = json.loads(path.read_text())
            yield from (f"key {path.name} {key}" for key in [*summary, *(f"counts.{key}" for key in summary["counts"])])
        if path.is_dir():
            attributes = json.loads((path / ".zattrs").read_text())
            yield from _summary_facts(path.name, attributes | attributes.get("summary", {}))
            yield from (f"array {path.name} {array.name}" for array in path.iterdir() if array.is_dir())


def facts():
    """Return the set of all facts about the bigfam that is imported."""
    return {*command_facts(), *function_facts(), *output_facts()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bigfam.BigfamWarning)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        earlier_facts = RELEASED.read_text().splitlines() if RELEASED.exists() else []
        RELEASED.write_text("".join(f"{fact}\n" for fact in sorted(facts().union(earlier_facts))))
