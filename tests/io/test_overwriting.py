"""What an output may replace."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from mpirecon import InputError
from mpirecon.io.store.atomic import Outputs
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
