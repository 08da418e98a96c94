"""An input that could be read in two ways is read correctly or refused, and no output overwrites an input."""

from pathlib import Path

import numpy as np
import pytest
from helpers import copies, dataset, ok, random_calls, refused, write_bed, write_vcf

import bigfam
from bigfam.data.cohort import Samples, Variants, text_array
from bigfam.io.tables import kinship, sample_lists, variant_lists
from bigfam.relatives.parentage import Parentage
from bigfam.relatives.pedigree import pedigree_pairs
from bigfam.utils.progress import Monitor

CALLS = random_calls(2, 600, 24, populations=2)
# Samples with the IDs 1 to 8, in four families of two. Numeric IDs are easily confused with other columns.
NUMBERED_SAMPLES = Samples(text_array(range(1, 9)), text_array("aabbccdd"))


def write_table(content):
    """Write a small text file, and return its name."""
    Path("t.txt").write_text(content)
    return "t.txt"


def read_relatives_table(content):
    """Read a table of relatives, with the usual kinship threshold for the third degree."""
    return kinship.read_relatives(write_table(content), NUMBERED_SAMPLES, 0.0442, Monitor())


def test_a_family_table_takes_families_from_fid_and_not_from_its_last_column(here):
    with pytest.warns(bigfam.BigfamWarning, match="taken from FID"):
        assert read_relatives_table("FID IID SEX\na 1 1\na 2 2\nb 3 1\n").tolist()[:3] == ["a", "a", "b"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('"ID1" "ID2" "IBS0" "Kinship"\n"1" 5 6 0.001 0.25\n', "row.names"),
        ("ID relative\n1 2\n", "Name it family"),
        ("a 1\na 2\n", "no line names two"),
        ("1 2 0.25 0.001\n", "unclear"),
        ("1 2 0.25 3\n", "unclear"),
        ("1 2 3\n4 5\n", "line 1 has more columns"),
        ("5 1\n6 1\n7 2\n8 2\n", "pairs or families"),
    ],
)
def test_an_ambiguous_table_of_relatives_is_refused(content, cause, here):
    with pytest.raises(bigfam.BigfamError, match=cause):
        read_relatives_table(content)


def test_no_entry_of_a_sample_or_variant_list_is_silently_ignored(here):
    for content in ("a 1 sex\na 2 sex\nb 3 low call rate\n", "a 1\na 2\n3\n"):
        assert (
            sample_lists.read_sample_list(write_table(content), NUMBERED_SAMPLES, Monitor()).tolist()
            == [True] * 3 + [False] * 5
        )
    with pytest.raises(bigfam.BigfamError, match=r"row\.names"):
        sample_lists.read_sample_list(write_table('"IID"\n"1" 5\n"2" 6\n'), NUMBERED_SAMPLES, Monitor())
    with pytest.raises(bigfam.BigfamError, match="values hold spaces"):
        sample_lists.read_labels(write_table("IID pop\n1 South Asian\n"), NUMBERED_SAMPLES, Monitor())
    variants = Variants.of([("1", index, f"v{index}", "A", "C") for index in range(4)])
    is_listed = variant_lists.read_variant_list(write_table("v0, v1, v3\n")).find(variants.id) >= 0
    assert is_listed.tolist() == [True, True, False, True]


def test_parents_are_found_when_a_family_id_equals_a_sample_id():
    # Three trios, in which both the family IDs and the sample IDs are 1, 2 and 3. Sample 3 is the child.
    rows = [(fid, iid, *(("1", "2") if iid == "3" else ("0", "0"))) for fid in "123" for iid in "123"]
    rows += [("s0", "s0", "dad", "mum"), ("s0", "s1", "dad", "mum")]
    fid, iid, father, mother = map(text_array, zip(*rows, strict=True))
    pairs = pedigree_pairs(Parentage.of(Samples(iid, fid, father, mother), "c.fam"), "c.fam", 0.1).index.tolist()
    assert pairs == [[2, 0], [2, 1], [5, 3], [5, 4], [8, 6], [8, 7], [10, 9]]


@pytest.mark.parametrize("name", ["c.fam", "c.bim"])
def test_fam_and_bim_may_mix_spaces_with_tabs_but_not_have_an_extra_column(name, here):
    expected = bigfam.open_genotypes(write_bed("c.bed", CALLS)).compute()
    lines = ["\t".join(line.split()).replace("\t", " ", 1) for line in Path(name).read_text().splitlines()]
    Path(name).write_text("\n".join(lines))
    assert bigfam.open_genotypes("c.bed").compute().identical(expected)
    Path(name).write_text("".join(f"{line}\t7\n" for line in lines))
    assert name in refused("pca", "c.bed", "--out", "x")


def test_variants_without_labels_are_not_matched_by_their_order():
    unlabelled_ds = dataset(CALLS)[["call_genotype"]]
    with pytest.raises(bigfam.BigfamError, match="neither positions nor IDs"):
        bigfam.project(
            bigfam.pca(unlabelled_ds, n_components=2, relatives="none"), unlabelled_ds.isel(variants=slice(100, None))
        )


def test_refseq_and_scaffold_names_of_x_are_not_autosomal():
    names = np.array(["1"] * 597 + ["NC_000023.11", "chrX_KI270880v1_alt", "NC_000001.11"])
    ds = dataset(CALLS).drop_vars("contig_id").assign(variant_contig=("variants", names))
    assert bigfam.pca(ds, relatives="none").attrs["dropped"]["not autosomal"] == 2


def test_duplicated_or_incomplete_input_is_reported(here):
    assert "count twice" in refused("pca", write_bed("c.bed", CALLS), write_vcf("c.vcf", CALLS), "--out", "x")
    # A VCF that ends inside a line, and a Zarr store that has lost a chunk.
    Path("c.vcf").write_text("\n".join(Path("c.vcf").read_text().split("\n")[:300])[:-2])
    assert "not cut short" in ok("convert", "c.vcf", "--out", "cut.zarr").out
    dataset(CALLS)[["call_genotype"]].chunk({"variants": 100}).to_zarr("v.zarr", zarr_format=2, consolidated=False)
    Path("v.zarr/call_genotype/2.0.0").unlink()
    assert "lacks 1 chunk of" in ok("convert", "v.zarr", "--out", "holed.zarr").err


def test_a_dataset_whose_file_was_replaced_is_refused(here):
    open_datasets = [bigfam.open_genotypes(write_bed("c.bed", CALLS)), bigfam.convert("c.bed", "c.zarr")]
    bigfam.convert(write_bed("c.bed", CALLS[::-1]), "c.zarr")
    for ds in open_datasets:
        for read in (copies, bigfam.kinship):
            with pytest.raises(bigfam.BigfamError, match="since it was opened"):
                read(ds)


def test_a_saved_covariance_refuses_an_explicit_filter_even_at_its_default_value(here):
    ok("covariance", write_bed("c.bed", CALLS), "--out", "m", "--maf", 0)
    assert "cannot change" in refused("pca", "m.cov.zarr", "--out", "x", "--maf", 0.01)


def test_an_output_overwrites_only_an_earlier_output_of_the_same_kind(here):
    write_bed("c.bed", CALLS)
    ok("convert", "c", "--out", "c.zarr")
    Path("k.kin").write_text("")
    Path("k.kin0").write_text("FID1 ID1 FID2 ID2 Kinship\nf0 s0 f1 s1 0.25\n")
    files_before = {path: path.read_bytes() for path in here.rglob("*") if path.is_file()}
    for arguments, cause in (
        (["convert", "c", "--out", "c.bed"], "names a file"),
        (["whiten", "c", "--out", "c.fam"], "names a file"),
        (["covariance", "c", "--out", "c.zarr"], "genotypes store"),
        (["simulate", "--out", "c"], "was not simulated"),
        (["pca", "c", "--out", "k", "--relatives", "king", "--relatives", "k.kin"], "is an input"),
    ):
        assert cause in refused(*arguments)
    assert {path: path.read_bytes() for path in here.rglob("*") if path.is_file()} == files_before
    ok("pca", "c", "--out", "run", "-k", 2)
    assert "run.html, from an earlier run" in ok("pca", "c", "--out", "run", "-k", 2, "--no-report").out


def test_a_damaged_region_is_not_taken_for_a_title(here):
    assert variant_lists.region_lines(write_table("chrom start end\n1 1e3 2600.0\n")) == [("1", 1000, 2600)]
    assert variant_lists.region_lines("chr6:25000001-35000000,8:7") == [("chr6", 25_000_000, 35_000_000), ("8", 6, 7)]
    for content in ("1 #REF! 2600\n1 5 9\n", "1 1.000 2000\n1 5 9\n", "\t1\t5\n1\t5\t9\n"):
        with pytest.raises(bigfam.BigfamError, match="line 1"):
            variant_lists.region_lines(write_table(content))
