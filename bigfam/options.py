"""The options that several commands share, with their defaults and range checks.

Each group of options is a frozen dataclass. The command line and the Python functions build the same groups, and take
their defaults from here. Most fields have the name of their flag (`prune_kb` is `--prune-kb`); see
docs/command-line.md. This module imports no numerical library, so that `bigfam --help` starts quickly.

"The paper" is Zhou, Marron and Wright, "Computation of ancestry scores with mixed families and unrelated individuals".
"""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Self, TypedDict

from bigfam.errors import BigfamError
from bigfam.utils.listed import Listed

# The ways to treat relatives in a PCA: family average, matrix substitution, covariance-preserving whitening, PC-AiR,
# singleton projection, family whitening, geometric rotation, and plain PCA, which ignores relatedness. They are defined
# in `methods/table.py` and described in docs/methods.md.
METHODS = ("fa", "ms", "cpw", "pcair", "sp", "fw", "gr", "naive")
# The methods that transform the genotypes themselves, so that `bigfam whiten` can store the result.
WHITENING_METHODS = ("cpw", "fw", "gr")
# The tests of Hardy–Weinberg equilibrium; see `Fitting`.
HWE_TESTS = ("plain", "adjusted")
# The eigensolvers; see `Fitting`.
SOLVERS = ("auto", "exact", "randomized")
# The genotype models of `bigfam simulate`: the paper's; the same without sampling noise in the founders' allele
# frequencies; one without LD; and one that resembles a biobank.
SIMULATION_MODELS = ("paper", "ranked", "fast", "realistic")
# The programs for which a sparse genetic relationship matrix (GRM) can be written.
GRM_FORMATS = ("gcta", "saige")
FIGURE_FORMATS = ("png", "svg", "pdf")
# The values of --relatives that are not file names. Pairs are found by kinship adjusted for ancestry (PC-Relate), by
# KING-robust, by the correlation of genotypes, from the recorded parents, by equal family IDs, or not at all.
RELATIVES_KEYWORDS = ("adjusted", "king", "correlation", "pedigree", "fid", "none")
DEFAULT_RELATIVES = "adjusted"
DEFAULT_WHITENING = "cpw"  # the default method of `bigfam whiten`
# The number of components on which `bigfam compare` evaluates each method. The paper uses five.
COMPARED_COMPONENTS = 5
# The numbers of components that `-k auto` tries in turn, while any of the last few shows genome-wide ancestry. Together
# with the extra vectors that the solver iterates on, each fills a whole number of the processor's vector registers.
AUTO_COMPONENTS = (12, 28, 60, 124)
# A cohort of up to this many samples is *small*: its own allele frequencies are too rough for kinship, which then comes
# from KING-robust and IBD segments. Up to this size PC-Relate was no better in scripts/validate_small_cohorts.py.
SMALL_COHORT_SAMPLES = 50
# With fewer samples than this, nothing is estimated from the cohort's allele frequencies: neither the error of kinship
# nor sex. Chosen by judgement: it allows five samples of each sex.
MIN_SAMPLES_FOR_FREQUENCIES = 10

File = str | os.PathLike[str]
# Samples or variants in Python: a file that lists them, their IDs, or a Boolean mask.
FileOrList = File | Iterable[Any]
# The metadata of a field that `Options.record` leaves out.
_UNRECORDED = {"recorded": False}


def check_range(name: str, value: Any, low: float, high: float | None = None, whole: bool = False) -> None:
    """Raise unless `value` is a number from `low` to `high` inclusive, and an integer if `whole` is true."""
    try:
        is_valid = low <= value <= (value if high is None else high) and (not whole or hasattr(value, "__index__"))
    except TypeError:
        is_valid = False
    if not is_valid:
        bounds = f"of at least {low:g}" if high is None else f"from {low:g} to {high:g}"
        raise BigfamError(f"{name} is {value!r}. Give a {'whole number' if whole else 'number'} {bounds}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in choices:
        raise BigfamError(f"{name} is {value!r}. Choose one of: {', '.join(choices)}.")


@dataclass(frozen=True)
class Options:
    """The base class of a group of options. Subclasses check their values when they are created."""

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Build the group from a command's flags or a function's keyword arguments, ignoring those of other groups."""
        return cls(**{f.name: values[f.name] for f in fields(cls) if f.name in values})

    @property
    def files(self) -> list[File]:
        """The input files that these options name, which a run must not overwrite."""
        return []

    def record(self) -> dict[str, Any]:
        """Return the options as values that JSON can hold, for summaries and logs."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.metadata != _UNRECORDED}
        return {name: _json_value(value) for name, value in values.items()}


def _named_files(*values: File | Listed | None) -> list[File]:
    """Return those values of options that name a file."""
    return [value for value in values if value and not isinstance(value, Listed)]


def _json_value(value: Any) -> Any:
    """Convert a path to `str`, and a NumPy scalar to a Python one."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Listed):
        return str(value)
    return value.item() if hasattr(value, "item") else value


@dataclass(frozen=True)
class Filters(Options):
    """Which samples and variants are used. The names follow plink's flags; the defaults are conventional, not fitted.

    Attributes:
        maf: The lowest minor allele frequency of a variant.
        geno: The largest share of missing calls for a variant.
        mind: The largest share of missing calls for a sample from which kinship and components are computed.
        keep, remove: Files that list samples to use and to leave out.
        extract, exclude: Files that list variant IDs to use and to leave out.
        regions, exclude_regions: BED files, or inline regions such as "1:1000-2000,2:500", to use and to leave out.
        chr: The contigs to use, as in "1-4,22,X".
        chr_set: The number of autosomes, if it is not the human 22.
        prune: Whether to prune variants for linkage disequilibrium before the fit.
        prune_r2: The largest r² between two kept variants that lie within `prune_kb` kilobases of each other. In
            a small cohort the default is raised to the r² that unlinked variants reach by chance.
        max_variants: Thin the variants that pass to this many, evenly along the genome.
        explicit_names: The names of the options that the user gave explicitly. Some steps treat those differently from
            defaults: for example, the output of `bigfam covariance` has its filters built in, and as an input it
            is refused if one of them is given with another value.
    """

    maf: float = 0.01
    geno: float = 0.1
    mind: float = 0.1
    keep: File | Listed | None = None
    remove: File | Listed | None = None
    extract: File | Listed | None = None
    exclude: File | Listed | None = None
    exclude_regions: File | None = None
    chr_set: int | None = None
    prune: bool = True
    prune_r2: float = 0.2
    prune_kb: float = 500
    chr: str | None = None
    regions: File | None = None
    max_variants: int | None = None
    explicit_names: frozenset[str] = field(default=frozenset(), metadata=_UNRECORDED)

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Build the group. In Python, `chr` may also be a number or a list, and a list need not be a file."""
        contigs = values.get("chr")
        if contigs is not None and not isinstance(contigs, str):
            contigs = ",".join(map(str, contigs)) if isinstance(contigs, Iterable) else str(contigs)
        lists = {name: Listed.of(name, values.get(name)) for name in ("keep", "remove", "extract", "exclude")}
        return super().of({**values, **lists, "chr": contigs, "explicit_names": frozenset(values)})

    @property
    def contigs(self) -> list[str]:
        """The contig names in `chr`, with ranges such as 1-4 expanded."""
        names: list[str] = []
        for word in (self.chr or "").replace(",", " ").split():
            if bounds := re.fullmatch(r"(?:chr)?(\d{1,4})-(?:chr)?(\d{1,4})", word, re.IGNORECASE | re.ASCII):
                if not (numbers := range(int(bounds[1]), int(bounds[2]) + 1)):
                    raise BigfamError(f"chr has the range {word}, which ends before it starts. Swap the two.")
                names += map(str, numbers)
            else:
                names.append(word)
        return names

    @property
    def files(self) -> list[File]:
        return _named_files(self.keep, self.remove, self.extract, self.exclude, self.exclude_regions, self.regions)

    def geno_for_kinship(self, n_samples: int) -> float:
        """Return the largest share of missing calls for a variant from which kinship is estimated.

        It is `geno`, unless that is the default and the cohort is small. Among nine samples, one missing call already
        exceeds the default, so most variants could fail by chance. Two binomial standard errors are then added.
        """
        if "geno" in self.explicit_names or n_samples > SMALL_COHORT_SAMPLES:
            return self.geno
        return self.geno + 2 * (self.geno * (1 - self.geno) / n_samples) ** 0.5

    def __post_init__(self) -> None:
        for name in ("regions", "exclude_regions"):
            if not isinstance(getattr(self, name), str | os.PathLike | None):
                raise BigfamError(f'Give {name} as the path of a BED file, or as text such as "1:1000-2000,2:500".')
        check_range("maf", self.maf, 0, 0.5)
        for name in ("geno", "mind", "prune_r2"):
            check_range(name, getattr(self, name), 0, 1)
        check_range("prune_kb", self.prune_kb, 0, 1e9)
        if self.chr_set is not None:
            check_range("chr_set", self.chr_set, 1, whole=True)
        if self.max_variants is not None:
            check_range("max_variants", self.max_variants, 2, 1e9, whole=True)
        if self.chr is not None and not self.contigs:
            raise BigfamError("chr names no contig. Write them as 1-4,22.")


@dataclass(frozen=True)
class RelativesSources:
    """The sources of related pairs that `--relatives` names. A run uses the union of their pairs.

    Attributes:
        keywords: Values from `RELATIVES_KEYWORDS`.
        paths: Files of pairs or of families.
        frames: pandas DataFrames of pairs.
    """

    keywords: frozenset[str] = frozenset()
    paths: tuple[Path, ...] = ()
    frames: tuple[Any, ...] = ()

    @classmethod
    def of(cls, value: Any) -> Self:
        """Build from a keyword, a path, a DataFrame of pairs, a list of those, or None, which means "none"."""
        items = value if isinstance(value, list | tuple) else ["none" if value is None else value]
        names = [item for item in items if isinstance(item, str | os.PathLike)]
        frames = tuple(item for item in items if hasattr(item, "itertuples"))
        if not items or len(names) + len(frames) < len(items):
            raise BigfamError(
                f"Give relatives as one of {', '.join(RELATIVES_KEYWORDS)}, a path, a DataFrame, or a list of those."
            )
        keywords = frozenset(item for item in names if isinstance(item, str) and item in RELATIVES_KEYWORDS)
        paths = tuple(Path(item) for item in names if item not in keywords)
        if "none" in keywords and (len(keywords) > 1 or frames or paths):
            raise BigfamError("--relatives none contradicts the other --relatives. Give one or the other.")
        return cls(keywords, paths, frames)

    @property
    def searches_kinship(self) -> bool:
        """Whether kinship is to be estimated by PC-Relate or KING-robust, which need genotype calls."""
        return not self.keywords.isdisjoint(("adjusted", "king"))


@dataclass(frozen=True)
class Relatedness(Options):
    """How relatives are found and grouped into families.

    Attributes:
        relatives: Where the related pairs come from.
        min_kinship: The kinship threshold at or above which a pair is related. The default, about 2^-4.5, is KING's
            lower bound for third-degree relatives.
        exhaustive: Compute KING-robust for every pair, in place of a faster search for the pairs that may be related.
        max_family_size: Larger families, in samples, are split. Relatives can chain into a "family" that is really a
            population, and treating that as one family would remove its ancestry from the fit. Splitting small families
            made results worse, so the default is high; its value is a judgement.
    """

    relatives: RelativesSources = field(default=RelativesSources.of(DEFAULT_RELATIVES), metadata=_UNRECORDED)
    min_kinship: float = 0.0442
    exhaustive: bool = False
    max_family_size: int = 100

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        return super().of({**values, "relatives": RelativesSources.of(values.get("relatives", DEFAULT_RELATIVES))})

    @property
    def files(self) -> list[File]:
        return list(self.relatives.paths)

    def only(self, keyword: str) -> Self:
        """Return a copy in which `keyword` is the only source of relatives."""
        return replace(self, relatives=RelativesSources.of(keyword))

    def __post_init__(self) -> None:
        check_range("min_kinship", self.min_kinship, -1e9, 0.5)
        check_range("max_family_size", self.max_family_size, 2, whole=True)


@dataclass(frozen=True)
class UnrelatedSet(Options):
    """How the unrelated set that is written for association studies is chosen.

    Attributes:
        unrelated_kinship: The largest kinship allowed within the set. If None, the set has none of the related pairs.
        priority: A file that lists samples to keep in preference to their relatives, such as cases.
    """

    unrelated_kinship: float | None = None
    priority: File | Listed | None = None

    def __post_init__(self) -> None:
        if self.unrelated_kinship is not None:
            check_range("unrelated_kinship", self.unrelated_kinship, 0, 1)

    @property
    def files(self) -> list[File]:
        return _named_files(self.priority)


@dataclass(frozen=True)
class Identity(Options):
    """What the checks of the samples' identity are to expect.

    Attributes:
        known_duplicates: A file that lists the samples that are replicates or identical twins of each other.
    """

    known_duplicates: File | Listed | None = None

    @property
    def files(self) -> list[File]:
        return _named_files(self.known_duplicates)


@dataclass(frozen=True)
class Pipeline(Options):
    """The flags for running a command in a pipeline.

    Attributes:
        multiqc: Whether to write files for MultiQC too.
        strict: Whether the command fails, after writing its files, if a sample's identity is in doubt.
    """

    multiqc: bool = False
    strict: bool = False


@dataclass(frozen=True)
class Grm:
    """Whether the sparse genetic relationship matrix is computed, and the programs in whose formats it is written."""

    is_computed: bool = False
    formats: tuple[str, ...] = ()

    @classmethod
    def of(cls, value: Any, has_prefix: bool = True) -> Self:
        """Build from one or more of `GRM_FORMATS`, from True for the matrix alone, or from None."""
        if value is None or isinstance(value, bool):
            return cls(bool(value))
        formats = tuple(value) if isinstance(value, list | tuple) else (value,)
        for name in formats:
            check_choice("grm", name, GRM_FORMATS)
        if formats and not has_prefix:
            raise BigfamError("grm is written to files. Give out, their prefix, as well; or pass grm=True.")
        return cls(bool(formats), tuple(dict.fromkeys(formats)))

    def __bool__(self) -> bool:
        return self.is_computed


@dataclass(frozen=True)
class Resources(Options):
    """The computing resources of a run, and how its input is read.

    Attributes:
        threads: The number of threads, or None for all the cores that the process may use.
        memory: The limit on memory, in bytes or as text such as "4GB". None means 90% of what the process may use.
        scheduler: The address of a Dask scheduler, to run on a cluster.
        work_dir: The path or URL for a temporary, decoded copy of the input, and for checkpoints to resume from.
        hard_call_threshold: A dosage further than this from a whole number becomes a missing call, as in plink2.
        fam: A .fam or .psam with the families, parents and sexes of an input that lacks them.
        min_dp: Calls with a lower read depth (DP) become missing. None acts as 1, but does not require a DP field.
        min_gq: Calls with a lower genotype quality (GQ) become missing.
        pass_only: Drop variants whose FILTER is neither PASS nor ".".
        absent_is_reference: Read missing calls, and a model's variants that the input lacks, as homozygous for the
            reference allele. It is for an input that lists only each sample's other calls.
    """

    threads: int | None = None
    memory: int | str | None = None
    scheduler: str | None = None
    work_dir: File | None = None
    hard_call_threshold: float = 0.1
    fam: File | None = None
    min_dp: int | None = None
    min_gq: int = 0
    pass_only: bool = False
    absent_is_reference: bool = False

    @property
    def files(self) -> list[File]:
        return [self.fam] if self.fam else []

    def __post_init__(self) -> None:
        if self.threads is not None:
            check_range("threads", self.threads, 1, 4096, whole=True)
        check_range("hard_call_threshold", self.hard_call_threshold, 0, 0.5)
        for name in ("min_dp", "min_gq"):
            check_range(name, getattr(self, name) or 0, 0, 1e6, whole=True)


@dataclass(frozen=True)
class Fitting(Options):
    """How the principal components are computed.

    Attributes:
        n_components: The number of components, `-k`.
        method: One of `METHODS`. The default, "fa", replaces each family by its average, rescaled to the mean norm of
            its members' standardised genotypes.
        solver: "exact" decomposes the Gram matrix, "randomized" iterates over the genotypes, and "auto" chooses.
        seed: The seed of the random numbers, such as the solver's starting vectors.
        correct_relatives: For sp and pcair, which leave relatives out and project them, correct the shrinkage of
            the projected scores towards zero.
        with_plain: Also compute plain PCA, which ignores relatedness, for comparison. If None, only when cheap: if the
            Gram matrix is in memory, or there are few genotypes.
        refit: Fit again without the long-range LD, local ancestry or batch effect that is found to drive a component.
        hwe: Drop the variants with a lower P value for Hardy–Weinberg equilibrium in the unrelated set.
        hwe_test: One of `HWE_TESTS`: plink's exact test, or one that allows for each sample's ancestry.
        remove_outliers: Fit again without the samples that are far from all others, and score those by projection.
        auto_components: Whether `-k auto` was given. `n_components` is then the current step of `AUTO_COMPONENTS`.
    """

    n_components: int = 10
    method: str = "fa"
    solver: str = "auto"
    seed: int = 0
    correct_relatives: bool = False
    with_plain: bool | None = False
    refit: bool = True
    auto_components: bool = False
    hwe: float | None = None
    hwe_test: str = "plain"
    remove_outliers: bool = False

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Build the group. `n_components` may also be "auto"."""
        n_components = values.get("n_components")
        if isinstance(n_components, str) and n_components == "auto":
            values = {**values, "n_components": AUTO_COMPONENTS[0], "auto_components": True}
        return super().of(values)

    def __post_init__(self) -> None:
        check_range("The number of components", self.n_components, 1, whole=True)
        check_range("seed", self.seed, 0, whole=True)
        check_choice("method", self.method, METHODS)
        check_choice("solver", self.solver, SOLVERS)
        check_choice("hwe_test", self.hwe_test, HWE_TESTS)
        if self.hwe is not None:
            check_range("hwe", self.hwe, 0, 1)
        elif self.hwe_test != Fitting.hwe_test:
            raise BigfamError("--hwe-test needs a threshold. Pass --hwe too, as in --hwe 1e-6.")
        if self.correct_relatives and self.method not in ("sp", "pcair"):
            raise BigfamError(f"Method {self.method} leaves no relative out of the fit. Correct sp or pcair only.")


@dataclass(frozen=True)
class Grouping(Options):
    """How samples are assigned to labelled groups, such as populations.

    Attributes:
        flag: The name of the option that gives the labels, for messages.
        labels: A file. In Python, it may also be a mapping from sample IDs, or one label for each sample.
        min_probability: A sample stays unassigned if its most probable group has a lower probability. Chosen by
            judgement: higher values give fewer wrong assignments and more unassigned samples.
        mixture: Also estimate each sample's shares of ancestry from the labelled groups.
        broad_labels: Broader groups, such as continents, in which those of `labels` are nested. Given as `labels` are.
    """

    flag: ClassVar[str] = "labels"
    labels: Any = field(default=None, metadata=_UNRECORDED)
    min_probability: float = 0.8
    mixture: bool = False
    broad_labels: Any = field(default=None, metadata=_UNRECORDED)

    @property
    def files(self) -> list[File]:
        return [labels for labels in (self.labels, self.broad_labels) if isinstance(labels, str | os.PathLike)]

    @property
    def is_file(self) -> bool:
        """Whether `labels` is the path of a file."""
        return isinstance(self.labels, str | os.PathLike)

    @property
    def origin(self) -> str:
        """The name of the labels in messages: the file's, or else the option's."""
        return os.fspath(self.labels) if self.is_file else self.flag

    def require_labels_for_mixture(self) -> None:
        """Raise an error if a mixture is asked for without labels. A built-in panel has its own, and skips this."""
        if self.mixture and self.labels is None:
            raise BigfamError("A mixture is of labelled groups. Pass --labels too.")

    def __post_init__(self) -> None:
        check_range("min_probability", self.min_probability, 0, 1)
        if self.broad_labels is not None and self.labels is None:
            raise BigfamError("--broad-labels joins the groups of --labels. Pass both, or give these as --labels.")


@dataclass(frozen=True)
class BroadGrouping(Grouping):
    """The option `--broad-labels` alone, as its `labels`."""

    flag: ClassVar[str] = "broad-labels"


@dataclass(frozen=True)
class Within(Grouping):
    """The option `--within`: `labels` defines groups of samples, in each of which a separate PCA is attempted."""

    flag: ClassVar[str] = "within"


class ResourceOptions(TypedDict, total=False):
    """The keyword arguments for `Resources`, as type hints for the Python functions."""

    threads: int | None
    memory: int | str | None
    scheduler: str | None
    work_dir: File | None
    hard_call_threshold: float
    fam: File | None
    min_dp: int | None
    min_gq: int
    pass_only: bool
    absent_is_reference: bool


class FilterOptions(ResourceOptions, total=False):
    """Adds the keyword arguments that select samples and variants (see `Filters`)."""

    maf: float
    geno: float
    mind: float
    keep: FileOrList | None
    remove: FileOrList | None
    extract: FileOrList | None
    exclude: FileOrList | None
    exclude_regions: File | None
    chr: str | int | Iterable[str | int] | None
    regions: File | None
    max_variants: int | None
    chr_set: int | None


class CohortOptions(FilterOptions, total=False):
    """Adds the keyword arguments for pruning and for finding relatives (see `Filters` and `Relatedness`)."""

    prune: bool
    prune_r2: float
    prune_kb: float
    min_kinship: float
    exhaustive: bool
    max_family_size: int
