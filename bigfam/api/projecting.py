"""The public function `project`: score new samples on a fit, and assign them to labelled groups.

A fit is the Dataset that `pca` returns, and its model is the part that can be saved. The scores are Dask arrays. By
default they are lazy, with one task for each tile, a run of consecutive samples. `Arrays` maps a variable's name to its
(dimensions, values), as `xarray.Dataset` takes them.

Scoring has two steps, both set up by `ProjectJob`. A `Scorer` projects the genotypes on the model's loadings. A
`ScoreFinisher` then corrects the shrinkage of those scores towards zero, and assigns the groups with its `reference`, a
classifier trained on the labelled samples of the fit.
"""

from typing import Any, Unpack

import dask
import dask.array as da
import numpy as np
import xarray as xr

from bigfam.api.arguments import Genotypes, Labels, model_argument, start_job
from bigfam.api.merging import align_with_input, check_mergeable
from bigfam.api.models import drop_excluded_labels
from bigfam.data.arrays import Arrays, sample_arrays
from bigfam.engine.matrix.scoring import Scorer, score_tile
from bigfam.io.results.fit_dataset import sgkit_projection_scale
from bigfam.io.results.groups import group_arrays
from bigfam.options import File, Grouping, ResourceOptions
from bigfam.utils.warning_codes import RunWarning
from bigfam.workflow.jobs.project import ProjectJob, ProjectResult
from bigfam.workflow.project.scoring import FinalScores, ScoreFinisher


def _score_arrays(final_scores: FinalScores) -> Arrays:
    """Return the samples' scores and call rates, and their groups if labels were given."""
    arrays: Arrays = {
        "sample_score": (("samples", "components"), final_scores.scores),
        "sample_call_rate": (("samples",), final_scores.call_rate),
    }
    return arrays | group_arrays(final_scores.groups) if final_scores.groups else arrays


def _arrays_of_tile(tile: slice, scorer: Scorer, finisher: ScoreFinisher) -> Arrays:
    """Score one tile of samples, as a Dask task. `finish` takes the index of the tile's first sample as `first`."""
    uncorrected_scores, call_rate = score_tile(tile, scorer)
    return _score_arrays(finisher.finish(uncorrected_scores, call_rate, first=tile.start))


def _opaque_delayed(value: Any) -> Any:
    """Wrap a dataclass in a Dask task through a closure. Passed directly, Dask would traverse and hash its fields."""
    return dask.delayed(lambda: value, pure=False)()


def _lazy_arrays(result: ProjectResult) -> Arrays:
    """Return the result's variables as Dask arrays, with one task for each tile of samples."""
    tiles = result.matched_cohort.scorer.tiles(result.matched_cohort.plan)
    scorer, finisher = _opaque_delayed(result.matched_cohort.scorer), _opaque_delayed(result.finisher)
    tasks = [dask.delayed(_arrays_of_tile, pure=False)(tile, scorer, finisher) for tile in tiles]
    # Scoring zero samples gives each array's name, dimensions and dtype without reading any genotypes.
    n_components = len(result.finisher.correction_factors)
    arrays = _score_arrays(result.finisher.finish(np.zeros((0, n_components)), np.zeros(0)))
    for name, (dims, empty_values) in arrays.items():
        if "samples" in dims:
            chunks = [
                da.from_delayed(
                    task[name][1], shape=(tile.stop - tile.start, *empty_values.shape[1:]), dtype=empty_values.dtype
                )
                for tile, task in zip(tiles, tasks, strict=True)
            ]
            arrays[name] = (dims, da.concatenate(chunks))
    return arrays


def _computed_arrays(final_scores: FinalScores) -> Arrays:
    """Wrap scores that are already computed as Dask arrays, so that `project` always returns the same type."""
    return {
        name: (dims, da.from_array(values, chunks=-1, name=False) if "samples" in dims else values)
        for name, (dims, values) in _score_arrays(final_scores).items()
    }


def _projection_dataset(result: ProjectResult, correction: bool, warnings: list[RunWarning]) -> xr.Dataset:
    """Return the Dataset of the new samples' scores, with attributes that record how the variants were matched."""
    model, cohort, match = result.model, result.matched_cohort.cohort, result.matched_cohort.match
    arrays = _computed_arrays(result.final_scores) if result.final_scores else _lazy_arrays(result)
    dims, scores = arrays["sample_score"]
    # sgkit's scores are bigfam's times each component's singular value on sgkit's scale.
    arrays["sample_pca_projection"] = (dims, scores * sgkit_projection_scale(model))
    # The shrinkage factor is NaN for a component that is not significantly above noise.
    arrays["component_corrected"] = (("components",), ~np.isnan(model["component_shrinkage"]) & correction)
    attributes = {
        "input": cohort.origin,
        "matched_by": match.matched_by,
        "n_variants": len(match.new_rows),  # the variants of the input that matched one of the model
        "variants": match.counts,
        "warnings": [warning.message for warning in warnings],
        "warning_codes": [warning.code.value for warning in warnings],
    }
    if result.matched_cohort.build:
        attributes["build"] = result.matched_cohort.build
    if result.finisher.reference:
        attributes["groups"] = result.finisher.reference.summary.to_json()
    return xr.Dataset(sample_arrays(cohort.samples) | arrays, attrs=attributes)


def project(
    fit: xr.Dataset | File,
    genotypes: Genotypes,
    *,
    correction: bool = True,
    labels: Labels = None,
    broad_labels: Labels = None,
    min_probability: float = Grouping.min_probability,
    mixture: bool = Grouping.mixture,
    merge: bool = False,
    **options: Unpack[ResourceOptions],
) -> xr.Dataset:
    """Score new samples on a fit. A sample's score does not depend on which other samples are projected with it.

    The result is lazy, and Dask's own settings decide where it is computed. If `threads` or `scheduler` is given, it is
    computed immediately with those resources.

    Parameters
    ----------
    fit
        What `pca` returned, the path of a model store, or "1000g" for the built-in human panel, which has labels.
    genotypes
        A Dataset, or anything else that `open_genotypes` takes.
    correction
        Correct the shrinkage of projected scores towards zero, so that new and fitted samples share one scale. Samples
        that were in the fit are recognised by their ID and scores, and are not corrected. Nor are components whose
        eigenvalue is not significantly above those of noise.
    labels
        The groups of some of the fit's samples: a table's path, a mapping or Series by ID, or one for each sample.
    broad_labels
        Broader groups of the same samples, such as continents, in which those of `labels` are nested. A sample for
        which no group is probable enough gets its broad group, if that is.
    min_probability
        A sample whose most probable group has a lower probability than this is "unassigned".
    mixture
        Also estimate each sample's mixture proportions of the labelled groups.
    merge
        Return the input Dataset with the new variables added, as sgkit does. By default only they are returned.
    **options
        Resources and the rules for calling genotypes, as for `open_genotypes`. With `absent_is_reference`, the model's
        variants that the input lacks are homozygous for the reference too.

    Returns
    -------
    xarray.Dataset
        `sample_score` and sgkit's `sample_pca_projection` (samples, components), `sample_call_rate` over the model's
        variants, and `component_corrected`, which says whether each component was corrected for shrinkage. A sample
        with too few calls has scores of NaN. The attribute `variants` counts the outcomes of matching the variants to
        the model's.

        With labels, also `group_id`, `sample_group`, `sample_group_probability` (samples, groups),
        `sample_far_from_groups` and, with `mixture`, `sample_mixture`. The attribute `groups` holds the accuracy of the
        assignment, cross-validated on the labelled samples.

        With broad groups, also `broad_group_id`, `sample_broad_group_probability`, and the most probable group of each
        level: `sample_broad_group` and `sample_fine_group`. The mixture is then of the broad groups. With the built-in
        panel, the attribute `build` names the genome build of the genotypes.

    Examples
    --------
    >>> import bigfam
    >>> ds = bigfam.simulate(150, 3000, n_populations=2, fst=0.05)
    >>> panel, new = ds.isel(samples=slice(0, None, 2)), ds.isel(samples=slice(1, None, 2))
    >>> fit = bigfam.pca(panel, n_components=2, relatives="none")
    >>> projection = bigfam.project(fit, new, labels=panel["sample_true_population"])
    >>> print((projection["sample_group"] == new["sample_true_population"]).values.mean() > 0.9)
    True
    """
    check_mergeable(genotypes, merge)
    grouping = Grouping(labels=labels, broad_labels=broad_labels, min_probability=min_probability, mixture=mixture)
    job = ProjectJob(
        model=model_argument(fit),
        genotypes=genotypes,
        grouping=drop_excluded_labels(grouping, fit),  # the model lacks the samples that keep or remove left out
        correction=correction,
        deferred=options.get("threads") is None and options.get("scheduler") is None,
    )
    with start_job(job, options, ResourceOptions) as (session, _):
        result = job.run(session)
    return align_with_input(_projection_dataset(result, correction, session.monitor.warnings), genotypes, merge)
