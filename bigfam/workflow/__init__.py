"""Whole jobs, from input to result. The Python functions and the commands are thin layers over these."""
