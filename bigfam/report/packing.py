"""Figures as the page's scripts read them: compressed, and within a size that a mail can carry."""

import base64
import json
import zlib
from typing import Any

import numpy as np

from bigfam.report.clouds import COLOURS, MOST_POINTS, PALE, Cloud, Points
from bigfam.report.figures import Figure

_MOST_AXES = 20
# Bytes of the page: for all its figures, and of those for the names of one kind of point.
_BUDGET, _FOR_NAMES = 9_300_000, 2_800_000
_EXTREMES = 25
# Compressing harder takes a second for a biobank, and saves a twentieth.
_LEVEL = 3


def _deflated(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, _LEVEL)).decode()


def _whole_numbers(values: np.ndarray, most: int | None = None) -> dict[str, Any]:
    dtype = np.min_scalar_type(int(values.max(initial=0)) if most is None else most).newbyteorder("<")
    return {"width": dtype.itemsize, "data": _deflated(values.astype(dtype).tobytes())}


def _column(values: np.ndarray) -> tuple[list[float], dict[str, Any]]:
    """Return the edges of steps, and each value's step.

    Few values get 65,536 even steps. Many get 256, half of them where the values are dense, so that a zoom shows more.
    """
    low, high = float(values.min()), float(values.max())
    if len(values) <= MOST_POINTS:
        return [low, high], _whole_numbers(np.rint((values - low) * (65535 / max(high - low, 1e-30))), most=65535)
    crowded = np.quantile(values[:: len(values) // MOST_POINTS], np.linspace(0, 1, 130)[1:-1])
    edges = np.sort(np.concatenate([np.linspace(low, high, 129), crowded]))
    return edges.tolist(), _whole_numbers(np.searchsorted(edges[1:-1], values, side="right"), most=255)


def _extremes(cloud: Cloud) -> np.ndarray:
    """Return the rows at both ends of each axis."""
    count = min(_EXTREMES, len(cloud.rows))
    orders = (np.argpartition(axis, [count - 1, -count]) for axis in cloud.values.T[:_MOST_AXES])
    return cloud.rows[np.unique([[order[:count], order[-count:]] for order in orders])]


def _points(points: Points, clouds: list[Cloud]) -> dict[str, Any]:
    names = _deflated(json.dumps(points.names, separators=(",", ":")).encode())
    is_named_in_part = len(names) > _FOR_NAMES
    if is_named_in_part:
        notable = [] if points.notable is None else np.flatnonzero(points.notable)[:MOST_POINTS].tolist()
        kept = {*notable, *(row for cloud in clouds if cloud.points is points for row in _extremes(cloud).tolist())}
        names = _deflated(json.dumps([name if row in kept else "" for row, name in enumerate(points.names)]).encode())
    colourings = [vars(own) | {"codes": _whole_numbers(own.codes)} for own in points.colourings]
    return {"names": names, "is_named_in_part": is_named_in_part, "colourings": colourings}


def _without_values(figure: Figure, all_points: list[Points]) -> dict[str, Any]:
    lines = [vars(line) | {"x": line.x.round(5).tolist(), "y": line.y.round(5).tolist()} for line in figure.lines]
    if not (cloud := figure.cloud):
        return vars(figure) | {"lines": lines}
    packed = {
        "points": all_points.index(cloud.points),
        "rows": _whole_numbers(np.diff(cloud.rows, prepend=0)),
        "hollow": None if cloud.hollow is None else _whole_numbers(cloud.hollow),
        "values": [],
        "edges": [],
        "axes": [],
    }
    return vars(figure) | {"lines": lines, "cloud": vars(cloud) | packed}


def packed_figures(figures: dict[str, Figure]) -> dict[str, Any]:
    """Every cloud gets two axes, and then one more for as long as there is room."""
    clouds = {name: figure.cloud for name, figure in figures.items() if figure.cloud}
    all_points = list(dict.fromkeys(cloud.points for cloud in clouds.values()))
    data: dict[str, Any] = {
        "colours": COLOURS,
        "grey": PALE,
        "most_points": MOST_POINTS,
        "points": [_points(points, list(clouds.values())) for points in all_points],
        "figures": {name: _without_values(figure, all_points) for name, figure in figures.items()},
    }
    size = len(json.dumps(data))
    for axis in range(_MOST_AXES):
        columns = {name: _column(cloud.values[:, axis]) for name, cloud in clouds.items() if axis < len(cloud.axes)}
        size += len(json.dumps(columns))
        if size > _BUDGET and axis >= 2:
            break
        for name, (edges, steps) in columns.items():
            for key, value in (("axes", clouds[name].axes[axis]), ("edges", edges), ("values", steps)):
                data["figures"][name]["cloud"][key].append(value)
    return data
