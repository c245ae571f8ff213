import csv
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client

import mpirecon
from mpirecon.commands.study.workers import Failure, Workers
from tests.conftest import KNOWN, QUICK, sets
from tests.reference import scan_values, write

COMMAND = [sys.executable, "-m", "mpirecon"]
OPTIONS = sets(QUICK | {"output.picture": False})


def summary(folder="out"):
    with open(f"{folder}/summary.csv") as file:
        return {Path(row["image"] or row["scan"]).stem: row for row in csv.DictReader(file)}


def statuses():
    return {name: row["status"] for name, row in summary().items()}


def make_scans(count):
    Path("in").mkdir()
    for seed in range(count):
        write(f"in/{seed}.mdf", scan_values(seed=seed))


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_a_bad_file_does_not_stop_the_rest_and_a_rerun_skips(cli):
    make_scans(2)
    Path("in/bad.mdf").write_text("no")
    assert cli("batch", "in/*.mdf", "-o", "out", *OPTIONS).status == 2
    assert statuses() == {"0": "done", "1": "done", "bad": "failed"}
    assert "not an HDF5" in summary()["bad"]["message"]
    assert float(summary()["0"]["tau"]) == pytest.approx(2e-6, rel=0.02)

    Path("in/bad.mdf").unlink()
    write("in/1.mdf", scan_values(seed=9))
    os.utime("in/0.mdf")
    assert cli("batch", "in", "-o", "out", *OPTIONS).status == 0
    assert statuses() == {"0": "skipped", "1": "done"}
    assert float(summary()["0"]["seconds"]) > 0
    cli("batch", "in", "-o", "out", *OPTIONS, "--set", "deconvolve.nu0=1e-4")
    assert statuses() == {"0": "done", "1": "done"}


def test_a_manifest_with_overrides_and_repeated_names(cli, refused):
    for day in ("mon", "tue"):
        Path("study", day).mkdir(parents=True)
        write(f"study/{day}/1.mdf", scan_values())
    Path("study/m.yaml").write_text(
        "adapt:\n  tau: 2 us\nscans:\n  - '*/1.mdf'\n  - scan: mon/1.mdf\n    name: "
        "=slow\n    adapt.tau: 3 us\n"
    )
    assert cli("batch", "study/m.yaml", "-o", "out", *OPTIONS).status == 0
    assert {name: row["tau"] for name, row in summary().items()} == {
        "mon_1": "2e-06",
        "tue_1": "2e-06",
        "'=slow": "3e-06",
    }
    assert "is an input" in refused("batch", "study/mon/1.mdf", "-o", "study/mon")
    assert "no scan matches" in refused("batch", "*.mdf", "-o", "other")
    Path("study/m.yaml").write_text("scans:\n  - scan: mon/1.mdf\n    adapt.tua: 0\n")
    assert "line 3: unknown key" in refused("batch", "study/m.yaml", "-o", "other")


@pytest.mark.slow
def test_after_a_kill_it_resumes_and_leaves_no_workers(cli):
    make_scans(6)
    with subprocess.Popen(
        [*COMMAND, "batch", "in", "-o", "out", "-q", "-j", "1", *OPTIONS]
    ) as process:
        wait_until(Path("out/0.mdf").exists)
        children = psutil.Process(process.pid).children()
        process.kill()
    wait_until(
        lambda: not any(child.is_running() and child.status() != "zombie" for child in children)
    )
    assert cli("batch", "in", "-o", "out", *OPTIONS).status == 0
    assert (statuses()["0"], statuses()["5"]) == ("skipped", "done")
    assert not [*Path("out").glob(".partial-*")]


def crash_on_three(task, context):
    if task == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return 12 // task


@pytest.mark.slow
def test_a_crashing_task_fails_alone():
    outcomes = dict(Workers(2).map(crash_on_three, [1, 3, 0, 4]))
    assert (outcomes[0], outcomes[3]) == (12, 3)
    assert isinstance(outcomes[1], Failure)
    assert "ZeroDivisionError" in outcomes[2].message


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_local_results(cli):
    make_scans(8)
    dask = [sys.executable, "-m", "dask"]
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "scheduler.json",
    ]
    with ExitStack() as stack:

        def start(*command):
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        start(*dask, "scheduler", "--port", "0", *local)
        workers = [
            start(*dask, "worker", "--nthreads", "1", "--no-nanny", *local) for _ in range(2)
        ]
        client = stack.enter_context(Client(scheduler_file="scheduler.json", timeout=90))
        client.wait_for_workers(2, timeout=90)
        batch = start(
            *COMMAND, "batch", "in", "-o", "out", "--scheduler", client.scheduler.address, *OPTIONS
        )
        wait_until(lambda: [*Path("out").glob("?.mdf")] and all(client.processing().values()))
        workers[0].kill()
        assert len([*Path("out").glob("?.mdf")]) < 8
        assert batch.wait(120) == 0
    assert cli("batch", "in", "-o", "local", *OPTIONS).status == 0
    for name in map(str, range(8)):
        np.testing.assert_array_equal(
            mpirecon.load(f"out/{name}.mdf").data, mpirecon.load(f"local/{name}.mdf").data
        )
        assert summary()[name]["tau"] == summary("local")[name]["tau"]


def test_a_scheduler_address_that_is_none(refused, scan):
    assert "--scheduler" in refused(
        "batch", scan, "-o", "out", "--scheduler", "nonsense://", *sets(KNOWN)
    )
