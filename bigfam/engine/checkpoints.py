"""Results of passes and tiles, stored under a hash of everything that went into them.

A run that starts again asks for the same things in the same order, and gets them from here
until it reaches new work. Other input or options give another hash, so nothing stale is used.
"""

import hashlib
import pickle
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from bigfam.io.atomic import outputs
from bigfam.version import __version__

Result = tuple[np.ndarray, ...]


def fingerprint(*inputs: object) -> str:
    """Hash objects by value. The pickle only feeds the hash; it is never stored."""
    digest = hashlib.sha256()
    pickler = pickle.Pickler(SimpleNamespace(write=digest.update), protocol=5)
    pickler.fast = True  # otherwise equal objects hash differently when they are shared
    pickler.dump((__version__, inputs))
    return digest.hexdigest()[:40]


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.reused = 0
        self.touched: set[Path] = set()

    def load(self, key: str) -> Result | None:
        path = self.folder / f"{key}.npz"
        earlier = path not in self.touched  # or else this run has asked for the same twice
        self.touched.add(path)
        try:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
                result = tuple(stored[name] for name in stored.files)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # absent, or it fails its checksum
            return None
        self.reused += earlier
        return result

    def save(self, key: str, result: Result) -> None:
        # Not np.savez: in older NumPy it leaves the archive open when the disk is full.
        with outputs() as staged, zipfile.ZipFile(staged.add(self.folder / f"{key}.npz"), "w") as archive:
            for number, values in enumerate(result):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, values, allow_pickle=False)

    def clear(self) -> None:
        """Remove this run's checkpoints, and leave those of others that share the folder."""
        for path in self.touched:
            path.unlink(missing_ok=True)
