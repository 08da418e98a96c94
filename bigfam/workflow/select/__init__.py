"""The first stage of a run: open the input, and select the samples and variants to analyse.

- `selection.py`: `Source`, an opened input, and `Selection`, its samples and variants after filtering and pruning.
- `cohort.py`: a file or xarray Dataset of genotypes as a `Source`. It reads, filters and prunes.
- `reading.py`: turns the filter options into a request to the file readers.
- `genotypes.py`: the kinds of `Selection` that have a genotype matrix.
- `saved_covariance.py`: the output of `bigfam covariance` as a `Source`. It has no genotypes.
- `new_with_cohort.py`: new samples and an existing cohort as one `Source`, for `relate --against`.
- `panel.py`: samples at the variants of a reference panel as a `Source`, for `relate --panel`.
"""
