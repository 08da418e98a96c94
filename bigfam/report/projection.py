"""Write the HTML report of `project`, which shows new samples over the samples of the model (the reference).

assets/projection.html lays it out.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bigfam.data.assignment import UNASSIGNED, Assignment, Labels
from bigfam.data.cohort import Samples, text_array
from bigfam.data.model import Model
from bigfam.report import recommendation, wording
from bigfam.report.clouds import (
    BLACK,
    BLUE,
    LIGHT_GREY,
    PALE_COLOURS,
    Cloud,
    Colouring,
    Points,
    colour_by_call_rate,
    colour_by_label,
    label_order,
    score_axes,
)
from bigfam.report.figures import Figure, Line
from bigfam.report.html import write_html
from bigfam.report.similarity import group_table, sample_texts

# Every figure that this report can have. `--figures` puts these names into its file names.
FIGURE_NAMES = ("scores", "reference", "calls")
# A larger reference is thinned to at most this many samples. Chosen by judgement: the reference is only a background,
# and more points make the page larger and slower.
_MAX_REFERENCE_POINTS = 5000
# The histogram of call rates starts at this percentage or lower, so that a single bar at 100% has a scale beside it.
_HISTOGRAM_START_PERCENT = 90


@dataclass(frozen=True)
class ProjectedSamples:
    """What the report shows of the new samples."""

    # The name of their input.
    origin: str
    samples: Samples
    # (samples, components), NaN for a sample with too few calls.
    scores: np.ndarray
    # (samples,): the fraction of the model's variants that each sample has a call at.
    call_rate: np.ndarray
    # Whether the scores were corrected for shrinkage towards zero.
    corrected: bool
    # What the variants were matched to the model's by, such as position, and how many were matched.
    matched_by: str
    n_matched: int
    # The genome build that was detected, if the model is a built-in panel.
    build: str | None
    # The number of the model's variants with each outcome of the matching, such as "alleles swapped".
    counts: dict[str, int]
    # With --labels, the labelled group of the reference that each new sample resembles.
    groups: Assignment | None
    warnings: list[str]


def _colour_reference_by_broad_group(labels: Labels, reference_rows: np.ndarray, n_new: int) -> Colouring:
    """Colour the reference's points palely by their broad groups, and the `n_new` points that follow them in black."""
    broad_by_group = labels.broad_by_group or {}
    broad_labels = text_array(broad_by_group.get(label, "") for label in labels.by_sample[reference_rows])
    order = label_order(broad_labels)
    colouring = colour_by_label("reference's broad group", np.r_[broad_labels, [""] * n_new], "no label", order)
    new_code = len(order) + 1
    colouring.codes[len(reference_rows) :] = new_code
    pale_colours = (PALE_COLOURS[index % len(PALE_COLOURS)] for index in range(len(order)))
    legend = [(new_code, "new samples"), *colouring.legend]
    return replace(colouring, legend=legend, colours=(LIGHT_GREY, *pale_colours, BLACK), front_code=new_code)


def _score_figures(model: Model, labels: Labels | None, projection: ProjectedSamples) -> dict[str, Figure]:
    """Return the scatter plot of the new samples over the reference and, given labels, that of the reference alone."""
    reference_rows = np.flatnonzero(~np.isnan(model["sample_score"][:, 0]))
    reference_rows = reference_rows[:: math.ceil(len(reference_rows) / _MAX_REFERENCE_POINTS)]
    new_rows = np.flatnonzero(~np.isnan(projection.scores[:, 0]))
    n_reference = len(reference_rows)

    # The points are the reference samples, followed by the new samples.
    scores = np.vstack([model["sample_score"][reference_rows], projection.scores[new_rows]])
    values, axis_names = score_axes(scores, np.r_[reference_rows, new_rows])
    names = [*model.sample_names[reference_rows], *projection.samples.names[new_rows]]

    # Both figures list the groups in one order, so that a group has the same colour and shape in each.
    group_order = [] if labels is None else label_order(labels.by_sample)
    if projection.groups is None:
        new_labels, new_order = np.full(len(new_rows), "new", dtype=object), [*group_order, "new"]
    else:
        broad_only_names = [name for name in projection.groups.summary.broad_names if name not in group_order]
        new_labels, new_order = projection.groups.group[new_rows], [*group_order, *broad_only_names, UNASSIGNED]
    colourings = [
        colour_by_label("group", np.r_[np.full(n_reference, ""), new_labels], "reference", new_order),
        colour_by_call_rate(np.r_[np.ones(n_reference), projection.call_rate[new_rows]]),
    ]
    if labels and labels.broad_by_group:
        colourings.insert(0, _colour_reference_by_broad_group(labels, reference_rows, len(new_rows)))
    cloud = Cloud(
        points=Points(names, colourings),
        rows=np.arange(len(names)),
        values=values,
        axis_names=axis_names,
        uses_selected_axes=True,  # it shows the components that the reader selects on the page
    )
    figures = {"scores": Figure("The new samples, over the reference", cloud=cloud)}
    if labels is not None:
        colouring = colour_by_label("group", labels.by_sample[reference_rows], "no label", group_order)
        points = Points(names[:n_reference], [colouring])
        reference_cloud = replace(cloud, points=points, rows=np.arange(n_reference), values=values[:n_reference])
        figures["reference"] = Figure("The reference, by label", cloud=reference_cloud)
    return figures


def _call_rate_figure(call_rate: np.ndarray) -> Figure:
    """Return the histogram of the new samples' call rates, with one bar for each percent."""
    counts = np.bincount(np.rint(100 * call_rate).astype(np.int64), minlength=101)
    first_percent = min(int(np.argmax(counts > 0)), _HISTOGRAM_START_PERCENT)
    bars = Line(np.arange(first_percent, 101), counts[first_percent:], BLUE, "bars")
    return Figure("Calls at the model's variants", "% called", "Samples", [bars])


def write_projection_page(
    path: Path, model: Model, labels: Labels | None, projection: ProjectedSamples
) -> dict[str, Figure]:
    """Write the report, and return its figures. `labels` are those of the model's samples."""
    figures = _score_figures(model, labels, projection) | {"calls": _call_rate_figure(projection.call_rate)}
    write_html(
        path,
        "projection.html",
        figures,
        input_name=projection.origin,
        summary=model.summary,
        warnings=projection.warnings,
        n_samples=len(projection.scores),
        n_scored=int(np.count_nonzero(~np.isnan(projection.scores[:, 0]))),
        n_matched=projection.n_matched,
        matched_by=projection.matched_by,
        build=projection.build,
        sample_texts=projection.groups and sample_texts(projection.groups, projection.samples),
        match_counts=projection.counts,
        recommended_names=recommendation.component_names(model.recommended),
        shrinkage_text=wording.shrinkage_text(model) if projection.corrected else "not corrected",
        reference_is_thinned=np.count_nonzero(~np.isnan(model["sample_score"][:, 0])) > _MAX_REFERENCE_POINTS,
        groups=projection.groups and group_table(projection.groups),
    )
    return figures
