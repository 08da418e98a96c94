"""Write the HTML reports of `pca` and of `relate`.

This module gathers the text, tables and figures from a `Model`, the arrays and the summary of a run. The templates
assets/page.html (for `pca`) and assets/relatives.html (for `relate`) lay them out. The terms are:

    plain PCA           PCA that ignores relatedness (--method naive), as opposed to "the fit", by the run's method
    above the noise     the leading components whose eigenvalues significantly exceed the Marchenko–Pastur edge
    recommended         the components to use as covariates
    genome-wide share   the share of a component's variance on which two halves of the genome agree
    finding             the share of a component that goes with one cause other than ancestry; *flagged* if it is large
    refit               another fit, without such things as regions of long-range LD or local ancestry
    ruled out           above the noise, but not recommended
    class               "recommended", "noise", or the reason that a component is ruled out

`model.fit` is the part of the summary that describes the PCA, and `model.in_fit` masks the samples that pass --mind.
`Points` holds the samples' names and colourings, which several figures share.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.data.assignment import Assignment
from bigfam.data.model import Model
from bigfam.methods.table import METHODS
from bigfam.qc.components.spread import MIN_GENOME_WIDE_SHARE
from bigfam.report import recommendation, sample_figures, wording
from bigfam.report.clouds import Points
from bigfam.report.family_drawing import family_drawings
from bigfam.report.figures import Figure, family_sizes_figure, individual_scree_figure, loadings_figure, scree_figure
from bigfam.report.html import write_html
from bigfam.report.manuscript import methods_paragraph
from bigfam.report.relatives_sections import Table, relatives_sections
from bigfam.report.sample_facts import sample_points
from bigfam.report.similarity import group_table
from bigfam.utils.warning_codes import RunWarning, WarningCode
from bigfam.utils.words import plural

# Every figure that the report of a fit can have. `bigfam report --figures` puts these names into its file names.
# "individual" has the individual scree curves: each sample's contribution to every component. "segments" plots the
# related pairs by IBD1 and IBD2, and "kinship" plots them by IBS0 and kinship.
FIGURE_NAMES = (
    *("scree", "scores", "plain", "loadings", "individual", "segments", "kinship", "families", "sex"),
    *sample_figures.WITHIN_FIGURE_NAMES,
)
# The columns of the table of findings: the title for each cause. The cause "batch" has no column.
# The shares are, in order: that of the scores' variance which one family holds; the scores' R² with being in any
# family; those of the squared loadings that lie in one region, follow local ancestry, or are at A/T and C/G variants;
# the scores' R² with the call rate; and that of their variance which the five most extreme samples hold.
_CAUSE_TITLES = {
    "family": "One family",
    "relatives": "Being a relative",
    "region": "One region",
    "local": "Local ancestry",
    "strand": "A/T and C/G",
    "call_rate": "Call rate",
    "outliers": "Five samples",
}
# A component of plain PCA counts as removed if the fit's components explain less than this fraction of its variance.
# Chosen by judgement, as "most of it is gone". It affects only the report's wording.
_MIN_RETAINED_FRACTION = 0.5


def _component_rows(model: Model) -> list[dict[str, Any]]:
    """Return one row for each component, for the two tables of components."""
    findings = {(finding.component, finding.cause): finding for finding in model.fit.findings}
    rows = []
    for index, component_class in enumerate(recommendation.component_classes(model)):
        number, p_value = index + 1, model["component_p_value"][index]
        is_above_noise = number <= model.fit.n_above_noise
        has_genome_wide_share = is_above_noise and "component_genome_wide" in model
        rows.append(
            {
                "number": number,
                "eigenvalue": model["component_eigenvalue"][index],
                "p_value": "< 1e-12" if p_value < 1e-12 else f"{p_value:.2g}",
                "is_above_noise": is_above_noise,
                "classification": component_class,
                "genome_wide_share": f"{model['component_genome_wide'][index]:.0%}" if has_genome_wide_share else "–",
                "findings": [findings.get((number, cause)) for cause in _CAUSE_TITLES],
            }
        )
    return rows


def _retained_fractions(model: Model) -> list[float]:
    """Return, for each component of plain PCA, the R² of its regression on all the components of the fit.

    The list is empty if plain PCA was not computed.
    """
    if "sample_plain_score" not in model:
        return []
    scores, plain_scores = (model[name][model.in_fit] for name in ("sample_score", "sample_plain_score"))
    basis = np.linalg.qr(scores - scores.mean(axis=0))[0]
    plain_scores = plain_scores - plain_scores.mean(axis=0)
    explained_squares = ((basis.T @ plain_scores) ** 2).sum(axis=0)
    return (explained_squares / (plain_scores**2).sum(axis=0)).tolist()


def _removed_plain_components(model: Model, retained_fractions: list[float]) -> list[int]:
    """Return the numbers of the leading components of plain PCA that the fit mostly lacks.

    Components inside the noise differ between any two methods, so this looks at only as many as the fit has above the
    noise, and at least at the first.
    """
    leading_fractions = retained_fractions[: max(model.fit.n_above_noise, 1)]
    return [number for number, fraction in enumerate(leading_fractions, 1) if fraction < _MIN_RETAINED_FRACTION]


def _difference_from_plain_text(model: Model, removed_components: list[int]) -> str:
    """Answer the question "What did the method change?"."""
    if model.summary.options["method"] == "naive":
        return "Nothing: this is plain PCA."
    if not model.summary.n_families:
        return "Nothing, as there are no families."
    if "sample_plain_score" not in model:
        return "Pass --with-plain to compare with plain PCA. That takes about as long again."
    if removed_components:
        return f"It does without {recommendation.component_names(removed_components)} of plain PCA."
    return "Little: the ancestry is much as in plain PCA."


def _within_groups_table(model: Model, prefix: str) -> Table | None:
    """List the groups that `pca --within` fits separately, with their recommended components and covariate files."""
    if not model.fit.within:
        return None
    rows = [
        [
            group.name,
            wording.within_recommendation_text(group),
            f"{prefix}{group.suffix}.covar" if group.was_fitted else "",
            f"{group.n_samples:,}",
        ]
        for group in model.fit.within
    ]
    # The third argument is the number of rows before any are left out. All are shown here.
    return Table(["Group", "Recommended", "Covariates", "Samples"], rows, len(rows), n_text_columns=3)


def _all_warnings(model: Model, run_warnings: Sequence[RunWarning]) -> list[RunWarning]:
    """Return the warnings about single components, then the model's, then the present run's."""
    warnings = [*recommendation.component_warnings(model), *model.summary.warnings, *run_warnings]
    if model.recommended and (reason := model.fit.reason_genome_wide_untested):
        message = f"The data cannot tell whether the recommended components are spread over the genome: {reason}."
        warnings.append(RunWarning(WarningCode.GENOME_WIDE_TEST_UNAVAILABLE, message))
    return warnings


def _relatives_figures(model: Model, points: Points) -> dict[str, Figure]:
    """Return the figures of related pairs, family sizes and sex that the model has the data for."""
    figures = {
        **sample_figures.pair_figures(model),
        "families": family_sizes_figure(model),
        "sex": sample_figures.sex_figure(model, points),
    }
    return {name: figure for name, figure in figures.items() if figure}


def figures_of(model: Model, points: Points) -> dict[str, Figure]:
    """Return the figures that a fit has the data for, by name. `points` are its samples, from `sample_points`."""
    figures = {
        "scree": scree_figure(model),
        "scores": sample_figures.scores_figure(model, points, "sample_score", "The samples"),
        "plain": sample_figures.scores_figure(model, points, "sample_plain_score", "The samples by plain PCA"),
        "loadings": loadings_figure(model),
        "individual": individual_scree_figure(model),
        **_relatives_figures(model, points),
        **sample_figures.within_figures(model, points),
    }
    return {name: figure for name, figure in figures.items() if figure}


def write_page(
    path: Path,
    prefix: str,
    model: Model,
    labels: np.ndarray | None,
    groups: Assignment | None,
    warnings: Sequence[RunWarning],
) -> dict[str, Figure]:
    """Write the report of a fit, and return its figures.

    `prefix` starts the names of the fit's output files, which the report's command lines for plink2 and other tools
    use. `labels` are the user's group labels (--labels), and `groups` assigns the samples to those groups by their
    scores. `warnings` are shown with the model's own.
    """
    points = sample_points(model, labels, groups)
    figures = figures_of(model, points)
    flagged_components = sorted({finding.component for finding in model.fit.findings if finding.flagged})
    retained_fractions = _retained_fractions(model)
    removed_components = _removed_plain_components(model, retained_fractions)
    paragraph, references = methods_paragraph(model)
    write_html(
        path,
        "page.html",
        figures,
        points,
        _all_warnings(model, warnings),
        input_name=model.summary.input,
        summary=model.summary,
        summary_lines=wording.fit_lines(model),
        main_figure_name="scores",
        # The recommendation
        n_components=model.n_components,
        recommended_names=recommendation.component_names(model.recommended),
        may_have_more_ancestry=recommendation.may_have_more_ancestry(model),
        ruled_out_text=recommendation.ruled_out_text(model),
        covariate_flags=recommendation.covariate_flags(model, prefix),
        # The components
        refit_texts=recommendation.refit_texts(model),
        component_rows=_component_rows(model),
        min_genome_wide_share=f"{MIN_GENOME_WIDE_SHARE:.0%}",
        cause_titles=_CAUSE_TITLES.values(),
        flagged_names=recommendation.component_names(flagged_components),
        # Groups and relatives
        within_table=_within_groups_table(model, prefix),
        groups=groups and group_table(groups),
        relatives=relatives_sections(model),
        family_drawings=family_drawings(model),
        # The method
        method_title=METHODS[model.summary.options["method"]].title,
        difference_from_plain=_difference_from_plain_text(model, removed_components),
        retained_fractions=retained_fractions,
        removed_components=removed_components,
        methods_paragraph=paragraph,
        references=references,
    )
    return figures


def write_relatives_page(path: Path, model: Model) -> None:
    """Write the report of `relate`."""
    points = sample_points(model)
    figures = _relatives_figures(model, points)
    n_pairs = len(model["pair_sample"])
    write_html(
        path,
        "relatives.html",
        figures,
        points,
        model.summary.warnings,
        input_name=model.summary.input,
        summary=model.summary,
        summary_lines=wording.relatives_lines(model),
        main_figure_name=next((name for name in ("segments", "kinship") if name in figures), None),
        headline=f"{plural(n_pairs, 'pair')} of relatives." if n_pairs else "No relatives.",
        relatives=relatives_sections(model),
        family_drawings=family_drawings(model),
    )
