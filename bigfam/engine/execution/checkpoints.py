"""Save the result of each pass over the genotypes, and of each separate task, so that an interrupted run can resume.

A pass is one read of all the genotypes, and a checkpoint is one saved result. Its key is a hash of the function's name,
its arguments and bigfam's code. A repeated run requests the same keys, and loads their results until it reaches work
that was not finished. Other input or options give other keys, so their results are not confused. `runner.py` does the
saving and loading, so the stages of a run need no code for it.
"""

import hashlib
import pickle
import zipfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from bigfam.errors import BigfamError
from bigfam.io.atomic import atomic_file
from bigfam.io.places import Place, remove_files
from bigfam.version import __version__

# What a task returns and a checkpoint stores.
Result = tuple[np.ndarray, ...]


def fingerprint(*inputs: object) -> str:
    """Return a 160-bit hash of the objects' values and of bigfam's version. Their pickle is hashed, never stored."""
    digest = hashlib.sha256()
    pickler = pickle.Pickler(SimpleNamespace(write=digest.update), protocol=5)
    pickler.fast = True  # turns off pickle's memo, so that one object used twice hashes like two equal objects
    pickler.dump((__version__, inputs))
    return digest.hexdigest()[:40]


@cache
def _source_digest() -> str:
    """Return a hash of bigfam's source files, as a function can change without a new version number."""
    return fingerprint([path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))])


def _file_name(key: str) -> str:
    """Return the name of the file with the result that this installation of bigfam saves under a key."""
    return f"{fingerprint(_source_digest(), key)}.npz"


class Checkpoints:
    """The checkpoints in one folder, which is a local path or a URL. Each is an .npz file named after its key.

    Attributes
    ----------
    reused : the number of results that came from an earlier run, for the summary that the command prints.
    used_names : the files that this run has tried to load or has saved.
    """

    def __init__(self, folder: Place) -> None:
        self.folder = folder
        self.reused = 0
        self.used_names: set[str] = set()

    def load(self, key: str) -> Result | None:
        """Return the saved result, or None if there is none or its file is damaged."""
        name = _file_name(key)
        is_from_earlier_run = name not in self.used_names
        self.used_names.add(name)
        try:
            with (self.folder / name).open("rb") as file, np.load(file, allow_pickle=False) as archive:
                result = tuple(archive[member] for member in archive.files)
        except BigfamError:  # the storage cannot be reached, which must not be taken for a missing checkpoint
            raise
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # the file is absent, or fails its checksum
            return None
        self.reused += is_from_earlier_run
        return result

    def save(self, key: str, result: Result) -> None:
        """Write a result. The file appears under its name only once it is complete."""
        name = _file_name(key)
        self.used_names.add(name)
        # np.savez is avoided because, in older NumPy, it leaves the archive open when the disk is full.
        with atomic_file(self.folder / name) as file, zipfile.ZipFile(file, "w") as archive:
            for number, values in enumerate(result):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, values, allow_pickle=False)

    def clear(self) -> None:
        """Remove this run's checkpoints, and leave those of other runs that share the folder."""
        remove_files(self.folder, self.used_names)
