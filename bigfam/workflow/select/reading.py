"""Read an input under the filter options, and apply the filters on allele frequency and missingness.

A VCF, BCF, BGEN or pgen file has to be decoded into a packed copy, two bits for each call. To keep that copy small, the
reader already skips variants that would fail --maf or --geno whichever samples were removed later, up to a set number
of them (`n_removable`). The filters proper run afterwards, among the samples that pass --mind. If they turn out to need
variants that were skipped, the input is read again.
"""

import math
from dataclasses import replace

import numpy as np

from bigfam.data.cohort import RealValues, Samples, contig_key
from bigfam.engine.reading.reader import OpenInput, Reading, ReadRequest
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.contigs import HIGHEST_HUMAN_CONTIG, other_spellings
from bigfam.io.genotypes.decoding.pieces import Prefilter
from bigfam.io.genotypes.decoding.variant_request import VariantCounts, VariantRequest
from bigfam.io.genotypes.views.subset import view_of
from bigfam.io.tables import sample_lists, variant_lists
from bigfam.options import Filters
from bigfam.qc.filters import FilteredCohort, RereadNeededError, apply_filters
from bigfam.qc.variant_only import variant_only_error, variant_only_samples
from bigfam.utils.progress import Monitor

# The reader skips a variant only if it would still fail after --mind had removed any samples up to this share.
# Chosen by judgement. It affects speed alone: a larger share keeps more rare variants in the packed copy, and a smaller
# one makes a second reading more likely.
_EXPECTED_MIND_FAILURE_SHARE = 0.05
# With --max-variants N, this many times N evenly spaced variants are read, because most variants of a sequenced cohort
# fail --maf. Chosen by judgement; if too few of them pass, the input is read again.
_VARIANTS_READ_PER_VARIANT_KEPT = 10


def with_stated_chr_set(filters: Filters, *inputs: OpenInput) -> Filters:
    """Return the filters with the number of autosomes that the inputs state, unless --chr-set was given."""
    stated = {file.chr_set: file.origin for opened in inputs for file in opened.files if file.chr_set}
    if filters.chr_set or not stated:
        return filters
    if len(stated) > 1:
        numbers = " and ".join(f"{origin} {number}" for number, origin in stated.items())
        raise BigfamError(f"The inputs state different numbers of autosomes: {numbers}. Pass --chr-set.")
    return replace(filters, chr_set=next(iter(stated)))


def kept_samples(input_samples: Samples, origin: str, filters: Filters, monitor: Monitor) -> np.ndarray:
    """Return the positions of the samples that --keep and --remove leave."""
    is_kept = np.ones(len(input_samples), dtype=bool)
    if filters.keep is not None:
        is_kept &= sample_lists.read_sample_list(filters.keep, input_samples, monitor)
    if filters.remove is not None:
        is_kept &= ~sample_lists.read_sample_list(filters.remove, input_samples, monitor)
    if not is_kept.any():
        lists = " and ".join(str(path) for path in (filters.keep, filters.remove) if path is not None)
        raise BigfamError(f"No sample of {origin} is left after {lists}. Check --keep and --remove.")
    return np.flatnonzero(is_kept)


def variant_request(filters: Filters, for_fit: bool) -> VariantRequest:
    """Read the user's lists of variants and regions, and return them as a request to the reader.

    `for_fit` limits it to the autosomes, with X and Y for the sex check. --chr-set is the number of autosomes.
    """
    # As in plink, X and its number are the same. A list that goes beyond the human numbers is not of human chromosomes.
    keys = list(map(contig_key, filters.contigs))
    is_other_species = not filters.chr_set and any(key.isdecimal() and int(key) > HIGHEST_HUMAN_CONTIG for key in keys)
    synonyms = {} if is_other_species else other_spellings(filters.chr_set)
    contigs = None if filters.chr is None else tuple(dict.fromkeys(keys + [synonyms.get(key, key) for key in keys]))
    regions, exclude_regions = (
        None if path is None else variant_lists.read_regions(str(path)).with_synonyms(synonyms)
        for path in (filters.regions, filters.exclude_regions)
    )
    extract, exclude = (
        None if path is None else variant_lists.read_variant_list(path) for path in (filters.extract, filters.exclude)
    )
    return VariantRequest(
        contigs, regions, extract, exclude, exclude_regions, for_fit, filters.chr_set, with_sex=for_fit
    )


def apply_variant_lists(reading: Reading, request: VariantRequest, purpose: str) -> Reading:
    """Return a reading without the variants that --chr, --extract, --exclude and the lists of regions rule out.

    `purpose` is named in the error for an input without genotype calls.
    """
    cohort = reading.cohort
    masks = request.filter_masks(cohort.variants, VariantCounts())
    rows = np.flatnonzero(np.logical_and.reduce(list(masks.values())))
    source = view_of(cohort.packed(purpose), rows, np.arange(len(cohort.samples)))
    return replace(reading, cohort=replace(cohort, variants=cohort.variants.take(rows), source=source))


def _require_reference_calls(session: Session, reading: Reading) -> None:
    """Raise an error if the input lists only the non-reference calls of some samples."""
    cohort = reading.cohort
    if reading.is_filled or isinstance(cohort.source, RealValues):
        return
    rows = np.flatnonzero(reading.request.variant_request.is_for_analysis(cohort.variants))
    if (is_variant_only := variant_only_samples(replace(session.runner, checkpoints=None), cohort, rows)).any():
        raise variant_only_error(cohort, is_variant_only)


def read_genotypes(
    session: Session,
    opened: OpenInput,
    kept: np.ndarray,
    filters: Filters,
    *,
    for_fit: bool,
    smallest_group: int | None = None,
) -> Reading:
    """Read the samples at positions `kept`, at the variants that the user's lists allow and may pass --maf and --geno.

    With `for_fit`, which is for every analysis but not for `convert`, only the autosomes are read, and X and Y for the
    sex check. --within fits groups of samples separately, and `smallest_group` is then the size of the smallest: a
    variant is read if it could pass the filters in some subset of at least that size.
    """
    n_analysed = smallest_group or len(kept)
    n_removable = 0
    if for_fit or filters.mind < 1:
        n_removable = len(kept) - n_analysed + math.ceil(_EXPECTED_MIND_FAILURE_SHARE * n_analysed)
    has_variant_filters = filters.maf > 0 or filters.geno < 1
    geno = filters.geno_for_kinship(max(len(kept) - n_removable, 1)) if for_fit else filters.geno
    prefilter = Prefilter(float(filters.maf), float(geno), n_removable) if has_variant_filters else None
    max_read = filters.max_variants and _VARIANTS_READ_PER_VARIANT_KEPT * int(filters.max_variants)
    request = ReadRequest(kept, variant_request(filters, for_fit), prefilter, max_read)
    with session.monitor.stage("reading"):
        reading = session.reader.read(opened, request)
        if for_fit:  # `convert` stores such calls as they are, and each analysis of the store then refuses them
            _require_reference_calls(session, reading)
    return reading


def filter_calls(
    session: Session, reading: Reading, filters: Filters, outliers: np.ndarray | None = None
) -> tuple[Reading, FilteredCohort]:
    """Apply --mind, --geno, --maf and --max-variants, and read the input again if they need variants that it skipped.

    Returns the `Reading` (the genotypes as read) that was used, and the samples and variants of it that pass. The
    samples at the positions `outliers` do not.
    """
    while True:
        try:
            with session.monitor.stage("filters"):
                return reading, apply_filters(session.runner, reading, filters, outliers)
        except RereadNeededError as error:
            wider_request = replace(reading.request, **error.changes)
        with session.monitor.stage("reading"):
            reading = session.reader.read(reading.opened, wider_request)
