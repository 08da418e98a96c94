"""Run every kernel that has processor-specific code on a fixed input, and collect the results in `outputs`.

`test_kernels.py` runs this file for several instruction sets, which it selects through `NUMBA_CPU_NAME` and
`NUMBA_CPU_FEATURES`, and compares the results. Run as a script, it saves them to the .npz file that its argument names.
"""

import sys

import numpy as np

from bigfam.kernels import (
    gram,
    king,
    layout,
    missing,
    pcrelate,
    pcrelate_int16,
    planes,
    products,
    rounding,
    screen,
    segments,
    target,
)

rng, n_samples = np.random.default_rng(0), 2300
outputs = {}

block = layout.empty_block(n_samples)
copies = rng.integers(-1, 3, (512, n_samples)).astype(np.int8)
copies[:, :300] = 0  # two reference alleles, the largest value that the integer products multiply
block[:, : layout.row_bytes(n_samples)] = layout.pack(copies)

# X·V and Xᵀ·U, with the columns rounded to 16 bits and to 8.
missing_calls = missing.MissingCalls(n_samples).find(block, 512)
mean, weight = rng.random(512), rng.random(512)
columns = np.column_stack([np.ones(n_samples), rng.normal(size=(n_samples, 15))])
outputs["times"] = products.times(missing_calls, mean, weight, rounding.Operand.of(columns))
outputs["int8 times"] = products.times(missing_calls, mean, weight, rounding.Operand.of(columns, int8=True))
for name, int8 in (("transposed", False), ("int8 transposed", True)):
    outputs[name] = products.empty_sums(n_samples)
    products.add_transposed_times(missing_calls, mean, weight, outputs["times"], outputs[name], int8)

# The Gram matrix.
block_planes = planes.empty_planes(n_samples)
planes.transpose(block, block_planes)
rounded, outputs["gram"] = gram.RoundedSamples(400), gram.empty_tile(400, 400)
rounded.fill(block_planes, planes.code_table(rng.normal(size=(512, 4))))
gram.add_gram(rounded, rounded, outputs["gram"])

# KING's counts, over few variants and over many.
short_planes = rng.integers(-(2**31), 2**31, (4, 64, 2, 16), dtype=np.int32)
outputs["king"] = king.empty_counts(short_planes, short_planes)
king.add_counts(short_planes, short_planes, 64, False, outputs["king"])
long_planes = rng.integers(-(2**31), 2**31, (9, 272, 2, 16), dtype=np.int32)
long_planes[0, :, 0], long_planes[0, :, 1] = (
    0,
    -1,
)  # heterozygous everywhere, so the one-byte partial counts are largest
outputs["long king"] = king.empty_counts(long_planes, long_planes)
king.add_counts(long_planes, long_planes, 264, True, outputs["long king"])

# The screen, with two looks, and running sums at which only some of the pairs are dropped.
statistics = np.zeros((4, screen.FIRST_LOOK + 4, 16), dtype=np.float32)
statistics[:, screen.FIRST_LOOK :: 2] = np.array([1010, 2040])[:, None]
screened_samples = (short_planes, statistics)
outputs["screen candidates"] = screen.screen(screened_samples, screened_samples, 0.0442, 4.5, 5000)

# PC-Relate's sums.
slopes = (rng.random((512, 2)) * [0.5, 0.4]).astype(np.float32)
scores = np.column_stack([np.ones(n_samples), rng.random(n_samples)]).astype(np.float32)
pairs = planes.PairedSamples(rng.integers(0, n_samples, (50, 2)))
rounded = pcrelate_int16.round_frequencies(scores, slopes)
for name, sums in (
    ("float", pcrelate.FloatSums(scores, slopes, pairs, True)),
    ("int16", pcrelate_int16.RoundedSums(pcrelate_int16.RoundedScores(rounded[0], pairs), rounded[1], True)),
):
    sums.add(slice(0, 512), block_planes, pairs.bits(block_planes))
    outputs[f"sample sums, {name}"], outputs[f"pair sums, {name}"] = sums.by_sample, sums.by_pair

# The segment search. Only a few places are counted, so that many pairs match.
window = segments.Window(np.arange(512), rng.random(512) < 0.5, np.arange(512) % 16 == 0, n_leads=3)
window_samples = segments.WindowSamples(np.ones(n_samples, dtype=bool), 0)
window_samples.load(block, window)
outputs["segment matches"] = segments.find_matches([window_samples], window, 1, n_samples**2)

if __name__ == "__main__":
    np.savez(sys.argv[1], features=target.FEATURE_FLAGS, **outputs)
