"""Recognise a component that rests on a few scattered variants, as one from a genotyping artefact does.

Genetic drift moves the frequencies of all variants a little, so the loadings of a component of ancestry are roughly
normal. Exchanged alleles, a wrong strand or failed probes in one batch of samples move a few variants a lot, and the
others not at all. Selection and long-range LD give extreme loadings too, but at neighbouring variants in a few places.

The rule is bigfam's own. Its constants were chosen by judgement, with the cohorts of docs/validation.md in view.
"""

from typing import NamedTuple

import numpy as np

from bigfam.utils.robust import MAD_TO_SD

# The reason that the summary and PREFIX.excluded.tsv give for such variants.
ARTEFACT = "with a genotyping artefact"

# Only variants with this minor allele frequency are tested. Rarer ones have extreme loadings in any small population.
_MIN_MAF = 0.1
# A loading is extreme if it is this many robust standard deviations from zero.
_EXTREME_SDS = 5
# The genome is cut into this many parts with equal numbers of variants. The isolated extreme loadings are scattered if
# they lie in at least the second number of them, which a few loci cannot do.
_N_PARTS = 16
_MIN_PARTS = 10
# They must also hold this share of the squared loadings, which a few selected loci among many variants do not. It is
# low because an artefact near the noise is shared between neighbouring components.
_MIN_SHARE = 0.05
# A component is tested only if it rests on this many samples, counted as (Σs²)²/Σs⁴ of its scores s. The loadings of
# one that contrasts a few samples are differences of their genotypes, which are far from normal.
_MIN_EFFECTIVE_SAMPLES = 8


class Artefact(NamedTuple):
    """A component, numbered from 1, with the number of its scattered variants and their share of squared loadings."""

    component: int
    n_variants: int
    share: float


def _is_common(mean: np.ndarray) -> np.ndarray:
    """Return a mask of the variants that are tested, given their mean counts of the alternate allele."""
    return np.minimum(mean, 2 - mean) >= 2 * _MIN_MAF


def has_extreme_loading(loadings: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return a mask of one component's extreme loadings. Their standard deviation is that of the common variants."""
    return np.abs(loadings) > _EXTREME_SDS * MAD_TO_SD * np.median(np.abs(loadings[_is_common(mean)]))


def find_artefacts(loadings: np.ndarray, mean: np.ndarray, scores: np.ndarray) -> list[Artefact]:
    """Test the leading components, those in (samples, components) `scores`. The `loadings` are in genome order."""
    artefacts, is_common = list[Artefact](), _is_common(mean)
    if np.count_nonzero(is_common) < _N_PARTS:
        return artefacts
    squares = scores**2
    n_effective = squares.sum(axis=0) ** 2 / np.einsum("ik,ik->k", squares, squares)
    for index in np.flatnonzero(n_effective >= _MIN_EFFECTIVE_SAMPLES).tolist():
        column = loadings[is_common, index]
        is_extreme = np.pad(has_extreme_loading(column, mean[is_common]), 1)
        isolated = np.flatnonzero(is_extreme[1:-1] & ~is_extreme[:-2] & ~is_extreme[2:])
        share = float((column[isolated] ** 2).sum() / (column**2).sum())
        if share >= _MIN_SHARE and len(np.unique(isolated * _N_PARTS // len(column))) >= _MIN_PARTS:
            artefacts.append(Artefact(index + 1, len(isolated), share))
    return artefacts
