"""Gather what `project` knows about new samples and about the model's samples (the reference).

The result is a `Points` (see clouds.py), for the report's plots and search, and for MultiQC.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bigfam.data.assignment import UNASSIGNED, Assignment, Labels
from bigfam.data.cohort import Samples, text_array
from bigfam.data.model import Model
from bigfam.report.clouds import (
    ASSIGNED_GROUP,
    BLACK,
    LIGHT_GREY,
    PALE_COLOURS,
    Colouring,
    Fact,
    Points,
    colour_by_call_rate,
    colour_by_label,
    label_order,
)
from bigfam.report.sample_facts import group_facts
from bigfam.utils.warning_codes import RunWarning

# A larger reference is thinned to at most this many samples. Chosen by judgement: the reference is only a background,
# and more points make the page larger and slower.
_MAX_REFERENCE_POINTS = 5000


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
    warnings: list[RunWarning]

    @property
    def is_scored(self) -> np.ndarray:
        """A mask of the samples that had enough calls to be scored."""
        return ~np.isnan(self.scores[:, 0])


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


def shown_reference_rows(model: Model) -> np.ndarray:
    """Return the indexes of the model's samples that are shown."""
    rows = np.flatnonzero(~np.isnan(model["sample_score"][:, 0]))
    return rows[:: math.ceil(len(rows) / _MAX_REFERENCE_POINTS)]


def _facts(projection: ProjectedSamples, reference_labels: np.ndarray) -> list[Fact]:
    """Return the facts about the reference's shown samples, which have these labels, and then the new samples."""
    n_reference, n_new = len(reference_labels), len(projection.scores)
    new_facts = [
        Fact("Flags", text_array(["too few calls to score", "none"])[projection.is_scored.astype(int)]),
        *(group_facts(projection.groups) if projection.groups else []),
        Fact("Call rate at the model's variants", projection.call_rate, 3),
    ]
    return [
        Fact("Source", text_array(["the reference", "the new samples"]).repeat([n_reference, n_new])),
        Fact("Given label", np.r_[reference_labels, np.full(n_new, "", dtype=object)]),
        *(
            replace(fact, values=np.r_[np.full(n_reference, "" if fact.decimals is None else np.nan), fact.values])
            for fact in new_facts
        ),
    ]


def projection_points(model: Model, labels: Labels | None, projection: ProjectedSamples) -> Points:
    """Return the reference's samples that are shown, followed by all the new samples."""
    reference_rows, n_new = shown_reference_rows(model), len(projection.scores)
    n_reference = len(reference_rows)
    # The plot of the reference alone lists the groups in the same order, so a group has one colour and shape in both.
    group_order = [] if labels is None else label_order(labels.by_sample)
    if projection.groups is None:
        new_labels, new_order = np.full(n_new, "new", dtype=object), [*group_order, "new"]
    else:
        broad_only_names = [name for name in projection.groups.summary.broad_names if name not in group_order]
        new_labels, new_order = projection.groups.group, [*group_order, *broad_only_names, UNASSIGNED]
    by_group = colour_by_label("group", np.r_[np.full(n_reference, ""), new_labels], "reference", new_order)
    colourings = [
        replace(by_group, tooltip_title=ASSIGNED_GROUP) if projection.groups else by_group,
        colour_by_call_rate(np.r_[np.ones(n_reference), projection.call_rate]),
    ]
    if labels and labels.broad_by_group:
        colourings.insert(0, _colour_reference_by_broad_group(labels, reference_rows, n_new))
    reference_labels = labels.by_sample[reference_rows] if labels else np.full(n_reference, "", dtype=object)
    return Points(
        [*model.sample_names[reference_rows], *projection.samples.names],
        colourings,
        is_flagged=np.r_[np.zeros(n_reference, dtype=bool), ~projection.is_scored],
        facts=_facts(projection, reference_labels),
    )
