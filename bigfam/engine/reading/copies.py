"""Store the packed copies of inputs, and decide when an existing copy can be reused.

An input such as a VCF is too slow to decode in every pass over the genotypes. So `importing.py` decodes it once into a
*packed copy*: a folder of calls at 2 bits each. A copy in the *work folder*, under --work-dir, is named after hashes of
the input's *identity* and of what was requested from it, and later runs can use it. The identity is a value that
changes whenever the decoded calls would, such as the file's size and modification time with the options for calling.

    part        a range of the input that one task decodes
    piece       the file of packed calls from one part; a `Piece` holds the labels of its variants
    labels      the IDs, positions and alleles of variants
    checkpoint  a file of arrays saved under a key; here, the labels of a piece or of the whole copy
    prefilter   a loose form of --maf and --geno that is applied while decoding, so that less is written
    thinning    keeping evenly spaced variants, for --max-variants
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.engine.execution.checkpoints import Checkpoints, fingerprint
from bigfam.io.atomic import atomic_file
from bigfam.io.genotypes.decoding.inputs import EncodedInput
from bigfam.io.genotypes.decoding.pieces import Piece, PieceSource, Prefilter, is_complete_piece, piece_names
from bigfam.io.genotypes.decoding.variant_request import Thinning, VariantRequest
from bigfam.io.locks import locked
from bigfam.io.places import Place, children, file_sizes, make_folder
from bigfam.io.scratch import TemporaryFolder
from bigfam.utils.progress import Monitor

# The checkpoint that holds the labels of a finished copy.
_FINISHED_KEY = "finished"
# The file that describes what a copy holds. It is written last.
_DESCRIPTION_FILE = "request.json"


@dataclass(frozen=True)
class FileRequest:
    """What to read from one file.

    Attributes
    ----------
    variant_request : the filters that need only labels, such as --chr and --extract.
    samples : the indices of the samples in the file, in the order required; None is all of them.
    prefilter, thinning : as in the module's docstring; None is not to apply it.
    """

    variant_request: VariantRequest
    samples: np.ndarray | None
    prefilter: Prefilter | None = None
    thinning: Thinning | None = None

    @cached_property
    def description(self) -> dict[str, Any]:
        """The request as it is saved with a copy, in JSON. An entry is None if there is no filter of that kind."""
        is_for_all_variants = self.variant_request == VariantRequest() and self.thinning is None
        return {
            "variants": None if is_for_all_variants else fingerprint(self.variant_request, self.thinning),
            "samples": None if self.samples is None else fingerprint(self.samples),
            "prefilter": self.prefilter and list(astuple(self.prefilter)),
        }

    def is_covered_by(self, copy_description: dict[str, Any]) -> bool:
        """Return whether a copy with that description has everything that this request needs."""
        same_variants = copy_description["variants"] == self.description["variants"]
        same_samples = copy_description["samples"] == self.description["samples"]
        if copy_description["prefilter"]:
            # Of the variants that a prefilter dropped, only their number and each sample's count of missing calls
            # remain. These do not hold for any other selection.
            copy_prefilter = Prefilter(*copy_description["prefilter"])
            is_no_stricter = self.prefilter is not None and copy_prefilter.covers(self.prefilter)
            return same_variants and same_samples and is_no_stricter
        # At the positions of a saved PCA's variants (`model_sites`), `bigfam project` decodes each alternate allele as
        # its own variant. A copy of all the variants was not decoded in that way.
        can_select_variants = copy_description["variants"] is None and not self.variant_request.model_sites
        can_select_samples = copy_description["samples"] is None
        return (same_variants or can_select_variants) and (same_samples or can_select_samples)


@dataclass(frozen=True)
class FinishedCopy:
    """A complete packed copy.

    Attributes
    ----------
    labels : the variants of all its pieces, their rows in the input, and the counts of those that were dropped.
    source : reads its calls.
    thinned_counts : for each part, the number of variants that its task dropped by thinning.
    description : the `FileRequest.description` for which an earlier read made the copy; None if it has just been made.
    """

    labels: Piece
    source: PieceSource
    thinned_counts: list[int]
    description: dict[str, Any] | None = None


@dataclass(frozen=True)
class PendingCopy:
    """A packed copy that is to be written to `folder`, for one `request` from one `file`.

    A copy that no later run could reuse has a `temporary_folder`, which deletes `folder` once nothing refers to it.
    """

    file: EncodedInput
    request: FileRequest
    folder: Place
    temporary_folder: TemporaryFolder | None = None

    @property
    def n_samples(self) -> int:
        return len(self.file.samples if self.request.samples is None else self.request.samples)

    @cached_property
    def checkpoints(self) -> Checkpoints | None:
        """Where the labels of each finished piece are saved; None for a temporary copy."""
        return None if self.temporary_folder else Checkpoints(self.folder)

    @contextmanager
    def lock(self, monitor: Monitor) -> Iterator[None]:
        """Hold the copy's lock, after waiting for any other run that has it. On exit, delete half-written files.

        A URL has no locks, and needs none: two runs write the same bytes under the same names, each file atomically.
        """
        if self.temporary_folder or not isinstance(self.folder, Path):
            yield
            return
        with locked(self.folder / ".lock", wait=True, warn=monitor.warn) as has_lock:
            yield
            if has_lock:
                for path in self.folder.glob(".*.partial"):  # left by a run that was killed
                    path.unlink(missing_ok=True)

    @cached_property
    def _existing_file_sizes(self) -> dict[str, int]:
        """The sizes of the files in the folder, listed once before this run writes to it."""
        return file_sizes(self.folder)

    def saved_piece(self, part_number: int) -> Piece | None:
        """Return the piece of a part if an earlier run finished it and its file has the right size, and else None."""
        sizes = self._existing_file_sizes if self.checkpoints else {}
        if not self.checkpoints or piece_names(part_number, self.n_samples)[0] not in sizes:
            return None
        arrays = self.checkpoints.load(str(part_number))
        piece = Piece.from_arrays(arrays) if arrays else None
        return piece if piece and is_complete_piece(sizes, part_number, len(piece.rows), self.n_samples) else None

    def finish(self, labels: Piece, variant_counts: list[int], thinned_counts: list[int]) -> FinishedCopy:
        """Mark the copy as complete, and remove the checkpoints of its pieces.

        The two lists have, for each piece, the numbers of variants that were written and that thinning dropped.
        """
        if self.checkpoints:
            # `extra` is any JSON value to save with the labels. `_open_if_usable` reads it back.
            saved_labels = replace(labels, extra=[self.n_samples, variant_counts, thinned_counts])
            # A separate `Checkpoints` saves this one, so that `clear` leaves it.
            Checkpoints(self.folder).save(_FINISHED_KEY, saved_labels.as_arrays())
            with atomic_file(self.folder / _DESCRIPTION_FILE) as file:
                file.write(json.dumps(self.request.description).encode())
            self.checkpoints.clear()
        source = PieceSource(self.folder, np.cumsum([0, *variant_counts]), self.n_samples, self.temporary_folder)
        return FinishedCopy(labels, source, thinned_counts)


@cache
def _process_folder(work_folder: Place) -> TemporaryFolder:
    """Return a folder that lasts until this process ends, for inputs whose identity holds only that long."""
    return TemporaryFolder(work_folder)


def _copy_prefix(work_folder: Place | None, file: EncodedInput) -> Place | None:
    """Return the path with which the folders of a file's copies start, or None if its copies cannot be reused."""
    if work_folder is None or file.identity is None:
        return None
    parent = work_folder.resolve() if file.identity_is_persistent else _process_folder(work_folder.resolve()).path
    return parent / fingerprint(file.identity)


def new_copy(
    work_folder: Place | None, temporary_parent: Place | None, file: EncodedInput, request: FileRequest
) -> PendingCopy:
    """Create the folder for a copy. It is temporary if there is no work folder, or if the file has no identity.

    A temporary one is made in the work folder, or else in `temporary_parent`, or else in the system's temporary folder.
    """
    if (prefix := _copy_prefix(work_folder, file)) is None:
        temporary_folder = TemporaryFolder(work_folder or temporary_parent)
        return PendingCopy(file, request, temporary_folder.path, temporary_folder)
    folder = prefix.parent / f"{prefix.name}-{fingerprint(request.description)[:16]}"
    make_folder(folder)
    return PendingCopy(file, request, folder)


def _open_if_usable(folder: Place, request: FileRequest) -> FinishedCopy | None:
    """Return the copy in a folder if it covers the request and all its pieces have the right size, and else None."""
    description = json.loads((folder / _DESCRIPTION_FILE).read_bytes())
    if not request.is_covered_by(description) or not (arrays := Checkpoints(folder).load(_FINISHED_KEY)):
        return None
    labels, sizes = Piece.from_arrays(arrays), file_sizes(folder)
    n_samples, variant_counts, thinned_counts = labels.extra
    if not all(
        is_complete_piece(sizes, part_number, count, n_samples) for part_number, count in enumerate(variant_counts)
    ):
        return None
    source = PieceSource(folder, np.cumsum([0, *variant_counts]), n_samples)
    return FinishedCopy(labels, source, thinned_counts, description)


def find_copy(work_folder: Place | None, file: EncodedInput, request: FileRequest) -> FinishedCopy | None:
    """Return an existing, complete copy of the file that has everything that the request needs, or None."""
    if (prefix := _copy_prefix(work_folder, file)) is None:
        return None
    for name in children(prefix.parent):
        with suppress(OSError, UnicodeError, json.JSONDecodeError):  # the copy is unfinished or damaged
            if name.startswith(f"{prefix.name}-") and (copy := _open_if_usable(prefix.parent / name, request)):
                return copy
    return None
