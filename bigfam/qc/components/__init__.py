"""Find out whether a component reflects genome-wide ancestry, and if not, what drives it.

`workflow/fit/refit.py` uses these modules to choose what a fit leaves out, and `workflow/fit/classify_components.py`
uses them to choose the components that are recommended as covariates. docs/components.md describes both for users.

    spread        components of local ancestry, and two halves of the genome, on which a component of ancestry agrees
    regions       regions of long-range LD, from the loadings
    pilot         a search for local ancestry and long-range LD in a subsample, before the first fit of a large cohort
    batches       components that separate call sets which were merged with absent variants as 0/0
    artefacts     components that rest on a few scattered variants, as from exchanged alleles or failed probes
    diagnostics   each component's share due to local ancestry, a region, families, call rate, outliers or strand
"""
