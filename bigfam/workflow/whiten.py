"""Stream whitened genotypes to a store: the job of `bigfam whiten`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bigfam.engine.plan import Plan
from bigfam.io.values import write_values
from bigfam.kernels.layout import BLOCK
from bigfam.methods.table import METHODS
from bigfam.workflow.decompose import build_transform, families_for
from bigfam.workflow.study import Study


def whiten_budget(method: str, plan: Plan) -> bool:
    dense, writing = METHODS[method].needs_whole_covariance, 32 * BLOCK * plan.n_samples
    plan.require(writing + dense * plan.exact(1, dense), f"Whitening by {method}", ", or use --method fw" * dense)
    return dense


def whiten(study: Study, method: str, path: Path) -> float | None:
    """Write Y = XT for the fitted samples, and return the error that cpw reached."""
    assert study.genotypes
    gram, family, monitor = study.gram(), families_for(study, method), study.session.monitor
    with monitor.stage("solver"):
        transform = build_transform(study, method, gram, family, None)
    members = np.flatnonzero(family)
    mixing = transform.matrix[:, members]
    # The paper gives fw and gr each member's own mean back; cpw is a pure product.
    shift = 0 if method == "cpw" else gram.means[members] - gram.means @ mixing
    matrix = study.genotypes.selection.matrix

    def blocks() -> Iterator[np.ndarray]:
        with monitor.bar("whitening", matrix.n_variants, "variants") as advance:
            for block in matrix.blocks():
                block[:, members] = block @ mixing + shift
                yield block
                advance(len(block))

    summary = study.record | {"method": method, "whitening_error": transform.error}
    with monitor.stage("writing"), threadpool_limits(study.session.runner.threads):
        write_values(path, "whitened", study.fitted_samples, study.genotypes.variants, blocks(), summary)
    return transform.error
