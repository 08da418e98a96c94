"""The paper's criteria: SWISS, RSE, the instability index and individual scree curves."""
