"""The Python interface. docs/python.md has examples."""

from mpirecon.api.jobs import linear_problem, load, reconstruct, run, simulate
from mpirecon.api.result import Reconstruction

__all__ = ["Reconstruction", "linear_problem", "load", "reconstruct", "run", "simulate"]
