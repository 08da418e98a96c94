"""The solver that iterates on the variants when samples outnumber them, against dense float64 results."""

import numpy as np
import pytest
import reference
from helpers import dataset, random_calls

import bigfam
from bigfam.engine.matrix.variant_gram import VariantGram

N, P, K = 1500, 600, 5
# Families of two and of three, whose members lie far apart in the file, and so in different strips of samples.
FAMILIES = [np.array([i, N - 4 - 4 * i]) for i in range(0, 100, 4)] + [np.array([201, 705, 1101])]
OPTIONS = {"n_components": K, "relatives": "fid", "prune": False, "refit": False, "solver": "randomized"}


@pytest.fixture(autouse=True)
def treated_as_large(monkeypatch):
    monkeypatch.setattr("bigfam.engine.linalg.solvers._MAX_SMALL_COHORT_CALLS", 0)
    monkeypatch.setattr("bigfam.engine.matrix.tiles._MIN_UNCACHED_STRIP_SAMPLES", 256)


@pytest.fixture(scope="module")
def g():
    calls = random_calls(0, P, N, populations=4)
    for first, *others in FAMILIES:  # relatives share the calls at half of the variants
        calls[::2, others] = calls[::2, [first]]
    return calls


def fit(g, order=np.arange(N), **options):  # noqa: B008
    names = np.array([f"s{i}" for i in range(N)])
    families = names.copy()
    for members in FAMILIES:
        families[members] = names[members[0]]
    ds = dataset(g[:, order]).assign(sample_id=("samples", names[order]), sample_family_id=("samples", families[order]))
    return bigfam.pca(ds, **(OPTIONS | options))


@pytest.mark.parametrize("method", ["fa", "sp", "naive"])
def test_scores_eigenvalues_and_noise_edge_match_the_dense_results(g, method, monkeypatch):
    monkeypatch.setattr("bigfam.engine.matrix.gram.StreamedGram.times_by_halves", None)  # the samples' side needs it
    result = fit(g, method=method, threads=6)
    x = reference.standardise(g)
    values, scores = reference.scores(x, FAMILIES, method, K)
    assert reference.correlations(result["sample_score"].values, scores)[:3].min() > 0.99995
    np.testing.assert_allclose(result["component_eigenvalue"][:3], values[:3], rtol=1e-4)
    np.testing.assert_allclose(x.T @ result["model_variant_loading"].values, result["sample_score"], atol=2e-5)
    assert result.attrs["noise_edge"] == pytest.approx(values[3], rel=0.05)  # the largest eigenvalue of noise
    assert result.attrs["n_above_noise"] == 3


def test_the_genome_wide_shares_match_those_of_the_exact_solver(g):
    shares = [fit(g, solver=solver)["component_genome_wide"].values[:3] for solver in ("randomized", "exact")]
    np.testing.assert_allclose(*shares, atol=0.005)


def test_even_components_of_noise_depend_neither_on_the_threads_nor_on_the_order_of_the_samples(g, monkeypatch):
    shapes, times = set(), VariantGram.times

    def record_shape(self, *arguments, **options):
        shapes.add((len(self._tiles.strips), len(self._tiles.spans)))
        return times(self, *arguments, **options)

    monkeypatch.setattr(VariantGram, "times", record_shape)
    order = np.random.default_rng(0).permutation(N)
    expected = fit(g, threads=1)["sample_score"].values
    np.testing.assert_allclose(fit(g, threads=8)["sample_score"], expected, atol=1e-7)
    np.testing.assert_allclose(fit(g, order, threads=3)["sample_score"], expected[order], atol=1e-7)
    assert shapes == {(1, 1), (4, 2), (3, 1)}
