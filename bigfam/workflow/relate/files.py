"""The files about relatives that `bigfam relate` and `bigfam pca` both write. docs/outputs.md has their columns."""

from scipy import sparse

from bigfam.data.arrays import samples_from
from bigfam.data.model import Model
from bigfam.identity.sample_checks import may_be_contaminated
from bigfam.io.outputs import Output, Outputs, is_same_place
from bigfam.io.results.grm import GRM_SUFFIXES, write_grm
from bigfam.io.results.inferred_fam import write_inferred_fam
from bigfam.io.results.pairs import write_ids, write_pedigree, write_relatives
from bigfam.io.results.scores import SAMPLES, write_checked_samples
from bigfam.options import Grm, RelativesSources
from bigfam.workflow.relate.inferred_pedigree import inferred_family_ids

# What each file adds to the prefix of --out. `SAMPLES` is .samples.tsv, with each sample's quality-control results.
PAIRS = ".relatives.tsv"
PEDIGREE = ".pedigree.tsv"  # relationships as the pedigree states them and as the genotypes show them
INFERRED_FAM = ".inferred.fam"  # the parents that the genotypes establish
UNRELATED = ".unrelated.id"  # the samples that were chosen as an unrelated set
RELATED = ".related.id"  # all the others, including those that fail --mind
CONTAMINATED = ".contaminated.id"  # the samples that the checks flag as possibly contaminated


def relatives_outputs(prefix: str, sources: RelativesSources, grm: Grm) -> list[Output]:
    """List the files about relatives, and say which of them this run may write.

    `sources` are the values of --relatives: `keywords` such as "king", `paths` of files, and pandas `frames` of pairs.

    If all the pairs are read from PREFIX.relatives.tsv, as written by an earlier run, that file is left as it is.
    """
    has_relatives = "none" not in sources.keywords
    has_other_sources = bool(sources.keywords or sources.frames) or not all(
        is_same_place(path, prefix + PAIRS) for path in sources.paths
    )
    return [
        Output(SAMPLES),
        Output(PAIRS, enabled=has_relatives and has_other_sources),
        Output(CONTAMINATED),
        Output(PEDIGREE),
        Output(INFERRED_FAM),
        Output(UNRELATED, enabled=has_relatives),
        Output(RELATED, enabled=has_relatives),
        *(
            Output(suffix, enabled=tool in grm.formats)
            for tool, suffixes in GRM_SUFFIXES.items()
            for suffix in suffixes
        ),
    ]


def write_relatives_files(outputs: Outputs, model: Model, grm: Grm, matrix: sparse.coo_array | None) -> None:
    """Write those files from the arrays of `model`, the result of either command, to temporary (staging) paths.

    `matrix` is the sparse genetic relationship matrix, which is needed only with `grm`. `model.is_new` selects the new
    samples under `relate --against`, which compares them with an existing cohort, and otherwise all.
    """
    samples, is_unrelated = samples_from(model.arrays), model["sample_unrelated"]
    write_checked_samples(outputs.staging_path(SAMPLES), model, model.is_new)
    if PAIRS in outputs.enabled:
        write_relatives(outputs.staging_path(PAIRS), model)
    if (is_suspect := model.is_new & may_be_contaminated(model["sample_check"])).any():
        write_ids(outputs.staging_path(CONTAMINATED), samples.take(is_suspect))
    if "pedigree_sample" in model:
        write_pedigree(outputs.staging_path(PEDIGREE), model)
    if "sample_inferred_paternal_id" in model:
        write_inferred_fam(outputs.staging_path(INFERRED_FAM), model, inferred_family_ids(model))
    if UNRELATED in outputs.enabled:
        write_ids(outputs.staging_path(UNRELATED), samples.take(is_unrelated))
        write_ids(outputs.staging_path(RELATED), samples.take(model.is_new & ~is_unrelated))
    for tool in grm.formats:
        write_grm(outputs.staging_path, tool, samples, matrix)
