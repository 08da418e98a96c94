"""Get a large cohort's candidate pairs from the segment search, and search again if its audit fails.

*Candidate pairs* are those that may be related, and whose kinship is therefore computed in full. The segment search
(`segments.py`) finds them by their long runs of variants without opposite homozygotes. A *design* says which windows of
the genome it tests. `audit.py` checks the result on a random subset of the samples, the *audit samples*.

A *hub* is a sample that passes the segment search with many unrelated samples, as a contaminated one does. Its
relatives are found by the adjusted screen (`adjusted_screen.py`), a slower test of PC-Relate's kinship.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from bigfam.data.cohort import Samples, Variants
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.relatives.kinship import king
from bigfam.relatives.kinship.king import Kinship
from bigfam.relatives.search import segments
from bigfam.relatives.search.audit import Audit, AuditSamples, SegmentSearchError, check_auditable, choose_audit_samples
from bigfam.relatives.search.segments import SegmentCandidates, TriedDesign
from bigfam.relatives.search.thinning import thinned
from bigfam.relatives.search.windows import Design, lay_out_designs

# The largest fraction of the samples that may be hubs. Chosen by judgement: each is screened against all samples.
_MAX_HUB_FRACTION = 0.1


@dataclass(frozen=True)
class Candidates:
    """The candidate pairs that are found before ancestry is fitted, and the samples that are still to be screened.

    Attributes
    ----------
    by_king
        The candidate pairs, with their KING-robust kinship. After the segment search its `divergent`, each sample's
        number of pairs with a clearly negative kinship, is None, as not all pairs were measured.
    hubs
        The indexes of the hubs, whose pairs are not in `by_king`.
    design, audited
        The design of the segment search, and the samples of its audit. None if the pairs did not come from that search,
        in which case the adjusted screen covers all pairs.
    """

    by_king: Kinship
    hubs: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    design: Design | None = None
    audited: AuditSamples | None = None


@dataclass(frozen=True)
class SegmentSearch:
    """The segment search of one cohort. `moments` are from `screen.sample_moments`.

    Only pairs that include a sample from index `first_new` on are sought, and only those samples are audited. With
    `relate --against`, the samples before it are the existing cohort.
    """

    runner: Runner
    plan: MemoryPlan
    matrix: PackedMatrix
    samples: Samples
    moments: np.ndarray
    first_new: int

    def _search(self, tried: TriedDesign) -> SegmentCandidates | None:
        """Search the whole cohort. Return None if the candidates or the hubs are too many."""
        result = segments.search_segments(self.runner, self.plan, self.matrix, self.moments, tried, self.first_new)
        return result if result and len(result.hubs) <= _MAX_HUB_FRACTION * len(self.samples) else None

    def candidates(self, variants: Variants, threshold: float) -> Candidates:
        """Run the search, estimate KING-robust for its pairs, and choose the audit samples.

        `threshold` is the lowest kinship to find. KING-robust is computed on an evenly spaced subset of the variants.
        Raises `SegmentSearchError` if the search does not work on these variants or cannot be audited.
        """
        runner, matrix, samples = self.runner, self.matrix, self.samples
        check_auditable(len(samples), self.first_new)
        with runner.monitor.stage("segments"):
            tried = segments.choose_design(runner, matrix, samples, lay_out_designs(variants, matrix.mean, threshold))
            if tried is None or (result := self._search(tried)) is None:
                raise SegmentSearchError(
                    "shared segments cannot tell relatives from unrelated samples at these variants"
                )
        with runner.monitor.stage("kinship"):
            pairs = king.measure_pairs(runner, thinned(matrix).calls, result.pairs)
        audited = choose_audit_samples(pairs, samples, self.first_new)
        return Candidates(Kinship(pairs, None), result.hubs, tried.design, audited)

    def repeat(self, first: Candidates, audit: Audit) -> Candidates | None:
        """Search again with a more sensitive design, after a failed audit, and choose the samples of a second audit.

        The design is first tried on the missed pairs alone. Return None if it would fail the first audit too, or if it
        or its audit would cost about as much as screening all pairs.
        """
        assert first.design
        runner, matrix = self.runner, self.matrix
        try:
            audited = choose_audit_samples(first.by_king.pairs, self.samples, self.first_new, is_second=True)
        except SegmentSearchError:
            return None
        if (tried := segments.choose_design(runner, matrix, self.samples, first.design.more_sensitive())) is None:
            return None
        is_found = segments.are_candidates(runner, matrix, tried.design, audit.missed.index)
        if not replace(audit, missed=audit.missed.take(~is_found)).has_passed or not (result := self._search(tried)):
            return None
        pairs = king.measure_pairs(runner, thinned(matrix).calls, result.pairs)
        return Candidates(Kinship(pairs, None), result.hubs, tried.design, audited)
