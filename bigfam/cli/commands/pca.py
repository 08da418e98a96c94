"""`bigfam pca`: find the relatives, fit the principal components, and write the scores, the model and the report.

The model is the Zarr store of the results, from which `bigfam project` scores new samples. A saved covariance is the
store that `bigfam covariance` writes. A job is a dataclass of one command's options, with the method that runs it.

`Grouping` holds the options for assigning samples to labelled groups, such as populations, and `UnrelatedSet` those for
the unrelated set that is written for association studies. The method "sp" (singleton projection) fits the samples in
no family, and "pcair" (PC-AiR) fits an unrelated set of its own. Both then project the other samples. *Plain* PCA is
the ordinary one, which ignores relatedness.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.cli.imports import fast_imports
from bigfam.options import (
    HWE_TESTS,
    METHODS,
    SOLVERS,
    Filters,
    Fitting,
    Grm,
    Grouping,
    Identity,
    Pipeline,
    Relatedness,
    Resources,
    UnrelatedSet,
    Within,
)

if TYPE_CHECKING:
    from bigfam.workflow.jobs.pca import PcaJob


def fit_and_write(job: "PcaJob", resources: Resources, pipeline: Pipeline) -> None:
    """Run a PCA job, write its files and print its summary. `bigfam demo` uses this too."""
    from bigfam.cli.run import run_command
    from bigfam.report import multiqc, wording
    from bigfam.report.run_summary import cohort_outcome
    from bigfam.report.sample_facts import sample_points
    from bigfam.report.similarity import group_lines
    from bigfam.workflow.fit.files import write_fit

    logged_options = [job.filters, job.relatedness, job.unrelated, job.identity, job.fitting, job.grouping]
    with run_command(job, resources, logged_options, pipeline) as run:
        result = job.run(run.session, run.outputs)
        write_fit(job, result, run.outputs, run.session.runner)
        run.summary += wording.fit_lines(result.model) + group_lines(result.groups)
        run.outcome = cohort_outcome(result.model, result.groups)
        if pipeline.multiqc:
            points = sample_points(result.model, result.labels, result.groups)
            run.write_sections(multiqc.cohort_sections(result.model, points, run.outputs.prefix))


def pca(
    inputs: tuple[str, ...],
    out: str,
    report: bool,
    grm: tuple[str, ...],
    within: str | None,
    fitting: Fitting,
    grouping: Grouping,
    filters: Filters,
    relatedness: Relatedness,
    unrelated: UnrelatedSet,
    identity: Identity,
    pipeline: Pipeline,
    resources: Resources,
) -> None:
    """Find the relatives and compute every sample's scores.

    INPUT may also be a saved covariance.
    """
    with fast_imports():
        from bigfam.workflow.jobs.pca import PcaJob

    if report and not fitting.with_plain:
        fitting = replace(fitting, with_plain=None)  # None: add plain PCA to the report only in a small cohort
    job = PcaJob(
        prefix=out,
        genotypes=inputs,
        fitting=fitting,
        filters=filters,
        relatedness=relatedness,
        unrelated=unrelated,
        identity=identity,
        grouping=grouping,
        within=Within(labels=within),
        grm=Grm.of(grm),
        report=report,
    )
    fit_and_write(job, resources, pipeline)


class _CountOrAuto(click.types.IntParamType):
    """The type of -k: a whole number, or the word "auto"."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return value if value == "auto" else int(value)
        except ValueError:
            self.fail(f"{value!r} is neither a whole number nor auto.", param, ctx)


command = Command(
    pca,
    [
        flags.inputs,
        flags.out(),
        Flag(
            "-k",
            "--components",
            "n_components",
            type=_CountOrAuto(),
            metavar="N",
            default=Fitting.n_components,
            help="Number of components; or auto, to add components until they no longer reflect ancestry.",
        ),
        Flag(
            "--refit/--no-refit",
            default=Fitting.refit,
            help="Fit again without long-range LD, local ancestry or batch effects that drive a component.",
        ),
        Flag(
            "--hwe", type=float, metavar="P", help="Drop variants with a lower Hardy-Weinberg P value in the unrelated."
        ),
        Flag(
            "--hwe-test",
            type=click.Choice(HWE_TESTS),
            default=Fitting.hwe_test,
            help="plain: plink's exact test, for one population. adjusted: allow for each sample's ancestry.",
        ),
        Flag("--remove-outliers", is_flag=True, help="Fit without samples that are far from all others; project them."),
        Flag("--method", type=click.Choice(METHODS), default=Fitting.method, help="How to treat families."),
        Flag("--solver", type=click.Choice(SOLVERS), default=Fitting.solver, help="auto: exact for small cohorts."),
        Flag("--correct-relatives", is_flag=True, help="With sp or pcair, correct the shrinkage of relatives' scores."),
        Flag("--report/--no-report", default=True, help="Write PREFIX.html."),
        Flag("--with-plain", is_flag=True, help="Compare with plain PCA in the report, even if that is slow."),
        Flag("--within", metavar="FILE", help="Also fit a separate PCA within each group of this table."),
        flags.seed,
        flags.multiqc,
        *flags.identity,
        flags.labels,
        *flags.grouping,
        *flags.relatives,
        *flags.unrelated_set_and_grm,
        *flags.filters,
        *flags.resources,
    ],
)
