"""Test `kernels/jit.py`: its cache of machine code, its known-answer check, and its fallback to Numba's public API."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import copies, ok, process, written_scores

import bigfam
from bigfam.kernels import jit
from bigfam.kernels.counts import _count_codes

# An empty cache folder, and Numba's compilation switched off as a user might have it. NUMBA_OPT=0 only shortens the
# tests: kernels that are not optimised compile in half the time, and give identical results.
EMPTY_CACHE_AND_JIT_DISABLED = {"BIGFAM_CACHE_DIR": "new_cache", "NUMBA_DISABLE_JIT": "1", "NUMBA_OPT": "0"}


def run_fresh_kernel():
    """Load a kernel anew, and count the genotype codes of three samples: missing, heterozygous and reference."""
    out = np.zeros((1, 4), dtype=np.int32)
    jit.Kernel(_count_codes.function)(np.array([[0b111001, 0]]), out)
    return out.tolist()


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """Point the loader at a cache folder that does not exist yet, and make it repeat its known-answer check."""
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(jit, "_NOTES", [])
    jit._loader_works.cache_clear()
    yield tmp_path / "cache"
    jit._loader_works.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize("cache", ["damaged", "unwritable"])
def test_a_kernel_is_compiled_again_if_the_cache_is_damaged_or_unwritable(empty_cache, cache):
    if cache == "unwritable":
        empty_cache.write_text("a file is in the way")
    else:
        run_fresh_kernel()
        (cache_file,) = empty_cache.iterdir()
        cache_file.write_bytes(cache_file.read_bytes()[:-200])
    assert run_fresh_kernel() == [[0, 1, 1, 1]]
    assert jit.notes() == []


def _wrong_answer(table, out, scale, shift):
    """Stand in for the known-answer function, as if it had been compiled wrongly."""
    return 7


@pytest.mark.parametrize("cause", ["wrong answer", "AttributeError"])
def test_a_failed_check_of_numba_uses_the_fallback_and_caches_nothing(empty_cache, monkeypatch, cause):
    if cause == "wrong answer":
        monkeypatch.setattr(jit, "_known_answer", _wrong_answer)
    else:
        monkeypatch.delattr("numba.core.codegen.CPUCodeLibrary.get_function")
    assert run_fresh_kernel() == [[0, 1, 1, 1]]
    assert cause in jit.notes()[0]
    assert not empty_cache.exists()


@pytest.mark.slow
def test_the_fallback_gives_the_same_scores_even_with_the_jit_disabled(cohort, here):
    """Importing `compiler.py` is made to fail, as it would if Numba removed one of the private names that it uses."""
    code = "import sys; sys.modules['bigfam.kernels.compiler'] = None; from bigfam.cli.main import main; main()"
    arguments = ["pca", str(cohort.bed), "-k", "3", "--no-report", "--out"]
    environment = os.environ | EMPTY_CACHE_AND_JIT_DISABLED
    subprocess.run([sys.executable, "-c", code, *arguments, "public"], env=environment, check=True, capture_output=True)
    ok(*arguments, "usual")
    np.testing.assert_array_equal(written_scores("public"), written_scores("usual"))
    assert "Numba's public dispatch" in Path("public.log").read_text()
    assert "dispatch" not in Path("usual.log").read_text()


@pytest.mark.slow
def test_the_loader_compiles_with_the_jit_disabled(cohort, here):
    Path("kept_samples").write_text("\n".join(cohort.truth["IID"][::3]))
    result = process(
        "convert",
        cohort.bed,
        "--keep",
        "kept_samples",
        "--out",
        "c.zarr",
        env=os.environ | EMPTY_CACHE_AND_JIT_DISABLED,
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert list(Path("new_cache").glob("*/bigfam.kernels.select.*"))
    np.testing.assert_array_equal(copies(bigfam.open_genotypes("c.zarr")), cohort.g[:, ::3])
