"""Dask on this machine. Each loss is caused by a task or by the test, so nothing races."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import mpirecon
from mpirecon.commands.study import batch, cluster
from mpirecon.commands.study.workers import Failure, Workers
from mpirecon.context import log
from tests.commands.test_batch import OPTIONS, make_scans, statuses, summary
from tests.conftest import KNOWN, ROOT, sets

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def start_cluster(tmp_path):
    """Returns the address and the scheduler's process. A worker that dies is not restarted."""
    file = str(tmp_path / "scheduler.json")
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *LOCAL, "--scheduler-file", file]
            process = subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=ROOT)
            stack.callback(stack.enter_context(process).kill)
            return process

        def start_cluster(workers, threads=1):
            scheduler = start("scheduler", "--port", "0")
            for _ in range(workers):
                start("worker", "--nthreads", str(threads), "--no-nanny")
            with Client(scheduler_file=file, timeout=120) as client:
                client.wait_for_workers(workers, timeout=120)
                return client.scheduler.address, scheduler

        yield start_cluster


def die_on_three(task, context):
    if task == 3:
        os._exit(1)
    return 12 // task


@pytest.mark.slow
def test_a_task_that_kills_its_workers_takes_no_other_with_it(start_cluster):
    address, _ = start_cluster(3, threads=2)
    tasks = [1, 2, 4, 3, 6, 12, 1, 2]
    outcomes = dict(Workers(scheduler=address).map(die_on_three, tasks))
    assert outcomes.pop(3) == Failure(cluster.DIED)
    assert outcomes == {index: 12 // task for index, task in enumerate(tasks) if task != 3}


@pytest.mark.slow
def test_without_workers_it_gives_up(start_cluster, monkeypatch):
    monkeypatch.setattr(cluster, "RETURN_SECONDS", 0.5)
    outcomes = Workers(scheduler=start_cluster(1)[0]).map(die_on_three, [2, 3, 4])
    assert next(outcomes) == (0, 6)
    with pytest.raises(cluster.ClusterLost, match="no workers"):
        next(outcomes)


@pytest.mark.slow
def test_after_losing_the_scheduler_a_batch_resumes_with_the_local_results(
    cli, start_cluster, monkeypatch
):
    make_scans(3)
    address, scheduler = start_cluster(1)
    with monkeypatch.context() as patch:
        patch.setattr(cluster, "ANSWER_SECONDS", 5)
        patch.setattr(batch, "_announce", lambda *_: (scheduler.kill(), scheduler.wait()))
        outcome = cli("batch", "in", "-o", "out", "--scheduler", address, *OPTIONS)
    assert outcome.status == 1
    assert "the same command resumes" in outcome.err
    assert statuses() == {"0": "done", "1": "pending", "2": "pending"}
    clustered, tau = mpirecon.load("out/0.mdf").data, summary()["0"]["tau"]

    Path("out/0.mdf").rename("kept.mdf")
    assert cli("batch", "in", "-o", "out", "-j", "1", *OPTIONS).status == 0
    np.testing.assert_array_equal(mpirecon.load("out/0.mdf").data, clustered)
    assert (summary()["0"]["tau"], set(statuses().values())) == (tau, {"done"})


@pytest.mark.slow
def test_an_adaptive_cluster_starts_a_worker(monkeypatch):
    monkeypatch.setattr(log, "setLevel", lambda level: None)  # the worker is a thread of ours
    monkeypatch.setattr(cluster, "FIRST_WORKER_SECONDS", 60)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **local) as adaptive:
        adaptive.adapt(minimum=0, maximum=1, interval="100ms")
        outcomes = Workers(scheduler=adaptive.scheduler_address).map(die_on_three, [1, 2, 4])
        assert dict(outcomes) == {0: 12, 1: 6, 2: 3}


def test_a_scheduler_address_that_is_none(refused, scan):
    assert "--scheduler" in refused(
        "batch", scan, "-o", "out", "--scheduler", "nonsense://", *sets(KNOWN)
    )
