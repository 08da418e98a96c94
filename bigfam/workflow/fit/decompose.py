"""Compute the principal components of the selected samples and variants once, by one method.

A *method* (--method) is a way to keep families from forming components of their own. Its *transform* selects, averages
or decorrelates the relatives in the samples' Gram or covariance matrix. The method "pcair" is PC-AiR, which fits an
unrelated set of samples and projects the others. It also standardises the variants by that set's allele frequencies.

`family` is each sample's family number, or 0 if it is in none. `problem.size` is the order of the transformed matrix.
`selection.exact` is true if the Gram matrix is held in memory, and false if each product with it reads the genotypes.
"""

from dataclasses import replace

import numpy as np

from bigfam.engine.execution.blas import blas_threads
from bigfam.engine.matrix.gram import StreamedGram
from bigfam.methods.table import METHODS
from bigfam.options import Fitting
from bigfam.workflow.fit.eigenproblem import Eigenproblem
from bigfam.workflow.fit.limits import count_nonzero_components, limit_components
from bigfam.workflow.fit.result import Fit
from bigfam.workflow.fit.transform import build_transform, families_for, with_pcair_scaling
from bigfam.workflow.relate.find import Relatives


def decompose(
    relatives: Relatives,
    options: Fitting,
    with_loadings: bool = True,
    complete: bool = False,
    guesses: np.ndarray | None = None,
) -> Fit:
    """Fit the method of `options`: form its families and its transform, solve its eigenproblem, and score the samples.

    Parameters
    ----------
    relatives
        The related pairs, with the selection of samples and variants that they were found in.
    options
        The method, the number of components and the seed.
    with_loadings
        Also compute the variant loadings, and the statistics that classifying the components needs.
    complete
        If the Gram matrix is held in memory, compute all its components, however many samples there are.
    guesses
        (samples, any number) approximate scores, from which the iterative solver starts in a large cohort. The default
        is the scores on the ancestry components that PC-Relate used, if it was run.
    """
    method, selection = options.method, relatives.selection
    with selection.session.monitor.stage("families"):
        family = families_for(relatives, method, options.n_components)
        unrelated = relatives.pcair_unrelated if method == "pcair" else None
    scaled = selection if unrelated is None else with_pcair_scaling(selection, unrelated)
    gram = scaled.gram(options.seed)
    if guesses is None and relatives.adjusted:
        guesses = relatives.adjusted.provisional_scores
    with selection.session.monitor.stage("solver"):
        problem = Eigenproblem(
            scaled, gram, METHODS[method], build_transform(selection, method, gram, family, unrelated)
        )
        options = limit_components(options, problem.size, gram.n_variants)
        # Passes over the genotypes use every thread through Dask, so BLAS gets them only for a stored matrix.
        with blas_threads(selection.session.runner.threads if selection.exact else 1):
            # `products` are the matrix products of the solver's last passes, kept for the scores and loadings, or None.
            solution, products = problem.solve(options.n_components, options.seed, complete, guesses)
        n_nonzero = count_nonzero_components(solution.values, options)
        k = min(options.n_components, n_nonzero)
        scores, loadings, genome_wide_share = problem.scores_and_loadings(
            solution, products, n_nonzero, k, with_loadings
        )
        largest_family = int(np.bincount(family)[1:].max(initial=0)) if with_loadings else 0
        # `tested_values` are the eigenvalues for the Tracy–Widom test, less what large families add to them.
        # `genome_wide_share` is the share of each component's variance that is common to two halves of the genome.
        # `variances` is the diagonal of the Gram matrix. `whitening_error` is, for covariance-preserving whitening
        # (--method cpw), the largest error in the covariances that the transform aims at.
        return Fit(
            relatives=relatives,
            options=replace(options, n_components=k),
            scores=scores,
            solution=solution,
            family=family,
            unrelated=unrelated,
            loadings=loadings,
            tested_values=problem.eigenvalues_for_noise_test(solution, k, largest_family),
            genome_wide_share=genome_wide_share,
            variances=gram.variances if with_loadings else None,
            n_columns=problem.size,
            passes=gram.passes if isinstance(gram, StreamedGram) else 0,
            whitening_error=problem.transform.error,
        )
