"""What an output may replace."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from mpirecon import InputError
from mpirecon.io.store.atomic import Outputs, remove_leftovers
from tests.reference import scan_values, write

FOREIGN = {
    "linked samples": {"data": np.arange(5)},
    "a calibration of version 1": {"version": "1.0.5", "calibration/dataFD": np.ones((3, 4, 2))},
    "another program's image": {"reconstruction/data": np.ones((1, 4, 1))},
    "a measured scan": {"measurement/data": np.ones(3), "experiment/isSimulation": np.int8(0)},
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_foreign_hdf5_file_is_kept(tmp_path, kind):
    with pytest.raises(InputError, match="would be lost"):
        Outputs([write(tmp_path / "old.h5", FOREIGN[kind])])


def test_a_file_behind_a_user_block_or_truncated_is_kept(tmp_path):
    with h5py.File(tmp_path / "matlab.mat", "w", userblock_size=1024) as file:
        file["data"] = np.arange(5)
    cut = write(tmp_path / "cut.mdf", scan_values())
    cut.write_bytes(cut.read_bytes()[:5000])
    for name, reason in (("matlab.mat", "would be lost"), ("cut.mdf", "cannot be examined")):
        with pytest.raises(InputError, match=reason):
            Outputs([tmp_path / name])


def test_a_scan_that_another_program_has_open_is_kept(tmp_path):
    path = write(tmp_path / "open.mdf", scan_values() | {"experiment/isSimulation": np.int8(0)})
    code = f"import h5py; file = h5py.File({str(path)!r}, 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="choose another name"):
            Outputs([path])
        writer.communicate(b"\n")


@pytest.mark.parametrize("name", ["image-1.mdf", "signal-1.h5", "truth-1.h5", None])
def test_our_own_files_and_simulations_are_replaced(tmp_path, name):
    path = write(tmp_path / "old.h5", scan_values())
    if name:
        path.write_bytes((Path(__file__).parents[1] / "formats" / name).read_bytes())
    with Outputs([path]) as outputs:
        outputs.write(path, "new")
    assert path.read_text() == "new"


def test_a_protected_file_is_kept_and_a_replaced_one_keeps_its_mode(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    path.chmod(0o440)
    with pytest.raises(InputError, match="write-protected"), Outputs([path]):
        pass
    path.chmod(0o640)
    with Outputs([path]) as outputs:
        outputs.write(path, "new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)


def test_only_the_drafts_of_ended_runs_are_removed(tmp_path):
    with Outputs([path := tmp_path / "a.txt"]) as outputs:
        draft = outputs.draft(path)
        with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
            draft.with_name(draft.name.replace(f".{os.getpid()}.", f".{ended.pid}.")).touch()
        remove_leftovers(tmp_path)
        assert [*tmp_path.iterdir()] == [draft]


def test_a_hang_up_leaves_no_draft(tmp_path):
    code = (
        "import signal, pathlib, mpirecon.cli.main as m, mpirecon.io.store.atomic as a\n"
        "signal.signal(signal.SIGHUP, signal.SIG_DFL); m._prepare_process()\n"
        f"with a.Outputs([pathlib.Path({str(tmp_path)!r}, 'a')]):\n"
        "    signal.raise_signal(signal.SIGHUP)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 1
    assert not [*tmp_path.iterdir()]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_under_the_standard_output_is_called_that(scan):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "mpirecon", "inspect", scan]
        ended = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (ended.returncode, ended.stderr.count("\n")) == (1, 1)
    assert "the disk is full" in ended.stderr
