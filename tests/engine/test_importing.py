"""Importing: the filters that are applied while decoding, the reuse of packed copies, and resuming after a failure.

A packed copy is the decoded form of an input such as a VCF, at 2 bits for each call. A part is what one task decodes.
"""

import os
import shutil
import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import zarr
from helpers import NO_FILTERS, copies, dataset, ok, random_calls, refused, write_bed, write_vcf
from writers import WRITERS, write_htslib, write_pgen

import bigfam
from bigfam.engine.reading import importing
from bigfam.io.genotypes.formats import bgzf

N_VARIANTS, N_SAMPLES = 1500, 90
GENOTYPES = random_calls(3, N_VARIANTS, N_SAMPLES, populations=3, spread=0.2)
GENOTYPES[::7] = (
    np.random.default_rng(0).random((len(GENOTYPES[::7]), N_SAMPLES)) < 0.01
)  # every seventh variant is rare or constant
GENOTYPES[5::50, ::3] = np.nan  # these variants fail --geno
GENOTYPES[::2, 11] = np.nan  # this sample fails --mind
CONTIGS = np.repeat(["1", "2", "3", "X"], [500, 500, 400, 100])
LABELS = {"chromosome": CONTIGS.tolist()}
ROWS, FIT_OPTIONS = np.arange(N_VARIANTS), {"n_components": 2, "relatives": "none"}


def write_list(name, items, prefix=""):
    """Write a file with one ID on each line, and return its name."""
    Path(name).write_text("".join(f"{prefix}{item}\n" for item in items))
    return name


def packed_bytes(work="work"):
    """Return the size of all the packed calls in a work folder."""
    return sum(path.stat().st_size for path in Path(work).rglob("*.calls"))


@pytest.fixture
def decoded_parts(monkeypatch):
    """A list that records the folder of each part as it is decoded, in any thread."""
    parts, write = [], importing.write_piece
    monkeypatch.setattr(importing, "write_piece", lambda path, *rest: parts.append(path) or write(path, *rest))
    return parts


@pytest.mark.slow
@pytest.mark.parametrize("name", [*WRITERS, "dataset"])
def test_every_filter_selects_the_same_calls_from_every_format(name, here, small_parts):
    source = (
        dataset(GENOTYPES, **LABELS).chunk({"variants": 130, "samples": 21})
        if name == "dataset"
        else WRITERS[name](name, GENOTYPES, **LABELS)
    )
    filters = {"extract": write_list("in", ROWS[ROWS % 3 > 0], "v"), "exclude": write_list("out", ROWS[::10], "v")}
    filters |= {"keep": write_list("keep", range(5, 80), "s"), "remove": write_list("remove", range(30, 60, 2), "s")}
    filters |= {"chr": "chr2-3,X", "regions": "1:1-9000000,2:5010000-9000000,3:1-99999999,X:1-99999999"}
    filters["exclude_regions"] = write_list("far.bed", ["3 11000000 12000000"])
    rows = ROWS[
        (ROWS % 3 > 0) & (ROWS % 10 > 0) & (ROWS >= 500) & ((ROWS < 900) | (ROWS >= 1000)) & (ROWS // 100 != 11)
    ]
    samples = np.setdiff1d(range(5, 80), range(30, 60, 2))
    store = bigfam.convert(source, "c.zarr", **filters)
    np.testing.assert_array_equal(copies(store), GENOTYPES[rows][:, samples])
    assert store["variant_id"].values.tolist() == [f"v{row}" for row in rows]
    assert store["sample_id"].values.tolist() == [f"s{sample}" for sample in samples]

    fit = bigfam.pca(source, **FIT_OPTIONS, **filters, prune=False, work_dir="work")
    g = GENOTYPES[rows[rows < 1400]][:, samples]
    training_samples = np.isnan(g).mean(axis=0) <= 0.1
    frequency = np.nanmean(g[:, training_samples], axis=1) / 2
    used_variants = (np.isnan(g[:, training_samples]).mean(axis=1) <= 0.1) & (
        np.minimum(frequency, 1 - frequency) >= 0.01
    )
    np.testing.assert_array_equal(
        np.flatnonzero(fit["sample_pca_component"].values[:, 0]), rows[rows < 1400][used_variants]
    )
    np.testing.assert_allclose(fit["sample_call_rate"].values[samples], 1 - np.isnan(g).mean(axis=0))
    plain = bigfam.pca(dataset(g[used_variants][:, training_samples]), **FIT_OPTIONS, **NO_FILTERS)
    np.testing.assert_allclose(fit["sample_score"].values[samples[training_samples]], plain["sample_score"], atol=1e-9)
    assert sum(fit.attrs["dropped"].values()) + used_variants.sum() == fit.sizes["variants"] == N_VARIANTS
    # A variant takes 15 bytes. Most of the unused ones are never packed, but X is, for the check of sex.
    assert packed_bytes() <= (used_variants.sum() + 0.3 * (~used_variants).sum() + (rows >= 1400).sum()) * 15


def test_rare_variants_are_read_again_when_many_samples_fail_mind(here):
    g = random_calls(1, 800, 100, missing=0)
    g[:, 50:][np.random.default_rng(0).random((800, 50)) < 0.7] = np.nan
    g[-20:] = 0
    g[-20:, 3] = 1  # a frequency of 0.5% in all samples, and of 1% in the 50 that pass --mind
    fits = [
        bigfam.pca(write(name, g), **FIT_OPTIONS, prune=False, refit=False)
        for name, write in (("c.bed", write_bed), ("c.vcf", write_vcf))
    ]
    assert [fit.attrs["n_variants"] for fit in fits] == [800, 800]
    np.testing.assert_array_equal(*(fit["sample_score"] for fit in fits))


@pytest.mark.slow
@pytest.mark.parametrize(("max_variants", "common_every"), [(400, 1), (40, 1), (20, 25)])
def test_thinning_is_even_and_the_same_for_every_format(max_variants, common_every, here, small_parts):
    """One variant in `common_every` is polymorphic, and the others are constant."""
    g = random_calls(0, N_VARIANTS, 40) * (ROWS % common_every == 0)[:, None]
    used_variants = []
    for name in ("c.bed", "c.vcf", "c.pgen"):
        files = [
            WRITERS[name](f"{contig}{name}", g[mask], chromosome=[str(contig)] * len(g[mask]))
            for contig, mask in ((1, ROWS < 900), (2, ROWS >= 900))
        ]
        fit = bigfam.pca(
            files, **FIT_OPTIONS, max_variants=max_variants, prune=False, geno=1, mind=1, work_dir=f"work{name}"
        )
        used_variants.append(np.flatnonzero(fit["sample_pca_component"].values[:, 0]))
    assert (
        all(np.array_equal(rows, used_variants[0]) for rows in used_variants) and len(used_variants[0]) == max_variants
    )
    assert (
        np.diff([0, *used_variants[0], N_VARIANTS]).max()
        <= (1.3 if common_every == 1 else 4) * N_VARIANTS / max_variants + 1
    )
    assert common_every > 1 or packed_bytes("workc.pgen") <= 10 * max_variants * 10


def test_dense_input_gives_a_warning_with_its_cost(here, small_parts, monkeypatch):
    for module in ("engine.reading.importing", "workflow.select.cohort"):
        monkeypatch.setattr(f"bigfam.{module}.DENSE_VARIANTS", 700)
    arguments = ["kinship", write_pgen("c.pgen", GENOTYPES), "--out", "k"]
    messages = ok(*arguments).err
    assert (
        "Packing will keep about" in messages
        and "variants pass the filters" in messages
        and "--max-variants" in messages
    )
    assert "--max-variants" not in ok(*arguments, "--max-variants", 600).err


@pytest.mark.slow
def test_a_packed_copy_is_reused_only_if_it_has_all_that_is_requested(here, decoded_parts):
    write_vcf("c.vcf", GENOTYPES, **LABELS)
    write_bed("c.bed", GENOTYPES, **LABELS)
    half_of_variants, few_samples = (
        {"extract": write_list("some", ROWS[::2], "v")},
        {"keep": write_list("few", range(30), "s")},
    )

    def decodes(**filters):
        """Return whether a fit with these filters decodes the VCF again."""
        decoded_parts.clear()
        fits = [bigfam.pca(name, **FIT_OPTIONS, **filters, work_dir="work") for name in ("c.vcf", "c.bed")]
        np.testing.assert_array_equal(*(fit["sample_score"] for fit in fits))
        return bool(decoded_parts)

    assert [
        decodes(**filters)
        for filters in (half_of_variants, half_of_variants, {}, {"maf": 0.2}, {"maf": 0.001}, few_samples)
    ] == [1, 0, 1, 0, 1, 1]
    write_list("some", ROWS[1::2], "v")
    assert decodes(**half_of_variants)
    for piece in Path("work").rglob("*.calls"):
        piece.write_bytes(piece.read_bytes()[:-1])
    assert decodes()
    bigfam.open_genotypes("c.vcf", work_dir="work")
    assert not decodes(chr=2, maf=0, max_variants=20, **few_samples)


@pytest.mark.parametrize("name", ["c.bcf", "c.pgen"])
def test_an_import_resumes_at_its_unfinished_parts(name, here, small_parts, decoded_parts, monkeypatch):
    WRITERS[name](name, GENOTYPES)
    ok("convert", name, "--out", "whole.zarr")
    n_parts, write = len(decoded_parts), importing.write_piece

    def failing(*arguments):
        if len(decoded_parts) >= n_parts + 3:
            raise bigfam.BigfamError("stopped")
        return write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(importing, "write_piece", failing)
        refused("convert", name, "--out", "c.zarr", "--threads", 1)
    ok("convert", name, "--out", "c.zarr")
    assert n_parts > 3 and len(decoded_parts) == 2 * n_parts
    np.testing.assert_array_equal(copies(bigfam.open_genotypes("c.zarr")), GENOTYPES)


def test_projection_packs_only_the_models_variants(here):
    fit = bigfam.pca(write_bed("c.bed", GENOTYPES, **LABELS), **FIT_OPTIONS, extract=write_list("some", ROWS[::4], "v"))
    projected = bigfam.project(fit, write_pgen("c.pgen", GENOTYPES, **LABELS), work_dir="work")
    np.testing.assert_array_equal(projected["sample_score"], bigfam.project(fit, "c.bed")["sample_score"])
    assert packed_bytes() == fit.attrs["n_variants"] * 23


def test_convert_applies_only_the_filters_that_are_given(here):
    messages = ok(
        "convert", write_vcf("c.vcf", GENOTYPES, **LABELS), "--out", "c.zarr", "--maf", 0.05, "--mind", 0.2
    ).out
    g = np.delete(GENOTYPES, 11, axis=1)
    common = abs(np.nanmean(g, axis=1) / 2 - 0.5) <= 0.45 + 1e-9
    np.testing.assert_array_equal(copies(bigfam.open_genotypes("c.zarr")), g[common])
    assert "too rare" in messages
    assert "no variant is left (1,500 outside --chr)" in refused("convert", "c.vcf", "--out", "x.zarr", "--chr", 9)
    assert "ends before it starts" in refused("convert", "c.vcf", "--out", "x.zarr", "--chr", "9-2")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bcftools"), reason="bcftools writes the indexes")
@pytest.mark.parametrize(("name", "kind"), [("c.vcf.gz", "--tbi"), ("c.vcf.gz", "--csi"), ("c.bcf", "--csi")])
def test_an_index_reduces_the_reading_and_a_stale_one_is_ignored(name, kind, here, small_parts, monkeypatch):
    g, offsets_read, read = random_calls(0, N_VARIANTS, 800), set(), bgzf.BlockReader.read
    subprocess.run(["bcftools", "index", kind, write_htslib(name, g, **LABELS)], check=True)
    monkeypatch.setattr(
        bgzf.BlockReader, "read", lambda *arguments: (offsets_read.add(block[0]) or block for block in read(*arguments))
    )

    def blocks_read(rows, **filters):
        offsets_read.clear()
        np.testing.assert_array_equal(copies(bigfam.convert(name, "c.zarr", **filters)), g[rows])
        return len(offsets_read)

    all_blocks, regions = blocks_read(ROWS), "chr1:10000-20000,2:7000000-7500000,X:15000000"
    assert blocks_read(np.r_[0:2, 699:750, 1499], regions=regions) < all_blocks / 3
    assert blocks_read(np.r_[500:1000], chr="2") < all_blocks / 2
    os.utime(f"{name}.{kind[2:]}", (0, 0))
    assert blocks_read(np.r_[500:1000], chr="2") == all_blocks
    Path(f"{name}.{kind[2:]}").write_bytes(b"not an index")
    assert blocks_read(np.r_[500:1000], chr="2") == all_blocks


def test_the_bgi_index_of_another_file_is_ignored(here):
    WRITERS["indexed.bgen"]("other.bgen", GENOTYPES[:700])
    shutil.copy("other.bgen.bgi", f"{WRITERS['c.bgen']('c.bgen', GENOTYPES)}.bgi")
    np.testing.assert_array_equal(copies(bigfam.open_genotypes("c.bgen")), GENOTYPES)


def test_importing_refuses_too_little_memory(here, monkeypatch):
    assert "Packing needs" in refused("convert", write_vcf("c.vcf", GENOTYPES), "--out", "c.zarr", "--memory", "100MB")
    monkeypatch.setattr("bigfam.engine.execution.plan.DENSE_VARIANTS", 1000)
    monkeypatch.setattr("bigfam.engine.execution.plan._LABEL_BYTES_PER_VARIANT", 10**7)
    for name in ("c.vcf", write_bed("c.bed", GENOTYPES)):
        assert "pass the filters, too many for 9GB" in refused("kinship", name, "--out", "k", "--memory", "9GB")


@pytest.mark.parametrize("links", [True, False])
def test_packed_parts_of_equal_size_are_hard_linked_into_a_store_where_possible(links, here, monkeypatch):
    monkeypatch.setattr("bigfam.io.genotypes.decoding.inputs._PART_VARIANTS", 600)
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", mock.Mock(side_effect=OSError))
    np.testing.assert_array_equal(
        copies(bigfam.convert(write_pgen("c.pgen", GENOTYPES), "c.zarr", work_dir="work")), GENOTYPES
    )
    assert [path.stat().st_nlink for path in sorted(Path("c.zarr").glob("call_packed/?.0"))] == [1 + links] * 2 + [1]
    shutil.rmtree("work")
    assert (
        zarr.open_array("c.zarr/call_packed", mode="r")[:].tobytes() == write_bed("c.bed", GENOTYPES).read_bytes()[3:]
    )


def test_long_rows_are_divided_alike_among_the_files_of_a_packed_copy_and_of_a_store(here, monkeypatch):
    """A row of 23 bytes goes into three files of 8 bytes a row."""
    monkeypatch.setattr("bigfam.io.genotypes.decoding.inputs._PART_VARIANTS", 600)
    monkeypatch.setattr("bigfam.io.byte_matrix._MAX_FILE_WIDTH", 10)
    np.testing.assert_array_equal(
        copies(bigfam.convert(write_pgen("c.pgen", GENOTYPES), "c.zarr", work_dir="work")), GENOTYPES
    )
    assert [path.stat().st_nlink for path in sorted(Path("c.zarr").glob("call_packed/?.?"))] == [2] * 6 + [1] * 3
    stored_bytes = zarr.open_array("c.zarr/call_packed", mode="r")[:].tobytes()
    assert stored_bytes == write_bed("c.bed", GENOTYPES).read_bytes()[3:]
    monkeypatch.setattr(importing, "write_piece", None)  # the packed copy must be reused
    Path("keep.txt").write_text("\n".join(bigfam.open_genotypes("c.zarr")["sample_id"].values[37:70]))
    subset = bigfam.convert("c.pgen", "d.zarr", work_dir="work", keep="keep.txt")
    np.testing.assert_array_equal(copies(subset), GENOTYPES[:, 37:70])
