"""A template and its figures as one HTML file that needs no network."""

import base64
import hashlib
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from bigfam.report.figures import MOST_POINTS, Cloud, Figure

_ASSETS = Path(__file__).parent / "assets"
MOST_AXES = 20
_EXTREMES = 25


def _bytes(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype=dtype).tobytes()).decode()


def extremes(values: np.ndarray) -> np.ndarray:
    """Return the rows at both ends of each axis that is shown."""
    ends = np.argpartition(values[:, :MOST_AXES], (_EXTREMES, -_EXTREMES), axis=0)
    return np.unique(ends[np.r_[:_EXTREMES, -_EXTREMES:0]])


def _cloud_data(cloud: Cloud) -> dict[str, Any]:
    """Round coordinates to 16 bits, or to 8 for densities; there, only the extremes keep their names."""
    values, dense = cloud.values[:, :MOST_AXES].T, len(cloud.values) > MOST_POINTS
    low, high = values.min(axis=1), values.max(axis=1)
    steps = 255 if dense else 65535
    rounded = np.rint((values - low[:, None]) * (steps / np.maximum(high - low, 1e-30))[:, None])
    named = np.arange(len(cloud.values))
    if dense:
        named = extremes(cloud.values)
    return {
        "axes": cloud.axes[:MOST_AXES],
        "dense": dense,
        "steps": steps,
        "low": low.tolist(),
        "high": high.tolist(),
        "values": _bytes(rounded, "u1" if dense else "<u2"),
        "marks": _bytes(2 * cloud.group + cloud.hollow, "u1"),
        "legend": cloud.legend,
        "named": named.tolist(),
        "names": [cloud.name(at) for at in named.tolist()],
    }


def _figure_data(figure: Figure) -> dict[str, Any]:
    lines = [vars(line) | {"x": line.x.round(5).tolist(), "y": line.y.round(5).tolist()} for line in figure.lines]
    return vars(figure) | {"lines": lines, "cloud": figure.cloud and _cloud_data(figure.cloud)}


def write_html(path: Path, template: str, figures: dict[str, Figure], **values: Any) -> None:
    script = (_ASSETS / "plot.js").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template(template).render(
        figures={name: _figure_data(figure) for name, figure in figures.items()},
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **values,
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace", newline="\n")
