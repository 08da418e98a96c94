"""Describe the assignment of samples to labelled groups (--labels), for the terminal and for the reports.

`bigfam.groups` makes the assignment, from the component scores of the samples that the user has labelled. With
--mixture, it also gives each sample *shares*: the proportions of the groups in the mixture that best matches it.

A sample is *far from every group* if its Mahalanobis distance to the nearest one exceeds a limit. A group is *most
confused with* the group that cross-validation most often gave to its misclassified samples.
"""

from collections import Counter
from typing import Any

import numpy as np

from bigfam.data.assignment import UNASSIGNED, Assignment
from bigfam.data.cohort import Samples
from bigfam.report.wording import Lines, format_counts, lines_with_title
from bigfam.utils.words import plural, verb

# The summary gives each sample's groups if there are at most this many. Chosen by judgement: a small sequencing run.
_MAX_LISTED_SAMPLES = 16


def _outcome_text(assignment: Assignment) -> str:
    """Say how many samples were assigned to a group, and why the others were not."""
    n_samples, n_unassigned = len(assignment.group), int(np.count_nonzero(assignment.group == UNASSIGNED))
    n_far, n_unscored = int(assignment.is_far_from_groups.sum()), int(np.isnan(assignment.probabilities[:, 0]).sum())
    counts_by_reason = {
        "far from every group": n_far,
        f"below a probability of {assignment.summary.min_probability:g}": n_unassigned - n_far - n_unscored,
        "with no scores": n_unscored,
    }
    counts_text = f"{n_samples - n_unassigned:,} of {plural(n_samples, 'sample')}"
    text = f"{counts_text} {verb(n_samples, 'was', 'were')} assigned by genetic similarity"
    broad_only_names = set(assignment.summary.broad_names) - set(assignment.names)
    if n_broad := sum(group in broad_only_names for group in assignment.group.tolist()):
        text += f", {n_broad:,} to a broad group only"
    return f"{text}; unassigned are {format_counts(counts_by_reason)}" if n_unassigned else text


def sample_texts(assignment: Assignment, samples: Samples) -> list[str]:
    """Describe the most similar groups of each sample, if the samples are few enough to list."""
    if len(samples) > _MAX_LISTED_SAMPLES:
        return []
    levels = [
        assignment.most_probable(broad) for broad in ([True, False] if assignment.summary.broad_groups else [False])
    ]
    texts = []
    for index, name in enumerate(samples.names):
        similar = " and ".join(f"{groups[index]} (probability {values[index]:.2f})" for groups, values in levels)
        if np.isnan(assignment.probabilities[index, 0]):
            texts.append(f"{name}: too few calls")
        elif assignment.is_far_from_groups[index]:
            texts.append(
                f"{name}: {UNASSIGNED}; far from every group, as when admixed, but nearest to {levels[0][0][index]}"
            )
        else:
            texts.append(f"{name}: {assignment.group[index]}; most similar to {similar}")
    return texts


def group_lines(assignment: Assignment | None, samples: Samples | None = None) -> Lines:
    """Return the summary lines: the outcome, the size of each group, and the cross-validated accuracy.

    If a few `samples` are given, a line for each takes the place of the sizes.
    """
    if assignment is None:
        return []
    counts, summary = Counter(assignment.group.tolist()), assignment.summary
    names = dict.fromkeys([*summary.names, *summary.broad_names])
    sizes_text = ", ".join(f"{name} {counts[name]:,}" for name in names if counts[name])
    details = (samples and sample_texts(assignment, samples)) or [sizes_text]
    accuracy_text = f"cross-validated accuracy {summary.accuracy:.1%}, on {sum(summary.n_labelled):,} labelled samples"
    if summary.broad_accuracy is not None:
        accuracy_text += f"; {summary.broad_accuracy:.1%} for the broad groups"
    return lines_with_title("Groups", filter(None, [_outcome_text(assignment), *details, accuracy_text]))


def group_table(assignment: Assignment) -> dict[str, Any]:
    """Return the values that the macro `groups_section` of assets/parts.html shows, with one row for each group."""
    counts, summary, shares = Counter(assignment.group.tolist()), assignment.summary, assignment.shares
    if shares is not None:
        shares = shares[~np.isnan(shares[:, 0])]
    mean_shares = {}
    if shares is not None and len(shares):
        mean_shares = {
            name: f"{share:.1%}" for name, share in zip(assignment.share_names, shares.mean(axis=0), strict=True)
        }
    rows = [
        {
            "name": f"{name} ({summary.broad_groups[index]})" if summary.broad_groups else name,
            "n_assigned": counts[name],
            "n_labelled": summary.n_labelled[index],
            "accuracy": f"{summary.n_correct[index] / summary.n_labelled[index]:.1%}",
            "most_confused_with": summary.most_confused_with[index],
            "mean_share": mean_shares.get(name, "–"),
        }
        for index, name in enumerate(assignment.names)
    ]
    broad_rows = [
        {"name": name, "n_assigned": counts[name], "mean_share": mean_shares.get(name, "–")}
        for name in summary.broad_names
    ]
    return {
        "outcome": _outcome_text(assignment),
        "rows": rows,
        "broad_rows": broad_rows,
        "folds": summary.folds,
        "accuracy": f"{summary.accuracy:.1%}",
        "broad_accuracy": f"{summary.broad_accuracy or 0:.1%}",
        "n_labelled": sum(summary.n_labelled),
        "has_mixture": shares is not None,
    }
