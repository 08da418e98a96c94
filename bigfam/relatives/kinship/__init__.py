"""Estimate the kinship of pairs of samples, and decide which pairs are related and how.

The estimators:

    king               KING-robust, which needs no allele frequencies
    pcrelate           PC-Relate, which uses individual-specific allele frequencies
    ancestry           the principal components from which those frequencies are predicted
    panel              those frequencies from a reference panel instead, for `relate --panel`
    ibd                the shares of the genome in segments that are identical by descent (IBD)
    correlation        the correlation of genotypes, for `--relatives correlation` and for inbred lines
    inbred_lines       the relatives among inbred lines, which the training samples of `ancestry` must not have

The decision on a pair, in the order in which to read it:

    classify           the whole decision: the kinship, the relationship, and whether the pair is reported as related
    cases              which estimator gives the kinship
    segment_checks     whether the pair's IBD segments are reliable
    background         the statistics of each sample, and of the cohort, that these rules use
    low_depth          which samples have lost heterozygous calls for lack of reads
    noise              the standard error of kinship

`sample_statistics` passes each sample's heterozygosity and inbreeding on to the checks in `bigfam.identity`.
"""
