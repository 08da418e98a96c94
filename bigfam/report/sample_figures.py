"""The scatter plots of a report: samples by their scores or sex chromosomes, and pairs by what they share.

`Points` are the samples or pairs with their names and *colourings*: the divisions into categories that the reader can
colour them by. A `Cloud` is their coordinates in one plot (see clouds.py). A `Model` is the arrays and the summary of a
run. The numbers in this module affect only appearance, and were chosen by judgement.

"sample_family" numbers the families from 1, with 0 for a sample in none.

`colour_by_label` takes a title, the labels, the legend's text for points with no label, and optionally the categories
in order. `score_axes` plots a single component against the samples' positions in the input.
"""

import math

import numpy as np

from bigfam.data.arrays import pairs_from
from bigfam.data.model import Model
from bigfam.data.pairs import DEGREE_BOUNDS
from bigfam.data.summary import WithinGroupSummary
from bigfam.report.clouds import (
    GROUP_TITLES,
    MAX_MARKERS,
    Cloud,
    Points,
    colour_by_label,
    score_axes,
)
from bigfam.report.figures import Figure, horizontal_line
from bigfam.report.sample_facts import RELATIONSHIP_LABELS, STATED_SEX

# Family members are drawn as outlines only up to this many groups. With more shapes, outlines are hard to tell apart.
_MAX_GROUPS_WITH_HOLLOW_MARKERS = 5
# The plots of pairs and of sex show at most this many points of each category, which limits the size of the page.
_MAX_POINTS_PER_CATEGORY = 4000
# The report plots this many of the largest groups that `pca --within` has fitted separately.
_MAX_WITHIN_FIGURES = 12
WITHIN_FIGURE_NAMES = tuple(f"within{number}" for number in range(1, _MAX_WITHIN_FIGURES + 1))


def scores_figure(model: Model, points: Points, array_name: str, title: str) -> Figure | None:
    """Return the scatter plot of one array of scores, or None if the model lacks that array."""
    if array_name not in model:
        return None
    rows = np.flatnonzero(~np.isnan(model[array_name][:, 0]))
    values, axis_names = score_axes(model[array_name][rows], rows)
    # Where colours show groups, outlines show who is in a family, if the plot is sparse enough to tell them apart.
    colouring, is_in_family = points.colourings[0], model["sample_family"][rows] > 0
    has_few_groups = colouring.title in GROUP_TITLES and colouring.codes.max() <= _MAX_GROUPS_WITH_HOLLOW_MARKERS
    marks_families = has_few_groups and len(rows) <= MAX_MARKERS and is_in_family.any()
    cloud = Cloud(
        points=points,
        rows=rows,
        values=values,
        axis_names=axis_names,
        uses_selected_axes=True,  # show the two components that the reader selects in the report
        scores_title="Scores" if array_name == "sample_score" else None,
        is_hollow=is_in_family if marks_families else None,
    )
    return Figure(title, cloud=cloud)


def _within_cloud(model: Model, points: Points, group: WithinGroupSummary) -> Cloud:
    """Return a group's scores, as far as its last component that is recommended or has a warning.

    At first it shows the first component that has a warning, if there is one, against the first of the others.
    """
    recommended, flagged = group.recommended or [], group.flagged or []
    scores = model["sample_within_score"][:, : min(max([2, *recommended, *flagged]), group.n_components or 1)]
    rows = np.flatnonzero((model["sample_within_group"] == group.name) & ~np.isnan(scores[:, 0]))
    values, axis_names = score_axes(scores[rows], rows)
    notes = [
        ", ".join(["recommended"] * (number in recommended) + ["has a warning"] * (number in flagged))
        for number in range(1, len(axis_names) + 1)
    ]
    return Cloud(
        points=points,
        rows=rows,
        values=values,
        axis_names=axis_names,
        axis_notes=notes,
        first_axes=(0, max(min(flagged, default=0) - 1, 1)),
        scores_title=f"Scores within {group.name}",
    )


def within_figures(model: Model, points: Points) -> dict[str, Figure]:
    """Return a plot of each of the largest groups of `pca --within`, in order of name."""
    fitted_groups = [group for group in model.fit.within or [] if group.was_fitted]
    largest_groups = sorted(fitted_groups, key=lambda group: -group.n_samples)[:_MAX_WITHIN_FIGURES]
    return {
        name: Figure(f"Within {group.name}", cloud=_within_cloud(model, points, group))
        for name, group in zip(WITHIN_FIGURE_NAMES, sorted(largest_groups, key=lambda group: group.name), strict=False)
    }


def _thin_by_category(categories: np.ndarray) -> np.ndarray:
    """Return the ascending indexes of the points to draw: all of a rare category, and every n-th of a common one."""
    kept_indexes = [np.zeros(0, dtype=int)]
    for category in set(categories.tolist()):
        indexes = np.flatnonzero(categories == category)
        kept_indexes.append(indexes[:: math.ceil(len(indexes) / _MAX_POINTS_PER_CATEGORY)])
    return np.sort(np.concatenate(kept_indexes))


def sex_figure(model: Model, points: Points) -> Figure | None:
    """Return the samples by heterozygosity on chromosome X and call rate on Y, or None if no sample has both.

    The heterozygosity is a ratio to that expected with two X chromosomes. Without variants on Y, the overall call rate
    serves as the second axis.
    """
    if model.summary.sex is None:
        return None
    if model.summary.sex.n_y_variants:
        call_rate, call_rate_name = model["sample_y_call_rate"], "Call rate on Y"
    else:
        call_rate, call_rate_name = model["sample_call_rate"], "Call rate"
    values = np.column_stack([model["sample_x_heterozygosity"], call_rate])
    measured_rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    if not len(measured_rows):
        return None
    # Each combination of stated and inferred sex is a category, so that thinning keeps the rare mismatches.
    categories = model["sample_stated_sex"] + model["sample_inferred_sex"]
    rows = measured_rows[_thin_by_category(categories[measured_rows])]
    cloud = Cloud(
        points=points,
        rows=rows,
        values=values[rows],
        axis_names=["Heterozygosity on X, over that expected of two", call_rate_name],
        fixed_colouring=STATED_SEX,
        is_thinned=len(rows) < len(measured_rows),
    )
    return Figure("The sex chromosomes, by stated sex", cloud=cloud)


def pair_figures(model: Model) -> dict[str, Figure]:
    """Return the plots of related pairs: "segments" by IBD1 and IBD2, and "kinship" by IBS0 and kinship.

    The second has a line at the lowest kinship of duplicates, and of each of the first three degrees.

    A plot is left out if no pair has both of its values, as when the pairs come from a pedigree.
    """
    shown_indexes = _thin_by_category(model.relationships)
    is_thinned = len(shown_indexes) < len(model.relationships)
    pairs = pairs_from(model.arrays).take(shown_indexes)
    labels = np.array([RELATIONSHIP_LABELS.get(name, "") for name in model.relationships[shown_indexes]], dtype=object)
    names = [" and ".join(pair) for pair in model.sample_names[pairs.index].tolist()]
    points = Points(names, [colour_by_label("type", labels, "more distant", list(RELATIONSHIP_LABELS.values()))])

    def cloud_of(values_by_axis: dict[str, np.ndarray]) -> Cloud | None:
        values = np.column_stack(list(values_by_axis.values()))
        rows = np.flatnonzero(np.isfinite(values).all(axis=1))
        if not len(rows):
            return None
        axis_names = list(values_by_axis)
        return Cloud(points=points, rows=rows, values=values[rows], axis_names=axis_names, is_thinned=is_thinned)

    figures = {}
    if cloud := cloud_of({"ibd1: one copy shared": pairs.ibd1, "ibd2: both shared": pairs.ibd2}):
        figures["segments"] = Figure("Pairs, by the genome that they share", cloud=cloud)
    if cloud := cloud_of({"IBS0": pairs.ibs0, "Kinship": pairs.kinship}):
        degree_lines = [horizontal_line(0, cloud.values[:, 0].max(), kinship) for kinship in DEGREE_BOUNDS]
        figures["kinship"] = Figure("Pairs, by kinship", lines=degree_lines, cloud=cloud)
    return figures
