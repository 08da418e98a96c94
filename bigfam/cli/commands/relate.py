"""`bigfam relate`."""

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.options import Filters, Relatedness, Resources, UnrelatedSet


def relate(
    inputs: tuple[str, ...],
    out: str,
    against: tuple[str, ...],
    absent_is_reference: bool,
    scores: str | None,
    training: str | None,
    grm: str | None,
    filters: Filters,
    relatedness: Relatedness,
    unrelated: UnrelatedSet,
    resources: Resources,
) -> None:
    """Find the relatives by kinship adjusted for ancestry, and an unrelated set.

    With --against, INPUT holds new samples, and only the pairs that have one of those are sought.
    """
    from bigfam.cli.run import running
    from bigfam.report import wording
    from bigfam.workflow.jobs.against import relate_job
    from bigfam.workflow.relatives_files import write_relatives_files

    job = relate_job(
        against or None,
        absent_is_reference,
        prefix=out,
        genotypes=inputs,
        filters=filters,
        relatedness=relatedness,
        unrelated=unrelated,
        scores=scores,
        training=training,
        grm=grm,
    )
    with running(job, resources, logged=[filters, relatedness, unrelated]) as run:
        result = job.run(run.session)
        with run.session.monitor.stage("writing"):
            write_relatives_files(run.outputs, result.model, grm, result.matrix)
        run.summary += wording.study_lines(result.model.summary) + wording.unrelated_lines(result.model)
        run.summary += wording.identity_lines(result.model.summary)


command = Command(
    relate,
    [
        flags.inputs,
        flags.out(),
        Flag(
            "--against", multiple=True, metavar="COHORT", help="The cohort that INPUT is to join. Repeat for its files."
        ),
        Flag("--absent-is-reference", is_flag=True, help="With --against: what INPUT leaves out is the reference."),
        Flag("--scores", metavar="FILE", help="Adjust for these components (IID PC1 PC2 ...), as GENESIS does."),
        Flag("--training", metavar="FILE", help="Learn allele frequencies from these unrelated samples."),
        *flags.relatives,
        *flags.relatives_files,
        *flags.filters,
        *flags.resources,
    ],
)
