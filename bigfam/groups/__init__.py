"""Estimate each sample's genetic similarity to groups of labelled samples (--labels), from its PCA scores.

This is the last stage of `pca` and `project`. docs/groups.md describes it for users.

- `reference.py`: the entry point. It trains on the labelled samples, and assigns samples to groups.
- `label_checks.py`, `training.py`: check the labels, and select the labelled samples.
- `scaling.py`: puts the scores of the samples in the PCA, and of new samples projected on it, on one scale.
- `classifier.py`: combines the next two models into calibrated probabilities, by cross-validation.
- `density.py`: each group's density, as a mixture of multivariate t distributions.
- `regression.py`: a multinomial logistic regression of the groups on the scores.
- `mixture.py`: each sample's mixture proportions of the groups (--mixture).
"""
