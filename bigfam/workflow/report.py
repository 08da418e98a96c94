"""Write the page and figures of a model, or of new samples on it: the job of `bigfam report`."""

from pathlib import Path

from bigfam.arrays import samples_from
from bigfam.io.atomic import outputs
from bigfam.io.tables.group_labels import group_labels
from bigfam.model import Model
from bigfam.options import FIGURE_FORMATS, Grouping, check_choice
from bigfam.progress import Monitor
from bigfam.report.page import write_page
from bigfam.report.projection import Placed, write_projection_page
from bigfam.workflow.groups import groups_of_fit


def make_report(
    model: Model,
    prefix: str,
    grouping: Grouping,
    figures: str | None,
    monitor: Monitor,
    placed: Placed | None = None,
    fit_prefix: str | None = None,
) -> list[Path]:
    """Return the paths written. The page names the covariates under `fit_prefix`, if that is known."""
    prefix = prefix.removesuffix(".html")
    labels = None if grouping.labels is None else group_labels(grouping, samples_from(model.arrays), monitor)
    with outputs() as staged:
        path = staged.add(f"{prefix}.html")
        if placed:
            drawn = write_projection_page(path, model, labels, placed)
        else:
            groups = None if labels is None else groups_of_fit(model, labels, grouping, monitor)
            drawn = write_page(path, fit_prefix or prefix, model, labels, groups, monitor.warnings)
        if figures is not None:
            from bigfam.report.export import save_figure

            check_choice("figures", figures, FIGURE_FORMATS)
            for name, figure in drawn.items():
                save_figure(figure, staged.add(f"{prefix}.{name}.{figures}"), figures)
    return list(staged.pending)
