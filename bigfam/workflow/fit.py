"""From a cohort to a model: the job of `bigfam pca`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bigfam import model as roles
from bigfam.engine.matrix import PackedMatrix
from bigfam.engine.scoring import Scorer, correction_for, score_all
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.inputs import Input, saved_kind
from bigfam.io.labels import sample_arrays, variant_arrays
from bigfam.model import Arrays, Model, pair_arrays
from bigfam.options import Fitting, as_record
from bigfam.pairs import Pairs
from bigfam.progress import Monitor
from bigfam.qc.diagnostics import diagnose
from bigfam.relatives.conflicts import find_conflicts
from bigfam.relatives.king import measure_pairs
from bigfam.relatives.pedigree import pedigree_pairs
from bigfam.version import versions
from bigfam.workflow.decompose import Decomposition, decompose, fit_budget
from bigfam.workflow.saved import open_either
from bigfam.workflow.scree import scree_arrays
from bigfam.workflow.study import Study

# Up to this many calls, a plain PCA to compare with takes a fraction of a second.
_CHEAP_CALLS = 2e8
_CONFLICT_PAIRS = 1_000_000


def study_for(session: Session, given: Input, relatives: Any, options: Mapping[str, Any], fitting: Fitting) -> Study:
    """Open genotypes or a saved covariance, with the memory checked for this fit."""
    kind, location = saved_kind(given)
    if kind == "covariance":
        if fitting.solver == "randomized":
            raise BigfamError(
                f"{location} is a saved covariance, which only the exact solver reads. Leave out --solver."
            )
        fitting = replace(fitting, solver="exact")
    return open_either(session, given, relatives, options, partial(fit_budget, fitting))


def _by_sample(study: Study, values: np.ndarray, otherwise: Any) -> np.ndarray:
    out = np.full((len(study.samples), *values.shape[1:]), otherwise, dtype=values.dtype)
    out[study.fitted] = values
    return out


def _shared_with_fit(pairs: Pairs, inside: np.ndarray) -> np.ndarray:
    """Return the share of each genome that relatives `inside` the fit also carry; that share does not shrink.

    A pair of unstated degree counts as of the first.
    """
    weights = np.nan_to_num(2 * pairs.kinship, nan=0.5)[:, None] * inside[pairs.index[:, ::-1]]
    return np.bincount(pairs.index.ravel(), weights.ravel(), len(inside)).clip(0, 1)


def _scores(study: Study, result: Decomposition, options: Fitting, shrinkage: np.ndarray) -> np.ndarray:
    """Return everyone's scores. Those with too low a call rate are scored as new samples are."""
    scores, correction = (result.scores[:, : options.n_components].copy(), correction_for(shrinkage))
    if options.correct_relatives:
        projected = result.related
        shared = _shared_with_fit(study.relatives.pairs, ~projected)[projected, None]
        scores[projected] /= shared + (1 - shared) / correction
    scores = _by_sample(study, scores, np.nan)
    left_out, matrix = np.setdiff1d(np.arange(len(scores)), study.fitted), result.matrix
    if len(left_out) and study.genotypes and isinstance(matrix, PackedMatrix) and result.loadings is not None:
        calls = matrix.calls.of(matrix.calls.source, matrix.calls.rows, study.genotypes.selection.kept[left_out])
        scorer = Scorer.of(replace(matrix, calls=calls), result.loadings, result.loadings, correction)
        scores[left_out] = score_all(study.session.runner, study.plan, scorer)[0]
    return scores


def _roles(result: Decomposition) -> np.ndarray:
    if result.unrelated is not None:
        return np.array([roles.RELATED, roles.UNRELATED], dtype=object)[result.unrelated.astype(int)]
    return np.array([roles.SINGLETON, roles.FAMILY], dtype=object)[np.sign(result.family)]


def _plain(study: Study, result: Decomposition, options: Fitting) -> Arrays:
    """Return the scores of plain PCA, if they are wanted and differ, each with the sign of its counterpart."""
    cheap = study.stored is not None or len(study.fitted) * study.record["n_variants"] <= _CHEAP_CALLS
    wanted = cheap if options.with_plain is None else options.with_plain
    if not wanted or options.method == "naive" or not result.family.any():
        return {}
    k = options.n_components
    plain = decompose(study, replace(options, method="naive", correct_relatives=False), False).scores[:, :k]
    plain = plain * np.where((plain * result.scores[:, :k]).sum(axis=0) < 0, -1, 1)
    return {"sample_plain_score": (("samples", "components"), _by_sample(study, plain, np.nan))}


def _conflicts(study: Study) -> Arrays:
    found, samples = study.relatives.king, study.samples
    matrix = study.genotypes and study.genotypes.unpruned.matrix
    if found is None or samples.father is None or not isinstance(matrix, PackedMatrix):
        return {}
    try:
        expected = pedigree_pairs(samples, study.record["input"], 0, _CONFLICT_PAIRS)
    except BigfamError as error:
        study.session.monitor.warn(f"Kinship was not checked against the pedigree. {error}")
        return {}
    if not len(expected):
        return {}
    numbers = _by_sample(study, np.arange(len(study.fitted)), -1)
    arrays = find_conflicts(
        expected.renumbered(numbers), found, partial(measure_pairs, study.session.runner, matrix.calls)
    )
    dims, index = arrays["conflict_sample"]
    return arrays | {"conflict_sample": (dims, study.fitted[index])}


def _warn_of_convergence(monitor: Monitor, result: Decomposition, above: np.ndarray) -> None:
    if (late := np.flatnonzero(above & ~result.solution.converged[: len(above)])).size:
        names = ", ".join(f"PC{at + 1}" for at in late)
        monitor.warn(
            f"{names} did not converge: neighbouring eigenvalues are too close. Raise -k, or use --solver exact."
        )


def fit(study: Study, options: Fitting) -> Model:
    k, monitor = options.n_components, study.session.monitor
    result = decompose(study, options)
    noise, values = result.solution.noise, result.solution.values[:k]
    above, shrinkage = values > noise.threshold, noise.shrinkage(values)
    _warn_of_convergence(monitor, result, above)
    plain = _plain(study, result, options)
    with monitor.stage("checks"):
        variants = study.genotypes and study.genotypes.variants
        arrays = sample_arrays(study.samples) | plain | scree_arrays(study, result, options) | _conflicts(study)
        arrays |= pair_arrays(study.relatives.pairs.renumbered(study.fitted))
        arrays |= {
            "sample_score": (("samples", "components"), _scores(study, result, options, shrinkage)),
            "sample_family": (("samples",), _by_sample(study, result.family, 0)),
            "sample_role": (("samples",), _by_sample(study, _roles(result), roles.LOW_CALL_RATE)),
            "sample_call_rate": (("samples",), study.call_rate),
            "component_eigenvalue": (("components",), values),
            "component_p_value": (("components",), noise.p_values(values)),
            "component_shrinkage": (("components",), shrinkage),
            "component_converged": (("components",), result.solution.converged[:k]),
        }
        if variants and result.matrix and result.loadings is not None:
            arrays |= variant_arrays(variants) | {
                "variant_mean": (("variants",), result.matrix.mean),
                "variant_weight": (("variants",), result.matrix.weight),
                "variant_loading": (("variants", "components"), result.loadings),
            }
        call_rate = study.call_rate[study.fitted]
        findings = diagnose(
            result.scores[:, :k], study.fitted_samples, result.family, call_rate, result.loadings, variants or None
        )
    for finding in findings:  # a component inside the noise is no covariate, whatever drives it
        finding["flagged"] &= bool(above[finding["component"] - 1])
    summary = study.summary(result.family)
    summary |= {
        "options": study.record["options"] | as_record(options),
        "versions": versions(),
        "solver": "exact" if study.store else "randomized",
        "passes": result.passes,
        "n_columns": result.n_columns,
        "total_variance": summary["n_variants"] * (1 - 1 / len(study.fitted)),
        "noise_edge": noise.edge,
        "noise_threshold": noise.threshold,
        "n_above_noise": int(above.sum()),
        "whitening_error": result.error,
        "findings": findings,
        "warnings": list(monitor.warnings),
    }
    return Model(arrays, summary)
