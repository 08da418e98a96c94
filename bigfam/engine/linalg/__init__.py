"""Eigensolvers for symmetric matrices. They read no genotypes and use no Dask: they take a matrix, or its products.

solvers     the entry points: a dense solver, an iterative solver, and the removal of int8 rounding errors
lanczos     the block Lanczos iteration behind the iterative solver
detection   which eigenvalues the iterative solver can no longer have missed
stopping    the rule that decides when the iteration stops
noise       the largest eigenvalue expected without structure, the Tracy–Widom test, and projection shrinkage
"""
