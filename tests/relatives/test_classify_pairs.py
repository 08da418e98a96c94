"""The listed pairs, their relationships and their families, in simulated cohorts where PC-Relate alone is misled.

Pairs are written as (larger sample index, smaller sample index). `related` returns the set of a result's pairs.
test_kinship_cases.py tests the single rules.
"""

from collections import Counter

import numpy as np
import pytest
import reference
from breeding import N_VARIANTS, Breeder, at_depth, calls, pairs_among, with_errors
from helpers import dataset, ok, refused, related, table, write_bed

import bigfam
from bigfam.data.cohort import Samples, text_array
from bigfam.data.pairs import Pairs
from bigfam.relatives.families.grouping import form_families


def relationship_by_pair(result):
    """Return a dict from each listed pair to its relationship."""
    return dict(zip(map(tuple, result["pair_sample"].values.tolist()), result["pair_relationship"].values, strict=True))


@pytest.mark.slow
def test_two_unrelated_samples_of_a_rare_ancestry_are_not_listed():
    breeder = Breeder(0.15)
    result = bigfam.relate(dataset(calls(breeder.people(2, 1) + breeder.people(1000, 0))))
    assert result.sizes["pairs"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("shuffled", [False, True])
def test_half_siblings_who_are_a_whole_population_keep_their_kinship_and_their_ancestry(shuffled):
    breeder = Breeder(0.15)
    father = breeder.person(2)
    people = (
        [breeder.child(father, breeder.person(2)) for _ in range(10)] + breeder.people(100, 0) + breeder.people(100, 1)
    )
    genotypes = np.random.default_rng(0).permutation(calls(people)) if shuffled else calls(people)
    fit = bigfam.pca(dataset(genotypes), n_components=2)
    assert related(fit) == pairs_among(range(10))
    assert fit["pair_kinship"].median() == pytest.approx(0.125, abs=0.02)
    assert fit.attrs["pairs"]["first"] == 0
    assert reference.explained(np.arange(210)[:, None] < 10, fit["sample_score"].values) > 0.9


@pytest.mark.slow
def test_a_more_diverse_minority_gets_one_component():
    rng = np.random.default_rng(0)
    ancestral = np.exp(rng.uniform(np.log(0.02), np.log(0.5), N_VARIANTS))
    drifted = (rng.beta(ancestral * (1 - fst) / fst, (1 - ancestral) * (1 - fst) / fst) for fst in (0.2, 0.03))
    genotypes = np.hstack(
        [
            rng.binomial(2, frequencies[:, None], (N_VARIANTS, n_samples))
            for frequencies, n_samples in zip(drifted, (800, 40), strict=True)
        ]
    )
    result = bigfam.relate(dataset(genotypes.astype(float)))
    assert (result.attrs["search"]["components"], result.sizes["pairs"]) == (1, 0)
    assert np.isfinite(result["sample_inbreeding"]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("error_rate", "inbred_founders"), [(0, False), (0.01, False), (0.01, True)])
def test_parents_are_recognised_in_a_cross_of_two_breeds(error_rate, inbred_founders):
    """There are 16 founders, 24 offspring in the F1 generation, and 76 in the F2."""
    breeder = Breeder(0.25)
    people = [person[[0, 0]] if inbred_founders else person for person in breeder.people(4, 0) + breeder.people(12, 1)]
    matings = [(i % 4, 4 + i % 12) for i in range(24)] + [(16 + i % 5, 21 + i % 19) for i in range(76)]
    for parents in matings:
        people.append(breeder.child(*(people[i] for i in parents)))
    listed = relationship_by_pair(bigfam.relate(dataset(with_errors(calls(people), error_rate))))
    names = [listed.get((16 + child, parent)) for child, parents in enumerate(matings) for parent in parents]
    assert names.count("parent-child") >= 0.99 * len(names)


def test_inbred_offspring_of_siblings_and_of_selfing_are_typed_without_k0():
    breeder = Breeder(0.02)
    siblings, plant = breeder.sibs(2, *breeder.people(2, 0)), breeder.person(0)
    people = [*siblings, breeder.child(*siblings), plant, breeder.child(plant, plant), *breeder.people(80, 0)]
    result = bigfam.relate(dataset(calls(people)))
    assert relationship_by_pair(result) == {(1, 0): "siblings"} | dict.fromkeys(
        [(2, 0), (2, 1), (4, 3)], "parent-child"
    )
    assert np.isnan(result["pair_k0"].values).tolist() == [False, True, True, True]


def test_contaminated_samples_are_not_taken_for_parents():
    """A mixture of two samples is heterozygous wherever they differ, so it has few opposite homozygotes."""
    genotypes = calls(Breeder(0.02).people(152, 0))
    genotypes = np.column_stack(
        [np.where(genotypes[:, :2] == genotypes[:, 2:4], genotypes[:, :2], 1), genotypes[:, 4:]]
    )
    assert bigfam.relate(dataset(genotypes)).sizes["pairs"] == 0


@pytest.mark.slow
def test_false_segments_between_contaminated_samples_give_no_kinship():
    cohort = bigfam.simulate(300, 40_000, model="realistic", contaminated=0.5, admixed=0.45, diverse=True)
    assert bigfam.relate(cohort).sizes["pairs"] == 0


def families_with_a_duplicate(breeder, count):
    """Return the people of `count` families, and a dict from each related pair to its true relationship.

    A family has five samples: two parents, a child, a duplicate of that child, and a second child.
    """
    people, true_relationships = [], {}
    for i in range(0, 5 * count, 5):
        parents = breeder.people(2, 0)
        people += [*parents, *[breeder.child(*parents)] * 2, breeder.child(*parents)]
        true_relationships |= {(i + child, i + parent): "parent-child" for child in (2, 3, 4) for parent in (0, 1)}
        true_relationships |= {(i + 3, i + 2): "duplicate", (i + 4, i + 2): "siblings", (i + 4, i + 3): "siblings"}
    return people, true_relationships


def test_at_low_depth_first_degree_pairs_are_left_untyped_with_one_warning():
    people, true_relationships = families_with_a_duplicate(Breeder(0.02), 25)
    result = bigfam.relate(dataset(at_depth(calls(people), 4)), known_duplicates=np.ones(len(people), dtype=bool))
    assert relationship_by_pair(result) == {
        pair: name if name == "duplicate" else "first" for pair, name in true_relationships.items()
    }
    assert ["only 'first'" in message and "low depth" in message for message in result.attrs["warnings"]] == [True]
    assert np.isnan(result[["pair_k0", "pair_k2", "pair_ibd1"]].to_dataarray()).all()


@pytest.mark.parametrize("n_strangers", [40, 300])  # the 48 samples of the first case are a small cohort
def test_relatives_at_low_depth_are_found_among_well_called_samples(n_strangers):
    """With 300 strangers, each family would get a component if it stayed in the training set."""
    breeder = Breeder(0.02)
    parents = breeder.people(4, 0)
    children = [breeder.child(parents[i], breeder.person(0)) for i in range(4)]
    g = calls(parents + children + breeder.people(n_strangers, 0))
    g[:, :8] = at_depth(g[:, :8], 4)
    result = bigfam.relate(dataset(g))
    assert related(result) == {(4 + i, i) for i in range(4)}
    np.testing.assert_allclose(result["pair_kinship"], 0.25, atol=0.035)


def test_two_strangers_of_a_rare_ancestry_are_not_taken_for_relatives_at_low_depth():
    """They have as few heterozygous calls, and as many missing ones."""
    breeder = Breeder(0.15)
    g = calls(breeder.people(2, 1) + breeder.people(200, 0))
    g[:, :2][breeder.rng.random((N_VARIANTS, 2)) < 0.02] = np.nan
    assert bigfam.relate(dataset(g)).sizes["pairs"] == 0


def test_relatives_are_kept_when_the_depth_is_low_and_differs_between_samples():
    """The samples of lowest depth look as if they had unmodelled ancestry, but their kinship must not be lowered."""
    breeder = Breeder(0.02)
    people, true_relationships = families_with_a_duplicate(breeder, 12)
    depth = np.linspace(2.5, 7, len(people))
    result = bigfam.relate(dataset(at_depth(calls(people), depth)), mind=1)
    assert related(result) == set(true_relationships)
    assert all(name in (true_relationships[pair], "first") for pair, name in relationship_by_pair(result).items())


def test_a_few_siblings_are_not_taken_for_parents_when_the_variants_are_shuffled():
    """Six pairs are too few to show that the order is wrong, and their opposite homozygotes pass for errors."""
    breeder = Breeder(0.02)
    genotypes = calls(breeder.sibs(4, *breeder.people(2, 0)) + breeder.people(60, 0))
    result = bigfam.relate(dataset(np.random.default_rng(0).permutation(genotypes)))
    assert relationship_by_pair(result) == dict.fromkeys(pairs_among(range(4)), "siblings")


def test_parents_are_recognised_without_segments_despite_genotype_errors():
    people, true_relationships = families_with_a_duplicate(Breeder(0.02), 25)
    genotypes = with_errors(np.random.default_rng(0).permutation(calls(people)), 0.01)
    listed = relationship_by_pair(bigfam.relate(dataset(genotypes)))
    assert {listed[pair] for pair, name in true_relationships.items() if name == "parent-child"} == {"parent-child"}


def test_a_cohort_that_is_one_family_is_not_taken_for_a_gene_panel():
    """The standard error of kinship is overstated here, but the segments are real."""
    breeder = Breeder(0.02)
    parents = breeder.people(2, 0)
    result = bigfam.relate(dataset(calls(breeder.sibs(30, *parents) + parents)))
    assert related(result) == pairs_among(range(32)) - {(31, 30)}
    assert np.isfinite(result["pair_ibd1"]).mean() > 0.9


def test_duplicates_in_a_cohort_of_inbred_lines_are_not_taken_for_outgroups():
    """With too few variants for segments, they have a kinship of 1 and no segments, as outgroups do."""
    lines = np.array([person[0] for person in Breeder(0.02).people(60, 0)])
    lines[1] = lines[0]
    assert relationship_by_pair(bigfam.relate(dataset(2.0 * lines.T[::11]))) == {(1, 0): "duplicate"}


def test_pseudo_haploid_samples_keep_their_relatives():
    breeder = Breeder(0.05)
    people, true_relationships = families_with_a_duplicate(breeder, 8)
    pseudo_haploid = [
        np.where(breeder.rng.random(N_VARIANTS) < 0.5, *person)[None].repeat(2, axis=0) for person in people
    ]
    result = bigfam.relate(dataset(calls(pseudo_haploid + breeder.people(80, 0) + breeder.people(80, 1))))
    assert related(result) == set(true_relationships)
    assert set(result["pair_relationship"].values) <= {"first", "duplicate"}
    assert all(
        true_relationships[pair] == "duplicate"
        for pair, name in relationship_by_pair(result).items()
        if name == "duplicate"
    )


def test_a_cohort_of_inbred_lines_is_split_into_its_crosses():
    breeder = Breeder(0.02)
    lines = [breeder.child(hybrid, hybrid)[0] for hybrid in breeder.people(10, 0) for _ in range(12)]
    result = bigfam.relate(dataset(2.0 * np.array(lines).T))
    assert result["sample_family"].values.tolist() == np.arange(1, 11).repeat(12).tolist()
    assert result["sample_unrelated"].sum() == 10
    # The true share is 0.5, but segments that are only two or three windows long lose their ends.
    assert result["pair_ibd2"].mean() == pytest.approx(0.45, abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("has_common_parent", [False, True])
def test_crosses_that_are_over_a_tenth_of_the_cohort_keep_their_sister_lines(has_common_parent):
    """Seven crosses of unequal size, at 3,334 variants."""
    breeder, sizes = Breeder(0.02), [20, 24, 28, 40, 50, 60, 70]
    hybrids = np.array(breeder.people(len(sizes), 0))
    if has_common_parent:
        hybrids[:, 0] = hybrids[0, 0]
    cross = np.arange(len(sizes)).repeat(sizes)
    lines = np.array([breeder.child(hybrids[number], hybrids[number])[0] for number in cross])
    result = bigfam.relate(dataset(2.0 * lines.T[::3]))
    are_sisters = np.equal(*cross[result["pair_sample"].values].T)
    assert are_sisters.sum() > 0.9 * sum(size * (size - 1) / 2 for size in sizes)
    assert result["sample_unrelated"].sum() <= 3 * len(sizes)
    assert "duplicate" not in set(result["pair_relationship"].values)


def test_diverged_populations_of_inbred_lines_are_not_taken_for_crosses():
    breeder = Breeder(0.3)
    lines = np.array([person[0] for population in range(3) for person in breeder.people(60, population)])
    result = bigfam.relate(dataset(2.0 * lines.T[::3]))
    assert result.attrs["search"]["components"] == 2 and result.sizes["pairs"] <= 2


@pytest.mark.slow
def test_a_gene_panel_lists_no_unrelated_pair_and_warns_of_the_raised_threshold():
    """Each of 200 genes has twelve haplotypes, and its 40 variants tell little more than which two a person has."""
    rng = np.random.default_rng(0)
    genes = [
        (rng.random((40, 3)) < 0.4)[:, rng.integers(3, size=12)] ^ (rng.random((40, 12)) < 0.05) for _ in range(200)
    ]
    genotypes = np.vstack([gene[:, rng.integers(12, size=(2, 300))].sum(axis=1) for gene in genes]).astype(float)
    genotypes[:, 1] = genotypes[:, 0]
    with pytest.warns(bigfam.BigfamWarning, match="independent ones, so unrelated samples reach .* more of the genome"):
        result = bigfam.relate(dataset(genotypes))
    assert relationship_by_pair(result) == {(1, 0): "duplicate"}
    assert np.isnan(result["pair_ibd1"]).all()
    all_pairs = bigfam.relate(dataset(genotypes), min_kinship=-1).isel(pairs=slice(1, None))
    assert all_pairs["pair_kinship"].values.std() == pytest.approx(all_pairs["pair_kinship_se"].values.mean(), rel=0.2)


def test_a_sample_that_was_not_compared_has_no_number_of_relatives(here):
    genotypes = calls(Breeder(0.02).people(40, 0))
    genotypes[:5000, 7] = np.nan
    write_bed("c.bed", genotypes)
    ok("relate", "c.bed", "--out", "run")
    assert table("run.samples.tsv")["n_relatives"].tolist() == ["0"] * 7 + ["NA"] + ["0"] * 32
    assert bigfam.relate("c.bed")["sample_n_relatives"].values.tolist() == [0] * 7 + [-1] + [0] * 32
    assert (bigfam.pca("c.bed", relatives="none")["sample_n_relatives"] == -1).all()


def family_sizes(kinship, n_samples, max_size):
    """Form families from a dict of pairs' kinships, and return how many there are of each size."""
    pairs = Pairs.of(list(kinship), kinship=np.array(list(kinship.values())))
    family_number = form_families(pairs, Samples(text_array([f"s{i}" for i in range(n_samples)])), max_size).number
    return Counter(np.bincount(family_number)[1:].tolist())


def test_a_large_group_keeps_its_close_links_unless_it_is_one_sibship():
    chain = {(i + 1, i): 0.25 if i % 3 < 2 else 0.06 for i in range(59)}
    assert family_sizes(chain, 1000, 100) == {60: 1}
    assert family_sizes(chain, 200, 100) == family_sizes(chain, 1000, 50) == {3: 20}
    sibship = dict.fromkeys(pairs_among(range(60)), 0.125)
    assert family_sizes(sibship, 200, 100) == {60: 1}
    assert family_sizes(sibship, 200, 25) == {25: 2, 10: 1}


def test_a_sparse_matrix_that_cannot_fit_is_refused(here, monkeypatch):
    monkeypatch.setattr("bigfam.relatives.families.grm._BYTES_PER_DENSE_ELEMENT", 1e12)
    write_bed("c.bed", calls(families_with_a_duplicate(Breeder(0.02), 8)[0]))
    assert "The sparse matrix needs" in refused("relate", "c.bed", "--out", "run", "--grm", "gcta")


@pytest.mark.slow
def test_an_extended_pedigree_is_one_family_and_no_component():
    breeder = Breeder(0.05)
    pedigree = generation = breeder.people(1, 0)
    for _ in range(3):
        generation = [person for parent in generation for person in breeder.sibs(3, parent, breeder.person(0))]
        pedigree = pedigree + generation
    fit = bigfam.pca(dataset(calls(pedigree + breeder.people(250, 0) + breeder.people(250, 1))))
    assert (fit.attrs["n_families"], fit.attrs["largest_family"], fit.attrs["recommended"]) == (1, 40, [1])


def test_breeds_that_each_have_only_two_sires_keep_their_ancestry_and_their_kinship():
    breeder, people = Breeder(0.08, count=5), []
    for breed in range(5):
        sires = breeder.people(2, breed)
        people += [breeder.child(sires[i % 2], breeder.person(breed)) for i in range(16)]
    fit = bigfam.pca(dataset(calls(people)))
    assert related(fit) == {
        (first, second)
        for first, second in pairs_among(range(80))
        if first // 16 == second // 16 and (first - second) % 2 == 0
    }
    assert fit["pair_kinship"].median() == pytest.approx(0.125, abs=0.02)
    assert reference.explained(np.eye(5).repeat(16, axis=0), fit["sample_score"].values).min() > 0.95
