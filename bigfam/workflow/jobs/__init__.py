"""One module a command: its options, its table of outputs, the order of its stages, and its result."""
