"""The last stage of `pca`: turn the final decomposition into a `Model`, with every sample's scores and the summary.

The decomposition (a `Fit`) has scores for the *fitted* samples, which are those that pass the call-rate filter --mind.
The model has a row for each *kept* sample, one that --keep and --remove leave. This stage corrects some of the fitted
scores, scores the kept samples that failed the filter, tests whether each component reflects ancestry or an artefact,
and gathers the arrays that docs/formats.md lists.

`fit.selection` holds the samples and variants of the fit. It is a `SelectedCalls` if the input has genotype calls, and
its `rows` are then the indexes of the fit's variants among those read. `fit.family` is 0 for a sample in no family.

*Shrinkage*: a sample that did not help to define the components gets scores that are too near to zero, by a factor
that can be estimated for each component above the noise (Lee, Zou and Wright 2010). A component is *above the noise* if
it or a later one passes the Tracy–Widom test against the *noise edge*, the largest eigenvalue that samples without
structure would give.
"""

from typing import Any

import numpy as np

from bigfam.data.arrays import Arrays, variant_arrays
from bigfam.data.cohort import text_array
from bigfam.data.model import OUTLIER, RELATED, UNRELATED, Model
from bigfam.data.pairs import Pairs
from bigfam.data.summary import Summary
from bigfam.engine.matrix.scoring import Scorer, correction_for, score_all
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.engine.pca import STRONG_EIGENVALUE_RATIO
from bigfam.utils.warning_codes import WarningCode
from bigfam.version import versions
from bigfam.workflow.fit.call_rates import call_rates_of_fitted, call_rates_of_kept
from bigfam.workflow.fit.classify_components import classify_components
from bigfam.workflow.fit.outliers import FinalFit
from bigfam.workflow.fit.plain import plain_pca_arrays
from bigfam.workflow.fit.result import Fit
from bigfam.workflow.fit.scree import scree_arrays
from bigfam.workflow.fit.transform import warn_if_whitening_is_inexact
from bigfam.workflow.relate.identity import IdentityChecks
from bigfam.workflow.relate.results import UnrelatedPreferences, relatives_arrays
from bigfam.workflow.select.genotypes import SelectedCalls
from bigfam.workflow.select.selection import Selection

# A sample's scores are corrected for missing calls if its call rate is more than this below the typical one. Chosen by
# judgement: a smaller deficit changes a score by under about 5%, and each correction reads the sample's calls again.
_MIN_CALL_RATE_DEFICIT = 0.05
# The typical call rate is the median of up to this many samples. Chosen by judgement, to keep that count cheap.
_N_SAMPLES_FOR_TYPICAL_CALL_RATE = 101


def _genome_fraction_in_training(pairs: Pairs, is_training: np.ndarray) -> np.ndarray:
    """Estimate the fraction of each sample's genome that its relatives among the training samples carry too.

    The training samples are here those that defined the components. The fraction is the sum of 2 × kinship over those
    relatives, at most 1. A pair without a kinship counts as first degree.
    """
    relatedness = np.nan_to_num(2 * pairs.kinship, nan=0.5)
    # (pairs, 2): what each member of a pair gets from the other member.
    contributions = relatedness[:, None] * is_training[pairs.index[:, ::-1]]
    return np.bincount(pairs.index.ravel(), contributions.ravel(), len(is_training)).clip(0, 1)


def _attenuation_by_missing_calls(selection: Selection) -> np.ndarray:
    """Return, for each fitted sample, the factor by which missing calls have shrunk its scores.

    The fit replaces a missing call by the variant's mean, which adds nothing to a score. So scores are proportional to
    the sample's call rate at the variants of the fit. Missingness that all samples share only changes the overall
    scale, so the factor is the sample's call rate over the typical one, and is 1 unless the sample is clearly below it.

    Counting calls at the variants of the fit means reading them. So the call rate at all variants, which is known,
    picks the samples to count: the candidates, which are over half of `_MIN_CALL_RATE_DEFICIT` below its median, and
    for the typical rate some of the others, from their median upwards.
    """
    overall_rate = selection.call_rate[selection.fitted]
    factors = np.ones(len(overall_rate))
    candidates = np.flatnonzero(overall_rate < np.median(overall_rate) - _MIN_CALL_RATE_DEFICIT / 2)
    if not len(candidates):
        return factors
    other_samples = np.delete(np.arange(len(overall_rate)), candidates)
    by_call_rate = other_samples[np.argsort(overall_rate[other_samples], kind="stable")]
    typical_samples = by_call_rate[len(by_call_rate) // 2 :][:_N_SAMPLES_FOR_TYPICAL_CALL_RATE]

    candidate_rate = call_rates_of_fitted(selection, candidates)
    typical_rate = np.median(call_rates_of_fitted(selection, np.sort(typical_samples)))
    needs_correction = (candidate_rate < typical_rate - _MIN_CALL_RATE_DEFICIT) & (candidate_rate > 0)
    factors[candidates] = np.where(needs_correction, candidate_rate / typical_rate, 1)
    return factors


def _final_scores(fit: Fit, shrinkage: np.ndarray) -> np.ndarray:
    """Return the scores of all the model's samples, (samples, components).

    - Singleton projection (sp) and PC-AiR (pcair) leave relatives out and project them. With --correct-relatives those
      are corrected for shrinkage. The fraction f of a genome that is shared with the samples that were not left out
      does not shrink, so the scores are divided by f + (1 − f) × shrinkage.
    - Fitted samples with many missing calls are scaled up, by `_attenuation_by_missing_calls`.
    - Outliers and samples that failed --mind are scored as `project` does. Without calls they get NaN.
    """
    selection, correction = fit.selection, correction_for(shrinkage)  # 1 / shrinkage, or 1 where that is NaN
    fitted_scores = fit.scores[:, : fit.options.n_components].copy()
    if fit.options.correct_relatives:
        is_projected = fit.related  # the family members; with pcair, the samples outside its unrelated set
        fraction = _genome_fraction_in_training(fit.relatives.pairs, ~is_projected)[is_projected, None]
        fitted_scores[is_projected] /= fraction + (1 - fraction) / correction
    scores = selection.expand_to_kept(fitted_scores / _attenuation_by_missing_calls(selection)[:, None], np.nan)
    unfitted_samples = np.delete(np.arange(len(scores)), selection.fitted)
    if len(unfitted_samples) and (loadings := fit.loadings) and isinstance(selection, SelectedCalls):
        calls = selection.calls_of_kept(selection.rows, unfitted_samples)
        matrix = PackedMatrix(calls, loadings.mean, loadings.weight)  # standardised: (call − mean) × weight
        # `Scorer.of` takes the loadings of the variants in `matrix`, then those of all the model's: here the same.
        scorer = Scorer.of(matrix, loadings.values, loadings.values, correction)
        scores[unfitted_samples] = score_all(selection.session.runner, selection.plan, scorer)[0]  # [1] is call rates
    return scores


def _warn_if_not_converged(fit: Fit) -> None:
    """Warn of components above the noise that did not converge, unless accepted as a mixture of near-equal ones."""
    is_accepted = (fit.solution.converged | fit.solution.near_degenerate)[: fit.options.n_components]
    if (unconverged_indexes := np.flatnonzero(fit.above_noise & ~is_accepted)).size:
        names = ", ".join(f"PC{index + 1}" for index in unconverged_indexes)
        fit.selection.session.monitor.warn(
            WarningCode.NOT_CONVERGED,
            f"{names} did not converge: neighbouring eigenvalues are too close. Raise -k, or use --solver exact.",
        )


def _relative_noise(fit: Fit, variances: np.ndarray) -> np.ndarray:
    """Return each fitted sample's noise variance, relative to the mean over samples.

    The noise is the sample's variance (its diagonal entry of the Gram matrix) less the part that the strong components
    explain, Σ λ × score². Strong means that λ is over `STRONG_EIGENVALUE_RATIO` times the noise edge. A noisier sample
    adds more to its own scores, which `bigfam.groups` allows for.
    """
    is_strong = fit.values > STRONG_EIGENVALUE_RATIO * fit.solution.noise.edge
    explained_variance = fit.scores[:, : fit.options.n_components][:, is_strong] ** 2 @ fit.values[is_strong]
    noise_variance = np.maximum(variances - explained_variance, 1e-12)
    return noise_variance / noise_variance.mean()


def _sample_arrays(final: FinalFit, preferences: UnrelatedPreferences) -> Arrays:
    """Return the arrays about related pairs, and about each sample's checks and its part in the fit."""
    fit, selection = final.fit, final.fit.selection
    family = selection.expand_to_kept(fit.family, 0)[final.relatives.selection.fitted]
    arrays = relatives_arrays(final.relatives, preferences, family)
    roles = arrays["sample_role"][1]
    if fit.unrelated is not None:  # the method pcair, whose two sets replace the roles "singleton" and "family"
        roles[selection.fitted] = np.array([RELATED, UNRELATED], dtype=object)[fit.unrelated.astype(int)]
    roles[final.outliers] = OUTLIER
    return arrays | {"sample_outlier_score": (("samples",), final.outlier_scores)}


def _component_arrays(fit: Fit) -> Arrays:
    """Return the arrays of scores, eigenvalues and loadings."""
    selection, eigenvalues, noise = fit.selection, fit.values, fit.solution.noise
    shrinkage = np.where(fit.above_noise, noise.shrinkage(eigenvalues), np.nan)
    arrays = scree_arrays(fit) | {
        "sample_score": (("samples", "components"), _final_scores(fit, shrinkage)),
        "sample_fit_call_rate": (("samples",), call_rates_of_kept(selection)),
        "component_eigenvalue": (("components",), eigenvalues),
        # The tested values are the eigenvalues less what large families add to them.
        "component_p_value": (("components",), noise.p_values(fit.tested_values)),
        "component_shrinkage": (("components",), shrinkage),
        # The fraction of its score that a typical fitted sample would keep if it were left out of the fit. Unlike the
        # shrinkage, it is defined inside the noise too.
        "component_reach": (("components",), 1 - noise.self_contribution(eigenvalues) / eigenvalues),
        "component_converged": (("components",), fit.solution.converged[: fit.options.n_components]),
    }
    if fit.variances is not None:
        arrays["sample_noise"] = (("samples",), selection.expand_to_kept(_relative_noise(fit, fit.variances), 1))
    if fit.genome_wide_share is not None:  # the share of each component's variance on which two genome halves agree
        arrays["component_genome_wide"] = (("components",), fit.genome_wide_share)
    if fit.loadings:
        arrays |= variant_arrays(fit.loadings.variants) | {
            "variant_mean": (("variants",), fit.loadings.mean),
            "variant_weight": (("variants",), fit.loadings.weight),
            "variant_loading": (("variants", "components"), fit.loadings.values),
        }
    return arrays


def _excluded_arrays(selection: Selection) -> Arrays:
    """Return the variants that were dropped for wrong calls, in the input's order. Empty if there are none."""
    if not isinstance(selection, SelectedCalls) or not selection.faulty:
        return {}
    rows, reasons = zip(*sorted(selection.faulty.items()), strict=True)
    variants = selection.reading.cohort.variants.take(np.array(rows))
    columns = {
        "id": variants.id,
        "contig": variants.contig,
        "position": variants.position,
        "reason": text_array(reasons),
    }
    return {f"excluded_{name}": (("excluded",), values) for name, values in columns.items()}


def _decomposition_record(fit: Fit) -> dict[str, Any]:
    """Return the summary's keys on the solver and the spectrum. `FitSummary` in data/summary.py explains each."""
    selection, noise = fit.selection, fit.solution.noise
    is_near_degenerate = fit.above_noise & fit.solution.near_degenerate[: fit.options.n_components]
    return {
        "versions": versions(),
        "solver": "exact" if selection.exact else "randomized",
        "passes": fit.passes,
        "n_columns": fit.n_columns,
        "total_variance": selection.n_variants * (1 - 1 / len(selection.fitted)),
        "noise_edge": noise.edge,
        "noise_threshold": noise.threshold,
        "n_above_noise": int(fit.above_noise.sum()),
        "near_equal": (np.flatnonzero(is_near_degenerate) + 1).tolist(),
        "weakest_detectable": fit.solution.weakest_detectable,
        "whitening_error": fit.whitening_error,
    }


def build_model(final: FinalFit, preferences: UnrelatedPreferences, identity: IdentityChecks) -> Model:
    """Assemble the model of a finished fit.

    `preferences` say how to choose the unrelated set, and `identity` has the results of the checks of pedigree and sex.
    Each stage gives a dict with some keys of the run's summary. Here those are merged into a typed `Summary`, with the
    warnings of the run so far.
    """
    fit, monitor = final.fit, final.fit.selection.session.monitor
    _warn_if_not_converged(fit)
    warn_if_whitening_is_inexact(monitor, fit.whitening_error)
    plain_arrays = plain_pca_arrays(fit)
    with monitor.stage("checks"):
        arrays = _sample_arrays(final, preferences) | plain_arrays | _component_arrays(fit)
        classification_record = classify_components(fit)
    # The counts of samples, variants and families are those of the fit. The related pairs include the outliers'.
    relatives_record = fit.relatives.summary(fit.family) | final.relatives.pairs_summary
    stage_records = {
        **relatives_record,
        "options": relatives_record["options"] | fit.options.record() | preferences.options.record(),
        **_decomposition_record(fit),
        **classification_record,
        **identity.summary,
        "refit": final.refit.to_json(),
    } | ({"n_outliers": len(final.outliers)} if fit.options.remove_outliers else {})
    return Model(
        arrays | identity.arrays | _excluded_arrays(fit.selection), Summary.of_run(stage_records, monitor.warnings)
    )
