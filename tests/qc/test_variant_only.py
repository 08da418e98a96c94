"""Input that lists only non-reference calls is refused by every analysis, or read as it should be with the flag."""

import numpy as np
import pytest
from helpers import copies, dataset, ok, refused, related, table, write_bed, write_vcf
from sex_chromosomes import TRUE_SEX, simulate_with_x
from writers import WRITERS

import bigfam

RNG = np.random.default_rng(0)
G = RNG.binomial(2, RNG.uniform(0.05, 0.95, (3000, 1)), (3000, 60)).astype(float)


def without_reference_calls(g, samples=slice(None)):
    g = g.copy()
    g[:, samples] = np.where(g[:, samples] == 0, np.nan, g[:, samples])
    return g


@pytest.mark.parametrize("command", ["relate", "pca", "kinship", "covariance", "whiten"])
def test_every_analysis_refuses_merged_single_sample_calls(command, here):
    write_vcf("merged.vcf", without_reference_calls(G))
    for flags in ([], ["--geno", 1, "--mind", 1]):
        error = refused(command, "merged.vcf", "--out", "x", *flags)
        assert "non-reference calls of 60 of its 60 samples" in error and "--absent-is-reference" in error
    ok(command, "merged.vcf", "--out", "x", "--absent-is-reference")


@pytest.mark.parametrize(
    ("g", "count"),
    [
        (without_reference_calls(G[:, :2]), "2 of its 2"),
        (without_reference_calls(G, [7]), "1 of its 60 samples, such as 'f7 s7'"),
        (without_reference_calls(2.0 * (G > 1)), "60 of its 60"),
    ],
    ids=["two samples", "one among others", "inbred lines"],
)
def test_the_samples_are_counted_and_named(g, count, here):
    with pytest.raises(bigfam.BigfamError, match=count):
        bigfam.relate(write_bed("c.bed", g))


def test_samples_that_truly_have_no_reference_homozygotes_are_accepted():
    """These are a backcross to the line with the alternate alleles, and that line itself among its inbred offspring."""
    is_missing = RNG.random(G.shape) < 0.05
    backcross = 1.0 + RNG.binomial(1, 0.5, G.shape)
    inbred_lines = np.column_stack([np.full(len(G), 2), 2.0 * RNG.binomial(1, 0.5, (len(G), 59))])
    for g in (backcross, inbred_lines):
        assert bigfam.relate(dataset(np.where(is_missing, np.nan, g)), relatives="none").attrs["n_fitted"] == 60


@pytest.mark.parametrize("name", ["c.bed", "c.vcf", "c.pgen"])
def test_the_flag_gives_the_result_of_the_complete_calls(name, here):
    g = G[:, :23].copy()
    g[:500] = 2 * (RNG.random((500, 23)) < 0.2)  # variants that would be constant without their 0/0 calls
    path = WRITERS[name](name, without_reference_calls(g))
    result, expected = (
        bigfam.kinship(path, absent_is_reference=True, min_kinship=-1),
        bigfam.kinship(dataset(g), min_kinship=-1),
    )
    np.testing.assert_allclose(result[["NSNP", "KINSHIP"]], expected[["NSNP", "KINSHIP"]])
    np.testing.assert_array_equal(copies(bigfam.convert(path, "g.zarr", absent_is_reference=True)), g)


def test_a_kept_copy_that_was_filtered_without_the_flag_is_not_reused_with_it(here):
    path = write_vcf("merged.vcf", without_reference_calls(G))
    with pytest.raises(bigfam.BigfamError):
        bigfam.relate(path, work_dir="work")
    assert bigfam.relate(path, work_dir="work", absent_is_reference=True).attrs["n_unpruned_variants"] > 2990


@pytest.mark.parametrize("n_new", [1, 5, 60])
def test_each_sample_of_a_variant_only_batch_gets_its_own_sex(n_new, here):
    g, labels = simulate_with_x(n_y=20)
    write_bed("old.bed", g[:, 60:], iid=[f"old{index}" for index in range(60)], **labels)
    write_vcf("new.vcf", without_reference_calls(g[:, :n_new]), **labels)
    for against in (["--against", "old.bed"], [])[: 1 + (n_new > 1)]:
        ok("relate", "new.vcf", *against, "--absent-is-reference", "--out", "x", "--no-report")
        assert table("x.samples.tsv")["inferred_sex"].tolist() == TRUE_SEX[:n_new].tolist()


def test_the_flag_does_not_reach_the_cohort_of_against():
    ds = dataset(without_reference_calls(G))
    with pytest.raises(bigfam.BigfamError, match="pass it to bigfam convert"):
        bigfam.relate(ds.isel(samples=slice(5)), against=ds.isel(samples=slice(5, None)), absent_is_reference=True)
    assert related(bigfam.relate(ds, absent_is_reference=True)) == set()
