"""Compiled loops on 2-bit packed calls: arrays in, arrays out; no Dask, no file formats."""
