"""The segment search: find candidate pairs by their long runs of variants without opposite homozygotes.

Two samples that share a haplotype IBD cannot be opposite homozygotes there, whatever their ancestry. The genome is cut
into *windows* of 12 to 24 cM in humans, and a pair *matches* in a window if it has no opposite homozygotes there, or
nearly none. A missing call is never an opposite homozygote. A pair that matches in enough windows is a *candidate*,
whose kinship is then computed in full. A *design* says which windows are tested and how many must match (`windows.py`),
and `matches.py` finds and counts the matches.

A *hub* is a sample that is a candidate with many unrelated samples. A contaminated sample is one, because it has few
homozygous calls. Hubs are returned separately, and their relatives must be found by `adjusted_screen.py`. That is one
of the two *screens*: slower searches that test each pair's kinship on a random subset of the variants.

The search needs dense variants in genome order. `choose_design` therefore tries it on a pilot subset of the samples,
and `audit.py` checks its result against a screen.
"""

import math
from typing import NamedTuple

import numpy as np

from bigfam.data.cohort import Samples
from bigfam.data.pairs import MIN_DUPLICATE_KINSHIP
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.kernels.screen import CALL_RATE, HETEROZYGOSITY, MEAN_SQUARE
from bigfam.relatives.kinship.king import measure_pairs
from bigfam.relatives.search.matches import (
    MAX_MATCHES_PER_SAMPLE,
    Matched,
    MatchSearch,
    TooManyMatchesError,
    pairs_of_keys,
)
from bigfam.relatives.search.thinning import evenly_spaced, expected_heterozygosity
from bigfam.relatives.search.windows import Design

# Rough processor cycles. Only their ratios matter, and only for speed. benchmarks/kernels.py measures the kernels.
# To test a pair in one window of the first stage.
_CYCLES_PER_WINDOW = 0.025
# For each match, together with the many pairs that come close to one.
_CYCLES_PER_MATCH = 400
# What dividing the work by tile adds for a pair, where matches are too many to divide it by window (`matches.py`).
_TILE_CYCLES_PER_PAIR = 5
# To estimate a candidate pair's kinship, for each variant.
_KINSHIP_CYCLES_PER_VARIANT = 2.5
# What the screens, which are the alternative to this search, spend on a pair.
_SCREEN_CYCLES_PER_PAIR = 100
# A design is taken over a preferred one only if it is this many times cheaper. Chosen by judgement: it is less tolerant
# of genotyping errors.
_MIN_SAVING = 2
# The search is abandoned beyond this many candidates for each sample. Chosen by judgement, to bound memory.
_MAX_CANDIDATES_PER_SAMPLE = 50
# The candidates that fit, while they are collected and the hubs are removed, in the memory of one measured pair.
_CANDIDATES_PER_MEASURED_PAIR = 4

# A hub has at least this many candidate partners. Chosen by judgement: a sample that is wrongly taken for a hub loses
# no relatives, but is screened against all samples, and is not used to fit ancestry.
_HUB_MIN_PARTNERS = 10
# A hub also has over this many times as many partners as its partners have on average. Chosen by judgement.
_HUB_PARTNER_RATIO = 2.5

# Samples in the pilot. Chosen by judgement: they have 1.2 million pairs, enough to see a rate of 1 in 100,000.
_PILOT_SAMPLES = 1536
# `_HUB_MIN_PARTNERS` for the pilot.
_PILOT_HUB_MIN_PARTNERS = 3
# The pilot gives up a design beyond this many matches for each pair, which would cost several times a screen.
_PILOT_MAX_MATCHES_PER_PAIR = 2
# Duplicates are sought among at least the first number of candidates, in the second number of them, and at the third
# number of variants. Chosen by judgement, to take a negligible time.
_MIN_PAIRS_TO_SEEK_DUPLICATES = 100
_PAIRS_TO_SEEK_DUPLICATES = 4096
_VARIANTS_TO_SEEK_DUPLICATES = 1024


class TriedDesign(NamedTuple):
    """A design, and the number of matches that the pilot found in its first stage for an average unrelated pair."""

    design: Design
    match_rate: float


class SegmentCandidates(NamedTuple):
    """The (pairs, 2) sample indexes of the candidate pairs, and the indexes of the hubs, which are in none of them."""

    pairs: np.ndarray
    hubs: np.ndarray


def _separate_hubs(pairs: np.ndarray, n_samples: int, min_partners: float) -> tuple[np.ndarray, np.ndarray]:
    """Identify the hubs among (pairs, 2) candidates. Return the pairs that include no hub, and a mask of the hubs.

    A sample is a hub if it has at least `min_partners` partners, and over `_HUB_PARTNER_RATIO` times as many as those
    partners have on average. The second condition exempts a large family or a population isolate, whose members all
    have many partners. Hubs are removed and the rule is applied again, until it finds no more.
    """
    is_hub = np.zeros(n_samples, dtype=bool)
    while True:
        n_partners = np.bincount(pairs.ravel(), minlength=n_samples)
        total_of_partners = np.bincount(pairs.ravel(), n_partners[pairs[:, ::-1]].ravel(), n_samples)
        is_new_hub = (n_partners >= min_partners) & (n_partners**2 > _HUB_PARTNER_RATIO * total_of_partners)
        if not is_new_hub.any():
            return pairs, is_hub
        pairs = pairs[~is_new_hub[pairs].any(axis=1)]
        is_hub |= is_new_hub


def _break_even_share(matrix: PackedMatrix) -> float:
    """Return the share of some pairs whose kinship can be estimated in the time that screening them all takes."""
    return _SCREEN_CYCLES_PER_PAIR / (_KINSHIP_CYCLES_PER_VARIANT * matrix.n_variants)


def _predict_hubs(matrix: PackedMatrix, moments: np.ndarray, tried: TriedDesign) -> np.ndarray:
    """Return a mask of the samples with so few homozygous calls that screening them costs less than their candidates.

    Let ρ be the rate at which a sample is an opposite homozygote to a random one, relative to the median sample's. If
    unrelated pairs match in a window with probability r, this sample's pairs do with about r^ρ. They are candidates
    with about the Poisson probability λᵏ/k!, where λ is the matches expected in all windows and k those required.

    A homozygote with z = g − mean is opposite to a share z²/4 of the samples. So the rate follows from the `moments`
    of `screen.sample_moments`: it is the mean of z², less the part from heterozygous calls.
    """
    heterozygosity, design = expected_heterozygosity(matrix.mean), tried.design
    heterozygous_square = np.average((1 - matrix.mean) ** 2, weights=heterozygosity)
    rate = (moments[MEAN_SQUARE] - heterozygous_square * moments[HETEROZYGOSITY]) * moments[CALL_RATE]
    required = design.required_matches
    max_match_probability = (math.factorial(required) * _break_even_share(matrix)) ** (1 / required) / design.n_windows
    match_probability = tried.match_rate / design.n_first_stage
    return rate < np.median(rate) * math.log(max_match_probability) / math.log(match_probability)


def _count_without_duplicates(runner: Runner, matrix: PackedMatrix, pairs: np.ndarray) -> float:
    """Estimate how many of the (pairs, 2) candidates are not duplicates, from KING-robust for some of them.

    The many pairs among the replicates of one sample must be measured after any search, so they are no cost of this.
    """
    if len(pairs) < _MIN_PAIRS_TO_SEEK_DUPLICATES:
        return len(pairs)
    samples, positions = np.unique(pairs[evenly_spaced(len(pairs), _PAIRS_TO_SEEK_DUPLICATES)], return_inverse=True)
    calls = matrix.calls.variants(evenly_spaced(matrix.n_variants, _VARIANTS_TO_SEEK_DUPLICATES)).samples(samples)
    return len(pairs) * float(
        np.mean(~(measure_pairs(runner, calls, positions.reshape(-1, 2)).kinship > MIN_DUPLICATE_KINSHIP))
    )


def _search_cycles(tried: TriedDesign, n_samples: int) -> float:
    """Return the rough processor cycles that the search spends on a pair."""
    needs_tiles = tried.match_rate * n_samples / 2 > MAX_MATCHES_PER_SAMPLE
    window_cycles = _CYCLES_PER_WINDOW * tried.design.n_first_stage
    return window_cycles + _CYCLES_PER_MATCH * tried.match_rate + _TILE_CYCLES_PER_PAIR * needs_tiles


def _search_subset(runner: Runner, matrix: PackedMatrix, design: Design, samples: np.ndarray, limit: int) -> Matched:
    """Search the pairs among a few `samples`, numbered by position in it. More than `limit` matches raise."""
    search, everyone = MatchSearch(matrix.samples(samples), design, np.ones(len(samples), bool)), slice(0, len(samples))
    return search.by_window(runner, "trying the segment search", [(everyone, everyone)], limit, limit)


def are_candidates(runner: Runner, matrix: PackedMatrix, design: Design, pairs: np.ndarray) -> np.ndarray:
    """Return whether a search would find each of a few (pairs, 2) sample indexes, given the larger first."""
    samples, positions = np.unique(pairs, return_inverse=True)
    limit = len(samples) ** 2 * design.n_windows
    found = _search_subset(runner, matrix, design, samples, limit).candidates
    return np.isin(positions.reshape(-1, 2) @ [2**32, 1], found)


def choose_design(runner: Runner, matrix: PackedMatrix, samples: Samples, designs: list[Design]) -> TriedDesign | None:
    """Try some designs on a pilot subset of the samples, chosen by ID, and return the one to use.

    The cost for a pair is that of the search, plus the pilot's rate of candidates times the cost of estimating a
    candidate's kinship from all variants. The designs are given in order of preference. Return None if none is
    cheaper than screening the pair.
    """
    pilot = np.sort(samples.sorted_order[evenly_spaced(len(samples), _PILOT_SAMPLES)])
    n_pairs = len(pilot) * (len(pilot) - 1) // 2
    best, cost_to_beat = None, float(_SCREEN_CYCLES_PER_PAIR)
    for design in designs:
        if _search_cycles(TriedDesign(design, 0), len(samples)) >= cost_to_beat:
            continue
        try:
            matched = _search_subset(runner, matrix, design, pilot, _PILOT_MAX_MATCHES_PER_PAIR * n_pairs)
        except TooManyMatchesError:
            continue
        candidates, is_hub = _separate_hubs(pairs_of_keys(matched.candidates), len(pilot), _PILOT_HUB_MIN_PARTNERS)
        n_by_chance = np.count_nonzero(~is_hub[pairs_of_keys(matched.others)].any(axis=1))
        # With Poisson counts, this is the mean at which so many pairs have a match. The 1/2 keeps it positive.
        tried = TriedDesign(design, -math.log1p(-(n_by_chance + 0.5) / (n_pairs + 1)))
        n_candidates = _count_without_duplicates(runner, matrix, pilot[candidates])
        kinship_cycles = n_candidates / n_pairs * _KINSHIP_CYCLES_PER_VARIANT * matrix.n_variants
        if (cost := _search_cycles(tried, len(samples)) + kinship_cycles) < cost_to_beat:
            best, cost_to_beat = tried, cost / _MIN_SAVING
    return best


def search_segments(
    runner: Runner, plan: MemoryPlan, matrix: PackedMatrix, moments: np.ndarray, tried: TriedDesign, first_new: int = 0
) -> SegmentCandidates | None:
    """Search all pairs that include a sample from index `first_new` on, and return the candidates and the hubs.

    With `relate --against`, the samples before `first_new` are the existing cohort. `moments` are from
    `screen.sample_moments`.

    Return None if the candidates exceed `_MAX_CANDIDATES_PER_SAMPLE`, or outnumber the samples and would cost over
    twice as much to estimate as screening all pairs. Raise a `BigfamError` if they do not fit in memory.
    """
    n_samples, break_even_share = matrix.n_samples, _break_even_share(matrix)
    is_predicted_hub = _predict_hubs(matrix, moments, tried)
    search = MatchSearch(matrix, tried.design, ~is_predicted_hub)
    max_candidates = _MAX_CANDIDATES_PER_SAMPLE * n_samples
    limit = min(max_candidates, _CANDIDATES_PER_MEASURED_PAIR * plan.max_pairs)
    try:
        pairs = search.candidates(runner, plan, first_new, tried.match_rate, limit)
    except TooManyMatchesError:
        if limit < max_candidates:
            plan.check_pairs(limit + 1)
        return None
    pairs, is_hub = _separate_hubs(pairs, n_samples, max(_HUB_MIN_PARTNERS, break_even_share * n_samples))
    max_pairs = max(break_even_share * n_samples**2, n_samples)
    if len(pairs) > max_pairs and _count_without_duplicates(runner, matrix, pairs) > max_pairs:
        return None
    plan.check_pairs(len(pairs))
    return SegmentCandidates(pairs, np.flatnonzero(is_hub | is_predicted_hub))
