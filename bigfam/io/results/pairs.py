"""Tables of related pairs."""

from pathlib import Path

import numpy as np

from bigfam.cohort import Samples
from bigfam.io.results.columns import write_table
from bigfam.pairs import Pairs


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
