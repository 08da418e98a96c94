"""Find the related pairs of a run: the union of the pairs from every source that --relatives names.

A source is an estimator (adjusted, king, correlation), or something that the user states (a table of pairs, the
pedigree, family IDs). Sample numbers are positions among the fitted samples, those that pass --mind.

*Adjusted* kinship, the default, is PC-Relate checked against KING-robust and IBD segments. "king" is KING-robust alone,
and "correlation" takes half the correlation of two samples' standardised genotypes as their kinship. The adjusted
estimator ends by naming each pair's relationship; `adjusted.classified` has those names and the final list of pairs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigfam.data.pairs import NOT_COMPARED, Pairs, positions_of
from bigfam.data.relationships import UNKNOWN, count_degrees, relationships
from bigfam.identity.homozygosity import is_explained_by_runs
from bigfam.identity.sample_checks import INBRED, SampleChecks, check_samples, warnings_about
from bigfam.options import Relatedness
from bigfam.relatives.adjusted import AdjustedKinship, UserAncestry
from bigfam.relatives.families.duplicates import first_copies
from bigfam.relatives.families.grouping import Families, form_families
from bigfam.relatives.families.pcair_set import pcair_unrelated_set
from bigfam.relatives.kinship.correlation import correlated_pairs
from bigfam.relatives.kinship.king import Kinship
from bigfam.relatives.search.thinning import evenly_spaced
from bigfam.relatives.stated import StatedRelatives, read_stated
from bigfam.utils.warning_codes import WarningCode
from bigfam.workflow.relate.kinship import adjusted_kinship, king_kinship
from bigfam.workflow.select.genotypes import SelectedCalls
from bigfam.workflow.select.selection import MemoryCheck, Selection, Source

# Runs of homozygosity are sought at this many variants at most, and in this many samples at a time: 32 MB of genotypes.
_MAX_VARIANTS_FOR_RUNS = 16_384
_SAMPLES_PER_SEARCH_FOR_RUNS = 2048


@dataclass(frozen=True)
class Relatives:
    """The related pairs among a selection's fitted samples, with the families and sample checks that follow."""

    selection: Selection
    options: Relatedness
    source_names: tuple[str, ...]  # where the pairs came from, for the summary
    pairs: Pairs
    # For each sample, the number of samples whose KING-robust kinship with it is below minus --min-kinship. PC-AiR
    # (Conomos et al. 2015) calls such pairs ancestry-divergent, and prefers samples with many for its unrelated set.
    # None if they were not counted.
    divergent: np.ndarray | None
    king: Kinship | None  # the result of KING-robust, if it was computed
    adjusted: AdjustedKinship | None  # the result of the ancestry-adjusted estimator, if it was computed
    # Roughly the share that each sample makes up of all those of its ancestry. It tells a population from a family.
    ancestry_share: np.ndarray | None = None

    def restricted_to(self, selection: Selection) -> "Relatives":
        """Return what a fit needs of these relatives, for a selection that fits only some of the same samples."""
        samples = np.searchsorted(self.selection.fitted, selection.fitted)
        return Relatives(
            selection=selection,
            options=self.options,
            source_names=self.source_names,
            pairs=self.family_pairs.renumbered(positions_of(samples, len(self.selection.fitted))),
            divergent=None if self.divergent is None else self.divergent[samples],
            king=None,
            adjusted=None,
            ancestry_share=None if self.ancestry_share is None else self.ancestry_share[samples],
        )

    @property
    def estimated(self) -> Kinship | None:
        """The kinship that was estimated from the genotypes: adjusted if available, otherwise KING-robust."""
        return self.adjusted.kinship if self.adjusted else self.king

    @cached_property
    def checks(self) -> SampleChecks:
        """Each sample's heterozygosity, inbreeding and signs of contamination. These need adjusted kinship."""
        if self.adjusted:
            return check_samples(self.adjusted.statistics)
        return SampleChecks.not_checked(len(self.selection.fitted))

    @cached_property
    def family_pairs(self) -> Pairs:
        """The pairs that families are formed from.

        Pairs with a sample that looks contaminated are left out, since such a sample would join unrelated families.
        """
        return self.pairs.take(~self.checks.suspect[self.pairs.index].any(axis=1))

    @property
    def n_relatives(self) -> np.ndarray:
        """Each sample's number of related pairs.

        It is `NOT_COMPARED` (−1) for an outgroup, a sample too unlike the cohort for kinship to be estimated, and for
        all samples under --relatives none.
        """
        counts = np.bincount(self.pairs.index.ravel(), minlength=len(self.selection.fitted))
        if self.adjusted:
            counts[self.adjusted.classified.is_outgroup & (counts == 0)] = NOT_COMPARED
        return np.full_like(counts, NOT_COMPARED) if self.source_names == ("none",) else counts

    @cached_property
    def relationships(self) -> np.ndarray:
        """The name of each pair's relationship, such as "parent-child" or "second"."""
        names = relationships(self.pairs)
        if self.adjusted:
            names[self.pairs.find(self.adjusted.classified.pairs.index)] = self.adjusted.classified.relationships
        return names

    @cached_property
    def first_copy(self) -> np.ndarray:
        """For each sample, the first by ID of its duplicates and itself. A sample that looks contaminated has none."""
        is_clean = ~self.checks.suspect[self.pairs.index].any(axis=1)
        return first_copies(self.pairs, np.where(is_clean, self.relationships, UNKNOWN), self.selection.fitted_samples)

    @cached_property
    def families(self) -> Families:
        """The connected groups of relatives, split if over --max-family-size or so large as to be a population."""
        return self.families_up_to(self.options.max_family_size)

    def families_up_to(self, max_size: int | None) -> Families:
        """Return `families`, with `max_size` in place of --max-family-size. None leaves every connected group whole."""
        return form_families(
            self.family_pairs, self.selection.fitted_samples, max_size, self.ancestry_share, self.first_copy
        )

    @cached_property
    def pcair_unrelated(self) -> np.ndarray:
        """A mask of the unrelated set that PC-AiR would choose."""
        return pcair_unrelated_set(self.pairs, self.selection.fitted_samples, self.divergent)

    @property
    def record(self) -> dict[str, Any]:
        """The selection's part of the run's summary, with the sources of the pairs and their options added."""
        record = self.selection.record
        return record | {"relatives": list(self.source_names), "options": record["options"] | self.options.record()}

    @property
    def pairs_summary(self) -> dict[str, Any]:
        """The summary's counts of pairs by degree, and under "search" how the adjusted estimator found them."""
        return {"pairs": count_degrees(self.relationships), "search": self.adjusted.search if self.adjusted else None}

    def summary(self, family: np.ndarray | None = None) -> dict[str, Any]:
        """Return `record`, with the counts of samples, pairs and families.

        `family` has each sample's family number, or 0 for a singleton, one in no family. It defaults to `families`.
        """
        family = self.families.number if family is None else family
        sizes = np.bincount(family)[1:]
        return self.record | {
            "n_samples": len(self.selection.kept),
            "n_fitted": len(self.selection.fitted),
            "n_singletons": int(np.count_nonzero(family == 0)),
            "n_families": len(sizes),
            "largest_family": int(sizes.max(initial=0)),
            **self.pairs_summary,
        }

    def _has_related_parents(self) -> np.ndarray:
        """Return a mask of the samples flagged as inbred whose runs of homozygosity show that they are."""
        selection, heterozygosity = self.selection, self.checks.heterozygosity
        flagged, is_explained = np.flatnonzero(self.checks.check == INBRED), np.zeros(len(heterozygosity), dtype=bool)
        if not len(flagged) or not isinstance(selection, SelectedCalls):
            return is_explained
        rows = selection.unpruned_rows[selection.unpruned_variants.genome_order()]
        rows = rows[evenly_spaced(len(rows), _MAX_VARIANTS_FOR_RUNS)]
        for first in range(0, len(flagged), _SAMPLES_PER_SEARCH_FOR_RUNS):
            samples = flagged[first : first + _SAMPLES_PER_SEARCH_FOR_RUNS]
            calls = selection.calls_of_kept(rows, selection.fitted[samples])
            is_explained[samples] = is_explained_by_runs(selection.session.runner, calls, heterozygosity[samples])
        return is_explained

    def warn_about_samples(self) -> None:
        """Give the warnings of the adjusted estimator and of the sample checks, if it was run."""
        if self.adjusted:
            is_exempt = self._has_related_parents() | self.adjusted.classified.is_outgroup  # those have their own
            sample_warnings = warnings_about(self.checks, self.selection.fitted_samples, is_exempt)
            self.selection.session.monitor.warn_all([*self.adjusted.classified.warnings, *sample_warnings])


def stated_relatives(source: Source, options: Relatedness) -> StatedRelatives:
    """Read the pairs that the user states: in tables, in the pedigree or by family ID. No genotypes are needed."""
    with source.session.monitor.stage("reading"):
        return read_stated(source.input_samples, source.origin, options, source.session.runner)


def _estimate_kinship(
    selection: Selection, options: Relatedness, user_ancestry: UserAncestry
) -> tuple[AdjustedKinship | None, Kinship | None]:
    """Return adjusted kinship and KING-robust kinship, each None if it is not computed.

    The adjusted estimator also yields KING-robust for the pairs that it measures. Without genotype calls it cannot run:
    the output of `bigfam covariance` then gives its stored KING-robust pairs, and an input of real numbers, such as the
    output of `bigfam whiten`, is an error.
    """
    keywords = options.relatives.keywords
    if "adjusted" not in keywords:
        return None, king_kinship(selection, options) if "king" in keywords else None
    if not isinstance(selection, SelectedCalls):
        king = king_kinship(selection, options)
        selection.session.monitor.warn(
            WarningCode.KINSHIP_NOT_ADJUSTED,
            f"Kinship cannot be adjusted for ancestry: {selection.origin} holds no genotype calls. KING-robust was "
            "used instead, which admixture, inbreeding and contamination can mislead. Run bigfam relate on the "
            "genotypes and pass its .relatives.tsv as --relatives, or accept KING-robust with --relatives king.",
        )
        return None, king
    adjusted = adjusted_kinship(selection, options, user_ancestry)
    return adjusted, king_kinship(selection, options) if "king" in keywords else adjusted.king


def find_relatives(
    selection: Selection, stated: StatedRelatives, options: Relatedness, user_ancestry: UserAncestry | None = None
) -> Relatives:
    """Run the estimators that --relatives names, and return the union of their pairs and the `stated` ones.

    `user_ancestry` has the PCA scores (--scores) or the samples to fit them on (--training), if the user gave them for
    PC-Relate.
    """
    keywords = options.relatives.keywords
    fitted_in_input = selection.fitted_in_input
    adjusted, king = _estimate_kinship(selection, options, user_ancestry or UserAncestry())

    pairs_by_source = [adjusted.kinship.pairs] if adjusted else []
    if king and ("king" in keywords or not adjusted):
        pairs_by_source.append(king.pairs)
    input_to_fitted = positions_of(fitted_in_input, len(selection.input_samples))
    pairs_by_source += [pairs.renumbered(input_to_fitted) for pairs in stated.parts]
    if "correlation" in keywords:
        pairs_by_source.append(correlated_pairs(selection.gram()))

    # The counts from the user's tables of pairs are used only if KING-robust gave none.
    divergent = None if stated.divergent is None else stated.divergent[fitted_in_input]
    if king and king.divergent is not None:
        divergent = king.divergent
    names = stated.names
    if not adjusted:  # KING-robust took its place, if it was asked for
        names = tuple(dict.fromkeys("king" if name == "adjusted" else name for name in names))
    relatives = Relatives(
        selection=selection,
        options=options,
        source_names=names,
        pairs=Pairs.join(pairs_by_source),
        divergent=divergent,
        king=king,
        adjusted=adjusted,
        ancestry_share=adjusted.ancestry_share if adjusted else None,
    )
    selection.plan.keep_pairs(len(relatives.pairs))
    relatives.warn_about_samples()
    return relatives


def select_with_relatives(
    source: Source, options: Relatedness, check_memory: MemoryCheck
) -> tuple[Selection, Relatives]:
    """Read the stated relatives, select the samples and variants, and find the relatives.

    `check_memory` raises an error if the job cannot finish within --memory, and otherwise returns whether the Gram
    matrix is to be stored.
    """
    stated = stated_relatives(source, options)
    selection = source.select(check_memory)
    return selection, find_relatives(selection, stated, options)
