"""Check that a fit is possible: the number of components against the samples, and the solver against the memory.

The methods named here are family average (fa), singleton projection (sp), PC-AiR (pcair) and matrix substitution (ms).
A *singleton* is a sample in no family. Only covariance-preserving whitening (cpw) `needs_whole_covariance`.
Under -k auto (`auto_components`), bigfam chooses the number of components, so it may be lowered without an error.
"""

from dataclasses import replace

import numpy as np

from bigfam.engine.execution.plan import EXACT_SAMPLES, MemoryPlan
from bigfam.engine.linalg.noise import ZERO_EIGENVALUE_SHARE
from bigfam.errors import PANEL_ADVICE, BigfamError, TooSmallError
from bigfam.methods.table import METHODS
from bigfam.options import Fitting


def check_solvable(options: Fitting, n_samples: int) -> None:
    """Raise an error for options that cannot work with this many samples, even if none of them is related."""
    if METHODS[options.method].needs_whole_covariance and options.solver == "randomized":
        raise BigfamError(f"{options.method} needs the whole covariance. Use --solver exact, or --method ms.")
    if options.n_components >= n_samples > 1 and not options.auto_components:
        raise TooSmallError(
            f"{options.method} cannot give {options.n_components} components from {n_samples:,} samples. "
            f"Use -k {n_samples - 1}, or less if some are related. {PANEL_ADVICE}"
        )


def check_fit_memory(options: Fitting, plan: MemoryPlan) -> bool:
    """Raise an error if the fit would exceed --memory. Otherwise return whether the exact solver is to be used.

    The exact solver stores the samples × samples Gram matrix. It is used if the method needs that matrix, if the user
    asks for it, or, under --solver auto, if there are at most `EXACT_SAMPLES` samples and the matrix fits. The
    randomized solver does not store it, and reads the genotypes for each product with it.
    """
    k, needs_covariance = options.n_components, METHODS[options.method].needs_whole_covariance
    # `plan.require` takes the bytes needed, the subject of its error, and text to follow the advice to raise --memory.
    if needs_covariance or options.solver == "exact":
        alternative = "--method ms" if needs_covariance else "--solver randomized"
        plan.require(plan.exact_solver_bytes(k, needs_covariance), "The exact solver", f", or use {alternative}")
        return True
    if options.solver == "auto" and plan.n_samples <= EXACT_SAMPLES and plan.fits(plan.exact_solver_bytes(k)):
        return True
    plan.require_solver(k)
    return False


def limit_components(options: Fitting, n_columns: int, n_variants: int) -> Fitting:
    """Check -k against the rank of the matrix to decompose, which has order `n_columns`. Under -k auto, lower it.

    That order depends on the method: for fa it is the number of singletons plus the number of families.
    """
    method, k = options.method, options.n_components
    max_rank = min(n_columns, n_variants) - 1  # centring the variants removes one dimension
    if k <= max_rank or (options.auto_components and max_rank > 0):
        return replace(options, n_components=min(k, max_rank))
    columns = {"sp": "singletons", "pcair": "unrelated samples", "fa": "singletons and families"}.get(method, "samples")
    limit = f"{n_columns:,} {columns}" if n_columns <= n_variants else f"{n_variants:,} variants"
    remedies = [f"-k {max_rank}"] if max_rank > 0 else []
    if n_columns <= n_variants and columns != "samples":
        remedies.append("--method fa" if method == "sp" else "--method ms")
    advice = f"Use {' or '.join(remedies) or 'a larger cohort'}." + f" {PANEL_ADVICE}" * (n_columns <= n_variants)
    raise TooSmallError(f"{method} cannot give {k} components from {limit}. {advice}")


def count_nonzero_components(eigenvalues: np.ndarray, options: Fitting) -> int:
    """Return how many of the descending eigenvalues are not zero. Raise an error if none is, or a fixed -k needs more.

    Duplicate samples make the rank lower than the order of the matrix.
    """
    k = options.n_components
    n_nonzero = int(np.count_nonzero(eigenvalues > ZERO_EIGENVALUE_SHARE * eigenvalues[0]))
    if n_nonzero < k and not (options.auto_components and n_nonzero):
        raise TooSmallError(
            f"The samples differ in only {n_nonzero} directions, too few for {k} components. Lower -k. {PANEL_ADVICE}"
        )
    return n_nonzero
