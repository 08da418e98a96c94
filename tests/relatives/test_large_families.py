"""Thousands of half siblings, and many replicates of one sample."""

import numpy as np
import pytest
from breeding import Breeder, calls
from helpers import dataset, ok, refused, table, write_bed

import bigfam
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.identity import pedigree_check

N_SIRES, N_OFFSPRING = 5, 300
N_PAIRS = N_SIRES * 61 * 60 // 2


@pytest.fixture(scope="module")
def herd():
    breeder = Breeder(0.02)
    sires = breeder.people(N_SIRES, 0)
    return calls(sires + [breeder.child(sires[i % N_SIRES], breeder.person(0)) for i in range(N_OFFSPRING)])


def test_few_unrelated_samples_do_not_make_every_pair_a_candidate(herd, monkeypatch):
    monkeypatch.setattr(MemoryPlan, "max_pairs", 2 * N_PAIRS)  # of five times as many
    result = bigfam.relate(dataset(herd))
    assert result.sizes["pairs"] == N_PAIRS and np.equal(*(result["pair_sample"].values % N_SIRES).T).all()


def test_a_pedigree_with_too_many_pairs_is_refused_with_the_memory_that_it_needs(here):
    g = np.random.default_rng(0).integers(0, 3, (8, 6000)).astype(float)
    bed = write_bed("c.bed", g, fid=["0"] * 6000, father=["sire"] * 6000)
    message = refused("relate", bed, "--relatives", "pedigree", "--memory", "4GB", "--out", "run")
    assert "17,997,000 related pairs" in message and "Pass --memory 1" in message


def test_a_record_must_differ_more_among_many_of_its_kind():
    limits = pedigree_check._sds_to_differ(np.array(["second"] * 1_000_000 + ["siblings"], dtype=object))
    assert limits[0] == pytest.approx(6, abs=0.01) and limits[-1] == 4  # P(Z > 6) is 1e-9


@pytest.mark.parametrize("source", ["first.relatives.tsv", "pedigree"])
def test_half_siblings_of_different_ancestry_are_not_contradicted_without_adjusted_kinship(source, here):
    breeder = Breeder(0.2)
    people, fathers = breeder.people(60, 0) + breeder.people(60, 1), ["0"] * 120
    for sire in range(8):
        people += [breeder.child(people[sire], breeder.person(dam)) for dam in (0, 1)]
        fathers += [f"s{sire}"] * 2
    bed = write_bed("c.bed", calls(people), fid=["0"] * 136, father=fathers)
    ok("relate", bed, "--out", "first")
    assert not ok("relate", bed, "--relatives", source, "--out", "run").err
    assert len(table("run.pedigree.tsv")) == 24 and table("first.relatives.tsv")["king"].min() < 0.05


@pytest.mark.parametrize("n_replicates", [40, 130])  # over a tenth of the cohort, and over --max-family-size
def test_replicates_of_one_sample_count_once(n_replicates):
    breeder = Breeder(0.05)
    g = calls(breeder.people(100, 0) + breeder.people(100, 1))
    expected = bigfam.pca(dataset(g), n_components=3)
    fit = bigfam.pca(dataset(g[:, np.r_[np.arange(200), [0] * n_replicates]]), n_components=3)
    assert (fit.attrs["recommended"], fit.attrs["n_above_noise"]) == ([1], 1)
    (warning,) = fit.attrs["warnings"]
    assert f"in 1 set of samples: s0 = s200 = s201 = … ({n_replicates + 1} samples)." in warning
    np.testing.assert_array_equal(fit["model_variant_mean"], expected["model_variant_mean"])
    np.testing.assert_allclose(fit["sample_score"][:200], expected["sample_score"], atol=1e-5)
    np.testing.assert_allclose(fit["sample_score"][200:] - fit["sample_score"][0], 0, atol=1e-9)
