"""Harmonise new genotypes with a model: request its variants, match them, check the calls, and fill in absent ones.

This runs between reading the new genotypes and scoring them. The model is a stored PCA. Under `relate --against`, which
seeks relatives of the new samples in an existing cohort, that cohort takes its place.

A `Reading` holds the new cohort as it was read, and the reader's `counts` of the input's variants, kept or not.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from bigfam.data.cohort import Cohort, Variants
from bigfam.engine.execution.runner import Runner
from bigfam.engine.reading.reader import Reading
from bigfam.io.genotypes.decoding.variant_request import VariantRequest
from bigfam.io.genotypes.views.filling import WithAbsentRows, fill_from_reference_blocks
from bigfam.io.tables.variant_lists import Regions
from bigfam.qc.new_samples import absence, plausibility
from bigfam.qc.new_samples.builds import detect_build
from bigfam.qc.new_samples.matching import ABSENT, Match, match_variants, variants_needed, with_absent_as_reference
from bigfam.qc.variant_only import describe_variant_only, variant_only_error
from bigfam.utils.warning_codes import WarningCode


@dataclass(frozen=True)
class ModelVariants:
    """The variants with which new genotypes are to be harmonised.

    Attributes
    ----------
    variants
        Their IDs, positions and alleles.
    means
        Their mean counts of the alternate allele, from 0 to 2.
    n_for_precision
        How many of them give a result that is precise enough to be of use.
    builds
        For a built-in reference panel, the same variants on each genome build. Otherwise empty.
    """

    variants: Variants
    means: np.ndarray
    n_for_precision: float
    builds: dict[str, Variants] = field(default_factory=dict)

    def request(self) -> VariantRequest:
        """Return a request to read only the records that have the ID or the position of one of the variants."""
        variants = Variants.join(list(self.builds.values())) if self.builds else self.variants
        model_ids = dict.fromkeys(variants.id[variants.id != "."].tolist())
        return VariantRequest(model_ids=model_ids, model_sites=Regions.from_variants(variants))


@dataclass(frozen=True)
class Harmonised:
    """New genotypes that have been harmonised with a model.

    Attributes
    ----------
    reading
        All that was read, such as chromosome X too, with the implied reference calls filled in.
    cohort
        Its cohort, with further rows of calls for the model's variants that the file omits as 0/0.
    match
        The rows of `cohort` that hold the model's variants.
    build
        The genome build that was detected, if the model has several.
    """

    reading: Reading
    cohort: Cohort
    match: Match
    build: str | None


def _check_absent_variants(runner: Runner, reading: Reading, match: Match, model: ModelVariants) -> bool:
    """Warn if the file omits the variants at which all its samples are 0/0. Return whether to fill those in."""
    cohort = reading.cohort
    counts = plausibility.count_alleles(runner, cohort, match) if ABSENT in match.outcomes else None
    if counts is None or not absence.omits_reference_variants(match, model.means, counts):
        return False
    finding = f"{cohort.origin} has only variant sites: it lacks those where all its samples have the reference allele"
    if absence.absent_means_reference(match, model.variants, reading.counts, model.means, counts):
        runner.monitor.warn(
            WarningCode.ABSENT_SITES_FILLED,
            f"{finding}. It covers the model's other sites, so absent ones were taken as the reference.",
        )
        return True
    runner.monitor.warn(
        WarningCode.VARIANT_ONLY_FILE,
        f"{finding}, which moves their scores. If all that it leaves out was sequenced, pass --absent-is-reference. "
        "Otherwise call genotypes at the model's variants, use a gVCF, or leave out any filter on frequency.",
    )
    return False


def _fill_variant_only(
    runner: Runner, reading: Reading, match: Match, model: ModelVariants, is_variant_only: np.ndarray
) -> Reading:
    """Fill in the missing calls of the samples that have only non-reference calls, or raise an error if that is unsafe.

    It is safe if each of them was sequenced at the model's variants, as its calls at the nearly fixed ones show.
    """
    cohort = reading.cohort
    nearly_fixed = absence.nearly_fixed_variants(match, model.variants, reading.counts, model.means)
    if nearly_fixed is None:
        raise variant_only_error(cohort, is_variant_only)
    n_called = plausibility.count_calls_by_sample(
        runner, cohort, match.new_rows[np.isin(match.model_rows, nearly_fixed)]
    )
    if (is_uncovered := is_variant_only & (n_called < absence.MIN_COVERED_SHARE * len(nearly_fixed))).any():
        raise variant_only_error(cohort, is_uncovered)
    if len(cohort.samples) == 1:  # it has no line for a 0/0 call, so the calls that it lists as missing really are
        return replace(reading, is_filled=True)
    if not reading.opened.has_file_per_sample:  # for which this is the usual form
        runner.monitor.warn(
            WarningCode.ABSENT_SITES_FILLED,
            f"{describe_variant_only(cohort, is_variant_only)}. The calls cover the model's sites, so absent ones were "
            "taken as the reference.",
        )
    return reading.filled(is_variant_only)


def harmonise(runner: Runner, reading: Reading, model: ModelVariants) -> Harmonised:
    """Match the new genotypes to the model's variants, check their calls, and fill in the implied reference calls.

    Reference calls are implied by a gVCF's reference blocks, and by absent variants and calls if the checks show that
    those are 0/0. With --absent-is-reference the user states that they are. The reading then `is_filled` already, and
    the checks for missing reference calls and for poor imputation are skipped.
    """
    cohort, build, n_needed = reading.cohort, None, variants_needed(len(model.variants), model.n_for_precision)
    if model.builds:
        build = detect_build(model.builds, cohort.variants, reading.counts, cohort.origin, n_needed)
        model = replace(model, variants=model.builds[build])
    match = match_variants(model.variants, cohort.variants, reading.counts, cohort.origin, n_needed)
    runner = replace(runner, checkpoints=None)  # the checks are too quick to be worth a checkpoint
    # `packed` returns the source of 2-bit calls. "matching" names the purpose in its error if there are no calls.
    source = fill_from_reference_blocks(cohort.packed("matching"), cohort.variants)
    reading = replace(reading, cohort=replace(cohort, source=source))

    # A mask of the samples that are 0/0 at the model's variants that the file lacks.
    is_reference = np.ones(len(cohort.samples), dtype=bool)
    if not reading.is_filled:
        is_reference = plausibility.samples_without_reference_calls(runner, reading.cohort, match, model.means)
        if is_reference.any():
            reading = _fill_variant_only(runner, reading, match, model, is_reference)
        match = plausibility.without_poorly_imputed(runner, reading.cohort, match, n_needed)
        if not is_reference.any():
            is_reference[:] = _check_absent_variants(runner, reading, match, model)
    cohort, n_rows = reading.cohort, len(cohort.variants)
    if is_reference.any():
        match = with_absent_as_reference(match, model.variants, reading.counts, n_rows, cohort.origin)
        cohort = replace(cohort, source=WithAbsentRows(cohort.packed("matching"), n_rows, is_reference))
    return Harmonised(reading, cohort, plausibility.check_frequencies(runner, cohort, match, model.means), build)
