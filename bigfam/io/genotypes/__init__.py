"""Genotype formats, one module each, and the reader that gives any of them to the engine as packed calls."""
