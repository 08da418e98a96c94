"""Stream whitened genotypes to a store: the job of `bigfam whiten`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bigfam.engine.plan import Plan
from bigfam.io.stores.real_values import write_values
from bigfam.kernels.layout import BLOCK
from bigfam.methods.table import METHODS
from bigfam.options import Relatedness
from bigfam.workflow.decompose import build_transform, families_for
from bigfam.workflow.genotypes import OpenCohort
from bigfam.workflow.relatives import Relatives, find_relatives, stated_relatives


def _budget(method: str, plan: Plan) -> bool:
    dense, writing = METHODS[method].needs_whole_covariance, 32 * BLOCK * plan.n_samples
    plan.require(writing + dense * plan.exact(1, dense), f"Whitening by {method}", ", or use --method fw" * dense)
    return dense


def whiten(source: OpenCohort, relatedness: Relatedness, method: str, path: Path) -> tuple[Relatives, float | None]:
    """Write Y = XT for the fitted samples. Returns the relatives, and the error that cpw reached."""
    stated = stated_relatives(source, relatedness)
    selection = source.select(partial(_budget, method))
    relatives = find_relatives(selection, stated, relatedness)
    gram, family, monitor = selection.gram(), families_for(relatives, method), source.session.monitor
    with monitor.stage("solver"):
        transform = build_transform(selection, method, gram, family, None)
    members = np.flatnonzero(family)
    mixing = transform.matrix[:, members]
    # The paper gives fw and gr each member's own mean back; cpw is a pure product.
    shift = 0 if method == "cpw" else gram.means[members] - gram.means @ mixing
    matrix = selection.matrix

    def blocks() -> Iterator[np.ndarray]:
        with monitor.bar("whitening", matrix.n_variants, "variants") as advance:
            for block in matrix.blocks():
                block[:, members] = block @ mixing + shift
                yield block
                advance(len(block))

    summary = relatives.record | {"method": method, "whitening_error": transform.error}
    with monitor.stage("writing"), threadpool_limits(selection.session.runner.threads):
        write_values(path, "whitened", selection.fitted_samples, selection.variants, blocks(), summary)
    return relatives, transform.error
