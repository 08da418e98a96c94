"""Find candidate pairs: the pairs of samples that may be related, and whose kinship is therefore computed in full.

Computing kinship for all n(n − 1)/2 pairs is too slow for a large cohort, and nearly all pairs are unrelated. The
searches here discard most pairs cheaply. They decide nothing else: `bigfam.relatives.kinship` estimates the kinship of
every candidate from all the variants.

candidates, audit
    Run the segment search, check that it found the relatives of a random subset of the samples, and repeat it with more
    sensitive settings if it did not.
segments, windows, matches
    The segment search, for long runs without opposite homozygotes: its pilot and hubs, the windows of the genome that
    it tests, and its tasks. It is the fastest search, but needs dense variants in genome order.
screen
    The KING screen: a sequential test of KING-robust kinship on a random subset of the variants. It serves
    `bigfam kinship`. Where the segment search is not used, its pairs also decide the *training samples*: the unrelated
    samples to which PC-Relate's ancestry is fitted.
adjusted_screen
    The same sequential test for PC-Relate's kinship. It audits the segment search, and replaces it where it fails.
thinning
    Evenly spaced subsets of the variants, and how informative variants are about kinship.
"""
