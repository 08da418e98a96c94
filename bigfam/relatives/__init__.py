"""Find the related pairs of samples in a cohort, and group them into families.

adjusted    the default method, from start to end: kinship that is adjusted for ancestry
against     the same for new samples against an existing cohort (`relate --against`)
stated      relatives that the user supplies, in a table or as family IDs
parentage   the recorded parents, as a graph of people who need not be genotyped
pedigree    the kinship that the recorded parents imply
search/     finds the candidate pairs, which may be related, so that the kinship of the others need not be computed
kinship/    estimates the kinship of the candidate pairs, and decides which are related and how
families/   turns the related pairs into families, an unrelated set and a sparse relationship matrix

docs/relatives.md describes the method for users.
"""
