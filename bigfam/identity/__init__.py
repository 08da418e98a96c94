"""Check that each sample is the individual that its records describe. No check drops a sample.

sample_checks
    Flags samples that may be contaminated or inbred, from their heterozygosity and their relatives.
homozygosity
    Tells a child of related parents from a sample that has lost heterozygous calls.
pedigree_check
    Compares the relationships that the pedigree states with those estimated from the genotypes.
sample_swaps
    Finds two samples whose exchange would explain contradictions of the pedigree.
mendel
    Counts each child's Mendel errors.
inferred_parents
    Works out which sample of a parent-child pair is the parent.
sex_evidence, sex
    Measure heterozygosity on X and the call rate on Y, and infer each sample's sex from them.
shared_ids
    Recognises, among the samples being projected on a PCA model, those that the model was fitted on.
robust
    The outlier-resistant standard deviation that these checks share.
"""
