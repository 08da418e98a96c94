"""Compare the relationships that the pedigree states with those that the genotypes show.

This runs after kinship has been estimated, and gives the rows of `PREFIX.pedigree.tsv`. It covers every pair that is of
the second degree or closer, either in the pedigree or by its genotypes, and classifies each as one of:

confirmed
    The estimated kinship is near the one that the pedigree implies, or both have the same name.
contradicted
    The genotypes rule out the stated relationship.
unrecorded
    The pair is more closely related than stated, which an incomplete pedigree would explain.
unsure
    The evidence does not decide.

Relationships are the names of `bigfam.data.relationships`. `PARENT` is parent and child, and `FIRST` is a first-degree
pair that is not known to be either that or full siblings. `UNKNOWN` is a pair with no estimate of kinship. A *record*
is what the pedigree states about one pair. `DEGREE_BOUNDS[d]` is the lowest kinship of degree d.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from bigfam.data.cohort import FEMALE, MALE, factorize
from bigfam.data.pairs import DEGREE_BOUNDS, MIN_DUPLICATE_KINSHIP, Pairs, distinct_pairs
from bigfam.data.relationships import DUPLICATE, FIRST, PARENT, SIBLINGS, UNKNOWN, degree_names, degrees, relationships
from bigfam.relatives.parentage import Parentage
from bigfam.utils.robust import robust_sd

CONTRADICTED = "contradicted"
UNRECORDED = "unrecorded"
UNSURE = "unsure"
CONFIRMED = "confirmed"
# The values of the `verdict` column.
VERDICTS = (CONTRADICTED, UNRECORDED, UNSURE, CONFIRMED)

# The most distant degree of relationship that is compared. Duplicates are degree 0.
_MAX_DEGREE = 2
# Recombination and segregation make the realised kinship vary about its expectation φ, with a standard deviation of
# about this times √φ. That gives the values in humans: 0.02 for full siblings, and 0.014 for half siblings.
_REALISED_KINSHIP_SD = 0.04
# A kinship without a standard error is given this over √(variants) as one. That is the standard error of KING-robust at
# independent variants, about 1.4 times PC-Relate's 0.5 / √(variants).
_KING_SD_PER_VARIANT = 0.7
# Standard deviations by which a kinship must differ from its expectation to count as different. Chosen by judgement:
# under a normal distribution, one true record in 30,000 falls beyond it on each side.
_SDS_TO_DIFFER = 4
# With many records of one relationship that is raised, so that any true one falls below it with at most this
# probability (Bonferroni). Chosen by judgement, below the usual 0.01 as the tails of kinship are heavier than normal.
_FAMILY_WISE_ERROR_RATE = 0.001
# A grandparent's kinship depends on a single meiosis, and varies by this factor more than that of half siblings. Its
# standard deviation is 0.017 if crossovers fall at random along the 22 human autosomes.
_GRANDPARENT_SD_RATIO = 1.25
# A kinship confirms a record if it is within this many standard deviations of its expectation, and the next degree,
# which is half as large, is not. Chosen by judgement.
_SDS_TO_CONFIRM = 3
# The fewest stated pairs of a relationship from which its standard deviation is estimated. Chosen by judgement.
_MIN_PAIRS_FOR_SD = 50
# The largest such estimate that is accepted. Chosen by judgement, as twice the 0.02 of human siblings: more scatter
# than this is put down to wrong records.
_MAX_ESTIMATED_SD = 0.04


@dataclass(frozen=True)
class ComparedPairs:
    """The result of the comparison, with one row for each pair.

    Attributes
    ----------
    index
        (pairs, 2): the sample indexes.
    stated, observed
        The relationship by the pedigree, and by the genotypes.
    expected
        The kinship that the pedigree implies.
    kinship
        The kinship estimated from the genotypes, or NaN if there is no estimate.
    verdict
        The classification, one of `VERDICTS`.
    """

    index: np.ndarray
    stated: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    kinship: np.ndarray
    verdict: np.ndarray


def _stated_relationships(index: np.ndarray, expected_kinship: np.ndarray, parentage: Parentage) -> np.ndarray:
    """Return the relationship that the pedigree gives each of the (pairs, 2) samples."""
    person = parentage.person[index]
    parents = np.sort(parentage.sample_parents, axis=1)[index]  # (pairs, 2 samples, 2 parents), any unknown one first
    # The degree follows from the kinship, capped at the first degree so that inbred relatives are not named duplicates.
    names = degree_names(np.minimum(expected_kinship, DEGREE_BOUNDS[1]))
    have_same_two_parents = (parents[:, 0] == parents[:, 1]).all(axis=1) & (parents[:, 0, 0] >= 0)
    one_is_parent_of_other = (parents == person[:, ::-1, None]).any(axis=(1, 2))
    names[have_same_two_parents] = SIBLINGS
    names[one_is_parent_of_other] = PARENT
    names[person[:, 0] == person[:, 1]] = DUPLICATE
    return names


def _have_different_parents(index: np.ndarray, parentage: Parentage) -> np.ndarray:
    """Return a mask of the (pairs, 2) samples that have different stated fathers, or different stated mothers."""
    parents = parentage.sample_parents[index]  # (pairs, 2 samples, 2 parents)
    return ((parents >= 0).all(axis=1) & (parents[:, 0] != parents[:, 1])).any(axis=1)


def may_be_twins(index: np.ndarray, observed: np.ndarray, parentage: Parentage) -> np.ndarray:
    """Return a mask of the pairs of two people with identical genotypes, whom the pedigree allows to be twins.

    It must give them a parent in common, and no different ones. One sibling who was sampled twice looks the same.
    """
    parents, person = parentage.sample_parents[index], parentage.person[index]
    share_a_parent = ((parents[:, 0] >= 0) & (parents[:, 0] == parents[:, 1])).any(axis=1)
    are_two_duplicates = (observed == DUPLICATE) & (person[:, 0] != person[:, 1])
    return are_two_duplicates & share_a_parent & ~_have_different_parents(index, parentage)


def parents_of_other_sex(parentage: Parentage, inferred_sex: np.ndarray) -> np.ndarray:
    """Return (pairs, 2) samples: each child with a stated father who is female, or a stated mother who is male.

    A selfed parent has both roles, and is exempt.
    """
    parents = parentage.genotyped_parents
    is_wrong = (parents >= 0) & (inferred_sex[parents] == [FEMALE, MALE]) & (parents[:, :1] != parents[:, 1:])
    children, side = np.nonzero(is_wrong)
    return np.column_stack([children, parents[children, side]])


def _is_grandparent(index: np.ndarray, parentage: Parentage) -> np.ndarray:
    """Return a mask of the (pairs, 2) samples of which one is a stated grandparent of the other."""
    parents, is_grandparent = parentage.sample_parents, np.zeros(len(index), dtype=bool)
    for grandparent in np.where(parents[..., None] >= 0, parentage.parents[parents], -1).reshape(-1, 4).T:
        is_grandparent |= (grandparent[index] == parentage.person[index[:, ::-1]]).any(axis=1)
    return is_grandparent


def _kinship_sd(estimates: Pairs, stated: np.ndarray, expected_kinship: np.ndarray, parentage: Parentage) -> np.ndarray:
    """Return the standard deviation of each pair's estimated kinship about its expectation, if the record is true.

    It combines the standard error of the estimate with the variation of realised kinship in humans. That variation is
    larger where there are fewer chromosomes or the founders are related, as in a breeding stock. So if the cohort has
    many stated siblings, or many second-degree pairs, their own robust standard deviation is used where it is larger.
    """
    default_error = _KING_SD_PER_VARIANT / np.sqrt(estimates.n_variants.clip(1))
    standard_error = np.where(np.isnan(estimates.kinship_se), default_error, estimates.kinship_se)
    ratio = np.where(_is_grandparent(estimates.index, parentage), _GRANDPARENT_SD_RATIO, 1)
    sd = np.hypot(standard_error, ratio * _REALISED_KINSHIP_SD * np.sqrt(expected_kinship))
    deviation = estimates.kinship - expected_kinship
    for relationship in (SIBLINGS, "second"):
        has_relationship = (stated == relationship) & np.isfinite(deviation)
        if np.count_nonzero(has_relationship) >= _MIN_PAIRS_FOR_SD:
            cohort_sd = min(robust_sd(deviation[has_relationship]), _MAX_ESTIMATED_SD)
            sd[has_relationship] = np.maximum(sd[has_relationship], cohort_sd)
    return sd


def _sds_to_differ(stated: np.ndarray) -> np.ndarray:
    """Return the standard deviations by which each pair must differ, given the records of the same relationship."""
    codes, _ = factorize(stated)
    limits = [max(-NormalDist().inv_cdf(_FAMILY_WISE_ERROR_RATE / n), _SDS_TO_DIFFER) for n in np.bincount(codes)]
    return np.array(limits)[codes]


def _classify_records(
    estimates: Pairs,
    stated: np.ndarray,
    observed: np.ndarray,
    expected_kinship: np.ndarray,
    parentage: Parentage,
) -> np.ndarray:
    """Classify each pair by the first of the rules below that applies, or else as unsure.

    A pair is *closer* or *more distant* than stated if its kinship is over `_sds_to_differ` standard deviations above
    or below the expected one. Adjusting for ancestry can remove the kinship of a large family, so a pair counts as more
    distant only if its KING-robust kinship (`estimates.king`), where it has one, is too low as well.

    Kinship cannot tell a parent and child from siblings, so the names of the relationships are compared too. That is
    not done if inbreeding raises the expected kinship to that of duplicates, where the names lose their meaning.
    """
    sd, deviation = _kinship_sd(estimates, stated, expected_kinship, parentage), estimates.kinship - expected_kinship
    tolerance = _sds_to_differ(stated) * sd
    is_closer = deviation > tolerance
    is_more_distant = np.fmax(estimates.kinship, estimates.king) < expected_kinship - tolerance
    is_near = (np.abs(deviation) < _SDS_TO_CONFIRM * sd) & (_SDS_TO_CONFIRM * sd < expected_kinship / 2)
    names_differ = (stated != observed) & (expected_kinship < MIN_DUPLICATE_KINSHIP)
    are_parent_and_siblings = np.isin(stated, (PARENT, SIBLINGS)) & np.isin(observed, (PARENT, SIBLINGS))
    # No further, unrecorded ancestor could make the two parent and child, duplicates, or siblings of other parents.
    have_different_parents = _have_different_parents(estimates.index, parentage)
    is_ruled_out = np.isin(observed, (PARENT, DUPLICATE)) | ((observed == SIBLINGS) & have_different_parents)
    rules = [
        (is_more_distant & (expected_kinship > 0), CONTRADICTED),
        (stated == observed, CONFIRMED),
        (expected_kinship == 0, UNRECORDED),
        (names_differ & (are_parent_and_siblings | (is_closer & is_ruled_out)), CONTRADICTED),
        ((stated == FIRST) & np.isin(observed, (PARENT, SIBLINGS)), CONFIRMED),
        (is_near & ~np.isin(observed, (DUPLICATE, PARENT)), CONFIRMED),
        (is_closer, UNRECORDED),
    ]
    conditions, classifications = zip(*rules, strict=True)
    # Selecting among numbers, and not among texts, gives every pair a reference to one of four strings.
    numbers = np.select(conditions, [VERDICTS.index(name) for name in classifications], VERDICTS.index(UNSURE))
    return np.array(VERDICTS, dtype=object)[numbers]


def compare_pairs(
    stated_pairs: Pairs,
    parentage: Parentage,
    related_pairs: Pairs,
    related_types: np.ndarray,
    estimate_kinship: Callable[[np.ndarray], Pairs],
) -> ComparedPairs:
    """Compare the pedigree with the genotypes, for every pair that either makes second-degree relatives or closer.

    Parameters
    ----------
    stated_pairs
        The pairs that the pedigree relates, with the kinship that it implies.
    parentage
        The pedigree as a graph of people. Two samples of one person are stated to be duplicates.
    related_pairs, related_types
        The pairs that were found to be related from the genotypes, and the relationship of each.
    estimate_kinship
        Estimates the kinship of other (pairs, 2) samples. It may omit pairs, such as those with a filtered sample.
    """
    is_close = np.isin(degrees(related_types), range(_MAX_DEGREE + 1))
    is_stated_close = stated_pairs.kinship >= DEGREE_BOUNDS[_MAX_DEGREE]
    # `Pairs.join` sorts its pairs as `distinct_pairs` does, so the rows of `estimates` match those of `index`.
    index = distinct_pairs(np.concatenate([stated_pairs.index[is_stated_close], related_pairs.index[is_close]]))
    position = related_pairs.find(index)
    is_listed, is_compared = position >= 0, np.zeros(len(related_pairs), dtype=bool)
    is_compared[position[is_listed]] = True
    measured = estimate_kinship(index[~is_listed])
    unmeasured = Pairs.of(index[~is_listed][measured.find(index[~is_listed]) < 0])  # with NaN values
    estimates = Pairs.join([related_pairs.take(is_compared), measured, unmeasured])
    observed = np.append(related_types, UNKNOWN)[position]
    observed[~is_listed] = relationships(estimates.take(~is_listed))
    expected_kinship = np.append(stated_pairs.kinship, 0)[stated_pairs.find(index)]
    stated = _stated_relationships(index, expected_kinship, parentage)
    return ComparedPairs(
        index=index,
        stated=stated,
        observed=observed,
        expected=expected_kinship,
        # KING-robust can be −∞ if a sample has no heterozygous call.
        kinship=np.nan_to_num(estimates.kinship, nan=np.nan, neginf=np.nan),
        verdict=_classify_records(estimates, stated, observed, expected_kinship, parentage),
    )
