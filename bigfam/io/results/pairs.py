"""Tables of related pairs, and lists of samples."""

from pathlib import Path

import numpy as np

from bigfam.arrays import pairs_from, samples_from
from bigfam.cohort import Samples
from bigfam.io.results.columns import write_lines, write_table
from bigfam.model import Model
from bigfam.pairs import Pairs

KIN0 = ".kin0"
_RELATIVES_HEADER = (
    "FID1",
    "IID1",
    "FID2",
    "IID2",
    "kinship",
    "k0",
    "k2",
    "king",
    "relationship",
    "ibd1",
    "ibd2",
    "kinship_se",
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
        path, [f"#{first}", *rest], [*values[:-4], values[-4].astype(str)], np.column_stack(values[-3:]), "%.6g"
    )


def write_relatives(path: Path, model: Model) -> None:
    samples, pairs = samples_from(model.arrays), pairs_from(model.arrays)
    ids = [column[side] for side in pairs.index.T for column in (samples.fid_or_iid, samples.iid)]
    # KING's estimate is −∞ for a sample without heterozygotes.
    numbers = np.nan_to_num(np.column_stack([pairs.kinship, pairs.k0, pairs.k2, pairs.king]), nan=np.nan, neginf=np.nan)
    appended = np.column_stack([pairs.ibd1, pairs.ibd2, pairs.kinship_se])
    write_table(path, _RELATIVES_HEADER, ids, numbers, "%.6g", last=model.relationships, appended=appended)


def write_ids(path: Path, samples: Samples) -> None:
    """Write a list for plink2's --keep."""
    if samples.fid is None:
        write_lines(path, ["#IID", *samples.iid])
    else:
        write_lines(path, ["#FID\tIID", *map("\t".join, zip(samples.fid, samples.iid, strict=True))])
