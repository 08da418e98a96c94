"""Write `.inferred.fam`: a plink .fam with the parents that the genotypes establish (docs/study.md).

A `Model` is the result of `pca` or `relate`. FID and IID are plink's family ID and individual (sample) ID.
"""

from pathlib import Path

import numpy as np

from bigfam.data.arrays import samples_from
from bigfam.data.cohort import FEMALE, MALE, Samples
from bigfam.data.model import Model
from bigfam.io.results.columns import write_lines


def _family_ids(samples: Samples, parent_ids: np.ndarray) -> np.ndarray:
    """Return FIDs under which plink finds the (samples, 2) parents: that of the first of all who are linked."""
    fids = samples.fid_or_iid
    if samples.names is not samples.iid:  # IIDs repeat, so every parent is in the child's family already
        return fids
    row_by_iid, first_linked = {iid: row for row, iid in enumerate(samples.iid.tolist())}, np.arange(len(samples))
    children, side = np.nonzero(parent_ids != "0")
    links = np.column_stack([children, [row_by_iid[iid] for iid in parent_ids[children, side]]])
    while np.ptp(first_linked[links], axis=1).any():
        np.minimum.at(first_linked, links, first_linked[links].min(axis=1, keepdims=True))
    return fids[first_linked]


def write_inferred_fam(path: Path, model: Model) -> None:
    """Write a row for each sample, with its inferred sex, or else its stated one, and no phenotype."""
    samples = samples_from(model.arrays)
    parent_ids = np.column_stack([model["sample_inferred_paternal_id"], model["sample_inferred_maternal_id"]])
    sex = np.zeros(len(samples), dtype=int) if samples.sex is None else samples.sex.clip(0)
    if "sample_inferred_sex" in model:
        inferred = model["sample_inferred_sex"]
        sex = np.select([inferred == "male", inferred == "female"], [MALE, FEMALE], sex)
    columns = (_family_ids(samples, parent_ids), samples.iid, *parent_ids.T, sex)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    write_lines(path, (f"{fid}\t{iid}\t{father}\t{mother}\t{code}\t-9" for fid, iid, father, mother, code in rows))
