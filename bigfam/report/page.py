"""The report of a fit."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.arrays import samples_from
from bigfam.assignment import Assignment
from bigfam.model import Model
from bigfam.pairs import NOT_COMPARED
from bigfam.qc.spread import LEAST_SHARED
from bigfam.relationships import DUPLICATE
from bigfam.relatives.suspects import FINE, INBRED
from bigfam.report import verdict, wording
from bigfam.report.figures import Figure, figures_of
from bigfam.report.html import write_html
from bigfam.report.manuscript import methods_paragraph
from bigfam.report.similarity import group_table

_MOST_ROWS = 100
CAUSES = {
    "family": "One family",
    "relatives": "Being a relative",
    "region": "One region",
    "local": "Local ancestry",
    "strand": "A/T and C/G",
    "call_rate": "Call rate",
    "outliers": "Five samples",
}


def _components(model: Model) -> list[dict[str, Any]]:
    findings = {(finding["component"], finding["cause"]): finding for finding in model.summary["findings"]}
    standings = verdict.standings(model)
    _, shared = model.arrays.get("component_genome_wide", ((), None))
    return [
        {
            "number": number,
            "eigenvalue": value,
            "p": "< 1e-12" if p_value < 1e-12 else f"{p_value:.2g}",
            "above": number <= model.summary["n_above_noise"],
            "standing": standings[number - 1],
            "shared": "–" if shared is None or number > model.summary["n_above_noise"] else f"{shared[number - 1]:.0%}",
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
            "NA" if model["sample_n_relatives"][at] == NOT_COMPARED else model["sample_n_relatives"][at],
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


def write_page(
    path: Path, prefix: str, model: Model, labels: np.ndarray | None, groups: Assignment | None, warnings: Sequence[str]
) -> dict[str, Figure]:
    """Write the page, and return its figures. `prefix` is the fit's, and `warnings` add to the model's."""
    figures, summary = figures_of(model, labels), model.summary
    flags, twins = verdict.warnings_of(model), model.relationships == DUPLICATE
    conflicts = [model[f"conflict_{name}"] for name in ("sample", "expected", "observed") if "conflict_sample" in model]
    paragraph, references = methods_paragraph(model)
    write_html(
        path,
        "page.html",
        figures,
        origin=summary["input"],
        summary=summary,
        k=len(model["component_eigenvalue"]),
        covariates=verdict.component_names(model.recommended),
        may_go_on=verdict.may_go_on(model),
        ruled_out=verdict.ruled_out(model),
        doubt=verdict.doubt(model),
        refitted=verdict.refitted(model),
        tools=verdict.covariate_flags(model, prefix),
        least_shared=f"{LEAST_SHARED:.0%}",
        flags=flags,
        warnings=list(dict.fromkeys([*summary["warnings"], *warnings])),
        groups=groups and group_table(groups),
        causes=CAUSES.values(),
        components=_components(model),
        changed=_changed(model),
        duplicates=_pair_table(model, model["pair_sample"][twins], model["pair_kinship"][twins]),
        conflicts=_pair_table(model, *conflicts) if conflicts else None,
        checked=_checked(model),
        lines=wording.fit_lines(model),
        paragraph=paragraph,
        references=references,
    )
    return figures
