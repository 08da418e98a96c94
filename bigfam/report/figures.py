"""The report's figures as plain data, which the page and matplotlib both draw.

The page draws them itself: importing matplotlib takes longer than a whole fit at the paper's size.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bigfam.arrays import samples_from, variants_from
from bigfam.cohort import encode
from bigfam.model import Model
from bigfam.pairs import DEGREE_BOUNDS
from bigfam.relationships import DEGREES, degrees
from bigfam.relatives.families import family_sizes

# Okabe and Ito's colours, then Paul Tol's; markers change shape as well.
COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#332288",
    "#999933",
    "#882255",
    "#44AA99",
    "#AA4499",
    "#117733",
)
GREY = "#777777"
MOST_POINTS = 20_000
_GENOME_BINS = 500
_MOST_TRACKS = 10
_STEEP = 30


@dataclass(frozen=True)
class Cloud:
    """Points in several dimensions, drawn two at a time; as densities above `MOST_POINTS`.

    `hollow` points are relatives, and `name` gives a point's text.
    """

    values: np.ndarray
    axes: list[str]
    group: np.ndarray
    legend: list[tuple[str, str]]
    hollow: np.ndarray
    name: Callable[[int], str]


@dataclass(frozen=True)
class Line:
    """`style` is solid, dashed, faint or bars."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    style: str = "solid"
    label: str = ""


@dataclass(frozen=True)
class Figure:
    title: str
    x_label: str = ""
    y_label: str = ""
    lines: list[Line] = field(default_factory=list)
    cloud: Cloud | None = None
    x_ticks: list[tuple[float, str]] | None = None
    y_ticks: list[tuple[float, str]] | None = None
    wide: bool = False


def _level(left: float, right: float, height: float, label: str = "") -> Line:
    return Line(np.array([left, right]), np.array([height, height]), GREY, "dashed", label)


def _whole_ticks(low: int, high: int) -> list[tuple[float, str]]:
    return [(at, str(at)) for at in range(low, high + 1, (high - low) // 12 + 1)]


def _scree(model: Model) -> Figure:
    values, edge = model["component_eigenvalue"], model.summary["noise_edge"]
    x, ticks = np.arange(1, len(values) + 1), None
    if values[0] > _STEEP * values[-1]:  # continents would flatten all the rest
        floor = int(np.floor(np.log10(min(values[-1], edge) / 1.5)))
        marks = [step * 10.0**power for power in range(floor, int(np.log10(values[0])) + 1) for step in (1, 3)]
        ticks = [(float(np.log10(mark)) - floor, f"{mark:g}") for mark in marks if mark <= values[0]]
        values, edge = np.log10(values) - floor, float(np.log10(edge)) - floor
    sound, above = np.isin(x, model.recommended), x <= model.summary["n_above_noise"]
    kinds = (
        (sound, COLOURS[0], "recommended"),
        (above & ~sound, COLOURS[1], "no ancestry"),
        (~above, "#BBBBBB", "noise"),
    )
    lines = [Line(x[own], values[own], colour, "bars", label) for own, colour, label in kinds if own.any()]
    lines.append(_level(0.5, len(x) + 0.5, edge, "noise edge"))
    title = "Eigenvalues, on a logarithmic scale" if ticks else "Eigenvalues"
    return Figure(title, "Component", "Eigenvalue", lines, x_ticks=_whole_ticks(1, len(x)), y_ticks=ticks)


def coloured(labels: np.ndarray) -> tuple[np.ndarray, list[tuple[str, str]]]:
    """Give the commonest labels a colour each, and the rest grey."""
    codes, names = encode(labels)
    common = [code for code in np.argsort(-np.bincount(codes), kind="stable") if names[code]][: len(COLOURS)]
    common.sort(key=lambda code: (len(names[code]), names[code]))
    group = np.full(len(names), len(common))
    group[common] = np.arange(len(common))
    legend = [(names[code], colour) for code, colour in zip(common, COLOURS, strict=False)]
    if len(common) < len(names):
        legend.append(("other or none", GREY))
    return group[codes], legend


def with_axes(scores: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Name the columns. A single component is drawn against the samples' `places`."""
    axes = [f"PC{at + 1}" for at in range(scores.shape[1])]
    return (scores, axes) if len(axes) > 1 else (np.column_stack([scores, places + 1]), [*axes, "Place in the input"])


def _scores(model: Model, array: str, title: str, labels: np.ndarray | None) -> Figure:
    samples, related = samples_from(model.arrays), model["sample_family"] > 0
    if labels is None:
        labels = np.array(["singleton", "in a family"], dtype=object)[related.astype(int)]
    group, legend = coloured(labels)
    shown = np.flatnonzero(~np.isnan(model[array][:, 0]))
    shown = shown[np.argsort(labels[shown] != "", kind="stable")]  # the labelled are drawn last
    values, axes = with_axes(model[array][shown], shown)
    return Figure(
        title, cloud=Cloud(values, axes, group[shown], legend, related[shown], lambda at: samples.name(shown[at]))
    )


def _kinship(model: Model) -> Figure | None:
    known = ~np.isnan(model["pair_kinship"] + model["pair_ibs0"])
    if not known.any():
        return None
    samples, index = samples_from(model.arrays), model["pair_sample"][known]
    values = np.column_stack([model["pair_ibs0"][known], model["pair_kinship"][known]])
    degree = degrees(model.relationships[known])

    def name(at: int) -> str:
        return " and ".join(samples.name(sample) for sample in index[at])

    legend = list(zip(DEGREES[: degree.max() + 1], COLOURS, strict=False))
    cloud = Cloud(values, ["IBS0", "Kinship"], degree, legend, np.zeros(len(values), dtype=bool), name)
    return Figure(
        "Kinship against IBS0", lines=[_level(0, values[:, 0].max(), bound) for bound in DEGREE_BOUNDS], cloud=cloud
    )


def _family_sizes(model: Model) -> Figure | None:
    sizes, counts = np.unique(np.bincount(model["sample_family"])[1:], return_counts=True)
    if not len(sizes):
        return None
    bars = [Line(sizes, counts, COLOURS[0], "bars")]
    return Figure("Family sizes", "Members", "Families", bars, x_ticks=_whole_ticks(2, sizes[-1]))


def _loadings(model: Model) -> Figure | None:
    """One track for each component: the share of its squared loadings in each stretch of variants."""
    if "variant_loading" not in model:
        return None
    variants = variants_from(model.arrays)
    order = variants.genome_order()
    squares = model["variant_loading"][order, :_MOST_TRACKS] ** 2
    edges = np.linspace(0, len(order), min(_GENOME_BINS, len(order)) + 1).astype(int)
    excess = np.add.reduceat(squares, edges[:-1]) / np.diff(edges)[:, None] / squares.mean(axis=0)
    top, count = max(excess.max(), 5), squares.shape[1]
    lines = [Line(edges[:-1], 0.9 * track / top - at, COLOURS[at % 2 * 5]) for at, track in enumerate(excess.T)]
    codes, keys = variants.contig_codes
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    widths = np.diff(starts, append=len(order))
    ticks = [
        (s + w / 2, keys[codes[order[s]]][:12]) for s, w in zip(starts, widths, strict=True) if w > len(order) / 80
    ]
    tracks = [(-float(at), f"PC{at + 1}") for at in range(count)]
    title = f"Squared loadings along the genome (a full track is {top:.0f} times the mean)"
    return Figure(title, "Contig", "", lines, x_ticks=ticks, y_ticks=tracks, wide=True)


def scree_curves(title: str, grid: np.ndarray, curves: np.ndarray, sizes: np.ndarray) -> Figure:
    """Draw individual scree curves, coloured by the size of each sample's family."""
    lines = []
    classes = (("singleton", GREY), ("family of 2", COLOURS[1]), ("family of 3", COLOURS[2]), ("4 or more", COLOURS[0]))
    for size, (label, colour) in enumerate(classes, 1):
        lines += [
            Line(grid, curve, colour, "faint", label * (at == 0))
            for at, curve in enumerate(curves[np.minimum(sizes, 4) == size])
        ]
    return Figure(title, "Component", "log₁₀ squared projection", lines)


def _individual(model: Model) -> Figure | None:
    if "scree_curve" not in model:
        return None
    sizes = family_sizes(model["sample_family"])[model["scree_sample"]]
    return scree_curves("Individual scree curves", model["scree_component"], model["scree_curve"], sizes)


FIGURE_NAMES = ("scree", "scores", "plain", "kinship", "families", "loadings", "individual")


def figures_of(model: Model, labels: np.ndarray | None) -> dict[str, Figure]:
    """Return the figures that this model has the data for, by name."""
    plain = "sample_plain_score"
    found = {
        "scree": _scree(model),
        "scores": _scores(model, "sample_score", f"Scores by {model.summary['options']['method']}", labels),
        "plain": _scores(model, plain, "Scores by plain PCA", labels) if plain in model else None,
        "kinship": _kinship(model),
        "families": _family_sizes(model),
        "loadings": _loadings(model),
        "individual": _individual(model),
    }
    return {name: figure for name, figure in found.items() if figure}
