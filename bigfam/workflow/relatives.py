"""The stage that finds the relatives: the union of every source that was named."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigfam.options import Relatedness
from bigfam.pairs import Pairs, positions_of
from bigfam.relatives.correlation import correlated_pairs
from bigfam.relatives.families import Families, form_families, unrelated_set
from bigfam.relatives.king import Kinship
from bigfam.relatives.stated import Stated, read_stated
from bigfam.workflow.selection import Budget, Selection, Source


@dataclass(frozen=True)
class Relatives:
    """Pairs of a selection's fitted samples, from the sources in `names`. `king` is KING's share, if it ran."""

    selection: Selection
    options: Relatedness
    names: tuple[str, ...]
    pairs: Pairs
    divergent: np.ndarray | None
    king: Kinship | None

    @cached_property
    def families(self) -> Families:
        return form_families(self.pairs, self.selection.fitted_samples, self.options.max_family_size)

    @cached_property
    def pcair_unrelated(self) -> np.ndarray:
        return unrelated_set(self.pairs, self.selection.fitted_samples, self.divergent)

    @property
    def record(self) -> dict[str, Any]:
        record = self.selection.record
        return record | {"relatives": list(self.names), "options": record["options"] | self.options.record()}

    def summary(self, family: np.ndarray | None = None) -> dict[str, Any]:
        """Return the record, with the counts of samples, pairs and families."""
        family = self.families.number if family is None else family
        sizes = np.bincount(family)[1:]
        return self.record | {
            "n_samples": len(self.selection.kept),
            "n_fitted": len(self.selection.fitted),
            "n_singletons": int(np.count_nonzero(family == 0)),
            "n_families": len(sizes),
            "largest_family": int(sizes.max(initial=0)),
            "pairs": self.pairs.by_degree(),
        }


def stated_relatives(source: Source, options: Relatedness) -> Stated:
    with source.session.monitor.stage("reading"):
        return read_stated(source.everyone, source.origin, options, source.session.monitor)


def find_relatives(selection: Selection, stated: Stated, options: Relatedness) -> Relatives:
    """Run the searches that were asked for, and add what was stated."""
    places, keywords = selection.kept[selection.fitted], options.relatives.keywords
    numbers = positions_of(places, len(selection.everyone))
    parts = [pairs.renumbered(numbers) for pairs in stated.parts]
    divergent = None if stated.divergent is None else stated.divergent[places]
    king = selection.kinship(options) if "king" in keywords else None
    if king:
        parts.insert(0, king.pairs)
        divergent = divergent if king.divergent is None else king.divergent
    if "correlation" in keywords:
        parts.append(correlated_pairs(selection.gram()))
    return Relatives(selection, options, stated.names, Pairs.join(parts), divergent, king)


def select_with_relatives(source: Source, options: Relatedness, budget: Budget) -> tuple[Selection, Relatives]:
    """The three stages that most jobs start with."""
    stated = stated_relatives(source, options)
    selection = source.select(budget)
    return selection, find_relatives(selection, stated, options)
