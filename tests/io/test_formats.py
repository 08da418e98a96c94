"""Every input format gives the calls that an independent reader or writer of that format says it has."""

import functools
import gzip
import shutil
import sys

import bgen
import numpy as np
import pgenlib
import pytest
import zarr
from helpers import (
    SHARED,
    copies,
    dataset,
    describe,
    ok,
    random_calls,
    read_bed,
    refused,
    shared,
    write_bed,
    write_vcf,
    written_scores,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from writers import write_bgen, write_htslib, write_pgen

import bigfam

CALLS = random_calls(0, 700, 61, populations=3, spread=0.2)
HAS_ZARR_3 = int(zarr.__version__.split(".")[0]) >= 3


def write_bio2zarr(path):
    """Write CALLS as VCF Zarr with bio2zarr, in chunks of 7 samples, which do not fill whole packed bytes."""
    import bio2zarr.vcf

    bio2zarr.vcf.convert(
        [write_vcf(path.with_name("plain.vcf"), CALLS)],
        path,
        variants_chunk_size=130,
        samples_chunk_size=7,
        worker_processes=0,
    )
    return path


def write_zarr_3(path):
    """Write CALLS as an sgkit Dataset in Zarr format 3."""
    if not HAS_ZARR_3:
        pytest.skip("zarr-python 2 cannot write format 3")
    ds = dataset(CALLS).chunk({"variants": 99})
    ds["variant_allele"] = ds["variant_allele"].astype(str)
    ds.to_zarr(path, zarr_format=3, consolidated=False)
    return path


def write_store(path):
    """Write CALLS as one of bigfam's own stores."""
    bigfam.convert(dataset(CALLS), path)
    return path


# For each file name, a function that writes CALLS in that format.
WRITERS = {
    "c.vcf": lambda path: write_vcf(path, CALLS),
    "c.vcf.gz": lambda path: write_htslib(path, CALLS),
    "c.bcf": lambda path: write_htslib(path, CALLS),
    "c.pgen": lambda path: write_pgen(path, CALLS),
    "c.bgen": lambda path: write_bgen(path, CALLS),
    "c.vcz": write_bio2zarr,
    "three.zarr": write_zarr_3,
    "c.zarr": write_store,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_calls_and_scores_as_a_bed_file(name, here):
    path = WRITERS[name](here / name)
    ds = bigfam.open_genotypes(path)
    np.testing.assert_array_equal(copies(ds), CALLS)
    assert ds["variant_allele"].values[5].tolist() == ["A", "C"]
    assert ds["variant_position"].values[5] == 60_000
    assert ds["variant_id"].values[5] == "v5"
    assert ds["sample_id"].values[7] == "s7"
    ok("pca", write_bed("b.bed", CALLS).with_suffix(""), "--out", "bed", "--no-report")
    ok("pca", path, "--out", "other", "--no-report")
    np.testing.assert_array_equal(written_scores("other"), written_scores("bed"))
    assert not (here / "other.work").exists()


@pytest.mark.parametrize("name", ["c.vcf", "c.vcf.gz", "c.bcf", "c.pgen", "c.bgen"])
def test_a_truncated_file_is_refused(name, here):
    path = WRITERS[name](here / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert name in refused("convert", name, "--out", "c.zarr")
    assert not list(here.glob("*c.zarr*"))


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 99), st.integers(1, 40), st.integers(1, 13), st.data())
def test_any_slice_of_a_bed_file_or_a_store_has_the_right_calls(tmp_path_factory, seed, n_variants, n_samples, data):
    calls, folder = random_calls(seed, n_variants, n_samples, missing=0.3), tmp_path_factory.mktemp("bed")
    rows, samples = data.draw(st.slices(n_variants)), data.draw(st.slices(n_samples))
    for ds in (
        bigfam.open_genotypes(write_bed(folder / "c.bed", calls)),
        bigfam.convert(folder / "c.bed", folder / "c.zarr"),
    ):
        np.testing.assert_array_equal(copies(ds.isel(variants=rows, samples=samples)), calls[rows, samples])


@pytest.mark.slow
def test_a_store_with_several_chunks_along_both_axes_equals_its_bed_file(tmp_path):
    bigfam.simulate(70_001, 600, model="fast", missing=0.01, out=tmp_path / "c.bed")
    ds = bigfam.convert(tmp_path / "c.bed", tmp_path / "c.zarr")
    packed_array = zarr.open_group(tmp_path / "c.zarr", mode="r")["call_packed"]
    assert packed_array.nchunks == 4
    assert packed_array[:].tobytes() == (tmp_path / "c.bed").read_bytes()[3:]
    selection = {"variants": slice(505, 520), "samples": slice(34_990, 35_020)}
    np.testing.assert_array_equal(
        copies(ds.isel(selection)), read_bed(tmp_path / "c.bed")[selection["variants"], selection["samples"]]
    )


def test_stores_open_by_url(tmp_path):
    import fsspec

    write_store(tmp_path / "c.zarr")
    fsspec.filesystem("memory").put(str(tmp_path / "c.zarr"), "/stores/c.zarr", recursive=True)
    for url in ("memory://stores/c.zarr", f"file://{tmp_path}/c.zarr"):
        np.testing.assert_array_equal(copies(bigfam.open_genotypes(url)), CALLS)


def test_files_for_different_chromosomes_are_joined_by_sample_id(here):
    order, properties = np.random.default_rng(0).permutation(61), describe(CALLS)
    write_bed("one.bed", CALLS[:300])
    second_file_labels = {"iid": np.array(properties["iid"])[order], "chromosome": ["chr2"] * 400}
    write_vcf("two.vcf", CALLS[300:, order], **second_file_labels)
    np.testing.assert_array_equal(copies(bigfam.open_genotypes(["one.bed", "two.vcf"])), CALLS)
    joined_scores = bigfam.pca(["one", "two.vcf"], n_components=2, prune=False)["sample_score"]
    np.testing.assert_allclose(
        joined_scores, bigfam.pca(dataset(CALLS), n_components=2, prune=False)["sample_score"], atol=1e-9
    )
    write_vcf("short.vcf", CALLS[300:, :60], chromosome=["2"] * 400)
    assert "short.vcf lacks sample 'f60 s60'" in refused("pca", "one.bed", "short.vcf", "--out", "x")
    assert "given twice" in refused("pca", "one.bed", "one", "--out", "x")


def test_unusual_calls_follow_the_documented_rules_and_are_counted(here):
    header = "##fileformat=VCFv4.3\n" + "".join(
        f'##FORMAT=<ID={key},Number={count},Type={kind},Description="">\n'
        for key, count, kind in (("GT", 1, "String"), ("DS", "A", "Float"), ("GP", "G", "Float"))
    )
    rows = [
        "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c d",
        "1 1 . A C . . . GT 0|1 1|0 ./1 0/.",
        "1 2 . A C . . . GT 0 1 . 0/1/1",
        "1 3 . A C,G . . . GT 0/2 1/2 2|2 0/0",
        "1 4 . A C . . . DS 0.1 0.89 1.95 .",
        "1 5 . A C . . . GP 1,0,0 0.2,0.6,0.2 0,0.5,0.5 .",
    ]
    (here / "odd.vcf").write_text(header + "\n".join(rows).replace(" ", "\t") + "\n")
    expected = [[1, 1, None, None], [0, 2, None, None], [1, 2, 2, 0], [0, None, 2, None], [0, 1, None, None]]
    output = ok("convert", "odd.vcf", "--out", "odd.zarr").out
    np.testing.assert_array_equal(copies(bigfam.open_genotypes("odd.zarr")), np.array(expected, dtype=float))
    for note in (
        "2 half-missing",
        "2 haploid",
        "1 calls of more than two",
        "1 multi-allelic",
        "2 dosages too uncertain",
    ):
        assert note in output


def test_dosages_give_the_same_calls_in_pgen_bgen_and_a_dataset(here):
    dosage = np.array([[0.05, 0.5, 1.08, 1.8], [2, 1.95, np.nan, 0.15]])
    ds = dataset(dosage * 0).drop_vars("call_genotype").assign(call_dosage=(("variants", "samples"), dosage))
    for source in (write_pgen(here / "d.pgen", dosage), write_bgen(here / "d.bgen", dosage), ds):
        np.testing.assert_array_equal(
            copies(bigfam.open_genotypes(source)), [[0, np.nan, 1, np.nan], [2, 2, np.nan, np.nan]]
        )
        np.testing.assert_array_equal(copies(bigfam.open_genotypes(source, hard_call_threshold=0.25))[:, 3], [2, 0])


def test_the_error_for_a_missing_optional_package_gives_its_install_command(here, monkeypatch):
    write_pgen(here / "c.pgen", CALLS)
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    assert "pip install pgenlib" in refused("pca", "c.pgen", "--out", "x")


@functools.lru_cache(1000)
def _reference_call(keys, cell):
    """Return the call for one sample's column of a VCF line whose FORMAT is `keys`, or NaN."""
    values = dict(zip(keys.split(":"), cell.split(":"), strict=False))
    alleles = values.get("GT", ".").replace("|", "/").strip("/").split("/")
    is_called = "." not in alleles and len(alleles) < 3 and values.get("DP") != "0"
    return sum(allele != "0" for allele in alleles) * 2 / len(alleles) if is_called else np.nan


def _reference_vcf_calls(path):
    """Return a VCF's calls by applying the documented rules to its text; None if it has no genotypes."""
    text = gzip.open(path, "rt").read() if path.suffix == ".gz" else path.read_text()  # noqa: SIM115
    rows = []
    for fields in (line.split("\t") for line in text.splitlines() if line and not line.startswith("#")):
        if len(fields) < 10:
            continue
        row = [_reference_call(fields[8], cell) for cell in fields[9:]]
        rows.append(row if {"GT", "DS", "GP"} & set(fields[8].split(":")) else [None] * len(row))
    return np.array(rows, dtype=float) if any(cell is not None for row in rows for cell in row) else None


def _reference_pgen_calls(path):
    """Return a pgen file's calls from pgenlib's alleles."""
    pvar_path = next(path.parent.glob(path.stem + ".pvar*"))
    with pgenlib.PvarReader(bytes(pvar_path)) as pvar, pgenlib.PgenReader(bytes(path), pvar=pvar) as reader:
        alleles = np.empty((reader.get_variant_ct(), 2 * reader.get_raw_sample_ct()), dtype=np.int32)
        reader.read_alleles_range(0, len(alleles), alleles)
    return np.where(alleles[:, ::2] < 0, np.nan, (alleles.reshape(len(alleles), -1, 2) > 0).sum(axis=2))


def _reference_bgen_calls(path):
    """Return a BGEN file's calls from the same data in another format, or else from the bgen package's dosages."""
    if path.name == "complex.bgen":
        return _reference_vcf_calls(path.with_suffix(".vcf"))
    if path.name == "haplotypes.bgen":
        return np.loadtxt(path.with_suffix(".haps"), usecols=range(6, 14)).reshape(4, 4, 2).sum(axis=2)
    with bgen.BgenReader(path) as reader:
        dosage = np.array([variant.alt_dosage for variant in reader])
    return np.where(abs(dosage - dosage.round()) <= 0.1 + 1e-6, dosage.round(), np.nan)


# Example files that other projects publish, if the public data are beside the checkout.
PUBLIC_FILES = sorted(
    path.relative_to(SHARED)
    for path in SHARED.glob("formats/*/*")
    if path.name.endswith((".bed", ".pgen", ".bgen", ".vcf", ".vcf.gz", ".bcf"))
)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC_FILES or ["formats"], ids=str)
def test_public_example_files_match_an_independent_reader(name, tmp_path):
    path = shared(name)
    read = {".bed": read_bed, ".pgen": _reference_pgen_calls, ".bgen": _reference_bgen_calls}.get(
        path.suffix, _reference_vcf_calls
    )
    expected = read(path.with_suffix(".vcf.gz") if path.suffix == ".bcf" else path)
    if path.name == "example_3chr_zstd.bgen":
        with pytest.raises(bigfam.BigfamError, match="holds no sample IDs"):
            bigfam.open_genotypes(path)
        shutil.copy(path.with_name("example_3chr.sample"), tmp_path / "c.sample")
        path = shutil.copy(path, tmp_path / "c.bgen")
    if expected is None:
        with pytest.raises(bigfam.BigfamError, match=r"has no (samples|variants|genotypes)"):
            bigfam.open_genotypes(path)
    else:
        np.testing.assert_array_equal(copies(bigfam.open_genotypes(path)), expected)


def test_a_public_cohort_has_the_same_calls_in_bed_pgen_and_bgen():
    paths = (shared(f"formats/regenie/example.{extension}") for extension in ("bed", "pgen", "bgen"))
    bed, pgen, bgen_ds = map(bigfam.open_genotypes, paths)
    np.testing.assert_array_equal(copies(pgen), copies(bed))
    is_swapped = bgen_ds["variant_allele"].values[:, :1] != bed["variant_allele"].values[:, :1]
    np.testing.assert_array_equal(np.where(is_swapped, 2 - copies(bgen_ds), copies(bgen_ds)), copies(bed))


def test_a_store_that_lost_a_chunk_is_refused(here):
    for lost_path in ("call_packed/0.0", "sample_id/0", "variant_position"):
        store = write_store(here / "c.zarr")
        (shutil.rmtree if (store / lost_path).is_dir() else type(store).unlink)(store / lost_path)
        assert "c.zarr" in refused("pca", store, "--out", "x")
