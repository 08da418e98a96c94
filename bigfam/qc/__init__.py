"""Quality control: which samples and variants a PCA uses, and whether its components and new samples can be trusted.

Before the fit:
    variant_only  recognising samples whose 0/0 calls are all missing, as in merged single-sample VCFs
    filters       --mind, --geno, --maf and --max-variants, and the standardisation of the variants that pass
    missingness   each sample's missing rate for --mind, ignoring variants that fail the filters or that a batch lacks
    autosomes     a warning if chromosomes 23 to 26 were dropped as human ones but look like autosomes
    prune         LD pruning
    hardy_weinberg  the tests of --hwe

Around and after the fit:
    components    what drives each component, and what a second fit should therefore leave out
    outliers      how isolated each sample is among the components, and which --remove-outliers leaves out
    new_samples   matching new genotypes to the variants of a stored fit, and checking their calls
"""
