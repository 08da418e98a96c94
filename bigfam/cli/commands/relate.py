"""`bigfam relate`: find the related pairs and an unrelated set, and check the stated parents and sexes."""

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.options import Filters, Grm, Identity, Pipeline, Relatedness, Resources, UnrelatedSet


def relate(
    inputs: tuple[str, ...],
    out: str,
    against: tuple[str, ...],
    panel: str | None,
    scores: str | None,
    training: str | None,
    grm: tuple[str, ...],
    report: bool,
    filters: Filters,
    relatedness: Relatedness,
    unrelated: UnrelatedSet,
    identity: Identity,
    pipeline: Pipeline,
    resources: Resources,
) -> None:
    """Find the relatives by kinship adjusted for ancestry, and an unrelated set.

    With --against, INPUT holds new samples, and only pairs that include a new sample are searched for. INPUT may
    be many VCFs with one sample each.
    """
    from bigfam.cli.run import run_command
    from bigfam.report import multiqc, wording
    from bigfam.report.run_summary import cohort_outcome
    from bigfam.report.sample_facts import sample_points
    from bigfam.workflow.jobs.against import relate_job

    job = relate_job(
        against or None,
        panel,
        prefix=out,
        genotypes=inputs,
        filters=filters,
        relatedness=relatedness,
        unrelated=unrelated,
        identity=identity,
        scores=scores,
        training=training,
        grm=Grm.of(grm),
        report=report,
    )
    with run_command(job, resources, [filters, relatedness, unrelated, identity], pipeline) as run:
        result = job.run(run.session)
        job.write(result, run.outputs, run.session.monitor)
        run.summary += wording.relatives_lines(result.model)
        run.outcome = cohort_outcome(result.model)
        if pipeline.multiqc:
            run.write_sections(multiqc.cohort_sections(result.model, sample_points(result.model), out))


command = Command(
    relate,
    [
        flags.inputs,
        flags.out(),
        Flag(
            "--against",
            multiple=True,
            metavar="COHORT",
            help="An existing cohort to compare INPUT with. Repeat for each of its files.",
        ),
        Flag(
            "--panel",
            metavar="MODEL",
            help="Take allele frequencies from this model, or from 1000g, the built-in human panel. For few samples.",
        ),
        Flag("--scores", metavar="FILE", help="Adjust for these components (IID PC1 PC2 ...), as GENESIS does."),
        Flag("--training", metavar="FILE", help="Estimate allele frequencies from these unrelated samples."),
        Flag(
            "--report/--no-report",
            default=True,
            help="Write PREFIX.html, or PREFIX.relatives.html if pca was run with this PREFIX.",
        ),
        flags.multiqc,
        *flags.identity,
        *flags.relatives,
        *flags.unrelated_set_and_grm,
        *flags.filters,
        *flags.resources,
    ],
)
