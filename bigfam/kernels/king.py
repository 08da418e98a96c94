"""Count the genotype combinations of pairs of samples, and compute KING-robust kinship from the counts.

`add_counts` covers all pairs between a set of *row* samples and a set of *column* samples. `add_pair_counts` covers a
list of pairs.

The input is bit planes (see `planes.py`): int32, (panels, words, 2, 16). A *panel* is 16 samples, each in its own
*lane*, and a sample's *slot* is 16·panel + lane, which is not its index (`swap_samples_and_slots` converts). A *word*
holds the low bits, or the high bits, of one sample's 2-bit codes at 32 variants. Written as (high, low), 00 is
homozygous alternate, 01 missing, 10 heterozygous and 11 homozygous reference. So each count is the number of set bits
in a combination of three *masks*:

    het = high & ~low       the call is heterozygous
    hom = ~(high ^ low)     the call is homozygous
    low                     tells the two homozygotes apart

A missing call is neither het nor hom, so every count is over the variants that are called in both samples.

Functions marked `@kernel` are compiled. In those marked `@vector_code`, arrays are flattened and `array[i]` is a vector
of the 16 elements from i on (see `vector.py`). They generate machine code through `builder`: a Python loop is unrolled,
and a `runtime_loop` stays a loop. Consecutive words of a panel are `WORD_STRIDE` = 32 elements apart. A *block* is
`BLOCK` = 512 variants, or `BLOCK_WORDS` = 16 words.
"""

import numpy as np

from bigfam.kernels.counts import count_ones
from bigfam.kernels.instructions import COUNT_ROWS, count_bits
from bigfam.kernels.jit import kernel, vector_code
from bigfam.kernels.layout import BLOCK, LANES, aligned_empty, aligned_zeros
from bigfam.kernels.planes import BLOCK_WORDS, WORD_STRIDE, prefetch_pair
from bigfam.kernels.vector import Memory, Value, runtime_loop

# A pair's counts of variants: first sample heterozygous and second homozygous; the reverse; both heterozygous; opposite
# homozygotes; both homozygous, opposite or not. `add_counts` gives only the first four, which kinship needs.
HET_HOM, HOM_HET, HET_HET, OPPOSITE, HOM_HOM = range(5)
_N_MASKS = 3  # het, hom and low
# Column panels whose masks are prepared together and compared with all rows. Chosen by judgement: more of them means
# preparing each row's masks less often, but they must stay in the processor's second-level cache.
_CACHED_PANELS = 8
# Words of a column panel that are compared with the 16 samples of a row panel before moving on. Their masks take 17 kB,
# about half of a typical first-level cache. `count_bits` needs a multiple of 8.
_CACHED_WORDS = 88


def kinship(counts: np.ndarray) -> np.ndarray:
    """Return the KING-robust kinship φ of each pair, from (pairs, 5) counts.

        φ = ½ − Σ(gᵢ − gⱼ)² / (4·min(Hetᵢ, Hetⱼ))

    g is a genotype (0, 1 or 2) and Het a sample's number of heterozygous calls. Only variants that are called in both
    samples count. (gᵢ − gⱼ)² is 1 for a heterozygote with a homozygote, and 4 for opposite homozygotes. This is the
    between-family estimator of Manichaikul et al. (2010), Bioinformatics 26:2867. It is −inf or NaN if either sample
    has no heterozygous call.
    """
    het_hom, hom_het, het_het, opposite = counts.T[:4].astype(np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        return 0.5 - (het_hom + hom_het + 4 * opposite) / (4 * (het_het + np.minimum(het_hom, hom_het)))


def _masks(planes: Memory, offset: Value) -> tuple[Value, Value, Value]:
    """Return the masks het, hom and low for one word of a panel."""
    low, high = planes[offset], planes[offset + LANES]
    return high & ~low, ~(high ^ low), low


@vector_code
def _store_column_masks(planes: Memory, offset: Value, n_words: Value, out: Memory, out_offset: Value) -> None:
    """Store the masks of the panel at `planes[offset]` in `out`, in the layout (words, 3 masks, 16 lanes)."""
    with runtime_loop(planes.builder, n_words) as word:
        for index, mask in enumerate(_masks(planes, offset + word * WORD_STRIDE)):
            out[out_offset + (word * _N_MASKS + index) * LANES] = mask


@vector_code
def _store_row_masks(planes: Memory, offset: Value, n_words: Value, out: Memory) -> None:
    """Store the masks of the panel at `planes[offset]` in the layout (16 / COUNT_ROWS, words, 3 masks, COUNT_ROWS).

    `_add_panel_counts` handles `COUNT_ROWS` row samples at a time (1 or 4, depending on the processor), and this layout
    puts their masks together in memory.
    """
    with runtime_loop(planes.builder, n_words) as word:
        for index, mask in enumerate(_masks(planes, offset + word * WORD_STRIDE)):
            for lane in range(0, LANES, COUNT_ROWS):
                out_offset = n_words * (lane * _N_MASKS) + (word * _N_MASKS + index) * COUNT_ROWS
                out[out_offset] = mask.take(range(lane, lane + COUNT_ROWS))


@vector_code
def _add_panel_counts(
    row_masks: Memory,
    row_offset: Value,
    column_masks: Memory,
    column_offset: Value,
    n_words: Value,
    out: Memory,
    out_offset: Value,
    out_stride: Value,
) -> None:
    """Add the four counts over `n_words` words to `out`, for `COUNT_ROWS` row samples against one column panel."""

    def masks_to_count(word: Value) -> list[list[Value]]:
        row_word = row_offset + word * (_N_MASKS * COUNT_ROWS)
        column_word = column_offset + word * (_N_MASKS * LANES)
        het, hom, low = (column_masks[column_word + index * LANES] for index in range(_N_MASKS))
        result = []
        for row in range(COUNT_ROWS):
            row_het, row_hom, row_low = (
                row_masks.broadcast(row_word + (index * COUNT_ROWS + row)) for index in range(_N_MASKS)
            )
            # One list of masks for each total of `count_bits`, in the order HET_HOM, HOM_HET, HET_HET, OPPOSITE.
            result += [[row_het & hom], [row_hom & het], [row_het & het], [(row_low ^ low) & row_hom & hom]]
        return result

    for number, total in enumerate(count_bits(row_masks.builder, n_words, 4 * COUNT_ROWS, masks_to_count)):
        row, count = divmod(number, 4)
        index = out_offset + out_stride * row + count * LANES
        out[index] = out[index] + total


def empty_counts(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the int32 zeros that `add_counts` adds to, for these planes: (row slots, column panels, 4, 16 lanes)."""
    return aligned_zeros((len(rows) * LANES, len(columns), 4, LANES), np.int32)


@kernel
def _add_counts(
    rows: np.ndarray,
    columns: np.ndarray,
    n_words: int,
    lower_only: bool,
    row_masks: np.ndarray,
    column_masks: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do the work of `add_counts`, with scratch space for the masks of one row panel and `_CACHED_PANELS` others."""
    panel_stride, masks_stride = rows.shape[1] * WORD_STRIDE, n_words * _N_MASKS * LANES
    out_stride = columns.shape[0] * 4 * LANES
    for first_panel in range(0, columns.shape[0], _CACHED_PANELS):
        stop_panel = min(first_panel + _CACHED_PANELS, columns.shape[0])
        for panel in range(first_panel, stop_panel):
            masks_offset = (panel - first_panel) * masks_stride
            _store_column_masks(columns, panel * panel_stride, n_words, column_masks, masks_offset)
        for row_panel in range(first_panel if lower_only else 0, rows.shape[0]):
            _store_row_masks(rows, row_panel * panel_stride, n_words, row_masks)
            for panel in range(first_panel, min(stop_panel, row_panel + 1) if lower_only else stop_panel):
                for word in range(0, n_words, _CACHED_WORDS):
                    column_offset = (panel - first_panel) * masks_stride + word * _N_MASKS * LANES
                    length = min(_CACHED_WORDS, n_words - word)
                    for lane in range(0, LANES, COUNT_ROWS):
                        out_offset = (row_panel * LANES + lane) * out_stride + panel * 4 * LANES
                        row_offset = (lane * n_words + word * COUNT_ROWS) * _N_MASKS
                        _add_panel_counts(
                            row_masks, row_offset, column_masks, column_offset, length, out, out_offset, out_stride
                        )


def add_counts(rows: np.ndarray, columns: np.ndarray, n_words: int, lower_only: bool, out: np.ndarray) -> None:
    """Add the first four counts of every pair of a row sample and a column sample to `out`, from `empty_counts`.

    `rows` and `columns` are planes of the same variants, of which the first `n_words` words, a multiple of 8, are
    counted. If they are the same samples, `lower_only` skips each column panel that comes after the row panel.
    """
    # The masks are made once per panel. Making a row's masks in the innermost loop was slower: they would be computed
    # as single numbers and then moved into vectors at every step.
    masks = aligned_empty((1 + _CACHED_PANELS, n_words * _N_MASKS * LANES), np.int32)
    _add_counts(rows, columns, n_words, lower_only, masks[0], masks[1:], out)


@kernel
def classify(counts: np.ndarray, threshold: float, out: np.ndarray) -> None:
    """Compare the kinship φ of every pair in `counts`, as filled by `add_counts`, with a threshold.

    `out[row slot, column slot]` becomes 1 if φ ≥ threshold, −1 if φ < −|threshold|, and 0 otherwise, including for NaN.
    A value of −1 is a sign that the two samples differ in ancestry.
    """
    for row in range(counts.shape[0]):
        for panel in range(counts.shape[1]):
            n, classes = counts[row, panel], out[row, panel * LANES :]
            for lane in range(LANES):
                min_hets = n[HET_HET, lane] + min(n[HET_HOM, lane], n[HOM_HET, lane])
                squared_distance = n[HET_HOM, lane] + n[HOM_HET, lane] + 4 * n[OPPOSITE, lane]
                phi = 0.5 - squared_distance / (4.0 * min_hets)
                classes[lane] = 1 if phi >= threshold else -1 if phi < -abs(threshold) else 0


@kernel
def _add_pair_counts(bits: np.ndarray, pairs: np.ndarray, n_padding: int, out: np.ndarray) -> None:
    """Do the work of `add_pair_counts`, with `bits` viewed as int64: (samples, 2 planes, 8 words)."""
    for pair in range(pairs.shape[0]):
        prefetch_pair(bits, pairs, pair, pairs.shape[0])
        a, b = bits[pairs[pair, 0]], bits[pairs[pair, 1]]  # row 0 has the low bits, and row 1 the high bits
        het_hom = hom_het = het_het = opposite = hom_hom = 0
        for word in range(BLOCK_WORDS // 2):
            het_a, hom_a = a[1, word] & ~a[0, word], ~(a[1, word] ^ a[0, word])
            het_b, hom_b = b[1, word] & ~b[0, word], ~(b[1, word] ^ b[0, word])
            het_hom += count_ones(het_a & hom_b)
            hom_het += count_ones(hom_a & het_b)
            het_het += count_ones(het_a & het_b)
            opposite += count_ones(hom_a & hom_b & (a[0, word] ^ b[0, word]))
            hom_hom += count_ones(hom_a & hom_b)
        out[pair, HET_HOM] += het_hom
        out[pair, HOM_HET] += hom_het
        out[pair, HET_HET] += het_het
        out[pair, OPPOSITE] += opposite
        out[pair, HOM_HOM] += hom_hom - n_padding  # the variants that pad a block have code 00 in every sample


def add_pair_counts(bits: np.ndarray, n_variants: int, pairs: np.ndarray, out: np.ndarray) -> None:
    """Add all five counts of listed pairs to int32 `out`, (pairs, 5), for a block of `n_variants` ≤ 512 variants.

    `bits` is from `planes.PairedSamples`, and `pairs` is (pairs, 2) indexes of its rows.
    """
    _add_pair_counts(bits.view(np.int64), pairs, BLOCK - n_variants, out)
