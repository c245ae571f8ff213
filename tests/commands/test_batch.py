import codecs
import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import mpirecon
from mpirecon.commands.study.workers import Failure, Workers
from tests.conftest import FINE_ENOUGH, KNOWN, QUICK, sets
from tests.reference import scan_values, write

DATA = "measurement/data"
COMMAND = [sys.executable, "-m", "mpirecon"]
OPTIONS = sets(QUICK | {"output.picture": False})


def summary(folder="out"):
    with open(f"{folder}/summary.csv", encoding="utf-8-sig") as file:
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
def test_a_bad_file_does_not_stop_the_rest_and_a_rerun_skips(cli, request):
    make_scans(2)
    Path("in/bad.mdf").write_text("no")
    assert cli("batch", "in/*.mdf", "-o", "out", "-j", "1", *OPTIONS).status == 2
    assert statuses() == {"0": "done", "1": "done", "bad": "failed"}
    assert "not an HDF5" in summary()["bad"]["message"]
    assert float(summary()["0"]["tau"]) == pytest.approx(2e-6, rel=0.02)

    request.getfixturevalue("in_process")
    Path("in/bad.mdf").unlink()
    write("in/1.mdf", scan_values(seed=9))
    os.utime("in/0.mdf")
    assert cli("batch", "in", "-o", "out", *OPTIONS).status == 0
    assert statuses() == {"0": "skipped", "1": "done"}
    assert float(summary()["0"]["seconds"]) > 0
    cli("batch", "in", "-o", "out", *OPTIONS, "--set", "deconvolve.nu0=1e-4")
    assert statuses() == {"0": "done", "1": "done"}


@pytest.mark.slow
def test_a_manifest_with_overrides_and_repeated_names(cli, refused, in_process):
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
def test_after_a_kill_it_resumes_and_leaves_no_workers(cli, in_process):
    make_scans(6)
    options = [*OPTIONS, *sets(KNOWN)]
    with subprocess.Popen(
        [*COMMAND, "batch", "in", "-o", "out", "-q", "-j", "1", *options]
    ) as process:
        wait_until(Path("out/0.mdf").exists)
        children = psutil.Process(process.pid).children()
        process.kill()
    wait_until(
        lambda: not any(child.is_running() and child.status() != "zombie" for child in children)
    )
    assert cli("batch", "in", "-o", "out", *options).status == 0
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
def test_the_summary_has_the_verdict_the_diameter_and_the_amount(cli):
    make_scans(1)
    values = scan_values()
    top = values[DATA].max() / 2
    write("in/Mäuse.MDF", values | {DATA: values[DATA].clip(-top, top)})
    outcome = cli("batch", "in", "-o", "out", "-j", "1", *sets(FINE_ENOUGH))
    sound, clipped = summary()["0"], summary()["Mäuse"]
    assert (outcome.status, sound["verdict"], clipped["verdict"]) == (0, "good", "bad")
    assert "clipped" in clipped["reason"]
    assert "Mäuse done, bad: The signal is clipped" in outcome.err
    assert Path("out/summary.csv").read_bytes().startswith(codecs.BOM_UTF8)
    assert float(sound["diameter"]) == 20e-9
    image = mpirecon.load("out/0.mdf")
    litres = 1e3 * image.fov.prod() / image.data[0].size
    assert float(sound["amount"]) == pytest.approx(image.total, rel=1e-5)
    assert image.total == pytest.approx(image.data.sum() * litres, rel=0.01)  # from the data


@pytest.mark.slow
def test_names_with_umlauts_under_an_ascii_locale(cli):
    write("Mäuse.mdf", scan_values(empty=0))
    write("Leer ö.mdf", scan_values(frames=0, seed=1))
    manifest = "background: Leer ö.mdf\nscans: [Mäuse.mdf, {scan: 'Mä*.mdf', name: Größe}]"
    Path("m.yaml").write_text(manifest, "utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [*COMMAND, "batch", "m.yaml", "-o", "out", "-j", "1", *sets(QUICK | KNOWN)]
    subprocess.run(command, env=os.environ | locale, check=True)
    assert statuses() == {"Mäuse": "done", "Größe": "done"}
    assert Path("out/Größe.png").exists()
