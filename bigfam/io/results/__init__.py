"""Write the results of a run as text files, and convert a model (a fitted PCA) to and from an xarray Dataset.

docs/outputs.md describes the files. A constant such as `EIGENVEC` is the suffix that a file adds to the run's --out.

    columns      the writers of tab-separated tables, which the other modules use
    scores       .eigenvec, .covar and .samples.tsv
    pairs        .kin0, .relatives.tsv, .pedigree.tsv, and the lists of unrelated and related samples
    inferred_fam .inferred.fam, with the parents that the genotypes establish
    dataset      the class of the Datasets in Python, and how they survive being reordered or subset
    grm          the sparse genetic relationship matrix, for GCTA and SAIGE
    groups       .groups.tsv and .mixture.tsv, from --labels
    within       the files of `pca --within`, which also fits each labelled group separately
    fit_dataset  the Dataset that the Python API returns for a fit
"""
