"""List everything that users' programs can depend on, a fact a line. Only public behaviour is looked at.

`python tests/surface.py` adds today's facts to `released.txt`. Run it for each release; no line is ever removed.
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
from bigfam.cli.main import bigfam as commands

RELEASED = Path(__file__).with_name("released.txt")
TABLES = (".eigenvec", ".covar", ".kin0", ".tsv", "related.id")


def command_facts():
    for name, command in commands.commands.items():
        yield f"command {name}"
        required = [p.opts[-1] for p in command.params if p.required and isinstance(p, click.Option)]
        yield f"command {name} requires {required} and {[p.nargs for p in command.params if p.opts[0][0] != '-']}"
        for flag in (p for p in command.params if isinstance(p, click.Option)):
            takes = "nothing" if flag.is_flag else f"{flag.nargs} {flag.type.name}" + " repeated" * flag.multiple
            for spelling in flag.opts + flag.secondary_opts:
                yield f"flag {name} {spelling} takes {takes}"
                yield from (f"flag {name} {spelling} {choice}" for choice in getattr(flag.type, "choices", ()))


def function_facts():
    for name in bigfam.__all__:
        value = getattr(bigfam, name)
        yield f"name {name}"
        if inspect.isclass(value):
            yield from (f"class {name} is a {base.__name__}" for base in value.__mro__[1:])
        if not inspect.isfunction(value):
            continue
        parameters = inspect.signature(value).parameters.values()
        yield f"function {name} requires {[p.name for p in parameters if p.default is p.empty and p.name != 'options']}"
        for at, parameter in enumerate(parameters):
            if parameter.kind is parameter.VAR_KEYWORD:
                yield from (
                    f"argument {name} {key}" for key in typing.get_args(parameter.annotation)[0].__annotations__
                )
            else:
                yield f"argument {name} {parameter.name}"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"argument {name} {parameter.name} at {at}"


def _summary_facts(origin, summary):
    for key, value in summary.items():
        yield f"key {origin} {key}"
        if key == "options":
            yield from (f"option {origin} {name} is {default!r}" for name, default in value.items())
        if key in ("pairs", "refit", "groups", "findings"):
            yield from (f"key {origin} {key}.{inner}" for inner in (value[0] if key == "findings" else value))


def _result_facts(origin, result):
    yield from _summary_facts(origin, result.attrs)
    if isinstance(result, pd.DataFrame):
        yield from (f"column {origin} {at} {name}" for at, name in enumerate(result.columns))
    else:
        yield from (f"variable {origin} {name} {v.dims} {v.dtype.kind}" for name, v in result.variables.items())


def _python_results():
    ds = bigfam.simulate(120, 6000, n_populations=2, fst=0.05, families={"sibs2": 6, "trio": 3}, out="c.bed")
    fit = bigfam.pca(ds, with_plain=True)
    bigfam.save_model(fit, "m.zarr")
    bigfam.covariance(ds, "cov.zarr")
    results = {
        "simulate": ds,
        "simulate_gaussian": bigfam.simulate_gaussian(20, 100),
        "open_genotypes": bigfam.open_genotypes("c.bed"),
        "convert": bigfam.convert("c.bed", "g.zarr"),
        "kinship": bigfam.kinship(ds),
        "relate": bigfam.relate(ds),
        "pca": fit,
        "pca(covariance)": bigfam.pca("cov.zarr"),
        "open_model": bigfam.open_model("m.zarr"),
        "project": bigfam.project(fit, ds),
        "pca(labels)": bigfam.pca(ds, labels="c.truth.tsv", mixture=True),
        "project(labels)": bigfam.project(fit, ds, labels="c.truth.tsv", mixture=True),
        "whiten": bigfam.whiten(ds, "y.zarr"),
        "compare": bigfam.compare(ds, labels="c.truth.tsv", n_components=2),
        "individual_scree": bigfam.individual_scree(ds),
    }
    return results


def _run_commands():
    """Return the folder of their outputs. The VCF has no family IDs, and the last cohort has an inversion."""
    g, rng = random_calls(4, 2000, 300), np.random.default_rng(0)
    g[700:760] = rng.binomial(2, 0.2 + 0.3 * rng.binomial(2, 0.5, 300), (60, 300))
    write_bed("inverted.bed", g)
    write_vcf("c.vcf", g[:, :30])
    for words in (
        "pca c.bed --out out/pca",
        "pca c.vcf --out out/vcf",
        "pca inverted.bed --out out/inverted --no-prune --no-report --relatives none",
        "relate c.bed --out out/gcta --grm gcta",
        "relate c.bed --out out/saige --grm saige",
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
        ok(*words.split())
    return Path("out")


def output_facts():
    """Writes into the current folder."""
    for origin, result in _python_results().items():
        yield from _result_facts(origin, result)
    for path in _run_commands().iterdir():
        yield f"file {path.name}"
        if path.name.endswith(TABLES):
            header = path.read_text().split("\n")[0].split("\t")
            yield from (f"column {path.name} {at} {name}" for at, name in enumerate(header))
        if path.is_dir():
            attributes = json.loads((path / ".zattrs").read_text())
            yield from _summary_facts(path.name, attributes | attributes.get("summary", {}))
            yield from (f"array {path.name} {array.name}" for array in path.iterdir() if array.is_dir())


def facts():
    return {*command_facts(), *function_facts(), *output_facts()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bigfam.BigfamWarning)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        earlier = RELEASED.read_text().splitlines() if RELEASED.exists() else []
        RELEASED.write_text("".join(f"{fact}\n" for fact in sorted(facts().union(earlier))))
