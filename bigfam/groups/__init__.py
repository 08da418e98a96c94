"""Genetic similarity to labelled groups: probabilities, and shares of a mixture."""
