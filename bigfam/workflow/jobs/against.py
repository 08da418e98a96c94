"""`bigfam relate --against`: find the relatives of new samples, among themselves and in an existing cohort.

The two inputs are merged (select/new_with_cohort.py), with the cohort's samples first. Pairs within the cohort are not
listed. The *kept* samples are those that --keep and --remove leave, and the *fitted* ones also pass --mind.

`first_new` is the position of the first new sample among the kept samples, and `first_new_fitted` among the fitted
ones. `first_with_id` gives each input sample the position of the first input sample with its ID.

`Arrays` maps a name to (dimension names, values), as for an xarray.Dataset. *Adjusted* kinship is PC-Relate's, which is
adjusted for ancestry. The *unrelated set* is the new samples that can join the cohort without adding a related pair.
A `Model` here is only arrays and a summary, without a PCA. A `Match` says
how the variants of the two inputs were matched. A *singleton* is a sample in no family, and has family number 0.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigfam.data.arrays import SAMPLE_INDEXES, Arrays, subset_samples
from bigfam.data.model import Model
from bigfam.data.pairs import positions_of
from bigfam.data.relationships import DUPLICATE
from bigfam.data.summary import AgainstSummary, Summary
from bigfam.engine.reading.inputs import Input, input_paths
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.options import File
from bigfam.qc.new_samples.matching import Match
from bigfam.utils.warning_codes import WarningCode
from bigfam.workflow.jobs.relate import RelateJob, RelateResult, check_relate_memory
from bigfam.workflow.jobs.relate_on_panel import PanelRelateJob
from bigfam.workflow.relate.duplicates_check import read_known_duplicates
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.relate.identity import check_identity
from bigfam.workflow.relate.kinship import adjusted_kinship_of_new, king_kinship
from bigfam.workflow.relate.pedigree_check import read_pedigree
from bigfam.workflow.relate.results import read_preferences, relatives_arrays
from bigfam.workflow.select.genotypes import SelectedCalls
from bigfam.workflow.select.new_with_cohort import OpenMerge, open_merge


def _check_both_fitted(source: OpenMerge, selection: SelectedCalls, first_new_fitted: int) -> None:
    """Raise an error if --mind has removed every sample of either input."""
    for opened, count in ((source.cohort, first_new_fitted), (source.new, len(selection.fitted) - first_new_fitted)):
        if not count:
            raise BigfamError(
                f"Every sample of {opened.origin} lacks too many calls at the variants that the two inputs share. "
                "Raise --mind, or pass the well-called variants as --extract."
            )


def _warn_of_reused_ids(source: OpenMerge, relatives: Relatives) -> None:
    """Warn of new samples that share an ID with a sample of the cohort, but are not its genetic duplicate."""
    selection = relatives.selection
    fitted_in_input = selection.fitted_in_input
    first_with_id = positions_of(fitted_in_input, len(source.input_samples))[source.first_with_id[fitted_in_input]]
    with_shared_id = np.flatnonzero((first_with_id >= 0) & (first_with_id != np.arange(len(fitted_in_input))))
    duplicates = relatives.pairs.take(relatives.relationships == DUPLICATE)
    is_duplicate = duplicates.find(np.column_stack([with_shared_id, first_with_id[with_shared_id]])) >= 0
    if not is_duplicate.all():
        names = selection.fitted_samples.some_names(with_shared_id[~is_duplicate])
        selection.session.monitor.warn(
            WarningCode.ID_REUSED_BY_OTHER_PERSON,
            f"New samples have an ID of the cohort, and not its genotypes: {names}. "
            "Check their identity, or rename them before you merge.",
        )


def _shared_ids_not_compared(source: OpenMerge, selection: SelectedCalls) -> np.ndarray:
    """Return, and warn of, the kept new samples that share an ID with a sample of the cohort that fails --mind."""
    first_new = source.first_new
    not_fitted = np.setdiff1d(source.kept[:first_new], selection.fitted_in_input)
    samples = first_new + np.flatnonzero(np.isin(source.first_with_id[source.kept[first_new:]], not_fitted))
    if len(samples):
        names = selection.samples.some_names(samples)
        selection.session.monitor.warn(
            WarningCode.SHARED_ID_NOT_COMPARED,
            f"New samples have the ID of one that has too few calls to be compared: {names}. "
            "They are not in the unrelated set. Raise --mind to compare them.",
        )
    return samples


def _for_new_samples(
    summary: Summary, source: OpenMerge, relatives: Relatives, match: Match, arrays: Arrays
) -> Summary:
    """Restrict the counts of samples in `summary` to the new ones, and give the cohort's separately, in `against`."""
    first_new = source.first_new
    is_new = relatives.selection.fitted >= first_new
    (_, pair_samples), (_, relationships) = arrays["pair_sample"], arrays["pair_relationship"]
    is_with_cohort = pair_samples[:, 1] < first_new  # the first sample of a pair is always a new one
    return replace(
        summary,
        n_input_samples=len(source.new.all_samples),
        n_samples=len(source.kept) - first_new,
        n_fitted=int(is_new.sum()),
        n_singletons=int(np.count_nonzero(relatives.families.number[is_new] == 0)),
        against=AgainstSummary(
            input=source.cohort.origin,
            n_samples=first_new,
            n_fitted=int(np.count_nonzero(~is_new)),
            n_pairs=int(is_with_cohort.sum()),
            n_already_in_cohort=len(np.unique(pair_samples[is_with_cohort & (relationships == DUPLICATE), 0])),
            matched_by=match.matched_by,
            match_counts=match.counts,
        ),
    )


def _result(source: OpenMerge, arrays: Arrays, summary: Summary) -> RelateResult:
    """Return the result for the new samples, preceded by only those samples of the cohort that a pair refers to."""
    is_new = np.arange(len(source.kept)) >= source.first_new
    # SAMPLE_INDEXES names the arrays whose values are positions of samples.
    referred_to = [arrays[name][1].ravel() for name in SAMPLE_INDEXES if name in arrays]
    reported = np.unique(np.concatenate([np.flatnonzero(is_new), *referred_to]))
    new_in_input = np.arange(len(source.cohort.all_samples), len(source.input_samples))
    reported_in_input = np.union1d(source.kept[reported], new_in_input)
    return RelateResult(
        model=Model(subset_samples(arrays | {"sample_is_new": (("samples",), is_new)}, reported), summary),
        input_samples=source.input_samples.take(reported_in_input),
        kept=np.searchsorted(reported_in_input, source.kept[reported]),
        matrix=None,  # the sparse relationship matrix of --grm, which --against does not allow
    )


@dataclass(frozen=True, kw_only=True)
class AgainstJob(RelateJob):
    """The options of `relate --against`. Its `genotypes` are the new samples."""

    cohort: Input  # the genotypes of the existing cohort

    def __post_init__(self) -> None:
        sources = self.relatedness.relatives
        # The pairs can come from files (`paths`), DataFrames (`frames`) or named estimators (`keywords`).
        if sources.paths or sources.frames or sources.keywords not in ({"adjusted"}, {"king"}):
            raise BigfamError("--against finds the pairs from the genotypes. Use --relatives adjusted, or king.")
        for flag, value in (("--scores", self.scores), ("--training", self.training), ("--grm", self.grm or None)):
            if value is not None:
                raise BigfamError(f"{flag} is for a whole cohort, and --against is not. Leave one of them out.")

    def inputs(self) -> list[File]:
        return [*super().inputs(), *input_paths(self.cohort)]

    def _find_relatives(self, selection: SelectedCalls, first_new_fitted: int, in_pedigree: np.ndarray) -> Relatives:
        """Find the pairs with a new sample. `in_pedigree` are the kept samples that the pedigree check will need."""
        if "king" in self.relatedness.relatives.keywords:
            king, adjusted = king_kinship(selection, self.relatedness, first_new_fitted), None
        else:
            fitted_in_pedigree = np.flatnonzero(np.isin(selection.fitted, in_pedigree))
            adjusted = adjusted_kinship_of_new(selection, self.relatedness, first_new_fitted, fitted_in_pedigree)
            king = adjusted.king
        relatives = Relatives(
            selection=selection,
            options=self.relatedness,
            source_names=tuple(self.relatedness.relatives.keywords),
            pairs=adjusted.kinship.pairs if adjusted else king.pairs,
            divergent=None,  # each sample's count of pairs that differ in ancestry, which PC-AiR uses
            king=king,
            adjusted=adjusted,
            ancestry_share=adjusted.ancestry_share if adjusted else None,
        )
        relatives.warn_about_samples()
        return relatives

    def run(self, session: Session) -> RelateResult:
        """Merge the inputs, find the new samples' relatives, and check the new samples' identity."""
        source = open_merge(session, self.genotypes, self.cohort, self.filters)
        first_new = source.first_new
        # The preferences say how to choose the unrelated set, such as which samples --priority asks to keep.
        preferences = read_preferences(source, self.unrelated, self.relatedness, source.first_with_id)
        pedigree = read_pedigree(source, source.first_with_id)
        is_known_duplicate = read_known_duplicates(source, self.identity, source.first_with_id)

        merged = source.select_merged(check_relate_memory)
        first_new_fitted = int(np.searchsorted(merged.selection.fitted, first_new))
        _check_both_fitted(source, merged.selection, first_new_fitted)
        # The samples of the pairs that the pedigree implies, and that include a new sample.
        in_pedigree = pedigree.expected.involving(first_new).index if pedigree else np.zeros(0)
        relatives = self._find_relatives(merged.selection, first_new_fitted, in_pedigree)
        _warn_of_reused_ids(source, relatives)
        identity = check_identity(relatives, pedigree, is_known_duplicate, first_new, merged.sex_chromosomes)
        with session.monitor.stage("checks"):
            arrays = relatives_arrays(relatives, preferences, relatives.families.number, first_new_fitted)
        _, is_unrelated = arrays["sample_unrelated"]
        is_unrelated[_shared_ids_not_compared(source, merged.selection)] = False
        summary = _for_new_samples(self._summary(relatives, identity), source, relatives, merged.match, arrays)
        return _result(source, arrays | identity.arrays, summary)


def relate_job(against: "Input | None", panel: Model | str | None, **fields: Any) -> RelateJob:
    """Return the job of `bigfam relate`, which depends on whether --against or --panel is given."""
    if against is not None and panel is not None:
        raise BigfamError("--against takes allele frequencies from its cohort, and needs no --panel. Leave one out.")
    if panel is not None:
        return PanelRelateJob(panel=panel, **fields)
    return RelateJob(**fields) if against is None else AgainstJob(cohort=against, **fields)
