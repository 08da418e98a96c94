"""Whether a pair is listed, and as what.

PC-Relate measures shared alleles. Ancestry that its components lack reads as kinship, and a family that has a
component loses its own. Two witnesses need no components: shared segments, and KING, which takes a pair's own
heterozygosity as the measure of its population. Where both contradict PC-Relate, the nearer of them stands.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigfam.pairs import DEGREE_BOUNDS, Pairs
from bigfam.relationships import FIRST, NONE_APART, relationships
from bigfam.relatives.ibd import Segments
from bigfam.relatives.noise import KING_NOISE, chance_deviations

# KING is blind to a sample with under this share of the heterozygotes that its ancestry gives: no drift goes so far.
BLIND = 0.5
# With this share of its heterozygotes gone, a sample's k0 and k2 are no longer shares of the genome.
_HOMOZYGOUS = 0.05
# Estimates differ from this many standard errors, and opposite homozygotes cluster.
_CLEAR = 3.0
# Segments miss the shortest stretches. If they find under this share of a kinship, they were not read.
_FOUND = 0.7


@dataclass(frozen=True)
class Background:
    """Each sample's heterozygotes over those of its ancestry and its f, NaN if unknown, and the noise of kinship."""

    heterozygosity: np.ndarray
    inbreeding: np.ndarray
    noise: float
    n_variants: int

    @property
    def chance(self) -> float:
        """The kinship that some pair of outbred strangers may reach."""
        return chance_deviations(len(self.inbreeding)) * self.noise

    def of_pairs(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """Return (pairs, 2) heterozygosity, and the factor by which inbreeding raises each pair's kinship and noise."""
        excess = np.nan_to_num(self.inbreeding).clip(0, 1)[pairs.index]
        return np.nan_to_num(self.heterozygosity, nan=1)[pairs.index], np.sqrt((1 + excess).prod(axis=1))

    def by_king(self, pairs: Pairs) -> np.ndarray:
        """Return KING's estimate on PC-Relate's residuals, which a known difference in ancestry does not lower.

        Frequencies that are off by δ add δᵢ·δⱼ to a kinship, and |δ|² to the mean of f and of the lack of
        heterozygotes. What the typical sample has of that is no rare ancestry, but low depth or selfing.
        """
        own = np.nan_to_num((self.inbreeding + 1 - self.heterozygosity) / 2)
        typical = max(float(np.median(own)), 0)
        drift = (own - typical)[pairs.index].clip(0)
        hets = self.of_pairs(pairs)[0]
        applies = (drift.min(axis=1) > _CLEAR * self.noise) & (hets.min(axis=1) >= BLIND)
        rest = (pairs.kinship - np.sqrt(drift.prod(axis=1))) / np.sqrt((hets + typical).clip(BLIND).prod(axis=1))
        return np.where(applies, np.minimum(rest, pairs.kinship), pairs.kinship)


@dataclass(frozen=True)
class Verdict:
    """The listed `pairs` with their `relationships`, and a warning if the evidence left something open."""

    pairs: Pairs
    relationships: np.ndarray
    doubt: str | None


def _witnessed(pairs: Pairs, by_segments: np.ndarray, background: Background) -> np.ndarray:
    """Return each pair's kinship. `by_segments` is 0 where none were seen."""
    hets, inbred = background.of_pairs(pairs)
    margin, blind = _CLEAR * background.noise * inbred, hets.min(axis=1) < BLIND
    borne_out = by_segments * inbred >= pairs.kinship - margin
    kinship = np.where(borne_out, pairs.kinship, np.maximum(background.by_king(pairs), by_segments))
    # Pure lines have only their segments as a witness, and pseudo-haploid samples have none.
    clear = blind & (pairs.kinship > DEGREE_BOUNDS[2] + margin)
    if 2 * np.count_nonzero(by_segments[clear] * inbred[clear] >= _FOUND * pairs.kinship[clear]) > clear.sum():
        kinship = np.where(blind & ~borne_out, by_segments * inbred, kinship)
    lesser = np.minimum(by_segments, pairs.king)
    erased = (by_segments > 0) & (lesser > kinship + KING_NOISE * background.chance)
    return np.where(erased, lesser, kinship)


def _doubt(names: np.ndarray, least: float, threshold: float, background: Background) -> str | None:
    causes = []
    if least > max(threshold, 0):
        causes.append(
            f"The {background.n_variants:,} variants are worth {0.25 / background.noise**2:,.0f} independent ones, so "
            f"strangers reach a kinship of {least:.3f} by chance, and only closer pairs are listed. Use variants from "
            "more of the genome."
        )
    if count := np.count_nonzero(names == FIRST):
        causes.append(
            f"{count:,} close pairs are typed only as 'first', since their shared segments cannot be read and their "
            "calls are too homozygous or have too many errors, as at low depth. Imputed or deeper calls, at their true "
            "positions, would tell parents from siblings."
        )
    return " ".join(causes) or None


def judge_pairs(pairs: Pairs, segments: Segments, background: Background, threshold: float, as_given: bool) -> Verdict:
    """Decide on measured pairs. With `as_given`, PC-Relate's values stand, and the segments only give the types."""
    hets, inbred = background.of_pairs(pairs)
    # A haplotype that is shared throughout shows in any order of the variants; k2 tells it from scattered siblings.
    throughout = (segments.ibd1 + segments.ibd2 > 1 - NONE_APART) & ~(pairs.k2 > segments.ibd2 * inbred**2 + 0.1)
    by_segments = segments.kinship * (throughout | (segments.clustering > _CLEAR))
    kinship = pairs.kinship if as_given else _witnessed(pairs, by_segments, background)
    noise = background.noise * np.sqrt(background.n_variants / np.maximum(pairs.n_variants, 1))
    read = (by_segments > 0) & (by_segments * inbred >= _FOUND * kinship - noise)
    homozygous = hets.min(axis=1) < 1 - _HOMOZYGOUS - _CLEAR * noise
    meaningful = as_given | (~homozygous & (kinship == pairs.kinship))
    pairs = replace(
        pairs,
        kinship=kinship,
        kinship_se=noise * np.hypot(inbred, 2 * kinship),
        ibd1=np.where(read, segments.ibd1, np.nan),
        ibd2=np.where(read, segments.ibd2, np.nan),
        k0=np.where(meaningful, pairs.k0, np.nan),
        k2=np.where(meaningful, pairs.k2, np.nan),
    )
    least = 0 if as_given or threshold <= 0 else background.chance
    listed = (kinship >= threshold) & ((least == 0) | (kinship >= least * inbred * noise / background.noise))
    # Where others' segments show the order to be right, homozygous relatives without any have lost alleles.
    dropped_out = ~read & (segments.clustering > 2 * _CLEAR).any()
    scale = np.where(meaningful | (homozygous & ~dropped_out), inbred, 1)
    names = relationships(replace(pairs, ibs0=np.where(homozygous, np.nan, pairs.ibs0)), scale)[listed]
    return Verdict(pairs.take(listed), names, _doubt(names, least, threshold, background))
