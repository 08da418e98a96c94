"""Compare the stated parents of a run's samples with their genotypes: by kinship, and by Mendel errors.

The comparisons themselves are in the package `identity`. Sample numbers here are positions among the *kept* samples,
those that --keep and --remove leave. Kinship exists only among the *fitted* samples, those that also pass --mind.

A pair is *contradicted* if the genotypes rule out its stated relationship, and *unrecorded* if it is more closely
related than stated, as an incomplete pedigree would explain. `first_checked` is 0, except under `relate --against`,
which appends new samples to an existing cohort: it is then the position of the first new sample.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigfam.data.arrays import Arrays
from bigfam.data.pairs import NOT_COMPARED, Estimator, Pairs, find_pairs, positions_of
from bigfam.data.relationships import MIN_GENOME_WIDE_IBD, SIBLINGS
from bigfam.data.summary import PedigreeSummary, SwapSummary
from bigfam.errors import BigfamError
from bigfam.identity.mendel import count_mendel_errors
from bigfam.identity.pedigree_check import (
    CONTRADICTED,
    UNRECORDED,
    UNSURE,
    VERDICTS,
    ComparedPairs,
    compare_pairs,
    may_be_twins,
    parents_of_other_sex,
)
from bigfam.identity.sample_swaps import find_sample_swaps
from bigfam.identity.sex import stated_sex
from bigfam.relatives.kinship.ibd import MIN_CLUSTERING_Z, estimate_segments
from bigfam.relatives.kinship.king import Kinship, measure_pairs
from bigfam.relatives.parentage import Parentage, states_parents
from bigfam.relatives.pedigree import pedigree_pairs
from bigfam.report.wording import swap_text
from bigfam.utils.warning_codes import WarningCode
from bigfam.utils.words import first_few, plural
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.select.genotypes import SelectedCalls
from bigfam.workflow.select.selection import Selection, Source

# Segments are estimated for a stated pair whose KING-robust kinship is below this share of the expected one: the lower
# bound of its degree.
_MIN_SHARE_OF_EXPECTED = 2**-0.5
# The number of possible sample swaps that get a warning each, so as not to fill the terminal. The summary lists all.
_MAX_SWAP_WARNINGS = 5
# The number of IDs that the warning about words for an unknown parent shows.
_MAX_PLACEHOLDERS_NAMED = 3


@dataclass(frozen=True)
class Pedigree:
    """What the input, or --fam, states about the kept samples."""

    parentage: Parentage  # each sample's father and mother, who need not be genotyped
    expected: Pairs  # the pairs that it implies to be related, with their expected kinship


@dataclass(frozen=True)
class PedigreeCheck:
    """The result of the check."""

    arrays: Arrays  # the compared pairs and each sample's Mendel errors, to be stored with the run's result
    summary: PedigreeSummary


def read_pedigree(source: Source, first_with_id: np.ndarray | None = None) -> Pedigree | None:
    """Return the stated pedigree, or None if no parents are stated.

    Samples that --keep and --remove leave out still connect their relatives. A pedigree that cannot be used, such as
    one with a cycle, gives a warning and None: the rest of the run does not depend on it.

    Under --against an ID can occur in both inputs. `first_with_id` then gives each input sample the position of the
    first sample with its ID, and the two count as one individual.
    """
    samples, kept = source.input_samples, source.kept
    if not states_parents(samples):
        return None
    monitor = source.session.monitor
    try:
        parentage = Parentage.of(samples, source.origin, first_with_id).of_samples(kept)
        # With a kinship threshold of 0, no related pair is left out for being too distant.
        expected = pedigree_pairs(parentage, source.origin, 0, source.session.runner)
    except BigfamError as error:
        monitor.warn(WarningCode.PEDIGREE_NOT_CHECKED, f"Kinship was not checked against the pedigree. {error}")
        return None
    if parentage.guessed_placeholders:
        monitor.warn(
            WarningCode.PARENT_TAKEN_AS_UNKNOWN,
            "Taken to mean an unknown parent, as it is nobody's ID and is given as both father and mother: "
            f"{first_few(list(map(repr, parentage.guessed_placeholders)), _MAX_PLACEHOLDERS_NAMED)}. If it is a "
            "selfed parent, give it a row of its own in --fam. Otherwise write 0.",
        )
    return Pedigree(parentage, expected)


def _mendel_arrays(selection: Selection, parentage: Parentage, first_checked: int) -> Arrays:
    """Count the Mendel errors of each sample that has a genotyped parent, at the variants before LD pruning.

    Any other sample gets the count `NOT_COMPARED` (-1) and the rate NaN.
    """
    n = len(selection.kept)
    parents = parentage.genotyped_parents
    children = first_checked + np.flatnonzero((parents[first_checked:] >= 0).any(axis=1))
    if not len(children) or not isinstance(selection, SelectedCalls):
        return {}
    calls = selection.calls_of_kept(selection.unpruned_rows, np.arange(n))
    trios = np.column_stack([children, parents[children]])
    n_errors, n_compared, *_ = count_mendel_errors(selection.session.runner, calls, trios)
    errors, rate = np.full(n, NOT_COMPARED), np.full(n, np.nan)
    errors[children], rate[children] = n_errors, n_errors / np.where(n_compared > 0, n_compared, np.nan)
    return {"sample_mendel_errors": (("samples",), errors), "sample_mendel_rate": (("samples",), rate)}


def _pair_arrays(compared: ComparedPairs) -> Arrays:
    """Return the columns of PREFIX.pedigree.tsv, and separately the pairs that are contradicted or unrecorded."""
    is_conflict = np.isin(compared.verdict, (CONTRADICTED, UNRECORDED))
    return {
        "pedigree_sample": (("pedigree_pairs", "pair_members"), compared.index),
        "pedigree_stated": (("pedigree_pairs",), compared.stated),
        "pedigree_observed": (("pedigree_pairs",), compared.observed),
        "pedigree_kinship": (("pedigree_pairs",), compared.kinship),
        "pedigree_verdict": (("pedigree_pairs",), compared.verdict),
        "conflict_sample": (("conflicts", "pair_members"), compared.index[is_conflict]),
        "conflict_expected": (("conflicts",), compared.expected[is_conflict]),
        "conflict_observed": (("conflicts",), compared.kinship[is_conflict]),
    }


def _warn_of_contradictions(selection: Selection, compared: ComparedPairs, swaps: list[SwapSummary]) -> None:
    """Name the samples of the contradicted pairs, those in most pairs first, and any swaps that would explain them."""
    contradicted, monitor = compared.index[compared.verdict == CONTRADICTED], selection.session.monitor
    if not len(contradicted):
        return
    involved, counts = np.unique(contradicted, return_counts=True)
    names = selection.samples.some_names(involved[np.argsort(-counts, kind="stable")])
    monitor.warn(
        WarningCode.PEDIGREE_CONTRADICTED,
        f"The genotypes contradict the pedigree for {plural(len(contradicted), 'pair')}, with {names}. "
        "Usually a parent is misrecorded or samples were mixed up. No sample was dropped. Check the records of the "
        "pairs that .pedigree.tsv marks as contradicted.",
    )
    for swap in swaps[:_MAX_SWAP_WARNINGS]:
        monitor.warn(WarningCode.SAMPLE_SWAP, f"{swap_text(swap)} Check whether the two were mixed up.")


def _contradict_roles(selection: Selection, compared: ComparedPairs, child_and_parent: np.ndarray) -> ComparedPairs:
    """Contradict the records of the (pairs, 2) children and parents in which the parent has the other sex, and warn."""
    rows = find_pairs(compared.index, child_and_parent)
    if not (is_compared := rows >= 0).any():
        return compared
    names = selection.samples.some_names(np.unique(child_and_parent[is_compared, 1]))
    selection.session.monitor.warn(
        WarningCode.PARENT_OF_OTHER_SEX,
        f"Stated to be a father but genetically female, or a mother but genetically male: {names}. Usually the "
        "columns for father and mother, or a couple's samples, were exchanged. Check the records and the samples.",
    )
    verdict = compared.verdict.copy()
    verdict[rows[is_compared]] = CONTRADICTED
    return replace(compared, verdict=verdict)


def _king_or_segments(selection: SelectedCalls, expected: Pairs, index: np.ndarray) -> Pairs:
    """Estimate the kinship of (pairs, 2) fitted samples without allele frequencies.

    It is KING-robust. That is far too low for relatives who differ in ancestry, so where it falls well short of the
    `expected` kinship, the pair's IBD segments take its place if they are clear and show more.
    """
    runner, pairs = selection.session.runner, measure_pairs(selection.session.runner, selection.unpruned.calls, index)
    stated_kinship = np.append(expected.kinship, 0)[expected.find(pairs.index)]
    rows = np.flatnonzero((stated_kinship > 0) & (pairs.kinship < _MIN_SHARE_OF_EXPECTED * stated_kinship))
    if not len(rows):
        return pairs
    short = Pairs.of(pairs.index[rows], kinship=stated_kinship[rows])
    segments = estimate_segments(runner, selection.unpruned, selection.unpruned_variants, short)
    is_clear = (segments.clustering > MIN_CLUSTERING_Z) | (segments.ibd1 + segments.ibd2 > MIN_GENOME_WIDE_IBD)
    pairs.kinship[rows] = np.where(is_clear, np.fmax(pairs.kinship[rows], segments.kinship), pairs.kinship[rows])
    return pairs


def _best_kinship(relatives: Relatives, expected: Pairs) -> Kinship | None:
    """Return the related pairs that the genotypes show, with a function that estimates the kinship of any others.

    If this run estimated no kinship, those pairs are the ones to which the user's tables give a kinship, such as an
    earlier run's. The result is None if the input has no genotype calls either.
    """
    selection, pairs = relatives.selection, relatives.pairs
    if relatives.adjusted or not isinstance(selection, SelectedCalls):
        return relatives.estimated
    is_measured = ~np.isin(pairs.estimator, (Estimator.PEDIGREE, Estimator.CORRELATION, Estimator.UNKNOWN))
    measure = partial(
        _king_or_segments, selection, expected.renumbered(positions_of(selection.fitted, len(selection.kept)))
    )
    # The None is for `divergent`, PC-AiR's count of each sample's pairs that differ in ancestry.
    return Kinship(relatives.king.pairs if relatives.king else pairs.take(is_measured), None, measure)


def check_pedigree(
    relatives: Relatives, pedigree: Pedigree, inferred_sex: np.ndarray, first_checked: int
) -> PedigreeCheck | None:
    """Check the pairs that have a sample from position `first_checked` on, and warn of contradictions.

    `inferred_sex` is each kept sample's sex according to its genotypes, or -1 if unknown.
    """
    selection, kinship = relatives.selection, _best_kinship(relatives, pedigree.expected)
    if kinship is None:
        return None
    kept_to_fitted = positions_of(selection.fitted, len(selection.kept))

    def estimate_kinship(kept_pairs: np.ndarray) -> Pairs:
        """Estimate the kinship of stated pairs that the search did not list, where both samples are fitted."""
        fitted_pairs = kept_to_fitted[kept_pairs]
        fitted_pairs = fitted_pairs[(fitted_pairs >= 0).all(axis=1)]
        return kinship.measure(fitted_pairs).renumbered(selection.fitted) if kinship.measure else Pairs.of()

    observed, parentage, expected = kinship.pairs.renumbered(selection.fitted), pedigree.parentage, pedigree.expected
    # The name of each observed pair's relationship, such as "parent-child".
    relationships = relatives.relationships[relatives.pairs.find(kinship.pairs.index)]
    if len(twins := observed.index[may_be_twins(observed.index, relationships, parentage)]):
        parentage = parentage.with_twins(twins)
        expected = pedigree_pairs(parentage, selection.record["input"], 0)
    compared = compare_pairs(expected.involving(first_checked), parentage, observed, relationships, estimate_kinship)
    # The twins' own record stays unsure, as one sibling who was sampled twice would look the same.
    twin_rows = find_pairs(compared.index, twins)
    compared.stated[twin_rows], compared.expected[twin_rows], compared.verdict[twin_rows] = SIBLINGS, 0.25, UNSURE
    samples = selection.samples
    # A swap's `choices` are pairs of samples. Exchanging the IDs of any one pair resolves `n_resolved` contradictions.
    swaps = [
        SwapSummary(choices=samples.names[np.array(swap.choices)].tolist(), n_resolved=swap.n_resolved)
        for swap in find_sample_swaps(
            compared, observed, relationships, stated_sex(samples), inferred_sex, first_checked
        )
    ]
    _warn_of_contradictions(selection, compared, swaps)
    compared = _contradict_roles(selection, compared, parents_of_other_sex(pedigree.parentage, inferred_sex))
    counts = Counter(compared.verdict.tolist())
    return PedigreeCheck(
        arrays=_pair_arrays(compared) | _mendel_arrays(selection, pedigree.parentage, first_checked),
        summary=PedigreeSummary(pair_counts={name: counts[name] for name in VERDICTS}, swaps=swaps),
    )
