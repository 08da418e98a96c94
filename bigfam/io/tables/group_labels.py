"""Read each sample's group label, such as its population.

`options` is a `Grouping` for `--labels` (assign all samples to the groups), or a `Within` for `--within` (fit a PCA in
each group), which is a subclass. Its `flag` is the option's name, its `origin` names the labels in messages, and
`is_file` says whether they are given as a path.

The labels come from a file or, in Python, from a mapping or pandas Series keyed by sample ID, or from a sequence in the
order of the samples. The result is an array of `str` in the order of the samples, with "" for no label.
"""

from pathlib import Path
from typing import Any

import numpy as np

from bigfam.data.arrays import samples_from
from bigfam.data.assignment import UNASSIGNED, Labels
from bigfam.data.cohort import Samples, text_array
from bigfam.data.model import Model
from bigfam.errors import BigfamError
from bigfam.io.tables.list_checks import report_unknown
from bigfam.io.tables.sample_lists import BROAD_LABEL_NAMES, read_labels
from bigfam.options import BroadGrouping, Grouping, Within
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import WarningCode
from bigfam.utils.words import plural, verb

# What R, pandas, plink, spreadsheets and bigfam itself write for a sample with no label, in upper case.
_MISSING_LABELS = ("NA", "N/A", "#N/A", "NAN", "<NA>", "NONE", "NULL", ".", "-", "?", "-9", "UNKNOWN", "UNASSIGNED")


def _as_label_array(values: Any) -> np.ndarray:
    """Convert values to an array of `str`, with "" for None and NaN."""
    items = np.asarray(values, dtype=object).ravel().tolist()
    return text_array("" if item is None or (isinstance(item, float) and np.isnan(item)) else item for item in items)


def _labels_by_id(items: list[tuple[Any, Any]], samples: Samples, origin: str, monitor: Monitor) -> np.ndarray:
    """Return each sample's label from (sample ID, label) items. Refuse two different labels for one sample."""
    labels = np.full(len(samples), "", dtype=object)
    unknown_ids = []
    iids, item_labels = text_array(iid for iid, _ in items), _as_label_array([label for _, label in items])
    for iid, label in zip(iids, item_labels, strict=True):
        if (index := samples.find(None, iid, origin)) < 0:  # None: there is no family ID
            unknown_ids.append(iid)
        elif labels[index] not in ("", label):
            raise BigfamError(f"{origin}: sample {iid!r} has both {labels[index]!r} and {label!r}. Keep one.")
        else:
            labels[index] = label
    report_unknown(origin, unknown_ids, len(items) - len(unknown_ids), "samples", monitor)
    return labels


def is_positional(labels: Any) -> bool:
    """Return whether labels have no IDs and follow the samples' order, as in a list or a Series with a RangeIndex."""
    has_default_index = type(getattr(labels, "index", None)).__name__ == "RangeIndex"
    return np.ndim(labels) == 1 and (has_default_index or not hasattr(labels, "items"))


def _raw_labels(options: Grouping, samples: Samples, monitor: Monitor) -> np.ndarray:
    """Return each sample's label as the user wrote it, including words such as NA."""
    source = options.labels
    if options.is_file:
        if not Path(source).exists():
            raise BigfamError(f"--{options.flag} {source} does not exist. Check the path.")
        if isinstance(options, BroadGrouping):
            return read_labels(options.origin, samples, monitor, BROAD_LABEL_NAMES)
        return read_labels(options.origin, samples, monitor)
    if np.ndim(source) > 1:
        raise BigfamError(f"{options.flag} has several columns. Pass one, as a Series with the IDs as its index.")
    if not is_positional(source):
        if not hasattr(source, "items"):
            raise BigfamError(f"Give {options.flag} as a path, a mapping or Series by ID, or one for each sample.")
        return _labels_by_id(list(source.items()), samples, options.origin, monitor)
    labels = _as_label_array(source)
    if len(labels) != len(samples):
        raise BigfamError(f"There are {len(labels):,} labels for {len(samples):,} samples. Give one for each.")
    return labels


def group_labels(options: Grouping, samples: Samples, monitor: Monitor) -> np.ndarray:
    """Return each sample's label, or "" if it has none. A word such as NA counts as none, with a warning."""
    labels = _raw_labels(options, samples, monitor)
    if isinstance(options, Within):  # --within often gets bigfam's .groups.tsv, whose "unassigned" needs no warning
        labels[labels == UNASSIGNED] = ""
    for word in sorted(word for word in set(labels.tolist()) if word.upper() in _MISSING_LABELS):
        count = int(np.count_nonzero(labels == word))
        monitor.warn(
            WarningCode.LABELS_READ_AS_MISSING,
            f"{options.origin}: the {plural(count, 'sample')} marked {word!r} {verb(count, 'counts', 'count')} as "
            "having no label. If that is a group, rename it.",
        )
        labels[labels == word] = ""
    return labels


def nest_groups(labels: np.ndarray, broad_labels: np.ndarray, origin: str) -> dict[str, str]:
    """Return the broad group of each group, from two labels for each sample. Refuse groups that are not nested.

    A group whose samples have no broad label is a broad group by itself. `origin` names the broad labels in messages.
    """
    broad_by_group: dict[str, str] = {}
    for group, broad_group in dict.fromkeys(zip(labels.tolist(), broad_labels.tolist(), strict=True)):
        if group and broad_group and broad_by_group.setdefault(group, broad_group) != broad_group:
            raise BigfamError(
                f"{origin} puts the samples labelled {group!r} in both {broad_by_group[group]!r} and {broad_group!r}. "
                "Each group must lie within one broad group. Correct the labels."
            )
    broad_by_group |= {group: group for group in set(labels.tolist()) - {"", *broad_by_group}}
    for group, broad_group in broad_by_group.items():
        if broad_group in broad_by_group and broad_group != group:
            raise BigfamError(f"{origin}: {broad_group!r} names both a group and a different broad group. Rename one.")
    return broad_by_group


def read_nested_labels(options: Grouping, samples: Samples, monitor: Monitor) -> Labels | None:
    """Return the samples' --labels, nested in their --broad-labels if those are given. None without --labels."""
    if options.labels is None:
        return None
    labels = group_labels(options, samples, monitor)
    if options.broad_labels is None:
        return Labels(labels)
    broad_options = BroadGrouping(options.broad_labels)
    return Labels(labels, nest_groups(labels, group_labels(broad_options, samples, monitor), broad_options.origin))


def labels_of_model(model: Model, options: Grouping, monitor: Monitor) -> Labels | None:
    """Return the labels of a model's samples: those that the user gave, or else those of a built-in panel, if any."""
    if options.labels is None and (panel := model.summary.panel):
        groups = panel.classifier.groups
        return Labels(model["sample_label"], dict(zip(groups.names, groups.broad_groups or (), strict=False)))
    options.require_labels_for_mixture()
    return read_nested_labels(options, samples_from(model.arrays), monitor)
