"""Turn a list of related pairs into what later steps use: families, unrelated sets and a sparse relationship matrix.

graph
    The relatedness graph, with samples as nodes and related pairs as edges, and its connected groups.
grouping
    The families that the PCA methods use: the connected groups, with those that are too large split.
pcair_set
    The unrelated set of PC-AiR, used by `--method pcair` and to choose the samples from which PC-Relate's
    components and allele frequencies are estimated.
unrelated
    The largest unrelated set that can be found, which is written to `PREFIX.unrelated.id`.
grm
    The sparse genetic relationship matrix for fastGWA and SAIGE.
nearest_valid
    The smallest change that makes a block of that matrix non-negative and positive definite.
duplicates
    The samples that are copies of one genome, and so count once.
"""
