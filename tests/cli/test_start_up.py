"""Imports are most of a short command's time, so the slow ones must wait until they are needed."""

import subprocess
import sys

import pytest

SCRIPT = """
import atexit, sys
atexit.register(lambda: print(*sys.modules))
from mpirecon.cli.main import main
main()
"""
SLOW = {"matplotlib", "numba", "torch", "skimage", "nibabel", "pydicom", "jinja2", "distributed"}


def imported(*arguments):
    command = [sys.executable, "-c", SCRIPT, *map(str, arguments)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return set(output.splitlines()[-1].split())


def test_help():
    assert not imported("--help") & {*SLOW, "numpy"}


@pytest.mark.slow
def test_a_scan_with_no_calibration(scan, tmp_path):
    modules = imported("run", scan, "-o", tmp_path / "a.mdf", "--set=grid.size=16")
    assert "PIL" in modules
    assert not modules & {"torch", "matplotlib"}


def test_inspect(scan):
    modules = imported("inspect", scan)
    assert "h5py" in modules
    assert not modules & {*SLOW, "scipy", "PIL"}


@pytest.mark.slow
def test_a_calibrated_image(scan, tmp_path):
    tracer = tmp_path / "tracer.yaml"
    tracer.write_text(
        "kinds:\n- diameter: 20 nm\nchain: {delay: 0, phase: 0, gain_x: 1, gain_y: 1}"
    )
    modules = imported(
        "run", scan, "--tracer", tracer, "-o", tmp_path / "a.mdf", "--set=grid.size=16"
    )
    assert "PIL" in modules
    assert not modules & {
        *SLOW,
        "scipy.optimize",
        "scipy.interpolate",
        "scipy.spatial",
        "scipy.stats",
    }
