"""The public Python functions. They take Datasets, paths and keyword options, and return Datasets and DataFrames.

Most of them build a job (the dataclass behind one command, in `bigfam.workflow.jobs`), run it, and convert its result.
The command line runs the same jobs. A Dataset is an `xarray.Dataset` whose variables are named as in sgkit.

- `cohorts`: `open_genotypes`, `convert`, `simulate` and `simulate_gaussian`.
- `fitting`: `pca`, `covariance` and `whiten`, which transforms genotypes so that relatives are nearly uncorrelated.
- `relating`: `kinship` and `relate`.
- `projecting`: `project`.
- `models`: `save_model`, `open_model` and `write_report`.
- `results`: `recommended_scores` and `relationship_matrix`.
- `evaluation`: `compare`, and `individual_scree` for each sample's contribution to every component.
- `arguments`: the types of the arguments that these functions share, and their conversion to a job's options.
- `merging`: aligning a result with the input Dataset, and adding it to that Dataset for `merge=True`.

Two measures of scores come from `bigfam.evaluate.criteria`. `swiss`, the standardised within-class sum of squares, is
small if known populations are well separated. `rse`, the relateds' square error, is near 1 if relatives are as
dispersed as unrelated samples.
"""

from bigfam.api.cohorts import convert, open_genotypes, simulate, simulate_gaussian
from bigfam.api.evaluation import compare, individual_scree
from bigfam.api.fitting import covariance, pca, whiten
from bigfam.api.models import open_model, save_model, write_report
from bigfam.api.projecting import project
from bigfam.api.relating import kinship, relate
from bigfam.api.results import recommended_scores, relationship_matrix
from bigfam.evaluate.criteria import rse, swiss
