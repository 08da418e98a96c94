"""Work out who is whose parent from the genotypes, for `PREFIX.inferred.fam`.

Kinship and IBD segments show that two samples are parent and child, but not which is which. A sample's *partners* are
those with which it forms such a pair. The direction follows from a third sample, by these rules:

    trio        Two partners are both its parents if, where it is heterozygous and they are homozygous, they nearly
                always have different alleles. Two of its children, or a parent and a child, got the same haplotype
                from it over half of the genome, and have the same allele at half or more of those variants.
    siblings    A sample is the parent of two partners who are full siblings.
    descent     A sample with two known parents is the parent of its other partners.

A stated parent is kept if the two are partners and no rule reverses the direction. A parent is entered only if it is
the one candidate of its sex, so a parent who has a duplicate or an identical twin is left out unless stated. The rules
are bigfam's own, and their constants were chosen by judgement.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import combinations

import numpy as np

from bigfam.data.cohort import FEMALE, MALE, UNSTATED
from bigfam.data.pairs import Pairs
from bigfam.data.relationships import DUPLICATE, PARENT, SIBLINGS, UNKNOWN
from bigfam.identity.mendel import MendelCounts

# A trio needs this many variants at which the child is heterozygous and both parents are homozygous,
_MIN_INFORMATIVE_VARIANTS = 50
# and at most this share of them may have the same allele in both. With 0.5% of the calls wrong, a true trio has 0.06.
_MAX_SAME_ALLELE_SHARE = 0.15
# The pairs of partners of a sample with more than this many, such as a bull, are not examined. They are too many.
_MAX_PARTNERS = 200

# For each sample, some other samples.
Links = dict[int, set[int]]


def _links(pairs: np.ndarray) -> Links:
    """Index (pairs, 2) samples by either member."""
    links: Links = defaultdict(set)
    for first, second in pairs.tolist():
        links[first].add(second)
        links[second].add(first)
    return links


def _is_trio(counts: MendelCounts) -> np.ndarray:
    """Return a mask of the candidate trios in which the two partners are the parents."""
    n_informative = counts.het_from_same + counts.het_from_opposite
    has_few_errors = counts.het_from_same <= _MAX_SAME_ALLELE_SHARE * n_informative
    return (n_informative >= _MIN_INFORMATIVE_VARIANTS) & has_few_errors


def _directions(
    pairs: Pairs, relationships: np.ndarray, partners: Links, count: Callable[[np.ndarray], MendelCounts]
) -> tuple[Links, np.ndarray]:
    """Apply the three rules. Return each sample's candidate parents, and the (trios, 3) child and two parents."""
    triples = np.array(
        [
            (sample, *two)
            for sample, others in partners.items()
            if len(others) <= _MAX_PARTNERS
            for two in combinations(sorted(others), 2)
        ],
        dtype=np.int64,
    ).reshape(-1, 3)
    between_partners = np.append(relationships, UNKNOWN)[pairs.find(triples[:, 1:])]
    candidates = triples[~np.isin(between_partners, (DUPLICATE, PARENT, SIBLINGS, "second"))]
    trios = candidates[_is_trio(count(candidates))] if len(candidates) else candidates

    parents_of: Links = defaultdict(set)
    for child, *both in trios.tolist():
        parents_of[child].update(both)
    duplicates = _links(pairs.index[relationships == DUPLICATE])
    children_of = {
        sample: partners[sample] - parents.union(*(duplicates[parent] for parent in parents))
        for sample, parents in parents_of.items()
    }
    for sample, *siblings in triples[between_partners == SIBLINGS].tolist():
        children_of.setdefault(sample, set()).update(siblings)
    for sample, children in children_of.items():
        for child in children:
            parents_of[child] |= {sample, *duplicates[sample]}
    return parents_of, trios


def _with_sex_of_spouses(sex: np.ndarray, trios: np.ndarray) -> np.ndarray:
    """Give a parent of unknown sex the opposite of the other parent's, if all its trios agree."""
    votes = np.zeros((len(sex), 2), dtype=bool)  # for male, and for female
    for parent, spouse in (trios[:, 1:].T, trios[:, :0:-1].T):
        votes[parent[sex[spouse] == FEMALE], 0] = votes[parent[sex[spouse] == MALE], 1] = True
    is_decided = (sex == UNSTATED) & (votes.sum(axis=1) == 1)
    return np.where(is_decided, np.where(votes[:, 0], MALE, FEMALE), sex)


def infer_parents(
    pairs: Pairs,
    relationships: np.ndarray,
    sex: np.ndarray,
    stated_parents: np.ndarray,
    count: Callable[[np.ndarray], MendelCounts],
) -> np.ndarray:
    """Return (samples, 2): the sample indexes of each sample's father and mother, or −1 where none is established.

    Parameters
    ----------
    pairs, relationships
        The pairs that were found to be related from the genotypes, and the relationship of each.
    sex
        Each sample's inferred sex, or else its stated one. A stated father or mother needs neither.
    stated_parents
        (samples, 2): the indexes of the stated father and mother, or −1 if they are unknown or not genotyped.
    count
        Counts the calls of (trios, 3) samples, each a child and two candidate parents.
    """
    partners = _links(pairs.index[relationships == PARENT])
    parents_of, trios = _directions(pairs, relationships, partners, count)
    sex = sex.copy()
    confirmed = [
        (child, side, parent)
        for child in partners
        for side, parent in enumerate(stated_parents[child].tolist())
        if parent in partners[child] and child not in parents_of[parent]
    ]
    for child, side, parent in confirmed:
        if sex[parent] == UNSTATED and stated_parents[child, 1 - side] != parent:
            sex[parent] = (MALE, FEMALE)[side]
    sex = _with_sex_of_spouses(sex, trios)

    parents = np.full((len(sex), 2), -1)
    for child, candidates in list(parents_of.items()):
        for side, role in enumerate((MALE, FEMALE)):
            of_role = [parent for parent in candidates if sex[parent] == role and child not in parents_of[parent]]
            parents[child, side] = of_role[0] if len(of_role) == 1 else -1
    for child, _, parent in confirmed:
        if sex[parent] != UNSTATED and parents[child, side := int(sex[parent] == FEMALE)] < 0:
            parents[child, side] = parent
    return parents
