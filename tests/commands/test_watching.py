"""A batch that follows a running experiment."""

import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import h5py
import pytest

from mpirecon.commands.study.batch import plan
from mpirecon.commands.study.scan_list import list_scans
from mpirecon.commands.study.watching import Watcher
from tests.commands.test_batch import COMMAND, statuses, wait_until
from tests.conftest import KNOWN, QUICK, sets
from tests.reference import scan_values, write


@pytest.fixture
def look(tmp_path, monkeypatch):
    """The names of the scans that are ready at each of some times. They settle in 5 s."""
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    watcher = Watcher(
        partial(list_scans, ["in"], None, Path("out"), True),
        lambda entries: plan(entries, Path("out"), {}, {}, False, False, ""),
        5,
    )
    return lambda *times: [item.scan.stem for now in times for item in watcher.ready(now)]


def test_a_scan_is_taken_once_it_is_whole_and_again_when_it_changes(look, scan, caplog):
    assert look(0, 10) == []
    content, path = scan.read_bytes(), Path("in/a.mdf")
    path.write_bytes(content[: len(content) // 2])
    assert look(20, 30, 100, 200) == []
    assert caplog.text.count("a is waiting") == 1
    path.write_bytes(content)
    assert (look(201, 205), look(206), look(207, 1000)) == ([], ["a"], [])
    write(path, scan_values(seed=1, frames=2))
    assert look(1001, 1006) == ["a"]


@pytest.mark.skipif(sys.platform != "linux", reason="asks Linux who writes to a file")
def test_a_writer_that_pauses_is_waited_for_even_without_a_lock(look, scan):
    with open("in/a.mdf", "wb") as file:
        file.write(scan.read_bytes())
        file.flush()
        assert look(0, 10, 100) == []
    assert look(110) == ["a"]


def test_samples_in_a_linked_file_must_settle_too(look, scan):
    Path("in/samples.h5").write_bytes(scan.read_bytes())
    with h5py.File(write("in/a.mdf", scan_values() | {"measurement/data": None}), "a") as file:
        file["measurement/data"] = h5py.ExternalLink("samples.h5", "measurement/data")
    assert look(0, 5) == []
    write("in/samples.h5", scan_values(seed=1, empty=7))
    assert (look(10, 14), look(15)) == ([], ["a"])


def test_a_file_in_the_way_holds_up_only_its_own_scan(look, scan, caplog):
    Path("out").mkdir()
    Path("out/a.mdf").write_text("mine")
    for name in "ab":
        Path(f"in/{name}.mdf").write_bytes(scan.read_bytes())
    assert look(0, 5) == ["b"]
    assert "would be lost" in caplog.text
    Path("out/a.mdf").unlink()
    assert look(60) == ["a"]


def test_what_is_wrong_from_the_start_is_refused(refused):
    Path("in").mkdir()
    assert "output folder" in refused("batch", "in", "-o", "in", "--watch")
    assert "no such file" in refused("batch", "in", "-oout", "--watch", "--system-matrix=x.mdf")


@pytest.mark.slow
def test_scans_that_arrive_are_reconstructed_and_ctrl_c_leaves_no_draft(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    command = [*COMMAND, "batch", "in", "-oout", "--watch", "--settle=0", *sets(KNOWN | QUICK)]
    default = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        command, preexec_fn=default, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            wait_until(Path("out/summary.csv").exists)
            write("in/a.mdf", scan_values())
            wait_until(lambda: statuses() == {"a": "done"})
            write("in/b.mdf", scan_values(seed=1))
            wait_until(lambda: any(Path("out").glob(".partial-*-b.mdf")))
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert {path.name for path in Path("out").glob("*")} - {"b.mdf", "b.png"} == {
        "a.mdf",
        "a.png",
        "summary.csv",
    }
