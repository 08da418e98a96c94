"""Dask: blocks, reductions, solvers, the memory plan and checkpoints."""
