"""The Zarr stores that bigfam writes and opens again."""
