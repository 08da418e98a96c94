"""The commands and their flags. Nothing heavy is imported until one runs, so that --help is instant."""

import errno
import gc
import os
import signal
import sys
from importlib import import_module
from typing import Any

import click
from click.core import ParameterSource

from bigfam.cli import flags
from bigfam.errors import BigfamError
from bigfam.options import METHODS, SIMULATION_MODELS, SOLVERS, WHITENING_METHODS, Filters, Fitting
from bigfam.version import __version__


def _run(given: dict[str, Any]) -> None:
    gc.disable()  # importing makes much to scan and nothing to free
    try:
        jobs = import_module("bigfam.cli.jobs")
    finally:
        gc.freeze()
        gc.enable()
    # A saved covariance must tell a filter that was asked for from one that was left alone.
    context = click.get_current_context()
    unset = {name for name in Filters.__annotations__ if context.get_parameter_source(name) is ParameterSource.DEFAULT}
    getattr(jobs, str(context.command.name))({name: value for name, value in given.items() if name not in unset})


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110})
@click.version_option(__version__, prog_name="bigfam")
def bigfam() -> None:
    """Ancestry scores for cohorts that mix families and unrelated people.

    INPUT is a bed, pgen, BGEN, VCF or BCF file, a PLINK prefix or a Zarr store, or one such
    file for each chromosome. Start with: bigfam pca cohort.bed --out run
    """


@bigfam.command()
@click.option("--out", default="demo", metavar="PREFIX", help="Where to write: PREFIX.*.")
@flags.threads
def demo(**given: Any) -> None:
    """Simulate a cohort with populations and families, and run pca on it."""
    _run(given)


@bigfam.command()
@flags.together(flags.inputs, flags.out(), flags.components(Fitting.n_components))
@click.option("--method", type=click.Choice(METHODS), default=Fitting.method, help="How to treat families.")
@click.option("--solver", type=click.Choice(SOLVERS), default=Fitting.solver, help="auto: exact for small cohorts.")
@click.option("--correct-relatives", is_flag=True, help="Undo the shrinkage of relatives under sp and pcair.")
@click.option("--report/--no-report", default=True, help="Write PREFIX.html.")
@click.option("--with-plain", is_flag=True, help="Compare with plain PCA in the report, even where it takes long.")
@flags.together(flags.labels, flags.seed, flags.relatives, flags.filters, flags.resources)
def pca(**given: Any) -> None:
    """Find the relatives and compute everyone's scores.

    INPUT may also be a saved covariance.
    """
    _run(given)


@bigfam.command()
@flags.together(flags.inputs, flags.out(), flags.king, flags.filters, flags.resources)
def kinship(**given: Any) -> None:
    """Find related pairs by KING-robust."""
    _run(given)


@bigfam.command()
@click.argument("model")
@flags.together(flags.inputs, flags.out())
@click.option("--correction/--no-correction", default=True, help="Undo shrinkage towards zero.")
@flags.together(flags.sample_lists, flags.resources)
def project(**given: Any) -> None:
    """Score new samples on a model from pca."""
    _run(given)


@bigfam.command()
@flags.together(flags.inputs, flags.out("STORE", "The Zarr store to write."))
@click.option("--method", type=click.Choice(WHITENING_METHODS), default="cpw", help="How to whiten.")
@flags.together(flags.relatives, flags.filters, flags.resources)
def whiten(**given: Any) -> None:
    """Write genotypes in which family members are orthogonal."""
    _run(given)


@bigfam.command()
@flags.together(flags.inputs, flags.out(text="Writes PREFIX.cov.zarr, or PREFIX if that ends in .zarr."))
@click.option("--kinship/--no-kinship", default=True, help="Also save KING's pairs, for pca to use.")
@flags.together(flags.king, flags.filters, flags.resources)
def covariance(**given: Any) -> None:
    """Save the covariance, to run any method without the genotypes."""
    _run(given)


@bigfam.command()
@flags.together(flags.inputs, flags.out("STORE", "The Zarr store to write."), flags.reading)
def convert(**given: Any) -> None:
    """Pack any input into a Zarr store that is read in place."""
    _run(given)


@bigfam.command()
@flags.out(text="Writes PREFIX.bed, or a store if PREFIX ends in .zarr, and PREFIX.truth.tsv.")
@click.option("--samples", "n_samples", default=1000, help="Number of samples, family members included.")
@click.option("--variants", "n_variants", default=20_000, help="Number of variants.")
@click.option("--populations", "n_populations", default=5, help="Number of populations.")
@click.option(
    "--families",
    multiple=True,
    metavar="KIND=COUNT,...",
    help="Kinds: sibs2, sibs3, ..., trio, twins, halfsibs, cousins, pedigree.",
)
@click.option("--unbalanced", is_flag=True, help="Put every family in the first population.")
@click.option("--fst", default=0.01, help="Divergence of the populations.")
@click.option("--admixed", default=0.0, help="Share of founders with ancestry from two populations.")
@click.option("--missing", default=0.0, help="Share of missing calls.")
@click.option("--maf-range", "maf", nargs=2, type=float, default=(0.38, 0.5), help="Ancestral frequencies.")
@click.option(
    "--model",
    type=click.Choice(SIMULATION_MODELS),
    default="paper",
    help="ranked fixes the founders' frequencies exactly; fast has no LD.",
)
@click.option("--gaussian", type=float, metavar="SD", help="Normal values, not genotypes; strata's means have this SD.")
@flags.together(flags.seed, flags.threads)
def simulate(**given: Any) -> None:
    """Simulate a cohort with known populations and families."""
    _run(given)


@bigfam.command()
@flags.inputs
@click.option("--out", metavar="PREFIX", help="Also write PREFIX.compare.tsv.")
@flags.together(flags.components(5), flags.labels, flags.seed, flags.relatives, flags.filters, flags.resources)
def compare(**given: Any) -> None:
    """Run every method, and say which suits the cohort."""
    _run(given)


@bigfam.command()
@click.argument("model")
@click.option("--out", metavar="PREFIX", help="Where to write.  [default: the model's prefix]")
@flags.labels
@click.option("--figures", type=click.Choice(["png", "svg", "pdf"]), help="Also save each figure.")
def report(**given: Any) -> None:
    """Make a model's report again."""
    _run(given)


def _explain(error: BaseException) -> tuple[str, int]:
    if isinstance(error, click.Abort):
        return ("Interrupted. Earlier results are untouched; run it again to resume from any checkpoints.", 130)
    if isinstance(error, MemoryError):
        return "Error: out of memory. Pass --memory with what is really free.", 1
    if isinstance(error, OSError):
        way_out = "Free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "Check the path"
        return f"Error: {error.filename or 'a file'}: {error.strerror or error}. {way_out}, and run again.", 1
    return f"Error: {error}", 1


def main() -> None:
    # Idle OpenBLAS threads otherwise spin for a while, on the cores that the tasks need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a scheduler's time limit cleans up as Ctrl-C does
    if hasattr(sys.stdout, "reconfigure"):  # an ID that the terminal cannot show must not end the run
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = bigfam.main(prog_name="bigfam", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except (BigfamError, OSError, MemoryError, click.Abort) as error:
        message, status = _explain(error)
        click.echo(message, err=True)
    sys.stdout.flush()
    sys.stderr.flush()
    if status == 130:
        os._exit(status)  # without waiting for running tasks, which write nothing
    gc.freeze()  # spares the interpreter a last scan of everything
    sys.exit(status)
