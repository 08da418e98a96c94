"""Skip the lines of a VCF that a run does not need, without parsing them in Python.

This is for a request of few variants: those of a saved PCA (a *model*), or a fraction of the sites. The test here may
keep too many lines, since `VariantRequest.filter_masks` is applied to those that it keeps. The skipped lines are
counted, but the kept ones are then no longer numbered by their place in the file.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from bigfam.data.cohort import Variants, contig_key
from bigfam.io.genotypes.decoding.variant_request import (
    CONSTANT,
    NOT_IN_MODEL,
    THINNED,
    VariantCounts,
    VariantRequest,
    position_hash,
)
from bigfam.kernels import vcf_lines
from bigfam.kernels.vcf_lines import HAS_ALTERNATE, ID_HASH, LAST_POSITION, POSITION, START, STARTS_CONTIG


@dataclass(frozen=True)
class LineSkipper:
    """Chooses the lines to parse for one request. `id_hashes` are the sorted hashes of the model's variant IDs."""

    request: VariantRequest
    id_hashes: np.ndarray

    @classmethod
    def of(cls, request: VariantRequest) -> Self | None:
        """Return the skipper, or None if every line must be parsed, as when the user's lists have to be counted."""
        has_lists = request.restricts_location or request.extract or request.exclude or request.exclude_regions
        if has_lists or not (request.model_sites or request.site_fraction is not None):
            return None
        return cls(request, np.sort(vcf_lines.hash_ids(list(request.model_ids or ()))))

    def _needed_on_contig(self, contig: str, lines: np.ndarray, counts: VariantCounts) -> np.ndarray:
        """Return a mask of the needed ones among ordinary lines of one contig, and count the reasons for the others."""
        request, has_alternate, position = self.request, lines[:, HAS_ALTERNATE] > 0, lines[:, POSITION]
        if request.site_fraction is not None:
            is_needed = has_alternate & (position_hash(position) < request.site_fraction)
            counts.dropped[CONSTANT] += int(np.count_nonzero(~has_alternate))
            counts.dropped[THINNED] += int(np.count_nonzero(has_alternate & ~is_needed))
            return is_needed
        assert request.model_sites
        is_needed = request.model_sites.overlap(contig_key(contig), position - 1, lines[:, LAST_POSITION])
        if len(self.id_hashes):
            nearest = np.searchsorted(self.id_hashes, lines[:, ID_HASH]).clip(max=len(self.id_hashes) - 1)
            is_needed |= self.id_hashes[nearest] == lines[:, ID_HASH]
        on_contig = Variants.of([(contig, 0, ".", ".", ".")])
        for letter, fraction in (("X", request.x_fraction), ("Y", 1)):
            if request.is_for_sex_check(on_contig, letter)[0]:  # but not the reference blocks of a gVCF
                is_needed |= (lines[:, LAST_POSITION] == position) & (position_hash(position) < fraction)
        counts.dropped[NOT_IN_MODEL] += int(np.count_nonzero(~is_needed))
        return is_needed

    def needed_lines(self, data: bytes, lines: np.ndarray, counts: VariantCounts) -> np.ndarray:
        """Return the rows of `vcf_lines.index_lines` that must be parsed, and add the others to `counts`.

        A line that is not an ordinary data line is always kept, so that the parser can say what is wrong with it.
        """
        is_needed = lines[:, POSITION] < 0
        ordinary = np.flatnonzero(~is_needed)
        for first, stop in pairwise([*np.flatnonzero(lines[ordinary, STARTS_CONTIG]), len(ordinary)]):
            rows, line_start = ordinary[first:stop], lines[ordinary[first], START]
            contig = data[line_start : data.index(b"\t", line_start)].decode(errors="replace")
            is_needed[rows] = self._needed_on_contig(contig, lines[rows], counts)
            if n_skipped := int(np.count_nonzero(~is_needed[rows])):
                counts.n_variants += n_skipped
                counts.contigs[contig] += n_skipped
                counts.has_labels = counts.has_labels or bool(lines[rows, POSITION].any())
        return lines[is_needed]
