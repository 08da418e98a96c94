"""Find the leading principal components of one block of 512 variants, which are its directions of LD.

The pilot (`qc/components/pilot.py`) needs them for every block, in a few thousand samples. That is too small a matrix
for `products.py`, whose cost would be mostly Python's, and too few directions to fill its 16 columns. So the block is
decoded to one byte for each call, and a whole Lanczos iteration with a single vector runs in one compiled call.

X is the standardised block, variants by samples: (g − mean)·weight for g alternate alleles. A call is stored as the
integer q = 63·g, so that X = (q − centre)·scale with centre = 63·mean and scale = weight/63. A missing call is stored
as the integer nearest to the centre, which is within 1/126 of an allele of the mean.

Vectors are rows here. *Scores* have an entry for each sample, and *loadings* one for each variant. Both are padded with
zeros, as the block is (see `layout.py`).

Functions marked `@kernel` are compiled. In those marked `@vector_code`, arrays are flattened and `array[i]` is a vector
of the 16 elements (lanes) from i on (see `vector.py`).
"""

from typing import Self

import numpy as np

from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, GROUP, LANES, aligned_zeros, round_up
from bigfam.kernels.vector import F32, F64, I8, Accumulator, Memory, Value, reduce_lanes, runtime_loop

# The integer for one alternate allele: the largest whose double fits a signed byte.
_ONE_ALLELE = 63
# Calls that are decoded at a time. As bytes, they fill a register of AVX2.
_CALLS_AT_ONCE = 32
# Variants that are multiplied at a time. Their sums fit in the registers of AVX2, and share each load of the scores.
_ROWS_AT_ONCE = 4


@vector_code
def _decode_row(packed: Memory, n_steps: Value, missing_value: Value, out: Memory) -> None:
    """Write q for `n_steps` × 32 packed calls to `out`."""
    with runtime_loop(packed.builder, n_steps) as step:
        packed_bytes = packed.load(step * (_CALLS_AT_ONCE // 4), _CALLS_AT_ONCE // 4)
        byte_of_call = packed_bytes.take([call // 4 for call in range(_CALLS_AT_ONCE)])
        constant = byte_of_call.full_like
        low_bit = constant(1) << (byte_of_call.arange_like(0, 2) & 7)
        has_low_bit, has_high_bit = ((byte_of_call & bit).not_equal(0) for bit in (low_bit, low_bit << 1))
        out[step * _CALLS_AT_ONCE] = has_high_bit.where(
            has_low_bit.where(constant(0), constant(_ONE_ALLELE)),
            has_low_bit.where(missing_value.astype(I8).broadcast(_CALLS_AT_ONCE), constant(2 * _ONE_ALLELE)),
        )


@kernel
def _decode(block: np.ndarray, centre: np.ndarray, calls: np.ndarray) -> None:
    """Fill `calls` with q for the first `len(centre)` variants of a block."""
    for variant in range(centre.shape[0]):
        _decode_row(block[variant], calls.shape[1] // _CALLS_AT_ONCE, int(centre[variant] + 0.5), calls[variant])


@vector_code
def _dot_rows(calls: Memory, row_length: Value, scores: Memory, out: Memory) -> None:
    """Write the dot products of `scores` with the first four rows of `calls` to `out`."""
    sums = [Accumulator(calls.builder, F32) for _ in range(_ROWS_AT_ONCE)]
    with runtime_loop(calls.builder, row_length / LANES) as step:
        for row, total in enumerate(sums):
            total.add(calls[row_length * row + step * LANES].astype(F32) * scores[step * LANES])
    for row, total in enumerate(sums):
        out[row] = reduce_lanes([total.get()], Value.__add__).astype(F64)


@kernel
def _times(calls: np.ndarray, centre: np.ndarray, scale: np.ndarray, scores: np.ndarray, loadings: np.ndarray) -> None:
    """Set each row of `loadings` to X times that row of `scores`."""
    for row in range(scores.shape[0]):
        for variant in range(0, centre.shape[0], _ROWS_AT_ONCE):
            _dot_rows(calls[variant:], calls.shape[1], scores[row], loadings[row, variant:])
        sum_of_scores = 0.0
        for sample in range(scores.shape[1]):
            sum_of_scores += scores[row, sample]
        for variant in range(centre.shape[0]):
            loadings[row, variant] = (loadings[row, variant] - centre[variant] * sum_of_scores) * scale[variant]
        for variant in range(centre.shape[0], BLOCK):
            loadings[row, variant] = 0


@vector_code
def _add_rows(calls: Memory, row_length: Value, factors: Memory, out: Memory) -> None:
    """Add the first four rows of `calls`, each times its element of `factors`, to `out`."""
    factor_vectors = [factors.broadcast(row) for row in range(_ROWS_AT_ONCE)]
    with runtime_loop(calls.builder, row_length / LANES) as step:
        total = out[step * LANES]
        for row, factor in enumerate(factor_vectors):
            total += calls[row_length * row + step * LANES].astype(F32) * factor
        out[step * LANES] = total


@kernel
def _transposed_times(
    calls: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    n_samples: int,
    loadings: np.ndarray,
    scores: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Set each row of `scores`, which arrives as zeros, to Xᵀ times that row of `loadings`. `factors` is scratch."""
    for row in range(loadings.shape[0]):
        offset = 0.0
        for variant in range(BLOCK):
            factors[variant] = loadings[row, variant] * scale[variant] if variant < centre.shape[0] else 0
        for variant in range(centre.shape[0]):
            offset += factors[variant] * centre[variant]
        for variant in range(0, centre.shape[0], _ROWS_AT_ONCE):
            _add_rows(calls[variant:], calls.shape[1], factors[variant:], scores[row])
        for sample in range(scores.shape[1]):
            scores[row, sample] = scores[row, sample] - offset if sample < n_samples else 0


@kernel
def _project_out(directions: np.ndarray, segment_length: int, vector: np.ndarray) -> None:
    """Make each segment of `vector` orthogonal to the rows of `directions`, which are orthonormal in each segment."""
    for row in range(directions.shape[0]):
        for start in range(0, BLOCK, segment_length):
            direction, segment, overlap = directions[row, start:], vector[start:], 0.0
            for variant in range(segment_length):
                overlap += direction[variant] * segment[variant]
            for variant in range(segment_length):
                segment[variant] -= overlap * direction[variant]


@kernel
def _lanczos(
    calls: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    n_samples: int,
    excluded: np.ndarray,
    window: int,
    basis: np.ndarray,
    scores: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Fill `basis` with orthonormal rows that span the Krylov space of XXᵀ from its first row, and their `scores`."""
    for step in range(basis.shape[0]):
        vector = basis[step]
        if step:
            _times(calls, centre, scale, scores[step - 1 : step], basis[step : step + 1])
        for _ in range(2):  # the second round removes the rounding errors of the first
            _project_out(excluded, window, vector)
            _project_out(basis[:step], BLOCK, vector)
            squared_length = 1e-300
            for variant in range(BLOCK):
                squared_length += vector[variant] * vector[variant]
            for variant in range(BLOCK):
                vector[variant] /= np.sqrt(squared_length)
        _transposed_times(calls, centre, scale, n_samples, basis[step : step + 1], scores[step : step + 1], factors)


def _padded(rows: np.ndarray, length: int, dtype: type) -> np.ndarray:
    """Return the rows of a matrix, padded with zeros to `length`."""
    padded: np.ndarray = np.zeros((len(rows), length), dtype)
    padded[:, : rows.shape[1]] = rows
    return padded


class DecodedBlock:
    """X for one block at a time: call `load` for each. The methods take and return rows without padding."""

    def __init__(self, n_samples: int) -> None:
        self._n_samples = n_samples
        self._calls = aligned_zeros((BLOCK, round_up(n_samples, GROUP)), np.int8)
        self._factors = np.empty(BLOCK, np.float32)

    def load(self, block: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> Self:
        """Decode a block of packed calls, whose variants have this `mean` and `weight`, and return self."""
        self._n_variants, centre = len(mean), mean * _ONE_ALLELE
        self._matrix = (self._calls, centre, weight / _ONE_ALLELE)
        _decode(block, centre, self._calls)
        return self

    def _empty_scores(self, n_rows: int) -> np.ndarray:
        return np.zeros((n_rows, self._calls.shape[1]), np.float32)

    def times(self, scores: np.ndarray) -> np.ndarray:
        """Return X times each row of `scores`, as (rows, variants)."""
        loadings = np.empty((len(scores), BLOCK))
        _times(*self._matrix, _padded(scores, self._calls.shape[1], np.float32), loadings)
        return loadings[:, : self._n_variants]

    def transposed_times(self, loadings: np.ndarray) -> np.ndarray:
        """Return Xᵀ times each row of `loadings`, as (rows, samples)."""
        scores = self._empty_scores(len(loadings))
        _transposed_times(*self._matrix, self._n_samples, _padded(loadings, BLOCK, np.float64), scores, self._factors)
        return scores[:, : self._n_samples]

    def leading_components(
        self, k: int, start: np.ndarray, n_steps: int, excluded: np.ndarray, window: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the k unit loadings whose scores have the most variance, (k, variants), and those scores.

        They are the Ritz vectors after `n_steps` steps of Lanczos iteration from the loadings `start`. In each `window`
        of consecutive variants they are orthogonal to the rows of `excluded`, which must be orthonormal there.
        """
        basis, scores = np.zeros((n_steps, BLOCK)), self._empty_scores(n_steps)
        basis[0, : self._n_variants] = start
        excluded = _padded(excluded, BLOCK, np.float64)
        _lanczos(*self._matrix, self._n_samples, excluded, window, basis, scores, self._factors)
        coefficients = np.linalg.eigh(scores @ scores.T)[1].T[: -k - 1 : -1]
        return coefficients @ basis[:, : self._n_variants], coefficients @ scores[:, : self._n_samples]
