"""Build the sections that --multiqc writes for MultiQC, as its *custom content*: one JSON file for each section.

The format is described at https://docs.seqera.io/multiqc/custom_content. Three of MultiQC's habits matter here:

- It puts names and cells into its page as HTML, so the user's text is escaped first.
- It joins files whose sections have the same ID, and keeps only the last one's columns and description. So the ID of a
  table is derived from those. Scores are comparable only on one model, so the ID of their section is derived from that.
- It draws every row and point as an element of its own, which is slow for a large cohort.
"""

import html
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.data.model import Model
from bigfam.report.clouds import ASSIGNED_GROUP, MARKERS, Colouring, Fact, Points

# What each section's file adds to the prefix of --out. MultiQC finds them by their ending.
SAMPLES, SCORES, PAIRS = SUFFIXES = (".samples_mqc.json", ".scores_mqc.json", ".pairs_mqc.json")
# The most rows or points in one section. From 2,000 on, MultiQC replaces an interactive plot by a picture.
_MAX_ROWS = 1999
# The columns whose titles start so are hidden until the reader asks for them, so that the others fit on a screen.
_HIDDEN_COLUMNS = ("Most similar", "Probability", "Group of", "Family", "In the unrelated", "Mendel", "Source")
# Plotly's name for each of the markers of clouds.py.
_SYMBOLS = dict(
    zip(MARKERS, ("circle", "square", "triangle-up", "diamond", "triangle-down", "cross", "x", "star"), strict=True)
)

Section = dict[str, Any]


def _section(section_id: str, name: str, description: str, plot_type: str, plot_settings: dict[str, Any]) -> Section:
    """Return a section under the heading "bigfam", without its data."""
    return {
        "id": section_id,
        "parent_id": "bigfam",
        "parent_name": "bigfam",
        "parent_description": "Genetic ancestry, relatives and checks of the samples' identity.",
        "section_name": name,
        "description": description,
        "plot_type": plot_type,
        "pconfig": {"id": f"{section_id}_{plot_type}", "title": f"bigfam: {name}", **plot_settings},
    }


def _table(section_id: str, name: str, description: str, key_title: str, keys: list[str], facts: list[Fact]) -> Section:
    """Return a table with a row for each key, and a column for each fact. A missing value gives an empty cell."""
    headers = {
        fact.title: {"title": fact.title, "hidden": fact.title.startswith(_HIDDEN_COLUMNS)}
        | ({"scale": False} if fact.decimals is None else {"format": f"{{:,.{fact.decimals}f}}", "scale": "Blues"})
        for fact in facts
    }
    data: dict[str, dict[str, Any]] = {html.escape(key): {} for key in keys}
    for fact in facts:
        for cells, value in zip(data.values(), fact.values.tolist(), strict=True):
            if fact.decimals is None and value:
                cells[fact.title] = html.escape(value)
            elif fact.decimals is not None and np.isfinite(value):
                cells[fact.title] = round(value, fact.decimals)
    # `parse_numeric` would turn an ID such as 007 into a number.
    settings = {"col1_header": key_title, "no_violin": True, "sort_rows": False, "parse_numeric": False}
    section_id += f"_{zlib.crc32(ascii([description, *headers]).encode()):08x}"
    return _section(section_id, name, description, "table", settings) | {"headers": headers, "data": data}


def _shown_samples(points: Points, samples: np.ndarray) -> tuple[np.ndarray, str]:
    """Return those of `samples` to show, the flagged ones first, and a sentence on any that are left out."""
    is_flagged = np.zeros(len(samples), dtype=bool) if points.is_flagged is None else points.is_flagged[samples]
    flagged, others = samples[is_flagged][:_MAX_ROWS], samples[~is_flagged]
    n_others = min(len(others), _MAX_ROWS - len(flagged))
    shown = np.concatenate([flagged, others[np.arange(n_others) * len(others) // max(n_others, 1)]])
    note = f" Of {len(samples):,} samples, {len(shown):,} are shown: flagged ones, then an evenly spaced subset."
    return shown, note if len(shown) < len(samples) else ""


def _names(points: Points, samples: np.ndarray) -> list[str]:
    return [points.names[sample] for sample in samples.tolist()]


def _samples_section(section_id: str, name: str, description: str, points: Points, samples: np.ndarray) -> Section:
    """Return the table of the facts about these `samples`, which are indexes of `points`."""
    shown, note = _shown_samples(points, samples)
    facts = [Fact(fact.title, fact.values[shown], fact.decimals) for fact in points.facts]
    return _table(section_id, name, description + note, "Sample", _names(points, shown), facts)


def _point_style(colouring: Colouring, sample: int) -> dict[str, str]:
    """Return the colour and the shape of a sample, and the name of its category."""
    code = int(colouring.codes[sample])
    colour, marker = colouring.style(code)
    return {"color": colour, "marker_symbol": _SYMBOLS[marker], "group": html.escape(dict(colouring.legend)[code])}


def _scores_section(model: Model, points: Points, samples: np.ndarray, scores: np.ndarray) -> Section | None:
    """Return the scatter plot of the first two components, or None if there is only one.

    `scores` has a row for each of `samples`. They are scores on `model`, whose own samples they need not be.
    """
    if scores.shape[1] < 2:
        return None
    shown, note = _shown_samples(points, samples[~np.isnan(scores[:, 0])])
    by_group = (each for each in points.colourings if ASSIGNED_GROUP in (each.title, each.tooltip_title))
    colouring = next(by_group, points.colourings[0])
    coordinates = scores[np.searchsorted(samples, shown), :2].tolist()
    data = {
        html.escape(name): {"x": x, "y": y, **_point_style(colouring, sample)}
        for name, sample, (x, y) in zip(_names(points, shown), shown.tolist(), coordinates, strict=True)
    }
    section_id = f"bigfam_scores_{zlib.crc32(model['component_eigenvalue'].tobytes()):08x}"
    description = f"The first two principal components of {html.escape(model.summary.input)}.{note}"
    return _section(
        section_id, "Ancestry", description, "scatter", {"xlab": "PC1", "ylab": "PC2", "showlegend": True}
    ) | {"data": data}


def _pairs_section(model: Model, prefix: str) -> Section | None:
    """Return the table of related pairs, the closest first, or None if there is none."""
    n_pairs = len(model["pair_sample"])
    if not n_pairs:
        return None
    shown = np.argsort(-model["pair_kinship"], kind="stable")[:_MAX_ROWS]
    first, second = model.sample_names[model["pair_sample"][shown].T]
    facts = [
        Fact("Sample 1", first),
        Fact("Sample 2", second),
        Fact("Relationship", model.relationships[shown]),
        Fact("Kinship", model["pair_kinship"][shown], 3),
        Fact("IBD1", model["pair_ibd1"][shown], 2),
        Fact("IBD2", model["pair_ibd2"][shown], 2),
    ]
    # MultiQC cuts a row's name at such endings as .vcf, and joins rows of one name. So the rows are numbered by run.
    run_name = re.sub(r"[^A-Za-z0-9]+", "-", Path(prefix).name)
    keys = [f"{run_name} pair {number}" for number in range(1, len(shown) + 1)]
    description = "Kinship is 0.5 for duplicates, 0.25 in the first degree, and half as much for each further degree."
    if len(shown) < n_pairs:
        description += f" Of {n_pairs:,} pairs, the closest {len(shown):,} are shown."
    return _table("bigfam_pairs", "Related pairs", description, "Pair", keys, facts)


def cohort_sections(model: Model, points: Points, prefix: str) -> dict[str, Section | None]:
    """Return the sections for the result of `pca` or `relate`, by the suffix of their files."""
    samples, description = np.flatnonzero(model.is_new), "Heterozygosity is 1 where it is as the ancestry predicts."
    return {
        SAMPLES: _samples_section("bigfam_samples", "Samples", description, points, samples),
        SCORES: _scores_section(model, points, samples, model["sample_score"]) if model.summary.fit else None,
        PAIRS: _pairs_section(model, prefix),
    }


def projection_sections(model: Model, points: Points, scores: np.ndarray) -> dict[str, Section | None]:
    """Return the sections for the result of `project`. The new samples, with these `scores`, are the last `points`."""
    samples = np.arange(len(points.names) - len(scores), len(points.names))
    description = f"Samples that were scored on the model of {html.escape(model.summary.input)}."
    return {
        SAMPLES: _samples_section("bigfam_projected", "Projected samples", description, points, samples),
        SCORES: _scores_section(model, points, samples, scores),
    }
