"""Write the tables with one row for each sample: the scores (.eigenvec and .covar), and .samples.tsv."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bigfam.data.arrays import samples_from
from bigfam.data.cohort import Samples
from bigfam.data.model import Model
from bigfam.io.results.columns import matrix_lines, row_ranges, write_columns, write_table
from bigfam.kernels.formatting import paste, text_lines

EIGENVEC = ".eigenvec"
COVAR = ".covar"
RECOMMENDED_COVAR = ".recommended.covar"
SAMPLES = ".samples.tsv"

# The columns of .samples.tsv after the IDs. Each is written if the model has the array "sample_" + its name.
# `family` numbers the groups of relatives that bigfam found, and is not the FID. `role` is the sample's part in the
# PCA, such as singleton or family. `check` flags contamination or inbreeding. `x_calls` counts the calls on X that are
# not missing. docs/relatives.md and docs/study.md describe all the columns.
_SAMPLE_COLUMNS = (
    *("family", "role", "call_rate", "heterozygosity", "inbreeding", "n_relatives", "check"),
    # If some child has a genotyped parent:
    *("mendel_errors", "mendel_rate"),
    # If the input has chromosome X:
    *("stated_sex", "inferred_sex", "x_heterozygosity", "x_calls", "y_call_rate", "sex_aneuploidy"),
    # After a PCA:
    "outlier_score",
)


def component_columns(scores: np.ndarray) -> list[str]:
    """Return the column names PC1, PC2, ... for (samples, components) scores."""
    return [f"PC{number}" for number in range(1, scores.shape[1] + 1)]


def format_scores(samples: Samples, scores: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return some rows of .eigenvec and the same rows of .covar, each as uint8 text."""
    columns = [text_lines(samples.iid[rows].tolist()), matrix_lines(scores[rows], None)]  # None: the format of scores
    if samples.fid is None:
        return paste(columns), paste([columns[0], *columns])
    text = paste([text_lines(samples.fid[rows].tolist()), *columns])
    return text, text


def write_formatted_scores(
    eigenvec_path: Path,
    covar_path: Path,
    samples: Samples,
    scores: np.ndarray,
    parts: Iterable[tuple[np.ndarray, np.ndarray]],
) -> None:
    """Do the work of `write_scores`, given the results of `format_scores` for consecutive ranges of rows."""
    header = "\t".join(["IID", *component_columns(scores)]).encode() + b"\n"
    with open(eigenvec_path, "wb") as eigenvec_file, open(covar_path, "wb") as covar_file:
        eigenvec_file.write((b"#" if samples.fid is None else b"#FID\t") + header)
        covar_file.write(b"FID\t" + header)
        for eigenvec_text, covar_text in parts:
            eigenvec_file.write(eigenvec_text.data)
            covar_file.write(covar_text.data)


def write_scores(eigenvec_path: Path, covar_path: Path, samples: Samples, scores: np.ndarray) -> None:
    """Write the same scores in two formats.

    .covar always has the columns FID and IID, as regenie requires. .eigenvec is plink2's format: its header starts with
    "#", and it has FID only if the input had family IDs.
    """
    parts = (format_scores(samples, scores, rows) for rows in row_ranges(len(scores)))
    write_formatted_scores(eigenvec_path, covar_path, samples, scores, parts)


def write_recommended(path: Path, samples: Samples, scores: np.ndarray, recommended: list[int]) -> None:
    """Write .covar with only the components of these numbers, from 1, for a program that reads every column."""
    header, columns = ["FID", "IID", *(f"PC{number}" for number in recommended)], np.array(recommended) - 1
    write_table(path, header, [samples.fid_or_iid, samples.iid], scores[:, columns], None)


def write_checked_samples(path: Path, model: Model, rows: np.ndarray) -> None:
    """Write the .samples.tsv of `pca` or `relate`, with its quality-control columns. `rows` selects the samples."""
    samples = samples_from(model.arrays)
    columns = {"FID": samples.fid_or_iid, "IID": samples.iid}
    columns |= {name: model[f"sample_{name}"] for name in _SAMPLE_COLUMNS if f"sample_{name}" in model}
    write_columns(path, {name: values[rows] for name, values in columns.items()})


def write_call_rates(path: Path, samples: Samples, call_rate: np.ndarray) -> None:
    """Write the .samples.tsv of `project`, which has only each sample's call rate at the model's variants."""
    write_table(path, ["FID", "IID", "call_rate"], [samples.fid_or_iid, samples.iid], call_rate[:, None], "%.6g")
