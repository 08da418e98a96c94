"""The content of PREFIX.summary.json, from which a pipeline reads the outcome of `pca`, `relate` or `project`.

docs/summary-json.md describes every key. Pipelines depend on them, so a key is never removed or given another
meaning. A `Model` is the arrays and the summary of `pca` or `relate`.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bigfam.data.assignment import Assignment
from bigfam.data.model import Model
from bigfam.identity.sample_checks import may_be_contaminated
from bigfam.report.projected_samples import ProjectedSamples
from bigfam.utils.warning_codes import IDENTITY_CODES, RunWarning, by_importance
from bigfam.version import versions

# Raised only if a key must change its meaning. New keys do not raise it.
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Outcome:
    """What one command found, as opposed to how it was run.

    Attributes:
        command: "pca", "relate" or "project".
        input: The name of the genotypes.
        counts: Numbers of samples, variants and pairs, by key. A count is None if its step was not taken.
        model: The result whose components are recommended; None for `relate`.
        groups: The assignment of the samples to labelled groups, if there were labels.
    """

    command: str
    input: str
    counts: dict[str, Any]
    model: Model | None = None
    groups: Assignment | None = None


def cohort_outcome(model: Model, groups: Assignment | None = None) -> Outcome:
    """Return the outcome of `pca` or `relate`."""
    summary, check = model.summary, model["sample_check"][model.is_new]
    was_checked, were_sought = bool((check != "NA").any()), summary.relatives_were_sought
    counts = {
        "input_samples": summary.n_input_samples,
        "kept_samples": summary.n_samples,
        "analysed_samples": summary.n_fitted,
        "input_variants": summary.n_input_variants,
        "filtered_variants": summary.n_unpruned_variants,
        "pruned_variants": summary.n_variants,
        "related_pairs": sum(summary.pair_counts.values()) if were_sought else None,
        "pairs_by_degree": summary.pair_counts if were_sought else None,
        "families": summary.n_families if were_sought else None,
        "unrelated_samples": int(model["sample_unrelated"].sum()) if were_sought else None,
        "contaminated_samples": int(may_be_contaminated(check).sum()) if was_checked else None,
        "sex_mismatches": summary.sex.n_differing if summary.sex and not summary.sex.reason_not_inferred else None,
        "pedigree_pairs": summary.pedigree.pair_counts if summary.pedigree else None,
    }
    if summary.fit:
        counts |= {"components": model.n_components, "components_above_noise": summary.fit.n_above_noise}
    return Outcome("pca" if summary.fit else "relate", summary.input, counts, model if summary.fit else None, groups)


def projection_outcome(model: Model, projected: ProjectedSamples) -> Outcome:
    """Return the outcome of `project`."""
    counts = {
        "kept_samples": len(projected.scores),
        "scored_samples": int(projected.is_scored.sum()),
        "model_variants": model.summary.n_variants,
        "matched_variants": projected.n_matched,
        "components": model.n_components,
        "components_above_noise": model.fit.n_above_noise,
    }
    return Outcome("project", projected.origin, counts, model, projected.groups)


def _names(numbers: Sequence[int] | None) -> list[str] | None:
    """Return the column names of components, which are numbered from 1."""
    return None if numbers is None else [f"PC{number}" for number in numbers]


def run_summary(outcome: Outcome, warnings: Sequence[RunWarning], files: Mapping[str, str]) -> dict[str, Any]:
    """Return the content of the file. `files` has the path of each file that was written, by its suffix."""
    model = outcome.model
    within = model.fit.within if model and outcome.command == "pca" else None
    return {
        "format_version": _FORMAT_VERSION,
        "command": outcome.command,
        "input": outcome.input,
        "versions": versions(),
        "counts": outcome.counts,
        "recommended_components": _names(model.recommended if model else None),
        "recommended_within_groups": within and {group.name: _names(group.recommended) for group in within},
        "groups": outcome.groups and dict(sorted(Counter(outcome.groups.group.tolist()).items())),
        "identity_in_doubt": any(warning.code in IDENTITY_CODES for warning in warnings),
        "warnings": [
            {"code": warning.code.value, "severity": warning.severity.value, "message": warning.message}
            for warning in by_importance(warnings)
        ],
        "files": {suffix.removeprefix("."): path for suffix, path in files.items()},
    }
