"""The public functions that evaluate the methods of treating families in a PCA: `compare` and `individual_scree`.

The methods are listed in the docstring of `pca`, and described in docs/methods.md.
"""

from dataclasses import asdict
from typing import Unpack

import pandas as pd
import xarray as xr

from bigfam.api.arguments import Genotypes, Labels, Relatives, filters_from, relatedness_from, start_job
from bigfam.api.merging import align_with_input, check_mergeable
from bigfam.data.arrays import Arrays, sample_arrays
from bigfam.io.results.fit_dataset import expand_to_input
from bigfam.options import COMPARED_COMPONENTS, DEFAULT_RELATIVES, CohortOptions, Fitting, Grouping
from bigfam.workflow.jobs.compare import CompareJob
from bigfam.workflow.jobs.scree import ScreeJob


def compare(
    genotypes: Genotypes,
    *,
    labels: Labels = None,
    n_components: int = COMPARED_COMPONENTS,
    relatives: Relatives = DEFAULT_RELATIVES,
    seed: int = Fitting.seed,
    **options: Unpack[CohortOptions],
) -> pd.DataFrame:
    """Run every method of treating families, and evaluate each by the criteria of Zhou et al.

    Parameters
    ----------
    genotypes
        A Dataset, anything else that `open_genotypes` takes, or the path of a covariance matrix that `covariance`
        saved.
    labels
        The samples' populations, given as for `pca`. If a Series is not indexed by sample ID, its values are matched by
        position.
    n_components
        The number of leading components on which the criteria are computed.
    relatives
        Where the related pairs come from, as for `pca`.
    seed
        The seed of the solver's random numbers.
    **options
        Filters, kinship settings and resources, as for `pca`.

    Returns
    -------
    pandas.DataFrame
        A row for each method, with these columns.

        - `instability`: how far family members' scores move when their whole family is added to the samples in no
          family, compared with adding them one at a time. 0 is ideal. The column `instability_by_component` has
          its value for each component, and this is their mean.
        - `family_share`: the largest fraction of a component's variance that lies in one family.
        - With labels: `swiss`, the share of variance within populations, for which lower is better; `rse`, the root
          mean square distance of relatives from their population's centre, over that of its other samples, for which 1
          is ideal; and `r_squared`, the fraction of each component's variance that the labels explain, summed over
          components.
        - `note`: why the method could not run, if it could not.

        `attrs["advice"]` recommends a method: by `swiss` if there are labels, and otherwise by `instability`, or
        by `family_share` if that is not available. It keeps the default, "fa", which fits each family's average and
        projects the members, unless another is 10% better. The method "naive" is PCA that ignores relatedness.

    References
    ----------
    Zhou Y-H, Marron JS, Wright FA (2018). Computation of ancestry scores with mixed families and unrelated
    individuals. Biometrics 74, 155–164.

    Examples
    --------
    Here "sibs8" stands for a sibship of eight, and "fid" takes the families from the family IDs.

    >>> import bigfam
    >>> ds = bigfam.simulate(100, 3000, n_populations=2, families={"sibs8": 1})
    >>> table = bigfam.compare(ds, labels=ds["sample_true_population"], n_components=1, relatives="fid")
    >>> print(table.loc["fa", "family_share"] < table.loc["naive", "family_share"])
    True
    """
    job = CompareJob(
        genotypes=genotypes,
        fitting=Fitting(n_components=n_components, seed=seed),
        filters=filters_from(options, genotypes),
        relatedness=relatedness_from(options, relatives),
        grouping=Grouping(labels=labels),
    )
    with start_job(job, options, CohortOptions) as (session, _):
        result = job.run(session)
    table = pd.DataFrame([asdict(row) for row in result.criteria]).set_index("method")
    table.attrs["advice"] = result.advice
    return table


def individual_scree(
    genotypes: Genotypes,
    *,
    method: str = Fitting.method,
    relatives: Relatives = DEFAULT_RELATIVES,
    merge: bool = False,
    **options: Unpack[CohortOptions],
) -> xr.Dataset:
    """Return a scree curve for each sample that passes the filters.

    With eigenvectors V and singular values D, the curve of sample i is log₁₀ (VD)ᵢₖ² over all components k, smoothed by
    loess. Where relatedness distorts the PCA, the curves of family members depart from those of the other samples. The
    whole covariance is decomposed, so this suits up to about ten thousand samples.

    Parameters
    ----------
    genotypes
        A Dataset, anything else that `open_genotypes` takes, or the path of a covariance matrix that `covariance`
        saved.
    method
        How families are treated, as for `pca`.
    relatives
        Where the related pairs come from, as for `pca`.
    merge
        Return the input Dataset with the new variables added. A sample that was filtered out has a curve of NaN and a
        family size of 0.
    **options
        Filters, kinship settings and resources, as for `pca`.

    Returns
    -------
    xarray.Dataset
        `sample_scree` (samples, curve_points); `scree_component` (curve_points,), the component number of each point;
        and `sample_family_size`.

    References
    ----------
    Zhou Y-H, Marron JS, Wright FA (2018). Computation of ancestry scores with mixed families and unrelated
    individuals. Biometrics 74, 155–164.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(100, 3000, families={"sibs3": 5})
    >>> curves = bigfam.individual_scree(ds, method="naive", relatives="fid")
    >>> curves["sample_scree"].dims, int(curves["sample_family_size"].max())
    (('samples', 'curve_points'), 3)
    """
    check_mergeable(genotypes, merge)
    job = ScreeJob(
        genotypes=genotypes,
        fitting=Fitting(n_components=1, method=method),  # the job computes all the components regardless
        filters=filters_from(options, genotypes),
        relatedness=relatedness_from(options, relatives),
    )
    with start_job(job, options, CohortOptions) as (session, _):
        result = job.run(session)
    arrays: Arrays = {
        "sample_scree": (("samples", "curve_points"), result.curves),
        "scree_component": (("curve_points",), result.components),
        "sample_family_size": (("samples",), result.family_sizes),
    }
    if merge:
        return align_with_input(
            xr.Dataset(expand_to_input(arrays, result.input_samples, result.fitted)), genotypes, merge
        )
    return xr.Dataset(sample_arrays(result.input_samples.take(result.fitted)) | arrays)
