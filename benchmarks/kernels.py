"""Measure the speed of each kernel on one core, and print a table.

Each kernel is timed with all the instructions of this processor, and again with AVX2 (256-bit vectors) only. Where it
makes sense, it is compared with a baseline that decodes the calls to float32 and multiplies them by sgemm, the float32
matrix product of BLAS. Rates are in billions a second (G/s) of the unit in brackets after the kernel's name; a
pair-variant is one pair of samples at one variant.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from math import nan

import numpy as np
from harness import AVX2, header, row
from threadpoolctl import threadpool_info, threadpool_limits

from bigfam.kernels import (
    gram,
    king,
    layout,
    missing,
    pcrelate_int16,
    planes,
    products,
    rounding,
    screen,
    segments,
    target,
)
from bigfam.kernels.jit import kernel
from bigfam.kernels.layout import BLOCK
from bigfam.relatives.search.windows import arrange_window

N_SAMPLES = 20_000  # in the block of calls
TILE_SAMPLES = 2048  # on each side, for the kernels that compare all pairs
# Each rate is the best of this many processes, each of which repeats the call for at least so many seconds and calls.
# Chosen by judgement: more repeats are steadier on a busy machine, and take longer.
N_ROUNDS = 5
MIN_SECONDS = 0.3
MIN_CALLS = 3

# For each kernel, its rate and the rate of its baseline, which is NaN if it has none.
Rates = dict[str, tuple[float, float]]


def rate(work: float, call: Callable[[], object]) -> float:
    """Return billions of units a second for the fastest of many calls, each of which does `work` units."""
    call()  # compiles or loads the kernel
    times: list[float] = []
    while sum(times) < MIN_SECONDS or len(times) < MIN_CALLS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return work / min(times) / 1e9


@kernel
def decode(block: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Decode packed calls for the baseline, by looking up each byte's four float32 values as one 16-byte element."""
    for variant in range(out.shape[0]):
        packed_row, decoded_row = block[variant], out[variant]
        for byte in range(decoded_row.shape[0]):
            decoded_row[byte] = table[packed_row[byte]]


def measure_products(block: np.ndarray, rng: np.random.Generator) -> Rates:
    """Time the products of the standardised genotypes X with 16 columns."""
    mean, weight = rng.random(BLOCK), rng.random(BLOCK)
    v, u = rng.normal(size=(N_SAMPLES, 16)), rng.normal(size=(BLOCK, 16))
    missing_calls, sums = missing.MissingCalls(N_SAMPLES), products.empty_sums(N_SAMPLES)
    operand, int8_operand = rounding.Operand.of(v), rounding.Operand.of(v, int8=True)
    every_byte = np.arange(256, dtype=np.uint8)[:, None]
    table = layout.unpack(every_byte, 4).astype(np.float32).view(np.complex128).ravel()  # any 16-byte type would do
    v32, u32 = v.astype(np.float32), u.astype(np.float32)

    def float_product(n_rows: int, transposed: bool) -> None:
        """Decode and multiply `n_rows` variants at a time, without standardising or handling missing calls."""
        decoded = np.empty((n_rows, N_SAMPLES), dtype=np.float32)
        for first in range(0, BLOCK, n_rows):
            decode(block[first:], table, decoded.view(np.complex128))
            _ = decoded.T @ u32[first : first + n_rows] if transposed else decoded @ v32

    def baseline(transposed: bool) -> float:
        """Return the rate of `float_product` with the number of rows that suits the processor's cache best."""
        return max(rate(n_calls, lambda n=n_rows: float_product(n, transposed)) for n_rows in (8, 32, 128, 512))

    def both_in_int8() -> None:
        product = products.times(missing_calls.find(block, BLOCK), mean, weight, int8_operand)
        products.add_transposed_times(missing_calls, mean, weight, product, sums, int8=True)

    n_calls = BLOCK * N_SAMPLES
    return {
        "X·V, 16 columns (calls)": (
            rate(n_calls, lambda: products.times(missing_calls.find(block, BLOCK), mean, weight, operand)),
            baseline(transposed=False),
        ),
        "Xᵀ·U, 16 columns (calls)": (
            rate(n_calls, lambda: products.add_transposed_times(missing_calls, mean, weight, u, sums)),
            baseline(transposed=True),
        ),
        "both, in 8 bits (calls)": (rate(n_calls, both_in_int8), nan),
    }


def measure_all_pairs(block_planes: np.ndarray, rng: np.random.Generator) -> Rates:
    """Time the kernels that compare every pair of two sets of samples."""
    rows, columns = gram.RoundedSamples(TILE_SAMPLES), gram.RoundedSamples(TILE_SAMPLES)
    for samples in (rows, columns):
        samples.fill(block_planes, planes.code_table(rng.normal(size=(BLOCK, 4))))
    tile, n_multiplications = gram.empty_tile(TILE_SAMPLES, TILE_SAMPLES), TILE_SAMPLES**2 * BLOCK
    left = rng.normal(size=(TILE_SAMPLES, BLOCK)).astype(np.float32)
    right = left.copy()  # for an array times its own transpose, NumPy would compute only one triangle
    sgemm_rate = rate(n_multiplications, lambda: left @ right.T)

    n_blocks, n_looks = 16, 8
    long_planes = planes.empty_planes(TILE_SAMPLES, n_blocks)
    long_planes[...] = rng.integers(-(2**31), 2**31, long_planes.shape)
    counts, n_pair_variants = king.empty_counts(long_planes, long_planes), TILE_SAMPLES**2 * n_blocks * BLOCK
    # With these running sums, the screen keeps every pair until its last look, and then drops them all.
    statistics = np.ones((len(long_planes), screen.FIRST_LOOK + 2 * n_looks, 16), np.float32)
    statistics[:, screen.FIRST_LOOK :: 2] = np.array([1e9] * (n_looks - 1) + [-1e9])[:, None]

    mean = rng.uniform(0.1, 1, BLOCK)
    block, (_, window) = layout.empty_block(N_SAMPLES), arrange_window(np.arange(BLOCK), mean)
    block[:, : layout.row_bytes(N_SAMPLES)] = layout.pack(rng.binomial(2, mean[:, None] / 2, (BLOCK, N_SAMPLES)))
    window_samples = segments.WindowSamples(np.ones(N_SAMPLES, dtype=bool), 0)
    window_samples.load(block, window)

    def run_king() -> None:
        king.add_counts(long_planes, long_planes, n_blocks * planes.BLOCK_WORDS, False, counts)

    def run_screen() -> None:
        screen.screen((long_planes, statistics), (long_planes, statistics), threshold=0.04, margin=4.5, max_pairs=9)

    def run_segment_search() -> None:
        segments.find_matches([window_samples], window, max_opposite=1, max_matches=99)

    return {
        "covariance (multiply-adds)": (rate(n_multiplications, lambda: gram.add_gram(rows, columns, tile)), sgemm_rate),
        # With floats, each of KING's four counts would take one matrix product.
        "KING, all counts (pair-variants)": (rate(n_pair_variants, run_king), sgemm_rate / 4),
        "KING screen (pair-variants)": (rate(n_pair_variants, run_screen), sgemm_rate),
        "segment search (pair-windows)": (rate(N_SAMPLES * (N_SAMPLES - 1) // 2, run_segment_search), nan),
    }


def measure_pcrelate(block_planes: np.ndarray, rng: np.random.Generator) -> Rates:
    """Time PC-Relate's sums in 16-bit integers, with four scores per sample."""
    scores = np.column_stack([np.ones(N_SAMPLES), rng.random((N_SAMPLES, 3))])
    factors = pcrelate_int16.round_frequencies(scores, rng.random((BLOCK, 4)) / 4)
    assert factors

    def sums_rate(n_pairs: int) -> float:
        """Time the sums of that many pairs or, if there are none, those of all samples."""
        pairs = planes.PairedSamples(rng.integers(0, N_SAMPLES, (n_pairs, 2)))
        sums = pcrelate_int16.RoundedSums(
            pcrelate_int16.RoundedScores(factors[0], pairs), factors[1], with_samples=not n_pairs
        )
        n_terms = BLOCK * (n_pairs or N_SAMPLES)
        return rate(n_terms, lambda: sums.add(slice(0, BLOCK), block_planes, pairs.bits(block_planes)))

    return {
        "PC-Relate, samples (calls)": (sums_rate(0), nan),
        "PC-Relate, pairs (pair-variants)": (sums_rate(2000), nan),
    }


def measure() -> Rates:
    """Time every kernel in this process, on a random block with allele frequency 0.3 and 0.2% missing calls."""
    rng = np.random.default_rng(0)
    is_missing = rng.random((BLOCK, N_SAMPLES)) < 0.002
    copies = np.where(is_missing, -1, rng.binomial(2, 0.3, (BLOCK, N_SAMPLES))).astype(np.int8)
    block, block_planes = layout.empty_block(N_SAMPLES), planes.empty_planes(N_SAMPLES)
    block[:, : N_SAMPLES // 4] = layout.pack(copies)
    planes.transpose(block, block_planes)
    return measure_products(block, rng) | measure_all_pairs(block_planes, rng) | measure_pcrelate(block_planes, rng)


def main() -> None:
    """Run `measure` in new processes, and print the best rates.

    A process cannot change its instruction set. The two sets alternate, so that a busy moment favours neither.
    """
    rounds = [
        [
            json.loads(subprocess.check_output([sys.executable, __file__, "once"], env=os.environ | settings))
            for settings in ({}, AVX2)
        ]
        for _ in range(N_ROUNDS)
    ]
    native_rates, avx2_rates = np.max([[list(rates.values()) for rates in results] for results in rounds], axis=0)
    print(f"Target {target.CPU}; BLAS kernel {threadpool_info()[0].get('architecture')}.")
    header("kernel", "G/s", "times the baseline", "AVX2 only, G/s", "AVX2 / all instructions")
    for name, (native, baseline), (avx2, _) in zip(rounds[0][0], native_rates, avx2_rates, strict=True):
        row(name, f"{native:.3g}", f"{native / baseline:.1f}", f"{avx2:.3g}", f"{avx2 / native:.2f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1:] == ["once"]:
            print(json.dumps(measure()))
        else:
            main()
