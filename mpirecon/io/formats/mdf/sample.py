"""What a calibration's /tracer says of its sample. A malformed entry counts as a missing one."""

import contextlib

from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader


def read_iron(file: Reader) -> float | None:
    """Mol of iron, summed over the tracers. MDF's solute is iron unless it names another."""
    with contextlib.suppress(InputError, ValueError):
        solutes = set(file.text("tracer/solute", "Fe").lower().split(", "))
        amounts = file.array("tracer/concentration").ravel() * file.array("tracer/volume").ravel()
        if solutes <= {"fe", "iron"} and (amounts >= 0).all() and amounts.any():
            return float(amounts.sum())
    return None
