"""Whether a pair is listed, and as what.

PC-Relate measures shared alleles. Ancestry that its components lack reads as kinship, and a family that has a
component loses its own. Two witnesses need no components: shared segments, and KING, which takes a pair's own
heterozygosity as the measure of its population. Where both contradict PC-Relate, the nearer of them stands.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigfam.pairs import DEGREE_BOUNDS, Pairs
from bigfam.relationships import FIRST, THROUGHOUT, relationships
from bigfam.relatives.ibd import CLUSTERED, Segments
from bigfam.relatives.noise import KING_NOISE, chance_deviations

# KING is blind to a sample with under this share of the heterozygotes that its ancestry gives: no drift goes so far.
BLIND = 0.5
# Where the typical sample lacks this share, as at low depth, samples differ in it too much for KING to be a witness.
_MOST_TYPICAL = 0.1
# With under this share, a sample's k0 and k2 are no longer shares of the genome.
_OUTBRED = 0.95
# With over this share in both, as in hybrids and in mixed DNA, two strangers have few opposite homozygotes.
_MIXED = 1.2
# Estimates differ from this many standard errors.
_CLEAR = 3.0
# Segments miss the shortest stretches. If they find under this share of a kinship, they were not read.
_FOUND = 0.7
_FEW = 5  # pairs, which say nothing of a cohort


@dataclass(frozen=True)
class Background:
    """Each sample's heterozygotes over those of its ancestry and its f, NaN if unknown, and the noise of kinship.

    `whole` says that the components hold every ancestry that is common in the cohort.
    """

    heterozygosity: np.ndarray
    inbreeding: np.ndarray
    leverage: np.ndarray
    noise: float
    n_variants: int
    whole: bool

    @property
    def chance(self) -> float:
        """The kinship that some pair of outbred strangers may reach."""
        return chance_deviations(len(self.inbreeding)) * self.noise

    @property
    def blind(self) -> np.ndarray:
        return self.heterozygosity < BLIND

    def homozygous(self, pairs: Pairs) -> np.ndarray:
        return (self.heterozygosity < _OUTBRED - _CLEAR * self.noise)[pairs.index].any(axis=1)

    def inbred(self, pairs: Pairs) -> np.ndarray:
        """Return the factor by which inbreeding raises each pair's kinship, and its noise."""
        return np.sqrt((1 + np.nan_to_num(self.inbreeding).clip(0, 1))[pairs.index].prod(axis=1))

    @cached_property
    def _departure(self) -> tuple[np.ndarray, float]:
        """Frequencies that are off by δ add |δ|² to this, and δᵢ·δⱼ to a kinship. Also the typical sample's."""
        own = np.nan_to_num((self.inbreeding + 1 - self.heterozygosity) / 2)
        return own, max(float(np.median(own)), 0) if self.whole else 0

    @cached_property
    def drift(self) -> np.ndarray:
        """The most that an ancestry which the components lack can add to each sample's kinships, where KING can tell.

        With whole components, what the typical sample has is no rare ancestry, but errors or inbreeding.
        """
        own, typical = self._departure
        clear = ~self.blind & (own > typical + _CLEAR * self.noise) & (typical < _MOST_TYPICAL)
        return (own - typical) * clear

    def by_king(self, pairs: Pairs) -> np.ndarray:
        """Return the kinship less what KING does not bear out of it, as far as both samples' drift can explain that.

        Frequencies that were learnt from few samples are off by about half the leverage besides.
        """
        most = np.sqrt(np.where(self.drift > 0, self.drift + self.leverage / 2, 0)[pairs.index].prod(axis=1))
        return pairs.kinship - np.nan_to_num(pairs.kinship - pairs.king - self._departure[1]).clip(0, most)


@dataclass(frozen=True)
class Verdict:
    """The listed `pairs` with their `relationships`, and a warning if the evidence left something open.

    `foreign` is a mask of the samples that could not be compared.
    """

    pairs: Pairs
    relationships: np.ndarray
    foreign: np.ndarray
    doubt: str | None


def _seen(pairs: Pairs, segments: Segments, background: Background) -> tuple[np.ndarray, bool]:
    """Return the kinship that segments show, 0 for none, and whether they show in homozygous samples.

    They do in pure lines, and do not where alleles have dropped out. The close pairs of such samples tell which.
    """
    inbred, homozygous = background.inbred(pairs), background.homozygous(pairs)
    # A haplotype that is shared throughout shows in any order of the variants, if its few opposite homozygotes are
    # errors. Two contaminated samples have as few, but no kinship, and siblings whose segments are scattered have a k2.
    alike = (pairs.kinship > DEGREE_BOUNDS[1]) | (background.heterozygosity < _MIXED)[pairs.index].any(axis=1)
    scattered = (pairs.k2 > segments.ibd2 * inbred**2 + 0.1) & (not segments.in_order)
    throughout = (segments.ibd1 + segments.ibd2 > THROUGHOUT) & alike & ~scattered
    shown = segments.kinship * (throughout | ((segments.clustering > CLUSTERED) & (segments.ibd1 <= THROUGHOUT)))
    close = homozygous & (background.by_king(pairs) > DEGREE_BOUNDS[1])
    missed = np.count_nonzero(close & (shown * inbred < _FOUND * pairs.kinship))
    if missed > max(np.count_nonzero(close) / 4, _FEW):
        return shown * ~homozygous, False
    return shown, bool(2 * missed < np.count_nonzero(close))


def _witnessed(pairs: Pairs, by_segments: np.ndarray, pure_lines: bool, background: Background) -> np.ndarray:
    """Return each pair's kinship. Pure lines have only their segments as a witness, and pseudo-haploid samples none."""
    inbred, lines = background.inbred(pairs), pure_lines & background.blind[pairs.index].any(axis=1)
    greater = np.where(lines, by_segments * inbred, np.maximum(background.by_king(pairs), by_segments))
    borne_out = by_segments * inbred >= pairs.kinship - _CLEAR * background.noise * inbred
    kinship = np.where(borne_out, pairs.kinship, greater)
    lesser = np.minimum(by_segments, pairs.king)
    erased = (by_segments > 0) & (lesser > kinship + KING_NOISE * background.chance)
    return np.where(erased, lesser, kinship)


def _foreign(unread: Pairs, background: Background) -> np.ndarray:
    """Return a mask of the few homozygous samples whose allele sharing no witness can judge and no pedigree gives.

    Two libraries of one person have a kinship of ½, and pure lines that have more share segments. Outgroups do not.
    """
    few = background.blind & (background.blind.mean() < 0.5)
    beyond = few[unread.index].all(axis=1) & (unread.kinship > 0.5 + 2 * _CLEAR * background.noise)
    return np.isin(np.arange(len(few)), unread.index[beyond])


def _doubt(names: np.ndarray, foreign: np.ndarray, chance: float | None, background: Background) -> str | None:
    causes = []
    if chance:
        causes.append(
            f"The {background.n_variants:,} variants are worth {0.25 / background.noise**2:,.0f} independent ones, so "
            f"strangers reach a kinship of {chance:.3f} by chance, and only closer pairs are listed. More variants, "
            "from more of the genome, would show the others."
        )
    if count := np.count_nonzero(names == FIRST):
        causes.append(
            f"For {count:,} of the pairs the type is only 'first': neither shared segments nor k0 and k2 tell parents "
            "from siblings, as at low depth or with little of the genome. More or better calls, at their true "
            "positions, would."
        )
    if foreign.any():
        causes.append(
            f"{foreign.sum():,} samples without heterozygotes are too unlike the others to be compared, as outgroups "
            "are, and have NA for n_relatives. Run them apart, or --remove them."
        )
    return " ".join(causes) or None


def judge_pairs(pairs: Pairs, segments: Segments, background: Background, threshold: float, as_given: bool) -> Verdict:
    """Decide on measured pairs. With `as_given`, PC-Relate's values stand, and the segments only give the types."""
    inbred, homozygous = background.inbred(pairs), background.homozygous(pairs)
    missing = np.sqrt(background.n_variants / np.maximum(pairs.n_variants, 1))
    by_segments, pure_lines = _seen(pairs, segments, background)
    kinship = pairs.kinship if as_given else _witnessed(pairs, by_segments, pure_lines, background)
    read = (by_segments > 0) & (by_segments * inbred >= _FOUND * kinship - background.noise)
    meaningful = as_given | (~homozygous & (np.abs(kinship - pairs.kinship) < _CLEAR * background.noise))
    pairs = replace(
        pairs,
        kinship=kinship,
        kinship_se=background.noise * missing * np.hypot(inbred, 2 * kinship),
        ibd1=np.where(read, segments.ibd1, np.nan),
        ibd2=np.where(read, segments.ibd2, np.nan),
        k0=np.where(meaningful, pairs.k0, np.nan),
        k2=np.where(meaningful, pairs.k2, np.nan),
    )
    # Where others' segments show the order to be right, homozygous relatives without any have lost alleles.
    dropped_out = ~read & segments.in_order
    scale = np.where(meaningful | (homozygous & ~dropped_out), inbred, 1)
    names = relationships(pairs, scale, clean=meaningful)
    listed, foreign, chance = kinship >= threshold, np.zeros(len(background.blind), dtype=bool), None
    if threshold > 0 and not as_given:
        foreign = _foreign(pairs.take(~read), background)
        listed &= (kinship >= background.chance * inbred * missing) & ~foreign[pairs.index].any(axis=1)
        chance = background.chance if background.chance > threshold else None
    return Verdict(pairs.take(listed), names[listed], foreign, _doubt(names[listed], foreign, chance, background))
