"""Save and open models, score new samples, and write reports."""

import os
from typing import Unpack

import dask
import dask.array as da
import numpy as np
import xarray as xr

from bigfam.api.shared import Genotypes, session_for, with_own_labels
from bigfam.arrays import sample_arrays, samples_from
from bigfam.engine.scoring import score_tile
from bigfam.io.atomic import outputs
from bigfam.io.results.fit_dataset import fit_dataset, model_of, sgkit_projection_scale
from bigfam.io.stores.model import read_model, write_model
from bigfam.model import Model
from bigfam.options import File, Filters, ResourceOptions
from bigfam.progress import Monitor
from bigfam.workflow.project import prepare_projection
from bigfam.workflow.report import make_report


def _model(fit: xr.Dataset | File) -> Model:
    return model_of(fit) if isinstance(fit, xr.Dataset) else read_model(os.fspath(fit))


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


def project(
    fit: xr.Dataset | File,
    genotypes: Genotypes,
    *,
    correction: bool = True,
    absent_is_reference: bool = False,
    **options: Unpack[ResourceOptions],
) -> xr.Dataset:
    """Score new samples on a fit, lazily. A sample's score does not depend on the others in its batch.

    Parameters
    ----------
    fit : what `pca` returned, or a model store.
    correction : undo shrinkage, so that new and fitted samples share one scale. Samples that were in the fit
        are recognised, and left as they are.
    absent_is_reference : read missing calls and absent variants as the reference, for a VCF that lists only the others.

    Returns
    -------
    `sample_score` and `sample_pca_projection` (samples, components), `sample_call_rate` over the
    model's variants, and `component_corrected`. The attributes count how variants matched.
    """
    model = _model(fit)
    with session_for(options, ResourceOptions) as session:
        projection = prepare_projection(session, model, genotypes, correction, Filters(), absent_is_reference)
    # Out of Dask's sight in a closure: it would take a dataclass apart, and hash it.
    own, known, k = projection.scorer, projection.namesakes, len(projection.factors)
    scorer = dask.delayed(lambda: own, pure=False)()
    namesakes = dask.delayed(lambda: known, pure=False)()
    scores, rates = [], []
    for tile in projection.scorer.tiles(projection.plan):
        score, rate = dask.delayed(score_tile, nout=2, pure=False)(tile, scorer)
        scores.append(
            da.from_delayed(
                namesakes.corrected(projection.factors, tile.start, score, rate)[0], (tile.stop - tile.start, k), float
            )
        )
        rates.append(da.from_delayed(rate, (tile.stop - tile.start,), float))
    joined = da.concatenate(scores)
    arrays = {
        "sample_score": (("samples", "components"), joined),
        "sample_pca_projection": (("samples", "components"), joined * sgkit_projection_scale(model)),
        "sample_call_rate": (("samples",), da.concatenate(rates)),
        "component_corrected": (("components",), ~np.isnan(model["component_shrinkage"]) & correction),
    }
    attributes = {"matched_by": projection.match.by, "variants": projection.match.counts}
    return with_own_labels(xr.Dataset(sample_arrays(projection.cohort.samples) | arrays, attrs=attributes), genotypes)


def write_report(fit: xr.Dataset | File, out: File, *, labels: File | None = None, figures: str | None = None) -> None:
    """Write the report of a fit or a model store as `out`.html.

    Parameters
    ----------
    labels : a table of samples and the populations to colour them by.
    figures : "png", "svg" or "pdf", to save each figure beside the page as well.
    """
    make_report(_model(fit), os.fspath(out), labels, figures, Monitor())
