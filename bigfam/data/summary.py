"""The summary of a run: its options, counts, decisions and warnings, as opposed to its arrays.

Each stage of the workflow contributes a dict, and `Summary.of_run` turns their union into a `Summary`, which is what
the terminal output, the report and the command `bigfam project` read. `Summary.to_json` gives the form that users see:
the `summary` attribute of a saved model (PREFIX.model.zarr), and the attributes of a Dataset. docs/formats.md lists its
keys.

Components are numbered from 1 throughout, as in "PC1". The *fitted* samples are those that pass --mind, even in a
run without a PCA. To *screen* pairs is to test all of them by a fast, approximate estimate of kinship.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from bigfam.data.assignment import TrainedClassifier
from bigfam.data.json_record import JsonRecord, stored_as
from bigfam.utils.warning_codes import RunWarning, WarningCode

# A flagged finding with one of these causes shows that a component is not genome-wide ancestry, so it is not
# recommended as a covariate. `ComponentFinding` explains the causes.
# The other causes (relatives, call_rate, outliers) can coincide with real ancestry and only bring a warning.
NON_ANCESTRY_CAUSES = ("local", "region", "family", "strand", "batch", "artefact")
# The reason under which `Summary.dropped_variants` counts the variants that LD pruning left out.
PRUNED = "pruned for LD"


@dataclass(frozen=True, kw_only=True)
class SearchSummary(JsonRecord):
    """How the pairs with ancestry-adjusted (PC-Relate) kinship were found.

    A search by IBD segments is audited: pairs within a random subset of the samples are screened, and the related
    pairs among those are looked up in the search's results. Only such a search has the `audit_` fields.
    """

    # "segments" if candidate pairs came from shared IBD segments, "screen" if every pair was screened.
    method: str = stored_as("by")
    # The components that kinship was adjusted for, and the unrelated samples that the allele frequencies were
    # fitted to.
    n_components: int = stored_as("components")
    n_training_samples: int = stored_as("training_samples")
    # The candidate pairs whose kinship was estimated.
    n_measured_pairs: int | None = stored_as("measured_pairs", default=None)
    # The pairs whose IBD sharing was measured. None in a model from a release that did not measure it.
    n_pairs_with_segments: int | None = stored_as("pairs_with_segments", default=None)
    # The samples of the audit, the related pairs that it found, and how many of those the search found too. In a model
    # of 423df45 or earlier, the samples are fewer, and each was compared with the whole cohort.
    audit_samples: int | None = None
    audit_pairs: int | None = None
    audit_found: int | None = None
    # Upper confidence bound on the fraction of related pairs that the search missed. None if the audit had no pair
    # beyond the first degree, and in a model of an earlier release.
    audit_loss_bound: float | None = None
    # If a first audit failed, the pairs that it found missing. The search was repeated, and the audit above is of that.
    missed_at_first: int | None = None
    # Why every pair was screened, if a search by segments was tried first and given up.
    reason_for_screen: str | None = stored_as("reason", default=None)
    # True if the cohort was too small to give allele frequencies, so that kinship is KING-robust or from IBD segments.
    is_small_cohort: bool | None = stored_as("small_cohort", default=None)
    # For such a cohort, a built-in reference panel whose sites its variants match, if there is one.
    suggested_panel: str | None = None
    # The reference panel that gave the allele frequencies (--panel), and the outcome of matching its variants.
    panel: str | None = None
    panel_build: str | None = None
    panel_matches: dict[str, int] | None = None


@dataclass(frozen=True, kw_only=True)
class AgainstSummary(JsonRecord):
    """The existing cohort that `relate --against` compared new samples with."""

    input: str
    # The cohort's samples after --keep and --remove, and those of them that pass --mind.
    n_samples: int
    n_fitted: int
    # The related pairs of one new sample and one sample of the cohort.
    n_pairs: int
    # The new samples that are duplicates of a sample of the cohort.
    n_already_in_cohort: int = stored_as("n_already_in")
    # What the variants of the two inputs were matched by, such as position, and their number by outcome.
    matched_by: str
    match_counts: dict[str, int] = stored_as("matches")


@dataclass(frozen=True, kw_only=True)
class SwapSummary(JsonRecord):
    """A possible sample swap: exchanging the IDs of two samples would remove contradictions with the pedigree."""

    # Pairs of sample names. There are several if the genotypes cannot tell which of them was swapped.
    choices: list[list[str]]
    # The number of contradicted pairs that the exchange would resolve.
    n_resolved: int


@dataclass(frozen=True, kw_only=True)
class PedigreeSummary(JsonRecord):
    """The comparison of the stated pedigree with the estimated kinship."""

    # The number of pairs in each class of the `verdict` column of .pedigree.tsv, such as "confirmed".
    pair_counts: dict[str, int] = stored_as("verdicts")
    swaps: list[SwapSummary] = stored_as("exchanges")


@dataclass(frozen=True, kw_only=True)
class SexSummary(JsonRecord):
    """The comparison of stated sex with the sex inferred from chromosomes X and Y."""

    # The number of samples inferred to be "male", "female" and "NA" (unclear).
    inferred_counts: dict[str, int] = stored_as("inferred")
    # The samples with both a stated and an inferred sex, and those of them where the two differ.
    n_compared: int
    n_differing: int
    n_x_variants: int
    n_y_variants: int
    # Why sex could not be inferred for the cohort. None if it could.
    reason_not_inferred: str | None = stored_as("doubt")
    # The names of the samples that are likely to be "XXY" or "X0", if there are any.
    aneuploidies: dict[str, list[str]] | None = None


@dataclass(frozen=True, kw_only=True)
class GrmSummary(JsonRecord):
    """The most that the relationship matrix of --grm was changed to make it non-negative and positive definite."""

    max_diagonal_change: float
    # Of a listed pair, in units of kinship.
    max_kinship_change: float


@dataclass(frozen=True, kw_only=True)
class ComponentFinding(JsonRecord):
    """How much of one component is explained by one possible cause other than ancestry."""

    component: int
    # local: the source populations of a few stretches of admixed genomes. region: one region of long-range LD.
    # family: a single family. relatives: being in any family. strand: A/T and C/G variants, as when merged data differ
    # in strand. batch: samples that lack common alleles, as when absent variants were merged as 0/0. call_rate: the
    # samples' call rates. outliers: a few extreme samples. artefact: a few scattered variants, as with failed probes.
    cause: str
    # The fraction of the component's variance, or of its squared loadings, that the cause explains.
    share: float
    # Whether that fraction is large enough to report. Never true for a component that is not above the noise.
    flagged: bool
    # Text that names the family, region or samples concerned.
    detail: str
    # Contig, first position and last position, if the cause is a region.
    region: Sequence[Any] | None


@dataclass(frozen=True, kw_only=True)
class DroppedRegion(JsonRecord):
    """A long-range LD region that was left out of the fit. `start` and `end` are inclusive base-pair positions."""

    contig: str
    start: int
    end: int
    n_variants: int

    def __str__(self) -> str:
        return f"{self.contig}:{self.start}-{self.end}"


@dataclass(frozen=True, kw_only=True)
class RefitSummary(JsonRecord):
    """What was removed from the genotypes before the final fit."""

    # The number of times that something was removed.
    rounds: int
    regions: list[DroppedRegion]
    # The number of components that separate the source populations of admixed samples, and whose local ancestry was
    # removed: in each window of variants, the genotypes were regressed on those components' loadings.
    n_local_ancestry_components: int = stored_as("local_ancestry_sources")


@dataclass(frozen=True, kw_only=True)
class WithinGroupSummary(JsonRecord):
    """One group of `pca --within`. A group that was too small to fit has only its name and size."""

    name: str
    n_samples: int
    # What the names of the group's files add to the run's prefix, such as ".within.EUR".
    suffix: str | None = None
    n_variants: int | None = None
    n_families: int | None = None
    n_components: int | None = None
    recommended: list[int] | None = None
    # The components that have a warning. None in a model of an earlier release.
    flagged: list[int] | None = None
    # Whether the last component computed is recommended, so that later ones may show ancestry too.
    may_have_more_ancestry: bool | None = stored_as("may_go_on", default=None)

    @property
    def was_fitted(self) -> bool:
        """Whether the group has components of its own."""
        return self.recommended is not None


@dataclass(frozen=True, kw_only=True)
class PanelSummary(JsonRecord):
    """What a built-in reference panel has besides an ordinary model."""

    name: str
    # Where its data come from.
    credit: str
    # The genome builds of its sites. `variant_position` is on the first, and `variant_position_<build>` on the others.
    builds: list[str]
    classifier: TrainedClassifier


@dataclass(frozen=True, kw_only=True)
class FitSummary(JsonRecord):
    """The part of a summary that describes a PCA."""

    # The versions of bigfam, Python and the numerical libraries.
    versions: dict[str, str]
    # "exact" or "randomized", and how many times the solver read all the genotypes.
    solver: str
    passes: int
    # The order of the matrix that was decomposed. It is below the number of samples if the method leaves relatives out,
    # or replaces each family by its average.
    n_columns: int
    # The sum over variants of the variance of the standardised genotypes.
    total_variance: float
    # The upper edge of the Marchenko-Pastur bulk, and the critical value of the Tracy-Widom test, as eigenvalues.
    noise_edge: float
    noise_threshold: float
    # The number of leading components whose eigenvalues are significantly above the noise edge.
    n_above_noise: int
    # The components that the randomized solver left as mixtures of neighbours with nearly equal eigenvalues.
    near_degenerate: list[int] = stored_as("near_equal")
    # If the randomized solver stopped before every component had converged, the smallest eigenvalue that it could not
    # have missed.
    weakest_detectable: float | None = None
    # The largest error that covariance-preserving whitening (--method cpw) left in the covariances of family
    # members. None for other methods.
    whitening_error: float | None
    findings: list[ComponentFinding]
    # The components to use as covariates.
    recommended: list[int]
    # Why the components could not be tested for being spread over the whole genome. None if they were tested.
    reason_genome_wide_untested: str | None = stored_as("spread_doubt")
    refit: RefitSummary
    # The number of samples that --remove-outliers left out of the fit. None without that option.
    n_outliers: int | None = None
    within: list[WithinGroupSummary] | None = None


@dataclass(frozen=True, kw_only=True)
class Summary(JsonRecord):
    """The summary of a run of any command that filters a cohort and finds its relatives."""

    # The name of the input.
    input: str
    # The value of each option, by the name of its argument in the Python API.
    options: dict[str, Any]

    # Samples: in the input; after --keep and --remove; and after --mind and --remove-outliers too.
    # With --against, only the new samples.
    n_input_samples: int
    n_samples: int
    n_fitted: int

    # Variants: in the input; after the filters; and after LD pruning and any refit too.
    n_input_variants: int
    n_unpruned_variants: int
    n_variants: int
    # The number of variants that were left out, by reason.
    dropped_variants: dict[str, int] = stored_as("dropped")
    # The number of calls that were recoded or set to missing on reading, such as haploid calls, by reason.
    changed_calls: dict[str, int] = stored_as("notes")
    # The r² bound that pruning used in place of the default, if the cohort was too small for the default.
    raised_prune_r2: float | None = None

    # Where the related pairs came from: values of --relatives such as adjusted or king, or the names of tables.
    relatives_sources: list[str] = stored_as("relatives")
    # The number of related pairs, by degree.
    pair_counts: dict[str, int] = stored_as("pairs")
    n_singletons: int
    n_families: int
    largest_family: int
    # None unless kinship was adjusted for ancestry.
    search: SearchSummary | None

    # Each of these is None if the run did not include that step.
    against: AgainstSummary | None = None
    pedigree: PedigreeSummary | None = None
    sex: SexSummary | None = None
    grm: GrmSummary | None = None
    panel: PanelSummary | None = None  # only in a built-in reference panel
    # In JSON, the keys of the fit lie beside the others and are not nested.
    fit: FitSummary | None = stored_as(None, default=None)

    # In JSON, two parallel lists: `warnings` has the messages, and `warning_codes` their codes.
    warnings: tuple[RunWarning, ...] = stored_as(None, default=())

    @classmethod
    def of_run(cls, stage_records: Mapping[str, Any], warnings: Iterable[RunWarning] = ()) -> Self:
        """Build the summary from the union of the dicts that the stages of a run give, and the run's warnings."""
        return replace(cls.from_json(stage_records), warnings=tuple(warnings))

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        """Build the summary from a dict in the current format. It describes a fit if it names a solver."""
        own_values = dict(values)
        warnings = decode_warnings(own_values.pop("warnings", []), own_values.pop("warning_codes", []))
        fit = None
        if "solver" in values:
            fit_values = {key: own_values.pop(key) for key in FitSummary.fields_by_key() if key in values}
            fit = FitSummary.from_json(fit_values)
        return replace(super().from_json(own_values), fit=fit, warnings=warnings)

    def to_json(self) -> dict[str, Any]:
        """Return the summary as it is stored, and as it appears in the attributes of a Dataset."""
        return {
            **super().to_json(),
            **(self.fit.to_json() if self.fit else {}),
            "warnings": [warning.message for warning in self.warnings],
            "warning_codes": [warning.code.value for warning in self.warnings],
        }

    @property
    def relatives_were_sought(self) -> bool:
        """False if the run was told to treat all samples as unrelated (--relatives none)."""
        return self.relatives_sources != ["none"]


def decode_warnings(messages: Sequence[str], codes: Sequence[str]) -> tuple[RunWarning, ...]:
    """Pair each message with its code.

    A warning is unclassified if its code comes from a later release. All are unclassified if the two lists differ in
    length: early releases stored no codes, and a user may have edited the messages in a Dataset.
    """
    if len(codes) != len(messages):
        return tuple(RunWarning(WarningCode.UNCLASSIFIED, message) for message in messages)
    known_codes = {code.value: code for code in WarningCode}
    return tuple(
        RunWarning(known_codes.get(code, WarningCode.UNCLASSIFIED), message)
        for code, message in zip(codes, messages, strict=True)
    )
