"""From a source to a model: the job of `bigfam pca`."""

from functools import partial

from bigfam.model import Model
from bigfam.options import Fitting, Relatedness, UnrelatedSet
from bigfam.workflow.decompose import Fit, fit_budget
from bigfam.workflow.model import build_model
from bigfam.workflow.refit import fit_and_refit
from bigfam.workflow.relate import read_wishes
from bigfam.workflow.relatives import find_relatives, stated_relatives
from bigfam.workflow.selection import Source


def fit_source(
    source: Source, relatedness: Relatedness, fitting: Fitting, unrelated: UnrelatedSet
) -> tuple[Fit, Model]:
    stated, wishes = stated_relatives(source, relatedness), read_wishes(source, unrelated, relatedness)
    selection = source.select(partial(fit_budget, source.solvable(fitting)))
    relatives = find_relatives(selection, stated, relatedness)
    fit, refit = fit_and_refit(relatives, fitting)
    return fit, build_model(fit, wishes, refit)
