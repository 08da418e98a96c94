"""Files, stores and Datasets, in and out: one module for each format."""
