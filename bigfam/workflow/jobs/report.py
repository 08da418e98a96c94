"""The job of `bigfam report` and `bigfam.write_report`: write the HTML report of a model, and its figures as files.

A *model* is the result of `bigfam pca`, and its *store* is the Zarr group that holds it. The job needs no genotypes.
From Python, it can instead write the report of new samples that were projected on the model.

An `Output` is named by its suffix to the --out prefix; `PAGE` is ".html". Each is written to a temporary *staging
path*, and gets its final name when the run succeeds.
"""

from dataclasses import dataclass, field

from bigfam.data.model import Model
from bigfam.groups.reference import assign_fitted_samples
from bigfam.io.outputs import Output, Outputs
from bigfam.io.stores.model import model_location, prefix_of
from bigfam.io.tables.group_labels import labels_of_model
from bigfam.options import FIGURE_FORMATS, File, Grouping, check_choice
from bigfam.report import page, projection
from bigfam.report.projected_samples import ProjectedSamples
from bigfam.utils.progress import Monitor
from bigfam.workflow.jobs.base import PAGE, Job


@dataclass(frozen=True, kw_only=True)
class ReportResult:
    """The names of the figures that the report has."""

    figure_names: list[str]


@dataclass(frozen=True, kw_only=True)
class ReportJob(Job):
    """The options of `report`."""

    model: Model
    # The store that the model was read from, if any. The report suggests flags for association programs, and those
    # then name the covariate files beside the store.
    store: str | None = None
    # The labels of the model's samples, to colour them by and to assign the samples to groups.
    grouping: Grouping = field(default_factory=Grouping)
    # "png", "svg" or "pdf", to save each figure as a file too.
    figure_format: str | None = None
    # New samples that were projected on the model. If given, the report is about them.
    projected_samples: ProjectedSamples | None = None

    def __post_init__(self) -> None:
        if self.figure_format is not None:
            check_choice("figures", self.figure_format, FIGURE_FORMATS)

    def _figure_suffix(self, figure_name: str) -> str:
        return f".{figure_name}.{self.figure_format}"

    def outputs(self, prefix: str) -> list[Output]:
        """Return the report and, if figures are asked for, every figure that such a report can have."""
        if self.figure_format is None:
            return [Output(PAGE)]
        figure_names = projection.FIGURE_NAMES if self.projected_samples else page.FIGURE_NAMES
        return [Output(PAGE), *(Output(self._figure_suffix(name)) for name in figure_names)]

    def inputs(self) -> list[File]:
        """Return the files that the job reads, including the model's store."""
        return [*super().inputs(), model_location(self.store)] if self.store else super().inputs()

    def run(self, monitor: Monitor, outputs: Outputs) -> ReportResult:
        """Write the report, and save its figures if a format is given."""
        model, grouping, page_path = self.model, self.grouping, outputs.staging_path(PAGE)
        labels = labels_of_model(model, grouping, monitor)
        if self.projected_samples:
            figures = projection.write_projection_page(page_path, model, labels, self.projected_samples)
        else:
            groups = None if labels is None else assign_fitted_samples(model, labels, grouping, monitor)
            by_sample = labels.by_sample if labels else None
            covariates_prefix = prefix_of(self.store) if self.store else outputs.prefix
            figures = page.write_page(page_path, covariates_prefix, model, by_sample, groups, monitor.warnings)
        if self.figure_format is not None:
            from bigfam.report.export import save_figure  # matplotlib is slow to import

            for name, figure in figures.items():
                save_figure(figure, outputs.staging_path(self._figure_suffix(name)), self.figure_format)
        return ReportResult(figure_names=list(figures))
