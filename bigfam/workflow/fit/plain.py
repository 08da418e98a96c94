"""Plain PCA, the method `naive`, which ignores relatedness. The report compares the fit with it.

A *pass* is one reading of all the genotypes. `selection.exact` says that the Gram matrix is stored in memory, so that
the solver needs no pass. `fit.family` is 0 for a sample in no family.
"""

from dataclasses import replace

import numpy as np

from bigfam.data.arrays import Arrays
from bigfam.engine.linalg.solvers import settings_for
from bigfam.engine.pca import PcaMatrix, solve_pca
from bigfam.workflow.fit.decompose import decompose
from bigfam.workflow.fit.result import Fit

# Plain PCA counts as cheap up to this many calls (samples × variants). Up to here it takes a fraction of a second; for
# a large cohort it takes about as long as the fit.
_MAX_CALLS_FOR_PLAIN_PCA = 2e8
# The most passes for a plain PCA that only the report needs. Chosen by judgement. In three simulated cohorts of 3,444
# and a real one of 1,436, the components of ancestry and of families then agreed with the full solver's, and only the
# nearly equal ones next to the noise differed.
_MAX_PASSES_FOR_REPORT = 6


def _plain_scores(fit: Fit) -> np.ndarray:
    """Return the scores of plain PCA for the fitted samples. An iterative solver starts from the fit's scores.

    Where passes are costly and only the report needs the scores, the solver makes a few passes in 8 bits, and neither
    refines the components nor searches the noise for weaker ones.
    """
    selection, options, k = fit.selection, fit.options, fit.options.n_components
    settings, guesses = settings_for(len(selection.fitted) * selection.n_variants), fit.scores[:, :k]
    if options.with_plain or selection.exact or not settings.early_stopping:
        plain_options = replace(options, method="naive", correct_relatives=False, auto_components=False)
        return decompose(fit.relatives, plain_options, with_loadings=False, guesses=guesses).scores[:, :k]
    with selection.session.monitor.stage("solver"):
        return solve_pca(
            PcaMatrix(selection.gram()),
            k,
            replace(settings, max_passes=_MAX_PASSES_FOR_REPORT),
            min(selection.plan.krylov_blocks(k, stored=False), _MAX_PASSES_FOR_REPORT),
            seed=options.seed,
            row_order=selection.fitted_samples.sorted_order,
            initial_scores=guesses,
        ).vectors


def plain_pca_arrays(fit: Fit) -> Arrays:
    """Return the scores of plain PCA as an array of the model, or no array.

    They are computed if `with_plain` is True (--with-plain), or if it is None and they are cheap. They are not if the
    fit is itself plain or has no families. Each component gets the sign that agrees with the fit's of the same number.

    Cheap means that the cohort is small or its Gram matrix is already in memory (`holds_gram`).
    """
    selection, options = fit.selection, fit.options
    is_cheap = selection.holds_gram or len(selection.fitted) * selection.n_variants <= _MAX_CALLS_FOR_PLAIN_PCA
    is_requested = is_cheap if options.with_plain is None else options.with_plain
    if not is_requested or options.method == "naive" or not fit.family.any():
        return {}
    scores = _plain_scores(fit)
    signs = np.where((scores * fit.scores[:, : options.n_components]).sum(axis=0) < 0, -1, 1)
    return {"sample_plain_score": (("samples", "components"), selection.expand_to_kept(scores * signs, np.nan))}
