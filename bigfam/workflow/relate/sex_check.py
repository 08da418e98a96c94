"""Infer the sex of a run's samples from X and Y, and compare it with the stated sex.

`identity/sex_evidence.py` has the measurements and `identity/sex.py` the decision. Sample numbers here are positions
among the *kept* samples, those that --keep and --remove leave. A `Reading` is the genotypes as they were read from an
input, before the filters on allele frequency and missingness.

A `selection` is the run's genotypes after those filters. It is a `SelectedCalls` unless the
input holds real values in place of calls. Its `fitted` are the positions of the samples that pass --mind, and its
`unpruned_rows` the variants that pass the filters, before LD pruning. `Relatives` is the result of the search for
related pairs in a selection. `relate --against` compares new samples with an existing cohort, whose samples come first.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigfam.data.arrays import Arrays
from bigfam.data.cohort import UNSTATED
from bigfam.data.pairs import NOT_COMPARED
from bigfam.data.summary import SexSummary
from bigfam.engine.reading.reader import Reading
from bigfam.identity import sex
from bigfam.identity.sex_evidence import SexCounter, SexEvidence
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.select.genotypes import SelectedCalls


@dataclass(frozen=True)
class SexCheck:
    """The result of the check."""

    inferred: np.ndarray  # for each kept sample: 1 male, 2 female, or UNSTATED (−1) if unclear or not checked
    arrays: Arrays  # the per-sample columns, to be stored with the run's result
    summary: SexSummary


def _measure(selection: SelectedCalls, scores: np.ndarray, reading: Reading) -> SexEvidence | None:
    """Measure X and Y in a `reading` whose samples are the last of the kept samples. None if it has no X.

    The reading has all the kept samples, or under `relate --against` may have only the new ones.

    `scores` are the ancestry components of the samples that pass --mind, on which expected heterozygosity depends.
    They are those fitted for PC-Relate (`provisional_scores`), and have no columns if it was not run.
    """
    samples = np.arange(len(selection.kept))[-len(reading.cohort.samples) :]
    counter = SexCounter(
        runner=selection.session.runner,
        cohort=reading.cohort,
        autosomes=selection.calls_of_kept(selection.unpruned_rows, samples),
        scores=selection.expand_to_kept(scores, 0)[samples],  # zeros for the samples that fail --mind
        training=np.isin(samples, selection.fitted),
        filters=selection.filters,
        is_filled=reading.is_filled,
    )
    # The highest chromosome number in the input shows whether the species may be human, and so whether 23 can be X.
    return counter.evidence(reading.counts.highest_contig)


def check_sex(relatives: Relatives, first_checked: int, sex_chromosomes: Reading | None) -> SexCheck | None:
    """Check the samples from position `first_checked` on, and warn of mismatches. None without calls on an X.

    `first_checked` is 0, except under `relate --against`, where it skips the existing cohort. X and Y are taken from
    `sex_chromosomes`, or by default from the same reading as the autosomes.
    """
    selection = relatives.selection
    if not isinstance(selection, SelectedCalls):
        return None
    scores = relatives.adjusted.provisional_scores if relatives.adjusted else np.zeros((len(selection.fitted), 0))
    evidence = _measure(selection, scores, sex_chromosomes or selection.reading)
    if evidence is None:
        return None
    n_checked, all_stated = len(selection.kept) - first_checked, sex.stated_sex(selection.samples)
    inferred = sex.infer_sex(evidence, all_stated[-len(evidence.x_calls) :])
    inferred = replace(inferred, codes=inferred.codes[-n_checked:], aneuploidy=inferred.aneuploidy[-n_checked:])
    stated = all_stated[first_checked:]
    checked_samples = selection.samples.take(np.arange(first_checked, len(selection.kept)))
    selection.session.monitor.warn_all(sex.sex_warnings(checked_samples, inferred))

    def for_all_kept(values: np.ndarray, unchecked: Any) -> np.ndarray:
        return np.concatenate([np.full(first_checked, unchecked, dtype=values.dtype), values[-n_checked:]])

    codes = for_all_kept(inferred.codes, UNSTATED)
    columns = {
        "stated_sex": sex.sex_names(all_stated),
        "inferred_sex": sex.sex_names(codes),
        "x_heterozygosity": for_all_kept(evidence.ratio, np.nan),  # observed over expected: about 0 with one X, else 1
        "x_calls": for_all_kept(evidence.x_calls, NOT_COMPARED),  # −1 if not checked
        "y_call_rate": for_all_kept(evidence.y_call_rate, np.nan),
        "sex_aneuploidy": for_all_kept(inferred.aneuploidy, "NA"),
    }
    aneuploid = {kind: checked_samples.names[inferred.aneuploidy == kind].tolist() for kind in sex.ANEUPLOIDIES}
    summary = SexSummary(
        aneuploidies={kind: names for kind, names in aneuploid.items() if names} or None,
        inferred_counts={name: int(np.count_nonzero(inferred.codes == code)) for code, name in sex.SEX_NAMES.items()},
        n_compared=int(sex.both_known(stated, inferred.codes).sum()),
        n_differing=int(sex.differs(stated, inferred.codes).sum()),
        n_x_variants=evidence.n_x_variants,
        n_y_variants=evidence.n_y_variants,
        reason_not_inferred=inferred.doubt,  # text if no sample's sex could be inferred, otherwise None
    )
    return SexCheck(codes, {f"sample_{name}": (("samples",), values) for name, values in columns.items()}, summary)
