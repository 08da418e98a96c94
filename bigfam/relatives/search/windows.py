"""Lay out the windows of the genome that the search for relatives by IBD segments (`segments.py`) tests.

A *window* is a run of consecutive variants on one contig. Windows have about equal numbers of variants, because no
genetic map is assumed. A pair *matches* in a window if it has no opposite homozygotes there, or nearly none, as a pair
that is IBD across the window does. A pair that matches in enough windows is a *candidate*, whose kinship is computed in
full.

The *kernel*, the compiled loop that finds the matches, dismisses most pairs on a window's *entries*. An entry is a
variant and one of its two homozygous genotypes, and a sample is tested at the first few entries whose genotype it has.
The entries are chosen so that an unrelated sample is likely to have the opposite homozygote at one of those.
The *leads* are the homozygotes of rarer alleles than any entry. A sample that has one is tested only against carriers
of that allele.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.kernels import segments as kernel
from bigfam.kernels.layout import BLOCK
from bigfam.relatives.search.thinning import expected_heterozygosity

# A window is long enough for two unrelated samples to be expected to have this many opposite homozygotes in it, which
# takes about 500 variants of a genotyping array. Under one such pair in a million then matches in it, in
# simulated cohorts.
_OPPOSITE_HOMOZYGOTES_PER_WINDOW = 28
# A match may have one opposite homozygote for this many that two unrelated samples are expected to have. An IBD pair
# has about as many if 5% of both samples' heterozygous calls are wrongly homozygous, as with low sequencing depth. In
# simulated cohorts, that adds about one match by chance for 20,000 pairs, in all the windows of the first stage.
_EXPECTED_PER_ALLOWED_OPPOSITE = 7
# The limits on the number of windows in the genome: 24 cM and 12 cM each, in humans. Chosen by judgement: few longer
# windows lie within an IBD segment, and shorter ones often lie within the old segments of unrelated samples.
_MIN_WINDOWS_PER_GENOME = 144
_MAX_WINDOWS_PER_GENOME = 288
# The fewest variants in an average window. Chosen by judgement: with fewer, samples lack informative homozygotes.
_MIN_WINDOW_VARIANTS = 48
# A contig shorter than this fraction of a window is not used. Chosen by judgement: unrelated pairs match in short
# windows.
_MIN_CONTIG_FRACTION = 0.7
# The matches that a pair at the kinship threshold is expected to have in the windows of the first stage, where it needs
# one, and in those of both stages. In simulated cohorts, 6.4 in the first stage lost one in 5,000 of the pairs between
# the threshold and a kinship of 0.06, and each further expected match divides that by about three.
_EXPECTED_MATCHES_IN_FIRST_STAGE = 8
_EXPECTED_MATCHES = 17.5
# Windows are shortened until such a pair is expected to match in this many of them all. Chosen by judgement: it then
# needs three.
_MIN_EXPECTED_MATCHES = 11
# A candidate pair must match in this fraction of the windows that a pair at the kinship threshold is expected to match
# in. Chosen by judgement, and checked by benchmarks/recall.py: a lower value loses fewer relatives, and keeps more
# others.
_REQUIRED_FRACTION_OF_EXPECTED = 0.29
# No search is made if fewer matched windows than this would make a candidate. Chosen by judgement: unrelated pairs
# often match in one.
_MIN_REQUIRED_MATCHES = 2
# The length of the genome, in IBD segments of average length. A round figure, which makes a human segment 35 cM. A
# window that is 1/w of the genome and starts in a segment also ends in it with probability exp(−100 / w), if segment
# lengths are exponential.
_GENOME_LENGTH_IN_SEGMENTS = 100

# The next three rank a window's entries, and were chosen by judgement. They affect the speed, and not whether an IBD
# pair matches. An entry's power is defined in `_choose_entries`.
# A cap on the frequency of the opposite homozygote, which keeps the power finite.
_MAX_OPPOSITE_FREQUENCY = 0.99
# Entries are ranked by their power in excess of this, which is that of an allele frequency of about one half.
_BASELINE_POWER = 0.25
# Weaker entries are ranked by this fraction of their power, so that they only fill the rest of the list.
_WEAK_ENTRY_WEIGHT = 0.05
# The rarest allele of a lead. On 500,000 simulated samples, leads down to 0.1, 0.06 and 0.03 saved 20%, 25% and 30% of
# the time. Few samples are homozygous for a rarer allele, and more of those calls are errors.
_MIN_LEAD_FREQUENCY = 0.03


@dataclass(frozen=True)
class Design:
    """Which windows a search tests, and what makes a candidate.

    Attributes
    ----------
    variants
        The indexes of each window's variants, for all the windows of the genome. Any number of them, taken from the
        start, are spread evenly over the genome.
    n_first_stage
        The number of windows in which all pairs are tested.
    n_windows
        The number of windows in both stages. The second tests only the pairs that are in doubt after the first: those
        that have matched, but not yet in enough windows.
    max_opposite
        The number of opposite homozygotes that a match may have, to allow for genotyping errors.
    required_matches
        The number of windows that a pair must match in to be a candidate.
    """

    variants: list[np.ndarray]
    n_first_stage: int
    n_windows: int
    max_opposite: int
    required_matches: int

    def more_sensitive(self) -> list[Self]:
        """Return the designs to try, in order of preference, if this one has missed relatives.

        They test all pairs in every window, and require one match fewer. The first also allows for more errors.
        """
        n_windows, required_matches = len(self.variants), max(self.required_matches - 1, _MIN_REQUIRED_MATCHES)
        dense = replace(self, n_first_stage=n_windows, n_windows=n_windows, required_matches=required_matches)
        return [replace(dense, max_opposite=2 * self.max_opposite or 1), dense]


def _opposite_homozygote_rate(mean: np.ndarray) -> np.ndarray:
    """Return the probability that two unrelated samples are opposite homozygotes at each variant, 2q²(1 − q)²."""
    return expected_heterozygosity(mean) ** 2 / 2


def _choose_entries(mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose one window's entries, given its variants' mean genotypes. Return their offsets in it, and `is_alt`.

    Take an entry whose allele has frequency q. Under Hardy–Weinberg proportions, a sample has its genotype with
    probability q², and an unrelated sample has the opposite homozygote with probability (1 − q)². The entry's *power*
    is −log(1 − (1 − q)²), so that an unrelated sample passes a set of independent entries with probability
    exp(−their total power). Entries are chosen for being both common and powerful, and listed most powerful first.
    """
    n_variants = len(mean)
    allele_frequency = np.concatenate([1 - mean / 2, mean / 2])  # the reference alleles, then the alternate ones
    power = -np.log1p(-np.minimum((1 - allele_frequency) ** 2, _MAX_OPPOSITE_FREQUENCY))
    usefulness = allele_frequency**2 * np.maximum(power - _BASELINE_POWER, _WEAK_ENTRY_WEIGHT * power)
    entries = np.argsort(-usefulness, kind="stable")[: kernel.ENTRIES]
    entries = entries[np.argsort(-power[entries], kind="stable")]
    entries = entries.take(np.arange(kernel.ENTRIES), mode="clip")  # a short list repeats its last entry
    return entries % n_variants, entries >= n_variants


def arrange_window(variants: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, kernel.Window]:
    """Return the 512 variants to read for a window, in order, and the kernel's description of that block.

    `variants` are the indexes of the window's variants, and `mean` has the mean genotype of all variants. The entries
    are followed by the leads, and then by the other variants with the commonest minor alleles. A short window repeats
    variants.
    """
    mean = mean[variants]
    entries, is_alt = _choose_entries(mean)
    frequency = np.minimum(mean, 2 - mean) / 2
    others = np.argsort(-frequency, kind="stable")
    others = others[np.bincount(entries, minlength=len(mean))[others] == 0]
    is_lead = (frequency[others] >= _MIN_LEAD_FREQUENCY) & (frequency[others] < frequency[entries[0]])
    leads = others[is_lead][: BLOCK - kernel.ENTRIES][::-1]
    offsets = np.concatenate([entries, leads, others[~is_lead]]).take(np.arange(BLOCK), mode="clip")
    distinct, first_places, rows = np.unique(variants[offsets], return_index=True, return_inverse=True)
    window = kernel.Window(
        rows=rows,
        is_alt=np.concatenate([is_alt, mean[offsets[kernel.ENTRIES :]] < 1]),
        is_counted=first_places[rows] == np.arange(BLOCK),
        n_leads=len(leads),
    )
    return distinct.take(np.arange(BLOCK), mode="clip"), window


def _cut_genome(variants: Variants, window_size: float) -> list[np.ndarray]:
    """Cut each contig into windows of about `window_size` variants, and return the variant indexes of each window.

    `contig_codes[0]` has an integer code for each variant's contig.
    """
    order = variants.genome_order()
    contigs = np.split(order, np.flatnonzero(np.diff(variants.contig_codes[0][order])) + 1)
    return [
        window
        for contig in contigs
        if len(contig) > _MIN_CONTIG_FRACTION * window_size
        for window in np.array_split(contig, round(len(contig) / window_size))
    ]


def _match_probability(kinship: float, windows_per_genome: int) -> float:
    """Return the probability that a distant pair is IBD across a window.

    It shares a haplotype over a fraction 4 × `kinship` of the genome, but a segment may end within the window.
    """
    return 4 * kinship * math.exp(-_GENOME_LENGTH_IN_SEGMENTS / windows_per_genome)


def _windows_per_genome(mean: np.ndarray, threshold: float) -> int:
    """Return the number of windows: as many as the variants can fill, or more if a low `threshold` needs them."""
    filled = int(_opposite_homozygote_rate(mean).sum() / _OPPOSITE_HOMOZYGOTES_PER_WINDOW)
    for count in range(max(filled, _MIN_WINDOWS_PER_GENOME), _MAX_WINDOWS_PER_GENOME):
        if count * _match_probability(threshold, count) >= _MIN_EXPECTED_MATCHES:
            return count
    return _MAX_WINDOWS_PER_GENOME


def lay_out_designs(variants: Variants, mean: np.ndarray, threshold: float) -> list[Design]:
    """Cut the genome into windows, and return the designs to try, in order of preference.

    A candidate must match in `_REQUIRED_FRACTION_OF_EXPECTED` of the windows that a pair with a kinship of `threshold`
    is expected to match in.

    The first design has two stages. With 100,000 variants and the default threshold, it tests all pairs in 76 of 196
    windows, a match may have four opposite homozygotes, and a candidate needs 5 matches in 165 windows. The next allows
    only one opposite homozygote. The last is for sparse variants, at which unrelated pairs often match: it tests all
    pairs in every window, allows no opposite homozygote, and requires one match more.

    `mean` is each variant's mean number of alternate alleles, from 0 to 2. There is no design if the windows would be
    too small, or if a candidate would need fewer than `_MIN_REQUIRED_MATCHES`.
    """
    windows_per_genome = _windows_per_genome(mean, threshold)
    window_size = len(mean) / windows_per_genome
    windows = _cut_genome(variants, window_size) if window_size >= _MIN_WINDOW_VARIANTS else []
    match_probability = _match_probability(threshold, windows_per_genome)

    def required_matches(n_windows: int) -> int:
        return int(_REQUIRED_FRACTION_OF_EXPECTED * match_probability * n_windows)

    n_all = len(windows)
    if required_matches(n_all) < _MIN_REQUIRED_MATCHES:
        return []
    # Ordering the windows by the fractional parts of multiples of the golden ratio spreads the first ones evenly.
    windows = [windows[number] for number in np.argsort(np.arange(n_all) * (5**0.5 - 1) / 2 % 1)]
    n_first_stage, n_windows = (
        min(math.ceil(expected / match_probability), n_all)
        for expected in (_EXPECTED_MATCHES_IN_FIRST_STAGE, _EXPECTED_MATCHES)
    )
    rates = _opposite_homozygote_rate(mean)
    expected_opposite = np.median([np.sort(rates[window])[-BLOCK:].sum() for window in windows])  # at most 512 are read
    allowances = sorted({max(round(expected_opposite / _EXPECTED_PER_ALLOWED_OPPOSITE), 1), 1}, reverse=True)
    return [
        *(Design(windows, n_first_stage, n_windows, allowed, required_matches(n_windows)) for allowed in allowances),
        Design(windows, n_all, n_all, max_opposite=0, required_matches=required_matches(n_all) + 1),
    ]
