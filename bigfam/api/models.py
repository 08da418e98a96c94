"""The public functions that save a fit, open a saved one, and write the HTML report.

A fit is the Dataset that `pca` returns. It has an entry for every input sample. The model is the same result without
the samples that `keep` or `remove` excluded, and a model store is the Zarr store that holds it. A projection is the
Dataset of new samples' scores that `project` returns.
"""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bigfam.api.arguments import Labels, store_path
from bigfam.data.arrays import SAMPLE_NAMES, Arrays, samples_from
from bigfam.data.assignment import Assignment, GroupsSummary
from bigfam.data.cohort import text_array
from bigfam.data.summary import decode_warnings
from bigfam.errors import BigfamError
from bigfam.io.outputs import Output, Outputs
from bigfam.io.results.fit_dataset import fit_dataset, kept_rows, model_of, result_attributes
from bigfam.io.stores.model import read_model, write_model
from bigfam.io.tables.group_labels import is_positional
from bigfam.options import File, Grouping, Resources
from bigfam.report.projected_samples import ProjectedSamples
from bigfam.utils.progress import Monitor
from bigfam.workflow.jobs.base import checked_outputs
from bigfam.workflow.jobs.report import ReportJob


def drop_excluded_labels(grouping: Grouping, fit: xr.Dataset | File) -> Grouping:
    """If `grouping` has one label for each sample of the Dataset `fit`, drop those of the excluded samples.

    The remaining labels match the rows of the model. Labels that are given by sample ID need no change. `grouping`
    holds the options for assigning samples to labelled groups.
    """
    for name in ("labels", "broad_labels"):
        labels = getattr(grouping, name)
        if isinstance(fit, xr.Dataset) and is_positional(labels) and len(labels) == fit.sizes["samples"]:
            changes: dict[str, Any] = {name: np.asarray(labels, dtype=object)[kept_rows(fit)]}
            grouping = replace(grouping, **changes)
    return grouping


def save_model(fit: xr.Dataset, store: File) -> None:
    """Write a fit as the model store that the command line writes.

    Parameters
    ----------
    fit
        What `pca` returned.
    store
        The path of the Zarr store to write.

    Returns
    -------
    None
        Pass `store` to `open_model`, `project` or `write_report`.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(60, 3000, n_populations=2, fst=0.05)
    >>> bigfam.save_model(bigfam.pca(ds, n_components=2, relatives="none"), "panel.model.zarr")
    >>> bigfam.project("panel.model.zarr", ds)["sample_score"].shape
    (60, 2)
    """
    # The suffix "" makes `store` the whole name. It is written under a temporary path, and renamed when complete.
    # `kind` says that the output is a store, and what it holds.
    model, outputs = model_of(fit), Outputs(store_path(store), [Output("", kind="model")])
    outputs.check()
    with outputs.writing(Monitor().warn):
        write_model(outputs.staging_path(""), model)


def open_model(store: File) -> xr.Dataset:
    """Read a model store, as written by `save_model` or `bigfam pca`.

    Parameters
    ----------
    store
        The store's path or URL, the `--out` prefix of the run that wrote it, or "1000g" for the built-in human
        panel. A file, folder or prefix of that name takes precedence.

    Returns
    -------
    xarray.Dataset
        The fit as `pca` returns it, but without the samples that `keep` or `remove` excluded and the variants that the
        fit did not use.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(60, 3000, n_populations=2, fst=0.05)
    >>> bigfam.save_model(bigfam.pca(ds, n_components=2, relatives="none"), "run.model.zarr")
    >>> list(bigfam.recommended_scores(bigfam.open_model("run")))
    ['PC1']
    """
    model = read_model(os.fspath(store))
    samples, n_variants = samples_from(model.arrays), model.summary.n_variants
    # The model stands in for the input, so the index in the input of each sample and variant is its own.
    return fit_dataset(model, samples, np.arange(len(samples)), n_variants, np.arange(n_variants))


def _group_assignment(projection: xr.Dataset, summary: dict[str, Any]) -> Assignment:
    """Rebuild the assignment of samples to groups from the Dataset that `project` returned."""
    return Assignment(
        summary=GroupsSummary.from_json(summary),
        group=projection["sample_group"].values,
        probabilities=projection["sample_group_probability"].values,
        is_far_from_groups=projection["sample_far_from_groups"].values,
        shares=projection["sample_mixture"].values if "sample_mixture" in projection else None,
    )


def _projected_samples(projection: xr.Dataset) -> ProjectedSamples:
    """Extract what the report needs from the Dataset that `project` returned, computing it if it is lazy."""
    attributes = result_attributes(projection)
    if "matched_by" not in attributes or "sample_score" not in projection:
        raise BigfamError("This Dataset is not a projection. Pass what bigfam.project returned.")
    # A projection made with merge=True also holds the genotypes, which must not be loaded.
    computed = projection.drop_dims("variants", errors="ignore").compute()
    # `Arrays` maps a name to (dimension names, values). The dimension names are not needed here.
    ids: Arrays = {name: ((), text_array(computed[name].values)) for name in SAMPLE_NAMES if name in computed}
    return ProjectedSamples(
        origin=attributes["input"],
        samples=samples_from(ids),
        scores=computed["sample_score"].values,
        call_rate=computed["sample_call_rate"].values,
        corrected=bool(computed["component_corrected"].any()),  # for the shrinkage of projected scores towards zero
        matched_by=attributes["matched_by"],  # what variants were matched to the model's by, such as position
        n_matched=attributes["n_variants"],
        build=attributes.get("build"),
        counts=attributes["variants"],  # the model's variants by outcome of the matching, such as "alleles swapped"
        groups=_group_assignment(computed, attributes["groups"]) if "groups" in attributes else None,
        warnings=list(decode_warnings(attributes["warnings"], attributes.get("warning_codes", []))),
    )


def write_report(
    fit: xr.Dataset | File,
    out: File,
    *,
    labels: Labels = None,
    figures: str | None = None,
    projection: xr.Dataset | None = None,
) -> None:
    """Write the report of a fit, or of new samples projected on it, as one HTML file.

    Parameters
    ----------
    fit
        What `pca` returned, or the path of a model store.
    out
        A prefix. The report is written to `out` followed by `.html`.
    labels
        The groups of some of the fit's samples, as for `project`.
    figures
        "png", "svg" or "pdf", to save each figure beside the page as well.
    projection
        What `project` returned for this fit, to write the report of those new samples instead.

    Returns
    -------
    None
        Open the page in a browser.

    Examples
    --------
    >>> import bigfam
    >>> from pathlib import Path
    >>> ds = bigfam.simulate(60, 3000, n_populations=2, fst=0.05)
    >>> bigfam.write_report(bigfam.pca(ds, n_components=2, relatives="none"), "run")
    >>> "Use PC1" in Path("run.html").read_text(encoding="utf-8")
    True
    """
    if isinstance(fit, xr.Dataset):
        model, store = model_of(fit), None
    else:
        model, store = read_model(os.fspath(fit)), os.fspath(fit)
    job = ReportJob(
        prefix=os.fspath(out).removesuffix(".html"),
        model=model,
        store=store,
        grouping=drop_excluded_labels(Grouping(labels), fit),
        figure_format=figures,
        projected_samples=None if projection is None else _projected_samples(projection),
    )
    outputs, monitor = checked_outputs(job, Resources()), Monitor()
    with outputs.writing(monitor.warn):
        job.run(monitor, outputs)
