"""The report of new samples on a model."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bigfam.arrays import samples_from
from bigfam.assignment import UNASSIGNED, Assignment
from bigfam.cohort import Samples
from bigfam.model import Model
from bigfam.report import verdict, wording
from bigfam.report.figures import COLOURS, Cloud, Figure, Line, coloured, with_axes
from bigfam.report.html import extremes, write_html
from bigfam.report.similarity import group_table

# With the extremes, both together stay few enough to be drawn as points.
_MOST_NEW, _MOST_REFERENCE = 12_000, 5000
FIGURE_NAMES = ("scores", "reference", "calls")
_PALE, _DARK = "#CCCCCC", "#222222"


@dataclass(frozen=True)
class Placed:
    """New samples' scores and call rates, and how their variants matched the model's."""

    origin: str
    samples: Samples
    scores: np.ndarray
    call_rate: np.ndarray
    corrected: bool
    matched_by: str
    n_matched: int
    counts: dict[str, int]
    groups: Assignment | None
    warnings: list[str]


def _shown(scores: np.ndarray, most: int) -> np.ndarray:
    scored = np.flatnonzero(~np.isnan(scores[:, 0]))
    if len(scored) <= most:
        return scored
    return np.union1d(scored[:: -(-len(scored) // most)], scored[extremes(scores[scored])])


def _clouds(model: Model, labels: np.ndarray | None, placed: Placed) -> dict[str, Figure]:
    fitted, new = _shown(model["sample_score"], _MOST_REFERENCE), _shown(placed.scores, _MOST_NEW)
    values, axes = with_axes(np.vstack([model["sample_score"][fitted], placed.scores[new]]), np.r_[fitted, new])
    names = [*map(samples_from(model.arrays).name, fitted), *map(placed.samples.name, new)]
    group, legend = np.zeros(len(new), dtype=np.int64), [("new", COLOURS[0])]
    figures, solid = {}, np.zeros(len(values), dtype=bool)
    if labels is not None:
        theirs, legend = coloured(labels)
        cloud = Cloud(values[: len(fitted)], axes, theirs[fitted], legend, solid[: len(fitted)], names.__getitem__)
        figures["reference"] = Figure("The reference, by label", cloud=cloud)
        # Each group keeps its colour and shape.
        given = np.full(len(new), "") if placed.groups is None else placed.groups.group[new]
        numbers, legend = (
            {name: at for at, (name, _) in enumerate(legend)},
            [*legend, (UNASSIGNED if placed.groups else "new", _DARK)],
        )
        numbers |= dict.fromkeys([UNASSIGNED, ""], len(legend) - 1)
        group = np.array([numbers.get(name, len(legend) - 2) for name in given.tolist()], dtype=np.int64)
    group, legend = np.r_[np.full(len(fitted), len(legend)), group], [*legend, ("reference", _PALE)]
    cloud = Cloud(values, axes, group, legend, solid, names.__getitem__)
    return {"scores": Figure("The new samples, over the reference", cloud=cloud)} | figures


def _call_rates(call_rate: np.ndarray) -> Figure:
    counts = np.bincount(np.rint(100 * call_rate).astype(np.int64), minlength=101)
    first = min(int(np.argmax(counts > 0)), 90)
    bars = [Line(np.arange(first, 101), counts[first:], COLOURS[0], "bars")]
    return Figure("Calls at the model's variants", "% called", "Samples", bars)


def write_projection_page(path: Path, model: Model, labels: np.ndarray | None, placed: Placed) -> dict[str, Figure]:
    """Write the page, and return its figures. `labels` are those of the model's samples."""
    figures = _clouds(model, labels, placed) | {"calls": _call_rates(placed.call_rate)}
    write_html(
        path,
        "projection.html",
        figures,
        origin=placed.origin,
        summary=model.summary,
        n_samples=len(placed.scores),
        n_scored=int(np.count_nonzero(~np.isnan(placed.scores[:, 0]))),
        n_matched=placed.n_matched,
        matched_by=placed.matched_by,
        counts=placed.counts,
        covariates=verdict.component_names(model.recommended),
        shrinkage=wording.shrinkage(model) if placed.corrected else "not corrected",
        thinned=len(placed.scores) > _MOST_NEW or len(model["sample_score"]) > _MOST_REFERENCE,
        groups=placed.groups and group_table(placed.groups),
        warnings=placed.warnings,
    )
    return figures
