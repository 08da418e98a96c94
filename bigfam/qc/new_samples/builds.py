"""Detect the genome build of new genotypes, for a reference panel that has its sites on several builds.

Only a record that names both of a site's alleles counts as evidence. A gVCF's reference blocks cover the positions of
every build, and so do those of a species whose chromosomes are numbered too. The thresholds were chosen by judgement.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bigfam.data.cohort import Variants, contig_key
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.contigs import HIGHEST_HUMAN_CONTIG
from bigfam.io.genotypes.decoding.variant_request import VariantCounts
from bigfam.qc.new_samples.matching import MISMATCHED, UNKNOWN_ALLELES, match_by_position

# The fewest sites whose alleles a file must name. Five million variants at random positions would match a few.
_MIN_SITES = 100
# They must also be this share of the sites that the file has in any form. A person differs from the reference at a
# quarter of the sites of the panel 1000g, and 1% of those sites have the same position on GRCh37 and GRCh38.
_MIN_NAMED_SHARE = 0.05
# And they must be at least this multiple of the sites at which the file has other alleles.
_MIN_RATIO_TO_MISMATCHED = 2


class _SiteCounts(NamedTuple):
    """The panel's sites that a file has: with both alleles named, in any form, and with other alleles."""

    n_named: int
    n_matched: int
    n_mismatched: int

    @property
    def is_beyond_chance(self) -> bool:
        """Whether the counts show that the file is of the panel's species and build."""
        limits = (_MIN_SITES, _MIN_NAMED_SHARE * self.n_matched, _MIN_RATIO_TO_MISMATCHED * self.n_mismatched)
        return self.n_named >= max(limits)


def _count_sites(panel: Variants, new: Variants) -> _SiteCounts:
    """Count the panel's sites among the new variants."""
    match = match_by_position(panel, new)
    n_named = int(np.count_nonzero(~np.isin(new.alt[match.new_rows], UNKNOWN_ALLELES)))
    return _SiteCounts(n_named, len(match.new_rows), match.counts.get(MISMATCHED, 0))


def _explain_no_build(panel: Variants, read_counts: VariantCounts) -> str:
    """Return the likeliest reason why a file has too few of a human panel's sites, and what to do about it."""
    own_panel = "For another species, fit a panel of your own with bigfam pca."
    if read_counts.highest_contig > HIGHEST_HUMAN_CONTIG:
        return f"It has a chromosome {read_counts.highest_contig}, so it is not human. {own_panel}"
    if set(map(contig_key, read_counts.contigs)).isdisjoint(panel.contig_codes[1]):
        example = next(iter(read_counts.contigs))
        return f"Its contigs have names such as {example!r}. If it is human, name them 1 to 22. {own_panel}"
    if read_counts.n_variants < len(panel):
        return (
            f"It has only {read_counts.n_variants:,} records, so it may cover too little of the genome, as a gene "
            f"panel does, or not be human. Give a genome, an exome or imputed genotypes. {own_panel}"
        )
    return f"It is probably of another species, or on another build, from which it must be lifted over. {own_panel}"


def has_panel_sites(builds: Mapping[str, Variants], new: Variants, n_needed: float) -> bool:
    """Return whether some variants include `n_needed` of a panel's sites, on any of its `builds`."""
    counts = (_count_sites(variants, new) for variants in builds.values())
    return any(each.is_beyond_chance and each.n_matched >= n_needed for each in counts)


def detect_build(
    builds: Mapping[str, Variants], new: Variants, read_counts: VariantCounts, origin: str, n_needed: int
) -> str:
    """Return the build on which the new variants match the most of the panel's. Raise an error if under `n_needed` do.

    `builds` has the panel's variants on each build, and `read_counts` describes all the variants of the file `origin`.
    """
    counts = {build: _count_sites(variants, new) for build, variants in builds.items()}
    best = max(counts, key=counts.__getitem__)
    finding = f"{origin} has too few of the human panel's {len(builds[best]):,} sites"
    if not counts[best].is_beyond_chance:
        by_build = " and ".join(f"{each.n_named:,} on {build}" for build, each in counts.items())
        raise BigfamError(f"{finding}: {by_build}. {_explain_no_build(builds[best], read_counts)}")
    if counts[best].n_matched < n_needed:
        raise BigfamError(
            f"{finding}: {counts[best].n_matched:,} on {best}, where {n_needed:,} are needed. The sites are in exons. "
            "Give a genome, an exome or imputed genotypes, for all chromosomes and before any pruning."
        )
    return best
