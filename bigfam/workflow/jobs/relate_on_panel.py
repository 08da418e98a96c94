"""`bigfam relate --panel`: find relatives with allele frequencies from a reference panel, however few the samples.

The panel is a *model*: the result of `bigfam pca`, or a built-in one. workflow/select/panel.py projects the samples on
it. The remaining steps are those of `relate`.
"""

from dataclasses import dataclass

from bigfam.data.model import Model
from bigfam.engine.reading.reader import Reading
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.stores.model import model_location
from bigfam.options import File
from bigfam.relatives.adjusted import UserAncestry
from bigfam.utils.urls import mask_secrets
from bigfam.workflow.jobs.relate import RelateJob, RelateResult, check_relate_memory
from bigfam.workflow.project.scoring import model_with_loadings
from bigfam.workflow.select.panel import open_on_panel
from bigfam.workflow.select.selection import Selection


@dataclass(frozen=True, kw_only=True)
class PanelRelateJob(RelateJob):
    """The options of `relate --panel`."""

    panel: Model | str  # a model; the path, URL or prefix of its store; or the name of a built-in panel

    def __post_init__(self) -> None:
        super().__post_init__()
        if "adjusted" not in self.relatedness.relatives.keywords:
            raise BigfamError("--panel serves adjusted kinship alone. Add --relatives adjusted.")
        if self.scores is not None or self.training is not None:
            raise BigfamError("--panel takes the place of --scores and --training. Leave one or the other out.")
        for name in self.filters.explicit_names & {"maf", "max_variants"}:
            raise BigfamError(f"--panel uses the panel's own variants. Leave out --{name.replace('_', '-')}.")

    def inputs(self) -> list[File]:
        return [*super().inputs(), model_location(self.panel)] if isinstance(self.panel, str) else super().inputs()

    def run(self, session: Session) -> RelateResult:
        """Find the relatives, with each sample's allele frequencies from its projection on the panel."""
        model = model_with_loadings(self.panel)
        name = mask_secrets(self.panel) if isinstance(self.panel, str) else model.summary.input
        source = open_on_panel(session, self.genotypes, self.filters, model, name)

        def select() -> tuple[Selection, UserAncestry, Reading]:
            on_panel = source.select_on_panel(check_relate_memory)
            return on_panel.selection, UserAncestry(panel=on_panel.frequencies), on_panel.sex_chromosomes

        return self._relate(source, select)
