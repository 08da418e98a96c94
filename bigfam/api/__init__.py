"""The public functions: Datasets, paths and keyword options in; Datasets and DataFrames out."""

from bigfam.api.cohorts import convert, open_genotypes, simulate, simulate_gaussian
from bigfam.api.evaluation import compare, individual_scree
from bigfam.api.fitting import covariance, pca, whiten
from bigfam.api.models import open_model, save_model, write_report
from bigfam.api.projecting import project
from bigfam.api.relating import kinship, relate
from bigfam.evaluate.criteria import rse, swiss
