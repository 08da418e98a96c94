"""`bigfam pca`: from genotypes, or a saved covariance, to a model and every sample's scores.

`PcaJob.run` lists the stages in order, and docs/architecture.md follows them through the code. The *kept* samples are
those that --keep and --remove leave, and the *fitted* samples are the kept ones that pass --mind.

A *saved covariance* is the output of `bigfam covariance`. The *model* is the stored result: scores, loadings, related
pairs and a summary. The *refit* repeats the fit without, for example, regions of long-range LD that drive a component.

A *source* is an input whose sample IDs have been read, but not its genotypes. Its `select` reads, filters and prunes
them, which gives the *selection*: the samples and variants to analyse.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from bigfam.data.assignment import Assignment, Labels
from bigfam.data.cohort import Samples
from bigfam.data.model import Model
from bigfam.data.pairs import Pairs
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.outputs import Output, Outputs
from bigfam.io.results.grm import check_grm_ids
from bigfam.io.results.groups import group_outputs
from bigfam.io.results.pairs import KIN0
from bigfam.io.results.scores import COVAR, EIGENVEC, RECOMMENDED_COVAR
from bigfam.io.results.within import WITHIN, WITHIN_SUMMARY, group_outputs_within
from bigfam.io.stores.model import SUFFIX as MODEL
from bigfam.io.tables.group_labels import read_nested_labels
from bigfam.io.tables.variant_lists import region_lines
from bigfam.options import Filters, Fitting, Grm, Grouping, Identity, Relatedness, UnrelatedSet, Within
from bigfam.report import recommendation
from bigfam.utils.progress import Monitor
from bigfam.utils.warning_codes import RunWarning
from bigfam.workflow.fit.limits import check_fit_memory, check_solvable
from bigfam.workflow.fit.model import build_model
from bigfam.workflow.fit.outliers import fit_without_outliers
from bigfam.workflow.fit.within import Group, GroupFit, GroupFitter, is_large_enough, read_groups, with_group_fits
from bigfam.workflow.jobs.base import PAGE, CohortJob
from bigfam.workflow.relate.duplicates_check import read_known_duplicates
from bigfam.workflow.relate.files import relatives_outputs
from bigfam.workflow.relate.find import Relatives, find_relatives, stated_relatives
from bigfam.workflow.relate.identity import check_identity
from bigfam.workflow.relate.pedigree_check import read_pedigree
from bigfam.workflow.relate.results import UnrelatedPreferences, read_preferences, relationship_matrix
from bigfam.workflow.select.cohort import OpenCohort
from bigfam.workflow.select.genotypes import SelectedCalls, SelectedValues
from bigfam.workflow.select.saved_covariance import open_source
from bigfam.workflow.select.selection import Selection, Source

# What these files add to the prefix of --out.
EIGENVAL = ".eigenval"
REGIONS = ".regions.bed"
EXCLUDED = ".excluded.tsv"  # the variants that were dropped for wrong calls
OUTLIERS = ".outliers.id"  # the samples that --remove-outliers left out of the fit
# A line of a BED file of regions: the contig, the 0-based start and the exclusive end.
BedLine = tuple[str, int, int]


@dataclass(frozen=True, kw_only=True)
class PcaResult:
    """What `pca` computed. The model, `matrix`, `labels` and `groups` have a row for each kept sample."""

    model: Model
    input_samples: Samples  # all the samples of the input, in its order
    kept: np.ndarray  # the position of each kept sample among the input samples
    variant_rows: np.ndarray  # the position of each of the model's variants in the input; empty without loadings
    fitted_samples: Samples
    king_pairs: Pairs | None  # the pairs by KING-robust, as positions among the fitted samples
    matrix: sparse.coo_array | None  # the sparse genetic relationship matrix, with --grm
    labels: np.ndarray | None  # from --labels
    groups: Assignment | None  # each sample's similarity to the labelled groups
    regions: list[BedLine]  # the lines of PREFIX.regions.bed: regions of long-range LD (see `PcaJob._regions`)
    run_warnings: list[RunWarning]  # all warnings but those about single components, which the report derives itself


@dataclass(frozen=True, kw_only=True)
class PcaJob(CohortJob):
    """The options of `pca`."""

    fitting: Fitting = field(default_factory=Fitting)
    filters: Filters = field(default_factory=Filters)
    relatedness: Relatedness = field(default_factory=Relatedness)
    unrelated: UnrelatedSet = field(default_factory=UnrelatedSet)
    identity: Identity = field(default_factory=Identity)
    grouping: Grouping = field(default_factory=Grouping)  # --labels: known groups, to which samples are assigned
    within: Within = field(default_factory=Within)  # --within: groups that each get a PCA of their own as well
    grm: Grm = field(default_factory=Grm)  # --grm: the sparse relationship matrix
    report: bool = False  # whether to write the HTML report

    def __post_init__(self) -> None:
        self.grouping.require_labels_for_mixture()

    def outputs(self, prefix: str) -> list[Output]:
        pair_sources = self.relatedness.relatives  # where the related pairs are to come from
        # PREFIX.regions.bed could be the genotypes of a PLINK file set that happens to have that name.
        regions_refusal = "belongs to a PLINK file set" if Path(prefix + ".regions.bim").exists() else None
        # `extends` names an input that the output repeats in full, and so may overwrite. Without regions, the file
        # is not written.
        return [
            Output(EIGENVEC),
            Output(COVAR),
            Output(RECOMMENDED_COVAR),
            Output(EIGENVAL),
            Output(MODEL, kind="model"),
            Output(REGIONS, extends=self.filters.exclude_regions, conflict=regions_refusal),
            Output(EXCLUDED),
            Output(OUTLIERS, enabled=self.fitting.remove_outliers),
            Output(KIN0, enabled=pair_sources.searches_kinship),  # if kinship is estimated from the genotypes
            *relatives_outputs(prefix, pair_sources, self.grm),
            *group_outputs(self.grouping.labels is not None, self.grouping.mixture),
            *(Output(suffix, enabled=self.within.labels is not None) for suffix in (WITHIN, WITHIN_SUMMARY)),
            Output(PAGE, enabled=self.report),
        ]

    def _read_labels(self, source: Source) -> Labels | None:
        """Read the kept samples' --labels.

        Labels that form no usable groups are an error only with --mixture, which asks for each sample's shares of
        ancestry from the groups. Otherwise they bring a warning later.
        """
        if (labels := read_nested_labels(self.grouping, source.input_samples, source.session.monitor)) is None:
            return None
        labels = replace(labels, by_sample=labels.by_sample[source.kept])
        if self.grouping.mixture:
            from bigfam.groups.label_checks import group_names  # SciPy's optimisers are slow to import

            group_names(labels.by_sample, self.grouping.origin)  # called only for the error that it may raise
        return labels

    def _assign_groups(self, model: Model, labels: Labels | None, monitor: Monitor) -> Assignment | None:
        """Return each sample's similarity to the labelled groups, if there are labels."""
        if labels is None:
            return None
        from bigfam.groups.reference import assign_fitted_samples

        return assign_fitted_samples(model, labels, self.grouping, monitor)

    def _regions(self, model: Model) -> list[BedLine]:
        """Return the lines of PREFIX.regions.bed, which can be passed to --exclude-regions in a later run.

        It has this run's --exclude-regions, the regions that the refit dropped, and any that still drive a component
        and bring a warning. There are no lines if the run found no region of its own.
        """
        # A finding is the result of testing one component for one cause other than ancestry.
        remaining = {
            tuple(finding.region) for finding in recommendation.findings_to_warn_about(model) if finding.region
        }
        regions = recommendation.dropped_regions(model) + sorted(remaining)
        if not regions:
            return []
        excluded = region_lines(str(self.filters.exclude_regions)) if self.filters.exclude_regions else []
        return excluded + [(contig, max(start - 1, 0), end) for contig, start, end in regions]

    def _prepare_within(self, source: Source, outputs: Outputs) -> tuple[Source, list[Group]]:
        """Read the groups of --within, and add their files to the outputs.

        Returns the source, now set to read every variant that could pass the filters in some group, and the groups.
        """
        groups, large_groups = [], []
        if self.within.labels is not None:
            if not isinstance(source, OpenCohort):
                raise BigfamError(f"{source.origin} is a saved covariance, and --within needs genotypes. Give those.")
            groups = read_groups(source, self.within, self.fitting)
            large_groups = [group for group in groups if is_large_enough(group, self.fitting)]
            source = replace(source, smallest_group=min(len(group.members) for group in large_groups))
        if self.prefix is not None:
            outputs.add(group_outputs_within(self.prefix, [group.suffix for group in large_groups]))
        return source, groups

    def _reselect(self, source: Source, selection: Selection, outliers: np.ndarray) -> Selection:
        """Filter and prune the genotypes again, without some samples: outliers, or replicates."""
        assert isinstance(source, OpenCohort)
        return source.select_without(selection, partial(check_fit_memory, self.fitting), outliers)

    def _fit_within(
        self,
        source: Source,
        groups: list[Group],
        relatives: Relatives,
        preferences: UnrelatedPreferences,
        outputs: Outputs,
    ) -> list[GroupFit]:
        """Fit each group of --within separately."""
        selection = relatives.selection
        assert isinstance(source, OpenCohort) and isinstance(selection, SelectedValues)
        fitter = GroupFitter(
            source=source,
            reading=selection.reading,  # the genotypes as they were read, before filtering
            plan=selection.plan,  # the memory plan
            outputs=None if self.prefix is None else outputs,
            # The related pairs from which families were formed: all but those with a sample that looks contaminated.
            family_pairs=relatives.family_pairs.renumbered(selection.fitted),
            # Where the related pairs came from, for each group's summary.
            source_names=relatives.source_names if relatives.source_names == ("none",) else ("the whole cohort",),
            relatedness=self.relatedness,
            fitting=self.fitting,
            preferences=preferences,
        )
        with source.session.monitor.stage("within groups"):
            return list(map(fitter.fit, groups))

    def run(self, session: Session, outputs: Outputs) -> PcaResult:
        """Run the stages: select, relate, fit, and then the optional fits within groups and assignment to groups."""
        # First everything that can fail without reading a genotype, so that a mistake is reported at once.
        source = open_source(session, self.genotypes, self.filters)
        fitting = source.with_required_solver(self.fitting)  # a saved covariance allows only the exact solver
        check_solvable(fitting, len(source.kept))
        for tool in self.grm.formats:
            check_grm_ids(source.input_samples, tool, source.origin)
        labels = self._read_labels(source)
        stated = stated_relatives(source, self.relatedness)  # pairs from tables, the pedigree or family IDs
        preferences = read_preferences(source, self.unrelated, self.relatedness)  # for the list in PREFIX.unrelated.id
        pedigree, is_known_duplicate = read_pedigree(source), read_known_duplicates(source, self.identity)
        source, within_groups = self._prepare_within(source, outputs)

        selection = source.select(partial(check_fit_memory, fitting))
        if self.fitting.remove_outliers and not isinstance(selection, SelectedCalls):
            raise BigfamError(
                f"--remove-outliers needs genotype calls, and {source.origin} has none. Give the genotypes, or leave "
                "it out."
            )
        relatives = find_relatives(selection, stated, self.relatedness)
        if not selection.exact:  # the related pairs may have taken its memory
            selection.plan.require_solver(fitting.n_components)
        identity = check_identity(relatives, pedigree, is_known_duplicate)
        # The selection now determines the solver, so the fit takes the user's options as they were given.
        final = fit_without_outliers(relatives, self.fitting, preferences, partial(self._reselect, source, selection))
        fit, model = final.fit, build_model(final, preferences, identity)
        if within_groups:
            group_fits = self._fit_within(source, within_groups, relatives, preferences, outputs)
            model = with_group_fits(model, group_fits, session.monitor.warnings)
        groups = self._assign_groups(model, labels, session.monitor)
        run_warnings = list(session.monitor.warnings)
        session.monitor.warn_all(
            recommendation.component_warnings(model, regions_file=self.prefix and self.prefix + REGIONS)
        )
        matrix, grm_summary = relationship_matrix(relatives) if self.grm else (None, None)
        return PcaResult(
            model=replace(model, summary=replace(model.summary, grm=grm_summary)),
            input_samples=source.input_samples,
            kept=source.kept,
            variant_rows=fit.loadings.rows if fit.loadings else np.zeros(0),
            fitted_samples=selection.fitted_samples,
            king_pairs=relatives.king.pairs if relatives.king else None,
            matrix=matrix,
            labels=labels.by_sample if labels else None,
            groups=groups,
            regions=self._regions(model),
            run_warnings=run_warnings,
        )
