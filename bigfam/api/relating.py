"""Who is related."""

import os
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bigfam.api.shared import Genotypes, Relatives, session_for, study_options, with_own_labels
from bigfam.cohort import Samples
from bigfam.errors import BigfamError
from bigfam.io.atomic import check_target, outputs
from bigfam.io.results.fit_dataset import spread_arrays
from bigfam.io.results.grm import check_grm_ids
from bigfam.io.results.pairs import pair_columns
from bigfam.options import DEFAULT_RELATIVES, GRM_FORMATS, CohortOptions, File, UnrelatedSet, check_choice
from bigfam.workflow.covariance import open_source
from bigfam.workflow.kinship import king_relatives
from bigfam.workflow.relate import BySample, relate_source
from bigfam.workflow.relatives_files import SAMPLES, write_relatives_files


def kinship(genotypes: Genotypes, **options: Unpack[CohortOptions]) -> pd.DataFrame:
    """Find the pairs whose KING-robust kinship is at least `min_kinship`.

    φ = ½ − Σ(gᵢ − gⱼ)² / (4·min(Hetᵢ, Hetⱼ)), over the filtered, unpruned variants called in both.

    Returns
    -------
    plink2's columns: FID1 IID1 FID2 IID2 NSNP HETHET IBS0 KINSHIP (no FIDs if the input has none).
    """
    with session_for(options, CohortOptions) as session:
        found = king_relatives(session, genotypes, *study_options(options, "king"))
    return pd.DataFrame(pair_columns(found.selection.fitted_samples, found.pairs))


def _by_sample(values: File | ArrayLike | None, samples: Samples) -> BySample:
    """A pandas table that has sample IDs, as its column IID or as its index, is put in the samples' order."""
    if isinstance(values, pd.DataFrame) and "IID" in values:
        values = values.set_index("IID").drop(columns=["FID", "#FID"], errors="ignore")
    if isinstance(values, pd.DataFrame | pd.Series) and not values.index.equals(pd.RangeIndex(len(values))):
        names = values.index.astype(str)
        if not names.is_unique or not set(samples.iid) <= set(names):
            raise BigfamError(
                "The table's index must hold each sample's ID once. Or give an array, in the input's order."
            )
        values = values.set_axis(names).loc[samples.iid]
    return values if values is None or isinstance(values, str | os.PathLike) else np.asarray(values)


def relate(
    genotypes: Genotypes,
    *,
    relatives: Relatives = DEFAULT_RELATIVES,
    scores: File | ArrayLike | None = None,
    training: File | ArrayLike | None = None,
    unrelated_kinship: float | None = UnrelatedSet.unrelated_kinship,
    priority: File | None = UnrelatedSet.priority,
    out: File | None = None,
    grm: str | None = None,
    **options: Unpack[CohortOptions],
) -> xr.Dataset:
    """Find the relatives by PC-Relate's kinship, which is adjusted for ancestry, and an unrelated set.

    Parameters
    ----------
    scores, training : components to adjust for, (samples, components), and a mask of the samples to learn
        allele frequencies from; or files or pandas tables of those, by ID. By default both are worked out.
    unrelated_kinship : the most kinship within the unrelated set; by default no related pair is in it.
    priority : a list of the samples to keep first in that set.
    out : a prefix under which to write the files of `bigfam relate`.
    grm : "gcta" or "saige", to write the sparse relationship matrix there too.

    Returns
    -------
    A Dataset that merges into the input, and that `pca` takes as `relatives`: `pair_sample` (pairs, 2),
    `pair_kinship` with its `pair_kinship_se`, `pair_k0`, `pair_k2`, `pair_king`, `pair_ibd1`, `pair_ibd2` and
    `pair_relationship`; `sample_unrelated`, `sample_family`, `sample_inbreeding`, `sample_heterozygosity`,
    `sample_check` and `sample_n_relatives`, which is −1 for a sample that was not compared.
    """
    (filters, relatedness), unrelated = study_options(options, relatives), UnrelatedSet(unrelated_kinship, priority)
    if grm is not None:
        check_choice("grm", grm, GRM_FORMATS)
        if out is None:
            raise BigfamError("grm is written to files. Give out, their prefix, as well.")
    if prefix := os.fspath(out or ""):
        check_target(prefix + SAMPLES)
    with session_for(options, CohortOptions) as session, outputs() as staged:
        source = open_source(session, genotypes, filters)
        if grm:
            check_grm_ids(source.everyone, grm, source.origin)
        supplied = (_by_sample(values, source.everyone) for values in (scores, training))
        found, result = relate_source(source, relatedness, unrelated, *supplied)
        if prefix:
            write_relatives_files(prefix, lambda suffix: staged.add(prefix + suffix), found, result, grm)
    arrays = spread_arrays(result.arrays, source.everyone, found.selection.kept)
    return with_own_labels(xr.Dataset(arrays, attrs=result.summary), genotypes)
