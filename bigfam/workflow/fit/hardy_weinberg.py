"""Apply --hwe: drop the variants that are out of Hardy–Weinberg equilibrium in the unrelated set, before the fit.

That set is known only once the relatives have been found, so this filter comes after the others and after LD pruning,
and does not affect kinship. `qc/hardy_weinberg.py` has the two tests.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bigfam.errors import BigfamError
from bigfam.options import Fitting
from bigfam.qc.components.pilot import Exclusions
from bigfam.qc.hardy_weinberg import NOT_IN_EQUILIBRIUM, adjusted_test, plain_test
from bigfam.workflow.fit.decompose import decompose
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.relate.results import UnrelatedPreferences, unrelated_set
from bigfam.workflow.select.genotypes import SelectedCalls


def apply_hwe(relatives: Relatives, options: Fitting, preferences: UnrelatedPreferences) -> Relatives:
    """Return the relatives with a selection of variants that lacks those below the threshold, if --hwe was given.

    The adjusted test takes its components from a first fit. It uses those that are genome-wide, and do not come from
    a genotyping artefact, which the test should find and not allow for.
    """
    selection = relatives.selection
    if options.hwe is None:
        return relatives
    origin = selection.record["input"]
    if not isinstance(selection, SelectedCalls):
        raise BigfamError(f"--hwe needs genotype calls, and {origin} has none. Give the genotypes, or leave it out.")
    is_unrelated, runner = unrelated_set(relatives, preferences, 0), selection.session.runner
    calls = selection.unpruned.calls.samples(is_unrelated)
    if options.hwe_test == "adjusted":
        fit = decompose(relatives, options)
        ancestry = np.setdiff1d(np.flatnonzero(fit.genome_wide), [each.component - 1 for each in fit.artefacts])
        test = partial(adjusted_test, scores=fit.scores[is_unrelated][:, ancestry.astype(int)])
    else:
        test = partial(plain_test)
    with selection.session.monitor.stage("Hardy-Weinberg"):
        rows = selection.unpruned_rows[test(runner, calls) < options.hwe]
    if (n_left := np.count_nonzero(~np.isin(selection.rows, rows))) < selection.n_variants / 2:
        raise BigfamError(
            f"--hwe {options.hwe:g} leaves only {n_left:,} of the {selection.n_variants:,} variants of {origin}. "
            "Inbred lines and calls at low depth are out of equilibrium everywhere. Lower it, or leave it out."
        )
    exclusions = Exclusions.of_faulty(selection.n_variants, NOT_IN_EQUILIBRIUM, rows)
    return replace(relatives, selection=selection.without(exclusions))
