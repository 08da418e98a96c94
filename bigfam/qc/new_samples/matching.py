"""Match a model's variants to those of new genotypes, by position or ID and by alleles.

Only the variants' positions, IDs and alleles are used here, so the match does not depend on any sample's calls. The
checks that need calls are in `plausibility.py` and `absence.py`.

"Model" means the variants of a stored PCA, and "new" those of the genotypes to be scored. A variant is palindromic if
its alleles are A/T or C/G, so that a strand flip looks like a swap of the alleles. A reference block is a record of a
gVCF that covers a stretch of reference calls. The reader turns it into one row for each model position that it covers,
with the placeholder `UNKNOWN_REF` for its reference allele.

`read_counts` describes the variants that the reader saw in the new file, even those that it did not decode. Its
`contigs` counts them by the file's own contig names. Its `has_labels`, like a model's `is_labelled`, says whether any
has a position or an ID.

The thresholds were chosen by judgement, not fitted.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigfam.data.cohort import Variants, contig_key
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.alleles import UNKNOWN_REF
from bigfam.io.genotypes.decoding.variant_request import VariantCounts

# The outcome for each of the model's variants, in the words of the run's summary. With these, the variant is used:
SAME = "as they are"
SWAPPED = "alleles swapped"
FLIPPED = "strand flipped"
FLIPPED_AND_SWAPPED = "flipped and swapped"
IN_BLOCK = "in reference blocks"
FILLED = "absent, and taken as the reference"
# With these, it is left out:
AMBIGUOUS = "ambiguous in strand"  # palindromic, in a file that has some variants on the other strand
MISMATCHED = "with other alleles"  # the position or ID is there, but no unused record has compatible alleles
ABSENT = "absent"

# Ways to write an allele that is not known, as for a variant that is monomorphic in a plink file.
UNKNOWN_ALLELES = ("0", ".", "")
_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}

# A match of this share of the model's variants is always accepted. A smaller one must be precise enough, and real.
_AMPLE_MATCHED_SHARE = 0.1
# A match is real if the variants with the same position but other alleles are at most this share of the matched ones.
# Where positions coincide by chance, as between dense files on different builds, they are about as many.
_MAX_MISMATCHED_RATIO = 0.25
# Two files still count as having the same reference alleles if up to this share of their variants are swapped. Their
# reference and alternate alleles count as exchanged throughout if up to this share are not.
_MAX_SWAPPED_SHARE = 0.02
# The positions are taken for placeholders if the IDs contradict more than this share of the matches by position.
_MAX_CONTRADICTED_SHARE = 0.05
# At most this many records with the same position or ID are tried, which bounds the time if all have the same one.
_MAX_RECORDS_PER_KEY = 100
# For the error message only: an input with under this many contigs for each contig of the model covers little of the
# genome.
_FEW_CONTIGS_SHARE = 0.25


@dataclass(frozen=True)
class Match:
    """Where the model's variants are in the new genotypes.

    Attributes
    ----------
    matched_by
        "position" or "ID".
    model_rows
        For each matched variant, its index in the model.
    new_rows
        For each matched variant, its index in the new genotypes, in ascending order.
    swapped
        For each matched variant, whether the alternate allele of the new genotypes is the model's reference allele.
    outcomes
        For each of the model's variants, matched or not, one of the outcomes above, or one that `plausibility.py`
        gives.
    model_is_palindromic
        For each of the model's variants, whether it is A/T or C/G.
    """

    matched_by: str
    model_rows: np.ndarray
    new_rows: np.ndarray
    swapped: np.ndarray
    outcomes: np.ndarray
    model_is_palindromic: np.ndarray

    @property
    def counts(self) -> dict[str, int]:
        """The number of the model's variants with each outcome, from the most common."""
        return dict(Counter(self.outcomes.tolist()).most_common())

    @property
    def is_palindromic(self) -> np.ndarray:
        """For each matched variant, whether it is A/T or C/G."""
        return self.model_is_palindromic[self.model_rows]

    def oriented_means(self, model_means: np.ndarray) -> np.ndarray:
        """Return the model's mean count, from 0 to 2, of the new genotypes' alternate allele at each matched variant.

        `model_means` is the mean count of the model's own alternate allele, for each of its variants.
        """
        return np.where(self.swapped, 2 - model_means[self.model_rows], model_means[self.model_rows])

    def take(self, index: np.ndarray) -> "Match":
        """Return some of the matched variants, with the outcomes unchanged."""
        return replace(
            self, model_rows=self.model_rows[index], new_rows=self.new_rows[index], swapped=self.swapped[index]
        )

    def without(self, is_dropped: np.ndarray, outcome: str) -> "Match":
        """Return the match without the matched variants in a mask, which are given the `outcome`."""
        outcomes = self.outcomes.copy()
        outcomes[self.model_rows[is_dropped]] = outcome
        return replace(self.take(~is_dropped), outcomes=outcomes)


def palindromic(variants: Variants) -> np.ndarray:
    """Return a mask of the A/T and C/G variants, whose alleles do not show their strand."""
    allele_pairs = list(zip(variants.ref.tolist(), variants.alt.tolist(), strict=True))
    palindromes = {(ref, alt) for ref, alt in set(allele_pairs) if _COMPLEMENT.get(ref.upper()) == alt.upper()}
    return np.fromiter(map(palindromes.__contains__, allele_pairs), dtype=bool, count=len(allele_pairs))


def _compare_alleles(ref: str, alt: str, new_ref: str, new_alt: str) -> str:
    """Return the outcome that relates a new record's alleles to the model's `ref` and `alt`."""
    ref, alt, new_ref, new_alt = ref.upper(), alt.upper(), new_ref.upper(), new_alt.upper()
    if (ref, alt) == (new_ref, new_alt):
        return SAME
    if new_ref == UNKNOWN_REF:
        return IN_BLOCK
    for outcome, expected_ref, expected_alt in ((SAME, ref, alt), (SWAPPED, alt, ref)):
        # One allele may be unknown, if the variant is monomorphic in the new samples and on the same strand.
        if new_ref == expected_ref and (new_alt == expected_alt or new_alt in UNKNOWN_ALLELES):
            return outcome
        if new_alt == expected_alt and new_ref in UNKNOWN_ALLELES:
            return outcome
    other_strand = (_COMPLEMENT.get(new_ref), _COMPLEMENT.get(new_alt))
    if other_strand == (ref, alt):
        return FLIPPED
    return FLIPPED_AND_SWAPPED if other_strand == (alt, ref) else MISMATCHED


def _match_by_key(
    matched_by: str,
    model: Variants,
    model_keys: Sequence[Hashable],
    new: Variants,
    new_rows_by_key: dict[Hashable, list[int]],
) -> Match:
    """Match each model variant to a new record with the same key (a position or an ID) and compatible alleles.

    Each record is used at most once. Of several with the same key, one with the same ID is tried first, then one with
    the same position, then one with the same alternate allele. If any variant is on the other strand, the strand of the
    palindromic variants is unknown, and all of them are left out.
    """
    new_rows, outcomes, used_rows = np.full(len(model), -1), np.full(len(model), ABSENT, dtype=object), set()
    new_refs, new_alts, new_ids = new.ref.tolist(), new.alt.tolist(), new.id.tolist()
    for model_row, (key, name, ref, alt) in enumerate(zip(model_keys, model.id, model.ref, model.alt, strict=True)):
        candidates = new_rows_by_key.get(key, ())
        if len(candidates) > 1:
            position = model.position[model_row]
            candidates = sorted(
                candidates[:_MAX_RECORDS_PER_KEY],
                key=lambda row: (new_ids[row] != name, new.position[row] != position, new_alts[row] != alt),
            )
        for row in candidates:
            is_identical = new_refs[row] == ref and new_alts[row] == alt  # the common case, tested here for speed
            outcome = SAME if is_identical else _compare_alleles(ref, alt, new_refs[row], new_alts[row])
            if outcome != MISMATCHED and row not in used_rows:
                new_rows[model_row], outcomes[model_row] = row, outcome
                used_rows.add(row)
                break
            outcomes[model_row] = MISMATCHED
    is_palindromic = palindromic(model)
    if (outcomes == FLIPPED).any() or (outcomes == FLIPPED_AND_SWAPPED).any():
        outcomes[is_palindromic & (new_rows >= 0)] = AMBIGUOUS
        new_rows[is_palindromic] = -1
    model_rows = np.flatnonzero(new_rows >= 0)
    model_rows = model_rows[np.argsort(new_rows[model_rows])]
    swapped = (outcomes[model_rows] == SWAPPED) | (outcomes[model_rows] == FLIPPED_AND_SWAPPED)
    return Match(matched_by, model_rows, new_rows[model_rows], swapped, outcomes, is_palindromic)


def _contigs_and_positions(variants: Variants, rows: np.ndarray) -> list[tuple[str, int]]:
    """Return the (contig, position) of some variants, with contig names normalised so that "chr1" equals "1"."""
    contig_of_variant, contig_keys = variants.contig_codes
    contigs = np.array(contig_keys, dtype=object)[contig_of_variant[rows]]
    return list(zip(contigs, variants.position[rows].tolist(), strict=True))


def match_by_position(model: Variants, new: Variants) -> Match:
    """Match by contig, position and alleles. A position of 0 or less is unknown, and matches nothing."""
    candidate_rows = np.flatnonzero(np.isin(new.position, model.position) & (new.position > 0))
    new_rows_by_key: dict[Hashable, list[int]] = defaultdict(list)
    for key, row in zip(_contigs_and_positions(new, candidate_rows), candidate_rows.tolist(), strict=True):
        new_rows_by_key[key].append(row)
    return _match_by_key("position", model, _contigs_and_positions(model, np.arange(len(model))), new, new_rows_by_key)


def _match_by_id(model: Variants, new: Variants) -> Match:
    """Match by ID and alleles. An empty ID, or ".", matches nothing."""
    model_ids = set(model.id) - {".", ""}
    new_rows_by_key: dict[Hashable, list[int]] = defaultdict(list)
    for row, name in enumerate(new.id):
        if name in model_ids:
            new_rows_by_key[name].append(row)
    return _match_by_key("ID", model, model.id.tolist(), new, new_rows_by_key)


def _best_match(model: Variants, new: Variants) -> Match:
    """Return the match by position, unless the IDs match more variants or show that the positions are placeholders."""
    by_position = match_by_position(model, new)
    n_matched = len(by_position.model_rows)
    if n_matched == len(model) and np.array_equal(model.id[by_position.model_rows], new.id[by_position.new_rows]):
        return by_position
    by_id = _match_by_id(model, new)
    # Placeholder positions, such as 1, 2, 3, match each other by accident. The IDs then point to other records.
    _, in_by_position, in_by_id = np.intersect1d(by_position.model_rows, by_id.model_rows, return_indices=True)
    n_contradicted = np.count_nonzero(by_position.new_rows[in_by_position] != by_id.new_rows[in_by_id])
    if len(by_id.model_rows) > n_matched or n_contradicted > _MAX_CONTRADICTED_SHARE * n_matched:
        return by_id
    return by_position


def _explain_poor_match(model: Variants, read_counts: VariantCounts, match: Match, n_needed: int) -> str:
    """Return the likeliest reason why few variants matched, and what to do about it."""
    if not (read_counts.has_labels and model.is_labelled):
        return "One side has neither positions nor IDs: add variant_position or variant_id."
    if match.counts.get(MISMATCHED, 0) + match.counts.get(AMBIGUOUS, 0) > len(match.model_rows):
        return "The sites agree but their alleles do not: one side may use dummy alleles, or 1/2 coding."
    model_contigs, new_contigs = model.contig_codes[1], set(map(contig_key, read_counts.contigs))
    if new_contigs.isdisjoint(model_contigs):
        example = next(iter(read_counts.contigs))
        return f"The contigs have other names ({model.contig[0]!r} in the model, {example!r} here). Rename them."
    has_few_variants = read_counts.n_variants < n_needed
    if has_few_variants or len(new_contigs) < _FEW_CONTIGS_SHARE * len(model_contigs):
        return "The input covers little of the genome: give the files of all chromosomes together."
    return "The genome builds and IDs, or the arrays, probably differ. Lift over, or fit on shared variants."


def _swapped_share(match: Match) -> float:
    """Return the share of the matched variants that are swapped. Reference blocks name no allele, and do not count."""
    swapped = match.swapped[match.outcomes[match.model_rows] != IN_BLOCK]
    return float(swapped.mean()) if len(swapped) else 0.0


def reference_is_model_alternate(match: Match) -> bool | None:
    """Return whether the new file's reference allele is the model's alternate (True) or its reference (False).

    Return None if that differs between variants, as when plink 1 has ordered the model's alleles by frequency. It is
    then unknown which of the model's alleles a reference call means, where the file does not name the allele.
    """
    share = _swapped_share(match)
    return None if _MAX_SWAPPED_SHARE < share < 1 - _MAX_SWAPPED_SHARE else share > 0.5


def _require_known_reference(match: Match, where: str, origin: str) -> bool:
    """Return `reference_is_model_alternate`, or raise an error if it is unknown. `origin` names the new file."""
    if (is_alternate := reference_is_model_alternate(match)) is None:
        raise BigfamError(
            f"{origin} does not say which allele is the reference {where}, and the model's first allele is not always "
            f"the reference ({_swapped_share(match):.0%} are swapped). Fit on a file with true REF alleles (plink2 "
            "--ref-from-fa), or call genotypes at the model's variants."
        )
    return is_alternate


def on_contigs_read(model: Variants, read_counts: VariantCounts) -> np.ndarray:
    """Return a mask of the model's variants that lie on contigs which the new file has."""
    contig_of_variant, model_contigs = model.contig_codes
    new_contigs = set(map(contig_key, read_counts.contigs))
    return np.array([contig in new_contigs for contig in model_contigs])[contig_of_variant]


def with_absent_as_reference(
    match: Match, model: Variants, read_counts: VariantCounts, first_row: int, origin: str
) -> Match:
    """Add the model's variants that the new file lacks to the match, if they lie on contigs that it has.

    They are given the new rows from `first_row` on, which the caller fills with homozygous reference calls.
    """
    absent_rows = np.flatnonzero((match.outcomes == ABSENT) & on_contigs_read(model, read_counts))
    is_swapped = len(absent_rows) > 0 and _require_known_reference(match, "where it has no line", origin)
    outcomes = match.outcomes.copy()
    outcomes[absent_rows] = FILLED
    return replace(
        match,
        model_rows=np.append(match.model_rows, absent_rows),
        new_rows=np.append(match.new_rows, first_row + np.arange(len(absent_rows))),
        swapped=np.append(match.swapped, np.full(len(absent_rows), is_swapped, dtype=bool)),
        outcomes=outcomes,
    )


def variants_needed(n_model_variants: int, n_for_precision: float) -> int:
    """Return how many variants must match: those that the required precision takes, or a tenth of the model's."""
    return math.ceil(min(n_for_precision, _AMPLE_MATCHED_SHARE * n_model_variants))


def match_variants(model: Variants, new: Variants, read_counts: VariantCounts, origin: str, n_needed: int) -> Match:
    """Find the model's variants among the new ones, and raise an error if too few are there.

    Parameters
    ----------
    new
        The new file's variants. Those without one of the model's positions or IDs may be left out.
    read_counts
        The reader's counts of all the file's variants.
    origin
        The file's name, for messages.
    n_needed
        The fewest matched variants that are of use, from `variants_needed`.
    """
    # Identical lists match row by row, even if they have neither positions nor IDs.
    columns = ("contig", "position", "id", "ref", "alt")
    if all(np.array_equal(getattr(model, column), getattr(new, column)) for column in columns):
        rows, outcomes = np.arange(len(model)), np.full(len(model), SAME, dtype=object)
        return Match("position", rows, rows, np.zeros(len(model), dtype=bool), outcomes, palindromic(model))
    match = _best_match(model, new)
    n_matched, n_mismatched = len(match.model_rows), match.counts.get(MISMATCHED, 0)
    finding = f"{origin} has only {n_matched:,} of the model's {len(model):,} variants"
    if n_matched < n_needed:
        explanation = _explain_poor_match(model, read_counts, match, n_needed)
        raise BigfamError(f"{finding}, and {n_needed:,} are needed for a useful precision. {explanation}")
    if n_matched < _AMPLE_MATCHED_SHARE * len(model) and n_mismatched > _MAX_MISMATCHED_RATIO * n_matched:
        raise BigfamError(
            f"{finding}, and {n_mismatched:,} more with other alleles, so the positions seem to coincide by chance. "
            "The genome builds probably differ. Lift one over."
        )
    if (in_block := match.outcomes[match.model_rows] == IN_BLOCK).any():
        blocks_are_swapped = _require_known_reference(match, "in its reference blocks", origin)
        return replace(match, swapped=np.where(in_block, blocks_are_swapped, match.swapped))
    return match
