"""The sparse relationship matrix, as GCTA's fastGWA and SAIGE read it."""

from collections.abc import Callable
from pathlib import Path

from scipy import sparse

from bigfam.cohort import Samples
from bigfam.errors import BigfamError
from bigfam.io.results.columns import write_lines

_BATCH = 100_000


def check_grm_ids(samples: Samples, kind: str, origin: str) -> None:
    """Both tools split their lists of samples at blanks, and SAIGE knows no family IDs."""
    if spaced := [name for name in (*samples.iid, *samples.fid_or_iid * (kind == "gcta")) if " " in name]:
        raise BigfamError(f"{origin}: the ID {spaced[0]!r} holds a blank, which --grm {kind} cannot write. Rename it.")
    if kind == "saige" and len(set(samples.iid)) < len(samples):
        raise BigfamError(f"{origin}: SAIGE knows samples by IID alone, and some share one. Give each its own.")


def _write_entries(path: Path, head: str, matrix: sparse.coo_array, base: int, line: str) -> None:
    with open(path, "w", encoding="ascii", newline="\n") as file:
        file.write(head)
        for first in range(0, matrix.nnz, _BATCH):
            part = slice(first, first + _BATCH)
            columns = (
                (matrix.row[part] + base).tolist(),
                (matrix.col[part] + base).tolist(),
                matrix.data[part].tolist(),
            )
            file.writelines(map(line.__mod__, zip(*columns, strict=True)))


def write_grm(path_of: Callable[[str], Path], kind: str, samples: Samples, matrix: sparse.coo_array) -> None:
    """Write a lower triangle. `path_of` gives the file for a suffix."""
    if kind == "gcta":
        _write_entries(path_of(".grm.sp"), "", matrix, 0, "%d\t%d\t%.7g\n")
        write_lines(path_of(".grm.id"), map("\t".join, zip(samples.fid_or_iid, samples.iid, strict=True)))
    else:
        head = f"%%MatrixMarket matrix coordinate real symmetric\n{len(samples)} {len(samples)} {matrix.nnz}\n"
        _write_entries(path_of(".mtx"), head, matrix, 1, "%d %d %.7g\n")
        write_lines(path_of(".mtx.sampleIDs.txt"), samples.iid)
