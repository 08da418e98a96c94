"""Save and open models, and write reports."""

import os
from dataclasses import replace

import numpy as np
import xarray as xr

from bigfam.api.shared import Labels
from bigfam.arrays import SAMPLE_NAMES, samples_from
from bigfam.assignment import Assignment
from bigfam.cohort import text_array
from bigfam.errors import BigfamError
from bigfam.io.atomic import outputs
from bigfam.io.results.fit_dataset import fit_dataset, model_of
from bigfam.io.stores.model import prefix_of, read_model, write_model
from bigfam.io.tables.group_labels import is_in_order
from bigfam.model import EXCLUDED, Model
from bigfam.options import File, Grouping
from bigfam.progress import Monitor
from bigfam.report.projection import Placed
from bigfam.workflow.report import make_report


def model_from(fit: xr.Dataset | File) -> Model:
    return model_of(fit) if isinstance(fit, xr.Dataset) else read_model(os.fspath(fit))


def for_model(grouping: Grouping, fit: xr.Dataset | File) -> Grouping:
    """One label for each sample of a Dataset includes those that its model has left out."""
    if (
        not isinstance(fit, xr.Dataset)
        or not is_in_order(grouping.labels)
        or len(grouping.labels) != fit.sizes["samples"]
    ):
        return grouping
    return replace(grouping, labels=np.asarray(grouping.labels, dtype=object)[fit["sample_role"].values != EXCLUDED])


def save_model(fit: xr.Dataset, store: File) -> None:
    """Write a fit from `pca` as the model store that the command line writes."""
    with outputs() as staged:
        write_model(staged.add(os.fspath(store), "model"), model_of(fit))


def open_model(store: File) -> xr.Dataset:
    """Read a model store as the Dataset that `pca` returns, over the model's own samples and variants."""
    model = read_model(os.fspath(store))
    samples = samples_from(model.arrays)
    p = model.summary["n_variants"]
    return fit_dataset(model, samples, np.arange(len(samples)), p, np.arange(p))


def _placed(projection: xr.Dataset) -> Placed:
    if "matched_by" not in projection.attrs or "sample_score" not in projection:
        raise BigfamError("This Dataset is not a projection. Pass what bigfam.project returned.")
    found, attributes, groups = projection.compute(), projection.attrs, None
    if "sample_group" in found:
        shares = found["sample_mixture"].values if "sample_mixture" in found else None
        chances, far = found["sample_group_probability"].values, found["sample_far_from_groups"].values
        groups = Assignment(attributes["groups"], found["sample_group"].values, chances, far, shares)
    samples = samples_from({name: ((), text_array(found[name].values)) for name in SAMPLE_NAMES if name in found})
    scores = (found["sample_score"].values, found["sample_call_rate"].values, bool(found["component_corrected"].any()))
    matching = (attributes["matched_by"], attributes["n_variants"], attributes["variants"])
    return Placed(attributes["input"], samples, *scores, *matching, groups, attributes["warnings"])


def write_report(
    fit: xr.Dataset | File,
    out: File,
    *,
    labels: Labels = None,
    figures: str | None = None,
    projection: xr.Dataset | None = None,
) -> None:
    """Write the report of a fit or a model store as `out`.html.

    Parameters
    ----------
    labels : the groups of some of the fit's samples, as for `project`.
    figures : "png", "svg" or "pdf", to save each figure beside the page as well.
    projection : what `project` returned for this fit, to write the report of those new samples instead.
    """
    placed, grouping = None if projection is None else _placed(projection), for_model(Grouping(labels), fit)
    own_prefix = None if isinstance(fit, xr.Dataset) else prefix_of(os.fspath(fit))
    make_report(model_from(fit), os.fspath(out), grouping, figures, Monitor(), placed, own_prefix)
