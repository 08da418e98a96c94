"""Match new genotypes to the variants of a fitted model, and check their calls before they are scored.

A model is the stored result of `bigfam pca`. `bigfam project` uses this package, and so does `bigfam relate --against`,
where the variants and allele frequencies of the existing cohort take the place of the model's.
docs/projection.md describes the behaviour for users.

    harmonise      the entry point, which calls the others
    builds         detecting the genome build, for a built-in reference panel
    matching       matching by position or ID, and by alleles
    plausibility   checks of the calls: missing reference calls, reversed alleles, strand, poor imputation
    absence        recognising a file that omits the variants at which all its samples have the reference allele
"""
