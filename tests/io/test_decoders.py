"""bigfam's own decoders give the same calls as each format's library, and damaged files never crash them.

A *plain* record is a simple one, which a compiled kernel decodes. Any other record goes to the format's library.
"""

import contextlib
import gzip
from pathlib import Path
from unittest import mock

import bgen
import numpy as np
import pgenlib
import pytest
from helpers import copies, random_calls, refused, write_vcf
from hypothesis import given, settings
from hypothesis import strategies as st
from writers import WRITERS, calls_of_every_pgen_form, recode, write_pgen

import bigfam
from bigfam.engine.session import open_session
from bigfam.io.genotypes.decoding import calling
from bigfam.io.genotypes.formats import bcf, bgen_records, pgen, vcf_text
from bigfam.io.genotypes.formats.pgen_index import HardCallReader, PgenIndex
from bigfam.kernels import layout, packing
from bigfam.kernels.select import Selector
from bigfam.options import Resources
from bigfam.utils.progress import Monitor

# GT values that the kernels decode; and unusual ones, most of which send their record to htslib.
PLAIN_GENOTYPES = ["0/0", "0/1", "1|0", "1/1", "./.", ".|.", "2/0", "2|2"]
UNUSUAL_GENOTYPES = [".", "0", "1", "./1", "0|.", "0/1/1", "10/0", "./././."]
# The contigs are out of order, and each description contains "ID=", to catch a careless parser.
HEADER = "##fileformat=VCFv4.3\n##contig=<ID=2>\n##contig=<ID=1>\n" + "".join(
    f'##FORMAT=<ID={key},Number=1,Type={kind},Description="a, ID=b">\n'
    for key, kind in (("XY", "Integer"), ("DP", "Integer"), ("GT", "String"), ("DS", "Float"))
)


def read_with_notes(path, threshold=0.1):
    """Return a file as a Dataset, and the counts of the calls that each calling rule changed."""
    with open_session(Resources(hard_call_threshold=threshold), Monitor()) as session:
        notes = session.reader.read_all(path).notes
    return bigfam.open_genotypes(path, hard_call_threshold=threshold).compute(), notes


def decode_no_record(self, data, batch, notes):
    """Replace `read_plain`, so that every record goes to htslib."""
    n_records = len(batch.rows)
    return np.zeros((n_records, self.n_samples), dtype=np.int8), np.zeros(n_records, dtype=bool)


@given(st.integers(0, 999), st.sampled_from([1, 3, 63, 64, 65, 700, 5000]), st.floats(0.01, 1))
def test_the_kernels_that_pack_select_and_count_match_numpy(seed, n_samples, kept_fraction):
    rng = np.random.default_rng(seed)
    calls = rng.integers(-1, 3, (5, n_samples)).astype(np.int8)
    np.testing.assert_array_equal(packed := packing.pack_rows(calls), layout.pack(calls))
    kept_samples = np.union1d(np.flatnonzero(rng.random(n_samples) < kept_fraction), [n_samples // 2])
    for samples in (kept_samples, rng.permutation(kept_samples), np.arange(n_samples // 3, n_samples)):
        np.testing.assert_array_equal(Selector(samples).select(packed), layout.pack(calls[:, samples]))
    alleles = rng.integers(0, 3, (5, n_samples, 2)).astype(np.int8)
    # Row 3 gets a half-missing call and row 4 a haploid one, which the kernel must report as not plain.
    alleles[calls < 0], alleles[3, -1], alleles[4, 0] = -1, [0, -1], [1, -2]
    kernel_calls, is_plain = packing.count_alleles(alleles)
    assert is_plain.tolist() == [True] * 3 + [False] * 2
    np.testing.assert_array_equal(kernel_calls[:3], calling.calls_from_alleles(alleles[:3], mock.MagicMock()))


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 9999), st.sampled_from([1, 2, 7, 70]))
def test_vcf_and_bcf_are_read_as_htslib_reads_them(tmp_path_factory, seed, n_samples):
    rng, folder, lines, labels = np.random.default_rng(seed), tmp_path_factory.mktemp("vcf"), [], []
    for variant in range(30):
        keys = rng.choice(["GT", "GT:XY", "GT:XY:DS", "DS", "GT:DP", "GT:DP:XY"])
        cells = rng.choice(PLAIN_GENOTYPES, n_samples).astype(object)
        if rng.random() < 0.4:
            cells[rng.integers(n_samples)] = rng.choice(UNUSUAL_GENOTYPES)
        if keys != "GT":
            cells = (
                rng.choice(["0", "0.5", "1.95", "."], n_samples)
                if keys == "DS"
                else cells + rng.choice(["", ":7", ":.", ":0", ":300"], n_samples)
            )
        labels.append(
            [
                rng.choice([".", "rs1;a", "x" * 200]),
                "A" * rng.integers(1, 20),
                ",".join("C" * length for length in range(1, 12)),
            ]
        )
        lines.append([rng.choice(["1", "2"]), str(variant), *labels[-1], ".", "PASS", ".", keys, *cells])
    column_names = [
        "#CHROM",
        "POS",
        "ID",
        "REF",
        "ALT",
        "QUAL",
        "FILTER",
        "INFO",
        "FORMAT",
        *map(str, range(n_samples)),
    ]
    (folder / "c.vcf").write_text(HEADER + "".join("\t".join(line) + "\n" for line in [column_names, *lines]))
    with mock.patch.object(vcf_text.TextDecoder, "read_plain", decode_no_record):
        expected, notes = read_with_notes(folder / "c.vcf")
    assert np.column_stack([expected["variant_id"], expected["variant_allele"]]).tolist() == labels
    for path in (folder / "c.vcf", recode(folder / "c.vcf", folder / "c.bcf")):
        ds, actual_notes = read_with_notes(path)
        assert ds.identical(expected) and actual_notes == notes


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 9999), st.sampled_from([None, "zlib", "zstd"]), st.sampled_from([0, 0.1, 0.37, 0.5]))
def test_bgen_is_read_as_its_library_reads_it(tmp_path_factory, seed, compression, threshold):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("bgen") / "c.bgen"
    n_samples = int(rng.choice([1, 5, 130]))
    with bgen.BgenWriter(path, n_samples, list(map(str, range(n_samples))), compression=compression) as writer:
        for variant in range(20):
            phased, bits = bool(rng.integers(2)), int(rng.choice([8, 8, 16, 16, 3, 12]))
            probabilities = (
                rng.dirichlet([0.1] * 2, (n_samples, 2)).reshape(n_samples, 4)
                if phased
                else rng.dirichlet([0.1] * 3, n_samples)
            )
            ploidy = np.where(rng.random(n_samples) < rng.choice([0, 0, 0.5, 1]), 1, 2).astype(np.uint8)
            probabilities[ploidy == 1, :2] = rng.dirichlet([0.1] * 2, n_samples)[ploidy == 1]
            probabilities[ploidy == 1, 2:] = np.nan
            probabilities[rng.random(n_samples) < 0.1] = np.nan
            probabilities = probabilities[:, :2] if ploidy.max() == 1 else probabilities
            encoding = {"ploidy": ploidy, "phased": phased, "bit_depth": bits}
            writer.add_variant(f"v{variant}", "", "1", variant + 1, ["A", "C"], probabilities, **encoding)
    # Without a decompressed block, every record goes to the bgen package.
    with mock.patch.object(bgen_records.BgenDecoder, "_decompressed_block", lambda *_: None):
        expected, notes = read_with_notes(path, threshold)
    ds, actual_notes = read_with_notes(path, threshold)
    assert ds.identical(expected) and actual_notes == notes
    assert expected["variant_id"].values[3] == "v3"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["c.vcf.gz", "c.bcf", "c.bgen"])
def test_plain_records_never_reach_the_library(name, here, small_parts, monkeypatch):
    calls = random_calls(0, 60, 40_000 if "bgen" not in name else 50)  # a record is longer than a BGZF block
    WRITERS[name](name, calls)
    monkeypatch.setattr("bigfam.io.genotypes.formats.htslib.read_records", None)
    monkeypatch.setattr(bgen_records.BgenDecoder, "decode_with_library", None)
    np.testing.assert_array_equal(copies(bigfam.open_genotypes(name)), calls)


def test_a_wrong_result_of_the_search_for_a_bcf_record_is_caught(here, small_parts, monkeypatch):
    WRITERS["c.bcf"]("c.bcf", random_calls(0, 2000, 50))
    # Make each search skip one record.
    search = bcf.BcfDecoder._find_first_record
    monkeypatch.setattr(
        bcf.BcfDecoder,
        "_find_first_record",
        lambda self, window: (start := search(self, window)) + self._record_size(window.data, start),
    )
    assert "do not follow each other" in refused("convert", "c.bcf", "--out", "c.zarr")


def test_bcfs_missing_integer_as_a_second_allele_is_not_a_haploid_call(here):
    data = gzip.decompress(recode(write_vcf("c.vcf", np.array([[2.0, 2, 0]])), "c.bcf").read_bytes())
    assert data.endswith(b"\4\4\4\4\2\2")  # each allele is 2 × (its number + 1)
    Path("c.bcf").write_bytes(data[:-3] + b"\x80\2\2")
    np.testing.assert_array_equal(copies(bigfam.open_genotypes("c.bcf")), [[2, np.nan, 0]])


def test_blank_lines_in_a_vcf_are_skipped_and_malformed_lines_are_refused(here):
    calls = random_calls(0, 1500, 30)
    text = write_vcf("c.vcf", calls).read_text()
    Path("blank.vcf.gz").write_bytes(
        gzip.compress(text.replace("\n1\t14000000", "\n\n1\t14000000").encode() + b"\n \n")
    )
    np.testing.assert_array_equal(copies(bigfam.open_genotypes("blank.vcf.gz")), calls)
    for content, cause in (
        (text + text, "joined by cat"),
        (text + "1\t5\t.\tA\tC\t.\t.\t.\n", "lacks columns"),
        (text[:-9] + "\n", "28 of 30"),
    ):
        Path("c.vcf").write_text(content)
        assert cause in refused("convert", "c.vcf", "--out", "c.zarr")


@pytest.mark.parametrize("n_samples", [255, 256, 257, 5002, 65_535, 65_536])
def test_the_pgen_kernel_decodes_every_form_of_record(n_samples, here):
    """The bytes of a sample's index in a record change at 256 and 65,536 samples."""
    calls = calls_of_every_pgen_form(n_samples)
    path = write_pgen("c.pgen", calls)
    index = PgenIndex(path, len(calls), path.read_bytes()[11])
    assert set(index.read_group(0)[:, 0]) == {0, 1, 2, 3, 4, 6, 7}
    for rows in np.arange(len(calls)), np.arange(2, len(calls), 3), np.array([37, 37, 38]):  # some lack their bases
        with open(path, "rb") as file:
            packed = HardCallReader(index, rows, n_samples).read(file.fileno(), rows)
        np.testing.assert_array_equal(packed, layout.pack(np.nan_to_num(calls[rows], nan=-1).astype(int)))


def test_the_pgen_kernel_reads_phased_records_in_two_groups_of_the_index(here):
    alleles = np.random.default_rng(0).integers(2, size=(2**16 + 50, 5, 2), dtype=np.int32)
    write_pgen("c.pgen", alleles.sum(axis=2))
    with pgenlib.PgenWriter(b"c.pgen", 5, len(alleles), nonref_flags=False, hardcall_phase_present=True) as writer:
        writer.append_alleles_batch(alleles.reshape(-1, 10), all_phased=True)
    with mock.patch.object(pgen._PgenDecoder, "_decode_with_pgenlib", side_effect=AssertionError):
        np.testing.assert_array_equal(copies(bigfam.open_genotypes("c.pgen")), alleles.sum(axis=2))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["c.vcf", "c.vcf.gz", "c.bcf", "c.bgen", "c.pgen"])
def test_a_file_with_a_changed_byte_gives_an_error_or_valid_calls(name, here):
    rng, calls_are_valid = np.random.default_rng(0), []
    intact_bytes = WRITERS[name](name, random_calls(0, 20, 9)).read_bytes()
    for _ in range(40):
        data = bytearray(intact_bytes)
        data[rng.integers(len(data))] = rng.choice([0, 9, 10, 255, rng.integers(256)])
        Path(name).write_bytes(data)
        with contextlib.suppress(bigfam.BigfamError):
            calls_are_valid.append(np.isin(np.nan_to_num(copies(bigfam.open_genotypes(name))), [0, 1, 2]).all())
    assert all(calls_are_valid) and len(calls_are_valid) < 40
