"""Each case of the solver's stopping rule, on diagonal matrices with known eigenvalues."""

from dataclasses import replace
from itertools import islice
from math import ceil
from types import SimpleNamespace

import numpy as np
import pytest

from bigfam.engine.linalg import solvers, stopping
from bigfam.engine.linalg.detection import passes_to_detect, rules_out, weakest_detectable
from bigfam.engine.linalg.lanczos import lanczos
from bigfam.engine.linalg.stopping import Case

DIMENSION = 3000
K = 6
NOISE = SimpleNamespace(edge=1.5, threshold=1.52)  # the bulk ends at 1.5
CLUSTER = 3 * 0.9995 ** np.arange(100)
DETECTION_PASSES = ceil(passes_to_detect(DIMENSION, solvers.block_width(K), stopping.DETECTION_MARGIN))


def run_until_stop(leading_values, settings, dimension=DIMENSION):
    """Return the last Lanczos state and the components' cases, for some leading eigenvalues above a noise bulk."""
    bulk = 0.2 + 1.3 * np.random.default_rng(0).beta(1.5, 1.5, dimension - len(leading_values))
    spectrum = np.concatenate([leading_values, bulk])
    start = solvers.StartBlock.of(np.arange(dimension), K, 0, settings.dtype)
    for state in lanczos(lambda block: spectrum[:, None] * block, start.block, 12):
        cases = stopping.classify_ritz_pairs(state, K, start.probes, NOISE, settings)
        if stopping.should_stop(state, cases, settings):
            return state, cases.tolist()
    raise AssertionError("the iteration ended before the rule stopped it")


@pytest.mark.parametrize("settings", [solvers.EXACT, solvers.THOROUGH, solvers.EARLY_STOPPING])
def test_separated_components_converge_to_within_the_tolerance(settings):
    state, cases = run_until_stop([9, 8, 7, 6, 5, 4], settings)
    assert cases == [Case.CONVERGED] * K
    errors = np.abs(state.vectors(K)) - np.eye(DIMENSION, K)
    assert np.linalg.norm(errors, axis=0).max() < 2 * settings.tolerance


def test_a_cluster_is_near_degenerate_as_soon_as_a_larger_eigenvalue_is_ruled_out():
    state, cases = run_until_stop([50, 20, *CLUSTER], solvers.EARLY_STOPPING)
    assert cases == [Case.CONVERGED] * 2 + [Case.NEAR_DEGENERATE] * 4
    assert state.passes < DETECTION_PASSES
    share_in_cluster = (state.vectors(K)[2 : 2 + len(CLUSTER), 2:] ** 2).sum(axis=0)
    assert share_in_cluster.min() > 0.99


def test_a_cluster_is_not_accepted_while_a_component_just_above_it_is_undiscovered():
    state, cases = run_until_stop([50, 20, 3 * 1.04, *CLUSTER], solvers.EARLY_STOPPING)
    assert cases[:3] == [Case.CONVERGED] * 3
    assert state.values[2] == pytest.approx(3 * 1.04, rel=1e-4)


def test_after_a_restart_components_are_in_the_noise_after_enough_passes_to_detect_a_weak_one():
    """With few variants, the largest noise eigenvalues are over 2% apart, so they do not count as near-degenerate."""
    genotypes = np.random.default_rng(0).normal(size=(300, 600))
    spectrum = np.linalg.eigvalsh(genotypes.T @ genotypes / 300)[::-1]
    spectrum[:2] = 200, 30
    start = solvers.StartBlock.of(np.arange(600), 12, 0, np.float32)
    passes_needed = ceil(passes_to_detect(600, solvers.block_width(12), stopping.DETECTION_MARGIN))
    noise = SimpleNamespace(edge=spectrum[2], threshold=1.05 * spectrum[2])
    for state in lanczos(lambda block: spectrum[:, None] * block, start.block, 4):
        state = replace(state, restarted=True)
        cases = stopping.classify_ritz_pairs(state, 12, start.probes, noise, solvers.EARLY_STOPPING)
        assert (Case.IN_NOISE in cases) == (state.passes == passes_needed)
        if stopping.should_stop(state, cases, solvers.EARLY_STOPPING):
            break
    assert state.passes == passes_needed and cases[:2].tolist() == [Case.CONVERGED] * 2


def test_the_solver_stops_sooner_where_it_can_rule_out_a_weak_component():
    state, cases = run_until_stop([900, 200], solvers.EARLY_STOPPING)
    assert cases[:2] == [Case.CONVERGED] * 2 and state.passes < DETECTION_PASSES - 1
    assert NOISE.edge < weakest_detectable(state, slice(0, 16), state.values[2]) < 1.105 * NOISE.edge


@pytest.mark.parametrize("seed", range(6))
def test_a_true_eigenvalue_is_not_ruled_out_before_or_while_it_emerges(seed):
    rng = np.random.default_rng(seed)
    spectrum = np.concatenate([[900, 200, 9, 1.6], 0.2 + 1.3 * rng.beta(1.5, 1.5, DIMENSION)])
    for state in islice(lanczos(lambda block: spectrum[:, None] * block, rng.normal(size=(len(spectrum), 16)), 12), 10):
        assert not rules_out(state, slice(0, 16), 1.6)
    assert rules_out(state, slice(0, 16), 1.9)


def test_without_early_stopping_a_cluster_and_the_noise_are_resolved_too():
    for leading_values in ([50, 20, *CLUSTER], [50, 20]):
        state, cases = run_until_stop(leading_values, solvers.THOROUGH)
        assert cases == [Case.CONVERGED] * K and state.passes > DETECTION_PASSES


def test_components_are_left_unresolved_when_the_passes_are_used_up():
    state, cases = run_until_stop([900, 200], replace(solvers.THOROUGH, max_passes=5))
    assert (state.passes, cases) == (5, [Case.CONVERGED] * 2 + [Case.UNRESOLVED] * 4)


def test_the_solver_makes_the_passes_that_the_noise_estimate_needs_even_if_all_has_converged():
    state, cases = run_until_stop(np.arange(9, 3, -1) * 1e4, solvers.EARLY_STOPPING)
    assert (state.passes, cases) == (stopping.MIN_PASSES, [Case.CONVERGED] * K)


def test_the_solver_stops_at_once_when_the_basis_spans_the_whole_space():
    state, cases = run_until_stop([9], solvers.EARLY_STOPPING, dimension=20)
    assert (state.passes, cases) == (2, [Case.CONVERGED] * K)
