"""The command line. It parses flags, runs the same jobs as the Python functions, and prints a summary.

A job is the dataclass behind one command (see `bigfam.workflow.jobs`).

- `main`: the entry point, the list of commands, and the conversion of errors to messages and exit statuses.
- `commands`: one module for each command.
- `command`: the click classes that build a command from a typed function and group its help into sections.
- `imports`: shortens the imports at the start of a command.
- `flags`: the flags that several commands share.
- `run`: what surrounds every job: the work folder, the log file and the closing summary.
- `terminal`: progress bars and warnings.
- `projection_output`: the files and the summary of `bigfam project`.

So that `bigfam --help` starts quickly, no numerical library is imported until a command runs.
"""
