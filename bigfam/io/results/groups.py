"""Write the assignment of samples to labelled groups (--labels) as tables, or give it as variables of a Dataset.

The groups, such as populations, are learnt from the principal component scores of the samples that have a label.
.groups.tsv has the `COLUMNS` FID, IID, group (or "unassigned") and probability (the highest of any group), and then
the probability for every group. With --mixture, .mixture.tsv has the proportions of the groups (`Assignment.shares`) in
the mixture that best matches each sample.

With broad groups (--broad-labels), .groups.tsv also has the `LEVEL_COLUMNS` and the probability for every broad group.
Its `probability` is then that of the sample's `group` or, if it is unassigned, of its most probable broad group.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from bigfam.data.arrays import Arrays
from bigfam.data.assignment import COLUMNS, LEVEL_COLUMNS, Assignment
from bigfam.data.cohort import Samples, text_array
from bigfam.io.outputs import Output
from bigfam.io.results.columns import write_columns, write_table

GROUPS = ".groups.tsv"
MIXTURE = ".mixture.tsv"
_DECIMALS = 8


def group_outputs(has_labels: bool, with_mixture: bool) -> list[Output]:
    """Return the two files, each marked with whether it is to be written."""
    return [Output(GROUPS, enabled=has_labels), Output(MIXTURE, enabled=with_mixture)]


def _write_nested_groups(path: Path, samples: Samples, assignment: Assignment) -> None:
    """Write .groups.tsv for groups that are nested in broad groups."""
    summary = assignment.summary
    broad_group, broad_probability = assignment.most_probable(broad=True)
    fine_group, fine_probability = assignment.most_probable(broad=False)
    probability = np.where(assignment.group == fine_group, fine_probability, broad_probability)
    by_level = [broad_group, broad_probability.round(_DECIMALS), fine_group, fine_probability.round(_DECIMALS)]
    leading = [samples.fid_or_iid, samples.iid, assignment.group, probability.round(_DECIMALS), *by_level]
    columns = dict(zip(COLUMNS + LEVEL_COLUMNS, leading, strict=True))
    # A group that is a broad group by itself has one column.
    columns |= zip(
        summary.broad_names, summary.broad_probabilities(assignment.probabilities).round(_DECIMALS).T, strict=True
    )
    columns |= zip(summary.names, assignment.probabilities.round(_DECIMALS).T, strict=True)
    write_columns(path, columns)


def write_groups(path_for_suffix: Callable[[str], Path], samples: Samples, assignment: Assignment) -> None:
    """Write .groups.tsv, and .mixture.tsv if the assignment has mixtures, each at `path_for_suffix(its suffix)`."""
    ids, number_format = [samples.fid_or_iid, samples.iid], f"%.{_DECIMALS}f"
    if assignment.summary.broad_groups:
        _write_nested_groups(path_for_suffix(GROUPS), samples, assignment)
    else:
        header, probabilities = [*COLUMNS, *assignment.names], assignment.probabilities
        probabilities = np.column_stack([probabilities.max(axis=1), probabilities])
        write_table(path_for_suffix(GROUPS), header, [*ids, assignment.group], probabilities, number_format)
    if assignment.shares is not None:
        header = ["FID", "IID", *assignment.share_names]
        write_table(path_for_suffix(MIXTURE), header, ids, assignment.shares, number_format)


def group_arrays(assignment: Assignment) -> Arrays:
    """Return the assignment as the variables of an xarray Dataset: for each name, (dimensions, values).

    A sample is *far from groups* if its scores are outliers from every group (see groups/classifier.py).
    """
    arrays: Arrays = {
        "group_id": (("groups",), text_array(assignment.names)),
        "sample_group": (("samples",), assignment.group),
        "sample_group_probability": (("samples", "groups"), assignment.probabilities),
        "sample_far_from_groups": (("samples",), assignment.is_far_from_groups),
    }
    summary, mixture_dimension = assignment.summary, "groups"
    if summary.broad_groups:
        mixture_dimension = "broad_groups"
        arrays |= {
            "broad_group_id": (("broad_groups",), text_array(summary.broad_names)),
            "sample_broad_group": (("samples",), assignment.most_probable(broad=True)[0]),
            "sample_fine_group": (("samples",), assignment.most_probable(broad=False)[0]),
            "sample_broad_group_probability": (
                ("samples", "broad_groups"),
                summary.broad_probabilities(assignment.probabilities),
            ),
        }
    if assignment.shares is not None:
        arrays["sample_mixture"] = (("samples", mixture_dimension), assignment.shares)
    return arrays
