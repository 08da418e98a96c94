"""Write a model's page and figures: the job of `bigfam report`."""

import os
from pathlib import Path

from bigfam.arrays import samples_from
from bigfam.io.atomic import outputs
from bigfam.io.tables.sample_lists import read_labels
from bigfam.model import Model
from bigfam.options import FIGURE_FORMATS, File, check_choice
from bigfam.progress import Monitor


def make_report(
    model: Model, prefix: str, labels_file: File | None, figures: str | None, monitor: Monitor
) -> list[Path]:
    """Return the paths written."""
    from bigfam.report.page import write_page

    prefix = prefix.removesuffix(".html")
    labels = None if labels_file is None else read_labels(os.fspath(labels_file), samples_from(model.arrays), monitor)
    with outputs() as staged:
        drawn = write_page(staged.add(f"{prefix}.html"), model, labels)
        if figures is not None:
            from bigfam.report.export import save_figure

            check_choice("figures", figures, FIGURE_FORMATS)
            for name, figure in drawn.items():
                save_figure(figure, staged.add(f"{prefix}.{name}.{figures}"), figures)
    return list(staged.pending)
