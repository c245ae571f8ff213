"""The Python interface. docs/python.md has examples."""

from mpirecon.api.calibration import Calibration
from mpirecon.api.jobs import calibrate, compare, linear_problem, load, reconstruct, run, simulate
from mpirecon.api.result import Reconstruction

__all__ = [
    "Calibration",
    "Reconstruction",
    "calibrate",
    "compare",
    "linear_problem",
    "load",
    "reconstruct",
    "run",
    "simulate",
]
