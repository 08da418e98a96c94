"""Put the summary of a run into words. The terminal, the log and the HTML reports all show the same lines.

Each line is a pair of a title and a text, such as ("Samples", "430 of 433 used"), and is printed in two columns. A line
with an empty title continues the one before.

A `Model` is the arrays and the `Summary` of a run. A component is *above the noise* if its eigenvalue significantly
exceeds the largest that samples without structure would give (the Marchenko–Pastur edge), and otherwise *inside* it.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bigfam.data.model import OUTLIER, RELATED, UNRELATED, Model
from bigfam.data.summary import (
    PRUNED,
    AgainstSummary,
    SearchSummary,
    SexSummary,
    Summary,
    SwapSummary,
    WithinGroupSummary,
)
from bigfam.qc.outliers import MAX_ORDINARY_SCORE
from bigfam.report import recommendation
from bigfam.utils.words import first_few, join_with_and, plural, verb

Lines = list[tuple[str, str]]

# The most alternative pairs of samples that the sentence on one sample swap names. Chosen to keep it readable.
_MAX_SWAP_CHOICES = 4
# The summary names at most this many outliers, or samples with one kind of aneuploidy.
_MAX_SAMPLES_NAMED = 5
# How each keyword of --relatives is described. Any other source is the name of a table.
_RELATIVES_SOURCE_TEXTS = {
    "adjusted": "by kinship adjusted for ancestry",
    "king": "by KING-robust kinship",
    "correlation": "by the correlation of genotypes",
    "pedigree": "from the pedigree",
    "fid": "from the family IDs",
}


def format_counts(counts: Mapping[str, int]) -> str:
    """Return the counts that are not zero as, for example, "26 male, 28 female"."""
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)


def lines_with_title(title: str, texts: Iterable[str]) -> Lines:
    """Return one line for each text, with the title on the first."""
    return [(title if index == 0 else "", text) for index, text in enumerate(texts)]


def dropped_lines(counts_by_reason: Mapping[str, int]) -> Lines:
    """Return one continuation line for each reason that variants or samples were left out, with their number."""
    return [("", f"{count:,} {reason}") for reason, count in counts_by_reason.items()]


def changed_call_lines(counts_by_reason: Mapping[str, int]) -> Lines:
    """Return one line for each reason that calls were recoded or set to missing on reading, with their number."""
    return lines_with_title("Calls", (f"{count:,} {reason}" for reason, count in counts_by_reason.items()))


def whitening_error_lines(error: float | None) -> Lines:
    """Return a line with the largest error that --method cpw left in relatives' covariances, or none if it is None.

    cpw is covariance-preserving whitening. The family block is the part of the covariance between family members.
    """
    return [] if error is None else [("Whitening", f"largest error in the family block of the covariance {error:.2g}")]


def _leading_components(count: int) -> str:
    """Name the first `count` components."""
    return "PC1" if count == 1 else f"PC1 to PC{count}"


# Samples, variants and relatives


def _samples_text(summary: Summary) -> str:
    """Say how many samples were used, and why the others were not."""
    n_outliers = (summary.fit and summary.fit.n_outliers) or 0
    left_out_text = format_counts(
        {
            "left out by --keep or --remove": summary.n_input_samples - summary.n_samples,
            "with too many missing calls (--mind)": summary.n_samples - summary.n_fitted - n_outliers,
            verb(n_outliers, "projected as an outlier", "projected as outliers"): n_outliers,
        }
    )
    used_text = f"{summary.n_fitted:,} of {summary.n_input_samples:,} used"
    return f"{used_text}; {left_out_text}" if left_out_text else used_text


def related_pairs_text(summary: Summary) -> str:
    """Say how many related pairs there are, how they were found, and how many are of each degree."""
    if not summary.relatives_were_sought:
        return "None were sought"
    counts = summary.pair_counts
    labels = {degree: f"{degree} degree" for degree in ("first", "second", "third")}
    labels["duplicate"] = verb(counts["duplicate"], "duplicate", "duplicates")
    source_texts = dict(_RELATIVES_SOURCE_TEXTS)
    if summary.search and summary.search.is_small_cohort:
        source_texts["adjusted"] = "by KING-robust kinship and IBD segments"
    sources = join_with_and([source_texts.get(name, f"from {name}") for name in summary.relatives_sources])
    total_text = f"{plural(sum(counts.values()), 'pair')}, {sources}"
    degrees_text = format_counts({labels.get(degree, degree): count for degree, count in counts.items()})
    return f"{total_text}: {degrees_text}" if degrees_text else total_text


def _search_lines(search: SearchSummary | None) -> Lines:
    """Say what kinship was adjusted for, and how the pairs worth estimating were found.

    They come either from a search for IBD segments, or from a slower test of every pair (the screen). An *audit* checks
    the former, by screening a random subset of the samples too.
    """
    if search is None:
        return []
    components = plural(search.n_components, "component")
    texts = [f"adjusted for {components}, learnt from {plural(search.n_training_samples, 'sample')}"]
    if search.panel:
        texts = [f"adjusted for {components} of the panel {search.panel}"]
    if search.is_small_cohort:
        texts = ["the samples are too few to adjust kinship for their ancestry"]
    if name := search.suggested_panel:
        texts.append(f"they are human, so bigfam relate --panel {name} can adjust it, and check for contamination")
    if search.method == "segments":
        audit_text = (
            f"found by shared segments: {search.audit_found:,} of the {search.audit_pairs:,} pairs "
            f"in an audit of {search.audit_samples:,} samples"
        )
        if search.audit_loss_bound is not None:  # the 95% upper confidence bound on the share of pairs that is missed
            audit_text += f", which rules out a loss of over {math.ceil(100 * search.audit_loss_bound)}%"
        texts.append(audit_text)
        if search.missed_at_first:
            missed = plural(search.missed_at_first, "pair")
            texts.append(f"the search was made more sensitive after a first audit showed {missed} to be missing")
    elif search.reason_for_screen:
        texts.append(f"every pair was screened, as {search.reason_for_screen}")
    return lines_with_title("", texts)


def _variant_lines(summary: Summary, is_for_relatives: bool) -> Lines:
    """Say how many variants were used, and why the others were not. With --panel, they are counted among its own.

    Kinship is estimated before LD pruning, and components are computed after it. The first line counts the variants
    of the command's main result, which is kinship if it `is_for_relatives`, and the last line gives the other count.
    """
    search, dropped, n_used = summary.search, dict(summary.dropped_variants), summary.n_variants
    if search and search.panel_matches:
        used_text = f"{n_used:,} of the panel's {sum(search.panel_matches.values()):,} used"
        on_build = f", on {search.panel_build}" if search.panel_build else ""
        return [("Variants", used_text + on_build), ("", format_counts(search.panel_matches)), *dropped_lines(dropped)]
    texts, sources = [], set(summary.relatives_sources)
    if is_for_relatives and dropped.pop(PRUNED, 0):
        n_used = summary.n_unpruned_variants
        if search:
            texts = [f"{summary.n_variants:,} of those used, pruned for LD, gave the components that adjust kinship"]
    elif n_used != summary.n_unpruned_variants and sources & {"adjusted", "king"}:
        texts = [f"kinship uses {summary.n_unpruned_variants:,}, as it is estimated before LD pruning"]
    used_text = f"{n_used:,} of {summary.n_input_variants:,} used"
    return [("Variants", used_text), *dropped_lines(dropped), *lines_with_title("", texts)]


def _against_lines(against: AgainstSummary | None) -> Lines:
    """Describe the cohort that `relate --against` compared the new samples with.

    The lines count its samples, the pairs with one of those, and the new samples that duplicate one of them.
    """
    if against is None:
        return []
    pairs, duplicates = plural(against.n_pairs, "pair"), plural(against.n_already_in_cohort, "new sample")
    texts = [
        f"{against.input}, with {against.n_fitted:,} of {plural(against.n_samples, 'sample')} compared",
        f"{pairs} with one of them; {duplicates} already among them",
        f"its variants, matched by {against.matched_by}: {format_counts(against.match_counts)}",
    ]
    return lines_with_title("Cohort", texts)


def study_lines(summary: Summary, is_for_relatives: bool = False) -> Lines:
    """Describe the samples, the variants, the related pairs and the families. Most commands start with these lines."""
    largest_text = f", the largest of {summary.largest_family:,}" if summary.n_families else ""
    return [
        ("Samples", _samples_text(summary)),
        *_variant_lines(summary, is_for_relatives),
        *changed_call_lines(summary.changed_calls),
        ("Relatives", related_pairs_text(summary)),
        *_search_lines(summary.search),
        *_against_lines(summary.against),
        ("Families", f"{summary.n_families:,}{largest_text}; {plural(summary.n_singletons, 'sample')} in none"),
    ]


def _unrelated_set_lines(model: Model) -> Lines:
    """Give the size of the set of mutually unrelated samples, and the number flagged by each check, such as inbred."""
    if "sample_unrelated" not in model or not model.summary.relatives_were_sought:
        return []
    n_unrelated = int(model["sample_unrelated"].sum())
    n_left_out = model.is_new.sum() - n_unrelated  # without --against, every sample counts as new
    against_text = " can join the cohort" if model.summary.against else ""
    lines = [("Unrelated", f"{plural(n_unrelated, 'sample')}{against_text}, leaving out {n_left_out:,}")]
    if (is_ok := model["sample_check"] == "ok").any():
        outcomes = Counter(model["sample_check"][~is_ok].tolist())
        flagged_counts = {name.replace("_", " "): count for name, count in outcomes.items() if name != "NA"}
        lines.append(("Checks", format_counts(flagged_counts) or "no sample stands out"))
    return lines


def swap_text(swap: SwapSummary) -> str:
    """Return a sentence with the samples of a possible swap, and the contradictions of the pedigree it explains."""
    choices = ", or ".join(" and ".join(pair) for pair in swap.choices[:_MAX_SWAP_CHOICES])
    comma = "," if len(swap.choices) > 1 else ""
    return f"Exchanging {choices}{comma} would resolve {plural(swap.n_resolved, 'contradiction')}."


def _sex_text(sex: SexSummary) -> str:
    """Give the number of samples of each inferred sex, and how many differ from their stated sex."""
    if sex.reason_not_inferred:
        return "not inferred"
    counts = {"not clear" if name == "NA" else name: count for name, count in sex.inferred_counts.items()}
    if not sex.n_compared:
        comparison = "none is stated"
    else:
        comparison = f"{sex.n_differing:,} not as stated" if sex.n_differing else "all as stated"
    return f"{format_counts(counts)}; {comparison}"


def identity_lines(summary: Summary) -> Lines:
    """Return a line each on the checks of the pedigree and of sex, if they were made."""
    lines = []
    if summary.pedigree:
        counts = summary.pedigree.pair_counts
        pairs = plural(sum(counts.values()), "pair")
        lines.append(("Pedigree", f"{pairs} to the second degree: {format_counts(counts) or 'none to check'}"))
    if summary.sex:
        aneuploidies = (summary.sex.aneuploidies or {}).items()
        named = "".join(f"; likely {kind}: {first_few(names, _MAX_SAMPLES_NAMED)}" for kind, names in aneuploidies)
        lines.append(("Sex", _sex_text(summary.sex) + named))
    return lines


def relatives_lines(model: Model) -> Lines:
    """Return the summary of `bigfam relate`, which is also the first part of that of `bigfam pca`."""
    lines = [
        *study_lines(model.summary, is_for_relatives=not model.summary.fit),
        *_unrelated_set_lines(model),
        *identity_lines(model.summary),
    ]
    if grm := model.summary.grm:
        changes = f"{grm.max_kinship_change:.3f} in a listed kinship, and {grm.max_diagonal_change:.3f} on the diagonal"
        lines.append(("Matrix", f"made positive definite by changes of at most {changes}"))
    return lines


# The fit


def _method_lines(model: Model) -> Lines:
    """Name the method and the solver. For pcair (PC-AiR), give the sizes of its unrelated and related sets too."""
    fit, method = model.fit, model.summary.options["method"]
    passes = f", {plural(fit.passes, 'pass')}" if fit.passes else ""
    from bigfam.methods.table import METHODS  # it imports SciPy, which `convert` does not need

    texts = [f"{METHODS[method].title} (--method {method}), {fit.solver} solver{passes}"]
    if method == "pcair":
        n_unrelated, n_related = (np.count_nonzero(model["sample_role"] == role) for role in (UNRELATED, RELATED))
        texts.append(f"{n_unrelated:,} unrelated, {n_related:,} related")
    return lines_with_title("Method", texts) + whitening_error_lines(fit.whitening_error)


def _outlier_lines(model: Model) -> Lines:
    """Name the samples that --remove-outliers left out, most extreme first, or else those with a high outlier score."""
    if "sample_outlier_score" not in model:
        return []
    scores, were_removed = model["sample_outlier_score"], model.fit.n_outliers is not None
    samples = np.flatnonzero(model["sample_role"] == OUTLIER if were_removed else scores > MAX_ORDINARY_SCORE)
    names = first_few(model.sample_names[samples[np.argsort(-scores[samples])]].tolist(), _MAX_SAMPLES_NAMED)
    if were_removed:
        return [("Outliers", f"left out of the fit: {names}" if names else "none")]
    texts = [f"far from all other samples, with an outlier score above {MAX_ORDINARY_SCORE:g}: {names}"]
    texts.append("--remove-outliers fits without such samples, unless they are admixed between others")
    return lines_with_title("Outliers", texts if names else [])


def _component_lines(model: Model) -> Lines:
    """Say how many components are above the noise, and which ones the solver did not resolve."""
    n_above, k = model.fit.n_above_noise, model.n_components
    if n_above == k:
        texts = [f"all {k} stand above the noise"]
    elif n_above == 0:
        texts = [f"none of {k} stands above the noise"]
    else:
        stand = verb(n_above, "stands", "stand")
        texts = [f"{n_above} of {k} {stand} above the noise ({_leading_components(n_above)})"]
    if model.fit.near_degenerate:
        names = recommendation.component_names(model.fit.near_degenerate)
        texts.append(f"{names}: within 2% of their neighbours, so each is a mixture of those (see --solver exact)")
    if not model["component_converged"][n_above:].all():
        texts.append("those inside the noise were not iterated to convergence")
    if (weakest := model.fit.weakest_detectable) is not None:
        excess = max(weakest, model.fit.noise_threshold) / model.fit.noise_edge - 1
        texts.append(
            f"a further component would have been found if {math.ceil(100 * excess)}% or more above the noise edge"
        )
    return lines_with_title("Components", texts)


def _recommendation_lines(model: Model) -> Lines:
    """Name the components to use as covariates, and the others above the noise with the reason against each.

    If the last component is recommended, there may be more ancestry beyond it. A component is spread over the genome if
    two halves of the genome agree on it, as they do not on one region of LD.
    """
    numbers = model.recommended
    texts = [f"{recommendation.component_names(numbers)} as covariates" if numbers else "no component"]
    if recommendation.may_have_more_ancestry(model):
        texts[0] += "; there may be more"
        if not model.summary.options["auto_components"]:
            texts[0] += ", so try -k auto"
    if ruled_out_text := recommendation.ruled_out_text(model):
        texts.append(f"not {ruled_out_text}")
    if numbers and (reason := model.fit.reason_genome_wide_untested):
        texts.append(f"the data cannot tell whether these are spread over the genome: {reason}")
    return lines_with_title("Recommended", texts)


def within_recommendation_text(group: WithinGroupSummary) -> str:
    """Name the components to use as covariates within one of the groups that `pca --within` fits separately."""
    if group.recommended is None:
        return "too small to fit"
    names = recommendation.component_names(group.recommended) or "no component"
    return f"{names}; there may be more" if group.may_have_more_ancestry else names


def _within_lines(groups: Sequence[WithinGroupSummary]) -> Lines:
    """Return one line for each group of `pca --within`."""
    texts = (f"{each.name} ({plural(each.n_samples, 'sample')}): {within_recommendation_text(each)}" for each in groups)
    return lines_with_title("Within groups", texts)


def fit_lines(model: Model) -> Lines:
    """Return the summary of `bigfam pca`."""
    lines = [
        *relatives_lines(model),
        *_method_lines(model),
        *lines_with_title("Refitted", recommendation.refit_texts(model)),  # what was removed before the final PCA
        *_outlier_lines(model),
        *_component_lines(model),
        *_recommendation_lines(model),
        *_within_lines(model.fit.within or []),
    ]
    if model.summary.search and (panel := model.summary.search.suggested_panel):
        lines.append(("Small cohort", f"so few samples show little ancestry: try bigfam project {panel}"))
    # A saved covariance is the samples × samples matrix that `bigfam covariance` writes. It has no genotypes.
    if "variant_loading" not in model:
        lines.append(("Model", "a fit from a saved covariance has no loadings, so it cannot score new samples"))
    return lines


def shrinkage_text(model: Model) -> str:
    """Say which components of new samples' scores are corrected for shrinkage towards zero, and by how much.

    The shrinkage factor is the fraction of its true size that an uncorrected ("plain") score reaches. It is known only
    for components above the noise.
    """
    all_factors = model["component_shrinkage"]
    factors = all_factors[~np.isnan(all_factors)]
    if not len(factors):
        return "not corrected: every component is inside the noise"
    factor_range = " to ".join(dict.fromkeys([f"{factors.min():.0%}", f"{factors.max():.0%}"]))
    components = _leading_components(len(factors))
    text = f"corrected for {components} (without it, scores are {factor_range} of their true size)"
    if len(factors) < len(all_factors):
        text += f"; from PC{len(factors) + 1} on they are inside the noise, and stay shrunk"
    return text
