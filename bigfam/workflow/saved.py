"""Save a study's covariance, and make a study of a saved one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.engine.gram import StoredGram
from bigfam.engine.plan import Plan
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io import covariances
from bigfam.io.inputs import Input, saved_kind
from bigfam.io.labels import sample_arrays, samples_from
from bigfam.kernels.layout import BLOCK
from bigfam.model import Model, pair_arrays, pairs_from
from bigfam.options import Filters, Relatedness, as_record, pick
from bigfam.pairs import Pairs
from bigfam.relatives.correlation import correlated_pairs
from bigfam.relatives.king import Kinship
from bigfam.relatives.sources import read_sources
from bigfam.workflow.study import Budget, Study, open_study


def covariance_budget(plan: Plan) -> bool:
    plan.require(plan.stored(1), "The covariance")
    return True


def save_covariance(study: Study, path: Path) -> None:
    gram, relatives = study.gram(), study.relatives
    assert isinstance(gram, StoredGram)
    arrays = sample_arrays(study.samples) | pair_arrays(Pairs.of() if relatives.king is None else relatives.king)
    arrays["sample_call_rate"] = (("samples",), study.call_rate)
    arrays["fitted_sample"], arrays["fitted_mean"] = (("fitted",), study.fitted), (("fitted",), gram.means)
    if relatives.divergent is not None:
        arrays["fitted_divergent"] = (("fitted",), relatives.divergent)
    with study.session.monitor.stage("writing"):
        covariances.write_covariance(path, Model(arrays, study.record), len(study.fitted), gram.covariance)


def _saved_kinship(labels: Model, location: str, threshold: float) -> Kinship:
    saved = labels.summary["options"]["min_kinship"]
    if "king" not in labels.summary["relatives"] or threshold < saved:
        held = f"only pairs above {saved:g}" if "king" in labels.summary["relatives"] else "no kinship"
        raise BigfamError(
            f"{location} holds {held}, and KING needs the genotypes. Pass --relatives with a file, "
            "correlation, pedigree or fid, or save the covariance again."
        )
    pairs, counted = pairs_from(labels.arrays), threshold == saved and "fitted_divergent" in labels
    return Kinship(pairs.take(pairs.kinship >= threshold), labels["fitted_divergent"] if counted else None)


def _open_saved(session: Session, location: str, relatives: Any, options: Mapping[str, Any], budget: Budget) -> Study:
    filters, relatedness = pick(Filters, options), pick(Relatedness, options)
    labels = covariances.read_labels(location)
    record = labels.summary
    for name, value in as_record(filters).items():
        if name in options and value != record["options"][name]:
            raise BigfamError(
                f"{location} was saved with {name} = {record['options'][name]}, which cannot change without the "
                "genotypes. Leave the filter out, or run on the cohort."
            )
    samples, fitted, p = samples_from(labels.arrays), labels["fitted_sample"], record["n_variants"]
    sources = read_sources(relatives, samples, location, relatedness, session.monitor)
    plan = Plan(session.runner, len(fitted), 1)
    covariance_budget(plan)
    budget(plan)
    with session.monitor.stage("reading"):
        values, means = covariances.read_matrix(location), labels["fitted_mean"]
        for first in range(0, len(values), BLOCK):  # from M back to K/p
            strip = values[first : first + BLOCK]
            strip *= (p - 1) / p
            strip += np.outer(means[first : first + BLOCK], means)
    gram = StoredGram(values, means, p)
    found = sources.resolve(
        fitted, lambda: _saved_kinship(labels, location, relatedness.min_kinship), lambda: correlated_pairs(gram)
    )
    record |= {"input": location, "relatives": sources.names, "options": record["options"] | as_record(relatedness)}
    return Study(
        session, plan, samples, fitted, labels["sample_call_rate"], found, relatedness, True, None, record, gram
    )


def open_either(session: Session, given: Input, relatives: Any, options: Mapping[str, Any], budget: Budget) -> Study:
    """Open genotypes or a saved covariance."""
    kind, location = saved_kind(given)
    if kind == "covariance":
        return _open_saved(session, location, relatives, options, budget)
    return open_study(session, given, relatives, options, budget)
