"""A fitted model: named arrays and a summary, the same in memory, on disk and in a Dataset."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigfam.pairs import Pairs

Arrays = dict[str, tuple[tuple[str, ...], np.ndarray]]

# A sample's role in a fit. Under pcair the first two are replaced by GENESIS's two sets.
SINGLETON, FAMILY, UNRELATED, RELATED = "singleton", "family", "unrelated", "related"
LOW_CALL_RATE, EXCLUDED = "low_call_rate", "excluded"
_PAIR_COLUMNS = ("kinship", "ibs0", "hethet", "n_variants")


@dataclass(frozen=True)
class Model:
    """docs/formats.md lists the arrays and the keys of the summary."""

    arrays: Arrays
    summary: dict[str, Any]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name][1]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    @property
    def in_fit(self) -> np.ndarray:
        """A mask of the samples that passed the filters."""
        return self["sample_role"] != LOW_CALL_RATE


def pair_arrays(pairs: Pairs) -> Arrays:
    columns: Arrays = {f"pair_{name}": (("pairs",), getattr(pairs, name)) for name in _PAIR_COLUMNS}
    return {"pair_sample": (("pairs", "pair_members"), pairs.index), **columns}


def pairs_from(arrays: Arrays) -> Pairs:
    return Pairs(arrays["pair_sample"][1], *(arrays[f"pair_{name}"][1] for name in _PAIR_COLUMNS))
