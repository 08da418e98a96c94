# The prefix of a plink file set. The workflow simulates this one; put your own cohort's here.
cohort: data/example
# Optional: a list of the samples that are replicates or identical twins.
known_duplicates:
