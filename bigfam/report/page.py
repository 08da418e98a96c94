"""The report: one HTML file that needs no network."""

import base64
import hashlib
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from bigfam.arrays import samples_from
from bigfam.model import Model
from bigfam.relationships import DUPLICATE
from bigfam.relatives.suspects import FINE, INBRED
from bigfam.report import verdict, wording
from bigfam.report.figures import MOST_POINTS, Cloud, Figure, figures_of
from bigfam.report.manuscript import methods_paragraph

_ASSETS = Path(__file__).parent / "assets"
_MOST_AXES = 20
_EXTREMES = 25
_MOST_ROWS = 100
CAUSES = {
    "family": "One family",
    "relatives": "Being a relative",
    "region": "One region",
    "strand": "A/T and C/G",
    "call_rate": "Call rate",
    "outliers": "Five samples",
}


def _bytes(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype=dtype).tobytes()).decode()


def _cloud_data(cloud: Cloud) -> dict[str, Any]:
    """Round coordinates to 16 bits, or to 8 for densities; there, only the extremes keep their names."""
    values, dense = cloud.values[:, :_MOST_AXES].T, len(cloud.values) > MOST_POINTS
    low, high = values.min(axis=1), values.max(axis=1)
    steps = 255 if dense else 65535
    rounded = np.rint((values - low[:, None]) * (steps / np.maximum(high - low, 1e-30))[:, None])
    named = np.arange(len(cloud.values))
    if dense:
        ends = (np.argpartition(axis, (_EXTREMES, -_EXTREMES))[np.r_[:_EXTREMES, -_EXTREMES:0]] for axis in values)
        named = np.unique(np.concatenate(list(ends)))
    return {
        "axes": cloud.axes[:_MOST_AXES],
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


def _components(model: Model) -> list[dict[str, Any]]:
    findings = {(finding["component"], finding["cause"]): finding for finding in model.summary["findings"]}
    return [
        {
            "number": number,
            "eigenvalue": value,
            "p": "< 1e-12" if p_value < 1e-12 else f"{p_value:.2g}",
            "above": number <= model.summary["n_above_noise"],
            "causes": [findings.get((number, cause)) for cause in CAUSES],
        }
        for number, (value, p_value) in enumerate(
            zip(model["component_eigenvalue"], model["component_p_value"], strict=True), 1
        )
    ]


def _pair_table(model: Model, index: np.ndarray, *columns: np.ndarray) -> dict[str, Any]:
    samples = samples_from(model.arrays)
    rows = [
        [*map(samples.name, pair), *(f"{column[at]:.3f}" for column in columns)]
        for at, pair in enumerate(index[:_MOST_ROWS])
    ]
    return {"count": len(index), "rows": rows}


def _checked(model: Model) -> dict[str, Any] | None:
    """Return the samples that stand out, suspects first; None if there was no check."""
    if "sample_check" not in model or (model["sample_check"] == "NA").all():
        return None
    samples, verdict = samples_from(model.arrays), model["sample_check"]
    found = np.flatnonzero((verdict != FINE) & (verdict != "NA"))
    rows = [
        [
            samples.name(at),
            verdict[at].replace("_", " "),
            *(f"{model[name][at]:.2f}" for name in ("sample_heterozygosity", "sample_inbreeding")),
            model["sample_n_relatives"][at],
        ]
        for at in found[np.argsort(verdict[found] == INBRED, kind="stable")][:_MOST_ROWS]
    ]
    return {"count": len(found), "rows": rows}


def _changed(model: Model) -> list[float]:
    """Return, for each component of plain PCA, the share of it that the method's components explain."""
    if "sample_plain_score" not in model:
        return []
    own, plain = (model[name][model.in_fit] for name in ("sample_score", "sample_plain_score"))
    basis, plain = np.linalg.qr(own - own.mean(axis=0))[0], plain - plain.mean(axis=0)
    return (((basis.T @ plain) ** 2).sum(axis=0) / (plain**2).sum(axis=0)).tolist()


def write_page(path: Path, model: Model, labels: np.ndarray | None) -> dict[str, Figure]:
    """Write the page, and return its figures."""
    figures, summary = figures_of(model, labels), model.summary
    script = (_ASSETS / "plot.js").read_text(encoding="utf-8")
    twins = model.relationships == DUPLICATE
    conflicts = [model[f"conflict_{name}"] for name in ("sample", "expected", "observed") if "conflict_sample" in model]
    paragraph, references = methods_paragraph(model)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("page.html").render(
        summary=summary,
        k=len(model["component_eigenvalue"]),
        covariates=wording.component_range(summary["n_above_noise"]),
        flags=verdict.warnings_of(model),
        causes=CAUSES.values(),
        components=_components(model),
        changed=_changed(model),
        duplicates=_pair_table(model, model["pair_sample"][twins], model["pair_kinship"][twins]),
        conflicts=_pair_table(model, *conflicts) if conflicts else None,
        checked=_checked(model),
        lines=wording.fit_lines(model),
        paragraph=paragraph,
        references=references,
        figures={name: _figure_data(figure) for name, figure in figures.items()},
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace", newline="\n")
    return figures
