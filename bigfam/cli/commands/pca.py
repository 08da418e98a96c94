"""`bigfam pca`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.options import (
    METHODS,
    SOLVERS,
    Filters,
    Fitting,
    Grouping,
    Relatedness,
    Resources,
    UnrelatedSet,
)

if TYPE_CHECKING:
    import numpy as np

    from bigfam.assignment import Assignment
    from bigfam.cli.run import Run
    from bigfam.model import Model


def _write_fit(run: "Run", model: "Model") -> None:
    from bigfam.arrays import samples_from
    from bigfam.io.results.columns import write_lines
    from bigfam.io.results.scores import write_scores
    from bigfam.io.stores.model import SUFFIX, write_model

    write_scores(run.path(".eigenvec"), run.path(".covar"), samples_from(model.arrays), model["sample_score"])
    write_lines(run.path(".eigenval"), (f"{value:.7g}" for value in model["component_eigenvalue"]))
    write_model(run.path(SUFFIX, "model"), model)


def _flag_components(run: "Run", model: "Model", filters: Filters) -> None:
    """Warn of suspect components, and list the regions that were dropped or should be, with those excluded already."""
    from bigfam.io.results.columns import write_lines
    from bigfam.io.tables.variant_lists import region_lines
    from bigfam.report import verdict

    left = {tuple(finding["region"]) for finding in verdict.worth_a_warning(model) if finding["region"]}
    path = run.prefix + ".regions.bed"
    if regions := verdict.dropped_regions(model) + sorted(left):
        earlier = region_lines(str(filters.exclude_regions)) if filters.exclude_regions else []
        new = [(contig, max(start - 1, 0), end) for contig, start, end in regions]
        # This file may be the run's own input: it only grows.
        write_lines(run.staged.add(path), ("\t".join(map(str, region)) for region in earlier + new))
    for message in verdict.warnings_of(model, path):
        run.session.monitor.warn(message)


def _groups(run: "Run", model: "Model", labels: "np.ndarray", grouping: Grouping) -> "Assignment | None":
    from bigfam.arrays import samples_from
    from bigfam.io.results.groups import write_groups
    from bigfam.workflow.groups import groups_of_fit

    if groups := groups_of_fit(model, labels, grouping, run.session.monitor):
        write_groups(run.path, samples_from(model.arrays), groups)
    return groups


def pca(
    inputs: tuple[str, ...],
    out: str,
    report: bool,
    grm: str | None,
    fitting: Fitting,
    grouping: Grouping,
    filters: Filters,
    relatedness: Relatedness,
    unrelated: UnrelatedSet,
    resources: Resources,
) -> None:
    """Find the relatives and compute everyone's scores.

    INPUT may also be a saved covariance.
    """
    from bigfam.cli.run import running
    from bigfam.io.atomic import check_target
    from bigfam.io.results.grm import check_grm_ids
    from bigfam.io.results.groups import GROUPS, MIXTURE
    from bigfam.io.results.pairs import write_kin0
    from bigfam.io.stores.model import SUFFIX
    from bigfam.io.tables.group_labels import group_labels
    from bigfam.report import wording
    from bigfam.report.similarity import group_lines
    from bigfam.workflow import relatives_files as files
    from bigfam.workflow.covariance import open_source
    from bigfam.workflow.fit import fit_source

    fitting = replace(fitting, with_plain=fitting.with_plain or (None if report else False))
    with running(out, resources, filters, relatedness, unrelated, fitting, grouping, reads=inputs) as run:
        monitor = run.session.monitor
        check_target(run.prefix + SUFFIX, "model")
        run.check_free(*[GROUPS] * bool(grouping.labels), *[MIXTURE] * grouping.mixture)
        kin0 = run.path(".kin0") if relatedness.relatives.searches_kinship else None
        if relatedness.relatives.keywords != {"none"}:
            run.check_free(files.UNRELATED, files.RELATED)
        source = open_source(run.session, inputs, filters)
        if grm:
            check_grm_ids(source.everyone, grm, source.origin)
        labels = group_labels(grouping, source.everyone, monitor) if grouping.labels else None
        fit, model = fit_source(source, relatedness, fitting, unrelated)
        labels = None if labels is None else labels[fit.selection.kept]
        groups = None if labels is None else _groups(run, model, labels, grouping)
        others = list(monitor.warnings)
        _flag_components(run, model, filters)
        with monitor.stage("writing"):
            _write_fit(run, model)
            if kin0 and fit.relatives.king:
                write_kin0(kin0, fit.selection.fitted_samples, fit.relatives.king.pairs)
        files.write_relatives_files(run.prefix, run.path, fit.relatives, model, grm)
        if report:
            from bigfam.report.page import write_page

            with monitor.stage("report"):
                write_page(run.path(".html"), out, model, labels, groups, others)
        run.summary += wording.fit_lines(model) + group_lines(groups)
        run.note_earlier(".html", ".kin0", ".regions.bed", files.PAIRS, files.UNRELATED, files.RELATED, GROUPS, MIXTURE)


class _CountOrAuto(click.types.IntParamType):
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
            help="Number of components; or auto, to go on until the ancestry ends.",
        ),
        Flag("--refit/--no-refit", default=Fitting.refit, help="Take out long-range LD and local ancestry."),
        Flag("--method", type=click.Choice(METHODS), default=Fitting.method, help="How to treat families."),
        Flag("--solver", type=click.Choice(SOLVERS), default=Fitting.solver, help="auto: exact for small cohorts."),
        Flag("--correct-relatives", is_flag=True, help="Undo the shrinkage of relatives under sp and pcair."),
        Flag("--report/--no-report", default=True, help="Write PREFIX.html."),
        Flag("--with-plain", is_flag=True, help="Compare with plain PCA in the report, even where it takes long."),
        flags.seed,
        flags.labels,
        *flags.grouping,
        *flags.relatives,
        *flags.relatives_files,
        *flags.filters,
        *flags.resources,
    ],
)
