"""Sample and variant filters, applied in plink's order: lists, then --mind, then --geno and --maf."""

from dataclasses import dataclass, replace

import numpy as np

from bigfam.cohort import Cohort, RealValues
from bigfam.engine.calls import Calls, count_calls
from bigfam.engine.checkpoints import Result
from bigfam.engine.matrix import DenseMatrix, Matrix, PackedMatrix
from bigfam.engine.runner import Runner
from bigfam.errors import BigfamError
from bigfam.io.tables import sample_lists, variant_lists
from bigfam.kernels.layout import HET, HOM_ALT, HOM_REF, MISSING
from bigfam.options import Filters

_NOT_AUTOSOMES = {"X", "Y", "XY", "MT", "Z", "W", "PAR1", "PAR2"}
# The human X, Y and MT as RefSeq names them, and the unplaced parts of X and Y.
_NOT_AUTOSOME_STARTS = ("NC_000023.", "NC_000024.", "NC_012920.", "X_", "Y_")
_HUMAN_AUTOSOMES = 22
_PROBED_VARIANTS = 2000


@dataclass(frozen=True)
class Filtered:
    """The input's samples that are `kept`, those of them that are `fitted`, and the variants' `rows`.

    `matrix` is X for the fitted samples at those rows, and `dropped` counts variants by reason.
    """

    kept: np.ndarray
    fitted: np.ndarray
    call_rate: np.ndarray
    rows: np.ndarray
    matrix: Matrix
    dropped: dict[str, int]

    def narrowed(self, keep: np.ndarray, reason: str) -> "Filtered":
        dropped = self.dropped | {reason: int(np.count_nonzero(~keep))}
        return replace(self, rows=self.rows[keep], matrix=self.matrix.variants(keep), dropped=dropped)


def listed_samples(runner: Runner, cohort: Cohort, filters: Filters) -> np.ndarray:
    """Return the samples that --keep and --remove leave."""
    mask = np.ones(len(cohort.samples), dtype=bool)
    if filters.keep is not None:
        mask &= sample_lists.read_sample_list(str(filters.keep), cohort.samples, runner.monitor)
    if filters.remove is not None:
        mask &= ~sample_lists.read_sample_list(str(filters.remove), cohort.samples, runner.monitor)
    if not mask.any():
        named = " and ".join(str(path) for path in (filters.keep, filters.remove) if path is not None)
        raise BigfamError(f"No sample of {cohort.origin} is left after {named}. Check --keep and --remove.")
    return np.flatnonzero(mask)


def _autosomal(runner: Runner, cohort: Cohort, kept: np.ndarray, chr_set: int | None) -> np.ndarray:
    """plink numbers X, Y, XY and MT straight after the autosomes; every other contig is taken for one."""
    codes, keys = cohort.variants.contig_codes
    last = chr_set or _HUMAN_AUTOSOMES
    numbered = {str(last + step) for step in (1, 2, 3, 4)}
    if chr_set is None and numbered & set(keys) and not isinstance(cohort.source, RealValues):
        highest = max(int(key) for key in keys if key.isdecimal())
        haploid = np.flatnonzero(np.isin(keys, ["24", "26"])[codes])[:_PROBED_VARIANTS]
        sign = f"there is also a chromosome {highest}" if highest > 26 else ""
        if not sign and "X" in keys:
            sign = "there is also an X"
        if not sign and len(haploid):
            counts = count_calls(runner, Calls.of(cohort.source, haploid, kept))[1].sum(axis=0)
            if counts[HET] > 0.05 * (counts.sum() - counts[MISSING]):
                sign = "they are too heterozygous for Y or MT"
        if sign:
            runner.monitor.warn(
                f"Chromosomes {', '.join(sorted(numbered & set(keys)))} were dropped as human X, Y, XY or MT, but "
                f"{sign}. If they are autosomes, pass --chr-set with the species' number of autosomes."
            )
    return ~np.array([key in _NOT_AUTOSOMES | numbered or key.startswith(_NOT_AUTOSOME_STARTS) for key in keys])[codes]


def _listed_variants(runner: Runner, cohort: Cohort, kept: np.ndarray, filters: Filters) -> dict[str, np.ndarray]:
    """Return a mask of the variants that pass, for each filter that needs no calls."""
    variants, monitor = cohort.variants, runner.monitor
    passes = {}
    if filters.extract is not None:
        passes["not in --extract"] = variant_lists.read_variant_list(str(filters.extract), variants, monitor)
    if filters.exclude is not None:
        passes["in --exclude"] = ~variant_lists.read_variant_list(str(filters.exclude), variants, monitor)
    if filters.exclude_regions is not None:
        passes["in --exclude-regions"] = ~variant_lists.read_regions(str(filters.exclude_regions), variants, monitor)
    passes["with a negative position"] = variants.position >= 0  # plink's mark for "exclude"
    passes["not autosomal"] = _autosomal(runner, cohort, kept, filters.chr_set)
    return passes


def _apply(passes: dict[str, np.ndarray], dropped: dict[str, int], origin: str) -> np.ndarray:
    """Return what passes every filter, and count each variant under the first that it fails."""
    keep = np.ones(len(next(iter(passes.values()))), dtype=bool)
    for reason, passed in passes.items():
        dropped[reason] = int(np.count_nonzero(keep & ~passed))
        keep &= passed
    if np.count_nonzero(keep) < 2:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items() if count)
        raise BigfamError(
            f"{origin}: {'only one' if keep.any() else 'no'} variant is left ({reasons or 'none dropped'}). "
            "Loosen the filters, or use more variants."
        )
    return keep


def _real_sums(span: slice, matrix: DenseMatrix) -> Result:
    missing, sums = np.zeros(matrix.n_samples, dtype=np.int64), []
    for _, values in matrix.variants(span).raw_blocks():
        if np.isinf(values).any():
            raise BigfamError("The values include infinity. Set those to NaN, which is read as missing.")
        absent = np.isnan(values)
        missing += absent.sum(axis=0)
        called = (~absent).sum(axis=1)
        mean = np.nansum(values, axis=1) / np.maximum(called, 1)
        varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
        sums.append(np.column_stack([called, mean, varies * np.nansum((values - mean[:, None]) ** 2, axis=1)]))
    return missing, np.concatenate(sums)


def variant_sums(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the number of calls, their mean and their sum of squares about it, from counts by code."""
    none, one, two = (counts[:, code].astype(np.float64) for code in (HOM_REF, HET, HOM_ALT))
    called = none + one + two
    divisor = np.maximum(called, 1)
    return called, (one + 2 * two) / divisor, (none * one + one * two + 4 * none * two) / divisor


def _measure(runner: Runner, cohort: Cohort, rows: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, ...]:
    if isinstance(cohort.source, RealValues):
        blank = np.zeros(len(rows))
        matrix = DenseMatrix(cohort.source.array, rows, samples, blank, blank)
        missing, sums = runner.over_variants("measuring values", _real_sums, matrix)
        return missing, *sums.T
    missing, counts = count_calls(runner, Calls.of(cohort.source, rows, samples))
    return missing, *variant_sums(counts)


def apply_filters(runner: Runner, cohort: Cohort, kept: np.ndarray, filters: Filters) -> Filtered:
    """Apply the filters, and scale each variant so that its squares sum to n − 1."""
    dropped: dict[str, int] = {}
    rows = np.flatnonzero(_apply(_listed_variants(runner, cohort, kept, filters), dropped, cohort.origin))
    missing, called, mean, squares = _measure(runner, cohort, rows, kept)
    call_rate = 1 - missing / len(rows)
    fitted = np.flatnonzero((missing / len(rows) <= filters.mind) & (missing < len(rows)))
    n = len(fitted)
    if n < 2:
        raise BigfamError(
            f"{cohort.origin}: {n} of {len(kept):,} samples have calls for at least {1 - filters.mind:.0%} of "
            f"the variants, and two are needed (the best has {call_rate.max():.0%}). Raise --mind, or add samples."
        )
    if n < len(kept):
        _, called, mean, squares = _measure(runner, cohort, rows, kept[fitted])
    passes = {"with too many missing calls (--geno)": (n - called) / n <= filters.geno, "constant": squares > 0}
    weight = np.sqrt((n - 1) / np.where(squares > 0, squares, 1))
    matrix: Matrix
    if isinstance(cohort.source, RealValues):
        scaling = (0 * mean, np.ones(len(rows))) if cohort.source.whitened else (mean, weight)
        matrix = DenseMatrix(cohort.source.array, rows, kept[fitted], *scaling)
    else:
        passes["too rare (--maf)"] = np.minimum(mean, 2 - mean) / 2 >= filters.maf - 1e-12
        matrix = PackedMatrix(Calls.of(cohort.source, rows, kept[fitted]), mean, weight)
    keep = _apply(passes, dropped, cohort.origin)
    return Filtered(kept, fitted, call_rate, rows[keep], matrix.variants(keep), dropped)
