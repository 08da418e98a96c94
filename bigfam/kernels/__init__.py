"""Compiled inner loops (*kernels*) on genotype calls that are packed at 2 bits each.

A kernel takes NumPy arrays and numbers and writes into arrays. This package knows nothing of Dask or of whole files:
the other packages call it from their tasks, usually on one block of 512 variants at a time. Read `layout` first, then
`planes`, and then `vector` if the module that interests you has functions marked `@vector_code`. Those are parts of a
kernel that are written as operations on 16 numbers at once.

Data layouts
    layout        the 2-bit codes and the padded block, with one row per variant
    planes        the transposed layout, with one bit string per sample, for work on pairs of samples

Reading genotypes
    pgen          calls from the records of a pgen file
    records       calls from the text of VCF lines and from BGEN probabilities
    vcf_lines     the lines of a VCF, with the positions by which most can be skipped
    bgen_walk     the IDs, alleles and file offsets of the variants in a BGEN file
    packing       alleles or dosages to allele counts, and allele counts to packed calls
    gather        scattered rows of a file, read into an array
    select        a subset of the samples of packed rows

Quality control
    counts        genotype counts per variant
    missing       finding, counting and filling missing calls
    linkage       LD pruning

PCA
    products      X·V and Xᵀ·U for the standardised genotypes X (variants × samples) and a few real columns V or U
    rounding      those columns as integers of one or two bytes
    gram          the Gram matrix XᵀX
    ld_directions the leading components of one block, for the search for long-range LD

Relatives (a *candidate pair* is one that a fast search could not rule out)
    segments      the search for candidate pairs by windows with no opposite homozygotes
    screen        the search for candidate pairs by a sequential test on a random subset of the variants
    king          the genotype counts behind KING-robust kinship
    pcrelate      the sums behind PC-Relate's kinship, k0 and k2; `pcrelate_int16` is faster and rounds more
    ibd           a hidden Markov model for the shares of the genome in IBD segments

Simulation
    simulate      the loops of `bigfam.simulation.realistic`, which simulates genomes in pedigrees

Output
    formatting    numbers and text as the rows of a table

Compilation (needed only to change how kernels are built)
    jit           the `@kernel` and `@vector_code` decorators, and the cache of machine code
    vector        the operations that vector code is written in
    instructions  integer matrix products and bit counts, with one version per kind of processor
    target        the processor to compile for
    compiler      Python function to object file, through Numba's private compiler
    dispatch      the fallback, through Numba's public interface

The cache of machine code is keyed by the text of these files, so any edit here makes every kernel compile again.
"""
