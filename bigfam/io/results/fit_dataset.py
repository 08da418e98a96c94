"""Convert a model (a fitted PCA: named arrays and a summary) to the xarray Dataset of the Python API, and back.

A model has only the samples that --keep and --remove left, and only the variants of the fit. The Dataset must merge
with the Dataset of the input, as the results of sgkit do. So its dimensions `samples` and `variants` are the input's:

- Arrays over samples are expanded to all the input's samples, with a fill value for those that were left out.
- Arrays over the model's variants keep their length, and get the prefix "model_" on their names and dimensions.
- The variables of `sgkit.pca` are added, on sgkit's scale.
"""

from typing import Any

import numpy as np
import xarray as xr

from bigfam.data.arrays import SAMPLE_INDEXES, Arrays, sample_arrays
from bigfam.data.cohort import Samples, text_array
from bigfam.data.migration import migrate_model
from bigfam.data.model import EXCLUDED, Model
from bigfam.data.pairs import NOT_COMPARED, positions_of
from bigfam.errors import BigfamError
from bigfam.io.results.dataset import (
    COMPONENT_NUMBER,
    Dataset,
    component_numbers,
    current_positions,
    decoded_attributes,
    first_order,
    values_of,
    with_positions,
)

# The attribute that lists the model's arrays, as opposed to the Dataset's other variables.
MODEL_ARRAYS = "model_arrays"
# After a merge with the input, the attribute that lists the attributes that came from the input.
FROM_INPUT = "input_attributes"

_VARIANT_DIMENSIONS = ("variants", "contigs", "alleles")
_MODEL_PREFIX = "model_"
# The arrays of counts, in which 0 is a real value and so cannot mark a sample that was left out.
_COUNT_ARRAYS = ("sample_n_relatives", "sample_mendel_errors", "sample_x_calls")
# With allele frequency q, sgkit divides genotypes by sqrt(q(1 − q)). bigfam divides them by their observed standard
# deviation, which is sqrt(2q(1 − q)) under Hardy–Weinberg equilibrium. sgkit's values are then larger by this factor.
_SGKIT_SCALE = 2**0.5


def sgkit_projection_scale(model: Model) -> np.ndarray:
    """Return each component's factor from bigfam's scores, of about unit length, to sgkit's `sample_pca_projection`.

    It is the singular value on sgkit's scale, sqrt(2 × eigenvalue × variants). The eigenvalues are those of the
    Gram matrix of the standardised genotypes, divided by the number of variants.
    """
    return _SGKIT_SCALE * np.sqrt(model["component_eigenvalue"] * model.summary.n_variants)


def _fill_value(name: str, dtype: np.dtype) -> Any:
    """Return the value that an array over samples has for a sample that was left out.

    It is -1 (`NOT_COMPARED`) for counts, NaN for real numbers, "excluded" for text, and otherwise 0 or False.
    """
    if name in _COUNT_ARRAYS:
        return NOT_COMPARED
    if name in ("sample_inferred_paternal_id", "sample_inferred_maternal_id"):
        return "0"  # an unknown parent
    # `relate --against` compares new samples with an existing cohort. Its result lists all the new samples, but only
    # those of the cohort that a pair refers to. So a sample that was left out is a new one.
    if name == "sample_is_new":
        return True
    return {"f": np.nan, "O": EXCLUDED}.get(dtype.kind, 0)


def expand_to_input(arrays: Arrays, input_samples: Samples, kept_samples: np.ndarray) -> Arrays:
    """Return a result's arrays with the names and dimensions of its Dataset, and the IDs of all `input_samples`.

    `Arrays` maps each name to (dimensions, values). `kept_samples` gives the index in the input of each sample of the
    arrays. The arrays that hold sample indexes (`SAMPLE_INDEXES`) are renumbered to index the input.
    """
    expanded_arrays: Arrays = {}
    for name, (dims, values) in arrays.items():
        if dims[0] in _VARIANT_DIMENSIONS:
            model_dims = tuple(_MODEL_PREFIX + dim if dim in _VARIANT_DIMENSIONS else dim for dim in dims)
            expanded_arrays[_MODEL_PREFIX + name] = (model_dims, values)
        elif dims[0] == "samples":
            shape = (len(input_samples), *values.shape[1:])
            expanded_values = np.full(shape, _fill_value(name, values.dtype), dtype=values.dtype)
            expanded_values[kept_samples] = values
            expanded_arrays[name] = (dims, expanded_values)
        else:
            expanded_arrays[name] = (dims, kept_samples[values] if name in SAMPLE_INDEXES else values)
    return expanded_arrays | sample_arrays(input_samples)


def fit_dataset(
    model: Model, input_samples: Samples, kept_samples: np.ndarray, n_input_variants: int, variant_rows: np.ndarray
) -> xr.Dataset:
    """Return a model as a Dataset over the input's samples and variants, with its summary as the attributes.

    `kept_samples` and `variant_rows` give the index in the input of each of the model's samples and variants. sgkit's
    explained variance is taken over the samples that passed --mind (`in_fit`). Variants outside the fit get loading 0.
    """
    projection = model["sample_score"] * sgkit_projection_scale(model)
    variance = projection[model.in_fit].var(axis=0)
    total_variance = _SGKIT_SCALE**2 * model.fit.total_variance  # summed over the standardised variants
    arrays = model.arrays | {"sample_pca_projection": (("samples", "components"), projection)}
    variables = with_positions(expand_to_input(arrays, input_samples, kept_samples))
    variables[COMPONENT_NUMBER] = (("components",), np.arange(1, len(variance) + 1))
    variables["sample_pca_explained_variance"] = (("components",), variance)
    variables["sample_pca_explained_variance_ratio"] = (("components",), variance / total_variance)
    if "variant_loading" in model:
        unit_loadings = np.zeros((n_input_variants, len(variance)))
        unit_loadings[variant_rows] = model["variant_loading"] / np.linalg.norm(model["variant_loading"], axis=0)
        variables["sample_pca_component"] = (("variants", "components"), unit_loadings)
        variables["sample_pca_loading"] = (("variants", "components"), unit_loadings * np.sqrt(variance))
    return Dataset(variables, attrs=model.summary.to_json() | {MODEL_ARRAYS: list(model.arrays)})


def result_attributes(ds: xr.Dataset) -> dict[str, Any]:
    """Return a result's own attributes, without those of an input that it was merged into."""
    attributes = decoded_attributes(ds.attrs)
    input_keys = (FROM_INPUT, *attributes.get(FROM_INPUT, ()))
    return {key: value for key, value in attributes.items() if key not in input_keys}


def kept_rows(fit: xr.Dataset) -> np.ndarray:
    """Return the positions in a fit's Dataset of its model's samples, in the model's order."""
    order = first_order(fit)
    return order[text_array(fit["sample_role"].values)[order] != EXCLUDED]  # "excluded" is the fill value for text


def _summary_of_components(summary: dict[str, Any], numbers: np.ndarray) -> dict[str, Any]:
    """Return the summary of a fit that has only the components with these original numbers."""
    if (np.diff(numbers) <= 0).any():
        raise BigfamError("The components of this fit were reordered or repeated. Keep them in their order.")
    if len(numbers) == summary["options"]["n_components"]:
        return summary
    new_number = {number: position for position, number in enumerate(numbers.tolist(), 1)}
    lists = {
        key: [new_number[old] for old in summary[key] if old in new_number]
        for key in ("recommended", "near_equal")
        if key in summary
    }
    findings = [each for each in summary["findings"] if each["component"] in new_number]
    return (
        summary
        | lists
        | {
            "options": summary["options"] | {"n_components": len(numbers)},
            "n_above_noise": int(np.count_nonzero(numbers <= summary["n_above_noise"])),
            "findings": [each | {"component": new_number[each["component"]]} for each in findings],
        }
    )


def model_of(fit: xr.Dataset) -> Model:
    """Return the model of a Dataset that `fit_dataset` made, in this release or an earlier one.

    Its samples may have been reordered since, and some of its components dropped.
    """
    attributes = result_attributes(fit)
    names = attributes.get(MODEL_ARRAYS)
    if names is None or not all(name in fit or _MODEL_PREFIX + name in fit for name in names):
        raise BigfamError("This Dataset is not a whole fit. Pass what bigfam.pca returned, before any further merge.")
    if "samples" not in fit.dims or len(kept_samples := kept_rows(fit)) != attributes["n_samples"]:
        raise BigfamError("Samples were dropped from this fit. Pass what bigfam.pca returned, with all its samples.")
    # The attribute "groups" describes an assignment to labelled groups, which is not part of a model.
    summary = {key: value for key, value in attributes.items() if key not in (MODEL_ARRAYS, "groups")}
    summary = _summary_of_components(summary, component_numbers(fit))
    arrays: Arrays = {}
    for name in names:
        dims, values = values_of(fit, _MODEL_PREFIX + name if _MODEL_PREFIX + name in fit else name)
        dims = tuple(dim.removeprefix(_MODEL_PREFIX) for dim in dims)
        if values.dtype.kind in "SUTO":  # any of NumPy's types of text
            values = text_array(values).reshape(values.shape)
        if name in SAMPLE_INDEXES:  # renumber from the input's samples to the kept ones
            values = positions_of(kept_samples, fit.sizes["samples"])[current_positions(fit, name)]
        arrays[name] = (dims, values[kept_samples] if dims[0] == "samples" else values)
    return migrate_model(arrays, summary)  # converts an earlier release's arrays and summary
