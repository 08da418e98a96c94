"""Read selected rows from a file that is a row-major matrix of bytes, and detect that an input file has changed.

A .bed file is such a matrix after its header, with one row per variant, and so is a chunk of the Zarr store that
`bigfam convert` writes. The stride is the number of bytes from the start of one row to the start of the next.

Tasks read an input long after it was opened, perhaps on another machine. A file's stamp (its path, size and times) is
taken at opening, so that a later change can be detected and saved results for the old content are not reused.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.errors import BigfamError
from bigfam.io.places import Place
from bigfam.io.remote import RemotePath
from bigfam.kernels.gather import MERGE_DISTANCE_BYTES, gather_rows

# Rows share one read of a local file only if they start in the same aligned window of this many bytes.
# Chosen by judgement: larger values mean fewer system calls and a larger buffer.
_LOCAL_WINDOW_BYTES = 2**20
# Rows that start in the same aligned window of this many bytes share one request to a server.
# Chosen by judgement: larger values mean fewer requests and more unwanted bytes between the rows.
_REMOTE_WINDOW_BYTES = 2**23
# Bytes of one row in one file of a matrix that is divided by columns (65,536 samples). Chosen by judgement: wider files
# mean fewer requests to a server, and more unwanted bytes in those for a few samples.
_MAX_FILE_WIDTH = 16384

# Resolved path, size in bytes, and the times of the last modification and the last status change in nanoseconds.
Stamp = tuple[str, int, int, int]


@contextmanager
def open_input(path: str | Path, buffering: int = 0) -> Iterator[Any]:
    """Open an input file for binary reading. The error message also covers a worker that cannot see the file."""
    try:
        with open(path, "rb", buffering=buffering) as file:
            yield file
    except OSError as error:
        raise BigfamError(
            f"Cannot read {path}: {error.strerror}. It must stay in place, and every worker of a cluster "
            "must see it under this path (see --work-dir)."
        ) from None


def _read_local_rows(file: io.FileIO, offsets: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Fill row i of `out` from byte `offsets[i]` on.

    Rows that follow each other within `MERGE_DISTANCE_BYTES`, in one window, are read with the bytes between them.
    """
    width = out.shape[1]
    gaps = offsets[1:] - offsets[:-1] - width
    windows = offsets // _LOCAL_WINDOW_BYTES
    read_starts = np.flatnonzero((gaps < 0) | (gaps > MERGE_DISTANCE_BYTES) | (windows[1:] != windows[:-1])) + 1
    for first, last in pairwise([0, *read_starts.tolist(), len(offsets)] if len(offsets) else []):
        buffer_rows = (offsets[first:last] - offsets[first]) // stride
        n_bytes = int(buffer_rows[-1]) * stride + width
        buffer = np.empty((buffer_rows[-1] + 1, stride), dtype=np.uint8)
        file.seek(offsets[first])
        if file.readinto(buffer.data.cast("B")[:n_bytes]) != n_bytes:
            raise BigfamError(f"{file.name} is cut short, or changed while it was read. Copy it again.")
        is_consecutive = len(buffer) == len(buffer_rows)
        out[first:last] = buffer[slice(None) if is_consecutive else buffer_rows, :width]


def _read_remote_rows(path: RemotePath, offsets: np.ndarray, out: np.ndarray) -> None:
    """Fill row i of `out` from byte `offsets[i]` on, with one range request for each window of the file."""
    width = out.shape[1]
    windows = offsets // _REMOTE_WINDOW_BYTES
    for window in np.unique(windows):
        rows = np.flatnonzero(windows == window)
        start, stop = int(offsets[rows].min()), int(offsets[rows].max()) + width
        try:
            data = np.frombuffer(path.read_range(start, stop), dtype=np.uint8)
        except FileNotFoundError:
            raise BigfamError(f"{path} is missing. It must stay in place; make it again.") from None
        if len(data) != stop - start:
            raise BigfamError(f"{path} is cut short, or changed while it was read. Copy it again.")
        out[rows] = np.lib.stride_tricks.sliding_window_view(data, width)[offsets[rows] - start]


def read_rows(
    path: str | Place,
    offset: int,
    stride: int,
    rows: np.ndarray,
    start: int,
    stop: int,
    out: np.ndarray,
    column: int = 0,
) -> None:
    """Copy bytes `start:stop` of each of `rows` into the first rows of `out`, from its column `column` on.

    Row r of the file begins at byte `offset + r * stride`. `path` is local, or a `RemotePath` for a URL.
    """
    offsets = rows.astype(np.int64) * stride + (offset + start)
    width = stop - start
    if isinstance(path, RemotePath):
        return _read_remote_rows(path, offsets, out[: len(rows), column : column + width])
    with open_input(path) as file:
        # The compiled reader returns False if a read failed or the system lacks `pread`. Then read in Python, which
        # names the cause of a failure.
        if not gather_rows(file.fileno(), offsets, width, out, column):
            _read_local_rows(file, offsets, stride, out[: len(rows), column : column + width])


def file_columns(row_bytes: int) -> range:
    """Divide a row equally among files that lie side by side. Return each file's first byte; the step is their width.

    The last file's rows are padded to that width.
    """
    n_files = -(-row_bytes // _MAX_FILE_WIDTH)  # division rounded up
    return range(0, row_bytes, -(-row_bytes // n_files))


def read_divided_rows(
    path_of: Callable[[int], Place], width: int, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int
) -> None:
    """Do as `read_rows`, for a matrix that is divided by columns: file `path_of(k)` has `width` bytes from k·width."""
    for first in range(start - start % width, stop, width):
        read_start, read_stop = max(start - first, 0), min(stop - first, width)
        read_rows(path_of(first // width), 0, width, rows, read_start, read_stop, out, column + max(first - start, 0))


def stamp(path: str | Path) -> Stamp:
    """Return a file's resolved path, size and times."""
    status = Path(path).stat()
    return str(Path(path).resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def check_unchanged(earlier: Stamp) -> None:
    """Raise if a file's size or modification time differs from an earlier stamp. A missing file is not reported."""
    path = earlier[0]
    if Path(path).exists() and stamp(path)[1:3] != earlier[1:3]:
        raise BigfamError(f"{path} has changed since it was opened. Open it again.")


def stamps_under(folder: str | Path) -> list[Stamp]:
    """Return the stamp of every file under a folder, in order of path."""
    return [stamp(path) for path in sorted(Path(folder).rglob("*")) if path.is_file()]
