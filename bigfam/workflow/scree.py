"""Individual scree curves of a decomposition with all its components."""

import numpy as np

from bigfam.arrays import Arrays
from bigfam.cohort import Samples
from bigfam.engine.plan import Plan
from bigfam.evaluate.scree import smooth_scree
from bigfam.options import Fitting, Relatedness
from bigfam.relatives.families import family_sizes
from bigfam.workflow.decompose import Fit, decompose
from bigfam.workflow.relatives import select_with_relatives
from bigfam.workflow.selection import Source

_CURVES_A_SIZE = 75


def _curves(fit: Fit, samples: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    squared_singular = fit.solution.values[: fit.scores.shape[1]] * fit.selection.n_variants
    return smooth_scree(fit.scores[samples], squared_singular)


def scree_arrays(fit: Fit) -> Arrays:
    """Return curves of some samples of every family size for the report, if the solver found all components."""
    if fit.scores.shape[1] <= max(fit.options.n_components, 10):
        return {}
    order = np.random.default_rng(fit.options.seed).permutation(fit.selection.fitted_samples.sorted_order)
    sizes = np.minimum(family_sizes(fit.family), 4)[order]
    chosen = np.sort(np.concatenate([order[sizes == size][:_CURVES_A_SIZE] for size in (1, 2, 3, 4)]))
    grid, curves = _curves(fit, chosen)
    return {
        "scree_sample": (("curves",), fit.selection.fitted[chosen]),
        "scree_component": (("curve_points",), grid),
        "scree_curve": (("curves", "curve_points"), curves),
    }


def _budget(plan: Plan) -> bool:
    plan.require(plan.exact(1, dense=True), "Decomposing the whole covariance")
    return True


def scree_of_everyone(
    source: Source, relatedness: Relatedness, fitting: Fitting
) -> tuple[Samples, np.ndarray, np.ndarray, np.ndarray]:
    """Return the fitted samples, their families' sizes, the component numbers and the curves."""
    selection, relatives = select_with_relatives(source, relatedness, _budget)
    fit = decompose(relatives, fitting, with_loadings=False, complete=True)
    return selection.fitted_samples, family_sizes(fit.family), *_curves(fit, slice(None))
