"""The paper's methods, each a small transform of K or M: no Dask, no files.

To add one, write a function from `Structure` to `Transform` and list it in `table`.
"""
