"""`Listed`: samples or variants that a Python caller gives as IDs or as a mask, where the command line takes a file."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from bigfam.errors import BigfamError

if TYPE_CHECKING:  # the command line must start without NumPy
    import numpy as np


def _is_id(item: Any) -> bool:
    """Return whether an item is an ID, or a pair of a family ID and a sample ID."""
    return isinstance(item, str) or (isinstance(item, tuple) and [isinstance(each, str) for each in item] == [True] * 2)


@dataclass(frozen=True, eq=False)
class Listed:
    """The value of the argument `name`: either `ids`, each an ID or a pair (FID, IID), or a Boolean `mask`."""

    name: str
    ids: tuple[str | tuple[str, str], ...] = ()
    mask: "np.ndarray | None" = None

    @classmethod
    def of(cls, name: str, value: Any) -> "Self | str | os.PathLike[str] | None":
        """Convert a collection of IDs or of Booleans. A path, None or a `Listed` is returned as it is.

        A Boolean pandas Series that is indexed by IDs gives those for which it is true. Integers are refused, as they
        could be IDs, positions or a mask.
        """
        if value is None or isinstance(value, str | os.PathLike | cls):
            return value
        import numpy as np

        advice = f"Give {name} as a path, a list of IDs as text, or a Boolean mask."
        if not isinstance(value, Iterable) or isinstance(value, bytes | dict) or getattr(value, "ndim", 1) != 1:
            raise BigfamError(f"{name} has the type {type(value).__name__}. {advice}")
        items = np.asarray(value).tolist() if hasattr(value, "__array__") else list(value)
        if items and all(isinstance(item, bool | np.bool_) for item in items):
            labels = list(getattr(value, "index", ())) if hasattr(value, "iloc") else [0]
            if not all(map(_is_id, labels)):
                return cls(name, mask=np.array(items))
            items = [label for label, is_listed in zip(labels, items, strict=True) if is_listed]
        for item in items:
            if not _is_id(item):
                raise BigfamError(f"{name} holds {item!r}, which is not text. {advice}")
        return cls(name, tuple(items))

    def __str__(self) -> str:
        """Describe it for a run's summary. The digest tells two lists of the same length apart."""
        content = repr(sorted(map(repr, self.ids))).encode() if self.mask is None else self.mask.tobytes()
        kind = f"a list of {len(self.ids):,}" if self.mask is None else f"a mask of {self.mask.sum():,}"
        return f"{kind} ({hashlib.sha256(content).hexdigest()[:8]})"
