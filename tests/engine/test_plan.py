"""The memory plan lowers the number of threads, and does not refuse a job that fits on fewer."""

import numpy as np
import pytest

import bigfam
from bigfam.engine.execution.plan import MemoryPlan, limit_threads
from bigfam.engine.execution.runner import Runner
from bigfam.errors import BigfamError
from bigfam.utils.progress import Monitor


@pytest.fixture(autouse=True)
def fixed_resident_memory(monkeypatch):
    monkeypatch.setattr("bigfam.engine.execution.plan.resident_memory", lambda: 100e6)


def plan_for(threads, memory):
    runner = Runner(threads, memory, Monitor())
    plan = MemoryPlan(runner, 150_000, 100_000)
    limit_threads(runner, plan, lambda each: each.require_solver(10))
    return runner, plan


def test_the_most_threads_that_fit_are_used_and_the_basis_keeps_its_size():
    runner, plan = plan_for(64, 2e9)
    assert 1 < runner.threads == plan.tasks < 64 and len(runner.monitor.warnings) == 1
    one_more = plan.with_tasks(plan.tasks + 1)
    assert plan.fits(plan.randomized_solver_bytes(10)) and not one_more.fits(one_more.randomized_solver_bytes(10))
    assert plan.krylov_blocks(10, stored=False) == plan_for(1, 2e9)[1].krylov_blocks(10, stored=False)


def test_a_job_is_refused_only_if_it_does_not_fit_on_one_thread():
    runner, _ = plan_for(64, 20e9)
    assert runner.threads == 64 and not runner.monitor.warnings
    messages = []
    for threads in (1, 64):
        with pytest.raises(BigfamError, match="Pass --memory") as refusal:
            plan_for(threads, 400e6)
        messages.append(str(refusal.value))
    assert messages[0] == messages[1]


def test_more_components_later_lower_the_threads_again():
    runner, plan = plan_for(64, 2e9)
    first_threads = runner.threads
    limit_threads(runner, plan, lambda each: each.require_solver(28))
    assert runner.threads == plan.tasks == plan.slots < first_threads and plan.fits(plan.randomized_solver_bytes(28))


def test_too_many_threads_give_a_warning_and_the_same_scores(cohort):
    options = {"n_components": 3, "relatives": "none", "memory": "700MB"}
    with pytest.warns(bigfam.BigfamWarning, match="of the 500 threads fit in 700MB"):
        limited = bigfam.pca(cohort.bed, threads=500, **options)
    np.testing.assert_allclose(
        limited["sample_score"], bigfam.pca(cohort.bed, threads=1, **options)["sample_score"], atol=1e-8
    )
