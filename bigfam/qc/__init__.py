"""Which samples and variants a fit uses, and what looks wrong with its components."""
