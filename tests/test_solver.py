"""The thrifty stop, on spectra that are known: a bulk, a run of near-equal components, and some that stand apart."""

import numpy as np
import pytest

from bigfam.engine import solvers

SIZE = 20_000


def solved(leading, seed=0, start=None):
    rng, passes = np.random.default_rng(seed), []
    spectrum = np.concatenate([leading, 3 * 0.998 ** np.arange(300), rng.uniform(0.2, 1.5, SIZE - 300 - len(leading))])

    def apply(block, coarse):
        passes.append(coarse)
        error = 0.03 * coarse * block.std(axis=0) * rng.normal(size=block.shape)
        return spectrum[:, None] * (block + error)

    return solvers.solve_krylov(apply, SIZE, 10, 12, seed, solvers.THRIFTY, start), passes, spectrum


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("gap", [0.03, 0.06, 0.3])
def test_a_separated_component_is_found_however_close_and_the_others_are_marked(gap, seed):
    solution, _, spectrum = solved([900, 200, 3 * (1 + gap)], seed)
    assert abs(solution.vectors.diagonal()[:3]).min() > 0.9999
    assert solution.converged[:3].all() and solution.mixed[-1] and (solution.converged ^ solution.mixed).all()
    np.testing.assert_allclose(solution.values, spectrum[:10], rtol=0.03)
    assert (solution.vectors[:303, 3:] ** 2).sum(axis=0).min() > 0.99  # they are mixtures of their neighbours only


def test_near_equal_components_above_a_gap_are_each_resolved():
    solution = solved([9, 8.99, 8.98, 6, 5.995])[0]
    assert abs(solution.vectors.diagonal()[:5]).min() > 0.9999


def test_a_guess_saves_passes_and_leaves_the_noise_as_it_is():
    leading = [900, 200, 3.15]
    guess = np.eye(SIZE, 3) + np.random.default_rng(1).normal(size=(SIZE, 3)) * 0.002
    (cold, slow, _), (warm, fast, _) = solved(leading), solved(leading, start=guess)
    assert len(fast) < len(slow)
    assert abs(warm.vectors.diagonal()[:3]).min() > 0.9999
    assert warm.noise.edge == pytest.approx(cold.noise.edge, rel=0.03)


def test_passes_are_coarse_once_only_mixed_components_are_left():
    solution, coarse, _ = solved([900, 200, 15])
    assert coarse == sorted(coarse) and 0 < sum(coarse) <= len(coarse) - 4
    assert abs(solution.vectors.diagonal()[:3]).min() > 0.99999
