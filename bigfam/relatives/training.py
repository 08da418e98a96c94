"""The samples that ancestry is learnt from: no two of them related, by a provisional judgement.

A false pair here only costs the training set a sample, unless a whole population looks related.
A missed family could take a component, and adjusting for that would erase its kinship.
"""

import numpy as np

from bigfam.cohort import Samples
from bigfam.engine.gram import StreamedGram
from bigfam.engine.matrix import PackedMatrix
from bigfam.engine.plan import Plan
from bigfam.engine.runner import Runner
from bigfam.pairs import DEGREE_BOUNDS, Pairs
from bigfam.relatives import screen
from bigfam.relatives.correlation import correlated_pairs
from bigfam.relatives.families import family_sizes, form_families, unrelated_set

# KING is blind to the relatives of a sample with under this share of the cohort's expected heterozygosity.
_INBRED = 0.5
_CORRELATIONS = (0.3, 0.5, 0.7, 0.9)
# Inbred lines that are alike are a population, not a family, if they are over this share of all the lines.
_LARGEST_FAMILY = 0.2


def _without_hybrids(king: Pairs, hets: np.ndarray, expected: float, threshold: float) -> Pairs:
    """Drop the pairs whose kinship an excess of heterozygosity explains.

    Unrelated hybrids have a KING kinship of ½(1 − H₀/H), where H₀ is their parents' heterozygosity.
    That is taken from the samples without relatives, and from the cohort's own excess over
    Hardy–Weinberg proportions if it is all hybrids. An excess as in one sibship is left alone.
    """
    alone = np.bincount(king.index.ravel(), minlength=len(hets)) == 0
    parental = np.quantile(hets[alone], 0.9) if np.count_nonzero(alone) >= 10 else np.inf
    overall = 1 - expected / max(hets.mean(), 1e-9)
    excess = np.maximum(0.5 - 0.5 * parental / np.maximum(hets[king.index].min(axis=1, initial=1), 1e-9), overall)
    return king.take(king.kinship - np.where(excess < DEGREE_BOUNDS[1], excess.clip(0), 0) >= threshold)


def _sister_lines(runner: Runner, plan: Plan, matrix: PackedMatrix, inbred: np.ndarray, samples: Samples) -> Pairs:
    """Return the pairs of inbred samples that are correlated, within groups small enough to be families."""
    lines = samples.take(inbred)
    pairs = correlated_pairs(StreamedGram(runner, plan, matrix.samples(inbred)), _CORRELATIONS[0])
    for closer in _CORRELATIONS[1:]:
        large = family_sizes(form_families(pairs, lines, None).number) > max(_LARGEST_FAMILY * len(inbred), 10)
        pairs = pairs.take(~large[pairs.index[:, 0]] | (2 * pairs.kinship > closer))
    return pairs.renumbered(inbred)


def training_set(
    runner: Runner, plan: Plan, matrix: PackedMatrix, samples: Samples, hets: np.ndarray, king: Pairs, threshold: float
) -> np.ndarray:
    """Return a mask. `hets` is each sample's share of heterozygotes in `matrix`."""
    expected = float(screen.heterozygosity(matrix.mean).mean())
    parts = [_without_hybrids(king.above(threshold), hets, expected, threshold)]
    if len(inbred := np.flatnonzero(hets < _INBRED * expected)) > 1:
        parts.append(_sister_lines(runner, plan, matrix, inbred, samples))
    return unrelated_set(Pairs.join(parts), samples)
