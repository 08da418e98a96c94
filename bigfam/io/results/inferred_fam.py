"""Write `.inferred.fam`: a plink .fam with the parents that the genotypes establish (docs/study.md).

A `Model` is the result of `pca` or `relate`. FID and IID are plink's family ID and individual (sample) ID.
"""

from pathlib import Path

import numpy as np

from bigfam.data.arrays import samples_from
from bigfam.data.cohort import FEMALE, MALE
from bigfam.data.model import Model
from bigfam.io.results.columns import write_lines


def write_inferred_fam(path: Path, model: Model, family_ids: np.ndarray) -> None:
    """Write a row for each sample under `family_ids`, with its inferred or else stated sex, and no phenotype."""
    samples = samples_from(model.arrays)
    sex = np.zeros(len(samples), dtype=int) if samples.sex is None else samples.sex.clip(0)
    if "sample_inferred_sex" in model:
        inferred = model["sample_inferred_sex"]
        sex = np.select([inferred == "male", inferred == "female"], [MALE, FEMALE], sex)
    columns = (family_ids, samples.iid, model["sample_inferred_paternal_id"], model["sample_inferred_maternal_id"], sex)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    write_lines(path, (f"{fid}\t{iid}\t{father}\t{mother}\t{code}\t-9" for fid, iid, father, mother, code in rows))
