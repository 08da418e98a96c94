"""Individual scree curves of a decomposition with all its components."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bigfam.cohort import Samples
from bigfam.engine.plan import Plan
from bigfam.engine.session import Session
from bigfam.evaluate.scree import smooth_scree
from bigfam.io.inputs import Input
from bigfam.model import Arrays
from bigfam.options import Fitting
from bigfam.relatives.families import family_sizes
from bigfam.workflow.decompose import Decomposition, decompose
from bigfam.workflow.saved import open_either
from bigfam.workflow.study import Study

_CURVES_A_SIZE = 75


def _curves(study: Study, result: Decomposition, samples: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    squared_singular = result.solution.values[: result.scores.shape[1]] * study.record["n_variants"]
    return smooth_scree(result.scores[samples], squared_singular)


def scree_arrays(study: Study, result: Decomposition, options: Fitting) -> Arrays:
    """Return curves of some samples of every family size for the report, if the solver found all components."""
    if result.scores.shape[1] <= max(options.n_components, 10):
        return {}
    order = np.random.default_rng(options.seed).permutation(study.fitted_samples.sorted_order())
    sizes = np.minimum(family_sizes(result.family), 4)[order]
    chosen = np.sort(np.concatenate([order[sizes == size][:_CURVES_A_SIZE] for size in (1, 2, 3, 4)]))
    grid, curves = _curves(study, result, chosen)
    return {
        "scree_sample": (("curves",), study.fitted[chosen]),
        "scree_component": (("curve_points",), grid),
        "scree_curve": (("curves", "curve_points"), curves),
    }


def _budget(plan: Plan) -> bool:
    plan.require(plan.exact(1, dense=True), "Decomposing the whole covariance")
    return True


def scree_of_everyone(
    session: Session, given: Input, relatives: Any, options: Mapping[str, Any], method: str
) -> tuple[Samples, np.ndarray, np.ndarray, np.ndarray]:
    """Return the fitted samples, their families' sizes, the component numbers and the curves."""
    fitting = Fitting(1, method)
    study = open_either(session, given, relatives, options, _budget)
    result = decompose(study, fitting, with_loadings=False, complete=True)
    return study.fitted_samples, family_sizes(result.family), *_curves(study, result, slice(None))
