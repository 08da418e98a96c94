"""Cohorts of 1 to 50 samples without a panel: kinship is at least as accurate as KING-robust's, as plink2 gives it."""

import shutil
import subprocess
from functools import cache

import numpy as np
import pandas as pd
import pytest
import reference
from breeding import Breeder, at_depth, calls, pairs_among
from helpers import copies, dataset, ok, refused, related, shared, table, write_bed
from humans import child, person, sites
from sex_chromosomes import IS_MALE, TRUE_SEX, simulate_with_x

import bigfam

SIZES = range(2, 51)


def trios(breeder):
    """Return 17 trios, child first, of parents from any two populations, and their kinship matrix."""
    people = []
    for _ in range(17):
        parents = [breeder.person(population) for population in breeder.rng.integers(len(breeder.frequencies), size=2)]
        people += [breeder.child(*parents), *parents]
    return calls(people), np.kron(np.eye(17), [[0.5, 0.25, 0.25], [0.25, 0.5, 0], [0.25, 0, 0.5]])


@cache
def simulated(design):
    """Return the genotypes of 50 samples or more, and their expected kinship."""
    breeder = Breeder(fst=0.08, count=3 if design == "admixed trios" else 1, seed=1)
    return (calls(breeder.people(50, 0)), np.eye(50) / 2) if design == "strangers" else trios(breeder)


@cache
def real(design):
    """Return 50 or more people of kg433_trios as a Dataset, and their expected kinship."""
    ds = bigfam.open_genotypes(shared("kg433_trios") / "kg433.bed").compute()
    ids = pd.Index(ds["sample_id"].values)
    parents = np.column_stack([ids.get_indexer(ds[f"sample_{name}_id"].values) for name in ("paternal", "maternal")])
    members = np.column_stack([np.arange(len(ids)), parents])[(parents >= 0).all(axis=1)]
    members = members[np.random.default_rng(0).permutation(len(members))[:25]]  # from several continents
    ds = ds.drop_vars(["sample_paternal_id", "sample_maternal_id"])
    if design == "strangers":
        return ds.isel(samples=members[:, 1:].ravel()), np.eye(50) / 2
    return ds.isel(samples=members[:17].ravel()), simulated("trios")[1]


def assert_as_accurate_as_king(ds, truth):
    """Compare the two estimators' errors over all pairs, in which a negative estimate counts as 0."""
    result, pairs = bigfam.relate(ds, min_kinship=-10), np.tril_indices(ds.sizes["samples"], -1)
    autosomes = ds["contig_id"].values[ds["variant_contig"].values] != "X"
    king = reference.king(copies(ds)[autosomes])[0][pairs]
    errors = [estimate.clip(0) - truth[pairs] for estimate in (result["pair_kinship"].values, king)]
    assert np.sqrt(np.mean(errors[0] ** 2)) <= np.sqrt(np.mean(errors[1] ** 2)) + 5e-4
    assert set(result["pair_relationship"].values[truth[pairs] == 0.25]) <= {"parent-child"}


@pytest.mark.slow
@pytest.mark.parametrize("design", ["strangers", "trios", "admixed trios"])
def test_every_size_of_a_simulated_cohort(design):
    g, truth = simulated(design)
    for size in SIZES:
        assert_as_accurate_as_king(dataset(g[::2, :size]), truth)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["strangers", "trios"])
def test_every_size_of_a_real_cohort(design):
    ds, truth = real(design)
    for size in SIZES:
        assert_as_accurate_as_king(ds.isel(samples=slice(size)), truth)


def test_a_few_strangers_of_three_populations_are_not_taken_for_calls_at_low_depth():
    """Against the pooled frequencies, most of them lack heterozygotes."""
    breeder = Breeder(fst=0.25, count=3, seed=1)
    result = bigfam.relate(dataset(calls([breeder.person(index % 3) for index in range(6)])), min_kinship=-10)
    assert np.median(result["sample_heterozygosity"]) < 0.85
    assert set(result["pair_estimator"].values) <= {"king", "segments"}


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is the other estimator")
@pytest.mark.parametrize("size", [2, 3, 9])
def test_king_robust_equals_plink2s_despite_missing_calls(size, here):
    g = simulated("trios")[0][:, :size].copy()
    g[np.random.default_rng(0).random(g.shape) < 0.02] = np.nan
    write_bed("c.bed", g)
    subprocess.run(["plink2", "--bfile", "c", "--make-king-table", "--silent", "--out", "plink"], check=True)
    ok("kinship", "c.bed", "--out", "own", "--min-kinship", -10)
    np.testing.assert_allclose(table("own.kin0")["KINSHIP"], table("plink.kin0")["KINSHIP"], atol=5e-4)


BREEDER = Breeder(fst=0.05, count=1, seed=2)
PARENTS = BREEDER.people(2, 0)
SIBLINGS = BREEDER.sibs(6, *PARENTS)


@pytest.mark.parametrize(
    ("people", "relationship"),
    [
        ([PARENTS[0]] * 2, "duplicate"),
        ([PARENTS[0]] * 5, "duplicate"),
        ([PARENTS[0], SIBLINGS[0]], "parent-child"),
        (SIBLINGS[:2], "siblings"),
        (SIBLINGS, "siblings"),
    ],
)
def test_relatives_alone_in_a_file_are_named_without_a_warning(people, relationship):
    result = bigfam.relate(dataset(calls(people)), known_duplicates=np.ones(len(people), dtype=bool))
    assert related(result) == pairs_among(range(len(people)))
    assert set(result["pair_relationship"].values) == {relationship} and result.attrs["warnings"] == []


def test_a_small_cohort_at_low_depth_keeps_pc_relate():
    """KING-robust is lowered by about 0.3 at a depth of four."""
    g = at_depth(calls([*PARENTS, *PARENTS[:1], *BREEDER.people(27, 0)]), 4)
    result = bigfam.relate(dataset(g))
    assert related(result) == {(2, 0)} and result["pair_king"].item() < 0.35
    assert result["pair_kinship"].item() == pytest.approx(0.5, abs=0.04)


def test_a_cohort_too_small_to_allow_for_low_depth_says_so():
    g = at_depth(calls([*PARENTS, BREEDER.child(*PARENTS), *BREEDER.people(9, 0)]), 4)
    with pytest.warns(bigfam.BigfamWarning, match="relatives among them are likely to be missed"):
        bigfam.relate(dataset(g))


def test_the_summary_names_the_estimator_and_suggests_the_panel_for_human_data_only(here):
    mother = person("GBR", 0)
    g = np.column_stack([mother, child(person("GBR", 1), mother, 2)])
    human, other = (ok("relate", write_bed("c.bed", g, **labels), "--out", "x").out for labels in (sites(), {}))
    assert "by KING-robust kinship and IBD segments: 1 first degree" in other
    assert "--panel 1000g" in human and "1000g" not in other
    assert "--panel 1000g" in refused("relate", write_bed("c.bed", g[:, :1], **sites()), "--out", "x")


def test_a_few_samples_get_their_sex_even_if_all_have_the_same():
    g, labels = simulate_with_x()
    ds = dataset(g, **labels)
    males, females = np.flatnonzero(IS_MALE), np.flatnonzero(~IS_MALE)
    for samples in (males[:2], females[:2], males[:9], females[:9], np.arange(3), np.arange(10)):
        result = bigfam.relate(ds.isel(samples=samples), relatives="none")
        assert result["sample_inferred_sex"].values.tolist() == TRUE_SEX[samples].tolist()


def test_real_samples_get_their_sex_two_at_a_time():
    ds = bigfam.open_genotypes(shared("hapmap279") / "hapmap279.bed").compute()
    for first in range(0, 270, 14):
        result = bigfam.relate(ds.isel(samples=[first, first + 7]), relatives="none")
        assert result["sample_inferred_sex"].values.tolist() == result["sample_stated_sex"].values.tolist()
