"""Classify the components of a fit: find what drives each, and choose those to recommend as covariates.

The individual tests are in the package `qc.components`. Each gives a `Finding`: the share of one component that goes
with one possible cause, such as a family, a region or call rate, and whether that share is large enough to be flagged.

A component is *above the noise* if it or a later one passes the Tracy–Widom test, and *genome-wide* if it passes that
test and two halves of the genome agree on it. A *batch* is a call set that was merged with others, with 0/0 filled in
at the variants that it lacked. The cause *strand* means that merged data differ at the A/T and C/G variants. The
*fitted* samples are those that pass --mind. `solution.noise` describes the eigenvalues expected without any structure.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bigfam.data.summary import NON_ANCESTRY_CAUSES
from bigfam.engine.pca import STRONG_EIGENVALUE_RATIO
from bigfam.qc.components.batches import Batch
from bigfam.qc.components.diagnostics import Finding, diagnose_loadings, diagnose_scores
from bigfam.qc.components.spread import find_local_ancestry, why_halves_may_be_linked
from bigfam.qc.outliers import MAX_ORDINARY_SCORE
from bigfam.workflow.fit.call_rates import call_rates_of_fitted
from bigfam.workflow.fit.result import Fit


def local_ancestry_of(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Test each component of a fit for local ancestry, the source population of each stretch of an admixed genome.

    Returns three arrays over the components: the share of the squared loadings that follows local ancestry; a mask of
    the components that are taken for local ancestry; and a mask of the genome-wide ones that separate the sources.
    """
    assert fit.loadings and fit.genome_wide_share is not None
    loadings, noise = fit.loadings, fit.solution.noise
    return find_local_ancestry(fit.values, loadings.values, loadings.variants, fit.genome_wide_share, noise)


def describe_batch(batch: Batch) -> str:
    """Return the sentence that tells the user about a batch which lacks alleles."""
    sizes = " and ".join(f"{size:,}" for size, lacks in zip(batch.sizes, batch.lacks_alleles, strict=True) if lacks)
    return (
        f"A batch of {sizes} samples has no copy of many alleles that are common in the others, as when call sets "
        "are merged with absent sites as the reference."
    )


def _is_worth_reporting(finding: Finding, fit: Fit) -> bool:
    """Return whether a finding can say anything against its component.

    A component within the noise is not recommended in any case. And what a method leaves of the relatives' effect is
    of the size of the noise. So if relatives differ from singletons on a strong, genome-wide component, they differ in
    ancestry, as when only some populations were recruited in families.
    """
    index = finding.component - 1
    is_strong = fit.values[index] > STRONG_EIGENVALUE_RATIO * fit.solution.noise.edge
    return bool(fit.above_noise[index]) and not (finding.cause == "relatives" and is_strong and fit.genome_wide[index])


def _findings(fit: Fit) -> list[Finding]:
    """Run every test on every component, and return the findings in the order of the components."""
    selection, scores = fit.selection, fit.scores[:, : fit.options.n_components]
    samples, in_population = selection.fitted_samples, fit.outlier_scores <= MAX_ORDINARY_SCORE
    findings = diagnose_scores(scores, samples, fit.family, selection.call_rate[selection.fitted], in_population)
    if any(finding.flagged and finding.cause == "call_rate" for finding in findings):
        # Only calls that are missing at the variants of the fit can drive a component. Counting those takes a pass, so
        # it is done only to confirm a flag.
        call_rate = call_rates_of_fitted(selection, np.arange(len(selection.fitted)))
        findings = diagnose_scores(scores, samples, fit.family, call_rate, in_population)
    if fit.loadings:
        local_share, is_local, _ = local_ancestry_of(fit)
        findings = diagnose_loadings(fit.loadings.values, fit.loadings.variants, local_share, is_local) + findings
    findings += [Finding(batch.component, "batch", batch.share, True, describe_batch(batch)) for batch in fit.batches]
    explained = {each.component for each in findings if each.flagged and each.cause in ("strand", "batch")}
    findings += [
        Finding(artefact.component, "artefact", artefact.share, True, f"{artefact.n_variants:,} variants")
        for artefact in fit.artefacts
        if artefact.component not in explained
    ]
    findings = [each if _is_worth_reporting(each, fit) else replace(each, flagged=False) for each in findings]
    return sorted(findings, key=lambda finding: finding.component)


def classify_components(fit: Fit) -> dict[str, Any]:
    """Return the findings about a fit's components, and the numbers (from 1) of those recommended as covariates.

    A component is recommended if it is genome-wide, and is not flagged for a cause that rules out ancestry
    (`NON_ANCESTRY_CAUSES`: local ancestry, one region, one family, strand, a batch or an artefact). Other causes, such
    as call rate, often go with real ancestry, and only bring a warning. docs/components.md lists the causes.

    "spread_doubt" says why the comparison of the two halves cannot be trusted, or is None if it can. The halves may
    share a chromosome if the variants lie on a few contigs, or on many unplaced scaffolds. A saved covariance (the
    output of `bigfam covariance`) has no variants to halve, so there significance takes the place of genome-wide.
    """
    findings = _findings(fit)
    not_ancestry = [
        finding.component - 1 for finding in findings if finding.flagged and finding.cause in NON_ANCESTRY_CAUSES
    ]
    is_recommended = fit.genome_wide
    is_recommended[not_ancestry] = False
    return {
        "findings": list(map(asdict, findings)),
        "recommended": (np.flatnonzero(is_recommended) + 1).tolist(),
        "spread_doubt": why_halves_may_be_linked(fit.loadings.variants)
        if fit.loadings
        else "a saved covariance has no variants",
    }
