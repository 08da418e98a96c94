"""Run the kinship estimators on a selection of samples and variants.

The estimators, in the package `relatives`, are KING-robust and *adjusted kinship*: PC-Relate, checked against
KING-robust and IBD segments. Both estimate kinship from the variants that pass the filters, before LD pruning. Sample
numbers here are positions among the fitted samples, those that pass --mind.

`first_new` is 0, except under `relate --against`, which appends new samples to an existing cohort: it is then the
position of the first new sample.
"""

from dataclasses import replace

import numpy as np

from bigfam.data.cohort import Samples, Variants
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.engine.execution.runner import Runner
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.engine.reading.single_samples import THINNED_RECORDS
from bigfam.errors import BigfamError
from bigfam.io.stores.model import HUMAN_PANEL, panel_path, read_model
from bigfam.options import Relatedness
from bigfam.qc.new_samples.builds import has_panel_sites
from bigfam.relatives.adjusted import AdjustedKinship, KinshipSearch, UserAncestry
from bigfam.relatives.against import NewSampleKinshipSearch
from bigfam.relatives.kinship.king import Kinship, find_kinship
from bigfam.relatives.kinship.noise import kinship_noise, variants_for_kinship, warn_of_chance_pairs
from bigfam.workflow.select.genotypes import SelectedCalls
from bigfam.workflow.select.saved_covariance import SavedSelection
from bigfam.workflow.select.selection import Selection


def king_kinship(selection: Selection, options: Relatedness, first_new: int = 0) -> Kinship:
    """Return the pairs whose KING-robust kinship is at least --min-kinship.

    Only pairs with a sample from position `first_new` on are computed. If the input is the output of
    `bigfam covariance` (a `SavedSelection`), the pairs are those stored in it. --exhaustive turns off the screen
    that, in a large cohort, stops early for pairs that are clearly unrelated.
    """
    if isinstance(selection, SavedSelection):
        return selection.saved_kinship(options.min_kinship)
    if not isinstance(selection, SelectedCalls):
        raise BigfamError(
            f"{selection.origin} holds real values, and KING needs genotype calls. "
            "Use --relatives none, fid, correlation or a file."
        )
    runner, monitor, matrix = selection.session.runner, selection.session.monitor, selection.unpruned
    with monitor.stage("kinship"):
        noise = kinship_noise(runner, matrix, selection.unpruned_variants, selection.fitted_samples)
        warn_of_chance_pairs(monitor, matrix, noise, options.min_kinship)
        return find_kinship(runner, selection.plan, matrix, options.min_kinship, options.exhaustive, first_new)


def _search_arguments(
    selection: SelectedCalls,
) -> tuple[Runner, MemoryPlan, Samples, PackedMatrix, Variants, PackedMatrix, Variants]:
    """Return the leading arguments of the two searches below, ending with the calls before and after LD pruning."""
    return (
        selection.session.runner,
        selection.plan,
        selection.fitted_samples,
        selection.unpruned,
        selection.unpruned_variants,
        selection.matrix,
        selection.variants,
    )


def adjusted_kinship(selection: SelectedCalls, options: Relatedness, user_ancestry: UserAncestry) -> AdjustedKinship:
    """Return the pairs whose adjusted kinship is at least --min-kinship, and more than chance would give.

    `user_ancestry` has the components (--scores) and unrelated samples (--training) that the user gave, if any. For a
    small cohort that has enough of its sites, the result suggests the built-in human panel.
    """
    result = KinshipSearch(*_search_arguments(selection), options, user_ancestry).run()
    if result.search.get("small_cohort"):
        panel = read_model(str(panel_path(HUMAN_PANEL)), for_scoring=True)
        was_thinned = THINNED_RECORDS in selection.record["notes"] or selection.filters.max_variants is not None
        n_needed = 0 if was_thinned else variants_for_kinship(panel["variant_mean"], len(selection.fitted))
        if has_panel_sites(panel.variants_by_build, selection.unpruned_variants, n_needed):
            return replace(result, search=result.search | {"suggested_panel": HUMAN_PANEL})
    return result


def adjusted_kinship_of_new(
    selection: SelectedCalls, options: Relatedness, first_new: int, in_pedigree: np.ndarray
) -> AdjustedKinship:
    """Return what `adjusted_kinship` does, but only for pairs with a sample from position `first_new` on.

    `in_pedigree` holds the positions of the samples whose kinship the pedigree check will ask for afterwards.
    """
    return NewSampleKinshipSearch(*_search_arguments(selection), options, UserAncestry(), first_new, in_pedigree).run()
