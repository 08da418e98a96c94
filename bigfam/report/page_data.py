"""Encode figures as the JSON that is embedded in an HTML report. assets/page.js decodes it.

A report should be small enough to send by email: under 10 MB, even for 500,000 samples. So coordinates are quantised to
small integers, arrays are compressed with zlib and written in base64, and, if that is not enough, later components,
some facts about the samples, and most of their names are left out.
tests/report/test_report.py checks the size with data that do not compress.

A `Cloud` is the coordinates of one scatter plot. Its `Points` hold the names and colour categories of the samples or
pairs, and can be shared by several clouds (see clouds.py). A cloud's `rows` are the indexes of its points among those.
`is_hollow` marks the members of families, drawn as outlines, and `is_flagged` the samples with a quality-control flag.
A plot with more than `MAX_MARKERS` points shows their density instead of single markers.
"""

import base64
import json
import zlib
from typing import Any

import numpy as np

from bigfam.data.cohort import factorize
from bigfam.report.clouds import COLOURS, LIGHT_GREY, MAX_MARKERS, Cloud, Fact, Points
from bigfam.report.figures import Figure

# Bytes of JSON for all figures. The rest of the 10 MB is left for the page's text, tables and scripts.
_MAX_FIGURE_BYTES = 9_300_000
# Bytes for the names of one set of points. Chosen by judgement: more would leave room for fewer components.
_MAX_NAME_BYTES = 2_800_000
# If the names exceed that, this many points at each end of each axis keep theirs, as outliers are what a reader looks
# up. Chosen by judgement.
_NAMED_EXTREMES = 25
# The most components that a reader can select. Chosen by judgement: each adds to the size of the page.
_MAX_AXES = 20
# The zlib level. For a biobank, a higher level takes about a second more and saves about 5%.
_COMPRESSION_LEVEL = 3
# The decimal places that the coordinates of lines keep.
_LINE_DECIMALS = 5

_MAX_UINT8 = 255
_MAX_UINT16 = 65535
_MAX_UINT32 = 2**32 - 1


def _compress(data: bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> str:
    """Return the data compressed with zlib, as base64 text."""
    compressor = zlib.compressobj(_COMPRESSION_LEVEL, strategy=strategy)
    return base64.b64encode(compressor.compress(data) + compressor.flush()).decode()


def _encode_integers(values: np.ndarray, max_value: int | None = None) -> dict[str, Any]:
    """Encode non-negative integers in the smallest little-endian type that holds `max_value`, or else their maximum."""
    if max_value is None:
        max_value = int(values.max(initial=0))
    dtype = np.min_scalar_type(max_value).newbyteorder("<")
    # Single bytes, such as bins and categories, repeat only in runs. Looking for no other repeats is much faster.
    strategy = zlib.Z_RLE if dtype.itemsize == 1 else zlib.Z_DEFAULT_STRATEGY
    return {"item_bytes": dtype.itemsize, "data": _compress(values.astype(dtype).tobytes(), strategy)}


def _quantise(values: np.ndarray) -> tuple[list[float], dict[str, Any]]:
    """Quantise the coordinates on one axis. Return the edges of the bins, and the encoded bin of each value.

    If there are at most MAX_MARKERS values, each takes 16 bits, on an even grid of which only the two ends are
    returned. Otherwise each takes 8 bits, and the 256 bins are ranges of that grid. Half of their edges are evenly
    spaced, which places the outliers. The other half are at quantiles, which keeps the detail of dense clusters when
    the reader zooms in.
    """
    values = np.ascontiguousarray(values)
    low, high = float(values.min()), float(values.max())
    on_grid = (values - low) * (_MAX_UINT16 / max(high - low, 1e-30))
    if len(values) <= MAX_MARKERS:
        return [low, high], _encode_integers(np.rint(on_grid), _MAX_UINT16)
    half_of_bins, grid_cells = (_MAX_UINT8 + 1) // 2, on_grid.astype(np.int32)
    n_up_to_cell = np.cumsum(np.bincount(grid_cells, minlength=_MAX_UINT16 + 1))
    quantile_cells = np.searchsorted(n_up_to_cell, np.linspace(0, len(values), half_of_bins + 2)[1:-1])
    # Every other edge is at the end of its cell, so that a cell with several quantiles is a bin of its own.
    quantile_edges = np.minimum(quantile_cells + np.arange(half_of_bins) % 2, _MAX_UINT16)
    edges = np.sort(np.concatenate([np.linspace(0, _MAX_UINT16, half_of_bins + 1).astype(int), quantile_edges]))
    bin_of_cell = np.append(np.arange(_MAX_UINT8 + 1).repeat(np.diff(edges)), _MAX_UINT8)
    return (low + (high - low) / _MAX_UINT16 * edges).tolist(), _encode_integers(bin_of_cell[grid_cells], _MAX_UINT8)


def _extreme_points(cloud: Cloud) -> np.ndarray:
    """Return the indexes of the points at both ends of each axis."""
    count = min(_NAMED_EXTREMES, len(cloud.rows))
    orders = (np.argpartition(axis, [count - 1, -count]) for axis in cloud.values.T[:_MAX_AXES])
    return cloud.rows[np.unique([[order[:count], order[-count:]] for order in orders])]


def _encode_fact(fact: Fact) -> dict[str, Any]:
    """Encode a fact as a code for each point, of which 0 means unknown.

    For text, the code is an index into `texts`. A number is (`offset` + code) / 10 ** `decimals`. A fact that a
    colouring shows too is only a reference to that.
    """
    if fact.colouring_title:
        return {"title": fact.title, "colouring": fact.colouring_title}
    if fact.decimals is None:
        codes, texts = factorize(["", *fact.values.tolist()])
        return {"title": fact.title, "texts": texts, "codes": _encode_integers(codes[1:])}
    is_known, steps = np.isfinite(fact.values), np.rint(fact.values * 10**fact.decimals)
    offset = steps.min(initial=np.inf, where=is_known) - 1 if is_known.any() else 0
    codes = np.where(is_known, steps - offset, 0).clip(0, _MAX_UINT32)
    return {"title": fact.title, "decimals": fact.decimals, "offset": int(offset), "codes": _encode_integers(codes)}


def _encode_points(points: Points, clouds: list[Cloud]) -> dict[str, Any]:
    """Encode a set of points. If their names are too large, only extreme and `is_flagged` points keep theirs."""
    encoded_names = _compress(json.dumps(points.names, separators=(",", ":")).encode())
    lacks_some_names = len(encoded_names) > _MAX_NAME_BYTES
    if lacks_some_names:
        named_points: set[int] = set()
        if points.is_flagged is not None:
            named_points.update(np.flatnonzero(points.is_flagged)[:MAX_MARKERS].tolist())
        for cloud in clouds:
            if cloud.points is points:
                named_points.update(_extreme_points(cloud).tolist())
        names = [name if index in named_points else "" for index, name in enumerate(points.names)]
        encoded_names = _compress(json.dumps(names).encode())
    colourings = [vars(colouring) | {"codes": _encode_integers(colouring.codes)} for colouring in points.colourings]
    return {"names": encoded_names, "lacks_some_names": lacks_some_names, "colourings": colourings, "facts": []}


def _add_facts_and_links(encoded: dict[str, Any], points: Points, room: int) -> int:
    """Add to the `encoded` points each fact, and the links, that fit in `room` bytes. Return the bytes that they take.

    The links come after the first fact, which has the flags. What does not fit is named in `omitted`.
    """
    parts: list[tuple[str, dict[str, Any]]] = [(fact.title, _encode_fact(fact)) for fact in points.facts]
    if links := points.links:
        members = [_encode_integers(each) for each in links.index.T]
        facts = list(map(_encode_fact, links.facts))
        parts.insert(1, ("IDs of relatives", {"members": members, "facts": facts, "is_thinned": links.is_thinned}))
    n_bytes, encoded["omitted"] = 0, []
    for title, part in parts:
        if n_bytes + (size := len(json.dumps(part))) > room and "colouring" not in part:
            encoded["omitted"].append(title)
            continue
        n_bytes += size
        if "members" in part:
            encoded["links"] = part
        else:
            encoded["facts"].append(part)
    return n_bytes


def _encode_figure_without_axes(figure: Figure, point_sets: list[Points]) -> dict[str, Any]:
    """Encode a figure, leaving its cloud's lists of axes empty. The cloud refers to one of `point_sets` by index."""
    lines = [
        vars(line) | {"x": line.x.round(_LINE_DECIMALS).tolist(), "y": line.y.round(_LINE_DECIMALS).tolist()}
        for line in figure.lines
    ]
    if not (cloud := figure.cloud):
        return vars(figure) | {"lines": lines}
    encoded_fields = {
        "points": point_sets.index(cloud.points),
        # The differences between rows are nearly all 1, so they compress far better than the rows.
        "rows": _encode_integers(np.diff(cloud.rows, prepend=0)),
        "is_hollow": None if cloud.is_hollow is None else _encode_integers(cloud.is_hollow),
        "axis_names": [],
        "bin_edges": [],
        "values": [],
    }
    return vars(figure) | {"lines": lines, "cloud": vars(cloud) | encoded_fields}


def encode_figures(figures: dict[str, Figure], samples: Points) -> dict[str, Any]:
    """Return the figures as JSON values. `samples` are the first set of points, even if no figure shows them.

    Every cloud gets its first two axes. The samples' facts and then further axes are added while there is room.
    """
    clouds = {name: figure.cloud for name, figure in figures.items() if figure.cloud}
    point_sets = list(dict.fromkeys([samples, *(cloud.points for cloud in clouds.values())]))
    data: dict[str, Any] = {
        "colours": COLOURS,
        "background_colour": LIGHT_GREY,
        "max_markers": MAX_MARKERS,
        "point_sets": [_encode_points(points, list(clouds.values())) for points in point_sets],
        "figures": {name: _encode_figure_without_axes(figure, point_sets) for name, figure in figures.items()},
    }
    n_bytes = len(json.dumps(data))
    for axis in range(_MAX_AXES):
        quantised_axes = {
            name: _quantise(cloud.values[:, axis]) for name, cloud in clouds.items() if axis < len(cloud.axis_names)
        }
        n_bytes += sum(len(json.dumps(edges)) + len(bins["data"]) for edges, bins in quantised_axes.values())
        if n_bytes > _MAX_FIGURE_BYTES and axis >= 2:
            break
        for name, (bin_edges, bins) in quantised_axes.items():
            encoded_cloud = data["figures"][name]["cloud"]
            encoded_cloud["axis_names"].append(clouds[name].axis_names[axis])
            encoded_cloud["bin_edges"].append(bin_edges)
            encoded_cloud["values"].append(bins)
        if axis == 1:
            n_bytes += _add_facts_and_links(data["point_sets"][0], samples, _MAX_FIGURE_BYTES - n_bytes)
    return data
