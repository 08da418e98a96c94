"""Warnings as values: a stable code, a severity and a message. docs/warnings.md gives the cause of each."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, StrEnum
from typing import Self


class Severity(StrEnum):
    """How much a warning matters to a study."""

    # A sample's identity or the genotypes themselves are in doubt. Decide what to do before using the results.
    HIGH = "high"
    # Some results are missing, less precise than usual, or not what was asked for.
    MEDIUM = "medium"
    # bigfam has dealt with the cause, or it affects only speed or presentation.
    LOW = "low"


class WarningCode(Enum):
    """The kinds of warning. Each `value` is saved with a run's results, so it must never be changed or reused."""

    severity: Severity

    def __new__(cls, value: str, severity: Severity = Severity.MEDIUM) -> Self:
        code = object.__new__(cls)
        code._value_, code.severity = value, severity
        return code

    # Samples
    EXCESS_HETEROZYGOSITY = "excess_heterozygosity", Severity.HIGH
    # A sample is related to many that are unrelated to each other, as with mixed DNA.
    MANY_UNRELATED_RELATIVES = "many_unrelated_relatives", Severity.HIGH
    EXCESS_HOMOZYGOSITY = "excess_homozygosity", Severity.LOW
    SEX_MISMATCH = "sex_mismatch", Severity.HIGH
    SEX_NOT_INFERRED = "sex_not_inferred", Severity.LOW
    PEDIGREE_CONTRADICTED = "pedigree_contradicted", Severity.HIGH
    SAMPLE_SWAP = "sample_swap", Severity.HIGH
    UNEXPECTED_DUPLICATES = "unexpected_duplicates", Severity.HIGH
    PEDIGREE_NOT_CHECKED = "pedigree_not_checked", Severity.MEDIUM
    PARENT_OF_OTHER_SEX = "parent_of_other_sex", Severity.HIGH
    PARENT_TAKEN_AS_UNKNOWN = "parent_taken_as_unknown", Severity.LOW
    FAM_LACKS_SAMPLES = "fam_lacks_samples", Severity.MEDIUM
    ID_REUSED_BY_OTHER_PERSON = "id_reused_by_other_person", Severity.HIGH
    SHARED_ID_NOT_COMPARED = "shared_id_not_compared", Severity.MEDIUM
    MANY_SAMPLES_LOW_CALL_RATE = "many_samples_low_call_rate", Severity.MEDIUM

    # Relatives
    KINSHIP_THRESHOLD_RAISED = "kinship_threshold_raised", Severity.MEDIUM
    CHANCE_KING_PAIRS = "chance_king_pairs", Severity.MEDIUM
    FIRST_DEGREE_TYPE_UNKNOWN = "first_degree_type_unknown", Severity.LOW
    OUTGROUP_SAMPLES = "outgroup_samples", Severity.MEDIUM  # too unlike the others to be compared with them
    LOW_DEPTH_IN_SMALL_COHORT = "low_depth_in_small_cohort", Severity.MEDIUM
    FAMILIES_SPLIT = "families_split", Severity.LOW
    KINSHIP_NOT_ADJUSTED = "kinship_not_adjusted", Severity.MEDIUM
    KINSHIP_COMPONENTS_LIMITED = "kinship_components_limited", Severity.MEDIUM
    # Too few to estimate allele frequencies from (--training).
    FEW_TRAINING_SAMPLES = "few_training_samples", Severity.MEDIUM
    GRM_LINKS_DROPPED = "grm_links_dropped", Severity.LOW
    GRM_NOT_ADJUSTED = "grm_not_adjusted", Severity.MEDIUM
    GRM_SAMPLES_WITHOUT_KINSHIP = "grm_samples_without_kinship", Severity.MEDIUM
    RELATIVES_TABLE_NO_KINSHIP = "relatives_table_no_kinship", Severity.HIGH
    RELATIVES_TABLE_NO_OVERLAP = "relatives_table_no_overlap", Severity.HIGH
    RELATIVES_TABLE_OTHER_FAMILY_IDS = "relatives_table_other_family_ids", Severity.LOW
    FAMILIES_FROM_FID = "families_from_fid", Severity.LOW
    FAMILY_TABLE_NO_FAMILIES = "family_table_no_families", Severity.MEDIUM

    # Components. COMPONENT_X means that X, and not genome-wide ancestry, appears to drive a component.
    COMPONENT_FAMILY = "component_family", Severity.MEDIUM
    COMPONENT_RELATIVES = "component_relatives", Severity.MEDIUM
    COMPONENT_REGION = "component_region", Severity.MEDIUM
    COMPONENT_LOCAL_ANCESTRY = "component_local_ancestry", Severity.MEDIUM
    COMPONENT_STRAND = "component_strand", Severity.HIGH
    COMPONENT_ARTEFACT = "component_artefact", Severity.HIGH
    GENOTYPING_ARTEFACT = "genotyping_artefact", Severity.HIGH
    ALLELES_ABSENT_IN_BATCH = "alleles_absent_in_batch", Severity.HIGH
    COMPONENT_CALL_RATE = "component_call_rate", Severity.HIGH
    COMPONENT_OUTLIERS = "component_outliers", Severity.MEDIUM
    GENOME_WIDE_TEST_UNAVAILABLE = "genome_wide_test_unavailable", Severity.MEDIUM
    NOT_CONVERGED = "not_converged", Severity.MEDIUM
    AUTO_COMPONENTS_LIMITED = "auto_components_limited", Severity.MEDIUM
    WHITENING_INEXACT = "whitening_inexact", Severity.MEDIUM
    PCAIR_SCALING_DIFFERS = "pcair_scaling_differs", Severity.LOW
    CHANCE_LD = "chance_ld", Severity.LOW

    # Groups of labelled samples (--labels). WITHIN refers to --within, which fits a PCA in each group.
    WITHIN_GROUPS_TOO_SMALL = "within_groups_too_small", Severity.MEDIUM
    WITHIN_GROUP_SKIPPED = "within_group_skipped", Severity.MEDIUM
    FEW_LABELLED_SAMPLES = "few_labelled_samples", Severity.LOW
    NO_ANCESTRY_FOR_GROUPS = "no_ancestry_for_groups", Severity.MEDIUM
    MIXTURE_GROUPS_INDISTINCT = "mixture_groups_indistinct", Severity.MEDIUM
    GROUPS_NOT_ASSIGNED = "groups_not_assigned", Severity.MEDIUM
    LABELS_READ_AS_MISSING = "labels_read_as_missing", Severity.LOW
    LABEL_LIKE_FORMULA = "label_like_formula", Severity.LOW  # a spreadsheet would take it for a formula

    # New samples, which are projected on a fitted model
    FEW_MODEL_VARIANTS = "few_model_variants", Severity.MEDIUM
    VARIANT_ONLY_FILE = "variant_only_file", Severity.HIGH  # the file lists only the sites that vary in it
    ABSENT_SITES_FILLED = "absent_sites_filled", Severity.LOW
    ALLELES_EXCHANGED = "alleles_exchanged", Severity.MEDIUM
    FREQUENCIES_DISAGREE = "frequencies_disagree", Severity.HIGH
    AMBIGUOUS_STRAND_DROPPED = "ambiguous_strand_dropped", Severity.LOW
    UNCERTAIN_DOSAGES = "uncertain_dosages", Severity.MEDIUM

    # Input
    CONTIGS_DROPPED_AS_HUMAN = "contigs_dropped_as_human", Severity.MEDIUM
    DENSE_INPUT = "dense_input", Severity.LOW  # far more variants than are needed, noticed while reading
    DENSE_VARIANTS = "dense_variants", Severity.LOW  # the same, noticed after reading
    LISTED_IDS_NOT_FOUND = "listed_ids_not_found", Severity.MEDIUM
    EMPTY_LIST = "empty_list", Severity.MEDIUM
    CONTIGS_NOT_FOUND = "contigs_not_found", Severity.MEDIUM
    REGIONS_MATCH_NO_CONTIG = "regions_match_no_contig", Severity.MEDIUM
    FILE_WITHOUT_VARIANTS = "file_without_variants", Severity.MEDIUM
    FILES_SHARE_FEW_VARIANTS = "files_share_few_variants", Severity.HIGH  # of files with one sample each
    SEX_CHROMOSOME_FILE_SKIPPED = "sex_chromosome_file_skipped", Severity.LOW
    WITHDRAWN_SAMPLES = "withdrawn_samples", Severity.LOW
    ZARR_CHUNKS_ABSENT = "zarr_chunks_absent", Severity.HIGH
    INDEX_NOT_USED = "index_not_used", Severity.LOW
    FLAG_REPEATED = "flag_repeated", Severity.MEDIUM
    CONTIG_CODE_AMBIGUOUS = "contig_code_ambiguous", Severity.MEDIUM
    NOT_UTF8 = "not_utf8", Severity.LOW
    ID_LIKE_FORMULA = "id_like_formula", Severity.LOW  # a spreadsheet would take it for a formula

    # The machine
    LOCK_UNAVAILABLE = "lock_unavailable", Severity.LOW
    THREADS_LIMITED_BY_MEMORY = "threads_limited_by_memory", Severity.LOW
    NO_WORKERS = "no_workers", Severity.LOW
    PATH_NOT_SHARED = "path_not_shared", Severity.LOW  # a Dask worker cannot see a path
    # Saved machine code cannot be loaded, so every run compiles.
    KERNEL_LOADER_FAILED = "kernel_loader_failed", Severity.LOW
    VARIABLES_REPLACED = "variables_replaced", Severity.LOW  # those of an xarray Dataset, under merge=True

    # A warning that was stored as text alone, by a release that had no codes.
    UNCLASSIFIED = "unclassified", Severity.MEDIUM


# The warnings that put a sample's identity in doubt, and make a run with --strict fail. Those that say most exactly
# what is wrong come first: a swap explains the contradictions of sex and pedigree that come with it.
IDENTITY_CODES = (
    WarningCode.SAMPLE_SWAP,
    WarningCode.ID_REUSED_BY_OTHER_PERSON,
    WarningCode.UNEXPECTED_DUPLICATES,
    WarningCode.SEX_MISMATCH,
    WarningCode.PARENT_OF_OTHER_SEX,
    WarningCode.PEDIGREE_CONTRADICTED,
)


@dataclass(frozen=True)
class RunWarning:
    """One warning of a run: its kind, and the text that the user reads."""

    code: WarningCode
    message: str

    @property
    def severity(self) -> Severity:
        """The severity of this kind of warning."""
        return self.code.severity


def by_importance(warnings: Iterable[RunWarning]) -> list[RunWarning]:
    """Sort warnings by severity, with those on identity first. Otherwise keep their order."""

    def rank(warning: RunWarning) -> int:
        if warning.code in IDENTITY_CODES:
            return IDENTITY_CODES.index(warning.code) - len(IDENTITY_CODES)
        return list(Severity).index(warning.severity)

    return sorted(warnings, key=rank)
