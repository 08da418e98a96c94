"""The loop that gives the final fit: fit, inspect the components, remove what is not ancestry, and fit again.

refit_rule.py decides after each fit whether another is needed. The related pairs are found once and do not change.
`relatives.selection` is the samples and variants to be fitted, with their genotypes.

What can be removed (`Exclusions`) is a region of long-range LD, variants that are miscalled in a batch of samples,
or *local ancestry*: which source population each stretch of an admixed genome comes from. Local ancestry is
regressed out, whereas the other two are dropped. -k auto also fits again, with more components.

A fit of a large cohort takes many passes over the genotypes. So a *pilot* analysis of a random subsample first looks
for regions of long-range LD and for local ancestry, and the whole cohort is then usually fitted only once.
"""

from dataclasses import replace

import numpy as np

from bigfam.data.summary import DroppedRegion, RefitSummary
from bigfam.engine.linalg.solvers import settings_for
from bigfam.options import Fitting
from bigfam.qc.components.pilot import PILOT_SAMPLE_SIZE, Exclusions, exclusions_from_subsample
from bigfam.workflow.fit.decompose import decompose
from bigfam.workflow.fit.refit_rule import next_step
from bigfam.workflow.fit.result import Fit
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.select.genotypes import SelectedCalls, SelectedValues

# The largest number of rounds of exclusions, the pilot's included. Chosen by judgement, to bound the running time when
# each round uncovers another region. A component that one still drives after the last round is flagged, and is not
# recommended as a covariate.
MAX_EXCLUSION_ROUNDS = 4


def _pilot_exclusions(relatives: Relatives, seed: int) -> Exclusions | None:
    """Return the regions and the local ancestry that a subsample shows, if the cohort is large enough for a pilot.

    There is no pilot if the Gram matrix is stored in memory (`selection.exact`), or if the input is not hard calls.

    The subsample has at most one member of each family. It is drawn from the samples sorted by ID, so that their order
    in the file does not matter. What it misses, such as LD in a rare ancestry, shows in the first fit.
    """
    selection, family = relatives.selection, relatives.families.number
    passes_are_costly = settings_for(len(family) * selection.n_variants).early_stopping  # on in large cohorts
    if selection.exact or not passes_are_costly or not isinstance(selection, SelectedCalls):
        return None
    shuffled = np.random.default_rng(seed).permutation(selection.fitted_samples.sorted_order)
    is_eligible = family[shuffled] == 0  # the samples in no family,
    is_eligible[np.unique(family[shuffled], return_index=True)[1]] = True  # and the first member of each family
    subsample = shuffled[is_eligible][:PILOT_SAMPLE_SIZE]
    with selection.session.monitor.stage("pilot"):
        runner = selection.session.runner
        return exclusions_from_subsample(runner, selection.plan, selection.matrix, selection.variants, subsample)


def _summary(rounds: list[Exclusions]) -> RefitSummary:
    """Return what the run's summary says about the refit.

    `source_loadings` has a column for each component whose local ancestry was regressed out.
    """
    regions = [region for exclusions in rounds for region in exclusions.regions]
    regions.sort(key=lambda region: (len(region.contig), region.contig, region.start))  # contig 2 comes before 10
    return RefitSummary(
        rounds=len(rounds),
        regions=[DroppedRegion(contig=r.contig, start=r.start, end=r.end, n_variants=len(r.rows)) for r in regions],
        n_local_ancestry_components=sum(exclusions.source_loadings.shape[1] for exclusions in rounds),
    )


def fit_and_refit(relatives: Relatives, options: Fitting) -> tuple[Fit, RefitSummary]:
    """Return the final fit, and a summary of what was excluded to reach it."""
    exclusions = _pilot_exclusions(relatives, options.seed) if options.refit else None
    rounds: list[Exclusions] = []
    guesses, earlier_passes = None, 0
    while True:
        if exclusions:
            assert isinstance(relatives.selection, SelectedValues)  # exclusions are found only with genotypes
            rounds.append(exclusions)
            relatives = replace(relatives, selection=relatives.selection.without(exclusions))
        fit = decompose(relatives, options, guesses=guesses)
        fit = replace(fit, passes=earlier_passes + fit.passes)
        step = next_step(fit, options.n_components, may_exclude=options.refit and len(rounds) < MAX_EXCLUSION_ROUNDS)
        if step is None:
            return fit, _summary(rounds)
        exclusions, options = step.exclusions, step.options or options
        # The components on which the first and the second half of the variants agree (`genome_wide`) change little,
        # so the next solve starts from them.
        guesses, earlier_passes = fit.scores[:, np.flatnonzero(fit.genome_wide)], fit.passes
        del fit  # free its memory before the next fit
