"""Write a methods paragraph with the settings and numbers of one fit, and its references, for the report of `pca`.

A `Model` is the arrays and the summary of that fit. `model.fit` is the part of the summary on the PCA, and
`model.recommended` numbers the components to use as covariates. `n_unpruned_variants` is the number of variants after
the filters and before LD pruning, and `n_variants` the number after it.
"""

from bigfam.data.model import Model
from bigfam.data.summary import Summary
from bigfam.engine.matrix.local_ancestry import WINDOW
from bigfam.methods.table import METHODS
from bigfam.qc.components.artefacts import ARTEFACT
from bigfam.qc.components.batches import ABSENT_IN_BATCH
from bigfam.qc.components.spread import MIN_GENOME_WIDE_SHARE
from bigfam.qc.outliers import MAX_ORDINARY_SCORE
from bigfam.report import recommendation
from bigfam.utils.words import join_with_and, plural, verb

# Each full reference, by the citation that the paragraph uses.
REFERENCES = {
    "Zhou et al. 2018": "Zhou Y-H, Marron JS, Wright FA (2018). Computation of ancestry scores with mixed families "
    "and unrelated individuals. Biometrics 74, 155–164.",
    "Manichaikul et al. 2010": "Manichaikul A, Mychaleckyj JC, Rich SS, Daly K, Sale M, Chen W-M (2010). Robust "
    "relationship inference in genome-wide association studies. Bioinformatics 26, 2867–2873.",
    "Conomos et al. 2016": "Conomos MP, Reiner AP, Weir BS, Thornton TA (2016). Model-free estimation of recent "
    "genetic relatedness. American Journal of Human Genetics 98, 127–148.",
    "Conomos et al. 2015": "Conomos MP, Miller MB, Thornton TA (2015). Robust inference of population structure for "
    "ancestry prediction and correction of stratification in the presence of relatedness. "
    "Genetic Epidemiology 39, 276–293.",
    "Patterson et al. 2006": "Patterson N, Price AL, Reich D (2006). Population structure and eigenanalysis. "
    "PLoS Genetics 2, e190.",
    "Breunig et al. 2000": "Breunig MM, Kriegel H-P, Ng RT, Sander J (2000). LOF: identifying density-based local "
    "outliers. ACM SIGMOD Record 29, 93–104.",
}


def _relatives_source_phrase(source: str, summary: Summary) -> str:
    """Describe one source of related pairs: a keyword of --relatives, or the name of a table.

    "adjusted" is kinship adjusted for ancestry (PC-Relate), and `summary.search` records that search for pairs.
    """
    threshold = f"kinship of at least {summary.options['min_kinship']:g}"
    variants = f"computed on {summary.n_unpruned_variants:,} unpruned variants"
    if source == "adjusted" and (search := summary.search):
        phrase = (
            f"PC-Relate {threshold} (Conomos et al. 2016), {variants} and adjusted for {search.n_components} "
            f"principal components of {search.n_training_samples:,} unrelated samples"
        )
        if search.n_pairs_with_segments is not None:  # None in a model from a release that did not measure IBD sharing
            phrase += (
                ", with each pair checked against KING-robust kinship and, where they could be read, "
                "its shared segments"
            )
        return phrase
    phrases = {
        "king": f"KING-robust {threshold} (Manichaikul et al. 2010), {variants}",
        "correlation": "a genotype correlation above 0.4",
        "pedigree": "the recorded pedigree",
        "fid": "family IDs",
    }
    return phrases.get(source, "a supplied table")


def _relatives_sentence(summary: Summary) -> str:
    """Say how relatives were identified, and how many families they formed."""
    if not summary.relatives_were_sought:
        return "Samples were treated as unrelated."
    sources = dict.fromkeys(_relatives_source_phrase(source, summary) for source in summary.relatives_sources)
    pairs = plural(sum(summary.pair_counts.values()), "pair")
    return (
        f"Relatives were identified by {' and '.join(sources)}; {pairs} formed "
        f"{plural(summary.n_families, 'family')}, leaving {plural(summary.n_singletons, 'singleton')}."
    )


def _filters_sentence(model: Model) -> str:
    """Give the version of bigfam, and the samples and variants with the filters that they passed."""
    summary, options = model.summary, model.summary.options
    sentence = (
        f"Ancestry scores were computed with bigfam {model.fit.versions['bigfam']} for {summary.n_fitted:,} samples "
        f"with a call rate of at least {100 * (1 - options['mind']):g}%, on {summary.n_variants:,} autosomal variants "
        f"with a minor allele frequency of at least {100 * options['maf']:g}% "
        f"and a call rate of at least {100 * (1 - options['geno']):g}%"
    )
    if options["max_variants"]:
        sentence += f", thinned evenly along the genome to {summary.n_unpruned_variants:,}"
    if options["prune"]:
        # `raised_prune_r2` is set if the cohort was too small for the default bound, so that a higher one was used.
        max_r2 = summary.raised_prune_r2 or options["prune_r2"]
        sentence += f", pruned to r² ≤ {max_r2:g} within {options['prune_kb']:g} kb"
    if (threshold := options["hwe"]) is not None:
        test = "an exact test" if options["hwe_test"] == "plain" else "a test that allows for ancestry"
        sentence += f", less those out of Hardy–Weinberg equilibrium in the unrelated ({test}, P < {threshold:g})"
    if n_outliers := model.fit.n_outliers:
        sentence += (
            f". The fit left out {plural(n_outliers, 'further sample')} with a local outlier factor (Breunig et al. "
            f"2000) above {MAX_ORDINARY_SCORE:g}, whose scores were found by projection"
        )
    return f"{sentence}."


def _pca_sentences(model: Model) -> str:
    """Give the method, the solver and the outcome of the test against noise."""
    method = model.summary.options["method"]
    citation = {"pcair": " (Conomos et al. 2015)", "naive": ""}.get(method, " (Zhou et al. 2018)")
    solver = "the exact covariance matrix" if model.fit.solver == "exact" else "a randomized block Lanczos solver"
    return (
        f"We computed {model.n_components} principal components by {METHODS[method].title}{citation}, using {solver}, "
        f"and scaled each as an eigenvector, to about unit length. Of these, {model.fit.n_above_noise} exceeded the "
        "noise in a Tracy–Widom test (Patterson et al. 2006) at P < 0.01, with the edge of the spectrum estimated from "
        "its moments."
    )


def _refit_sentence(model: Model) -> str:
    """Say what was removed from the genotypes before the PCA was fitted again (the refit). Return "" if nothing was."""
    refit, steps = model.fit.refit, []
    if refit.regions:
        steps.append(f"dropped the long-range LD of {join_with_and([str(region) for region in refit.regions])}")
    if count := model.summary.dropped_variants.get(ABSENT_IN_BATCH):
        steps.append(f"dropped {count:,} variants at which one batch of samples had a single allele")
    if count := model.summary.dropped_variants.get(ARTEFACT):
        steps.append(f"dropped {count:,} scattered variants with extreme loadings")
    if count := refit.n_local_ancestry_components:
        steps.append(
            f"regressed local ancestry out, as the loadings of {plural(count, 'leading component')} "
            f"in windows of {WINDOW} variants"
        )
    return f"Guided by the loadings of earlier fits, we {' and '.join(steps)}." if steps else ""


def _covariates_sentence(model: Model) -> str:
    """Name the components recommended as covariates and, if it could be made, the genome-wide test that they passed."""
    if not model.recommended:
        return "No component was taken as a covariate."
    sentence = f"We took {recommendation.component_names(model.recommended)} as covariates"
    if not model.fit.reason_genome_wide_untested:
        sentence += (
            f", as two halves of the genome agreed on at least {MIN_GENOME_WIDE_SHARE:.0%} of the variance of each"
        )
    return f"{sentence}."


def _within_sentences(model: Model) -> str:
    """Describe the separate fits of `pca --within`, with each group's covariates. Return "" if there were none."""
    fitted_groups = [group for group in model.fit.within or [] if group.was_fitted]
    if not fitted_groups:
        return ""
    results = [
        f"{group.name} ({plural(group.n_samples, 'sample')}, {plural(group.n_variants or 0, 'variant')}), "
        f"{recommendation.component_names(group.recommended or []) or 'none'}"
        for group in fitted_groups
    ]
    sentences = (
        f"We repeated the filters, the PCA and the choice of components separately within "
        f"{plural(len(fitted_groups), 'group')}, keeping the related pairs that were found in the whole cohort. "
        f"The components taken as covariates were: {'; '.join(results)}."
    )
    if skipped := [group.name for group in model.fit.within or [] if not group.was_fitted]:
        sentences += f" {join_with_and(skipped)} {verb(len(skipped), 'was', 'were')} too small to fit."
    return sentences


def methods_paragraph(model: Model) -> tuple[str, list[str]]:
    """Return the paragraph, and the references that it cites."""
    sentences = [
        _filters_sentence(model),
        _relatives_sentence(model.summary),
        _pca_sentences(model),
        _refit_sentence(model),
        _covariates_sentence(model),
        _within_sentences(model),
    ]
    paragraph = " ".join(filter(None, sentences))
    return paragraph, [reference for citation, reference in REFERENCES.items() if f"({citation})" in paragraph]
