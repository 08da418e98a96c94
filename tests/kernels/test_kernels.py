"""Test the kernels against dense NumPy arithmetic, and their versions for different processors against each other.

`g` is a (variants, samples) array of alternate-allele counts with NaN for missing calls, and `x` is its standardised
form. Most kernels are reached through `PackedMatrix`, as they are in a run.
"""

import os
import re
import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import random_calls
from hypothesis import given
from hypothesis import strategies as st
from in_memory import InMemory

from bigfam.engine.matrix.calls import Calls
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.kernels import instructions, layout, target
from bigfam.kernels.counts import count_codes, count_missing

# (random seed, variants, samples). The sizes straddle a block of 512 variants and the padding to 256 samples.
shapes = st.tuples(st.integers(0, 999), st.integers(1, 1100), st.sampled_from([1, 3, 17, 255, 256, 257, 2100]))


def packed_and_dense(g):
    """Standardise `g` by random means and weights, and return it as a `PackedMatrix` and as an array."""
    rng = np.random.default_rng(0)
    mean, weight = rng.uniform(0, 2, len(g)), rng.uniform(-3, 3, len(g))
    calls = Calls.of(InMemory(g), np.arange(len(g)), np.arange(g.shape[1]))
    return PackedMatrix(calls, mean, weight), np.nan_to_num((g - mean[:, None]) * weight[:, None])


@given(shapes, st.floats(0.02, 1))
def test_any_subset_of_samples_is_read_and_counted(shape, share):
    g = random_calls(*shape, missing=0.2)
    samples = np.union1d(np.flatnonzero(np.random.default_rng(shape[0]).random(shape[2]) < share), [shape[2] // 2])
    n_missing = np.zeros(len(samples), dtype=np.int64)
    for variants, block in Calls.of(InMemory(g), np.arange(len(g)), samples).blocks():
        expected_copies = np.nan_to_num(g[variants][:, samples], nan=-1)
        np.testing.assert_array_equal(layout.unpack(block[: len(expected_copies)], len(samples)), expected_copies)
        expected = np.column_stack([(expected_copies == copies).sum(axis=1) for copies in (2, -1, 1, 0)])
        np.testing.assert_array_equal(count_codes(block, len(expected_copies), len(samples)), expected)
        count_missing(block, n_missing)
    np.testing.assert_array_equal(n_missing, np.isnan(g[:, samples]).sum(axis=0))


def test_missing_calls_are_counted_beyond_the_range_of_a_byte():
    n_missing = np.zeros(256, dtype=np.int64)
    count_missing(layout.pack(np.full((layout.BLOCK, 256), -1)), n_missing)
    assert (n_missing == layout.BLOCK).all()


@given(shapes, st.integers(1, 35), st.sampled_from([0, 0.01, 0.6]))
def test_integer_products_match_floating_point_products(shape, width, missing):
    matrix, x = packed_and_dense(random_calls(*shape, missing=missing))
    columns = np.random.default_rng(1).normal(size=(shape[2], width)) * 10.0 ** np.arange(-width, 0)
    gram_product, product = matrix.gram_times(matrix.prepare(columns), return_xv=True)
    for actual, expected in ((product, x @ columns), (gram_product, x.T @ x @ columns)):
        assert (
            np.linalg.norm(actual - expected, axis=0)
            <= 2e-3 * np.linalg.norm(expected, axis=0) + 1e-12 * abs(columns).max(axis=0)
        ).all()


@given(shapes.filter(lambda shape: shape[2] < 2000))
def test_gram_matrices_and_sample_moments_match_floating_point_values(shape):
    matrix, x = packed_and_dense(random_calls(*shape, missing=0.1))
    gram, half = x.T @ x, slice(shape[2] // 2, None)
    tolerance = 3e-4 * np.sqrt(np.outer(gram.diagonal(), gram.diagonal())) + 1e-20
    assert (abs(matrix.cross(None) - gram) <= tolerance).all()
    assert (abs(matrix.samples(half).cross(matrix) - gram[half]) <= tolerance[half]).all()
    np.testing.assert_allclose(matrix.moments(), [x.sum(axis=0), gram.diagonal()], rtol=1e-5, atol=1e-3)
    members = np.random.default_rng(2).integers(0, shape[2], (4, 3))
    expected = gram[members[:, :, None], members[:, None, :]]
    np.testing.assert_allclose(np.tril(matrix.group_grams([members])[0]), np.tril(expected), rtol=1e-5, atol=1e-2)


def test_extreme_values_do_not_overflow():
    """Homozygous reference calls and constant columns give the largest values that the integer sums must hold."""
    matrix = PackedMatrix(
        Calls.of(InMemory(np.zeros((512, 4100))), np.arange(512), np.arange(4100)), np.ones(512), np.ones(512)
    )
    gram_product, product = matrix.gram_times(matrix.prepare(np.ones((4100, 1)) * [1, -1]), return_xv=True)
    np.testing.assert_allclose(product, np.tile([-4100, 4100], (512, 1)))
    np.testing.assert_allclose(gram_product, np.tile([4100 * 512, -4100 * 512], (4100, 1)))
    np.testing.assert_allclose(matrix.samples(slice(40)).cross(None), 512, rtol=1e-3)


# Sets of processor features, in LLVM's notation.
AVX2 = "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt"
AVX512 = AVX2 + ",+evex512" * ("evex512" in target.FEATURES) + ",+avx512f,+avx512vl"
# The features by which `instructions.py` chooses between versions of an operation.
RELEVANT_FEATURES = set(re.findall(r'"(\w+)" (?:not )?in FEATURES', Path(instructions.__file__).read_text()))
# For each version, the values of NUMBA_CPU_NAME and NUMBA_CPU_FEATURES that select it.
TARGETS = {
    "portable": ("generic", ""),
    "avx2": ("haswell", AVX2),
    "256-bit vnni": ("haswell", AVX512 + ",+avx512vnni"),
    "avx512 without vnni": ("skylake-avx512", AVX512 + ",+avx512bw,+avx512dq"),
}


@pytest.mark.slow
@pytest.mark.parametrize(("cpu", "flags"), TARGETS.values(), ids=TARGETS)
def test_every_instruction_set_gives_identical_results(tmp_path, cpu, flags):
    features = {flag[1:] for flag in flags.split(",") if flag}
    if not features <= target.FEATURES:
        pytest.skip("this processor lacks the instructions")
    if RELEVANT_FEATURES and features & RELEVANT_FEATURES == target.FEATURES & RELEVANT_FEATURES:
        pytest.skip("this processor uses the same instructions by default, so there is nothing to compare")
    script = Path(__file__).with_name("kernel_outputs.py")
    environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": flags}
    subprocess.run([sys.executable, script, tmp_path / "restricted.npz"], env=environment, check=True)
    native, restricted = runpy.run_path(script)["outputs"], dict(np.load(tmp_path / "restricted.npz"))
    assert str(restricted.pop("features")) == flags
    assert 0 < len(restricted["screen candidates"]) < 1000
    for name, values in restricted.items():
        np.testing.assert_array_equal(values, native[name], err_msg=name)


@pytest.mark.slow
def test_int8_products_are_within_three_percent_and_columns_with_an_outlier_keep_16_bits():
    g = random_calls(0, 700, 20_000, missing=0.02)
    mean = np.nanmean(g, axis=1)
    matrix, dense = replace(packed_and_dense(g)[0], mean=mean, weight=np.ones(700)), np.nan_to_num(g - mean[:, None])
    columns = np.random.default_rng(0).normal(size=(20_000, 32))
    columns[5, 20] = 300  # an outlier in the second operand, which holds columns 16 to 31
    operands = matrix.prepare(columns, int8=True)
    assert [operand.int8 for operand in operands] == [True, False]
    exact = dense.T @ (dense @ columns)
    actual = matrix.gram_times(operands, return_xv=False, int8=True)[0]
    assert (np.linalg.norm(actual - exact, axis=0) < 0.03 * np.linalg.norm(exact, axis=0)).all()
