"""Chromosomes are named and numbered as in plink, in every flag and file."""

from pathlib import Path

import numpy as np
import pytest
from helpers import ok, random_calls, refused, write_bed, write_vcf
from writers import WRITERS

import bigfam
from bigfam.data.cohort import contig_key

G = random_calls(0, 400, 30, missing=0)


def contigs_of(store):
    ds = bigfam.open_genotypes(store)
    return ds["contig_id"].values[ds["variant_contig"].values].tolist()


@pytest.mark.parametrize("in_file", ["23", "chrX", "NC_000023.11"])
@pytest.mark.parametrize("in_flag", ["23", "X"])
def test_x_and_its_number_are_the_same(in_file, in_flag, here):
    bed = write_bed("c.bed", G, chromosome=["1"] * 390 + [in_file] * 10)
    assert not ok("convert", bed, "--chr", in_flag, "--out", "a.zarr").err
    assert not ok("convert", bed, "--exclude-regions", f"{in_flag}:1-9000000", "--out", "b.zarr").err
    assert contigs_of("a.zarr") == [in_file] * 10 and contigs_of("b.zarr") == ["1"] * 390


def test_the_number_of_x_follows_the_species(here):
    bed = write_bed("c.bed", G, chromosome=["23"] * 380 + ["29"] * 10 + ["30"] * 10)
    assert "X and 23 were taken to be the same" in ok("convert", bed, "--chr", "X", "--out", "a.zarr").err
    assert not ok("convert", bed, "--chr", "X", "--chr-set", 29, "--out", "b.zarr").err
    assert contigs_of("b.zarr") == ["30"] * 10


def test_the_accessions_of_the_human_assemblies_are_known():
    expected = {"NC_000001.10": "1", "CM000684.2": "22", "CM000685.1": "X", "NC_060925.1": "1", "NC_060948.1": "Y"}
    expected |= {
        "CP068277.2": "1",
        "CP068255.2": "X",
        "CP086569.2": "Y",
        "J01415.2": "MT",
        "NC_037328.1": "NC_037328.1",
    }
    assert {name: contig_key(name) for name in expected} == expected


@pytest.mark.parametrize("writer", [write_bed, write_vcf])
def test_only_the_missing_calls_of_males_count_on_y(writer, here):
    g, is_male = G.copy(), np.arange(30) % 2 == 0
    g[350:, ~is_male] = g[399, :10] = g[350:, 28] = np.nan
    columns = {"chromosome": ["1"] * 350 + ["Y"] * 50, "sex": np.where(is_male, 1, 2)}
    write_bed("sexes.bed", g, **columns)
    path = writer("c.bed" if writer is write_bed else "c.vcf", g, **columns)
    ds = bigfam.convert(path, "c.zarr", fam="sexes.fam", mind=0.05, geno=0.05)
    assert (ds.sizes["samples"], ds.sizes["variants"]) == (29, 399)


@pytest.mark.parametrize("name", ["c.vcf", "c.pgen"])
def test_a_header_that_states_the_autosomes_is_obeyed_also_after_conversion(name, here):
    """A pig has 18 autosomes, so 19 is its X."""
    WRITERS[name](name, G, chromosome=["1"] * 300 + ["19"] * 100)
    header = Path(name.replace("pgen", "pvar"))
    header.write_text(header.read_text().replace("#CHROM", "##chrSet=<ID=1,autosomePairCt=18,X,Y,XY,M>\n#CHROM"))
    for source in (name, bigfam.open_genotypes(name), bigfam.convert(name, "c.zarr"), "c.zarr"):
        assert bigfam.pca(source, n_components=2, relatives="none").attrs["dropped"]["not autosomal"] == 100
    assert "not autosomal" not in bigfam.pca(name, n_components=2, relatives="none", chr_set=22).attrs["dropped"]
    other = write_vcf("other.vcf", G, chromosome=["2"] * 400)
    other.write_text(other.read_text().replace("#CHROM", "##chrSet=<autosomePairCt=26,X>\n#CHROM"))
    assert "different numbers of autosomes" in refused("pca", name, other, "--out", "run")


def write_with_autosomes(name, g, contig, n_autosomes):
    path = write_vcf(name, g, chromosome=[contig] * len(g))
    path.write_text(path.read_text().replace("#CHROM", f"##chrSet=<autosomePairCt={n_autosomes},X,Y>\n#CHROM"))
    return path


def test_a_file_with_other_samples_is_skipped_only_if_its_header_makes_it_a_sex_chromosome(here):
    """19 is the X of pigs, and 23 an autosome of cattle."""
    pig = [write_with_autosomes("1.vcf", G, "1", 18), write_with_autosomes("19.vcf", G[:, :20], "19", 18)]
    assert "19.vcf has other samples and no autosome" in ok("kinship", *pig, "--out", "pig").err
    cattle = [write_with_autosomes("1.vcf", G, "1", 29), write_with_autosomes("23.vcf", G[:, :20], "23", 29)]
    assert "23.vcf" in refused("kinship", *cattle, "--out", "cattle")


def test_the_parents_in_a_sample_file_are_read(here):
    WRITERS["c.bgen"]("c.bgen", G[:, :3])
    Path("c.sample").write_text("ID_1 ID_2 father mother sex\n0 0 D D D\nF s0 0 0 1\nF s1 0 0 2\nF s2 s0 s1 NA\n")
    ds = bigfam.open_genotypes("c.bgen")
    assert ds["sample_paternal_id"].values.tolist() == ["0", "0", "s0"]
    assert ds["sample_maternal_id"].values.tolist() == ["0", "0", "s1"]
    assert ds["sample_sex"].values.tolist() == [1, 2, -1]
