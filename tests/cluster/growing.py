"""Sweeps on a real cluster to which a node is added when the autoscaler's view shows demand.

test_on_a_cluster.py runs this file.
"""

import logging
import time
from contextlib import contextmanager
from threading import Thread

import psutil
import pytest
import ray
from processes import wait_for
from ray.autoscaler.v2.sdk import get_cluster_status
from ray.cluster_utils import Cluster
from same_results import assert_same_results

import kaa_ray as kr
from kaa_ray.distributed import session

HEAD, LATE = "127.0.0.1", "127.0.0.2"
SMALL = {"object_store_memory": 100_000_000}


@contextmanager
def head_with(cpus):
    cluster = Cluster()
    cluster.add_node(num_cpus=cpus, include_dashboard=False, **SMALL)
    try:
        yield cluster
    finally:
        ray.shutdown()
        cluster.shutdown()


@pytest.fixture(scope="module")
def one_cpu_head():
    with head_with(cpus=1) as cluster:
        yield cluster


@pytest.fixture
def cluster(one_cpu_head, monkeypatch):
    monkeypatch.setattr(session, "_BACKLOG_SECONDS", 0.05)  # So that the sweeps can be short.
    yield one_cpu_head
    ray.shutdown()
    for node in list(one_cpu_head.worker_nodes):
        one_cpu_head.remove_node(node, allow_graceful=True)


def cpus_asked_for(cluster):
    demands = get_cluster_status(cluster.address).resource_demands.ray_task_actor_demand
    return sum(
        request.count * request.bundle.get("CPU", 0)
        for demand in demands
        for request in demand.bundles_by_count
    )


def count_of(title):
    names = (" ".join(p.info["cmdline"] or ()) for p in psutil.process_iter(["cmdline"]))
    return sum(name.split()[:1] == [title] for name in names)


def autoscaler(cluster, patience):
    """A progress callback. It holds the sweep up while the node joins, so that no race decides
    whether any work is left for that node."""

    def look(progress):
        if cluster.worker_nodes or progress.done == progress.total:
            return
        deadline = time.monotonic() + patience
        while not cpus_asked_for(cluster):
            if time.monotonic() > deadline:
                return
            time.sleep(0.1)
        cluster.add_node(num_cpus=1, node_ip_address=LATE, **SMALL)
        wait_for(lambda: count_of("ray::SweepDriver") == 2)

    return look


def test_a_sweep_from_a_one_cpu_head_asks_for_a_node_and_uses_it(cluster, tmp_path):
    plan = {"grid": {"model": "neuron", "scale": [k / 100 for k in range(1, 151)]}}
    result = kr.sweep(
        plan, out=tmp_path / "ray", ray=cluster.address, progress=autoscaler(cluster, 0.5)
    )
    assert result.nodes[HEAD] > 0 < result.nodes[LATE]
    kr.sweep(plan, out=tmp_path / "here", ray="off")
    assert_same_results(tmp_path / "ray", tmp_path / "here")


def test_so_do_the_last_long_runs_inside_the_users_own_ray_init(cluster, monkeypatch, tmp_path):
    """At the pace of the short runs, what is left would never be worth a node."""
    monkeypatch.setattr(session, "_BACKLOG_SECONDS", 1.0)
    short = {"steps": 1, "scale": [k / 20 for k in range(1, 21)]}
    plan = {"grid": {"model": "pendulum"}, "case": [short, {"steps": [10**6, 10**6 + 1]}]}
    look = autoscaler(cluster, 0.5)

    def until_both_work(progress):
        look(progress)
        if len({path.name.split("-")[0] for path in tmp_path.glob(".checkpoints/*")}) == 2:
            raise KeyboardInterrupt
        assert time.monotonic() < deadline, "the second long run never started"

    ray.init(cluster.address)
    deadline = time.monotonic() + 120
    with pytest.raises(KeyboardInterrupt):
        kr.sweep(plan, out=tmp_path, progress=until_both_work)
    assert ray.is_initialized()
    wait_for(lambda: ray.available_resources().get("CPU") == 2)


def test_no_node_is_asked_for_beyond_the_limit_on_workers(cluster, tmp_path):
    plan, asked = {"grid": {"model": "neuron", "scale": [k / 60 for k in range(1, 61)]}}, []

    def look(_):
        time.sleep(0.3)
        asked.append(cpus_asked_for(cluster))

    kr.sweep(plan, out=tmp_path, ray=cluster.address, workers=1, progress=look)
    assert set(asked) == {0}


def test_a_head_with_no_cpu_says_so_and_asks_for_a_node(tmp_path, caplog):
    caplog.set_level(logging.INFO, "kaa_ray")
    plan, results = {"grid": {"model": "vanderpol", "scale": [1, 2]}}, []
    with head_with(cpus=0) as cluster:
        ray.init(cluster.address)
        Thread(target=lambda: results.append(kr.sweep(plan, out=tmp_path)), daemon=True).start()
        wait_for(lambda: cpus_asked_for(cluster), 30)
        cluster.add_node(num_cpus=1, node_ip_address=LATE, **SMALL)
        assert wait_for(lambda: results, 60)[0].nodes == {LATE: 2}
    assert caplog.text.count("The cluster has no CPUs") == 1
