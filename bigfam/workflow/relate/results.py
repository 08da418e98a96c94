"""Turn the related pairs into what a study uses: an unrelated set, per-sample columns and a sparse relationship matrix.

`bigfam relate` and `bigfam pca` share this. The pairs are among the *fitted* samples, those that pass --mind, while the
results have a row for every *kept* sample, all that --keep and --remove leave. A `Source` is the opened input, and a
`selection` its samples and variants after filtering.

*Adjusted kinship*, the default estimate, is PC-Relate checked against KING-robust and IBD segments. `relate --against`
appends new samples to an existing cohort, and `first_new` is then the position of the first among the fitted samples.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bigfam.data.arrays import Arrays, pair_arrays, sample_arrays
from bigfam.data.model import FAMILY, LOW_CALL_RATE, SINGLETON
from bigfam.data.pairs import NOT_COMPARED, Pairs, positions_of
from bigfam.data.summary import GrmSummary
from bigfam.engine.execution.blas import blas_threads
from bigfam.errors import BigfamError
from bigfam.io.tables.sample_lists import read_sample_mask
from bigfam.options import File, Relatedness, UnrelatedSet
from bigfam.relatives.families.graph import among_related
from bigfam.relatives.families.grm import sparse_grm
from bigfam.relatives.families.unrelated import largest_unrelated
from bigfam.utils.listed import Listed
from bigfam.utils.warning_codes import WarningCode
from bigfam.utils.words import plural
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.select.selection import Source


@dataclass(frozen=True)
class UnrelatedPreferences:
    """The user's options for the unrelated set."""

    options: UnrelatedSet  # --unrelated-kinship, the largest kinship allowed in the set, and --priority
    priority: np.ndarray  # a mask of the input samples that --priority lists, to be kept rather than their relatives


def listed_samples(
    source: Source, listed: File | Listed | None, column: str, first_with_id: np.ndarray | None
) -> np.ndarray:
    """Return a mask of the input samples that a list names, or that a table marks in `column`. None names no sample.

    Under --against an ID can occur in both inputs. `first_with_id` then gives each sample the position of the first
    sample with its ID, and listing the ID names both.
    """
    samples = source.input_samples
    if listed is None:
        return np.zeros(len(samples), dtype=bool)
    if first_with_id is None:
        first_with_id = np.arange(len(samples))
    distinct, id_number = np.unique(first_with_id, return_inverse=True)
    return read_sample_mask(listed, samples.take(distinct), column, source.session.monitor)[id_number]


def read_preferences(
    source: Source, options: UnrelatedSet, relatedness: Relatedness, first_with_id: np.ndarray | None = None
) -> UnrelatedPreferences:
    """Validate the options of the unrelated set, and read --priority. `first_with_id` is as in `listed_samples`."""
    if options.unrelated_kinship is not None and options.unrelated_kinship < relatedness.min_kinship:
        raise BigfamError(
            f"--unrelated-kinship {options.unrelated_kinship:g} is below --min-kinship {relatedness.min_kinship:g}, "
            "under which no pair is known. Lower --min-kinship as well."
        )
    return UnrelatedPreferences(options, listed_samples(source, options.priority, "priority", first_with_id))


def unrelated_set(relatives: Relatives, preferences: UnrelatedPreferences, first_new: int) -> np.ndarray:
    """Return a mask of the fitted samples that form a large set without a related pair.

    With --unrelated-kinship, only pairs above it count as related. Samples of --priority are chosen first, and those
    suspected of contamination last, even if that makes the set smaller. Where either of two samples could stay, it is
    the one with the higher call rate, and then the first by ID.

    Under --against, the samples before position `first_new` are the existing cohort. None of them is removed, so the
    set has only new samples without a relative in the cohort.
    """
    selection, pairs, threshold = relatives.selection, relatives.pairs, preferences.options.unrelated_kinship
    n_samples = len(selection.fitted)
    # A pair that the user states without a degree has a kinship of NaN, and counts as related at any threshold.
    related = pairs if threshold is None else pairs.take(~(pairs.kinship <= threshold))
    is_eligible = np.arange(n_samples) >= first_new
    # A pair has the larger index first, so a member of the cohort is second in its pair with a new sample.
    is_eligible[related.index[related.index[:, 1] < first_new, 0]] = False
    # Only samples with a relative need to be ranked. The others are all in the set.
    contested, related = among_related(related.take(is_eligible[related.index].all(axis=1)), n_samples)
    id_rank = positions_of(selection.fitted_samples.sorted_order, n_samples)[contested]
    call_rate, is_suspect = selection.call_rate[selection.fitted[contested]], relatives.checks.suspect[contested]
    priority = preferences.priority[selection.fitted_in_input[contested]]
    order = np.lexsort((id_rank, -call_rate, is_suspect))
    is_chosen = largest_unrelated(related, order, priority)
    if (gives_way := is_suspect & ~priority).any():
        # Choose among the other samples first. Then add those suspect ones that have no relative among the chosen.
        is_chosen = largest_unrelated(related.take(~gives_way[related.index].any(axis=1)), order, priority) & ~gives_way
        is_free = gives_way.copy()
        is_free[related.index[is_chosen[related.index[:, ::-1]]]] = False
        is_chosen |= is_free & largest_unrelated(related.take(is_free[related.index].all(axis=1)), order, priority)
    is_eligible[contested] = is_chosen
    return is_eligible


def relatives_arrays(
    relatives: Relatives, preferences: UnrelatedPreferences, family: np.ndarray, first_new: int = 0
) -> Arrays:
    """Return the result's arrays about samples and pairs: IDs, families, sample checks, kinship and the unrelated set.

    `family` has each fitted sample's family number, or 0 for a singleton, a sample in no family.
    """
    selection, checks = relatives.selection, relatives.checks
    # Each column's values for the fitted samples, and its value for the samples that fail --mind.
    columns = {
        "family": (family, 0),
        "role": (np.array([SINGLETON, FAMILY], dtype=object)[np.sign(family)], LOW_CALL_RATE),
        "heterozygosity": (checks.heterozygosity, np.nan),
        "inbreeding": (checks.inbreeding, np.nan),
        "n_relatives": (relatives.n_relatives, NOT_COMPARED),
        "check": (checks.check, "NA"),  # "ok", "heterozygous", "many_relatives" or "inbred"
        "unrelated": (unrelated_set(relatives, preferences, first_new), False),
    }
    arrays = sample_arrays(selection.samples) | pair_arrays(relatives.pairs.renumbered(selection.fitted))
    for name, (values, fill) in columns.items():
        arrays[f"sample_{name}"] = (("samples",), selection.expand_to_kept(values, fill))
    arrays["sample_call_rate"] = (("samples",), selection.call_rate)
    return arrays | {"pair_relationship": (("pairs",), relatives.relationships)}


def relationship_matrix(relatives: Relatives) -> tuple[sparse.coo_array, GrmSummary]:
    """Return the lower triangle of the kept samples' sparse genetic relationship matrix for --grm, and its summary.

    Each connected group of relatives is a full block, so with adjusted kinship its unlisted pairs are measured too.
    A sample that fails --mind has 1 on the diagonal and no other entry.
    """
    selection, adjusted = relatives.selection, relatives.adjusted
    monitor = selection.session.monitor
    kept_to_fitted = positions_of(selection.fitted, len(selection.kept))

    def estimate_kinship(kept_pairs: np.ndarray) -> Pairs:
        assert adjusted and adjusted.kinship.measure
        return adjusted.kinship.measure(kept_to_fitted[kept_pairs]).renumbered(selection.fitted)

    if not adjusted:
        monitor.warn(
            WarningCode.GRM_NOT_ADJUSTED,
            "Without adjusted kinship, the sparse matrix has 1 on its diagonal and 0 for the pairs that are not "
            "listed.",
        )
    if (not_fitted := np.flatnonzero(kept_to_fitted < 0)).size:
        monitor.warn(
            WarningCode.GRM_SAMPLES_WITHOUT_KINSHIP,
            f"With no measured kinship, {plural(len(not_fitted), 'sample')} over --mind will stand alone in the sparse "
            f"matrix: {selection.samples.some_names(not_fitted)}. Leave them out of the study, or raise --mind.",
        )
    with monitor.stage("matrix"), blas_threads(selection.session.runner.threads):
        pairs = relatives.pairs.renumbered(selection.fitted)
        inbreeding = selection.expand_to_kept(relatives.checks.inbreeding, np.nan)
        return sparse_grm(pairs, inbreeding, estimate_kinship if adjusted else None, selection.plan, monitor)
