"""What a run hands over: text files for other tools, and the fit as a Dataset."""
