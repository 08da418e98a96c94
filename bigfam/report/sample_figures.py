"""The scatter plots of a report: samples by their scores or sex chromosomes, and pairs by what they share.

`Points` are the samples or pairs with their names and *colourings*: the divisions into categories that the reader can
colour them by. A `Cloud` is their coordinates in one plot (see clouds.py). A `Model` is the arrays and the summary of a
run. The numbers in this module affect only appearance, and were chosen by judgement.

Among the model's arrays, "sample_family" numbers the families from 1, with 0 for a sample in none. "sample_role" is a
sample's part in the fit, or `LOW_CALL_RATE` if it was left out for that reason. "pedigree_sample" is the (pairs, 2)
sample indexes of the pairs that were compared with the pedigree.

`colour_by_label` takes a title, the labels, the legend's text for points with no label, and optionally the categories
in order. `score_axes` plots a single component against the samples' positions in the input.
"""

import math

import numpy as np

from bigfam.data.arrays import pairs_from
from bigfam.data.model import LOW_CALL_RATE, OUTLIER, Model
from bigfam.data.pairs import DEGREE_BOUNDS
from bigfam.data.relationships import DUPLICATE, FIRST, PARENT, SIBLINGS
from bigfam.identity.pedigree_check import CONTRADICTED
from bigfam.identity.sample_checks import HETEROZYGOUS, INBRED, MANY_RELATIVES
from bigfam.report.clouds import (
    MAX_MARKERS,
    Cloud,
    Colouring,
    Points,
    colour_by_call_rate,
    colour_by_family,
    colour_by_label,
    score_axes,
)
from bigfam.report.figures import Figure, horizontal_line
from bigfam.report.relatives_sections import sex_differs_from_stated

# Family members are drawn as outlines only up to this many groups. With more shapes, outlines are hard to tell apart.
_MAX_GROUPS_WITH_HOLLOW_MARKERS = 5
# The plots of pairs and of sex show at most this many points of each category, which limits the size of the page.
_MAX_POINTS_PER_CATEGORY = 4000
# The report plots this many of the largest groups that `pca --within` has fitted separately.
_MAX_WITHIN_FIGURES = 12
WITHIN_FIGURE_NAMES = tuple(f"within{number}" for number in range(1, _MAX_WITHIN_FIGURES + 1))

# The legend's label for each relationship, in the legend's order.
_RELATIONSHIP_LABELS = {
    **{name: name for name in (DUPLICATE, PARENT, SIBLINGS)},
    **{name: f"{name} degree" for name in (FIRST, "second", "third", "fourth")},
}
_SEX_COLOURING = "stated sex"


def _sample_flags(model: Model) -> dict[str, np.ndarray]:
    """Return, for each check that was made, a mask of the samples that it flagged. The most serious check is last."""
    masks = {"low call rate": model["sample_role"] == LOW_CALL_RATE, "outlier": model["sample_role"] == OUTLIER}
    if "sample_check" in model:
        masks |= {
            name.replace("_", " "): model["sample_check"] == name for name in (INBRED, MANY_RELATIVES, HETEROZYGOUS)
        }
    if "pedigree_sample" in model:
        contradicted_pairs = model["pedigree_sample"][model["pedigree_verdict"] == CONTRADICTED]
        masks["pedigree contradicted"] = np.isin(np.arange(len(model["sample_id"])), contradicted_pairs)
    if "sample_inferred_sex" in model:
        masks["sex not as stated"] = sex_differs_from_stated(model)
    return masks


def sample_points(model: Model, labels: np.ndarray | None) -> Points:
    """Return the model's samples with each colouring that a report offers. The first is the default.

    `labels` gives each sample a group, or "". Without it, the groups are those of `pca --within`, if there are any.
    """
    if labels is None and "sample_within_group" in model:
        labels = np.where(model["sample_within_group"] == "NA", "", model["sample_within_group"])
    family, flags = model["sample_family"], _sample_flags(model)
    flag_codes = np.select(list(flags.values())[::-1], range(len(flags), 0, -1))  # of each sample's most serious flag
    membership_legend = [(1, "without relatives"), (2, "in a family"), (0, "")]

    colourings = [] if labels is None else [colour_by_label("group", labels, "no label")]
    colourings += [
        # The tooltip names the family, so it need not also say whether the sample is in one.
        Colouring("relatives", 1 + (family > 0), membership_legend, in_tooltip=False),
        colour_by_family(family),
        colour_by_call_rate(model["sample_call_rate"]),
        Colouring("check", flag_codes, [*enumerate(flags, 1), (0, "nothing found")]),
    ]
    if "sample_stated_sex" in model:
        colourings.append(colour_by_label(_SEX_COLOURING, model["sample_stated_sex"], "not stated", ["male", "female"]))
    return Points(model.sample_names.tolist(), colourings, is_flagged=flag_codes > 0)


def scores_figure(model: Model, points: Points, array_name: str, title: str) -> Figure | None:
    """Return the scatter plot of one array of scores, or None if the model lacks that array."""
    if array_name not in model:
        return None
    rows = np.flatnonzero(~np.isnan(model[array_name][:, 0]))
    values, axis_names = score_axes(model[array_name][rows], rows)
    # Where colours show groups, outlines show who is in a family, if the plot is sparse enough to tell them apart.
    colouring, is_in_family = points.colourings[0], model["sample_family"][rows] > 0
    has_few_groups = colouring.title == "group" and colouring.codes.max() <= _MAX_GROUPS_WITH_HOLLOW_MARKERS
    marks_families = has_few_groups and len(rows) <= MAX_MARKERS and is_in_family.any()
    cloud = Cloud(
        points=points,
        rows=rows,
        values=values,
        axis_names=axis_names,
        uses_selected_axes=True,  # show the two components that the reader selects in the report
        is_hollow=is_in_family if marks_families else None,
    )
    return Figure(title, cloud=cloud)


def within_figures(model: Model, points: Points) -> dict[str, Figure]:
    """Return a plot of the first two components of each of the largest groups of `pca --within`, in order of name."""
    fitted_groups = [group for group in model.fit.within or [] if group.was_fitted]
    largest_groups = sorted(fitted_groups, key=lambda group: -group.n_samples)[:_MAX_WITHIN_FIGURES]
    figures = {}
    for name, group in zip(WITHIN_FIGURE_NAMES, sorted(largest_groups, key=lambda group: group.name), strict=False):
        scores = model["sample_within_score"][:, : 1 if group.n_components == 1 else 2]
        rows = np.flatnonzero((model["sample_within_group"] == group.name) & ~np.isnan(scores[:, 0]))
        values, axis_names = score_axes(scores[rows], rows)
        cloud = Cloud(points=points, rows=rows, values=values, axis_names=axis_names)
        figures[name] = Figure(f"Within {group.name}", cloud=cloud)
    return figures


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
        fixed_colouring=_SEX_COLOURING,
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
    labels = np.array([_RELATIONSHIP_LABELS.get(name, "") for name in model.relationships[shown_indexes]], dtype=object)
    names = [" and ".join(pair) for pair in model.sample_names[pairs.index].tolist()]
    points = Points(names, [colour_by_label("type", labels, "more distant", list(_RELATIONSHIP_LABELS.values()))])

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
