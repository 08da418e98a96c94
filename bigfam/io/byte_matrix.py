"""Read rows out of a file that is a plain matrix of bytes."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.errors import BigfamError
from bigfam.io.places import Place
from bigfam.io.remote import RemotePath
from bigfam.kernels.gather import NEAR, gather_rows

_PIECE = 2**20
# The rows that begin within this many bytes come with one request.
_REQUEST = 2**23


Stamp = tuple[str, int, int, int]


@contextmanager
def opened(path: str | Path, buffering: int = 0) -> Iterator[Any]:
    """Open a file that tasks read."""
    try:
        with open(path, "rb", buffering=buffering) as file:
            yield file
    except OSError as error:
        raise BigfamError(
            f"Cannot read {path}: {error.strerror}. It must stay in place, and every worker of a cluster "
            "must see it under this path (see --work-dir)."
        ) from None


def _read_in_pieces(file: io.FileIO, places: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Read neighbouring rows together, with what lies between them."""
    width = out.shape[1]
    gaps, pieces = places[1:] - places[:-1] - width, places // _PIECE
    breaks = np.flatnonzero((gaps < 0) | (gaps > NEAR) | (pieces[1:] != pieces[:-1])) + 1
    for first, last in pairwise([0, *breaks.tolist(), len(places)] if len(places) else []):
        rows = (places[first:last] - places[first]) // stride
        size, into = int(rows[-1]) * stride + width, np.empty((rows[-1] + 1, stride), dtype=np.uint8)
        file.seek(places[first])
        if file.readinto(into.data.cast("B")[:size]) != size:
            raise BigfamError(f"{file.name} is cut short, or changed while it was read. Copy it again.")
        out[first:last] = into[slice(None) if len(into) == len(rows) else rows, :width]


def _fetch_rows(path: RemotePath, places: np.ndarray, out: np.ndarray) -> None:
    width, stretches = out.shape[1], places // _REQUEST
    for stretch in np.unique(stretches):
        chosen = np.flatnonzero(stretches == stretch)
        start, stop = int(places[chosen].min()), int(places[chosen].max()) + width
        try:
            data = np.frombuffer(path.read_range(start, stop), dtype=np.uint8)
        except FileNotFoundError:
            raise BigfamError(f"{path} is missing. It must stay in place; make it again.") from None
        if len(data) != stop - start:
            raise BigfamError(f"{path} is cut short, or changed while it was read. Copy it again.")
        out[chosen] = np.lib.stride_tricks.sliding_window_view(data, width)[places[chosen] - start]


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
    """Put bytes `start` to `stop` of `rows` into `out`, from `column` on. Row r begins at `offset + r·stride`."""
    places, width = rows.astype(np.int64) * stride + (offset + start), stop - start
    if isinstance(path, RemotePath):
        return _fetch_rows(path, places, out[: len(rows), column : column + width])
    with opened(path) as file:
        # If the direct way fails, the other finds out why.
        if not gather_rows(file.fileno(), places, width, out, column):
            _read_in_pieces(file, places, stride, out[: len(rows), column : column + width])


def stamp(path: str | Path) -> Stamp:
    """Return what changes when a file does."""
    status = Path(path).stat()
    return str(Path(path).resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def check_unchanged(earlier: Stamp) -> None:
    if Path(earlier[0]).exists() and stamp(earlier[0])[1:3] != earlier[1:3]:
        raise BigfamError(f"{earlier[0]} has changed since it was opened. Open it again.")


def stamps_under(folder: str | Path) -> list[Stamp]:
    return [stamp(path) for path in sorted(Path(folder).rglob("*")) if path.is_file()]
