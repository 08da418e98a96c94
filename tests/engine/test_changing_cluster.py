"""Clusters whose workers come and go. They listen on loopback only."""

import pytest
from distributed import Client, LocalCluster
from helpers import dataset, random_calls

import bigfam
from bigfam.engine import session
from bigfam.engine.execution import cluster as cluster_module
from bigfam.engine.execution.graph import Graph
from bigfam.engine.execution.plan import MemoryPlan
from bigfam.options import Resources
from bigfam.utils.progress import Monitor

pytestmark = pytest.mark.slow

SETTINGS = {"threads_per_worker": 1, "processes": True, "host": "127.0.0.1", "dashboard_address": None}


def test_an_adaptive_cluster_without_workers_is_made_to_start_one(monkeypatch):
    monkeypatch.setattr(cluster_module, "WORKER_TIMEOUT_SECONDS", 60)
    with LocalCluster(n_workers=0, **SETTINGS) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=100)
        assert cluster_module.count_slots(client) == 2
        assert len(bigfam.kinship(dataset(random_calls(0, 3000, 20)[:, [*range(20), 0]]), min_kinship=0.4)) == 1


def test_a_run_that_loses_every_worker_says_so_and_stops(monkeypatch):
    for name, seconds in {"WORKER_TIMEOUT_SECONDS": 0.6, "_QUIET_SECONDS": 0.1, "_POLL_SECONDS": 0.05}.items():
        monkeypatch.setattr(cluster_module, name, seconds)
    with (
        LocalCluster(n_workers=1, **SETTINGS | {"threads_per_worker": 3}) as cluster,
        Client(cluster),
        session.open_session(Resources(), Monitor()) as opened,
    ):
        plan, graph = MemoryPlan(opened.runner, 10, 10), Graph()
        assert plan.slots == 3
        cluster.scale(0)
        cluster.sync(cluster._correct_state)  # wait until the worker is gone
        leaves = [graph.add(int)]
        with pytest.raises(bigfam.BigfamError, match=r"has had no worker for .* run again to resume"):
            opened.runner.run(graph, leaves, [], lambda *_: None)
        assert [warning.code.value for warning in opened.monitor.warnings] == ["no_workers"] and plan.slots == 1
