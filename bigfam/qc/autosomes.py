"""Warn if chromosomes 23 to 26 were dropped as human X, Y, XY and MT, but seem to be autosomes of another species.

plink numbers X, Y, the pseudo-autosomal region XY and the mitochondrion MT directly after the autosomes. Without
--chr-set, bigfam assumes 22 autosomes, so a cow or a sheep would silently lose four of its own.

A `Reading` is the result of reading the input. Its `counts` cover the dropped variants too. Its `cohort` has the calls,
including those on contigs 24 and 26 (`PLINK_HAPLOID_CONTIGS`), which are read only for this check.
"""

from collections import Counter

import numpy as np

from bigfam.data.cohort import Cohort, RealValues, contig_key
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls, count_calls
from bigfam.engine.reading.reader import Reading
from bigfam.io.genotypes.decoding.contigs import (
    HIGHEST_HUMAN_CONTIG,
    HUMAN_AUTOSOMES,
    PLINK_HAPLOID_CONTIGS,
    plink_non_autosome_numbers,
)
from bigfam.kernels.layout import HET, MISSING
from bigfam.utils.warning_codes import WarningCode

# plink's numbers for human Y, XY and MT, which have far fewer variants than an autosome.
_SMALL_HUMAN_CONTIGS = ("24", "25", "26")
# One of those looks like an autosome if it has more than this share of the median autosome's variants. A judgement.
_AUTOSOME_SIZE_RATIO = 0.5
# Y and MT are haploid, so their heterozygous calls are errors. A larger share than this is too many. A judgement.
_MAX_HAPLOID_HETEROZYGOSITY = 0.05
# That share is measured on at most this many variants, which is ample and keeps the check quick.
_MAX_COUNTED_VARIANTS = 2000


def _has_diploid_y_or_mt(runner: Runner, cohort: Cohort) -> bool:
    """Return whether the contigs with the numbers of human Y and MT have too many heterozygous calls to be those."""
    assert not isinstance(cohort.source, RealValues)
    # Each variant's index into `contig_keys`, the contigs' names without "chr".
    contig_of_variant, contig_keys = cohort.variants.contig_codes
    rows = np.flatnonzero(np.isin(contig_keys, PLINK_HAPLOID_CONTIGS)[contig_of_variant])[:_MAX_COUNTED_VARIANTS]
    if not len(rows):
        return False
    # Item 1 of `count_calls` is (variants, 4): the number of calls of each kind. Sum it over the variants.
    counts = count_calls(runner, Calls.of(cohort.source, rows, np.arange(len(cohort.samples))))[1].sum(axis=0)
    return bool(counts[HET] > _MAX_HAPLOID_HETEROZYGOSITY * (counts.sum() - counts[MISSING]))


def _evidence_of_other_species(runner: Runner, reading: Reading, contig_sizes: Counter[str]) -> str | None:
    """Return the first sign, in words, that the contigs do not have human numbers; None if there is none.

    `contig_sizes` has the number of variants on each contig of the input, by its name without "chr".
    """
    if (highest_contig := reading.counts.highest_contig) > HIGHEST_HUMAN_CONTIG:
        return f"there is also a chromosome {highest_contig}"
    if "X" in contig_sizes:  # the X chromosome is there by name, so contig 23 is another one
        return "there is also an X"
    autosome_sizes = [contig_sizes[key] for key in map(str, range(1, HUMAN_AUTOSOMES + 1)) if key in contig_sizes]
    largest_small_contig = max(contig_sizes[key] for key in _SMALL_HUMAN_CONTIGS)
    if autosome_sizes and largest_small_contig > _AUTOSOME_SIZE_RATIO * np.median(autosome_sizes):
        return "they have as many variants as autosomes"
    if _has_diploid_y_or_mt(runner, reading.cohort):
        return "they are too heterozygous for Y or MT"
    return None


def warn_if_autosomes_were_dropped(runner: Runner, reading: Reading) -> None:
    """Warn if the input has any of the contigs 23 to 26, and there is evidence that it is not human.

    An input of real values, such as whitened genotypes, is not checked.
    """
    contig_sizes = Counter[str]()
    for name, n_variants in reading.counts.contigs.items():
        contig_sizes[contig_key(name)] += n_variants
    dropped_contigs = plink_non_autosome_numbers(None) & set(contig_sizes)  # None: no --chr-set, so 23 to 26
    if isinstance(reading.cohort.source, RealValues) or not dropped_contigs:
        return
    if evidence := _evidence_of_other_species(runner, reading, contig_sizes):
        runner.monitor.warn(
            WarningCode.CONTIGS_DROPPED_AS_HUMAN,
            f"Chromosomes {', '.join(sorted(dropped_contigs))} were dropped as human X, Y, XY or MT, but "
            f"{evidence}. If they are autosomes, pass --chr-set with the species' number of autosomes.",
        )
