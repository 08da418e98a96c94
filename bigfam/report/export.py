"""Draw figures with matplotlib, for manuscripts."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.colors import to_rgb

from bigfam.report.clouds import MOST_POINTS, Cloud
from bigfam.report.figures import Figure

_BINS, _LEGEND_ROWS = 256, 20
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
    colouring = cloud.first_colouring
    by_code = [to_rgb(colouring.style(code)[0]) for code in range(colouring.codes.max() + 1)]
    colours = np.array(by_code)[colouring.codes[cloud.rows]]
    mean = [
        np.histogram2d(x, y, (x_edges, y_edges), weights=channel)[0] / np.maximum(counts, 1) for channel in colours.T
    ]
    opacity = (counts > 0) * (0.35 + 0.65 * np.log1p(counts) / np.log1p(counts.max()))
    extent = (x_edges[0], x_edges[-1], y_edges[0], y_edges[-1])
    image = np.dstack([*mean, opacity]).transpose(1, 0, 2).clip(0, 1)
    axes.imshow(image, extent=extent, origin="lower", aspect="auto", interpolation="nearest")


def _cloud(axes: Any, cloud: Cloud) -> list[tuple[Any, str]]:
    colouring, is_dense, entries = cloud.first_colouring, len(cloud.values) > MOST_POINTS, []
    codes = colouring.codes[cloud.rows]
    hollow = np.zeros(len(codes), dtype=bool) if cloud.hollow is None else cloud.hollow
    if is_dense:
        _density(axes, cloud)
    for code, label in (entry for entry in colouring.legend if entry[0] in codes):
        colour, marker = colouring.style(code)
        style = {"marker": marker, "edgecolors": colour, "linewidths": 0.6, "alpha": 0.75, "zorder": 1 + bool(code)}
        for chosen, fill in [] if is_dense else [(~hollow, colour), (hollow, "none")]:
            axes.scatter(*cloud.values[(codes == code) & chosen, :2].T, 11, facecolors=fill, **style)
        entries.append((axes.scatter([], [], 20, color=colour, marker=marker), label))
    if hollow.any():
        entries.append((axes.scatter([], [], 20, edgecolors="black", facecolors="none"), "hollow: in a family"))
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
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": -(-len(labels) // _LEGEND_ROWS)}
        axes.legend(handles, [label[:40] for label in labels], frameon=False, **place)


def save_figure(figure: Figure, path: Path, kind: str) -> None:
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = matplotlib.figure.Figure(figsize=(9 if figure.wide else 6.2, 4.4), layout="constrained")
        draw(canvas.add_subplot(), figure)
        canvas.savefig(path, format=kind, dpi=200)
