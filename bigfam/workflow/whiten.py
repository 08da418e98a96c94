"""Stream whitened genotypes to a store: the job of `bigfam whiten`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.engine.checkpoints import Result
from bigfam.engine.matrix import Matrix
from bigfam.engine.plan import Plan
from bigfam.io.stores.real_values import ValueWriter, start_values
from bigfam.kernels.layout import BLOCK
from bigfam.methods.table import METHODS
from bigfam.options import Relatedness
from bigfam.workflow.decompose import build_transform, families_for
from bigfam.workflow.genotypes import OpenCohort
from bigfam.workflow.relatives import Relatives, find_relatives, stated_relatives

_COST = 16  # of writing a value, beside a call's in a pass


def _write_span(
    span: slice, matrix: Matrix, members: np.ndarray, mixing: Any, shift: Any, writer: ValueWriter
) -> Result:
    def blocks() -> Iterator[np.ndarray]:
        for block in matrix.variants(span).blocks():
            block[:, members] = block @ mixing + shift
            yield block

    writer.write(span.start, blocks())
    return ()


def _budget(method: str, plan: Plan) -> bool:
    dense, writing = METHODS[method].needs_whole_covariance, 32 * BLOCK * plan.n_samples * plan.tasks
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
    summary = relatives.record | {"method": method, "whitening_error": transform.error}
    with monitor.stage("writing"):
        writer = start_values(path, "whitened", selection.fitted_samples, selection.variants, summary)
        runner, p = replace(source.session.runner.seeing([path]), checkpoints=None), selection.n_variants
        spans = runner.spans(p, _COST * len(family), runner.slots)
        shared = selection.matrix, members, mixing, shift, writer
        runner.each("whitening", _write_span, spans, shared, lambda *_: None, "spans")
    return relatives, transform.error
