"""Founders' haplotypes, as 64-bit words along the variants: (2, words, founders)."""

from collections.abc import Callable
from functools import partial

import numpy as np

LD_BLOCK = 20
RHO = 0.2
_PRECISION = 12
_PIECE = 2 * LD_BLOCK  # whole LD blocks, and whole bytes


def population_frequencies(
    rng: np.random.Generator, count: int, maf: tuple[float, float], fst: float, k: int
) -> np.ndarray:
    """Draw (k, count) frequencies: half-triangular on `maf` for the ancestor, then Balding–Nichols."""
    ancestral = maf[0] + (maf[1] - maf[0]) * np.sqrt(1 - rng.random(count))
    if fst == 0:
        return np.tile(ancestral, (k, 1))
    return rng.beta(ancestral * (1 - fst) / fst, (1 - ancestral) * (1 - fst) / fst, (k, count))


def to_words(bits: np.ndarray) -> np.ndarray:
    """Pack the last axis."""
    return np.packbits(bits, axis=-1, bitorder="little").view("<u8")


def chance_planes(chance: np.ndarray) -> np.ndarray:
    """Return the binary digits of chances, the least significant first, along a new first axis."""
    whole = np.minimum(np.rint(chance * 2**_PRECISION).astype(np.int64), 2**_PRECISION - 1)
    return np.stack([whole >> digit & 1 for digit in range(_PRECISION)]).astype(bool)


def random_bits(rng: np.random.Generator, planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Draw words whose bits are set with the chances that `planes` spell, 64 comparisons at a time."""
    bits = np.zeros(shape, dtype=np.uint64)
    for digit in planes:
        coin = rng.bit_generator.random_raw(shape)
        both = bits & coin
        bits |= coin
        bits &= digit
        bits |= both
    return bits


def independent(rng: np.random.Generator, frequency: np.ndarray, count: int) -> np.ndarray:
    """Draw every allele on its own."""
    planes = to_words(chance_planes(frequency))
    return np.stack([random_bits(rng, word, (2, count)) for word in planes.T], axis=1)


def _cuts(rng: np.random.Generator, z: np.ndarray, q: np.ndarray, among_founders: bool) -> np.ndarray:
    """Return the two values of z at which the ranks reach Hardy–Weinberg proportions, (variants, 2)."""
    shares = np.column_stack([(1 - q) ** 2, 1 - q**2])
    if not among_founders:
        from scipy.special import ndtri

        return ndtri(shares).astype(np.float32)
    # Counts are rounded up or down at random, which keeps small populations unbiased.
    below = (z.shape[1] * shares + rng.random((len(z), 1))).astype(int)
    return np.take_along_axis(np.pad(np.sort(z, axis=1), ((0, 0), (0, 1)), constant_values=np.inf), below, axis=1)


def autoregressive(rng: np.random.Generator, frequency: np.ndarray, count: int, among_founders: bool) -> np.ndarray:
    """Follow Appendix C: autoregressive normals, cut by rank into Hardy–Weinberg proportions.

    The ranks are within the whole population, or `among_founders`. The latter gives the founders
    their frequencies exactly; without sampling noise, every ancestry eigenvalue is lower by 1.
    """
    pieces = []
    for q in frequency.reshape(-1, _PIECE):
        z = rng.standard_normal((_PIECE, count), dtype=np.float32)
        for at, sign in enumerate(rng.choice([-1.0, 1.0], _PIECE).tolist()):
            if at % LD_BLOCK:
                z[at] = sign * RHO * z[at - 1] + (1 - RHO**2) ** 0.5 * z[at]
        cuts = _cuts(rng, z, q, among_founders)
        pieces.append(np.packbits(z >= cuts.T[:, :, None], axis=1, bitorder="little"))
    one, two = np.ascontiguousarray(np.concatenate(pieces, axis=1).mT).view("<u8").mT
    swap = (one ^ two) & rng.bit_generator.random_raw(one.shape)  # a heterozygote's alleles are divided at random
    return np.stack([one ^ swap, two ^ swap])


MODELS: dict[str, Callable[[np.random.Generator, np.ndarray, int], np.ndarray]] = {
    "paper": partial(autoregressive, among_founders=False),
    "ranked": partial(autoregressive, among_founders=True),
    "fast": independent,
}
