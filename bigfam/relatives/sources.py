"""The union of every source of relatives that the user names."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.cohort import Samples
from bigfam.errors import BigfamError
from bigfam.io import kinship_tables
from bigfam.options import Relatedness
from bigfam.pairs import Pairs, positions_of
from bigfam.progress import Monitor
from bigfam.relatives import pedigree
from bigfam.relatives.king import Kinship

KEYWORDS = ("king", "correlation", "pedigree", "fid", "none")


@dataclass(frozen=True)
class Relatives:
    """Pairs of fitted samples. `king` holds those that KING found, if it ran."""

    pairs: Pairs
    divergent: np.ndarray | None
    king: Pairs | None

    @classmethod
    def none(cls) -> "Relatives":
        return cls(Pairs.of(), None, None)


@dataclass
class Sources:
    """What was named, and what could be read without the calls, so that a bad file fails at once."""

    names: list[str]
    keywords: set[str]
    n_samples: int
    stated: list[Pairs] = field(default_factory=list)
    divergent: np.ndarray | None = None

    def resolve(self, fitted: np.ndarray, king: Callable[[], Kinship], correlation: Callable[[], Pairs]) -> Relatives:
        """Run the searches that were asked for. `fitted` are the fitted samples' places in the input."""
        numbers = positions_of(fitted, self.n_samples)
        parts = [pairs.renumbered(numbers) for pairs in self.stated]
        divergent = None if self.divergent is None else self.divergent[fitted]
        found = king() if "king" in self.keywords else None
        if found:
            parts.insert(0, found.pairs)
            divergent = divergent if found.divergent is None else found.divergent
        if "correlation" in self.keywords:
            parts.append(correlation())
        return Relatives(Pairs.join(parts), divergent, found.pairs if found else None)


def _frame_rows(frame: Any) -> Any:
    yield 0, [str(name) for name in frame.columns]
    for number, row in enumerate(frame.itertuples(index=False), 1):
        yield number, [str(cell) for cell in row]


def read_sources(given: Any, samples: Samples, origin: str, options: Relatedness, monitor: Monitor) -> Sources:
    """`given` is a keyword, a path, a DataFrame of pairs, None, or a list of those."""
    items: Sequence[Any] = given if isinstance(given, list | tuple) else ["none" if given is None else given]
    keywords = {item for item in items if isinstance(item, str) and item in KEYWORDS}
    frames = [item for item in items if hasattr(item, "itertuples")]
    paths = [
        Path(item)
        for item in items
        if isinstance(item, os.PathLike) or (isinstance(item, str) and item not in keywords)
    ]
    if not items or not all(isinstance(i, str | os.PathLike) or hasattr(i, "itertuples") for i in items):
        raise BigfamError(f"Give relatives as one of {', '.join(KEYWORDS)}, a path, a DataFrame, or a list of those.")
    if "none" in keywords and (len(keywords) > 1 or frames or paths):
        raise BigfamError("--relatives none contradicts the other --relatives. Give one or the other.")
    for path in paths:
        if not path.exists():
            raise BigfamError(f"--relatives {path} is not a file, nor one of {', '.join(KEYWORDS)}. Check the path.")
    paths = kinship_tables.with_companions(paths)
    sources = Sources([*sorted(keywords), *map(str, paths), *["a table"] * len(frames)], keywords, len(samples))
    tables = [(str(path), kinship_tables.read_relatives(path, samples, options.min_kinship, monitor)) for path in paths]
    for frame in frames:
        listed = kinship_tables.from_rows(
            "the table of relatives", _frame_rows(frame), samples, options.min_kinship, monitor
        )
        if listed is None:
            raise BigfamError("The table of relatives needs the columns IID1 and IID2, as bigfam.kinship gives.")
        tables.append(("", listed))
    for name, table in tables:
        if isinstance(table, np.ndarray):
            sources.stated.append(pedigree.label_pairs(table, name, options.max_family_size))
            if not len(sources.stated[-1]):
                monitor.warn(f"{name} was read as a table of families, and no two samples in it share one.")
        else:
            sources.stated.append(table.pairs)
            sources.divergent = table.divergent + (0 if sources.divergent is None else sources.divergent)
    for keyword, column, what in (("pedigree", samples.father, "parents"), ("fid", samples.fid, "family IDs")):
        if keyword in keywords and column is None:
            raise BigfamError(f"{origin} has no {what}, which --relatives {keyword} needs. Use king, or a file.")
    if "pedigree" in keywords:
        sources.stated.append(pedigree.pedigree_pairs(samples, origin, options.min_kinship))
    if "fid" in keywords:
        sources.stated.append(pedigree.label_pairs(samples.fid_or_iid, origin, options.max_family_size))
    return sources
