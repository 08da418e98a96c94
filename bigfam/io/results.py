"""The text tables that a run writes."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from bigfam.cohort import Samples
from bigfam.errors import BigfamError
from bigfam.pairs import Pairs

_BATCH = 20_000


def check_ids(samples: Samples, origin: str) -> None:
    """Refuse IDs that would shift the columns of a table."""
    for column in (samples.iid, samples.fid_or_iid):
        joined = "".join(column)
        if "\t" in joined or "\n" in joined or "\r" in joined or "" in column:
            raise BigfamError(
                f"{origin} has a sample ID that is empty or holds a tab or a line break. Rename it."
            )


def write_table(
    path: Path, header: Sequence[str], texts: Sequence[np.ndarray], numbers: np.ndarray, form: str
) -> None:
    """Write columns of text, then of numbers, with tabs. NaN is written NA."""
    pattern = ("\t" + form) * numbers.shape[1] + "\n"
    with open(path, "w", encoding="utf-8", newline="\n") as file:
        file.write("\t".join(header) + "\n")
        for first in range(0, len(numbers), _BATCH):
            part = slice(first, first + _BATCH)
            labels = map("\t".join, zip(*(column[part] for column in texts), strict=True))
            values = ((pattern % tuple(row)).replace("nan", "NA") for row in numbers[part].tolist())
            file.write("".join(map(str.__add__, labels, values)))


def write_scores(eigenvec: Path, covar: Path, samples: Samples, scores: np.ndarray) -> None:
    """Write plink2's table, and the same with the header and two ID columns that regenie wants."""
    names = [f"PC{number}" for number in range(1, scores.shape[1] + 1)]
    write_table(covar, ["FID", "IID", *names], [samples.fid_or_iid, samples.iid], scores, "%.7g")
    with (
        open(covar, encoding="utf-8", newline="\n") as source,
        open(eigenvec, "w", encoding="utf-8", newline="\n") as out,
    ):
        out.write("#")
        out.writelines(source if samples.fid is not None else (line.partition("\t")[2] for line in source))


def write_lines(path: Path, lines: Iterable[str]) -> None:
    path.write_text(
        "".join(f"{line}\n" for line in lines), encoding="utf-8", errors="backslashreplace", newline="\n"
    )


def pair_columns(samples: Samples, pairs: Pairs) -> dict[str, np.ndarray]:
    """Return the columns of plink2's .kin0."""
    ids = {"FID": samples.fid, "IID": samples.iid}
    columns = {
        f"{name}{side + 1}": values[pairs.index[:, side]]
        for side in (0, 1)
        for name, values in ids.items()
        if values is not None
    }
    counted = {"NSNP": pairs.n_variants.astype(np.int64), "HETHET": pairs.hethet, "IBS0": pairs.ibs0}
    return columns | counted | {"KINSHIP": pairs.kinship}


def write_kin0(path: Path, samples: Samples, pairs: Pairs) -> None:
    columns = pair_columns(samples, pairs)
    (first, *rest), values = columns, list(columns.values())
    write_table(
        path,
        [f"#{first}", *rest],
        [*values[:-4], values[-4].astype(str)],
        np.column_stack(values[-3:]),
        "%.6g",
    )
