"""`pca --within`: fit each labelled group of samples separately, after the fit of the whole cohort.

Each group is filtered, pruned and fitted as if it were the only input. It starts from the genotypes that were read for
the whole cohort, and uses the related pairs that were found there. Sample numbers are positions among the cohort's
*kept* samples, those that --keep and --remove leave. A *model* is the result of one fit: its arrays and its summary.
Its `recommended` components are those to use as covariates, and it `may_have_more_ancestry` if the last is among them.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from bigfam.data.cohort import RealValues, factorize
from bigfam.data.model import Model
from bigfam.data.pairs import Pairs, positions_of
from bigfam.data.summary import WithinGroupSummary
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.matrix.calls import Calls, load_into_memory
from bigfam.engine.reading.reader import Reading
from bigfam.errors import BigfamError, TooSmallError
from bigfam.io.outputs import Outputs
from bigfam.io.results.within import group_suffixes, write_group
from bigfam.io.tables.group_labels import group_labels
from bigfam.options import Fitting, Relatedness, Within
from bigfam.report import recommendation
from bigfam.utils.warning_codes import RunWarning, WarningCode
from bigfam.utils.words import first_few
from bigfam.workflow.fit.limits import check_fit_memory
from bigfam.workflow.fit.model import build_model
from bigfam.workflow.fit.outliers import fit_without_outliers
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.relate.identity import IdentityChecks
from bigfam.workflow.relate.results import UnrelatedPreferences
from bigfam.workflow.select.cohort import OpenCohort

# The group of a sample without a label, in the output.
_NO_GROUP = "NA"
# The number of groups that one warning names.
_MAX_GROUPS_NAMED = 10
# A group's calls are loaded into memory only if this factor × (calls + solver's minimum) is free. The calls take 2 bits
# each. Chosen by judgement, to leave the solver room for more than its smallest basis.
_MEMORY_MARGIN = 2


@dataclass(frozen=True)
class Group:
    """The samples that share one label."""

    name: str
    members: np.ndarray  # positions among the kept samples
    suffix: str  # what the names of the group's files add to the prefix of --out


@dataclass(frozen=True)
class GroupFit:
    """What is kept of one group's fit."""

    group: Group
    summary: WithinGroupSummary
    scores: np.ndarray | None = None  # (members, components); None if the group could not be fitted

    @classmethod
    def skipped(cls, group: Group) -> Self:
        """Return the entry of a group that could not be fitted."""
        return cls(group, WithinGroupSummary(name=group.name, n_samples=len(group.members)))

    @classmethod
    def from_model(cls, group: Group, model: Model) -> Self:
        """Return the entry of a group that was fitted."""
        summary = WithinGroupSummary(
            name=group.name,
            n_samples=len(group.members),
            suffix=group.suffix,
            n_variants=model.summary.n_variants,
            n_families=model.summary.n_families,
            n_components=model.n_components,
            recommended=model.recommended,
            flagged=sorted({finding.component for finding in recommendation.findings_to_warn_about(model)}),
            may_have_more_ancestry=recommendation.may_have_more_ancestry(model),
        )
        return cls(group, summary, model["sample_score"])


def is_large_enough(group: Group, fitting: Fitting) -> bool:
    """Return whether a group has more samples than the number of components."""
    return len(group.members) > fitting.n_components


def read_groups(source: OpenCohort, options: Within, fitting: Fitting) -> list[Group]:
    """Read the labels of --within, and return the groups sorted by name. Warn of those that are too small to fit.

    Errors name the labels by `options.origin`: their file, or else the option.
    """
    monitor = source.session.monitor
    codes, names = factorize(group_labels(options, source.input_samples, monitor)[source.kept])
    if any(set(name) & set("\t\r\n") for name in names):
        raise BigfamError(f"{options.origin} has a group whose name holds a tab or a line break. Rename it.")
    members_by_code = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    members = dict(zip(names, members_by_code, strict=True))
    names = sorted(filter(None, names))  # "" is no label
    groups = [Group(name, members[name], suffix) for name, suffix in zip(names, group_suffixes(names), strict=True)]
    too_small = [f"{group.name!r} ({len(group.members)})" for group in groups if not is_large_enough(group, fitting)]
    components = f"{fitting.n_components} components"
    if fitting.auto_components:
        components = f"the {components} that -k auto starts with"
    if len(too_small) == len(groups):
        raise BigfamError(
            f"{options.origin}: no group has more than {fitting.n_components} of the samples, as {components} "
            "need. Lower -k, or check that the column holds groups."
        )
    if too_small:
        monitor.warn(
            WarningCode.WITHIN_GROUPS_TOO_SMALL,
            f"Groups too small for {components} were passed over: {first_few(too_small, _MAX_GROUPS_NAMED)}. "
            "Lower -k, or join them to others.",
        )
    return groups


@dataclass(frozen=True, kw_only=True)
class GroupFitter:
    """Fits one group at a time, from what the run on the whole cohort has read and found."""

    source: OpenCohort  # the whole cohort's input and filter options
    reading: Reading  # the whole cohort's genotypes, before filtering
    plan: MemoryPlan  # the whole cohort's memory plan
    outputs: Outputs | None  # if given, each group's files are written at once, so that its model can be freed
    family_pairs: Pairs  # the related pairs from which the whole cohort's families were formed
    source_names: tuple[str, ...]  # where those came from, for a group's summary
    relatedness: Relatedness
    fitting: Fitting
    preferences: UnrelatedPreferences  # how to choose a group's set of unrelated samples

    def _in_memory(self, reading: Reading) -> Reading | None:
        """Return a group's reading with its calls loaded into memory, or None if there is no room.

        In the file a group's calls are scattered among the others', so each pass would have to gather them again.
        Nothing is loaded on a Dask cluster, or for an input of real values.
        """
        runner, cohort = self.source.session.runner, reading.cohort
        n, p = len(cohort.samples), len(cohort.variants)
        if runner.client or isinstance(cohort.source, RealValues):
            return None
        plan = MemoryPlan(runner, n, p, base=self.plan.base)
        if not plan.fits(_MEMORY_MARGIN * (n * p / 4 + plan.randomized_solver_bytes(self.fitting.n_components))):
            return None
        # Select all p variants and all n samples.
        calls = load_into_memory(runner, Calls.of(cohort.source, np.arange(p), np.arange(n)))
        return replace(reading, cohort=replace(cohort, source=calls.source))

    def _model(self, group: Group) -> Model:
        """Filter, prune and fit one group.

        `selection.fitted` has the positions, among the group's members, of those that pass --mind. `with_plain` would
        add a PCA that ignores relatedness, for comparison. The empty `IdentityChecks` means that pedigree and sex are
        not checked again.
        """
        reading = self.reading.of_samples(group.members)
        in_memory = self._in_memory(reading)
        # A checkpoint (a task's saved result) is named by a hash of its inputs, which for calls in memory would mean
        # hashing them all.
        session = self.source.session.for_part(f"Within {group.name!r}: ", with_checkpoints=in_memory is None)
        source = replace(self.source, session=session, kept=self.source.kept[group.members])
        base_memory = self.plan.base + (len(reading.cohort.variants) * len(group.members) / 4 if in_memory else 0)
        check_memory = partial(check_fit_memory, self.fitting)
        selection = source.select_from(in_memory or reading, check_memory, base_memory)
        relatives = Relatives(
            selection=selection,
            options=self.relatedness,
            source_names=self.source_names,
            pairs=self.family_pairs.renumbered(positions_of(group.members[selection.fitted], len(self.source.kept))),
            # No kinship is estimated here, so there are no counts of PC-AiR's ancestry-divergent pairs, and no results
            # of KING-robust or of the ancestry-adjusted estimator.
            divergent=None,
            king=None,
            adjusted=None,
        )
        fitting = replace(self.fitting, with_plain=False)
        reselect = partial(source.select_without, selection, check_memory)
        final = fit_without_outliers(relatives, fitting, self.preferences, reselect)
        model = build_model(final, self.preferences, IdentityChecks())
        session.monitor.warn_all(recommendation.component_warnings(model))
        return model

    def fit(self, group: Group) -> GroupFit:
        """Fit one group and write its files. A group that turns out too small is skipped with a warning."""
        if not is_large_enough(group, self.fitting):
            return GroupFit.skipped(group)
        try:
            model = self._model(group)
        except TooSmallError as error:  # for example, its samples belong to only a few families
            self.source.session.monitor.warn(
                WarningCode.WITHIN_GROUP_SKIPPED, f"The group {group.name!r} was passed over. {error}"
            )
            return GroupFit.skipped(group)
        if self.outputs:
            write_group(self.outputs, group.suffix, model)
        return GroupFit.from_model(group, model)


def with_group_fits(model: Model, fits: list[GroupFit], run_warnings: list[RunWarning]) -> Model:
    """Return the whole cohort's model with each sample's group and within-group scores, and the run's warnings."""
    n, summaries = model.summary.n_samples, [fit.summary for fit in fits]
    names = np.full(n, _NO_GROUP, dtype=object)
    scores = np.full((n, max(summary.n_components or 1 for summary in summaries)), np.nan)
    for fit in fits:
        names[fit.group.members] = fit.group.name
        if fit.scores is not None:
            scores[fit.group.members, : fit.scores.shape[1]] = fit.scores
    arrays = model.arrays | {
        "sample_within_group": (("samples",), names),
        "sample_within_score": (("samples", "within_components"), scores),
    }
    return Model(arrays, replace(model.summary, fit=replace(model.fit, within=summaries), warnings=tuple(run_warnings)))
