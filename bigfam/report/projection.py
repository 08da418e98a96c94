"""Write the HTML report of `project`, which shows new samples over the samples of the model (the reference).

assets/projection.html lays it out.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bigfam.data.assignment import Labels
from bigfam.data.model import Model
from bigfam.report import recommendation, wording
from bigfam.report.clouds import (
    BLUE,
    GIVEN_LABEL,
    Cloud,
    Points,
    colour_by_label,
    label_order,
    score_axes,
)
from bigfam.report.figures import Figure, Line
from bigfam.report.html import write_html
from bigfam.report.projected_samples import ProjectedSamples, projection_points, shown_reference_rows
from bigfam.report.similarity import group_table, sample_texts

# Every figure that this report can have. `--figures` puts these names into its file names.
FIGURE_NAMES = ("scores", "reference", "calls")
# The histogram of call rates starts at this percentage or lower, so that a single bar at 100% has a scale beside it.
_HISTOGRAM_START_PERCENT = 90


def _score_figures(model: Model, labels: Labels | None, points: Points, new_scores: np.ndarray) -> dict[str, Figure]:
    """Return the scatter plot of the new samples over the reference and, given labels, that of the reference alone."""
    reference_rows, new_rows = shown_reference_rows(model), np.flatnonzero(~np.isnan(new_scores[:, 0]))
    n_reference = len(reference_rows)
    scores = np.vstack([model["sample_score"][reference_rows], new_scores[new_rows]])
    values, axis_names = score_axes(scores, np.r_[reference_rows, new_rows])
    cloud = Cloud(
        points=points,
        rows=np.r_[np.arange(n_reference), n_reference + new_rows],
        values=values,
        axis_names=axis_names,
        uses_selected_axes=True,  # it shows the components that the reader selects on the page
        scores_title="Scores",
    )
    figures = {"scores": Figure("The new samples, over the reference", cloud=cloud)}
    if labels is not None:
        # Under the title of the other plot's colouring, a group that the reader highlights is highlighted in both.
        colouring = colour_by_label(
            "group", labels.by_sample[reference_rows], "no label", label_order(labels.by_sample)
        )
        reference = Points(points.names[:n_reference], [replace(colouring, tooltip_title=GIVEN_LABEL)])
        reference_cloud = replace(cloud, points=reference, rows=np.arange(n_reference), values=values[:n_reference])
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
    points = projection_points(model, labels, projection)
    figures = _score_figures(model, labels, points, projection.scores)
    figures["calls"] = _call_rate_figure(projection.call_rate)
    write_html(
        path,
        "projection.html",
        figures,
        points,
        projection.warnings,
        input_name=projection.origin,
        summary=model.summary,
        n_samples=len(projection.scores),
        n_scored=int(projection.is_scored.sum()),
        n_matched=projection.n_matched,
        matched_by=projection.matched_by,
        build=projection.build,
        sample_texts=projection.groups and sample_texts(projection.groups, projection.samples),
        match_counts=projection.counts,
        recommended_names=recommendation.component_names(model.recommended),
        shrinkage_text=wording.shrinkage_text(model) if projection.corrected else "not corrected",
        reference_is_thinned=np.count_nonzero(~np.isnan(model["sample_score"][:, 0]))
        > len(shown_reference_rows(model)),
        groups=projection.groups and group_table(projection.groups),
    )
    return figures
