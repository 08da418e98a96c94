"""Run the command line as `python -m bigfam`."""

from bigfam.cli.main import script

script()
