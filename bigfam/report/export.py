"""Draw figures with matplotlib, for manuscripts."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.colors import to_rgb

from bigfam.report.figures import MOST_POINTS, Cloud, Figure

_MARKERS = "os^"
_BINS = 256
_STYLES: dict[str, dict[str, Any]] = {
    "solid": {"linewidth": 0.9},
    "dashed": {"linewidth": 0.9, "linestyle": "--"},
    "faint": {"linewidth": 0.7, "alpha": 0.4},
}
# A dollar sign in a user's label must not start a formula.
SETTINGS: Any = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


def _density(axes: Any, cloud: Cloud) -> None:
    x, y = cloud.values[:, :2].T
    counts, x_edges, y_edges = np.histogram2d(x, y, _BINS)
    colours = np.array([to_rgb(colour) for _, colour in cloud.legend])[cloud.group]
    mean = [
        np.histogram2d(x, y, (x_edges, y_edges), weights=channel)[0] / np.maximum(counts, 1) for channel in colours.T
    ]
    opacity = (counts > 0) * (0.35 + 0.65 * np.log1p(counts) / np.log1p(counts.max()))
    extent = (x_edges[0], x_edges[-1], y_edges[0], y_edges[-1])
    image = np.dstack([*mean, opacity]).transpose(1, 0, 2).clip(0, 1)
    axes.imshow(image, extent=extent, origin="lower", aspect="auto", interpolation="nearest")


def _cloud(axes: Any, cloud: Cloud) -> list[tuple[Any, str]]:
    many, entries = len(cloud.values) > MOST_POINTS, []
    if many:
        _density(axes, cloud)
    for group, (label, colour) in enumerate(cloud.legend):
        marker = _MARKERS[group % len(_MARKERS)]
        for hollow in (False, True):
            x, y = cloud.values[(cloud.group == group) & (cloud.hollow == hollow) & (not many), :2].T
            axes.scatter(
                x,
                y,
                11,
                marker=marker,
                edgecolors=colour,
                facecolors="none" if hollow else colour,
                linewidths=0.6,
                alpha=0.75,
            )
        entries.append((axes.scatter([], [], 20, color=colour, marker=marker), label))
    if cloud.hollow.any() and not many:
        entries.append((axes.scatter([], [], 20, edgecolors="black", facecolors="none"), "hollow: relative"))
    return entries


def draw(axes: Any, figure: Figure, legend: bool = True) -> None:
    """Draw on matplotlib axes."""
    entries = _cloud(axes, figure.cloud) if figure.cloud else []
    for line in figure.lines:
        if line.style == "bars":
            drawn = axes.bar(line.x, line.y, color=line.colour)
        else:
            (drawn,) = axes.plot(line.x, line.y, color=line.colour, **_STYLES[line.style])
        if line.label:
            entries.append((drawn, line.label))
    x_label, y_label = figure.cloud.axes[:2] if figure.cloud else (figure.x_label, figure.y_label)
    axes.set(title=figure.title, xlabel=x_label, ylabel=y_label)
    for axis, ticks in ((axes.xaxis, figure.x_ticks), (axes.yaxis, figure.y_ticks)):
        if ticks is not None:
            axis.set_ticks([at for at, _ in ticks], [text for _, text in ticks])
    if entries and legend:
        handles, labels = zip(*entries, strict=True)
        axes.legend(handles, [label[:40] for label in labels], frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def save_figure(figure: Figure, path: Path, kind: str) -> None:
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = matplotlib.figure.Figure(figsize=(9 if figure.wide else 6.2, 4.4), layout="constrained")
        draw(canvas.add_subplot(), figure)
        canvas.savefig(path, format=kind, dpi=200)
