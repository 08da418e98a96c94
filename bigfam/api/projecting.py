"""Score new samples, and find the groups that they resemble."""

from typing import Any, Unpack

import dask
import dask.array as da
import numpy as np
import xarray as xr

from bigfam.api.models import for_model, model_from
from bigfam.api.shared import Genotypes, Labels, session_for, with_own_labels
from bigfam.arrays import sample_arrays
from bigfam.engine.scoring import score_tile
from bigfam.io.results.fit_dataset import sgkit_projection_scale
from bigfam.io.results.groups import group_arrays
from bigfam.options import File, Filters, Grouping, ResourceOptions
from bigfam.workflow.project import prepare_projection, reference_for


def _hidden(value: Any) -> Any:
    """Keep a dataclass out of Dask's sight in a closure: it would take it apart, and hash it."""
    return dask.delayed(lambda: value, pure=False)()


def _joined(tiles: list[slice], parts: list[Any], like: np.ndarray) -> Any:
    shapes = [(tile.stop - tile.start, *like.shape[1:]) for tile in tiles]
    return da.concatenate([da.from_delayed(part, shape, like.dtype) for part, shape in zip(parts, shapes, strict=True)])


def project(
    fit: xr.Dataset | File,
    genotypes: Genotypes,
    *,
    correction: bool = True,
    absent_is_reference: bool = False,
    labels: Labels = None,
    min_probability: float = Grouping.min_probability,
    mixture: bool = Grouping.mixture,
    **options: Unpack[ResourceOptions],
) -> xr.Dataset:
    """Score new samples on a fit, lazily. A sample's score does not depend on the others in its batch.

    Parameters
    ----------
    fit : what `pca` returned, or a model store.
    correction : undo shrinkage, so that new and fitted samples share one scale. Samples that were in the fit
        are recognised, and left as they are.
    absent_is_reference : read missing calls and absent variants as the reference, for a VCF that lists only the others.
    labels : the groups of some of the fit's samples: a table, a mapping or Series by ID, or one for each sample.
    min_probability : a sample that is less sure of its group is "unassigned".
    mixture : also give each sample's shares of the groups.

    Returns
    -------
    `sample_score` and `sample_pca_projection` (samples, components), `sample_call_rate` over the
    model's variants, and `component_corrected`. The attributes count how variants matched.
    With labels, also `group_id`, `sample_group`, `sample_group_probability` (samples, groups), `sample_far_from_groups`
    and, if asked for, `sample_mixture`. The attribute `groups` says how cross-validation went.
    """
    model, grouping = model_from(fit), Grouping(labels, min_probability, mixture)
    with session_for(options, ResourceOptions) as session:
        _, reference = reference_for(model, for_model(grouping, fit), session.monitor)
        job = prepare_projection(session, model, genotypes, correction, Filters(), absent_is_reference)
    scorer, namesakes, tiles = _hidden(job.scorer), _hidden(job.namesakes), job.scorer.tiles(job.plan)
    plain, rates = zip(*(dask.delayed(score_tile, nout=2, pure=False)(tile, scorer) for tile in tiles), strict=True)
    corrected = [namesakes.corrected(job.factors, t.start, *own) for t, *own in zip(tiles, plain, rates, strict=True)]
    none = np.zeros((0, len(job.factors)))
    scores = _joined(tiles, [own[0] for own in corrected], none)
    arrays = {
        "sample_score": (("samples", "components"), scores),
        "sample_pca_projection": (("samples", "components"), scores * sgkit_projection_scale(model)),
        "sample_call_rate": (("samples",), _joined(tiles, list(rates), none[:, 0])),
        "component_corrected": (("components",), ~np.isnan(model["component_shrinkage"]) & correction),
    }
    attributes = {
        "input": job.cohort.origin,
        "matched_by": job.match.by,
        "n_variants": len(job.match.own),
        "variants": job.match.counts,
        "warnings": session.monitor.warnings,
    }
    if reference:
        judge, to_arrays = _hidden(reference), dask.delayed(group_arrays, pure=False)
        parts = [to_arrays(judge.assign_new(*own, pair[1])) for *own, pair in zip(plain, rates, corrected, strict=True)]
        for name, (dims, like) in group_arrays(reference.assign_new(none, none[:, 0], none[:, 0] > 0)).items():
            arrays[name] = (
                dims,
                _joined(tiles, [part[name][1] for part in parts], like) if "samples" in dims else like,
            )
        attributes["groups"] = reference.summary
    return with_own_labels(xr.Dataset(sample_arrays(job.cohort.samples) | arrays, attrs=attributes), genotypes)
