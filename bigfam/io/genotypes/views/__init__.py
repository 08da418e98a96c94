"""Sources of packed calls that wrap other sources, and transform the calls while they are read. None makes a copy.

Packed calls are hard genotype calls at 2 bits each, as in a bed file: a matrix with one row for each variant and four
samples in each byte. A `Source` (`bigfam.data.cohort`) reads any range of bytes from any of its rows.

- `subset`: some variants and samples of one source.
- `joined`: the variants of several files end to end, such as one file for each chromosome.
- `side_by_side`: the samples of two cohorts together, at the variants that both have.
- `filling`: absent or missing calls read as homozygous for the reference.
"""
