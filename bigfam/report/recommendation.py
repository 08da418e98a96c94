"""Explain which components to use as covariates and why not the others, for the terminal, reports and manuscript.

The decision itself is made in workflow/fit/classify_components.py and stored in the `Model`, the result of `pca`. This
module puts it into words. Its terms are:

    recommended       the components to use as covariates
    noise edge        the largest eigenvalue that samples without structure would give (Marchenko–Pastur)
    above the noise   the leading components whose eigenvalues significantly exceed that edge
    finding           the fraction of a component's variance or squared loadings that one cause other than ancestry
                      explains, such as a family or a region. docs/components.md describes the causes
    strong            of a component: having an eigenvalue several times the noise edge
    flagged           a finding whose fraction is large enough to report
    refit             a further fit, without the long-range LD, local ancestry or batch artefacts that a fit has shown
"""

import shlex
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from bigfam.data.model import Model
from bigfam.data.summary import ComponentFinding
from bigfam.engine.linalg.noise import SIGNIFICANCE_LEVEL
from bigfam.io.results.scores import RECOMMENDED_COVAR
from bigfam.qc.components.diagnostics import N_OUTLIERS
from bigfam.utils.warning_codes import RunWarning, WarningCode
from bigfam.utils.words import join_with_and, plural

# The classes of components, as the user reads them.
RECOMMENDED = "recommended"
NOISE = "noise"
_NOT_GENOME_WIDE = "not genome-wide"
_FAMILY_SIZES = "family sizes"
# The class for each cause that rules out ancestry. The other causes only bring a warning.
# "family" is a single family, while "relatives" is being in any family. "batch" is a group of samples that lack common
# alleles, as when files were merged with absent variants filled in as 0/0.
_CLASS_BY_CAUSE = {
    "local": "local ancestry",
    "region": "one region",
    "family": "one family",
    "strand": "strand",
    "batch": "a batch",
    "artefact": "an artefact",
}

_WARNING_CODE_BY_CAUSE = {
    "family": WarningCode.COMPONENT_FAMILY,
    "relatives": WarningCode.COMPONENT_RELATIVES,
    "region": WarningCode.COMPONENT_REGION,
    "strand": WarningCode.COMPONENT_STRAND,
    "call_rate": WarningCode.COMPONENT_CALL_RATE,
    "outliers": WarningCode.COMPONENT_OUTLIERS,
    "batch": WarningCode.ALLELES_ABSENT_IN_BATCH,
    "artefact": WarningCode.COMPONENT_ARTEFACT,
}


def component_names(numbers: Sequence[int]) -> str:
    """Name components by their ascending numbers, for example as "PC1 to PC4, PC6 and PC7"."""
    phrases = []
    # Within a run of consecutive numbers, the number minus its index in the list is constant.
    for _, run in groupby(enumerate(numbers), lambda index_and_number: index_and_number[1] - index_and_number[0]):
        names = [f"PC{number}" for _, number in run]
        phrases += [f"{names[0]} to {names[-1]}"] if len(names) > 2 else names
    return join_with_and(phrases)


def component_classes(model: Model) -> list[str]:
    """Return for each component `RECOMMENDED`, `NOISE`, or the reason that it is ruled out.

    For a component above the noise that is not recommended, the reason is the first of these that applies:

    1. The cause of its first flagged finding that rules out ancestry.
    2. "family sizes", if it fails the Tracy-Widom test. The test leaves out the part of an eigenvalue that arises
       because large families pull the cohort's mean towards themselves, so a later component can still pass.
    3. "not genome-wide": the only test left is that two halves of the genome agree on the component.
    """
    n_above = model.fit.n_above_noise
    classes = [_NOT_GENOME_WIDE] * n_above + [NOISE] * (model.n_components - n_above)
    for index in np.flatnonzero(model["component_p_value"][:n_above] > SIGNIFICANCE_LEVEL):
        classes[index] = _FAMILY_SIZES
    for finding in reversed(model.fit.findings):
        if finding.flagged and finding.cause in _CLASS_BY_CAUSE:
            classes[finding.component - 1] = _CLASS_BY_CAUSE[finding.cause]
    for number in model.recommended:
        classes[number - 1] = RECOMMENDED
    return classes


def ruled_out_text(model: Model) -> str:
    """Name the components above the noise that are not recommended, as in "PC3 (one region); PC5 (one family)"."""
    numbers_by_reason: dict[str, list[int]] = {}
    for number, component_class in enumerate(component_classes(model)[: model.fit.n_above_noise], 1):
        if component_class != RECOMMENDED:
            numbers_by_reason.setdefault(component_class, []).append(number)
    return "; ".join(f"{component_names(numbers)} ({reason})" for reason, numbers in numbers_by_reason.items())


def may_have_more_ancestry(model: Model) -> bool:
    """Return whether the last component is recommended, in which case a larger -k may show more ancestry."""
    return model.n_components in model.recommended


def dropped_regions(model: Model) -> list[tuple[str, int, int]]:
    """Return the contig, first position and last position of each long-range LD region that the refit dropped."""
    return [(region.contig, region.start, region.end) for region in model.fit.refit.regions]


def refit_texts(model: Model) -> list[str]:
    """Return a phrase for the long-range LD regions that the refit removed, and one for the local ancestry, if any."""
    refit, texts = model.fit.refit, []
    if refit.regions:
        names = ", ".join(map(str, refit.regions))
        texts.append(f"without {plural(len(refit.regions), 'region')} of long-range LD ({names})")
    if count := refit.n_local_ancestry_components:
        texts.append(f"without the local ancestry along {plural(count, 'strong component')}")
    return texts


def covariate_flags(model: Model, prefix: str) -> dict[str, str]:
    """Return, for each association tool, the flags that read the recommended components from a run's files.

    `prefix` starts the names of those files. SAIGE's flags name no file, as it reads covariates with the phenotypes.
    """
    names = [f"PC{number}" for number in model.recommended]
    name_list = ",".join(names)
    covar_file, eigenvec_file = shlex.quote(f"{prefix}.covar"), shlex.quote(f"{prefix}.eigenvec")
    matrix_file, matrix_id_file = shlex.quote(f"{prefix}.mtx"), shlex.quote(f"{prefix}.mtx.sampleIDs.txt")
    matrix = f"--sparseGRMFile {matrix_file} --sparseGRMSampleIDFile {matrix_id_file}"
    return {
        "plink2": f"--covar {eigenvec_file} --covar-name {name_list} --covar-variance-standardize",
        "regenie": f"--covarFile {covar_file} --covarColList {name_list}",
        "SAIGE": f"--sampleIDColinphenoFile IID --covarColList {name_list}",
        "SAIGE step 1, after --grm saige": f"{matrix} --useSparseGRMtoFitNULL=TRUE --useSparseGRMforVarRatio=TRUE",
        "SAIGE step 2, after --grm saige": matrix,
        "fastGWA, after --grm gcta": f"--fastGWA-mlm --grm-sparse {shlex.quote(prefix)} "
        f"--qcovar {shlex.quote(prefix + RECOMMENDED_COVAR)}",
        "BOLT-LMM": " ".join([f"--covarFile {covar_file}", *(f"--qCovarCol {name}" for name in names)]),
    }


def findings_to_warn_about(model: Model) -> list[ComponentFinding]:
    """Return the flagged findings, except those on which the user cannot usefully act.

    Just above the noise edge, a large cohort has many components that come from ordinary LD. They are near-degenerate:
    their eigenvalues are so close that the randomized solver leaves them mixed. Excluding one such region only brings
    up the next, and the refit leaves them on purpose. So, unless the refit was turned off, a region or local ancestry
    brings no warning in a near-degenerate component after the last recommended one.
    """
    ordinary_ld_components = []
    if model.summary.options["refit"]:
        last_recommended = max(model.recommended, default=0)
        ordinary_ld_components = [number for number in model.fit.near_degenerate if number > last_recommended]

    def is_ordinary_ld(finding: ComponentFinding) -> bool:
        return finding.cause in ("region", "local") and finding.component in ordinary_ld_components

    return [finding for finding in model.fit.findings if finding.flagged and not is_ordinary_ld(finding)]


def _finding_message(finding: ComponentFinding, regions_file: str | None) -> str:
    """Return the warning for a flagged finding of any cause but local ancestry.

    The finding's `detail` names the family, region or samples concerned. For a batch, it is a whole sentence.
    """
    name, share, detail = f"PC{finding.component}", f"{finding.share:.0%}", finding.detail
    exclude_flag = f"--exclude-regions {regions_file}" if regions_file else "--exclude-regions"
    messages = {
        "family": f"{name}: {detail} holds {share} of its variance. Usually the family is large, inbred or of an "
        "ancestry of its own. The component is not recommended; bigfam compare shows whether another method avoids it.",
        "relatives": f"{name}: being a relative explains {share} of its variance. Usually the families were recruited "
        "from one population, which needs no action. If they were not, try another method (bigfam compare).",
        "region": f"{name}: {share} of its loadings lie in {detail}, as with an inversion or the MHC. "
        f"Run again with {exclude_flag}.",
        "strand": f"{name}: {share} of its loadings lie in A/T and C/G variants, as when merged batches differ in "
        "strand. Leave those out with --exclude.",
        "batch": f"{name}: {detail} Merge again with absent sites as missing, or leave out --no-refit.",
        "artefact": f"{name}: {share} of its loadings lie in {detail} all over the genome, as with a genotyping "
        "artefact in one batch. Check those variants, or leave out --no-refit to drop them.",
        "call_rate": f"{name}: call rate explains {share} of its variance, which suggests a batch effect. "
        "Lower --geno or --mind.",
        "outliers": f"{name}: {N_OUTLIERS} samples hold {share} of its variance ({detail}). Usually they have an "
        "ancestry that is rare here, or poor DNA. Check or --remove them, or pass --remove-outliers.",
    }
    return messages[finding.cause]


def component_warnings(model: Model, regions_file: str | None = None) -> list[RunWarning]:
    """Return the warnings about single components: one for each of `findings_to_warn_about`.

    The findings of local ancestry are combined into one warning.

    `regions_file` is the run's .regions.bed, which the warning about a region tells the user to pass next time.
    """
    findings = findings_to_warn_about(model)
    warnings = [
        RunWarning(_WARNING_CODE_BY_CAUSE[finding.cause], _finding_message(finding, regions_file))
        for finding in findings
        if finding.cause != "local"
    ]
    if local_ancestry_components := [finding.component for finding in findings if finding.cause == "local"]:
        advice = "" if model.summary.options["refit"] else " Leave out --no-refit to take it out."
        message = (
            f"{component_names(local_ancestry_components)}: local ancestry on a few chromosomes, which would bias an "
            f"association study and may hide real structure.{advice}"
        )
        warnings.append(RunWarning(WarningCode.COMPONENT_LOCAL_ANCESTRY, message))
    return warnings
