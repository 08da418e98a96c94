"""The public functions `pca`, `covariance` and `whiten`.

A fit is the Dataset that `pca` returns: the samples' scores, and the model with which `project` scores new samples. A
family is a connected group of related pairs, and a singleton is a sample in no family. A saved covariance is the Zarr
store that `covariance` writes. A job is the dataclass behind one command. In a job's result, `kept` or
`sample_positions` gives the index in the input of each of its samples, and `variant_rows` that of each of its variants.
"""

import os
from collections.abc import Sequence
from typing import Literal, Unpack

import numpy as np
import xarray as xr

from bigfam.api.arguments import Genotypes, Labels, Relatives, filters_from, relatedness_from, start_job, store_path
from bigfam.api.merging import align_with_input, check_mergeable
from bigfam.api.results import matrix_arrays
from bigfam.io.genotypes.datasets.from_dataset import present_samples
from bigfam.io.genotypes.datasets.to_dataset import to_dataset
from bigfam.io.results.fit_dataset import expand_to_input, fit_dataset
from bigfam.io.results.groups import group_arrays
from bigfam.io.stores.real_values import open_values
from bigfam.options import (
    DEFAULT_RELATIVES,
    DEFAULT_WHITENING,
    CohortOptions,
    File,
    FileOrList,
    Fitting,
    Grm,
    Grouping,
    Identity,
    UnrelatedSet,
    Within,
)
from bigfam.utils.listed import Listed
from bigfam.workflow.fit.files import write_fit
from bigfam.workflow.jobs.covariance import CovarianceJob
from bigfam.workflow.jobs.pca import PcaJob, PcaResult
from bigfam.workflow.jobs.whiten import WhitenJob, WhitenResult


def _fit_dataset(result: PcaResult) -> xr.Dataset:
    """Return the fit as a Dataset over all the input's samples, with their assigned groups if labels were given."""
    n_variants = result.model.summary.n_input_variants
    fit = fit_dataset(result.model, result.input_samples, result.kept, n_variants, result.variant_rows)
    fit = fit.assign(matrix_arrays(result.matrix, result.kept))
    if result.groups is None:
        return fit
    arrays = expand_to_input(group_arrays(result.groups), result.input_samples, result.kept)
    return fit.assign(arrays).assign_attrs(groups=result.groups.summary.to_json())


def pca(
    genotypes: Genotypes,
    *,
    n_components: int | Literal["auto"] = Fitting.n_components,
    method: str = Fitting.method,
    relatives: Relatives = DEFAULT_RELATIVES,
    solver: str = Fitting.solver,
    seed: int = Fitting.seed,
    correct_relatives: bool = Fitting.correct_relatives,
    with_plain: bool = False,
    refit: bool = Fitting.refit,
    hwe: float | None = Fitting.hwe,
    hwe_test: str = Fitting.hwe_test,
    remove_outliers: bool = Fitting.remove_outliers,
    labels: Labels = None,
    broad_labels: Labels = None,
    min_probability: float = Grouping.min_probability,
    mixture: bool = Grouping.mixture,
    unrelated_kinship: float | None = UnrelatedSet.unrelated_kinship,
    priority: FileOrList | None = None,
    known_duplicates: FileOrList | None = None,
    grm: bool | str | Sequence[str] | None = None,
    within: Labels = None,
    out: File | None = None,
    merge: bool = False,
    **options: Unpack[CohortOptions],
) -> xr.Dataset:
    """Compute principal components of ancestry that are not distorted by families.

    Parameters
    ----------
    genotypes
        A Dataset, anything else that `open_genotypes` takes, or the path of a store that `covariance` wrote.
    n_components
        A number, or "auto" to add components until the last ones no longer reflect ancestry.
    method
        How families are treated: "fa" (family-average projection), "ms" (matrix substitution), "cpw"
        (covariance-preserving whitening), "pcair" (PC-AiR), "sp" (singleton projection), "fw" (family whitening), "gr"
        (geometric rotation) or "naive" (ordinary PCA). See docs/methods.md.
    relatives
        Where the related pairs come from: "adjusted" (PC-Relate, which adjusts kinship for ancestry), "king"
        (KING-robust), "correlation" (the samples' genotype correlations), "pedigree" (the stated parents), "fid"
        (shared family IDs), "none", a file, or the result of `relate` or `kinship`. A list gives their union.
    solver
        "exact" forms the (samples, samples) matrix and decomposes it, "randomized" iterates over the genotypes without
        forming it, and "auto" is exact for small cohorts.
    seed
        The seed of the solver's random numbers.
    correct_relatives
        "sp" and "pcair" leave relatives out of the fit and project them, which shrinks their scores towards zero.
        Correct that shrinkage.
    with_plain
        Also compute ordinary PCA, which ignores relatedness, as `sample_plain_score`. The report compares the two. It
        is left out if there are no families, or if `method` is "naive".
    refit
        If a component is driven by a region of long-range LD, by local ancestry or by a genotyping batch, remove that
        cause and fit again.
    hwe, hwe_test
        Drop the variants whose P value for Hardy–Weinberg equilibrium in the unrelated set is below `hwe`. The test is
        "plain" (plink's exact test, for one population) or "adjusted" (for each sample's ancestry).
    remove_outliers
        Fit again without the samples whose `sample_outlier_score` is above 3, unless they are admixed between others.
        They are scored by projection, and their `sample_role` is "outlier".
    labels, broad_labels, min_probability, mixture
        Group labels for some of the samples, from which all samples are assigned to groups, as in `project`. `mixture`
        also estimates each sample's shares of the groups. If the labels define no usable groups, there is a warning and
        the fit is returned without groups; with `mixture`, that is an error.
    unrelated_kinship, priority, known_duplicates, grm
        As for `relate`. The fit also holds the variables that `relate` returns.
    within
        Groups, given as `labels` are. Each that is large enough also gets a PCA of its own. The results are
        `sample_within_group` and `sample_within_score`. The attribute `within` lists each group's `name`, its `suffix`
        for file names, and its `recommended` components.
    out
        A prefix under which to write the files of `bigfam pca`. With `within`, a group's model is written at `out`
        followed by that group's `suffix`.
    merge
        Return the input Dataset with the new variables added, as sgkit does. By default only they are returned.
    **options
        The filters of `convert`, here with the defaults `maf=0.01`, `geno=0.1` and `mind=0.1`; `chr_set`, `prune`,
        `prune_r2` and `prune_kb`; the kinship settings `min_kinship`, `exhaustive` and `max_family_size`; and the
        options of `open_genotypes`. Each has the meaning of the flag of that name in `bigfam pca --help`.

    Returns
    -------
    xarray.Dataset
        The fit, with an entry for every input sample: `sample_score` (samples, components), `component_eigenvalue`,
        sgkit's `sample_pca_*`, and the model for `project`. The attribute `recommended` lists the components to use as
        covariates, numbered from 1; `recommended_scores` returns their scores.

    References
    ----------
    Zhou Y-H, Marron JS, Wright FA (2018). Computation of ancestry scores with mixed families and unrelated
    individuals. Biometrics 74, 155–164.

    Conomos MP, Miller MB, Thornton TA (2015). Robust inference of population structure for ancestry prediction and
    correction of stratification in the presence of relatedness. Genetic Epidemiology 39, 276–293.

    Patterson N, Price AL, Reich D (2006). Population structure and eigenanalysis. PLoS Genetics 2, e190.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(150, 8000, n_populations=3, fst=0.05, families={"sibs3": 10})
    >>> fit = bigfam.pca(ds, n_components=4)
    >>> fit["sample_score"].shape
    (150, 4)
    >>> fit.attrs["n_families"], list(bigfam.recommended_scores(fit))
    (10, ['PC1', 'PC2'])
    """
    check_mergeable(genotypes, merge)
    fitting = {
        "n_components": n_components,
        "method": method,
        "solver": solver,
        "seed": seed,
        "correct_relatives": correct_relatives,
        "with_plain": with_plain,
        "refit": refit,
        "hwe": hwe,
        "hwe_test": hwe_test,
        "remove_outliers": remove_outliers,
    }
    job = PcaJob(
        prefix=os.fspath(out) if out else None,
        genotypes=genotypes,
        fitting=Fitting.of(fitting),
        filters=filters_from(options, genotypes),
        relatedness=relatedness_from(options, relatives),
        unrelated=UnrelatedSet(unrelated_kinship=unrelated_kinship, priority=Listed.of("priority", priority)),
        identity=Identity(Listed.of("known_duplicates", known_duplicates)),
        grm=Grm.of(grm, has_prefix=bool(out)),
        grouping=Grouping(labels=labels, broad_labels=broad_labels, min_probability=min_probability, mixture=mixture),
        within=Within(labels=within),
        report=True,  # the files written under `out` include the HTML report
    )
    with start_job(job, options, CohortOptions) as (session, outputs):
        result = job.run(session, outputs)
        if out:
            write_fit(job, result, outputs, session.runner)
    return align_with_input(_fit_dataset(result), genotypes, merge)


def covariance(genotypes: Genotypes, store: File, *, kinship: bool = True, **options: Unpack[CohortOptions]) -> None:
    """Save the (samples, samples) covariance, from which `pca` can run any method without the genotypes.

    It is the covariance of the samples' standardised genotypes, over the variants left by the filters and by pruning. A
    fit from it has no loadings, so `project` cannot use that fit.

    Parameters
    ----------
    genotypes
        A Dataset, or anything else that `open_genotypes` takes.
    store
        The path of the Zarr store to write.
    kinship
        Also save the related pairs by KING-robust kinship, so that `pca` can form the families.
    **options
        Filters, kinship settings and resources, as for `pca`.

    Returns
    -------
    None
        Pass `store` to `pca` or `compare`.

    References
    ----------
    Zhou Y-H, Marron JS, Wright FA (2018). Computation of ancestry scores with mixed families and unrelated
    individuals. Biometrics 74, 155–164.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(150, 8000, n_populations=3, fst=0.05, families={"sibs3": 10})
    >>> bigfam.covariance(ds, "cohort.cov.zarr")
    >>> bigfam.pca("cohort.cov.zarr", n_components=2, method="ms", relatives="king").attrs["n_families"]
    10
    """
    job = CovarianceJob(
        prefix=store_path(store),
        genotypes=genotypes,
        filters=filters_from(options, genotypes),
        relatedness=relatedness_from(options, "king"),
        with_kinship=kinship,
    )
    with start_job(job, options, CohortOptions) as (session, outputs):
        job.run(session, outputs)


def _expand_whitened_to_input(whitened: xr.Dataset, result: WhitenResult, ds: xr.Dataset) -> xr.Dataset:
    """Return `call_whitened` over all the samples and variants of `ds`, with NaN for those that were filtered out."""
    values = whitened[["call_whitened"]].assign_coords(samples=result.sample_positions, variants=result.variant_rows)
    ds = ds.isel(samples=present_samples(ds))  # drop withdrawn samples, whose ID in a VCF Zarr store is ""
    expanded = values.reindex({dim: np.arange(ds.sizes[dim]) for dim in ("samples", "variants")})
    return expanded.drop_vars(["samples", "variants"])


def whiten(
    genotypes: Genotypes,
    store: File,
    *,
    method: str = DEFAULT_WHITENING,
    relatives: Relatives = DEFAULT_RELATIVES,
    merge: bool = False,
    **options: Unpack[CohortOptions],
) -> xr.Dataset:
    """Write standardised genotypes, transformed to remove the correlation between members of a family.

    Parameters
    ----------
    genotypes
        A Dataset, or anything else that `open_genotypes` takes.
    store
        The path of the Zarr store to write.
    method
        "cpw" (covariance-preserving whitening), "fw" (family whitening) or "gr" (geometric rotation).
    relatives
        Where the related pairs come from, as for `pca`.
    merge
        Return the input Dataset with `call_whitened`, which is NaN for the samples and variants that were left out.
    **options
        Filters, kinship settings and resources, as for `pca`.

    Returns
    -------
    xarray.Dataset
        The store, with a lazy `call_whitened` (variants, samples) for the variants and samples that pass the filters.
        With "cpw", the attribute `whitening_error` is the largest difference between an entry of their (samples,
        samples) covariance and its target, the covariance that the method "ms" of `pca` decomposes.

    References
    ----------
    Zhou Y-H, Marron JS, Wright FA (2018). Computation of ancestry scores with mixed families and unrelated
    individuals. Biometrics 74, 155–164.

    Examples
    --------
    >>> import bigfam
    >>> import numpy as np
    >>> ds = bigfam.simulate(60, 3000, n_populations=1, families={"sibs2": 5})
    >>> whitened = bigfam.whiten(ds, "whitened.zarr", method="fw", relatives="fid")
    >>> siblings = whitened["call_whitened"].values[:, ds["sample_true_family"].values == 1]
    >>> print(abs(np.corrcoef(siblings.T)[0, 1]) < 0.01)
    True
    """
    check_mergeable(genotypes, merge)
    job = WhitenJob(
        prefix=store_path(store),
        genotypes=genotypes,
        method=method,
        filters=filters_from(options, genotypes),
        relatedness=relatedness_from(options, relatives),
    )
    with start_job(job, options, CohortOptions) as (session, outputs):
        result = job.run(session, outputs)
    whitened = to_dataset(open_values(store_path(store), "whitened")).assign_attrs(whitening_error=result.error)
    if merge and isinstance(genotypes, xr.Dataset):
        return align_with_input(_expand_whitened_to_input(whitened, result, genotypes), genotypes, merge)
    return whitened
