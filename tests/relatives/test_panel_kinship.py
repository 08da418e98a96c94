"""`relate --panel`: kinship, heterozygosity and sex from a reference panel, for samples that are alone."""

import numpy as np
import pytest
from breeding import N_VARIANTS, Breeder, calls
from helpers import dataset, htslib, ok, refused, related, table, write_bed
from humans import child, person, sites, write_single_sample, x_calls

import bigfam

BREEDER = Breeder(fst=0.12, count=4, seed=3)
PANEL = calls([person for population in range(3) for person in BREEDER.people(100, population)])
MOTHER, FATHER = BREEDER.person(0), BREEDER.person(1)
SON, DAUGHTER = BREEDER.sibs(2, MOTHER, FATHER)
GRANDCHILD = BREEDER.child(SON, BREEDER.person(2))


@pytest.fixture(scope="module")
def fit():
    """A panel of three of the four populations."""
    return bigfam.pca(dataset(PANEL), n_components=4, relatives="none", prune=False, maf=0)


def new_samples(people, **labels):
    return dataset(calls(people), iid=[f"n{index}" for index in range(len(people))], **labels)


def dense_kinship(g):
    """Return PC-Relate's kinship of new samples, with frequencies from a plain SVD of the panel's genotypes."""
    varies = PANEL.std(axis=1) > 0
    g, mean, sd = g[varies], PANEL[varies].mean(axis=1, keepdims=True), PANEL[varies].std(axis=1, keepdims=True)
    axes, singular_values, _ = np.linalg.svd((PANEL[varies] - mean) / sd, full_matrices=False)
    coordinates = axes[:, :2].T @ ((g - mean) / sd)
    mu = (mean + sd * (axes[:, :2] @ coordinates)) / 2
    is_used = (mu > 0.01) & (mu < 0.99)
    residuals, roots = (g - 2 * mu) * is_used, np.sqrt(np.abs(mu * (1 - mu))) * is_used
    scores = coordinates / singular_values[:2, None]
    shared_error = 1 / PANEL.shape[1] + scores.T @ scores  # the covariance that the panel's own sampling error causes
    return residuals.T @ residuals / (4 * roots.T @ roots) - shared_error / 2


def test_kinship_is_that_of_a_dense_reference_whichever_allele_is_counted(fit):
    people = [MOTHER, FATHER, SON, DAUGHTER, GRANDCHILD]
    g, is_swapped = calls(people), np.arange(N_VARIANTS) % 3 == 0
    alleles = {"allele_1": np.where(is_swapped, "A", "C"), "allele_2": np.where(is_swapped, "C", "A")}
    for ds in (new_samples(people), dataset(np.where(is_swapped[:, None], 2 - g, g), iid=list("abcde"), **alleles)):
        result = bigfam.relate(ds, panel=fit, min_kinship=-1)
        np.testing.assert_allclose(result["pair_kinship"], dense_kinship(g)[np.tril_indices(5, -1)], atol=0.002)


@pytest.mark.parametrize(
    ("pair", "relationship", "kinship"),
    [
        ((MOTHER, SON), "parent-child", 0.25),
        ((SON, GRANDCHILD), "parent-child", 0.25),
        ((FATHER, GRANDCHILD), "second", 0.125),
    ],
)
def test_two_admixed_relatives_alone_get_what_they_get_in_a_cohort(fit, pair, relationship, kinship):
    alone = bigfam.relate(new_samples(pair), panel=fit)
    in_cohort = bigfam.relate(new_samples([*pair, *BREEDER.people(60, 2)]), panel=fit)
    assert related(alone) == related(in_cohort) == {(1, 0)}
    assert alone["pair_relationship"].item() == relationship
    assert alone["pair_kinship"].item() == pytest.approx(in_cohort["pair_kinship"].item(), abs=1e-3)
    assert alone["pair_kinship"].item() == pytest.approx(kinship, abs=0.04)


def test_strangers_are_unrelated_even_as_hybrids_or_from_a_population_that_the_panel_lacks(fit):
    hybrids = BREEDER.people(6, 0, 1)
    assert len(bigfam.kinship(new_samples(hybrids))) > 5  # KING-robust's false pairs
    mildly_drifted = (BREEDER.frequencies[0] * 0.6 + BREEDER.frequencies[3] * 0.4)[None]
    for people in (hybrids, BREEDER.people(12, 3), BREEDER.rng.random((30, 2, N_VARIANTS)) < mildly_drifted):
        result = bigfam.relate(new_samples(people), panel=fit)
        assert related(result) == set() and "heterozygous" not in result["sample_check"].values


def test_one_contaminated_sample_is_flagged(fit):
    g, other = calls([MOTHER]), calls([BREEDER.person(0)])
    mixed = np.where((g != other) & (np.random.default_rng(0).random(g.shape) < 0.4), 1, g)
    for genotypes, check in ((g, "ok"), (mixed, "heterozygous"), (np.tile(mixed, 5), "heterozygous")):
        assert set(bigfam.relate(dataset(genotypes), panel=fit)["sample_check"].values) == {check}


def test_the_filters_apply_only_if_they_are_given(fit):
    g = calls([MOTHER, SON, FATHER])
    g[::3, 2] = np.nan
    assert related(bigfam.relate(dataset(g), panel=fit)) == {(1, 0), (2, 1)}
    assert related(bigfam.relate(dataset(g), panel=fit, mind=0.1)) == {(1, 0)}
    summary = bigfam.relate(dataset(g), panel=fit, geno=0.1, regions="1:1-60000000").attrs
    assert summary["dropped"]["outside --regions"] == pytest.approx(4000, abs=20)
    assert summary["n_variants"] == pytest.approx(4000, abs=20)


@pytest.mark.parametrize("kind", ["variants only", "gVCF"])
def test_a_sequenced_trio_and_its_members_alone_need_no_flag(kind, here):
    htslib()
    father, mother = person("YRI", 1), person("CHB", 2)
    people = {"father": (father, True), "mother": (mother, False), "son": (child(father, mother, 3), True)}
    files = [
        write_single_sample(f"{name}.vcf", g, sites("GRCh38"), kind, x_calls(is_male, seed))
        for seed, (name, (g, is_male)) in enumerate(people.items())
    ]
    assert "on GRCh38" in ok("relate", *files, "--panel", "1000g", "--out", "x").out
    pairs = table("x.relatives.tsv")
    assert pairs[["IID1", "IID2", "relationship"]].values.tolist() == [
        ["son", "father", "parent-child"],
        ["son", "mother", "parent-child"],
    ]
    assert table("x.samples.tsv")["inferred_sex"].tolist() == ["male", "female", "male"]
    for file, sex in zip(files[:2], ("male", "female"), strict=True):
        ok("relate", file, "--panel", "1000g", "--out", "one")
        assert table("one.samples.tsv")[["check", "inferred_sex"]].values.tolist() == [["ok", sex]]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--relatives king", "Add --relatives adjusted"),
        ("--maf 0.1", "Leave out --maf"),
        ("--training t", "--training"),
    ],
)
def test_options_that_contradict_a_panel_are_refused(words, cause, here):
    assert cause in refused("relate", write_bed("c.bed", PANEL[:50]), "--panel", "1000g", "--out", "x", *words.split())
