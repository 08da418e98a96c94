"""--hwe: the exact test against its definition and plink2, and the adjusted test in a structured cohort."""

import math
import shutil
import subprocess
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, ok, refused, shared, table, write_bed
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bigfam
from bigfam.qc.hardy_weinberg import exact_p_values


@settings(deadline=None)
@given(st.lists(st.tuples(*[st.integers(0, 60)] * 3), min_size=1, max_size=5))
@example([(0, 0, 0), (5, 0, 0), (0, 1, 0), (0, 60, 0), (60, 0, 60), (1, 2, 1), (2, 1, 0)])
def test_the_exact_test_sums_the_outcomes_that_are_no_more_probable(counts):
    def by_definition(hom_ref, het, hom_alt):
        shifts = range(-min(hom_ref, hom_alt), het // 2 + 1)
        outcomes = {shift: (hom_ref + shift, het - 2 * shift, hom_alt + shift) for shift in shifts}
        weight = {
            shift: Fraction(2 ** each[1], math.prod(map(math.factorial, each))) for shift, each in outcomes.items()
        }
        return float(sum(each for each in weight.values() if each <= weight[0]) / sum(weight.values()))

    np.testing.assert_allclose(
        exact_p_values(*np.array(counts).T), [by_definition(*each) for each in counts], rtol=1e-8
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is the other implementation")
def test_the_variants_that_fail_are_those_of_plink2_on_the_unrelated_set(here):
    bed = shared("kg433_trios") / "kg433.bed"
    ok("pca", bed, "--out", "run", "--hwe", "1e-4", "--no-report", "--geno", "1")
    flags = ["--keep", "run.unrelated.id", "--nonfounders", "--hardy", "--silent", "--out", "plink"]
    subprocess.run(["plink2", "--bfile", bed.with_suffix(""), *flags], check=True)
    plink = pd.read_csv("plink.hardy", sep="\t")
    own = exact_p_values(*plink[["HOM_A1_CT", "HET_A1_CT", "TWO_AX_CT"]].to_numpy().T)
    np.testing.assert_allclose(own, plink["P"], rtol=1e-4)
    failing = plink["ID"][plink["P"] < 1e-4].tolist()
    assert len(failing) > 100 and table("run.excluded.tsv")["id"].tolist() == failing


def structured_cohort():
    """Two populations with an F_ST of 0.15. Variants 0 to 19 lose half their heterozygotes, and 20 to 39 gain many."""
    rng = np.random.default_rng(0)
    ancestral = np.r_[np.full(40, 0.5), rng.uniform(0.03, 0.97, 3960)][:, None]
    frequency = rng.beta(ancestral * 0.85 / 0.15, (1 - ancestral) * 0.85 / 0.15, (4000, 2))
    frequency[:40] = 0.4, 0.6
    g = rng.binomial(2, frequency.repeat(300, axis=1)).astype(float)
    is_hit = rng.random((20, 600)) < 0.5
    g[:20] = np.where(is_hit & (g[:20] == 1), 2 * rng.integers(2, size=(20, 600)), g[:20])
    g[20:40][is_hit] = 1
    g[rng.random(g.shape) < 0.01] = np.nan
    return dataset(g)


def test_only_the_adjusted_test_keeps_the_variants_that_carry_ancestry():
    ds, options = structured_cohort(), {"n_components": 3, "relatives": "none"}
    faulty = ds["variant_id"].values[:40].tolist()
    assert bigfam.pca(ds, hwe=1e-6, **options).sizes["excluded"] > 300
    fit = bigfam.pca(ds, hwe=1e-6, hwe_test="adjusted", **options)
    assert fit["excluded_id"].values.tolist() == faulty and not np.isin(faulty, fit["model_variant_id"]).any()
    n_by_chance = bigfam.pca(ds, hwe=0.05, hwe_test="adjusted", **options).sizes["excluded"] - 40
    assert 0.02 < n_by_chance / fit.attrs["n_unpruned_variants"] < 0.06


def test_hwe_is_refused_where_it_has_no_meaning(here):
    inbred_lines = write_bed("c.bed", 2.0 * np.random.default_rng(0).integers(2, size=(500, 60)))
    command = ["pca", inbred_lines, "--out", "x", "--relatives", "none"]
    assert "Inbred lines" in refused(*command, "--hwe", "1e-6")
    assert "Pass --hwe too" in refused(*command, "--hwe-test", "adjusted")
