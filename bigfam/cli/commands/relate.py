"""`bigfam relate`."""

from bigfam.cli import flags
from bigfam.cli.command import Command, Flag
from bigfam.options import Filters, Relatedness, Resources, UnrelatedSet


def relate(
    inputs: tuple[str, ...],
    out: str,
    scores: str | None,
    training: str | None,
    grm: str | None,
    filters: Filters,
    relatedness: Relatedness,
    unrelated: UnrelatedSet,
    resources: Resources,
) -> None:
    """Find the relatives by kinship adjusted for ancestry, and an unrelated set."""
    from bigfam.cli.run import running
    from bigfam.io.results.grm import check_grm_ids
    from bigfam.report import wording
    from bigfam.workflow import relatives_files as files
    from bigfam.workflow.covariance import open_source
    from bigfam.workflow.relate import relate_source

    with running(out, resources, filters, relatedness, unrelated, reads=[*inputs, scores, training]) as run:
        run.check_free(files.SAMPLES, files.UNRELATED, files.RELATED)
        source = open_source(run.session, inputs, filters)
        if grm:
            check_grm_ids(source.everyone, grm, source.origin)
        relatives, result = relate_source(source, relatedness, unrelated, scores, training)
        files.write_relatives_files(run.prefix, run.path, relatives, result, grm)
        run.summary += wording.study_lines(result.summary) + wording.unrelated_lines(result)
        run.note_earlier(files.PAIRS, files.UNRELATED, files.RELATED)


command = Command(
    relate,
    [
        flags.inputs,
        flags.out(),
        Flag("--scores", metavar="FILE", help="Adjust for these components (IID PC1 PC2 ...), as GENESIS does."),
        Flag("--training", metavar="FILE", help="Learn allele frequencies from these unrelated samples."),
        *flags.relatives,
        *flags.relatives_files,
        *flags.filters,
        *flags.resources,
    ],
)
