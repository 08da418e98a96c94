"""Lay out drawings of the families whose pedigree the genotypes contradict. assets/family.html draws them as SVG.

Each family is drawn twice with its samples in the same places: once with the links that the pedigree states, and once
with those that the genotypes show. A *link* is a pair that the pedigree check compared ("pedigree_sample" in the
`Model`, the arrays and the summary of a run). Parents stand above their stated children. All lengths are in pixels, and
like the limits below they affect only appearance.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bigfam.data.model import Model
from bigfam.data.pairs import Pairs
from bigfam.data.relationships import DUPLICATE, FIRST, PARENT, SIBLINGS
from bigfam.identity.pedigree_check import CONFIRMED, CONTRADICTED, UNRECORDED
from bigfam.relatives.families.graph import connected_groups
from bigfam.report.sample_facts import relationship_label, stated_sexes, swapped_pairs

_MAX_FAMILIES = 8
_MAX_SAMPLES = 12
_RELATIVES_OF_EACH_KIND = 3
# A longer ID is shown by its end, where the IDs of a cohort usually differ.
_MAX_NAME_LENGTH = 12
_COLUMN_WIDTH = 84
_ROW_HEIGHT = 96
# The room above the first row, for the arcs between its samples, and below the last, for their names.
_TOP_MARGIN = 44
_BOTTOM_MARGIN = 34
# An arc between neighbours in a row rises by the first of these, and one across half a full row by the second.
_MIN_ARC_RISE = 16
_MAX_ARC_RISE = 40

_CLOSE_RELATIONSHIPS = (DUPLICATE, PARENT, SIBLINGS, FIRST)
_DRAWN_RELATIONSHIPS = (*_CLOSE_RELATIONSHIPS, "second")


@dataclass(frozen=True)
class Symbol:
    """One sample in a drawing. It `is_suspect` if it is the one, or among those, most likely to be wrong."""

    name: str
    short_name: str
    x: float
    y: float
    sex: str
    is_suspect: bool


@dataclass(frozen=True)
class Link:
    """One line of a drawing. `path` is SVG's description of it, and `differs` says that the other drawing lacks it."""

    path: str
    relationship: str
    differs: bool
    description: str


@dataclass(frozen=True)
class FamilyDrawing:
    """The two drawings of one family, as (title, symbols, links), and how many samples in conflict they leave out."""

    width: float
    height: float
    panels: list[tuple[str, list[Symbol], list[Link]]]
    suspect_names: list[str]
    n_not_drawn: int


def _stated_parents(model: Model, links: np.ndarray) -> dict[int, list[int]]:
    """Return the stated parents of each sample, as far as these rows of the compared pairs include them."""
    parents = defaultdict(list)
    for pair in model["pedigree_sample"][links[model["pedigree_stated"][links] == PARENT]].tolist():
        stated_ids = [model[name][pair[0]] for name in ("sample_paternal_id", "sample_maternal_id") if name in model]
        child, parent = pair if model["sample_id"][pair[1]] in stated_ids else pair[::-1]
        parents[child].append(parent)
    return parents


def _positions(model: Model, samples: list[int], links: np.ndarray) -> dict[int, tuple[float, int]]:
    """Return each sample's column and row. A row is a generation, in which stated relatives stand together."""
    parents, row = _stated_parents(model, links), dict.fromkeys(samples, 0)
    siblings = model["pedigree_sample"][links[model["pedigree_stated"][links] == SIBLINGS]].tolist()
    for _ in samples:  # no chain of parents is longer than this
        for child, its_parents in parents.items():
            row[child] = max(row[child], *(row[parent] + 1 for parent in its_parents))
        for first, second in siblings:
            row[first] = row[second] = max(row[first], row[second])
    for parent in {parent for each in parents.values() for parent in each} - set(parents):  # a founder joins its spouse
        row[parent] = min(row[child] for child, each in parents.items() if parent in each) - 1
    is_stated = np.isin(model["pedigree_stated"][links], _DRAWN_RELATIONSHIPS)
    stated_pairs = Pairs.of(np.searchsorted(samples, model["pedigree_sample"][links[is_stated]]))
    families = connected_groups(stated_pairs, len(samples))

    column: dict[int, float] = {}
    first_column = 0
    for family in range(families.max() + 1):
        members = [sample for sample, each in zip(samples, families, strict=True) if each == family]
        rows = [[each for each in members if row[each] == number] for number in sorted({row[each] for each in members})]
        width = max(map(len, rows))
        for in_row in rows:  # below the middle of their parents, where those are drawn
            in_row.sort(
                key=lambda each: np.mean([column.get(parent, 0) for parent in parents.get(each, [])] or [width])
            )
            column |= {each: first_column + (width - len(in_row)) / 2 + place for place, each in enumerate(in_row)}
        first_column += width
    return {sample: (column[sample], row[sample] - min(row.values())) for sample in samples}


def _path(first: Symbol, second: Symbol) -> str:
    """Return a straight line between two generations, or an arc within one."""
    if first.y != second.y:
        return f"M{first.x:g},{first.y:g} L{second.x:g},{second.y:g}"
    rise = np.interp(abs(first.x - second.x) / _COLUMN_WIDTH, [1, _MAX_SAMPLES / 2], [_MIN_ARC_RISE, _MAX_ARC_RISE])
    return f"M{first.x:g},{first.y:g} Q{(first.x + second.x) / 2:g},{first.y - 2 * rise:g} {second.x:g},{second.y:g}"


def _links(model: Model, rows: np.ndarray, symbols: dict[int, Symbol], side: str) -> list[Link]:
    """Return the lines of the "stated" or the "observed" drawing, with those that differ last, and so in front."""
    links = []
    for row in rows.tolist():
        first, second = (symbols[sample] for sample in model["pedigree_sample"][row].tolist())
        stated, observed = (relationship_label(model[f"pedigree_{name}"][row]) for name in ("stated", "observed"))
        description = f"{first.name} and {second.name}: stated {stated}, observed {observed}"
        if np.isfinite(kinship := model["pedigree_kinship"][row]):
            description += f", kinship {kinship:.3f}"
        if (relationship := model[f"pedigree_{side}"][row]) in _DRAWN_RELATIONSHIPS:
            differs = model["pedigree_verdict"][row] in (CONTRADICTED, UNRECORDED)
            links.append(Link(_path(first, second), relationship, differs, description))
    return sorted(links, key=lambda link: link.differs)


def _choose_samples(model: Model, conflicts: np.ndarray, suspects: np.ndarray, is_close: np.ndarray) -> list[int]:
    """Return the samples that help to judge the `suspects`, the most helpful first.

    Those are a few of each kind of relative: the ones whom the genotypes contradict, the ones whom the pedigree lacks,
    which show where a sample really belongs, and the ones who are confirmed. The other parents and children of all
    these follow, and then the rest of the samples in conflict.
    """
    index, verdict, chosen = model["pedigree_sample"], model["pedigree_verdict"], suspects.tolist()
    for outcome in (CONTRADICTED, UNRECORDED, CONFIRMED):
        rows = conflicts if outcome == CONTRADICTED else np.flatnonzero(is_close & (verdict == outcome))
        pairs = index[rows[np.argsort(model["pedigree_observed"][rows] != PARENT, kind="stable")]]
        for suspect in suspects[:_MAX_SAMPLES].tolist():
            chosen += pairs[:, ::-1][pairs == suspect][:_RELATIVES_OF_EACH_KIND].tolist()
    is_stated_parent = model["pedigree_stated"] == PARENT
    parents_and_children = index[is_stated_parent & np.isin(index, chosen).any(axis=1)]
    return list(dict.fromkeys([*chosen, *parents_and_children.ravel().tolist(), *index[conflicts].ravel().tolist()]))


def _drawing(model: Model, conflicts: np.ndarray, is_close: np.ndarray, swapped: np.ndarray) -> FamilyDrawing:
    """Lay out the family that has these rows of contradicted pairs, and these possibly `swapped` samples.

    `is_close` masks the pairs of the first degree. In a large sibship, lines between all of them would hide the
    conflict. So only the suspects' lines are drawn, and those between stated parents and children.
    """
    index, names = model["pedigree_sample"], model.sample_names
    members, n_conflicts = np.unique(index[conflicts], return_counts=True)
    suspects = swapped if len(swapped) else members[n_conflicts == n_conflicts.max()]
    samples = sorted(_choose_samples(model, conflicts, suspects, is_close)[:_MAX_SAMPLES])
    is_drawn = (is_close & np.isin(index, suspects).any(axis=1)) | (model["pedigree_stated"] == PARENT)
    is_drawn[conflicts] = True
    links = np.flatnonzero(is_drawn & np.isin(index, samples).all(axis=1))

    positions, stated_sex = _positions(model, samples, links), stated_sexes(model)
    inferred_sex = model["sample_inferred_sex"] if model.summary.sex else stated_sex
    panels = []
    for title, side, sex in (("As stated", "stated", stated_sex), ("By the genotypes", "observed", inferred_sex)):
        symbols = {
            sample: Symbol(
                name=names[sample],
                short_name=names[sample]
                if len(names[sample]) <= _MAX_NAME_LENGTH
                else f"…{names[sample][1 - _MAX_NAME_LENGTH :]}",
                x=(column + 0.5) * _COLUMN_WIDTH,
                y=_TOP_MARGIN + row * _ROW_HEIGHT,
                sex=sex[sample],
                is_suspect=sample in suspects,
            )
            for sample, (column, row) in positions.items()
        }
        panels.append((title, list(symbols.values()), _links(model, links, symbols, side)))
    last_column, last_row = np.max(list(positions.values()), axis=0).tolist()
    return FamilyDrawing(
        width=(last_column + 1) * _COLUMN_WIDTH,
        height=_TOP_MARGIN + last_row * _ROW_HEIGHT + _BOTTOM_MARGIN,
        panels=panels,
        suspect_names=names[suspects[:_MAX_SAMPLES]].tolist(),
        n_not_drawn=len(np.setdiff1d(members, samples)),
    )


def family_drawings(model: Model) -> tuple[list[FamilyDrawing], int]:
    """Return the drawings of the families with the most conflicts, and the number of all contradicted families.

    A family here is a group of samples that are connected by contradicted pairs or by a possible swap. Pairs of the
    second degree usually just repeat what those of the first show, so they count only if neither sample has a closer
    contradiction.
    """
    if "pedigree_sample" not in model or not (is_contradicted := model["pedigree_verdict"] == CONTRADICTED).any():
        return [], 0
    index, swaps = model["pedigree_sample"], swapped_pairs(model)
    is_close = np.zeros(len(index), dtype=bool)
    for name in _CLOSE_RELATIONSHIPS:
        is_close |= (model["pedigree_stated"] == name) | (model["pedigree_observed"] == name)
    has_closer_contradiction = np.isin(index, index[is_contradicted & is_close]).any(axis=1)
    conflicts = np.flatnonzero(is_contradicted & (is_close | ~has_closer_contradiction))
    family = connected_groups(Pairs.of(np.concatenate([index[conflicts], swaps])), len(model.sample_names))
    conflict_family, swapped = family[index[conflicts, 0]], np.unique(swaps)
    families, sizes = np.unique(conflict_family, return_counts=True)
    drawings = [
        _drawing(model, conflicts[conflict_family == each], is_close, swapped[family[swapped] == each])
        for each in families[np.argsort(-sizes, kind="stable")[:_MAX_FAMILIES]]
    ]
    return drawings, len(families)
