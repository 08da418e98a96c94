"""`bigfam project`."""

from pathlib import Path

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.errors import BigfamError
from bigfam.options import Filters, Resources


def project(
    model: str,
    inputs: tuple[str, ...],
    out: str,
    correction: bool,
    absent_is_reference: bool,
    filters: Filters,
    resources: Resources,
) -> None:
    """Score new samples on a model from pca."""
    import numpy as np

    from bigfam.cli.run import running
    from bigfam.engine.scoring import score_all
    from bigfam.io.results.scores import write_call_rates, write_scores
    from bigfam.io.stores.model import SUFFIX, read_model
    from bigfam.report import wording
    from bigfam.workflow.project import prepare_projection

    if Path(out + SUFFIX).exists():
        raise BigfamError(f"{out} is the prefix of a fit, whose scores would be lost. Choose another --out.")
    with running(out, resources, reads=[model, *inputs, *filters.files]) as run:
        monitor, fitted = run.session.monitor, read_model(model, for_scoring=True)
        job = prepare_projection(run.session, fitted, inputs, correction, filters, absent_is_reference)
        with monitor.stage("scoring"):
            scores, call_rate = score_all(run.session.runner, job.plan, job.scorer)
            scores, known = job.namesakes.corrected(job.factors, 0, scores, call_rate)
        with monitor.stage("writing"):
            write_scores(run.path(".eigenvec"), run.path(".covar"), job.cohort.samples, scores)
            write_call_rates(run.path(".samples.tsv"), job.cohort.samples, call_rate)
        unscored, matched = int(np.isnan(scores[:, 0]).sum()), len(job.match.own)
        too_few = f", {unscored:,} with too few calls (NA)" * bool(unscored)
        namesakes = len(job.namesakes.places) - (n_known := int(known.sum()))
        sorts = {"were in the fit, and are not corrected": n_known, "only share an ID with one that was": namesakes}
        run.summary += [
            ("Samples", f"{len(scores) - unscored:,} scored{too_few}"),
            *wording.dropped_lines({sort: count for sort, count in sorts.items() if count}),
            ("Variants", f"{matched:,} of the model's {fitted.summary['n_variants']:,}, matched by {job.match.by}"),
            ("", wording.counted(job.match.counts)),
            *wording.note_lines(job.cohort.notes),
            ("Shrinkage", wording.shrinkage(fitted) if correction else "not corrected"),
        ]


command = Command(
    project,
    [
        flags.model,
        flags.inputs,
        flags.out(),
        Flag("--correction/--no-correction", default=True, help="Undo shrinkage towards zero."),
        Flag("--absent-is-reference", is_flag=True, help="For a VCF that lists only the non-reference calls."),
        *flags.sample_lists,
        *flags.resources,
    ],
)
