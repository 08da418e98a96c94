"""Draw a report's figures with matplotlib and save them as image files, for `bigfam report --figures`.

A *cloud* is the points of a scatter plot, and a *colouring* divides them into categories, each with an integer code
(see clouds.py). An image has no menus, so a cloud is drawn on its first two axes, in its default colouring. The numbers
in this module affect only appearance, and were chosen by judgement.

The clouds of a report can share one set of points, all of which have a code. `cloud.rows` are the indexes of those that
a cloud has, and `cloud.values` their coordinates. Code 0 is the *background* category, by default light grey.
"""

import math
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.colors import to_rgb

from bigfam.report.clouds import MAX_MARKERS, Cloud
from bigfam.report.figures import Figure

# Matplotlib's rcParams. A dollar sign in a user's label must not start a formula.
SETTINGS: Any = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
_LINE_STYLES: dict[str, dict[str, Any]] = {
    "solid": {"linewidth": 0.9},
    "dashed": {"linewidth": 0.9, "linestyle": "--"},
    "faint": {"linewidth": 0.7, "alpha": 0.4},
}
# The width and height of an image in inches, and its dots per inch.
_SIZE = (6.2, 4.4)
_WIDE_SIZE = (9, 4.4)
_DPI = 200
# The area of a marker in points², in the plot and in the legend.
_MARKER_AREA = 11
_LEGEND_MARKER_AREA = 20
# The most rows in one column of the legend, and the most characters of a label.
_MAX_LEGEND_ROWS = 20
_MAX_LABEL_LENGTH = 40
# A density plot has this many cells along each axis. A cell with any point has at least this opacity.
_DENSITY_CELLS = 256
_MIN_OPACITY = 0.35

# A matplotlib artist and its label.
LegendEntry = tuple[Any, str]


def _draw_density(axes: Any, cloud: Cloud) -> None:
    """Draw a cloud as a grid. A cell has the mean colour of its points, and an opacity that grows with log(count)."""
    x, y = cloud.values[:, cloud.first_axes].T
    counts, x_edges, y_edges = np.histogram2d(x, y, _DENSITY_CELLS)
    colouring = cloud.default_colouring
    rgb_by_code = np.array([to_rgb(colouring.style(code)[0]) for code in range(colouring.codes.max() + 1)])
    point_rgb = rgb_by_code[colouring.codes[cloud.rows]]
    mean_rgb = [
        np.histogram2d(x, y, (x_edges, y_edges), weights=channel)[0] / np.maximum(counts, 1) for channel in point_rgb.T
    ]
    opacity = (counts > 0) * (_MIN_OPACITY + (1 - _MIN_OPACITY) * np.log1p(counts) / np.log1p(counts.max()))
    # A histogram is indexed by (x, y), and an image by (y, x).
    image = np.dstack([*mean_rgb, opacity]).transpose(1, 0, 2).clip(0, 1)
    extent = (x_edges[0], x_edges[-1], y_edges[0], y_edges[-1])
    axes.imshow(image, extent=extent, origin="lower", aspect="auto", interpolation="nearest")


def _draw_cloud(axes: Any, cloud: Cloud) -> list[LegendEntry]:
    """Draw a cloud as markers, or as a density if it has too many points. Return its entries for the legend."""
    colouring, as_density = cloud.default_colouring, len(cloud.values) > MAX_MARKERS
    codes = colouring.codes[cloud.rows]
    is_hollow = np.zeros(len(codes), dtype=bool) if cloud.is_hollow is None else cloud.is_hollow
    if as_density:
        _draw_density(axes, cloud)
    entries = []
    for code, label in colouring.legend:
        if code not in codes:
            continue
        colour, marker = colouring.style(code)
        if not as_density:
            layer = 1 if code == 0 else 2 + (code == colouring.front_code)  # the background lies behind the others
            style = {"marker": marker, "edgecolors": colour, "linewidths": 0.6, "alpha": 0.75, "zorder": layer}
            for mask, fill in ((~is_hollow, colour), (is_hollow, "none")):
                x, y = cloud.values[(codes == code) & mask][:, cloud.first_axes].T
                axes.scatter(x, y, _MARKER_AREA, facecolors=fill, **style)
        entries.append((axes.scatter([], [], _LEGEND_MARKER_AREA, color=colour, marker=marker), label))
    if is_hollow.any():
        outline = axes.scatter([], [], _LEGEND_MARKER_AREA, edgecolors="black", facecolors="none")
        entries.append((outline, "hollow: in a family"))
    return entries


def draw(axes: Any, figure: Figure, legend: bool = True) -> None:
    """Draw a figure on matplotlib axes, with its legend to their right."""
    entries = _draw_cloud(axes, figure.cloud) if figure.cloud else []
    for line in figure.lines:
        if line.style == "bars":
            artist = axes.bar(line.x, line.y, color=line.colour)
        else:
            (artist,) = axes.plot(line.x, line.y, color=line.colour, **_LINE_STYLES[line.style])
        if line.label:
            entries.append((artist, line.label))
    x_label, y_label = figure.x_label, figure.y_label
    if figure.cloud:
        x_label, y_label = (figure.cloud.axis_names[axis] for axis in figure.cloud.first_axes)
    axes.set(title=figure.title, xlabel=x_label, ylabel=y_label)
    for axis, ticks in ((axes.xaxis, figure.x_ticks), (axes.yaxis, figure.y_ticks)):
        if ticks is not None:
            axis.set_ticks([position for position, _ in ticks], [text for _, text in ticks])
    if entries and legend:
        artists = [artist for artist, _ in entries]
        labels = [label[:_MAX_LABEL_LENGTH] for _, label in entries]
        n_columns = math.ceil(len(labels) / _MAX_LEGEND_ROWS)
        axes.legend(artists, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), ncols=n_columns)


def save_figure(figure: Figure, path: Path, file_format: str) -> None:
    """Save a figure as a "png", "svg" or "pdf" file."""
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        # A label may be in a script that matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = matplotlib.figure.Figure(figsize=_WIDE_SIZE if figure.is_wide else _SIZE, layout="constrained")
        draw(canvas.add_subplot(), figure)
        canvas.savefig(path, format=file_format, dpi=_DPI)
