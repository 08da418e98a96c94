"""The files of scores, and the table of samples beside them."""

from pathlib import Path

import numpy as np

from bigfam.arrays import samples_from
from bigfam.cohort import Samples
from bigfam.io.results.columns import write_table
from bigfam.model import Model
from bigfam.pairs import NOT_COMPARED

EIGENVEC, COVAR, SAMPLES = ".eigenvec", ".covar", ".samples.tsv"


def write_scores(eigenvec: Path, covar: Path, samples: Samples, scores: np.ndarray) -> None:
    """Write plink2's table, and the same with the header and two ID columns that regenie wants."""
    names = [f"PC{number}" for number in range(1, scores.shape[1] + 1)]
    write_table(covar, ["FID", "IID", *names], [samples.fid_or_iid, samples.iid], scores, None)
    with open(covar, "rb") as source, open(eigenvec, "wb") as out:
        out.write(b"#")
        out.writelines(source if samples.fid is not None else (line.partition(b"\t")[2] for line in source))


def write_checked_samples(path: Path, model: Model) -> None:
    samples = samples_from(model.arrays)
    numbers = ("call_rate", "heterozygosity", "inbreeding")
    relatives = np.where(model["sample_n_relatives"] == NOT_COMPARED, np.nan, model["sample_n_relatives"])
    write_table(
        path,
        ["FID", "IID", "family", "role", *numbers, "n_relatives", "check"],
        [samples.fid_or_iid, samples.iid, model["sample_family"].astype(str), model["sample_role"]],
        np.column_stack([*(model[f"sample_{name}"] for name in numbers), relatives]),
        "%.6g",
        model["sample_check"],
    )


def write_call_rates(path: Path, samples: Samples, call_rate: np.ndarray) -> None:
    write_table(path, ["FID", "IID", "call_rate"], [samples.fid_or_iid, samples.iid], call_rate[:, None], "%.6g")
