"""Read rows out of a file that is a plain matrix of bytes."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from bigfam.errors import BigfamError

# One more call to the system costs about as much as copying this many unwanted bytes.
_GAP = 12_000
_PIECE = 2**20


def read_rows(path: str | Path, offset: int, stride: int, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return bytes `start` to `stop` of `rows`, where row r begins at `offset + r·stride`."""
    width = stop - start
    out = np.empty((len(rows), width), dtype=np.uint8)
    places = rows * stride + (offset + start)
    gaps, pieces = places[1:] - places[:-1] - width, places // _PIECE
    breaks = np.flatnonzero((gaps < 0) | (gaps > _GAP) | (pieces[1:] != pieces[:-1])) + 1
    places = places.tolist()
    try:
        with open(path, "rb", buffering=0) as file:
            for first, last in pairwise([0, *breaks.tolist(), len(rows)] if len(rows) else []):
                size = places[last - 1] - places[first] + width
                dense = size == (last - first) * width
                into = out[first:last] if dense else np.empty(((size - width) // stride + 1, stride), dtype=np.uint8)
                file.seek(places[first])
                if file.readinto(into.data.cast("B")[:size]) != size:
                    raise BigfamError(f"{path} is cut short, or changed while it was read. Copy it again.")
                if not dense:
                    wanted = slice(None) if len(into) == last - first else rows[first:last] - rows[first]
                    out[first:last] = into[wanted, :width]
    except OSError as error:
        raise BigfamError(
            f"Cannot read {path}: {error.strerror}. It must stay in place, and every worker of a cluster "
            "must see it under this path (see --work-dir)."
        ) from None
    return out


def stamp(path: str | Path) -> tuple[str, int, int, int]:
    """Return what changes when a file does."""
    status = Path(path).stat()
    return str(Path(path).resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns
