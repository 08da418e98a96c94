"""The outlier score is the local outlier factor, and --remove-outliers spares small populations and admixed people."""

import numpy as np
import pytest
from helpers import dataset, ok, refused, shared, table, write_bed, written_scores
from scipy.spatial.distance import cdist
from sklearn.neighbors import LocalOutlierFactor

import bigfam
from bigfam.qc.outliers import find_outliers, outlier_scores

MAIN, SMALL, ADMIXED, STRAYS = np.arange(400), np.arange(400, 408), 408, np.array([409, 410])


def scikit_learn_scores(scores):
    distances = np.hypot(cdist(*[scores / scores.std(axis=0)] * 2), 1)
    np.fill_diagonal(distances, 0)
    return -LocalOutlierFactor(5, metric="precomputed").fit(distances).negative_outlier_factor_


@pytest.mark.parametrize(("n", "tolerance"), [(6, 1e-9), (600, 1e-9), (2500, 0.1)])  # the last uses the k-d tree
def test_the_scores_are_those_of_scikit_learn(n, tolerance):
    scores = np.random.default_rng(n).normal(size=(n, 4)) * [1, 2, 3, 4]
    scores[:2, 0] += [20, -30]
    ours, theirs = outlier_scores(scores, np.zeros(n, dtype=int)), scikit_learn_scores(scores)
    np.testing.assert_allclose(ours[:2], theirs[:2], rtol=tolerance)
    assert np.quantile(np.abs(ours / theirs - 1), 0.95) < tolerance


def test_replicates_of_an_outlier_do_not_hide_it_and_its_relatives_are_judged_alone():
    scores, family = np.random.default_rng(0).normal(size=(3000, 3)), np.zeros(3000, dtype=int)
    scores[:20], family[:20] = [30, 0, 0], 1
    scores[20], family[20:23] = [0, 40, 0], 2
    assert np.flatnonzero(find_outliers(scores, outlier_scores(scores, family))).tolist() == list(range(21))


def test_the_only_admixed_sample_is_isolated_but_no_outlier():
    scores = np.random.default_rng(0).normal(size=(1000, 3))
    scores[:8, 0] += 200  # a small population
    scores[8:10] = [100, 0, 0], [100, 50, 0]  # between it and the rest, and beside that line
    factors = outlier_scores(scores, np.zeros(1000, dtype=int))
    assert np.flatnonzero(factors > 3).tolist() == [8, 9]
    assert np.flatnonzero(find_outliers(scores, factors)).tolist() == [9]


def test_five_samples_have_no_score_and_without_ancestry_all_are_ordinary():
    assert np.isnan(outlier_scores(np.eye(5), np.zeros(5, dtype=int))).all()
    assert (outlier_scores(np.zeros((9, 0)), np.zeros(9, dtype=int)) == 1).all()


@pytest.fixture(scope="module")
def calls():
    """Two large populations, one of eight, a child of that and a large one, and two people from remote populations."""
    rng = np.random.default_rng(0)
    ancestral = rng.uniform(0.1, 0.9, (5000, 1))
    frequency = (ancestral + rng.normal(size=(5000, 5)) * [0.04, 0.04, 0.3, 0.6, 0.6]).clip(0.01, 0.99)
    haplotypes = [np.r_[MAIN % 2, [2] * 8, second_parent, 3, 4] for second_parent in (0, 2)]
    return sum(rng.random((5000, 411)) < frequency[:, sources] for sources in haplotypes).astype(float)


def test_the_fit_equals_one_without_the_outliers_and_they_are_projected(calls, here):
    bed, flags = write_bed("c.bed", calls), ("-k", 4, "--relatives", "none", "--no-report")
    assert "--remove-outliers fits without" in ok("pca", bed, "--out", "default", *flags).out
    default = table("default.samples.tsv")
    assert (default["outlier_score"][STRAYS] > 3).all() and default["outlier_score"][np.r_[MAIN, SMALL]].max() < 2
    assert "outlier" not in set(default["role"])

    assert "409 of 411 used; 2 projected as outliers" in ok("pca", bed, "--out", "a", "--remove-outliers", *flags).out
    samples = table("a.samples.tsv")
    assert np.flatnonzero(samples["role"] == "outlier").tolist() == STRAYS.tolist()
    assert samples["outlier_score"][ADMIXED] > 2.5  # isolated, but between two populations
    ok("pca", bed, "--out", "b", "--remove", "a.outliers.id", *flags)
    ok("project", "b.model.zarr", bed, "--keep", "a.outliers.id", "--out", "c")
    expected = np.vstack([written_scores("b"), written_scores("c")])
    np.testing.assert_allclose(written_scores("a"), expected, atol=1e-5)
    assert bigfam.open_model("a.model.zarr").attrs["n_outliers"] == 2


@pytest.mark.parametrize("method", ["fa", "pcair", "ms"])
def test_an_outlier_keeps_its_related_pairs(calls, method):
    g = np.column_stack([calls, calls[:, [0, STRAYS[0]]]])
    fit = bigfam.pca(dataset(g), n_components=4, method=method, relatives="king", remove_outliers=True)
    assert np.flatnonzero(fit["sample_role"] == "outlier").tolist() == [409, 410, 412]
    assert {(411, 0), (412, 409)} <= set(map(tuple, fit["pair_sample"].values.tolist()))
    assert np.isfinite(fit["sample_score"]).all()


def test_each_group_of_within_loses_its_own_outliers(calls, here):
    labels = np.where(np.arange(411) % 2, "odd", "even")
    labels[np.r_[SMALL, ADMIXED]] = ""
    bigfam.pca(dataset(calls), n_components=3, relatives="none", within=labels, remove_outliers=True, out="run")
    assert bigfam.open_model("run.within.odd.model.zarr").attrs["n_outliers"] == 1


def test_a_saved_covariance_is_refused(calls, here):
    ok("covariance", write_bed("c.bed", calls[:500]), "--out", "c")
    assert "needs genotype calls" in refused("pca", "c.cov.zarr", "--out", "run", "--remove-outliers")


@pytest.mark.slow
def test_in_the_hgdp_only_the_apes_archaic_humans_and_reference_are_removed():
    fit = bigfam.pca(shared("hgdp942/hgdp942.bed"), remove_outliers=True)
    ids = fit["sample_id"].values
    assert ids[fit["sample_role"].values == "outlier"].tolist() == [name for name in ids if not name.startswith("HGDP")]
