"""Bring a model that an earlier release wrote up to the current format.

A model is the result of `pca`: `Arrays`, which map each name to (dimension names, values), and a *summary* of the run's
options, counts and warnings, stored as JSON. docs/formats.md lists both.

Every model that is read from a Zarr store or rebuilt from a Dataset passes through `migrate_model`, so no other code
needs to know which release wrote it. All releases so far write format version 1, and have only added keys and arrays. A
missing key or array gets the value that describes what the earlier release did. A result that the earlier release never
computed, such as the check of sex, stays absent.

tests/stored holds the stores of each release: 0.1.0, and the commits 75381c3 and 423df45 (both numbered 0.2.0).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bigfam.data.arrays import Arrays, pairs_from
from bigfam.data.model import Model
from bigfam.data.relationships import relationships
from bigfam.data.summary import NON_ANCESTRY_CAUSES, Summary

# The options that release 0.1.0 lacked, with the values that give its behaviour.
_LATER_FILTER_OPTIONS = {"chr": None, "regions": None, "max_variants": None}
_LATER_FIT_OPTIONS = {"refit": False, "auto_components": False, "unrelated_kinship": None, "priority": None}
# The options that later releases lacked too.
_QC_OPTIONS = {"hwe": None, "hwe_test": "plain", "remove_outliers": False}


def _with_defaults(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return `values`, followed by each default whose key they lack."""
    return {**values, **{key: value for key, value in defaults.items() if key not in values}}


def _recommended_from_findings(summary: Mapping[str, Any]) -> list[int]:
    """Return the components to use as covariates, numbered from 1, for release 0.1.0, which did not list them.

    They are those whose eigenvalue is significantly above noise, less any with a flagged finding of a cause other than
    ancestry. A finding is the share of a component that goes with one cause, such as a family or a region of the
    genome, and is flagged if it is large enough to report.
    """
    ruled_out = {
        finding["component"]
        for finding in summary.get("findings", [])
        if finding["flagged"] and finding["cause"] in NON_ANCESTRY_CAUSES
    }
    return [number for number in range(1, summary.get("n_above_noise", 0) + 1) if number not in ruled_out]


def _migrate_summary(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Add the keys that release 0.1.0 lacked. `Summary.from_json` deals with warnings that have no codes."""
    later_keys = {
        "search": None,  # how the pairs were found, if kinship was adjusted for ancestry
        "near_equal": [],  # the components that the solver left as mixtures of nearly equal ones
        "recommended": _recommended_from_findings(summary),
        # Why the components were not tested for being spread over the whole genome.
        "spread_doubt": "the model is from a release that did not test it",
        # The repeated fits that remove long-range LD or local ancestry: there were none. The last entry counts the
        # components whose local ancestry was removed.
        "refit": {"rounds": 0, "regions": [], "local_ancestry_sources": 0},
    }
    options = _with_defaults(summary.get("options", {}), _LATER_FILTER_OPTIONS | _LATER_FIT_OPTIONS | _QC_OPTIONS)
    return _with_defaults(summary, later_keys) | {"options": options}


def _migrate_arrays(arrays: Arrays) -> Arrays:
    """Add the arrays that every current model has, each from the nearest equivalent in an earlier model."""
    arrays = dict(arrays)
    # Release 0.1.0 did not name the pairs' relationships. A model that is read for `project` has no pairs at all.
    if "pair_sample" in arrays and "pair_relationship" not in arrays:
        arrays["pair_relationship"] = (("pairs",), relationships(pairs_from(arrays)))
    # The reach is the fraction of its score that a typical sample would keep if it were left out of the fit. Release
    # 0.1.0 has only the shrinkage factor of new samples' scores, which is NaN for a component that is noise.
    if "component_reach" not in arrays:
        arrays["component_reach"] = (("components",), np.nan_to_num(arrays["component_shrinkage"][1]))
    # The releases up to 75381c3 have no separate call rate at the variants of the fit.
    if "sample_fit_call_rate" not in arrays:
        arrays["sample_fit_call_rate"] = arrays["sample_call_rate"]
    return arrays


def migrate_model(arrays: Arrays, summary: Mapping[str, Any]) -> Model:
    """Build a model from the arrays and the summary of a fit, as any release has stored them."""
    return Model(_migrate_arrays(arrays), Summary.from_json(_migrate_summary(summary)))


def migrate_covariance_summary(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Add the later filter options to the summary of a saved sample × sample matrix, from `bigfam covariance`.

    A fit from that matrix inherits them.
    """
    return {**summary, "options": _with_defaults(summary["options"], _LATER_FILTER_OPTIONS)}
