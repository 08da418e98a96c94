"""Write the output files of `bigfam pca`. docs/outputs.md describes each.

Each imported constant, such as `EIGENVEC`, is what one file's name adds to the prefix of --out. `MODEL` is that of the
Zarr group with the scores, loadings, related pairs and summary, and `PAGE` that of the HTML report.
"""

from contextvars import copy_context
from dataclasses import replace
from functools import partial

from bigfam.data.arrays import samples_from
from bigfam.data.model import OUTLIER
from bigfam.engine.execution.graph import Graph
from bigfam.engine.execution.runner import Runner
from bigfam.io.outputs import Outputs
from bigfam.io.results.columns import row_ranges, write_columns, write_lines
from bigfam.io.results.groups import write_groups
from bigfam.io.results.pairs import KIN0, write_ids, write_kin0
from bigfam.io.results.scores import (
    COVAR,
    EIGENVEC,
    RECOMMENDED_COVAR,
    format_scores,
    write_formatted_scores,
    write_recommended,
)
from bigfam.io.results.within import WITHIN, WITHIN_SUMMARY, write_within, write_within_summary
from bigfam.io.stores.model import SUFFIX as MODEL
from bigfam.io.stores.model import write_model
from bigfam.workflow.jobs.base import PAGE
from bigfam.workflow.jobs.pca import EIGENVAL, EXCLUDED, OUTLIERS, REGIONS, PcaJob, PcaResult
from bigfam.workflow.relate.files import write_relatives_files


def _write_other_tables(result: PcaResult, outputs: Outputs) -> None:
    """Write the eigenvalues, the covariates, what the fit left out, KING's pairs, and --labels and --within.

    In `result`, `king_pairs` are the related pairs by KING-robust, as positions among the `fitted_samples` (those that
    pass --mind). `groups` has each sample's similarity to the labelled groups. `model.fit` is the part of the summary
    that describes the PCA.
    """
    model = result.model
    write_lines(outputs.staging_path(EIGENVAL), (f"{value:.7g}" for value in model["component_eigenvalue"]))
    if model.recommended:
        path = outputs.staging_path(RECOMMENDED_COVAR)
        write_recommended(path, samples_from(model.arrays), model["sample_score"], model.recommended)
    if result.regions:
        write_lines(outputs.staging_path(REGIONS), ("\t".join(map(str, region)) for region in result.regions))
    if "excluded_id" in model:
        columns = {name: model[f"excluded_{name}"] for name in ("id", "contig", "position", "reason")}
        write_columns(outputs.staging_path(EXCLUDED), columns)
    if OUTLIERS in outputs.enabled:
        write_ids(outputs.staging_path(OUTLIERS), samples_from(model.arrays).take(model["sample_role"] == OUTLIER))
    if result.king_pairs is not None:
        write_kin0(outputs.staging_path(KIN0), result.fitted_samples, result.king_pairs)
    if result.groups:
        write_groups(outputs.staging_path, samples_from(model.arrays), result.groups)
    if model.fit.within:
        write_within(outputs.staging_path(WITHIN), model)
        write_within_summary(outputs.staging_path(WITHIN_SUMMARY), outputs.prefix, model.fit.within)


def _write_report(result: PcaResult, outputs: Outputs) -> None:
    """Write the HTML report."""
    from bigfam.report.page import write_page

    write_page(
        outputs.staging_path(PAGE), outputs.prefix, result.model, result.labels, result.groups, result.run_warnings
    )


def write_fit(job: PcaJob, result: PcaResult, outputs: Outputs, runner: Runner) -> None:
    """Write the scores, the model, the tables about relatives and about --labels and --within, and the report.

    The files get temporary names (`staging_path`). jobs/base.py renames them when the whole job has succeeded.
    `result.matrix` is the sparse genetic relationship matrix, and `job.grm` names the programs that it is for.

    The files are written by concurrent tasks, and the scores are formatted by one task for each range of rows. The
    tasks run on this process's threads even if there is a cluster: the results are here, and sending them to the
    workers and the text back would cost this process as much as formatting them does.
    """
    model, samples, scores = result.model, samples_from(result.model.arrays), result.model["sample_score"]
    graph = Graph()
    score_parts = [graph.add(partial(format_scores, samples, scores, rows)) for rows in row_ranges(len(scores))]
    score_paths = outputs.staging_path(EIGENVEC), outputs.staging_path(COVAR)
    writers = [
        partial(write_model, outputs.staging_path(MODEL), model),
        partial(write_relatives_files, outputs, model, job.grm, result.matrix),
        partial(_write_other_tables, result, outputs),
        *([partial(_write_report, result, outputs)] if job.report else []),
    ]
    # `staging_path` records each name through a context variable, which another thread has only in a copied context.
    tasks = [graph.add(partial(copy_context().run, writer)) for writer in writers]
    tasks.append(graph.add(partial(write_formatted_scores, *score_paths, samples, scores), score_parts))
    with runner.monitor.stage("writing"):
        replace(runner, client=None).run(graph, [], tasks, lambda *_: None)
