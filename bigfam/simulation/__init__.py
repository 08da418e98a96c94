"""Seeded cohorts with known populations and families."""
