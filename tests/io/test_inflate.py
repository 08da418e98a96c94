"""Both libraries that can decompress blocks give Python's own answer, and refuse the same damaged blocks."""

import gzip
import zlib

import numpy as np
import pytest
from helpers import copies, random_calls
from writers import WRITERS

import bigfam
from bigfam.io.genotypes.formats import inflate

CONTENT = np.random.default_rng(0).choice([b"0/0\t", b"0/1\t", b"1/1\t"], 5000).tobytes()


@pytest.fixture(params=["libdeflate", "ISA-L"], autouse=True)
def library(request, monkeypatch):
    if request.param == "ISA-L":
        monkeypatch.setattr(inflate, "deflate", None)


@pytest.mark.parametrize("compress", [gzip.compress, zlib.compress])
def test_a_block_is_decompressed_unless_it_is_damaged_or_too_large(compress):
    block, is_gzip = compress(CONTENT), compress is gzip.compress
    assert inflate.inflate(block, len(CONTENT), is_gzip) == CONTENT
    assert inflate.inflate(block, len(CONTENT) - 1, is_gzip) is None
    assert inflate.inflate(block[:-3], len(CONTENT), is_gzip) is None
    for position in (len(block) // 2, len(block) - (6 if is_gzip else 2)):  # in the data, and in the checksum
        damaged = bytearray(block)
        damaged[position] ^= 1
        assert inflate.inflate(bytes(damaged), len(CONTENT), is_gzip) is None


@pytest.mark.parametrize("name", ["c.vcf.gz", "c.bgen"])
def test_a_compressed_file_gives_the_calls_that_were_written(name, here):
    calls = random_calls(0, 300, 70)
    WRITERS[name](name, calls)
    np.testing.assert_array_equal(copies(bigfam.open_genotypes(name)), calls)
