"""Check that the labels of --labels can be used as groups, and warn of groups that will be assigned poorly.

A *model* is the result of `pca`. A *mixture* gives each sample's shares of the groups (--mixture).
"""

import re

import numpy as np

from bigfam.data.assignment import COLUMNS, GroupsSummary
from bigfam.data.model import Model
from bigfam.errors import BigfamError
from bigfam.groups.mixture import Mixture
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode
from bigfam.utils.words import join_with_and

# More distinct labels than this are refused, as they usually come from a column of IDs. Chosen by judgement.
_MAX_GROUPS = 200
# Warn of a group with fewer labelled samples than this. Chosen by judgement.
_MIN_LABELLED_PER_GROUP = 10
# Warn of a group whose mixture share has a standard error above this. Chosen by judgement.
_MAX_SHARE_STANDARD_ERROR = 0.1
# A message shows at most this many labels, and this many characters of each.
_MAX_LABELS_SHOWN = 8
_MAX_LABEL_LENGTH_SHOWN = 40


def _format_labels(names: list[str]) -> str:
    """Return labels as a phrase for a message, such as "a, b and 3 more"."""
    shown_names = [name[:_MAX_LABEL_LENGTH_SHOWN] for name in names[:_MAX_LABELS_SHOWN]]
    if len(names) > _MAX_LABELS_SHOWN:
        shown_names.append(f"{len(names) - _MAX_LABELS_SHOWN} more")
    return join_with_and(shown_names)


def too_few_labels_error(origin: str) -> BigfamError:
    return BigfamError(f"{origin} labels fewer than two unrelated samples of the fit. Label more samples.")


def check_column_names(names: list[str], reserved: tuple[str, ...], origin: str) -> None:
    """Raise an error for a label that cannot head a column of the table of groups."""
    for name in names:
        if name in reserved or re.search(r"[\t\r\n]", name):
            raise BigfamError(
                f"{origin} has the label {name[:_MAX_LABEL_LENGTH_SHOWN]!r}, which cannot be a column name in the "
                "table of groups: it is reserved, or contains a tab or a line break. Rename it."
            )


def group_names(labels: np.ndarray, origin: str) -> list[str]:
    """Return the distinct labels, sorted, or raise an error if they cannot be used as groups.

    `labels` has "" for a sample without one. `origin` names their file or argument, for messages.
    """
    if np.count_nonzero(labels != "") < 2:
        raise too_few_labels_error(origin)
    names = sorted(set(labels.tolist()) - {""})
    if len(names) > _MAX_GROUPS:
        raise BigfamError(
            f"{origin} has {len(names):,} different labels, and at most {_MAX_GROUPS} groups are allowed. Check that "
            "its column of labels does not hold IDs."
        )
    check_column_names(names, COLUMNS, origin)
    return names


def warn_about_groups(monitor: Monitor, model: Model, summary: GroupsSummary, mixture: Mixture | None) -> None:
    """Warn of groups that are small or cannot be distinguished, and of labels that a spreadsheet would misread."""
    names, group_sizes = summary.names, summary.n_labelled
    if small_groups := [name for name, size in zip(names, group_sizes, strict=True) if size < _MIN_LABELLED_PER_GROUP]:
        monitor.warn(
            WarningCode.FEW_LABELLED_SAMPLES,
            f"Fewer than {_MIN_LABELLED_PER_GROUP} samples are labelled {_format_labels(small_groups)}, so similarity "
            "to them is rough. Label more samples, or merge groups.",
        )
    if formulas := [name for name in names + summary.broad_names if name[0] in "=+@-"]:
        monitor.warn(
            WarningCode.LABEL_LIKE_FORMULA,
            f"A spreadsheet would take the label {formulas[0][:_MAX_LABEL_LENGTH_SHOWN]!r} for a formula. Import "
            "columns as text.",
        )
    if not model.recommended:  # the components that the model takes for ancestry
        monitor.warn(
            WarningCode.NO_ANCESTRY_FOR_GROUPS,
            "No component reflects ancestry, so the groups cannot be told apart at these variants. Use more variants, "
            "or other groups.",
        )
    elif mixture:
        errors = zip(summary.broad_names or names, mixture.standard_errors, strict=True)
        if imprecise_groups := [name for name, error in errors if error > _MAX_SHARE_STANDARD_ERROR]:
            monitor.warn(
                WarningCode.MIXTURE_GROUPS_INDISTINCT,
                f"In a mixture, {_format_labels(imprecise_groups)} cannot be told apart from other groups or their "
                f"blends: each share has a standard error above {_MAX_SHARE_STANDARD_ERROR:g}. Merge close groups, "
                "label no admixed samples, or raise -k.",
            )
