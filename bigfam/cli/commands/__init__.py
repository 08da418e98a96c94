"""One module a command: its job, and its flags. Jobs import what they need when they run."""
