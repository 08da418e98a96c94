"""The loops of the realistic simulator.

Random numbers are hashes of a key and a counter. So a call depends on its arguments alone, and relatives
who inherit one founder's haplotype find the same alleles without that haplotype ever being stored.
"""

import numpy as np

from bigfam.kernels.jit import kernel
from bigfam.kernels.layout import HET, HOM_ALT, HOM_REF, MISSING

# A haplotype's alleles are the even bits of a word, so that two of them make packed calls in place.
WORD_VARIANTS = 32
# An origin is a founder's haplotype number, above this many bits that name the pool it copies from.
POOL_BITS = 8
POOL_MASK = 2**POOL_BITS - 1
# Above this minor allele frequency, an array is no keener to include a variant.
_COMMON = 0.1
_EVEN = 0x5555555555555555
_RANGE = 2.0**32


@kernel
def _random(key: int, counter: int) -> int:
    """Return 32 random bits, by SplitMix64."""
    x = np.uint64(key) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x >> np.uint64(32))  # type: ignore[return-value]


@kernel
def mutate(
    layers: np.ndarray,
    spans: np.ndarray,
    discovery: np.ndarray,
    gaps: np.ndarray,
    key: int,
    parent: np.ndarray,
    scratch: np.ndarray,
    words: np.ndarray,
) -> None:
    """Move a genealogy along `gaps` (Morgans), and put one mutation on it after each.

    A row of `layers` is (first node, stop, first parent, parents), oldest first, and lasts `spans`
    generations. Node 0 is the root. `discovery` weighs the nodes in the sample that chose the variants.
    """
    frequency, total = scratch[0], scratch[1]
    for variant in range(gaps.shape[0]):
        for node in range(parent.shape[0]):
            frequency[node] = discovery[node]
        weight = 0.0
        for layer in range(layers.shape[0] - 1, -1, -1):
            span, oldest, choices = spans[layer], layers[layer, 2], layers[layer, 3]
            crossovers = gaps[variant] * span
            recombines = int(_RANGE * crossovers / (1 + crossovers))
            for node in range(layers[layer, 1] - 1, layers[layer, 0] - 1, -1):
                counter = 2 * (variant * parent.shape[0] + node)
                if _random(key, counter) < recombines:
                    parent[node] = oldest + (_random(key, counter + 1) * choices >> 32)
                share = frequency[node]
                frequency[parent[node]] += share
                weight += span * max(min(min(share, 1 - share), _COMMON), 0.0)
                total[node] = weight
        drawn, mutant = weight * _random(key + 1, variant) / _RANGE, parent.shape[0] - 1
        while mutant > 1 and total[mutant] <= drawn:
            mutant -= 1
        bit = 1 << 2 * variant
        words[mutant] |= bit
        for node in range(mutant + 1, parent.shape[0]):
            words[node] |= words[parent[node]] & bit


@kernel
def descend(copied: np.ndarray, origin: np.ndarray, sampled: np.ndarray, out: np.ndarray) -> None:
    """Give each haplotype the origin of the earlier one it has `copied`, and list the `sampled` people's in `out`."""
    for haplotype in range(copied.shape[0]):
        origin[haplotype] = origin[copied[haplotype]]
    for sample in range(sampled.shape[0]):
        out[sample, 0], out[sample, 1] = origin[2 * sampled[sample]], origin[2 * sampled[sample] + 1]


@kernel
def tally(origins: np.ndarray, continent: np.ndarray, pairs: np.ndarray, own: np.ndarray, shared: np.ndarray) -> None:
    """Count each sample's haplotypes by continent, then whether they are one; and each pair's identical ones."""
    for sample in range(own.shape[0]):
        one, other = origins[sample, 0], origins[sample, 1]
        own[sample, continent[one & POOL_MASK]] += 1
        own[sample, continent[other & POOL_MASK]] += 1
        own[sample, own.shape[1] - 1] += one == other
    for pair in range(pairs.shape[0]):
        a, b = origins[pairs[pair, 0], 0], origins[pairs[pair, 0], 1]
        c, d = origins[pairs[pair, 1], 0], origins[pairs[pair, 1], 1]
        shared[pair] += int(a == c) + int(a == d) + int(b == c) + int(b == d)


@kernel
def genotype(origins: np.ndarray, pools: np.ndarray, words: np.ndarray, key: int, codes: np.ndarray) -> None:
    """Write each person's calls as a word of 2-bit codes. A row of `pools` is (first of `words`, how many)."""
    for person in range(origins.shape[0]):
        either, both = 0, _EVEN
        for side in range(2):
            origin = origins[person, side]
            pool = origin & POOL_MASK
            alleles = words[pools[pool, 0] + (_random(key, origin) * pools[pool, 1] >> 32)]
            either, both = either | alleles, both & alleles
        codes[person] = (either ^ _EVEN) | (both ^ _EVEN) << 1


@kernel
def miscall(codes: np.ndarray, n: int, tainted: np.ndarray, levels: np.ndarray, counts: np.ndarray, key: int) -> None:
    """Contaminate the `tainted` of `n` samples with the people after them, then add errors and missing calls.

    `counts` is (variants, 2): how many errors and how many missing calls to scatter.
    """
    counter = 0
    for variant in range(counts.shape[0]):
        shift = 2 * variant
        for at in range(tainted.shape[0]):
            own, foreign = codes[tainted[at]] >> shift & 3, codes[n + at] >> shift & 3
            counter += 1
            if own != foreign and _random(key, counter) < _RANGE * levels[at] * (1 if foreign == HET else 2):
                codes[tainted[at]] ^= (own ^ HET) << shift
        for fault in range(counts[variant, 0] + counts[variant, 1]):
            counter += 2
            sample = _random(key, counter - 1) * n >> 32
            own, wrong = codes[sample] >> shift & 3, MISSING
            if fault < counts[variant, 0]:
                wrong = HET if own != HET else HOM_REF if _random(key, counter) & 1 else HOM_ALT
            codes[sample] ^= (own ^ wrong) << shift


@kernel
def to_rows(codes: np.ndarray, out: np.ndarray) -> None:
    """Turn (bytes of a row, 4) words of codes into packed rows."""
    for first in range(0, out.shape[1], 512):  # a stretch that stays in the nearest cache
        stop = min(first + 512, out.shape[1])
        part = codes[first:stop]
        for variant in range(out.shape[0]):
            row, shift = out[variant, first:stop], 2 * variant
            for byte in range(stop - first):
                low = (part[byte, 0] >> shift & 3) | (part[byte, 1] >> shift & 3) << 2
                row[byte] = low | (part[byte, 2] >> shift & 3) << 4 | (part[byte, 3] >> shift & 3) << 6
