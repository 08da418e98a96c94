"""The segment search for candidate pairs, its audit, and the fallback to screening all pairs.

`bigfam.kernels.segments` defines window, entry, lead, choice and match, and `bigfam.relatives.search.segments` hub.
"""

import re
from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pytest
from helpers import ok, random_calls, related
from in_memory import InMemory

import bigfam
from bigfam.data.cohort import Samples
from bigfam.data.pairs import Pairs
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.kernels.segments import DEPTH
from bigfam.relatives import adjusted
from bigfam.relatives.kinship import king
from bigfam.relatives.search import candidates, matches, segments
from bigfam.relatives.search.audit import audit_search, choose_audit_samples
from bigfam.relatives.search.matches import MatchSearch
from bigfam.relatives.search.windows import Design, arrange_window
from bigfam.utils.progress import Monitor

pytestmark = pytest.mark.slow


def candidates_by_definition(genotypes, mean, design):
    """Return the set of candidate pairs, from a dense table of the windows in which each pair matches."""
    n = genotypes.shape[1]
    counts = np.zeros((n, n), dtype=int)
    for number, members in enumerate(design.variants[: design.n_windows]):
        variants, window = arrange_window(members, mean)
        hom_ref, hom_alt = (np.float32(genotypes[np.unique(variants)] == copies) for copies in (0, 2))
        matches = hom_ref.T @ hom_alt + hom_alt.T @ hom_ref <= design.max_opposite
        if number >= design.n_first_stage:
            counts += matches & (counts > 0)
            continue
        places = np.r_[256 : 256 + window.n_leads, :256]  # the leads, then the entries
        at_places, is_alt = genotypes[variants[window.rows[places]]], window.is_alt[places, None]
        is_same, opposite = at_places == 2 * is_alt, at_places == 2 * ~is_alt
        has_entry = is_same[window.n_leads :].any(axis=0)
        first_choice = np.where(has_entry, is_same.argmax(axis=0), len(places))
        passes = np.zeros((n, n), dtype=bool)
        for row in np.flatnonzero(has_entry):
            leads, entries = np.split(np.flatnonzero(is_same[:, row]), [is_same[: window.n_leads, row].sum()])
            choices = np.concatenate([leads[:1], entries])[:DEPTH]
            passes[row] = ~opposite[choices].any(axis=0) & (first_choice >= first_choice[row])
        counts += matches & (passes | passes.T)
    return set(map(tuple, np.argwhere(np.tril(counts >= design.required_matches, -1)).tolist()))


@pytest.mark.parametrize(
    ("n", "first_new", "window_size", "max_opposite", "match_rate", "task_matches"),
    [
        (9, 0, 40, 1, 0, 2**22),
        (1100, 0, 600, 1, 0, 2**22),  # divided by window
        (701, 299, 300, 0, 0, 2**22),  # the same, between two sets of samples
        (701, 0, 90, 1, 1e3, 2**22),  # divided by tile
        (301, 0, 90, 1, 0, 2**9),  # too many matches for a task, and then for a tile
    ],
)
def test_the_candidates_are_those_of_the_definition(
    monkeypatch, n, first_new, window_size, max_opposite, match_rate, task_matches
):
    monkeypatch.setattr(matches, "_MAX_TASK_MATCHES", task_matches)
    rng, p = np.random.default_rng(n), 6 * window_size
    genotypes = random_calls(n, p, n, missing=0.1)
    # With so few homozygotes in every third sample, many unrelated pairs match.
    genotypes[:, ::3][rng.random(genotypes[:, ::3].shape) > 25 / window_size] = 1
    genotypes[:, 2] = 1  # a sample with nothing to choose
    mean, is_searched = rng.uniform(0.1, 1.9, p), np.arange(n) != 3
    design = Design(np.split(rng.permutation(p), 6), 3, 5, max_opposite, required_matches=2)
    matrix = PackedMatrix(Calls.of(InMemory(genotypes), np.arange(p), np.arange(n)), mean, np.ones(p))
    runner = Runner(2, 2**34, Monitor())
    found = MatchSearch(matrix, design, is_searched).candidates(
        runner, MemoryPlan(runner, n, p), first_new, match_rate, n * n
    )
    expected = {
        pair for pair in candidates_by_definition(genotypes, mean, design) if 3 not in pair and pair[0] >= first_new
    }
    assert 0 < len(expected) < n * (n - 1) / 3
    assert sorted(map(tuple, found.tolist())) == sorted(expected)


@pytest.fixture(scope="module")
def biobank(tmp_path_factory):
    """The path of a diverse simulated cohort with LD and many distant relatives, and its Dataset with the truth."""
    path = tmp_path_factory.mktemp("biobank") / "c.bed"
    families = {"twins": 3, "parentchild": 20, "sibs2": 30, "avuncular": 60, "cousins": 220, "removed": 80}
    complications = {"admixed": 0.4, "mixed_parents": 0.15, "errors": 0.002, "missing": 0.005, "contaminated": 0.002}
    return path, bigfam.simulate(
        1600, 50_000, model="realistic", diverse=True, families=families, out=path, **complications
    )


@pytest.fixture(autouse=True)
def use_segment_search(monkeypatch):
    """Make these small cohorts take the route of a large one."""
    monkeypatch.setattr(king, "_MAX_PAIR_VARIANTS_TO_COUNT_ALL", 0)
    # At this size, estimating only the true pairs would cost more than the usual limit.
    monkeypatch.setattr(segments, "_SCREEN_CYCLES_PER_PAIR", 400)


def true_pairs(ds, above):
    """Return the pairs whose true kinship is over `above`, with the higher sample index first."""
    pairs = ds["pair_true_samples"].values[ds["pair_true_kinship"].values > above]
    return set(map(tuple, np.sort(pairs, axis=1)[:, ::-1].tolist()))


@pytest.fixture(scope="module")
def relate_biobank(biobank):
    """A function that runs `relate` on the cohort at a kinship threshold, and caches the result."""
    return cache(lambda threshold: bigfam.relate(biobank[0], min_kinship=threshold))


@pytest.mark.parametrize("threshold", [0.0442, 0.0221])
def test_segments_find_the_relatives_of_a_diverse_cohort(biobank, relate_biobank, threshold):
    ds, result = biobank[1], relate_biobank(threshold)
    assert result.attrs["search"]["by"] == "segments"
    assert result.attrs["search"]["audit_found"] == result.attrs["search"]["audit_pairs"] > 50
    assert (1 - result.attrs["search"]["audit_loss_bound"]) ** result.attrs["search"]["audit_pairs"] == pytest.approx(
        0.05
    )
    assert true_pairs(ds, threshold + 0.015) <= related(result)
    assert len(related(result) - true_pairs(ds, 0)) <= (0 if threshold > 0.04 else 3)
    assert set(result["pair_relationship"].values) == {"duplicate", "parent-child", "siblings", "second", "third"} | (
        {"fourth"} if threshold < 0.04 else set()
    )


def test_sparse_variants_are_searched_too(biobank):
    """With a third of the variants, many unrelated pairs match in a window by chance."""
    ds = biobank[1]
    result = bigfam.relate(ds.isel(variants=slice(None, None, 3)))
    assert result.attrs["search"]["by"] == "segments"
    assert true_pairs(ds, 0.07) <= related(result)


def test_the_log_has_the_audit_and_kin0_has_kings_values(biobank, here):
    output = ok("pca", biobank[0], "--out", "run", "--no-report", "--solver", "randomized", "-k", 2, "--no-refit").out
    assert "found by shared segments" in output
    assert re.search(r"in an audit of .* rules out a loss of over \d%", (here / "run.log").read_text())
    ok("kinship", biobank[0], "--out", "king")
    from_pca, from_kinship = (set((here / f"{name}.kin0").read_text().splitlines()) for name in ("run", "king"))
    assert len(from_pca) > 250
    assert from_pca < from_kinship


@pytest.mark.parametrize(("extent", "reason"), [(1, "too few distant relatives"), (0.62, "missed")])
def test_shuffled_positions_lose_no_pair(biobank, extent, reason):
    """If all are shuffled, the search finds no distant relatives. If only some are, the audit detects its losses."""
    ds = biobank[1]
    rng, order = np.random.default_rng(0), np.arange(50_000)
    shuffled_variants = np.flatnonzero(ds["variant_contig"].values < 22 * extent**2)
    order[shuffled_variants] = rng.permutation(shuffled_variants)
    labels = {name: ds[name][order] for name in ("variant_contig", "variant_position")}
    result = bigfam.relate(ds.assign(labels))
    assert result.attrs["search"]["by"] == "screen"
    assert reason in result.attrs["search"]["reason"]
    assert true_pairs(ds, 0.06) <= related(result) <= true_pairs(ds, 0)


def test_a_failed_audit_is_repaired_without_fitting_ancestry_again(biobank, monkeypatch):
    """The first search tests too few windows to find all the cousins."""
    lay_out, fit = candidates.lay_out_designs, mock.Mock(wraps=adjusted.fit_ancestry)
    monkeypatch.setattr(candidates, "lay_out_designs", lambda *args: [replace(lay_out(*args)[0], n_first_stage=12)])
    monkeypatch.setattr(adjusted, "fit_ancestry", fit)
    monkeypatch.setattr("bigfam.relatives.search.audit._TARGET_SECOND_AUDIT_PAIRS", 60)  # as many as this cohort allows
    result = bigfam.relate(biobank[0])
    search = result.attrs["search"]
    assert search["by"] == "segments" and fit.call_count == 1
    assert search["missed_at_first"] > 0 and search["audit_found"] == search["audit_pairs"]
    assert true_pairs(biobank[1], 0.055) <= related(result)


def test_cousins_with_allelic_dropout_are_found_or_else_fail_the_audit(biobank, monkeypatch):
    """5% of some cousins' heterozygous calls become homozygous. That hides them from KING, and from a strict search."""
    ds, rng = biobank[1], np.random.default_rng(0)
    cousins = np.array(sorted(true_pairs(ds, 0.06) - true_pairs(ds, 0.1)))
    affected, calls = np.unique(cousins[::2]), ds["call_genotype"].values.copy()
    some = calls[:, affected]
    is_dropped = (some.sum(axis=2) == 1) & (rng.random(some.shape[:2], dtype=np.float32) < 0.05)
    some[is_dropped] = rng.integers(0, 2, (is_dropped.sum(), 1))
    calls[:, affected] = some
    ds, lay_out = ds.assign(call_genotype=(ds["call_genotype"].dims, calls)), candidates.lay_out_designs
    usual = bigfam.relate(ds)
    monkeypatch.setattr(candidates, "lay_out_designs", lambda *args: [replace(lay_out(*args)[0], max_opposite=0)])
    strict = bigfam.relate(ds)
    assert (usual.attrs["search"]["by"], strict.attrs["search"]["by"]) == ("segments", "screen")
    assert true_pairs(ds, 0.06) & related(strict) <= related(usual)
    assert len(true_pairs(ds, 0.06) & related(usual)) > 0.98 * len(true_pairs(ds, 0.06))


def test_an_audit_without_distant_pairs_claims_no_bound_on_their_loss():
    duplicates = Pairs.of([[1, 0]], kinship=np.array([0.5]))
    for screened in (duplicates.index[:0], duplicates.index):
        audit = audit_search(duplicates, screened, 256, 0.05, None)
        assert audit.has_passed and "audit_loss_bound" not in audit.summary()


def test_a_large_cohort_without_distant_relatives_gets_an_audit_of_bounded_size():
    samples = Samples(np.arange(60_000).astype(str).astype(object))
    rows, compared, _ = choose_audit_samples(Pairs.of([[1, 0]], kinship=np.array([0.25])), samples, 0)
    assert 0.04 < 2 * len(rows) * len(compared) / 60_000**2 < 0.06


def test_replicates_do_not_switch_the_segment_search_off(biobank):
    ds = biobank[1].isel(samples=np.r_[np.arange(1600), [0] * 90])
    result = bigfam.relate(ds.assign(sample_id=("samples", [f"s{number}" for number in range(1690)])))
    assert result.attrs["search"]["by"] == "segments" and result.attrs["pairs"]["duplicate"] >= 91 * 45


def test_candidates_that_do_not_fit_are_reported_as_a_lack_of_memory(biobank, monkeypatch):
    monkeypatch.setattr(MemoryPlan, "max_pairs", 100)
    monkeypatch.setattr(king, "find_kinship", None)  # the screen of all pairs must not start
    with pytest.raises(bigfam.BigfamError, match=r"too many for .* of memory"):
        bigfam.relate(biobank[0])


def test_the_search_does_not_depend_on_the_order_of_the_samples(biobank, relate_biobank):
    """The cohort is larger than the pilot, the audit and the subsample that gives the standard error."""
    ds, order = biobank[1], np.random.default_rng(0).permutation(1600)
    result, shuffled = relate_biobank(0.0442), bigfam.relate(ds.isel(samples=order))
    assert shuffled.attrs["search"] == result.attrs["search"]
    assert {tuple(sorted(order[list(pair)], reverse=True)) for pair in related(shuffled)} == related(result)
    np.testing.assert_allclose(np.sort(shuffled["pair_kinship_se"]), np.sort(result["pair_kinship_se"]), rtol=1e-3)


def test_a_hub_is_screened_and_keeps_its_relatives(biobank):
    """A sample with few homozygotes matches every other in most windows. A member of a large family is not a hub."""
    ds = biobank[1]
    later, earlier = min(true_pairs(ds, 0.2) - true_pairs(ds, 0.3))
    calls = ds["call_genotype"].values
    calls[np.random.default_rng(0).random(len(calls)) < 0.6, later] = [0, 1]
    result = bigfam.relate(ds.assign(call_genotype=(ds["call_genotype"].dims, calls)))
    assert result.attrs["search"]["by"] == "segments"
    assert result.attrs["search"]["screened_samples"] >= 1
    assert result.attrs["search"]["measured_pairs"] < 1500
    assert (later, earlier) in related(result)
    family, star = np.column_stack(np.tril_indices(40, -1)), np.column_stack([np.full(90, 99), np.arange(90)])
    remaining_pairs, hubs = segments._separate_hubs(np.concatenate([family, star]), 100, 16)
    assert (remaining_pairs.tolist(), np.flatnonzero(hubs).tolist()) == (family.tolist(), [99])


def test_the_standard_error_matches_the_deviations_from_the_true_kinship(biobank, relate_biobank):
    ds, result = biobank[1], relate_biobank(0.0442)
    true_kinship = dict(
        zip(map(frozenset, ds["pair_true_samples"].values.tolist()), ds["pair_true_kinship"].values, strict=True)
    )
    errors = result["pair_kinship"].values - [
        true_kinship[frozenset(pair)] for pair in result["pair_sample"].values.tolist()
    ]
    assert 0.8 < np.sqrt(np.mean((errors / result["pair_kinship_se"].values) ** 2)) < 1.2
