"""New samples at the variants of a reference panel, as the `Source` of `bigfam relate --panel`.

The panel is a *model*: the result of `bigfam pca`, or a built-in one. Each sample is projected on its components, as by
`bigfam project`, and the scores give the sample's individual-specific allele frequencies. Those then serve PC-Relate
in place of frequencies from the cohort itself, so one sample or one pair needs no others.

For the same reason the cohort filters nothing by default. Every variant of the panel is used, even one at which all the
samples agree, and --geno and --mind apply only if they are given.

A `Source` is an input of which only the sample IDs have been read (see selection.py). Its *kept* samples are those that
--keep and --remove leave, and the *fitted* ones also have enough calls to be projected.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigfam.data.arrays import variants_from
from bigfam.data.cohort import Cohort, Variants
from bigfam.data.model import Model
from bigfam.engine.execution.plan import MemoryPlan, limit_threads
from bigfam.engine.matrix.calls import count_calls
from bigfam.engine.matrix.scoring import score_all
from bigfam.engine.reading.inputs import Input
from bigfam.engine.reading.reader import Reading
from bigfam.engine.session import Session
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.variant_request import HIGH_MISSINGNESS, VariantPicker, VariantRequest
from bigfam.io.genotypes.views.subset import view_of
from bigfam.kernels.layout import MISSING
from bigfam.options import Filters
from bigfam.qc.filters import require_variants
from bigfam.relatives.kinship.panel import PanelFrequencies
from bigfam.workflow.project.scoring import MatchedCohort, match_to_model, open_new_samples
from bigfam.workflow.select.cohort import OpenGenotypes
from bigfam.workflow.select.genotypes import SelectedCalls
from bigfam.workflow.select.reading import apply_variant_lists, variant_request, with_stated_chr_set
from bigfam.workflow.select.selection import MemoryCheck


@dataclass(frozen=True)
class PanelSelection:
    """The samples at the panel's variants."""

    selection: SelectedCalls
    frequencies: PanelFrequencies
    sex_chromosomes: Reading  # all that was read, with X and Y


def _matched_variants(model: Model, matched: MatchedCohort) -> Variants:
    """Return the model's variants that the input has or implies, on its build and under its IDs where it gives any."""
    match, own_ids = matched.match, matched.cohort.variants.id
    variants = model.variants_by_build[matched.build] if matched.build else variants_from(model.arrays)
    variants, is_listed = variants.take(match.model_rows), match.new_rows < len(own_ids)
    variants.id[is_listed] = own_ids[match.new_rows[is_listed]]
    return variants


@dataclass(frozen=True)
class OpenOnPanel(OpenGenotypes):
    """An input of which only the sample IDs have been read, with the panel and the name that the user gave it."""

    model: Model
    name: str

    def _passing_samples(self, matched: MatchedCohort, scores: np.ndarray, call_rate: np.ndarray) -> np.ndarray:
        """Return the indexes of the kept samples that have scores and, if --mind was given, pass it."""
        passes = ~np.isnan(scores[:, 0])
        if "mind" in self.filters.explicit_names:
            passes &= call_rate >= 1 - self.filters.mind
        if not passes.any():
            raise BigfamError(
                f"No sample of {matched.cohort.origin} has enough calls at the variants of {self.name} (the best has "
                f"{call_rate.max():.0%} of those that match). Raise --mind, or give more complete genotypes."
            )
        return np.flatnonzero(passes)

    def _passing_variants(
        self, matched: MatchedCohort, variants: Variants, request: VariantRequest, fitted: np.ndarray
    ) -> tuple[np.ndarray, dict[str, int]]:
        """Return the indexes of the matched `variants` that pass the user's lists and --geno, and count the rest."""
        picker = VariantPicker(request)
        rows, dropped = picker.pick(variants), picker.counts.dropped
        if "geno" in self.filters.explicit_names:
            n_missing = count_calls(self.session.runner, matched.scorer.matrix.calls.samples(fitted))[1][:, MISSING]
            passes = n_missing[rows] / len(fitted) <= self.filters.geno
            rows, dropped[HIGH_MISSINGNESS] = rows[passes], int(np.count_nonzero(~passes))
        return rows, require_variants(len(rows), dropped, matched.cohort, 2)

    def select_on_panel(self, check_memory: MemoryCheck) -> PanelSelection:
        """Read the samples at the panel's variants, and project them on it."""
        session, model, request = self.session, self.model, variant_request(self.filters, for_fit=True)
        matched = match_to_model(session, model, self.opened, self.kept, sex_filters=self.filters)
        cohort, match, variants = matched.cohort, matched.match, _matched_variants(model, matched)
        with session.monitor.stage("scoring"):
            scores, model_call_rate = score_all(session.runner, matched.plan, matched.scorer)
        call_rate = model_call_rate * model.summary.n_variants / len(variants)
        fitted = self._passing_samples(matched, scores, call_rate)
        rows, dropped = self._passing_variants(matched, variants, request, fitted)
        plan = MemoryPlan(session.runner, len(self.kept), len(rows))
        limit_threads(session.runner, plan, check_memory)

        matrix = matched.scorer.matrix.variants(rows).samples(fitted)  # centred and scaled as in the panel
        source = view_of(cohort.packed("--panel"), match.new_rows, np.arange(len(self.kept)))
        record = {
            "input": cohort.origin,
            "options": self.filters.record(),
            "n_input_samples": len(self.input_samples),
            "n_input_variants": matched.reading.counts.n_variants,
            "n_unpruned_variants": len(rows),
            "n_variants": len(rows),
            "dropped": dropped,
            "notes": cohort.notes,
        }
        selection = SelectedCalls(
            session=session,
            plan=plan,
            input_samples=self.input_samples,
            kept=self.kept,
            fitted=fitted,
            call_rate=call_rate,
            exact=False,
            record=record,
            reading=replace(
                matched.reading,
                cohort=Cohort(cohort.origin, cohort.samples, variants, source, cohort.notes),
                rows=match.new_rows,
            ),
            rows=rows,
            matrix=matrix,
            local_ancestry=None,
            unpruned=matrix,
            unpruned_rows=rows,
            filters=self.filters,
        )
        facts = {"panel": self.name, "panel_build": matched.build, "panel_matches": match.counts}
        frequencies = PanelFrequencies.of(model, match.model_rows[rows], matrix, scores[fitted], facts)
        return PanelSelection(selection, frequencies, apply_variant_lists(matched.reading, request, "--panel"))

    def select(self, check_memory: MemoryCheck) -> SelectedCalls:
        return self.select_on_panel(check_memory).selection


def open_on_panel(session: Session, inputs: Input, filters: Filters, model: Model, name: str) -> OpenOnPanel:
    """Read the input's sample IDs. The panel's --chr-set applies unless the user or the input states one."""
    opened, kept = open_new_samples(session, model, inputs, filters)
    filters = with_stated_chr_set(filters, opened)
    filters = replace(filters, chr_set=filters.chr_set or model.summary.options["chr_set"])
    return OpenOnPanel(session, opened, kept, filters, model, name)
