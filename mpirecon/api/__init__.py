"""The Python interface. docs/python.md has examples."""

from mpirecon.api.jobs import Reconstruction, load, reconstruct, run, simulate

__all__ = ["Reconstruction", "load", "reconstruct", "run", "simulate"]
