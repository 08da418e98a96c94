"""Measure each sample's heterozygosity on X and its call rate on Y, from which `sex.py` infers its sex.

The main statistic is the *X heterozygosity ratio*: a sample's heterozygous calls on X, outside the pseudo-autosomal
regions, divided by the number expected if it had two X chromosomes. It is near 0 with one X and near 1 with two. The
expectation allows for the sample's ancestry and missing calls, and for how heterozygous it is on the autosomes, so that
a female from a less diverse population, or with related parents, does not look male.

That expectation needs the cohort's allele frequencies on X. A few samples give none, and neither does an X that lacks
its 0/0 calls. The expectation then comes from each sample's own autosomes (`SexCounter._without_frequencies`).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigfam.data.cohort import Cohort, Variants
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.calls import Calls, count_calls, sums_by_code
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.io.genotypes.decoding import variant_request
from bigfam.io.genotypes.decoding.contigs import HIGHEST_HUMAN_CONTIG, is_autosomal
from bigfam.io.genotypes.decoding.pieces import MAF_TOLERANCE
from bigfam.kernels.layout import COPIES, HET, HOM_ALT, HOM_REF
from bigfam.options import MIN_SAMPLES_FOR_FREQUENCIES, Filters
from bigfam.qc.filters import variant_sums
from bigfam.qc.variant_only import variant_only_samples
from bigfam.relatives.kinship.pcrelate import Frequencies
from bigfam.relatives.search.thinning import evenly_spaced, expected_heterozygosity

# Positions on the human X, in base pairs, between which no build from hg18 to T2T has a pseudo-autosomal region.
_HUMAN_X_NON_PAR = (2_781_479, 153_925_835)
# Without --chr-set, an X is taken to be human if its last variant lies in this range of base pairs. The human X is
# about 155 Mb long.
_HUMAN_X_LAST_POSITION = (140e6, 157e6)

# The remaining values were chosen by judgement, not fitted. docs/validation.md has the results.

# The most variants that are used on X. More would add time, and about a hundred already separate the sexes.
_MAX_X_VARIANTS = 4096
# The most variants that are used on the autosomes, and on Y.
_MAX_OTHER_VARIANTS = 1024
# The lowest minor allele frequency that is used. At rarer variants, many heterozygous calls are genotyping errors.
_MIN_MAF = 0.05
# Allele frequencies are regressed on at most one principal component per this many samples, to limit overfitting.
_SAMPLES_PER_COMPONENT = 20
# Samples with an X heterozygosity ratio below this are provisionally taken to have one X. It is below one half because
# the ratios of females vary more than those of males.
ONE_X_MAX_RATIO = 0.35
# A cluster of one sex has at least this many samples.
_MIN_CLUSTER_SAMPLES = 5
# It also has at least this fraction of the cohort. Fewer could be the tail of the other sex's cluster.
_MIN_CLUSTER_FRACTION = 0.01
# A variant is taken as pseudo-autosomal only if at least this many samples with one X are heterozygous at it. One or
# two may be genotyping errors.
_MIN_PAR_HETEROZYGOTES = 3
# A sample lacks a homozygous genotype if it has less than this fraction of the number of such calls that is expected.
_ABSENT_HOMOZYGOTE_FRACTION = 0.05
# That is concluded only if at least this many are expected.
_MIN_EXPECTED_HOMOZYGOTES = 20
# Without allele frequencies, the most variants that are read on X and on the autosomes. Most may be 0/0 in a sample.
_MAX_VARIANTS_WITHOUT_FREQUENCIES = 32_768
# A sample's 1/1 calls are recorded as such if its autosomes have at least this many for each 0/1. A person has about
# 0.6. plink 1 takes a lone sample's homozygous allele for the major one, so that its file has none.
_MIN_HOM_ALT_PER_HET = 0.1
# Without allele frequencies, a sample is taken for an inbred line if under this share of the calls counted are 0/1.
_MIN_OUTBRED_HET_SHARE = 0.05


@dataclass(frozen=True)
class SexEvidence:
    """The measurements from which sex is inferred. Each array has one value for each sample.

    Attributes
    ----------
    heterozygotes
        The number of heterozygous calls on X.
    expected
        The number expected with two X chromosomes, given the sample's ancestry and `autosomal_ratio`.
    x_calls
        The number of calls that are not missing, at the variants used on X.
    autosomal_ratio
        The heterozygous calls on the autosomes, divided by the number expected from the sample's ancestry.
    y_call_rate
        The fraction of calls on Y that are not missing, or NaN if the input has no Y.
    n_x_variants, n_y_variants
        The numbers of variants that were used on X and on Y, which the counts and the call rate above refer to.
    contig
        The name of the contig that was taken for X.
    is_known_to_be_x
        Whether its name, --chr-set or its length shows it to be X. If not, it merely has the number 23.
    uses_frequencies
        Whether `expected` comes from the cohort's allele frequencies. If not, `autosomal_ratio` is 1, or 0 for a sample
        with hardly any heterozygous calls.
    """

    heterozygotes: np.ndarray
    expected: np.ndarray
    x_calls: np.ndarray
    autosomal_ratio: np.ndarray
    y_call_rate: np.ndarray
    n_x_variants: int
    n_y_variants: int
    contig: str
    is_known_to_be_x: bool
    uses_frequencies: bool = True

    @property
    def ratio(self) -> np.ndarray:
        """The X heterozygosity ratio: about 0 with one X, and 1 with two."""
        return _divide(self.heterozygotes, self.expected)


class _XCounts(NamedTuple):
    """The fields of `SexEvidence` that come from the calls on X and on the autosomes."""

    heterozygotes: np.ndarray
    expected: np.ndarray
    x_calls: np.ndarray
    autosomal_ratio: np.ndarray
    n_x_variants: int


def _divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Return the quotients, with NaN where the denominator is not positive."""
    return np.divide(numerator, denominator, out=np.full(len(numerator), np.nan), where=denominator > 0)


def is_cluster(is_member: np.ndarray) -> bool:
    """Return whether a mask selects enough samples to be treated as the cluster of one sex."""
    return bool(is_member.sum() >= max(_MIN_CLUSTER_SAMPLES, _MIN_CLUSTER_FRACTION * len(is_member)))


def _find_chromosome(
    variants: Variants, letter: str, chr_set: int | None, highest_contig: int
) -> tuple[np.ndarray, bool]:
    """Return the indexes of the variants on chromosome "X" or "Y", and whether that identification is certain.

    A contig with that name is certain. Otherwise plink's number for the chromosome is used, which is certain only if
    --chr-set gave the number of autosomes. Numbers are not used if the input names its X, or if it has a contig
    numbered too high for a human and no --chr-set.
    """
    named_variants = np.flatnonzero(variant_request.is_named_sex_chromosome(variants, letter))
    is_other_species = chr_set is None and highest_contig > HIGHEST_HUMAN_CONTIG
    if len(named_variants) or is_other_species or variant_request.is_named_sex_chromosome(variants, "X").any():
        return named_variants, True
    return np.flatnonzero(variant_request.is_numbered_sex_chromosome(variants, letter, chr_set)), chr_set is not None


@dataclass(frozen=True)
class SexCounter:
    """Counts the calls from which sex is inferred. `evidence` is the entry point.

    Attributes
    ----------
    cohort
        The samples to check, with their variants before filtering, which include X and Y.
    autosomes
        The same samples' calls at the autosomal variants that passed the filters.
    scores
        (samples, components): their principal components of ancestry. It may have no columns.
    training
        A mask of the samples over which allele frequencies are regressed on `scores`, as in PC-Relate.
    filters
        The run's filters, of which --maf and --chr-set are used.
    is_filled
        Whether missing calls were read as 0/0. The call rate on Y then says nothing.
    """

    runner: Runner
    cohort: Cohort
    autosomes: Calls
    scores: np.ndarray
    training: np.ndarray
    filters: Filters
    is_filled: bool = False

    def _calls_at(self, variant_indexes: np.ndarray) -> Calls:
        """Return all samples' calls at some of the cohort's variants."""
        return Calls.of(self.cohort.packed("checking sex"), variant_indexes, np.arange(len(self.cohort.samples)))

    def _common_variants(self, calls: Calls, max_variants: int) -> PackedMatrix:
        """Return the genotypes at up to `max_variants` evenly spaced common variants.

        Common is a minor allele frequency of at least `_MIN_MAF` and --maf. That filter comes before the spacing,
        because most variants in sequence data are rare. The matrix's `mean` is twice the alternate allele's frequency.
        """
        mean = np.zeros(0)
        if calls.n_variants:
            _, counts_by_variant = count_calls(self.runner, calls)
            _, mean, _ = variant_sums(counts_by_variant)  # the number of calls, their mean and their sum of squares
        maf = np.minimum(mean, 2 - mean) / 2
        common_variants = np.flatnonzero(maf >= max(_MIN_MAF, self.filters.maf) - MAF_TOLERANCE)
        matrix = PackedMatrix(calls, mean, np.ones(len(mean)))  # weights of 1: centred, but not scaled
        return matrix.variants(common_variants[evenly_spaced(len(common_variants), max_variants)])

    def _ancestry_factor(self, matrix: PackedMatrix) -> np.ndarray | float:
        """Return each sample's expected heterozygosity given its ancestry, relative to the pooled cohort's."""
        scores = self.scores[:, : self.training.sum() // _SAMPLES_PER_COMPONENT]
        if not scores.shape[1]:
            return 1.0
        frequencies = Frequencies.fit(self.runner, matrix, scores, self.training)
        # `mean_variance` is each sample's mean of μ(1 − μ) over the variants, where μ is its own fitted frequency.
        return 2 * frequencies.mean_variance() / expected_heterozygosity(matrix.mean).mean()

    def _count_heterozygotes(self, matrix: PackedMatrix) -> np.ndarray:
        """Return (3, samples): the heterozygous calls, the number expected from ancestry, and the non-missing calls.

        Some dosage files code a single X as 0 or 1 instead of 0 or 2, so that its alternate alleles read as
        heterozygous. Such a sample lacks one of the homozygous genotypes, and is given 0 heterozygous calls.
        """
        if not matrix.n_variants:
            return np.zeros((3, matrix.n_samples))
        # Each table gives a value for each of the four 2-bit codes, and is summed over a sample's calls. Both lists are
        # in the order heterozygous, homozygous reference, homozygous alternate.
        # `COPIES` has the alternate alleles of each code, with −1 for a missing call.
        q, is_called, indicator = matrix.mean[:, None] / 2, COPIES >= 0, np.eye(4)
        observed_tables = [indicator[HET], indicator[HOM_REF], indicator[HOM_ALT]]
        expected_tables = [2 * q * (1 - q) * is_called, (1 - q) ** 2 * is_called, q**2 * is_called]
        tables = np.array(np.broadcast_arrays(*observed_tables, *expected_tables))
        observed, expected = np.split(sums_by_code(self.runner, "checking sex", matrix.calls, tables), 2)
        expects_many = expected[1:] >= _MIN_EXPECTED_HOMOZYGOTES
        lacks_a_homozygote = (expects_many & (observed[1:] < _ABSENT_HOMOZYGOTE_FRACTION * expected[1:])).any(axis=0)
        heterozygotes = np.where(lacks_a_homozygote, 0, observed[0])
        return np.array([heterozygotes, expected[0] * self._ancestry_factor(matrix), observed.sum(axis=0)])

    def _autosomal_ratio(self) -> np.ndarray:
        """Return each sample's heterozygous calls on the autosomes, divided by the number expected from ancestry."""
        # Twice as many variants are read as are needed, because some will be too rare.
        calls = self.autosomes.variants(evenly_spaced(self.autosomes.n_variants, 2 * _MAX_OTHER_VARIANTS))
        heterozygotes, expected, _ = self._count_heterozygotes(self._common_variants(calls, _MAX_OTHER_VARIANTS))
        return _divide(heterozygotes, expected)

    def _drop_pseudo_autosomal(self, x_matrix: PackedMatrix, has_one_x: np.ndarray) -> PackedMatrix:
        """Drop the variants at which samples with one X have at least half of the heterozygosity of a diploid locus.

        This finds the pseudo-autosomal regions of any species, without knowing their positions.
        """
        _, counts_by_variant = count_calls(self.runner, x_matrix.calls.samples(has_one_x))
        n_called, _, _ = variant_sums(counts_by_variant)
        expected_if_diploid = expected_heterozygosity(x_matrix.mean) * n_called
        is_haploid = counts_by_variant[:, HET] < np.maximum(expected_if_diploid / 2, _MIN_PAR_HETEROZYGOTES)
        return x_matrix.variants(is_haploid)

    def _call_rate(self, variant_indexes: np.ndarray) -> np.ndarray:
        """Return each sample's call rate at some variants, or NaN if there are none."""
        if not len(variant_indexes):
            return np.full(len(self.cohort.samples), np.nan)
        n_missing, _ = count_calls(self.runner, self._calls_at(variant_indexes))
        return 1 - n_missing / len(variant_indexes)

    def _with_frequencies(self, x_variants: np.ndarray) -> _XCounts:
        """Count the calls on X against the cohort's allele frequencies.

        Pseudo-autosomal variants are left out by the calls of the samples that appear to have one X, if there are
        enough of those.
        """
        autosomal_ratio = self._autosomal_ratio()
        x_matrix = self._common_variants(self._calls_at(x_variants), _MAX_X_VARIANTS)
        heterozygotes, expected, x_calls = self._count_heterozygotes(x_matrix)
        has_one_x = _divide(heterozygotes, expected * autosomal_ratio) < ONE_X_MAX_RATIO
        if is_cluster(has_one_x) and heterozygotes[has_one_x].any():
            non_par_matrix = self._drop_pseudo_autosomal(x_matrix, has_one_x)
            if non_par_matrix.n_variants < x_matrix.n_variants:
                x_matrix = non_par_matrix
                heterozygotes, expected, x_calls = self._count_heterozygotes(x_matrix)
        return _XCounts(
            heterozygotes, expected * np.nan_to_num(autosomal_ratio), x_calls, autosomal_ratio, x_matrix.n_variants
        )

    def _count_genotypes(self, variant_indexes: np.ndarray) -> np.ndarray:
        """Return (3, samples): the 0/0, 0/1 and 1/1 calls at some variants."""
        if not len(variant_indexes):
            return np.zeros((3, len(self.cohort.samples)))
        tables = np.eye(4)[[HOM_REF, HET, HOM_ALT], None].repeat(len(variant_indexes), axis=1)
        return sums_by_code(self.runner, "checking sex", self._calls_at(variant_indexes), tables)

    def _without_frequencies(self, x_variants: np.ndarray) -> _XCounts:
        """Count each sample's calls on X against its own autosomes.

        With two X chromosomes, about the same share of a sample's non-reference calls are heterozygous on X as on the
        autosomes. That share needs no 0/0 calls, so it suits arrays, gVCFs and files of variant sites alike. If the
        file records no 1/1 calls, the share of all calls is used.

        An X that is coded 0 or 1, so that its alternate alleles read as 0/1, has almost no 1/1 calls. As in
        `_count_heterozygotes`, it is given no heterozygous calls.
        """
        autosomal_variants = np.flatnonzero(is_autosomal(self.cohort.variants, self.filters.chr_set))
        x_variants, autosomal_variants = (
            rows[evenly_spaced(len(rows), _MAX_VARIANTS_WITHOUT_FREQUENCIES)]
            for rows in (x_variants, autosomal_variants)
        )
        x_hom_ref, x_hets, x_hom_alt = self._count_genotypes(x_variants)
        hom_ref, hets, hom_alt = self._count_genotypes(autosomal_variants)
        counts_hom_ref = hom_alt < _MIN_HOM_ALT_PER_HET * hets
        n_counted = np.maximum(hets + hom_alt + counts_hom_ref * hom_ref, 1)
        n_counted_on_x = x_hets + x_hom_alt + counts_hom_ref * x_hom_ref
        expected_hom_alt = n_counted_on_x * hom_alt / n_counted
        lacks_hom_alt = x_hom_alt < _ABSENT_HOMOZYGOTE_FRACTION * expected_hom_alt
        x_hets[lacks_hom_alt & (expected_hom_alt >= _MIN_EXPECTED_HOMOZYGOTES) & ~counts_hom_ref] = 0
        het_share, x_calls = hets / n_counted, x_hom_ref + x_hom_alt + x_hets
        is_outbred = het_share >= _MIN_OUTBRED_HET_SHARE
        return _XCounts(x_hets, n_counted_on_x * het_share, x_calls, is_outbred.astype(float), len(x_variants))

    def evidence(self, highest_contig: int) -> SexEvidence | None:
        """Measure X and Y, or return None if the cohort has no X. `highest_contig` is its highest contig number.

        Pseudo-autosomal variants are left out by position if X looks human.
        """
        variants, chr_set = self.cohort.variants, self.filters.chr_set
        x_variants, is_certain = _find_chromosome(variants, "X", chr_set, highest_contig)
        if not len(x_variants):
            return None
        contig, position = variants.contig[x_variants[0]], variants.position[x_variants]
        is_human = chr_set is None and _HUMAN_X_LAST_POSITION[0] < position.max() < _HUMAN_X_LAST_POSITION[1]
        if is_human:
            x_variants = x_variants[(position > _HUMAN_X_NON_PAR[0]) & (position < _HUMAN_X_NON_PAR[1])]

        # X can lack its 0/0 calls although the autosomes have theirs, as gVCF blocks are read only at a model's sites.
        uses_frequencies = len(self.cohort.samples) >= MIN_SAMPLES_FOR_FREQUENCIES and not (
            variant_only_samples(self.runner, self.cohort, x_variants).any()
        )
        counts = self._with_frequencies(x_variants) if uses_frequencies else self._without_frequencies(x_variants)
        y_variants, _ = _find_chromosome(variants, "Y", chr_set, highest_contig)
        y_variants = y_variants[evenly_spaced(len(y_variants), 0 if self.is_filled else _MAX_OTHER_VARIANTS)]
        return SexEvidence(
            heterozygotes=counts.heterozygotes,
            expected=counts.expected,
            x_calls=counts.x_calls.astype(np.int64),
            autosomal_ratio=counts.autosomal_ratio,
            y_call_rate=self._call_rate(y_variants),
            n_x_variants=counts.n_x_variants,
            n_y_variants=len(y_variants),
            contig=contig,
            is_known_to_be_x=is_certain or bool(is_human),
            uses_frequencies=uses_frequencies,
        )
