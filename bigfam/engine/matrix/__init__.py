"""The standardised genotype matrix X (variants × samples), and the products that are computed from it.

calls            selects variants and samples of an input, and reads their packed calls (2 bits each) in blocks
standardised     X, and the products that one task computes from its part of X
tiles            divides the products of the eigensolver among threads or workers
gram             the Gram matrix XᵀX/p of p variants, held in memory or applied by reading X; the PCA methods use it
variant_gram     the Gram matrix of the variants, which the solver uses if samples outnumber them
local_ancestry   the projection that removes local ancestry from X
scoring          scores of samples on given loadings, allowing for missing calls
"""
