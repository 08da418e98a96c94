"""The filters that need calls, in plink's order: --mind, then --geno and --maf; and last --max-variants."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigfam.cohort import Cohort, RealValues, contig_key
from bigfam.engine.calls import Calls, count_calls
from bigfam.engine.checkpoints import Result
from bigfam.engine.matrix import DenseMatrix, Matrix, PackedMatrix
from bigfam.engine.reader import Reading
from bigfam.engine.runner import Runner
from bigfam.errors import BigfamError
from bigfam.io.genotypes import wanted
from bigfam.io.genotypes.pieces import MAF_ALLOWANCE
from bigfam.kernels.layout import HET, HOM_ALT, HOM_REF, MISSING
from bigfam.options import Filters

_PROBED_VARIANTS = 2000


@dataclass(frozen=True)
class Filtered:
    """The samples of a cohort that are `fitted`, and the variants' `rows`.

    `matrix` is X for the fitted samples at those rows, and `dropped` counts variants by reason.
    """

    fitted: np.ndarray
    call_rate: np.ndarray
    rows: np.ndarray
    matrix: Matrix
    dropped: dict[str, int]

    def narrowed(self, keep: np.ndarray, reason: str) -> "Filtered":
        dropped = self.dropped | {reason: int(np.count_nonzero(~keep))}
        return replace(self, rows=self.rows[keep], matrix=self.matrix.variants(keep), dropped=dropped)


class TooNarrowError(Exception):
    """The filters need variants that were not read. `changes` are those to make to the request."""

    def __init__(self, **changes: Any) -> None:
        self.changes = changes


def _warn_of_autosomes(runner: Runner, reading: Reading) -> None:
    cohort, seen = reading.cohort, Counter[str]()
    for name, count in reading.tally.contigs.items():
        seen[contig_key(name)] += count
    if isinstance(cohort.source, RealValues) or not (numbered := wanted.numbered_contigs(None) & set(seen)):
        return
    (codes, keys), highest = cohort.variants.contig_codes, max(int(key) for key in seen if key.isdecimal())
    haploid = np.flatnonzero(np.isin(keys, wanted.PROBED_CONTIGS)[codes])[:_PROBED_VARIANTS]
    sign = f"there is also a chromosome {highest}" if highest > 26 else "there is also an X" * ("X" in seen)
    usual = np.median([seen[key] for key in map(str, range(1, wanted.HUMAN_AUTOSOMES + 1)) if key in seen] or [2**62])
    if not sign and max(seen[key] for key in ("24", "25", "26")) > usual / 2:  # Y, XY and MT are small
        sign = "they have as many variants as autosomes"
    if not sign and len(haploid):
        counts = count_calls(runner, Calls.of(cohort.source, haploid, np.arange(len(cohort.samples))))[1].sum(axis=0)
        if counts[HET] > 0.05 * (counts.sum() - counts[MISSING]):
            sign = "they are too heterozygous for Y or MT"
    if sign:
        runner.monitor.warn(
            f"Chromosomes {', '.join(sorted(numbered))} were dropped as human X, Y, XY or MT, but "
            f"{sign}. If they are autosomes, pass --chr-set with the species' number of autosomes."
        )


def check_left(count: int, dropped: Mapping[str, int], origin: str, least: int) -> dict[str, int]:
    """Refuse fewer variants than `least`. Return the counts of the dropped ones, in the order of the filters."""
    ordered = {reason: dropped[reason] for reason in wanted.REASONS if dropped.get(reason)}
    if count < least:
        reasons = ", ".join(f"{number:,} {reason}" for reason, number in ordered.items())
        raise BigfamError(
            f"{origin}: {'only one' if count else 'no'} variant is left ({reasons or 'none dropped'}). "
            "Loosen the filters, or use more variants."
        )
    return ordered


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


def _dense(
    values: RealValues, rows: np.ndarray, samples: np.ndarray, mean: np.ndarray, weight: np.ndarray
) -> DenseMatrix:
    rows, samples = (
        own if among is None else among[own] for own, among in ((rows, values.rows), (samples, values.columns))
    )
    return DenseMatrix(values.array, rows, samples, mean, weight)


def _measure(runner: Runner, cohort: Cohort, rows: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, ...]:
    if not len(rows):
        return np.zeros(len(samples)), *np.zeros((3, 0))
    if isinstance(cohort.source, RealValues):
        matrix = _dense(cohort.source, rows, samples, *np.zeros((2, len(rows))))
        missing, sums = runner.over_variants("measuring values", _real_sums, matrix)
        return missing, *sums.T
    missing, counts = count_calls(runner, Calls.of(cohort.source, rows, samples))
    return missing, *variant_sums(counts)


def _fitted(reading: Reading, missed: np.ndarray, mind: float) -> np.ndarray:
    """Return the samples that pass --mind, from their shares of missing calls."""
    for_fit, sieve = reading.request.wanted.for_fit, reading.request.sieve
    fitted = np.flatnonzero((missed <= mind) & ((missed < 1) | (not for_fit)))
    if len(fitted) < 1 + for_fit:
        raise BigfamError(
            f"{reading.cohort.origin}: {len(fitted)} of {len(missed):,} samples have calls for at least {1 - mind:.0%} "
            f"of the variants, and {'two are' if for_fit else 'one is'} needed (the best has {1 - missed.min():.0%}). "
            "Raise --mind, or add samples."
        )
    if sieve and reading.tally.n_sieved and len(missed) - len(fitted) > sieve.spared:
        raise TooNarrowError(sieve=replace(sieve, spared=len(missed) - len(fitted)))
    return fitted


def _thinned(reading: Reading, rows: np.ndarray, most: int) -> np.ndarray:
    """Return a mask of at most `most` of the rows, evenly spaced along the genome."""
    if len(rows) < most and reading.tally.dropped[wanted.THINNED] and (tried := reading.request.candidates):
        raise TooNarrowError(candidates=math.ceil(tried * min(1.25 * most / max(len(rows), 1), 100)))
    keep = np.empty(len(rows), dtype=bool)
    keep[reading.cohort.variants.take(rows).genome_order()] = wanted.evenly(0, len(rows), len(rows), most)
    return keep


def apply_filters(runner: Runner, reading: Reading, filters: Filters) -> Filtered:
    """Apply the filters that need calls, and scale each variant so that its squares sum to n − 1.

    What reading has dropped for its calls counts as if it were dropped here.
    """
    cohort, tally, for_fit = reading.cohort, reading.tally, reading.request.wanted.for_fit
    if for_fit and filters.chr_set is None:
        _warn_of_autosomes(runner, reading)
    rows, everyone = np.flatnonzero(reading.request.wanted.judged(cohort.variants)), np.arange(len(cohort.samples))
    dropped = tally.dropped + Counter({wanted.NOT_AUTOSOMAL: len(cohort.variants) - len(rows)})
    check_left(len(rows) + tally.n_sieved, dropped, cohort.origin, 1 + for_fit)
    missing, called, mean, squares = _measure(runner, cohort, rows, everyone)
    missed = (missing + tally.missing) / (len(rows) + tally.n_sieved)
    if (n := len(fitted := _fitted(reading, missed, filters.mind))) < len(everyone):
        _, called, mean, squares = _measure(runner, cohort, rows, fitted)
    passes = {wanted.BADLY_CALLED: (n - called) / n <= filters.geno}
    if for_fit or filters.maf:
        passes[wanted.CONSTANT] = squares > 0 if for_fit else (mean > 0) & (mean < 2)
    weight = np.sqrt((n - 1) / np.where(squares > 0, squares, 1))
    matrix: Matrix
    if isinstance(cohort.source, RealValues):
        scaling = (0 * mean, np.ones(len(rows))) if cohort.source.whitened else (mean, weight)
        matrix = _dense(cohort.source, rows, fitted, *scaling)
    else:
        passes[wanted.RARE] = np.minimum(mean, 2 - mean) / 2 >= filters.maf - MAF_ALLOWANCE
        matrix = PackedMatrix(Calls.of(cohort.source, rows, fitted), mean, weight)
    keep = np.ones(len(rows), dtype=bool)
    for reason, passed in passes.items():  # a variant counts under the first that it fails
        dropped[reason] += int(np.count_nonzero(keep & ~passed))
        keep &= passed
    if filters.max_variants is not None:
        evenly = _thinned(reading, rows[keep], filters.max_variants)
        dropped[wanted.THINNED] += int(np.count_nonzero(~evenly))
        keep[np.flatnonzero(keep)] = evenly
    ordered = check_left(int(np.count_nonzero(keep)), dropped, cohort.origin, 1 + for_fit)
    return Filtered(fitted, 1 - missed, rows[keep], matrix.variants(keep), ordered)
