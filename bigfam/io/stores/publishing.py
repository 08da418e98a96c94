"""Write a genotype store under a URL so that it never opens incomplete, and a failed run loses nothing.

A genotype store is the Zarr group that `bigfam convert` writes. A local one is written under a temporary name and then
renamed, under a lock. An object store, such as S3, can neither rename nor lock. To write the store NAME (the target), a
run therefore takes these steps, in the staging folder `.NAME.partial` beside it:

1. It writes its random run ID to the file `writer`, which tells any earlier run to stop, and it removes the files of
   earlier runs.
2. It writes the whole store in the subfolder named by its run ID. An existing store NAME is not touched yet.
3. It replaces the attributes of NAME (.zattrs) by an "unfinished" marker with its run ID, so that bigfam refuses NAME.
4. It overwrites the files of NAME that the new store lacks with the same marker, and then deletes them.
5. It copies its files to NAME, the attributes last, and removes its subfolder.

If the run dies after step 3, the next run takes steps 4 and 5 for it, before it removes those files.

A run may stall at any point, and go on after a later run has finished the store. It can then do no harm:

- Everything that a run writes to NAME, the marker included, is copied by the server from the staging folder. Those
  copies fail once the later run has removed the subfolder.
- A run deletes a file of NAME only on the condition that it still holds that run's marker. The server must support
  conditional deletes for this, as Amazon's does.
"""

import json
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import product

from bigfam.data.arrays import SAMPLE_NAMES, VARIANT_NAMES
from bigfam.errors import BigfamError
from bigfam.io.atomic import check_store_name
from bigfam.io.places import Place, make_folder, remove_tree
from bigfam.io.remote import RemotePath
from bigfam.io.stores import genotypes
from bigfam.io.stores.location import FORMAT_KEY, UNFINISHED, read_json

# The attribute `FORMAT_KEY` of a store says what it holds. This is its value for a finished genotype store.
_STORE_KIND = "genotypes"
_ARRAY_NAMES = "|".join(
    (*SAMPLE_NAMES, *VARIANT_NAMES, genotypes.CALLS, *(genotypes.UNGENOTYPED + name for name in SAMPLE_NAMES))
)
# The path within a genotype store of any file that bigfam writes there. No other file of the target is touched.
_STORE_FILE = re.compile(rf"\.zattrs|\.zgroup|({_ARRAY_NAMES})/(\.zarray|\.zattrs|\d+(\.\d+)?)")
_RUN_ID = re.compile(r"[0-9a-f]{16}")
# Files in one call to fsspec's copy. Chosen by judgement: larger values put more concurrent requests on the server.
_FILES_PER_COPY = 64
# The file in a run's subfolder that holds its marker.
_MARKER = "marker"


def _batches(names: list[str]) -> list[list[str]]:
    return [names[first : first + _FILES_PER_COPY] for first in range(0, len(names), _FILES_PER_COPY)]


def _check_replaceable(target: RemotePath) -> None:
    """Refuse a target that holds anything but the files of a genotype store, finished or not."""
    names = target.sizes()
    attributes = (read_json(str(target), ".zattrs") or {}) if ".zattrs" in names else {}
    kind = attributes.get(FORMAT_KEY)
    if kind not in (None, _STORE_KIND, UNFINISHED):
        raise BigfamError(f"{target} is a bigfam {kind} store, and would be lost. Choose another output name.")
    if other_files := [name for name in names if kind is None or not _STORE_FILE.fullmatch(name)]:
        raise BigfamError(
            f"bigfam did not write {target / other_files[0]}, and will not replace or delete it. "
            "Choose another output name."
        )


def _staging_folder(target: RemotePath) -> RemotePath:
    return target.with_name(f".{target.name}.partial")


def check_remote_target(target: RemotePath) -> None:
    """Refuse, before any work is done, a URL that cannot be written or must not be replaced."""
    target.check_output_url()
    if target.is_bucket():  # there would be no room for the staging folder beside it
        raise BigfamError(f"{target} is a whole bucket. Add a name, as in {target / 'cohort.zarr'}.")
    check_store_name(target)  # refuses a name that ends like that of a genotype file
    _check_replaceable(target)
    _staging_folder(target).check_writable(report_as=target)


def _check_complete(store: RemotePath, names: set[str]) -> None:
    """Raise unless `names`, the files of a staged store, include its attributes and every chunk of calls.

    Chunks can be missing although no write failed: a worker may be set up for another server (endpoint), or a later run
    may have removed them.
    """
    # Without metadata, expect one chunk, so that the store is reported as incomplete.
    metadata = read_json(str(store), f"{genotypes.CALLS}/.zarray") or {"shape": [1], "chunks": [1]}
    grid = (range(-(-size // chunk)) for size, chunk in zip(metadata["shape"], metadata["chunks"], strict=True))
    chunk_names = (f"{genotypes.CALLS}/{'.'.join(map(str, coordinates))}" for coordinates in product(*grid))
    if missing_names := {".zattrs", *chunk_names} - names:
        raise BigfamError(f"{store / min(missing_names)} was written and is not there. Check the workers' endpoint.")


@dataclass
class _Attempt:
    """One run's attempt to write the store `target`. The steps are those of the module's docstring.

    Attributes:
        has_begun_copy: Whether this process has reached step 3. It stays False for the attempts of other runs.
    """

    target: RemotePath
    run_id: str
    has_begun_copy: bool = False

    @property
    def staging_folder(self) -> RemotePath:
        """The folder that all runs with this target share."""
        return _staging_folder(self.target)

    @property
    def own_folder(self) -> RemotePath:
        """This run's subfolder, which holds its store and its marker."""
        return self.staging_folder / self.run_id

    @property
    def staged_store(self) -> RemotePath:
        """The folder in which this run writes its store."""
        return self.own_folder / "store"

    def is_latest(self) -> bool:
        """Return whether the file `writer` holds this run's ID."""
        with suppress(FileNotFoundError):
            return (self.staging_folder / "writer").read_bytes() == self.run_id.encode()
        return False

    def check_latest(self) -> None:
        """Raise if a later run has started."""
        if not self.is_latest():
            raise self.superseded_error()

    def is_superseded(self) -> bool:
        """Return whether a later run is known to have started. Return False if the server cannot be reached."""
        with suppress(BigfamError):
            return not self.is_latest()
        return False

    def superseded_error(self) -> BigfamError:
        return BigfamError(f"A later run has taken over writing {self.target}. Wait for it, or choose another name.")

    def has_unfinished_copy(self) -> bool:
        """Return whether the target has this run's marker, that is, whether the run did step 3 but not all of 5."""
        return (read_json(str(self.target), ".zattrs") or {}).get("run") == self.run_id

    def claim_target(self) -> None:
        """Record this run as the latest (step 1)."""
        (self.staging_folder / "writer").write_bytes(self.run_id.encode())

    def clear_earlier_attempts(self) -> None:
        """Complete an earlier run's unfinished copy, if there is one, and remove all earlier runs' files (step 1)."""
        attempts = [_Attempt(self.target, name) for name in self.staging_folder.children() if _RUN_ID.fullmatch(name)]
        self.check_latest()  # checked after the listing, this shows that all the listed runs began earlier
        for attempt in attempts:  # the markers go first, so that none can appear in the target after the checks below
            attempt.own_folder.remove_files([_MARKER])
        for attempt in attempts:
            # List before checking the marker: a run keeps all its files until its copy is done, so none is missed.
            names = attempt.staged_files()
            if ".zattrs" in names and attempt.has_unfinished_copy():
                self.stage_marker()
                self.replace_target(attempt.staged_store, names)
            remove_tree(attempt.own_folder)

    def staged_files(self) -> set[str]:
        """Return the paths of the files in the staged store, relative to it."""
        return set(filter(_STORE_FILE.fullmatch, self.staged_store.sizes()))

    def stage_marker(self) -> None:
        """Write this run's marker in its subfolder, from which `mark` copies it."""
        (self.own_folder / _MARKER).write_bytes(json.dumps({FORMAT_KEY: UNFINISHED, "run": self.run_id}).encode())
        self.check_latest()  # after staging it: a run that starts later will remove it

    def mark(self, names: list[str]) -> None:
        """Overwrite these files of the target with this run's marker."""
        for batch in _batches(names):
            self.own_folder.copy_files([_MARKER] * len(batch), self.target, batch)

    def publish(self) -> None:
        """Check the staged store, mark the target as unfinished, and copy the store there (steps 3 to 5)."""
        names = self.staged_files()
        _check_complete(self.staged_store, names)
        _check_replaceable(self.target)
        self.stage_marker()
        self.has_begun_copy = True
        self.mark([".zattrs"])
        try:
            self.replace_target(self.staged_store, names)
        except BigfamError as error:
            raise BigfamError(
                f"{error} The new store is whole in {self.staged_store}, and the next run copies it."
            ) from None

    def replace_target(self, store: RemotePath, names: set[str]) -> None:
        """Replace the target's files by the files `names` of this or an earlier run's staged `store` (steps 4 and 5).

        Other Zarr readers ignore the attributes, and open a store by its .zgroup and .zarray files. So those are marked
        first, and the new ones are copied after the chunks.
        """
        if old_names := set(filter(_STORE_FILE.fullmatch, self.target.sizes())) - {".zattrs"}:
            old_metadata = {name for name in old_names if name.endswith((".zgroup", ".zarray"))}
            self.mark(sorted(old_metadata))
            # A reader relies for this long on its last check that the store is unchanged, and then sees the marker.
            time.sleep(genotypes.TOKEN_VALID_SECONDS)
            if surplus_names := old_names - names:
                self.mark(sorted(surplus_names - old_metadata))
                etags = self.target.etags()
                self.check_latest()  # checked after the listing, this shows that the ETags are those of the marker
                self.target.remove_if_unchanged({name: etags[name] for name in sorted(surplus_names & set(etags))})
        array_metadata = sorted(name for name in names if name.endswith(".zarray"))
        other_names = sorted(names - {*array_metadata, ".zgroup", ".zattrs"})
        for batch in (*_batches(other_names), array_metadata, [".zgroup"], [".zattrs"]):
            store.copy_files(batch, self.target)

    def clean_up(self) -> None:
        """Remove this run's staged files, unless a later run needs them to complete the copy, or may be using them."""
        with suppress(BigfamError):
            if self.has_begun_copy and (self.has_unfinished_copy() or not self.is_latest()):
                return
            remove_tree(self.own_folder)
            if self.is_latest():
                self.staging_folder.remove_files(["writer"])
            self.staging_folder.remove_if_empty()


@contextmanager
def staged_remote_store(target: RemotePath) -> Iterator[Place]:
    """Yield an empty folder to write a store in, and copy it to `target` if the `with` block succeeds.

    The target must have passed `check_remote_target`.
    """
    attempt = _Attempt(target, secrets.token_hex(8))
    attempt.claim_target()
    try:
        attempt.clear_earlier_attempts()
        make_folder(attempt.staged_store)
        yield attempt.staged_store
        attempt.publish()
    except (BigfamError, FileNotFoundError):
        if attempt.is_superseded():  # the later run removed this run's files, which is the real cause of the error
            raise attempt.superseded_error() from None
        raise
    finally:
        attempt.clean_up()
