"""Inferring sex from X and Y, and comparing it with the stated sex."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import dataset, ok, refused, shared, table, write_bed, write_vcf, written_scores
from sex_chromosomes import IS_MALE, N_AUTOSOMAL, N_SAMPLES, TRUE_SEX, simulate_with_x

import bigfam
from bigfam.io.tables import plink


def run_relate(genotypes, variant_columns, **options):
    """Return the result of `relate`, by default with no search for relatives."""
    return bigfam.relate(dataset(genotypes, **variant_columns), **{"relatives": "none"} | options)


def inferred_sexes(genotypes, variant_columns, **options):
    """Return each sample's sex as the check infers it."""
    return run_relate(genotypes, variant_columns, **options)["sample_inferred_sex"].values.astype(str)


def test_a_mismatch_is_named_and_changes_nothing_else(here):
    genotypes, variant_columns = simulate_with_x(n_y=20)
    stated_sex = np.where(IS_MALE, 1, 2)
    stated_sex[[4, 7]] = 2, 0
    output = ok("pca", write_bed("c.bed", genotypes, sex=stated_sex, **variant_columns), "--out", "run", "-k", 2)
    assert "The stated sex is not that of the chromosomes: s4. " in output.err
    assert "60 male, 60 female; 1 not as stated" in output.out
    samples = table("run.samples.tsv")
    assert list(samples)[8:] == [
        "check",
        "stated_sex",
        "inferred_sex",
        "x_heterozygosity",
        "x_calls",
        "y_call_rate",
        "sex_aneuploidy",
        "outlier_score",
    ]
    assert samples["inferred_sex"].tolist() == TRUE_SEX.tolist()
    assert samples["stated_sex"][[4, 6, 7]].tolist() == ["female", "male", "NA"]
    assert (samples["y_call_rate"][IS_MALE] == 1).all()
    in_second_population = np.arange(N_SAMPLES) % 5 == 0
    for in_population in (in_second_population, ~in_second_population):
        assert samples["x_heterozygosity"][in_population & ~IS_MALE].mean() == pytest.approx(1, abs=0.08)
    ok("pca", "c.bed", "--out", "autosomes", "-k", 2, "--chr", "1-22")
    np.testing.assert_array_equal(written_scores("run"), written_scores("autosomes"))
    assert "inferred_sex" not in table("autosomes.samples.tsv")


@pytest.mark.parametrize(
    "is_male",
    [
        np.ones(N_SAMPLES, bool),
        np.zeros(N_SAMPLES, bool),
        np.arange(N_SAMPLES) == 3,
        np.arange(N_SAMPLES) != 3,
        IS_MALE[:16],
    ],
)
@pytest.mark.parametrize("n_y", [0, 20])
def test_sex_is_inferred_with_one_sex_absent_or_rare_and_in_16_samples(is_male, n_y):
    assert (
        inferred_sexes(*simulate_with_x(is_male=is_male, n_y=n_y)).tolist()
        == np.where(is_male, "male", "female").tolist()
    )


@pytest.mark.parametrize(("n_x", "min_correct"), [(80, 0.99), (40, 0.85), (15, 0), (3, 0)])
def test_few_variants_give_no_sex_rather_than_a_wrong_one(n_x, min_correct):
    result = np.array([inferred_sexes(*simulate_with_x(n_x, seed=seed)) for seed in range(3)])
    assert ((result == TRUE_SEX) | (result == "NA")).all()
    assert (result == TRUE_SEX).mean() >= min_correct


def test_samples_with_intermediate_or_conflicting_evidence_get_no_sex():
    genotypes, variant_columns = simulate_with_x(3000, n_y=20)
    on_x, on_y = slice(N_AUTOSOMAL, -20), slice(-20, None)
    genotypes[on_x][:1000, 2] = genotypes[on_x][:1000, 3]  # a male with a third of a female's heterozygotes
    genotypes[on_y, 1], genotypes[on_y, 4] = 0, np.nan  # XXY, and X0
    genotypes[on_x][:700, 7] = genotypes[on_x][:700, 8]  # a female with a long run of homozygosity
    genotypes[:, 9] = 2 * (genotypes[:, 9] > 0.5)  # an inbred line
    genotypes[on_x, 11] = np.nan  # no calls on X
    result = inferred_sexes(genotypes, variant_columns, geno=0.2, mind=1)
    assert np.flatnonzero(result != TRUE_SEX).tolist() == [1, 2, 4, 9, 11]
    assert set(result[[1, 2, 4, 9, 11]]) == {"NA"}


def test_likely_aneuploidies_are_named_but_a_poorly_called_male_is_not(here):
    genotypes, variant_columns = simulate_with_x(n_y=50)
    genotypes[-50:, 1], genotypes[-50:, 4] = 0, np.nan
    genotypes[np.arange(len(genotypes)) % 3 > 0, 6] = np.nan
    ids = [f"s{index}" for index in range(len(IS_MALE))]
    output = ok("relate", write_bed("c.bed", genotypes, iid=ids, **variant_columns), "--out", "run")
    assert "likely XXY: s1; likely X0: s4\n" in output.out
    samples = table("run.samples.tsv").set_index("IID")
    assert samples["sex_aneuploidy"][samples["sex_aneuploidy"] != "NA"].to_dict() == {"s1": "XXY", "s4": "X0"}
    assert samples["inferred_sex"]["s6"] == "male"


DAMAGE = {
    "too few samples": lambda line: line[:-8],
    "no genotype": lambda line: line[:-8] + "\t0/0\ta/b",
    "no position": lambda line: line.replace("\t", "\t1e", 1),
    "too few columns": lambda line: line[:12],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_record_stops_a_run_only_if_its_calls_are_needed(damage, here):
    genotypes, variant_columns = simulate_with_x()
    lines = write_vcf("c.vcf", genotypes, **variant_columns).read_text().splitlines()
    for name, row in (("x.vcf", -50), ("autosome.vcf", -500)):
        Path(name).write_text("\n".join([*lines[:row], DAMAGE[damage](lines[row]), *lines[row + 1 :], ""]))
    output = ok("relate", "x.vcf", "--out", "run").out
    assert "120 calls in damaged records on X or Y" in output and "60 male, 60 female" in output
    ok("relate", "x.vcf", "--chr", "1-22", "--out", "run")
    assert re.search("at X:|line 'X", refused("convert", "x.vcf", "--out", "c.zarr"))
    assert re.search("at 22:|line '22", refused("relate", "autosome.vcf", "--out", "run"))


def test_a_file_that_was_cut_short_on_x_is_refused(here):
    path = write_vcf("c.vcf", simulate_with_x()[0], **simulate_with_x()[1])
    path.write_text(path.read_text() + "X\t12")
    assert "lacks columns" in refused("relate", path, "--out", "run")


def test_y_is_not_used_against_females_whose_calls_on_it_vary_widely():
    genotypes, variant_columns = simulate_with_x(n_y=200)
    rng = np.random.default_rng(0)
    genotypes[-200:][:, ~IS_MALE] = np.where(rng.random((200, 60)) < rng.uniform(0.4, 0.95, 60), 0, np.nan)
    assert inferred_sexes(genotypes, variant_columns).tolist() == TRUE_SEX.tolist()


def test_pseudo_autosomal_regions_are_left_out_by_position_or_by_the_calls():
    genotypes, variant_columns = simulate_with_x(n_par=100)
    by_calls = run_relate(genotypes, variant_columns)
    position = np.r_[np.arange(N_AUTOSOMAL) + 1, np.linspace(1e5, 2.6e6, 100), np.linspace(3e6, 150e6, 300)].astype(int)
    females_and_two_males = np.flatnonzero(~IS_MALE | (np.arange(N_SAMPLES) < 4))
    by_position = run_relate(genotypes[:, females_and_two_males], variant_columns | {"bp_position": position})
    for result, truth in ((by_calls, TRUE_SEX), (by_position, TRUE_SEX[females_and_two_males])):
        assert result["sample_inferred_sex"].values.tolist() == truth.tolist()
        assert result["sample_x_heterozygosity"][truth == "male"].max() < 0.08


def test_males_are_recognised_when_a_single_x_is_coded_as_0_or_1():
    genotypes, variant_columns = simulate_with_x(errors=0)
    genotypes[N_AUTOSOMAL:, IS_MALE] /= 2
    assert inferred_sexes(genotypes, variant_columns).tolist() == TRUE_SEX.tolist()


def test_no_sex_is_inferred_for_inbred_lines_or_from_a_chromosome_that_may_not_be_x():
    genotypes, variant_columns = simulate_with_x()
    with pytest.warns(bigfam.BigfamWarning, match="as inbred lines do"):
        assert set(inferred_sexes(2.0 * (genotypes > 0.5), variant_columns)) == {"NA"}
    all_female, x_as_23 = simulate_with_x(is_male=np.zeros(N_SAMPLES, bool), x="23")
    with pytest.warns(bigfam.BigfamWarning, match="chromosome 23 is not known to be X"):
        assert set(inferred_sexes(all_female, x_as_23)) == {"NA"}
    assert set(inferred_sexes(all_female, x_as_23, chr_set=22)) == {"female"}
    assert inferred_sexes(genotypes, x_as_23).tolist() == TRUE_SEX.tolist()
    assert "sample_inferred_sex" not in run_relate(genotypes, x_as_23, chr_set=26)
    assert "sample_inferred_sex" not in run_relate(genotypes, {"chromosome": ["29", *x_as_23["chromosome"][1:]]})


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 writes the haploid calls")
@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--export vcf id-paste=iid", "p.vcf"),
        ("--export bcf id-paste=iid", "p.bcf"),
        ("--export bgen-1.2 bits=8 id-paste=iid", "p.bgen"),
        ("--make-pgen", "p.pgen"),
    ],
)
def test_every_format_gives_the_same_x_heterozygosity_as_a_bed_file(here, flags, name, monkeypatch):
    genotypes, variant_columns = simulate_with_x(errors=0)
    genotypes[np.random.default_rng(0).random(genotypes.shape) < 0.01] = np.nan
    position = np.arange(len(genotypes)) * 10_000 + 3_000_000
    write_bed("c.bed", genotypes, sex=np.where(IS_MALE, 1, 2), bp_position=position, **variant_columns)
    subprocess.run(["plink2", "--bfile", "c", *flags.split(), "--silent", "--out", "p"], check=True)
    # Disable the slower fallback to the formats' libraries, so that bigfam's own decoders must read haploid calls.
    monkeypatch.setattr("bigfam.io.genotypes.formats.htslib.read_records", None)
    monkeypatch.setattr("bigfam.io.genotypes.formats.bgen_records.BgenDecoder.decode_with_library", None)
    fam = {"fam": "c.fam"} if "cf" in name else {}
    from_bed, from_other = bigfam.relate("c.bed", relatives="none"), bigfam.relate(name, relatives="none", **fam)
    assert (
        from_other["sample_inferred_sex"].values.tolist()
        == from_other["sample_stated_sex"].values.tolist()
        == TRUE_SEX.tolist()
    )
    np.testing.assert_allclose(from_other["sample_x_heterozygosity"], from_bed["sample_x_heterozygosity"], rtol=1e-6)
    if name != "p.pgen":
        n_haploid = np.count_nonzero(~np.isnan(genotypes[N_AUTOSOMAL:, IS_MALE]))
        assert from_other.attrs["notes"] == {"haploid calls read as homozygous": n_haploid}


def test_each_x_variant_is_counted_once_when_variants_are_thinned_and_filtered_on_reading(here):
    genotypes, variant_columns = simulate_with_x(1200)
    genotypes[N_AUTOSOMAL::4] = 0
    result = bigfam.relate(write_vcf("c.vcf", genotypes, **variant_columns), relatives="none", max_variants=110)
    assert result.attrs["dropped"]["not autosomal"] == 1200
    assert 350 < result.attrs["sex"]["n_x_variants"] < 500
    assert (result["sample_inferred_sex"] == TRUE_SEX).mean() > 0.95


def test_a_stated_sex_is_read_in_each_spelling_and_stored(here):
    Path("c.psam").write_text("#IID\tSEX\na\tM\nb\tfemale\nc\t\nd\t-9\ne\t1\nf\n")
    assert plink.read_samples(Path("c.psam")).sex.tolist() == [1, 2, -1, -1, 1, -1]
    genotypes, variant_columns = simulate_with_x()
    store = bigfam.convert(write_bed("c.bed", genotypes, sex=np.where(IS_MALE, 1, 2), **variant_columns), "c.zarr")
    in_words = store.assign(sample_sex=("samples", TRUE_SEX))
    bigfam.save_model(bigfam.pca(in_words, n_components=1, relatives="none"), "m.zarr")
    for result in (bigfam.relate("c.zarr", relatives="none"), bigfam.open_model("m.zarr")):
        assert result["sample_stated_sex"].values.tolist() == TRUE_SEX.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("step", "min_correct"), [(1, 1), (4, 0.97)])
def test_no_hapmap_sample_gets_the_wrong_sex(step, min_correct):
    ds, sample_table = bigfam.open_genotypes(shared("hapmap279/hapmap279.bed")), table(shared("hapmap279/samples.tsv"))
    on_x = ds["contig_id"].values[ds["variant_contig"].values] == "23"
    ds, truth = (
        ds.isel(variants=~on_x | (np.arange(len(on_x)) % step == 0)),
        np.where(sample_table["SEX"] == 1, "male", "female"),
    )
    for in_subset in (
        np.full(len(truth), True),
        truth == "male",
        truth == "female",
        sample_table["POP"].to_numpy() == "JPT",
    ):
        result = bigfam.relate(ds.isel(samples=in_subset))["sample_inferred_sex"].values
        assert ((result == truth[in_subset]) | (result == "NA")).all()
        assert (result == truth[in_subset]).mean() >= min_correct
