"""Segments that are identical by descent (IBD): the kernels against plain implementations, and the estimated shares of
the genome against simulated pedigrees.
"""

import numpy as np
import pytest
from breeding import N_VARIANTS, Breeder, calls, with_errors
from helpers import dataset, random_calls
from hypothesis import given, settings
from hypothesis import strategies as st
from in_memory import InMemory
from scipy.stats import nbinom

import bigfam
from bigfam.engine.matrix.calls import Calls
from bigfam.kernels import ibd, planes
from bigfam.relatives.kinship.king import paired_blocks


@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from([32, 512, 1120]), st.sampled_from([2, 17, 300]), st.floats(0, 0.4))
def test_windows_are_counted_as_defined(seed, n_variants, n_samples, missing):
    genotypes, pairs = (
        random_calls(seed, n_variants, n_samples, missing),
        np.random.default_rng(seed).integers(n_samples, size=(20, 2)),
    )
    counts, paired = np.empty((20, n_variants // 32, 2), dtype=np.uint8), planes.PairedSamples(pairs)
    packed = Calls.of(InMemory(genotypes), np.arange(n_variants), np.arange(n_samples))
    for block_variants, _, bits in paired_blocks(packed, paired):
        ibd.count_windows(bits, paired.positions, block_variants, counts)
    differences = np.abs(genotypes[:, pairs[:, 0]] - genotypes[:, pairs[:, 1]]).T.reshape(20, -1, 32)
    expected = np.stack([(differences == 2).sum(axis=2), (differences == 1).sum(axis=2)], axis=2)
    expected[np.isnan(differences).sum(axis=2) > 16] = ibd.TOO_FEW_CALLS
    np.testing.assert_array_equal(counts, expected)


def reference_shares(counts, means, redraw):
    """Return the shares of IBD0, IBD1 and IBD2 by a plain forward–backward algorithm, iterated to convergence.

    `means` are the five mean counts of the kernel, and `redraw` is the probability of drawing a new state in a window.
    """
    likelihoods = np.prod(
        [nbinom.pmf(counts[:, [i]], 4, 4 / (4 + means[rows])) for i, rows in enumerate(([0, 1, 1], [2, 3, 4]))],
        axis=0,
    )
    is_called, shares = counts[:, 0] != ibd.TOO_FEW_CALLS, np.array([0.45, 0.45, 0.1])
    likelihoods[~is_called] = 1
    for _ in range(50):
        transition, forward, backward = (1 - redraw) * np.eye(3) + redraw * shares, [shares], [np.ones(3)]
        for next_forward, next_backward in zip(likelihoods, likelihoods[::-1], strict=True):
            forward.append(forward[-1] @ transition * next_forward / (forward[-1] @ transition @ next_forward))
            backward.append(transition @ (next_backward * backward[-1]) / (next_backward @ backward[-1]))
        states = np.array(forward[1:]) * backward[-2::-1]
        shares = (states / states.sum(axis=1, keepdims=True))[is_called].mean(axis=0)
    return shares


@pytest.mark.parametrize("truth", [(0.25, 0.5, 0.25), (0.8, 0.2, 0), (0, 1, 0)])
def test_the_hidden_markov_model_matches_a_plain_implementation(truth):
    rng, means = np.random.default_rng(0), np.array([3, 0.1, 14, 12, 0.4])
    states = rng.choice(3, 40, p=truth).repeat(10)
    counts = rng.poisson(np.column_stack([means[[0, 1, 1]][states], means[2:][states]])).clip(0, 32).astype(np.uint8)
    counts[100:130] = ibd.TOO_FEW_CALLS
    shares, _ = ibd.fit_pairs(counts[None], means[None], means[None], means[None], 0.1)
    np.testing.assert_allclose(shares[0], reference_shares(counts, means, 0.1), atol=0.004)


@pytest.fixture(scope="module")
def pedigrees():
    """The calls of 15 families and 60 unrelated samples, and the founder haplotypes of the families' members.

    A family is a parent, two children, and a grandchild. The founder haplotypes are numbers, (samples, 2, variants).
    """
    breeder, people, founder_haplotypes = Breeder(0.02), [], []
    for family in range(15):
        founders = [8 * family + 2 * i + np.arange(2)[:, None] + np.zeros(N_VARIANTS, dtype=int) for i in range(3)]
        first, second = breeder.sibs(2, *founders[:2])
        members = [founders[0], first, second, breeder.child(first, founders[2])]
        haplotypes = np.concatenate(breeder.people(3, 0))
        people += [haplotypes[label - 8 * family, np.arange(N_VARIANTS)] for label in members]
        founder_haplotypes += members
    return calls(people + breeder.people(60, 0)), np.array(founder_haplotypes)


def true_shares(founder_haplotypes, pairs):
    """Return the pairs' true shares of the genome with one, and with two, founder haplotypes in common."""
    first, second = founder_haplotypes[pairs.T]
    n_shared = np.maximum((first == second).sum(axis=1), (first == second[:, ::-1]).sum(axis=1))
    return (n_shared == 1).mean(axis=1), (n_shared == 2).mean(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("error_rate", [0, 0.01])
def test_the_estimated_shares_are_close_to_the_true_ones(pedigrees, error_rate):
    genotypes, founder_haplotypes = pedigrees
    result = bigfam.relate(dataset(with_errors(genotypes, error_rate)))
    assert result.sizes["pairs"] == 15 * 6
    for name, true_share in zip(
        ("pair_ibd1", "pair_ibd2"), true_shares(founder_haplotypes, result["pair_sample"].values), strict=True
    ):
        assert np.isnan(result[name]).mean() < 0.15
        assert np.nanmean((result[name].values - true_share) ** 2) ** 0.5 < 0.07


def test_the_segments_do_not_depend_on_how_the_pairs_are_divided(pedigrees, monkeypatch):
    ds = dataset(pedigrees[0])
    whole = bigfam.relate(ds, threads=1)
    monkeypatch.setattr("bigfam.relatives.kinship.ibd._MIN_PAIRS_PER_READING", 25)
    monkeypatch.setattr("bigfam.relatives.kinship.ibd._MIN_PAIRS_PER_TASK", 1)
    divided = bigfam.relate(ds, threads=3)
    assert np.isfinite(whole["pair_ibd1"]).sum() > 70
    np.testing.assert_array_equal(divided["pair_ibd1"], whole["pair_ibd1"])


def test_fewer_variants_than_one_window_give_no_segments(pedigrees):
    result = bigfam.relate(dataset(pedigrees[0][::500]), min_kinship=-1)
    assert result.sizes["pairs"] > 0
    assert np.isnan(result["pair_ibd1"]).all()


def test_a_stretch_without_calls_is_not_counted_as_shared(pedigrees):
    genotypes = pedigrees[0].copy()
    genotypes[:3000, 0] = np.nan
    result = bigfam.relate(dataset(genotypes), mind=1).isel(pairs=0)
    assert (result["pair_sample"].values.tolist(), result["pair_relationship"].item()) == ([1, 0], "parent-child")
    assert result["pair_ibd2"] < 0.01


def test_shuffled_variants_give_no_segments_and_the_same_relationships(pedigrees):
    genotypes = pedigrees[0]
    ordered, shuffled = (
        bigfam.relate(dataset(matrix)) for matrix in (genotypes, np.random.default_rng(0).permutation(genotypes))
    )
    assert np.isnan(shuffled["pair_ibd1"]).all()
    np.testing.assert_array_equal(shuffled["pair_sample"], ordered["pair_sample"])
    assert (shuffled["pair_relationship"] == ordered["pair_relationship"]).mean() > 0.95
