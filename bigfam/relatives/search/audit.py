"""Audit the segment search: check that it found the relatives of a random subset of the samples.

The segment search (`segments.py`) is fast, but silently misses relatives if the variants are out of genome order, or if
calls have many errors. So some random samples, the *rows*, are also compared with a larger random subset by the
adjusted screen (`adjusted_screen.py`), a sequential test of PC-Relate's kinship that does not depend on the order of
the variants. The clearly related pairs among those that pass it, the *audit pairs*, should all be candidates of the
search.

A *hub* is a sample that the search cannot handle. All its pairs are screened, so they are not audited.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigfam.data.cohort import Samples
from bigfam.data.pairs import DEGREE_BOUNDS, Pairs, distinct_pairs

# The number of second- and third-degree pairs that the audit aims to include. Losing none of 60 rules out a loss of
# over 5% with 95% confidence. That detects a failed search, but not a small loss, which benchmarks/recall.py measures.
_TARGET_AUDIT_PAIRS = 60
# The same for the audit of a search that was repeated because the first failed. A loss is then likely, so this audit
# rules out one of over 1%. With a part of the genome out of order, repeated searches that found all the pairs of the
# first audit still lost up to 4% of the relatives.
_TARGET_SECOND_AUDIT_PAIRS = 300
# The fewest rows of an audit. The screen pads them to a multiple of 256, so fewer would save no time.
_MIN_AUDIT_ROWS = 256
# The rows of the audit of a large cohort, unless relatives are so rare that it needs more. Chosen by judgement: every
# task needs their calls, which take 7 MB.
_USUAL_AUDIT_ROWS = 2048
# However rare distant relatives are, an audit stops at the pairs of this many samples with all others. If it then finds
# none missing, the search has missed at most about one pair for every 1,000 samples, with 95% confidence.
_MAX_AUDIT_ROWS = 1500
# The largest fraction of the samples that may have to be compared with all others. Chosen by judgement: a quarter
# already have half as many pairs as there are in all.
_MAX_AUDIT_FRACTION = 0.25
# Standard errors by which a pair must fall short for the audit's screen to discard it. The audit needs only a sample of
# the related pairs, and this takes a third of the time that a screen's usual margin would. It loses about 2% of the
# third-degree pairs. A lower margin loses mostly the weakest, which are also those that a faulty search misses first.
_MARGIN = 2.0
# The margin if the search found hardly any distant pair. The audit then only has to tell whether there are none or all
# were missed, which any pair shows. On both simulated biobanks of 60,000 this kept 95% or more of the third-degree
# pairs, in 60% of the time.
_MARGIN_WITHOUT_DISTANT_PAIRS = 0.75
# The fraction of the audit's related pairs that the search may miss: none, unless there are 200 or more. Chosen by
# judgement: a smaller value would have all pairs screened because of one lost pair in a large audit.
_MAX_MISSED_FRACTION = 0.005
# One minus the confidence level of the reported upper bound on the fraction of pairs that the search misses.
_ALPHA = 0.05


class SegmentSearchError(Exception):
    """The segment search is unreliable for this cohort. The message completes "every pair was screened, as ..."."""


def _loss_upper_bound(n_missed: int, n_pairs: int) -> float:
    """Return the one-sided 95% Clopper–Pearson upper bound on the fraction of related pairs that the search misses."""
    if n_missed == 0:  # the usual case has a closed form, which saves importing scipy.special
        return 1 - _ALPHA ** (1 / n_pairs)
    from scipy.special import betaincinv

    return float(betaincinv(n_missed + 1, n_pairs - n_missed, 1 - _ALPHA))


class AuditSamples(NamedTuple):
    """The sorted indexes of the audit's samples. Each of `rows` is compared with all of `samples`, which include it.

    `margin` is the number of standard errors by which a pair must fall short for the screen to discard it.
    """

    rows: np.ndarray
    samples: np.ndarray
    margin: float


def choose_audit_samples(pairs: Pairs, samples: Samples, first_new: int, is_second: bool = False) -> AuditSamples:
    """Draw enough samples to expect `_TARGET_AUDIT_PAIRS` second- or third-degree pairs. Rows are from `first_new` on.

    Closer pairs do not test the search: duplicates, and a parent and child, have no opposite homozygotes anywhere, so
    they are found in any order of the variants. The rate of distant pairs is estimated from the candidate `pairs`.

    Reading a sample costs as much as comparing it with thousands of others. So instead of comparing a few rows with
    the whole cohort, the audit compares more rows with a part of it, which gives as many pairs.

    The audit of a repeated search (`is_second`) is larger, and is drawn independently of the first.
    """
    n_new = len(samples) - first_new
    # `DEGREE_BOUNDS[d]` is the lowest kinship of degree d.
    is_distant = (pairs.kinship >= DEGREE_BOUNDS[3]) & (pairs.kinship < DEGREE_BOUNDS[1])
    n_distant_pair_members = int(np.count_nonzero(pairs.index[is_distant] >= first_new))
    n_pairs = _TARGET_SECOND_AUDIT_PAIRS if is_second else _TARGET_AUDIT_PAIRS
    max_rows = _MAX_AUDIT_ROWS * n_pairs // _TARGET_AUDIT_PAIRS
    min_rows = min(max(n_pairs * n_new // max(n_distant_pair_members, 1), _MIN_AUDIT_ROWS), max_rows)
    if min_rows > _MAX_AUDIT_FRACTION * n_new:
        raise SegmentSearchError("shared segments showed too few distant relatives to audit")
    n_rows = max(min_rows, min(_USUAL_AUDIT_ROWS, math.isqrt(min_rows * n_new) // 2))
    # Drawing from the samples in order of ID makes the choice independent of their order in the file.
    shuffled = np.random.default_rng(int(is_second)).permutation(samples.sorted_order)
    rows = shuffled[shuffled >= first_new][:n_rows]
    # The last term makes up for the pairs of two rows, which are compared twice.
    n_drawn = len(samples) * min_rows // n_rows + n_rows // 2
    expects_distant_pair = min_rows * n_distant_pair_members >= n_new
    margin = _MARGIN if expects_distant_pair else _MARGIN_WITHOUT_DISTANT_PAIRS
    return AuditSamples(np.sort(rows), np.union1d(rows, shuffled[:n_drawn]), margin)


def check_auditable(n_samples: int, first_new: int) -> None:
    """Raise if the new samples of `relate --against`, those from index `first_new` on, are too few for an audit."""
    if first_new and (n_samples - first_new) * _MAX_AUDIT_FRACTION < _MIN_AUDIT_ROWS:
        raise SegmentSearchError("the new samples are too few to audit a search by shared segments")


@dataclass(frozen=True)
class Audit:
    """The outcome of an audit.

    Attributes
    ----------
    n_samples, n_pairs
        The numbers of samples that took part, and of audit pairs.
    missed
        The audit pairs that are not candidates.
    has_distant_pair
        Whether some are beyond the first degree. Otherwise they say nothing about the share of such pairs that is lost.
    """

    n_samples: int
    n_pairs: int
    missed: Pairs
    has_distant_pair: bool = True

    @property
    def has_passed(self) -> bool:
        """Whether the search missed no more than `_MAX_MISSED_FRACTION` of the audit pairs."""
        return len(self.missed) <= _MAX_MISSED_FRACTION * self.n_pairs

    @property
    def failure(self) -> str:
        """Say what was missed, to complete "every pair was screened, as ..."."""
        return f"shared segments missed {len(self.missed):,} of the {self.n_pairs:,} pairs of an audit"

    def summary(self) -> dict[str, int | float | str]:
        """Return the audit's part of the summary of the search."""
        return {
            "audit_samples": self.n_samples,
            "audit_pairs": self.n_pairs,
            "audit_found": self.n_pairs - len(self.missed),
        } | ({"audit_loss_bound": _loss_upper_bound(len(self.missed), self.n_pairs)} if self.has_distant_pair else {})


def audit_search(
    candidates: Pairs, screened: np.ndarray, n_audited: int, threshold: float, measure: Callable[[np.ndarray], Pairs]
) -> Audit:
    """Compare the search's `candidates`, which have KING-robust kinship, with the pairs that the screen left.

    `screened` are the (pairs, 2) sample indexes of the latter, without hubs. Such a pair is an audit pair if its
    kinship reaches `threshold`, which is too far above the kinship threshold for sampling error. For a pair that the
    search missed, that is the kinship that would have been reported, which `measure` returns: the errors that hide a
    pair from the search also lower KING-robust. For the others it is KING-robust, which if anything counts too few.

    Raises `SegmentSearchError` if the search failed and missed a first-degree pair, as ancestry may then have been
    fitted to whole families.
    """
    screened = distinct_pairs(screened)
    rows = candidates.find(screened)
    found = candidates.take(rows[rows >= 0]).above(threshold)
    missed = measure(screened[rows < 0]).above(threshold) if (rows < 0).any() else Pairs.of()
    audit = Audit(
        n_audited, len(found) + len(missed), missed, has_distant_pair=bool((found.kinship < DEGREE_BOUNDS[1]).any())
    )
    if not audit.has_passed and len(missed.above(DEGREE_BOUNDS[1])):
        raise SegmentSearchError(audit.failure)
    return audit
