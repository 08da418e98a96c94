"""The solver that iterates on the variants when samples outnumber them, against dense float64 results."""

import numpy as np
import pytest
import reference
from helpers import dataset, random_calls, write_bed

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


@pytest.mark.parametrize("n_dropped", [30, 600])
def test_samples_that_are_dropped_from_a_file_have_no_effect(g, n_dropped, here):
    """A few dropped samples are multiplied with the others and ignored, and many are left out when the file is read."""
    kept = np.sort(np.random.default_rng(0).permutation(np.arange(5, N))[n_dropped:])
    calls = np.full_like(g, 2)
    calls[:, kept] = g[:, kept]
    bed = write_bed("c.bed", calls)
    (here / "keep.txt").write_text("".join(f"s{index}\n" for index in kept))
    result = bigfam.pca(bed, keep="keep.txt", threads=4, **(OPTIONS | {"relatives": "none"}))
    scores = reference.scores(reference.standardise(g[:, kept]), [], "naive", 3)[1]
    assert reference.correlations(result["sample_score"].values[kept, :3], scores).min() > 0.99995


def test_a_weak_component_is_refined_at_full_precision(monkeypatch):
    g, passes = random_calls(1, P, N, populations=2, spread=0.021), []
    times = VariantGram.times
    monkeypatch.setattr(VariantGram, "times", lambda self, u, int8: passes.append(int8) or times(self, u, int8))
    result = fit(g, relatives="none")
    values, scores = reference.scores(reference.standardise(g), [], "naive", 2)
    assert 1.05 < values[0] / values[1] < 1.3 and not passes[-1]
    assert reference.correlations(result["sample_score"].values[:, :1], scores[:, :1])[0] > 0.99995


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
