"""Rules of the pedigree and sex checks that the simulated cohorts do not reach, each on a small constructed input."""

import numpy as np
import pytest

from bigfam.data.cohort import FEMALE, MALE, UNSTATED
from bigfam.data.pairs import Pairs
from bigfam.data.relationships import FIRST, PARENT, SIBLINGS
from bigfam.identity.pedigree_check import CONFIRMED, CONTRADICTED, ComparedPairs, compare_pairs
from bigfam.identity.sample_swaps import find_sample_swaps
from bigfam.identity.sex import infer_sex
from bigfam.identity.sex_evidence import SexEvidence
from bigfam.relatives.parentage import Parentage


def x_evidence(heterozygotes):
    """Return the evidence for outbred samples that would have 1,200 heterozygous calls with two X chromosomes."""
    n_samples = len(heterozygotes)
    return SexEvidence(
        heterozygotes=np.array(heterozygotes, dtype=float),
        expected=np.full(n_samples, 1200.0),
        x_calls=np.full(n_samples, 4000),
        autosomal_ratio=np.ones(n_samples),
        y_call_rate=np.full(n_samples, np.nan),
        n_x_variants=4000,
        n_y_variants=0,
        contig="X",
        is_known_to_be_x=True,
    )


def test_a_male_with_more_genotyping_errors_than_the_others_is_still_male():
    """His 40 heterozygous calls are an error rate of 1%, and nine standard deviations above the other males."""
    inferred = infer_sex(x_evidence([40] + [2] * 30 + [1200] * 30), np.full(61, UNSTATED))
    assert inferred.codes.tolist() == [MALE] * 31 + [FEMALE] * 30


def test_no_sex_is_inferred_if_every_stated_male_has_two_copies():
    inferred = infer_sex(x_evidence([1200] * 60), np.repeat([MALE, FEMALE], 30))
    assert (inferred.codes == UNSTATED).all()
    assert "It may not be X" in inferred.doubt


def test_three_quarter_siblings_that_are_observed_as_siblings_are_confirmed():
    """They have one father, and their mothers are sisters, so the pedigree gives a first-degree kinship of 3/16."""
    parentage = Parentage(person=np.arange(2), parents=np.array([[2, 3], [2, 4]] + [[-1, -1]] * 3))
    stated = Pairs.of([(1, 0)], kinship=np.array([3 / 16]))
    observed = Pairs.of([(1, 0)], kinship=np.array([0.19]), kinship_se=np.array([0.003]))
    compared = compare_pairs(stated, parentage, observed, np.array([SIBLINGS], dtype=object), Pairs.of)
    assert (compared.stated[0], compared.verdict[0]) == (FIRST, CONFIRMED)


@pytest.mark.parametrize(("sex_of_third", "choices"), [(MALE, [[(0, 2)]]), (FEMALE, [])])
def test_a_swap_is_not_proposed_if_it_would_contradict_a_stated_sex(sex_of_third, choices):
    """Sample 0 is the stated father of sample 1, but the genotypes make sample 2 its parent."""
    compared = ComparedPairs(
        index=np.array([[1, 0]]),
        stated=np.array([PARENT], dtype=object),
        observed=np.array(["unrelated"], dtype=object),
        expected=np.array([0.25]),
        kinship=np.array([0.0]),
        verdict=np.array([CONTRADICTED], dtype=object),
    )
    sex = np.array([MALE, FEMALE, sex_of_third])
    swaps = find_sample_swaps(compared, Pairs.of([(2, 1)]), np.array([PARENT], dtype=object), sex, sex)
    assert [swap.choices for swap in swaps] == choices
