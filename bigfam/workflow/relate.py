"""Who is related, as studies need it: the job of `bigfam relate`, and the part of `pca` that is the same."""

import os
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bigfam import model as roles
from bigfam.arrays import Arrays, pair_arrays, sample_arrays
from bigfam.engine.plan import Plan
from bigfam.errors import BigfamError
from bigfam.io.tables.sample_lists import read_marked
from bigfam.io.tables.scores import read_scores
from bigfam.model import Model
from bigfam.options import AUTO_COMPONENTS, File, Relatedness, UnrelatedSet
from bigfam.pairs import NOT_COMPARED, Pairs
from bigfam.relatives.adjusted import Supplied
from bigfam.relatives.grm import sparse_grm
from bigfam.relatives.unrelated import largest_unrelated
from bigfam.workflow.relatives import Relatives, find_relatives, stated_relatives
from bigfam.workflow.selection import Selection, Source

# A file, or a row for each sample of the input.
BySample = File | np.ndarray | None
# Of regression coefficients to training samples. The bias of a kinship is about half of it.
_MOST_SHARE = 0.04


@dataclass(frozen=True)
class Wishes:
    """For the unrelated set: its options, and a mask of the input's samples that have priority."""

    options: UnrelatedSet
    priority: np.ndarray


def read_wishes(source: Source, options: UnrelatedSet, relatedness: Relatedness) -> Wishes:
    if options.unrelated_kinship is not None and options.unrelated_kinship < relatedness.min_kinship:
        raise BigfamError(
            f"--unrelated-kinship {options.unrelated_kinship:g} is below --min-kinship {relatedness.min_kinship:g}, "
            "under which no pair is known. Lower --min-kinship as well."
        )
    if options.priority is None:
        return Wishes(options, np.zeros(len(source.everyone), dtype=bool))
    return Wishes(
        options, read_marked(os.fspath(options.priority), source.everyone, "priority", source.session.monitor)
    )


def _unrelated(relatives: Relatives, wishes: Wishes) -> np.ndarray:
    """Among equals, the better sample stays: not suspect, then with more calls, then first by ID."""
    selection, pairs, cut = relatives.selection, relatives.pairs, wishes.options.unrelated_kinship
    by_id = np.argsort(selection.fitted_samples.sorted_order)
    preferred = np.lexsort((by_id, -selection.call_rate[selection.fitted], relatives.checks.suspect))
    counted = pairs if cut is None else pairs.take(~(pairs.kinship <= cut))
    return largest_unrelated(counted, preferred, wishes.priority[selection.kept[selection.fitted]])


def relatives_arrays(relatives: Relatives, wishes: Wishes, family: np.ndarray) -> Arrays:
    """Return the samples, the pairs, the families, the checks and the unrelated set, over the kept samples."""
    selection, checks = relatives.selection, relatives.checks
    by_fitted = {
        "family": (family, 0),
        "role": (np.array([roles.SINGLETON, roles.FAMILY], dtype=object)[np.sign(family)], roles.LOW_CALL_RATE),
        "heterozygosity": (checks.heterozygosity, np.nan),
        "inbreeding": (checks.inbreeding, np.nan),
        "n_relatives": (relatives.counts, NOT_COMPARED),
        "check": (checks.verdict, "NA"),
        "unrelated": (_unrelated(relatives, wishes), False),
    }
    arrays = sample_arrays(selection.samples) | pair_arrays(relatives.pairs.renumbered(selection.fitted))
    arrays |= {f"sample_{name}": (("samples",), selection.by_sample(*both)) for name, both in by_fitted.items()}
    arrays["sample_call_rate"] = (("samples",), selection.call_rate)
    return arrays | {"pair_relationship": (("pairs",), relatives.relationships)}


def relationship_matrix(relatives: Relatives) -> sparse.coo_array:
    """Return the sparse matrix of the kept samples. Those that were not fitted stand alone."""
    selection, adjusted = relatives.selection, relatives.adjusted
    numbers = selection.by_sample(np.arange(len(selection.fitted)), -1)

    def measure(index: np.ndarray) -> Pairs:
        assert adjusted and adjusted.kinship.measure
        return adjusted.kinship.measure(numbers[index]).renumbered(selection.fitted)

    if not adjusted:
        selection.session.monitor.warn(
            "Without adjusted kinship, the sparse matrix has 1 on its diagonal and 0 for the pairs that are not listed."
        )
    if (unfitted := np.flatnonzero(numbers < 0)).size:
        selection.session.monitor.warn(
            f"{len(unfitted):,} samples over --mind, such as {selection.samples.name(unfitted[0])!r}, have no measured "
            "kinship, and stand alone in the sparse matrix. Leave them out of the study, or raise --mind."
        )
    with selection.session.monitor.stage("matrix"):
        pairs, inbreeding = (
            relatives.pairs.renumbered(selection.fitted),
            selection.by_sample(relatives.checks.inbreeding, np.nan),
        )
        return sparse_grm(pairs, inbreeding, measure if adjusted else None, selection.plan, selection.session.monitor)


def _read_supplied(source: Source, scores: BySample, training: BySample) -> Supplied:
    everyone, monitor = source.everyone, source.session.monitor
    if isinstance(scores, str | os.PathLike):
        scores = read_scores(os.fspath(scores), everyone, monitor)
    if isinstance(training, str | os.PathLike):
        training = read_marked(os.fspath(training), everyone, "training", monitor)
    if scores is not None and (scores.ndim != 2 or len(scores) != len(everyone) or scores.dtype.kind not in "iuf"):
        raise BigfamError(
            f"The scores have shape {scores.shape}. Give numbers for each of the {len(everyone):,} samples."
        )
    if training is not None and (training.shape != (len(everyone),) or not np.isin(training, (0, 1)).all()):
        raise BigfamError(
            f"Give the training set as a file, or as True or False for each of the {len(everyone):,} samples."
        )
    return Supplied(
        None if scores is None else scores.astype(float), None if training is None else training.astype(bool)
    )


def _for_fitted(supplied: Supplied, selection: Selection) -> Supplied:
    places = selection.kept[selection.fitted]
    scores, training = (None if values is None else values[places] for values in (supplied.scores, supplied.training))
    if scores is not None and (absent := np.flatnonzero(~np.isfinite(scores).all(axis=1))).size:
        raise BigfamError(
            f"--scores lacks {len(absent):,} samples, such as {selection.fitted_samples.name(absent[0])!r}. "
            "Add them, or --remove those samples."
        )
    if training is not None and training.sum() < (needed := 4 if scores is None else scores.shape[1] + 2):
        raise BigfamError(
            f"--training has {training.sum()} of the fitted samples, and at least {needed} are needed. Add some."
        )
    if (
        training is not None
        and (share := (1 if scores is None else scores.shape[1] + 1) / training.sum()) > _MOST_SHARE
    ):
        selection.session.monitor.warn(
            f"With {training.sum():,} training samples, allele frequencies are so noisy that kinship is off by about "
            f"{share / 2:.2f}. Use more of them{', or only the components above the noise' * (scores is not None)}."
        )
    return Supplied(scores, training)


def _budget(plan: Plan) -> bool:
    plan.require(plan.randomized(AUTO_COMPONENTS[0]), "Finding the relatives", ", or fewer --threads")
    return False


def relate_source(
    source: Source, relatedness: Relatedness, unrelated: UnrelatedSet, scores: BySample, training: BySample
) -> tuple[Relatives, Model]:
    """The result is a model's part on relatives, with no fit."""
    if (scores is not None or training is not None) and "adjusted" not in relatedness.relatives.keywords:
        raise BigfamError("--scores and --training serve adjusted kinship alone. Add --relatives adjusted.")
    stated, wishes = stated_relatives(source, relatedness), read_wishes(source, unrelated, relatedness)
    supplied = _read_supplied(source, scores, training)
    selection = source.select(_budget)
    relatives = find_relatives(selection, stated, relatedness, _for_fitted(supplied, selection))
    with source.session.monitor.stage("checks"):
        arrays, summary = relatives_arrays(relatives, wishes, relatives.families.number), relatives.summary()
    own = {"options": summary["options"] | unrelated.record(), "warnings": list(source.session.monitor.warnings)}
    return relatives, Model(arrays, summary | own)
