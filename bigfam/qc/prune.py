"""LD pruning, one task for each run of variants that no window reaches across."""

import numpy as np

from bigfam.cohort import Variants
from bigfam.engine.calls import Calls
from bigfam.engine.checkpoints import Result
from bigfam.engine.runner import Runner
from bigfam.kernels.counts import count_codes
from bigfam.kernels.linkage import Pruner

# With placeholder positions a whole contig lies in one window; this keeps the work linear.
WINDOW_VARIANTS = 500


def _prune(span: slice, calls: Calls, positions: np.ndarray, bound: float, window: int) -> Result:
    n, own = calls.n_samples, positions[span]
    pruner = Pruner(n, bound, window, WINDOW_VARIANTS)
    kept = [
        pruner.push(block, count_codes(block, len(own[place]), n), own[place])
        for place, block in calls.variants(span).blocks()
    ]
    return (np.concatenate(kept),)


def prune(runner: Runner, calls: Calls, variants: Variants, bound: float, kilobases: float) -> np.ndarray:
    """Return a mask of variants in which no pair within the window has r² above `bound`."""
    order, window = variants.genome_order(), int(kilobases * 1000)
    # On one axis, with contigs more than a window apart, so that a task can take many small ones.
    steps = np.minimum(np.diff(variants.position[order]), window + 1)
    steps[np.diff(variants.contig_codes[0][order]) != 0] = window + 1
    positions = np.concatenate([[0], np.cumsum(steps)])
    gaps = np.concatenate([[0], np.flatnonzero(steps > window) + 1, [len(order)]])
    cuts = np.unique(gaps[np.searchsorted(gaps, np.linspace(0, len(order), 8 * runner.slots + 1))]).tolist()
    keep = np.zeros(len(order), dtype=bool)

    def take(span: slice, result: Result) -> None:
        keep[order[span]] = result[0]

    spans = list(map(slice, cuts, cuts[1:]))
    runner.each("LD pruning", _prune, spans, (calls.variants(order), positions, bound, window), take, "regions")
    return keep
