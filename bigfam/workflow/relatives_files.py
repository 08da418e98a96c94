"""The files on relatives that `relate` and `pca` both write."""

from collections.abc import Callable
from pathlib import Path

from bigfam.arrays import samples_from
from bigfam.io.results.grm import write_grm
from bigfam.io.results.pairs import write_ids, write_relatives
from bigfam.io.results.scores import write_checked_samples
from bigfam.model import Model
from bigfam.workflow.relate import relationship_matrix
from bigfam.workflow.relatives import Relatives

PAIRS, UNRELATED, RELATED, SAMPLES = ".relatives.tsv", ".unrelated.id", ".related.id", ".samples.tsv"


def write_relatives_files(
    prefix: str, path_of: Callable[[str], Path], relatives: Relatives, model: Model, grm: str | None
) -> None:
    """`path_of` gives the place to write the file of a suffix. A table that all the pairs came from stays as it is."""
    samples, unrelated = samples_from(model.arrays), model["sample_unrelated"]
    matrix = relationship_matrix(relatives) if grm else None
    with relatives.selection.session.monitor.stage("writing"):
        write_checked_samples(path_of(SAMPLES), model)
        if relatives.names != ("none",):
            if [Path(name).resolve() for name in relatives.names] != [Path(prefix + PAIRS).resolve()]:
                write_relatives(path_of(PAIRS), model)
            write_ids(path_of(UNRELATED), samples.take(unrelated))
            write_ids(path_of(RELATED), samples.take(~unrelated))
        if grm:
            write_grm(path_of, grm, samples, matrix)
