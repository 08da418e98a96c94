"""The data of scatter plots, and the ways to colour their points.

Three types separate what several plots share from what each has alone:

- `Points`: the things that are plotted, either samples or pairs of samples, with their names.
- `Colouring`: one division of those points into categories, such as by family. The reader of a report picks one.
- `Cloud`: the coordinates of some of the points in one plot (a point cloud).

Samples also have `Fact`s and `Links`, which the report shows when the reader searches for one.

The browser draws them with assets/plot.js, and matplotlib with export.py.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigfam.data.cohort import factorize

# Okabe and Ito's palette for readers with a colour vision deficiency, without its yellow, which is faint on white.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
SKY_BLUE = "#56B4E9"
VERMILION = "#D55E00"
BLACK = "#222222"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY_BLUE, VERMILION, BLACK)
# The first six mixed with white, for points behind others.
PALE_COLOURS = ("#80B9D9", "#F3CF80", "#80CFB9", "#E6BCD3", "#ABDAF4", "#EAAF80")
GREY = "#777777"
LIGHT_GREY = "#BBBBBB"
# Matplotlib's markers, in the order of SHAPES in assets/plot.js. Categories cycle through the 7 colours and these 8
# markers at once, so a combination repeats only after 56 categories.
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

# The titles of the colourings by the three kinds of group that sample_facts.py describes.
GIVEN_LABEL, ASSIGNED_GROUP, WITHIN_GROUP = GROUP_TITLES = ("given label", "assigned group", "--within group")

# A plot with more points than this shows their density instead of single markers. Chosen by judgement: more markers
# hide each other and are slow to draw.
MAX_MARKERS = 20_000
# The legend lists this many of the largest families. Chosen by judgement, to keep it short.
_MAX_FAMILIES_IN_LEGEND = 12
# The bounds between the categories of call rate, and the colour of the category below each bound. The colours follow
# Paul Tol's yellow-to-brown scheme and end in black, so that they darken steadily for any reader.
_CALL_RATE_BOUNDS = (0.99, 0.98, 0.95, 0.9, 0.5)
_CALL_RATE_COLOURS = ("#FEC44F", "#FB9A29", "#EC7014", "#993404", BLACK)


@dataclass(frozen=True)
class Colouring:
    """A division of points into categories, each with a colour and a marker."""

    # What the categories are, such as "family". It is an entry of the report's "Colour by" menu.
    title: str
    # (points,): each point's category. Category 0 is the background, which is drawn in light grey behind the others.
    codes: np.ndarray
    # The code and label of each category that the legend lists, in order.
    legend: list[tuple[int, str]]
    # The colour of each code. If None, the codes cycle through COLOURS.
    colours: tuple[str, ...] | None = None
    # Whether a point's category is shown when the reader points at it.
    in_tooltip: bool = True
    # The code of a category that is drawn in front of all others, and larger if it has few points.
    front_code: int | None = None
    # What the tooltip calls the categories, if not `title`.
    tooltip_title: str | None = None

    def style(self, code: int) -> tuple[str, str]:
        """Return the colour and the matplotlib marker of a category. `styleOf` in assets/plot.js does the same."""
        if code == 0:
            colour, marker = LIGHT_GREY, MARKERS[0]
        else:
            colour, marker = COLOURS[(code - 1) % len(COLOURS)], MARKERS[(code - 1) % len(MARKERS)]
        return self.colours[code] if self.colours else colour, marker


@dataclass(frozen=True)
class Fact:
    """One thing that is known of each point, such as a sample's sex or call rate."""

    title: str
    # (points,): text, with "" where it is unknown; or numbers, with NaN.
    values: np.ndarray
    # The decimal places of numbers. None for text.
    decimals: int | None = None
    # The title of a colouring with the same content, which a report then stores only once.
    colouring_title: str | None = None


@dataclass(frozen=True)
class Links:
    """The pairs of samples that are related, by their genotypes or according to the pedigree."""

    # (pairs, 2): indexes of points.
    index: np.ndarray
    # Each pair's relationship and its kinship.
    facts: Sequence[Fact]
    # Whether the most distant pairs were left out to limit the size of the page.
    is_thinned: bool


@dataclass(frozen=True, eq=False)
class Points:
    """Samples or pairs of samples. Several clouds can share them, so that a report holds their names only once."""

    # Each point's name.
    names: list[str]
    # The colourings that the reader can pick. The first is the default.
    colourings: list[Colouring]
    # (points,): a mask of the samples with a quality-control flag. Up to MAX_MARKERS of them keep their names when
    # page_data.py drops names to keep the report small.
    is_flagged: np.ndarray | None = None
    facts: Sequence[Fact] = ()
    links: Links | None = None


@dataclass(frozen=True, kw_only=True)
class Cloud:
    """The coordinates of points on two or more axes, of which a plot shows two at a time."""

    points: Points
    # The ascending indexes in `points` of those that this cloud has.
    rows: np.ndarray
    # (rows, axes): their coordinates.
    values: np.ndarray
    axis_names: list[str]
    # Whether it shows the two components that the reader selects in the report. Otherwise it shows `first_axes`.
    uses_selected_axes: bool = False
    # If the axes are components that the reader selects for this plot alone: a note on each, such as "recommended", and
    # the two that are shown at first.
    axis_notes: list[str] | None = None
    first_axes: tuple[int, int] = (0, 1)
    # The heading under which the search for a sample lists its coordinates. With None, it does not.
    scores_title: str | None = None
    # The title of the colouring that it always has. If None, it has the one that the reader selects.
    fixed_colouring: str | None = None
    # (rows,): a mask of the points to draw as outlines, which marks the members of families.
    is_hollow: np.ndarray | None = None
    # Whether points were left out to limit their number. The legend then gives no counts.
    is_thinned: bool = False

    @property
    def default_colouring(self) -> Colouring:
        """The colouring that the cloud has before the reader selects one."""
        return next(each for each in self.points.colourings if self.fixed_colouring in (None, each.title))


def label_order(labels: np.ndarray) -> list[str]:
    """Return the distinct labels other than "" in natural order, in which "pop2" comes before "pop10"."""

    def with_padded_numbers(label: str) -> str:
        return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), label)

    return sorted(filter(None, dict.fromkeys(labels.tolist())), key=with_padded_numbers)


def colour_by_label(title: str, labels: np.ndarray, background_label: str, order: list[str] | None = None) -> Colouring:
    """Colour points by their text labels, with the categories in `order`, or else in natural order.

    A point whose label is "" or is not in `order` belongs to the background, which the legend calls `background_label`.
    """
    if order is None:
        order = label_order(labels)
    label_indexes, distinct_labels = factorize(labels)
    code_by_label = {label: code for code, label in enumerate(order, 1)}
    codes = np.array([code_by_label.get(label, 0) for label in distinct_labels], dtype=np.int64)[label_indexes]
    return Colouring(title, codes, [*enumerate(order, 1), (0, background_label)])


def colour_by_family(family: np.ndarray) -> Colouring:
    """Colour samples by their family numbers. Those in no family have the number 0, and are the background."""
    sizes = np.bincount(family)[1:]
    largest_families = (np.argsort(-sizes, kind="stable")[:_MAX_FAMILIES_IN_LEGEND] + 1).tolist()
    return Colouring("family", family, [*((number, f"family {number}") for number in largest_families), (0, "none")])


def colour_by_call_rate(call_rate: np.ndarray) -> Colouring:
    """Colour samples darker the lower their call rate is."""
    labels = [f"{_CALL_RATE_BOUNDS[0]:.0%} or more", *(f"under {bound:.0%}" for bound in _CALL_RATE_BOUNDS)]
    codes = np.greater.outer(_CALL_RATE_BOUNDS, call_rate).sum(axis=0)
    return Colouring("call rate", codes, list(enumerate(labels)), colours=(LIGHT_GREY, *_CALL_RATE_COLOURS))


def score_axes(scores: np.ndarray, sample_indexes: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the coordinates and the axis names of a cloud of (samples, components) scores.

    A plot needs two axes, so a single component is drawn against each sample's position in the input.
    `sample_indexes` has those positions, from 0: the samples' rows in the result that they come from.
    """
    axis_names = [f"PC{index + 1}" for index in range(scores.shape[1])]
    if len(axis_names) > 1:
        return scores, axis_names
    return np.column_stack([scores, sample_indexes + 1]), [*axis_names, "Position in the input"]
