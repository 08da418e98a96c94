"""The third stage of a run: compute the principal components, and assemble the model.

The *model* is the stored result of `bigfam pca`: scores, loadings, related pairs and a summary. A *method* is a way to
treat relatives in the PCA (--method). The modules, in the order in which they run:

- `limits.py`: what can be refused beforehand (too many components, too little memory), and the choice of solver.
- `hardy_weinberg.py`: the filter --hwe, which needs the unrelated set.
- `outliers.py`: the outer loop, which with --remove-outliers fits again without the outlying samples.
- `replicates.py`: the variants and their frequencies, if one sample has many replicates.
- `refit.py`: the loop that fits, inspects the fit, and fits again. `refit_rule.py` has its decision.
- `decompose.py`: one fit by one method. It gives the `Fit` of `result.py`.
- `transform.py`: the families, and the matrices by which that method selects, averages or decorrelates their members.
- `eigenproblem.py`: the eigenproblem that they define, and the scores and loadings from its solution.
- `classify_components.py`: which components are ancestry, and what drives the others.
- `model.py`: the final scores and the stored model. It uses `call_rates.py`, `plain.py` and `scree.py`.
- `within.py`: a separate fit for each group of --within.
- `files.py`: the output files of `bigfam pca`.

`comparison.py` runs every method on one cohort, for `bigfam compare`.
"""
