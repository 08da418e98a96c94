"""One module a command: its flags, and a function that calls its job and writes the result.

Those functions import what they need when they run.
"""
