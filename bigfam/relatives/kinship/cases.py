"""Choose the estimator that gives each pair its kinship: the second step of the decision in classify.py.

The step before it rejects IBD segments that may be artefacts, and the steps after it name the relationship.

Each pair has three estimates, which fail in different ways:

    P   PC-Relate. It is the most precise, but it relies on principal components to describe ancestry. It is too high if
        both samples have an ancestry that the components lack, and too low if a component describes their family.
    K   KING-robust. It needs no components. It is too high for contaminated samples and for hybrids of two diverged
        populations, too low for inbred or admixed relatives, and undefined without heterozygous calls.
    S   ibd1/4 + ibd2/2, from the segments that are identical by descent (IBD). It needs no components, but it is a
        little low. It is 0 if the pair has no segments, or if `segment_checks` rejected them.

With F = √((1 + fᵢ)(1 + fⱼ)) for the two samples' inbreeding coefficients, each pair falls under the first of these
cases whose condition it meets:

    case                 condition                                          kinship             estimator
    confirmed            the segments account for P, within sampling error  P                   pcrelate
    inbred lines         a sample is an inbred line                         S·F                 segments_inbred
    unmodelled ancestry  both samples have it, and P is above K             P lowered towards   pcrelate_lowered
                                                                            K, but at least S   or segments
    unconfirmed          none of those, as at low sequencing depth          P                   pcrelate

Three more cases then override the result, in this order:

    outside the panel    with --panel: a distant pair without segments      at most K           pcrelate_lowered
    absorbed family      S > 0, and S and K are far above the result        min(S, K)           segments or king
    small cohort         the cohort has at most 50 samples                  max(S, K)           segments or king

"Unmodelled ancestry" is ancestry that the components lack, and a family is "absorbed" if a component describes it.
The first is recognised in a sample by how badly its genotypes fit the allele frequencies that the components predict.
`background` (background.py) holds f and that misfit for each sample. The misfit is the false kinship that the wrong
frequencies would give two samples of that ancestry. It also holds the *tolerance*: three standard errors of P for an
unrelated pair.

Each case but "unconfirmed" is one function below. If too few unrelated samples share a sample's ancestry to
estimate its allele frequencies, `pcrelate.estimate_pairs` has already put K in the place of P, and the cases that keep
P then keep the estimator `king`. The rules are bigfam's own; docs/validation.md gives their accuracy.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigfam.data.pairs import MIN_FIRST_DEGREE_KINSHIP, MIN_SECOND_DEGREE_KINSHIP, Estimator, Pairs
from bigfam.relatives.kinship.background import Background
from bigfam.relatives.kinship.noise import KING_RELATIVE_ERROR
from bigfam.relatives.kinship.segment_checks import MIN_DETECTED_SHARE, are_segments_detected


@dataclass(frozen=True)
class _Case:
    """A mask of the pairs that meet a case's condition, and the kinship and estimator that it would give each pair."""

    applies: np.ndarray
    kinship: np.ndarray
    estimator: np.ndarray

    def apply(self, pairs: Pairs) -> Pairs:
        """Return the pairs with this case's kinship and estimator wherever it applies."""
        return replace(
            pairs,
            kinship=np.where(self.applies, self.kinship, pairs.kinship),
            estimator=np.where(self.applies, self.estimator, pairs.estimator),
        )


def _label(estimator: str) -> np.ndarray:
    """Return an estimator's name as a scalar that `np.where` broadcasts without copying the text."""
    return np.array(estimator, dtype=object)


def has_inbred_line(pairs: Pairs, segment_kinship: np.ndarray, background: Background) -> np.ndarray:
    """Return a mask of the pairs in which a sample is an inbred line.

    Inbred lines and pseudo-haploid samples (one read at each variant) both have hardly any heterozygous calls. Close
    relatives among inbred lines share long segments, whereas pseudo-haploid calls show none. So the samples with low
    heterozygosity are all taken to be inbred lines if segments are detected in most of their first-degree pairs.
    """
    has_low_heterozygosity = background.low_heterozygosity[pairs.index].any(axis=1)
    is_close = has_low_heterozygosity & (pairs.kinship > MIN_FIRST_DEGREE_KINSHIP)
    is_detected = is_close & are_segments_detected(pairs, segment_kinship, background)
    return has_low_heterozygosity & (is_detected.sum() > is_close.sum() / 2)


def _confirmed(pairs: Pairs, segment_kinship: np.ndarray, background: Background) -> _Case:
    """Keep PC-Relate's kinship if the segments account for it: (S + tolerance)·F ≥ P.

    PC-Relate is kept because it is more precise than the segments.
    """
    most_explained = (segment_kinship + background.tolerance) * background.inbreeding_factor(pairs)
    return _Case(most_explained >= pairs.kinship, pairs.kinship, pairs.estimator)


def _inbred_lines(pairs: Pairs, segment_kinship: np.ndarray, background: Background) -> _Case:
    """Take the kinship of inbred lines from their segments alone: S·F.

    KING-robust is undefined for them, so only the segments can tell relatives from lines of one subpopulation. F turns
    S into the kinship of inbred samples: two identical lines have S = 1/2, F = 2 and a kinship of 1.
    """
    return _Case(
        has_inbred_line(pairs, segment_kinship, background),
        segment_kinship * background.inbreeding_factor(pairs),
        _label(Estimator.SEGMENTS_INBRED),
    )


def _unmodelled_ancestry(pairs: Pairs, segment_kinship: np.ndarray, background: Background) -> _Case:
    """Remove the bias from an ancestry that both samples have and the components lack.

    P is lowered to K, but by no more than the bias that the two samples' misfits allow, which is about their geometric
    mean (Cauchy–Schwarz). `Background.lowered_kinship` has the exact formula. The result is not allowed to fall below
    S, as the segments show at least that much recent common descent. That floor also protects two samples with a raised
    f, which meet the condition too, because their genotypes fit the predicted allele frequencies just as badly.
    """
    lowered = background.lowered_kinship(pairs)
    segments_are_higher = segment_kinship > np.maximum(lowered, 0)
    return _Case(
        lowered < pairs.kinship,
        np.maximum(lowered, segment_kinship),
        np.where(segments_are_higher, _label(Estimator.SEGMENTS), _label(Estimator.PCRELATE_LOWERED)),
    )


def _outside_panel(pairs: Pairs, segment_kinship: np.ndarray, background: Background) -> _Case:
    """With a reference panel, lower a distant pair's kinship to KING-robust unless segments account for half of it.

    Two samples of a population that the panel lacks have the same errors in their frequencies, which can give them the
    kinship of cousins. Their misfits are too noisy to show so small a bias, and no other samples are at hand to do so.
    K is first corrected for the difference in the two samples' ancestries, so that admixed cousins are not lost.
    """
    corrected_king = pairs.king - (background.expected_king(pairs.index) if background.expected_king else np.nan)
    is_distant = (pairs.kinship > background.tolerance) & (pairs.kinship < MIN_SECOND_DEGREE_KINSHIP)
    lacks_segments = segment_kinship < MIN_DETECTED_SHARE * pairs.kinship
    king_is_usable = ~background.low_heterozygosity[pairs.index].any(axis=1) & ~background.are_at_low_depth(pairs)
    return _Case(
        is_distant & lacks_segments & king_is_usable & (corrected_king < pairs.kinship),
        np.maximum(corrected_king, segment_kinship),
        _label(Estimator.PCRELATE_LOWERED),
    )


def _absorbed_family(pairs: Pairs, segment_kinship: np.ndarray, background: Background) -> _Case:
    """Restore the kinship of a family that a component describes as if it were a population.

    Adjusting for such a component removes the family's kinship, but leaves S and K as they are. The case applies if
    both exceed the kinship from the other cases by more than KING-robust reaches by chance in any pair of the cohort.
    The smaller of the two is taken.
    """
    smaller = np.minimum(segment_kinship, pairs.king)
    # The P that some unrelated pair reaches in one cohort out of 100, times the ratio of the standard error of K to
    # that of P.
    king_null_threshold = KING_RELATIVE_ERROR * background.null_threshold
    return _Case(
        (segment_kinship > 0) & (smaller > pairs.kinship + king_null_threshold),
        smaller,
        np.where(segment_kinship <= pairs.king, _label(Estimator.SEGMENTS), _label(Estimator.KING)),
    )


def _small_cohort(measured: Pairs, segment_kinship: np.ndarray, background: Background) -> _Case:
    """Estimate kinship without allele frequencies, where the cohort is too small to give them: max(K, S).

    Frequencies from a few samples, who may all be relatives, bias P by up to 0.04. K and S need none. K is too low for
    admixed or inbred relatives, and S is always a little low, so the larger is nearer to the truth. As S is at least 0,
    unrelated samples of different ancestry do not get the negative kinship of K.

    K is too high for two hybrids of the same two populations. So P takes its place if the segments account for under
    half of K and P is below K by more than the tolerance, provided that there were enough unrelated samples to fit
    every common ancestry. The exception stops at the first degree, which no excess of heterozygotes explains.
    """
    are_hybrids = (
        background.covers_common_ancestry
        & (segment_kinship < MIN_DETECTED_SHARE * measured.king)
        & (measured.kinship < measured.king - background.tolerance)
        & (measured.king < MIN_FIRST_DEGREE_KINSHIP)
    )
    by_alleles = np.where(are_hybrids, measured.kinship, measured.king)
    estimator = np.where(are_hybrids, _label(Estimator.PCRELATE), _label(Estimator.KING))
    return _Case(
        background.lacks_frequencies(measured),
        np.fmax(by_alleles, segment_kinship),
        np.where(by_alleles >= segment_kinship, estimator, _label(Estimator.SEGMENTS)),
    )


def choose_kinship(pairs: Pairs, segment_kinship: np.ndarray, background: Background) -> Pairs:
    """Return the pairs with the kinship and estimator of their case.

    `pairs` has PC-Relate's kinship P and KING-robust, and `segment_kinship` is S.
    """
    chosen = pairs  # the case "unconfirmed", which is left where no other applies
    # In reverse order of precedence, so that the first case that applies is the last to be written.
    for case in (_unmodelled_ancestry, _inbred_lines, _confirmed):
        chosen = case(pairs, segment_kinship, background).apply(chosen)
    for case in (_outside_panel, _absorbed_family):
        chosen = case(chosen, segment_kinship, background).apply(chosen)
    return _small_cohort(pairs, segment_kinship, background).apply(chosen)
