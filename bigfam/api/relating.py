"""The public functions that find related pairs: `kinship` (KING-robust) and `relate` (PC-Relate).

Each runs a job, the dataclass behind the command of the same name.
"""

import os
from collections.abc import Sequence
from typing import Unpack

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bigfam.api.arguments import Genotypes, Relatives, filters_from, model_argument, relatedness_from, start_job
from bigfam.api.merging import align_with_input, check_mergeable
from bigfam.api.results import matrix_arrays, recommended_scores
from bigfam.errors import BigfamError
from bigfam.io.results.dataset import Dataset, with_positions
from bigfam.io.results.fit_dataset import expand_to_input
from bigfam.io.results.pairs import pair_columns
from bigfam.options import DEFAULT_RELATIVES, CohortOptions, File, FileOrList, Grm, Identity, UnrelatedSet
from bigfam.utils.listed import Listed
from bigfam.workflow.jobs.against import relate_job
from bigfam.workflow.jobs.kinship import KinshipJob


def kinship(genotypes: Genotypes, **options: Unpack[CohortOptions]) -> pd.DataFrame:
    """Find the pairs whose KING-robust kinship is at least `min_kinship`, by default 0.0442 (third degree).

    The kinship of samples i and j is ½ − Σ(gᵢ − gⱼ)² / (4·min(Hetᵢ, Hetⱼ)), where g is an allele count and Het is a
    number of heterozygous calls. Both are taken over the variants that pass the filters and are called in both samples,
    without LD pruning.

    Parameters
    ----------
    genotypes
        A Dataset, or anything else that `open_genotypes` takes.
    **options
        Filters, kinship settings and resources, as for `pca`.

    Returns
    -------
    pandas.DataFrame
        A row for each pair, with the columns of plink2's `.kin0`: FID1 IID1 FID2 IID2 NSNP HETHET IBS0 KINSHIP. The
        FIDs are left out if the input has none.

    References
    ----------
    Manichaikul A, Mychaleckyj JC, Rich SS, Daly K, Sale M, Chen W-M (2010). Robust relationship inference in
    genome-wide association studies. Bioinformatics 26, 2867–2873.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(60, 8000, families={"twins": 2})
    >>> bigfam.kinship(ds, min_kinship=0.1)["KINSHIP"].tolist()
    [0.5, 0.5]
    """
    job = KinshipJob(
        genotypes=genotypes, filters=filters_from(options, genotypes), relatedness=relatedness_from(options, "king")
    )
    with start_job(job, options, CohortOptions) as (session, _):
        result = job.run(session)
    return pd.DataFrame(pair_columns(result.samples, result.pairs))


def relate(
    genotypes: Genotypes,
    *,
    relatives: Relatives = DEFAULT_RELATIVES,
    against: Genotypes | None = None,
    panel: xr.Dataset | File | None = None,
    scores: xr.Dataset | File | ArrayLike | None = None,
    training: File | ArrayLike | None = None,
    unrelated_kinship: float | None = UnrelatedSet.unrelated_kinship,
    priority: FileOrList | None = None,
    known_duplicates: FileOrList | None = None,
    out: File | None = None,
    grm: bool | str | Sequence[str] | None = None,
    merge: bool = False,
    **options: Unpack[CohortOptions],
) -> xr.Dataset:
    """Find the related pairs by PC-Relate, which adjusts kinship for ancestry, and choose an unrelated set.

    Parameters
    ----------
    genotypes
        A Dataset, anything else that `open_genotypes` takes, or the path of the Zarr store in which `covariance` saved
        a sample × sample covariance matrix and the related pairs.
    relatives
        Where the related pairs come from, as for `pca`: "adjusted" (PC-Relate, the default), another keyword such as
        "king" or "pedigree", or a table of pairs.
    against
        An existing cohort, in any form that `genotypes` takes. `genotypes` then holds new samples, and only pairs that
        include a new sample are searched for. The result lists the cohort's samples that are in such a pair, followed
        by the new samples, which `sample_is_new` marks.
    panel
        A reference panel from which to take each sample's allele frequencies: what `pca` returned, the path of a model
        store, or "1000g" for the built-in human panel. A pair's kinship then needs no other samples, and neither does
        the check of a sample's heterozygosity.
    scores, training
        The principal components to adjust for, (samples, components), and a mask of the samples from which
        individual-specific allele frequencies are estimated. Either may also be a file or a pandas table, by sample ID.
        `scores` may be a fit, whose recommended components are then used. By default both are computed.
    unrelated_kinship
        The largest kinship allowed within the unrelated set. By default the set contains no related pair.
    priority
        Samples, such as cases, to keep in that set in preference to their relatives: a path, their IDs or a mask.
    known_duplicates
        Samples that are replicates or identical twins, given in the same way. Two of them that have identical genotypes
        bring no warning.
    out
        A prefix under which to write the files of `bigfam relate`.
    grm
        True: also compute the sparse genetic relationship matrix, which `relationship_matrix` then returns. "gcta",
        "saige" or a list of both: write it under `out` too, in that program's format.
    merge
        Return the input Dataset with the new variables added, as sgkit does. By default only they are returned.
    **options
        Filters, kinship settings and resources, as for `pca`.

    Returns
    -------
    xarray.Dataset
        It can be passed to `pca` as `relatives`.

        For each pair: `pair_sample` (pairs, 2), the positions of its samples; `pair_kinship` and its standard error
        `pair_kinship_se`; PC-Relate's `pair_k0` and `pair_k2`; `pair_king`, its KING-robust kinship; `pair_ibd1` and
        `pair_ibd2`, the shares of the genome in segments with one and with two haplotypes identical by descent;
        `pair_relationship`; and `pair_estimator`, which says where its kinship comes from, such as "pcrelate",
        "segments" or "king".

        For each input sample: `sample_unrelated`, whether it is in the unrelated set; `sample_family`, the number of
        its connected group of relatives, or 0; `sample_inbreeding`; `sample_heterozygosity`; `sample_check`, which
        flags unusual heterozygosity or very many relatives; and `sample_n_relatives`, which is −1 for a sample that was
        not compared with the others.

        If the input states parents, also `pedigree_*`, which compare the stated relationships with those observed. If
        it has an X chromosome, also `sample_inferred_sex` and the statistics behind it.

    References
    ----------
    Conomos MP, Reiner AP, Weir BS, Thornton TA (2016). Model-free estimation of recent genetic relatedness.
    American Journal of Human Genetics 98, 127–148.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(150, 8000, n_populations=3, fst=0.05, families={"trio": 5})
    >>> result = bigfam.relate(ds)
    >>> result.sizes["pairs"], int(result["sample_unrelated"].sum())
    (10, 145)
    """
    check_mergeable(genotypes, merge)
    if merge and against is not None:
        raise BigfamError(
            "With against, the result has samples of two inputs, so it cannot be merged. Leave out merge."
        )
    job = relate_job(
        against,
        None if panel is None else model_argument(panel),
        prefix=os.fspath(out) if out else None,
        genotypes=genotypes,
        filters=filters_from(options, genotypes),
        relatedness=relatedness_from(options, relatives),
        unrelated=UnrelatedSet(unrelated_kinship=unrelated_kinship, priority=Listed.of("priority", priority)),
        identity=Identity(Listed.of("known_duplicates", known_duplicates)),
        scores=recommended_scores(scores) if isinstance(scores, xr.Dataset) else scores,
        training=training,
        grm=Grm.of(grm, has_prefix=bool(out)),
        report=True,
    )
    with start_job(job, options, CohortOptions) as (session, outputs):
        result = job.run(session)
        if out:
            job.write(result, outputs, session.monitor)
    arrays = expand_to_input(result.model.arrays, result.input_samples, result.kept)
    dataset = Dataset(
        with_positions(arrays) | matrix_arrays(result.matrix, result.kept), attrs=result.model.summary.to_json()
    )
    return align_with_input(dataset, genotypes, merge) if against is None else dataset
